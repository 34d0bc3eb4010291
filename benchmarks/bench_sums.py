"""Asmussen-Kroese against the direct NumPy expression, and the price of the mixture."""

from functools import partial

import numpy as np
from scipy import stats

import rarelib as rl
from benchmarks.measure import Ratio, peak_bytes, timed

TERMS, DRAWS = 10, 10**6


def _direct_pareto() -> tuple[float, float]:
    others = np.random.default_rng(1).pareto(1, (DRAWS, TERMS - 1))
    values = TERMS / (1 + np.maximum(others.max(axis=1), 1e3 - others.sum(axis=1)))
    return values.mean(), values.std()


def _direct_weibull() -> tuple[float, float]:
    others = np.random.default_rng(1).standard_exponential((DRAWS, TERMS - 1)) ** 2
    values = TERMS * np.exp(-np.sqrt(np.maximum(others.max(axis=1), 400 - others.sum(axis=1))))
    return values.mean(), values.std()


def measure() -> list[Ratio]:
    pareto = partial(rl.sum_tail, stats.lomax(1), TERMS, 1e3, rng=1)
    weibull = partial(rl.sum_tail, stats.weibull_min(0.5), TERMS, 400, rng=1)
    ratios = []
    for name, ours, direct in [
        ("Pareto", pareto, _direct_pareto),
        ("Weibull", weibull, _direct_weibull),
    ]:
        seconds, _ = timed(partial(ours, method="asmussen-kroese", n=DRAWS), repeats=5)
        label = f"Asmussen–Kroese, {name}: time ÷ time of the direct NumPy expression"
        ratios.append(Ratio(label, seconds / timed(direct, repeats=5)[0], at_most=1))
    for method in ("asmussen-kroese", "auto"):
        large, small = (peak_bytes(partial(pareto, method=method, n=n)) for n in (2e6, 2e5))
        label = f"Heavy sums, {method}: peak memory at ten times n ÷ peak memory"
        ratios.append(Ratio(label, large / small, at_most=1.1))
    mixture, _ = timed(partial(pareto, n=DRAWS))
    plain, _ = timed(partial(pareto, method="asmussen-kroese", n=DRAWS))
    return [*ratios, Ratio("Heavy sums: time of auto ÷ time of Asmussen–Kroese", mixture / plain)]
