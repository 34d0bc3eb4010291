"""Tails, value at risk and expected shortfall of compound sums, without simulation (chapter 8).

A sum of k gamma claims is gamma with k times the shape, so P(S > x) is the series
Σ P(N = k) P(gamma(k · shape) > x). Its terms are positive, and are added on the log scale.
For any other claims read `_lattice_sums`. A value at risk is a root of that tail.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.exact._lattice_sums import atom_step, lattice_step, log_transformed, untrusted
from rarelib.laws import Law, as_law, light_tailed
from rarelib.models._compound.model import Compound
from rarelib.models._sums.counts import Counts, CountTable, sum_cumulants, sum_saddlepoint

_MOST_TERMS = 2**22  # of the series: 32 MB an array
_NEGLIGIBLE = 45.0  # a log term this far below the largest is lost in round-off


def compound_tail(
    counts: Any, claims: Any, threshold: float, *, method: str = "auto", log: bool = False
) -> float:
    """Return P(X_1 + ... + X_N > threshold), to five significant digits or better.

    Parameters
    ----------
    counts, claims
        As for `Compound`, but the claims must not be negative.
    threshold : float
        The total to be exceeded, strictly.
    method : str
        ``"series"`` for gamma or exponential claims, ``"fft"`` for any, or ``"auto"``.
    log : bool
        Return the natural logarithm, which does not underflow.
    """
    check.choice("method", method, ("auto", "series", "fft"))
    loss = Compound(counts, claims)
    if method == "series" and not _has_series(loss._claims):
        raise ValueError("method='series' needs gamma or exponential claims; use method='fft'.")
    threshold = check.number("threshold", threshold, allow_infinite=True)
    log_tail = min(_log_tail(loss, threshold, fft=method == "fft"), 0.0)
    if loss._doubts(log_tail):
        raise untrusted("counts")
    return log_tail if log else math.exp(log_tail)


def esscher(counts: Any, claims: Any, threshold: float, *, log: bool = False) -> float:
    """Return Esscher's approximation exp(κ(θ) − θx) / (θ √(2π κ″(θ))) to P(S > x).

    κ is the cumulant function of the sum, and κ′(θ) = x. The approximation improves as x moves
    out, and is useless near the mean. For claims on a lattice of step h, x is rounded down to
    the lattice and the θ in the denominator becomes (exp(θh) − 1) / h.

    Parameters
    ----------
    counts, claims
        As for `Compound`. The claims must have a light tail.
    threshold : float
        The level x, above the mean of the sum.
    log : bool
        Return the natural logarithm.
    """
    loss, x = Compound(counts, claims), check.number("threshold", threshold)
    law = light_tailed("claims", loss._claims).law
    if step := lattice_step(law, abs(x)):
        x = step * math.floor(loss._past_ties(x) / step)
    number = loss._number(x)
    theta = sum_saddlepoint(law, number, x) if loss.mean() < x < loss._support[1] else None
    if not theta:
        raise ValueError(
            f"threshold must lie above the mean of the sum, {loss.mean():g}, and where a tilt "
            f"can move that mean; it is {threshold:g}."
        )
    kappa, _, variance = sum_cumulants(law, number, theta)
    slope = math.expm1(theta * step) / step if step else theta
    log_tail = kappa - theta * x - math.log(slope * math.sqrt(2 * math.pi * variance))
    return log_tail if log else math.exp(log_tail)


def value_at_risk(loss: Any, level: float) -> float:
    """Return the smallest x with P(loss ≤ x) ≥ level.

    Parameters
    ----------
    loss : Compound, law, or array of observed losses
        Observed losses stand for their empirical law.
    level : float
        Strictly between 0 and 1.
    """
    level = check.fraction("level", level)
    if not isinstance(loss, Compound):
        return _quantile(as_law("loss", loss), level)
    tail, law = 1 - level, loss._claims
    if loss._is_mostly_zero(level):
        return 0.0
    if loss._doubts(math.log(tail)):
        raise untrusted("counts")

    @cache
    def surplus(x: float) -> float:
        # An atom at the quantile may leave exactly the tail above it, but for round-off.
        return max(_log_tail(loss, x), -1e6) - math.log1p(-level) - 1e-12

    # Start from a typical total plus one rare claim, and move by the spread of the total.
    claims = min(loss._counts.mean, max(float(loss._counts.isf(tail)), 1))
    typical = law.mean if law.mean < math.inf else float(law.isf(0.5))
    low = high = claims * typical + float(law.isf(min(tail / claims, 0.5)))
    move = width = min(math.sqrt(loss.var()), high / 2)
    while surplus(high) > 0:
        low, high, move = high, high + move, min(2 * move, high / 2)
    while surplus(low) <= 0:
        if low < 1e-300:
            return 0.0
        low, high, move = max(low - move, low / 2), low, 2 * move
    exact_step = lattice_step(law, high)
    if step := exact_step or atom_step(law, high):
        below, above = math.floor(low / step), math.ceil(high / step)
        while above - below > 1:
            middle = (below + above) // 2
            below, above = (middle, above) if surplus(middle * step) > 0 else (below, middle)
        atom, number = above * step, loss._number(above * step)
        if exact_step or log_transformed("claims", law, number, atom, ties=True) > math.log(tail):
            return atom
        low, high = max(low, below * step), min(high, atom)
    accuracy = 1e-13 * low if _has_series(law) else 1e-6 * min(low, 10 * width)
    return float(optimize.brentq(surplus, low, high, xtol=accuracy))


def expected_shortfall(loss: Any, level: float) -> float:
    """Return v + E(loss − v)⁺ / (1 − level) at the value at risk v; infinite if the mean is.

    Parameters
    ----------
    loss, level
        As for `value_at_risk`.
    """
    level = check.fraction("level", level)
    if isinstance(loss, Compound):
        name, law, terms = "claims", loss._claims, loss._counts.mean
    else:
        name, law, terms = "loss", as_law("loss", loss), 1.0
    if terms and (not law.mean < math.inf or terms * law.mean == math.inf):
        return math.inf
    if not isinstance(loss, Compound):
        quantile = _quantile(law, level)
        excess = math.exp(law.log_excess(quantile))
    elif (quantile := value_at_risk(loss, level)) == 0:
        excess = loss.mean()
    elif quantile >= loss._support[1]:
        return quantile
    else:
        number = loss._number(quantile)
        excess = math.exp(_log_beyond(loss, number, quantile, excess=True))
        excess += loss._mean_beyond(number)
    edge = law.trusted[1]
    if edge < law.support[1] and terms * math.exp(law.log_excess(edge)) > 1e-3 * excess:
        raise untrusted(name)
    return quantile + excess / (1 - level)


def _quantile(law: Law, level: float) -> float:
    quantile = float(law.ppf(level))
    if law.doubts("loss", quantile):
        raise untrusted("loss")
    return quantile


def _log_tail(loss: Compound, threshold: float, *, fft: bool = False) -> float:
    (least, most), past_ties = loss._support, loss._past_ties(threshold)
    if past_ties < least or threshold == -math.inf:
        return 0.0
    if past_ties >= most:
        return -math.inf
    if threshold == 0 <= least:
        return math.log(loss._chance_of_loss)
    return _log_beyond(loss, loss._number(threshold), threshold, fft=fft)


def _log_beyond(
    loss: Compound, number: Counts, threshold: float, *, excess: bool = False, fft: bool = False
) -> float:
    """Return log P(S > threshold), or with ``excess`` log E(S − threshold)⁺."""
    if fft or not _has_series(loss._claims):
        return log_transformed("claims", loss._claims, number, threshold, excess=excess)
    given, last = loss._claims.parameters, number.support[1]
    end = number.support[0] + 2 * number.mean + 64
    while end < _MOST_TERMS:
        if isinstance(number, CountTable):
            k, log_masses, end = number.values, number.log_masses, last
        else:
            k, log_masses = loss._counts.values_between(0, end)
        k, log_masses = k[k > 0], log_masses[k > 0]
        shape, gap = k * given.get("a", 1.0), (threshold - k * given["loc"]) / given["scale"]
        logs = _log_gamma_tail(shape, np.maximum(gap, 0))
        if excess:
            ratio = np.exp(_log_gamma_tail(shape + 1, np.maximum(gap, 0)) - logs)
            logs += np.log(given["scale"] * (shape * ratio - gap))
        logs += log_masses
        if end >= last or logs[-1] < logs.max() - _NEGLIGIBLE:
            return float(special.logsumexp(logs))
        end *= 2
    raise ValueError(f"The series needs more than {_MOST_TERMS:,} terms; simulate instead.")


def _has_series(claims: Law) -> bool:
    return claims.family in ("gamma", "expon", "erlang") and claims.support[0] >= 0


def _log_gamma_tail(shape: Floats, x: Floats) -> Floats:
    """SciPy's log tail is -inf below 1e-308; there, Legendre's continued fraction is quick."""
    tails = special.gammaincc(shape, x)
    logs: Floats = np.log(np.maximum(tails, 1e-290))
    far = tails < 1e-290
    a, y = shape[far], x[far]
    fraction = np.zeros(a.size)
    for j in range(40, 0, -1):
        fraction = j * (a - j) / (y - a + 2 * j + 1 + fraction)
    logs[far] = a * np.log(y) - y - special.gammaln(a) - np.log(y - a + 1 + fraction)
    return logs
