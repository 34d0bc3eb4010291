"""Run an Asmussen-Kroese proposal, and judge its error bar (chapter 11).

Conditioning leaves values that are nearly constant, with a rare outlier. The sample
variance of such values is too small whenever the outliers happen to be missing, and no
diagnostic can find what is not in the sample. So both proposals get help from theory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Tally
from rarelib.models._first_passage import MOST_STEPS_A_PATH, plan
from rarelib.models._sums.kernel import Proposal
from rarelib.models._sums.mixture import MixtureProposal

_UNSEEN_ZEROS = 4
_MODEST_VALUE = 30  # times the mean; a bounded tail that ends below this needs no fitting
_TERM_COST = 4  # of one term here, in steps of a light-tailed walk


@dataclass(frozen=True)
class BoundedTally:
    """A tally of bounded values, whose error allows for a few zeros that the run missed."""

    tally: Tally
    log_bound: float = math.inf

    def merge(self, other: Self) -> Self:
        return replace(self, tally=self.tally.merge(other.tally))

    def stopping_error(self) -> float:
        return self._padded().stopping_error()

    def estimate(self) -> Estimate:
        tally = self._padded()
        estimate = tally.estimate()
        if tally.hits and self._no_tail_to_fear():
            warnings = diagnostics.hit_warnings(tally.n, tally.hits, self.tally.effective_size)
            return replace(estimate, warnings=tuple(warnings))
        return estimate

    def _no_tail_to_fear(self) -> bool:
        """The values are all modest, or some came so near their bound that little lies beyond."""
        largest = float(self.tally.largest.max())
        log_headroom = self.log_bound - self.tally.log_scale - math.log(largest)
        return largest < _MODEST_VALUE * self.tally.mean or abs(log_headroom) < math.log(5)

    def _padded(self) -> Tally:
        padding = _UNSEEN_ZEROS * self.tally.mean**2
        return replace(self.tally, squared_deviations=self.tally.squared_deviations + padding)


def chunk_plan(terms_per_draw: float) -> dict[str, Any]:
    most = MOST_STEPS_A_PATH // _TERM_COST
    if not terms_per_draw <= most:
        raise ValueError(
            f"The sum has too many terms to draw one by one: about {terms_per_draw:,.0f} when it "
            f"is large, beyond the limit of {most:,}."
        )
    return plan(_TERM_COST * terms_per_draw, "the sum has too many terms to draw one by one")


def estimate_tail(run: Run, proposal: Proposal, threshold: float) -> Estimate:
    """Estimate P(S > threshold) for a threshold that an empty sum does not exceed."""
    sizes = chunk_plan(proposal.terms_per_draw)
    if isinstance(proposal, MixtureProposal):
        return run.estimate(
            partial(_bounded_chunk, proposal, threshold),
            method="big-jump-mixture",
            details={
                "tilts": proposal.thetas,
                "shares": proposal.shares,
                "log_chernoff_bound": proposal.log_bound,
            },
            bounds=PROBABILITY,
            **sizes,
        )
    simulate = partial(_chunk, proposal, threshold)
    estimate = run.estimate(simulate, method="asmussen-kroese", bounds=PROBABILITY, **sizes)
    log_error = (_log_variance_from_one_term(proposal, threshold) - math.log(estimate.n)) / 2
    if estimate.rel_error > 0 and log_error > estimate.log_value + math.log(2 * estimate.rel_error):
        return estimate._noting(
            "The variance comes from sums with a second large term, which this run is too short "
            "to see, so the estimate may be too small and its error bar too narrow; use "
            "method='auto'."
        )
    return estimate


def _chunk(proposal: Proposal, threshold: float, rng: np.random.Generator, size: int) -> Tally:
    return Tally.of_logs(proposal.draw(rng, size).log_values(threshold))


def _bounded_chunk(
    proposal: MixtureProposal, threshold: float, rng: np.random.Generator, size: int
) -> BoundedTally:
    return BoundedTally(_chunk(proposal, threshold, rng, size), proposal.log_bound)


def _log_variance_from_one_term(proposal: Proposal, threshold: float) -> float:
    """The variance of plain Asmussen-Kroese that one large other term would cause.

    It is a one-dimensional integral, with the remaining terms held at their median.
    """
    tail, others = proposal.tail, proposal.terms_per_draw - 1
    median = float(tail.inverse(np.log([0.5]))[0])
    gap = threshold - others * median
    log_usual = float(tail.log_sf(gap))
    large = math.log(100 * max(others, 1))  # smaller terms show up in any sample
    if others < 1e-9 or not large < -log_usual < math.inf:
        return -math.inf
    hazards, step = np.linspace(large, -log_usual, 500, retstep=True)
    log_values = np.minimum(-hazards, tail.log_sf(gap + median - tail.inverse(-hazards)))
    with np.errstate(divide="ignore"):
        log_changes = log_values + np.log(-np.expm1(np.minimum(log_usual - log_values, 0)))
    log_integral = float(np.logaddexp.reduce(2 * log_changes - hazards)) + math.log(step)
    return 2 * math.log(proposal.counts.mean) + math.log(others) + log_integral
