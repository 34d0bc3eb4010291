"""Follow many random walks at once until each one stops (chapters 7 and 9).

`_walks` and `_ruin` both use this, for tilted and for crude paths, and both ask it whether a
tilted walk suits their problem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rarelib.core import Floats, Shape
from rarelib.core._diagnostics import FEWEST_HITS
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Tally
from rarelib.laws import Law

# draw(rng, shape) returns the steps, and how long each takes if the walk keeps a clock.
Steps = Callable[[np.random.Generator, Shape], tuple[Floats, Floats | None]]

STEPS_TO_A_TIE = 200  # the worst round-off of so many steps is more than the usual of thousands
_MOST_STEPS_A_PATH = 10**7  # a fraction of a second, so that a run can be stopped
_ABANDON_FACTOR = 1e-6  # the share of the answer that crude simulation may lose
_STEEPEST = 6  # log weight of one step: a run of 10,000 then meets 25 paths of the heaviest kind
_FEW_WALKS = 2**10  # with fewer, one step for each is too little work for one NumPy call
# A trial of so many walks shows a hit rate of 0.4%, and of so few steps takes milliseconds.
_TRIAL_WALKS, _LONGEST_TRIAL = 2**13, 20


class Passage(NamedTuple):
    """Where and when each walk stopped, in no particular order."""

    position: Floats
    clock: Floats
    steps: int


def path_plan(steps: float, cost: float) -> Plan:
    """Plan a run of paths of about so many steps, at ``cost`` normals each, or refuse to."""
    if not steps <= _MOST_STEPS_A_PATH:
        raise ValueError(
            f"A path would take about {steps:.2g} steps, beyond the limit of "
            f"{_MOST_STEPS_A_PATH:,}; the level is too high, or the horizon too long, for a drift "
            "(or safety loading) so close to zero."
        )
    return Plan(cost=steps * cost)


def abandoning(root: float, level: float, log_slack: float = 0.0) -> dict[str, float]:
    """Return the ``floor`` at which crude simulation gives a path up, and the ``bias_bound``.

    A rise of x must have a chance of at most exp(log_slack − root · x).
    """
    return {
        "floor": (math.log(_ABANDON_FACTOR) - log_slack) / root,
        "bias_bound": _ABANDON_FACTOR * math.exp(-root * level),
    }


def overshoot(law: Law, theta: float, climb: float, variance: float) -> float:
    """Roughly how far past the level a tilted walk lands, whose upward steps come from ``law``.

    That is one standard deviation, unless the tilted walk sinks between rare, large steps.
    """
    if law.tilts.closed_form_sums or not (theta > 0 and climb > 0):
        return math.sqrt(variance)
    # The mean square step over the mean step. A diffusion has 2 / θ, and hardly overshoots.
    jump = min(variance / climb + climb, law.support[1])
    return max(jump if theta * jump > 4 else 0.0, math.sqrt(variance))


def few_jumps_decide(law: Law, theta: float, overshoot: float, level: float) -> bool:
    """Whether the level is within three large steps, whose weights then vary by e⁴ or more."""
    return not law.tilts.closed_form_sums and theta * overshoot > 4 and level < 3 * overshoot


def lattice_warnings(discrete: bool, theta: float, overshoot: float) -> list[str]:
    """Warn if a walk of discrete steps, once tilted, hardly ever takes any but the largest.

    Every path may then have the same weight, while one that lands nearer the level weighs far more.
    """
    if not (discrete and theta * overshoot > _STEEPEST):
        return []
    return [
        "The tilted walk nearly always takes the same steps, so rare paths of large weight may "
        "have been missed, and the estimate may be too small; use method='auto'."
    ]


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


@dataclass(frozen=True)
class Crude:
    """Crude simulation of paths of about so many ``steps``; ``abandon`` is from `abandoning`."""

    draw: Steps
    level: float
    steps: float
    step_cost: float
    horizon: float = math.inf
    abandon: dict[str, float] = field(default_factory=dict)

    @property
    def cost(self) -> float:
        return self.steps * self.step_cost

    def simulate(self, rng: np.random.Generator, size: int) -> Tally:
        floor = self.abandon.get("floor", -math.inf)
        passage = first_passage(self.draw, rng, size, self.level, floor=floor, horizon=self.horizon)
        crossed = (passage.position > self.level) & (passage.clock <= self.horizon)
        return Tally.of_hits(crossed, steps=passage.steps)

    def estimate(self, run: Run) -> Estimate:
        plan = path_plan(self.steps, self.step_cost)
        return run.estimate(
            self.simulate, plan, method="crude", details=self.abandon, bounds=PROBABILITY
        )


def _accumulate(increments: Floats, start: Floats) -> None:
    increments[0] += start
    if len(increments) > 1:
        np.cumsum(increments, axis=0, out=increments)
