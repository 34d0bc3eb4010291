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
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._skewed import SkewedTally
from rarelib.core._tally import Tally
from rarelib.core._types import Floats
from rarelib.models._networks.cells import Cells, Proposal
from rarelib.models._networks.graph import Graph, spread
from rarelib.models._networks.network import Network
from rarelib.models._networks.sampling import (
    batch_size,
    default_size,
    log_moments,
    on_enough_cells,
)

_UNTILTED = 0.1  # this share of the samples stretches no path, so no weight exceeds about 10
_PILOT = 4096
_WORST_VARIANCE = 60.0
_WORST_BOUND = 2000.0  # on the largest term, relative to the probability
_WEAKER = 0.8


class PathMixture:
    """The proposal for one θ."""

    def __init__(self, graph: Graph, cells: Cells, strength: float) -> None:
        self.graph, self.cells, self.strength = graph, cells, strength
        arcs = len(cells.middle)
        self.usual = Proposal(cells, cells.tilted(np.zeros(arcs)))
        self.stretched = Proposal(cells, cells.tilted(np.full(arcs, strength)))
        log_mass = special.log_softmax(cells.log_mass)
        self.cumulants = special.logsumexp(log_mass + strength * cells.capped, axis=1)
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

    def log_terms(self, rng: np.random.Generator, size: int) -> Floats:
        graph, lengths, exponents = self.graph, {}, {}
        node = np.where(rng.random(size) < _UNTILTED, 0, graph.size - 1)
        log_terms = np.zeros(size)
        for (tail, head, arc), chance in zip(graph.links[::-1], self.chances[::-1], strict=True):
            chosen = np.flatnonzero(node == head)
            chosen = chosen[rng.random(chosen.size) < chance]
            node[chosen] = tail
            length, cell, log_ratio = self.usual.draw(arc, rng, size)
            length[chosen], cell[chosen], tilted = self.stretched.draw(arc, rng, chosen.size)
            lengths[arc], exponents[arc] = length, self.strength * self.cells.capped[arc].take(cell)
            log_ratio[chosen] = tilted + exponents[arc][chosen] - self.cumulants[arc]
            log_terms += log_ratio
        gain = self._sweep(exponents, np.logaddexp, size) - self.log_total
        log_terms -= np.logaddexp(math.log(_UNTILTED), math.log1p(-_UNTILTED) + gain)
        late = self._sweep(lengths, np.maximum, size) > self.cells.threshold
        return np.where(late, log_terms, -np.inf)

    def _sweep(self, values: dict[int, Floats], combine: np.ufunc, size: int) -> Floats:
        totals = np.full((self.graph.size, size), -np.inf)
        totals[0] = 0.0
        spread(self.graph.links, values, totals, combine)
        return np.asarray(totals[-1])


@dataclass(frozen=True)
class Tuned:
    """A proposal, and what a pilot run saw of the probability and of one term's variance."""

    mixture: PathMixture
    log_value: float
    variance: float

    @property
    def trusted(self) -> bool:
        """Whether the pilot's terms were even, or the bound on them proves that they are."""
        mixture = self.mixture
        log_bound = mixture.log_total - mixture.strength * mixture.cells.threshold
        proven = log_bound - self.log_value <= math.log(_WORST_BOUND)
        return proven or self.variance <= _WORST_VARIANCE

    @property
    def details(self) -> dict[str, Any]:
        mixture, usage = self.mixture, self.mixture.usage()
        stretch = 1 + usage * (mixture.cells.stretch(mixture.stretched.mass) - 1)
        return {"tilt": mixture.strength, "flow": usage, "stretch": stretch}


def tune(run: Run, network: Network, threshold: float) -> Tuned:
    """Choose θ, and audit the proposal."""
    tune_on = partial(_tune_on, run, network._graph)
    return on_enough_cells(run, network, network.longest_path, threshold, tune_on)


def critical_path_tail(run: Run, tuned: Tuned) -> Estimate:
    """Run a tuned sampler."""
    mixture = tuned.mixture
    busiest = np.where(mixture.usage()[:, None] > 0.01, mixture.stretched.mass, mixture.usual.mass)
    return run.estimate(
        partial(_simulate, mixture),
        method="critical-path",
        details=tuned.details,
        warnings=mixture.cells.doubts(busiest, tuned.trusted),
        bounds=PROBABILITY,
        chunk_size=batch_size(len(busiest)),
        first_chunk=batch_size(len(busiest)) // 2,
        default_n=default_size(tuned.variance),
    )


def _simulate(mixture: PathMixture, rng: np.random.Generator, size: int) -> Tally:
    return SkewedTally.of_logs(mixture.log_terms(rng, size))


def _tune_on(run: Run, graph: Graph, cells: Cells) -> Tuned:
    """Start where the chosen path alone is late on average, and weaken θ while that pays.

    Among very many paths some other one is usually longer than the chosen one.
    """
    strength, best = _late_on_average(graph, cells), None
    size = batch_size(len(cells.middle))
    for _ in range(10):
        mixture, rng = PathMixture(graph, cells, strength), run.generator()
        pilot = [mixture.log_terms(rng, min(size, _PILOT)) for _ in range(-(-_PILOT // size))]
        tuned = Tuned(mixture, *log_moments(np.concatenate(pilot)))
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
        mixture = PathMixture(graph, cells, strength)
        late = mixture.usage() @ cells.means(mixture.stretched.mass) > cells.threshold
        low, high = (low, strength) if late else (strength, high)
        strength = min(4 * strength, (low + high) / 2)
        if high < max(1.005 * low, 0.1 / cells.cap):
            break
    return strength
