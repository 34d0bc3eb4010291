"""The chance that a sum of independent, identically distributed terms is large (chapter 11).

Light-tailed terms get there together, so they are tilted: read `tilting`. Heavy-tailed terms
usually leave it to one of their number, so the largest is integrated out: read `big_jump`.
`aim` chooses between the two, for a random number of terms too. `textbook` has the estimators
that they are compared with.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rarelib.core import Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import Run, estimator
from rarelib.laws import Law, as_law, light_tailed
from rarelib.models._sums import textbook
from rarelib.models._sums.big_jump import AsmussenKroese, BigJumpMixture, plain_estimate
from rarelib.models._sums.counts import Counts, Panjer
from rarelib.models._sums.large_terms import big_jump_proposal, has_dent
from rarelib.models._sums.proposals import Proposal, estimate_tail, mix
from rarelib.models._sums.tilting import FEWEST_MERGED_TERMS, or_crude, saddlepoint, tilted_sums

_METHODS = ("auto", "crude", "tilting", "big-jump-mixture", "asmussen-kroese", *textbook.METHODS)
# A tilted sum with mean² / variance below this is mostly tiny and now and then huge. The bar is
# higher for a random count, whose chance of being 0 or 1 the mixture deals with exactly.
_FEWEST_EFFECTIVE_TERMS, _FEWEST_EFFECTIVE_CLAIMS = 0.4, 3
_MOST_SCATTERED_TERMS = 10_000  # beyond this, drawing the sum in one step is worth its variance
_SELDOM = 1e-5  # a default run does not meet a term that so few tilted sums hold
_LARGEST_LUMP = 4.0  # what one term may add: to the log weight, or in deviations of the sum
_LEAST_INDEX_TO_SPLIT = 4.0  # below it, the variance of an excess has no variance


@estimator
def sum_tail(
    summand: Any,
    terms: int,
    threshold: float,
    *,
    method: str = "auto",
    proposal: Any = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability that a sum of ``terms`` independent draws exceeds ``threshold``.

    Parameters
    ----------
    summand : law, or array of observations
        The law of each term: light or heavy tailed, continuous, discrete or mixed.
    terms : int
        The number of terms; at most 2.5 million, unless they come from a table or their sum has
        a closed form.
    threshold : float
        The level. Reaching it exactly does not count.
    method : str
        ``"auto"`` picks ``"tilting"`` for a light tail. For a heavy one, or one in which a
        cap or a far mode lets a few terms decide, it picks ``"big-jump-mixture"``:
        Asmussen–Kroese with the other terms truncated and tilted.
        For comparison there are ``"crude"``, ``"conditional"`` (on all terms but the last),
        ``"asmussen-binswanger"``, ``"asmussen-kroese"``, ``"importance"``, ``"pareto-index"``,
        ``"twist-largest"``, ``"hazard-twisting"``, ``"delayed-hazard-twisting"`` and
        ``"asymmetric-hazard-twisting"``.
    proposal : law, optional
        The law that ``"importance"`` draws every term from, by default the one with tail
        1 / log(e + x); or that ``"twist-largest"`` draws the largest term from, by default
        the summand with its hazard rate twisted. With ``"auto"`` it selects ``"importance"``.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once there are a few hundred terms.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> print(f"{rl.sum_tail(stats.weibull_min(0.5), 6, 900, rng=1).value:.0e}")
    7e-13
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, _METHODS)
    law, terms = as_law("summand", summand), check.count("terms", terms)
    threshold = law.past_ties(check.number("threshold", threshold, allow_infinite=True), terms)
    if proposal is not None:
        method = "importance" if method == "auto" else method
        proposal = as_law("proposal", proposal)
        textbook.check_proposal(proposal, law, method, threshold / terms)

    lowest, highest = law.support
    if threshold >= terms * highest:
        return run.known(0.0, "the largest possible sum does not exceed the threshold")
    if threshold < terms * lowest or (threshold == terms * lowest and not _has_atom(law, lowest)):
        return run.known(1.0, "every possible sum exceeds the threshold")

    counts = Panjer.fixed(terms)
    if method in textbook.METHODS:
        return textbook.estimate(run, textbook.Problem(law, terms, threshold), method, proposal)
    if method == "asmussen-kroese":
        return plain_estimate(run, "summand", law, counts, threshold)
    aimed = aim("summand", law, counts, threshold, method)
    if method == "auto":
        aimed = or_crude(aimed, law, counts, threshold)
    if "theta" in aimed.details:
        aimed = replace(
            aimed, details={} if method == "crude" else {"tilt": aimed.details["theta"]}
        )
    estimate = estimate_tail(run, "summand", law, aimed, threshold)
    if highest - threshold / terms < 1e-10 * abs(threshold / terms) and not _has_atom(law, highest):
        return estimate._noting(
            "The threshold is so near the largest possible sum that round-off may bias the "
            "estimate; shift summand so that its upper end is 0."
        )
    return estimate


def aim(
    name: str,
    law: Law,
    counts: Counts,
    floor: float,
    method: str,
    with_largest: Callable[[AsmussenKroese], Proposal] = lambda others: others.proposal(),
    *,
    excess: bool = False,
) -> Proposal:
    """Return a proposal for the sums above ``floor``, or for their mean ``excess`` over it.

    ``with_largest`` completes a way to draw all terms but the largest.
    """
    if method == "crude" or floor == -math.inf:
        return tilted_sums(law, counts, 0.0, floor)
    if method == "asmussen-kroese":
        return with_largest(AsmussenKroese(law, counts, floor))

    def for_range(part: Counts) -> Proposal:
        theta = _tilt(name, law, part, floor, method) if part.mean else 0.0
        if theta is not None:
            return tilted_sums(law, part, theta, floor)
        # A split draws the large terms with no twist, which the excess of a power tail needs.
        if excess and law.tail_index < _LEAST_INDEX_TO_SPLIT:
            return with_largest(BigJumpMixture(law, part, floor))
        return big_jump_proposal(law, part, floor, with_largest)

    parts = counts.ranges(law.support[1], floor)
    emphasis = np.array([max(part.mean, 1) for part in parts]) if excess else 1.0
    return mix([for_range(part) for part in parts], emphasis)


def _tilt(name: str, law: Law, counts: Counts, floor: float, method: str) -> float | None:
    """Return the tilt that ``method`` calls for, or None for the big-jump mixture."""
    if method == "big-jump-mixture":
        return None
    if method == "tilting":
        light_tailed(name, law)
    lowest, (fewest, most) = law.support[0], counts.support
    if law.discrete and math.isfinite(lowest) and fewest == most:
        # If nearly every term takes the least value, aim for one term that does not.
        second = float(law.inverse(law.log_sf([lowest]) - 1e-9)[0])
        floor = max(floor, most * lowest + (second - lowest) / 2)
    theta = saddlepoint(law, counts, floor)
    if theta is None and method == "tilting":
        raise ValueError(
            f"No tilt of {name} moves the mean of the sum to {floor:g}; use "
            "method='big-jump-mixture', which 'auto' picks here."
        )
    if theta is None or method == "tilting":
        return theta
    return None if _few_terms_decide(law, counts, theta) else theta


def _few_terms_decide(law: Law, counts: Counts, theta: float) -> bool:
    """Whether the tilted sum is so scattered, or so lumpy, that it seldom lands near its aim."""
    kappa, mean, variance = law.tilts.cumulants(theta)
    number = counts.moments(kappa)[0]
    if counts.support[0] < counts.support[1]:
        scattered = number * mean**2 < _FEWEST_EFFECTIVE_CLAIMS * (mean**2 + variance)
    else:
        scattered = number * (mean - law.support[0]) ** 2 < _FEWEST_EFFECTIVE_TERMS * variance
        scattered &= theta > 0 and not law.discrete and number <= _MOST_SCATTERED_TERMS
    # Many terms of a table are summed by class, which is quick enough to make up for lumps.
    if scattered or law.tilts.closed_form_sums or (law.finite and number > FEWEST_MERGED_TERMS):
        return bool(scattered)
    hazards = np.geomspace(1, 1e4, 200)
    values = law.inverse(-hazards)
    met = values[theta * values - hazards - kappa > math.log(_SELDOM / number)]
    largest = float(met.max(initial=mean))
    lump = (largest - law.mean) * max(theta, 1 / math.sqrt(number * variance or 1))
    return lump > _LARGEST_LUMP and has_dent(law, largest)


def _has_atom(law: Law, value: float) -> bool:
    return math.isfinite(value) and bool(law.log_mass(value) > -math.inf)
