"""Option prices without simulation (chapter 6).

The logarithm of a geometric average of lognormal prices is normal, so European and
geometric Asian options share one formula, Black's.

The arithmetic average has none. With ``X[k]`` the log return that ends at fixing ``k``,

    S(t1) + ... + S(tm) = S(0) exp(X[1]) (1 + exp(X[2]) (1 + ... (1 + exp(X[m])))),

and the law of each bracket follows from that of the bracket inside it by one convolution
with a normal density. The trapezoid rule converges geometrically on such smooth integrands.
It also adds positive terms only, so that a price of 1e-200 has as many right digits as a
price of 1, which would not be so with an FFT.
"""

import numpy as np
from scipy import special

from rarelib.core import Floats
from rarelib.models._options.contracts import (
    BlackScholes,
    Option,
    check_contract,
    growth_of,
    sign_of,
)

_NODE_SPACING = 0.6  # in standard deviations; the error is about exp(-(pi / 0.6)**2) = 1e-12
_REACH = 38.0  # in standard deviations; a normal density underflows beyond it
_NEGLIGIBLE_MASS = 1e-305  # about to underflow
_MAX_TERMS = 2e9  # half a minute's work
_BLOCK_TERMS = 2**20  # held in memory at once


def option_price(option: Option, market: BlackScholes) -> float:
    """Return the price of a European or Asian option, to about ten significant digits.

    European options use the Black–Scholes formula, geometric Asian options its counterpart
    for discrete fixings, and arithmetic Asian options a numerical convolution.

    Parameters
    ----------
    option : EuropeanOption or AsianOption
        The contract.
    market : BlackScholes
        The model of the underlying asset.

    Returns
    -------
    float
        The expected payoff under the risk-neutral measure, discounted from maturity.

    Raises
    ------
    ValueError
        If the convolution would be too large: when two fixings nearly coincide, or many are
        very unevenly spaced.

    Examples
    --------
    >>> import rarelib as rl
    >>> market = rl.BlackScholes(spot=50, rate=0.05, volatility=0.3)
    >>> round(rl.exact.option_price(rl.AsianOption(50, 1, 64), market), 6)
    4.022443
    """
    check_contract(option, market)
    times = option.times
    strike = option.strike / market.spot
    if option.average == "geometric":
        covariance_sum = np.arange(2 * times.size - 1, 0, -2) @ times
        deviation = market.volatility * float(np.sqrt(covariance_sum)) / times.size
        forward = np.exp(_log_drift(market) * times.mean() + deviation**2 / 2)
        payoff = float(_black(forward, strike, deviation, sign_of(option)))
    else:
        payoff = _arithmetic_payoff(times, strike, sign_of(option), market)
    return float(market.spot * np.exp(-market.rate * option.maturity) * payoff)


def _log_drift(market: BlackScholes) -> float:
    return growth_of(market) - market.volatility**2 / 2


def _black(forward: Floats, strike: float, deviation: float, sign: int) -> Floats:
    """Return E max(sign (S - strike), 0) for lognormal S with the given mean."""
    if deviation == 0 or strike <= 0:
        return np.maximum(sign * (forward - strike), 0.0)
    upper = np.log(forward / strike) / deviation + deviation / 2
    lower = upper - deviation
    return sign * (forward * special.ndtr(sign * upper) - strike * special.ndtr(sign * lower))


def _arithmetic_payoff(times: Floats, strike: float, sign: int, market: BlackScholes) -> float:
    """Return the expected payoff on the arithmetic average, for a spot price of 1."""
    count = times.size
    if market.volatility == 0 or times[-1] == 0:
        return max(sign * (float(np.exp(growth_of(market) * times).mean()) - strike), 0.0)
    if times[0] == 0:
        times, strike = times[1:], strike - 1 / count
    steps = np.diff(times, prepend=0.0)
    means, deviations = _log_drift(market) * steps, market.volatility * np.sqrt(steps)

    # A grid must resolve its own density and the kernel that is applied to it next.
    spacings = np.minimum(_NODE_SPACING * np.minimum(deviations[1:], deviations[:-1]), 0.5)
    nodes = 2 * _REACH * market.volatility * np.sqrt(times[-1] - times[:-1]) / spacings
    widths = 2 * _REACH * deviations[1:] / spacings
    if np.append(nodes[1:], 1.0)[: widths.size] @ widths > _MAX_TERMS or (widths > 1e6).any():
        raise ValueError(
            "fixings are too many or too close together for the exact convolution; "
            "use rl.price instead"
        )

    log_bracket, mass = np.zeros(1), np.ones(1)
    for k in range(times.size - 1, 0, -1):
        grid, mass = _add_normal(log_bracket + means[k], mass, deviations[k], spacings[k - 1])
        log_bracket = np.logaddexp(0.0, grid)
    forwards = np.exp(log_bracket + growth_of(market) * times[0]) / count
    return float(mass @ _black(forwards, strike, deviations[0], sign))


def _add_normal(
    points: Floats, mass: Floats, deviation: float, spacing: float
) -> tuple[Floats, Floats]:
    """Convolve point masses with N(0, deviation**2); return a grid and its trapezoid masses."""
    half_width = int(np.ceil(_REACH * deviation / spacing))
    offsets = np.arange(-half_width, half_width + 1)
    nearest = np.rint(points / spacing).astype(np.intp)
    first = nearest.min() - half_width
    total = np.zeros(nearest.max() + half_width + 1 - first)
    rows = max(1, _BLOCK_TERMS // offsets.size)
    for start in range(0, points.size, rows):
        block = slice(start, start + rows)
        index = nearest[block, None] + offsets
        distance = (index * spacing - points[block, None]) / deviation
        terms = mass[block, None] * np.exp(-(distance**2) / 2)
        total += np.bincount((index - first).ravel(), terms.ravel(), total.size)
    total *= spacing / (deviation * np.sqrt(2 * np.pi))
    kept = np.flatnonzero(total > _NEGLIGIBLE_MASS)
    return (first + kept) * spacing, total[kept]
