import math

import numpy as np
import pytest
from checks import assert_agrees, assert_consistent, assert_log_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import rarelib as rl

MARKET = rl.BlackScholes(spot=50, rate=0.05, volatility=0.3)
AIMED = ["shifted-mean", "optimal-drift", "drift-strata", "conditional-sobol"]
METHODS = ["crude", "underlying-control", "geometric-control", "stratified", "sobol", *AIMED]


def assert_right(option, market=MARKET, *, within=0.1, **options):
    estimate = rl.price(option, market, rng=1, **options)
    assert_agrees(estimate, rl.exact.option_price(option, market), rel_error=within)
    return estimate


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "option",
    [
        rl.EuropeanOption(55, 2),
        rl.AsianOption(52, 1, 12),
        rl.AsianOption(48, 2, [0, 0.1, 0.5, 1.4], "put"),
        rl.AsianOption(48, 2, [0, 0.1, 0.5, 1.4], "put", "geometric"),
    ],
    ids=["european", "asian", "uneven-put", "geometric-put"],
)
def test_every_method_agrees_with_the_exact_price(method, option):
    market = rl.BlackScholes(50, 0.05, 0.3, dividend_yield=0.02)
    assert_right(option, market, method=method, n=2**14, within=0.03)


@pytest.mark.parametrize("strike", [50, 70])
def test_auto_prices_the_reference_call_to_five_digits(strike):
    assert assert_right(rl.AsianOption(strike, 1, 64), within=1e-5).method == "conditional-sobol"


@pytest.mark.parametrize("method", AIMED)
@pytest.mark.parametrize(("strike", "kind"), [(220, "call"), (17, "put")])
def test_deep_out_of_the_money(method, strike, kind):
    estimate = assert_right(rl.AsianOption(strike, 1, 12, kind), method=method, n=2**15)
    assert 1e-15 < estimate.value < 1e-10


@pytest.mark.parametrize("method", sorted(set(METHODS) - set(AIMED)))
def test_methods_that_cannot_reach_the_strike_say_so(method):
    estimate = rl.price(rl.AsianOption(220, 1, 12), MARKET, method=method, n=4096, rng=1)
    assert estimate.warnings and estimate.ci()[0] == 0 < estimate.ci()[1]


@pytest.mark.parametrize("method", ["auto", "optimal-drift", "drift-strata"])
def test_a_price_that_underflows_keeps_its_logarithm(method):
    depth = 45
    strike = 50 * math.exp(0.005 + 0.3 * depth)
    beyond, _ = integrate.quad(
        lambda t: math.expm1(0.3 * t) * math.exp(-depth * t - t * t / 2),
        0,
        2,
        epsabs=0,
        epsrel=1e-13,
    )
    log_price = math.log(strike * beyond) - 0.05 + stats.norm.logpdf(depth)
    estimate = rl.price(rl.EuropeanOption(strike, 1), MARKET, method=method, rng=1)
    assert estimate.value == 0
    assert_log_agrees(estimate, log_price)


@pytest.mark.parametrize("method", ["auto", "geometric-control", "drift-strata"])
def test_put_call_parity(method):
    call, put = (
        rl.price(rl.AsianOption(48, 1, 12, kind), MARKET, method=method, n=2**14, rng=seed)
        for seed, kind in enumerate(["call", "put"])
    )
    forward = math.exp(-0.05) * (50 * np.exp(0.05 * np.arange(1, 13) / 12).mean() - 48)
    assert abs(call.value - put.value - forward) < 4 * math.hypot(call.std_error, put.std_error)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_zero_volatility_gives_the_discounted_forward_payoff(method):
    estimate = rl.price(rl.AsianOption(45, 2, 2), rl.BlackScholes(50, 0.05, 0), method=method)
    assert estimate.value == pytest.approx(25 * math.exp(-0.05) + 25 - 45 * math.exp(-0.1))
    assert (estimate.n, estimate.std_error, estimate.warnings) == (0, 0, ())


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_single_fixing_gives_black_scholes(kind):
    estimate = rl.price(rl.AsianOption(55, 2, 1, kind), MARKET)
    assert_agrees(estimate, rl.exact.option_price(rl.EuropeanOption(55, 2, kind), MARKET))
    assert estimate.n == 0 and estimate.rel_error < 1e-12


@pytest.mark.parametrize(
    "option",
    [
        rl.EuropeanOption(45, 0),
        rl.AsianOption(55, 0, 4, "put"),
        rl.AsianOption(0, 1, 4),
        rl.AsianOption(0, 1, 4, average="geometric"),
        rl.AsianOption(45, 1, [0]),
        rl.AsianOption(20, 1, [0, 1]),
        rl.AsianOption(20, 1, [0, 1], "put"),
        rl.AsianOption(52, 1, [0, 1]),
    ],
)
def test_edge_cases_need_no_simulation(option):
    estimate = rl.price(option, MARKET)
    assert estimate.n == 0
    assert estimate.value == pytest.approx(rl.exact.option_price(option, MARKET), rel=1e-12)


@pytest.mark.parametrize(
    ("strike", "rate", "volatility"),
    [(15, 0.05, 0.3), (22, 0.05, 0.3), (50, 0, 1e-5), (50, 0, 1e-11), (60, -0.02, 1.5)],
)
def test_auto_at_the_extremes_of_moneyness_and_volatility(strike, rate, volatility):
    option, market = rl.AsianOption(strike, 1, 6), rl.BlackScholes(50, rate, volatility)
    estimate, exact = rl.price(option, market, n=4096, rng=1), rl.exact.option_price(option, market)
    assert not estimate.warnings
    assert abs(estimate.value - exact) <= 4 * estimate.std_error + 1e-11 * exact


