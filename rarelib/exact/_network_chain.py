"""The chain of reached nodes: exact shortest-path tails for exponential arcs (chapter 14).

Run Dijkstra's algorithm in continuous time: a front leaves the source and moves along every arc at
unit speed, so it reaches the target after a time equal to the shortest path. Exponential arcs have
no memory, so the set of nodes that are still *ahead* of the front is a Markov chain (Kulkarni,
1986), and the tail is the chance that this chain has not ended by the threshold.

A node is ahead if the target can be reached from it through unreached nodes. Forgetting the others
keeps the chain small. `forecast_states` says how small, so that a hopeless case is refused at once.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse import csgraph

from rarelib.core import Floats
from rarelib.core._resampling import systematic
from rarelib.models._networks.graph import Graph, adjacency

MAX_STATES = 1_000_000  # by the forecast
_WORST_SURPRISE = 3  # listing stops at this multiple of the limit, should the forecast be far off
MAX_JUMPS = 1_000_000  # some seconds, for the smallest chain
_BRANCHES = 64  # that the forecast keeps of a crowded stratum


def chain_tail(graph: Graph, rates: Sequence[float], threshold: float) -> float:
    """Return P(shortest path > threshold), given the rate of each link."""
    _check_jumps(max(rates) * threshold)
    jumps, leaving = _chain(graph, rates)
    # Uniformisation adds only positive terms, so tiny tails keep their relative accuracy.
    clock = leaving.max()
    ticks = clock * threshold
    _check_jumps(ticks)
    step = (jumps.T / clock + sparse.diags_array(1 - leaving / clock)).tocsr()
    state = np.zeros(len(leaving))
    state[0] = 1.0
    log_alive = np.full(int(ticks + 10 * np.sqrt(ticks)) + 30, -np.inf)
    log_alive[0] = 0.0
    for tick in range(1, len(log_alive)):
        state = step @ state
        survival = state.sum()
        if survival == 0:
            break
        state /= survival
        log_alive[tick] = log_alive[tick - 1] + np.log(survival)
    log_poisson = stats.poisson.logpmf(np.arange(len(log_alive)), ticks)
    return min(1.0, float(np.exp(special.logsumexp(log_alive + log_poisson))))


def _chain(graph: Graph, rates: Sequence[float]) -> tuple[sparse.csr_array, Floats]:
    """Return the rates between the states, and each state's total rate of leaving."""
    fronts = Fronts(graph)
    _check_states(forecast_states(fronts, MAX_STATES), MAX_STATES)
    entering: list[list[tuple[int, float]]] = [[] for _ in range(graph.size)]
    for (tail, head, _), rate in zip(graph.links, rates, strict=True):
        entering[head].append((tail, rate))

    # Each jump leaves more nodes behind, so states are numbered by that count and then forgotten.
    numbers: dict[int, dict[State, int]] = defaultdict(dict, {1: {fronts.start: 0}})
    rows, columns, values, leaving = array("i"), array("i"), array("d"), array("d", [0.0])
    for behind in range(1, graph.size):
        for state, row in numbers.pop(behind, {}).items():
            first, ahead, exposed = state
            for place in members(exposed):
                rate = sum(
                    rate
                    for tail, rate in entering[first + place]
                    if tail < first or not ahead >> tail - first & 1
                )
                leaving[row] += rate
                if first + place == fronts.target:
                    continue
                after = fronts.reach(state, place)
                known = numbers[after.first + (~after.ahead).bit_count()]
                if (column := known.setdefault(after, len(leaving))) == len(leaving):
                    leaving.append(0.0)
                rows.append(row)
                columns.append(column)
                values.append(rate)
            _check_states(len(leaving), _WORST_SURPRISE * MAX_STATES)
    shape = (len(leaving), len(leaving))
    return sparse.csr_array((values, (rows, columns)), shape=shape), np.array(leaving)


def _check_states(count: float, most: int) -> None:
    if count > most:
        raise ValueError(
            f"network has too many sets of reached nodes for the exact method, whose limit is "
            f"about {MAX_STATES:,}; simulate with shortest_path_tail instead."
        )


def _check_jumps(ticks: float) -> None:
    if ticks > MAX_JUMPS:
        raise ValueError(
            f"The exact method is limited to {MAX_JUMPS:,} jumps, but threshold is at least "
            f"{ticks:.3g} times the shortest holding time; simulate with shortest_path_tail."
        )


class State(NamedTuple):
    """Sets of nodes, in which bit k stands for node ``first + k``.

    ``first`` is the first node ahead. ``ahead`` is negative, so its bits end in ones for ever,
    and a state is no larger in a long network than in a short one.
    """

    first: int
    ahead: int
    exposed: int  # the nodes ahead with a link from a reached one


