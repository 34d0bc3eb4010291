"""The sampler behind ``method="flow"``: from a proposal to even, unbiased terms (chapter 14).

Run Dijkstra's algorithm in continuous time, with every arc traversed at unit speed from the moment
that its tail is reached. The shortest path exceeds the threshold if the target has not been reached
by then. Four devices keep the weights even, or the samples cheap.

*Censoring.* An arc is watched only until the deadline of its head (see `graph`). If it is longer,
the likelihood ratio is that of a censored observation, a ratio of two tail probabilities.

*Conditioning.* The arcs into the target are not drawn; their tail probabilities are used.

*Sequential Monte Carlo.* A long network is drawn block by block, and resampled when the weights
have become uneven (Gordon, Salmond and Smith, 1993). The samples then depend on each other, so
error bars come from independent repeats.

*Screening.* Most roads of a city are never on the route. Leaving them out can only lengthen the
path, so the busy part is sampled alone, and its hits are then checked on the whole network.

Their combination for shortest paths is this book's own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core._resampling import systematic
from rarelib.core._tally import log_sum
from rarelib.models._networks.cells import ArcDraws, ArcProposal
from rarelib.models._networks.graph import Graph, Link, carry_deadlines

# A block holds about six arcs of a typical shortest path; under four need no resampling.
_ARCS_A_BLOCK, _FEWEST_BLOCKS = 6, 4
_EVEN_ENOUGH = 1.0  # the relative variance at which the effective sample size is half the size


class Stage(NamedTuple):
    """Draw the block ``ahead``, and with that hindsight weigh the block ``behind`` it."""

    behind: list[Link]
    ahead: list[Link]
    nodes: Ints  # the ends of those links
    unfinished: Ints  # those of the nodes that have links in later blocks
    frontier: Ints  # the nodes where flow leaves the blocks weighed so far,
    outflow: Floats  # and how much, times θ


class Batch(NamedTuple):
    """Log terms, and for each arc its draws and the first cell that would have been censored."""

    log_terms: Floats
    draws: dict[int, ArcDraws]
    unseen: dict[int, NDArray[np.int16]]
    unevenness: float  # the relative variances of the weights, summed over the resamplings


@dataclass(frozen=True)
class FlowSampler:
    """One proposal's sampler, on the whole graph or on its busy part."""

    graph: Graph
    proposal: ArcProposal
    stages: Sequence[Stage]
    rivals: Sequence[ArcProposal] = ()

    def among(self, team: Sequence[Self]) -> Self:
        return replace(self, rivals=[other.proposal for other in team if other is not self])

    def pilot(self, rng: np.random.Generator, size: int) -> tuple[Floats, float | None]:
        batch = self.sample(rng, size)
        return batch.log_terms, batch.unevenness if self.stages else None

    def sample(self, rng: np.random.Generator, size: int, repeats: int = 1) -> Batch:
        """Draw ``size`` terms, as equal repeats side by side; each repeat's mean is unbiased."""
        graph, cells = self.graph, self.proposal.cells
        draws, log_terms, unevenness = self._draw_in_stages(rng, size, repeats)
        inner = [link for link in graph.links if link.head < graph.size - 1]
        exits = graph.links[len(inner) :]
        self._draw_missing(draws, inner, rng, size)
        distance = self._distances(inner, self._delayed(inner, draws), size)
        deadline = np.full(distance.shape, -np.inf)
        deadline[-1] = cells.threshold + cells.total_delay
        carry_deadlines(graph.links, distance, deadline)
        unseen = {}
        for arc, first in self._censor(inner, distance, deadline):
            log_terms += self.proposal.censored_log_ratio(arc, draws[arc], first)
            unseen[arc] = first
        if self.rivals:
            log_terms += self._log_share(draws, unseen, size)
        if cells.total_delay:  # the delays decide what is watched, but not the event
            distance = self._distances(inner, {arc: d.length for arc, d in draws.items()}, size)
        log_tails = {}
        for tail, _, arc in exits:
            if arc >= 0:
                log_tails[arc] = cells.arcs.laws[arc].log_sf(cells.threshold - distance[tail])
                log_terms += log_tails[arc]
            else:
                log_terms[distance[tail] + graph.fixed[arc] <= cells.threshold] = -np.inf
        batch = Batch(log_terms, draws, unseen, unevenness)
        return batch if graph is cells.arcs.graph else self._screened(batch, log_tails, rng)

    def _screened(
        self, batch: Batch, log_tails: dict[int, Floats], rng: np.random.Generator
    ) -> Batch:
        """Set to zero the terms of the samples for which the whole network has a short path."""
        cells, log_terms = self.proposal.cells, batch.log_terms
        if log_terms.max() == -np.inf:
            return batch
        # Russian roulette spares most small terms the check, and adds at most 1 to the variance.
        log_floor = special.logsumexp(log_terms, b=1 / log_terms.size)
        kept = np.flatnonzero(log_terms - log_floor > -rng.standard_exponential(log_terms.size))
        # What was censored or not drawn comes from the ordinary law, given what is known of it.
        log_beyond = -rng.standard_exponential((len(cells.middle), kept.size))
        for arc, log_tail in log_tails.items():
            log_beyond[arc] += log_tail[kept]
        for arc, first in batch.unseen.items():
            log_beyond[arc] += cells.log_tails.take(first[kept], mode="clip")
        lengths = cells.space.values(-special.ndtri_exp(log_beyond).T).T.copy()
        for arc, first in batch.unseen.items():
            drawn = batch.draws[arc].take(kept)
            np.copyto(lengths[arc], drawn.length, where=drawn.cell < first[kept])
        kept = kept[cells.arcs.graph.distances(lengths)[-1] > cells.threshold]
        confirmed = np.full(log_terms.size, -np.inf)
        confirmed[kept] = np.maximum(log_terms[kept], log_floor)
        return batch._replace(log_terms=confirmed)

    def _log_share(
        self, draws: dict[int, ArcDraws], unseen: dict[int, NDArray[np.int16]], size: int
    ) -> Floats:
        log_chances = np.zeros((1 + len(self.rivals), size))
        for arc, first in unseen.items():
            cell = draws[arc].cell
            place = np.where(cell < first, cell, ~first).astype(np.intp)
            for row, proposal in zip(log_chances, (self.proposal, *self.rivals), strict=True):
                row += proposal.censored_log_chance(arc, place)
        return np.asarray(log_chances[0] - log_sum(log_chances))

    def _distances(self, links: Sequence[Link], lengths: dict[int, Floats], size: int) -> Floats:
        distance = np.full((self.graph.size, size), np.inf)
        distance[0] = 0.0
        self.graph.sweep(links, lengths, distance, np.minimum)
        return distance

    def _delayed(self, links: Sequence[Link], draws: dict[int, ArcDraws]) -> dict[int, Floats]:
        cells = self.proposal.cells
        return {k.arc: cells.delayed(k.arc, draws[k.arc]) for k in links if k.arc >= 0}

    def _draw_in_stages(
        self, rng: np.random.Generator, size: int, repeats: int
    ) -> tuple[dict[int, ArcDraws], Floats, float]:
        """Draw the blocks, resampling; the log weights returned undo the selection."""
        draws: dict[int, ArcDraws] = {}
        retired: list[tuple[dict[int, ArcDraws], Ints]] = []
        log_undo, log_ratio, unevenness = np.zeros(size), np.zeros(size), 0.0
        distance = np.full((self.graph.size if self.stages else 1, size), np.inf)
        distance[0] = 0.0
        deadline = np.empty_like(distance)
        for stage in self.stages:
            window = stage.behind + stage.ahead
            self._draw_missing(draws, window, rng, size)
            self.graph.sweep(window, self._delayed(window, draws), distance, np.minimum)
            self._provisional_deadlines(stage, distance, deadline)
            for arc, first in self._censor(stage.behind, distance, deadline):
                log_ratio += self.proposal.censored_log_ratio(arc, draws[arc], first)
            promise = log_undo + log_ratio + stage.outflow @ deadline[stage.frontier]
            weights = special.softmax(promise.reshape(repeats, -1), axis=1) * (size / repeats)
            if (variance := float(weights.var())) < _EVEN_ENOUGH:
                continue
            unevenness += variance
            parents = systematic(weights, rng)
            log_undo = log_undo[parents] - np.log(weights.take(parents))
            log_ratio = log_ratio[parents]
            live = np.union1d(stage.nodes, stage.frontier)
            distance[live] = distance[live].take(parents, axis=1)
            carried = {arc: draws.pop(arc) for arc in {k.arc for k in stage.ahead if k.arc >= 0}}
            retired.append((draws, parents))
            draws = {arc: drawn.take(parents) for arc, drawn in carried.items()}
        # Old blocks are copied once, here, and not at every resampling.
        ancestors = np.arange(size)
        while retired:
            block, parents = retired.pop()
            ancestors = parents[ancestors]
            draws |= {arc: drawn.take(ancestors) for arc, drawn in block.items()}
        return draws, log_undo, unevenness

    def _provisional_deadlines(self, stage: Stage, distance: Floats, deadline: Floats) -> None:
        """Set the deadlines as if that of every node with undrawn links were its distance."""
        # Row by row, since indexing with arrays would copy megabytes.
        for node in stage.frontier:
            deadline[node] = distance[node]
        deadline[stage.nodes] = -np.inf
        for node in stage.unfinished:
            deadline[node] = distance[node]
        carry_deadlines(stage.behind + stage.ahead, distance, deadline)
        latest = self.proposal.cells.threshold + self.proposal.cells.total_delay
        for node in stage.nodes:
            row = deadline[node]
            np.copyto(row, distance[node], where=row == -np.inf)
            row.clip(None, latest, out=row)

    def _draw_missing(
        self, draws: dict[int, ArcDraws], links: Sequence[Link], rng: np.random.Generator, size: int
    ) -> None:
        for link in links:
            if link.arc >= 0 and link.arc not in draws:
                draws[link.arc] = self.proposal.draw(link.arc, rng, size)

    def _censor(
        self, links: Sequence[Link], distance: Floats, deadline: Floats
    ) -> Iterator[tuple[int, NDArray[np.int16]]]:
        """Yield each arc's first censored cell; a two-way arc is watched from either end."""
        directions: dict[int, list[Link]] = {}
        for link in links:
            if link.arc >= 0:
                directions.setdefault(link.arc, []).append(link)
        for arc, ((tail, head, _), *reverse) in directions.items():
            watched = deadline[head] - distance[tail]
            if reverse:
                np.maximum(watched, deadline[tail] - distance[head], out=watched)
            yield arc, self.proposal.cells.first_unseen(arc, watched)


