"""Markov moves in normal space, and the pilot run that lays out levels (chapter 13).

The preconditioned Crank-Nicolson (pCN) move ``sqrt(1 - s^2) z + s noise`` leaves the standard
normal law unchanged. Refusing the moves that fall to a level or below therefore leaves the
normal law *conditioned on exceeding that level* unchanged, in any dimension.

``build_ladder`` uses such moves to climb to a threshold, and records the levels and step sizes
that worked. Scores in this module are functions of normal scores.
"""

from dataclasses import dataclass

import numpy as np

from rarelib.core._run import Run
from rarelib.core._types import Floats
from rarelib.methods._levels import Score, ThresholdNotReached, just_above, next_level, not_reached

CHAIN_LENGTH = 10
SURVIVAL = 0.2  # (1 - p) / (p log(p)^2), the variance for given work, is least near 0.2
PILOT_CHAINS = 100
_ACCEPTANCE = 0.35
_FEWEST_SURVIVORS = 10
_MOST_ROUNDS = 200  # on one level: conditional probabilities down to about 1e-5 are found
_MOST_LEVELS = 2000


@dataclass(frozen=True)
class Ladder:
    """Levels up to a threshold, with what a pilot run learnt on the way."""

    levels: Floats
    steps: Floats  # the pCN step for the moves that lead up to each level
    survival: Floats  # the share of particles that exceeded each level
    variance: float  # roughly that of log(estimate), times the number of particles
    particles: Floats  # (count, d): points of the event itself

    @property
    def log_probability(self) -> float:
        """A rough estimate: its logarithm is usually right to within a unit or two."""
        return float(np.log(self.survival).sum())


def pcn_move(
    score: Score,
    z: Floats,
    scores: Floats,
    floor: float | Floats,
    step: float | Floats,
    rng: np.random.Generator,
) -> np.ndarray:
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


def build_ladder(run: Run, score: Score, dimension: int, threshold: float) -> Ladder:
    """Climb to ``threshold``, each level being exceeded by about a fifth of the particles."""
    rng = run.generator()
    z = rng.standard_normal((PILOT_CHAINS, dimension))
    scores = np.zeros(PILOT_CHAINS)
    floor, step = -np.inf, 2.0  # a step of 2 or more draws afresh
    levels: list[float] = []
    steps, survival, variance, depth = [], [], 0.0, 0.0
    # The search for an impossible event ends only here, and costs more with many inputs.
    deepest = np.log(10) * (-1000 if dimension <= 20 else -300)

    def run_chains() -> tuple[Floats, Floats]:
        nonlocal step
        states = np.empty((CHAIN_LENGTH, *z.shape))
        values = np.empty((CHAIN_LENGTH, PILOT_CHAINS))
        for move in range(CHAIN_LENGTH):
            moved = pcn_move(score, z, scores, floor, step, rng)
            step = min(step * np.exp(moved.mean() - _ACCEPTANCE), 2.0)
            states[move], values[move] = z, scores
        return states, values

    def stuck(reason: str, remedy: str) -> ThresholdNotReached:
        return not_reached(threshold, levels[-1], reason, remedy)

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
        variance += rounds * CHAIN_LENGTH * hits.var() / hits.mean() ** 2
        depth += np.log(survival[-1])
        if levels[-1] < threshold and (depth < deepest or len(levels) >= _MOST_LEVELS):
            reason = f"the probability of that level is already about 1e{depth / np.log(10):.0f}"
            raise stuck(reason, "it is beyond the reach of this method")
        chosen = np.resize(rng.permutation(len(kept)), PILOT_CHAINS)
        z, scores, floor = kept[chosen], kept_scores[chosen], just_above(levels[-1])
    return Ladder(np.array(levels), np.array(steps), np.array(survival), variance, kept)
