"""How fast the quantiles of a law grow, which decides how to estimate a shortfall (chapter 8).

Under a Pareto tail of index α, a loss that is e times rarer is exp(1/α) times larger. Call
1/α the tail's power: the variance is infinite from 1/2 on, and the mean from 1 on.
"""

import math
import warnings

import numpy as np

from rarelib.core import _laws as laws
from rarelib.core._tilting.tails import log_density
from rarelib.core._types import Law
from rarelib.models._sums.tails import MOST_ATOMS, Tail, as_tail

_NEAR, _FAR = (4.0, 8.0, 12.0), (20.0, 30.0, 40.0)
_TOLERATED_MOMENT = 3  # times the least; an exponential tail, drawn plainly, has 1.7


def tail_of(law: Law, tail: float) -> Tail:
    """Return the law's tail function, accurate to beyond where it falls to ``tail``."""
    if not laws.is_discrete(law):
        return as_tail(law, float(law.isf(tail)))
    lowest, highest = laws.support(law)
    reach = float(law.median())
    while reach < highest and reach - lowest < 1e7 and law.sf(reach) > tail / 4:
        reach += reach - lowest + 1
    return as_tail(law, reach)


def tail_power(law: Law) -> float:
    """Return the largest power seen in the tail, or 0 if the tail is bounded."""
    return max(*_powers(law), 0.0)


def covering_power(law: Law, tail: float, power: float) -> float:
    """Return ``power``, or a better one if it would seldom draw what carries the mean excess.

    A Pareto law under a distant cap, or data with an outlier, has no power in the limit. Its
    mean excess over the top ``tail`` still comes from losses far rarer than that.
    """
    lowest, highest = laws.support(law)
    if not laws.is_discrete(law):
        quantiles = tail_of(law, max(tail, 1e-10))
    elif laws.atoms(law) is not None or highest - lowest < MOST_ATOMS:
        quantiles = as_tail(law, highest)
    else:
        return power
    hazards, powers = np.arange(0, 60, 0.05), np.append(power, np.arange(0.05, 0.96, 0.05))
    log_tails = math.log(tail) - hazards
    losses = quantiles.inverse(log_tails)
    with np.errstate(all="ignore"):
        log_squares = 2 * np.log(losses - losses[0])
        # Far out SciPy's quantiles can be much too large, which the tail function gives away.
        sound = quantiles.log_sf((losses + losses[0]) / 2) > log_tails - 1
    seen = np.isfinite(log_squares) & sound
    if not seen.any():
        return power
    logs = log_squares[seen] - (1 + powers[:, None]) * hazards[seen]
    log_moments = np.logaddexp.reduce(logs, axis=1) - np.log1p(-powers)
    best = int(np.argmin(log_moments))
    poor = log_moments[0] - log_moments[best] > math.log(_TOLERATED_MOMENT)
    return max(float(powers[best]), power) if poor else power


def has_infinite_mean(law: Law) -> bool:
    """Whether the right tail has no mean. SciPy's quadrature can miss that for a user's law."""
    if math.isfinite(laws.support(law)[1]):
        return False
    near, far = _powers(law)
    if far > max(1 - 1e-4, 0.95 * near):  # a lognormal law's power is high, but keeps falling
        return True
    if laws.family(law) is None or far < 0.9:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return not math.isfinite(laws.mean(law))


def _powers(law: Law) -> tuple[float, float]:
    if math.isfinite(laws.support(law)[1]):
        return 0.0, 0.0
    if laws.is_discrete(law):
        return (_power_of_masses(law),) * 2
    hazards = np.array([_NEAR, _FAR])
    with np.errstate(all="ignore"):
        gaps = np.diff(tail_of(law, 1e-3).inverse(-hazards))
        near, far = np.log(gaps[:, 1] / gaps[:, 0]) / (hazards[:, 1] - hazards[:, 0])
    near = float(near) if np.isfinite(near) else math.inf if np.isinf(gaps[0]).any() else 0.0
    return near, float(far) if np.isfinite(far) else near


def _power_of_masses(law: Law) -> float:
    """Masses that fall like k ** -(α + 1) make a tail of index α."""
    start = law.median()
    near, far = log_density(law, start + math.ceil(abs(start) + 1) * np.array([1e6, 1e7]))
    index = (near - far) / math.log(10) - 1 if far > -np.inf else math.inf
    return 1 / max(index, 1e-9)
