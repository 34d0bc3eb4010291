"""Tilting, the Lundberg root and the rate function, for users (chapters 5 and 7)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._tilting.base import TiltFamily
from rarelib.core._tilting.lookup import family_of, light_tailed
from rarelib.core._tilting.roots import lundberg, saddlepoint
from rarelib.core._types import Floats, Law


def tilt(law: Law, theta: float) -> Law:
    """Return the frozen law whose density is that of ``law`` times exp(θx − κ(θ)).

    Normal, gamma, inverse Gaussian, Poisson, binomial and negative binomial laws and their
    special cases tilt in closed form; all others numerically.

    Parameters
    ----------
    law : frozen SciPy law, or array of observations
        The law to tilt.
    theta : float
        The tilt θ. A positive one favours large values and needs a light right tail.
    """
    law, theta = laws.frozen_or_observed("law", law), check.number("theta", theta)
    family = light_tailed("law", law) if theta > 0 else family_of(law)
    if not family.allows(theta):
        raise ValueError(
            f"theta must lie between {family.lower:g} and {family.upper:g}, where the moment "
            f"generating function of law is finite; it is {theta:g}."
        )
    return family.tilted(theta) if theta else law


def cumulant(law: Law, theta: ArrayLike) -> float | Floats:
    """Return the cumulant generating function κ(θ) = log E exp(θX), which may be infinite.

    Parameters
    ----------
    law : frozen SciPy law, or array of observations
        The law of X.
    theta : float or array
        Where to evaluate it. The ends of the range in which κ is finite count as outside it.
    """
    family = family_of(laws.frozen_or_observed("law", law))
    return _each(
        "theta", theta, lambda t: family.cumulants(t).kappa if family.allows(t) else np.inf
    )


def lundberg_root(step: Law) -> float:
    """Return the γ > 0 at which κ(γ) = 0, the decay rate of a walk's crossing probability.

    Parameters
    ----------
    step : frozen SciPy law, or array of observations
        A light-tailed law with a negative mean that can take positive values.
    """
    return root_of_step(light_tailed("step", laws.frozen_or_observed("step", step)))


def rate_function(law: Law, mean: ArrayLike) -> float | Floats:
    """Return I(y) = sup over θ of θy − κ(θ): an average of n draws is near y at cost exp(−nI).

    Parameters
    ----------
    law : frozen SciPy law, or array of observations
        The law of one draw.
    mean : float or array
        The averages y at which to evaluate it.
    """
    family = family_of(laws.frozen_or_observed("law", law))
    return _each("mean", mean, lambda y: _rate(family, y))


def root_of_step(family: TiltFamily) -> float:
    drift = laws.mean(family.law)
    if not drift < 0 or laws.support(family.law)[1] <= 0:
        raise ValueError(
            "step has no Lundberg root: it needs a negative mean and a chance of being positive."
        )
    root = lundberg(lambda t: family.cumulants(t).kappa, drift, family.upper, family.spread)
    if root is None:
        raise ValueError(
            "step has no Lundberg root: its cumulant generating function is still negative where "
            "it stops being finite, so the walk crosses as a heavy-tailed one does. For a risk "
            "process use ruin_probability, whose Pollaczek–Khinchine method needs no root."
        )
    return root


def _rate(family: TiltFamily, mean: float) -> float:
    lowest, highest = laws.support(family.law)
    if not lowest < mean < highest:
        mass = family.law.pmf(mean) if laws.is_discrete(family.law) else 0.0
        return -math.log(mass) if mass else math.inf
    theta = saddlepoint(family, mean)
    if theta is None:  # no tilt reaches this mean, so the supremum is at the end of the range
        limit = family.upper if mean > laws.mean(family.law) else family.lower
        theta = limit * (1 - 1e-12)
        if math.isinf(theta):
            raise ValueError(f"mean={mean:g} is too far out for law to be tilted numerically.")
    return max(theta * mean - family.cumulants(theta).kappa, 0.0)


def _each(name: str, points: ArrayLike, function: Callable[[float], float]) -> float | Floats:
    values = [function(check.number(name, point)) for point in np.ravel(points)]
    return np.reshape(values, np.shape(points)) if np.ndim(points) else values[0]
