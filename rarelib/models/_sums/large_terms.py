"""The big-jump mixture for a long tail that ends, as at a policy limit or a far mode (chapter 11).

One jump cannot take such a sum past the threshold, and a tilt cannot finish the job: any tilt
strong enough to produce a further moderate term produces a further huge one instead. So call a term
large if it lies over halfway to that end, and condition on the number j of large terms. The rest
are then a sum of their own, for the mixture of `big_jump`, to which j large terms are added under
the same tilt. This too is the book's own method, and is not refereed.

Such a law shows itself by a *dent*: a stretch where its log tail lies well below a chord. A tilt
adds a straight line to the log tail, so no tilt can favour the values in a dent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core import Floats
from rarelib.core._tally import log_sum
from rarelib.laws import Law
from rarelib.models._sums.big_jump import AsmussenKroese, BigJumpMixture, Cells, Terms, draw_cells
from rarelib.models._sums.counts import DEEP_DENT, Counts, CountTable
from rarelib.models._sums.proposals import Proposal, mix

# If more large terms than this are usual, or are needed, one tilt blends them well enough.
_MOST_USUAL, _MOST_NEEDED = 0.1, 8
_MOST_CUTS = 2  # each multiplies the set-up time by five or so
_DEPTH = 25.0  # what is exp(−25) of the Chernoff bounds is left out

Added = Sequence[tuple[Law, int]]  # classes of large terms, and how many there are of each


def big_jump_proposal(
    law: Law,
    counts: Counts,
    threshold: float,
    with_largest: Callable[[AsmussenKroese], Proposal] = lambda others: others.proposal(),
    log_offset: Callable[[Floats], Floats] = np.zeros_like,
) -> Proposal:
    """Return the big-jump mixture, split by the number of large terms if that helps."""
    whole = BigJumpMixture(law, counts, threshold, log_offset)
    log_tails = _log_tails_at_cuts(whole) if threshold > 0 else []
    if not log_tails:
        return with_largest(whole)
    parts: list[Proposal] = []

    def log_total() -> float:
        return float(np.logaddexp.reduce([part.log_bound for part in parts], initial=-np.inf))

    def split(k: Floats, log_masses: Floats, classes: list[_Between], added: Added) -> None:
        """Share k terms among the classes in each way that matters, the largest class first."""
        *lower, top = classes
        if not lower:
            rest = CountTable(k, log_masses + k * top.log_share)
            part = _WithLargeTerms(top, rest, threshold, log_offset, added, whole.reach)
            parts.append(with_largest(part))
            return
        for j in range(round(k[-1]) + 1):
            left = k[k >= j] - j
            log_ways = -np.log1p(left + j) - special.betaln(left + 1, j + 1)  # k choose j
            logs = log_masses[k >= j] + log_ways + j * top.log_share
            if log_sum(logs) < log_total() - _DEPTH:
                return
            if left[-1] > 0:
                split(left[left > 0], logs[left > 0], lower, [*added, (top, j)])
            if left[0] == 0 < j:
                split(left[:1] + j, log_masses[k == j], [top], added)

    table = counts.table(3 * _DEPTH - whole.log_bound)
    classes = [_Between(law, *ends) for ends in pairwise([0.0, *log_tails, -math.inf])]
    split(table.values, table.log_masses, classes, [])
    mixed = mix(parts)
    details = {**mixed.details, "log_chernoff_bound": log_total()} if mixed.details else {}
    return replace(mixed, typical=whole.typical, details=details)


def has_dent(law: Law, end: float) -> bool:
    """Whether the log tail has a deep dent between the median and ``end``."""
    return bool(_dents(*_hazards(law, end))[0].max(initial=0) > DEEP_DENT)


def _hazards(law: Law, end: float) -> tuple[Floats, Floats]:
    """Return values that the law can take, from its median to ``end``, and −log P(X ≥ each)."""
    median = float(law.isf(0.5))
    logs = law.log_sf(np.linspace(median, max(end, median), 64, endpoint=False))
    logs = np.append(logs, np.geomspace(-1, logs.min(where=logs > -np.inf, initial=-1), 64))
    x = np.union1d(np.minimum(law.inverse(logs * (1 + 1e-9)), end), [median, end])
    hazards = -np.logaddexp(law.log_sf(x), law.log_mass(x))
    kept = (x >= median) & (hazards < np.inf)
    return x[kept], hazards[kept]


def _dents(x: Floats, hazards: Floats) -> tuple[Floats, Floats]:
    """For the chord from the first point to each later one: how far the log tail falls below it
    on the way there, and how far below its continuation afterwards."""
    rises, runs = hazards[1:] - hazards[:1], x[1:] - x[:1]
    below = rises - np.outer(rises / runs, runs)
    return np.tril(below).max(axis=1, initial=0), np.triu(below).max(axis=1, initial=0)


def _log_tails_at_cuts(whole: BigJumpMixture) -> list[float]:
    """Return the decreasing log tails at which to cut the law into classes."""
    law, median = whole.law, float(whole.law.isf(0.5))
    x, hazards = _hazards(law, min(whole.reach, law.support[1]))
    relevant = 1 + np.count_nonzero(hazards < 3 * _DEPTH - whole.log_bound)
    x, hazards = x[:relevant], hazards[:relevant]

    def cuts(first: int, last: int, ends: bool) -> list[float]:
        """Cut halfway across the deepest dent after which the tail ``ends`` or falls away."""
        before, after = _dents(x[first:last], hazards[first:last])
        depths = before if ends else np.minimum(before, after)
        if not depths.max(initial=0) > DEEP_DENT:
            return []
        far = first + 1 + int(depths.argmax())
        cut = (x[first] + x[far]) / 2
        own = [cut] if law.sf(cut) * max(whole.counts.mean, 1) < _MOST_USUAL else []
        # Whatever lies above a cut is tilted as one class, so it must have no dent of any kind.
        above = cuts(far, last, ends or bool(own))
        return own + cuts(first, int(x.searchsorted(cut)), False) + above

    found = cuts(0, x.size, law.support[1] <= whole.reach)[:_MOST_CUTS]
    beyond = whole.reach - whole.terms_per_draw * max(median, 0)
    if not found or beyond > _MOST_NEEDED * 2 * (max(found) - median):
        return []
    return sorted(set(law.log_sf(found).tolist()), reverse=True)


class _WithLargeTerms(BigJumpMixture):
    """The mixture for a sum of ``small`` terms, plus those ``added``."""

    def __init__(
        self,
        small: Law,
        counts: Counts,
        threshold: float,
        log_offset: Callable[[Floats], Floats],
        added: Added,
        reach: float,
    ) -> None:
        self._added = [(law, Cells(law, reach), number) for law, number in added if number]
        super().__init__(
            small, counts, threshold, lambda t: log_offset(t) + self._added_cumulant(t)
        )
        self.terms_per_draw += sum(number for _, number in added)

    def _added_cumulant(self, thetas: Floats) -> Floats:
        each = (number * log_sum(cells.tilted(thetas), axis=1) for _, cells, number in self._added)
        return sum(each, np.zeros(thetas.size))

    def draw_terms(self, rng: Generator, size: int) -> Terms:
        terms, large = super().draw_terms(rng, size), [np.empty((size, 0))]
        log_densities = terms.log_densities - self._added_cumulant(self.thetas)[:, None]
        sums = np.bincount(terms.components)
        for law, cells, number in self._added:
            chances = special.softmax(cells.tilted(self.thetas), axis=1)
            drawn = [draw_cells(rng, chances[j], number * sums[j]) for j in np.flatnonzero(sums)]
            cell = np.concatenate(drawn).reshape(size, number)
            large.append(law.inverse(cells.log_uniform(cell, rng.random(cell.shape))))
            log_densities += np.outer(self.thetas, cells.centres[cell].sum(axis=1))
        return terms._replace(log_densities=log_densities, large=np.hstack(large))


class _Between(Law):
    """A law given that its tail probability lies between exp(log_upper) and exp(log_lower)."""

    tail_indices = math.inf, math.inf
    tilt_range = -math.inf, math.inf

    def __init__(self, law: Law, log_upper: float, log_lower: float) -> None:
        self._law, self._log_lower, self.cost = law, log_lower, law.cost + 2
        self.log_share = log_upper + math.log1p(-math.exp(log_lower - log_upper))
        # A hair inside each end, so that round-off cannot cross a gap between two atoms.
        self._ends = log_lower * (1 - 1e-14), log_upper * (1 + 1e-14)
        highest, lowest = law.inverse(np.array(self._ends))
        self.support = max(float(lowest), law.support[0]), min(float(highest), law.support[1])

    def log_sf(self, x: ArrayLike) -> Floats:
        logs = self._law.log_sf(x)
        with np.errstate(all="ignore"):
            logs = logs + np.log(-np.expm1(self._log_lower - logs)) - self.log_share
        return np.where(
            (logs > -np.inf) & np.less(x, self.support[1]), np.minimum(logs, 0), -np.inf
        )

    def inverse(self, log_u: ArrayLike) -> Floats:
        logs = np.logaddexp(self._log_lower, np.add(log_u, self.log_share))
        return self._law.inverse(np.clip(logs, *self._ends))
