import math

import numpy as np
import pytest
from scipy import integrate, stats

import rarelib as rl

GAMMA_CLAIMS = ([1, 0], [[-1, 1], [0, -1]])


@pytest.mark.parametrize("drift", [0.05, 0.5, 1, 3])
def test_gaussian_walk_against_spitzers_series(drift):
    k = np.arange(1, 100_000)
    series = (stats.norm.sf(drift * np.sqrt(k)) / k).sum()
    assert rl.exact.gaussian_walk(-drift, 0) == pytest.approx(-math.expm1(-series), rel=1e-9)
    log_constant = -2 * series - math.log(2 * drift**2)
    far = rl.exact.gaussian_walk(-drift, 1000, log=True)
    assert far + 2000 * drift == pytest.approx(log_constant, abs=1e-8)


def test_phase_type_ruin():
    ruin = rl.exact.phase_type_ruin
    assert ruin(*GAMMA_CLAIMS, 100, premium_rate=2.5, claim_rate=1) == pytest.approx(
        9.5326e-7, rel=1e-6
    )
    assert ruin([1], [[-1]], 400, premium_rate=2, claim_rate=1) == pytest.approx(
        0.5 * math.exp(-200), rel=1e-10, abs=0
    )
    assert ruin(*GAMMA_CLAIMS, 100, premium_rate=2, claim_rate=1) == 1


def test_cramer_lundberg_is_exact_in_the_limit_only():
    model = {"premium_rate": 2.5, "claim_rate": 1}
    ratios = [
        rl.exact.cramer_lundberg(stats.gamma(2), u, **model)
        / rl.exact.phase_type_ruin(*GAMMA_CLAIMS, u, **model)
        for u in (0, 50)
    ]
    assert ratios[0] > 1.01 and ratios[1] == pytest.approx(1, rel=1e-9)


def test_exponential_waits_are_poisson_arrivals():
    renewal = rl.exact.exponential_ruin(2, 9, premium_rate=3, interarrival=stats.expon(scale=1.25))
    assert renewal == pytest.approx(rl.exact.exponential_ruin(2, 9, premium_rate=3, claim_rate=0.8))


def test_finite_horizon_tends_to_the_unlimited_one():
    model = {"premium_rate": 3, "claim_rate": 0.8}
    ratio = rl.exact.exponential_ruin(2, 300, **model, horizon=1e4) / rl.exact.exponential_ruin(
        2, 300, **model
    )
    assert ratio == pytest.approx(1, rel=1e-8)


def test_finite_horizon_against_the_ballot_theorem():
    # With no capital, the chance of surviving to T is E(1 − S(T) / cT)⁺.
    counts = np.arange(1, 60)

    def below(x):
        return math.exp(-4) + stats.poisson(4).pmf(counts) @ stats.gamma(counts).cdf(x)

    survival = integrate.quad(below, 0, 10)[0] / 10
    ruin = rl.exact.exponential_ruin(1, 0, premium_rate=2, claim_rate=0.8, horizon=5)
    assert ruin == pytest.approx(1 - survival, rel=1e-8)


@pytest.mark.parametrize(
    ("initial", "rates", "named"),
    [
        ([0.5, 0.2], GAMMA_CLAIMS[1], "initial"),
        ([1, 0], [[-1]], "2 × 2"),
        ([1, 0], [[-1, 2], [0, -1]], "row sums"),
        ([1, 0], [[-1, 1], [1, -1]], "never ends"),
    ],
)
def test_bad_phase_type(initial, rates, named):
    with pytest.raises(ValueError, match=named):
        rl.exact.phase_type_ruin(initial, rates, 1, premium_rate=9, claim_rate=1)


@pytest.mark.parametrize(("unit", "premium"), [(3e7, 2), (1e-7, 2), (1, 1e6), (1, 1.001)])
def test_renewal_ruin_in_any_unit_of_time(unit, premium):
    waits = stats.expon(scale=unit)
    value = rl.exact.exponential_ruin(1, 5, premium_rate=premium / unit, interarrival=waits)
    assert value == pytest.approx(math.exp(-5 * (1 - 1 / premium)) / premium, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("waits", "transform"),
    [
        (stats.levy(), lambda s: math.exp(-math.sqrt(2 * s))),
        ([1, 3], lambda s: (math.exp(-s) + math.exp(-3 * s)) / 2),
    ],
)
def test_renewal_ruin_with_heavy_or_observed_waits(waits, transform):
    at_zero = rl.exact.exponential_ruin(1, 0, premium_rate=0.75, interarrival=waits)
    assert at_zero < 0.9
    assert at_zero == pytest.approx(transform(0.75 * (1 - at_zero)), rel=1e-9)


def test_ruin_bounds_where_scipys_tail_is_round_off():
    claims, model = stats.mielke(10.4, 4.6), {"premium_rate": 2, "claim_rate": 1}
    low, high = rl.exact.ruin_bounds(claims, 30, **model)
    estimate = rl.ruin_probability(claims, 30, rng=1, **model)
    assert low - 4 * estimate.std_error < estimate.value < high + 4 * estimate.std_error
    assert high < 1.01 * low
