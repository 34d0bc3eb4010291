"""A project's chance of being late, by stretching one path at a time (chapter 14).

A shortest path is long only if *every* path is; a longest path, if *some* path is. So the
proposal is a mixture: choose a path with probability proportional to the product of its arcs'
moment generating functions, and tilt that path alone by θ. Its likelihood ratio is

    Σ_paths E exp(θ length) / Σ_paths exp(θ length),

which is at most the numerator times exp(-θ threshold) on the event. There may be astronomically
many paths, but each sum is one sweep that adds where the longest path takes a maximum.

The method is this book's own. For the same problem see Juneja, Karandikar and Shahabuddin (2007);
the untilted share is Hesterberg's (1995) defensive mixture.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Self

import numpy as np
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core._run import Run, check_time
from rarelib.core._tally import Tally
from rarelib.models._networks import tuning
from rarelib.models._networks.cells import ArcProposal, Cells
from rarelib.models._networks.crude import PathTally, trace
from rarelib.models._networks.network import RandomArcs
from rarelib.models._networks.tuning import Jumps, Tuned

_UNTILTED = 0.1  # this share of the samples stretches no path, so no weight exceeds about 10
_PILOT = 4096  # terms, which show a relative variance of up to about 60
_WORST_VARIANCE = 60.0  # of one term, relative: the pilot then has an effective size of 70
_WORST_BOUND = 2000.0  # on the largest term, relative to the probability
_WEAKER = 0.8  # the variance is flat enough near its minimum for steps of this size


class PathMixture:
    """The proposal for one table of exponents, usually θ times each cell's length."""

    def __init__(self, cells: Cells, exponents: Floats, strength: float) -> None:
        self.cells, self.exponents, self.strength = cells, exponents, strength
        self.team: Sequence[PathMixture] = ()
        self.mass = cells.weighted(exponents)
        log_mass = special.log_softmax(cells.log_mass, axis=-1)
        self.cumulants = special.logsumexp(log_mass + exponents, axis=1)
        # A fixed length enters the sums as a random one does, by its exponent.
        fixed = tuple(strength * min(length, cells.cap) for length in cells.arcs.graph.fixed)
        self.graph = replace(cells.arcs.graph, fixed=fixed)
        tails, heads, arcs = self.graph.ends
        sums = self._sweep(self.cumulants[:, None], np.logaddexp)[:, 0]
        self.log_total = float(sums[-1])
        # The chosen path, traced back from the target, enters each node by a link of this chance.
        self.chances = np.exp(sums[tails] + np.r_[self.cumulants, fixed][arcs] - sums[heads])
        self.entering = np.searchsorted(heads, np.arange(self.graph.size + 1)).tolist()

    @cached_property
    def flow(self) -> Floats:
        """The chance that the chosen path takes each link."""
        flow, through = self.chances.tolist(), [0.0] * (self.graph.size - 1) + [1.0]
        for index, (tail, head, _) in reversed(list(enumerate(self.graph.links))):
            flow[index] *= through[head]
            through[tail] += flow[index]
        return np.array(flow)

    @cached_property
    def _stretched(self) -> ArcProposal:
        return ArcProposal(self.cells, self.mass)

    def mean_length(self) -> float:
        """Return the mean capped length of the chosen path."""
        graph = self.cells.arcs.graph
        return float(self.flow @ np.r_[self.cells.means(self.mass), graph.fixed][graph.ends[2]])

    def among(self, team: Sequence[Self]) -> Self:
        member = copy.copy(self)
        member.team = team
        return member

    def pilot(self, rng: np.random.Generator, size: int) -> tuple[Floats, None]:
        return self.sample(rng, size)[0], None

    def sample(self, rng: np.random.Generator, size: int) -> tuple[Floats, Floats, Floats]:
        """Draw log terms, with the lengths and the distances behind them."""
        cells, stretched = self.cells, self._stretched
        scores, log_terms = rng.standard_normal((len(self.mass), size)), np.zeros(size)
        for arc, chosen in self._choose_paths(rng, size):
            scores[arc, chosen], cell, log_ratio = stretched.scores(arc, rng, chosen.size)
            # What is left of the ratio once the mixture below has accounted for the cell.
            log_terms[chosen] += log_ratio + self.exponents[arc][cell] - self.cumulants[arc]
        lengths = np.array([cells.space.column(arc, row) for arc, row in enumerate(scores)])
        distance = cells.arcs.graph.distances(lengths, longest=True)
        late = distance[-1] > cells.threshold
        drawn = cells.holding(scores[:, late])
        densities = (member._log_density(drawn) for member in self.team or [self])
        log_terms[late] -= reduce(np.logaddexp, densities)
        return np.where(late, log_terms, -np.inf), lengths, distance

    def _choose_paths(self, rng: np.random.Generator, size: int) -> list[tuple[int, Ints]]:
        """Return each random arc that some path takes, with the samples that chose it."""
        tails, _, arcs = self.graph.ends
        node = np.where(rng.random(size) < _UNTILTED, 0, self.graph.size - 1)
        chosen = []
        for head in range(self.graph.size - 1, 0, -1):
            if (here := np.flatnonzero(node == head)).size:
                first, stop = self.entering[head : head + 2]
                link = first + np.cumsum(self.chances[first : stop - 1]).searchsorted(
                    rng.random(here.size), side="right"
                )
                node[here] = tails[link]
                chosen += [(arcs[k], here[link == k]) for k in np.unique(link[arcs[link] >= 0])]
        return chosen

    def _log_density(self, drawn: Ints) -> Floats:
        """Return the log of the mixture's density over the ordinary one, given the cells."""
        exponents = np.take_along_axis(self.exponents, drawn, axis=1)
        # Sums of products are ten times as fast as sums of logarithms, unless they overflow.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            graph = replace(self.graph, fixed=tuple(np.exp(self.graph.fixed)))
            sums = np.zeros((graph.size, drawn.shape[1]))
            sums[0] = 1.0
            graph.sweep(graph.links, np.exp(exponents), sums, np.add, np.multiply)
            log_sum = np.log(sums[-1])
        if not np.isfinite(log_sum).all():
            log_sum = self._sweep(exponents, np.logaddexp)[-1]
        gain = log_sum - self.log_total
        return np.asarray(np.logaddexp(math.log(_UNTILTED), math.log1p(-_UNTILTED) + gain))

    def _sweep(self, values: Floats, combine: np.ufunc) -> Floats:
        totals = np.full((self.graph.size, values.shape[1]), -np.inf)
        totals[0] = 0.0
        self.graph.sweep(self.graph.links, values, totals, combine)
        return totals


