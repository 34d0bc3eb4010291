"""The classical estimators of P(X_1 + ... + X_n > x) for heavy tails (chapter 11).

They are here to be compared: ``auto`` uses none of them. Each returns the logs of ``size``
unbiased estimates. Conditioning on order statistics is from Asmussen and Binswanger (1997), the
proposal with a logarithmic tail from Asmussen, Binswanger and Højgaard (2000), and hazard-rate
twisting, plain and delayed, from Juneja and Shahabuddin (2002).

If X = law.inverse(-H), then the hazard H is a standard exponential, whatever the law of X. Slowing
H to rate r raises the tail of X to the power r: hazard-rate twisting is exponential tilting of H.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from rarelib.core import Floats, Shape
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Tally
from rarelib.laws import Law, as_law
from rarelib.models._sums.big_jump import big_jump_proposal
from rarelib.models._sums.counts import Panjer
from rarelib.models._sums.proposals import allow_for_law

Estimator = Callable[[Generator, int], Floats]

# A draw this many scales out is recorded only as "beyond", since doubles end at exp(709).
_LOG_FAR = 400.0


@dataclass(frozen=True)
class Problem:
    """P(X_1 + ... + X_terms > threshold). Arrays of terms have shape (terms, size)."""

    law: Law
    terms: int
    threshold: float

    @property
    def hazard(self) -> float:
        """The hazard of a term that crosses the threshold alone, or with one term's share."""
        alone, shared = -self.law.log_sf([self.threshold, self.threshold / self.terms])
        return max(alone if math.isfinite(alone) else shared, 1.0)

    def total(self, hazards: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self.law.inverse(-hazards).sum(axis=0))

    def on_event(self, hazards: Floats, log_ratio: Floats) -> Floats:
        return np.where(self.total(hazards) > self.threshold, log_ratio, -np.inf)


def conditional(problem: Problem, rng: Generator, size: int) -> Floats:
    """Condition on all terms but the last."""
    hazards = rng.standard_exponential((problem.terms - 1, size))
    return problem.law.log_sf(problem.threshold - problem.total(hazards))


def asmussen_binswanger(problem: Problem, rng: Generator, size: int) -> Floats:
    """Condition on all terms but the largest."""
    hazards = np.sort(rng.standard_exponential((problem.terms, size)), axis=0)[:-1]
    log_gap = problem.law.log_sf(problem.threshold - problem.total(hazards))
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

    def draw(self, rng: Generator, shape: Shape) -> Floats:
        logs = 1 / (1 - rng.random(shape))  # log(e + y): y itself would overflow
        logs = np.minimum(logs, _LOG_FAR + 1)
        return np.asarray(self.start + self.scale * (np.exp(logs) - math.e))

    def log_density(self, x: Floats) -> Floats:
        logs = np.log(math.e + (x - self.start) / self.scale)
        return np.asarray(-logs - 2 * np.log(logs) - math.log(self.scale))

    def log_sf(self, x: float) -> float:
        return -math.log(math.log(math.e + (x - self.start) / self.scale))


def importance(problem: Problem, proposal: Law | LogTailed, rng: Generator, size: int) -> Floats:
    """Draw every term from ``proposal``."""
    terms, log_ratios = _propose(problem.law, proposal, rng, (problem.terms, size))
    return np.where(terms.sum(axis=0) > problem.threshold, log_ratios.sum(axis=0), -np.inf)


def propose_largest(problem: Problem, proposal: Law, rng: Generator, size: int) -> Floats:
    """Like `twist_largest`, with the last term drawn from ``proposal``."""
    others = problem.law.inverse(-rng.standard_exponential((problem.terms - 1, size)))
    last, log_ratio = _propose(problem.law, proposal, rng, size)
    counted = (others.sum(axis=0) + last > problem.threshold) & (others <= last).all(axis=0)
    credit = problem.terms / (1 + (others == last).sum(axis=0))  # tied terms share it
    return np.where(counted, np.log(credit) + log_ratio, -np.inf)


def _propose(
    law: Law, proposal: Law | LogTailed, rng: Generator, shape: Shape
) -> tuple[Floats, Floats]:
    """Draws and their log likelihood ratios; beyond ``far``, the ratio of the two tails."""
    far = _scale(law) * math.exp(_LOG_FAR)
    with np.errstate(all="ignore"):
        draws = np.minimum(proposal.draw(rng, shape), far)
        target, drawn = law.log_density(draws), proposal.log_density(draws)
        if isinstance(proposal, Law) and proposal.has_atoms:
            masses = proposal.log_mass(draws)
            target = np.where(masses > -np.inf, law.log_mass(draws), target)
            drawn = np.where(masses > -np.inf, masses, drawn)
        log_ratios = np.where(target > -np.inf, target - drawn, -np.inf)
        if (draws == far).any():
            log_ratios[draws == far] = law.log_sf(far) - proposal.log_sf(far)
    return draws, log_ratios


