"""A project's chance of being late, by stretching one path at a time (chapter 14).

A shortest path is long only if *every* path is; a longest path, if *some* path is. So the
proposal is a mixture: choose a path with probability proportional to the product of its arcs'
moment generating functions, and tilt that path alone by θ. Its likelihood ratio is

    Σ_paths E exp(θ length) / Σ_paths exp(θ length),

which is at most the numerator times exp(-θ threshold) on the event. There may be astronomically
many paths, but each sum is one sweep with `logaddexp` in the place of `maximum`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._skewed import SkewedTally
from rarelib.core._tally import Tally
from rarelib.core._types import Floats
from rarelib.models._networks.cells import Cells, Proposal
from rarelib.models._networks.graph import Graph, spread
from rarelib.models._networks.jumps import Jumps, worth_keeping
from rarelib.models._networks.network import Network
from rarelib.models._networks.sampling import (
    batch_size,
    default_size,
    log_moments,
    moments_of_sum,
    on_enough_cells,
)

_UNTILTED = 0.1  # this share of the samples stretches no path, so no weight exceeds about 10
_PILOT = 4096
_WORST_VARIANCE = 60.0
_WORST_BOUND = 2000.0  # on the largest term, relative to the probability
_WEAKER = 0.8


class PathMixture:
    """The proposal for one table of exponents, usually θ times each cell's length."""

    def __init__(self, graph: Graph, cells: Cells, exponents: Floats) -> None:
        self.graph, self.cells, self.exponents = graph, cells, exponents
        self.usual = Proposal(cells, cells.tilted(np.zeros(len(exponents))))
        self.stretched = Proposal(cells, cells.weighted(exponents))
        log_mass = special.log_softmax(cells.log_mass, axis=-1)
        self.cumulants = special.logsumexp(log_mass + exponents, axis=1)
        # Walking back from the target, take each link with this chance unless one was taken.
        log_sums, self.chances = np.r_[0.0, np.full(graph.size - 1, -np.inf)], []
        for tail, head, arc in graph.links:
            through = log_sums[tail] + self.cumulants[arc]
            log_sums[head] = np.logaddexp(log_sums[head], through)
            self.chances.append(math.exp(through - log_sums[head]))
        self.log_total = float(log_sums[-1])

    def usage(self) -> Floats:
        """Return the chance that the chosen path uses each arc."""
        usage, waiting = np.zeros(len(self.cumulants)), np.zeros(self.graph.size)
        waiting[-1] = 1.0
        for (tail, head, arc), chance in zip(
            self.graph.links[::-1], self.chances[::-1], strict=True
        ):
            usage[arc] = waiting[head] * chance
            waiting[head] -= usage[arc]
            waiting[tail] += usage[arc]
        return usage

    def log_terms(
        self, rng: np.random.Generator, size: int, team: Sequence[PathMixture] = ()
    ) -> Floats:
        """Draw terms; within a ``team`` they estimate only this member's share."""
        graph, lengths, drawn_cells = self.graph, {}, {}
        node = np.where(rng.random(size) < _UNTILTED, 0, graph.size - 1)
        log_terms = np.zeros(size)
        for (tail, head, arc), chance in zip(graph.links[::-1], self.chances[::-1], strict=True):
            chosen = np.flatnonzero(node == head)
            chosen = chosen[rng.random(chosen.size) < chance]
            node[chosen] = tail
            length, cell, log_ratio = self.usual.draw(arc, rng, size)
            length[chosen], cell[chosen], tilted = self.stretched.draw(arc, rng, chosen.size)
            lengths[arc], drawn_cells[arc] = length, cell
            log_ratio[chosen] = tilted + self.exponents[arc][cell[chosen]] - self.cumulants[arc]
            log_terms += log_ratio
        densities = (member._log_density(drawn_cells, size) for member in team or [self])
        log_terms -= reduce(np.logaddexp, densities)
        late = self._sweep(lengths, np.maximum, size) > self.cells.threshold
        return np.where(late, log_terms, -np.inf)

    def _log_density(self, drawn_cells: dict[int, NDArray[np.int16]], size: int) -> Floats:
        exponents = {arc: self.exponents[arc].take(cell) for arc, cell in drawn_cells.items()}
        gain = self._sweep(exponents, np.logaddexp, size) - self.log_total
        return np.asarray(np.logaddexp(math.log(_UNTILTED), math.log1p(-_UNTILTED) + gain))

    def _sweep(self, values: dict[int, Floats], combine: np.ufunc, size: int) -> Floats:
        totals = np.full((self.graph.size, size), -np.inf)
        totals[0] = 0.0
        spread(self.graph.links, values, totals, combine)
        return np.asarray(totals[-1])


