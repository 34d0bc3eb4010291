"""The stages of splitting for a Markov chain, and the pilot run that chooses them (chapter 15).

Each level is set so that about a fifth of the paths from the last one pass it. Most of the time
would then go on watching failed paths sink all the way back, so a path that falls below nearly
all of the pilot's successes plays Russian roulette: it is usually dropped, and otherwise weighs
more. Stages that are cheap or add much variance get more paths than the others.

References: Kahn and Harris (1951) for roulette. Setting its floors from the pilot's successes is
this library's own idea.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelib.core import Floats, Ints
from rarelib.core._resampling import systematic
from rarelib.methods._levels import ThresholdNotReached, next_level, upper_quantile
from rarelib.methods._markov_chain import Chain, Exits, States, Watch, joined
from rarelib.methods._splitting import SURVIVAL, Particles

PILOT_PATHS = 500  # about 100 pass, which fixes a conditional probability to 10%
_FEWEST_PASSES = 20  # at a hard level, the pilot goes on until so many have passed
# One in _ROULETTE survives, and the floor is such that _BELOW_FLOOR of the successes go below
# it. That adds about their product, a tenth, to the variance.
_ROULETTE, _BELOW_FLOOR = 10, 0.01
_FLOORS_APART = 2  # stages, over which a path's prospects fall 25-fold: time to play again
_UPKEEP = 3  # starting and resampling a path take as long as so many cheap steps
_LEAST_EFFORT = 0.25  # a costly stage must still leave enough survivors
_OVERSHOOT = 4  # 2 if gains were normal; their tail is longer, and 4 fits exact variances best
_MOST_UNEQUAL = 100  # beyond this factor in a stage's variance, the pilot is guessing
_MOST_STEPS = 10**7  # in the search for one level: about a second
_MOST_WORK = 10**7  # in one repeat: about a second
_MOST_NUMBERS = 2**22  # in the states of one stage: 32 MB
_DEEPEST = -1000 * math.log(10)  # the climb towards an impossible event ends here at the latest
_PATHS_KEPT, _LONGEST_KEPT = 10, 5000  # 400 kB for each number in a state


@dataclass(frozen=True)
class ChainPilot:
    """The `Stages` of a Markov chain. Each array has an entry for each stage."""

    chain: Chain
    levels: Floats
    floors: Floats  # below which a path plays roulette
    survival: Floats
    steps: Floats  # of an average path, with roulette
    efforts: Floats  # paths for each nominal particle
    most_repeats: int = 2000  # large steps make families uneven, which only numbers can mend

    @property
    def variance(self) -> float:
        return float(np.sum((1 / self.survival - 1) / self.efforts))

    @property
    def work(self) -> float:
        return float(self.efforts @ (self.steps + _UPKEEP)) * self.chain.start.size

    @property
    def largest_repeat(self) -> float:
        widest = float(self.efforts.max()) * self.chain.start.size
        return min(_MOST_WORK / self.work, _MOST_NUMBERS / widest)

    def sizes(self, particles: int) -> list[int]:
        return [round(effort * particles) for effort in self.efforts]

    def start(self, count: int) -> Particles:
        return self.chain.begin(count)

    def climb(
        self, stage: int, starts: Particles, particles: int, rng: np.random.Generator
    ) -> tuple[Particles, Ints, Floats]:
        return _climb(self.chain, rng, starts, self.levels[stage], self.floors[: stage + 1])[:3]


def _climb(
    chain: Chain, rng: np.random.Generator, starts: Particles, level: float, floors: Floats
) -> tuple[Particles, Ints, Floats, int]:
    """Return the paths that pass, the rows that they started in, their weights, and all steps."""
    (states, clocks), rows = starts, np.arange(len(starts[0]))
    found, weight, steps = [], 1.0, 0
    for floor in [*floors[::-_FLOORS_APART], -math.inf]:
        exits = chain.advance(rng, states, clocks, level, floor)
        rows, steps = rows[exits.rows], steps + exits.steps
        up, down = np.flatnonzero(exits.passed), np.flatnonzero(~exits.passed)
        found.append(
            (exits.states.take(up, axis=0), exits.clocks[up], rows[up], np.full(up.size, weight))
        )
        spared = down[rng.random(down.size) * _ROULETTE < 1]
        if not spared.size:
            break
        states, clocks, rows = exits.states[spared], exits.clocks[spared], rows[spared]
        weight *= _ROULETTE
    states, clocks, rows, weights = joined(found)
    return (states, clocks), rows, weights, steps


class Ascent(NamedTuple):
    """The pilot's paths up to one level, in enough detail to run them again."""

    level: float
    floor: float
    survival: float
    steps: float  # of an average path, without roulette
    starts: Particles
    passes: Particles
    sources: NDArray[np.int64]  # of each pass: its batch's seed, its copies of `starts`, the row
    parents: Ints  # of each start, among the passes of the stage before
    visits: Particles  # a sample of the states from which a step was taken

    @property
    def origins(self) -> Ints:
        """The row of `starts` from which each pass came."""
        return (self.sources[:, 2] // self.sources[:, 1]).astype(np.intp)

    @property
    def duration(self) -> float:
        return float(np.median(self.passes[1] - self.starts[1][self.origins]))


def choose_levels(chain: Chain, rng: np.random.Generator) -> tuple[ChainPilot, list[Ascent]]:
    """Climb to the event, or raise `ThresholdNotReached`."""
    (states, clocks), parents = chain.begin(PILOT_PATHS), np.zeros(PILOT_PATHS, dtype=np.intp)
    ascents: list[Ascent] = []
    depth = 0.0
    while not ascents or ascents[-1].level < chain.level:
        level = next_level(_peaks(chain, rng, states, clocks), SURVIVAL, chain.level)
        ascent = _try_level(chain, rng, states, clocks, parents, level)
        if ascent is None or depth < _DEEPEST:
            raise _not_reached(level, depth)
        ascents.append(ascent)
        depth += math.log(ascent.survival)
        parents = systematic(np.ones(len(ascent.sources)), rng, PILOT_PATHS)
        states, clocks = (part[parents] for part in ascent.passes)
    return _allocate(chain, rng, ascents), ascents


def _allocate(chain: Chain, rng: np.random.Generator, ascents: Sequence[Ascent]) -> ChainPilot:
    """Give each stage paths in proportion to √(variance / cost), which is best for given work."""
    levels, floors, survival = np.array([ascent[:3] for ascent in ascents]).T
    depths = -np.log(survival).cumsum()
    steps, unequal = np.zeros((2, levels.size))
    for k, ascent in enumerate(ascents):
        starts = ascent.starts[0].copy(), ascent.starts[1]
        steps[k] = _climb(chain, rng, starts, levels[k], floors[: k + 1])[3] / PILOT_PATHS
        # A path that overshoots towards further levels is worth exp(gain) ordinary ones.
        reached = np.nan_to_num(np.interp(chain.importance(*ascent.passes), levels, depths))
        squared_gain = np.mean((reached - reached.min()) ** 2)
        unequal[k] = math.exp(min(_OVERSHOOT * squared_gain, math.log(_MOST_UNEQUAL)))
    variances, costs = unequal * np.maximum(SURVIVAL / survival, 1), steps + _UPKEEP
    efforts = np.maximum(np.sqrt(variances * np.median(costs) / costs), _LEAST_EFFORT)
    return ChainPilot(chain, levels, floors, survival, steps, efforts)


def _peaks(chain: Chain, rng: np.random.Generator, states: States, clocks: Floats) -> Floats:
    """The highest importance that a path from each state reaches before it is lost."""
    peaks = np.full(len(states), -np.inf)

    def watch(_: int, rows: Ints, __: States, values: Floats) -> bool:
        peaks[rows] = np.fmax(peaks[rows], values)
        # The last few paths take most of the time, and cannot move the quantile far.
        return rows.size < peaks.size * SURVIVAL / 5

    chain.advance(rng, states.copy(), clocks, chain.level, watch=watch)
    return peaks


def _try_level(
    chain: Chain,
    rng: np.random.Generator,
    states: States,
    clocks: Floats,
    parents: Ints,
    level: float,
) -> Ascent | None:
    """Send paths for the level, ever more of them while few pass; None if none ever does."""
    found = []
    visits: list[Particles] = [(states[:1], clocks[:1])]
    tried = steps = passes = seen = 0
    copies, most_copies = 1, max(_MOST_NUMBERS // 8 // states.size, 1)
    spacing = 1  # between the steps kept as visits; it doubles whenever they are too many

    def watch(taken: int, rows: Ints, at: States, values: Floats) -> None:
        nonlocal visits, seen, spacing
        lowest[rows] = np.fmin(lowest[rows], values)
        if not tried:
            moving = np.flatnonzero(values <= level)
            if (kept := moving[-seen % spacing :: spacing]).size:
                visits.append((at[kept], clocks[rows[kept]] + taken))
            if (seen := seen + moving.size) > spacing * PILOT_PATHS:
                visits, spacing = [tuple(part[::2] for part in joined(visits))], 2 * spacing

    while passes < _FEWEST_PASSES and steps < _MOST_STEPS:
        lowest, seed = np.full(copies * len(states), np.inf), int(rng.integers(2**63))
        exits = _batch(chain, (states, clocks), level, seed, copies, watch)
        sources = np.column_stack(np.broadcast_arrays(np.int64(seed), copies, exits.rows))
        found.append((exits.states, exits.clocks, sources, lowest[exits.rows]))
        tried, steps, passes = tried + lowest.size, steps + exits.steps, passes + exits.rows.size
        copies = min(4 * copies, most_copies)
    if not passes:
        return None
    *ends, sources, dips = joined(found)
    figures = level, upper_quantile(dips, 1 - _BELOW_FLOOR), passes / tried, steps / tried
    return Ascent(*figures, (states, clocks), tuple(ends), sources, parents, joined(visits))


def _batch(
    chain: Chain, starts: Particles, level: float, seed: int, copies: int, watch: Watch
) -> Exits:
    states, clocks = (part.repeat(copies, axis=0) for part in starts)
    return chain.advance(np.random.default_rng(seed), states, clocks, level, watch=watch)


def _not_reached(level: float, depth: float) -> ThresholdNotReached:
    reason, remedy = "no path went higher", "use a score that rises in smaller steps"
    if depth < _DEEPEST:
        reason, remedy = "that is as deep as splitting goes", "it is too small for this method"
    return ThresholdNotReached(
        f"No path reached the event, so 0 is only a lower bound. The levels stopped at "
        f"{level + 0.0:.6g}, reached with a probability near 1e{round(depth / math.log(10))}, "
        f"because {reason}. If the event is possible, {remedy}."
    )


def replay(
    chain: Chain, ascents: Sequence[Ascent], rng: np.random.Generator
) -> tuple[tuple[States, ...], tuple[NDArray[np.int64], ...]]:
    """Return some of the pilot's hits step by step, and the numbers of the steps.

    The hits are traced back through their ancestors, whose batches are then run again from their
    seeds. So no other path is ever stored. There are none if the batches turn out otherwise.
    """
    lineage = [rng.permutation(len(ascents[-1].sources))[:_PATHS_KEPT]]
    for ascent in ascents[:0:-1]:
        lineage.insert(0, ascent.parents[ascent.origins[lineage[0]]])
    last, lengths = (part[lineage[-1]] for part in ascents[-1].passes)
    strides = np.ceil(lengths / _LONGEST_KEPT)
    steps = [
        np.append(np.arange(0, length, stride), length).astype(np.int64)
        for length, stride in zip(lengths, strides, strict=True)
    ]
    shape = len(steps), max(map(len, steps)), chain.start.size
    paths = np.empty(shape, np.result_type(chain.start, last))

    def record(
        which: Ints,
        wanted: Ints,
        began: Floats,
        taken: int,
        rows: Ints,
        at: States,
        _: Floats,
    ) -> bool:
        places = np.minimum(rows.searchsorted(wanted), rows.size - 1)
        here = rows[places] == wanted
        # Of the steps that share a slot, the last one stays.
        slots = np.ceil(np.minimum(began + taken, lengths[which]) / strides[which]).astype(np.intp)
        paths[which[here], slots[here]] = at[places[here]]
        return not here.any()

    for ascent, passes in zip(ascents, lineage, strict=True):
        sources = ascent.sources[passes]
        for seed, copies in np.unique(sources[:, :2], axis=0).tolist():
            which = np.flatnonzero(sources[:, 0] == seed)
            wanted = sources[which, 2].astype(np.intp)
            watch = partial(record, which, wanted, ascent.starts[1][wanted // copies])
            exits = _batch(chain, ascent.starts, ascent.level, seed, copies, watch)
            if not np.isin(wanted, exits.rows).all():
                return (), ()
    return tuple(path[: each.size] for path, each in zip(paths, steps, strict=True)), tuple(steps)
