import math

import numpy as np
import pytest
from scipy import integrate, stats

import rarelib as rl

MARKET = rl.BlackScholes(spot=50, rate=0.05, volatility=0.3)


@pytest.mark.parametrize(("strike", "known"), [(50, 4.022443), (70, 0.1807417)])
def test_the_reference_asian_calls(strike, known):
    assert rl.exact.option_price(rl.AsianOption(strike, 1, 64), MARKET) == pytest.approx(
        known, 3e-7
    )


@pytest.mark.parametrize(("kind", "strike"), [("call", 55), ("call", 500), ("put", 10)])
def test_black_scholes_against_quadrature(kind, strike):
    market = rl.BlackScholes(50, 0.05, 0.3, dividend_yield=0.02)
    law = stats.norm(math.log(50) + 2 * (0.03 - 0.045), 0.3 * math.sqrt(2))
    far = math.log(strike) + (5 if kind == "call" else -5)
    payoff, _ = integrate.quad(
        lambda x: (math.exp(x) - strike) * law.pdf(x), math.log(strike), far, epsabs=0
    )
    found = rl.exact.option_price(rl.EuropeanOption(strike, 2, kind), market)
    assert found == pytest.approx(math.exp(-0.1) * payoff, rel=1e-8, abs=0)


@pytest.mark.parametrize("strike", [45, 2000])
def test_two_uneven_fixings_against_quadrature(strike):
    def given_first(z):
        first = 50 * math.exp(0.005 * 0.2 + 0.3 * math.sqrt(0.2) * z)
        if first >= 2 * strike:
            return (first * (1 + math.exp(0.05 * 0.7)) / 2 - strike) * stats.norm.pdf(z)
        rest = rl.EuropeanOption(2 * strike - first, 0.7)
        value = rl.exact.option_price(rest, rl.BlackScholes(first, 0.05, 0.3))
        return value * math.exp(0.05 * 0.7) / 2 * stats.norm.pdf(z)

    payoff, _ = integrate.quad(given_first, -10, 25, epsabs=0, epsrel=1e-10, points=[0, 5, 10])
    found = rl.exact.option_price(rl.AsianOption(strike, 1.5, [0.2, 0.9]), MARKET)
    assert found == pytest.approx(math.exp(-0.075) * payoff, rel=1e-9, abs=0)


def test_the_geometric_price_is_discrete_and_discounted_from_maturity():
    times = np.array([0.1, 0.5, 0.6])
    deviation = 0.3 * math.sqrt(np.minimum.outer(times, times).mean())
    law = stats.lognorm(deviation, scale=50 * math.exp(0.005 * times.mean()))
    option = rl.AsianOption(52, 3, times, average="geometric")
    expected = math.exp(-0.15) * law.expect(lambda average: average - 52, lb=52)
    assert rl.exact.option_price(option, MARKET) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("fixings", [12, [0, 0.01, 0.7], [0, 1]])
def test_put_call_parity(fixings):
    call, put = (rl.AsianOption(48, 1, fixings, kind) for kind in ("call", "put"))
    forward = math.exp(-0.05) * (50 * np.exp(0.05 * call.times).mean() - 48)
    difference = rl.exact.option_price(call, MARKET) - rl.exact.option_price(put, MARKET)
    assert difference == pytest.approx(forward, rel=1e-10)


def test_too_large_a_convolution_is_refused():
    with pytest.raises(ValueError, match="fixings"):
        rl.exact.option_price(rl.AsianOption(50, 1, [0.5, 0.5 + 1e-13, 1]), MARKET)
