"""Tabulate a law from its density, its tail functions or both, and check them (docs/laws.md).

The support is cut into panels, and a panel is quartered until the cubics of
`_quantile_table.py` fit it. Masses come from the density, which keeps its digits far out.
The tail functions are a second opinion. Where they show more mass than the density does,
the panel is quartered until it finds a narrow peak or, at the width of a float, an atom.
Where they show less throughout, they are round-off or the law contradicts itself.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelib.core import Floats
from rarelib.laws._law import FLOAT_DEPTH
from rarelib.laws._quantile_table import QuantileTable, fit_panels
from rarelib.laws._survey import CDF_ROUND_OFF, LEAST_TAIL, End, Source, Survey, TailScan, bisect

_MOST_PANELS = 400_000  # a second or two; enough for a histogram with 10,000 steps
_NARROWEST = 1e-13  # a panel's relative width: some hundreds of floats
_WORST_NOISE = 1e-6  # a cdf found by quadrature or interpolation is better than this
_SECOND_OPINION = 1e-3  # the share by which the two masses of a panel may differ


class Inconsistent(ValueError):
    """A law's functions do not describe one probability law; the message says how."""


class Tabulation(NamedTuple):
    table: QuantileTable
    log_total: float  # the mass that was found, by which the table was divided
    precision: float  # the error of a logit y is below precision · (1 + |y|)
    ends: tuple[End, End]


class _Panels(NamedTuple):
    x: Floats  # (panels, 5): the edges of each panel's quarters
    by_density: Floats  # (panels, 4): log masses
    log_error: Floats  # (panels,): of their sum
    by_tails: Floats  # (panels, 4): masses, or NaN if there is no opinion


def tabulate(source: Source, tolerance: float, depth: float) -> Tabulation:
    """Tabulate both tails down to exp(−depth), if they can be computed so far."""
    with np.errstate(all="ignore"):
        for _ in range(2):  # again if the mass ends before the declared support does
            survey = Survey(source)
            ends = TailScan(survey, -1).end(depth), TailScan(survey, 1).end(depth)
            if (ends[0].bound, ends[1].bound) == source.support:
                break
            source = replace(source, support=(ends[0].bound, ends[1].bound))
        return _Tabulator(survey, ends, tolerance, depth).run()


