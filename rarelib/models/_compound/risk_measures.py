"""Value at risk and expected shortfall by importance sampling (chapters 8 and 12).

    year = rl.Compound(stats.poisson(10), stats.gamma(3.3, scale=0.9))
    rl.value_at_risk(year, 0.995)        # exceeded in one year of 200
    rl.expected_shortfall(year, 0.995)   # the mean loss in the worst 0.5% of years

A pilot locates the quantile. The main run then draws weighted losses from a proposal aimed
just below it, and reads the answer off their weighted tail, as in Glynn (1996). This file makes
the proposals; read `quantiles` for the pilot and the tail, and `observed` for samples of losses.
The shortfall is defined as in Rockafellar and Uryasev (2002), so that it suits atoms too.
"""

import math
from collections.abc import Mapping, Sized
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import BudgetSpent, Plan, Run, estimator
from rarelib.laws import Law, as_law
from rarelib.models._compound import compound_tail
from rarelib.models._compound.model import Compound
from rarelib.models._compound.observed import observed_risk
from rarelib.models._compound.quantiles import BinnedLosses, Target, locate
from rarelib.models._sums.big_jump import AsmussenKroese
from rarelib.models._sums.counts import Counts, CountTable, Panjer
from rarelib.models._sums.proposals import Draws, Proposal, Typical
from rarelib.models._sums.sum_tail import aim, or_crude

_LAW_METHODS = ("auto", "crude", "tilting", "hazard-twisting")
_COMMON_TAIL = 0.2  # above this, a quantile is no rare event
_STRONGEST_TWIST = 0.98  # beyond it, claims too large for a float carry part of the mean
_DEEPEST_HAZARD = 600.0  # a claim with tail exp(-600) and a finite mean does not overflow
_FEWEST_BY_DEFAULT = 2000  # draws, for some 30 of them to pin the quantile down
_TWISTED_INDEX = 4.0  # under a heavier tail the twist draws far enough; any other may hide a mode
_UNSEEN_LOSSES = (
    "Losses beyond the largest one drawn add more to the shortfall than its error, so the estimate "
    "may be too small; use more draws."
)


