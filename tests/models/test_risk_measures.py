import itertools
import math

import numpy as np
import pytest
from checks import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rarelib as rl
from rarelib.models._compound.quantiles import BinnedLosses, Target

GAMMA = stats.gamma(3.3, scale=0.9)
YEAR = rl.Compound(stats.poisson(10), GAMMA)
PARETO_YEAR = rl.Compound(stats.poisson(10), stats.lomax(1.5))
MEASURES = ["value_at_risk", "expected_shortfall"]


class PowerTail(stats.rv_continuous):
    """A user's own law, whose mean SciPy could only guess by quadrature."""

    def _sf(self, x, index):
        return (1 + x) ** -index

    def _cdf(self, x, index):
        return 1 - self._sf(x, index)

    def _isf(self, tail, index):
        return tail ** (-1 / index) - 1

    def _ppf(self, share, index):
        return self._isf(1 - share, index)


@pytest.mark.parametrize("method", ["auto", "crude", "tilting", "hazard-twisting"])
def test_reference_values_for_one_law(method):
    assert_agrees(rl.value_at_risk(GAMMA, 0.995, method=method, rng=1), 8.816728)
    assert_agrees(rl.expected_shortfall(GAMMA, 0.995, method=method, rng=1), 9.929665)


@pytest.mark.parametrize(
    "method", ["auto", "crude", "tilting", "asmussen-kroese", "big-jump-mixture"]
)
def test_reference_value_for_a_sum(method):
    estimate = rl.value_at_risk(YEAR, 0.995, method=method, n=100_000, rng=1)
    assert_agrees(estimate, 61.56775, rel_error=0.01)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("loss", "level"),
    [
        (stats.norm(-10), 1 - 1e-15),  # a profit, even then
        (stats.norm(5), 0.05),
        (stats.uniform(), 0.999999),
        (stats.lomax(1.1), 0.999),
        (stats.lognorm(2), 0.9999),
        (stats.t(3), 0.99),
        (PowerTail(a=0)(1.5), 0.999),
        (stats.poisson(3), 0.9999),
        (stats.bernoulli(1e-6), 1 - 1e-7),
        (stats.dlaplace(0.5), 0.999),
        (stats.zipf(2.5), 0.999),
        (YEAR, 1 - 1e-15),
        (YEAR, 0.5),
        (PARETO_YEAR, 0.995),
        (PARETO_YEAR, 0.5),
        (rl.Compound(stats.poisson(50), stats.lognorm(0.7)), 1 - 1e-9),
        (rl.Compound(stats.nbinom(2, 0.2), stats.weibull_min(0.5)), 0.99999),
        (rl.Compound(stats.poisson(20), stats.lognorm(1).rvs(500, random_state=0)), 0.995),
        (rl.Compound(stats.poisson(1e-6), stats.expon()), 1 - 1e-7),
        (rl.Compound(stats.poisson(3), [1, 2, 5]), 0.9999),
        (rl.Compound(stats.binom(3, 0.5), [1, 2]), 0.999),  # at the largest possible total
    ],
)
def test_auto(measure, loss, level):
    estimate = getattr(rl, measure)(loss, level, n=10_000, rng=2)
    assert_agrees(estimate, getattr(rl.exact, measure)(loss, level), rel_error=0.06)


@pytest.mark.parametrize("measure", MEASURES)
def test_error_bars_match_the_spread_over_seeds(measure):
    runs = [getattr(rl, measure)(YEAR, 0.999, n=3000, rng=seed) for seed in range(100)]
    exact = getattr(rl.exact, measure)(YEAR, 0.999)
    scores = np.array([(run.value - exact) / run.std_error for run in runs])
    assert abs(scores.mean()) < 0.4  # four standard errors, as below
    assert 0.72 < scores.std() < 1.28


@pytest.mark.parametrize(
    "loss",
    [
        stats.lomax(1),
        stats.pareto(0.5),
        stats.cauchy(),
        stats.levy(),
        stats.zipf(2),
        PowerTail(a=0)(1.0),
        rl.Compound(stats.poisson(1e-4), stats.genpareto(1.2)),
    ],
)
@pytest.mark.parametrize("method", ["auto", "crude"])
def test_infinite_mean_gives_infinite_shortfall(loss, method):
    estimate = rl.expected_shortfall(loss, 0.99, method=method)
    assert estimate.value == math.inf
    assert "infinite mean" in repr(estimate)


def test_infinite_mean_leaves_value_at_risk_finite():
    year = rl.Compound(stats.poisson(5), stats.lomax(0.5))
    assert_agrees(rl.value_at_risk(year, 0.999, rng=3), rl.exact.value_at_risk(year, 0.999))