def tune(run: Run, arcs: RandomArcs, threshold: float) -> Tuned:
    """Choose θ, and audit the proposal."""
    return tuning.on_enough_cells(arcs, threshold, partial(_tune_on, run), longest=True)


def _tune_on(run: Run, cells: Cells) -> Tuned:
    arcs, count = cells.arcs, len(cells.middle)
    audit = partial(tuning.audit, run, arcs=count, size=_PILOT)
    # Start where the chosen path alone is late on average. Among very many paths some other one
    # is usually longer, so weaken θ while that pays or nearly every sample is late.
    strength = _late_on_average(cells)
    first = PathMixture(cells, strength * cells.capped, strength)
    seen = latest = audit(first)
    for weaker in strength * _WEAKER ** np.arange(1, 12):
        if tuning.should_settle(run) or (latest is not seen and latest.hit_rate < 0.6):
            break
        latest = audit(mixture := PathMixture(cells, weaker * cells.capped, weaker))
        if latest.variance < seen.variance:
            first, seen = mixture, latest

    team = [first]
    if (jumps := Jumps.find(cells, np.full(count, strength))) and jumps.has_small_delays:
        others, tilts = [], None
        if without := jumps.forbidden(longest=True):
            small = _late_on_average(without)
            tilts = np.full(count, small)
            others.append((np.where(jumps.beyond, 0.0, cells.exponents(tilts)), small))
        others += [(exponents, strength) for exponents in jumps.variations(tilts)]
        candidates = [first, *(PathMixture(cells, *other) for other in others)]
        team, seen = tuning.choose_team(candidates, audit) or (team, seen)

    log_bound = first.log_total - first.strength * cells.threshold
    is_bounded = log_bound - seen.log_value <= math.log(_WORST_BOUND)
    trusted = is_bounded or seen.variance <= _WORST_VARIANCE
    usage = arcs.usage(first.flow)
    busiest = np.where(usage[:, None] > 0.01, first.mass, cells.tilted(np.zeros(count)))
    return Tuned(
        partial(_simulate, team),
        tuning.independent_plan(count, seen.variance),
        seen,
        trusted,
        cost=2 * len(team),
        details=arcs.details(
            first.strength, first.flow, 1 + usage * (cells.stretch(first.mass) - 1)
        ),
        warnings=cells.doubts(busiest, trusted),
        has_jumps=jumps is not None,
    )


def _simulate(
    team: Sequence[PathMixture], rng: np.random.Generator, size: int
) -> Tally | PathTally:
    arcs, parts, traces = team[0].cells.arcs, [], []
    for member in team:
        log_terms, lengths, distance = member.sample(rng, size)
        parts.append(log_terms)
        if arcs.tasks:
            traces.append(trace(arcs, lengths, distance, log_terms, longest=True))
    tally = Tally.of_logs(reduce(np.logaddexp, parts)).assuming(skewed=True)
    return PathTally.of(tally, traces) if traces else tally


def _late_on_average(cells: Cells) -> float:
    """Bisect for the θ at which the chosen path's mean length is the threshold, to 1%."""
    low, high, strength = 0.0, math.inf, 1 / cells.cap
    for _ in range(60):
        check_time()
        late = PathMixture(cells, strength * cells.capped, strength).mean_length() > cells.threshold
        low, high = (low, strength) if late else (strength, high)
        strength = min(4 * strength, (low + high) / 2)
        if high < max(1.01 * low, 0.1 / cells.cap):
            break
    return strength
