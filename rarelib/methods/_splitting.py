"""Multilevel splitting in normal space, with error bars from independent repeats (chapter 13).

A rare event is written as a chain of levels, each fairly likely given the one before. At each
level the particles that exceed it are copied and then moved by pCN steps that keep them above
it; the product of the surviving shares estimates the probability. No likelihood ratio appears,
so nothing degenerates as the number of inputs grows.

Levels and step sizes are fixed by a pilot run beforehand, which makes each repeat exactly
unbiased, tied scores included. Particles share ancestors, so only the spread *between* repeats
gives an honest error bar.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Repeats, Tally
from rarelib.core._types import Floats
from rarelib.methods._ladder import CHAIN_LENGTH, Ladder, build_ladder, pcn_move
from rarelib.methods._levels import Score, just_above
from rarelib.methods._normal_scores import NormalScores, scored

REPEATS = 50
# The variance of a repeat's logarithm. Much above this, repeats are too skewed for Student's t.
_REPEAT_VARIANCE = 0.25
_SIZES = (100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)
_TRIAL_PARTICLES, _TRIAL_REPEATS = 500, 10
_LONGEST_CHAIN = 50
_CHUNK_DRAWS = 2 * 10**7  # normal variables in a chunk, unless a single repeat needs more


def splitting(
    run: Run, score: Score, space: NormalScores, threshold: float, ladder: Ladder | None = None
) -> Estimate:
    """P(score(X) > threshold). The sample size counts the particles at a level in all repeats."""
    in_normal_space = partial(scored, score, space)
    ladder = ladder or build_ladder(run, in_normal_space, space.dimension, threshold)
    variance = _variance_per_particle(run, in_normal_space, ladder)

    affordable = min(10**8 // space.dimension, (run.n or np.inf) / 20)
    sizes = [size for size in _SIZES if size <= affordable] or [_SIZES[0]]
    particles = next((size for size in sizes if variance / size <= _REPEAT_VARIANCE), sizes[-1])
    particles = max(particles, min(sizes[-1], _TRIAL_PARTICLES))
    batch = _batch(particles, ladder)

    warnings = space.doubts(ladder.particles)
    if variance / particles > 4 * _REPEAT_VARIANCE:
        warnings += (
            f"Each repeat has {particles:,} particles where about "
            f"{variance / _REPEAT_VARIANCE:,.0f} are needed, so the estimate may be too small "
            "and its error bar too narrow.",
        )
    estimate = run.estimate(
        partial(_simulate, in_normal_space, ladder, particles),
        method="splitting",
        details={
            "levels": tuple(ladder.levels.tolist()),
            "survival": tuple(ladder.survival.tolist()),
            "particles": particles,
        },
        warnings=warnings,
        bounds=PROBABILITY,
        chunk_size=batch * particles,
        default_n=REPEATS * particles,
        whole_chunks=20 // batch,
    )
    if estimate.std_error == 0 and estimate.value == 1:
        # Every particle was in the event, which leaves room for a miss in about 1 of n.
        return replace(estimate, std_error=1 / estimate.n, rel_error=1 / estimate.n)
    return estimate if run.n is None else _no_surer_than_trial(estimate, variance / particles)


def _no_surer_than_trial(estimate: Estimate, repeat_variance: float) -> Estimate:
    """A few skewed repeats that miss the high ones are too low and too alike at once."""
    repeats = estimate.n // estimate.details["particles"]
    if not 0 < repeats < REPEATS:
        return estimate
    least = math.sqrt(math.expm1(min(repeat_variance, 4 * _REPEAT_VARIANCE)) / repeats)
    if estimate.rel_error >= least:
        return estimate
    return replace(estimate, std_error=least * estimate.value, rel_error=least)


def split(
    score: Score, ladder: Ladder, particles: int, rng: np.random.Generator, repeats: int
) -> Floats:
    """Run independent repeats side by side; return the logarithms of their estimates."""
    length = int(np.clip(particles // 100, CHAIN_LENGTH, _LONGEST_CHAIN))
    chains = particles // length
    log_estimates, alive = np.zeros(repeats), np.arange(repeats)
    # The first move draws afresh, so where the chains start is of no account.
    z = np.zeros((repeats * chains, ladder.particles.shape[1]))
    scores, floor, steps = np.zeros(len(z)), -np.inf, [np.inf, *ladder.steps[1:]]
    for level, step in zip(ladder.levels, steps, strict=True):
        found = []
        for _ in range(length):
            pcn_move(score, z, scores, floor, step, rng)
            rows = np.flatnonzero(scores > level)
            found.append((z[rows], scores[rows], rows // chains))
        z, scores, owner = (np.concatenate(part) for part in zip(*found, strict=True))
        counts = np.bincount(owner, minlength=alive.size)
        with np.errstate(divide="ignore"):
            log_estimates[alive] += np.log(counts / (chains * length))
        starts, alive = (np.cumsum(counts) - counts)[counts > 0], alive[counts > 0]
        if not alive.size:
            break
        # Systematic resampling within each repeat: every survivor has the same expected share.
        spots = (
            (np.arange(chains) + rng.random((alive.size, 1))) / chains * counts[counts > 0, None]
        )
        chosen = np.argsort(owner, kind="stable")[(starts[:, None] + spots.astype(int)).ravel()]
        z, scores, floor = z[chosen], scores[chosen], just_above(level)
    return log_estimates


def _simulate(
    score: Score, ladder: Ladder, particles: int, rng: np.random.Generator, size: int
) -> Repeats:
    log_estimates = split(score, ladder, particles, rng, size // particles)
    return Repeats(Tally.of_logs(log_estimates), size, fewest=30)


def _batch(particles: int, ladder: Ladder) -> int:
    """How many repeats to run side by side."""
    draws = particles * len(ladder.levels) * (ladder.particles.shape[1] + 5)
    return next((batch for batch in (10, 5, 2) if batch * draws <= _CHUNK_DRAWS), 1)


def _variance_per_particle(run: Run, score: Score, ladder: Ladder) -> float:
    """The variance of a repeat's logarithm times its size, from a trial of small repeats.

    The pilot's own figure ignores the dependence between levels, which slow chains make large.
    """
    trial: list[float] = []
    batch = _batch(_TRIAL_PARTICLES, ladder)
    for _ in range(_TRIAL_REPEATS // batch):
        if not run.out_of_time:
            trial.extend(split(score, ladder, _TRIAL_PARTICLES, run.generator(), batch))
    finite = [value for value in trial if value > -np.inf]
    measured = _TRIAL_PARTICLES * np.var(finite, ddof=1) if len(finite) > 2 else 0.0
    return max(ladder.variance, float(measured))
