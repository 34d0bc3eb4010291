"""The chance that a random walk with negative drift ever exceeds a level (chapter 7).

The algorithm of Siegmund (1976) tilts the steps by the Lundberg root γ, at which κ(γ) = 0. The
tilted walk drifts upwards and always crosses, and the likelihood ratio of the whole path is just
exp(−γS), where S is the position at the crossing.

Read `_first_passage` for the paths, and `_passage_blocks` for steps that cannot be tilted.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rarelib.core import Floats, Sampler, Seed, Shape, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run, estimator
from rarelib.core._tally import Tally
from rarelib.laws import Law, as_law, light_tailed, root_of_step
from rarelib.models import _first_passage as paths
from rarelib.models._passage_blocks import Walk, block_estimate
from rarelib.models._sums.proposals import Typical, allow_for_law


@estimator
def level_crossing(
    step: Any,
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
    step : law, or array of observations
        The law of the independent steps, continuous, discrete or mixed.
    level : float
        The level. Reaching it exactly does not count.
    method : str
        ``"auto"`` picks ``"siegmund"``, or ``"big-jump-blocks"`` (chapter 11) if the right tail
        is heavy or a step or two decide. There is also ``"crude"``, for light tails. It abandons
        walks that have sunk far, and ``details["bias_bound"]`` bounds the probability so lost.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once paths are long.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> print(f"{rl.level_crossing(stats.norm(-1, 1), 30, rng=1).value:.1e}")
    2.8e-27
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "siegmund", "big-jump-blocks", "crude"])
    law = as_law("step", step)
    level = check.number("level", level, allow_infinite=True)
    if level == math.inf:
        return run.known(0.0, "the level is infinite")
    if level < 0:
        return run.known(1.0, "the walk starts above the level")
    if law.support[1] <= 0:
        return run.known(0.0, "no step goes up")
    if math.isnan(law.mean):
        raise ValueError(
            f"step has no mean, so the drift of the walk is undefined: {law}. "
            "Use a law with at most one tail so heavy."
        )
    if law.mean >= 0:
        return run.known(1.0, "a walk that does not drift down exceeds every level")

    level = law.past_ties(level, paths.STEPS_TO_A_TIE)
    root = law.tilts.lundberg_root if method == "auto" else None
    if method in ("crude", "siegmund"):
        root = root_of_step(light_tailed("step", law))
    if root is None:
        return block_estimate(run, "step", Walk(law, level))
    abandon = paths.abandoning(root, level)
    steps = 1 + abandon["floor"] / law.mean
    crude = paths.Crude(
        partial(_untimed, law.draw), level, steps, law.tilts.cost(0.0), abandon=abandon
    )
    if method == "crude":
        return crude.estimate(run)
    estimate = _siegmund(run, law, level, root, insist=method == "siegmund")
    return block_estimate(run, "step", Walk(law, level), crude) if estimate is None else estimate


def _siegmund(run: Run, law: Law, level: float, root: float, *, insist: bool) -> Estimate | None:
    """Tilt the walk. Unless told to insist, return None where a big-jump method suits better."""
    _, climb, variance = law.tilts.cumulants(root)
    overshoot = paths.overshoot(law, root, climb, variance)
    steps = 1 + (level + overshoot) / climb
    simulate = partial(_siegmund_chunk, partial(_untimed, law.tilts.sampler(root)), level, root)
    # A walk that rises by one place at a time always lands alike, and has no variance to miss.
    exact = law.discrete and _is_skip_free(law)
    doubts = paths.lattice_warnings(law.discrete and not exact, root, overshoot)
    few_jumps = not exact and paths.few_jumps_decide(law, root, overshoot, level)
    if not insist and (doubts or few_jumps or paths.degenerates(simulate, steps)):
        return None
    plan = paths.path_plan(steps, law.tilts.cost(root))
    if law.tilts.closed_form_sums:  # threads overlap well only in long NumPy calls
        plan = replace(plan, cost=steps / 4, default_n=plan.n)
    estimate = run.estimate(
        simulate,
        plan,
        method="siegmund",
        details={"tilt": root, "tilted_drift": climb},
        warnings=doubts,
        bounds=PROBABILITY,
    )
    return allow_for_law(run, estimate, "step", law, Typical.of_tilt(law, climb, steps))


def _is_skip_free(law: Law) -> bool:
    """Whether every step is a whole multiple of the largest one."""
    multiples = law.atoms[0] / law.atoms[0][-1]
    return bool(np.abs(multiples - np.rint(multiples)).max() < law.tie_slack)


def _siegmund_chunk(
    draw: paths.Steps, level: float, root: float, rng: np.random.Generator, size: int
) -> Tally:
    passage = paths.first_passage(draw, rng, size, level)
    tally = Tally.of_logs(-root * passage.position, steps=passage.steps)
    return tally.assuming(log_bound=-root * level)  # Lundberg's inequality, path by path


def _untimed(draw: Sampler, rng: np.random.Generator, shape: Shape) -> tuple[Floats, None]:
    return draw(rng, shape), None
