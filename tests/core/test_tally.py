import math
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import rarelib as rl
from rarelib.core._tally import Repeats, Tally
from rarelib.methods._importance import WeightedMean

splits = st.sets(st.integers(1, 2999), max_size=8).map(sorted)
seeds = st.integers(0, 2**32)


def merged(parts):
    return reduce(lambda first, second: first.merge(second), parts)


@given(seeds, splits, st.floats(-3000, 600))
def test_any_split_of_log_terms_gives_the_same_estimate(seed, cuts, offset):
    rng = np.random.default_rng(seed)
    logs = np.where(rng.random(3000) < 0.3, -np.inf, rng.normal(0, 1.5, 3000))
    estimate = merged(Tally.of_logs(part + offset) for part in np.split(logs, cuts)).estimate()
    terms = np.exp(logs)
    assert estimate.log_value == pytest.approx(special.logsumexp(logs + offset, b=1 / 3000))
    assert estimate.rel_error == pytest.approx(stats.sem(terms) / terms.mean())
    assert estimate.details["effective_sample_size"] == pytest.approx(
        terms.sum() ** 2 / (terms**2).sum()
    )
    assert estimate.details["pareto_index"] == pytest.approx(rl.pareto_index(terms))


@given(seeds, splits, st.sampled_from([1e-200, 1, 1e200]))
def test_any_split_of_signed_terms_in_any_unit(seed, cuts, unit):
    values = np.random.default_rng(seed).normal(0.5, 1, 3000)
    estimate = merged(Tally.of(part * unit) for part in np.split(values, cuts)).estimate()
    assert estimate.value / unit == pytest.approx(values.mean())
    assert estimate.std_error / unit == pytest.approx(stats.sem(values))


@given(seeds, splits)
def test_any_split_of_a_weighted_mean(seed, cuts):
    values, logs = np.random.default_rng(seed).normal(1, 1, (2, 3000))
    parts = zip(np.split(values, cuts), np.split(logs - 1000, cuts), strict=True)
    estimate = merged(WeightedMean.of(*part) for part in parts).estimate()
    weights = np.exp(logs)
    mean = np.average(values, weights=weights)
    assert estimate.value == pytest.approx(mean)
    assert estimate.std_error == pytest.approx(
        stats.sem(weights * (values - mean)) / weights.mean()
    )


def test_variance_survives_a_large_mean():
    noise = np.random.default_rng(1).standard_normal(4000)
    estimate = merged(Tally.of(1e9 + part) for part in np.split(noise, 4)).estimate()
    assert estimate.std_error == pytest.approx(stats.sem(noise), rel=1e-5)


def test_a_chunk_with_no_hit_does_not_drown_tiny_terms():
    empty, tiny = Tally.of_logs(np.full(100, -np.inf)), Tally.of_logs(np.full(100, -2000.0))
    assert empty.merge(tiny).estimate().log_value == pytest.approx(-2000 - math.log(2))


def test_constant_weights_are_perfect():
    estimate = Tally.of_logs(np.full(5000, -1000.0)).estimate()
    assert estimate.details["effective_sample_size"] == pytest.approx(5000)
    assert estimate.warnings == () and estimate.log_value == pytest.approx(-1000)


def test_one_outlier_among_tied_terms_is_noticed():
    terms = np.r_[np.tile([1.0, 2.0], 5000), 500]
    assert "handful" in Tally.of(terms).estimate().warnings[0]


def test_repeats_use_students_law_and_notice_a_dominant_repeat():
    results = np.array([1.0, 1.1, 0.9, 1.05, 0.95, 1.0])
    even = Repeats(Tally.of(results), draws=600).estimate()
    assert even.ci() == pytest.approx(stats.ttest_1samp(results, 0).confidence_interval())
    assert even.n == 600 and not even.warnings
    assert Repeats(Tally.of(np.r_[results, 50]), draws=700).estimate().warnings


@pytest.mark.parametrize("index", [-0.5, 0.01, 0.3, 0.7, 1.5])
def test_pareto_index_recovers_the_shape(index):
    weights = stats.genpareto(index).rvs(200_000, random_state=1)
    # The fit uses 1,000 terms, and its standard error is (1 + k) / √1000 from k = 0 up.
    assert abs(rl.pareto_index(weights) - index) < 4 * (1 + max(index, 0)) / math.sqrt(1000)
    assert rl.pareto_index(np.log(weights) - 1000, log=True) == pytest.approx(
        rl.pareto_index(weights), abs=1e-6
    )


def test_diagnostics_of_weights_with_no_tail():
    assert math.isnan(rl.pareto_index(np.ones(1000))) and math.isnan(rl.pareto_index([1, 2, 3]))
    assert rl.effective_sample_size([2, 2, 2, 0]) == pytest.approx(3)
    assert rl.effective_sample_size([0, 0]) == 0
    with pytest.raises(ValueError, match="weights"):
        rl.effective_sample_size([1, math.nan])


def skewed_with(outlier):
    terms = np.random.default_rng(1).exponential(size=5000)
    tally = Tally.of(np.append(terms, outlier))
    return tally, tally.assuming(skewed=True)


def test_one_outlier_among_even_terms_widens_the_error_bar_instead_of_warning():
    plain, skewed = (tally.estimate() for tally in skewed_with(2000.0))
    assert plain.warnings
    assert not skewed.warnings
    assert skewed.value == plain.value
    assert skewed.std_error > 2 * (2000 / 5001)  # twice what the outlier adds


def test_an_outlier_that_is_most_of_the_estimate_still_warns():
    assert "degenerate" in skewed_with(20_000.0)[1].estimate().warnings[0]


@pytest.mark.parametrize("terms", [np.zeros(1000), np.ones(20), np.exp(np.arange(1000) / 10)])
def test_skewed_terms_warn_when_few_contribute(terms):
    assert Tally.of(terms).assuming(skewed=True).estimate().warnings


def test_tame_terms_stay_tame_when_merged_and_keep_their_error_bar():
    halves = [Tally.of(part) for part in np.random.default_rng(1).pareto(1.2, (2, 10_000))]
    plain = merged(halves).estimate()
    tame = merged(half.assuming(tame=True) for half in halves).estimate()
    assert plain.warnings and not tame.warnings
    assert (tame.value, tame.std_error) == (plain.value, plain.std_error)


def test_a_bound_waives_the_tail_rules_only_once_the_run_has_come_near_it():
    tally = Tally.of(np.minimum(np.random.default_rng(1).pareto(1.2, 20_000), 2000))
    assert "heavy tail" in tally.estimate().warnings[0]
    assert not tally.assuming(log_bound=math.log(2000)).estimate().warnings
    assert tally.assuming(log_bound=math.log(1e9)).estimate().warnings