class _Tabulator:
    def __init__(self, survey: Survey, ends: tuple[End, End], tolerance: float, depth: float):
        self.survey, self.source, self.axis = survey, survey.source, survey.axis
        self.ends, self.tolerance, self.depth = ends, tolerance, depth
        self.noise = np.array([end.noise for end in ends])

    def run(self) -> Tabulation:
        edges = self._first_edges()
        panels = self._measure(edges[:-1], edges[1:])
        while True:
            masses, disputed = self._masses(panels)
            logits, log_total = self._logits(masses)
            bends, miss = fit_panels(logits)
            errors = self._errors(panels, logits, log_total, miss)
            rough = (disputed | (errors > self.tolerance)) & self._divisible(panels.x)
            if not rough.any() or rough.size + 3 * rough.sum() > _MOST_PANELS:
                break
            finer = self._measure(panels.x[rough, :-1].ravel(), panels.x[rough, 1:].ravel())
            joined = [
                np.concatenate([old[~rough], new]) for old, new in zip(panels, finer, strict=True)
            ]
            order = np.lexsort((joined[0][:, 4], joined[0][:, 0]))
            panels = _Panels(*(column[order] for column in joined))
        if (rough & disputed).any():
            raise self._disagreement(panels, rough & disputed)

        edges = np.append(panels.x[:, 0], panels.x[-1, 4])
        is_atom = self._place_atoms(edges, panels, logits)
        logits = np.append(logits[:, 0], logits[-1, 4])
        slopes = self.ends[0].slope, self.ends[1].slope
        table = QuantileTable(self.axis, edges, logits, bends, is_atom, slopes)
        precision = max(errors[rough].max(initial=self.tolerance), self._discrepancy(table))
        return Tabulation(table, log_total, float(precision), self.ends)

    def _first_edges(self) -> Floats:
        first, last = self.ends[0].last, self.ends[1].last
        grid = [self.survey.outwards(side, 1 / 8) for side in (-1, 1)]
        w = np.concatenate([*grid, self.survey.marks, [first, last]])
        x = self.axis.fold(w[(first <= w) & (w <= last)])
        # Zero is the likeliest place for an atom or a pole, and too fine for bisection to reach.
        breaks = np.append(self.source.breaks, [-1e-300, 0.0])
        return np.union1d(x, breaks[(x.min() < breaks) & (breaks < x.max())])

    def _measure(self, left: Floats, right: Floats) -> _Panels:
        start, end = self.axis.unfold(left)[:, None], self.axis.unfold(right)[:, None]
        x = self.axis.fold(start + (end - start) * np.linspace(0, 1, 9))
        x = x.clip(left[:, None], right[:, None])
        x[:, 0], x[:, 8] = left, right
        points, shape = x[:, ::2].copy(), (left.size, 4)
        by_density, log_error = np.full(shape, -np.inf), np.full(left.size, -np.inf)
        if self.source.log_density:
            x[:, 0], x[:, 8] = np.nextafter(left, right), np.nextafter(right, left)  # inside a jump
            logs = self.survey.log_density(x)
            logs[~(logs < np.inf)] = -np.inf
            by_density = _log_simpson(logs) + np.log((end - start) / 4)
            fine = np.logaddexp.reduce(by_density, axis=1)
            coarse = np.logaddexp.reduce(_log_simpson(logs[:, ::2]), axis=1)
            coarse += np.log((end - start)[:, 0] / 2)
            # Halving the step divides the error of a fourth-order rule by 16.
            gap = np.log(-np.expm1(-np.abs(fine - coarse)) / 15)
            log_error = np.where(fine > -np.inf, np.maximum(fine, coarse) + gap, -np.inf)
        by_tails = np.full(shape, np.nan)
        if self.source.tails:
            # A cdf may be slow, so it is asked inside a panel only if it differs over the whole.
            edges, places = np.unique(points[:, ::4], return_inverse=True)
            whole = _differences(self.source.tails(edges)[:, places.reshape(-1, 2)])
            found = np.exp(by_density).sum(axis=1, keepdims=True)
            differs = ~(np.abs(whole - found) <= _SECOND_OPINION / 4 * found) & (whole != 0)
            by_tails = np.exp(by_density) * np.where(whole == 0, 0, whole / found)
            by_tails[differs[:, 0]] = _differences(self.source.tails(points[differs[:, 0]]))
        return _Panels(points, by_density, log_error, by_tails)

    def _masses(self, panels: _Panels) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the log mass of each quarter, and the panels on which the two opinions differ."""
        if not self.source.tails:
            return panels.by_density, np.zeros(len(panels.x), dtype=bool)
        stated = np.log(panels.by_tails.clip(0))
        if not self.source.log_density:
            if (wrong := ~(panels.by_tails > -_WORST_NOISE / 1000).all(axis=1)).any():
                raise Inconsistent(f"its cdf falls or is NaN near {panels.x[wrong][0, 0]:g}")
            return stated, np.zeros(len(panels.x), dtype=bool)

        found = np.exp(panels.by_density)
        logits, _ = self._logits(np.fmax(panels.by_density, stated))
        upper, tail = (logits[:, 2] > 0).astype(np.intp), np.exp(-_least_depth(logits))
        excess = panels.by_tails - found
        # A cdf that is found numerically has about seven digits.
        allowed = _SECOND_OPINION * found + 1e-7 * tail[:, None] + LEAST_TAIL
        # Less mass than a smooth density has cannot be an atom, so it measures the noise.
        smooth = np.exp(panels.log_error) < 1e-6 * found.sum(axis=1)
        short = (excess < -allowed - 4 * self.noise[upper, None]).sum(axis=1) >= 3
        if (noisy := smooth & short).sum() >= 3:
            np.maximum.at(self.noise, upper[noisy], CDF_ROUND_OFF - 2 * excess[noisy].min(axis=1))
            if self.noise.max() > _WORST_NOISE:
                raise self._disagreement(panels, noisy)
        differs = np.abs(excess) > allowed + 4 * self.noise[upper, None]
        differs &= tail[:, None] > self.noise[upper, None] + LEAST_TAIL
        # Far out a density may be 0 by overflow. There the cdf is believed, and not pursued.
        disputed = (differs & (np.abs(excess) > CDF_ROUND_OFF)).any(axis=1)
        return np.where(differs, stated, panels.by_density), disputed

    def _logits(self, masses: Floats) -> tuple[Floats, float]:
        """Return the logit at each edge of a quarter, (panels, 5), and the log of the total."""
        if not masses.max() > -np.inf and max(end.log_rest for end in self.ends) == -np.inf:
            raise Inconsistent("no mass could be found in it; state its support as a and b")
        floor = masses.max(initial=-1e3) - 2 * self.depth  # keeps every logit finite
        first, last = (max(end.log_rest, floor) for end in self.ends)
        below = np.logaddexp.accumulate(np.append(first, masses))
        above = np.logaddexp.accumulate(np.append(masses, last)[::-1])[::-1]
        logits = below - above
        by_panel = np.column_stack([logits[:-1].reshape(-1, 4), logits[4::4]])
        return by_panel, float(np.logaddexp(first, above[0]))

    def _errors(self, panels: _Panels, logits: Floats, log_total: float, miss: Floats) -> Floats:
        """Return each panel's error in the logit y, over 1 + |y|, less what floats cannot help."""
        depth, rise = _least_depth(logits), logits[:, 4] - logits[:, 0]
        errors = np.maximum(miss, np.exp(panels.log_error - log_total + depth))
        left, right = panels.x[:, 0], panels.x[:, 4]
        errors -= rise * 4 * np.spacing(np.maximum(np.abs(left), np.abs(right))) / (right - left)
        if not self.source.log_density:
            # A long panel is not excused by the noise at its far end.
            deepest = np.minimum(np.abs(logits).max(axis=1), depth + 1).clip(max=FLOAT_DEPTH)
            errors -= 4 * self.noise[(logits[:, 2] > 0).astype(np.intp)] * np.exp(deepest)
        return np.where(depth < self.depth, errors / (1 + depth), 0)

    def _divisible(self, x: Floats) -> NDArray[np.bool_]:
        w = self.axis.unfold(x[:, ::4])
        wide = x[:, 4] - x[:, 0] > _NARROWEST * np.abs(x[:, 4])
        return wide & (w[:, 1] - w[:, 0] > _NARROWEST * (self.survey.scale + np.abs(w[:, 1])))

    def _place_atoms(self, edges: Floats, panels: _Panels, logits: Floats) -> NDArray[np.bool_]:
        """Mark the panels whose mass is at one float, and move their right edges there."""
        is_atom, tails = np.zeros(len(panels.x), dtype=bool), self.source.tails
        masses = panels.by_tails.sum(axis=1)
        least = 1e-9 * np.exp(-_least_depth(logits)) + 4 * self.noise[(logits[:, 2] > 0) * 1]
        narrow = np.flatnonzero(~self._divisible(panels.x) & (masses > least))
        if tails and narrow.size:
            left, upper = edges[narrow], logits[narrow, 0] > 0
            cdf, sf = tails(left)

            def has_jumped(x: Floats) -> NDArray[np.bool_]:
                later = tails(x)
                return np.where(upper, sf - later[1], later[0] - cdf) > masses[narrow] / 2

            places = bisect(has_jumped, left, edges[narrow + 1])
            cdf, sf = tails(np.nextafter(places, -np.inf))  # now ask for a jump at one float
            sudden = has_jumped(places)
            edges[narrow[sudden] + 1], is_atom[narrow[sudden]] = places[sudden], True
        return is_atom

    def _discrepancy(self, table: QuantileTable) -> float:
        """Compare the table with the tail functions, at points that it has not seen."""
        if not self.source.tails:
            return 0.0
        left, right = table.edges[:-1], table.edges[1:]
        x = (left + 0.37 * (right - left))[right - left > 1e-7 * np.abs(right)]
        cdf, sf = self.source.tails(x)
        stated = np.log(cdf) - np.log(sf)
        known = np.minimum(cdf, sf) > (self.noise[(sf < cdf) * 1] + LEAST_TAIL) / self.tolerance
        gaps = np.abs(table.logit(x) - stated) / (1 + np.abs(stated))
        return float(gaps.max(where=known, initial=0))

    def _disagreement(self, panels: _Panels, chosen: NDArray[np.bool_]) -> Inconsistent:
        found, stated = np.exp(panels.by_density).sum(axis=1), panels.by_tails.sum(axis=1)
        worst = int(np.argmax(np.where(chosen, np.abs(found - stated), 0)))
        return Inconsistent(
            f"its pdf and its cdf or sf disagree: from {panels.x[worst, 0]:.6g} to "
            f"{panels.x[worst, 4]:.6g} they give masses of {found[worst]:.4g} and "
            f"{stated[worst]:.4g}"
        )


