"""Networks of any size, for the benchmarks of growth and of refusals."""

from itertools import pairwise

import networkx as nx
from scipy import stats

import rarelib as rl

_ROAD = stats.expon()


def in_series(copies: int) -> rl.Network:
    """The 1,000-arc network, several times end to end."""
    one = rl.read_network(rl.data_path("networks/large_exponential.csv"), 1, 500)
    arcs = [(t + 499 * k, h + 499 * k, law) for k in range(copies) for t, h, law, _ in one.arcs]
    return rl.Network(arcs, 1, 499 * copies + 1)


def lanes(count: int, inner_nodes: int) -> rl.Network:
    """Separate routes side by side, whose exact chain has (inner_nodes + 1) ** count states."""
    routes = [["s", *((k, j) for j in range(inner_nodes)), "t"] for k in range(count)]
    return rl.Network([(*ends, _ROAD) for route in routes for ends in pairwise(route)], "s", "t")


def two_way_grid(side: int) -> rl.Network:
    arcs = [(*ends, _ROAD) for ends in nx.grid_2d_graph(side, side).edges]
    return rl.Network(arcs, (0, 0), (side - 1, side - 1), two_way=True)
