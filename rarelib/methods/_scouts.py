"""A search for all the ways in which a rare event can happen (chapter 17).

Cross-entropy and splitting let their samples compete, so a part of the event that falls behind
early, by bad luck or a slow start, is lost for good. Scouts do not compete: each climbs the
score alone, by pCN moves above a rising floor, and ends in whichever part it started near. They
estimate nothing. They show where a proposal has to put mass, and expose one that does not.

The method is this book's own. Read `_mixture_sampling` next.
"""

from collections.abc import Sequence

import numpy as np

from rarelib.core import Floats
from rarelib.core._run import Run
from rarelib.methods._levels import Score, just_above
from rarelib.methods._subset_simulation import pcn_move

FarSteps = Sequence[tuple[int, float]]  # as given by `NormalScores.far_steps`

# Enough scouts to meet a part that a few per cent start near; they climb slowly among many inputs.
AUDIT_SCOUTS, MOST_AUDITED_INPUTS = 150, 100
UNAUDITED = (
    "The budget left no room to look for other ways in which the event can happen, so the estimate "
    "may cover only part of it."
)
_ACCEPTANCE = 0.25  # near the best rate for a random-walk move
_FOLLOW = 0.2  # a floor that followed at once would pin a scout to the crest of a ridge
_SETTLING_MOVES = 40  # about ten accepted moves, which forget the point of arrival
_NEGLIGIBLE = 5.0  # a way to fail that is e^5 times rarer than the event adds under 1%


def scout(
    run: Run,
    score: Score,
    shape: tuple[int, int],
    threshold: float,
    log_probability: float,
    far_steps: FarSteps = (),
) -> Floats:
    """Send out ``shape = (count, d)`` scouts; return the normal scores of those that arrive.

    ``log_probability``, a guess for the event, sets how long they may climb. Some start beyond
    the ``far_steps`` of inputs with rare values, to which no slope leads.
    """
    rng = run.generator()
    z = starting_points(rng, shape)
    take_far_steps(rng, z[1::3], far_steps, log_probability)
    # A move gains about 0.2 in -log(probability) on a smooth score, and far less along a ridge:
    # there the scouts get extra time, as far as 1e8 normal variables allow.
    usual = int(100 - 25 * log_probability)
    most = max(usual, min(4 * usual, 10**8 // z.size))
    return np.asarray(z[climb(run, score, z, threshold, usual, most) > threshold])


def starting_points(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """Standard normal points, a third of them far out, where no slope from the origin leads."""
    z = rng.standard_normal(shape)
    # In many dimensions a start that is further still would take too long to forget.
    z[::3] *= 1 + rng.random((len(z[::3]), 1)) * np.clip(20 / shape[1], 2.5, 4)
    return z


def take_far_steps(
    rng: np.random.Generator, z: Floats, far_steps: FarSteps, log_probability: float
) -> None:
    """Give each row up to three rare discrete values, unless far less likely than the event."""
    for row in z if far_steps else ():
        depth = 0.0
        for index in rng.permutation(len(far_steps))[: rng.integers(1, 4)]:
            column, cut = far_steps[index]
            if (depth := depth + cut**2 / 2) < _NEGLIGIBLE - log_probability:
                row[column] = cut + rng.exponential() / cut


def climb(run: Run, score: Score, z: Floats, threshold: float, usual: int, most: int) -> Floats:
    """Move the rows of ``z`` in place towards the event, and return their scores.

    The climb is over when nine in ten have arrived, or three in ten after ``usual`` moves, or
    after ``most`` moves. A few more then let the last arrivals spread out.
    """
    rng, goal = run.generator(), just_above(threshold)
    scores, steps = np.array(score(z)), np.full(len(z), 0.5)
    floors = np.minimum(scores, goal)
    move, settling = 0, False
    while move < most and not run.out_of_time:
        moved = pcn_move(score, z, scores, floors, steps, rng)
        floors += _FOLLOW * (scores - floors)
        np.minimum(floors, goal, out=floors)
        steps = np.minimum(steps * np.exp(0.3 * (moved - _ACCEPTANCE)), 1.0)
        move += 1
        if not settling and np.mean(scores >= goal) > (0.9 if move < usual else 0.3):
            most, settling = move + move // 8 + min(_SETTLING_MOVES, usual // 3), True
    return scores
