"""Shortest-path tails against the cost of normal draws, and against OpenTURNS on the bridge."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import rarelib as rl
from benchmarks.measure import Ratio, seconds_a_normal, timed

_BUDGETS = {"medium": 2.0, "large": 5.0}  # in 10⁹ normals
_SEEDS = 30
_SAMPLES = 200_000  # the size of the paper's final sample, for every contestant
_LEVELS = 5  # OpenTURNS takes a sample size for each level, and needs about this many
_BRIDGE_THRESHOLD = 2.0


def measure() -> list[Ratio]:
    return [*_reference_rows(), *_bridge()]


def _read(file: str, target: int) -> rl.Network:
    return rl.read_network(rl.data_path(f"networks/{file}"), 1, target)


def _reference_rows() -> list[Ratio]:
    unit, ratios = 1e9 * seconds_a_normal(), []
    for row in pd.read_csv(rl.data_path("networks/exact.csv")).itertuples():
        if budget := _BUDGETS.get(row.file.split("_")[0]):
            # A network read afresh has no quantile tables yet, so building them is timed too.
            network = _read(row.file, row.target)
            solve = partial(rl.shortest_path_tail, network, row.threshold, rel_error=0.05, rng=1)
            seconds, estimate = timed(solve)
            if estimate.warnings or abs(estimate.value - row.exact) > 4 * estimate.std_error:
                seconds = math.inf
            what = f"{row.file} at {row.threshold:g}: time to 5% ÷ time to draw 10⁹ normals"
            ratios.append(Ratio(what, seconds / unit, at_most=budget))
    return ratios


def _work(estimate: Callable[[int], float], exact: float) -> float:
    """Return (relative error)² times the CPU time of a run, from the spread over seeds."""
    seconds, values = timed(lambda: [estimate(seed) for seed in range(_SEEDS)])
    return float(np.var(values, ddof=1)) / exact**2 * seconds / _SEEDS


def _bridge() -> list[Ratio]:
    what = "Exponential bridge: error² × time, OpenTURNS' best ÷ auto"
    try:
        import openturns as ot
    except ImportError:
        return [Ratio(what, math.nan, at_least=200)]
    bridge = _read("bridge_exponential.csv", 4)
    exact = rl.exact.shortest_path_tail(bridge, _BRIDGE_THRESHOLD)

    def ours(seed: int) -> float:
        fresh = rl.Network(bridge.arcs, 1, 4)
        return rl.shortest_path_tail(fresh, _BRIDGE_THRESHOLD, n=_SAMPLES, rng=seed).value

    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    rates = [1 / law.mean() for law in bridge.laws]
    own = _work(ours, exact)
    peers = {
        name: _work(partial(_openturns, ot, build, rates), exact) / own
        for name, build in _OPENTURNS.items()
    }
    each = [Ratio(f"Exponential bridge: the same, {name}", ratio) for name, ratio in peers.items()]
    return [Ratio(what, min(peers.values()), at_least=200), *each]


def _physical_cross_entropy(ot: Any, event: Any, rates: list[float]) -> Any:
    proposal = ot.JointDistribution([ot.Exponential(rate) for rate in rates])
    rate_places = list(range(0, 2 * len(rates), 2))  # each law has a rate and a location
    bounds = ot.Interval([0.05] * len(rates), [50.0] * len(rates))
    return ot.PhysicalSpaceCrossEntropyImportanceSampling(
        event, proposal, rate_places, rates, bounds, 0.1
    )


_OPENTURNS: dict[str, Callable[..., Any]] = {
    "cross-entropy in physical space": _physical_cross_entropy,
    "cross-entropy in standard space": (
        lambda ot, event, _: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)
    ),
    "subset sampling": lambda ot, event, _: ot.SubsetSampling(event),
}


def _openturns(ot: Any, build: Callable[..., Any], rates: list[float], seed: int) -> float:
    """Run one algorithm, with the model compiled by OpenTURNS and evaluated in blocks."""
    ot.RandomGenerator.SetSeed(seed)
    inputs = ot.RandomVector(ot.JointDistribution([ot.Exponential(rate) for rate in rates]))
    model = ot.SymbolicFunction(list("abcde"), ["min(a + d, b + e, a + c + e)"])
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(model, inputs), ot.Greater(), _BRIDGE_THRESHOLD
    )
    solver = build(ot, event, rates)
    solver.setBlockSize(1000)
    solver.setMaximumOuterSampling(_SAMPLES // _LEVELS // 1000)
    solver.run()
    return float(solver.getResult().getProbabilityEstimate())
