"""The tail of a sum of independent terms, by numerical convolution (chapter 11).

With f a density and T a tail on (0, infinity), the sum of two terms has

    f(x) = integral over (0, x) of f_A(y) f_B(x - y),
    T(x) = integral over (0, x) of f_A(y) T_B(x - y)  +  T_A(x).

Every piece is positive, so nothing cancels and a tail of 1e-100 comes out as accurately as
a tail of 0.1. An FFT would return round-off there.

Substituting y = x / (1 + exp(-s)) stretches both ends of (0, x), where a heavy-tailed sum
has its mass, and the trapezoid rule in s then converges geometrically. log f and log T are
held as splines in log x, and n terms take at most 2 log2(n) convolutions by doubling.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import PPoly, splrep

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Law

LogFunction = Callable[[Floats], Floats]

MOST_TERMS = 10_000
_TOLERANCE = 1e-9
_NEGLIGIBLE = 33.0  # mass that is exp(-33) of the whole is left out
_MOST_KNOTS = 3_000
_FINEST_STEP = 2e-3


class _Law(NamedTuple):
    """The log density and the log tail, as functions of log x; the mass begins at `start`."""

    density: LogFunction
    tail: LogFunction
    start: float


def sum_tail(summand: Law, terms: int, threshold: float, *, log: bool = False) -> float:
    """P(X_1 + ... + X_terms > threshold), by numerical convolution.

    Parameters
    ----------
    summand : frozen SciPy law
        A continuous law with a smooth density on a half-line (a, infinity).
    terms : int
        The number of independent terms, at most 10,000.
    threshold : float
        The level that the sum must exceed.
    log : bool
        Return the natural logarithm, which does not underflow.

    Returns
    -------
    float
        The probability, with a relative error of about 1e-10 for each term.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{sum_tail(stats.weibull_min(0.5), 6, 900):.6e}")
    6.758373e-13
    """
    summand, terms, excess = checked_sum(summand, terms, threshold)
    log_value = _log_tail(_from_zero(summand), terms, excess) if excess > 0 else 0.0
    return min(log_value, 0.0) if log else min(math.exp(log_value), 1.0)


def checked_sum(summand: Law, terms: int, threshold: float) -> tuple[Law, int, float]:
    """Return the law, the number of terms, and how far the threshold is above the least sum."""
    summand = laws.frozen("summand", summand)
    lower, upper = laws.support(summand)
    if laws.is_discrete(summand) or math.isinf(lower) or math.isfinite(upper):
        raise ValueError(
            f"summand must have a density on a half-line (a, inf), unlike "
            f"{laws.describe(summand)}; use rl.sum_tail for other laws."
        )
    terms = check.count("terms", terms, most=MOST_TERMS)
    return summand, terms, check.number("threshold", threshold) - terms * lower


def _log_tail(log_density: LogFunction, terms: int, threshold: float) -> float:
    """The log mass beyond `threshold` of a convolution power of a density on (0, infinity)."""
    end = math.log(threshold)
    with np.errstate(all="ignore"):
        total = one = _one_term(log_density, end)
        for digit in bin(terms)[3:]:
            whole, beyond = total.tail(np.array([-math.inf, end]))
            if whole - beyond < _TOLERANCE and total.start > end - 1:  # fewer terms get there
                return terms * float(one.tail(np.array(one.start)))
            total = _convolve(total, total, end)
            if digit == "1":
                total = _convolve(total, one, end)
        return float(total.tail(np.array(end)))


def _from_zero(law: Law) -> LogFunction:
    """The log density at a distance above the lower end, with no location to round it away."""
    centred = law.dist(**laws.parameters(law) | {"loc": 0})
    lower = centred.support()[0]
    return lambda y: np.asarray(centred.logpdf(np.maximum(lower + y, np.nextafter(lower, np.inf))))


def _one_term(log_density: LogFunction, end: float) -> _Law:
    def density(t: Floats) -> Floats:
        logs = log_density(np.exp(t))
        return np.where(np.isnan(logs), -np.inf, logs)

    step = 0.01
    offsets = np.arange(-50, 690 - max(end, 0), step)
    beyond = density(end + np.logaddexp(0, offsets)) + end + offsets + math.log(step)
    if not beyond[-1] < beyond.max() - 20:
        raise ValueError(
            "The density of summand underflows at the threshold, or its tail is too heavy to "
            "integrate. Use rl.sum_tail."
        )
    start = _start(density, np.arange(end, -690, -0.5)[::-1])
    knots = np.linspace(start, end, math.ceil((end - start) / step))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = (knots[1] - knots[0]) / 2
    inside = knots[:-1, None] + half * (1 + nodes)
    pieces = special.logsumexp(density(inside) + inside + np.log(half * weights), axis=1)
    tails = np.logaddexp.accumulate(np.append(pieces, special.logsumexp(beyond))[::-1])[::-1]
    return _Law(density, _spline(knots, tails), start)


def _start(density: LogFunction, grid: Floats) -> float:
    """The last grid point before the mass begins."""
    masses = density(grid) + grid
    first = int(np.argmax(masses > masses.max() - _NEGLIGIBLE))
    return float(min(grid[max(first - 1, 0)], grid[-1] - 0.5))


def _convolve(first: _Law, second: _Law, end: float) -> _Law:
    """Add knots until the splines predict the integrals between them."""
    coarse = np.linspace(max(first.start, second.start), end, 60)
    start = _start(lambda t: _integrals(first, second, t, 0.25, checked=False)[0][0], coarse)
    knots = np.linspace(start, end, 40)
    values, step = _integrals(first, second, knots, 0.25)
    fresh = (knots[:-1] + knots[1:]) / 2
    width = (knots[1] - knots[0]) / 2
    while fresh.size:
        found, step = _integrals(first, second, fresh, step)
        predicted = np.array([_spline(knots, row)(fresh) for row in values])
        errors = np.abs(found - predicted) / (1 + np.abs(found) / 100)
        errors[0] *= _importance(fresh, knots, values[0])
        knots, order = np.unique(np.append(knots, fresh), return_index=True)
        values = np.hstack([values, found])[:, order]
        width /= 2
        # Halving the spacing divides a quintic's error by 64.
        rough = fresh[errors.max(axis=0) > 30 * _TOLERANCE]
        fresh = np.append(rough - width, rough + width)
        if knots.size + fresh.size > _MOST_KNOTS or width < 1e-7:
            raise _unsettled()
    density, tail = (_spline(knots, row) for row in values)
    return _Law(lambda t: density(t) - _fall(start - t), tail, start)


def _fall(distance: Floats) -> Floats:
    """Fade a density out below its start."""
    return np.asarray(20 * np.maximum(distance, 0))


def _importance(t: Floats, knots: Floats, log_densities: Floats) -> Floats:
    """1 in the bulk and to its right; small on the left, where sums are unusually low."""
    masses = np.maximum.accumulate(log_densities + knots)
    return np.asarray(np.exp(np.minimum(np.interp(t, knots, masses), 0)))


def _integrals(
    first: _Law, second: _Law, t: Floats, step: float, checked: bool = True
) -> tuple[Floats, float]:
    """log f and log T of the sum at exp(t), stacked, and the trapezoid step that sufficed."""
    while step > _FINEST_STEP:
        s = np.arange(first.start - t.max() - 3, t.max() - second.start + 25, step)
        share, rest = special.log_expit(s), special.log_expit(-s)
        own, other = t[:, None] + share, t[:, None] + rest
        masses = first.density(own) + own + rest + math.log(step)
        logs = masses + np.array([second.density(other), second.tail(other)])
        peak = logs.max(axis=2)
        pieces = np.exp(np.maximum(logs - peak[..., None], -700))
        even, odd = pieces[..., ::2].sum(axis=2), pieces[..., 1::2].sum(axis=2)
        values = peak + np.log(even + odd)
        whole = second.tail(np.array(second.start))
        values[1] = np.logaddexp(values[1], first.tail(t) + whole)
        # The rule's error is about the square of the error at twice the step.
        errors = np.abs(even - odd) * np.exp(peak - values)
        errors[0] *= np.exp(np.minimum(values[0] + t - values[1], 0) / 2)
        if not checked or errors.max() < math.sqrt(_TOLERANCE):
            return values, step
        step /= 1.5
    raise _unsettled()


def _spline(knots: Floats, values: Floats) -> LogFunction:
    """A quintic through the values, held constant below the first knot."""
    pieces = PPoly.from_spline(splrep(knots, values, k=5, s=0))
    return lambda t: np.asarray(pieces(np.maximum(t, knots[0])))


def _unsettled() -> ValueError:
    return ValueError(
        "The convolution did not settle: the density of summand is not smooth enough, or the "
        "sum is too concentrated. Use rl.sum_tail."
    )