def plan_stages(graph: Graph, flow: Floats, strength: float) -> list[Stage]:
    """Cut the links into blocks; a short network needs no resampling, and gets no stages."""
    flow_on_random = np.where(graph.ends[2] >= 0, flow, 0.0)
    count = int(flow_on_random.sum() / _ARCS_A_BLOCK)
    if count < _FEWEST_BLOCKS or strength == 0:
        return []
    tails, heads, _ = graph.ends
    # Blocks carry equal traffic, and part only between nodes, so an arc's links stay together.
    later_end = np.maximum(tails, heads)
    traffic = np.cumsum(np.bincount(later_end, flow_on_random))
    block = np.minimum((traffic / traffic[-1] * count).astype(int), count - 1)[later_end]
    block[heads == graph.size - 1] = count
    last_block = np.zeros(graph.size, dtype=int)
    np.maximum.at(last_block, tails, block)
    np.maximum.at(last_block, heads, block)
    first_block = np.full(graph.size, count)
    np.minimum.at(first_block, later_end, block)
    first_block[0] = 0

    stages, outflow = [], np.zeros(graph.size)
    for index in range(count - 1):
        behind, ahead = np.flatnonzero(block == index), np.flatnonzero(block == index + 1)
        np.add.at(outflow, heads[behind], flow[behind])
        np.subtract.at(outflow, tails[behind], flow[behind])
        nodes = np.unique(graph.ends[:2, np.r_[behind, ahead]])
        frontier = np.flatnonzero((first_block <= index + 1) & (last_block > index))
        old, new = ([graph.links[k] for k in part] for part in (behind, ahead))
        unfinished = nodes[last_block[nodes] > index + 1]
        stages.append(Stage(old, new, nodes, unfinished, frontier, strength * outflow[frontier]))
    return stages
