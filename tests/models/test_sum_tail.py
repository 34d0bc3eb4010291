import math
import tracemalloc

import numpy as np
import pytest
from checks import assert_agrees, assert_consistent, assert_log_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rarelib as rl

PARETO, WEIBULL = stats.lomax(1), stats.weibull_min(0.5)
TEXTBOOK = [
    "conditional",
    "asmussen-binswanger",
    "asmussen-kroese",
    "importance",
    "pareto-index",
    "twist-largest",
    "hazard-twisting",
    "delayed-hazard-twisting",
    "asymmetric-hazard-twisting",
]


def lattice_tail(values, masses, terms, threshold):
    one = np.bincount(values, masses)
    total = np.ones(1)
    for _ in range(terms):
        total = np.convolve(total, one)
    return total[threshold + 1 :].sum()


@pytest.mark.parametrize("method", ["auto", "crude", "big-jump-mixture", *TEXTBOOK])
@pytest.mark.parametrize("law", [stats.lomax(1.5, 1, 2), stats.weibull_min(0.7, scale=8)])
def test_every_method_is_unbiased(method, law):
    estimate = rl.sum_tail(law, 3, 80, method=method, n=300_000, rng=1)
    assert estimate.rel_error < 0.02
    assert abs(estimate.value - rl.exact.sum_tail(law, 3, 80)) < 4 * estimate.std_error
    assert estimate.method == method.replace("auto", "big-jump-mixture")


@pytest.mark.parametrize("method", ["auto", *TEXTBOOK])
def test_one_term(method):
    assert_agrees(rl.sum_tail(PARETO, 1, 999, method=method, n=20_000, rng=1), 1e-3)


@pytest.mark.parametrize(
    ("law", "terms", "threshold"),
    [
        (PARETO, 6, 1e9),
        (stats.lomax(0.1), 4, 1e30),
        (stats.lomax(5), 5, 1e20),
        (stats.lomax(3), 200, 200),
        (stats.pareto(2, loc=1, scale=3), 7, 200),
        (stats.genpareto(0.5, 1, 2), 7, 500),
        (WEIBULL, 10, 900),
        (stats.weibull_min(0.6), 10, 400),
        (stats.weibull_min(0.75), 10, 200),
        (stats.weibull_min(0.9), 100, 300),
        (stats.weibull_min(0.97), 10, 200),
        (stats.lognorm(0.25), 10, 20),
        (stats.lognorm(2), 20, 1e5),
        (stats.fisk(3), 5, 1e7),  # SciPy's tail is 0 here
        (stats.lomax(3, loc=-2), 200, -100),
        (stats.burr12(2, 1.5), 5, 1e4),
        (stats.invgamma(3), 4, 1e3),
        (stats.lomax(3), 50, 20),  # not rare
    ],
)
def test_auto_is_right_on_heavy_tails(law, terms, threshold):
    estimate = rl.sum_tail(law, terms, threshold, n=10_000, rng=2)
    assert_agrees(estimate, rl.exact.sum_tail(law, terms, threshold), rel_error=0.05)


def test_log_value_is_right_where_the_value_underflows():
    estimate = rl.sum_tail(WEIBULL, 4, 1e6, n=10_000, rng=3)
    assert estimate.value == 0
    assert_log_agrees(estimate, rl.exact.sum_tail(WEIBULL, 4, 1e6, log=True), rel_error=0.01)


@pytest.mark.parametrize("threshold", [-30, 0, 1e6])
def test_two_sided_terms(threshold):
    estimate = rl.sum_tail(stats.cauchy(), 5, threshold, n=20_000, rng=4)
    assert_agrees(estimate, stats.cauchy(scale=5).sf(threshold), rel_error=0.02)


