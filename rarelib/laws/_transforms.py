"""What a user derives from one law: a layer (chapter 12), a tilt, κ and its roots (chapters 5, 7).

Each checks its arguments, and asks `Layer` or ``law.tilts`` for the rest.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.laws._discrete import MOST_VALUES, Table
from rarelib.laws._given import as_law
from rarelib.laws._law import Law, Layer
from rarelib.laws._tilts import Tilts, light_tailed, saddlepoint


def layer(law: Any, deductible: float = 0, limit: float = math.inf) -> Any:
    """Return the law of min(max(X − deductible, 0), limit): what a policy pays on a loss X.

    The result is a frozen SciPy law, and goes wherever a law goes. It has an atom at 0 for the
    losses within the deductible, and one at ``limit`` for those that exhaust the cover. Its
    ``pdf`` is the density between the two; ``cdf``, ``sf``, ``mean`` and the rest count them.

    Parameters
    ----------
    law : SciPy law, or array of observations
        The law of the loss X.
    deductible : float
        The part of each loss that is not paid; in reinsurance, the retention.
    limit : float
        The most that is paid on one loss, after the deductible.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> paid = rl.layer(stats.lomax(2), deductible=1, limit=8)
    >>> print(f"{paid.cdf(0):.2f} of losses cost nothing; the mean payment is {paid.mean():.2f}")
    0.75 of losses cost nothing; the mean payment is 0.40
    """
    deductible = check.non_negative("deductible", deductible)
    limit = check.non_negative("limit", limit, allow_infinite=True)
    return layer_of(as_law("law", law), deductible, limit).frozen


def tilt(law: Any, theta: float) -> Any:
    """Return the frozen law whose density is that of ``law`` times exp(θx − κ(θ)).

    Normal, gamma, inverse Gaussian, Poisson, binomial and negative binomial laws and their
    special cases tilt in closed form; all others numerically.

    Parameters
    ----------
    law : SciPy law, or array of observations
        The law to tilt.
    theta : float
        The tilt θ. A positive one favours large values and needs a light right tail.
    """
    law, theta = as_law("law", law), check.number("theta", theta)
    tilts = light_tailed("law", law) if theta > 0 else law.tilts
    if not tilts.allows(theta):
        raise ValueError(
            f"theta must lie between {tilts.lower:g} and {tilts.upper:g}, where the moment "
            f"generating function of law is finite; it is {theta:g}."
        )
    return tilts.tilted(theta) if theta else law.frozen


def cumulant(law: Any, theta: ArrayLike) -> float | Floats:
    """Return the cumulant generating function κ(θ) = log E exp(θX), which may be infinite.

    Parameters
    ----------
    law : SciPy law, or array of observations
        The law of X.
    theta : float or array
        Where to evaluate it. The ends of the range in which κ is finite count as outside it.
    """
    tilts = as_law("law", law).tilts
    return _each("theta", theta, lambda t: tilts.cumulants(t).kappa if tilts.allows(t) else np.inf)


def lundberg_root(step: Any) -> float:
    """Return the γ > 0 at which κ(γ) = 0, the decay rate of a walk's crossing probability.

    Parameters
    ----------
    step : SciPy law, or array of observations
        A light-tailed law with a negative mean that can take positive values.
    """
    return root_of_step(light_tailed("step", as_law("step", step)))


def rate_function(law: Any, mean: ArrayLike) -> float | Floats:
    """Return I(y) = sup over θ of θy − κ(θ): an average of n draws is near y at cost exp(−nI).

    Parameters
    ----------
    law : SciPy law, or array of observations
        The law of one draw.
    mean : float or array
        The averages y at which to evaluate it.
    """
    tilts = as_law("law", law).tilts
    return _each("mean", mean, lambda y: _rate(tilts, y))


def root_of_step(tilts: Tilts) -> float:
    if not tilts.law.mean < 0 or tilts.law.support[1] <= 0:
        raise ValueError(
            "step has no Lundberg root: it needs a negative mean and a chance of being positive."
        )
    if (root := tilts.lundberg_root) is None:
        raise ValueError(
            "step has no Lundberg root in reach: its cumulant function is still negative where "
            "it stops being finite, or as far as the law can be evaluated, which a _logpdf "
            "extends. level_crossing and ruin_probability need no root with method='auto'."
        )
    return root


def _rate(tilts: Tilts, mean: float) -> float:
    lowest, highest = tilts.law.support
    if not lowest < mean < highest:
        return -float(tilts.law.log_mass(mean))
    theta = saddlepoint(tilts, mean)
    if theta is None:  # no tilt reaches this mean, so the supremum is at the end of the range
        limit = tilts.upper if mean > tilts.law.mean else tilts.lower
        theta = limit * (1 - 1e-12)
        if math.isinf(theta):
            raise ValueError(f"mean={mean:g} is too far out for law to be tilted numerically.")
    return max(theta * mean - tilts.cumulants(theta).kappa, 0.0)


def _each(name: str, points: ArrayLike, function: Callable[[float], float]) -> float | Floats:
    values = [function(check.number(name, point)) for point in np.ravel(points)]
    return np.reshape(values, np.shape(points)) if np.ndim(points) else values[0]


def layer_of(law: Law, deductible: float, limit: float) -> Law:
    """Return the law of min(max(X − deductible, 0), limit), as a table if it is a short one."""
    layer = Layer(law, -deductible, 1.0, 0.0, limit)
    low, high = layer.support
    if low == high:
        return Table(np.array([low]), np.zeros(1))
    if law.finite or (law.discrete and high < MOST_VALUES / 16 and layer.trusted[1] > high):
        table = Table(*layer.values_between(low, high))
        table.tie_slack = law.tie_slack * (1 + deductible / high)
        return table
    return layer
