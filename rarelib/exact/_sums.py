"""The tail of a sum of independent terms, by numerical convolution (chapter 11).

With f a density and T a tail on (0, infinity), the sum of two terms has

    f(x) = integral over (0, x) of f_A(y) f_B(x - y),
    T(x) = integral over (0, x) of f_A(y) T_B(x - y)  +  T_A(x).

Every piece is positive, so nothing cancels and a tail of 1e-100 comes out as accurately as
a tail of 0.1. An FFT would return round-off there.

Substituting y = x / (1 + exp(-s)) stretches both ends of (0, x), where a heavy-tailed sum
has its mass, and the trapezoid rule in s then converges geometrically. log f and log T are
held as splines in log x, and n terms take at most 2 log2(n) convolutions by doubling.
A law that is not smooth on a half-line goes to the transform of `_lattice_sums` instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import PPoly, splrep

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.exact._lattice_sums import log_transformed, untrusted
from rarelib.laws import Law, as_law
from rarelib.models._sums.counts import Panjer

LogFunction = Callable[[Floats], Floats]

_MOST_TERMS = 10_000  # the error grows with the terms, and is 1e-6 by then
_TOLERANCE = 1e-9  # of a log density or log tail in one convolution
_NEGLIGIBLE = 33.0  # mass that is exp(-33) of the whole is left out
_MOST_KNOTS, _FINEST_STEP = 3_000, 2e-3  # a density that needs more has a kink


class _Sum(NamedTuple):
    """The log density and the log tail, as functions of log x; the mass begins at `start`."""

    density: LogFunction
    tail: LogFunction
    start: float


def sum_tail(summand: Any, terms: int, threshold: float, *, log: bool = False) -> float:
    """P(X_1 + ... + X_terms > threshold), by numerical convolution.

    Parameters
    ----------
    summand : law, or array of observations
        A law with a smooth density on a half-line (a, infinity), or any law that is not negative.
    terms : int
        The number of independent terms, at most 10,000.
    threshold : float
        The level that the sum must exceed.
    log : bool
        Return the natural logarithm, which does not underflow.

    Returns
    -------
    float
        The probability, with a relative error of about 1e-10 for each term if the density is
        smooth on a half-line, and otherwise to five significant digits.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{sum_tail(stats.weibull_min(0.5), 6, 900):.6e}")
    6.758373e-13
    """
    law, terms = as_law("summand", summand), check.count("terms", terms, most=_MOST_TERMS)
    threshold, (lowest, highest) = check.number("threshold", threshold), law.support
    if law.past_ties(threshold, terms) >= terms * highest:
        log_value = -math.inf
    elif law.past_ties(threshold, terms) < terms * lowest:
        log_value = 0.0
    elif on_half_line(law):
        log_value = _by_convolution(law, terms, threshold)
    elif lowest < 0:
        raise ValueError(
            f"summand must have a density on a half-line (a, inf), or never be negative, unlike "
            f"{law}; use rl.sum_tail for other laws."
        )
    elif threshold == 0:
        log_value = math.log(Panjer.fixed(terms).chance_of_any(float(law.sf(0.0))))
    else:
        log_value = log_transformed("summand", law, Panjer.fixed(terms), threshold)
    return min(log_value, 0.0) if log else min(math.exp(log_value), 1.0)


def on_half_line(law: Law) -> bool:
    return math.isfinite(law.support[0]) and math.isinf(law.support[1]) and not law.has_atoms


def _by_convolution(law: Law, terms: int, threshold: float) -> float:
    excess = threshold - terms * law.support[0]
    if excess <= 0:
        return 0.0
    # The transform can tell whether an unknown part of the tail matters, and bears kinks.
    known = law.trusted[1] >= law.support[0] + excess
    try:
        if not known:
            raise untrusted("summand")
        return _log_tail(_from_zero(law), terms, excess)
    except ValueError:
        if law.support[0] < 0:
            raise
    return log_transformed("summand", law, Panjer.fixed(terms), threshold)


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
    if law.family and law.parameters["loc"]:
        law = as_law("summand", getattr(stats, law.family)(**{**law.parameters, "loc": 0}))
    lower = law.support[0]
    return lambda y: law.log_density(np.maximum(lower + y, np.nextafter(lower, np.inf)))


def _one_term(log_density: LogFunction, end: float) -> _Sum:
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
    return _Sum(density, _spline(knots, tails), start)


def _start(density: LogFunction, grid: Floats) -> float:
    """The last grid point before the mass begins."""
    masses = density(grid) + grid
    first = int(np.argmax(masses > masses.max() - _NEGLIGIBLE))
    return float(min(grid[max(first - 1, 0)], grid[-1] - 0.5))


def _convolve(first: _Sum, second: _Sum, end: float) -> _Sum:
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
    return _Sum(lambda t: density(t) - _fall(start - t), tail, start)


def _fall(distance: Floats) -> Floats:
    """Fade a density out below its start."""
    return np.asarray(20 * np.maximum(distance, 0))


def _importance(t: Floats, knots: Floats, log_densities: Floats) -> Floats:
    """1 in the bulk and to its right; small on the left, where sums are unusually low."""
    masses = np.maximum.accumulate(log_densities + knots)
    return np.asarray(np.exp(np.minimum(np.interp(t, knots, masses), 0)))


def _integrals(
    first: _Sum, second: _Sum, t: Floats, step: float, checked: bool = True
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