@pytest.mark.parametrize(
    ("law", "terms", "threshold", "total"),
    [
        (stats.norm(1, 2), 100, 400, stats.norm(100, 20)),
        (stats.expon(4), 10, 100, stats.gamma(10, loc=40)),  # 4 is a location, not a rate
        (stats.gamma(2), 10**9, 2.0003e9, stats.gamma(2e9)),
        (stats.bernoulli(0.1), 100, 60, stats.binom(100, 0.1)),
        (stats.uniform(), 5, 4.9, stats.irwinhall(5)),
    ],
)
def test_light_tails_are_tilted(law, terms, threshold, total):
    estimate = rl.sum_tail(law, terms, threshold, n=20_000, rng=5)
    assert estimate.method == "tilting"
    assert_agrees(estimate, total.sf(threshold))


def test_no_estimate_rests_on_an_underflowed_scipy_tail():
    for method in ("auto", "big-jump-mixture"):
        estimate = rl.sum_tail(stats.expon(), 2, 800, method=method, rng=5)
        assert_log_agrees(estimate, math.log(801) - 800)


@pytest.mark.parametrize("method", ["auto", "asmussen-kroese", "asmussen-binswanger"])
def test_ties_for_the_largest_term(method):
    observed = np.repeat([1, 2, 50], [70, 27, 3])
    estimate = rl.sum_tail(observed, 8, 58, method=method, rng=6)
    exact = lattice_tail([1, 2, 50], [0.7, 0.27, 0.03], 8, 58)
    assert abs(estimate.value - exact) < 4 * estimate.std_error < 0.05 * exact


def test_capped_terms_need_several_big_jumps():
    values = np.arange(1, 201)
    masses = np.append(-np.diff(values**-2.0), 200**-2.0)
    estimate = rl.sum_tail(stats.rv_discrete(values=(values, masses)), 12, 900, n=20_000, rng=7)
    assert estimate.method == "big-jump-mixture"
    assert_agrees(estimate, lattice_tail(values, masses, 12, 900))


def test_heavy_discrete_terms():
    law, values = stats.zipf(2.5), np.arange(1, 402)
    masses = np.append(law.pmf(values[:-1]), law.sf(400))
    assert_agrees(rl.sum_tail(law, 5, 400, n=20_000, rng=8), lattice_tail(values, masses, 5, 400))


def test_a_users_law_with_only_a_density():
    class Mine(stats.rv_continuous):
        def _pdf(self, x):
            return 2 / (1 + x) ** 3

    estimate = rl.sum_tail(Mine(a=0)(), 4, 1e10, n=5000, rng=9)
    assert_agrees(estimate, rl.exact.sum_tail(stats.lomax(2), 4, 1e10))


def test_round_off_does_not_break_a_tie():
    estimate = rl.sum_tail([0.1, 0.2], 3, 0.3, method="crude", rng=1)
    assert_agrees(estimate, 7 / 8)


@pytest.mark.parametrize(
    ("law", "terms", "threshold", "method"),
    [
        (PARETO, 6, 1e9, "asmussen-kroese"),
        (stats.weibull_min(0.75), 10, 200, "asmussen-kroese"),
        (stats.lognorm(0.25), 10, 20, "asmussen-kroese"),
        (stats.lomax(3), 6, 1e30, "conditional"),  # every draw gives the same wrong value
        (PARETO, 6, 1e9, "crude"),
    ],
)
def test_a_method_that_cannot_see_what_matters_warns(law, terms, threshold, method):
    assert rl.sum_tail(law, terms, threshold, method=method, rng=10).warnings


def test_asmussen_kroese_does_not_warn_where_it_works():
    estimate = rl.sum_tail(PARETO, 6, 1e3, method="asmussen-kroese", rng=11)
    assert_agrees(estimate, 0.006173696, rel_error=1e-3)


def test_log_tailed_draws_that_overflow_keep_their_weight():
    law = stats.lomax(0.002)  # a quarter of its mass lies beyond the largest double
    estimate = rl.sum_tail(law, 1, 1e100, method="importance", n=400_000, rng=12)
    assert abs(estimate.value - law.sf(1e100)) < 4 * estimate.std_error < 0.1


