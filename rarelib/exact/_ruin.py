"""Ruin probabilities with light-tailed claims, without simulation (chapter 9)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, linalg, optimize, special

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._tilting import light_tailed, lundberg
from rarelib.core._types import Floats, Law

_MOST_PHASES = 1000


def exponential_ruin(
    claim_mean: float,
    capital: float,
    *,
    premium_rate: float,
    claim_rate: float | None = None,
    interarrival: Law | None = None,
    horizon: float = math.inf,
) -> float:
    """Return the ruin probability when claims are exponential.

    Parameters
    ----------
    claim_mean : float
        The mean claim size.
    capital, premium_rate, claim_rate, interarrival, horizon
        As in `rarelib.ruin_probability`. A finite horizon needs Poisson arrivals.
    """
    # Measure money in mean claims.
    claim_mean = check.positive("claim_mean", claim_mean)
    capital = check.non_negative("capital", capital) / claim_mean
    premium = check.positive("premium_rate", premium_rate) / claim_mean
    horizon = check.positive("horizon", horizon, allow_infinite=True)
    if (claim_rate is None) == (interarrival is None):
        raise ValueError("Give exactly one of claim_rate and interarrival.")
    if claim_rate is None:
        if horizon < math.inf:
            raise ValueError("A finite horizon needs Poisson arrivals; give claim_rate.")
        waits = laws.frozen_or_observed("interarrival", interarrival)
        laws.require_non_negative("interarrival", waits)
        at_zero = _renewal_ruin_at_zero(premium, waits)
    else:
        claim_rate = check.positive("claim_rate", claim_rate)
        if horizon < math.inf:
            return _ruin_by(claim_rate * horizon, capital, premium / claim_rate)
        at_zero = min(claim_rate / premium, 1.0)
    return at_zero * math.exp(-(1 - at_zero) * capital)


def phase_type_ruin(
    initial: ArrayLike,
    subgenerator: ArrayLike,
    capital: float,
    *,
    premium_rate: float,
    claim_rate: float,
) -> float:
    """Return the ruin probability when a claim is the lifetime of a finite Markov chain.

    Sums and mixtures of exponentials are of this kind. Gamma(2, 1) claims have
    ``initial=[1, 0]`` and ``subgenerator=[[-1, 1], [0, -1]]``.

    Parameters
    ----------
    initial : array
        The probabilities of starting in each phase; at most 1,000 phases.
    subgenerator : array
        The rates between phases. What a row lacks of summing to 0 is its rate of ending.
    capital, premium_rate, claim_rate
        As in `rarelib.ruin_probability`.
    """
    start, rates = _phase_type(initial, subgenerator)
    capital = check.non_negative("capital", capital)
    intensity = check.positive("claim_rate", claim_rate) / check.positive(
        "premium_rate", premium_rate
    )
    # Each new record of the deficit starts in these phases; ruin is the records outlasting capital.
    restart = -intensity * np.linalg.solve(rates.T, start)
    if restart.sum() >= 1:
        return 1.0
    records = rates - np.outer(rates.sum(axis=1), restart)
    decay = float(np.linalg.eigvals(records).real.max())
    steady = linalg.expm((records - decay * np.eye(len(start))) * capital)
    return float(restart @ steady.sum(axis=1)) * math.exp(decay * capital)


def cramer_lundberg(
    claims: Law, capital: float, *, premium_rate: float, claim_rate: float
) -> float:
    """Return the Cramér–Lundberg approximation C exp(−γu), exact as the capital u grows.

    Parameters
    ----------
    claims, capital, premium_rate, claim_rate
        As in `rarelib.ruin_probability`; the claims must have a light tail.
    """
    claims = laws.frozen_or_observed("claims", claims)
    laws.require_non_negative("claims", claims)
    capital = check.non_negative("capital", capital)
    premium = check.positive("premium_rate", premium_rate) / check.positive(
        "claim_rate", claim_rate
    )
    family, profit = light_tailed("claims", claims), premium - laws.mean(claims)
    if profit <= 0:
        return 1.0
    root = lundberg(
        lambda theta: family.cumulants(theta).kappa - math.log1p(premium * theta),
        -profit,
        family.upper,
        family.spread,
    )
    if root is None:
        raise ValueError("claims has no Lundberg root at this premium; simulate the ruin instead.")
    kappa, tilted_mean, _ = family.cumulants(root)
    return profit / (math.exp(kappa) * tilted_mean - premium) * math.exp(-root * capital)


def _renewal_ruin_at_zero(premium: float, waits: Law) -> float:
    """Solve q = E exp(−c (1 − q) W) for the ruin probability with no capital."""
    if premium * laws.mean(waits) <= 1:
        return 1.0
    mean_of = _averager(waits)

    def excess(root: float) -> float:
        return mean_of(lambda w: -np.expm1(-premium * root * w) / root) - 1

    # The root is 1 − q. Where q is tiny, only this last step keeps its digits.
    root = float(optimize.brentq(excess, 1e-9, 1 + 1e-9, xtol=1e-14))
    return mean_of(lambda w: np.exp(-premium * root * w))


def _averager(law: Law) -> Callable[[Callable[[Floats], Floats]], float]:
    """Return f ↦ E f(W). SciPy's own quadrature fails on a heavy tail or a large unit."""
    table = laws.atoms(law)
    if table is None and laws.is_discrete(law):
        return lambda function: float(law.expect(function, maxcount=10**6, tolerance=1e-14))
    if table is None:
        # Integrate over the logit of the quantile, which resolves both ends.
        nodes, weights = np.polynomial.legendre.leggauss(6)
        logits = (np.arange(0, 100, 0.125)[:, None] + (1 + nodes) / 16).ravel()
        shares = special.expit(-logits)
        masses = np.resize(weights / 16, shares.size) * shares * (1 - shares)
        with np.errstate(all="ignore"):
            points = np.concatenate([law.ppf(shares), law.isf(shares)])
        table = points, np.tile(masses, 2)
    values, chances = table
    return lambda function: float(np.nansum(chances * function(values)))


