"""A Markov-modulated Poisson process with a constant drain, and its paths (chapter 10).

Both the estimator in `crossing` and the exact value start from `ModulatedArrivals`.

A path that is 7.3 below the level needs at least 8 more arrivals, so `Process` leaps straight to
the eighth, after a gamma time, unless the chain switches first. The cost then grows with the number
of switches and hardly with the number of arrivals, which is what long bursts call for.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from rarelib.core import Floats, Ints
from rarelib.core import _checks as check
from rarelib.core._run import check_time

SwitchRates = Any  # the rates of switching, as SciPy's sparse rows, without the diagonal

MAX_STATES = 2000  # the stationary law is found densely, and set-up can grow as the cube
_BLOCK = 64  # states removed together, so that most of the work is one matrix product


@dataclass(frozen=True)
class ModulatedArrivals:
    """Rates are in units of the drain rate, so that nothing depends on the unit of time."""

    jumps: SwitchRates
    intensities: Floats
    start: Floats
    stationary: Floats
    drain_rate: float

    @classmethod
    def checked(
        cls,
        generator: ArrayLike,
        intensities: ArrayLike,
        drain_rate: float,
        start: int | ArrayLike | None,
    ) -> Self:
        drain_rate = check.positive("drain_rate", drain_rate)
        jumps = _checked_jumps(generator) / drain_rate
        rates = _one_for_each_state("intensities", intensities, jumps.shape[0]) / drain_rate
        first = None if start is None else _checked_start(start, rates.size)
        stationary = stationary_law(jumps)
        return cls(jumps, rates, stationary if first is None else first, stationary, drain_rate)

    @cached_property
    def leaving(self) -> Floats:
        return np.asarray(self.jumps.sum(axis=1))

    @property
    def load(self) -> float:
        """The mean intensity as a share of the drain rate."""
        return float(self.stationary @ self.intensities)

    def evident_answer(self, level: float) -> tuple[float, str] | None:
        """Return the crossing probability and the reason, if it is 0 or 1."""
        if level <= 0:
            return 1.0, "the process starts at or above the level"
        if level == np.inf:
            return 0.0, "the level is infinite"
        if self.load >= 1 - 1e-14:  # a load of exactly 1 may come out just below it
            return 1.0, "the mean intensity is not below drain_rate, so every level is reached"
        if not self.intensities.any():
            return 0.0, "nothing ever arrives"
        return None


@dataclass(frozen=True)
class Process:
    """One or more modulated processes side by side, their states numbered consecutively."""

    start: Floats
    mean_stay: Floats
    mean_wait: Floats  # between arrivals
    # State i jumps to destinations[k] for the first k with breakpoints[k] > i + a uniform draw.
    breakpoints: Floats
    destinations: Ints
    last_jump: Ints

    @classmethod
    def of(
        cls,
        chains: Sequence[SwitchRates],
        intensities: Floats,
        start: Floats,
    ) -> Self:
        breakpoints: list[Floats] = []
        destinations = []
        for jumps in chains:
            check_time()
            destinations.append(len(breakpoints) + jumps.indices.astype(np.intp))
            for rates in np.split(jumps.data, jumps.indptr[1:-1]):
                breakpoints.append(len(breakpoints) + np.minimum(np.cumsum(rates / rates.sum()), 1))
        with np.errstate(divide="ignore", over="ignore"):
            return cls(
                start / start.sum(),
                1 / np.concatenate([jumps.sum(axis=1) for jumps in chains]),
                1 / np.abs(intensities),
                np.concatenate(breakpoints),
                np.concatenate(destinations),
                np.cumsum([len(row) for row in breakpoints]) - 1,
            )

    def first_states(self, rng: np.random.Generator, size: int) -> Ints:
        return rng.choice(len(self.start), size, p=self.start)

    def leap(self, rng: np.random.Generator, state: Ints, gap: Floats) -> Floats:
        """Move each path, in place, to its next switch or its first chance to close the gap.

        Returns how far each rose.
        """
        check_time()
        arrived = np.ceil(gap)
        wait = rng.standard_gamma(arrived) * self.mean_wait[state]
        stay = rng.standard_exponential(gap.size) * self.mean_stay[state]
        switching = np.flatnonzero(stay < wait)
        # Given the time of the last arrival, those before it are uniform.
        earlier = arrived[switching].astype(np.int64) - 1
        arrived[switching] = rng.binomial(earlier, stay[switching] / wait[switching])
        rise = arrived - np.minimum(stay, wait)
        gap -= rise

        origin = state[switching]
        found = np.searchsorted(self.breakpoints, origin + rng.random(origin.size), side="right")
        state[switching] = self.destinations[np.minimum(found, self.last_jump[origin])]
        return rise

    def follow(
        self, rng: np.random.Generator, size: int, level: float, widest_gap: float = math.inf
    ) -> tuple[Floats, Ints, int]:
        """Run ``size`` paths until each crosses or sinks ``widest_gap`` below the level.

        Returns their last gaps below it and their last states, in no order, and the steps taken.
        """
        state, gap = self.first_states(rng, size), np.full(size, level)
        last_gaps, last_states, steps = [], [], 0
        while gap.size:
            steps += gap.size
            self.leap(rng, state, gap)
            going = (gap > 0) & (gap < widest_gap)
            if not going.all():
                last_gaps.append(gap[~going])
                last_states.append(state[~going])
                gap, state = gap[going], state[going]
        return np.concatenate(last_gaps), np.concatenate(last_states), steps


def generator_of(jumps: SwitchRates) -> Floats:
    matrix: Floats = jumps.toarray()
    np.fill_diagonal(matrix, -jumps.sum(axis=1))
    return matrix


def stationary_law(jumps: SwitchRates) -> Floats:
    """Return the stationary law by removing the states one by one.

    The algorithm, Grassmann, Taksar and Heyman's (1985), subtracts nothing, so the rarest state
    is as accurate as the commonest.
    """
    matrix = jumps.toarray(order="C")
    for end in range(len(matrix), 1, -_BLOCK):
        check_time()
        start = max(end - _BLOCK, 1)
        # Lower states than the first that is linked to the block, as in a band, are not affected.
        linked = matrix[:start, start:end].any(axis=1) | matrix[start:end, :start].any(axis=0)
        first = linked.argmax()
        rates, low = matrix[first:end, first:end], start - first
        for last in range(len(rates) - 1, low - 1, -1):
            rates[last, :last] += rates[last, last + 1 :] @ rates[last + 1 :, :last]
            rates[:last, last] += rates[:last, last + 1 :] @ rates[last + 1 :, last]
            rates[:last, last] /= rates[last, :last].sum()
        entering = np.flatnonzero(rates[:low, low:].any(axis=1))
        rates[entering, :low] += rates[entering, low:] @ rates[low:, :low]
    law = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        law[state] = law[:state] @ matrix[:state, state]
        law[: state + 1] /= law[: state + 1].sum()
    return law


def _finite_array(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers.")
    return array


def _checked_jumps(generator: ArrayLike) -> SwitchRates:
    shape: tuple[int, ...] = getattr(generator, "shape", ())
    if hasattr(generator, "toarray") and max(shape) <= MAX_STATES:
        generator = generator.toarray()
    if max(shape, default=0) <= MAX_STATES:
        matrix = _finite_array("generator", generator)
        shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"generator must be a square matrix, not of shape {shape}.")
    if shape[0] > MAX_STATES:
        raise ValueError(f"generator has {shape[0]:,} states, beyond the limit of {MAX_STATES:,}.")

    sums, diagonal = matrix.sum(axis=1), np.diag(matrix).copy()
    np.fill_diagonal(matrix, 0.0)
    if matrix.min() < 0:
        row, column = np.argwhere(matrix < 0)[0]
        raise ValueError(
            f"generator[{row}, {column}] is {matrix[row, column]:g}, but a rate of switching "
            "cannot be negative; only the diagonal is."
        )
    tolerance = 2e-9 * np.abs(diagonal)
    for row in np.flatnonzero(np.abs(sums) > tolerance)[:1]:
        remedy = "set each diagonal entry to minus the sum of the rest of its row"
        if np.allclose(sums, 1):
            remedy = "pass rates of switching, not a matrix of transition probabilities"
        elif (np.abs(matrix.sum(axis=0) + diagonal) <= tolerance).all():
            remedy = "its columns do, so transpose it"
        raise ValueError(
            f"The rows of generator must sum to zero, but row {row} sums to {sums[row]:g}; "
            f"{remedy}."
        )
    jumps = sparse.csr_array(matrix)
    classes, labels = csgraph.connected_components(jumps, connection="strong")
    if classes > 1:
        raise ValueError(
            f"generator is reducible: states 0 and {np.argmax(labels != labels[0])} do not each "
            "lead to the other; add the missing rates, or pass one closed class of states."
        )
    return jumps


def _one_for_each_state(name: str, values: ArrayLike, states: int) -> Floats:
    array = np.atleast_1d(_finite_array(name, values))
    if array.shape != (states,):
        raise ValueError(
            f"{name} must hold one number for each of the {states} states of generator, "
            f"not have shape {array.shape}."
        )
    if array.min() < 0:
        raise ValueError(f"{name}[{array.argmin()}] is {array.min():g}; it cannot be negative.")
    return array


def _checked_start(start: int | ArrayLike, states: int) -> Floats:
    if isinstance(start, str | numbers.Real):
        if isinstance(start, bool | str) or start not in range(states):
            raise ValueError(
                f"start must be a state from 0 to {states - 1}, a probability for each state, "
                f"or None for the stationary law, not {start!r}."
            )
        return (np.arange(states) == start).astype(float)
    law = _one_for_each_state("start", start, states)
    if abs(law.sum() - 1) > 1e-9:
        raise ValueError(f"The probabilities in start must sum to 1, not {law.sum():g}.")
    return law / law.sum()
