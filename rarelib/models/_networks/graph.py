"""Shortest and longest paths for many samples of the arc lengths at once (chapter 14).

Dijkstra's algorithm visits the nodes in an order that depends on the lengths, so it
cannot be vectorised across samples. A *sweep* visits them in one fixed order and sets

    distance[head] = min(distance[head], distance[tail] + length)

for all samples together. Without cycles one sweep in topological order is exact. With
cycles, sweeps along and against the order alternate until no sample improves.

Here ``lengths`` has shape (arcs, samples), so that each arc is one contiguous row.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from rarelib.core._types import Floats, Ints

Rows = Floats | Mapping[int, Floats]  # indexed by arc


class Link(NamedTuple):
    """One direction of travel along an arc. A two-way arc gives two links."""

    tail: int
    head: int
    arc: int


@dataclass(frozen=True)
class Graph:
    """The links that a path can use, with the nodes numbered in sweep order.

    Node 0 is the source and the last node is the target. Every other node has a link
    from an earlier one, and a link leads to an earlier node only inside a cycle. The
    links are sorted by their later end, those into it before those out of it.
    """

    links: tuple[Link, ...]
    nodes: tuple[int, ...]  # the number that each node has in the network

    @property
    def size(self) -> int:
        return len(self.nodes)

    @cached_property
    def backward(self) -> list[Link]:
        """The links to an earlier node, last tail first."""
        return _backward(self.links)

    @cached_property
    def ends(self) -> Ints:
        """The tails, heads and arcs of the links, shape (3, links)."""
        return np.array(self.links).T

    def distances(self, lengths: Floats, *, longest: bool = False) -> Floats:
        """Return the distance from the source to each node, shape (nodes, samples)."""
        distance = np.full((self.size, lengths.shape[1]), -np.inf if longest else np.inf)
        distance[0] = 0.0
        spread(self.links, lengths, distance, np.maximum if longest else np.minimum)
        return distance

    def deadlines(self, distance: Floats, threshold: float) -> Floats:
        """Return when each node ceases to matter, if the fire is watched until ``threshold``."""
        deadline = np.full(distance.shape, -np.inf)
        deadline[-1] = threshold
        cut_off(self.links, distance, deadline)
        return deadline

    def route(self, lengths: Floats, distance: Floats) -> NDArray[np.bool_]:
        """Mark the links of each sample's best path, shape (links, samples)."""
        tails, heads, arcs = self.ends
        tight, sample = np.nonzero(distance[tails] + lengths[arcs] == distance[heads])
        # Of tied links take the first, which comes from an earlier node if any does.
        last_link = np.full(distance.shape, len(self.links))
        np.minimum.at(last_link, (heads[tight], sample), tight)
        used = np.zeros((len(self.links), distance.shape[1]), dtype=bool)
        samples, node = np.arange(used.shape[1]), np.full(used.shape[1], self.size - 1)
        for _ in range(self.size):  # a cap, as a cycle of zero length could hold the walk
            step = last_link[node, samples]
            used[step, samples] = True
            node = tails[step]
            samples, node = samples[node > 0], node[node > 0]
            if not samples.size:
                break
        return used


def spread(links: Sequence[Link], lengths: Rows, distance: Floats, best: np.ufunc) -> None:
    """Sweep in place until no link offers a ``best`` distance."""
    arrival = np.empty(distance.shape[1])

    def relax(tail: int, head: int, arc: int) -> None:
        np.add(distance[tail], lengths[arc], out=arrival)
        best(distance[head], arrival, out=distance[head])

    _repeat(relax, links, _backward(links), distance)


def cut_off(links: Sequence[Link], distance: Floats, deadline: Floats) -> None:
    """Carry deadlines upstream, in place.

    A node matters until the fire reaches it, or until none of its successors matters.
    """
    offer = np.empty(distance.shape[1])

    def relax(tail: int, head: int, _: int) -> None:
        np.minimum(distance[tail], deadline[head], out=offer)
        np.maximum(deadline[tail], offer, out=deadline[tail])

    _repeat(relax, links[::-1], _backward(links)[::-1], deadline)


def _backward(links: Sequence[Link]) -> list[Link]:
    return [link for link in reversed(links) if link.tail > link.head]


def _repeat(
    relax: Callable[[int, int, int], None],
    along: Sequence[Link],
    against: Sequence[Link],
    state: Floats,
) -> None:
    for link in along:
        relax(*link)
    if not against:
        return
    nodes = np.unique([link[:2] for link in along])
    for _ in nodes:
        before = state[nodes]
        for link in (*against, *along):
            relax(*link)
        if np.array_equal(before, state[nodes]):
            return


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
    in_order = sorted(renumbered, key=lambda k: (max(k.tail, k.head), k.tail > k.head))
    return Graph(tuple(in_order), tuple(order))
