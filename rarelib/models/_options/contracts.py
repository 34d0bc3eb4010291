"""The contracts, the market, and an option as a function of standard normals (chapter 6).

One standard normal drives each step between fixings, prices are counted in strikes, and the
option's price is

    strike * exp(-rate * maturity) * E max(sign * (average(Z) - 1), 0).

`Paths` holds that picture. The methods of `price` differ only in how they choose the vectors Z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from scipy import optimize, special

from rarelib.core import Floats
from rarelib.core import _checks as check

MOST_FIXINGS = 3000  # daily for a dozen years; the set-up of "sobol" grows as their cube
# Beyond these, a percentage was surely given for a fraction, and prices would overflow.
_LARGEST_DEVIATION = 10.0  # of the log price at maturity
_LARGEST_LOG_GROWTH = 100.0
_MOST_DRIFT_STEPS = 500  # a guard against a slow put; any drift is unbiased
_SIGNS = {"call": 1, "put": -1}


@dataclass(frozen=True)
class BlackScholes:
    """A market in which the asset follows a geometric Brownian motion.

    Parameters
    ----------
    spot : float
        The asset's price today.
    rate : float
        The continuously compounded interest rate; 0.05 is 5% a year. It may be negative.
    volatility : float
        The standard deviation of a year's log return; 0.2 is 20%.
    dividend_yield : float
        The continuous rate at which the asset pays dividends.
    """

    spot: float
    rate: float
    volatility: float
    dividend_yield: float = 0.0

    def __post_init__(self) -> None:
        _store(
            self,
            spot=check.positive("spot", self.spot),
            rate=check.number("rate", self.rate),
            volatility=check.non_negative("volatility", self.volatility),
            dividend_yield=check.number("dividend_yield", self.dividend_yield),
        )


@dataclass(frozen=True)
class EuropeanOption:
    """The right to buy or sell the asset for ``strike`` at ``maturity``.

    Parameters
    ----------
    strike : float
        The agreed price.
    maturity : float
        The time to expiry, in years.
    kind : str
        A ``"call"`` pays max(S - strike, 0) and a ``"put"`` pays max(strike - S, 0).
    """

    strike: float
    maturity: float
    kind: str = "call"
    # The average of a single fixing is of either type, and this one has a formula.
    average: ClassVar[str] = "geometric"

    def __post_init__(self) -> None:
        _check_terms(self)

    @property
    def times(self) -> Floats:
        """The times at which the price is observed, which is maturity alone."""
        return np.array([self.maturity])


@dataclass(frozen=True)
class AsianOption:
    """An option on the average of the asset's price over several dates.

    Parameters
    ----------
    strike : float
        The price with which the average is compared.
    maturity : float
        The time of payment, in years.
    fixings : int or list of float
        The increasing times at which the price is observed, from 0 to ``maturity``. A count m
        stands for ``maturity / m, 2 * maturity / m, ..., maturity``.
    kind : str
        A ``"call"`` pays max(average - strike, 0) and a ``"put"`` max(strike - average, 0).
    average : str
        ``"arithmetic"`` or ``"geometric"``.
    """

    strike: float
    maturity: float
    fixings: int | Sequence[float]
    kind: str = "call"
    average: str = "arithmetic"

    def __post_init__(self) -> None:
        _check_terms(self)
        check.choice("average", self.average, ["arithmetic", "geometric"])
        _store(self, fixings=_checked_fixings(self.fixings, self.maturity))

    @property
    def times(self) -> Floats:
        """The times at which the price is observed."""
        if isinstance(self.fixings, int):
            return np.arange(1, self.fixings + 1) / self.fixings * self.maturity
        return np.array(self.fixings)


Option: TypeAlias = EuropeanOption | AsianOption


def sign_of(option: Option) -> int:
    """Return the s for which the payoff is max(s * (average - strike), 0)."""
    return _SIGNS[option.kind]


def growth_of(market: BlackScholes) -> float:
    """Return the rate at which the asset's risk-neutral mean grows."""
    return market.rate - market.dividend_yield


def check_contract(option: Any, market: Any) -> None:
    if not isinstance(option, Option):
        raise TypeError(
            f"option must be an rl.EuropeanOption or rl.AsianOption, not {type(option).__name__}."
        )
    if not isinstance(market, BlackScholes):
        raise TypeError(f"market must be an rl.BlackScholes, not {type(market).__name__}.")
    deviation = market.volatility * math.sqrt(option.maturity)
    if deviation > _LARGEST_DEVIATION:
        raise ValueError(
            f"volatility × √maturity is {deviation:g}, beyond the limit of {_LARGEST_DEVIATION:g}; "
            "write 20% as 0.2, and the maturity in years."
        )
    if max(abs(market.rate), abs(market.dividend_yield)) * option.maturity > _LARGEST_LOG_GROWTH:
        raise ValueError(
            f"rate or dividend_yield, times maturity, is beyond the limit of "
            f"{_LARGEST_LOG_GROWTH:g}; write 5% as 0.05, and the maturity in years."
        )


def _check_terms(option: Option) -> None:
    check.choice("kind", option.kind, _SIGNS)
    _store(
        option,
        strike=check.non_negative("strike", option.strike),
        maturity=check.non_negative("maturity", option.maturity),
    )


