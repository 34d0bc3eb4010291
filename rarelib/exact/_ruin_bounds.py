"""Bounds on the ruin probability for any claims, without simulation (chapter 11).

By the Pollaczek-Khinchine formula, ruin is a geometric sum of ladder heights passing the
capital. Rounding every height down to a lattice makes ruin less likely, and rounding up makes
it more likely. On a lattice, conditioning on the first height gives the recursion

    psi(k) = rho * (P(height > k) + sum over j <= k of P(height = j) * psi(k - j)),

whose terms are all positive, so that small probabilities keep their digits.
"""

import math

import numpy as np
from scipy import signal

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Law

MOST_CELLS = 200_000


def ruin_bounds(
    claims: Law, capital: float, *, premium_rate: float, claim_rate: float, cells: int = 10_000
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
    claims = laws.frozen_or_observed("claims", claims)
    laws.require_non_negative("claims", claims)
    capital = check.non_negative("capital", capital)
    intensity = check.positive("claim_rate", claim_rate) / check.positive(
        "premium_rate", premium_rate
    )
    cells = check.count("cells", cells, most=MOST_CELLS)
    load = intensity * laws.mean(claims)
    if not 0 < load < 1 or capital == 0:
        certain = load if load < 1 else 1.0
        return certain, certain
    # tails[k] is the chance that there is a next ladder height and it exceeds k steps.
    tails = intensity * _stop_loss(claims, capital * np.arange(cells + 1) / cells)
    masses = -np.diff(tails)
    # The heights have a density, so a rounded-down sum that just reaches the capital is ruin.
    lower = _recursion(tails[1:], masses)
    upper = _recursion(tails, np.append(0, masses))
    return lower, upper


def _recursion(tails: Floats, masses: Floats) -> float:
    feedback = -np.trim_zeros(masses, "b") if masses.any() else np.zeros(1)
    feedback[0] += 1
    return float(signal.lfilter([1.0], feedback, tails)[-1])


def _stop_loss(claims: Law, points: Floats) -> Floats:
    """E(X - t)+ at increasing points t: the integral of the tail from t on."""
    lowest, highest = laws.support(claims)
    table = laws.atoms(claims)
    if table is None and laws.is_discrete(claims):
        check.count("The number of claim sizes below capital", math.ceil(points[-1]), most=10**7)
        values = np.arange(lowest, max(points[-1], lowest) + 1)
        masses, rest = claims.pmf(values), float(claims.sf(values[-1]))
        # One atom at their mean stands for all larger claims.
        centre = (claims.mean() - masses @ values) / rest if rest > 1e-12 else values[-1] + 1
        table = np.append(values, centre), np.append(masses, rest)
    if table is not None:
        edges = np.union1d(points, table[0])
        beyond = np.append(np.cumsum(table[1][::-1])[::-1], 0)
        areas = np.diff(edges) * beyond[np.searchsorted(table[0], edges[:-1], side="right")]
    else:
        # Geometric steps resolve claims that are small beside a cell, and the far tail.
        steps = lowest + laws.mean(claims) * np.exp(np.arange(-25, 250, 0.02))
        edges = np.union1d(points, np.minimum(np.append(steps, lowest), highest))
        areas = _areas_under_tail(claims, edges)
        areas[-1] += _rest(areas)
    integrals = np.append(np.cumsum(areas[::-1])[::-1], 0)
    return np.asarray(integrals[np.searchsorted(edges, points)])


def _areas_under_tail(claims: Law, edges: Floats) -> Floats:
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges) / 2
    offsets = half * (1 + nodes[:, None])
    inside, near = edges[:-1] + offsets, half.size
    # Far out SciPy's tail may be the round-off in 1 - cdf, so there the density is integrated.
    if laws.family(claims) and math.isinf(laws.support(claims)[1]):
        near = min(int(np.searchsorted(edges, claims.isf(1e-6))), near - 2)
    with np.errstate(all="ignore"):
        areas = half[:near] * (weights @ np.nan_to_num(claims.sf(inside[:, :near])))
        if near == half.size:
            return np.asarray(areas)
        pieces = half[near:] * np.nan_to_num(claims.pdf(inside[:, near:]), posinf=0)
    masses = weights @ pieces
    beyond = np.cumsum(np.append(masses[1:], _rest(masses))[::-1])[::-1]
    return np.append(areas, 2 * half[near:] * beyond + weights @ (offsets[:, near:] * pieces))


def _rest(terms: Floats) -> float:
    """A power tail goes on past the last of ``terms`` as a geometric series."""
    return float(terms[-1] / (terms[-2] / terms[-1] - 1)) if 0 < terms[-1] < terms[-2] else 0.0
