"""Shortest and longest paths: the ten reference rows, cycles, heavy tails and a project."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import networkx as nx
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

PROBLEMS = [
    *(_reference(row) for row in _REFERENCE.itertuples()),
    _built("Two-way grid, threshold 15", _GRID, 15),
    _built("Two-way grid, threshold 280", _GRID, 280),
    _built("Network with mixed and heavy tails", _MIXED, 25),
    _built("Project with mixed and heavy tails", _MIXED, 60, longest=True),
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
