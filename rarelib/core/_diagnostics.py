"""Signs that an average of simulated terms is not to be trusted (chapter 5).

The error bar of an average comes from the same draws as the average, so when the draws that
matter are missing, both are wrong together. Three symptoms give this away: few draws carry
the sum, few draws carry the variance, or the largest terms follow a tail with no variance.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core._types import Floats

# Below this many effective draws the normal approximation behind an error bar is poor.
FEWEST_HITS = 30
LONGEST_TAIL = 1000
_SHORTEST_TAIL = 20
_FEWEST_VARIANCE_CARRIERS = 4


def effective_sample_size(weights: ArrayLike, *, log: bool = False) -> float:
    """Return the number of equal weights that would be as informative, (Σw)² / Σw².

    Parameters
    ----------
    weights : array
        Importance weights, or the terms of an importance sampling average.
    log : bool
        Whether ``weights`` holds their logarithms.
    """
    sizes = _relative_sizes(weights, log)
    return float(sizes.sum() ** 2 / np.square(sizes).sum()) if sizes.size else 0.0


def pareto_index(weights: ArrayLike, *, log: bool = False) -> float:
    """Return the shape k of a generalised Pareto law fitted to the largest weights.

    The weights have finite moments of order below 1/k, so k > 1/2 signals an infinite
    variance and k < 0 a bounded tail. NaN means that there is no tail to fit: the
    weights are too few, or take only a few distinct values.

    Parameters
    ----------
    weights : array
        Importance weights, or the terms of an importance sampling average.
    log : bool
        Whether ``weights`` holds their logarithms.
    """
    sizes = _relative_sizes(weights, log)
    return fit_tail(sizes, sizes.size)


def tail_length(hits: int) -> int:
    return int(min(hits / 5, 3 * math.sqrt(hits), LONGEST_TAIL))


def fit_tail(largest: Floats, hits: int) -> float:
    """Fit the Pareto index to the ``largest`` of ``hits`` non-zero terms."""
    length = min(tail_length(hits), largest.size - 1)
    if length < _SHORTEST_TAIL:
        return math.nan
    tail = np.sort(largest)[-length - 1 :]
    resolution = 1e-11 * tail
    if np.count_nonzero(np.diff(tail) > resolution[1:]) < min(length / 2, _SHORTEST_TAIL):
        return math.nan
    excess = tail[1:] - tail[0]
    excess = excess[excess > resolution[0]] / excess[-1]
    # Average the profile likelihood over a grid of b = k / scale: unlike maximising it,
    # this cannot fail to converge, and it behaves for bounded tails.
    grid = np.arange(1, 61) - 0.5
    quartile = max(excess[excess.size // 4], 1e-290)
    slopes = (np.sqrt(grid.size / grid) - 1) / (3 * quartile) - 1
    slopes = slopes[slopes != 0]
    shapes = np.log1p(slopes[:, None] * excess).mean(axis=1)
    likelihood = special.softmax(excess.size * (np.log(slopes / shapes) - shapes))
    return float(np.log1p((likelihood * slopes).sum() * excess).mean())


def hit_warnings(n: int, hits: int, effective: float) -> list[str]:
    if hits == 0:
        return [
            f"None of the {n:,} draws hit the event, so this run gives at best an upper bound; "
            "use a method that aims at the event, or more draws."
        ]
    if hits < FEWEST_HITS:
        return [
            f"Only {hits} of the {n:,} draws contribute, too few for a reliable error bar; "
            "use more draws, or a method that aims at the event."
        ]
    if effective < FEWEST_HITS:
        return [
            f"The weights are degenerate: {n:,} draws are worth about {effective:.0f}. The "
            "estimate may be far too small and its error bar far too narrow."
        ]
    return []


def tail_warnings(index: float, hits: int, variance_carriers: float) -> list[str]:
    """Judge the largest terms; ``variance_carriers`` is (Σd²)² / Σd⁴ over deviations d."""
    # The fit is itself noisy, so 1/2 must be exceeded by one standard error of it.
    if index > 0.5 + 1.5 / math.sqrt(max(tail_length(hits), 1)):
        return [
            f"The largest terms have a heavy tail (Pareto index {index:.2f}, above 0.5), so the "
            "variance may be infinite and the error bar too narrow."
        ]
    if hits >= 1000 and variance_carriers < _FEWEST_VARIANCE_CARRIERS:
        return [
            "A handful of draws account for most of the variance, so the error bar is itself "
            "uncertain and may be too narrow; use more draws or another method."
        ]
    return []


def _relative_sizes(weights: ArrayLike, log: bool) -> Floats:
    """Return the non-zero absolute weights, divided by the largest."""
    values = np.asarray(weights, dtype=float).ravel()
    if np.isnan(values).any() or (values == np.inf).any():
        raise ValueError("weights holds NaN or infinity; pass finite weights.")
    logs: Floats = values[values > -np.inf] if log else np.log(np.abs(values[values != 0]))
    return np.exp(logs - logs.max()) if logs.size else logs
