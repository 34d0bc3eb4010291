"""The classical estimators of P(X_1 + ... + X_n > x) for heavy tails (chapter 11).

They are here to be compared: `auto` uses none of them. Each function returns the logs of
`size` unbiased estimates.

Several work with hazards. If X = tail.inverse(-H), then H is a standard exponential, whatever
the law of X. Slowing H to rate r raises the tail of X to the power r: "hazard-rate twisting"
is exponential tilting of H.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rarelib.core import _laws as laws
from rarelib.core._tilting.tails import log_density
from rarelib.core._types import Floats, Law, Shape
from rarelib.models._sums.tails import Tail

# A draw this many scales out is recorded only as "beyond", since doubles end at exp(709).
_LOG_FAR = 400.0


@dataclass(frozen=True)
class Problem:
    """P(X_1 + ... + X_terms > threshold). Arrays of terms have shape (terms, size)."""

    tail: Tail
    terms: int
    threshold: float

    @property
    def hazard(self) -> float:
        """The hazard of a term that crosses the threshold alone, or with one term's share."""
        alone, shared = -self.tail.log_sf([self.threshold, self.threshold / self.terms])
        return max(alone if math.isfinite(alone) else shared, 1.0)

    def total(self, hazards: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self.tail.inverse(-hazards).sum(axis=0))

    def on_event(self, hazards: Floats, log_ratio: Floats) -> Floats:
        return np.where(self.total(hazards) > self.threshold, log_ratio, -np.inf)


def conditional(problem: Problem, rng: Generator, size: int) -> Floats:
    """Condition on all terms but the last."""
    hazards = rng.standard_exponential((problem.terms - 1, size))
    return problem.tail.log_sf(problem.threshold - problem.total(hazards))


def asmussen_binswanger(problem: Problem, rng: Generator, size: int) -> Floats:
    """Condition on all terms but the largest."""
    hazards = np.sort(rng.standard_exponential((problem.terms, size)), axis=0)[:-1]
    log_gap = problem.tail.log_sf(problem.threshold - problem.total(hazards))
    return np.asarray(np.minimum(log_gap + hazards.max(axis=0, initial=0), 0))


def hazard_twisting(problem: Problem, rng: Generator, size: int) -> Floats:
    """Twist every term, so that the hazards add up to the threshold's on average."""
    rate = min(problem.terms / problem.hazard, 1.0)
    hazards = rng.standard_exponential((problem.terms, size)) / rate
    return problem.on_event(hazards, -_log_twist(hazards, rate).sum(axis=0))


def delayed_hazard_twisting(problem: Problem, rng: Generator, size: int) -> Floats:
    """Twist only the part of each hazard above log n, which one term in n reaches."""
    rate, delay = 1 / problem.hazard, math.log(problem.terms)
    hazards = rng.standard_exponential((problem.terms, size))
    excess = np.maximum(hazards - delay, 0) / rate
    log_twists = np.where(excess > 0, _log_twist(excess, rate), 0)
    return problem.on_event(np.minimum(hazards, delay) + excess, -log_twists.sum(axis=0))


def asymmetric_hazard_twisting(problem: Problem, rng: Generator, size: int) -> Floats:
    """Twist one term chosen at random, and weight by the mixture over that choice."""
    rate = 1 / problem.hazard
    hazards = rng.standard_exponential((problem.terms, size))
    hazards[0] /= rate  # the estimator is symmetric, so any term will do
    log_mixture = special.logsumexp(_log_twist(hazards, rate), axis=0) - math.log(problem.terms)
    return problem.on_event(hazards, -log_mixture)


def twist_largest(problem: Problem, rng: Generator, size: int) -> Floats:
    """Twist the last term, and count a sum, n times over, only if that term is its largest."""
    rate = 1 / problem.hazard
    hazards = rng.standard_exponential((problem.terms, size))
    hazards[-1] /= rate
    log_ratio = math.log(problem.terms) - _log_twist(hazards[-1], rate)
    largest = hazards[-1] == hazards.max(axis=0)
    return problem.on_event(hazards, np.where(largest, log_ratio, -np.inf))


def _log_twist(hazards: Floats, rate: float) -> Floats:
    """The log density of an exponential with this rate, relative to the standard one."""
    return math.log(rate) + (1 - rate) * hazards


@dataclass(frozen=True)
class LogTailed:
    """The law with tail 1 / log(e + y), where y = (x - start) / scale."""

    start: float
    scale: float

    def rvs(self, size: Shape, random_state: Generator) -> Floats:
        logs = 1 / (1 - random_state.random(size))  # log(e + y): y itself would overflow
        return np.asarray(self.start + self.scale * (np.exp(np.minimum(logs, 500)) - math.e))

    def logpdf(self, x: Floats) -> Floats:
        logs = np.log(math.e + (x - self.start) / self.scale)
        return np.asarray(-logs - 2 * np.log(logs) - math.log(self.scale))

    def logsf(self, x: float) -> float:
        return -math.log(math.log(math.e + (x - self.start) / self.scale))


def importance(problem: Problem, law: Law, proposal: Law, rng: Generator, size: int) -> Floats:
    """Draw every term from `proposal`."""
    terms, log_ratios = _propose(problem, law, proposal, rng, (problem.terms, size))
    return np.where(terms.sum(axis=0) > problem.threshold, log_ratios.sum(axis=0), -np.inf)


def propose_largest(problem: Problem, law: Law, proposal: Law, rng: Generator, size: int) -> Floats:
    """Like `twist_largest`, with the last term drawn from `proposal`."""
    others = problem.tail.inverse(-rng.standard_exponential((problem.terms - 1, size)))
    last, log_ratio = _propose(problem, law, proposal, rng, size)
    counted = (others.sum(axis=0) + last > problem.threshold) & (others <= last).all(axis=0)
    credit = problem.terms / (1 + (others == last).sum(axis=0))  # tied terms share it
    return np.where(counted, np.log(credit) + log_ratio, -np.inf)


def _propose(
    problem: Problem, law: Law, proposal: Law, rng: Generator, shape: Shape
) -> tuple[Floats, Floats]:
    """Draws and their log likelihood ratios; beyond `far`, the ratio of the two tails."""
    far = laws.parameters(law)["scale"] * math.exp(_LOG_FAR)
    with np.errstate(all="ignore"):
        draws = np.minimum(proposal.rvs(size=shape, random_state=rng), far)
        density = proposal.logpmf if laws.is_discrete(law) else proposal.logpdf
        log_target = log_density(law, draws)
        log_ratios = np.where(log_target > -np.inf, log_target - density(draws), -np.inf)
        if (draws == far).any():
            log_ratios[draws == far] = problem.tail.log_sf(far) - proposal.logsf(far)
    return draws, log_ratios
