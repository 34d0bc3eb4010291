"""Level crossing, and ruin with light-tailed claims."""

from functools import partial

from scipy import stats

import rarelib as rl
from calibration.study import Problem

N = 5000


def _gaussian(mean: float, level: float) -> Problem:
    return Problem(
        f"Gaussian walk, mean {mean}, level {level}",
        partial(rl.level_crossing, stats.norm(mean, 1), level, n=N),
        partial(rl.exact.gaussian_walk, mean, level),
        quick=level == 30,
    )


def _exponential_claims(name: str, capital: float, **model: object) -> Problem:
    return Problem(
        f"Ruin, exponential claims, {name}",
        partial(rl.ruin_probability, stats.expon(), capital, premium_rate=2, n=N, **model),
        partial(rl.exact.exponential_ruin, 1, capital, premium_rate=2, **model),
        quick="horizon" in model,
    )


_GAMMA_MODEL = {"premium_rate": 2.5, "claim_rate": 1}

PROBLEMS = [
    _gaussian(-0.5, 4),
    _gaussian(-1, 30),
    _gaussian(-2, 57),
    _exponential_claims("capital 380", 380, claim_rate=0.8),
    _exponential_claims("horizon 2", 40, claim_rate=0.8, horizon=2),
    _exponential_claims("Erlang waits", 30, interarrival=stats.gamma(3, scale=1 / 3)),
    Problem(
        "Ruin, gamma claims",
        partial(rl.ruin_probability, stats.gamma(2), 100, n=N, **_GAMMA_MODEL),
        partial(rl.exact.phase_type_ruin, [1, 0], [[-1, 1], [0, -1]], 100, **_GAMMA_MODEL),
    ),
    # A Laplace step is a difference of exponentials, and has no closed-form tilt here.
    Problem(
        "Laplace walk, tilted numerically",
        partial(rl.level_crossing, stats.laplace(-0.5), 40, n=N),
        partial(rl.exact.exponential_ruin, 1, 40, premium_rate=1, interarrival=stats.expon(0.5)),
    ),
]
