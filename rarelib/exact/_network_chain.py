"""The chain of reached nodes: exact shortest-path tails for exponential arcs (chapter 14).

Light a fire at the source and let it burn along every arc at unit speed. It reaches the
target after a time equal to the shortest path. Exponential arcs have no memory, so the
set of nodes that are still *ahead* of the fire is a Markov chain, and the tail is the
chance that this chain has not ended by the threshold. A node counts as ahead while the
target can be reached from it through unburnt nodes; forgetting the others keeps the
chain small. Sets of nodes are the bits of an integer.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy import sparse, special, stats

from rarelib.models._networks.graph import Graph

MAX_STATES = 500_000
MAX_JUMPS = 1_000_000


def chain_tail(graph: Graph, rates: Sequence[float], threshold: float) -> float:
    """Return P(shortest path > threshold), given the rate of each link."""
    jumps, leaving = _chain(graph, rates)
    # Uniformisation adds only positive terms, so tiny tails keep their relative accuracy.
    clock = leaving.max()
    ticks = clock * threshold
    if ticks > MAX_JUMPS:
        raise ValueError(
            f"The exact method is limited to {MAX_JUMPS:,} jumps, but threshold is {ticks:.3g} "
            "times the shortest holding time; simulate with shortest_path_tail instead."
        )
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


def _chain(graph: Graph, rates: Sequence[float]) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the rates between the states, and each state's total rate of leaving."""
    before, after = [0] * graph.size, [0] * graph.size
    entering: list[list[tuple[int, float]]] = [[] for _ in range(graph.size)]
    for (tail, head, _), rate in zip(graph.links, rates, strict=True):
        before[head] |= 1 << tail
        after[tail] |= 1 << head
        entering[head].append((tail, rate))

    @cache
    def attack(node: int, burning: int) -> float:
        return sum(rate for tail, rate in entering[node] if burning >> tail & 1)

    start = (1 << graph.size) - 2
    number, states = {start: 0}, [(start, after[0])]
    rows, columns, values, leaving = [], [], [], []
    for row, (ahead, threatened) in enumerate(states):
        leaving.append(0.0)
        for node in _members(threatened):
            rate = attack(node, before[node] & ~ahead)
            leaving[row] += rate
            if node == graph.size - 1:
                continue
            unburnt = ahead ^ 1 << node
            if unburnt not in number:
                remaining = _still_ahead(unburnt, node, before, after)
                if remaining not in number:
                    number[remaining] = len(states)
                    states.append((remaining, (threatened | after[node]) & remaining))
                number[unburnt] = number[remaining]
            rows.append(row)
            columns.append(number[unburnt])
            values.append(rate)
        if len(states) > MAX_STATES:
            raise ValueError(
                f"network has more than {MAX_STATES:,} sets of reached nodes, the limit of the "
                "exact method; simulate with shortest_path_tail instead."
            )
    shape = (len(states), len(states))
    return sparse.csr_array((values, (rows, columns)), shape=shape), np.array(leaving)


def _still_ahead(ahead: int, burnt: int, before: list[int], after: list[int]) -> int:
    """Remove the nodes whose every way to the target led through the one just burnt."""
    in_doubt = _upstream(before[burnt], ahead, before)
    safe = ahead & ~in_doubt
    exits = sum(1 << node for node in _members(in_doubt) if after[node] & safe)
    return safe | _upstream(exits, in_doubt, before)


def _upstream(seeds: int, allowed: int, before: list[int]) -> int:
    """Return the allowed nodes from which a seed can be reached through allowed nodes."""
    found = fresh = seeds & allowed
    while fresh:
        neighbours = 0
        for node in _members(fresh):
            neighbours |= before[node]
        fresh = neighbours & allowed & ~found
        found |= fresh
    return found


def _members(nodes: int) -> Iterator[int]:
    while nodes:
        node = nodes.bit_length() - 1
        yield node
        nodes ^= 1 << node
