"""Crude simulation of a network, and a tally of the paths that make the event (chapter 14).

Tuning a sampler costs as much as tens of thousands of crude draws, so ``auto`` first makes a few
to see whether the event is rare enough to repay it. Crude simulation needs no tables, and draws
only the arcs that are random.

`PathTally` adds to any tally how often each arc lies on the best path, given the event. For a
project that is a task's criticality index (Van Slyke, 1963), among the runs that are late.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Self

import numpy as np

from rarelib.core import Floats
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Tally
from rarelib.models._networks.network import RandomArcs, batch_size

COMMON = 0.2  # from this probability up, weights add more noise than they remove
EXPECTED_HITS = 50  # that a run of a given size must expect, for crude simulation to be an answer
_TUNING_COST = 100_000  # in crude draws, tables of quantiles included
_ALWAYS_TUNED = 12  # with so few arcs, tuning takes about a tenth of a second
_TELLING_HITS = 4  # in the pilot run, at the probability where tuning breaks even
_LONGEST_PILOT = 8192  # a twelfth of the cost of tuning
_TRACED_LINKS = 2**18  # in a chunk: tracing more paths than that would cost as much as drawing them


@dataclass(frozen=True)
class PathTally:
    """A tally, with means over the samples in the event, weighted by their terms."""

    tally: Tally
    log_weight: float
    critical: Floats  # the share on a best path, for each link
    lengths: Floats | float = 0.0  # the mean capped length, for each random arc
    usual: Floats | float = 0.0  # the same over all samples, in or out of the event

    @classmethod
    def of(cls, tally: Tally, traces: Sequence[tuple[float, Floats]]) -> Self:
        """Pool the results of `trace` for the members of a team."""
        parts = reduce(cls.merge, (cls(tally, *part) for part in traces))
        return replace(parts, tally=tally)

    def merge(self, other: Self) -> Self:
        log_weight = float(np.logaddexp(self.log_weight, other.log_weight))
        new = math.exp(other.log_weight - log_weight) if log_weight > -math.inf else 0.0
        tally = self.tally.merge(other.tally)
        return replace(
            self,
            tally=tally,
            log_weight=log_weight,
            critical=self.critical + new * (other.critical - self.critical),
            lengths=self.lengths + new * (other.lengths - self.lengths),
            usual=self.usual + other.tally.n / tally.n * (other.usual - self.usual),
        )

    def stopping_error(self) -> float:
        return self.tally.stopping_error()

    def estimate(self) -> Estimate:
        return self.tally.estimate()


def trace(
    arcs: RandomArcs, lengths: Floats, distance: Floats, log_terms: Floats, *, longest: bool
) -> tuple[float, Floats]:
    """Return the log of the terms' sum, and the weighted share of best paths on each link."""
    hits = np.flatnonzero(log_terms > -np.inf)
    if not hits.size:
        return -math.inf, np.zeros(len(arcs.graph.links))
    traced = hits[: max(_TRACED_LINKS // len(arcs.graph.links), 64)]
    marks = arcs.graph.critical(lengths[:, traced], distance[:, traced], longest=longest)
    weights = np.exp(log_terms[traced] - log_terms[traced].max())
    log_mean = math.log(weights.mean()) + log_terms[traced].max()
    return log_mean + math.log(hits.size), marks @ weights / weights.sum()


def is_cheaper(run: Run, arcs: RandomArcs, threshold: float, *, longest: bool) -> bool:
    """Whether crude simulation would reach the run's goal before tuning had paid for itself."""
    if len(arcs.laws) <= _ALWAYS_TUNED:
        break_even = COMMON
    elif run.n is None:
        break_even = min((run.rel_error or 0.02) ** -2 / _TUNING_COST, COMMON)
    else:  # a tuned term has a relative variance near 5, and 400 hits give 5%
        break_even = min(max(run.n / 5 / _TUNING_COST, 400 / run.n), COMMON)
    size = int(np.clip(_TELLING_HITS / break_even, 256, _LONGEST_PILOT))
    rng, hits, drawn = run.generator(), 0, 0
    while drawn < size and not (drawn and run.seconds > run.max_seconds / 10):
        batch = min(size - drawn, batch_size(len(arcs.laws)))
        distance = arcs.graph.distances(arcs.sample(rng, batch), longest=longest)
        hits, drawn = hits + int(np.sum(distance[-1] > threshold)), drawn + batch
    return bool(hits >= max(break_even * drawn, _TELLING_HITS))


def crude_tail(
    run: Run, arcs: RandomArcs, threshold: float, *, longest: bool, default_n: int = 100_000
) -> Estimate:
    """Count the hits; ``details`` describe them as those of a sampler with no tilt."""
    count, links = len(arcs.laws), len(arcs.graph.links)
    least = min(batch_size(count), 2048)
    plan = Plan(cost=2 * count + links / 20, width=count, least=least, default_n=default_n)
    paths, cut_short = run.collect(partial(_simulate, arcs, threshold, longest), plan)
    is_known = np.greater(paths.usual, 0) & (paths.log_weight > -math.inf)
    stretch = np.divide(paths.lengths, paths.usual, out=np.ones(count), where=is_known)
    details = arcs.details(0.0, paths.critical, stretch) | arcs.criticality(paths.critical)
    estimate = paths.estimate()._noting(*cut_short, **details)
    return run.finish(estimate, method="crude", bounds=PROBABILITY)


def _simulate(
    arcs: RandomArcs, threshold: float, longest: bool, rng: np.random.Generator, size: int
) -> PathTally:
    lengths = arcs.sample(rng, size)
    distance = arcs.graph.distances(lengths, longest=longest)
    hit = distance[-1] > threshold
    traced = trace(arcs, lengths, distance, np.where(hit, 0.0, -np.inf), longest=longest)
    np.minimum(lengths, 1.05 * threshold, out=lengths)
    means = lengths[:, hit].sum(axis=1) / max(np.count_nonzero(hit), 1), lengths.mean(axis=1)
    return PathTally(Tally.of_hits(hit), *traced, *means)