def _scale(law: Law) -> float:
    return law.parameters["scale"] if law.parameters else law.spread


_BY_HAZARDS = {
    "conditional": conditional,
    "asmussen-binswanger": asmussen_binswanger,
    "twist-largest": twist_largest,
    "hazard-twisting": hazard_twisting,
    "delayed-hazard-twisting": delayed_hazard_twisting,
    "asymmetric-hazard-twisting": asymmetric_hazard_twisting,
}
METHODS = ("importance", "pareto-index", *_BY_HAZARDS)


def estimate(run: Run, problem: Problem, method: str, proposal: Law | None) -> Estimate:
    """Run one of `METHODS`, and then get a second opinion from the big-jump mixture.

    These estimators can miss most of the answer with no symptom.
    """
    law, terms, threshold = problem.law, problem.terms, problem.threshold
    estimator, details = _estimator(problem, method, proposal)
    mixture = big_jump_proposal(law, Panjer.fixed(terms), threshold)
    plan = Plan(cost=mixture.cost, width=terms)
    result = run.estimate(partial(_chunk, estimator), plan, method=method, details=details)
    if not result.warnings:
        size = int(np.clip(plan.chunk, 10, 4000))
        second = Tally.of_logs(mixture.draw(run.generator(), size)[1]).estimate()
        ratio = math.exp(min(second.log_value - result.log_value, 100))
        error = math.hypot(result.rel_error, ratio * second.rel_error, 2 * ratio / size)
        if abs(ratio - 1) > 4 * error:
            result = result._noting(
                f"A short run of method='auto' gives {ratio:.3g} times this value, which the "
                "error bar cannot explain: this run has missed the sums that matter."
            )
    result = run.finish(result, method=method, bounds=PROBABILITY)
    return allow_for_law(run, result, "summand", law, mixture.typical)


def check_proposal(proposal: Law, summand: Law, method: str, least_largest: float) -> None:
    """Refuse a proposal that would leave the estimate biased."""
    if method not in ("importance", "twist-largest"):
        raise ValueError(
            f"proposal has no effect on method={method!r}; use 'importance' or 'twist-largest'."
        )
    if proposal.discrete != summand.discrete:
        raise ValueError("proposal and summand must be both discrete or both continuous.")
    (lowest, highest), (start, end) = summand.support, proposal.support
    if method == "twist-largest":
        lowest = max(lowest, least_largest)
    probes = np.append(summand.inverse(-np.geomspace(1e-3, 20, 500)), summand.atoms[0])
    probes = probes[probes >= lowest]
    atom = summand.log_mass(probes) > -np.inf
    covered = np.where(atom, proposal.log_mass(probes), proposal.log_density(probes)) > -np.inf
    if start > lowest or end < highest or not covered.all():
        raise ValueError(
            f"proposal must reach every value of summand from {lowest:g} to {highest:g}, atoms "
            f"included, or the estimate is biased; it ranges from {start:g} to {end:g}."
        )


def _estimator(
    problem: Problem, method: str, proposal: Law | None
) -> tuple[Estimator, dict[str, float]]:
    if proposal is not None:
        propose = importance if method == "importance" else propose_largest
        return partial(propose, problem, proposal), {}
    if method in _BY_HAZARDS:
        return partial(_BY_HAZARDS[method], problem), {}
    start, scale = problem.law.support[0], _scale(problem.law)
    if problem.law.has_atoms or math.isinf(start):
        raise ValueError(
            f"method={method!r} needs a continuous summand that is bounded below and has no "
            "atom; give a proposal with method='importance', or use method='auto'."
        )
    if method == "importance":
        return partial(importance, problem, LogTailed(start, scale)), {}
    index = problem.terms / math.log(max((problem.threshold - start) / scale, math.e))
    pareto = as_law("proposal", stats.lomax(index, start, scale))
    return partial(importance, problem, pareto), {"proposal_index": index}


def _chunk(estimator: Estimator, rng: Generator, size: int) -> Tally:
    return Tally.of_logs(estimator(rng, size))
