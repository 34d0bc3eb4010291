"""Networks of any size, and generated ones like a planner's and a city's."""

import io
from itertools import pairwise

import networkx as nx
import numpy as np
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


def project() -> rl.Network:
    """300 PERT tasks in 8 stages, each following a random half of the stage before."""
    rng, stages = np.random.default_rng(0), np.array_split(np.arange(300), 8)
    lines = ["Task,Predecessors,Optimistic,Most likely,Pessimistic"]
    for before, stage in pairwise([np.arange(0), *stages]):
        for task in stage:
            after = ";".join(f"T{k}" for k in before[rng.random(before.size) < 0.5])
            points = rng.uniform(5, 15) * rng.uniform([0.5, 1, 1.3], [0.9, 1, 2.5])
            lines.append(f"T{task},{after},{','.join(map(str, points.round(2)))}")
    return rl.read_project(io.StringIO("\n".join(lines)))


def city() -> rl.Network:
    """About 940 one-way links with lognormal times, and a trip of 10.5 minutes on 20 of them.

    The trip starts on two roads that have no alternative, so a long delay may be one large jump
    there or many small ones. Over a hundred links share the traffic, the rest of the city is full
    of cycles, and the connectors at both ends and one street in 17 have no length.
    """
    rng, streets = np.random.default_rng(0), nx.grid_2d_graph(18, 18).to_directed().edges
    links = [
        (*ends, 0.8 * rng.lognormal(0, 0.8) * (rng.random() > 0.06))
        for ends in streets
        if rng.random() < 0.75
    ]
    links += [("home", "gate", 0), ("gate", "ramp", 1.1), ("ramp", (5, 5), 1.1)]
    links += [(corner, "work", 0) for corner in [(11, 11), (12, 10)]]
    arcs = [(tail, head, time and stats.lognorm(0.4, scale=time)) for tail, head, time in links]
    return rl.Network(arcs, "home", "work")
