"""Solve for a tilt without ever leaving the range in which κ is finite."""

import math
from collections.abc import Callable

from scipy import optimize

from rarelib.core._tilting.base import TiltFamily
from rarelib.core._tilting.tails import TiltOutOfReach

_MOST_PROBES = 120
# A numerically estimated end of the range is not more accurate than this.
_NEAREST_TO_LIMIT = 1e-12


def increasing_root(
    function: Callable[[float], float], limit: float, step: float, start: float = 0.0
) -> float | None:
    """Return the root of an increasing function between ``start`` and ``limit``, or None.

    The limit may be infinite or below the start, and is never evaluated. Probes move
    outwards by ``step``, doubling it each time.
    """
    direction = math.copysign(1, limit - start)
    inside = start
    if direction * function(start) >= 0:
        return start
    for _ in range(_MOST_PROBES):
        room = abs(limit - inside)
        if room <= _NEAREST_TO_LIMIT * abs(inside):
            break
        probe = inside + direction * min(step, room / 2)
        try:
            crossed = direction * function(probe) >= 0
        except TiltOutOfReach:
            limit = probe
            continue
        if crossed:
            return float(optimize.brentq(function, inside, probe, xtol=1e-300, rtol=1e-14))
        inside, step = probe, 2 * step
    return None


def saddlepoint(family: TiltFamily, mean: float) -> float | None:
    """Return the tilt that gives the law this mean, or None if there is none."""
    limit = family.upper if mean > family.cumulants(0.0).mean else family.lower
    if limit == 0:
        return None
    return increasing_root(
        lambda theta: family.cumulants(theta).mean - mean, limit, 1 / family.spread
    )


def lundberg(
    kappa: Callable[[float], float], drift: float, limit: float, spread: float
) -> float | None:
    """Return the positive root of a convex κ with κ(0) = 0 and κ′(0) = ``drift`` < 0."""
    # Dividing by θ removes the root at 0 and leaves an increasing function.
    at_zero = max(drift, -1e6 * spread)
    return increasing_root(
        lambda theta: kappa(theta) / theta if theta else at_zero, limit, 1 / spread
    )
