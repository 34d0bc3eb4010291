"""The probability that a Markov chain passes a level before it stops (chapter 15).

This is the estimator for a simulator that goes step by step. It needs no densities: a path
that gets part of the way is copied, and the copies carry on independently.

A pilot run chooses the levels (`_chain_pilot`), and the independent repeats of `_splitting` then
use them. Lastly `_shortcuts` looks for rare steps that they missed. `_markov_chain` runs the paths.

References: Kahn and Harris (1951); L'Ecuyer, Demers and Tuffin (2006), Splitting for rare-event
simulation, for a survey. The `time_exponent` is this library's own.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import PROBABILITY, Plan, Run, estimator
from rarelib.core._tally import Tally
from rarelib.methods._chain_pilot import PILOT_PATHS, Ascent, ChainPilot, choose_levels, replay
from rarelib.methods._levels import ThresholdNotReached
from rarelib.methods._markov_chain import Chain, OfStates, Step, checked_chain
from rarelib.methods._shortcuts import shortcut_warnings
from rarelib.methods._splitting import SURVIVAL, most_particles, splitting, trial_variance

METHODS = ("auto", "crude", "splitting")
_TIME_EXPONENTS = (0.0, 0.5, 0.75)  # for a far deadline; for no drift; for an upward drift
_GOOD_ENOUGH = 3  # times the variance of independent stages: another exponent would not pay
# A climb that takes less than this share of max_steps may begin at almost any time. To favour
# early ones would lose the others, and a trial is too small to show it.
_FAR = 0.25


@estimator
def hitting_probability(
    step: Step,
    start: ArrayLike,
    score: OfStates,
    level: float,
    stop: OfStates | None = None,
    max_steps: int | None = None,
    *,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the chance that a Markov chain's score exceeds a level before the chain stops.

    Parameters
    ----------
    step : callable
        ``step(rng, states)`` moves each row of an array of shape ``(size, d)`` on by one step,
        independently, and returns the new states. It must draw only from ``rng``, and may
        overwrite ``states``.
    start : array of shape (d,)
        The state at step 0. It must hold all that the future depends on.
    score : callable
        Maps states to an array of shape ``(size,)``. It is also the importance function, so it
        should rise as the event becomes more likely.
    level : float
        The score must strictly exceed it. For "30 customers or more", give 29.
    stop : callable, optional
        Maps states to booleans, true where a path has missed. It applies to ``start`` too. A
        state that is both stopped and above the level counts as a hit.
    max_steps : int, optional
        A path that has not hit after so many steps has missed. Give this, ``stop`` or both.
    method : {"auto", "crude", "splitting"}
        ``"auto"`` uses splitting, unless the pilot run finds the event common.
    n, rel_error, max_seconds, rng, workers, progress
        As for every estimator. ``n`` leaves out tuning. For splitting it counts the paths that
        start an ordinary stage, over all repeats, and is rounded up to whole repeats, at least 20.

    Returns
    -------
    Estimate
        Unless ``method="crude"``, ``details`` holds the ``levels``; under ``survival`` the
        probability of passing each, given the one before; and up to ten ``paths`` that reached
        the event, each of shape ``(steps + 1, d)``. One of over 5,000 steps is thinned evenly, and
        ``path_steps`` says which steps each holds. If no path can be brought to the event, the
        estimate is 0 with a warning that names the level reached.

    Raises
    ------
    ValueError
        If a function returns a wrong shape or NaN, or the chain does not seem to stop.

    Examples
    --------
    A gambler with one coin wins a round with probability 0.3. Does she reach 20 coins?

    >>> def play(rng, coins):
    ...     return coins + np.where(rng.random(coins.shape) < 0.3, 1, -1)
    >>> estimate = hitting_probability(
    ...     play, [1], lambda x: x[:, 0], 19, stop=lambda x: x[:, 0] == 0, rng=1
    ... )
    >>> exact = (7 / 3 - 1) / ((7 / 3) ** 20 - 1)
    >>> bool(abs(estimate.value - exact) < 4 * estimate.std_error)
    True
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, METHODS)
    chain = checked_chain(step, start, score, level, stop, max_steps, run)
    states, _ = chain.begin(2)
    if chain.importance(states, 0.0)[0] > chain.level:
        return run.known(1.0, "the start is above the level")
    if chain.stopped(states)[0] or chain.max_steps == 0:
        return run.known(0.0, "the chain is stopped at its start")
    if chain.level == math.inf:
        return run.known(0.0, "the level is infinite")
    try:
        return _crude(run, chain) if method == "crude" else _split(run, chain, method)
    except ThresholdNotReached as error:
        nothing = from_scaled(0.0, math.inf, n=PILOT_PATHS)._noting(str(error))
        return run.finish(nothing, method="splitting", bounds=PROBABILITY)


def _split(run: Run, chain: Chain, method: str) -> Estimate:
    pilot, ascents, variance = _tune(run, chain)
    paths, path_steps = replay(pilot.chain, ascents, run.generator())
    if method == "auto" and len(ascents) == 1 and ascents[0].survival > SURVIVAL / 2:
        estimate = _crude(run, chain)
        estimate = estimate._noting(levels=(chain.level,), survival=(estimate.value,))
    else:
        estimate = splitting(run, pilot, variance, most_particles(run, pilot.largest_repeat))
        estimate = estimate._noting(time_exponent=pilot.chain.time_exponent)
        if paths and estimate.log_value > -math.inf:
            estimate = estimate._noting(*shortcut_warnings(run, pilot, ascents, estimate))
    if not paths:
        estimate = estimate._noting(
            "step did not repeat itself when given the same rng, so no paths were kept, no rare "
            "steps were sought, and workers may share random numbers. Draw only from its rng."
        )
    return replace(estimate._noting(paths=paths, path_steps=path_steps), seconds=run.seconds)


def _crude(run: Run, chain: Chain) -> Estimate:
    plan = Plan(width=chain.start.size, least=2 * PILOT_PATHS)
    return run.estimate(partial(_count_hits, chain), plan, method="crude", bounds=PROBABILITY)


def _count_hits(chain: Chain, rng: np.random.Generator, size: int) -> Tally:
    hits = chain.advance(rng, *chain.begin(size), chain.level).rows.size
    return Tally.of_hits(np.arange(size) < hits)


def _tune(run: Run, chain: Chain) -> tuple[ChainPilot, list[Ascent], float]:
    """Return a pilot and its variance; with a deadline, the best of a few importance functions."""
    tried, failures = [], []
    for exponent in _TIME_EXPONENTS if chain.max_steps < math.inf else (0.0,):
        try:
            pilot, ascents = choose_levels(replace(chain, time_exponent=exponent), run.generator())
        except ThresholdNotReached as error:
            failures.append(error)
            continue
        variance = trial_variance(run, pilot, most_particles(run, pilot.largest_repeat))
        tried.append((pilot, ascents, variance))
        far = not exponent and sum(each.duration for each in ascents[1:]) < _FAR * chain.max_steps
        if far or variance < _GOOD_ENOUGH * pilot.variance or run.seconds > run.max_seconds / 4:
            break
    if not tried:
        raise failures[0]
    return min(tried, key=lambda each: each[0].work * each[2])
