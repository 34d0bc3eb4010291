"""Weighted draws of a sum, and the tail probability that they give (chapters 8 and 11).

A proposal is aimed at a floor. It returns pairs (sum, log weight) such that, for any g that
vanishes at and below the floor, the mean of ``g(sum) * exp(log_weight)`` is E g(S). One sample
thus serves a tail probability, a quantile and a mean excess alike.

`sum_tail` and `big_jump` make the proposals. An answer is no better than the law that it came
from, so each also says which terms are typical of its event; see `allow_for_law`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from rarelib.core import Floats
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Tally
from rarelib.laws import Law

Draws = tuple[Floats, Floats]

MOST_TERMS_DRAWN = 2_500_000  # a fraction of a second for one sum, so that a run can be stopped
_DEFENSIVE_SHARE = 0.1  # of the draws of a mixture, in case its bounds are unevenly loose
_LOG_RARE = math.log(0.003)  # below this chance, the dearest proposal beats crude simulation
_LONGEST_TRIAL = 500  # draws, which give a variance to about 20%


class Typical(NamedTuple):
    """Sizes of the terms that bring an event about, and how many of each size it has."""

    values: Floats = np.empty(0)
    numbers: Floats = np.empty(0)

    @classmethod
    def of_tilt(cls, law: Law, mean: float, terms: float) -> "Typical":
        """Errors in a law that has been normalised largely cancel between the terms."""
        if law.tilts.closed_form_sums and not law.discrete:
            return cls()  # no table was used, and none should be built just to ask for its error
        return cls(np.array([mean]), np.array([math.sqrt(max(terms, 1))]))

    @classmethod
    def pooled(cls, parts: Sequence["Typical"], shares: Floats) -> "Typical":
        numbers = [share * part.numbers for part, share in zip(parts, shares, strict=True)]
        return cls(np.concatenate([part.values for part in parts]), np.concatenate(numbers))

    def error(self, law: Law) -> float:
        """The relative error that the law's own would cause in the event's probability."""
        if not self.values.size:
            return 0.0
        return float(self.numbers @ np.minimum(law.tail_error(self.values), 1))

    def doubts(self, name: str, law: Law, rel_error: float) -> list[str]:
        """Warn if terms beyond the law's trusted range carry more than the error bar."""
        beyond = self.values > (law.trusted[1] if self.values.size else 0)
        if not self.numbers[beyond].sum() > min(rel_error, 0.01):
            return []
        return list(law.doubts(name, self.values[beyond]))


@dataclass(frozen=True)
class Proposal:
    """``draw(rng, size)`` gives sums and their log weights, at ``cost`` normals each.

    No weight of a sum above the floor is much more than ``exp(log_bound)``.
    """

    method: str
    draw: Callable[[Generator, int], Draws]
    cost: float
    log_bound: float = math.inf
    typical: Typical = field(default_factory=Typical)
    details: Mapping[str, Any] = field(default_factory=dict)


def cost_of_terms(terms: float, cost: float) -> float:
    """Return the cost of drawing so many terms one by one, or refuse to."""
    if not terms <= MOST_TERMS_DRAWN:
        raise ValueError(
            f"The sum has too many terms to draw one by one: about {terms:,.0f} when it is large, "
            f"beyond the limit of {MOST_TERMS_DRAWN:,}."
        )
    return max(terms, 1) * cost


def defensive(shares: Floats, costs: Floats) -> Floats:
    """Return chances near ``shares`` that leave no part out, and give cheap ones the most extra."""
    return (1 - _DEFENSIVE_SHARE) * shares + _DEFENSIVE_SHARE / costs / (1 / costs).sum()


def mix(parts: Sequence[Proposal], emphasis: Floats | float = 1.0) -> Proposal:
    """Join proposals for disjoint events, drawing from each in proportion to its bound."""
    if len(parts) == 1:
        return parts[0]
    costs, log_bounds = np.array([(part.cost, part.log_bound) for part in parts]).T
    shares = special.softmax(log_bounds + np.log(emphasis))
    chances = defensive(shares, costs)
    chief = parts[int(np.argmax(shares))]
    return Proposal(
        "tilting" if chief.method == "crude" else chief.method,  # the draws are weighted now
        partial(_draw_from_parts, parts, chances),
        float(chances @ costs),
        float(np.max(log_bounds - np.log(chances))),
        Typical.pooled([part.typical for part in parts], shares),
        chief.details,
    )


def crude_is_cheaper(
    simulate: Callable[[Generator, int], Tally], log_bound: float, cost: float, crude_cost: float
) -> bool:
    """Whether crude simulation reaches a given error sooner, as it can if the event is common.

    The trial has its own fixed seed, so the choice of method depends on the problem alone.
    """
    if log_bound < _LOG_RARE:
        return False
    trial = simulate(np.random.default_rng(0), min(Plan(cost=cost).chunk // 2 + 2, _LONGEST_TRIAL))
    if not trial.hits or (log_chance := trial.log_scale + math.log(trial.mean)) < _LOG_RARE:
        return False
    return cost * trial.n * (trial.error / trial.mean) ** 2 > crude_cost * math.expm1(-log_chance)


def estimate_tail(run: Run, name: str, law: Law, proposal: Proposal, threshold: float) -> Estimate:
    """Estimate P(S > threshold) with a proposal that is aimed there."""
    estimate = run.estimate(
        partial(tally_exceedances, proposal, threshold),
        Plan(cost=proposal.cost),
        method=proposal.method,
        details=proposal.details,
        bounds=PROBABILITY,
    )
    return allow_for_law(run, estimate, name, law, proposal.typical)


def allow_for_law(run: Run, estimate: Estimate, name: str, law: Law, typical: Typical) -> Estimate:
    """Add the law's own error to that of a probability, and warn if the law is not known there."""
    if not math.isfinite(estimate.rel_error):
        return estimate
    warnings, own = typical.doubts(name, law, estimate.rel_error), typical.error(law)
    if not warnings and run.rel_error is not None and own > run.rel_error:
        warnings = [
            f"rel_error={run.rel_error:g} was not reached: the tail of {name} is known only to "
            f"about {own:.1g} of its size there."
        ]
    if own > estimate.rel_error / 1000:  # less would not show, and a target that was met stays so
        estimate = estimate._widened(math.hypot(estimate.rel_error, own))
    return estimate._noting(*warnings)


def _draw_from_parts(
    parts: Sequence[Proposal], chances: Floats, rng: Generator, size: int
) -> Draws:
    sums, log_weights = np.empty(size), np.empty(size)
    chosen = rng.choice(len(parts), size, p=chances)
    for index in np.unique(chosen):
        rows = np.flatnonzero(chosen == index)
        sums[rows], log_weights[rows] = parts[index].draw(rng, rows.size)
    return sums, log_weights - np.log(chances[chosen])


def tally_exceedances(proposal: Proposal, threshold: float, rng: Generator, size: int) -> Tally:
    sums, log_weights = proposal.draw(rng, size)
    if proposal.method == "crude":
        return Tally.of_hits(sums > threshold)
    tally = Tally.of_logs(np.where(sums > threshold, log_weights, -np.inf))
    return tally.assuming(skewed=proposal.log_bound < math.inf, log_bound=proposal.log_bound)
