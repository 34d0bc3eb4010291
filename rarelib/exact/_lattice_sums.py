"""The tail and the mean excess of a sum, by a tilted fast Fourier transform (chapter 8).

On a lattice, the transform of the sum is the counts' generating function applied to the
transform of one claim. Round-off in the inverse transform is about 1e-16 of the largest
probability, which drowns a far tail. So the claims are tilted until the threshold lies near
the bulk, and the tilt is undone afterwards, on the log scale; compare Grübel and Hermesmeier
(1999). The transform is circular, so it need only be as long as the tilted sum is wide.

Claims that are not on a lattice are moved to one, keeping their mean. The error of that falls
like the square of the step, so Richardson's rule extrapolates to the limit, and steps are halved
until two such limits agree.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from scipy import fft, special

from rarelib.core import Floats, Ints
from rarelib.core._tally import log_sum
from rarelib.laws import Law
from rarelib.models._sums.counts import Counts

Payoff = Callable[[Floats], Floats]

_TOLERANCE = 1e-5  # between successive extrapolations; the finer is usually far closer
# Steps up to the largest claim that matters. The most take about a second, and 200 MB.
_FEWEST_STEPS, _MOST_STEPS, _MOST_POINTS = 2**11, 2**21, 2**23
_LOG_WRAPPED_MASS = -34.0  # what may wrap around the transform: about the round-off
_LOG_SLACK = 6.0  # a milder tilt gives up this much of the round-off's margin for a shorter grid


class _LostInRoundOff(ValueError):
    """The transform cannot tell the answer from zero."""


def log_transformed(
    name: str,
    law: Law,
    counts: Counts,
    threshold: float,
    *,
    excess: bool = False,
    ties: bool = False,
) -> float:
    """Return log P(S > threshold), or with ``excess`` log E(S − threshold)⁺.

    ``ties`` counts an atom at the threshold too, if the law has a density beside its atoms.
    """
    if law.cdf(-np.finfo(float).tiny) > _TOLERANCE / 1000 / max(counts.mean, 1):
        raise ValueError(f"The transform needs {name} that are not negative; simulate instead.")

    def on_lattice(step: float, level: int, spread: bool, known_only: bool = False) -> float:
        # Capping the claims just past the threshold changes no exceedance.
        top = max(math.ceil(min(level + 1, law.support[1] / step)), 1)
        masses = _masses(law, step, top, spread)
        if known_only:
            masses[math.ceil(law.trusted[1] / step) + 1 :] = 0
        if excess:
            log_mean = log_lattice_mean(counts, masses, level, np.positive) + math.log(step)
            if law.past_ties(top * step) >= law.support[1]:
                return log_mean
            return float(np.logaddexp(log_mean, math.log(counts.mean) + law.log_excess(top * step)))
        # Half of what was spread onto the threshold came from above it, but none of a true tie.
        log_mean = log_lattice_mean(
            counts, masses, level, lambda over: np.where(over, 1, spread / 2)
        )
        if spread and unit and (log_tie := _log_tie(law, counts, step, level)) > -math.inf:
            half = min(math.exp(log_tie - log_mean) / 2, 1 - 1e-15)
            log_mean += math.log1p(half if ties else -half)
        return log_mean

    if step := lattice_step(law, threshold):
        level, unit = math.floor(law.past_ties(threshold) / step), None
        result, coarse = on_lattice(step, level, False), (step, level, False)
    else:
        # Where atoms can add up to the threshold exactly, every lattice must hold them.
        unit = _common_step(law, np.append(law.atoms[0], threshold), threshold / _FEWEST_STEPS)
        steps = round(threshold / unit) if unit and law.has_atoms else 1
        steps *= 2 ** math.ceil(math.log2(_FEWEST_STEPS / steps))
        most = _MOST_STEPS * max(threshold / law.support[1], 1)
        result = _extrapolated(lambda k: on_lattice(threshold / k, k, True), steps, most, law)
        coarse = threshold / steps / 8, 8 * steps, True
    if law.trusted[1] < min(threshold, law.support[1]):
        try:
            guessed = on_lattice(*coarse) - on_lattice(*coarse, known_only=True)
        except _LostInRoundOff:
            guessed = math.inf
        if guessed > _TOLERANCE:
            raise untrusted(name)
    return result


def untrusted(name: str) -> ValueError:
    return ValueError(
        f"The answer depends on the tail of {name} further out than that law could be computed; "
        "give the law a _logpdf or an exact _sf."
    )


def _extrapolated(at: Callable[[int], float], steps: int, most: float, law: Law) -> float:
    """The limit of ``at(steps)``. Atoms put jumps in the density, and a first-order error."""
    weights = np.array([1, -6, 8] if law.has_atoms and not law.discrete else [-1, 4]) / 3
    logs: list[float] = []
    previous = math.nan
    while steps <= most:
        logs.append(at(steps))
        if logs[-1] == -math.inf:
            return -math.inf
        limit = float(weights @ logs[-weights.size :]) if len(logs) >= weights.size else math.nan
        if abs(limit - previous) < _TOLERANCE:
            return limit
        if abs(limit - previous) > _TOLERANCE * (most / steps) ** 5:
            break  # the gap falls like the fourth power of the step, so it cannot close in time
        steps, previous = 2 * steps, limit
    raise ValueError(
        f"The transform does not settle within {_MOST_STEPS:,} steps: the claims are too small "
        "beside the threshold, or the sum has large atoms near it. Simulate instead."
    )


def log_lattice_mean(counts: Counts, masses: Floats, level: int, payoff: Payoff) -> float:
    """Return log E[payoff(S - level); S >= level and S > 0], where P(X = j) = masses[j]."""
    points = np.flatnonzero(masses > 0)
    least = level + (payoff(np.zeros(1))[0] == 0)
    if not points.any() or counts.support[1] * points[-1] < least:
        return -math.inf
    places, log_pooled = _pooled(points, masses[points])

    def cumulant(theta: float) -> float:
        return float(counts.coarse.cumulant(float(log_sum(log_pooled + theta * places))))

    theta, first, length = _tilt_and_window(cumulant, level)
    log_tilted = np.log(masses[points]) + theta * points
    tilted = np.bincount(points % length, np.exp(log_tilted), length)
    log_transform = counts.log_generating(fft.rfft(tilted))
    log_total = log_transform[0].real
    # A year without claims can hold nearly all the mass; leave it out of the round-off.
    log_empty = float(counts.log_generating(masses[0]))
    if log_total - log_empty < 1:
        transform = special.expm1(log_transform - log_empty) * math.exp(log_empty - log_total)
    else:
        transform = np.exp(log_transform - log_total)
    totals = np.arange(max(level, first, 1), first + length)
    over = (totals - level).astype(float)
    tail = fft.irfft(transform, length)[totals % length] @ (payoff(over) * np.exp(-theta * over))
    if not tail > 1e-11 * abs(transform[0]):
        raise _LostInRoundOff("The tail is lost in round-off even after tilting; simulate it.")
    return math.log(tail) + float(log_total) - theta * level


def _pooled(points: Ints, masses: Floats) -> tuple[Floats, Floats]:
    """Merge points within 0.1% of each other, so that the search for a tilt is quick."""
    starts = np.flatnonzero(np.diff(np.floor(1000 * np.log1p(points)), prepend=-1))
    pooled = np.add.reduceat(masses, starts)
    return np.add.reduceat(masses * points, starts) / pooled, np.log(pooled)


def _tilt_and_window(cumulant: Callable[[float], float], level: int) -> tuple[float, int, int]:
    """A tilt whose Chernoff bound is nearly the best; the start and length of the tilted sum."""

    def chernoff(theta: float) -> float:
        return cumulant(theta) - theta * (level - 0.5)

    def falling(log_theta: float) -> bool:
        return chernoff(math.exp(log_theta) * 1.0001) < chernoff(math.exp(log_theta))

    best = math.exp(_bisect(falling, math.log(1e-3 / (level + 1)), math.log(100)))
    allowed = chernoff(best) + _LOG_SLACK
    theta = _bisect(lambda theta: chernoff(theta) > allowed, 0.0, best)
    base = cumulant(theta) + _LOG_WRAPPED_MASS
    steps = np.geomspace(0.01, 2 * (level + 1) ** 0.5 + 100, 30) / (level + 1)
    last = max(min((cumulant(theta + step) - base) / step for step in steps), level)
    first = max(0, *((base - cumulant(theta - step)) / step for step in steps))
    if not last - first < _MOST_POINTS:
        raise ValueError(
            f"The transform needs more than {_MOST_POINTS:,} points for these counts, claims and "
            "threshold; simulate instead."
        )
    return theta, int(first), fft.next_fast_len(int(last - first) + 3, real=True)


def _bisect(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Where a condition stops holding. Unlike Brent's method, this tolerates infinities."""
    for _ in range(18):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _masses(law: Law, step: float, top: int, spread: bool) -> Floats:
    """The law on 0, 1, ..., ``top`` steps, capped there; ``spread`` if it is not on them already.

    Spreading keeps the mean: the lattice law exceeds j with the average of the tail over cell j.
    """
    if law.discrete:
        values, logs = law.values_between(-math.inf, top * step)
        position = np.append(np.maximum(values, 0) / step, top)
        position = np.minimum(position if spread else np.rint(position), top)
        chances = np.append(np.exp(logs), law.sf(top * step))
        below = np.minimum(position.astype(np.intp), top - 1)
        masses = np.bincount(below, chances * (below + 1 - position), top + 1)
        return np.asarray(masses + np.bincount(below + 1, chances * (position - below), top + 1))
    # Cutting the cells at quantiles resolves a law that is narrow beside one step.
    cuts = np.append(law.from_logit(np.arange(-12, 34, 0.1)), [*law.support, *law.knots]) / step
    edges = np.union1d(np.arange(top + 1.0), cuts[(cuts > 0) & (cuts < top)])
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    offset = half / math.sqrt(3)  # Gauss's two-point rule
    areas = half * (law.sf(step * (middle - offset)) + law.sf(step * (middle + offset)))
    exceeds = np.bincount(edges[:-1].astype(np.intp), areas, top)
    return np.asarray(np.maximum(-np.diff(exceeds, prepend=1.0, append=0.0), 0))


