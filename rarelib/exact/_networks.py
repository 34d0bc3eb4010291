"""Exact tail probabilities of path lengths in a network (chapters 13 and 14).

No formula covers every network, but three kinds yield to deterministic methods:

* exponential arcs, through the Markov chain of reached nodes (`_network_chain`);
* the five-arc bridge with continuous laws, by quadrature;
* series-parallel networks with continuous laws, by convolution.

Two arcs in series act as one whose length is their sum, and two in parallel as one whose
length is their minimum (or maximum, for the longest path). A network is series-parallel
if these two steps shrink it to a single arc. Lengths are rounded to a lattice, and the
lattice is refined until the answer settles. The convolutions are direct sums of positive
terms, never FFTs, so a tiny tail keeps its relative accuracy.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.core import Floats
from rarelib.exact._network_chain import chain_tail
from rarelib.laws import Law
from rarelib.models._networks.graph import NO_LENGTH, Graph
from rarelib.models._networks.network import Network, RandomArcs, check_question

_BRIDGE = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]  # its arcs, with the nodes in order
TOLERANCE = 3e-4  # between two extrapolations; the finer is usually ten times closer
MAX_POINTS = 2**15  # a direct convolution of that length takes a fraction of a second


def shortest_path_tail(network: Network, threshold: float) -> float:
    """Return P(shortest path > threshold) without simulation.

    Parameters
    ----------
    network : Network
        One of three kinds. With exponential arcs, any network, cycles included, whose
        chain of reached nodes has up to about a million states; the result is right to
        rounding. With other continuous laws, the one-way five-arc bridge (about six
        digits) or a series-parallel network (about four).
    threshold : float
        The length to exceed.

    Raises
    ------
    ValueError
        If the network is of none of these kinds.
    """
    threshold = check_question(network, threshold)
    if threshold < 0 or threshold == np.inf:
        return float(threshold < 0)
    arcs = _continuous_arcs(network)
    graph, has_joins = arcs.graph, bool((arcs.graph.ends[2] < 0).any())
    laws = [arcs.laws[link.arc] for link in graph.links if link.arc >= 0]
    if not has_joins and all(law.family == "expon" and law.parameters["loc"] == 0 for law in laws):
        return chain_tail(graph, [1 / law.parameters["scale"] for law in laws], threshold)
    ends = [link[:2] for link in graph.links]
    if not has_joins and sorted(ends) == _BRIDGE:
        return _bridge_tail([laws[ends.index(pair)] for pair in _BRIDGE], threshold)
    return reduced_tail(reduce_network(graph), arcs.laws, threshold, longest=False)


def longest_path_tail(network: Network, threshold: float) -> float:
    """Return P(longest path > threshold) without simulation, to about four digits.

    Parameters
    ----------
    network : Network
        An acyclic series-parallel network whose laws are continuous, or fixed at 0.
    threshold : float
        The duration to exceed.
    """
    threshold = check_question(network, threshold, longest=True)
    if threshold < 0 or threshold == np.inf:
        return float(threshold < 0)
    arcs = _continuous_arcs(network)
    return reduced_tail(reduce_network(arcs.graph), arcs.laws, threshold, longest=True)


def _continuous_arcs(network: Network) -> RandomArcs:
    arcs = network._random
    if arcs.has_atoms.any() or any(arcs.graph.fixed) or not arcs.laws:
        raise ValueError(
            "network has a discrete or fixed arc, or an atom, which no exact method covers."
        )
    return arcs


def _bridge_tail(laws: list[Law], threshold: float) -> float:
    """Integrate over the first and last arcs of the path that takes the crossing.

    Given those two, each of the three paths has one arc of its own left, so the chance
    that all are long is a product of three tails.
    """
    first, lower, crossing, upper, last = laws
    grid = np.linspace(0, threshold, 7)
    last_kinks = np.r_[grid, last.support, threshold - np.array(lower.support)]
    crossing_ends = threshold - np.array(crossing.support)
    with np.errstate(invalid="ignore"):
        meeting = np.subtract.outer(crossing_ends, last_kinks[len(grid) :]).ravel()
    first_kinks = np.r_[grid, meeting[~np.isnan(meeting)], threshold - np.array(upper.support)]
    total = 0.0
    for x, weight in zip(
        *_quadrature(first, first_kinks, threshold - upper.support[1]), strict=True
    ):
        kinks = np.r_[last_kinks, crossing_ends - x]
        y, weights = _quadrature(last, kinks, threshold - lower.support[1])
        both_long = lower.sf(threshold - y) * crossing.sf(threshold - x - y)
        total += weight * upper.sf(threshold - x) * (weights @ both_long)
    return min(1.0, float(total))


def _quadrature(law: Law, kinks: Floats, start: float) -> tuple[Floats, Floats]:
    """Return points and weights for E[g(X); X > start], where g is smooth between kinks.

    The tanh-sinh rule runs over tail probabilities, so an infinite density does no harm.
    """
    steps = np.linspace(-3, 3, 25)
    place = special.expit(np.pi * np.sinh(steps))
    share = np.cosh(steps) * place * place[::-1]
    edges = np.unique(np.r_[0.0, law.sf(np.r_[start, kinks[kinks > start]])])
    widths = np.diff(edges)[:, None]
    points = law.isf(edges[:-1, None] + widths * place)
    return points.ravel(), (widths * share / share.sum()).ravel()


class Merge(NamedTuple):
    """Replace the link ``kept`` by its combination with the link ``absorbed``."""

    kept: int
    absorbed: int
    in_series: bool


class Reduction(NamedTuple):
    """The arc behind each link, and the merges that leave only the link ``last``."""

    arcs: list[int]
    merges: list[Merge]
    last: int


def reduce_network(graph: Graph) -> Reduction:
    """Find the merges that shrink a network to one arc."""
    leaving: list[dict[int, int]] = [{} for _ in range(graph.size)]
    entering: list[set[int]] = [set() for _ in range(graph.size)]
    merges = []

    def connect(tail: int, head: int, link: int) -> None:
        kept = leaving[tail].setdefault(head, link)
        entering[head].add(tail)
        if kept != link:
            merges.append(Merge(kept, link, in_series=False))

    for index, (tail, head, _) in enumerate(graph.links):
        connect(tail, head, index)
    waiting = list(range(graph.size))
    while waiting:
        node = waiting.pop()
        if len(entering[node]) == len(leaving[node]) == 1:
            tail, (head, second) = entering[node].pop(), leaving[node].popitem()
            first = leaving[tail].pop(node)
            entering[head].remove(node)
            merges.append(Merge(first, second, in_series=True))
            connect(tail, head, first)
            waiting += [tail, head]
    if len(merges) != len(graph.links) - 1:
        raise ValueError(
            "network is not series-parallel with one-way arcs, and no other exact method "
            "covers its laws; estimate the tail by simulation instead."
        )
    return Reduction([link.arc for link in graph.links], merges, leaving[0][graph.size - 1])


def reduced_tail(
    reduction: Reduction, laws: Sequence[Law], threshold: float, *, longest: bool
) -> float:
    """Return the tail of the path length, refining the lattice until it settles."""
    if threshold == 0:
        return 1.0
    # A density may be infinite at the end of its support, so put that end on the lattice.
    ends = Counter(law.support[1] for law in laws)
    unit = next((end for end, _ in ends.most_common() if end < threshold), threshold)
    spacing = unit / 2 ** np.ceil(np.log2(max(512, 2 * len(laws)) * unit / threshold))
    values: list[float] = []
    while threshold / spacing <= MAX_POINTS:
        values.append(_lattice_tail(reduction, laws, threshold, spacing, longest))
        if len(values) > 2:
            # Rounding costs a multiple of the squared spacing, which extrapolation removes.
            coarse, fine = (values[k] + (values[k] - values[k - 1]) / 3 for k in (-2, -1))
            if abs(fine - coarse) <= TOLERANCE * fine:
                return min(1.0, fine)
        spacing /= 2
    raise ValueError(
        f"The convolution did not settle on {MAX_POINTS:,} points, as happens when threshold is "
        "close to the largest possible length; estimate the tail by simulation instead."
    )


def _lattice_tail(
    reduction: Reduction, laws: Sequence[Law], threshold: float, spacing: float, longest: bool
) -> float:
    """Carry the tail at the middle of each cell, leaving off the zeros at the end."""
    below, fraction = divmod(threshold / spacing - 0.5, 1)
    points = int(below) + 2
    merged: dict[int, Floats] = {}

    def take(link: int) -> Floats:
        if link in merged:
            return merged.pop(link)
        if reduction.arcs[link] == NO_LENGTH:
            return np.zeros(1)
        return _rounded_tail(laws[reduction.arcs[link]], spacing, points)

    for kept, absorbed, in_series in reduction.merges:
        short, long = sorted((take(kept), take(absorbed)), key=len)
        if in_series:
            tail = np.convolve(-np.diff(short, prepend=1.0), long)[:points]
            tail[: len(short)] += short
        elif longest:
            tail = long
            tail[: len(short)] += short * (1 - long[: len(short)])
        else:
            tail = short * long[: len(short)]
        tail[tail < 1e-300] = 0.0  # subnormal numbers are slow
        merged[kept] = tail[: np.count_nonzero(tail) + 1]
    tail = take(reduction.last)
    return float(tail[-2] ** (1 - fraction) * tail[-1] ** fraction) if len(tail) == points else 0.0


def _rounded_tail(law: Law, spacing: float, points: int) -> Floats:
    """Average the tail over each cell: this rounds up or down so as to keep the mean."""
    ends = np.array(law.support) / spacing
    cells = np.arange(int(min(ends[1] + 1, points)))
    rough = np.unique(ends[ends < len(cells)].astype(int))  # the density may be infinite here
    gauss = cells[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)
    fine = rough[:, None] + (np.arange(64) + 0.5) / 64
    values = law.sf(spacing * np.r_[gauss.ravel(), fine.ravel()])
    tail: Floats = values[: gauss.size].reshape(gauss.shape).mean(axis=1)
    tail[rough] = values[gauss.size :].reshape(fine.shape).mean(axis=1)
    return tail