def _differences(tails: Floats) -> Floats:
    """Return the masses between consecutive points, from whichever tail is the smaller."""
    cdf, sf = tails
    return np.where(sf[:, :-1] < 0.5, -np.diff(sf), np.diff(cdf))


def _least_depth(logits: Floats) -> Floats:
    """Return, for each panel, about minus the log of the smaller tail at its inner edge."""
    return np.maximum(np.maximum(logits[:, 0], -logits[:, 4]), 0)


def _log_simpson(logs: Floats) -> Floats:
    """Return the log mean of exp(f) over each three consecutive values of f, (rows, 2k + 1).

    As in Simpson's rule f is taken for a parabola, but its straight part is integrated exactly.
    So a density may fall by any factor within a step, as it does far out in a light tail.
    """
    left, middle, right = logs[:, :-1:2], logs[:, 1::2], logs[:, 2::2]
    fall = np.abs(right - left).clip(1e-300)
    straight = np.maximum(left, right) + np.log(-np.expm1(-fall) / fall)
    # The mean of 4t(1 − t) under the straight part, by its series where the formula cancels.
    height = np.where(fall < 0.03, 2 / 3 - fall**2 / 90, 4 / fall / np.tanh(fall / 2) - 8 / fall**2)
    fitted = straight + height * (middle - (left + right) / 2)
    if not (broken := ~np.isfinite(fitted)).any():
        return fitted
    plain = np.logaddexp(np.logaddexp(left, right), middle + math.log(4)) - math.log(6)
    return np.where(broken, plain, fitted)
