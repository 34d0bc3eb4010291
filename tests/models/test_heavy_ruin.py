import itertools
import math
from collections import Counter

import numpy as np
import pytest
from checks import assert_agrees, assert_consistent
from hypothesis import given, settings
from hypothesis import strategies as st
from own_laws import capped
from scipy import linalg, special, stats

import rarelib as rl
from calibration.problems.sums import lattice_ruin

OBSERVED = stats.lomax(1.5).ppf((np.arange(2000) + 0.5) / 2000)
CAPPED = capped(stats.lomax(2), 30, "_pdf", "_cdf", "_sf", "_ppf")


def assert_within_bounds(estimate, claims, capital, **model):
    low, high = rl.exact.ruin_bounds(claims, capital, cells=4000, **model)
    assert high < 1.2 * low
    assert_agrees(estimate, math.sqrt(low * high), rel_error=0.05)


def test_pareto_claims_match_the_reference_value():
    estimate = rl.ruin_probability(stats.lomax(3), 1000, premium_rate=1, claim_rate=1.5, rng=1)
    assert estimate.method == "pollaczek-khinchine"
    assert_agrees(estimate, 3.030956e-6, rel_error=1e-3)


@pytest.mark.parametrize(
    ("claims", "capital", "premium_rate"),
    [
        (stats.lomax(1.05), 1e6, 40),
        (stats.genpareto(0.5, 1, 1), 1e4, 3.3),
        (stats.weibull_min(0.5), 500, 2.4),
        (stats.lognorm(0.3), 30, 1.2),
        (stats.lognorm(1, loc=50), 100, 80),
        (stats.fisk(3), 300, 1.5),
        (stats.zipf(3.5), 300, 1.5),
        (OBSERVED, 500, 2.5),
        (np.minimum(OBSERVED, 10), 100, 1.6),
        (np.append(OBSERVED, np.zeros(6000)), 500, 0.7),
        (CAPPED, 150, 1.3),
    ],
)
def test_the_geometric_sum_agrees_with_the_bounds(claims, capital, premium_rate):
    model = {"premium_rate": premium_rate, "claim_rate": 1}
    estimate = rl.ruin_probability(claims, capital, n=20_000, rng=2, **model)
    assert estimate.method == "pollaczek-khinchine"
    assert_within_bounds(estimate, claims, capital, **model)


def test_the_geometric_sum_works_for_light_claims_too():
    model = {"premium_rate": 2.5, "claim_rate": 1, "method": "pollaczek-khinchine"}
    assert_agrees(rl.ruin_probability(stats.gamma(2), 100, n=20_000, rng=3, **model), 9.5326e-7)


def test_observed_claims_far_in_the_tail_are_tilted():
    estimate = rl.ruin_probability([1, 2, 5], 500, premium_rate=4, claim_rate=1, n=2000, rng=3)
    assert estimate.method == "siegmund"


def test_answers_that_need_no_simulation():
    model = {"premium_rate": 1, "claim_rate": 1.5}
    assert rl.ruin_probability(stats.lomax(3), 0, **model).value == pytest.approx(0.75)
    assert rl.ruin_probability(stats.lomax(2), 1000, **model).value == 1
    assert rl.ruin_probability(stats.lomax(1), 1000, **model).value == 1  # an infinite mean


@pytest.mark.parametrize(("claim_rate", "horizon"), [(0.7, 1), (0.7, 60), (1.5, 40)])
def test_a_finite_horizon_against_a_lattice_recursion(claim_rate, horizon):
    claims = stats.zipf(3.5)
    estimate = rl.ruin_probability(
        claims, 100, premium_rate=1, claim_rate=claim_rate, horizon=horizon, n=5000, rng=4
    )
    assert estimate.method == "big-jump-blocks"
    assert_agrees(estimate, lattice_ruin(claims, 100, claim_rate, horizon), rel_error=0.03)


@pytest.mark.parametrize("arrivals", [{"claim_rate": 1}, {"interarrival": stats.gamma(2, 0, 0.5)}])
@pytest.mark.parametrize("claims", [stats.lomax(0.8), stats.weibull_min(0.6), CAPPED])
def test_a_finite_horizon_against_crude_simulation(claims, arrivals):
    model = {"premium_rate": 2, "horizon": 10, **arrivals}
    estimate = rl.ruin_probability(claims, 20, n=10_000, rng=5, **model)
    assert estimate.rel_error < 0.03
    assert_consistent(estimate, rl.ruin_probability(claims, 20, method="crude", rng=6, **model))


