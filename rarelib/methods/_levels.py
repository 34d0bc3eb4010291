"""Intermediate levels, by which adaptive methods approach a rare event (chapters 13 and 15).

A level is a sample quantile of the scores, so that a chosen share of the sample exceeds it.
Cross-entropy refits its proposal to that share, and splitting copies it. The only subtlety is
ties, which `next_level` settles.
"""

import math
from collections.abc import Callable

import numpy as np

from rarelib.core import Floats

Score = Callable[[Floats], Floats]


class ThresholdNotReached(ValueError):
    """The levels of an adaptive method stopped short of the threshold."""


def not_reached(threshold: float, level: float, reason: str, remedy: str) -> ThresholdNotReached:
    """The error for levels that got no further than ``level``."""
    digits = 10 if math.isclose(level, threshold, rel_tol=1e-3) else 5
    return ThresholdNotReached(
        f"threshold={threshold:.10g} was not reached: the levels stopped at "
        f"{level + 0.0:.{digits}g}, because {reason}. If the score cannot exceed the threshold, "
        f"the probability is 0. Otherwise {remedy}."
    )


def just_above(level: float) -> float:
    """The least score that exceeds ``level``, which turns a test with > into one with >=."""
    return float(np.nextafter(level, np.inf))


def upper_quantile(scores: Floats, share: float) -> float:
    """The order statistic of rank ceil((1 - share) n): about ``share`` of the scores exceed it."""
    rank = int(np.clip(np.ceil((1 - share) * scores.size - 1e-9) - 1, 0, scores.size - 1))
    return float(np.partition(scores, rank)[rank])


def next_level(scores: Floats, share: float, threshold: float) -> float:
    """A level, at most ``threshold``, that about ``share`` of the scores strictly exceed.

    Where scores tie at the quantile, the level goes at the tie or at the score below it, whichever
    leaves a share nearer to the one wanted. Only if all scores are equal can none exceed it.
    """
    level = upper_quantile(scores, share)
    above, with_ties = np.mean(scores > level), np.mean(scores >= level)
    if with_ties < 1 and above * with_ties < share**2 and with_ties - above > 1.5 / scores.size:
        level = float(scores[scores < level].max())
    return min(level, threshold)
