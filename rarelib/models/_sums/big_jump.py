"""The Asmussen–Kroese estimator, and a proposal that covers every route to a large sum (ch. 11).

One of the N terms of a sum is the largest, and by symmetry it may as well be the last:

    P(S > x) = E[N * P(the last term is the largest, and S > x | the other terms)].

The inner probability is known, so only the other terms are simulated (Asmussen and Kroese, 2006).
Drawing N from its size-biased law turns the random factor N into the constant E N. A term is
drawn as ``law.inverse(log U)``, and of two equal terms the one with the smaller U is the larger.

A sum can also pass x by two big jumps, or by many moderate ones, which that estimator leaves to
luck. The big-jump mixture is this book's own remedy, and is not refereed. Split the range of the
largest term into bands. When it lies in band j, the others are at most the band's top. Truncated
there they are light-tailed, so they can be tilted, and Chernoff's inequality bounds that band's
share of P(S > x) by

    B_j = exp(-theta_j x) * E[exp(theta_j X); X in band j] * E[N M_j ** (N - 1)],

where M_j = E[exp(theta_j X); X up to band j]. Take the theta_j that minimises B_j, pick a
band with probability proportional to B_j, draw the other terms from its truncated and
tilted law, and weight by the likelihood ratio of the whole mixture. No value can then be
much above the sum of the B_j, which is a modest multiple of the answer.

The tilt acts on each term rounded to one of a few hundred cells. Within a cell a term
keeps its own law, so the rounding costs a little variance and no bias.

A long tail that ends, as at a policy limit, needs one more step. One jump cannot take the sum past
x, and any tilt strong enough to produce a further moderate term produces a further huge one
instead. So call a term large if it lies over halfway to that end, and condition on the number of
large terms. The rest are a sum of their own, to which the large ones are added under the same tilt.
Such a law shows itself by a *dent*: a stretch where its log tail lies well below a chord. A tilt
adds a straight line to the log tail, so no tilt can favour the values in a dent.

`big_jump_proposal` puts the two together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core._estimate import Estimate
from rarelib.core._run import Plan, Run
from rarelib.core._tally import log_sum
from rarelib.laws import Law
from rarelib.models._sums.counts import DEEP_DENT, Counts, CountTable
from rarelib.models._sums.proposals import (
    Draws,
    Proposal,
    Typical,
    cost_of_terms,
    estimate_tail,
    mix,
)

_BANDS = 64  # more would cost set-up time, and fewer would loosen the bounds
_PLAIN_SHARE = 0.05  # untilted draws keep the estimator unbiased whatever bands are dropped
_NEGLIGIBLE_SHARE = 1e-6  # a band that a run would hardly ever pick is dropped
_CELL_COST = 3  # normals, to draw a term's cell and keep its books
# If more large terms than this are usual, or are needed, one tilt blends them well enough.
_MOST_USUAL, _MOST_NEEDED = 0.1, 8
_MOST_CUTS = 2  # each multiplies the set-up time by five or so
_DEPTH = 25.0  # what is exp(−25) of the Chernoff bounds is left out

Added = Sequence[tuple[Law, int]]  # classes of large terms, and how many there are of each


class Others(NamedTuple):
    """All terms but the largest, for each of ``size`` sums; each array has shape (size,)."""

    total: Floats
    log_rarest: Floats  # the least log U: the log chance that one more term outranks them all
    log_weight: Floats  # log E N plus the log likelihood ratio

    def log_chance(self, law: Law, threshold: float) -> Floats:
        """The log chance that one more term is the largest and takes the sum past the threshold."""
        return np.asarray(np.minimum(self.log_rarest, law.log_sf(threshold - self.total)))


class AsmussenKroese:
    """The other terms keep their own law: the estimator as Asmussen and Kroese gave it."""

    def __init__(self, law: Law, counts: Counts, threshold: float) -> None:
        self.law, self.counts, self.threshold = law, counts, threshold
        self.terms_per_draw = counts.size_biased_mean()

    def proposal(self) -> Proposal:
        """For P(S > threshold) alone: each sum is recorded as infinite, with its chance."""
        gap = self.threshold - (self.terms_per_draw - 1) * float(self.law.ppf(0.5))
        typical = Typical(np.array([min(gap, self.law.support[1])]), np.ones(1))
        cost = cost_of_terms(self.terms_per_draw, self.law.cost)
        return Proposal("asmussen-kroese", self._integrate_largest, cost, typical=typical)

    @property
    def batch(self) -> int:
        """The sums to draw at once, given that a term has an entry in some 16 arrays."""
        return Plan(cost=1, width=16 * self.terms_per_draw).chunk

    def draw(self, rng: Generator, size: int) -> Others:
        """Draw in batches, so that memory does not grow with size times terms."""
        batch = self.batch
        parts = [self._draw_batch(rng, min(batch, size - done)) for done in range(0, size, batch)]
        return Others(*map(np.concatenate, zip(*parts, strict=True)))

    def _draw_batch(self, rng: Generator, size: int) -> Others:
        log_weight = np.full(size, float(self.counts.others_cumulant(0.0)))
        fewest, most = self.counts.support
        if fewest == most:  # a rectangle is quicker to reduce than ragged runs
            log_u = -rng.standard_exponential((round(most) - 1, size))
            total = self.law.inverse(log_u).sum(axis=0)
            return Others(total, log_u.min(axis=0, initial=0), log_weight)
        lengths = self.counts.draw_others(rng, np.zeros(size)).astype(np.intp)
        log_u = -rng.standard_exponential(lengths.sum())
        total = _by_sum(np.add, self.law.inverse(log_u), lengths)
        return Others(total, _by_sum(np.minimum, log_u, lengths), log_weight)

    def _integrate_largest(self, rng: Generator, size: int) -> Draws:
        others = self.draw(rng, size)
        logs = others.log_weight + others.log_chance(self.law, self.threshold)
        if self.threshold < 0:  # a sum of no terms exceeds it too
            logs = np.logaddexp(logs, self.counts.log_empty)
        return np.full(size, np.inf), logs


class Summands(NamedTuple):
    """The other terms of ``size`` sums, laid end to end.

    ``log_densities`` has shape (components, size). Its exponentials add up to 1 / weight.
    """

    components: Ints
    lengths: Ints
    values: Floats
    log_rarest: Floats
    log_densities: Floats
    large: Floats = np.empty((1, 0))  # terms near a cap, counted apart: (size, number)

    @property
    def log_weight(self) -> Floats:
        return -log_sum(self.log_densities)


class BigJumpMixture(AsmussenKroese):
    """The mixture over bands, aimed at ``threshold``. Component 0 is the plain law.

    If something independent is added to the sum, ``log_offset`` is its cumulant function.
    """

    def __init__(
        self,
        law: Law,
        counts: Counts,
        threshold: float,
        log_offset: Callable[[Floats], Floats] = np.zeros_like,
    ) -> None:
        super().__init__(law, counts, threshold)
        # Where terms can be negative, the largest has their shortfall to make up as well.
        self.reach = threshold + self.terms_per_draw * max(-float(law.ppf(0.1)), 0)
        self._cells = cells = HazardCells(law, self.reach)
        coarse = counts.coarse
        tops, thetas, log_bounds = _chernoff_bounds(cells, coarse, threshold, log_offset)
        self.log_bound = float(np.logaddexp.reduce(log_bounds))

        shares = np.exp(log_bounds - self.log_bound)
        self.typical = Typical(cells.centres[tops], shares)
        shares = (1 - _PLAIN_SHARE) * shares
        tilted = (thetas > 0) & (shares > _NEGLIGIBLE_SHARE)
        self.shares = np.append(1 - shares[tilted].sum(), shares[tilted])
        self.thetas = np.append(0.0, thetas[tilted])
        self._tops = np.append(cells.size - 1, tops[tilted])

        log_masses = cells.tilted(self.thetas, cells.up_to(self._tops))
        self._cumulants = log_sum(log_masses, axis=1)
        # Many cells are equally likely. Rounding keeps them tied, so that the last bit of an
        # exponential, which depends on the processor, cannot change what a seed draws.
        mantissas, exponents = np.frexp(np.exp(log_masses - self._cumulants[:, None]))
        self._chances = np.ldexp(np.round(mantissas * 2**36), exponents - 36)
        self._log_factors = np.log(self.shares) - counts.others_cumulant(self._cumulants)
        lengths = [coarse.size_biased_mean(cumulant) for cumulant in self._cumulants]
        self.terms_per_draw = float(self.shares @ lengths)

    @property
    def cost(self) -> float:
        return cost_of_terms(self.terms_per_draw, _CELL_COST + self.law.cost) + self.shares.size / 2

    def proposal(self) -> Proposal:
        details = {
            "tilts": self.thetas,
            "shares": self.shares,
            "log_chernoff_bound": self.log_bound,
        }
        log_bound = self.log_bound
        if self.threshold < 0:
            log_bound = float(np.logaddexp(log_bound, self.counts.log_empty))
        return Proposal(
            "big-jump-mixture", self._integrate_largest, self.cost, log_bound, self.typical, details
        )

    def draw_terms(self, rng: Generator, size: int) -> Summands:
        """Draw the other terms one by one. The sums come grouped by component."""
        sums = rng.multinomial(size, self.shares).astype(np.intp)
        component = np.repeat(np.arange(self.shares.size), sums)
        lengths = self.counts.draw_others(rng, self._cumulants[component]).astype(np.intp)
        needed = np.bincount(component, lengths).astype(np.intp)
        used = np.flatnonzero(sums)
        cell = np.concatenate([draw_cells(rng, self._chances[j], needed[j]) for j in used])
        log_u = self._cells.log_uniform(cell, rng.random(cell.size))

        rounded_total = _by_sum(np.add, self._cells.centres[cell], lengths)
        top_cell = _by_sum(np.maximum, cell, lengths)
        log_densities = self._log_factors[:, None] + self.thetas[:, None] * rounded_total
        log_densities[top_cell > self._tops[:, None]] = -np.inf
        log_rarest = _by_sum(np.minimum, log_u, lengths)
        return Summands(component, lengths, self.law.inverse(log_u), log_rarest, log_densities)

    def _draw_batch(self, rng: Generator, size: int) -> Others:
        terms = self.draw_terms(rng, size)
        total = _by_sum(np.add, terms.values, terms.lengths) + terms.large.sum(axis=1)
        order = rng.permutation(size)  # so that any part of a sample is a sample
        return Others(total[order], terms.log_rarest[order], terms.log_weight[order])


def draw_cells(rng: Generator, chances: Floats, size: int) -> Ints:
    """Counting and shuffling is several times faster than a search for each draw."""
    # The multinomial gives its last class the round-off, so that must not be a rare cell.
    order = np.argsort(chances, kind="stable")
    cell = np.repeat(order, rng.multinomial(size, chances[order]).astype(np.intp))
    rng.shuffle(cell)
    return cell


def plain_estimate(run: Run, name: str, law: Law, counts: Counts, threshold: float) -> Estimate:
    """Run plain Asmussen–Kroese, and check its error bar against theory.

    Its values are nearly constant, with a rare outlier. The sample variance is too small whenever
    the outliers happen to be missing, and no diagnostic can find what is not in the sample.
    """
    others = AsmussenKroese(law, counts, threshold)
    estimate = estimate_tail(run, name, law, others.proposal(), threshold)
    log_error = (_log_variance_from_one_term(others) - math.log(estimate.n)) / 2
    if estimate.rel_error > 0 and log_error > estimate.log_value + math.log(2 * estimate.rel_error):
        return estimate._noting(
            "The variance comes from sums with a second large term, which this run is too short "
            "to see, so the estimate may be too small and its error bar too narrow; use "
            "method='auto'."
        )
    return estimate


def _log_variance_from_one_term(plain: AsmussenKroese) -> float:
    """The variance that one large other term would cause, with the rest held at their median."""
    law, others, median = plain.law, plain.terms_per_draw - 1, float(plain.law.ppf(0.5))
    gap = plain.threshold - others * median
    log_usual = float(law.log_sf(gap))
    large = math.log(100 * max(others, 1))  # smaller terms show up in any sample
    if others < 1e-9 or not large < -log_usual < math.inf:
        return -math.inf
    hazards, step = np.linspace(large, -log_usual, 500, retstep=True)
    log_values = np.minimum(-hazards, law.log_sf(gap + median - law.inverse(-hazards)))
    with np.errstate(divide="ignore"):
        log_changes = log_values + np.log(-np.expm1(np.minimum(log_usual - log_values, 0)))
    log_integral = float(np.logaddexp.reduce(2 * log_changes - hazards)) + math.log(step)
    return 2 * math.log(plain.counts.mean) + math.log(others) + log_integral


def _by_sum(operation: np.ufunc, flat: NDArray[np.generic], lengths: Ints) -> Floats:
    """Reduce consecutive runs of ``flat`` with the given lengths; an empty run gives 0."""
    reduced = np.zeros(lengths.size)
    filled = lengths > 0
    reduced[filled] = operation.reduceat(flat, (np.cumsum(lengths) - lengths)[filled])
    return reduced


class HazardCells:
    """A partition of the law by tail probability, fine in the body and out to ``reach``.

    Cells end at 64 equal shares of the mass, at hazards 4% apart, and at 128 equal steps in size.
    """

    def __init__(self, law: Law, reach: float) -> None:
        lower, upper = law.support
        start = lower if math.isfinite(lower) else float(law.ppf(0.5))
        end = max(min(reach, upper), start)
        points = np.linspace(start, end, 129)
        if end == upper:  # a sum near its largest value needs every term near this end
            points = np.append(points, end - (end - start) * np.geomspace(1e-9, 1e-2, 40))
        hazards = -law.log_sf(points)
        last = hazards[np.isfinite(hazards)].max(initial=0)
        body = -np.log1p(-np.arange(64) / 64)
        far = np.exp(np.arange(0, math.log(max(last, 1)), 0.04))
        edges = np.concatenate([body, far, hazards])
        self.edges = np.unique(edges[edges <= last])
        self.size = self.edges.size
        self._fractions = -np.expm1(-np.diff(self.edges, append=np.inf))
        self.log_masses = np.log(self._fractions) - self.edges
        quartiles = (np.arange(4)[:, None] + 0.5) / 4
        inside = law.inverse(self.log_uniform(np.arange(self.size), quartiles))
        self.centres = np.minimum(inside, end).mean(axis=0)
        self.lowest, self.open_ended = lower, end < upper

    def log_uniform(self, cell: Ints, position: Floats) -> Floats:
        """The log uniform that lies a fraction `position` of the way through its cell."""
        return np.asarray(np.log1p(-position * self._fractions[cell]) - self.edges[cell])

    def up_to(self, tops: Ints) -> NDArray[np.bool_]:
        return np.arange(self.size) <= tops[:, None]

    def tilted(self, thetas: Floats, allowed: NDArray[np.bool_] | bool = True) -> Floats:
        """Log masses of the allowed cells after tilting, of shape (tilts, cells)."""
        return np.where(allowed, self.log_masses + thetas[:, None] * self.centres, -np.inf)


def _chernoff_bounds(
    cells: HazardCells, counts: Counts, threshold: float, log_offset: Callable[[Floats], Floats]
) -> tuple[Ints, Floats, Floats]:
    """For each band: its top cell, the best tilt, and the log of the bound B_j."""
    last = cells.size - 1
    tops = np.unique(np.append(np.linspace(0, max(last - 1, 0), _BANDS).astype(np.intp), last))
    allowed = cells.up_to(tops)
    starts = np.append(0, tops[:-1] + 1)
    band = np.repeat(np.arange(tops.size), tops + 1 - starts)

    def log_bound(thetas: Floats) -> Floats:
        cumulants = log_sum(cells.tilted(thetas, allowed), axis=1)
        in_band = np.logaddexp.reduceat(cells.log_masses + thetas[band] * cells.centres, starts)
        with np.errstate(all="ignore"):
            # The first form counts a sum once for each of its terms in the band.
            with_one_in_band = in_band + counts.others_cumulant(cumulants)
            bound = np.fmin(with_one_in_band, counts.cumulant(cumulants)) - thetas * threshold
        return np.where(np.isnan(bound), np.inf, bound + log_offset(thetas))

    untilted = log_bound(np.zeros(tops.size))
    steps = np.diff(cells.centres)
    span = max(abs(threshold), np.abs(cells.centres).max())
    if span == 0:
        return tops, np.zeros(tops.size), untilted
    finest = np.quantile(steps[steps > 0], 0.25) if np.any(steps > 0) else span
    # From a tilt that changes nothing to one that tells neighbouring cells apart.
    log_range = math.log(1e-2 / span), math.log(1e3 / max(finest, 1e-9 * span))
    thetas = np.exp(_golden_section(lambda t: log_bound(np.exp(t)), *log_range, tops.size))
    tilted = log_bound(thetas)
    helps = tilted < untilted - 0.01
    helps[-1] &= not cells.open_ended
    bounds = np.where(helps, tilted, untilted)
    # Terms that are all at an atom may only tie with the threshold, as a huge tilt will show.
    tied = cells.centres[tops] == cells.lowest
    if tied.any():
        bounds[tied] = np.minimum(bounds, log_bound(np.full(tops.size, 1e13 / span)))[tied]
    return tops, np.where(helps, thetas, 0), bounds


def _golden_section(
    function: Callable[[Floats], Floats], low: float, high: float, size: int
) -> Floats:
    """Minimise `size` unimodal functions at once. They may be infinite on the right."""
    ratio = (math.sqrt(5) - 1) / 2
    near, far = np.full(size, low), np.full(size, high)
    best = far - ratio * (far - near)
    lowest = function(best)
    for _ in range(22):  # this leaves 3e-5 of the range
        trial = near + far - best
        value = function(trial)
        better = (value < lowest) | ((value == lowest) & (trial < best))
        best, loser = np.where(better, trial, best), np.where(better, best, trial)
        lowest = np.minimum(value, lowest)
        near, far = np.where(loser < best, loser, near), np.where(loser > best, loser, far)
    return best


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
        self._added = [(law, HazardCells(law, reach), number) for law, number in added if number]
        super().__init__(
            small, counts, threshold, lambda t: log_offset(t) + self._added_cumulant(t)
        )
        self.terms_per_draw += sum(number for _, number in added)

    def _added_cumulant(self, thetas: Floats) -> Floats:
        each = (number * log_sum(cells.tilted(thetas), axis=1) for _, cells, number in self._added)
        return sum(each, np.zeros(thetas.size))

    def draw_terms(self, rng: Generator, size: int) -> Summands:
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