def test_a_common_event_is_simulated_crudely_if_that_is_quicker():
    model = {"premium_rate": 1.1, "claim_rate": 1, "horizon": 5, "n": 200, "rng": 1}
    common, rare = (rl.ruin_probability(stats.lognorm(0.5), u, **model) for u in (3, 20))
    assert (common.method, rare.method) == ("crude", "big-jump-blocks")


def test_blocks_are_not_set_up_for_a_target_that_crude_simulation_meets_sooner():
    model = {"premium_rate": 1.2, "interarrival": stats.weibull_min(2), "horizon": 50, "rng": 1}
    loose, tight = (
        rl.ruin_probability(stats.lomax(3), 10, rel_error=error, **model) for error in (0.1, 0.01)
    )
    assert (loose.method, tight.method) == ("crude", "big-jump-blocks")
    assert_consistent(loose, tight)


def test_a_common_crossing_by_a_capped_step_is_simulated_crudely():
    sizes, depth = np.arange(1, 201), np.arange(2000)
    step = stats.rv_discrete(values=(sizes - 3, sizes**-3.0 / np.sum(sizes**-3.0)))
    moves = linalg.toeplitz(step.pmf(depth), step.pmf(-depth))
    exact = np.linalg.solve(np.eye(depth.size) - moves, step.sf(depth))[3]
    estimate = rl.level_crossing(step, 3, rel_error=0.05, rng=1)
    assert estimate.method == "crude"
    assert_agrees(estimate, exact, rel_error=0.05)


@pytest.mark.parametrize(
    "arrivals", [{"claim_rate": 0.7}, {"interarrival": stats.gamma(1, 0, 1 / 0.7)}]
)
@pytest.mark.parametrize(("cap", "capital"), [(300, 330), (200, 430)])
def test_ruin_that_needs_capped_claims_and_one_more_rare_one(cap, capital, arrivals):
    claims, horizon = stats.zipf(4), 10
    # Convolve the claims of each unit of time. Adding up what is lost keeps a tiny chance exact.
    masses = np.append(claims.pmf(np.arange(cap)), special.zeta(4, cap) / special.zeta(4))
    period, power = np.zeros(20 * cap), np.ones(1)
    for count in range(20):
        period[: power.size] += stats.poisson.pmf(count, 0.7) * power
        power = np.convolve(power, masses)
    surviving, exact = np.ones(1), 0.0
    for time in range(horizon):
        surviving, lost = np.split(np.convolve(surviving, period), [capital + time + 1])
        exact += lost.sum()

    model = {"premium_rate": 1, "horizon": horizon, **arrivals}
    estimate = rl.ruin_probability(rl.layer(claims, limit=cap), capital, n=8000, rng=1, **model)
    assert estimate.method == "big-jump-blocks"
    assert_agrees(estimate, exact, rel_error=0.06)


def test_renewal_arrivals_that_happen_to_be_poisson():
    waits = stats.gamma(1, scale=1 / 1.5)
    estimate = rl.ruin_probability(
        stats.lomax(3), 1000, premium_rate=1, interarrival=waits, n=300, rng=7
    )
    assert estimate.method == "big-jump-blocks"
    assert_agrees(estimate, 3.030956e-6, rel_error=0.03)


def test_renewal_ruin_that_needs_short_waits_as_well_as_large_claims():
    claims, model = stats.lognorm(0.3), {"premium_rate": 1.5, "n": 10_000, "horizon": 40}
    renewal = rl.ruin_probability(claims, 25, interarrival=stats.gamma(1), rng=1, **model)
    assert renewal.value < 1e-6
    assert renewal.rel_error < 0.1
    poisson = rl.ruin_probability(claims, 25, claim_rate=1, rng=2, **model)
    # The weights are skewed here, so a warning would be fair; a wrong value would not.
    assert abs(renewal.value - poisson.value) < 4 * math.hypot(renewal.std_error, poisson.std_error)


def test_evenly_spaced_claims_stop_at_the_horizon():
    estimate = rl.ruin_probability(
        stats.lomax(2), 50, premium_rate=0, interarrival=[1.0], horizon=3.9, n=5000, rng=1
    )
    assert_agrees(estimate, rl.exact.sum_tail(stats.lomax(2), 3, 50), rel_error=0.02)


def test_a_climb_too_slow_to_follow_is_declared():
    step = stats.lognorm(0.5, loc=-math.exp(0.125) - 5e-4)
    assert "too few for a drift" in rl.level_crossing(step, 1000, n=2, rng=1).warnings[-1]


