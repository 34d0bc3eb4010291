"""Ruin probabilities without simulation (chapters 9 and 11).

Exponential and phase-type claims have formulas; see Asmussen and Albrecher (2010). For any other
claims there are bounds. By the Pollaczek–Khinchine formula, ruin is a geometric sum of ladder
heights passing the capital. Rounding every height down to a lattice makes ruin less likely, and
rounding up makes it more likely. On a lattice, conditioning on the first height gives

    psi(k) = rho * (P(height > k) + sum over j <= k of P(height = j) * psi(k - j)),

a recursion whose terms are all positive, so that small probabilities keep their digits.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, linalg, signal, special

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.exact._lattice_sums import untrusted
from rarelib.laws import Law, as_law, light_tailed, lundberg, require_non_negative

_MOST_PHASES, _MOST_CELLS = 1000, 200_000  # either takes several seconds


def exponential_ruin(
    claim_mean: float,
    capital: float,
    *,
    premium_rate: float,
    claim_rate: float | None = None,
    interarrival: Any = None,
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
        waits = as_law("interarrival", interarrival)
        require_non_negative("interarrival", waits)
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
    # Each new record of the deficit starts in these phases; ruin is the records outlasting capital.
    restart = -np.linalg.solve(rates.T, start) / _premium_a_claim(premium_rate, claim_rate)
    if restart.sum() >= 1:
        return 1.0
    records = rates - np.outer(rates.sum(axis=1), restart)
    decay = float(np.linalg.eigvals(records).real.max())
    steady = linalg.expm((records - decay * np.eye(len(start))) * capital)
    return float(restart @ steady.sum(axis=1)) * math.exp(decay * capital)


def cramer_lundberg(
    claims: Any, capital: float, *, premium_rate: float, claim_rate: float
) -> float:
    """Return the Cramér–Lundberg approximation C exp(−γu), exact as the capital u grows.

    Parameters
    ----------
    claims, capital, premium_rate, claim_rate
        As in `rarelib.ruin_probability`; the claims must have a light tail.
    """
    claims = as_law("claims", claims)
    require_non_negative("claims", claims)
    capital = check.non_negative("capital", capital)
    premium = _premium_a_claim(premium_rate, claim_rate)
    tilts, profit = light_tailed("claims", claims), premium - claims.mean
    if profit <= 0:
        return 1.0
    root = lundberg(
        lambda theta: tilts.cumulants(theta).kappa - math.log1p(premium * theta),
        -profit,
        tilts.upper,
        tilts.spread,
    )
    if root is None:
        raise ValueError("claims has no Lundberg root at this premium; simulate the ruin instead.")
    kappa, tilted_mean, _ = tilts.cumulants(root)
    return profit / (math.exp(kappa) * tilted_mean - premium) * math.exp(-root * capital)


def ruin_bounds(
    claims: Any, capital: float, *, premium_rate: float, claim_rate: float, cells: int = 10_000
) -> tuple[float, float]:
    """Return a lower and an upper bound on the probability of eventual ruin.

    Parameters
    ----------
    claims, capital, premium_rate, claim_rate
        As in `rarelib.ruin_probability`. The claims may be heavy-tailed, capped or observed.
    cells : int
        The number of lattice steps up to ``capital``, at most 200,000. The gap between the
        bounds shrinks like 1 / cells, and the time grows like cells².

    Examples
    --------
    >>> from scipy import stats
    >>> low, high = ruin_bounds(stats.lomax(3), 1000, premium_rate=1, claim_rate=1.5)
    >>> print(f"{low:.3e} {high:.3e}")
    3.029e-06 3.033e-06
    """
    law, capital = as_law("claims", claims), check.non_negative("capital", capital)
    require_non_negative("claims", law)
    load = law.mean / _premium_a_claim(premium_rate, claim_rate)
    cells = check.count("cells", cells, most=_MOST_CELLS)
    if not 0 < load < 1 or capital == 0:
        return min(load, 1.0), min(load, 1.0)
    heights, _ = law.integrated_tail(0.0)
    # tails[k] is the chance that there is a next ladder height and it exceeds k steps.
    tails = load * heights.sf(capital * np.arange(cells + 1) / cells)
    # The heights have a density, so a rounded-down sum that just reaches the capital is ruin.
    lower, upper = _recursion(tails[1:], tails), _recursion(tails, np.append(load, tails))
    if heights.trusted[1] < min(capital, heights.support[1]):
        known = np.maximum(tails - load * heights.sf(heights.trusted[1]), 0)
        if lower - _recursion(known[1:], known) > (upper - lower) / 10:
            raise untrusted("claims")
    return lower, upper


def _premium_a_claim(premium_rate: float, claim_rate: float) -> float:
    return check.positive("premium_rate", premium_rate) / check.positive("claim_rate", claim_rate)


def _recursion(forcing: Floats, tails: Floats) -> float:
    feedback = np.trim_zeros(np.diff(tails) + (np.arange(tails.size - 1) == 0), "b")
    return float(signal.lfilter([1.0], feedback, forcing)[-1])


def _renewal_ruin_at_zero(premium: float, waits: Law) -> float:
    """Solve q = E exp(−c (1 − q) W) for the ruin probability with no capital."""
    if premium * waits.mean <= 1:
        return 1.0

    def kappa(root: float) -> float:
        return waits.tilts.cumulants(-premium * root).kappa

    # The Lundberg root is 1 − q. Where q is tiny, only the last step keeps its digits.
    root = lundberg(lambda root: kappa(root) - math.log1p(-root), 1 - premium * waits.mean, 1, 1)
    return math.exp(kappa(root or 1.0))


def _ruin_by(horizon: float, capital: float, premium: float) -> float:
    """Integrate the density of the time of ruin, for unit claim rate and unit mean claim."""

    def log_density(t: Floats) -> Floats:
        reach = capital + premium * t
        z = 2 * np.sqrt(t) * np.sqrt(reach)
        # I₀ − (ct / reach) I₂, written as a sum of positive terms.
        bessel = capital * special.i0e(z) + premium * t * 2 * special.i1e(z) / z
        # z − t − reach, in a form that does not cancel when t is large.
        gap = (capital + (premium - 1) * t) / (np.sqrt(reach) + np.sqrt(t))
        return np.asarray(np.log(bessel / reach) - gap**2)

    # Even at a fair premium the density falls like t^(−3/2), so nothing is left by then.
    end = min(horizon, 1e40 * (1 + capital) ** 2)
    start = 1e-12 * min(end, 1)
    edges = np.geomspace(start, end, math.ceil(8 * math.log(end / start)))
    edges = np.union1d(edges, np.linspace(0, end, 201))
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
