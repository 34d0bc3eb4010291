"""Exponential tilting of a sum with light-tailed terms (chapters 5 and 8).

The cumulant function of S = X_1 + ... + X_N is that of N, evaluated at that of X. So tilting S
by θ tilts every term by θ and their number by κ_X(θ), and leaves a sum of the same kind. The
saddlepoint θ makes the threshold x its mean, and no weight exp(κ_S(θ) − θS) on S > x then
exceeds Chernoff's bound. The transform is that of Esscher (1932). For heavy tails read `big_jump`.
"""

import math
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.laws import Cumulants, Law, SumSampler, increasing_root
from rarelib.models._sums.counts import Counts
from rarelib.models._sums.proposals import (
    MOST_TERMS_DRAWN,
    Draws,
    Proposal,
    Typical,
    cost_of_terms,
    crude_is_cheaper,
    tally_exceedances,
)

_MOST_MEAN_COUNT = 1e15  # beyond it doubles skip whole numbers
_BINOMIAL_COST = 6  # normals for each class of a multinomial draw
_MOST_CLASSES = 256  # a longer table is merged to about half as many
FEWEST_MERGED_TERMS = 1000  # then a tail four deviations out changes by about 1e-5 of itself


def sum_cumulants(law: Law, counts: Counts, theta: float) -> Cumulants:
    term = law.tilts.cumulants(theta)
    mean, variance = counts.moments(term.kappa)
    return Cumulants(
        float(counts.cumulant(term.kappa)),
        mean * term.mean,
        mean * term.variance + variance * term.mean * term.mean,
    )


def saddlepoint(law: Law, counts: Counts, threshold: float) -> float | None:
    """Return the least θ ≥ 0 that lifts the mean of the sum to ``threshold``, or None."""
    if law.tilts.heavy:
        return None
    spread = law.tilts.spread * math.sqrt(max(counts.mean, 1))

    def surplus(theta: float) -> float:
        # The arctangent stays finite where a negative binomial count has been tilted too far.
        return math.atan((sum_cumulants(law, counts, theta).mean - threshold) / spread)

    return increasing_root(surplus, law.tilts.upper, 1 / spread)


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
    typical = typical_of_tilt(typical_term, mean_count)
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


def typical_of_tilt(mean: float, terms: float) -> Typical:
    """Errors in a law that has been normalised largely cancel between the terms."""
    return Typical(np.array([mean]), np.array([math.sqrt(max(terms, 1))]))


def draw_cost(law: Law, theta: float) -> float:
    """The cost in normals of one tilted draw, which searches a table unless it is a formula."""
    if law.tilts.closed_form_sums or (theta == 0 and (law.family or law.finite)):
        return 1.0
    return law.cost if theta == 0 or law.finite else 8.0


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
        if terms > (2 * values.size if short else FEWEST_MERGED_TERMS):
            chances, step = special.softmax(log_masses + theta * values), 0.0
            if not short:
                step = _common_step(values)
                values, chances = _merged(values, chances)
            # The multinomial gives its last class the round-off, so that must not be a rare one.
            order = np.argsort(chances, kind="stable")
            sums = partial(_sums_by_class, values[order], chances[order], law.support[0], step)
            return sums, _BINOMIAL_COST * values.size
    return law.tilts.sum_sampler(theta), cost_of_terms(terms, draw_cost(law, theta))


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
