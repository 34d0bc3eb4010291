"""The states of the chain of reached nodes, and a forecast of their number (chapter 14).

A state is the set of nodes *ahead* of the fire: those from which the target can be reached
through unburnt nodes. Forgetting the others keeps the chain small. Sets of nodes are the bits
of an integer.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from rarelib.models._networks.graph import Graph, adjacency

_BRANCHES = 64  # kept of a crowded stratum


class Fronts:
    """How the set of nodes ahead shrinks when one of them burns."""

    def __init__(self, graph: Graph) -> None:
        self.target = 1 << graph.size - 1
        self.start = (1 << graph.size) - 2
        self.before, self.after = [0] * graph.size, [0] * graph.size
        for tail, head, _ in graph.links:
            self.before[head] |= 1 << tail
            self.after[tail] |= 1 << head
        # One way to the target from each node. While it is intact, no search is needed.
        order, onward = csgraph.breadth_first_order(
            adjacency(graph.links, graph.size).T, graph.size - 1
        )
        self._ways = [self.target] * graph.size
        for node in order[1:].tolist():
            self._ways[node] = self._ways[onward[node]] | 1 << node

    def without(self, ahead: int, burnt: int) -> int:
        """Remove a node, and those whose every way to the target led through it."""
        ahead ^= 1 << burnt
        in_doubt = self.before[burnt] & ahead
        while in_doubt:
            node = in_doubt.bit_length() - 1
            in_doubt ^= 1 << node
            if lost := self._dead_end(node, ahead):
                ahead ^= lost
                for other in members(lost):
                    in_doubt |= self.before[other]
                in_doubt &= ahead
        return ahead

    def _dead_end(self, node: int, ahead: int) -> int:
        """Return all that can be reached from a node, or nothing if the target is among it."""
        found = waiting = 1 << node
        while waiting:
            node = waiting.bit_length() - 1
            if self._ways[node] & ahead == self._ways[node]:
                return 0
            fresh = self.after[node] & ahead & ~found
            found, waiting = found | fresh, waiting ^ 1 << node | fresh
        return found


class _Branch(NamedTuple):
    ahead: int
    undecided: int  # the nodes next to the fire that may yet burn
    spared: int  # the nodes that must stay ahead
    weight: float  # how many branches this one stands for


def forecast_states(fronts: Fronts, enough: float) -> float:
    """Estimate the number of states without bias, but stop once it passes ``enough``.

    Deciding for one threatened node after another whether it burns or is spared leads to each
    state exactly once. Where that tree grows wide, a random share of its branches stands for
    all. The seed is fixed, so the result depends on the network alone.
    """
    rng, count = np.random.default_rng(0), 1.0
    branches = [_Branch(fronts.start, fronts.after[0] & ~fronts.target, fronts.target, 1.0)]
    while count <= enough and (branches := _thinned(branches, rng)):
        grown = []
        for ahead, undecided, spared, weight in branches:
            bit = undecided & -undecided
            node = bit.bit_length() - 1
            grown.append(_Branch(ahead, undecided ^ bit, spared | bit, weight))
            left = fronts.without(ahead, node)
            if left & spared == spared:
                count += weight
                threatened = (undecided | fronts.after[node]) & left
                grown.append(_Branch(left, threatened & ~spared, spared, weight))
        branches = grown
    return count


def _thinned(branches: list[_Branch], rng: np.random.Generator) -> list[_Branch]:
    """Resample within strata: the few branches with many undecided nodes lead to most states."""
    strata = defaultdict(list)
    for branch in branches:
        if branch.undecided:
            strata[branch.undecided.bit_count()].append(branch)
    kept = []
    for stratum in strata.values():
        if len(stratum) <= 2 * _BRANCHES:
            kept += stratum
            continue
        weights = np.cumsum([branch.weight for branch in stratum])
        share = float(weights[-1]) / _BRANCHES
        chosen = weights.searchsorted((np.arange(_BRANCHES) + rng.random(_BRANCHES)) * share)
        kept += [stratum[index]._replace(weight=share) for index in chosen]
    return kept


def members(nodes: int) -> Iterator[int]:
    while nodes:
        node = nodes.bit_length() - 1
        yield node
        nodes ^= 1 << node
