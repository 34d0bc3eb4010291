"""Sums of a fixed number of terms, and ruin with heavy-tailed or observed claims."""

import math
from functools import partial

import numpy as np
from scipy import linalg, stats

import rarelib as rl
from calibration.study import Problem

N = 5000


def _sum(name: str, law: object, terms: int, threshold: float, **options: bool) -> Problem:
    return Problem(
        f"Sum of {terms} {name} terms above {threshold:g}",
        partial(rl.sum_tail, law, terms, threshold, n=N),
        partial(rl.exact.sum_tail, law, terms, threshold),
        **options,
    )


def _bad_sum(name: str, law: object, terms: int, threshold: float, method: str) -> Problem:
    return Problem(
        name,
        partial(rl.sum_tail, law, terms, threshold, method=method, n=4 * N),
        partial(rl.exact.sum_tail, law, terms, threshold),
        bad=True,
    )


def _eventual_ruin(claims: object, capital: float, premium_rate: float) -> float:
    """The bounds' first-order errors cancel in their geometric mean."""
    bounds = rl.exact.ruin_bounds(claims, capital, premium_rate=premium_rate, claim_rate=1)
    return math.sqrt(math.prod(bounds))


def _ruin(name: str, claims: object, capital: float, premium_rate: float) -> Problem:
    return Problem(
        f"Ruin, {name} claims",
        partial(rl.ruin_probability, claims, capital, premium_rate=premium_rate, claim_rate=1, n=N),
        partial(_eventual_ruin, claims, capital, premium_rate),
    )


def lattice_ruin(claims: object, capital: int, claim_rate: float, horizon: int) -> float:
    """Ruin by a whole-number horizon, for whole-number claims and a premium rate of 1."""
    sizes = np.arange(capital + horizon)
    jumps = linalg.toeplitz(claims.pmf(sizes), np.zeros(sizes.size))
    period = linalg.expm(claim_rate * (jumps - np.eye(sizes.size)))
    surviving = (sizes == 0).astype(float)  # the law of the claims so far
    for time in range(horizon):
        surviving = (period @ surviving) * (sizes <= capital + time)
    return float(1 - surviving.sum())


def _far_mode(terms: int, threshold: float, chance: float, mean: float) -> Problem:
    """Normal terms, each moved to ``mean`` by chance. Given how many are, the sum is normal."""
    law = stats.Mixture([stats.Normal(), stats.Normal(mu=mean)], weights=[1 - chance, chance])
    moved = np.arange(terms + 1)
    tails = stats.norm.sf(threshold, mean * moved, math.sqrt(terms))
    return Problem(
        f"Sum of {terms} terms with a far mode at {mean:g}, above {threshold:g}",
        partial(rl.sum_tail, law, terms, threshold, n=N),
        lambda: float(stats.binom.pmf(moved, terms, chance) @ tails),
        seeds=100,
    )


_OBSERVED = stats.lomax(1.5).ppf((np.arange(2000) + 0.5) / 2000)

PROBLEMS = [
    _sum("Pareto(1)", stats.lomax(1), 6, 1e3),
    _sum("Pareto(1)", stats.lomax(1), 6, 1e9, quick=True),
    _sum("Pareto(5)", stats.lomax(5), 5, 1e20),
    _sum("Weibull(0.5)", stats.weibull_min(0.5), 10, 900),
    _sum("Weibull(0.8)", stats.weibull_min(0.8), 10, 400, quick=True),
    _sum("lognormal", stats.lognorm(0.5), 50, 90),
    _sum("gamma", stats.gamma(2), 30, 200),
    _sum("capped Pareto(3)", rl.layer(stats.lomax(3), limit=4000), 5, 4040),
    _sum("Zipf", stats.zipf(5), 2, 1e4),
    _far_mode(4, 111, 1e-8, 100),
    _far_mode(3, 8, 1e-6, 400),
    _ruin("capped Pareto(2)", rl.layer(stats.lomax(2), limit=300), 400, 1.3),
    _ruin("Pareto(3)", stats.lomax(3), 1000, 2 / 3),
    _ruin("lognormal", stats.lognorm(1), 150, 2),
    _ruin("observed", _OBSERVED, 1000, 2.5),
    Problem(
        "Ruin, Zipf claims, horizon 40",
        partial(
            rl.ruin_probability,
            stats.zipf(3.5),
            100,
            premium_rate=1,
            claim_rate=0.7,
            horizon=40,
            n=2000,
        ),
        partial(lattice_ruin, stats.zipf(3.5), 100, 0.7, 40),
    ),
    _bad_sum("Asmussen–Kroese, Pareto(1) at 1e9", stats.lomax(1), 6, 1e9, "asmussen-kroese"),
    _bad_sum("Asmussen–Kroese, Weibull(0.8)", stats.weibull_min(0.8), 10, 400, "asmussen-kroese"),
    _bad_sum("Conditioning on all but the last term", stats.lomax(1), 6, 1e6, "conditional"),
]
