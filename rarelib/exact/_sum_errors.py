"""The true standard error of two estimators of a heavy-tailed sum's tail (chapter 11).

Both owe their variance to rare draws, so the error that a run reports is often too small. A
fair test of such a run takes its tolerance from here. The integrals are over the hazards
-log P(X > x) of the terms, by quadrature on a fixed Sobol net.
"""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.exact._sums import on_half_line, sum_tail
from rarelib.laws import Law, as_law

_MOST_TERMS, _LOG2_POINTS = 30, 14  # in more dimensions so few Sobol points are too sparse
_DISREGARDED_RUNS = 1e-4  # weights that so few runs meet are left out of the variance
_MOST_HAZARD = 300  # squares of probabilities must not underflow


def sum_tail_error(
    summand: Any,
    terms: int,
    threshold: float,
    *,
    method: str,
    n: int,
    proposal: Any = None,
) -> float:
    """Return the standard error that a run of `rarelib.sum_tail` really has.

    Parameters
    ----------
    summand, terms, threshold
        As in `rarelib.exact.sum_tail`, with a density on a half-line and 2 to 30 terms.
    method : str
        ``"asmussen-kroese"`` or ``"importance"``. The variance of the latter can be infinite,
        so it is taken without the weights that only one run in 10,000 would meet.
    n : int
        The number of draws in the run.
    proposal : law, optional
        For ``"importance"``, as in `rarelib.sum_tail`.

    Returns
    -------
    float
        Right to about 10% where one or two large terms explain the sum.
    """
    check.choice("method", method, ["asmussen-kroese", "importance"])
    summand, threshold = as_law("summand", summand), check.number("threshold", threshold)
    if not on_half_line(summand):
        raise ValueError(f"summand must have a density on a half-line (a, inf), unlike {summand}.")
    terms = check.count("terms", terms, least=2, most=_MOST_TERMS)
    n = check.count("n", n)
    if threshold <= terms * summand.support[0] or not -summand.log_sf(threshold) < _MOST_HAZARD:
        raise ValueError(
            "threshold must have a probability between 1e-130 and 1 of being exceeded."
        )
    if proposal is not None:
        check.choice("method for a proposal", method, ["importance"])
        proposal = as_law("proposal", proposal)
    points = qmc.Sobol(terms, rng=0).random_base2(_LOG2_POINTS) + 2.0**-31  # off the corner
    if method == "importance":
        variance = _importance_variance(summand, threshold, proposal, points, n)
    else:
        mean = sum_tail(summand, terms, threshold)
        variance = _kroese_variance(summand, threshold, mean, points[:, 1:])
    return math.sqrt(max(variance, 0) / n)


def _last_term_wins(summand: Law, threshold: float, others: Floats) -> Floats:
    """The chance that one more term is the largest and takes the sum past the threshold."""
    return np.asarray(summand.sf(np.maximum(others.max(axis=1), threshold - others.sum(axis=1))))


def _kroese_variance(summand: Law, threshold: float, mean: float, points: Floats) -> float:
    """Integrate with none, one or two of the others' hazards spread evenly."""
    others, reach = points.shape[1], 10 - float(summand.log_sf(threshold))
    spreads = range(min(others, 2) + 1)
    hazards = np.vstack(
        [np.hstack([reach * points[:, :m], -np.log(points[:, m:])]) for m in spreads]
    )
    # The density of that symmetric mixture, relative to independent standard exponentials.
    ratios = np.where(hazards < reach, np.exp(hazards) / reach, 0)
    pairs = (ratios[:, 1:] * np.cumsum(ratios, axis=1)[:, :-1]).sum(axis=1)
    parts = [np.ones(len(ratios)), ratios.mean(axis=1), pairs / max(special.comb(others, 2), 1)]
    density = np.mean(parts[: len(spreads)], axis=0)
    draws = (others + 1) * _last_term_wins(summand, threshold, summand.inverse(-hazards))
    return float(np.mean((draws - mean) ** 2 / density))


def _importance_variance(
    summand: Law, threshold: float, proposal: Law | None, points: Floats, n: int
) -> float:
    """Integrate over the event under the original law, where E_g[Z²] is E[L; event]."""
    others = summand.isf(points[:, 1:])
    chances = _last_term_wins(summand, threshold, others)
    sums = np.column_stack([others, summand.isf(chances * points[:, 0])])
    masses = points.shape[1] * chances / len(points)
    if proposal is None:
        scale = summand.parameters.get("scale", summand.spread)
        logs = np.log(math.e + (sums - summand.support[0]) / scale)
        log_proposal = -logs - 2 * np.log(logs) - math.log(scale)
    else:
        log_proposal = proposal.log_density(sums)
    ratios = np.exp((summand.log_density(sums) - log_proposal).sum(axis=1))
    order = np.argsort(-ratios)
    masses, ratios = masses[order], ratios[order]
    with np.errstate(divide="ignore"):
        met = n * np.cumsum(masses / ratios) > _DISREGARDED_RUNS
    return float(masses[met] @ ratios[met] - masses[met].sum() ** 2)