def test_a_loss_that_is_usually_zero():
    year = rl.Compound(stats.poisson(0.001), stats.expon(scale=7))
    assert rl.value_at_risk(year, 0.99).value == 0
    assert rl.expected_shortfall(year, 0.99).value == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("measure", "loss", "level", "method"),
    [
        ("value_at_risk", YEAR, 1 - 1e-9, "crude"),
        ("value_at_risk", stats.bernoulli(1e-6), 1 - 1e-7, "crude"),
        ("value_at_risk", stats.norm(), 1e-7, "auto"),
        ("value_at_risk", stats.uniform(), 1e-7, "auto"),
        ("expected_shortfall", PARETO_YEAR, 0.9, "crude"),
        ("expected_shortfall", stats.zipf(2.5), 0.9, "crude"),
        ("expected_shortfall", stats.lomax(1.001), 0.99, "auto"),
    ],
)
def test_doubtful_runs_warn(measure, loss, level, method):
    assert getattr(rl, measure)(loss, level, method=method, n=5000, rng=4).warnings


def test_observed_losses():
    losses = np.random.default_rng(5).permutation(np.arange(1.0, 1001))
    quantile = rl.value_at_risk(losses, 0.95)
    assert (quantile.value, quantile.n, quantile.warnings) == (950, 1000, ())
    low, high = quantile.ci()
    assert np.diff(stats.binom(1000, 0.95).cdf([low - 1, high - 1])) >= 0.95
    assert high - low < 32
    assert rl.expected_shortfall(list(losses), 0.95).value == pytest.approx(975.5)
    capped = rl.expected_shortfall(np.minimum(losses, 500), 0.95)
    assert (capped.value, capped.std_error, capped.warnings) == (500, 0, ())
    assert "rel_error" in rl.value_at_risk(losses, 0.95, rel_error=1e-4).warnings[0]


def test_observed_losses_cannot_see_past_their_largest():
    estimate = rl.value_at_risk(np.arange(100.0), 0.999)
    assert "fit a law" in estimate.warnings[0]
    assert estimate.ci()[1] == math.inf
    heavy = stats.lomax(1).rvs(5000, random_state=6)
    assert "infinite" in rl.expected_shortfall(heavy, 0.95).warnings[0]


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("loss", [GAMMA, YEAR, PARETO_YEAR])
def test_common_options(measure, loss):
    estimator = getattr(rl, measure)
    one, two = (estimator(loss, 0.995, rel_error=0.004, rng=7, workers=w) for w in (1, 2))
    assert one == two
    assert one.rel_error <= 0.004
    assert "max_seconds" in estimator(loss, 0.995, n=10**11, max_seconds=0.05).warnings[-1]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(-12, 12), st.sampled_from(MEASURES))
def test_unit_of_money_does_not_matter(exponent, measure):
    def in_units(unit):
        year = rl.Compound(stats.poisson(10), stats.gamma(2, scale=unit))
        return getattr(rl, measure)(year, 0.999, n=2000, rng=8).value / unit

    assert in_units(10**exponent) == pytest.approx(in_units(1), rel=1e-8)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 999), st.booleans())
def test_chunks_merge_in_any_split(cut, shortfall):
    rng = np.random.default_rng(9)
    losses, log_weights = rng.exponential(size=1000), rng.normal(0, 0.3, 1000)
    target = Target(0.1, shortfall, 2.0, 1.0, (0, math.inf), bounded_weights=True)
    whole, first, second = (
        BinnedLosses.of(target, losses[part], log_weights[part])
        for part in (slice(None), slice(cut), slice(cut, None))
    )
    merged, expected = first.merge(second).estimate(), whole.estimate()
    assert (merged.value, merged.std_error) == pytest.approx((expected.value, expected.std_error))


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"level": 99.5}, ValueError, "level.*between 0 and 1"),
        ({"level": 1}, ValueError, "level"),
        ({"level": 0}, ValueError, "level"),
        ({"level": math.nan}, ValueError, "level"),
        ({"loss": stats.gamma}, TypeError, "loss.*unfrozen"),
        ({"loss": []}, ValueError, "loss"),
        ({"method": "hazard-twisting"}, ValueError, "big-jump-mixture"),
        ({"loss": PARETO_YEAR, "method": "tilting"}, ValueError, "heavy tail"),
        ({"loss": stats.lomax(3), "method": "tilting"}, ValueError, "heavy tail"),
    ],
)
def test_bad_input(measure, change, error, message):
    with pytest.raises(error, match=message):
        getattr(rl, measure)(**{"loss": YEAR, "level": 0.99} | change)


@pytest.mark.parametrize(
    ("loss", "level"),
    [
        (stats.truncpareto(1.1, 1e7), 0.99),
        (stats.truncpareto(1.5, 1e5), 0.75),
        (stats.rv_discrete(values=([0, 1, 2, 1e4], [0.98, 0.012, 0.008 - 2e-6, 2e-6]))(), 0.99),
        (rl.Compound(stats.poisson(2), [*range(1, 21)] * 1000 + [50_000]), 0.95),
    ],
)
def test_shortfall_finds_the_rare_large_losses_of_a_bounded_law(loss, level):
    exact = rl.exact.expected_shortfall(loss, level)
    for seed in range(3):
        assert_agrees(rl.expected_shortfall(loss, level, n=4000, rng=seed), exact, rel_error=0.05)


