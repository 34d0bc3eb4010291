"""Path tails against the cost of normal draws, against crude simulation, and against OpenTURNS."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import rarelib as rl
from benchmarks import networks
from benchmarks.measure import Ratio, seconds_a_normal, timed

_BUDGETS = {"medium": 2.0, "large": 5.0}  # in 10⁹ normals
_TIMED_SEEDS = range(1, 6)  # the draws that 5% takes vary fourfold with the seed
_CITY_THRESHOLD = 21.4
_SEEDS = 30
_SAMPLES = 200_000  # the size of the paper's final sample, for every contestant
_LEVELS = 5  # OpenTURNS takes a sample size for each level, and needs about this many
_BRIDGE_THRESHOLD = 2.0


def measure() -> list[Ratio]:
    return [*_reference_rows(), *_real_sizes(), _auto(), _time_limit(), *_bridge()]


def _read(file: str, target: int) -> rl.Network:
    return rl.read_network(rl.data_path(f"networks/{file}"), 1, target)


def _time_to_five_percent(
    estimator: Callable[..., rl.Estimate],
    build: Callable[[], rl.Network],
    threshold: float,
    exact: float | None = None,
) -> float:
    """Return the median time over some seeds, in 10⁹ normals; infinite if any run is at fault."""
    times = []
    for seed in _TIMED_SEEDS:
        # A network built afresh has no quantile tables yet, so building them is timed too.
        seconds, found = timed(partial(estimator, build(), threshold, rel_error=0.05, rng=seed))
        if found.warnings or (exact and abs(found.value - exact) > 4 * found.std_error):
            return math.inf
        times.append(seconds / (1e9 * seconds_a_normal()))
    return float(np.median(times))


def _reference_rows() -> list[Ratio]:
    ratios = []
    for row in pd.read_csv(rl.data_path("networks/exact.csv")).itertuples():
        if budget := _BUDGETS.get(row.file.split("_")[0]):
            build = partial(_read, row.file, row.target)
            cost = _time_to_five_percent(rl.shortest_path_tail, build, row.threshold, row.exact)
            what = f"{row.file} at {row.threshold:g}: time to 5% ÷ time to draw 10⁹ normals"
            ratios.append(Ratio(what, cost, at_most=budget))
    return ratios


def _real_sizes() -> list[Ratio]:
    project = _time_to_five_percent(rl.longest_path_tail, networks.project, 175)
    city = _time_to_five_percent(rl.shortest_path_tail, networks.city, _CITY_THRESHOLD)
    what = "time to 5% ÷ time to draw 10⁹ normals"
    return [
        Ratio(f"Project of 300 tasks, 5,000 links, at 2e-3: {what}", project, at_most=0.5),
        Ratio(f"City of 900 roads, at 1e-8: {what}", city, at_most=0.5),
    ]


def _auto() -> Ratio:
    """Time crude simulation on a short run, and scale that to the draws that 5% needs."""
    fixed, shares = 2e7 * seconds_a_normal(), []
    for build, estimator, thresholds in [  # for chances near 1e-1, 1e-2, 1e-3 and 1e-4
        (partial(_read, "medium_exponential.csv", 28), rl.shortest_path_tail, (4.4, 5.8, 7.1, 8.2)),
        (partial(_read, "medium_beta.csv", 28), rl.shortest_path_tail, (1.0, 1.28, 1.48, 1.65)),
        (networks.city, rl.shortest_path_tail, (12.2, 13.7, 15.0, 16.1)),
        (networks.project, rl.longest_path_tail, (163, 171, 177, 182)),
    ]:
        crude = partial(estimator, build(), thresholds[1], method="crude", n=20_000, rng=1)
        a_draw = timed(crude)[0] / 20_000
        for threshold in thresholds:
            seconds, estimate = timed(partial(estimator, build(), threshold, rel_error=0.05, rng=1))
            draws = (1 / estimate.value - 1) / 0.05**2
            shares.append(seconds / (2 * a_draw * draws + fixed))
    return Ratio(
        "Networks at 1e-1 to 1e-4: auto ÷ (2 × crude + 2·10⁷ normals)", max(shares), at_most=1
    )


def _time_limit() -> Ratio:
    overruns = []
    for build, threshold in [
        (partial(_read, "large_beta.csv", 500), 48.6),
        (networks.city, _CITY_THRESHOLD),
        (partial(networks.in_series, 10), 1310),
    ]:
        for limit in (0.5, 4.0):
            estimate = rl.shortest_path_tail(build(), threshold, n=10**9, max_seconds=limit, rng=1)
            overruns.append((estimate.seconds - limit) / max(0.2 * limit, 0.5))
    return Ratio(
        "Networks: overrun of max_seconds ÷ (20% or half a second)", max(overruns), at_most=1
    )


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
