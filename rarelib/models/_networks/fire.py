"""The censored, resampled importance sampler behind ``method="flow"`` (chapter 14).

Light a fire at the source that burns along every arc at unit speed: the shortest path exceeds
the threshold when the target is still unburnt then. Three devices keep the weights even.

*Censoring.* An arc is watched only while its head still matters, and only what was watched
enters the likelihood ratio.

*Conditioning.* The arcs into the target are not drawn; their tail probabilities are used.

*Resampling.* A long network is drawn block by block. When the weights so far have become
uneven, promising samples are copied and poor ones dropped, and the weights record this.
The samples then depend on each other, and error bars come from independent repeats.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core._logs import log_sum
from rarelib.core._types import Floats, Ints
from rarelib.models._networks.cells import Draws, Proposal
from rarelib.models._networks.fitting import Fit
from rarelib.models._networks.graph import Graph, Link, cut_off, spread

ARCS_A_BLOCK = 6  # of a typical shortest path
_FEWEST_BLOCKS = 4
_EVEN_ENOUGH = 1.0  # the relative variance at which the samples are worth half their number


class Stage(NamedTuple):
    """Draw the block ``ahead``, and with that hindsight weigh the block ``behind`` it."""

    behind: list[Link]
    ahead: list[Link]
    nodes: Ints  # the ends of those links
    unfinished: Ints  # those of the nodes that have links in later blocks
    frontier: Ints  # the nodes where flow leaves the blocks weighed so far,
    outflow: Floats  # and how much, times θ


class Burn(NamedTuple):
    """One batch of samples: their log terms, and what was seen of each arc."""

    log_terms: Floats
    draws: dict[int, Draws]
    ages: Iterator[tuple[int, Floats]]
    unevenness: float  # the relative variances of the weights, summed over the resamplings


@dataclass(frozen=True)
class Fire:
    """One proposal's sampler. ``exits`` holds the tails of the arcs into the target.

    With ``rivals``, it estimates only this proposal's share of the probability.
    """

    graph: Graph
    exits: Mapping[int, Callable[[Floats], Floats]]
    proposal: Proposal
    stages: Sequence[Stage]
    rivals: Sequence[Proposal] = ()

    def burn(self, rng: np.random.Generator, size: int, repeats: int = 1) -> Burn:
        """Draw ``size`` terms, as equal repeats side by side; each repeat's mean is unbiased."""
        graph, cells = self.graph, self.proposal.cells
        draws, log_terms, unevenness = self._steer(rng, size, repeats)
        inner = graph.links[: -len(self.exits)]
        self._draw_missing(draws, inner, rng, size)
        arrival = distance = self._distances(inner, self._burning_times(inner, draws), size)
        deadline = graph.deadlines(arrival, cells.threshold + cells.total_delay)
        log_terms += self._log_ratio(inner, draws, arrival, deadline)
        if self.rivals:
            log_terms += self._log_share(draws, _ages(inner, arrival, deadline), size)
        if cells.total_delay:  # the delays decide what is watched, but not the event
            distance = self._distances(inner, {arc: d.length for arc, d in draws.items()}, size)
        with np.errstate(divide="ignore"):
            for tail, _, arc in graph.links[len(inner) :]:
                log_terms += np.log(self.exits[arc](cells.threshold - distance[tail]))
        return Burn(log_terms, draws, _ages(inner, arrival, deadline), unevenness)

    def _log_share(
        self, draws: dict[int, Draws], ages: Iterator[tuple[int, Floats]], size: int
    ) -> Floats:
        log_chances = np.zeros((1 + len(self.rivals), size))
        for arc, age in ages:
            unseen = self.proposal.cells.first_unseen(arc, age)
            for row, proposal in zip(log_chances, (self.proposal, *self.rivals), strict=True):
                row += proposal.censored_log_chance(arc, draws[arc].cell, unseen)
        return np.asarray(log_chances[0] - log_sum(log_chances))

    def _distances(self, links: Sequence[Link], lengths: dict[int, Floats], size: int) -> Floats:
        distance = np.full((self.graph.size, size), np.inf)
        distance[0] = 0.0
        spread(links, lengths, distance, np.minimum)
        return distance

    def _burning_times(self, links: Sequence[Link], draws: dict[int, Draws]) -> dict[int, Floats]:
        return {k.arc: self.proposal.cells.burning_time(k.arc, draws[k.arc]) for k in links}

    def _steer(
        self, rng: np.random.Generator, size: int, repeats: int
    ) -> tuple[dict[int, Draws], Floats, float]:
        """Draw the blocks, resampling; the log weights returned undo the selection."""
        draws: dict[int, Draws] = {}
        retired: list[tuple[dict[int, Draws], NDArray[np.intp]]] = []
        log_undo, log_ratio, unevenness = np.zeros(size), np.zeros(size), 0.0
        distance = np.full((self.graph.size if self.stages else 1, size), np.inf)
        distance[0] = 0.0
        deadline = np.empty_like(distance)
        for stage in self.stages:
            window = stage.behind + stage.ahead
            self._draw_missing(draws, window, rng, size)
            spread(window, self._burning_times(window, draws), distance, np.minimum)
            self._provisional_deadlines(stage, distance, deadline)
            log_ratio += self._log_ratio(stage.behind, draws, distance, deadline)
            promise = log_undo + log_ratio + stage.outflow @ deadline[stage.frontier]
            weights = special.softmax(promise.reshape(repeats, -1), axis=1) * (size / repeats)
            spread_of_weights = float(weights.var())
            if spread_of_weights < _EVEN_ENOUGH:
                continue
            unevenness += spread_of_weights
            parents = resample(weights, rng)
            log_undo = log_undo[parents] - np.log(weights.take(parents))
            log_ratio = log_ratio[parents]
            live = np.union1d(stage.nodes, stage.frontier)
            distance[live] = distance[live].take(parents, axis=1)
            carried = {arc: draws.pop(arc) for arc in {link.arc for link in stage.ahead}}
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
        """Set the deadlines as if every node with undrawn links mattered until it was reached."""
        deadline[stage.frontier] = distance[stage.frontier]
        deadline[stage.nodes] = -np.inf
        deadline[stage.unfinished] = distance[stage.unfinished]
        cut_off(stage.behind + stage.ahead, distance, deadline)
        found = deadline[stage.nodes]
        found = np.where(found > -np.inf, found, distance[stage.nodes])
        cells = self.proposal.cells
        deadline[stage.nodes] = np.minimum(found, cells.threshold + cells.total_delay)

    def _draw_missing(
        self, draws: dict[int, Draws], links: Sequence[Link], rng: np.random.Generator, size: int
    ) -> None:
        for link in links:
            if link.arc not in draws:
                draws[link.arc] = self.proposal.draw(link.arc, rng, size)

    def _log_ratio(
        self, links: Sequence[Link], draws: dict[int, Draws], distance: Floats, deadline: Floats
    ) -> Floats:
        total = np.zeros(distance.shape[1])
        for arc, age in _ages(links, distance, deadline):
            total += self.proposal.censored_log_ratio(arc, draws[arc], age)
        return total


