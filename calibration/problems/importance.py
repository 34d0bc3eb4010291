"""Crude simulation and importance sampling, with good proposals and bad ones."""

from functools import partial

from scipy import stats

import rarelib as rl
from calibration.study import Problem

N = 10_000


def _normal_tail(name: str, level: float, shift: float, bad: bool = False, **how: str) -> Problem:
    return Problem(
        name,
        partial(
            rl.importance_sampling, lambda x: x > level, stats.norm(), stats.norm(shift), n=N, **how
        ),
        partial(stats.norm.sf, level),
        bad=bad,
        quick=level == 21,
    )


def _exponential_mean(name: str, rate: float, bad: bool = False, **how: str) -> Problem:
    proposal = stats.expon(scale=1 / rate)
    return Problem(
        name,
        partial(rl.importance_sampling, lambda x: x, stats.expon(), proposal, n=N, **how),
        stats.expon().mean,
        bad=bad,
    )


def _crude(name: str, level: float, bad: bool = False) -> Problem:
    return Problem(
        name,
        partial(rl.expectation, lambda rng, size: rng.standard_normal(size) > level, n=N),
        partial(stats.norm.sf, level),
        bad=bad,
    )


PROBLEMS = [
    _crude("Crude simulation, normal tail", 2.3),
    _normal_tail("Shifted normal, 21 standard deviations", 21, 21),
    _normal_tail("Defensive mixture, normal tail", 6, 6, method="defensive"),
    _exponential_mean("Self-normalised mean", 0.5, method="self-normalised"),
    _crude("Crude simulation of a one-in-a-million event", 4.75, bad=True),
    _exponential_mean("Proposal with infinite variance, rate 3", 3, bad=True),
    _exponential_mean("Proposal with barely infinite variance, rate 2", 2, bad=True),
    _normal_tail("Tilting the wrong way", 3, -1, bad=True),
    _normal_tail("Tilting twice too far", 4, 8, bad=True),
]