def _ruin_by(horizon: float, capital: float, premium: float) -> float:
    """Integrate the density of the time of ruin, for unit claim rate and unit mean claim."""

    def log_density(t: Floats) -> Floats:
        reach = capital + premium * t
        z = 2 * np.sqrt(t * reach)
        # I₀ − (ct / reach) I₂, written as a sum of positive terms.
        bessel = capital * special.ive(0, z) + premium * t * 2 * special.ive(1, z) / z
        return np.asarray(z - t - reach + np.log(bessel / reach))

    edges = horizon * np.union1d(np.geomspace(1e-12, 1, 200), np.linspace(0, 1, 201))
    pieces = integrate.tanhsinh(log_density, edges[:-1], edges[1:], log=True, maxlevel=6)
    return math.exp(special.logsumexp(pieces.integral.real))


def _phase_type(initial: ArrayLike, subgenerator: ArrayLike) -> tuple[Floats, Floats]:
    start, rates = np.asarray(initial, dtype=float), np.asarray(subgenerator, dtype=float)
    if start.ndim != 1 or not (start >= 0).all() or not math.isclose(start.sum(), 1):
        raise ValueError("initial must be a vector of probabilities that sum to 1.")
    check.count("The number of phases", start.size, most=_MOST_PHASES)
    if rates.shape != (start.size, start.size) or not np.isfinite(rates).all():
        raise ValueError(f"subgenerator must be a finite {start.size} × {start.size} matrix.")
    slack = 1e-12 * np.abs(rates).max()
    if (rates - np.diag(np.diag(rates)) < 0).any() or (rates.sum(axis=1) > slack).any():
        raise ValueError(
            "subgenerator needs non-negative rates off the diagonal and row sums of at most 0."
        )
    if np.linalg.eigvals(rates).real.max() >= -slack:
        raise ValueError("subgenerator has phases from which a claim never ends.")
    return start, rates
