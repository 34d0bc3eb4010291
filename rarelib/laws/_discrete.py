"""Discrete laws: a finite `Table`, and a `Lattice` on the whole numbers.

Each tail is summed from its own end, since 1 − cdf knows nothing below 1e-16. A lattice law
with too many values to list is listed around its bulk. Further out its masses change slowly,
so a tail is the integral of the interpolated masses from k + 1/2 on: the midpoint rule.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rarelib.core import Floats, Sampler, Shape
from rarelib.laws._continuous import TOLERANCE, Tabulated, decay_rate
from rarelib.laws._law import FLOAT_DEPTH, SIGNAL_TO_NOISE, TABLE_DEPTH, Law
from rarelib.laws._survey import CDF_ROUND_OFF, Source
from rarelib.laws._tabulate import Inconsistent, tabulate

MOST_VALUES = 2**22  # that are ever listed at once: 32 MB an array
# The list reaches this far from the bulk. The midpoint rule beyond it errs by δ²/24 for a log
# slope δ, which is 1e-7 where the tail is 1e-20. The last reach is for laws with gaps.
_REACHES = (2**7, 2**11, 2**15, MOST_VALUES // 2)
_LISTED_DEPTH = 1e4  # a list whose ends are exp(−this) is long enough
_SHORTFALL = 1e-12  # a list that lacks more of the mass than round-off does is not
_CDF_DEPTH = 25.0  # a cdf gives a mass of exp(−this) to five digits


class Table(Law):
    """Increasing ``values`` with their log masses, which need not add up to 1.

    ``log_outer`` is what lies below and above them, if they are only part of a law.
    """

    discrete = finite = True
    tail_indices = math.inf, math.inf
    tilt_range = -math.inf, math.inf

    def __init__(
        self,
        values: Floats,
        log_masses: Floats,
        log_outer: tuple[float, float] = (-math.inf, -math.inf),
    ) -> None:
        possible = log_masses > -np.inf
        self._values, logs = np.asarray(values, dtype=float)[possible], log_masses[possible]
        self.support = float(self._values[0]), float(self._values[-1])
        below = _log_cumsum(np.append(log_outer[0], logs))
        above = _log_cumsum(np.append(logs, log_outer[1])[::-1])[::-1]
        self.log_total = float(np.logaddexp(below[0], above[0]))
        self._log_masses = logs - self.log_total
        self._hazards = -special.log_expit(above - below)  # −log P(X ≥ each value, and beyond)

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 1 + math.log2(self._values.size) / 2  # a binary search

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        return self._values, self._log_masses

    def log_sf(self, x: ArrayLike) -> Floats:
        return np.asarray(0.0 - self._hazards[self._values.searchsorted(x, side="right")])

    def inverse(self, log_u: ArrayLike) -> Floats:
        return np.asarray(self._values[self._hazards[1:-1].searchsorted(np.negative(log_u))])

    @cached_property
    def _normal_cuts(self) -> Floats:
        return -special.ndtri_exp(-self._hazards[1:-1])

    def from_normal(self, z: ArrayLike) -> Floats:
        return np.asarray(self._values[self._normal_cuts.searchsorted(z)])

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        if self._equally_likely:  # as observations are; twenty times quicker than a search
            return self._values[rng.integers(self._values.size, size=shape, dtype=np.intp)]
        return super().draw(rng, shape)

    @cached_property
    def _equally_likely(self) -> bool:
        return bool(np.ptp(self._log_masses) == 0)

    def _moments(self, order: int, centre: float) -> tuple[float, float]:
        terms = np.exp(self._log_masses) * np.abs(self._values - centre) ** order
        return float(terms[self._values < centre].sum()), float(terms[self._values > centre].sum())

    def log_excess(self, x: ArrayLike) -> Floats:
        """Add up the steps of the tail beyond x."""
        following = self._values.searchsorted(x, side="right").clip(max=self._values.size - 1)
        steps = np.append(np.log(np.diff(self._values)) - self._hazards[1:-1], -np.inf)
        rest = np.logaddexp.accumulate(steps[::-1])[::-1][following]
        with np.errstate(divide="ignore"):
            first = np.log(np.maximum(self._values[following] - x, 0)) + self.log_sf(x)
        return np.asarray(np.logaddexp(first, rest))


def _log_cumsum(logs: Floats) -> Floats:
    """Plain sums where floats allow, since a long chain of logaddexp loses three digits."""
    peak = logs.max()
    with np.errstate(divide="ignore"):
        plain = np.log(np.cumsum(np.exp(logs - peak))) + peak
    return np.where(plain > peak - 600, plain, np.logaddexp.accumulate(logs))


class Lattice(Law):
    """A law on the whole numbers of ``support``, with its bulk near the first of ``modes()``.

    It is given by ``log_masses`` or, failing that, by ``tails``: its cdf and sf, stacked.
    """

    discrete = True
    cost = 4.0
    log_unseen = -math.inf  # a mass in the right tail that its functions hint at, but do not place

    def __init__(
        self,
        support: tuple[float, float],
        modes: Callable[[], Floats],
        log_masses: Callable[[Floats], Floats] | None,
        tails: Callable[[Floats], Floats] | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        self.support, self._find_modes, self._sampler = support, modes, sampler
        self._log_masses, self._tails = log_masses, tails

    def log_mass(self, x: ArrayLike) -> Floats:
        k = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            if self._log_masses:
                logs = self._log_masses(k)
            else:
                assert self._tails
                (cdf_before, sf_before), (cdf, sf) = self._tails(k - 1), self._tails(k)
                logs = np.log(np.where(sf_before < 0.5, sf_before - sf, cdf - cdf_before))
        return np.where((logs < np.inf) & (k == np.floor(k)), logs, -np.inf)

    @cached_property
    def _modes(self) -> Floats:
        return self._find_modes()

    @cached_property
    def _parts(self) -> tuple[Table, "_Interpolated | None"]:
        """The listed values, and the law that rounds to this one outside them, if needed."""
        centre, (low, high) = self._modes[0], self.support
        distances = np.abs(self._modes - centre)
        farthest = distances[distances < _REACHES[-1]].max()
        for stage in _REACHES:
            reach = min(stage + 2 * farthest, _REACHES[-1])
            values = np.arange(max(centre - reach, low), min(centre + reach, high) + 1)
            logs, log_outside = self.log_mass(values), self._log_outside(reach)
            seen, log_listed = values[logs > -FLOAT_DEPTH], float(special.logsumexp(logs))
            # Probes can miss values that lie far apart, such as round sums of money.
            sparse = seen.size < 2 or (self._log_masses and np.median(np.diff(seen)) > 1)
            complete = log_outside < -_LISTED_DEPTH and log_listed > -_SHORTFALL
            if values.size > high - low or (not sparse and (complete or stage >= _REACHES[-2])):
                break
        if not seen.size and log_outside == -np.inf:
            raise Inconsistent("no mass could be found in it; state its support as a and b")
        if sparse or log_outside < -_LISTED_DEPTH / 3:
            return Table(values, logs), None
        outer = _Interpolated(self, values, log_listed)
        logits = outer.logit(values[[0, -1]] + [-0.5, 0.5])
        below, above = special.log_expit(logits * [1, -1]) + outer.tabulation.log_total
        return Table(values, logs, (below, above)), outer

    def _log_outside(self, reach: float) -> float:
        """Probe for the largest log mass further than ``reach`` from the centre."""
        centre = self._modes[0]
        distances = np.round(np.append(np.geomspace(reach + 1, 1e12, 200), reach + 2))
        ends = [end for end in self.support if reach < abs(end - centre) < 2**53]
        return float(self.log_mass([*(centre - distances), *(centre + distances), *ends]).max())

    @property
    def log_total(self) -> float:
        return self._parts[0].log_total

    @property
    def finite(self) -> bool:  # type: ignore[override]
        short = self.support[1] - self.support[0] <= _REACHES[-1]
        return short and self._parts[1] is None and self.log_unseen == -math.inf

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        return self._parts[0].atoms

    @property
    def knots(self) -> Floats:
        return np.union1d(
            self.atoms[0], np.append(self._modes, self._modes - 1).clip(*self.support)
        )

    def values_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        first, last = np.ceil(max(low, self.support[0])), np.floor(min(high, self.support[1]))
        if last - first > MOST_VALUES:
            raise ValueError(
                f"This needs more than {MOST_VALUES:,} values of a discrete law, from {first:g} "
                f"to {last:g}; use a continuous law in its place."
            )
        values = np.arange(first, last + 1)
        logs = self.log_mass(values)
        return values[logs > -np.inf], logs[logs > -np.inf]

    def log_sf(self, x: ArrayLike) -> Floats:
        return self._spliced(np.asarray(x, dtype=float), np.floor(x) + 0.5)

    def _smoothed_log_sf(self, x: Floats) -> Floats:
        return self._spliced(x, x)

    def _spliced(self, x: Floats, outside_at: Floats) -> Floats:
        listed, outer = self._parts
        if outer is None:
            return listed.log_sf(x)
        inside = (outer.first <= x) & (x < outer.last + 1)
        return np.where(inside, listed.log_sf(x), outer.log_sf(outside_at))

    def inverse(self, log_u: ArrayLike) -> Floats:
        listed, outer = self._parts
        values = listed.inverse(log_u)
        if outer is not None:
            before, after = listed.log_sf([-np.inf, np.inf])
            outside = (np.asarray(log_u) > before) | (np.asarray(log_u) < after)
            values[outside] = np.ceil(outer.inverse(np.asarray(log_u)[outside]) - 0.5)
        return values

    def from_normal(self, z: ArrayLike) -> Floats:
        listed, outer = self._parts
        return listed.from_normal(z) if outer is None else super().from_normal(z)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return self._sampler(rng, shape) if self._sampler else super().draw(rng, shape)

    @cached_property
    def _ended(self) -> NDArray[np.bool_]:
        """For each side, whether the list holds all there is."""
        listed = self._parts[0]
        # Masses that stop while they are still large have ended, and have not underflowed.
        large = listed.atoms[1][[0, -1]] > -(FLOAT_DEPTH / 2 if self._log_masses else _CDF_DEPTH)
        near = np.abs(np.subtract(listed.support, self._modes[0])) < _REACHES[-1] / 2
        return np.asarray(large & near | np.equal(listed.support, self.support))

    @cached_property
    def accuracy(self) -> tuple[float, float]:
        listed, outer = self._parts
        relative, log_noise = 1e-14, listed.atoms[1][-1]
        if outer is not None:  # the midpoint rule is a hundred times rougher than the table
            relative, log_noise = 100 * outer.accuracy[0], outer.accuracy[1]
        elif not self._log_masses:  # a mass far below round-off shows that the tail is exact
            log_noise = log_noise if log_noise < -40 else math.log(CDF_ROUND_OFF)
        else:  # unless the list has ended, as many values again may follow
            log_noise = -math.inf if self._ended[1] else log_noise + math.log(listed.atoms[0].size)
            unlisted = self._modes[self._modes > listed.support[1]]
            log_noise = self.log_mass(unlisted).max(initial=log_noise)
        return max(relative, abs(self.log_total)), float(max(log_noise, self.log_unseen))

    @cached_property
    def trusted(self) -> tuple[float, float]:
        (listed, outer), log_noise = self._parts, self.accuracy[1]
        low = -math.inf if self._ended[0] else listed.support[0]
        low, high = outer.trusted if outer else (low, math.inf)
        # A tail function that ends with the list is right to its end, whatever its round-off.
        whole = outer is None and self._ended[1] and not self._log_masses
        whole &= self.log_unseen == -math.inf
        if log_noise > -math.inf and not (whole or self.finite):
            high = min(high, float(self.inverse(min(log_noise + math.log(SIGNAL_TO_NOISE), 0))))
        return -math.inf if self.finite else low, high

    @property
    def tail_indices(self) -> tuple[float, float]:
        return (self._parts[1] or self._parts[0]).tail_indices

    def _moments(self, order: int, centre: float) -> tuple[float, float]:
        listed, outer = self._parts
        return listed._moments(order, centre) if outer is None else super()._moments(order, centre)

    def log_excess(self, x: ArrayLike) -> Floats:
        listed, outer = self._parts
        if outer is None:
            return listed.log_excess(x)
        if np.min(x) < listed.support[0]:
            return super().log_excess(x)
        beyond = super().log_excess(np.maximum(x, listed.support[1]))
        return np.asarray(np.logaddexp(listed.log_excess(x), beyond))

    @cached_property
    def tilt_range(self) -> tuple[float, float]:
        centre, limits = self._modes[0], []
        for side, end, limit in zip((-1, 1), self.support, self.trusted, strict=True):
            distances = np.unique(np.ceil(self.spread * 2 ** np.arange(0, 40, 0.25)))
            if not self._log_masses or self._parts[1] is not None:
                distances = distances[distances < abs(limit - centre)]
            ended = math.isfinite(end) or math.isinf(limit)
            logs = self.log_mass(centre + side * distances)
            limits.append(math.inf if ended else decay_rate(distances, logs))
        return -limits[0], limits[1]


class _Interpolated(Tabulated):
    """A continuous law that rounds to a lattice law outside the ``listed`` values."""

    def __init__(self, lattice: Lattice, listed: Floats, log_listed: float) -> None:
        self._lattice, self._log_flat = lattice, log_listed - math.log(listed.size)
        self.first, self.last = float(listed[0]), float(listed[-1])
        self.support = lattice.support[0] - 0.5, lattice.support[1] + 0.5
        peaks = lattice._modes[(lattice._modes < self.first) | (lattice._modes > self.last)]
        breaks = np.concatenate([[self.first - 0.5, self.last + 0.5], peaks - 0.5, peaks + 0.5])
        landmarks = np.linspace(self.first, self.last, 5)
        if lattice._log_masses:
            self.source = Source(
                self.support, landmarks, self._log_density, None, breaks, peaks=peaks
            )
        else:
            self.source = Source(self.support, landmarks, None, self._tails, breaks)
        self.tabulation = tabulate(self.source, TOLERANCE, TABLE_DEPTH)

    def _log_density(self, x: Floats) -> Floats:
        k = np.floor(x).clip(self.support[0] + 0.5, self.support[1] - 1.5)
        here, after = self._lattice.log_mass([k, k + 1])
        nearest = np.where(x - k < 0.5, here, after)
        at_peak = np.isin(k, self.source.peaks) | np.isin(k + 1, self.source.peaks)
        smooth = (np.minimum(here, after) > -np.inf) & ~at_peak
        logs = np.where(smooth, here + (x - k) * (after - here), nearest)
        return np.where((self.first - 0.5 < x) & (x < self.last + 0.5), self._log_flat, logs)

    def _tails(self, x: Floats) -> Floats:
        assert self._lattice._tails
        k = np.floor(x - 0.5)
        inside = (self.first - 1 <= k) & (k < self.last)
        start, end = np.where(inside, self.first - 1, k), np.where(inside, self.last, k + 1)
        share = np.where(end > start, (x - 0.5 - start) / (end - start), 0)
        return (1 - share) * self._lattice._tails(start) + share * self._lattice._tails(end)
