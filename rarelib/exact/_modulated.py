"""The exact crossing probability of modulated arrivals, with no change of measure (chapter 10).

Arrivals raise N(t) - ct by 1, so it reaches b if and only if N((n - b) / c) >= n for some integer
n. Seen at those times, which are 1 / c apart, the process is a walk on the integers that never
falls by more than 1 a step. Its ladder heights follow from one matrix equation, and the crossing
probability from a renewal recursion in which every term is positive, so that it keeps its relative
accuracy however small it gets.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.models._modulated.arrivals import ModulatedArrivals, generator_of

# These limits keep a call to seconds: the work grows as the level, as the cube of the states, and
# as the square of the arrivals allowed in one step of the walk.
MAX_STATES, MAX_LEVEL = 100, 1_000_000
_MAX_COUNTS, _MAX_COUNTS_BY_STATES = 2048, 12_800
_MAX_STIFFNESS = 1e8  # round-off in the transition matrices grows with the number of events a step
_TOLERANCE = 1e-9  # on the logarithm, between one number of arrivals allowed and twice as many
_NEGLIGIBLE = 1e-13  # a chance of more arrivals than that, near round-off


def mmpp_crossing(
    generator: ArrayLike,
    intensities: ArrayLike,
    level: float,
    *,
    drain_rate: float,
    start: int | ArrayLike | None = None,
    log: bool = False,
) -> float:
    """Return the probability that N(t) − ``drain_rate`` · t ever reaches ``level``.

    Parameters
    ----------
    generator, intensities, level, drain_rate, start
        As in `rl.mmpp_crossing`, with at most 100 states and a level of at most 1,000,000.
    log : bool
        Return the natural logarithm, which stays right where the probability underflows.

    Examples
    --------
    >>> f"{mmpp_crossing([[-1, 1], [2, -2]], [1, 4], 60, drain_rate=3, start=0):.6e}"
    '3.194753e-12'
    """
    arrivals = ModulatedArrivals.checked(generator, intensities, drain_rate, start)
    level = check.number("level", level, allow_infinite=True)
    if answer := arrivals.evident_answer(level):
        log_value = 0.0 if answer[0] else -math.inf
    else:
        log_value = min(0.0, _log_crossing(arrivals, level))
    return log_value if log else math.exp(log_value)


def _log_crossing(arrivals: ModulatedArrivals, level: float) -> float:
    """Allow ever more arrivals a step, until the answer stops changing."""
    states = len(arrivals.intensities)
    if states > MAX_STATES:
        raise ValueError(
            f"generator has {states} states, above the limit of {MAX_STATES}; use rl.mmpp_crossing"
        )
    if level > MAX_LEVEL:
        raise ValueError(f"level={level:g} is above the limit of {MAX_LEVEL:,}")
    generator, intensities = generator_of(arrivals.jumps), arrivals.intensities
    if np.max(intensities - np.diag(generator)) > _MAX_STIFFNESS:
        raise ValueError(
            f"generator or intensities hold a rate above the limit of {_MAX_STIFFNESS:g} times "
            "drain_rate"
        )

    whole_level = math.ceil(level)
    most_counts = min(_MAX_COUNTS, _MAX_COUNTS_BY_STATES // states)
    previous = math.nan
    for counts in (2**power for power in range(4, most_counts.bit_length())):
        if _chance_of_burst(generator, intensities, counts) > _NEGLIGIBLE:
            continue
        steps = _count_matrices(generator, intensities, counts)
        if steps[-1].sum(axis=1).max() > _NEGLIGIBLE or steps.sum(axis=(0, 2)).min() < 0.999:
            continue
        first_step = _count_matrices(
            (whole_level - level) * generator, (whole_level - level) * intensities, counts
        )
        recent, log_scale = _renewal(_ladder_heights(steps, arrivals.stationary), whole_level)
        log_value = (
            math.log(np.einsum("i,nij,nj->", arrivals.start, first_step, recent)) + log_scale
        )
        if abs(log_value - previous) < _TOLERANCE * max(1.0, -log_value):
            return log_value
        previous = log_value
    raise ValueError(
        f"intensities are too bursty for the exact method: more than {counts // 2} arrivals can "
        "fall in the time that one takes to drain; use rl.mmpp_crossing"
    )


def _chance_of_burst(generator: Floats, intensities: Floats, counts: int) -> float:
    """Return the greatest chance of `counts` arrivals in unit time without a switch."""
    rates = intensities - np.diag(generator)
    return float(np.max((intensities / rates) ** counts * special.gammainc(counts, rates)))


def _count_matrices(generator: Floats, intensities: Floats, counts: int) -> Floats:
    """Return A[n, i, j] = P(n arrivals in unit time, ending in j | starting in i), n < `counts`.

    By uniformisation over a short time and repeated squaring, which subtract nothing.
    """
    states = len(intensities)
    rate = max(float(np.max(intensities - np.diag(generator))), 1.0)
    squarings = math.ceil(math.log2(rate))
    duration = 0.5**squarings
    no_arrival = duration * (generator + np.diag(rate - intensities))
    term = np.zeros((counts, states, states))
    term[0] = math.exp(-rate * duration) * np.eye(states)
    total = term.copy()
    for events in range(1, min(counts + states + 20, 170)):  # 1 / 170! underflows
        arrived = term[:-1] * (duration * intensities)
        term = term @ no_arrival
        term[1:] += arrived
        term /= events
        total += term
    for _ in range(squarings):
        half, total = total, np.zeros_like(total)
        for count in range(counts):
            total[count:] += half[count] @ half[: counts - count]
    return total


def _tail_sums(steps: Floats, descent: Floats) -> Floats:
    """Return B[n] = sum over k >= n of steps[k] @ descent^(k - n)."""
    sums = steps.copy()
    for count in range(len(steps) - 2, -1, -1):
        sums[count] += sums[count + 1] @ descent
    return sums


def _descent_matrix(steps: Floats) -> Floats:
    """Return the law G of the state in which the walk first falls by 1; G = Σ A[n] G^n."""
    identity = np.eye(steps.shape[1])
    descent = np.zeros_like(identity)
    for _ in range(60):
        correction = _newton_step(_tail_sums(steps, descent), descent)
        descent = np.maximum(descent + correction, 0.0)
        if np.abs(correction).max() < 1e-12:
            break
    # Newton's method gets the large entries right. This positive iteration mends the tiny ones, of
    # rare states.
    for _ in range(2000):
        previous = descent / descent.sum(axis=1, keepdims=True)
        descent = np.maximum(
            np.linalg.solve(identity - _tail_sums(steps, previous)[1], steps[0]), 0.0
        )
        if np.allclose(
            descent / descent.sum(axis=1, keepdims=True), previous, rtol=1e-11, atol=1e-300
        ):
            break
    return descent / descent.sum(axis=1, keepdims=True)


def _newton_step(sums: Floats, descent: Floats) -> Floats:
    """Solve X − Σ sums[n + 1] X G^n = sums[0] − G, column by column in the Schur basis of G."""
    states = len(descent)
    triangle, basis = linalg.schur(descent, output="complex")
    powers = np.empty((len(sums) - 1, states, states), dtype=complex)
    powers[0] = np.eye(states)
    for exponent in range(1, len(powers)):
        powers[exponent] = powers[exponent - 1] @ triangle
    solution = (sums[0] - descent) @ basis
    for column in range(states):
        known = np.einsum(
            "nij,nj->i", sums[1:], powers[:, :column, column] @ solution[:, :column].T
        )
        matrix = np.eye(states) - np.tensordot(powers[:, column, column], sums[1:], axes=1)
        solution[:, column] = np.linalg.solve(matrix, solution[:, column] + known)
    return np.asarray((solution @ basis.conj().T).real)


def _ladder_heights(steps: Floats, stationary: Floats) -> Floats:
    """Return H[h − 1, i, j] = P(the first rise above the start is by h, in j | starting in i).

    Visits below the start before a rise are, read backwards in time, descents of the reversed walk.
    """

    def reverse(matrices: Floats) -> Floats:
        return matrices.transpose(0, 2, 1) * (stationary / stationary[:, None])

    reversed_steps = reverse(steps)
    # weak[0] is a return to the starting height, after which the walk tries again.
    weak = reverse(_tail_sums(reversed_steps, _descent_matrix(reversed_steps))[1:])
    return np.maximum(np.linalg.solve(np.eye(len(stationary)) - weak[0], weak[1:]), 0.0)


def _renewal(heights: Floats, level: int) -> tuple[Floats, float]:
    """Return U and s: exp(s) U[n, i] is the chance of ever rising by `level` − n from state i."""
    kernel = np.concatenate(heights, axis=1)
    recent = np.ones((len(heights) + 2, heights.shape[1]))
    log_scale = 0.0
    for _ in range(level):
        newest = kernel @ recent[:-2].ravel()
        recent[1:], recent[0] = recent[:-1], newest
        if (largest := newest.max()) < 1e-10:
            recent /= largest
            log_scale += math.log(largest)
    return recent, log_scale
