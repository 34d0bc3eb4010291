"""Tails, value at risk and expected shortfall of compound sums, without simulation (chapter 8).

Gamma claims have a series. Any other law is moved to a lattice, keeping its mean, and summed
by a tilted Fourier transform. The lattice's error falls like the square of its step, so two
steps extrapolate to the limit, and steps are halved until two such limits agree.
"""

import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import integrate, optimize

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._tilting import light_tailed
from rarelib.core._types import Floats, Law
from rarelib.exact._gamma_sums import has_series, log_series
from rarelib.exact._lattice_sums import log_lattice_mean, spread_atoms, spread_density
from rarelib.models._compound.model import Compound

TOLERANCE = 1e-5  # between successive extrapolations; the finer is usually far closer
_FEWEST_STEPS, _MOST_STEPS = 2**11, 2**21
_MOST_LATTICE_STEPS = 2**19


def compound_tail(
    counts: Law, claims: Law, threshold: float, *, method: str = "auto", log: bool = False
) -> float:
    """Return P(X_1 + ... + X_N > threshold), to five significant digits or better.

    Parameters
    ----------
    counts, claims
        As for `Compound`.
    threshold : float
        The total to be exceeded, strictly.
    method : str
        ``"series"`` for gamma or exponential claims, ``"fft"`` for any, or ``"auto"``.
    log : bool
        Return the natural logarithm, which does not underflow.
    """
    check.choice("method", method, ("auto", "series", "fft"))
    loss = Compound(counts, claims)
    if method == "series" and not has_series(loss.claims):
        raise ValueError("method='series' needs gamma or exponential claims; use method='fft'.")
    threshold = check.number("threshold", threshold, allow_infinite=True)
    log_tail = min(_log_tail(loss, threshold, fft=method == "fft"), 0.0)
    return log_tail if log else math.exp(log_tail)


def esscher(counts: Law, claims: Law, threshold: float, *, log: bool = False) -> float:
    """Return Esscher's approximation exp(K(θ) − θx) / (θ √(2π K″(θ))) to P(S > x).

    K is the cumulant function of the sum, and K′(θ) = x. The approximation improves as x moves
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
    light_tailed("claims", loss.claims)
    if step := _lattice_step(loss.claims, x):
        x = step * math.floor(laws.past_ties(loss.claims, x) / step)
    theta = loss._saddlepoint(x) if loss.mean() < x < loss._largest else None
    if not theta:
        raise ValueError(
            f"threshold must lie above the mean of the sum, {loss.mean():g}, and where a tilt "
            f"can move that mean; it is {threshold:g}."
        )
    kappa, _, variance = loss._cumulants(theta)
    slope = math.expm1(theta * step) / step if step else theta
    log_tail = kappa - theta * x - math.log(slope * math.sqrt(2 * math.pi * variance))
    return log_tail if log else math.exp(log_tail)


def value_at_risk(loss: Law | Compound, level: float) -> float:
    """Return the smallest x with P(loss ≤ x) ≥ level.

    Parameters
    ----------
    loss : Compound, frozen SciPy law, or array of observed losses
        Observed losses stand for their empirical law.
    level : float
        Strictly between 0 and 1.
    """
    level = check.fraction("level", level)
    if not isinstance(loss, Compound):
        law = laws.frozen_or_observed("loss", loss)
        if table := laws.atoms(law):
            return float(table[0][np.searchsorted(np.cumsum(table[1]), level * (1 - 1e-12))])
        return float(law.isf(1 - level))
    if loss._chance_of_loss <= 1 - level:
        return 0.0

    @cache
    def surplus(x: float) -> float:
        return max(_log_tail(loss, x), -1e6) - math.log1p(-level)

    low = high = _first_guess(loss, 1 - level)
    while surplus(high) > 0:
        low, high = high, 1.5 * high
    while surplus(low) <= 0:
        low, high = low / 1.5, low
    if step := _lattice_step(loss.claims, high):
        below, above = math.floor(low / step), math.ceil(high / step)
        while above - below > 1:
            middle = (below + above) // 2
            below, above = (middle, above) if surplus(middle * step) > 0 else (below, middle)
        return above * step
    accuracy = 1e-13 if has_series(loss.claims) else 1e-6
    return float(optimize.brentq(surplus, low, high, xtol=accuracy * low))


def expected_shortfall(loss: Law | Compound, level: float) -> float:
    """Return v + E(loss − v)⁺ / (1 − level) at the value at risk v; infinite if the mean is.

    Parameters
    ----------
    loss, level
        As for `value_at_risk`.
    """
    level = check.fraction("level", level)
    if not isinstance(loss, Compound):
        quantile = value_at_risk(loss, level)
        return quantile + _mean_excess(laws.frozen_or_observed("loss", loss), quantile) / (
            1 - level
        )
    if not math.isfinite(loss.mean()):
        return math.inf
    quantile = value_at_risk(loss, level)
    if quantile == 0:
        return loss.mean() / (1 - level)
    if has_series(loss.claims):
        log_excess = log_series(loss.counts, loss.claims, quantile, excess=True)
    else:
        log_excess = _log_transformed(loss, quantile, excess=True)
    return quantile + math.exp(log_excess) / (1 - level)


def _log_tail(loss: Compound, threshold: float, *, fft: bool = False) -> float:
    threshold = laws.past_ties(loss.claims, threshold)
    if threshold < loss._smallest:
        return 0.0
    if threshold >= loss._largest:
        return -math.inf
    if threshold == 0:
        return math.log(loss._chance_of_loss)
    if has_series(loss.claims) and not fft:
        return log_series(loss.counts, loss.claims, threshold, excess=False)
    return _log_transformed(loss, threshold, excess=False)


def _log_transformed(loss: Compound, threshold: float, *, excess: bool) -> float:
    """Return log P(S > threshold), or with ``excess`` log E(S − threshold)⁺."""
    if step := _lattice_step(loss.claims, threshold):
        level = math.floor(laws.past_ties(loss.claims, threshold) / step)
        return _log_on_lattice(loss, step, level, excess, share_of_tie=0.0)
    logs: list[float] = []
    steps, previous = _FEWEST_STEPS, math.nan
    while steps <= _MOST_STEPS:
        logs.append(_log_on_lattice(loss, threshold / steps, steps, excess, share_of_tie=0.5))
        limit = (4 * logs[-1] - logs[-2]) / 3 if len(logs) > 1 else math.nan
        if abs(limit - previous) < TOLERANCE:
            return limit
        if abs(limit - previous) > TOLERANCE * (_MOST_STEPS / steps) ** 5:
            break  # the gap falls like the fourth power of the step, so it cannot close in time
        steps, previous = 2 * steps, limit
    raise ValueError(
        f"The transform does not settle within {_MOST_STEPS:,} steps: the claims are too small "
        "beside the threshold, or the sum has large atoms near it. Simulate instead."
    )


def _log_on_lattice(
    loss: Compound, step: float, level: int, excess: bool, share_of_tie: float
) -> float:
    # Capping the claims just past the threshold changes no exceedance.
    top, claims = level + 1, loss.claims
    if laws.is_discrete(claims):
        masses = spread_atoms(*_atoms_up_to(claims, top * step), step, top)
    else:
        masses = spread_density(claims.sf, _landmarks(claims), step, top)
    payoff: Callable[[Floats], Floats] = (
        (lambda over: step * over) if excess else (lambda over: np.where(over, 1.0, share_of_tie))
    )
    log_mean = log_lattice_mean(loss._number, masses, level, payoff)
    if excess and (cut_off := loss._number.mean * _mean_excess(claims, top * step)) > 0:
        return float(np.logaddexp(log_mean, math.log(cut_off)))
    return log_mean


def _atoms_up_to(law: Law, cap: float) -> tuple[Floats, Floats]:
    if table := laws.atoms(law):
        return table
    if cap > 16 * _MOST_LATTICE_STEPS:
        raise ValueError("claims has too many values below the threshold; use a continuous law.")
    values = np.arange(laws.support(law)[0], cap)
    rest = law.sf(values[-1]) if values.size else 1.0
    return np.append(values, cap), np.append(law.pmf(values), rest)


def _landmarks(law: Law) -> Floats:
    """Quantiles that crowd towards both ends of the law."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tails = np.exp(-np.arange(0.7, 34, 0.1))
        return np.concatenate([law.support(), law.ppf(tails[:120]), law.isf(tails)])


