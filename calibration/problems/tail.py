"""A user's own score of independent inputs."""

from functools import partial

import numpy as np
from scipy import special, stats

import rarelib as rl
from calibration.study import Problem

NORMAL = stats.norm()


def _total(x: np.ndarray) -> np.ndarray:
    return x.sum(axis=1)


def _size(x: np.ndarray) -> np.ndarray:
    return np.abs(x[:, 0])


def _largest(x: np.ndarray) -> np.ndarray:
    return x.max(axis=1)


def _late_starter(x: np.ndarray) -> np.ndarray:
    return np.maximum(x[:, 0], 10 * x[:, 1] - 42)


def _closeness(x: np.ndarray) -> np.ndarray:
    return -np.abs(x[:, 0] - x[:, 1])


def _problem(name, score, inputs, threshold, exact, *, bad=False, quick=False, **options):
    estimate = partial(rl.tail_probability, score, inputs, threshold, **options)
    return Problem(name, estimate, partial(float, exact), bad=bad, quick=quick)


PROBLEMS = [
    _problem("Two-sided normal, 5", _size, [NORMAL], 5, 2 * NORMAL.sf(5), quick=True),
    _problem("Two-sided normal, 21.3", _size, [NORMAL], 21.3, 2 * NORMAL.sf(21.3)),
    _problem("Sum of 100 normals", _total, [NORMAL] * 100, 50, NORMAL.sf(5), n=20_000),
    _problem("Sum of 3 gammas", _total, [stats.gamma(2)] * 3, 13, stats.gamma(6).sf(13)),
    _problem("Sum of 5 Poissons", _total, [stats.poisson(2)] * 5, 40, stats.poisson(10).sf(40)),
    _problem("Sum of 6 Cauchy laws", _total, [stats.cauchy()] * 6, 1e9, stats.cauchy(0, 6).sf(1e9)),
    _problem(
        "Largest of 8 lognormals",
        _largest,
        [stats.lognorm(1)] * 8,
        np.exp(9),
        -np.expm1(8 * NORMAL.logcdf(9)),
    ),
    _problem(
        "Two causes, the likelier one hidden",
        _late_starter,
        [NORMAL] * 2,
        5,
        NORMAL.sf(5) + NORMAL.sf(4.7) * NORMAL.cdf(5),
    ),
    # No mixture with independent coordinates fits a thin diagonal strip, so auto splits.
    _problem("Thin diagonal strip", _closeness, [NORMAL] * 2, -1e-6, special.erf(1e-6 / 2)),
    _problem(
        "Cross-entropy on a two-sided event",
        _size,
        [NORMAL],
        5,
        2 * NORMAL.sf(5),
        bad=True,
        method="cross-entropy",
    ),
    _problem(
        "Cross-entropy on a sum of 300 exponentials",
        _total,
        [stats.expon()] * 300,
        400,
        stats.gamma(300).sf(400),
        bad=True,
        method="cross-entropy",
        pilot=500,
        n=5000,
    ),
]