@estimator
def value_at_risk(
    loss: Any,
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
    """Estimate the smallest x with P(loss ≤ x) ≥ level.

    Parameters
    ----------
    loss : Compound, law, or array of observed losses
        Large values are bad, and a profit is a negative loss. Observed losses are not simulated:
        the result is their own quantile, and its error and ``n`` are those of the data.
    level : float
        Strictly between 0 and 1: 0.995 asks for the loss exceeded once in 200 periods.
    method : str
        ``"crude"``, or ``"tilting"`` for a light tail. For one law also ``"hazard-twisting"``,
        which draws from its tail alone. For a compound sum also ``"asmussen-kroese"`` and
        ``"big-jump-mixture"``; see `compound_tail`. ``"auto"`` takes hazard twisting for one
        law, and chooses for a sum as `compound_tail` does.
    n, rel_error, max_seconds, rng, workers, progress
        The options common to all estimators; see `expectation`. A pilot of a few thousand
        draws comes on top of ``n``.

    Returns
    -------
    Estimate
        In the unit of the loss.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> year = rl.Compound(stats.poisson(10), stats.gamma(3.3, scale=0.9))
    >>> round(rl.value_at_risk(year, 0.995, rng=1).value)
    62
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    return _risk(run, loss, level, method, shortfall=False)


@estimator
def expected_shortfall(
    loss: Any,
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
    """Estimate the mean of the worst ``1 - level`` of outcomes, v + E(loss − v)⁺ / (1 − level).

    Here v is the value at risk. For a continuous loss this is E(loss | loss > v).

    Parameters
    ----------
    loss, level, method
        As for `value_at_risk`.
    n, rel_error, max_seconds, rng, workers, progress
        The options common to all estimators; see `expectation`.

    Returns
    -------
    Estimate
        Infinite if the loss has no finite mean. Otherwise ``details["value_at_risk"]`` holds v.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> round(rl.expected_shortfall(stats.gamma(3.3, scale=0.9), 0.995, rng=1).value, 1)
    9.9
    >>> rl.expected_shortfall(stats.lomax(1), 0.995).value
    inf
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    return _risk(run, loss, level, method, shortfall=True)


def _risk(run: Run, loss: Any, level: float, method: str, shortfall: bool) -> Estimate:
    """Answer what needs no simulation, and pass on the rest."""
    level = check.fraction("level", level)
    tail = 1 - level
    if isinstance(loss, Compound):
        check.choice("method", method, compound_tail.METHODS)
        law, support, terms = loss._claims, loss._support, loss._counts.mean
    else:
        law, terms = as_law("loss", loss), 1.0
        if isinstance(loss, Sized) and not isinstance(loss, Mapping):
            check.choice("method", method, ("auto", "empirical"))
            return observed_risk(run, np.asarray(loss, dtype=float), level, shortfall)
        check.choice("method", method, _LAW_METHODS)
        support = law.support
        if method == "auto" and law.has_atoms and law.isf(tail) == support[1] < math.inf:
            known = run.known(support[1], "the largest loss has a chance above 1 - level")
            return known._noting(value_at_risk=support[1])

    if support[0] == support[1]:
        return run.known(support[0], "the loss is constant")._noting(value_at_risk=support[0])
    if shortfall and (not law.mean < math.inf or terms * law.mean == math.inf):
        return run.known(math.inf, "the loss has an infinite mean")
    if isinstance(loss, Compound) and loss._is_mostly_zero(level):
        reason = "the chance of any loss is at most 1 - level"
        known = run.known(loss.mean() / tail if shortfall else 0.0, reason)
        return known._noting(value_at_risk=0.0)

    return _simulate(run, loss if isinstance(loss, Compound) else law, tail, method, shortfall)


def _simulate(
    run: Run, loss: Compound | Law, tail: float, method: str, shortfall: bool
) -> Estimate:
    counts: Counts = Panjer.fixed(1)
    if isinstance(loss, Compound):
        name, law, support = "claims", loss._claims, loss._support
        counts = loss._number_for_quantile(tail)
        left_out = loss._mean_beyond(counts) / tail if shortfall else 0.0
    else:
        name, law, support, left_out = "loss", loss, loss.support, 0.0
    terms = counts.mean
    twist, gain = _hazard_twist(law, min(tail / terms, 1)) if shortfall else (0.0, 1.0)
    if method == "auto" and tail > _COMMON_TAIL and twist == 0:
        method = "crude"
    bearable = min(twist, _STRONGEST_TWIST)

    def above(floor: float) -> Proposal:
        if isinstance(loss, Compound) or method in ("crude", "tilting"):
            with_largest = partial(_with_largest, twist=bearable)
            return aim(name, law, counts, floor, method, with_largest, excess=shortfall)
        draw = partial(_draw_top_share, law, math.log(min(2 * tail, 1)), bearable)
        typical = Typical(law.isf([tail]), np.ones(1))
        return Proposal("hazard-twisting", draw, law.cost, typical=typical)

    window = locate(run, above, tail, support)
    proposal = above(window.floor)
    if method == "auto" and twist == 0 and not (shortfall and isinstance(counts, CountTable)):
        proposal = or_crude(proposal, law, counts, window.centre)
    target = Target(
        tail,
        shortfall,
        window.centre,
        window.width,
        support,
        bounded_weights=proposal.method not in ("crude", "asmussen-kroese"),
        law_error=proposal.typical.error(law),
        left_out=left_out,
    )
    plan = Plan(cost=proposal.cost)
    plan = replace(plan, default_n=max(plan.n, _FEWEST_BY_DEFAULT))
    binned, cut_short = run.collect(partial(_bin_draws, proposal, target), plan)
    warnings = [*_shortfall_warnings(twist, gain, proposal.method), *cut_short]
    estimate = binned.estimate()._noting(*warnings, **proposal.details, pilot_draws=window.draws)
    doubts = proposal.typical.doubts(name, law, estimate.std_error / window.width)
    if shortfall and not doubts and (edge := law.trusted[1]) < law.support[1]:
        unsure = terms * math.exp(law.log_excess(edge)) / tail  # what claims past the edge add
        if unsure > estimate.std_error:
            doubts = list(law.doubts(name, law.inverse(law.log_sf([edge]) - 1)))
    if shortfall and not (doubts or estimate.warnings) and law.tail_index > _TWISTED_INDEX:
        beyond = _mean_excess(run, law, counts, float(binned.highest.max()), bearable)
        doubts = [_UNSEEN_LOSSES] * (beyond / tail > estimate.std_error)
    if isinstance(loss, Compound):
        doubts += loss._doubts(math.log(tail))
    return run.finish(estimate._noting(*doubts), method=proposal.method, bounds=support)


def _mean_excess(run: Run, law: Law, counts: Counts, floor: float, twist: float) -> float:
    """Roughly E(S − floor)⁺, from short runs aimed there; 0 if none can be."""
    if (floor := law.past_ties(floor)) >= counts.support[1] * max(law.support[1], 0):
        return 0.0
    # A tilt finds many moderate claims, and the mixture a far mode, which no closed form has.
    one_way = law.tilts.closed_form_sums or law.tilts.heavy
    with_largest, found = partial(_with_largest, twist=twist), [0.0]
    for method in ["auto"] if one_way else ["auto", "big-jump-mixture"]:
        with suppress(ValueError, BudgetSpent):
            proposal = aim("claims", law, counts, floor, method, with_largest, excess=True)
            size = min(Plan(cost=proposal.cost).chunk, _FEWEST_BY_DEFAULT)
            losses, log_weights = proposal.draw(run.generator(), size)
            found.append(float(np.mean(np.maximum(losses - floor, 0) * np.exp(log_weights))))
    return max(found)


def _hazard_twist(law: Law, tail: float) -> tuple[float, float]:
    """Return how much to slow the largest claim's hazard, and the variance that this saves.

    At hazard h beyond the top ``tail``, a claim of tail index α has grown like exp(h / α). Slowing
    h to rate 1 − 1/α makes the weight fall just as fast, so that a mean excess has a finite
    variance even where the claim has none. A lognormal law, a Pareto law under a distant cap, or
    data with an outlier has no tail index, so the second moments of the excess are compared too.
    """
    least = 1 / law.tail_index
    if least >= _STRONGEST_TWIST:
        return least, math.inf
    hazards, twists = np.arange(0.025, 60, 0.05), np.append([0, least], np.arange(0.05, 0.96, 0.05))
    claims = law.inverse(math.log(tail) - hazards)
    if not claims[-1] > claims[0]:
        return 0.0, 1.0
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(claims - claims[0]) - (1 + twists[:, None]) * hazards
    log_moments = np.logaddexp.reduce(logs, axis=1) - np.log1p(-twists)
    gains = np.exp(np.minimum(log_moments[:2] - log_moments.min(), 100))
    # Twisting gains 1.7 on an exponential tail, which is not worth its uneven weights.
    best = twists[np.argmin(log_moments)] if gains[1] > 2 else least
    return max(float(best), least), float(gains[0])


def _with_largest(others: AsmussenKroese, twist: float) -> Proposal:
    return replace(others.proposal(), draw=partial(_draw_with_largest, others, twist), details={})


def _draw_with_largest(sums: AsmussenKroese, twist: float, rng: Generator, size: int) -> Draws:
    """Draw all claims but the largest, and then a largest that takes the sum past the floor."""
    others = sums.draw(rng, size)
    log_mass = others.log_chance(sums.law, sums.threshold)
    largest, log_weights = _draw_top_share(sums.law, log_mass, twist, rng, size)
    totals, log_weights = others.total + largest, others.log_weight + log_weights
    if sums.threshold < 0:  # a year without claims is above the floor too; give it some draws
        log_empty, log_bound = sums.counts.log_empty, sums.proposal().log_bound
        share = math.exp(log_empty - min(log_bound, 0)) / 2
        empty = rng.random(size) < share
        totals[empty], log_weights = 0.0, log_weights - math.log1p(-share)
        log_weights[empty] = min(log_bound, 0) + math.log(2)
    return totals, log_weights


def _draw_top_share(
    law: Law, log_mass: float | Floats, twist: float, rng: Generator, size: int
) -> Draws:
    """Invert the tail at an exponential hazard past ``-log_mass``, slowed to rate 1 − twist."""
    hazard = rng.standard_exponential(size) / (1 - twist)
    log_u = np.maximum(log_mass - hazard, -_DEEPEST_HAZARD)
    return law.inverse(log_u), log_mass - twist * hazard - math.log1p(-twist)


def _bin_draws(proposal: Proposal, target: Target, rng: Generator, size: int) -> BinnedLosses:
    losses, log_weights = proposal.draw(rng, size)
    if np.isnan(losses).any() or (target.shortfall and np.isinf(losses).any()):
        raise ValueError("The quantiles of loss cannot be evaluated this far out; lower level.")
    return BinnedLosses.of(target, losses, log_weights)


def _shortfall_warnings(twist: float, gain: float, method: str) -> list[str]:
    if twist > _STRONGEST_TWIST:
        return [
            "The tail is so heavy that losses too large for floating point carry part of the "
            "mean, so the shortfall is underestimated and may be infinite."
        ]
    if gain > 10 and method == "crude":  # as for a tail index of 2.2 or less
        return [
            "The loss has a very large or infinite variance, so the error bar of a crude "
            "shortfall is too narrow; use method='auto'."
        ]
    return []
