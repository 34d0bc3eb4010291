"""Asmussen-Kroese with a proposal that covers every route to a large sum (chapter 11).

A sum can pass x by one big jump, by two, or by many moderate ones. Plain Asmussen-Kroese
waits for the other terms to do their share by luck. Here they are made to.

Split the range of the largest term into bands. When it lies in band j, the others are
at most the band's top. Truncated there they are light-tailed, so they can be tilted, and
Chernoff's inequality bounds that band's share of P(S > x) by

    B_j = exp(-theta_j x) * E[exp(theta_j X); X in band j] * E[N M_j ** (N - 1)],

where M_j = E[exp(theta_j X); X up to band j]. Take the theta_j that minimises B_j, pick a
band with probability proportional to B_j, draw the other terms from its truncated and
tilted law, and weight by the likelihood ratio of the whole mixture. No value can then be
much above the sum of the B_j, which is a modest multiple of the answer.

The tilt acts on each term rounded to one of a few hundred cells. Within a cell a term
keeps its own law, so the rounding costs a little variance and no bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelib.core._logs import log_sum
from rarelib.core._types import Floats
from rarelib.models._compound.counts import Counts
from rarelib.models._sums.kernel import Proposal, Summary, by_sum, terms_per_draw
from rarelib.models._sums.tails import Tail

_BANDS = 64
_PLAIN_SHARE = 0.05  # untilted draws keep the estimator unbiased whatever bands are dropped
_NEGLIGIBLE_SHARE = 1e-6


class Terms(NamedTuple):
    """The other terms of `size` sums, laid end to end.

    `log_densities` has shape (components, size). Its exponentials add up to 1 / weight.
    """

    components: NDArray[np.int64]
    lengths: NDArray[np.int64]
    values: Floats
    log_rarest: Floats
    log_densities: Floats

    @property
    def log_weight(self) -> Floats:
        return -log_sum(self.log_densities)


class MixtureProposal(Proposal):
    """The mixture over bands, aimed at `threshold`. Component 0 is the plain law.

    If something independent is added to the sum, `log_offset` is its cumulant function.
    """

    def __init__(
        self,
        tail: Tail,
        counts: Counts,
        threshold: float,
        log_offset: Callable[[Floats], Floats] = np.zeros_like,
    ) -> None:
        self.tail, self.counts = tail, counts
        # Where terms can be negative, the largest has their shortfall to make up as well.
        shortfall = counts.mean * max(-float(tail.inverse(np.log([0.9]))[0]), 0)
        self._cells = cells = _Cells(tail, threshold + shortfall)
        tops, thetas, log_bounds = _chernoff_bounds(cells, counts, threshold, log_offset)
        self.log_bound = float(np.logaddexp.reduce(log_bounds))

        shares = (1 - _PLAIN_SHARE) * np.exp(log_bounds - self.log_bound)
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
        self.terms_per_draw = float(
            self.shares @ [terms_per_draw(counts, cumulant) for cumulant in self._cumulants]
        )

    def draw_terms(self, rng: np.random.Generator, size: int) -> Terms:
        """Draw the other terms one by one. The sums come grouped by component."""
        component = np.repeat(np.arange(self.shares.size), rng.multinomial(size, self.shares))
        lengths = self.counts.draw_others(rng, self._cumulants[component])
        needed = np.bincount(component, lengths).astype(np.int64)
        cell = np.concatenate([self._draw_cells(rng, j, needed[j]) for j in np.unique(component)])
        log_u = self._cells.log_uniform(cell, rng.random(cell.size))

        rounded_total = by_sum(np.add, self._cells.centres[cell], lengths)
        top_cell = by_sum(np.maximum, cell, lengths)
        log_densities = self._log_factors[:, None] + self.thetas[:, None] * rounded_total
        log_densities[top_cell > self._tops[:, None]] = -np.inf
        log_rarest = by_sum(np.minimum, log_u, lengths)
        return Terms(component, lengths, self.tail.inverse(log_u), log_rarest, log_densities)

    def _draw_batch(self, rng: np.random.Generator, size: int) -> Summary:
        terms = self.draw_terms(rng, size)
        total = by_sum(np.add, terms.values, terms.lengths)
        order = rng.permutation(size)  # so that any part of a sample is a sample
        return Summary(total[order], terms.log_rarest[order], terms.log_weight[order])

    def _draw_cells(self, rng: np.random.Generator, component: int, size: int) -> NDArray[np.intp]:
        # Counting and shuffling is several times faster than a search for each term.
        # The multinomial gives its last class the round-off, so that must not be a rare cell.
        chances = self._chances[component]
        order = np.argsort(chances, kind="stable")
        cell = np.repeat(order, rng.multinomial(size, chances[order]))
        rng.shuffle(cell)
        return cell


class _Cells:
    """A partition of the law by tail probability, fine in the body and out to `reach`."""

    def __init__(self, tail: Tail, reach: float) -> None:
        lower, upper = tail.support
        start = lower if math.isfinite(lower) else float(tail.inverse(np.log([0.5]))[0])
        end = max(min(reach, upper), start)
        points = np.linspace(start, end, 129)
        if end == upper:
            points = np.append(points, end - (end - start) * np.geomspace(1e-9, 1e-2, 40))
        hazards = -tail.log_sf(points)
        last = hazards[np.isfinite(hazards)].max(initial=0)
        body = -np.log1p(-np.arange(64) / 64)
        far = np.exp(np.arange(0, math.log(max(last, 1)), 0.04))
        edges = np.concatenate([body, far, hazards])
        self.edges = np.unique(edges[edges <= last])
        self.size = self.edges.size
        self._fractions = -np.expm1(-np.diff(self.edges, append=np.inf))
        self.log_masses = np.log(self._fractions) - self.edges
        quartiles = (np.arange(4)[:, None] + 0.5) / 4
        inside = tail.inverse(self.log_uniform(np.arange(self.size), quartiles))
        self.centres = np.minimum(inside, end).mean(axis=0)
        self.open_ended = end < upper

    def log_uniform(self, cell: NDArray[np.intp], position: Floats) -> Floats:
        """The log uniform that lies a fraction `position` of the way through its cell."""
        return np.asarray(np.log1p(-position * self._fractions[cell]) - self.edges[cell])

    def up_to(self, tops: NDArray[np.intp]) -> NDArray[np.bool_]:
        return np.arange(self.size) <= tops[:, None]

    def tilted(self, thetas: Floats, allowed: NDArray[np.bool_]) -> Floats:
        """Log masses of the allowed cells after tilting, of shape (tilts, cells)."""
        return np.where(allowed, self.log_masses + thetas[:, None] * self.centres, -np.inf)


def _chernoff_bounds(
    cells: _Cells, counts: Counts, threshold: float, log_offset: Callable[[Floats], Floats]
) -> tuple[NDArray[np.intp], Floats, Floats]:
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
    log_range = math.log(1e-2 / span), math.log(1e3 / max(finest, 1e-9 * span))
    thetas = np.exp(_golden_section(lambda t: log_bound(np.exp(t)), *log_range, tops.size))
    tilted = log_bound(thetas)
    helps = tilted < untilted - 0.01
    helps[-1] &= not cells.open_ended
    return tops, np.where(helps, thetas, 0), np.where(helps, tilted, untilted)


def _golden_section(
    function: Callable[[Floats], Floats], low: float, high: float, size: int
) -> Floats:
    """Minimise `size` unimodal functions at once. They may be infinite on the right."""
    ratio = (math.sqrt(5) - 1) / 2
    near, far = np.full(size, low), np.full(size, high)
    best = far - ratio * (far - near)
    lowest = function(best)
    for _ in range(22):
        trial = near + far - best
        value = function(trial)
        better = (value < lowest) | ((value == lowest) & (trial < best))
        best, loser = np.where(better, trial, best), np.where(better, best, trial)
        lowest = np.minimum(value, lowest)
        near, far = np.where(loser < best, loser, near), np.where(loser > best, loser, far)
    return best
