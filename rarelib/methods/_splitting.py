"""Multilevel splitting with fixed effort, and error bars from independent repeats (chapter 15).

A rare event is written as a chain of levels, each fairly likely given the one before. At each
stage a fixed number of particles try for the next level. Those that pass it are resampled to
start the next stage, and the product of the passing shares estimates the probability. A pilot
run fixes the levels beforehand, which makes each repeat exactly unbiased, tied scores included.
Particles share ancestors, so only the spread *between* repeats gives an honest error bar.

This module holds what does not depend on how a particle moves. Read next
`_hitting_probability`, where it follows a Markov chain, or `_subset_simulation`, where it is a
vector of inputs.

References: Kahn and Harris (1951) for splitting; Garvels (2000), The splitting method in rare
event simulation, for fixed effort; Del Moral (2004), Feynman-Kac formulae, for unbiasedness.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate
from rarelib.core._resampling import systematic_by_group
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Repeats, Tally

Particles = tuple[NDArray[Any], ...]  # arrays with one row for each particle

SURVIVAL = 0.2  # (1 - p) / (p log(p)^2), the variance for given work, is least near 0.2
FEWEST_PARTICLES = 100  # of which about 20 pass a level, so that a repeat hardly ever dies out
# A repeat is roughly lognormal. With this variance of its logarithm, Student's interval from
# _FEWEST_REPEATS of them holds its level, and about 50 reach the default relative error.
_REPEAT_VARIANCE, _FEWEST_REPEATS, _DEFAULT_ERROR = 0.2, 20, 0.07
_MOST_WORK = 5 * 10**8  # in a run with no goal from the user: about half a minute
_TOO_SKEWED = 1.0  # at this variance of the logarithm, a few repeats carry the mean
_TRIAL_PARTICLES, _TRIAL_REPEATS = 500, 10  # enough to find the variance within a factor of 3
# Every chunk repeats the Python loop over levels and moves, so chunks are long: half a second.
_CHUNK_WORK = 2 * 10**7


class Stages(Protocol):
    """The levels of a splitting run, and how particles get from each to the next."""

    @property
    def levels(self) -> Floats: ...

    @property
    def variance(self) -> float:
        """The pilot's figure for the variance of a repeat's logarithm, times its particles."""

    @property
    def work(self) -> float:
        """Roughly the random numbers drawn in a repeat, divided by its particles."""

    @property
    def most_repeats(self) -> int:
        """The repeats after which a run with no goal from the user gives up."""

    def sizes(self, particles: int) -> list[int]:
        """How many start each stage, in a repeat with this nominal number of particles."""

    def start(self, count: int) -> Particles: ...

    def climb(
        self, stage: int, starts: Particles, particles: int, rng: np.random.Generator
    ) -> tuple[Particles, Ints, Floats]:
        """Return those that pass the level, the row where each started, and their weights."""


def split(
    stages: Stages, particles: int, rng: np.random.Generator, repeats: int
) -> tuple[Floats, Floats]:
    """Run independent repeats side by side.

    Returns each one's log estimate of passing each level, shape (repeats, levels), and the log
    contribution of each family: all the final particles with one ancestor at the first level.
    """
    sizes = stages.sizes(particles)
    log_shares = np.full((repeats, len(sizes)), -np.inf)
    starts, repeat = stages.start(repeats * sizes[0]), np.arange(repeats).repeat(sizes[0])
    family = np.arange(repeat.size)
    for stage, size in enumerate(sizes):
        passed, rows, weights = stages.climb(stage, starts, particles, rng)
        repeat, family = repeat[rows], family[rows]
        with np.errstate(divide="ignore"):
            log_shares[:, stage] = np.log(np.bincount(repeat, weights, repeats) / size)
        if not rows.size or stage == len(sizes) - 1:
            break
        parents = systematic_by_group(weights, repeat, rng, sizes[stage + 1])
        starts = tuple(part.take(parents, axis=0) for part in passed)
        repeat, family = repeat[parents], family[parents]
    log_passed = log_shares.cumsum(axis=1)
    _, first, member = np.unique(family, return_index=True, return_inverse=True)
    shares = np.bincount(member, weights) / np.bincount(repeat, weights)[repeat[first]]
    return log_passed, np.log(shares) + log_passed[repeat[first], -1]


@dataclass(frozen=True)
class _Summary:
    """Repeats, their families, and the log of their summed estimates at each level.

    The repeats give the error bar. The families are many more, so they show better whether it
    can be believed: where the levels mislead, a few families carry the estimate.
    """

    repeats: Repeats
    families: Tally
    founders: int  # the particles at the first stage, each of which may found a family
    log_passed: Floats
    patience: int  # the repeats for which a run waits for its families to even out

    def merge(self, other: Self) -> Self:
        return type(self)(
            self.repeats.merge(other.repeats),
            self.families.merge(other.families),
            self.founders + other.founders,
            np.logaddexp(self.log_passed, other.log_passed),
            self.patience,
        )

    def stopping_error(self) -> float:
        error = self.repeats.stopping_error()
        if error == math.inf or (self._uneven() and self.repeats.tally.n < self.patience):
            return math.inf
        return self._cautious(error)

    def estimate(self) -> Estimate:
        with np.errstate(invalid="ignore"):
            steps = np.diff(self.log_passed, prepend=math.log(self.repeats.tally.n))
        estimate = self.repeats.estimate()._noting(
            survival=tuple(np.nan_to_num(np.exp(steps)).tolist()),
            effective_sample_size=self.families.effective_size,
        )
        if not self.families.hits:
            return estimate
        if self._uneven() and not estimate.warnings:
            estimate = estimate._noting(
                "The descendants of a few particles carry the estimate, so it may be too small and "
                "its error bar too narrow. The score may be a poor guide to the event."
            )
        return estimate._widened(self._cautious(estimate.rel_error))

    def _uneven(self) -> bool:
        return bool(diagnostics.term_warnings(self.families))

    def _cautious(self, error: float) -> float:
        """The repeats' relative error, unless they are more alike than their families allow.

        One unseen family is added, which also leaves room for a miss where every particle hit.
        """
        by_family = 1 / self.families.effective_size - 1 / self.founders
        unseen = diagnostics.unseen_term(self.families) / self.families.absolute_sum
        return math.sqrt(max(error**2, by_family) + unseen**2)


def _simulate(stages: Stages, particles: int, rng: np.random.Generator, size: int) -> _Summary:
    log_passed, families = split(stages, particles, rng, size // particles)
    return _Summary(
        Repeats(Tally.of_logs(log_passed[:, -1]), size, fewest=diagnostics.FEWEST_HITS),
        Tally.of_logs(np.append(families, -np.inf)).assuming(skewed=True),
        len(log_passed) * stages.sizes(particles)[0],
        special.logsumexp(log_passed, axis=0),
        _patience(stages, particles),
    )


def _patience(stages: Stages, particles: int) -> int:
    affordable = _MOST_WORK / (particles * stages.work)
    return int(min(max(affordable, diagnostics.FEWEST_HITS), stages.most_repeats))


def most_particles(run: Run, limit: float) -> int:
    """The size of the largest repeat that both ``limit`` and the user's ``n`` allow."""
    return int(max(min(limit, (run.n or math.inf) / _FEWEST_REPEATS), FEWEST_PARTICLES))