def _checked_fixings(fixings: Any, maturity: float) -> int | tuple[float, ...]:
    if np.ndim(fixings) == 0:
        return check.count("fixings", fixings, most=MOST_FIXINGS)
    check.count("The number of fixings", len(fixings), most=MOST_FIXINGS)
    times = [check.non_negative(f"fixings[{i}]", time) for i, time in enumerate(fixings)]
    for i in range(1, len(times)):
        if times[i] <= times[i - 1]:
            raise ValueError(
                f"fixings must be in increasing order, but fixings[{i}] is {times[i]:g} and "
                f"follows {times[i - 1]:g}."
            )
    if times[-1] > maturity * (1 + 1e-12):  # a sum of steps may overshoot by round-off
        raise ValueError(f"fixings end at {times[-1]:g}, after the maturity of {maturity:g}.")
    return tuple(times)


def _store(frozen: object, **checked: object) -> None:
    for name, value in checked.items():
        object.__setattr__(frozen, name, value)


@dataclass(frozen=True)
class Paths:
    """Log prices at the fixings, in strikes: ``medians + cumsum(deviations * Z)``."""

    medians: Floats
    deviations: Floats
    sign: int
    geometric: bool
    log_unit: float  # of the discounted strike, which turns a mean payoff into a price

    @classmethod
    def of(cls, option: Option, market: BlackScholes) -> Self:
        """Return the paths of a contract with a positive strike."""
        times, log_strike = option.times, math.log(option.strike)
        log_drift = growth_of(market) - market.volatility**2 / 2
        return cls(
            medians=math.log(market.spot / option.strike) + log_drift * times,
            deviations=market.volatility * np.sqrt(np.diff(times, prepend=0.0)),
            sign=sign_of(option),
            geometric=option.average == "geometric" or times.size == 1,
            log_unit=log_strike - market.rate * option.maturity,
        )

    @property
    def dimension(self) -> int:
        """The number of fixings."""
        return self.medians.size

    @property
    def variances(self) -> Floats:
        """The variance of the log price at each fixing."""
        return np.cumsum(self.deviations**2)

    def log_prices(self, normals: Floats) -> Floats:
        """Map normals (..., fixings) to log prices (..., fixings)."""
        return self.medians + np.cumsum(self.deviations * normals, axis=-1)

    def payoffs(self, log_prices: Floats) -> Floats:
        """Map log prices (..., fixings) to payoffs (...)."""
        if self.geometric:
            average = np.exp(log_prices.mean(axis=-1))
        else:
            average = np.exp(log_prices).mean(axis=-1)
        return np.maximum(self.sign * (average - 1), 0.0)

    def gradient(self, weights: Floats) -> Floats:
        """Return the gradient of ``weights @ log_prices`` with respect to the normals."""
        return self.deviations * np.cumsum(weights[::-1])[::-1]

    def log_geometric_law(self) -> tuple[float, float]:
        """Return the mean and standard deviation of the log of the geometric average."""
        slope = self.gradient(np.full(self.dimension, 1 / self.dimension))
        return float(self.medians.mean()), float(np.linalg.norm(slope))

    def mean_gain(self) -> float:
        """Return the mean of the arithmetic average less 1: a call's payoff less a put's."""
        return float(np.expm1(self.medians + self.variances / 2).mean())

    def principal_components(self) -> Floats:
        """Return the rows (fixings, fixings) that build a path, most variable first."""
        variances, axes = np.linalg.eigh(np.minimum.outer(self.variances, self.variances))
        axes *= np.where(axes[-1] < 0, -1, 1)  # the sign of an eigenvector is LAPACK's whim
        return (axes * np.sqrt(np.maximum(variances, 0.0))).T[::-1]

    def optimal_drift(self) -> Floats:
        """Solve grad phi(drift) = drift, where phi is the logarithm of the payoff.

        Each step replaces the log average by its tangent plane, for which the equation has
        one unknown. Any drift gives an unbiased estimate, so the last step is good enough
        even if the cap is reached.
        """
        drift = np.zeros(self.dimension)
        for _ in range(_MOST_DRIFT_STEPS):
            log_prices = self.log_prices(drift)
            if self.geometric:
                shares = np.full(self.dimension, 1 / self.dimension)
                log_average = log_prices.mean()
            else:
                shares = special.softmax(log_prices)
                log_average = np.logaddexp.reduce(log_prices) - np.log(self.dimension)
            slope = self.gradient(shares)
            length = _drift_length(log_average - slope @ drift, float(slope @ slope), self.sign)
            step = length * slope - drift
            if np.abs(step).max() < 1e-10:
                break
            # A put's steps overshoot, by a factor that the trace of the Hessian bounds.
            overshoot = max(-length, 0.0) * (shares @ self.variances - slope @ slope)
            drift += step / (1 + overshoot)
        return drift


def _drift_length(intercept: float, variance: float, sign: int) -> float:
    """Solve length = 1 / (1 - exp(-x)) on the paying side; x = intercept + variance * length."""

    def mismatch(log_depth: float) -> float:
        x = sign * np.exp(log_depth)
        return float(x - intercept - variance * length(x))

    def length(x: float) -> float:
        return float((1 + 1 / np.tanh(x / 2)) / 2)

    return length(sign * np.exp(optimize.brentq(mismatch, -200.0, 20.0, xtol=1e-14)))
