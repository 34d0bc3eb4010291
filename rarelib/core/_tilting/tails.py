"""Tell light tails from heavy ones by the slope of the log density, far out.

A density that falls like exp(−δx) allows tilts up to δ. If the slope keeps steepening, every
tilt is allowed; if it keeps flattening, the tail is heavy and none is.
"""

import math
import warnings

import numpy as np

from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Law

_RATIO = 2**0.25
# SciPy often computes a log density as log(density), which is inaccurate just above underflow.
_DENORMAL = (-746.0, -700.0)


def log_density(law: Law, points: Floats) -> Floats:
    """Return the log density or log mass, with -inf wherever SciPy cannot compute it."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logs = law.logpmf(points) if laws.is_discrete(law) else law.logpdf(points)
    return np.where(np.isfinite(logs), logs, -np.inf)


def largest_tilt(law: Law, centre: float, spread: float, side: int) -> float:
    """Return the supremum of ``side * θ`` with a finite κ(θ); ``side`` is 1 or -1."""
    if math.isfinite(laws.support(law)[side > 0]):
        return math.inf
    # Whole numbers beyond 1e15 cannot be told apart.
    distances = spread * _RATIO ** np.arange(160 if laws.is_discrete(law) else 1200)
    if laws.is_discrete(law):
        distances = np.unique(np.ceil(distances))
    logs = log_density(law, centre + side * distances)
    usable = np.flatnonzero((logs > -np.inf) & ~((_DENORMAL[0] < logs) & (logs < _DENORMAL[1])))
    if usable.size < 3:
        return math.inf
    far = usable[-1]
    stride = min(4, usable.size // 3)
    middle, near = usable[-1 - stride], usable[-1 - 2 * stride]
    inner = (logs[near] - logs[middle]) / (distances[middle] - distances[near])
    outer = (logs[middle] - logs[far]) / (distances[far] - distances[middle])
    # A power of x in front of exp(−δx) bends the slope by about 1 / |log density|.
    depth = logs[usable[0]] - logs[near]
    tolerance = min(1e-7 + 4 / max(depth, 1), 0.1)
    if inner <= 0 or outer < inner * (1 - tolerance):
        return 0.0
    return math.inf if outer > inner * (1 + tolerance) else float(outer)


class TiltOutOfReach(ValueError):
    """The tilted law lies where SciPy cannot evaluate the original."""

    def __init__(self, law: Law, theta: float) -> None:
        super().__init__(
            f"Tilting {laws.describe(law)} by {theta:g} moves its mass beyond where its density "
            "can be evaluated; use a milder tilt, or a family with a closed form."
        )
