"""The chance that a sum of independent, identically distributed terms is large (chapter 11).

Light-tailed terms get there together, so they are tilted. Heavy-tailed terms usually leave
it to one of their number, so the largest is integrated out, as Asmussen and Kroese proposed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Tally
from rarelib.core._tilting import TiltFamily, family_of, light_tailed, saddlepoint
from rarelib.core._tilting.base import SumSampler
from rarelib.core._types import Floats, Law, Seed, Workers
from rarelib.models._compound.counts import Counts
from rarelib.models._sums import textbook
from rarelib.models._sums.kernel import PlainProposal
from rarelib.models._sums.mixture import MixtureProposal
from rarelib.models._sums.running import BoundedTally, chunk_plan, estimate_tail
from rarelib.models._sums.tails import as_tail

MOST_TERMS = 10**6  # unless the sum itself has a closed form
_FEWEST_EFFECTIVE_TERMS = 0.4
_MOST_SCATTERED_TERMS = 10_000  # beyond this, drawing the sum in one step is worth its variance

Estimator = Callable[[np.random.Generator, int], Floats]

_BY_HAZARDS = {
    "conditional": textbook.conditional,
    "asmussen-binswanger": textbook.asmussen_binswanger,
    "twist-largest": textbook.twist_largest,
    "hazard-twisting": textbook.hazard_twisting,
    "delayed-hazard-twisting": textbook.delayed_hazard_twisting,
    "asymmetric-hazard-twisting": textbook.asymmetric_hazard_twisting,
}
_METHODS = (
    *("auto", "crude", "tilting", "big-jump-mixture", "asmussen-kroese"),
    *("importance", "pareto-index", *_BY_HAZARDS),
)


def sum_tail(
    summand: Law,
    terms: int,
    threshold: float,
    *,
    method: str = "auto",
    proposal: Law | None = None,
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
    summand : frozen SciPy law, or array of observations
        The law of each term: light or heavy tailed, continuous or discrete.
    terms : int
        The number of terms; at most a million, unless their sum has a closed form.
    threshold : float
        The level. Reaching it exactly does not count.
    method : str
        ``"auto"`` picks ``"tilting"`` for a light tail. For a heavy or capped one it picks
        ``"big-jump-mixture"``: Asmussen–Kroese with the other terms truncated and tilted.
        For comparison there are ``"crude"``, ``"conditional"`` (on all terms but the last),
        ``"asmussen-binswanger"``, ``"asmussen-kroese"``, ``"importance"``, ``"pareto-index"``,
        ``"twist-largest"``, ``"hazard-twisting"``, ``"delayed-hazard-twisting"`` and
        ``"asymmetric-hazard-twisting"``.
    proposal : frozen SciPy law, optional
        The law that ``"importance"`` draws every term from, by default the one with tail
        1 / log(e + x); or that ``"twist-largest"`` draws the largest term from, by default
        the summand with its hazard rate twisted. With ``"auto"`` it selects ``"importance"``.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once there are more than 500 terms.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> print(f"{rl.sum_tail(stats.weibull_min(0.5), 6, 900, rng=1).value:.1e}")
    6.8e-13
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, _METHODS)
    summand = laws.frozen_or_observed("summand", summand)
    terms = check.count("terms", terms)
    threshold = check.number("threshold", threshold, allow_infinite=True)
    if proposal is not None:
        method = "importance" if method == "auto" else method
        proposal = _checked_proposal(proposal, summand, method, threshold / terms)

    lowest, highest = laws.support(summand)
    threshold = laws.past_ties(summand, threshold, terms)
    if threshold >= terms * highest:
        return run.known(0.0, "the largest possible sum does not exceed the threshold")
    atomless = threshold == -math.inf or (laws.family(summand) and not laws.is_discrete(summand))
    if threshold < terms * lowest or (atomless and threshold == terms * lowest):
        return run.known(1.0, "every possible sum exceeds the threshold")

    if method == "auto":
        method = _choose(summand, terms, threshold)
    if method in ("crude", "tilting"):
        return _tilted(run, summand, terms, threshold, method)
    counts = Counts(0, 0, check.count("terms", terms, most=MOST_TERMS))
    shortfall = -(terms - 1) * lowest if -math.inf < lowest < 0 else 0  # for the largest to make up
    tail = as_tail(summand, threshold + shortfall)
    if method == "big-jump-mixture":
        return estimate_tail(run, MixtureProposal(tail, counts, threshold), threshold)
    if method == "asmussen-kroese":
        return estimate_tail(run, PlainProposal(tail, counts), threshold)
    problem = textbook.Problem(tail, terms, threshold)
    estimator, details = _textbook_estimator(problem, summand, method, proposal)
    estimate = run.estimate(
        partial(_chunk, estimator), method=method, details=details, **chunk_plan(terms)
    )
    return run.finish(_cross_checked(estimate, run, problem), method=method, bounds=PROBABILITY)


def _choose(summand: Law, terms: int, threshold: float) -> str:
    """Tilt if the terms will share the work; a long but bounded tail acts like a heavy one."""
    if laws.family(summand) is None and not laws.is_discrete(summand):
        return "big-jump-mixture"  # a user's law may have atoms, which its density omits
    family = family_of(summand)
    if family.heavy:
        return "big-jump-mixture"
    if family.closed_form_sums:
        return "big-jump-mixture" if _scatters(family, terms, threshold) else "tilting"
    reach = laws.support(summand)[1] - laws.mean(summand)
    long_tailed = math.isfinite(reach) and reach > family.spread * max(math.sqrt(terms), 5)
    return (
        "big-jump-mixture" if long_tailed or _tilt(family, terms, threshold) is None else "tilting"
    )


def _scatters(family: TiltFamily, terms: int, threshold: float) -> bool:
    """Whether the tilted sum is mostly tiny and now and then huge, so seldom near threshold."""
    lowest, _ = laws.support(family.law)
    if laws.is_discrete(family.law) or math.isinf(lowest) or terms > _MOST_SCATTERED_TERMS:
        return False
    if not (theta := _tilt(family, terms, threshold)):
        return False
    term = family.cumulants(theta)
    return terms * (term.mean - lowest) ** 2 < _FEWEST_EFFECTIVE_TERMS * term.variance


def _tilt(family: TiltFamily, terms: int, threshold: float) -> float | None:
    mean = threshold / terms
    if laws.is_discrete(family.law):
        # If nearly every term takes the least value, aim for one term that does not.
        table = laws.atoms(family.law)
        step = 1.0 if table is None else float(table[0][1] - table[0][0])
        mean = max(mean, laws.support(family.law)[0] + step / 2 / terms)
    return 0.0 if mean <= family.cumulants(0.0).mean else saddlepoint(family, mean)


def _tilted(run: Run, summand: Law, terms: int, threshold: float, method: str) -> Estimate:
    family = family_of(summand) if method == "crude" else light_tailed("summand", summand)
    if not family.closed_form_sums:
        check.count("terms", terms, most=MOST_TERMS)
    theta = 0.0 if method == "crude" else _tilt(family, terms, threshold)
    if theta is None:
        raise ValueError("No tilt of summand moves the sum as far as threshold; use method='auto'.")
    log_norm = terms * family.cumulants(theta).kappa if theta else 0.0
    return run.estimate(
        partial(_tilted_chunk, family.sum_sampler(theta), terms, threshold, theta, log_norm),
        method=method,
        details={} if method == "crude" else {"tilt": theta},
        warnings=_resolution_warnings(summand, threshold / terms),
        bounds=PROBABILITY,
        **chunk_plan(1 if family.closed_form_sums else terms),
    )


def _resolution_warnings(summand: Law, mean: float) -> list[str]:
    if laws.is_discrete(summand) or laws.support(summand)[1] - mean > 1e-10 * abs(mean):
        return []
    return [
        "The threshold is so near the largest possible sum that round-off may bias the estimate; "
        "shift summand so that its upper end is 0."
    ]


def _tilted_chunk(
    draw: SumSampler,
    terms: int,
    threshold: float,
    theta: float,
    log_norm: float,
    rng: np.random.Generator,
    size: int,
) -> Tally | BoundedTally:
    sums = draw(rng, np.full(size, terms))
    if theta == 0:
        return Tally.of_hits(sums > threshold)
    logs = np.where(sums > threshold, log_norm - theta * sums, -np.inf)
    return BoundedTally(Tally.of_logs(logs), log_norm - theta * threshold)


def _checked_proposal(proposal: Any, summand: Law, method: str, least_largest: float) -> Law:
    if method not in ("importance", "twist-largest"):
        raise ValueError(
            f"proposal has no effect on method={method!r}; use 'importance' or 'twist-largest'."
        )
    proposal = laws.frozen("proposal", proposal)
    if laws.is_discrete(proposal) != laws.is_discrete(summand):
        raise ValueError("proposal and summand must be both discrete or both continuous.")
    (lowest, highest), (start, end) = laws.support(summand), laws.support(proposal)
    if method == "twist-largest":
        lowest = max(lowest, least_largest)
    table = laws.atoms(summand)
    gaps = table is not None and not proposal.pmf(table[0][table[0] >= lowest]).all()
    if start > lowest or end < highest or gaps:
        raise ValueError(
            f"proposal must reach every value of summand from {lowest:g} to {highest:g}, or the "
            f"estimate is biased; it ranges from {start:g} to {end:g}."
        )
    return proposal


def _textbook_estimator(
    problem: textbook.Problem, summand: Law, method: str, proposal: Law | None
) -> tuple[Estimator, dict[str, float]]:
    if proposal is not None:
        propose = textbook.importance if method == "importance" else textbook.propose_largest
        return partial(propose, problem, summand, proposal), {}
    if method in _BY_HAZARDS:
        return partial(_BY_HAZARDS[method], problem), {}
    start, scale = laws.support(summand)[0], laws.parameters(summand)["scale"]
    if laws.is_discrete(summand) or math.isinf(start):
        raise ValueError(
            f"method={method!r} needs a continuous summand that is bounded below; give a "
            "proposal with method='importance', or use method='auto'."
        )
    if method == "importance":
        return partial(textbook.importance, problem, summand, textbook.LogTailed(start, scale)), {}
    index = problem.terms / math.log(max((problem.threshold - start) / scale, math.e))
    pareto = stats.lomax(index, start, scale)
    return partial(textbook.importance, problem, summand, pareto), {"proposal_index": index}


def _chunk(estimator: Estimator, rng: np.random.Generator, size: int) -> Tally:
    return Tally.of_logs(estimator(rng, size))


def _cross_checked(estimate: Estimate, run: Run, problem: textbook.Problem) -> Estimate:
    """These estimators can miss most of the answer with no symptom, so get a second opinion."""
    if estimate.warnings:
        return estimate
    mixture = MixtureProposal(problem.tail, Counts(0, 0, problem.terms), problem.threshold)
    size = int(np.clip(1e6 / problem.terms, 10, 4000))
    others = mixture.draw(run.generator(), size)
    second = Tally.of_logs(others.log_values(problem.threshold)).estimate()
    ratio = math.exp(min(second.log_value - estimate.log_value, 100))
    error = math.hypot(estimate.rel_error, ratio * second.rel_error, 2 * ratio / size)
    if abs(ratio - 1) > 4 * error:
        return estimate._noting(
            f"A short run of method='auto' gives {ratio:.3g} times this value, which the error "
            "bar cannot explain: this run has missed the sums that matter."
        )
    return estimate