@pytest.mark.parametrize("method", ["auto", "importance", "twist-largest"])
def test_a_given_proposal(method):
    estimate = rl.sum_tail(stats.lomax(2), 3, 100, method=method, proposal=stats.lomax(0.5), rng=13)
    assert_agrees(estimate, rl.exact.sum_tail(stats.lomax(2), 3, 100))


def test_a_discrete_proposal_for_the_largest_term():
    run = rl.sum_tail(stats.zipf(3), 3, 6, method="twist-largest", proposal=stats.zipf(2), rng=14)
    assert_consistent(run, rl.sum_tail(stats.zipf(3), 3, 6, method="crude", rng=15))


def test_certain_and_impossible_sums():
    assert rl.sum_tail(stats.pareto(2), 5, 4.9).value == 1
    assert rl.sum_tail(stats.uniform(), 5, 5).value == 0
    assert rl.sum_tail(PARETO, 3, 0).value == 1


def test_options_are_honoured():
    one, two = (rl.sum_tail(WEIBULL, 6, 400, rel_error=2e-3, rng=1, workers=w) for w in (1, 2))
    assert one == two
    assert 1e-3 < one.rel_error <= 2e-3
    assert "max_seconds" in rl.sum_tail(WEIBULL, 6, 400, n=10**10, max_seconds=0.05).warnings[-1]


def test_memory_is_bounded_for_long_sums():
    tracemalloc.start()
    rl.sum_tail(stats.lomax(3), 20_000, 2e4, n=200, rng=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6  # all the terms at once would take twice that


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(-40, 40), st.sampled_from(["auto", "importance", "pareto-index"]))
def test_the_unit_of_money_does_not_matter(exponent, method):
    unit = 2.0**exponent
    one, other = (
        rl.sum_tail(stats.weibull_min(0.6, scale=s), 3, 60 * s, method=method, n=4000, rng=1)
        for s in (1, unit)
    )
    assert other.value == pytest.approx(one.value, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((stats.lomax, 3, 10), {}, TypeError, "summand.*unfrozen"),
        ((PARETO, 0, 10), {}, ValueError, "terms"),
        ((PARETO, 2.5, 10), {}, ValueError, "terms"),
        ((PARETO, 10**7, 10), {}, ValueError, "terms.*limit"),
        ((PARETO, 3, math.nan), {}, ValueError, "threshold"),
        (([1, math.nan], 3, 10), {}, ValueError, r"summand\[1\]"),
        ((PARETO, 3, 10), {"method": "magic"}, ValueError, "asmussen-kroese"),
        ((PARETO, 3, 10), {"method": "tilting"}, ValueError, "heavy tail.*Asmussen"),
        ((PARETO, 3, 10), {"method": "crude", "proposal": PARETO}, ValueError, "no effect"),
        ((PARETO, 3, 10), {"proposal": stats.pareto(1)}, ValueError, "proposal must reach"),
        ((PARETO, 3, 10), {"proposal": stats.zipf(2)}, ValueError, "both discrete"),
        ((stats.t(3), 3, 10), {"method": "importance"}, ValueError, "bounded below"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        rl.sum_tail(*arguments, **options)


@pytest.mark.parametrize(
    ("summand", "total", "threshold"),
    [
        (stats.gamma(0.01), stats.gamma(0.04), 20),
        (stats.invgauss(5), stats.invgauss(5 / 4, scale=16), 2000),
    ],
)
def test_light_terms_that_are_mostly_tiny_are_left_to_one_jump(summand, total, threshold):
    estimate = rl.sum_tail(summand, 4, threshold, n=4000, rng=1)
    assert_agrees(estimate, total.sf(threshold), rel_error=0.02)


def test_a_closed_form_tilt_builds_no_table_of_the_law(monkeypatch):
    monkeypatch.setattr("rarelib.laws._scipy.tabulate", pytest.fail)
    estimate = rl.sum_tail(stats.gamma(2.0625), 10, 100, rng=1)  # a shape that no cache holds
    assert abs(estimate.value - stats.gamma(20.625).sf(100)) < 4 * estimate.std_error
    assert not estimate.warnings
