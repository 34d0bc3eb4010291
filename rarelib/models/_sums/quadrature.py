"""Integrate a density from the far right, on the log scale, to tabulate its tail (chapter 11)."""

import math
from collections.abc import Callable

import numpy as np

from rarelib.core._types import Floats

_GRID_STEP = 1e-3  # relative spacing of a table; its error is about the square of this


def table_grid(support: tuple[float, float], typical: float, reach: float) -> Floats:
    """Points that are fine up to well past `reach`, and then coarse for 43 more decades."""
    lower, upper = support
    width = typical - lower if typical > lower else min(upper - lower, abs(typical))
    if width == 0:
        return np.array([lower])
    log_end = math.log(min(100 * max(reach - lower, 10 * width), upper - lower) / width)
    logs = [
        np.arange(-25, -8, 20 * _GRID_STEP),
        np.arange(-8, log_end, _GRID_STEP),
        log_end + np.arange(0, 100, 0.05),
    ]
    with np.errstate(over="ignore"):
        points = lower + width * np.exp(np.concatenate(logs))
    if math.isfinite(upper):
        near_end = upper - (upper - lower) * np.exp(np.arange(-25, -1, 4 * _GRID_STEP))
        points = np.concatenate([points, near_end, [upper]])
    return np.unique(np.append(points[points <= min(upper, 1e300)], lower))


def log_integrals_beyond(
    log_density: Callable[[Floats], Floats], points: Floats, end: float
) -> Floats:
    """The log of the integral of a density from each of `points` up to `end`."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(points) / 2
    with np.errstate(all="ignore"):
        logs = log_density(points[:-1] + half * (1 + nodes[:, None]))
        logs = np.where(np.isnan(logs), -np.inf, logs)
        pieces = np.logaddexp.reduce(logs + np.log(weights)[:, None], axis=0) + np.log(half)
        # Past the table the pieces are taken to shrink geometrically, as a power tail's do.
        shrink = pieces[-2] - pieces[-1] if points[-1] < end else math.nan
        rest = pieces[-1] - np.log(np.expm1(shrink)) if shrink > 0 else -math.inf
    return np.logaddexp.accumulate(np.append(pieces, rest)[::-1])[::-1]