def _log_tie(law: Law, counts: Counts, step: float, level: int) -> float:
    """The log chance that every claim is an atom, and that they add up to ``level`` steps."""
    values, logs = law.values_between(0, (level + 0.5) * step)
    masses = np.bincount(np.rint(values / step).astype(np.intp), np.exp(logs), 1).astype(float)
    try:
        return log_lattice_mean(counts, masses, level, lambda over: np.where(over, 0.0, 1.0))
    except _LostInRoundOff:
        return -math.inf


def lattice_step(law: Law, threshold: float) -> float | None:
    """Return the largest step that divides every value, unless it is too fine to use."""
    if not law.discrete:
        return None
    return _common_step(law, law.atoms[0], min(threshold, 16 * law.support[1]) / _MOST_STEPS)


def atom_step(law: Law, threshold: float) -> float | None:
    """The same for the atoms alone, if the coarsest lattice up to the threshold holds them."""
    return _common_step(law, law.atoms[0], threshold / _FEWEST_STEPS)


def _common_step(law: Law, values: Floats, finest: float) -> float | None:
    values, parts = values[values > 0], 1
    while values.size and (step := float(values[0]) / parts) >= finest:
        ratios = values / step
        apart = np.abs(ratios - np.rint(ratios)) > law.tie_slack * ratios
        if not apart.any():
            return step
        # The simplest fraction that the first stray value cannot be told from.
        ratio = float(ratios[np.argmax(apart)])
        fractions = (Fraction(ratio).limit_denominator(4**k) for k in range(1, 20))
        parts *= next(f for f in fractions if abs(f - ratio) <= law.tie_slack * ratio).denominator
    return None
