"""Shortest and longest paths: the ten reference rows, cycles, heavy tails, failures, projects."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from calibration.study import Problem

_REFERENCE = pd.read_csv(rl.data_path("networks/exact.csv"))
# The first word of a file's name: the draws in a run, and the number of runs.
_EFFORT = {"bridge": (4000, 200), "medium": (10_000, 200), "large": (8000, 50)}


@cache
def _read(file: str, target: int) -> rl.Network:
    return rl.read_network(rl.data_path(f"networks/{file}"), 1, target)


def _on_file(file: str, target: int, threshold: float, **options: Any) -> rl.Estimate:
    return rl.shortest_path_tail(_read(file, target), threshold, **options)


def _reference(row: Any, label: str = "", **options: Any) -> Problem:
    n, seeds = _EFFORT[row.file.split("_")[0]]
    if row.file == "medium_exponential.csv":  # its terms are cheap, and the least even
        n *= 3
    return Problem(
        f"Network {row.file.removesuffix('.csv')}, threshold {row.threshold:g}{label}",
        partial(_on_file, row.file, row.target, row.threshold, n=n, **options),
        lambda: row.exact,
        seeds=min(seeds, 50) if options else seeds,
        bad=bool(options),
        quick=row.file == "bridge_beta.csv",
    )


def _built(name: str, network: rl.Network, threshold: float, *, longest: bool = False) -> Problem:
    estimator: Callable[..., rl.Estimate] = rl.shortest_path_tail
    exact = rl.exact.shortest_path_tail
    if longest:
        estimator, exact = rl.longest_path_tail, rl.exact.longest_path_tail
    return Problem(
        name,
        partial(estimator, network, threshold, n=6000),
        partial(exact, network, threshold),
    )


_GRID = rl.Network(
    [(*ends, stats.expon(scale=1 + k % 3)) for k, ends in enumerate(nx.grid_2d_graph(3, 4).edges)],
    source=(0, 0),
    target=(2, 3),
    two_way=True,
)
_MIXED = rl.Network(
    [
        ("a", "b", stats.lognorm(0.8)),
        ("a", "b", stats.gamma(2)),
        ("b", "c", stats.weibull_min(0.7)),
        ("b", "d", stats.uniform(0, 2)),
        ("d", "c", stats.lomax(3)),
        ("c", "e", stats.triang(0.3, 1, 2)),
    ],
    source="a",
    target="e",
)


_COMPLETE = rl.Network(
    [(*ends, {1: 0.999, 100: 0.001}) for ends in nx.complete_graph(7).edges], 0, 6, two_way=True
)


def _cut_off(nodes: int, q: float) -> float:
    """Two nodes of a complete graph, by the size of the part that the first is joined to."""
    whole = [0.0]  # the chance that so many nodes are all joined

    def part(size: int, of: int) -> float:
        return whole[size] * q ** (size * (of - size))

    for n in range(1, nodes):
        whole.append(1 - sum(math.comb(n - 1, k - 1) * part(k, n) for k in range(1, n)))
    return sum(math.comb(nodes - 2, k - 1) * part(k, nodes) for k in range(1, nodes))


def _failing(usual: float, failed: float, chance: float) -> Any:
    return stats.rv_discrete(values=([usual, failed], [1 - chance, chance]))()


# Twelve stages of three redundant links each.
_REDUNDANT = rl.Network([(k // 3, k // 3 + 1, _failing(1, 1000, 1e-3)) for k in range(36)], 0, 12)
# A journey with three legs and two rare incidents, which cost 25 each.
_LEGS = [_failing(0, 25, 1e-4)] * 2 + [stats.gamma(10)] * 3
_JOURNEY = rl.Network([(k, k + 1, law) for k, law in enumerate(_LEGS)], 0, 5)


def _late_journey() -> float:
    incidents = np.arange(3)
    return float(stats.binom.pmf(incidents, 2, 1e-4) @ stats.gamma(30).sf(80 - 25 * incidents))


PROBLEMS = [
    *(_reference(row) for row in _REFERENCE.itertuples()),
    _built("Two-way grid, threshold 15", _GRID, 15),
    _built("Two-way grid, threshold 280", _GRID, 280),
    _built("Network with mixed and heavy tails", _MIXED, 25),
    _built("Project with mixed and heavy tails", _MIXED, 60, longest=True),
    Problem(
        "Network of links that fail",
        partial(rl.shortest_path_tail, _REDUNDANT, 100, n=6000),
        lambda: stats.binom.sf(0, 12, 1e-9),
    ),
    Problem(
        "Complete network of links that fail",
        partial(rl.shortest_path_tail, _COMPLETE, 50, rel_error=0.05),
        partial(_cut_off, 7, 1e-3),
        seeds=100,
    ),
    Problem(
        "Network with incidents and traffic",
        partial(rl.shortest_path_tail, _JOURNEY, 80, n=6000),
        _late_journey,
    ),
    Problem(
        "Project with incidents and slow tasks",
        partial(rl.longest_path_tail, _JOURNEY, 80, n=6000),
        _late_journey,
    ),
    _reference(_REFERENCE.iloc[3], ", cross-entropy", method="cross-entropy", rho=0.01),
    # A mild threshold: on rarer ones the levels often stall, and the method raises an error.
    Problem(
        "Network large_exponential, threshold 138, cross-entropy",
        partial(
            _on_file, "large_exponential.csv", 500, 138, method="cross-entropy", rho=0.01, n=4000
        ),
        lambda: rl.exact.shortest_path_tail(_read("large_exponential.csv", 500), 138),
        seeds=50,
        bad=True,
    ),
]
