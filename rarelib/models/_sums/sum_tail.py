"""The chance that a sum of independent, identically distributed terms is large (chapters 5, 11).

Light-tailed terms get there together, so they are tilted (Esscher, 1932). Tilting the sum S by θ
tilts every term by θ and, if their number is random, tilts that by κ_X(θ). The saddlepoint θ makes
the threshold x the mean of S, and no weight exp(κ_S(θ) − θS) on S > x then exceeds Chernoff's
bound. That is `tilted_sums`.

Heavy-tailed terms usually leave it to one of their number, so the largest is integrated out: read
`big_jump`. `aim` chooses between the two. `textbook` has the estimators that they are compared to.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from rarelib.core import Floats, Ints, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import Run, estimator
from rarelib.laws import Law, SumSampler, as_law, light_tailed
from rarelib.models._sums import textbook
from rarelib.models._sums.big_jump import (
    AsmussenKroese,
    BigJumpMixture,
    big_jump_proposal,
    has_dent,
    plain_estimate,
)
from rarelib.models._sums.counts import Counts, Panjer, sum_saddlepoint
from rarelib.models._sums.proposals import (
    MOST_TERMS_DRAWN,
    Draws,
    Proposal,
    Typical,
    cost_of_terms,
    crude_is_cheaper,
    estimate_tail,
    mix,
    tally_exceedances,
)

_METHODS = ("auto", "crude", "tilting", "big-jump-mixture", "asmussen-kroese", *textbook.METHODS)
# A tilted sum with mean² / variance below this is mostly tiny and now and then huge. The bar is
# higher for a random count, whose chance of being 0 or 1 the mixture deals with exactly.
_FEWEST_EFFECTIVE_TERMS, _FEWEST_EFFECTIVE_CLAIMS = 0.4, 3
_MOST_SCATTERED_TERMS = 10_000  # beyond this, drawing the sum in one step is worth its variance
_SELDOM = 1e-5  # a default run does not meet a term that so few tilted sums hold
_LARGEST_LUMP = 4.0  # what one term may add: to the log weight, or in deviations of the sum
_LEAST_INDEX_TO_SPLIT = 4.0  # below it, the variance of an excess has no variance

_MOST_MEAN_COUNT = 1e15  # beyond it doubles skip whole numbers
_BINOMIAL_COST = 6  # normals for each class of a multinomial draw
_MOST_CLASSES = 256  # a longer table is merged to about half as many
_FEWEST_MERGED_TERMS = 1000  # then a tail four deviations out changes by about 1e-5 of itself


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
    theta = sum_saddlepoint(law, counts, floor)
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
    if scattered or law.tilts.closed_form_sums or (law.finite and number > _FEWEST_MERGED_TERMS):
        return bool(scattered)
    hazards = np.geomspace(1, 1e4, 200)
    values = law.inverse(-hazards)
    met = values[theta * values - hazards - kappa > math.log(_SELDOM / number)]
    largest = float(met.max(initial=mean))
    lump = (largest - law.mean) * max(theta, 1 / math.sqrt(number * variance or 1))
    return lump > _LARGEST_LUMP and has_dent(law, largest)


def _has_atom(law: Law, value: float) -> bool:
    return math.isfinite(value) and bool(law.log_mass(value) > -math.inf)


def tilted_sums(law: Law, counts: Counts, theta: float, floor: float) -> Proposal:
    """Tilt the terms by θ and their number by κ_X(θ). With θ = 0 this is crude simulation."""
    count_tilt, typical_term, _ = law.tilts.cumulants(theta) if theta else (0.0, 0.0, 0.0)
    kappa, mean_count = float(counts.cumulant(count_tilt)), counts.moments(count_tilt)[0]
    if mean_count > _MOST_MEAN_COUNT:
        raise ValueError(f"A sum would have {mean_count:.3g} terms; lower counts or threshold.")
    sums, cost = _sum_sampler(law, theta, mean_count)
    draw = partial(_draw_tilted, counts, count_tilt, sums, theta, kappa)
    details = {"theta": theta, "mean_count": mean_count}
    if theta == 0:  # a part of the counts has less than all the mass, and so needs weights
        return Proposal("crude" if kappa > -1e-6 else "tilting", draw, cost, kappa, details=details)
    typical = Typical.of_tilt(law, typical_term, mean_count)
    return Proposal("tilting", draw, cost, kappa - theta * floor, typical, details)


def or_crude(aimed: Proposal, law: Law, counts: Counts, threshold: float) -> Proposal:
    """Return ``aimed``, unless totals above ``threshold`` are so common that it does not pay."""
    if aimed.log_bound == math.inf or counts.mean > MOST_TERMS_DRAWN:
        return aimed
    crude = tilted_sums(law, counts, 0.0, threshold)
    if aimed.cost <= 2 * crude.cost:
        return aimed
    simulate = partial(tally_exceedances, aimed, threshold)
    return crude if crude_is_cheaper(simulate, aimed.log_bound, aimed.cost, crude.cost) else aimed


def _draw_tilted(
    counts: Counts,
    count_tilt: float,
    sums: SumSampler,
    theta: float,
    kappa: float,
    rng: Generator,
    size: int,
) -> Draws:
    totals = sums(rng, counts.draw(rng, size, count_tilt))
    return totals, kappa - theta * totals if theta else np.full(size, kappa)


def _sum_sampler(law: Law, theta: float, terms: float) -> tuple[SumSampler, float]:
    """Return the quickest way to draw sums of about so many tilted terms, and its cost.

    From a table it is enough to draw how often each value occurs.
    """
    if law.tilts.closed_form_sums:
        return law.tilts.sum_sampler(theta), _BINOMIAL_COST
    if law.finite:
        values, log_masses = law.atoms
        short = values.size <= _MOST_CLASSES
        if terms > (2 * values.size if short else _FEWEST_MERGED_TERMS):
            chances, step = special.softmax(log_masses + theta * values), 0.0
            if not short:
                step = _common_step(values)
                values, chances = _merged(values, chances)
            # The multinomial gives its last class the round-off, so that must not be a rare one.
            order = np.argsort(chances, kind="stable")
            sums = partial(_sums_by_class, values[order], chances[order], law.support[0], step)
            return sums, _BINOMIAL_COST * values.size
    return law.tilts.sum_sampler(theta), cost_of_terms(terms, law.tilts.cost(theta))


def _merged(values: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Replace each run of close values by two with the same first three moments.

    This is two-point Gaussian quadrature. A run is at most half a standard deviation wide, and
    holds at most 40% of the mass beyond it, so a rare large value keeps a class to itself. The
    fourth cumulant of a sum of n terms then changes by less than 0.001 / n of its variance squared.
    """
    values, chances = values[chances > 0], chances[chances > 0]
    deviation = math.sqrt(chances @ np.square(values - chances @ values)) or 1.0
    logits = np.log(np.cumsum(chances)) - np.log(np.cumsum(chances[::-1])[::-1])
    keys = np.floor([2 * values / deviation, 2 * np.clip(logits, -30, 30)])
    run = np.append(0, np.cumsum(np.diff(keys).any(axis=0))).astype(np.intp)
    masses = np.bincount(run, chances)
    shares = chances / masses[run]
    means = np.bincount(run, shares * values)
    second, third = (np.bincount(run, shares * (values - means[run]) ** k) for k in (2, 3))
    spread = np.bincount(run) > 1
    half_skew = third[spread] / np.maximum(second[spread], np.finfo(float).tiny) / 2
    half_gap = np.sqrt(half_skew**2 + second[spread])
    upper = masses[spread] * (1 - half_skew / np.maximum(half_gap, np.finfo(float).tiny)) / 2
    centres = means[spread] + half_skew
    return (
        np.concatenate([means[~spread], centres - half_gap, centres + half_gap]),
        np.concatenate([masses[~spread], masses[spread] - upper, upper]) / masses.sum(),
    )


def _common_step(values: Floats) -> float:
    """The least gap between the values if every gap is a multiple of it, and otherwise 0."""
    gaps = np.diff(values)
    multiples = np.rint(gaps / gaps.min())
    step = float(gaps.sum() / multiples.sum())
    return step if np.abs(gaps / step - multiples).max() < 1e-3 else 0.0


def _sums_by_class(
    values: Floats, chances: Floats, origin: float, step: float, rng: Generator, counts: Ints
) -> Floats:
    sums: Floats = rng.multinomial(counts, chances) @ values
    if step:  # put merged values back on their lattice, so that ties count as they should
        return np.asarray(origin * counts + step * np.rint((sums - origin * counts) / step))
    return sums
