"""Where an event happens, and which inputs cause it (chapter 17).

A design point is a point of the event's boundary that is locally nearest to the origin of normal
space (Hasofer and Lind 1974). Its squared direction cosines share the blame among the inputs.
These describe an event. No estimate rests on them.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rarelib.core import Floats
from rarelib.core._estimate import Estimate
from rarelib.core._run import BudgetSpent, Run
from rarelib.laws import NormalScores, scored
from rarelib.methods._levels import Score
from rarelib.methods._model import Model
from rarelib.methods._normal_mixture import cluster

_STEP = 1e-3  # of finite differences: about the spacing of a law's table of quantiles
_MOST_INPUTS = 200  # the optimiser's work grows as the cube
_SAME = 0.3  # standard deviations between two searches that have found one point
_LEAST_SHARE = 1e-3  # a way to fail that is rarer, beside the likeliest, is left out


class Found(NamedTuple):
    """An estimate, and what else its method can tell of the event in normal space."""

    estimate: Estimate
    failures: Floats | None = None
    surrogate: Score | None = None


def described(
    run: Run, model: Model, space: NormalScores, found: Found, *, search: bool
) -> Estimate:
    """Add the details that every method reports, in the user's units."""
    details, z = found.estimate.details, found.failures
    if z is None:  # the model's latest failures are the run's own hits, and not the tuning's
        failures = model.failures[-details.get("hits", 0) :].reshape(-1, space.dimension)
        z = space.scores(failures)
    else:
        failures = space.values(z)
    points, importance = z, np.full(space.dimension, np.nan)
    if len(z):
        starts = details["means"] if "means" in details else cluster(z).means
        # On the model itself, the search may add a quarter to the evaluations, or a hundred.
        run.evaluations_left = min(run.evaluations_left, max(model.evaluations // 4, 100))
        on_model = partial(scored, model, space) if search else None
        level = 0.0 if found.surrogate else model.threshold
        points, importance = design_points(found.surrogate or on_model, level, starts)
    estimate = found.estimate
    if "levels" in details:
        estimate = estimate._noting(levels=tuple(model.sign * level for level in details["levels"]))
    return estimate._noting(
        evaluations=model.evaluations,
        undefined=model.fault_count,
        reliability_index=-float(special.ndtri_exp(min(estimate.log_value, 0))),
        design_points=model.inputs(space.values(points)),
        importance=importance,
        failures=model.inputs(failures),
    )


def design_points(score: Score | None, threshold: float, starts: Floats) -> tuple[Floats, Floats]:
    """Return the design points near ``starts``, the nearest first, and each input's importance.

    A start stands for its design point if there is no ``score`` to search on, or the search fails.
    """
    points = starts.copy()
    with suppress(BudgetSpent):
        for point in points:
            if score and len(point) <= _MOST_INPUTS:
                point[:] = _nearest(score, threshold, point)
    points = points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")]
    distances = np.linalg.norm(points, axis=1)
    log_shares = special.log_ndtr(-distances) - special.log_ndtr(-distances[0])
    kept: list[int] = []
    for row in np.flatnonzero(log_shares > np.log(_LEAST_SHARE)):
        if np.all(np.linalg.norm(points[kept] - points[row], axis=1) > _SAME):
            kept.append(int(row))
    squares = points[kept] ** 2 + 1e-300
    cosines = squares / squares.sum(axis=1, keepdims=True)
    return points[kept], special.softmax(log_shares[kept]) @ cosines


def _nearest(score: Score, threshold: float, start: Floats) -> Floats:
    """Minimise |z|² on the boundary by sequential quadratic programming."""

    def excess(z: Floats) -> Floats:
        return np.clip(score(np.clip(z, -100, 100)), -1e150, 1e150) - threshold

    def gradient(z: Floats) -> Floats:
        values = excess(np.vstack([z, z + _STEP * np.eye(len(z))]))
        return np.asarray((values[1:] - values[0]) / _STEP)

    slope = np.linalg.norm(gradient(start))
    if not 0 < slope < np.inf:
        return start
    boundary = {
        "type": "eq",
        "fun": lambda z: excess(z[None]) / slope,
        "jac": lambda z: gradient(z) / slope,
    }
    found = optimize.minimize(
        lambda z: (z @ z / 2, z),
        start,
        jac=True,
        method="SLSQP",
        constraints=boundary,
        options={"maxiter": 30, "ftol": 1e-5},
    ).x
    # At a corner the optimiser never settles, but it gets close.
    return np.asarray(found if abs(excess(found[None])[0]) < 0.05 * slope else start)
