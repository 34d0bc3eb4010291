"""Shortest and longest paths for many samples of the arc lengths at once (chapter 14).

Dijkstra's algorithm visits the nodes in an order that depends on the lengths, so it
cannot be vectorised across samples. A *sweep* visits them in one fixed order and sets

    distance[head] = min(distance[head], distance[tail] + length)

for all samples together. Without cycles one sweep in topological order is exact. With cycles this
is the Bellman-Ford algorithm, and sweeps along and against the order alternate until no sample
improves.

Here ``lengths`` has shape (arcs, samples), so that each arc is one contiguous row. Links of fixed
length have no row, and one of length zero costs a single comparison.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from rarelib.core import Floats, Ints

Rows = Floats | Mapping[int, Floats]  # indexed by arc
NO_LENGTH = -1  # the arc of a link that only joins two nodes


class Link(NamedTuple):
    """One direction of travel along an arc. A two-way arc gives two links."""

    tail: int
    head: int
    arc: int  # a row of the lengths or, if negative, an index of `Graph.fixed`


@dataclass(frozen=True)
class Graph:
    """The links that a path can use, with the nodes numbered in sweep order.

    Node 0 is the source and the last node is the target. Every other node has a link
    from an earlier one, and a link leads to an earlier node only inside a cycle. The
    links are sorted by their later end, those into it before those out of it.
    """

    links: tuple[Link, ...]
    nodes: tuple[int, ...]  # the number that each node has in the network
    fixed: tuple[float, ...] = (0.0,)  # the last is always 0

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
        return _as_array(self.links).T

    @cached_property
    def _reversed(self) -> Graph:
        last = self.size - 1
        links = (Link(last - head, last - tail, arc) for tail, head, arc in self.links)
        return replace(self, links=tuple(sorted(links, key=_sweep_order)))

    def distances(self, lengths: Floats, *, longest: bool = False) -> Floats:
        """Return the distance from the source to each node, shape (nodes, samples)."""
        distance = np.full((self.size, lengths.shape[1]), -np.inf if longest else np.inf)
        distance[0] = 0.0
        self.sweep(self.links, lengths, distance, np.maximum if longest else np.minimum)
        return distance

    def sweep(
        self,
        links: Sequence[Link],
        lengths: Rows,
        distance: Floats,
        best: np.ufunc,
        extend: np.ufunc = np.add,
    ) -> None:
        """Sweep some links in place, until none offers a ``best`` distance."""
        arrival = np.empty(distance.shape[1])

        def relax(tail: int, head: int, arc: int) -> None:
            offer, known = distance[tail], distance[head]
            if arc != NO_LENGTH:
                offer = extend(offer, lengths[arc] if arc >= 0 else self.fixed[arc], out=arrival)
            best(known, offer, out=known)

        _repeat(relax, links, _backward(links), distance)

    def route(self, lengths: Floats, distance: Floats) -> Floats:
        """Return the share of the samples whose best path, one for each, takes each link."""
        tails, last_link = self.ends[0], np.full(distance.shape, len(self.links))
        # Of tied links the first is written last; it comes from an earlier node if any does.
        for place, (tail, head, arc) in reversed(list(enumerate(self.links))):
            arrival = distance[tail] + (lengths[arc] if arc >= 0 else self.fixed[arc])
            np.putmask(last_link[head], arrival == distance[head], place)
        used: list[Ints] = []
        size = distance.shape[1]
        samples, node = np.arange(size), np.full(size, self.size - 1)
        while samples.size and len(used) < self.size:  # a cycle of no length could hold the walk
            used.append(last_link[node, samples])
            node = tails[used[-1]]
            samples, node = samples[node > 0], node[node > 0]
        return np.bincount(np.concatenate(used), minlength=len(self.links)) / size

    def critical(self, lengths: Floats, distance: Floats, *, longest: bool) -> NDArray[np.bool_]:
        """Mark the links without slack, on any of a sample's best paths: (links, samples)."""
        tails, heads, arcs = self.ends
        remaining = self._reversed.distances(lengths, longest=longest)[::-1]
        fixed = np.broadcast_to(np.array(self.fixed)[:, None], (len(self.fixed), lengths.shape[1]))
        through = distance[tails] + np.vstack([lengths, fixed])[arcs] + remaining[heads]
        return np.asarray(np.isclose(through, distance[-1], rtol=1e-12, atol=0))

    def restricted(self, kept: NDArray[np.bool_]) -> tuple[Graph, Ints]:
        """Return the graph of the links kept, which hold a path, and their places in this one."""
        numbered = [Link(*self.links[k][:2], k) for k in np.flatnonzero(kept).tolist()]
        part = build_graph(numbered, self.size, 0, self.size - 1)
        assert part is not None
        links = tuple(Link(tail, head, self.links[k].arc) for tail, head, k in part.links)
        return Graph(links, tuple(self.nodes[v] for v in part.nodes), self.fixed), part.ends[2]


def carry_deadlines(links: Sequence[Link], distance: Floats, deadline: Floats) -> None:
    """Carry deadlines from heads to tails, in place.

    A node's deadline is the time after which an arrival there cannot shorten the path: its own
    distance, or the latest deadline of its successors if that comes first.
    """
    offer = np.empty(distance.shape[1])

    def relax(tail: int, head: int, _: int) -> None:
        np.minimum(distance[tail], deadline[head], out=offer)
        known = deadline[tail]
        np.maximum(known, offer, out=known)

    _repeat(relax, links[::-1], _backward(links)[::-1], deadline)


def _as_array(links: Sequence[Link]) -> Ints:
    """Shape (links, 3); several times faster than `np.array` is on named tuples."""
    return np.fromiter(chain.from_iterable(links), np.intp).reshape(-1, 3)


def _backward(links: Sequence[Link]) -> list[Link]:
    return [link for link in reversed(links) if link.tail > link.head]


def _sweep_order(link: Link) -> tuple[int, bool]:
    return max(link.tail, link.head), link.tail > link.head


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
    ends = _as_array(links).astype(np.int32)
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
    in_order = sorted(renumbered, key=_sweep_order)
    return Graph(tuple(in_order), tuple(order))
