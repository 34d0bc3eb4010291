"""Subset simulation: splitting for a function of independent inputs (chapter 15).

The inputs are written as standard normal variables, and a particle is a vector of them. There
is no time to run forward, so copies are moved apart by Markov chain Monte Carlo. The
preconditioned Crank-Nicolson (pCN) move ``sqrt(1 - s^2) z + s noise`` leaves the standard normal
law unchanged. Refusing the moves that fall to a level or below therefore leaves the normal law
*conditioned on exceeding that level* unchanged, in any dimension. No likelihood ratio appears,
so nothing degenerates as the number of inputs grows.

`choose_levels` is the pilot run, and `_splitting` makes the repeats.

References: Au and Beck (2001), Estimation of small failure probabilities in high dimensions by
subset simulation; Cotter, Roberts, Stuart and White (2013), MCMC methods for functions, for
pCN; Papaioannou, Betz, Zwirglmaier and Straub (2015), MCMC algorithms for subset simulation, for
adapting its step.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rarelib.core import Floats, Ints
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._resampling import systematic
from rarelib.core._run import PROBABILITY, Run
from rarelib.laws import NormalScores
from rarelib.methods._levels import Score, ThresholdNotReached, just_above, next_level, not_reached
from rarelib.methods._splitting import (
    FEWEST_PARTICLES,
    SURVIVAL,
    Particles,
    most_particles,
    splitting,
    trial_variance,
)

# Every state of a Markov chain is a particle. Longer chains forget their common start, but
# there should be about a hundred of them, so that some start in each part of the event.
_CHAINS, _SHORTEST_CHAIN, _LONGEST_CHAIN = 100, 10, 50
_ACCEPTANCE = 0.35  # between the best rates of a random walk in many dimensions and in one
_AFRESH = 2.0  # a step of this size forgets the current point altogether
_FEWEST_SURVIVORS = 10  # enough to carry on from
_MOST_ROUNDS = 200  # on one level: conditional probabilities down to about 1e-5 are found
_MOST_LEVELS = 2000  # ends a climb whose levels hardly cost any probability
_MOST_PARTICLES, _MOST_NUMBERS = 10**5, 10**8  # in one repeat, for time and for memory


@dataclass(frozen=True)
class SubsetPilot:
    """The `Stages` up to a threshold, with what the pilot run learnt on the way."""

    score: Score  # of normal scores
    levels: Floats
    steps: Floats  # the pCN step for the moves that lead up to each level
    survival: Floats  # the share of particles that exceeded each level
    variance: float
    particles: Floats  # (count, d): points of the event itself
    evaluations: int
    most_repeats: int = 150  # three times the usual number, since a score may be costly

    @property
    def log_probability(self) -> float:
        """A rough estimate: its logarithm is usually right to within a unit or two."""
        return float(np.log(self.survival).sum())

    @property
    def work(self) -> float:
        return len(self.levels) * (self.particles.shape[1] + 5)

    def sizes(self, particles: int) -> list[int]:
        return [particles // _chain_length(particles)] * len(self.levels)

    def start(self, count: int) -> Particles:
        # The first move draws afresh, so where the chains start is of no account.
        return np.zeros((count, self.particles.shape[1])), np.zeros(count)

    def climb(
        self, stage: int, starts: Particles, particles: int, rng: np.random.Generator
    ) -> tuple[Particles, Ints, Floats]:
        (z, scores), length = starts, _chain_length(particles)
        floor = just_above(self.levels[stage - 1]) if stage else -np.inf
        found = []
        for _ in range(length):
            pcn_move(self.score, z, scores, floor, self.steps[stage] if stage else _AFRESH, rng)
            rows = np.flatnonzero(scores > self.levels[stage])
            found.append((z[rows], scores[rows], rows))
        z, scores, rows = (np.concatenate(part) for part in zip(*found, strict=True))
        return (z, scores), rows, np.full(rows.size, 1 / length)


def _chain_length(particles: int) -> int:
    return min(max(particles // _CHAINS, _SHORTEST_CHAIN), _LONGEST_CHAIN)


def subset_simulation(
    run: Run, score: Score, space: NormalScores, threshold: float, pilot: SubsetPilot
) -> Estimate:
    """P(score(X) > threshold). The sample size counts the particles at a level in all repeats."""
    room = run.evaluations_left / len(pilot.levels)  # a particle is scored once at each level
    if room < 5 * FEWEST_PARTICLES:  # fewer repeats give no error bar
        estimate = _pilot_estimate(run, pilot)
    else:
        # A tight budget goes on some forty repeats, and on a trial only if that is a fifth of it.
        most = most_particles(run, min(_MOST_PARTICLES, _MOST_NUMBERS / space.dimension, room / 40))
        variance = trial_variance(run, pilot, most, room / 5)
        estimate = splitting(run, pilot, variance, most, run.evaluations_left / len(pilot.levels))
    return estimate._noting(*space.doubts(pilot.particles))


def _pilot_estimate(run: Run, pilot: SubsetPilot) -> Estimate:
    """Subset simulation as first published: one run, which chooses its levels as it goes."""
    particles = pilot.evaluations // len(pilot.levels)
    error = math.sqrt(math.expm1(pilot.variance / particles))
    estimate = from_scaled(1.0, error, pilot.log_probability, n=particles)._noting(
        "max_evaluations left room for only one run of splitting, so the estimate is rough and "
        "its error bar may be too narrow.",
        levels=tuple(pilot.levels.tolist()),
        survival=tuple(pilot.survival.tolist()),
        particles=particles,
    )
    return run.finish(estimate, method="splitting", bounds=PROBABILITY)


def pcn_move(
    score: Score,
    z: Floats,
    scores: Floats,
    floor: float | Floats,
    step: float | Floats,
    rng: np.random.Generator,
) -> NDArray[np.bool_]:
    """Move each row of ``z`` in place unless its score would fall below ``floor``.

    ``scores`` is kept in step with ``z``. Returns which rows moved.
    """
    # A spread of step sizes suits an event whose parts are of different widths.
    size = np.minimum(step * (0.5 + rng.random(len(z))), 1.0)[:, None]
    proposal = rng.standard_normal(z.shape)
    proposal *= size
    proposal += np.sqrt(1 - size**2) * z
    proposed = score(proposal)
    moved = proposed >= floor
    np.copyto(z, proposal, where=moved[:, None])
    np.copyto(scores, proposed, where=moved)
    return moved


def choose_levels(run: Run, score: Score, dimension: int, threshold: float) -> SubsetPilot:
    """Climb to ``threshold``, each level being exceeded by about a fifth of the particles."""
    rng, evaluations = run.generator(), 0
    # A tight budget must last for some twenty levels.
    chains = int(
        min(max(run.evaluations_left / (20 * _SHORTEST_CHAIN), _FEWEST_SURVIVORS), _CHAINS)
    )
    z = rng.standard_normal((chains, dimension))
    scores = np.zeros(chains)
    floor, step = -np.inf, _AFRESH
    levels: list[float] = []
    steps, survival, variance, depth = [], [], 0.0, 0.0
    # The search for an impossible event ends only here, and costs more with many inputs.
    deepest = np.log(10) * (-1000 if dimension <= 20 else -300)

    def run_chains() -> tuple[Floats, Floats]:
        nonlocal step, evaluations
        if run.evaluations_left < _SHORTEST_CHAIN * chains:
            raise stuck("max_evaluations ran out", "allow more evaluations")
        evaluations += _SHORTEST_CHAIN * chains
        states = np.empty((_SHORTEST_CHAIN, *z.shape))
        values = np.empty((_SHORTEST_CHAIN, chains))
        for move in range(_SHORTEST_CHAIN):
            moved = pcn_move(score, z, scores, floor, step, rng)
            step = min(step * np.exp(moved.mean() - _ACCEPTANCE), _AFRESH)
            states[move], values[move] = z, scores
        return states, values

    def stuck(reason: str, remedy: str) -> ThresholdNotReached:
        return not_reached(threshold, levels[-1] if levels else -math.inf, reason, remedy)

    while not levels or levels[-1] < threshold:
        states, values = run_chains()
        levels.append(next_level(values.ravel(), SURVIVAL, threshold))
        kept, kept_scores = states[values > levels[-1]], values[values > levels[-1]]
        hits, rounds = np.sum(values > levels[-1], axis=0), 1
        # On a plateau of the score, few particles or none get higher: keep looking.
        while len(kept) < _FEWEST_SURVIVORS and rounds < _MOST_ROUNDS and not run.out_of_time:
            states, values = run_chains()
            kept = np.concatenate([kept, states[values > levels[-1]]])
            kept_scores = np.concatenate([kept_scores, values[values > levels[-1]]])
            hits, rounds = hits + np.sum(values > levels[-1], axis=0), rounds + 1
        if run.out_of_time and (levels[-1] < threshold or not len(kept)):
            raise stuck("max_seconds ran out", "allow more time")
        if not len(kept):
            raise stuck("no sample scored higher", "use a score that rises towards the event")

        steps.append(step)
        survival.append(len(kept) / (rounds * values.size))
        variance += rounds * _SHORTEST_CHAIN * hits.var() / hits.mean() ** 2
        depth += np.log(survival[-1])
        if levels[-1] < threshold and (depth < deepest or len(levels) >= _MOST_LEVELS):
            reason = f"the probability of that level is already about 1e{depth / np.log(10):.0f}"
            raise stuck(reason, "it is beyond the reach of this method")
        chosen = systematic(np.ones(len(kept)), rng, chains)
        z, scores, floor = kept[chosen], kept_scores[chosen], just_above(levels[-1])
    return SubsetPilot(
        score, np.array(levels), np.array(steps), np.array(survival), variance, kept, evaluations
    )