def _ages(
    links: Sequence[Link], distance: Floats, deadline: Floats
) -> Iterator[tuple[int, Floats]]:
    """Yield how long each arc is watched; a two-way arc burns from the end reached first."""
    directions: dict[int, list[Link]] = {}
    for link in links:
        directions.setdefault(link.arc, []).append(link)
    for arc, ((tail, head, _), *reverse) in directions.items():
        age = deadline[head] - distance[tail]
        yield arc, np.maximum(age, deadline[tail] - distance[head]) if reverse else age


def plan_stages(graph: Graph, fit: Fit) -> list[Stage]:
    """Cut the links into blocks; a short network needs no resampling, and gets no stages."""
    count = int(fit.flow.sum() / ARCS_A_BLOCK)
    if count < _FEWEST_BLOCKS or fit.strength == 0:
        return []
    tails, heads, _ = graph.ends
    # Blocks carry equal traffic, and part only between nodes, so an arc's links stay together.
    later_end = np.maximum(tails, heads)
    traffic = np.cumsum(np.bincount(later_end, fit.flow))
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
        np.add.at(outflow, heads[behind], fit.flow[behind])
        np.subtract.at(outflow, tails[behind], fit.flow[behind])
        nodes = np.unique(graph.ends[:2, np.r_[behind, ahead]])
        frontier = np.flatnonzero((first_block <= index + 1) & (last_block > index))
        old, new = ([graph.links[k] for k in part] for part in (behind, ahead))
        unfinished = nodes[last_block[nodes] > index + 1]
        stages.append(
            Stage(old, new, nodes, unfinished, frontier, fit.strength * outflow[frontier])
        )
    return stages


def resample(weights: Floats, rng: np.random.Generator) -> NDArray[np.intp]:
    """Choose parents systematically within each row of weights, as indices of the flat array.

    On average each parent has its weight's share of the row's children.
    """
    rows, count = weights.shape
    shares = np.cumsum(weights, axis=1)
    shares /= shares[:, -1:]
    children_so_far = np.ceil(count * shares - rng.random((rows, 1))).astype(np.intp)
    return np.arange(weights.size).repeat(np.diff(children_so_far, axis=1, prepend=0).ravel())
