"""Ways to draw a loss so that large values are common, each with its log weight (chapter 8).

A proposal returns pairs (loss, log weight) such that, for any g that vanishes at and below the
floor it was aimed at, the mean of ``g(loss) * exp(log_weight)`` is E g(S). One sample thus
serves a tail probability, a quantile and a mean excess alike.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rarelib.core import _laws as laws
from rarelib.core._tilting import light_tailed, saddlepoint
from rarelib.core._tilting.base import SumSampler
from rarelib.core._types import Floats, Law, Sampler
from rarelib.models._compound.counts import Counts
from rarelib.models._compound.model import Compound
from rarelib.models._sums.kernel import Proposal
from rarelib.models._sums.running import chunk_plan
from rarelib.models._sums.tails import Tail

Draws = tuple[Floats, Floats]

DEEPEST_HAZARD = 600.0  # a claim with tail exp(-600) and a finite mean does not overflow
_FEWEST_BY_DEFAULT = 2000
_FEWEST_CLAIMS_TO_TILT = 3


@dataclass(frozen=True)
class WeightedLosses:
    """``draw(rng, size)`` gives losses and log weights, at ``cost`` random claims each."""

    method: str
    draw: Callable[[np.random.Generator, int], Draws]
    cost: float = 1.0
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def plan(self) -> dict[str, Any]:
        """Chunk and default sample sizes; an error if a sum has too many claims to draw."""
        sizes = chunk_plan(self.cost)
        return sizes | {"default_n": max(sizes["default_n"], _FEWEST_BY_DEFAULT)}


def tilted_sum(loss: Compound, theta: float) -> WeightedLosses:
    """Tilt the claims by θ and their number by κ_X(θ). With θ = 0 this is crude simulation."""
    family, number = loss._family, loss._number
    count_tilt = family.cumulants(theta).kappa if theta else 0.0
    mean_count = number.tilted_moments(count_tilt)[0]
    if mean_count > 1e15:
        raise ValueError(f"A sum would have {mean_count:.3g} claims; lower counts or threshold.")
    totals = partial(_draw_totals, number, count_tilt, family.sum_sampler(theta))
    return WeightedLosses(
        "tilting" if theta else "crude",
        partial(_draw_tilted, totals, theta, float(number.cumulant(count_tilt))),
        1.0 if family.closed_form_sums else max(mean_count, 1.0),
        {"theta": theta, "mean_count": mean_count},
    )


def tilted_sum_at(loss: Compound, floor: float) -> WeightedLosses:
    """The saddlepoint tilt, or an error that says why there is none."""
    if loss._family.heavy:
        light_tailed("claims", loss.claims)
    theta = loss._saddlepoint(floor)
    if theta is None:
        raise ValueError(
            f"No tilt of the density of claims moves the mean of the sum to {floor:g}; "
            "use method='big-jump-mixture', which 'auto' picks here."
        )
    return tilted_sum(loss, theta)


def suitable_tilt(loss: Compound, floor: float) -> float | None:
    """Return the saddlepoint if tilting suits the sum there, else None.

    It does not when a claim or two make up the tilted sum, as happens if claims are rare or
    mostly tiny: such a sum scatters widely, and seldom lands just above ``floor``.
    """
    theta = loss._saddlepoint(floor)
    if theta is None:
        return None
    claim = loss._family.cumulants(theta)
    mean_count = loss._number.tilted_moments(claim.kappa)[0]
    effective_claims = mean_count / (1 + claim.variance / claim.mean**2)
    return theta if effective_claims >= _FEWEST_CLAIMS_TO_TILT else None


def tilted_law(law: Law, floor: float) -> WeightedLosses:
    """Tilt one law until its mean is ``floor``."""
    family = light_tailed("loss", law)
    theta = saddlepoint(family, floor) if floor > laws.mean(law) else 0.0
    if theta is None:
        raise ValueError(f"No tilt moves the mean of loss to {floor:g}; use method='auto'.")
    draw = partial(_draw_tilted, family.sampler(theta), theta, family.cumulants(theta).kappa)
    return WeightedLosses("tilting", draw, details={"theta": theta})


def crude_law(law: Law) -> WeightedLosses:
    return WeightedLosses("crude", partial(_draw_tilted, laws.sampler(law), 0.0, 0.0))


def twisted_hazard(tail: Tail, log_mass: float, power: float) -> WeightedLosses:
    """Draw from the top ``exp(log_mass)`` of one law."""
    return WeightedLosses("hazard-twisting", partial(_draw_top_share, tail, log_mass, power))


def largest_claim(method: str, others: Proposal, floor: float, power: float) -> WeightedLosses:
    """Draw all claims but the largest, and then a largest that takes the sum past ``floor``."""
    draw = partial(_draw_with_largest, others, floor, power)
    return WeightedLosses(method, draw, others.terms_per_draw)


def _draw_totals(
    number: Counts, count_tilt: float, sums: SumSampler, rng: np.random.Generator, size: Any
) -> Floats:
    return sums(rng, number.draw(rng, size, count_tilt))


def _draw_tilted(
    draw: Sampler, theta: float, kappa: float, rng: np.random.Generator, size: int
) -> Draws:
    losses = draw(rng, size)
    return losses, kappa - theta * losses if theta else np.zeros(size)


def _draw_with_largest(
    proposal: Proposal, floor: float, power: float, rng: np.random.Generator, size: int
) -> Draws:
    others = proposal.draw(rng, size)
    log_mass = np.minimum(others.log_rarest, others.tail.log_sf(floor - others.total))
    largest, log_weights = _draw_top_share(others.tail, log_mass, power, rng, size)
    return others.total + largest, others.log_weight + log_weights


def _draw_top_share(
    tail: Tail, log_mass: float | Floats, power: float, rng: np.random.Generator, size: int
) -> Draws:
    """Invert the tail at an exponential hazard past ``-log_mass``, slowed to rate 1 - power.

    A Pareto tail makes the claim grow like exp(power * hazard). The weight then falls just as
    fast, so that a mean excess has a finite variance even where the claim has none.
    """
    hazard = rng.standard_exponential(size) / (1 - power)
    log_u = np.maximum(log_mass - hazard, -DEEPEST_HAZARD)
    return tail.inverse(log_u), log_mass - power * hazard - math.log1p(-power)
