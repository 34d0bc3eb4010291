"""The chance that a random walk with negative drift ever exceeds a level (chapter 7).

Siegmund's algorithm tilts the steps by the Lundberg root γ, at which κ(γ) = 0. The tilted
walk drifts upwards and always crosses, and the likelihood ratio of the whole path is just
exp(−γS), where S is the position at the crossing.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Tally
from rarelib.core._tilting import family_of, light_tailed
from rarelib.core._tilting.public import root_of_step
from rarelib.core._types import Floats, Law, Sampler, Seed, Shape, Workers
from rarelib.models._first_passage import Steps, abandoning, degenerates, first_passage, plan
from rarelib.models._sums.blocks import Walk, estimate_passage

_TOO_LONG = "the level is too high for a drift so close to zero"


def level_crossing(
    step: Law,
    level: float,
    *,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability that a random walk from 0 ever exceeds ``level``.

    Parameters
    ----------
    step : frozen SciPy law, or array of observations
        The law of the independent steps, continuous or discrete.
    level : float
        The level. Reaching it exactly does not count.
    method : str
        ``"auto"`` picks ``"siegmund"``, or ``"big-jump-blocks"`` (chapter 11) if the right tail
        is heavy or one step decides. There is also ``"crude"``, for light tails. It abandons
        walks that have sunk far, and ``details["bias_bound"]`` bounds the probability so lost.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once paths exceed 2,000 steps.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> print(f"{rl.level_crossing(stats.norm(-1, 1), 30, rng=1).value:.1e}")
    2.8e-27
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "siegmund", "big-jump-blocks", "crude"])
    step = laws.frozen_or_observed("step", step)
    level = check.number("level", level, allow_infinite=True)
    if level == math.inf:
        return run.known(0.0, "the level is infinite")
    if level < 0:
        return run.known(1.0, "the walk starts above the level")
    if laws.support(step)[1] <= 0:
        return run.known(0.0, "no step goes up")
    drift = laws.mean(step)
    if math.isnan(drift):
        raise ValueError(
            f"step has no mean, so the drift of the walk is undefined: {laws.describe(step)}. "
            "Use a law with at most one tail so heavy."
        )
    if drift >= 0:
        return run.known(1.0, "a walk that does not drift down exceeds every level")

    if laws.is_discrete(step):
        level += 1e-9 * family_of(step).spread  # so that 0.1 + 0.1 + 0.1 does not exceed 0.3
    if method == "big-jump-blocks":
        return estimate_passage(run, Walk(step, level))
    try:
        family = light_tailed("step", step)
        root = root_of_step(family)
    except ValueError:  # a heavy tail, a hidden atom, or no Lundberg root
        if method != "auto":
            raise
        return estimate_passage(run, Walk(step, level))
    if method == "crude":
        details = abandoning(root, level)
        floor = details["floor"]
        return run.estimate(
            partial(crude_chunk, partial(_untimed, family.sampler(0.0)), level, floor, math.inf),
            method="crude",
            details=details,
            bounds=PROBABILITY,
            **plan(1 + floor / drift, _TOO_LONG),
        )
    _, climb, variance = family.cumulants(root)
    simulate = partial(_siegmund_chunk, partial(_untimed, family.sampler(root)), level, root)
    steps_a_path = 1 + (level + math.sqrt(variance)) / climb
    if method == "auto" and degenerates(simulate, steps_a_path):
        with suppress(ValueError):  # the tail may be out of SciPy's reach; then tilt, and warn
            return estimate_passage(run, Walk(step, level))
    return run.estimate(
        simulate,
        method="siegmund",
        details={"tilt": root, "tilted_drift": climb},
        bounds=PROBABILITY,
        **plan(steps_a_path, _TOO_LONG, fast_steps=family.closed_form_sums),
    )


def crude_chunk(
    draw: Steps, level: float, floor: float, horizon: float, rng: np.random.Generator, size: int
) -> Tally:
    passage = first_passage(draw, rng, size, level, floor=floor, horizon=horizon)
    crossed = (passage.position > level) & (passage.clock <= horizon)
    return Tally.of_hits(crossed, steps=passage.steps)


def _siegmund_chunk(
    draw: Steps, level: float, root: float, rng: np.random.Generator, size: int
) -> Tally:
    passage = first_passage(draw, rng, size, level)
    return Tally.of_logs(-root * passage.position, steps=passage.steps)


def _untimed(draw: Sampler, rng: np.random.Generator, shape: Shape) -> tuple[Floats, None]:
    return draw(rng, shape), None
