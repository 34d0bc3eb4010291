"""`tail_probability` as a user calls it, against closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checks import assert_agrees, assert_log_agrees
from scipy import special, stats

import rarelib as rl

NORMAL = stats.norm()
ADAPTIVE = ["auto", "cross-entropy", "mixture", "splitting"]
METHODS = [*ADAPTIVE, "crude"]


def first(x):
    return x[:, 0]


def total(x):
    return x.sum(axis=1)


def size(x):
    return np.abs(x[:, 0])


CASES = {
    "two-sided": (size, [NORMAL], 5, 2 * NORMAL.sf(5)),
    "two-sided at 1e-100": (size, [NORMAL], 21.3, 2 * NORMAL.sf(21.3)),
    "sum of 100 normals": (total, [NORMAL] * 100, 50, NORMAL.sf(5)),
    "one big jump": (total, [stats.cauchy()] * 6, 1e9, stats.cauchy(0, 6).sf(1e9)),
    "hidden cause": (
        lambda x: np.maximum(x[:, 0], 10 * x[:, 1] - 42),
        [NORMAL] * 2,
        5,
        NORMAL.sf(5) + NORMAL.sf(4.7) * NORMAL.cdf(5),
    ),
    "sphere": (lambda x: total(x**2), [NORMAL] * 10, 80, stats.chi2(10).sf(80)),
    "corner": (total, [stats.uniform()] * 10, 9.5, 0.5**10 / math.factorial(10)),
    "discrete": (total, [stats.poisson(2)] * 5, 40, stats.poisson(10).sf(40)),
    "loc and scale": (total, [stats.expon(4), stats.gamma(2, 1, 1)], 35, stats.gamma(3).sf(30)),
    "indicator": (lambda x: x[:, 0] > 4, [NORMAL], 0.5, NORMAL.sf(4)),
    "infinite scores": (
        lambda x: np.where(x[:, 0] > 5, np.inf, x[:, 0]),
        [NORMAL],
        9,
        NORMAL.sf(5),
    ),
    "common": (first, [NORMAL], 0, 0.5),
}


@pytest.mark.parametrize("case", CASES)
def test_auto_is_right(case):
    *problem, exact = CASES[case]
    assert_agrees(rl.tail_probability(*problem, rng=1), exact, rel_error=0.03)


def test_auto_splits_where_no_mixture_fits():
    strip = rl.tail_probability(lambda x: -abs(x[:, 0] - x[:, 1]), [NORMAL] * 2, -1e-6, rng=1)
    assert strip.method == "splitting"
    assert_agrees(strip, special.erf(1e-6 / 2))


def test_a_forced_mixture_that_fits_badly_warns():
    coins = [stats.bernoulli(0.1)] * 50
    assert rl.tail_probability(total, coins, 20, method="mixture", n=20_000, rng=1).warnings


def test_log_value_survives_underflow():
    estimate = rl.tail_probability(first, [NORMAL], 40, rng=1)
    assert estimate.value == 0
    assert_log_agrees(estimate, NORMAL.logsf(40))


@pytest.mark.parametrize("method", METHODS)
def test_certain_event(method):
    estimate = rl.tail_probability(first, [NORMAL], -5000, method=method, rng=1)
    assert estimate.value == pytest.approx(1, abs=2e-3 if method == "mixture" else 0)
    assert estimate.std_error > 0
    assert not estimate.warnings


@pytest.mark.parametrize("method", ADAPTIVE)
def test_impossible_event_names_the_level_reached(method):
    with pytest.raises(ValueError, match=r"threshold=2 was not reached: the levels stopped at 1,"):
        rl.tail_probability(first, [stats.uniform()], 2, method=method, rng=1)


def test_a_small_finite_support_is_summed():
    dice = [stats.randint(1, 7), np.arange(1.0, 7.0), stats.randint(0, 6, loc=1)]
    assert rl.tail_probability(total, dice, 16).value == pytest.approx(4 / 216)
    assert rl.tail_probability(total, dice, 18).value == 0
    assert rl.tail_probability(total, dice, 2).value == 1


def test_infinite_thresholds():
    assert rl.tail_probability(first, [NORMAL], np.inf).value == 0
    assert rl.tail_probability(first, [NORMAL], -np.inf).value == 1


@pytest.mark.parametrize("method", ADAPTIVE)
def test_ties_at_the_threshold_do_not_count(method):
    rounded = rl.tail_probability(lambda x: np.floor(x[:, 0]), [NORMAL], 4, method=method, rng=1)
    assert_agrees(rounded, NORMAL.sf(5))
    counts = rl.tail_probability(total, [stats.poisson(1)] * 2, 12, method=method, rng=1)
    assert_agrees(counts, stats.poisson(2).sf(12))


def test_crude_without_a_hit_gives_the_rule_of_three():
    estimate = rl.tail_probability(first, [NORMAL], 6, method="crude", n=1000, rng=1)
    assert estimate.warnings
    assert estimate.ci() == pytest.approx((0, 3 / 1000), rel=0.01)


def test_crude_keeps_columns_in_order():
    wide = stats.norm(0, 2)
    estimate = rl.tail_probability(
        lambda x: x[:, 0] + 3 * x[:, 1] + x[:, 2], [wide, NORMAL, wide], 6, method="crude", rng=1
    )
    assert_agrees(estimate, NORMAL.sf(6 / math.sqrt(17)))


@pytest.mark.parametrize("method", METHODS)
def test_common_options_are_honoured(method):
    def estimate(**options):
        return rl.tail_probability(total, [stats.gamma(2)] * 2, 10, method=method, rng=1, **options)

    alone = estimate(n=50_000)
    assert alone.n == 50_000
    with ThreadPoolExecutor(2) as pool:
        assert alone == estimate(n=50_000, workers=3) == estimate(n=50_000, workers=pool)
    assert_agrees(estimate(rel_error=0.01), stats.gamma(4).sf(10), rel_error=0.01)
    assert pickle.loads(pickle.dumps(alone)) == alone


@pytest.mark.parametrize("method", ADAPTIVE)
def test_time_running_out_during_tuning_is_a_warning(method):
    estimate = rl.tail_probability(first, [NORMAL], 20, method=method, max_seconds=1e-9, rng=1)
    assert any("max_seconds" in warning for warning in estimate.warnings)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_unit_does_not_matter(method):
    def estimate(unit):
        laws = [stats.expon(scale=unit), stats.gamma(2, scale=unit)]
        return rl.tail_probability(total, laws, 15 * unit, method=method, n=10_000, rng=1).value

    assert estimate(2.0**-30) == pytest.approx(estimate(2.0**30), rel=1e-9)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_score_may_overwrite_its_argument(method):
    def destructive(x):
        x *= 2
        return x[:, 0]

    estimate = rl.tail_probability(destructive, [stats.expon()], 20, method=method, rng=1)
    assert_agrees(estimate, math.exp(-10))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"score": 3}, TypeError, "score must be a function"),
        ({"score": lambda x: x.T}, ValueError, "score returned shape"),
        ({"score": lambda x: x[:, 0] * np.nan}, ValueError, "score returned NaN"),
        ({"inputs": NORMAL}, TypeError, "inputs must be a list"),
        ({"inputs": []}, ValueError, "inputs must hold"),
        ({"inputs": [NORMAL] * 10_001}, ValueError, "1 to 10,000"),
        ({"inputs": [NORMAL, stats.norm]}, TypeError, r"inputs\[1\] is the unfrozen"),
        ({"inputs": [stats.gamma(-1)]}, ValueError, r"inputs\[0\] has invalid"),
        ({"threshold": np.nan}, ValueError, "threshold"),
        ({"method": "subset"}, ValueError, "'cross-entropy', 'mixture', 'splitting'"),
        ({"rho": 0.1}, ValueError, "rho would be ignored"),
        ({"method": "cross-entropy", "rho": 1}, ValueError, "rho"),
        ({"method": "cross-entropy", "rho": 1e-4}, ValueError, "raise rho or pilot"),
        ({"method": "cross-entropy", "smoothing": 1.5}, ValueError, "smoothing"),
        ({"method": "cross-entropy", "variant": "best"}, ValueError, "'basic', 'modified'"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        rl.tail_probability(**{"score": first, "inputs": [NORMAL], "threshold": 3, **change})


def failure(delay, chance):
    return stats.rv_discrete(values=([0, delay], [1 - chance, chance]))()


@pytest.mark.parametrize(
    ("shape", "chance", "delay", "threshold"), [(30, 1e-30, 1000, 160), (10, 1e-6, 30, 50)]
)
def test_rare_failures_to_which_no_slope_leads(shape, chance, delay, threshold):
    inputs = [failure(delay, chance)] * 3 + [stats.gamma(shape / 10)] * 10
    estimate = rl.tail_probability(lambda x: x.sum(axis=1), inputs, threshold, rng=1)
    failures = np.arange(4)
    late = stats.gamma(shape).sf(threshold - delay * failures)
    # Such weights are uneven and may draw a warning, but the failures must have been found.
    assert (
        abs(estimate.value - stats.binom.pmf(failures, 3, chance) @ late) < 4 * estimate.std_error
    )
    assert estimate.rel_error < 0.1


def test_splitting_that_loses_a_part_found_by_scouts_warns(monkeypatch):
    monkeypatch.setattr("rarelib.methods._tail_probability._WORST_SECOND_MOMENT", 0.0)
    inputs = [failure(1000, 1e-9), stats.norm()]
    estimate = rl.tail_probability(lambda x: x.sum(axis=1), inputs, 7.5, rng=1)
    assert estimate.method == "splitting"
    assert "larger probability" in estimate.warnings[-1]


@pytest.mark.parametrize("method", ["cross-entropy", "splitting"])
def test_a_rare_value_that_no_slope_leads_to_warns_only_if_it_matters(method):
    def solve(chance):
        inputs = [{0: 1 - chance, 50: chance}, stats.expon(), stats.expon()]
        return rl.tail_probability(total, inputs, 24, method=method, rel_error=0.03, rng=1)

    slow_way = 25 * math.exp(-24)
    assert solve(1e-9).warnings  # it is half of the answer
    assert_agrees(solve(1e-16), slow_way)


@pytest.mark.parametrize(
    ("value", "threshold", "event", "exact"),
    [(0.1, 0.3, ">", 0), (0.1, 0.3, "<=", 1), (5.1, 15.3, ">=", 1e-6), (5.1, 15.3, "<", 1 - 1e-6)],
)
def test_round_off_does_not_break_a_tie_of_atoms(value, threshold, event, exact):
    estimate = rl.tail_probability(total, [{0: 0.99, value: 0.01}] * 3, threshold, event=event)
    assert estimate.value == pytest.approx(exact, rel=1e-12)
