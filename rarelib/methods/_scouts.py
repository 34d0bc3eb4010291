"""A search for all the ways in which a rare event can happen (chapter 13).

Cross-entropy and splitting let their samples compete, so a part of the event that falls behind
early, by bad luck or a slow start, is lost for good. Scouts do not compete: each climbs the
score alone, by pCN moves above a rising floor, and ends in whichever part it started near. They
estimate nothing. They show where a proposal has to put mass, and expose one that does not.
"""

from collections.abc import Sequence

import numpy as np

from rarelib.core._run import Run
from rarelib.core._types import Floats
from rarelib.methods._ladder import pcn_move
from rarelib.methods._levels import Score, just_above

Cliffs = Sequence[tuple[int, float]]

_ACCEPTANCE = 0.25
_CLIFF_MARGIN = 5.0  # on the log scale; failures that much rarer than the event add little
_MOST_FAILURES = 3
_FOLLOW = 0.2
_SETTLING_MOVES = 40
_EXTRA_DRAWS = 10**8


def scout(
    run: Run,
    score: Score,
    shape: tuple[int, int],
    threshold: float,
    log_probability: float,
    cliffs: Cliffs = (),
) -> Floats:
    """Send out ``shape = (count, d)`` scouts; return the normal scores of those that arrive.

    ``log_probability``, a guess for the event, sets how long they may climb. ``cliffs`` are
    those of `NormalScores`.
    """
    count, dimension = shape
    rng = run.generator()
    z = rng.standard_normal(shape)
    # Some start far out, to find parts of the event that no slope near the origin leads to.
    # In many dimensions such starts would take too long to forget.
    z[::3] *= 1 + rng.random((len(z[::3]), 1)) * min(4, 20 / dimension)
    if cliffs:
        _start_with_failures(z[1::3], cliffs, _CLIFF_MARGIN - log_probability, rng)
    scores, steps = np.array(score(z)), np.full(count, 0.5)
    goal = just_above(threshold)
    floors = np.minimum(scores, goal)

    # A move gains about 0.2 in -log(probability) on a smooth score, and far less along a ridge:
    # there the scouts get extra time, within a budget, until enough of them have arrived.
    usual = int(100 - 25 * log_probability)
    deadline, move, settling = max(usual, min(4 * usual, _EXTRA_DRAWS // z.size)), 0, False
    while move < deadline and not run.out_of_time:
        moved = pcn_move(score, z, scores, floors, steps, rng)
        # A floor that followed at once would pin a scout to the crest of a ridge.
        floors += _FOLLOW * (scores - floors)
        np.minimum(floors, goal, out=floors)
        steps = np.minimum(steps * np.exp(0.3 * (moved - _ACCEPTANCE)), 1.0)
        move += 1
        if not settling and np.count_nonzero(scores >= goal) > count * (
            0.9 if move < usual else 0.3
        ):
            deadline, settling = move + move // 8 + _SETTLING_MOVES, True
    return np.asarray(z[scores >= goal])


def _start_with_failures(z: Floats, cliffs: Cliffs, depth: float, rng: np.random.Generator) -> None:
    """Push each row over a few cliffs, to which no slope leads, unless that is far too unlikely."""
    for row in z:
        spent = 0.0
        for index in rng.permutation(len(cliffs))[: rng.integers(1, _MOST_FAILURES + 1)]:
            column, cut = cliffs[index]
            if (spent := spent + cut**2 / 2) < depth:
                row[column] = cut + rng.exponential() / cut