@dataclass(frozen=True)
class Tuned:
    """A proposal, and what a pilot run saw of the probability and of one term's variance."""

    team: Sequence[PathMixture]  # their terms add up; the first tilts by θ
    strength: float
    log_value: float
    variance: float

    @property
    def trusted(self) -> bool:
        """Whether the pilot's terms were even, or the bound on them proves that they are."""
        mixture = self.team[0]
        log_bound = mixture.log_total - self.strength * mixture.cells.threshold
        proven = log_bound - self.log_value <= math.log(_WORST_BOUND)
        return proven or self.variance <= _WORST_VARIANCE

    @property
    def details(self) -> dict[str, Any]:
        mixture, usage = self.team[0], self.team[0].usage()
        stretch = 1 + usage * (mixture.cells.stretch(mixture.stretched.mass) - 1)
        return {"tilt": self.strength, "flow": usage, "stretch": stretch}


def tune(run: Run, network: Network, threshold: float) -> Tuned:
    """Choose θ, and audit the proposal."""
    tune_on = partial(_tune_on, run, network)
    return on_enough_cells(run, network, network.longest_path, threshold, tune_on)


def critical_path_tail(run: Run, tuned: Tuned) -> Estimate:
    """Run a tuned sampler."""
    mixture = tuned.team[0]
    busiest = np.where(mixture.usage()[:, None] > 0.01, mixture.stretched.mass, mixture.usual.mass)
    return run.estimate(
        partial(_simulate, tuned.team),
        method="critical-path",
        details=tuned.details,
        warnings=mixture.cells.doubts(busiest, tuned.trusted),
        bounds=PROBABILITY,
        chunk_size=batch_size(len(busiest)),
        first_chunk=batch_size(len(busiest)) // 2,
        default_n=default_size(tuned.variance),
    )


def _simulate(team: Sequence[PathMixture], rng: np.random.Generator, size: int) -> Tally:
    parts = (member.log_terms(rng, size, team) for member in team)
    return SkewedTally.of_logs(reduce(np.logaddexp, parts))


def _tune_on(run: Run, network: Network, cells: Cells) -> Tuned:
    """Tune θ, and add the proposals of `jumps` that a pilot run finds of use."""
    graph, arcs = network._graph, len(cells.middle)
    strength = _late_on_average(graph, cells)
    tuned = _weakened(run, graph, cells, strength)
    if not (jumps := Jumps.find(cells, np.full(arcs, strength))):
        return tuned
    tables, tilts = [], None
    if without := jumps.forbidden(network.longest_path):
        tilts = np.full(arcs, _late_on_average(graph, without))
        tables.append(np.where(jumps.beyond, 0.0, cells.exponents(tilts)))
    tables += jumps.variations(tilts)
    team = [*tuned.team, *(PathMixture(graph, cells, exponents) for exponents in tables)]
    audits = [_audit(run, member, team) for member in team]
    kept = worth_keeping([log_part for log_part, _ in audits])
    if len(kept) == 1:
        return tuned
    moments = moments_of_sum([audits[k] for k in kept])
    return Tuned([team[k] for k in kept], tuned.strength, *moments)


def _audit(run: Run, mixture: PathMixture, team: Sequence[PathMixture] = ()) -> tuple[float, float]:
    """Return the log of the terms' mean in a pilot run, and their relative variance."""
    rng, size = run.generator(), min(batch_size(len(mixture.exponents)), _PILOT)
    pilot = [mixture.log_terms(rng, size, team) for _ in range(-(-_PILOT // size))]
    return log_moments(np.concatenate(pilot))


def _weakened(run: Run, graph: Graph, cells: Cells, strength: float) -> Tuned:
    """Start where the chosen path alone is late on average, and weaken θ while that pays.

    Among very many paths some other one is usually longer than the chosen one.
    """
    best = None
    for _ in range(10):
        mixture = PathMixture(graph, cells, strength * cells.capped)
        tuned = Tuned([mixture], strength, *_audit(run, mixture))
        if best is not None and tuned.variance >= best.variance:
            break
        best, strength = tuned, _WEAKER * strength
        if run.out_of_time:
            break
    assert best is not None
    return best


def _late_on_average(graph: Graph, cells: Cells) -> float:
    low, high = 0.0, math.inf
    strength = 1 / cells.cap
    for _ in range(60):
        mixture = PathMixture(graph, cells, strength * cells.capped)
        late = mixture.usage() @ cells.means(mixture.stretched.mass) > cells.threshold
        low, high = (low, strength) if late else (strength, high)
        strength = min(4 * strength, (low + high) / 2)
        if high < max(1.005 * low, 0.1 / cells.cap):
            break
    return strength
