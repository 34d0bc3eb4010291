"""A user's Markov chain, run until it passes a level, falls to a floor or ends (chapter 15).

All paths take each step together, and a path is dropped as soon as its fate is known. Only the
current states are held, so memory does not grow with the length of a path. `_hitting_probability`
builds crude simulation and splitting on `Chain.advance`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rarelib.core import Floats, Ints
from rarelib.core import _checks as check
from rarelib.core._run import Run, check_time

States = NDArray[Any]  # shape (size, d)
Step = Callable[[np.random.Generator, States], ArrayLike]
OfStates = Callable[[States], ArrayLike]
Watch = Callable[[int, Ints, States, Floats], object]

# Without max_steps, a chain is taken never to stop if a tenth of its paths outlast this many
# steps, or any one of them ten times as many. Finding that out takes a few seconds.
_LONGEST_PATH = 100_000


def joined(groups: Iterable[Sequence[NDArray[Any]]]) -> tuple[NDArray[Any], ...]:
    """Concatenate the first arrays of all groups, the second arrays, and so on."""
    return tuple(np.concatenate(part) for part in zip(*groups, strict=True))


class Exits(NamedTuple):
    """The paths that passed the level or fell to the floor, and where they were then."""

    rows: Ints
    states: States
    clocks: Floats  # steps since the start of the whole path
    passed: NDArray[np.bool_]
    steps: int  # taken by all paths, the lost ones included


@dataclass(frozen=True)
class Chain:
    """The arguments of `hitting_probability`."""

    step: Step
    start: States  # shape (1, d)
    score: OfStates
    level: float
    stop: OfStates | None
    max_steps: float
    time_exponent: float = 0.0

    def begin(self, count: int) -> tuple[States, Floats]:
        return self.start.repeat(count, axis=0), np.zeros(count)

    def importance(self, states: States, clocks: Floats | float) -> Floats:
        """The importance function. It exceeds ``level`` exactly where the score does.

        With a positive ``time_exponent``, the distance still to go counts for more as
        ``max_steps`` draws near. The exponent 1/2 is ideal for a random walk without drift.
        """
        scores = check.returned("score", self.score(states), len(states), allow_infinite=True)
        if not self.time_exponent:
            return scores
        left = np.maximum(1 - clocks / self.max_steps, 0.5 / self.max_steps)
        return np.where(
            scores > self.level,
            scores,
            self.level - (self.level - scores) / left**self.time_exponent,
        )

    def stopped(self, states: States) -> NDArray[np.bool_]:
        if self.stop is None:
            return np.zeros(len(states), dtype=bool)
        flags = self.stop(states)
        if type(flags) is np.ndarray and flags.dtype == bool and flags.shape == (len(states),):
            return flags
        numbers = check.returned("stop", flags, len(states))
        if ((numbers != 0) & (numbers != 1)).any():
            raise ValueError("stop must return True or False for each state, not other numbers.")
        return numbers.astype(bool)

    def move(self, rng: np.random.Generator, states: States) -> States:
        moved = np.asarray(self.step(rng, states))
        if moved.dtype.kind not in "biuf":
            raise TypeError(f"step must return the new states as numbers, not {moved.dtype}.")
        if moved.shape != states.shape:
            raise ValueError(
                f"step returned shape {moved.shape}; it must return shape {states.shape}, "
                "one row for each state that it is given."
            )
        if moved.dtype.kind == "f" and math.isnan(moved.max()):
            raise ValueError("step returned NaN; every state must be made of numbers.")
        return moved

    def advance(
        self,
        rng: np.random.Generator,
        states: States,
        clocks: Floats,
        level: float,
        floor: float = -math.inf,
        watch: Watch | None = None,
    ) -> Exits:
        """Run each path until its importance exceeds ``level`` or is below ``floor``, or it ends.

        A path that is above ``level`` already passes at once. ``step`` may overwrite ``states``.
        Before each step ``watch`` sees the steps taken, the rows, their states and their
        importance, NaN for those just lost; if it returns True, all of them are abandoned.
        """
        rows, size = np.arange(len(states)), len(states)
        timed = self.max_steps < math.inf
        exits = [(rows[:0], states[:0], clocks[:0], np.zeros(0, dtype=bool))]
        taken = steps = 0
        while True:
            now = clocks[rows] + taken if timed else 0.0
            values = self.importance(states, now)
            ended = self.stopped(states)
            if timed:
                ended = ended | (now >= self.max_steps)
            # A state that both ends the path and is in the event counts as a hit.
            lost = ended & (values <= self.level)
            if watch and watch(taken, rows, states, np.where(lost, np.nan, values)):
                break
            leaving = values > level
            if floor > -math.inf:
                leaving |= values < floor
            done = leaving | lost
            if done.any():
                if (out := (leaving & ~lost).nonzero()[0]).size:
                    which, passed = rows[out], values[out] > level
                    exits.append((which, states.take(out, axis=0), clocks[which] + taken, passed))
                running = (~done).nonzero()[0]
                if not running.size:
                    break
                rows, states = rows[running], states.take(running, axis=0)
            if not timed and taken >= _LONGEST_PATH * (1 if 10 * rows.size > size else 10):
                raise ValueError(
                    f"The chain does not seem to stop: after {taken:,} steps, {rows.size:,} of "
                    f"{size:,} paths had neither met stop nor passed the level. Check stop, or "
                    "give max_steps."
                )
            check_time()
            states = self.move(rng, states)
            taken, steps = taken + 1, steps + rows.size
        rows, states, clocks, passed = joined(exits)
        return Exits(rows, states, clocks, passed, steps)


def checked_chain(
    step: Step,
    start: ArrayLike,
    score: OfStates,
    level: float,
    stop: OfStates | None,
    max_steps: int | None,
    run: Run,
) -> Chain:
    """Check the user's arguments, and settle the type of a state by trying a step."""
    check.function("step", step)
    check.function("score", score)
    if stop is None and max_steps is None:
        raise ValueError("Give stop, max_steps or both; otherwise a path that misses never ends.")
    if stop is not None:
        check.function("stop", stop)
    state = np.atleast_1d(start)
    if state.dtype.kind not in "biuf":
        raise TypeError(f"start must be an array of numbers, not of {state.dtype}.")
    if state.ndim != 1 or not state.size:
        raise ValueError(f"start must be one state, of shape (d,), not of shape {state.shape}.")
    if np.isnan(state).any():
        raise ValueError("start holds NaN; a state must be made of numbers.")
    level = check.number("level", level, allow_infinite=True)
    horizon = math.inf if max_steps is None else check.count("max_steps", max_steps, least=0)
    as_given, as_floats = (
        Chain(step, first[None], score, level, stop, horizon)
        for first in (state, state.astype(float))
    )
    if state.dtype.kind not in "iu":
        return as_given
    # With start=[0], a step that writes into its array would have its fractions cut off in
    # silence. So whole numbers become floats, unless the model needs them, as indices say.
    try:
        states, _ = as_floats.begin(100)
        as_floats.stopped(states)
        as_floats.importance(as_floats.move(run.generator(), states), 0.0)
    except Exception:  # a fault that is not about the type comes back in the run itself
        return as_given
    return as_floats