def test_a_heavy_tailed_walk():
    # Steps of X - 3 go down by at most 2, so the chance of crossing solves a banded system.
    step, depth = stats.zipf(4, loc=-3), np.arange(2000)
    moves = step.pmf(depth[:, None] - depth)
    exact = np.linalg.solve(np.eye(depth.size) - moves, step.sf(depth))[20]
    estimate = rl.level_crossing(step, 20, n=4000, rng=8)
    assert estimate.method == "big-jump-blocks"
    assert_agrees(estimate, exact, rel_error=0.02)


def test_passage_too_late_to_simulate_is_declared():
    estimate = rl.level_crossing(stats.lomax(3, loc=-1), 1e9, n=4, rng=9)
    assert estimate.value == pytest.approx(1e-18, rel=0.01)
    assert "asymptotic" in estimate.warnings[-1]


def test_workers_do_not_change_the_result():
    model = {"premium_rate": 1, "claim_rate": 1.5, "horizon": 50, "n": 3000, "rng": 1}
    one, two = (rl.ruin_probability(stats.lomax(3), 100, workers=w, **model) for w in (1, 2))
    assert one == two


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-30, 30), st.integers(-30, 30), st.sampled_from([20, math.inf]))
def test_units_of_money_and_time_do_not_matter(money, time, horizon):
    one, other = (
        rl.ruin_probability(
            stats.lomax(3, scale=m),
            50 * m,
            premium_rate=m / t,
            claim_rate=1.5 / t,
            horizon=horizon * t,
            n=2000,
            rng=1,
        )
        for m, t in [(1, 1), (2.0**money, 2.0**time)]
    )
    assert_consistent(one, other)
    assert other.rel_error == pytest.approx(one.rel_error, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pollaczek-khinchine", "horizon": 5}, "unlimited horizon"),
        ({"method": "siegmund"}, "heavy tail"),
        ({"premium_rate": 0.1, "horizon": 1e9}, "shorten the horizon"),
        ({"premium_rate": 0.5 + 1e-9}, "too many terms"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rl.ruin_probability(stats.lomax(3), 10, **{"premium_rate": 1, "claim_rate": 1} | options)


@pytest.mark.parametrize("chance", [1e-6, 1e-12])
@pytest.mark.parametrize("horizon", [3, 9])
def test_every_claim_counts_where_ordinary_ones_can_never_ruin(chance, horizon):
    claims = {1: 0.7, 8: 0.3 - chance, 100: chance}  # only the last beats the premiums
    estimate = rl.ruin_probability(
        claims, 0, premium_rate=10, interarrival=[1], horizon=horizon, n=10_000, rng=1
    )
    assert_agrees(estimate, -math.expm1(horizon * math.log1p(-chance)))


def ruin_by_recursion(claims, capital, premium, horizon):
    alive, ruined = {0: 1.0}, 0.0
    for _ in range(horizon):
        after = Counter()
        for (deficit, chance), (claim, mass) in itertools.product(alive.items(), claims.items()):
            after[deficit + claim - premium] += chance * mass
        ruined += sum(chance for deficit, chance in after.items() if deficit > capital)
        alive = {deficit: chance for deficit, chance in after.items() if deficit <= capital}
    return ruined


@pytest.mark.parametrize(
    ("claims", "capital", "premium", "horizon"),
    [
        ({0: 0.65, 2: 0.35 - 1e-9, 64: 1e-9}, 5, 12, 6),
        ({0: 0.3, 2: 0.4, 6: 0.3 - 1e-8, 32: 1e-8}, 19, 15, 4),
    ],
)
def test_a_tilt_that_takes_only_the_largest_step_is_not_believed(claims, capital, premium, horizon):
    model = {"premium_rate": premium, "interarrival": [1], "horizon": horizon, "rng": 1}
    exact = ruin_by_recursion(claims, capital, premium, horizon)
    estimate = rl.ruin_probability(claims, capital, **model)  # uneven weights may warn
    assert abs(estimate.value - exact) <= 4 * estimate.std_error < exact
    assert rl.ruin_probability(claims, capital, method="siegmund", **model).warnings


def test_ruin_on_every_path_is_not_taken_for_certain():
    claims = {1: 0.6, 4: 0.1, 6: 0.3}
    estimate = rl.ruin_probability(
        claims, 9, premium_rate=1, interarrival=[1], horizon=38, n=1000, rng=1
    )
    assert estimate.value == 1
    assert estimate.ci()[0] < ruin_by_recursion(claims, 9, 1, 38) < 1
