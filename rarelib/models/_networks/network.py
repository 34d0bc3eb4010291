"""A network whose arcs have independent random lengths (chapters 13 and 14).

    >>> from scipy import stats
    >>> law = stats.expon(scale=2)
    >>> network = Network([("a", "b", law), ("b", "c", law), ("a", "c", law)], "a", "c")
    >>> network.shortest_path([[1.0, 1.5, 4.0], [1.0, 1.5, 2.0]])
    array([2.5, 2. ])

A network is plain data and a score function: ``network.laws`` and
``network.shortest_path`` are the two things that `tail_probability` asks for. A `Project` is
a network whose arcs are tasks. `RandomArcs` is the samplers' view of either.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Floats, Ints, Seed
from rarelib.core import _checks as check
from rarelib.core._run import Plan
from rarelib.laws import Law, Layer, NormalScores, as_law, require_non_negative
from rarelib.models._networks.graph import NO_LENGTH, Link, build_graph

MAX_ARCS = 20_000  # a batch of 512 samples then takes 400 MB
# A law with less mass than this below zero, such as normal(10, 1), counts as non-negative.
NEGLIGIBLY_NEGATIVE = 1e-9


class Arc(NamedTuple):
    """An arc from ``tail`` to ``head`` whose length follows a SciPy law."""

    tail: Hashable
    head: Hashable
    law: Any
    two_way: bool = False


class Network:
    """A network with independent, non-negative random arc lengths.

    Parameters
    ----------
    arcs : iterable of tuples
        Each is ``(tail, head, law)`` or ``(tail, head, law, two_way)``. Nodes are any
        hashable labels. A law is any SciPy distribution, a `layer`, an array of observed lengths,
        a mapping of lengths to chances, or a number for a fixed length. A chance below 1e-9 of a
        negative length is moved to 0. Parallel arcs and cycles are allowed, up to 20,000 arcs.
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
        The law of each arc, as a SciPy object.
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
        checked: dict[Hashable, Law] = {}
        read = [_checked_arc(row, place, two_way, checked) for place, row in enumerate(rows)]
        self._laws = tuple(arc.law for arc in read)
        self.arcs = tuple(arc._replace(law=arc.law.frozen) for arc in read)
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

    @cached_property
    def _laws(self) -> tuple[Law, ...]:
        """The library's view of ``laws``. Only an unpickled network may have to work it out."""
        checked: dict[Hashable, Law] = {}
        return tuple(_checked_law(law, "law", checked) for law in self.laws)

    @cached_property
    def _random(self) -> RandomArcs:
        return RandomArcs(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the tables, which a task sent to a worker process would otherwise carry."""
        return {key: value for key, value in vars(self).items() if key != "_random"}

    @property
    def acyclic(self) -> bool:
        """Whether no cycle lies between the source and the target."""
        return not self._graph.backward

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """Draw the lengths of all arcs ``size`` times, shape (size, arcs)."""
        size, rng = check.count("size", size), np.random.default_rng(rng)
        return np.array([law.draw(rng, size) for law in self._laws]).T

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
        step = batch_size(len(self.arcs))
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


class Project(Network):
    """A network with one arc for each task, which `read_project` returns.

    A node is the tuple of the tasks that must have ended there. The links of no length from the end
    of a task to such a node are not among the ``arcs``, so lengths have one column for each task.

    Attributes
    ----------
    tasks : tuple of str
        The names of the arcs.
    predecessors : dict
        For each name, those of the tasks that must end before it starts.
    """

    def __init__(
        self, tasks: Sequence[str], laws: Sequence[Any], before: Sequence[Sequence[int]]
    ) -> None:
        self.tasks = tuple(tasks)
        starts = [tuple(tasks[k] for k in sorted(places)) for places in before]
        self.predecessors = dict(zip(tasks, starts, strict=True))
        followed = {task for start in starts for task in start}
        self.source, self.target = (), tuple(task for task in tasks if task not in followed)
        checked: dict[Hashable, Law] = {}
        self._laws = tuple(
            _checked_law(law, f"The task {task!r}", checked)
            for task, law in zip(tasks, laws, strict=True)
        )
        self.laws = tuple(law.frozen for law in self._laws)
        self.arcs = tuple(map(Arc, starts, zip(tasks), self.laws))
        joins = list(dict.fromkeys(node for node in (*starts, self.target) if len(node) > 1))
        self.nodes = ((), *zip(tasks), *joins)
        number = {node: place for place, node in enumerate(self.nodes)}
        links = [Link(number[start], 1 + task, task) for task, start in enumerate(starts)]
        links += [Link(number[task,], number[join], NO_LENGTH) for join in joins for task in join]
        graph = build_graph(links, len(number), 0, number[self.target])
        assert graph is not None
        self._graph = graph

    def __repr__(self) -> str:
        links = sum(map(len, self.predecessors.values()))
        return f"Project({len(self.tasks)} tasks, {links} links)"


class RandomArcs:
    """The arcs that are random and on some path, and the graph in which only they have rows."""

    def __init__(self, network: Network) -> None:
        self.tasks: tuple[str, ...] = getattr(network, "tasks", ())
        self._count, self._link_arcs = len(network.arcs), network._graph.ends[2]
        laws = network._laws
        supports = np.array([law.support for law in laws])
        used = np.unique(self._link_arcs[self._link_arcs >= 0])
        is_fixed = supports[used, 0] == supports[used, 1]
        self._places = used[~is_fixed]
        self.laws = [laws[arc] for arc in self._places.tolist()]
        self.supports = supports[self._places].T
        self.has_atoms = np.array(list(map(_has_atoms, self.laws)), dtype=bool)

        fixed, places = np.unique(np.r_[0.0, supports[used[is_fixed], 0]], return_inverse=True)
        row = np.full(self._count + 1, NO_LENGTH)
        row[self._places], row[used[is_fixed]] = np.arange(len(self.laws)), ~places[1:]
        rows = row.tolist()
        links = tuple(Link(tail, head, rows[arc]) for tail, head, arc in network._graph.links)
        self.graph = replace(network._graph, links=links, fixed=tuple(fixed[::-1].tolist()))
        self._tables: dict[float, NormalScores] = {}

    def tables(self, reach: float) -> NormalScores:
        """Return the quantile tables, which are kept: they can take longer than a run."""
        if reach not in self._tables:
            self._tables[reach] = NormalScores(self.laws, reach)
        return self._tables[reach]

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw ordinary lengths, shape (random arcs, size)."""
        return np.array([law.draw(rng, size) for law in self.laws])

    def score(self, lengths: Floats, *, longest: bool) -> Floats:
        """Return the best path's length: shape (size, random arcs) gives (size,)."""
        return self.graph.distances(np.ascontiguousarray(lengths.T), longest=longest)[-1].copy()

    def path_length(self, lengths: Floats, *, longest: bool) -> float:
        return float(self.score(lengths[None], longest=longest)[0])

    def usage(self, flow: Floats) -> Floats:
        """Add up the links' flow for each random arc."""
        return _by_arc(self.graph.ends[2], flow, len(self.laws))

    def details(self, tilt: float, flow: Floats, stretch: Floats) -> dict[str, Any]:
        """Restate the links' flow and the random arcs' stretch for the arcs of the network."""
        stretches = np.ones(self._count)
        stretches[self._places] = stretch
        flow = _by_arc(self._link_arcs, flow, self._count)
        return {"tilt": tilt, "flow": flow, "stretch": stretches}

    def criticality(self, critical: Floats) -> dict[str, Any]:
        """Name the tasks of a project, by how often their links were critical."""
        if not self.tasks:
            return {}
        shares = np.minimum(_by_arc(self._link_arcs, critical, self._count), 1).tolist()
        ranked = sorted(zip(self.tasks, shares, strict=True), key=lambda pair: -pair[1])
        return {"criticality": dict(ranked)}

    def name(self, arc: int) -> str:
        place = self._places[arc]
        return f"the task {self.tasks[place]!r}" if self.tasks else f"arcs[{place}]"


def _by_arc(arcs: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(arcs[arcs >= 0], values[arcs >= 0], count).astype(float)


def stray_arcs(network: Network) -> list[int]:
    """Return the arcs on no path from source to target, but not the way back along one that is."""
    graph = network._graph
    neighbours: list[set[int]] = [set() for _ in graph.nodes]
    for tail, head, _ in graph.links:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    # A two-way dead end is reached and leads to the target, but only by turning back.
    ends = list(range(1, graph.size - 1))
    while ends:
        if len(neighbours[node := ends.pop()]) == 1 and 0 < node < graph.size - 1:
            ends.append(neighbours[node].pop())
            neighbours[ends[-1]].remove(node)
    used = {arc for tail, head, arc in graph.links if arc >= 0 and head in neighbours[tail]}
    back = {network.arcs[arc][1::-1] for arc in used}
    return [k for k, arc in enumerate(network.arcs) if k not in used and arc[:2] not in back]


def describe_stray(network: Network, stray: Sequence[int]) -> str:
    names = [f"{network.arcs[arc].tail} → {network.arcs[arc].head}" for arc in stray[:10]]
    more = f" and {len(stray) - 10} more" if len(stray) > 10 else ""
    ends = f"from {network.source!r} to {network.target!r}"
    return f"no path {ends} takes {', '.join(names)}{more}"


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
    return max(law.past_ties(threshold) for law in set(network._laws))


def _require_acyclic(network: Network) -> None:
    if not network.acyclic:
        raise ValueError(
            "network has a cycle, so it has no longest path; "
            "make its two-way arcs one-way and remove the arcs that lead back."
        )


def _checked_arc(
    row: Sequence[Any], place: int, two_way: bool, checked: dict[Hashable, Law]
) -> Arc:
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
    return Arc(tail, head, _checked_law(law, name, checked), bool(both_ways))


def _checked_law(law: Any, name: str, checked: dict[Hashable, Law]) -> Law:
    """Return an arc's law, or raise an error that starts with ``name``; arcs may share one."""
    key = (check.number(name, law),) if isinstance(law, Real) else id(law)
    if key not in checked:
        found = checked[key] = as_law(name, law, constant=True)
        if found.support[0] < 0 and not found.discrete and found.cdf(0) <= NEGLIGIBLY_NEGATIVE:
            checked[key] = Layer(found, floor=0.0)
            checked[key].frozen = found.frozen
        require_non_negative(name, checked[key])
    return checked[key]


def _has_atoms(law: Law) -> bool:
    """Whether a law has atoms, other than the negligible one that a cut at zero leaves."""
    if law.discrete or not law.has_atoms:
        return law.discrete
    values, log_masses = law.atoms
    return bool(np.any((values > 0) | (log_masses > np.log(NEGLIGIBLY_NEGATIVE))))


def batch_size(arcs: int) -> int:
    """Return how many samples to draw at once: few NumPy calls an arc, yet 16 MB an array."""
    return Plan(width=arcs / 2, least=512, most=8192).chunk