def trial_variance(run: Run, stages: Stages, most: int, budget: float = math.inf) -> float:
    """The variance of a repeat's logarithm times its particles, from a trial within ``budget``.

    The pilot's own figure ignores the dependence between levels, which slow moves or a poor
    importance function make large, so small repeats are tried. Very skewed ones understate the
    variance too, and are then enlarged.
    """
    particles, variance, spent = min(_TRIAL_PARTICLES, most), stages.variance, 0
    while spent + _TRIAL_REPEATS * particles <= budget:
        batch = _plan(stages, particles).chunk // particles
        trial: list[float] = []
        while (missing := _TRIAL_REPEATS - len(trial)) and not run.out_of_time:
            trial.extend(split(stages, particles, run.generator(), min(batch, missing))[0][:, -1])
        spent += len(trial) * particles
        alive = [value for value in trial if value > -np.inf]
        spread = float(np.var(alive, ddof=1)) if len(alive) > 2 else 0.0
        # Repeats that die out have no logarithm; this is what they add to the relative variance.
        spread += len(trial) / max(len(alive), 1) - 1
        variance = max(stages.variance, particles * spread)
        if spread < 2 * _TOO_SKEWED or 16 * particles > most:
            break
        particles *= 4
    return variance


def splitting(
    run: Run, stages: Stages, variance: float, most: int, budget: float = math.inf
) -> Estimate:
    """Make repeats of at most ``most`` particles, and at most ``budget`` in all.

    The sample size counts the particles of all repeats.
    """
    needed = 100 * math.ceil(variance / _REPEAT_VARIANCE / 100)
    # Small repeats save work only if the user will settle for a rough answer.
    particles = min(max(needed, 200 if (run.rel_error or 0) >= 0.1 else _TRIAL_PARTICLES), most)
    if run.n is None and run.rel_error is None:
        budget = min(budget, _patience(stages, particles) * particles)
    plan = replace(_plan(stages, particles), budget=None if budget == math.inf else int(budget))
    estimate = run.estimate(
        partial(_simulate, stages, particles),
        plan,
        method="splitting",
        details={"levels": tuple(stages.levels.tolist()), "particles": particles},
        bounds=PROBABILITY,
    )
    if variance / particles > _TOO_SKEWED:
        estimate = estimate._noting(
            f"Each repeat has {particles:,} particles where about {needed:,} are needed, so the "
            "estimate may be too small and its error bar too narrow."
        )
    if (repeats := estimate.n // particles) >= diagnostics.FEWEST_HITS or estimate.value == 1:
        return estimate
    # A few skewed repeats that miss the high ones are too low and too alike at once.
    expected = math.sqrt(math.expm1(min(variance / particles, _TOO_SKEWED)) / repeats)
    return estimate._widened(expected)


def _plan(stages: Stages, particles: int) -> Plan:
    return Plan(
        cost=stages.work,
        least=int(min(2**14, _CHUNK_WORK / stages.work)),
        block=particles,
        fewest_blocks=_FEWEST_REPEATS,
        default_n=_FEWEST_REPEATS * particles,
        default_rel_error=_DEFAULT_ERROR,
    )