def test_a_distant_call_at_a_huge_volatility_is_flagged():
    market = rl.BlackScholes(50, 0.05, 3)
    assert rl.price(rl.AsianOption(1e7, 1, 6), market, n=4096, rng=1).warnings


@pytest.mark.parametrize(("strike", "kind"), [(40, "call"), (300, "call"), (8, "put")])
def test_the_optimal_drift_is_the_gradient_of_the_log_payoff(strike, kind):
    option = rl.AsianOption(strike, 1, [0.1, 0.3, 0.4, 1], kind)
    drift = rl.price(option, MARKET, method="optimal-drift", n=100, rng=1).details["drift"]
    steps = np.diff(option.times, prepend=0)

    def log_payoff(z):
        prices = 50 * np.exp(np.cumsum(0.005 * steps + 0.3 * np.sqrt(steps) * z))
        return math.log(abs(prices.mean() - strike))

    gradient = [(log_payoff(drift + h) - log_payoff(drift - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert gradient == pytest.approx(drift, rel=1e-5)


def test_the_shifted_mean_puts_the_mean_of_the_average_at_the_strike():
    estimate = rl.price(rl.AsianOption(70, 1, 4), MARKET, method="shifted-mean", n=100, rng=1)
    means = 50 * np.exp(np.cumsum(0.05 / 4 + 0.15 * estimate.details["drift"]))
    assert means.mean() == pytest.approx(70)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.sampled_from(METHODS), st.floats(-100, 100), st.floats(-3, 3))
def test_the_units_of_money_and_time_do_not_matter(method, log_money, log_time):
    def priced(money, time):
        market = rl.BlackScholes(50 * money, 0.05 / time, 0.3 / math.sqrt(time))
        return rl.price(rl.AsianOption(55 * money, time, 4), market, method=method, n=1024, rng=1)

    plain, scaled = priced(1, 1), priced(10**log_money, 10**log_time)
    assert scaled.value / 10**log_money == pytest.approx(plain.value, rel=1e-8)
    assert scaled.rel_error == pytest.approx(plain.rel_error, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_target_error_is_met_with_the_same_bits_on_any_number_of_threads(method):
    option, target = rl.AsianOption(55, 1, 4), 3e-6 if method == "conditional-sobol" else 0.01
    one = assert_right(option, method=method, rel_error=target, within=target)
    assert one == rl.price(option, MARKET, method=method, rel_error=target, rng=1, workers=3)


@pytest.mark.parametrize(("strike", "kind"), [(50, "call"), (150, "call"), (25, "put")])
@pytest.mark.parametrize(
    "fixings", [100, [0, *np.linspace(0.1, 0.3, 40), *np.linspace(0.7, 1, 40)]]
)
def test_more_fixings_than_directions_to_aim_along(fixings, strike, kind):
    assert_right(rl.AsianOption(strike, 1, fixings, kind), n=2**13, within=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fixings", [64, 500])
def test_tiny_nets_in_many_dimensions(fixings):
    option = rl.AsianOption(50, 1, fixings)
    tiny = rl.price(option, MARKET, method="sobol", n=256, rng=1)
    assert_consistent(tiny, rl.price(option, MARKET, n=64, rng=2))


def test_a_year_of_daily_fixings():
    option = rl.AsianOption(60, 1, 252)
    assert_consistent(
        rl.price(option, MARKET, n=1024, rng=1),
        rl.price(option, MARKET, method="drift-strata", n=10_000, rng=2),
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rl.BlackScholes(-50, 0.05, 0.3), "spot"),
        (lambda: rl.BlackScholes(50, math.nan, 0.3), "rate"),
        (lambda: rl.BlackScholes(50, 0.05, -0.3), "volatility"),
        (lambda: rl.EuropeanOption(-1, 1), "strike"),
        (lambda: rl.EuropeanOption(50, -1), "maturity"),
        (lambda: rl.EuropeanOption(50, 1, "straddle"), "kind"),
        (lambda: rl.AsianOption(50, 1, 4, average="harmonic"), "average"),
        (lambda: rl.AsianOption(50, 1, [0.5, 0.25]), "fixings must be in increasing order"),
        (lambda: rl.AsianOption(50, 1, [0.5, 1.5]), "fixings end .* after the maturity"),
        (lambda: rl.AsianOption(50, 1, [-0.5, 1]), "fixings"),
        (lambda: rl.AsianOption(50, 1, []), "fixings"),
        (lambda: rl.AsianOption(50, 1, 2.5), "fixings"),
        (lambda: rl.AsianOption(50, 1, 10**9), "fixings.*limit"),
        (lambda: rl.price(MARKET, rl.EuropeanOption(50, 1)), "option must be"),
        (lambda: rl.price(rl.EuropeanOption(50, 1), rl.BlackScholes(50, 0, 20)), "20% as 0.2"),
        (lambda: rl.price(rl.EuropeanOption(50, 1), MARKET, strata=10), "strata has no effect"),
        (lambda: rl.price(rl.EuropeanOption(50, 1), MARKET, method="tree"), "'drift-strata'"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


def test_a_time_limit_too_short_for_the_principal_components_says_so():
    call = rl.AsianOption(50, 1, 3000), rl.BlackScholes(50, 0.05, 0.3)
    assert rl.price(*call, n=200, max_seconds=5, rng=1).rel_error < 1e-3
    refused = rl.price(*call, method="sobol", max_seconds=5)
    assert math.isnan(refused.value) and "max_seconds=5" in refused.warnings[0]
