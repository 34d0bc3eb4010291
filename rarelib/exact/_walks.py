"""The crossing probability of a Gaussian walk, from the Wiener–Hopf equation (chapter 7).

Conditioning on the first step, z(x) = P(X > x) + ∫ z(y) f(x − y) dy over y > 0. The solution
decays like exp(−γx), so the code solves for u(x) = exp(γx) z(x), which tends to a constant and
keeps its relative accuracy at any level.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from rarelib.core import Floats
from rarelib.core import _checks as check

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)  # on each panel
_PANEL = 2.0  # standard deviations, over which twelve nodes integrate a normal density fully
_STEEPEST_DRIFT = 6.0  # the linear system has 12 drift³ unknowns


def gaussian_walk(mean: float, level: float, *, std: float = 1.0, log: bool = False) -> float:
    """Return the probability that a walk with normal steps ever exceeds ``level``.

    Parameters
    ----------
    mean, std : float
        Of one step. The mean may be as low as −6 standard deviations.
    level : float
        The level.
    log : bool
        Return the natural logarithm, which does not underflow.
    """
    std = check.positive("std", std)
    drift, x = -check.number("mean", mean) / std, check.number("level", level) / std
    if drift > _STEEPEST_DRIFT:
        raise ValueError(f"mean must be at least −{_STEEPEST_DRIFT:g} standard deviations.")
    log_value = 0.0 if drift <= 0 or x < 0 else math.log(_scaled(drift, x)) - 2 * drift * x
    return log_value if log else math.exp(log_value)


def _scaled(drift: float, level: float) -> float:
    # A steep walk is nearly a lattice walk, and u oscillates for about drift³ before it settles.
    panels = math.ceil((40 + 2 * drift**3) / _PANEL)
    end = panels * _PANEL
    nodes = (_PANEL * (np.arange(panels)[:, None] + (1 + _NODES) / 2)).ravel()
    weights = np.tile(_WEIGHTS * _PANEL / 2, panels)

    def equation(points: ArrayLike) -> tuple[Floats, Floats]:
        x = np.atleast_1d(points)
        kernel = stats.norm.pdf(x[:, None] - nodes - drift) * weights
        kernel[:, -1] += stats.norm.cdf(x - end - drift)  # u is constant beyond the grid
        return np.exp(2 * drift * x + stats.norm.logsf(x + drift)), kernel

    jump, kernel = equation(nodes)
    solution = np.linalg.solve(np.eye(nodes.size) - kernel, jump)
    jump, kernel = equation(min(level, end))
    return float(jump[0] + kernel[0] @ solution)
