"""Integrate one normal out of an option's payoff (chapter 6).

Along a direction in which every price rises, the average in strikes is
Σ exp(offsets + slopes z), an increasing function of one standard normal z. It passes 1 at a
single point z*, and a call's expected payoff is a sum of Black–Scholes terms,

    Σ exp(offsets + slopes² / 2) Φ(slopes - z*) - Φ(-z*).

Written with Mills' ratio R(x) = Φ(-x) / φ(x), that is φ(z*) [Σ s R(z* - slopes) - R(z*)], with
s the terms of the average at z*. The factor that underflows is then out in front.
"""

import math

import numpy as np
from scipy import special

from rarelib.core._types import Floats

_MOST_NEWTON_STEPS = 100
_TOLERANCE = 1e-7  # the payoff vanishes at the crossing, so this error enters squared


def crossing(offsets: Floats, slopes: Floats, start: float | None = None) -> tuple[Floats, Floats]:
    """Solve Σ exp(offsets + slopes z) = 1 in each row; return z (size,) and the terms there.

    The logarithm of the sum is convex, so Newton's method converges from any start. By default
    it starts where the first term reaches 1, from where it descends without overshooting.
    """
    if start is None:
        start = float((-offsets[:, slopes > 0] / slopes[slopes > 0]).min())
    points, terms = np.full(len(offsets), start), np.empty_like(offsets)
    ones_and_slopes = np.column_stack([np.ones(len(slopes)), slopes])
    for _ in range(_MOST_NEWTON_STEPS):
        np.multiply.outer(points, slopes, out=terms)
        terms += offsets
        sums, derivatives = (np.exp(terms, out=terms) @ ones_and_slopes).T
        steps = np.log(sums) * sums / derivatives
        if np.abs(steps).max() * (1 + abs(start)) < _TOLERANCE:
            break
        points -= steps
    return points, terms


def mills_ratio(x: Floats) -> Floats:
    return math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))


def log_expected_payoffs(points: Floats, terms: Floats, slopes: Floats, sign: int) -> Floats:
    """Return log E max(sign * (average - 1), 0) for each row, from what `crossing` found."""
    # Mills' ratio, computed in place: this is the largest array of the whole method.
    ratios = np.subtract.outer(sign * points / math.sqrt(2), sign * slopes / math.sqrt(2))
    received = math.sqrt(math.pi / 2) * np.vecdot(terms, special.erfcx(ratios, out=ratios))
    # The difference is positive, but round-off can hide that where the payoff is negligible.
    difference = np.maximum(sign * (received - mills_ratio(sign * points)), 1e-300)
    return np.log(difference) - (points**2 + math.log(2 * math.pi)) / 2


def log_lognormal_payoff(median: float, deviation: float, sign: int) -> float:
    """Return log E max(sign * (exp(median + deviation Z) - 1), 0), by Black's formula."""
    gain = math.expm1(median + deviation**2 / 2)
    point, slopes = np.array([-median / deviation]), np.array([deviation])
    side = -1 if gain > 0 else 1
    log_payoff = log_expected_payoffs(point, np.ones((1, 1)), slopes, side)[0]
    return float(np.logaddexp(log_payoff, log_positive_part(sign * gain)))


def log_positive_part(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf
