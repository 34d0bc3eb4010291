"""Tables of a law's quantiles against normal scores, far into both tails (chapter 13)."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

from rarelib.core import _laws
from rarelib.core._types import Floats, Law

FINEST_STEP = 1 / 512
_SPLINE_TOLERANCE = 1e-5  # in normal scores; a probability moves by about |z| times as much
_MOST_ATOMS = 2**20


def quantile_table(law: Law, grid: Floats) -> tuple[Floats, tuple[float, float]]:
    """F^-1(Phi(z)) on the grid, and the range of z in which it is not an extrapolation.

    A spline runs through exact quantiles, on a scale where the support is the whole line and
    the tails are nearly parabolas. Intervals are halved until it predicts their midpoints.
    """
    lower, upper = law.support()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        unfold, fold = _unfolding(law, lower, upper)

        def exact_nodes(z: Floats) -> tuple[Floats, Floats]:
            y = unfold(_checked_quantiles(law, z))
            lost = np.isnan(y) & (z > 0)
            if lost.any() and upper in (0, np.inf) and _has_own_tail(law):
                y[lost] = _bisect_tail(law, z[lost], fold)
            return z[np.isfinite(y)], y[np.isfinite(y)]

        z, y = exact_nodes(np.linspace(grid[0], grid[-1], 2 * int(2 * grid[-1]) + 1))
        if z.size < 3:
            raise ValueError(
                f"inputs holds {_laws.describe(law)}, whose quantiles SciPy cannot compute; "
                "check its parameters, or use method='crude'."
            )
        midpoints = (z[:-1] + z[1:]) / 2
        spline, step = CubicSpline(z, y), 0.5
        while midpoints.size and (step := step / 2) >= FINEST_STEP:
            new_z, new_y = exact_nodes(midpoints)
            missed = np.abs(spline(new_z) - new_y) > 16 * _SPLINE_TOLERANCE * spline(new_z, 1)
            z, order = np.unique(np.concatenate([z, new_z]), return_index=True)
            y = np.concatenate([y, new_y])[order]
            spline = CubicSpline(z, y)
            midpoints = np.concatenate([new_z[missed] - step / 2, new_z[missed] + step / 2])

        inside = np.clip(grid, z[0], z[-1])
        slopes = np.interp(grid, z[[0, -1]], (y[[2, -1]] - y[[0, -3]]) / (z[[2, -1]] - z[[0, -3]]))
        x = fold(spline(inside) + slopes * (grid - inside))
    x = np.maximum.accumulate(np.clip(x, max(lower, -1e300), min(upper, 1e300)))
    # Next to an end of the support, quantiles run out because floats do: nothing is lost.
    at_lower, at_upper = np.isclose(fold(y[[0, -1]]), [lower, upper], rtol=1e-11, atol=1e-250)
    return x, (-np.inf if at_lower else z[0], np.inf if at_upper else z[-1])


def _checked_quantiles(law: Law, z: Floats) -> Floats:
    """F^-1(Phi(z)), or NaN where SciPy's quantile does not lead back to its probability."""
    x = np.full(z.shape, np.nan)
    for side, quantile, tail in ((z <= 0, law.ppf, law.cdf), (z > 0, law.isf, law.sf)):
        # Some quantile functions raise an error far out; the nearer points are still wanted.
        for depth in (np.inf, 8.0, 5.0):
            chosen = side & (np.abs(z) <= depth)
            try:
                found = quantile(special.ndtr(-np.abs(z[chosen])))
                error = special.ndtri(tail(found)) + np.abs(z[chosen])
            except (ArithmeticError, RuntimeError, ValueError):
                continue
            x[chosen] = np.where(np.abs(error) < 1e-4, found, np.nan)
            break
    return x


def _has_own_tail(law: Law) -> bool:
    """Whether the tail is computed directly. SciPy's default, 1 - cdf, ends at 1e-16."""
    return type(law.dist)._sf is not stats.rv_continuous._sf


def _bisect_tail(law: Law, z: Floats, fold: Callable[[Any], Any]) -> Floats:
    """Unfolded upper quantiles from the tail function alone, or NaN where it fails too."""
    y, tail = np.zeros(z.shape), special.ndtr(-z)
    try:
        for step in 350 / 2.0 ** np.arange(45):
            y += np.where(law.sf(fold(y)) > tail, step, -step)
        return np.where(np.abs(special.ndtri(law.sf(fold(y))) + z) < 1e-4, y, np.nan)
    except (ArithmeticError, RuntimeError, ValueError):
        return np.full(z.shape, np.nan)


def _unfolding(
    law: Law, lower: float, upper: float
) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """An increasing map from the support onto the whole line, and its inverse."""
    if np.isfinite(lower) and np.isfinite(upper):
        return (
            lambda x: np.log(x - lower) - np.log(upper - x),
            lambda y: lower + (upper - lower) * special.expit(y),
        )
    if np.isfinite(lower):
        return lambda x: np.log(x - lower), lambda y: lower + np.exp(y)
    if np.isfinite(upper):
        return lambda x: -np.log(upper - x), lambda y: upper - np.exp(-y)
    low, centre, high = law.ppf([0.1, 0.5, 0.9])
    return (
        lambda x: np.arcsinh((x - centre) / (high - low)),
        lambda y: centre + (high - low) * np.sinh(y),
    )


def atom_table(law: Law, reach: float) -> tuple[Floats, Floats, tuple[float, float]]:
    """A discrete law's atoms, the scores at which each gives way to the next, the range covered."""
    lower, upper = law.support()
    trusted = [-np.inf, np.inf]
    if (table := _laws.atoms(law)) is not None:
        (atoms, mass), beyond = table, 0.0
    else:
        centre, ends = float(law.median()), []
        for bound, sign in ((lower, -1), (upper, 1)):
            trials = np.clip(
                centre + sign * 2.0 ** np.arange(np.log2(_MOST_ATOMS) + 1), lower, upper
            )
            with np.errstate(all="ignore"):
                done = (trials == bound) | (law.logpmf(trials) < special.log_ndtr(-reach))
            ends.append(trials[done.argmax() if done.any() else -1])
        atoms = np.arange(ends[0], ends[1] + 1)
        mass = law.pmf(atoms)
        beyond = float(law.sf(ends[1])) if mass[-1] > special.ndtr(-reach) else 0.0
        if mass.sum() < 0.999:
            raise ValueError(
                f"inputs holds {_laws.describe(law)}, which is spread over more than "
                f"{_MOST_ATOMS:,} values; replace it by a continuous law, or use method='crude'."
            )
        if beyond > 0:
            trusted[1] = -special.ndtri(beyond)
    # Each tail is summed from its own end, as 1 - cdf knows nothing below 1e-16.
    below, above = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1] + beyond
    cuts = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.asarray(atoms, dtype=float), cuts, (trusted[0], trusted[1])
