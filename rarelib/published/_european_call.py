"""The exact values behind Žignić's tables on variance reduction for a European call (chapter 6).

Their figures are standard errors, variance ratios, correlations and counts, each from one
run. Both the value that such a figure estimates and its spread over runs are moments of
functions of one normal variable, which quadrature gives.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from rarelib.core import Floats

_SPOT, _RATE, _VOLATILITY, _PATHS = 110.0, 0.05, 0.2, 10_000
_MEDIAN_RETURN = _RATE - _VOLATILITY**2 / 2  # the maturity is one year


class Figure(NamedTuple):
    value: float
    spread: float  # its standard deviation over runs, relative to the value


def _standard_error(variance: Figure) -> Figure:
    return Figure(math.sqrt(variance.value / _PATHS), variance.spread / 2)


def _ratio_of_independent(top: Figure, bottom: Figure) -> Figure:
    return Figure(top.value / bottom.value, math.hypot(top.spread, bottom.spread))


def _count(chance: float) -> Figure:
    return Figure(_PATHS * chance, math.sqrt((1 - chance) / (_PATHS * chance)))


def _kink(strike: float) -> float:
    return (math.log(strike / _SPOT) - _MEDIAN_RETURN) / _VOLATILITY


def _quadrature(strike: float, strata: int = 1) -> tuple[Floats, Floats, Floats]:
    """Return nodes and masses for a standard normal, and the discounted payoff at the nodes."""
    cuts = stats.norm.ppf(np.arange(1, strata) / strata)
    edges = np.unique([*cuts, _kink(strike), *np.linspace(-12, 12, 49)])
    points, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + halves * (1 + points)).ravel()
    prices = _SPOT * np.exp(_MEDIAN_RETURN + _VOLATILITY * nodes)
    payoffs = math.exp(-_RATE) * np.maximum(prices - strike, 0)
    return nodes, (halves * weights).ravel() * stats.norm.pdf(nodes), payoffs


def _variance(values: Floats, masses: Floats) -> Figure:
    squares = (values - masses @ values) ** 2
    variance = float(masses @ squares)
    return Figure(variance, math.sqrt(masses @ (squares / variance - 1) ** 2 / _PATHS))


@cache
def with_control(strike: float) -> dict[str, Figure]:
    nodes, masses, payoffs = _quadrature(strike)
    control = np.exp(_VOLATILITY * nodes)
    control, payoffs = control - masses @ control, payoffs - masses @ payoffs
    residuals = payoffs - control * (masses @ (payoffs * control)) / (masses @ control**2)
    crude, left = _variance(payoffs, masses), _variance(residuals, masses)
    # Both variances come from the same paths, so their errors partly cancel in the ratio.
    influence = payoffs**2 / crude.value - residuals**2 / left.value
    ratio = Figure(crude.value / left.value, math.sqrt(masses @ influence**2 / _PATHS))
    return {
        "std_error_crude": _standard_error(crude),
        "std_error_control": _standard_error(left),
        "variance_ratio": ratio,
        "correlation": Figure(math.sqrt(1 - 1 / ratio.value), ratio.spread / (ratio.value - 1) / 2),
    }


@cache
def with_strata(strike: float, strata: int) -> dict[str, Figure]:
    nodes, masses, payoffs = _quadrature(strike, strata)
    labels = np.minimum(stats.norm.cdf(nodes) * strata, strata - 1).astype(int)
    deviations = payoffs - strata * np.bincount(labels, masses * payoffs)[labels]
    second, fourth = (strata * np.bincount(labels, masses * deviations**k) for k in (2, 4))
    each = _PATHS // strata
    noise = (fourth - second**2 * (each - 3) / (each - 1)) / each  # of one sample variance
    within = Figure(second.mean(), math.sqrt(noise.sum()) / second.sum())
    return {
        "std_error": _standard_error(within),
        "variance_ratio": _ratio_of_independent(_variance(payoffs, masses), within),
    }


@cache
def with_importance(strike: float) -> dict[str, Figure]:
    nodes, masses, payoffs = _quadrature(strike)
    shift = (math.log(strike / _SPOT) - _RATE) / _VOLATILITY
    weights = np.exp(shift**2 / 2 - shift * nodes)
    crude, shifted = _variance(payoffs, masses), _variance(payoffs * weights, masses / weights)
    return {
        "std_error_crude": _standard_error(crude),
        "std_error_importance": _standard_error(shifted),
        "paying_paths_crude": _count(stats.norm.sf(_kink(strike))),
        "paying_paths_importance": _count(stats.norm.sf(_kink(strike) - shift)),
        "variance_ratio": _ratio_of_independent(crude, shifted),
    }