def _lattice_step(law: Law, threshold: float) -> float | None:
    """Return the largest step that divides every value, unless it is too fine to use."""
    if not laws.is_discrete(law):
        return None
    values = table[0] if (table := laws.atoms(law)) else laws.support(law)[0] + np.arange(2.0)
    values, parts = values[values > 0], 1
    for value in values:
        parts = math.lcm(parts, Fraction(value / values[0]).limit_denominator(10**7).denominator)
        if threshold * parts > _MOST_LATTICE_STEPS * values[0]:
            return None
    return float(values[0] / parts) if values.size else None


def _mean_excess(law: Law, point: float) -> float:
    """Return E(X − point)⁺."""
    if table := laws.atoms(law):
        return float(np.maximum(table[0] - point, 0) @ table[1])
    highest = laws.support(law)[1]
    if point >= highest:
        return 0.0
    if math.isinf(highest) and laws.family(law) and not math.isfinite(laws.mean(law)):
        return math.inf
    if laws.is_discrete(law):
        return _discrete_mean_excess(law, point)
    width = float(law.ppf(0.75) - law.ppf(0.25))
    # Far out SciPy's tail may be the round-off in 1 - cdf, so there the density is integrated.
    far = float(law.isf(1e-4)) if laws.family(law) and math.isinf(highest) else math.inf
    rest = 0.0
    if point < far < math.inf:
        highest, rest = far, _mean_excess(law, far)

    def integrand(log_distance: float) -> float:
        with np.errstate(all="ignore"):
            distance = width * math.exp(log_distance)
            if point >= far:
                return float(
                    np.nan_to_num(np.exp(2 * np.log(distance) + law.logpdf(point + distance)))
                )
            return float(np.nan_to_num(distance * law.sf(point + distance)))

    end = math.log(min((highest - point) / width, 1e250))
    breaks = [b for b in (-10, -3, 0, 3, 6, 10, 20, 40, 80, 200) if b < end]
    area = integrate.quad(integrand, -45, end, points=breaks or None, epsabs=0, limit=200)[0]
    return math.inf if math.isinf(highest) and integrand(end) > 1e-4 * area else float(area) + rest


def _discrete_mean_excess(law: Law, point: float) -> float:
    start = float(law.median())
    values = start + math.floor(point - start) + np.arange(1.0, 2**16)
    terms = (values - point) * law.pmf(values)
    if terms[-1] <= 1e-16 * terms.max():
        return float(terms.sum())
    below = np.arange(laws.support(law)[0], point)  # a heavy tail: count what is missing instead
    return laws.mean(law) - point + float((point - below) @ law.pmf(below))


def _first_guess(loss: Compound, tail: float) -> float:
    """A typical total plus one rare claim."""
    rare = float(loss.claims.isf(min(max(tail / loss._number.mean, 1e-12), 0.5)))
    mean = loss.mean()
    typical = mean if math.isfinite(mean) else loss._number.mean * float(loss.claims.median())
    return typical + rare
