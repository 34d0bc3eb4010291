"""Shortest and longest paths for many samples of the arc lengths at once (chapter 14).

Dijkstra's algorithm visits the nodes in an order that depends on the lengths, so it
cannot be vectorised across samples. A *sweep* visits them in one fixed order and sets

    distance[head] = min(distance[head], distance[tail] + length)

for all samples together. Without cycles one sweep in topological order is exact. With
cycles, sweeps along and against the order alternate until no sample improves.

Here ``lengths`` has shape (arcs, samples), so that each arc is one contiguous row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

Floats = NDArray[np.float64]


class Link(NamedTuple):
    """One direction of travel along an arc. A two-way arc gives two links."""

    tail: int
    head: int
    arc: int


@dataclass(frozen=True)
class Graph:
    """The links that a path can use, with the nodes numbered in sweep order.

    Node 0 is the source and the last node is the target. Every other node has a link
    from an earlier one, and a link leads to an earlier node only inside a cycle.
    """

    links: tuple[Link, ...]
    size: int

    @cached_property
    def forward(self) -> list[Link]:
        """The links to a later node, in order of their heads."""
        along = (link for link in self.links if link.tail < link.head)
        return sorted(along, key=lambda link: link.head)

    @cached_property
    def backward(self) -> list[Link]:
        """The links to an earlier node, last tail first."""
        against = (link for link in self.links if link.tail > link.head)
        return sorted(against, key=lambda link: -link.tail)

    @cached_property
    def entering(self) -> list[list[Link]]:
        """For each node, the links that end there."""
        table: list[list[Link]] = [[] for _ in range(self.size)]
        for link in self.links:
            table[link.head].append(link)
        return table

    def distances(self, lengths: Floats, *, longest: bool = False) -> Floats:
        """Return the distance from the source to each node, shape (nodes, samples)."""
        distance = np.full((self.size, lengths.shape[1]), -np.inf if longest else np.inf)
        distance[0] = 0.0
        _relax(self.forward, lengths, distance, np.maximum if longest else np.minimum)
        if self.backward:
            self._settle(lengths, distance)
        return distance

    def _settle(self, lengths: Floats, distance: Floats) -> None:
        """Sweep back and forth, in place, dropping the samples that have settled."""
        samples, current = np.arange(lengths.shape[1]), distance
        for _ in range(self.size):
            before = current.copy()
            _relax(self.backward, lengths, current, np.minimum)
            improved = (current < before).any(axis=0)
            if improved.mean() < 0.5:  # now copying the rest is cheaper than sweeping all
                distance[:, samples] = current
                if not improved.any():
                    return
                samples = samples[improved]
                current = current.compress(improved, axis=1)
                lengths = lengths.compress(improved, axis=1)
            _relax(self.forward, lengths, current, np.minimum)

    def route(self, lengths: Floats, distance: Floats) -> NDArray[np.bool_]:
        """Mark the links of each sample's best path, shape (links, samples)."""
        count = lengths.shape[1]
        used = np.zeros((len(self.links), count), dtype=bool)
        last_link = np.full((self.size, count), -1, dtype=np.int32)
        last_link[0] = 0
        # Taking a link only from a node that has one keeps ties from closing a loop.
        while (last_link[-1] < 0).any():
            for index, (tail, head, arc) in enumerate(self.links):
                tight = distance[tail] + lengths[arc] == distance[head]
                last_link[head, tight & (last_link[head] < 0) & (last_link[tail] >= 0)] = index
        tails = np.array([link.tail for link in self.links])
        samples, node = np.arange(count), np.full(count, self.size - 1)
        while samples.size:
            step = last_link[node, samples]
            used[step, samples] = True
            node = tails[step]
            samples, node = samples[node > 0], node[node > 0]
        return used


def _relax(links: list[Link], lengths: Floats, distance: Floats, best: np.ufunc) -> None:
    arrival = np.empty(lengths.shape[1])
    for tail, head, arc in links:
        np.add(distance[tail], lengths[arc], out=arrival)
        best(distance[head], arrival, out=distance[head])


def adjacency(links: Sequence[Link], size: int) -> csr_array:
    """Return the matrix that has a positive entry wherever a link runs."""
    ends = np.array(links, dtype=np.int32).reshape(-1, 3)
    return csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))


def build_graph(links: Sequence[Link], size: int, source: int, target: int) -> Graph | None:
    """Drop the links that lead nowhere and order the nodes; None if there is no path."""
    links = [k for k in links if k.head not in (source, k.tail) and k.tail != target]
    matrix = adjacency(links, size)
    reached = csgraph.breadth_first_order(matrix, source, return_predecessors=False).tolist()
    useful = set(reached).intersection(
        csgraph.breadth_first_order(matrix.T, target, return_predecessors=False).tolist()
    )
    if target not in useful:
        return None
    links = [link for link in links if link.tail in useful and link.head in useful]

    component = csgraph.connected_components(matrix, connection="strong")[1].tolist()
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for tail, head, _ in links:
        if component[tail] != component[head]:
            sorter.add(component[head], component[tail])
    rank = {part: place for place, part in enumerate(sorter.static_order())}
    order = sorted((node for node in reached if node in useful), key=lambda v: rank[component[v]])
    number = {node: place for place, node in enumerate(order)}
    renumbered = (Link(number[tail], number[head], arc) for tail, head, arc in links)
    return Graph(tuple(sorted(renumbered, key=lambda link: link.head)), len(order))
