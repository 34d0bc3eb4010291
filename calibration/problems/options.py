"""Option prices, and the general variance reduction methods."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import rarelib as rl
from calibration.study import Problem

MARKET = rl.BlackScholes(spot=50, rate=0.05, volatility=0.3)
N = 2**13


def _option(
    name: str,
    option: Any,
    *,
    market: Any = MARKET,
    method: str = "auto",
    n: int = N,
    **flags: bool,
) -> Problem:
    return Problem(
        name,
        partial(rl.price, option, market, method=method, n=n),
        partial(rl.exact.option_price, option, market),
        **flags,
    )


def _exceeds_with_controls(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    parts = rng.standard_exponential((size, 3))
    return parts.sum(axis=1) > 8, np.column_stack([parts, parts.sum(axis=1), parts > 4])


def _exceeds_given_first(rng: np.random.Generator, u: np.ndarray) -> np.ndarray:
    return stats.norm.isf(u) + 0.1 * rng.standard_normal(u.size) > 15


def _exceeds_with_labels(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = rng.standard_exponential((2, size))
    return first + second > 6, np.minimum(first.astype(int), 5)


PROBLEMS = [
    _option("Asian call at the money, 64 fixings", rl.AsianOption(50, 1, 64)),
    _option("Asian call, strike 90", rl.AsianOption(90, 1, 12), quick=True),
    _option("Asian call, strike 7,000", rl.AsianOption(7000, 1, 12)),
    _option("Asian put, uneven fixings", rl.AsianOption(17, 1, [0, 0.1, 0.2, 0.6, 0.9], "put")),
    _option(
        "Asian call, volatility 100%", rl.AsianOption(500, 1, 6), market=rl.BlackScholes(50, 0, 1)
    ),
    _option(
        "European call by drift and strata",
        rl.EuropeanOption(450, 1),
        method="drift-strata",
        n=40_000,
    ),
    Problem(
        "Control variates, sum of exponentials",
        partial(
            rl.control_variates, _exceeds_with_controls, [1, 1, 1, 3, *[math.exp(-4)] * 3], n=20_000
        ),
        partial(stats.gamma(3).sf, 8),
        quick=True,
    ),
    Problem(
        "Unequal strata, normal tail",
        partial(
            rl.stratified_sampling,
            _exceeds_given_first,
            np.diff(np.logspace(-60, 0, 61), prepend=0),
            n=40_000,
        ),
        partial(stats.norm.sf, 15 / math.hypot(1, 0.1)),
    ),
    Problem(
        "Unequal strata, exponential with noise",
        partial(
            rl.stratified_sampling,
            lambda rng, u: rng.normal(-np.log(u), 0.5) > 7,
            np.diff(np.exp(np.arange(-8.0, 1)), prepend=0),
            n=30_000,
        ),
        partial(stats.exponnorm(2, scale=0.5).sf, 7),
    ),
    Problem(
        "Post-stratification, sum of exponentials",
        partial(
            rl.post_stratification,
            _exceeds_with_labels,
            -np.diff(np.exp(-np.arange(6.0)), append=0),
            n=20_000,
        ),
        partial(stats.gamma(2).sf, 6),
    ),
    Problem(
        "Conditional Monte Carlo, normal tail",
        partial(
            rl.conditional_monte_carlo,
            lambda rng, size: 0.1 * rng.standard_normal(size),
            lambda first: stats.norm.logsf(8 - first),
            log=True,
            n=20_000,
        ),
        partial(stats.norm.sf, 8 / math.hypot(1, 0.1)),
    ),
    Problem(
        "Antithetic pairs, sum of exponentials",
        partial(rl.antithetic_pairs, lambda x: x.sum(axis=1) > 8, [stats.expon()] * 3, n=20_000),
        partial(stats.gamma(3).sf, 8),
    ),
    Problem(
        "Sobol points, sum of exponentials",
        partial(rl.quasi_monte_carlo, lambda u: u.prod(axis=1) < math.exp(-8), 3, n=2**14),
        partial(stats.gamma(3).sf, 8),
    ),
    _option(
        "Deep in the money, the underlying as control",
        rl.EuropeanOption(17, 1),
        method="underlying-control",
        bad=True,
    ),
    _option(
        "Deep in the money, the mean shifted to the strike",
        rl.EuropeanOption(17, 1),
        method="shifted-mean",
        bad=True,
    ),
]