def test_the_interval_of_a_quantile_reaches_a_neighbouring_atom():
    loss, level = stats.poisson(3), 0.988  # P(loss ≤ 7) is 0.9881
    runs = [rl.value_at_risk(loss, level, n=4000, rng=seed) for seed in range(60)]
    assert {run.value for run in runs} == {7, 8}
    assert np.mean([run.ci()[0] <= 7 <= run.ci()[1] for run in runs]) > 0.9


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("loss", [stats.norminvgauss(1.5, 0.3), stats.exponnorm(1.5, 2e6, 1e5)])
def test_a_law_without_a_quantile_formula_is_tabulated(measure, loss):
    estimate = getattr(rl, measure)(loss, 0.99, n=20_000, rng=1)
    quantile = loss.isf(0.01)
    points = quantile + loss.std() * np.linspace(0, 60, 60_001)
    excess = np.trapezoid((points - quantile) * loss.pdf(points), points) / 0.01
    assert_agrees(estimate, quantile + excess * (measure == "expected_shortfall"), rel_error=0.01)


def test_a_refusal_names_the_documented_limit():
    with pytest.raises(ValueError, match="limit of 2,500,000"):
        rl.value_at_risk(rl.Compound(stats.poisson(2.6e6), stats.uniform()), 1 - 1e-6, rng=1)


def test_discrete_claims_far_beyond_any_list_of_their_values():
    # One claim decides, and exceeds x with chance 6 / (π² x).
    estimate = rl.value_at_risk(rl.Compound(stats.poisson(3), stats.zipf(2)), 1 - 1e-9, rng=1)
    assert_agrees(estimate, 18e9 / math.pi**2, rel_error=0.01)


@pytest.mark.parametrize("shape", [0.145, 50])
def test_shortfall_avoids_scipys_far_quantiles_of_the_inverse_gaussian(shape):
    loss = stats.invgauss(shape)
    estimate = rl.expected_shortfall(loss, 0.995, rng=1)
    assert_agrees(estimate, rl.exact.expected_shortfall(loss, 0.995), rel_error=0.01)


@pytest.mark.parametrize("deductible", [6, 9, 14, 30])
@pytest.mark.parametrize("limit", [2, math.inf])
def test_the_shortfall_of_a_layer_that_is_seldom_reached(deductible, limit):
    estimate = rl.expected_shortfall(rl.layer(stats.expon(), deductible, limit), 0.99, rng=1)
    assert estimate.details["value_at_risk"] == 0
    exact = 100 * math.exp(-deductible) * -math.expm1(-limit)
    assert estimate.warnings or abs(estimate.value - exact) <= 4 * estimate.std_error
    assert not estimate.warnings or deductible == 30


def test_a_shortfall_that_needs_no_simulation_still_names_its_quantile():
    rare = rl.Compound(stats.poisson(1e-3), GAMMA)
    assert rl.expected_shortfall(rare, 0.99).details["value_at_risk"] == 0


RECOVERIES = rl.Compound({0: 0.6, 1: 0.4}, {-20: 0.9, 5: 0.1})  # −20, 0 or 5: 36%, 60% and 4%


@pytest.mark.parametrize("seed", [1, 2])
def test_a_quantile_at_an_atom_next_to_a_wide_gap(seed):
    pair = rl.Compound([2], {0: 0.9, 2: 0.0999, 100: 1e-4})  # P(S > 102) = 1e-8
    assert rl.value_at_risk(pair, 1 - 4e-8, n=10_000, rng=seed).value == 102
    assert rl.value_at_risk(RECOVERIES, 0.95, n=10_000, rng=seed).value == 0
    assert_agrees(rl.expected_shortfall(RECOVERIES, 0.85, n=10_000, rng=seed), 0.04 * 5 / 0.15)


@pytest.mark.parametrize("seed", range(8))
def test_a_far_outcome_is_drawn_or_warned_of(seed):
    chances = {-2: 0.5, 2: 0.499, 1000: 0.001}
    outcomes = [
        (sum(claims), math.prod(map(chances.get, claims)))
        for claims in itertools.product(chances, repeat=3)
    ]
    exact = min(
        v + sum(p * max(total - v, 0) for total, p in outcomes) / 0.0013 for v, _ in outcomes
    )
    estimate = rl.expected_shortfall(rl.Compound([3], chances), 0.9987, n=10_000, rng=seed)
    assert estimate.warnings or abs(estimate.value - exact) <= 4 * estimate.std_error


def test_the_exact_shortfall_crosses_the_cliff_of_a_narrow_far_mode():
    law = stats.Mixture([stats.Normal(mu=10), stats.Normal(mu=1e4)], weights=[0.99, 0.01])
    z = stats.norm.ppf(0.9 / 0.99)
    exact = (0.01 * 1e4 + 0.09 * 10 + 0.99 * stats.norm.pdf(z)) / 0.1
    assert rl.exact.expected_shortfall(law, 0.9) == pytest.approx(exact)
