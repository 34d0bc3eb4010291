"""A network whose arcs have independent random lengths (chapters 13 and 14).

    >>> from scipy import stats
    >>> law = stats.expon(scale=2)
    >>> network = Network([("a", "b", law), ("b", "c", law), ("a", "c", law)], "a", "c")
    >>> network.shortest_path([[1.0, 1.5, 4.0], [1.0, 1.5, 2.0]])
    array([2.5, 2. ])

A network is plain data and a score function: ``network.laws`` and
``network.shortest_path`` are the two things that `tail_probability` asks for.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import _checks as check
from rarelib.core import _laws
from rarelib.core._types import Floats, Law, Seed
from rarelib.models._networks.graph import Link, build_graph

MAX_ARCS = 20_000
_BLOCK_ENTRIES = 2**21  # lengths swept at once: few NumPy calls, yet little memory


class Arc(NamedTuple):
    """An arc from ``tail`` to ``head`` whose length follows a frozen SciPy law."""

    tail: Hashable
    head: Hashable
    law: Law
    two_way: bool = False


class Network:
    """A network with independent, non-negative random arc lengths.

    Parameters
    ----------
    arcs : iterable of tuples
        Each is ``(tail, head, law)`` or ``(tail, head, law, two_way)``. Nodes are any
        hashable labels. A law is a frozen SciPy distribution, continuous or discrete,
        an array of observed lengths, or a number for a fixed length. Parallel arcs and
        cycles are allowed. The limit is 20,000 arcs.
    source, target : hashable
        The nodes where paths start and end.
    two_way : bool, default False
        Whether arcs that do not say otherwise can be travelled in both directions.
        A two-way arc has one length, the same either way.

    Attributes
    ----------
    arcs : tuple
        Named tuples ``(tail, head, law, two_way)``, in the order given.
    laws : tuple
        The law of each arc.
    nodes : tuple
        The labels, in order of first appearance.

    Raises
    ------
    ValueError
        If a law has invalid parameters or can be negative, if the source or target is
        not a node, or if no path joins them.
    """

    def __init__(
        self,
        arcs: Iterable[Sequence[Any]],
        source: Hashable,
        target: Hashable,
        *,
        two_way: bool = False,
    ) -> None:
        if isinstance(arcs, str) or hasattr(arcs, "edges") or not isinstance(arcs, Iterable):
            raise TypeError(
                "arcs must be a list of (tail, head, law) tuples; use read_network for a file "
                "and Network.from_networkx for a graph."
            )
        rows = list(arcs)
        if not 0 < len(rows) <= MAX_ARCS:
            raise ValueError(f"arcs must hold from 1 to {MAX_ARCS:,} arcs, not {len(rows):,}.")
        self.arcs = tuple(_checked_arc(row, place, two_way) for place, row in enumerate(rows))
        self.laws = tuple(arc.law for arc in self.arcs)
        self.nodes = tuple(dict.fromkeys(end for arc in self.arcs for end in arc[:2]))
        self.source, self.target = source, target

        number = {node: place for place, node in enumerate(self.nodes)}
        for name, node in (("source", source), ("target", target)):
            if node not in self.nodes:
                known = ", ".join(map(repr, self.nodes[:8])) + ", ..." * (len(number) > 8)
                raise ValueError(f"{name} {node!r} is not a node; the nodes are {known}.")
        if source == target:
            raise ValueError(f"source and target are both {source!r}; choose two different nodes.")
        links = [Link(number[a.tail], number[a.head], i) for i, a in enumerate(self.arcs)]
        links += [Link(head, tail, i) for tail, head, i in links if self.arcs[i].two_way]
        graph = build_graph(links, len(number), number[source], number[target])
        if graph is None:
            raise ValueError(
                f"target {target!r} is unreachable from source {source!r}. Check the direction "
                "of the arcs, or pass two_way=True if they can be travelled both ways."
            )
        self._graph = graph

    @classmethod
    def from_networkx(
        cls, graph: Any, source: Hashable, target: Hashable, *, law: str = "law"
    ) -> Network:
        """Build a network from a networkx graph or multigraph.

        Parameters
        ----------
        graph : networkx graph
            The edges of a directed graph are one-way, the others two-way.
        source, target : hashable
            The nodes where paths start and end.
        law : str, default "law"
            The edge attribute that holds each edge's law or fixed length.
        """
        if not hasattr(graph, "is_directed"):
            raise TypeError(f"graph must be a networkx graph, not {type(graph).__name__}.")
        arcs = list(graph.edges(data=law))
        for tail, head, value in arcs:
            if value is None:
                raise ValueError(
                    f"The edge from {tail!r} to {head!r} has no attribute {law!r}; "
                    "set it, or name the right attribute with law=."
                )
        return cls(arcs, source, target, two_way=not graph.is_directed())

    @property
    def acyclic(self) -> bool:
        """Whether no cycle lies between the source and the target."""
        return not self._graph.backward

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Draw the lengths of all arcs ``size`` times, shape (size, arcs)."""
        size, rng = check.count("size", size), np.random.default_rng(rng)
        return np.array([_laws.sampler(law)(rng, size) for law in self.laws]).T

    def shortest_path(self, lengths: ArrayLike) -> Floats:
        """Return the length of the shortest path: shape (size, arcs) gives (size,)."""
        return self._path_length(lengths, longest=False)

    def longest_path(self, lengths: ArrayLike) -> Floats:
        """Return the length of the longest path, which is a project's duration.

        Shape (size, arcs) gives (size,). The network must be acyclic.
        """
        _require_acyclic(self)
        return self._path_length(lengths, longest=True)

    def _path_length(self, lengths: ArrayLike, *, longest: bool) -> Floats:
        given = np.asarray(lengths, dtype=float)
        if given.shape[-1:] != (len(self.arcs),):
            raise ValueError(
                f"lengths must have shape (size, {len(self.arcs)}), one column for each arc, "
                f"not {given.shape}."
            )
        rows = given.reshape(-1, len(self.arcs))
        if not rows.min(initial=0.0) >= 0:
            raise ValueError("lengths must not be negative or NaN.")
        result = np.empty(len(rows))
        step = int(np.clip(_BLOCK_ENTRIES // len(self.arcs), 256, 8192))
        for start in range(0, len(rows), step):
            block = rows[start : start + step].T
            if block.strides[1] != block.itemsize:
                block = np.ascontiguousarray(block)
            result[start : start + step] = self._graph.distances(block, longest=longest)[-1]
        return result.reshape(given.shape[:-1])[()]

    def __repr__(self) -> str:
        return (
            f"Network({len(self.nodes)} nodes, {len(self.arcs)} arcs, "
            f"from {self.source!r} to {self.target!r})"
        )


def check_network(network: Network) -> None:
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be a Network, not {type(network).__name__}; build one with "
            "Network(arcs, source, target), Network.from_networkx or read_network."
        )


def check_question(network: Network, threshold: float, *, longest: bool = False) -> float:
    """Check the two arguments that every path tail takes, and return a tie-proof threshold."""
    check_network(network)
    if longest:
        _require_acyclic(network)
    threshold = check.number("threshold", threshold, allow_infinite=True)
    return max(_laws.past_ties(law, threshold) for law in network.laws)


def _require_acyclic(network: Network) -> None:
    if not network.acyclic:
        raise ValueError(
            "network has a cycle, so it has no longest path; "
            "make its two-way arcs one-way and remove the arcs that lead back."
        )


def _checked_arc(row: Sequence[Any], place: int, two_way: bool) -> Arc:
    if not isinstance(row, tuple | list) or len(row) not in (3, 4):
        raise TypeError(
            f"arcs[{place}] must be (tail, head, law) or (tail, head, law, two_way), not {row!r}."
        )
    tail, head, law, both_ways = (*row, two_way)[:4]
    name = f"arcs[{place}], from {tail!r} to {head!r},"
    if not all(isinstance(end, Hashable) and end == end for end in (tail, head)):
        raise TypeError(f"{name} needs node labels such as numbers, strings or tuples.")
    if not isinstance(both_ways, bool | np.bool_):
        raise TypeError(f"{name} has two_way={both_ways!r}; it must be True or False.")
    return Arc(tail, head, checked_law(law, name), bool(both_ways))


def checked_law(law: Any, name: str) -> Law:
    """Return an arc's frozen law, or raise an error that starts with ``name``."""
    law = _laws.frozen_or_observed(
        name, [check.number(name, law)] if isinstance(law, Real) else law
    )
    _laws.require_non_negative(name, law)
    return law
