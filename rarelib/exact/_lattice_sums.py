"""The tail of a compound sum by a tilted fast Fourier transform (chapter 8).

On a lattice, the transform of the sum is the counts' generating function applied to
the transform of one claim. Round-off in the inverse transform is about 1e-16 of the
largest probability, which drowns a far tail. So the claims are tilted until the
threshold lies near the bulk, and the tilt is undone afterwards, on the log scale.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, special

from rarelib.core._logs import log_sum
from rarelib.core._types import Floats, Ints
from rarelib.models._compound.counts import Counts

MAX_POINTS = 2**23
_LOG_WRAPPED_MASS = -34.0  # what may wrap around the transform: about the round-off
_LOG_SLACK = 6.0  # a milder tilt gives up this much of the round-off's margin for a shorter grid


def log_lattice_mean(
    counts: Counts, masses: Floats, level: int, payoff: Callable[[Floats], Floats]
) -> float:
    """Return log E[payoff(S - level); S >= level and S > 0], where P(X = j) = masses[j]."""
    points = np.flatnonzero(masses > 0)
    log_masses = np.log(masses[points])
    if points[-1] == 0 or counts.largest * points[-1] < level + (payoff(np.zeros(1))[0] == 0):
        return -math.inf

    places, log_pooled = _pooled(points, masses[points])

    def cumulant(theta: float) -> float:
        return float(counts.cumulant(float(log_sum(log_pooled + theta * places))))

    theta, length = _tilt_and_length(cumulant, level, int(points[-1]))
    tilted = np.zeros(length)
    tilted[points] = np.exp(log_masses + theta * points)
    log_transform = counts.log_generating(fft.rfft(tilted))
    log_total = log_transform[0].real
    # A year without claims can hold nearly all the mass; leave it out of the round-off.
    log_empty = float(counts.log_generating(tilted[0]))
    if log_total - log_empty < 1:
        transform = special.expm1(log_transform - log_empty) * math.exp(log_empty - log_total)
    else:
        transform = np.exp(log_transform - log_total)
    excess = np.arange(level == 0, length - level, dtype=float)
    tail = fft.irfft(transform, length)[-excess.size :] @ (payoff(excess) * np.exp(-theta * excess))
    if not tail > 1e-11 * abs(transform[0]):
        raise ValueError("The tail is lost in round-off even after tilting; simulate it instead.")
    return math.log(tail) + float(log_total) - theta * level


def _pooled(points: Ints, masses: Floats) -> tuple[Floats, Floats]:
    """Merge points within 0.1% of each other, so that the search for a tilt is quick."""
    starts = np.flatnonzero(np.diff(np.floor(1000 * np.log1p(points)), prepend=-1))
    pooled = np.add.reduceat(masses, starts)
    return np.add.reduceat(masses * points, starts) / pooled, np.log(pooled)


def _tilt_and_length(cumulant: Callable[[float], float], level: int, top: int) -> tuple[float, int]:
    """A tilt whose Chernoff bound is nearly the best, and a grid that holds the tilted sum."""

    def chernoff(theta: float) -> float:
        return cumulant(theta) - theta * (level - 0.5)

    def falling(log_theta: float) -> bool:
        return chernoff(math.exp(log_theta) * 1.0001) < chernoff(math.exp(log_theta))

    best = math.exp(_bisect(falling, math.log(1e-3 / (level + 1)), math.log(100)))
    allowed = chernoff(best) + _LOG_SLACK
    theta = _bisect(lambda theta: chernoff(theta) > allowed, 0.0, best)
    base = cumulant(theta)
    steps = np.geomspace(0.01, 2 * (level + 1) ** 0.5 + 100, 30) / (level + 1)
    reach = min((cumulant(theta + step) - base - _LOG_WRAPPED_MASS) / step for step in steps)
    if not max(reach, level) < MAX_POINTS:
        raise ValueError(
            f"The transform needs more than {MAX_POINTS:,} points for these counts, claims and "
            "threshold; simulate instead."
        )
    return theta, fft.next_fast_len(int(max(reach, level, top)) + 2, real=True)


def _bisect(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Where a condition stops holding. Unlike Brent's method, this tolerates infinities."""
    for _ in range(18):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def spread_atoms(values: Floats, probabilities: Floats, step: float, top: int) -> Floats:
    """Share each atom between its two lattice neighbours so that the mean is kept."""
    position = np.minimum(values / step, top)
    below = np.minimum(position.astype(np.int64), top - 1)
    upper_share = position - below
    masses = np.bincount(below, probabilities * (1 - upper_share), top + 1)
    return np.asarray(masses + np.bincount(below + 1, probabilities * upper_share, top + 1))


def spread_density(sf: Callable[[Floats], Floats], kinks: Floats, step: float, top: int) -> Floats:
    """The same for a continuous law, capped at `top` steps.

    The lattice law exceeds j with the average of the tail over cell j. Cells are cut at
    `kinks`, so that the quadrature resolves a law that is narrow beside one step.
    """
    inside = kinks[(kinks > 0) & (kinks < top * step)] / step
    edges = np.union1d(np.arange(top + 1.0), inside)
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    offset = half / math.sqrt(3)
    areas = half * (sf(step * (middle - offset)) + sf(step * (middle + offset)))
    exceeds = np.bincount(edges[:-1].astype(np.int64), areas, top)
    return np.asarray(np.maximum(-np.diff(exceeds, prepend=1.0, append=0.0), 0))