class Fronts:
    """How a state changes when a node is reached."""

    def __init__(self, graph: Graph) -> None:
        self.target = graph.size - 1
        tails, heads, _ = graph.ends.tolist()
        self._before = _Neighbours(graph.size, heads, tails)
        self._after = _Neighbours(graph.size, tails, heads)
        self.start = State(1, -1, self._after.of(0, first=1))
        # From each node, some way to the target never goes back beyond this node.
        self._rearmost = list(range(graph.size))
        backwards = adjacency(graph.links, graph.size).T
        order, onward = csgraph.breadth_first_order(backwards, self.target)
        for node in order[1:].tolist():
            self._rearmost[node] = min(node, self._rearmost[onward[node]])

    def reach(self, state: State, place: int) -> State:
        """Remove the node at a bit's place, and those whose every way on led through it."""
        first, ahead = state.first, state.ahead ^ 1 << place
        in_doubt = self._before.of(first + place, first) & ahead
        while in_doubt:
            doubted = in_doubt.bit_length() - 1
            in_doubt ^= 1 << doubted
            if lost := self._dead_end(doubted, first, ahead):
                ahead ^= lost
                for other in members(lost):
                    in_doubt |= self._before.of(first + other, first)
                in_doubt &= ahead
        exposed = (state.exposed | self._after.of(first + place, first)) & ahead
        passed = (ahead & -ahead).bit_length() - 1
        return State(first + passed, ahead >> passed, exposed >> passed)

    def _dead_end(self, place: int, first: int, ahead: int) -> int:
        """Return all that can be reached from a node, or nothing if the target is among it."""
        untouched = first + (~ahead).bit_length()
        found = waiting = 1 << place
        while waiting:
            place = waiting.bit_length() - 1
            if self._rearmost[first + place] >= untouched:
                return 0
            fresh = self._after.of(first + place, first) & ahead & ~found
            found, waiting = found | fresh, waiting ^ 1 << place | fresh
        return found


class _Neighbours:
    """A set of nodes for each node, stored from its least member up."""

    def __init__(self, size: int, owners: list[int], nodes: list[int]) -> None:
        self._least, self._bits = [size] * size, [0] * size
        for node, owner in sorted(zip(nodes, owners, strict=True)):
            self._least[owner] = min(self._least[owner], node)
            self._bits[owner] |= 1 << node - self._least[owner]

    def of(self, owner: int, first: int) -> int:
        shift = self._least[owner] - first
        return self._bits[owner] << shift if shift > 0 else self._bits[owner] >> -shift


class _Branch(NamedTuple):
    state: State
    spared: int  # the exposed nodes that must stay ahead
    weight: float  # how many branches this one stands for


def forecast_states(fronts: Fronts, enough: float) -> float:
    """Estimate the number of states without bias, but stop once it passes ``enough``.

    Deciding for one exposed node after another whether it is reached or is spared leads to each
    state exactly once. Where that tree grows wide, a random share of its branches stands for
    all. The seed is fixed, so the result depends on the network alone.
    """
    rng, count = np.random.default_rng(0), 1.0
    branches = [_Branch(fronts.start, 0, 1.0)]
    while count <= enough and (branches := _thinned(branches, rng)):
        grown = []
        for state, spared, weight in branches:
            undecided = state.exposed & ~spared
            place = (undecided & -undecided).bit_length() - 1
            grown.append(_Branch(state, spared | 1 << place, weight))
            if state.first + place == fronts.target:
                continue
            after = fronts.reach(state, place)
            passed = after.first - state.first
            if (after.ahead << passed) & spared == spared:
                count += weight
                grown.append(_Branch(after, spared >> passed, weight))
        branches = grown
    return count


def _thinned(branches: list[_Branch], rng: np.random.Generator) -> list[_Branch]:
    """Resample within strata: the few branches with many undecided nodes lead to most states."""
    strata = defaultdict(list)
    for branch in branches:
        if undecided := branch.state.exposed & ~branch.spared:
            strata[undecided.bit_count()].append(branch)
    kept = []
    for stratum in strata.values():
        if len(stratum) <= 2 * _BRANCHES:
            kept += stratum
            continue
        weights = np.array([branch.weight for branch in stratum])
        share, chosen = float(weights.sum()) / _BRANCHES, systematic(weights, rng, _BRANCHES)
        kept += [stratum[index]._replace(weight=share) for index in chosen]
    return kept


def members(bits: int) -> Iterator[int]:
    """Yield the places of the ones."""
    while bits:
        place = bits.bit_length() - 1
        yield place
        bits ^= 1 << place
