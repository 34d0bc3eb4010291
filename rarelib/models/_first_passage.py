"""Follow many random walks at once until each one stops (chapters 7 and 9)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rarelib.core._diagnostics import FEWEST_HITS
from rarelib.core._tally import Tally
from rarelib.core._types import Floats, Shape

# draw(rng, shape) returns the steps, and how long each takes if the walk keeps a clock.
Steps = Callable[[np.random.Generator, Shape], tuple[Floats, Floats | None]]

MOST_STEPS_A_PATH = 10**7
_ABANDON_FACTOR = 1e-6
_STEPS_A_CHUNK = 2**22
_STEPS_BY_DEFAULT = 2 * 10**8
# With fewer walks than this, one step for each is too little work for one NumPy call.
_FEW_WALKS = 2**10
_TRIAL_WALKS, _LONGEST_TRIAL = 2**13, 20


class Passage(NamedTuple):
    """Where and when each walk stopped, in no particular order."""

    position: Floats
    clock: Floats
    steps: int


def plan(steps_a_path: float, culprit: str, *, fast_steps: bool = False) -> dict[str, Any]:
    """Size the chunks and the default run for paths of this typical length."""
    if not steps_a_path <= MOST_STEPS_A_PATH:
        raise ValueError(
            f"A path would take about {steps_a_path:.2g} steps, beyond the limit of "
            f"{MOST_STEPS_A_PATH:,}; {culprit}."
        )
    steps_a_path = max(steps_a_path, 1)
    paths = int(np.clip(_STEPS_A_CHUNK / steps_a_path, 1, 2**16))
    default_n = int(np.clip(_STEPS_BY_DEFAULT / steps_a_path, 100, 100_000))
    if fast_steps:  # threads overlap well only in long NumPy calls, which these can afford
        return {"first_chunk": max(paths // 8, 1), "chunk_size": 4 * paths, "default_n": default_n}
    return {"chunk_size": paths, "default_n": default_n}


def abandoning(root: float, level: float, log_slack: float = 0.0) -> dict[str, float]:
    """Return the ``floor`` at which crude simulation gives a path up, and the ``bias_bound``.

    A rise of x must have a chance of at most exp(log_slack − root · x).
    """
    return {
        "floor": (math.log(_ABANDON_FACTOR) - log_slack) / root,
        "bias_bound": _ABANDON_FACTOR * math.exp(-root * level),
    }


def degenerates(simulate: Callable[[np.random.Generator, int], Tally], steps_a_path: float) -> bool:
    """Whether tilting fails, as it can if a step or two decide and they overshoot by far.

    The trial has its own fixed seed, so the choice of method depends on the problem alone.
    """
    if steps_a_path > _LONGEST_TRIAL:
        return False
    return simulate(np.random.default_rng(0), _TRIAL_WALKS).effective_size < FEWEST_HITS


def first_passage(
    draw: Steps,
    rng: np.random.Generator,
    size: int,
    level: float,
    *,
    floor: float = -math.inf,
    horizon: float = math.inf,
) -> Passage:
    """Run ``size`` walks from 0 until each is above ``level``, below ``floor`` or out of time."""
    position = np.zeros(size)
    clock = np.zeros(size) if horizon < math.inf else None
    ends: list[Floats] = []
    end_times: list[Floats] = []
    steps = age = 0
    while position.size:
        # Taking several steps at once wastes those after the stop, so keep them a small share.
        stride = 1 if position.size > _FEW_WALKS else min(2**16 // position.size, 1 + age // 8)
        path, durations = draw(rng, (stride, position.size))
        _accumulate(path, position)
        stopped = path > level
        if floor > -math.inf:
            stopped |= path < floor
        if clock is not None and durations is not None:
            _accumulate(durations, clock)
            stopped |= durations > horizon
            clock = durations[-1]
        steps, age, position = steps + path.size, age + stride, path[-1]
        if not stopped.any():
            continue
        done = stopped[0] if stride == 1 else stopped.any(axis=0)
        walks, going = np.flatnonzero(done), np.flatnonzero(~done)
        stops = walks  # as flat indices into the path, which are the quickest to look up
        if stride > 1:
            when = stopped[:, walks].argmax(axis=0)
            steps -= int(np.sum(stride - 1 - when))
            stops = walks + when * position.size
        ends.append(path.take(stops))
        position = position.take(going)
        if clock is not None and durations is not None:
            end_times.append(durations.take(stops))
            clock = clock[going]
    times = np.concatenate(end_times) if end_times else np.zeros(size)
    return Passage(np.concatenate(ends), times, steps)


def _accumulate(increments: Floats, start: Floats) -> None:
    increments[0] += start
    if len(increments) > 1:
        np.cumsum(increments, axis=0, out=increments)
