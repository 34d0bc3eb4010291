"""The cross-entropy updates, variants and warnings."""

import numpy as np
import pytest
from checks import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import rarelib as rl
from rarelib.laws import as_law
from rarelib.methods._cross_entropy import Beta, solve_beta

EXPONENTIAL_ARCS = [stats.expon(scale=mean) for mean in (0.25, 0.4, 0.1, 0.3, 0.2)]
BETA_SHAPES = [(0.35, 0.35), (0.4, 0.44), (0.31, 0.31), (0.43, 0.43), (0.42, 0.42)]


def bridge(x):
    return np.min([x[:, 0] + x[:, 3], x[:, 1] + x[:, 4], x[:, 0] + x[:, 2] + x[:, 4]], axis=0)


def total(x):
    return x.sum(axis=1)


def cross_entropy(*problem, **options):
    return rl.tail_probability(*problem, method="cross-entropy", rng=1, **options)


@pytest.mark.parametrize("variant", ["basic", "modified", "adaptive"])
def test_both_bridges(variant):
    assert_agrees(cross_entropy(bridge, EXPONENTIAL_ARCS, 2, variant=variant), 1.641918e-5)
    laws = [stats.beta(*shapes) for shapes in BETA_SHAPES]
    assert_agrees(cross_entropy(bridge, laws, 1.99, variant=variant), 4.38695e-5, rel_error=0.01)


def test_beta_laws_on_another_interval():
    laws = [stats.beta(*shapes, scale=10) for shapes in BETA_SHAPES]
    laws[:2] = [stats.beta(*shapes, loc=3, scale=10) for shapes in BETA_SHAPES[:2]]
    assert_agrees(cross_entropy(bridge, laws, 22.9), 4.38695e-5, rel_error=0.01)


def test_the_exponential_update_finds_the_conditional_mean():
    estimate = cross_entropy(total, [stats.expon(4, 2)], 24, smoothing=1, pilot=50_000)
    assert estimate.details["parameters"]["mean"][-1, 0] == pytest.approx(20 + 2, rel=0.01)


def test_details_have_a_row_for_each_iteration():
    laws = [stats.norm(), stats.expon(scale=2), stats.uniform(), stats.gamma(2)]
    details = cross_entropy(total, laws, 25).details
    count = len(details["levels"])
    assert details["levels"][-1] == 25
    assert len(details["elite_ess"]) == len(details["pilot_sizes"]) == count
    nan = np.nan
    nominal = {"shift": [0, nan, nan, 0], "mean": [nan, 2, nan, nan], "beta": [nan, nan, 1, nan]}
    for name, row in nominal.items():
        assert details["parameters"][name].shape == (count + 1, 4)
        np.testing.assert_equal(details["parameters"][name][0], row)


def test_the_variants_differ_in_how_levels_move():
    def rises(variant):
        estimate = cross_entropy(bridge, EXPONENTIAL_ARCS, 2, variant=variant, smoothing=0.03)
        return np.diff(estimate.details["levels"])

    assert rises("basic").min() < 0
    assert rises("modified").min() == 0
    assert rises("adaptive").min() > 0


def test_only_the_adaptive_variant_gets_off_a_plateau():
    problem = (lambda x: x[:, 0] > 3, [stats.norm()], 0.5)
    with pytest.raises(ValueError, match="stopped at 0, because they had ceased to rise"):
        cross_entropy(*problem, variant="basic")
    estimate = cross_entropy(*problem)
    assert max(estimate.details["pilot_sizes"]) > 2000
    assert_agrees(estimate, stats.norm.sf(3))


def test_only_the_adaptive_variant_survives_too_large_an_elite():
    # The basic levels converge to c / (1 - c) = 2.26, where c = log(1 / rho).
    problem, options = (total, [stats.expon()], 20), {"rho": 0.5, "smoothing": 1}
    with pytest.raises(ValueError, match=r"stopped at 2\.\d"):
        cross_entropy(*problem, variant="basic", **options)
    assert_agrees(cross_entropy(*problem, **options), np.exp(-20))


def test_half_of_a_two_sided_event_comes_with_a_warning():
    estimate = cross_entropy(lambda x: abs(x[:, 0]), [stats.norm()], 5)
    assert estimate.value == pytest.approx(stats.norm.sf(5), rel=0.05)
    assert any("only part" in warning for warning in estimate.warnings)


@pytest.mark.parametrize(("law", "threshold"), [(stats.expon(), 1150), (stats.beta(2, 2), 530)])
def test_a_thousand_inputs_give_a_warning(law, threshold):
    estimate = cross_entropy(total, [law] * 1000, threshold, pilot=500, n=2000)
    assert any("degenerated during tuning" in warning for warning in estimate.warnings)


def test_a_degenerate_elite_does_not_turn_beta_laws_into_spikes():
    laws = [stats.beta(2, 2)] * 200
    details = cross_entropy(total, laws, 114, smoothing=0.5, pilot=100, n=100).details
    assert min(details["elite_ess"]) < 2
    # The old law keeps most of the weight, so a step multiplies the shapes by a few at most.
    shapes = details["parameters"]["alpha"] + details["parameters"]["beta"]
    assert (shapes[1:] / shapes[:-1]).max() < 10


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(-2, 4), st.floats(-2, 4))
def test_newton_recovers_the_shapes(log_alpha, log_beta):
    shapes = 10.0 ** np.array([[log_alpha], [log_beta]])
    mean_logs = special.digamma(shapes) - special.digamma(shapes.sum())
    np.testing.assert_allclose(solve_beta(mean_logs), shapes, rtol=1e-6)


def test_newton_survives_an_elite_of_one():
    shapes = solve_beta(np.log([[0.3], [0.7]]))
    assert shapes[0, 0] / shapes.sum() == pytest.approx(0.3, rel=1e-4)


def test_beta_draws_that_round_to_one_keep_their_logarithm():
    family = Beta([as_law("law", stats.beta(2, 0.01))])
    x, logs = family.draw(family.nominal, np.random.default_rng(1), 50_000)
    assert np.mean(x == 1) > 0.5
    expected = special.digamma([2, 0.01]) - special.digamma(2.01)
    assert np.all(np.abs(logs.mean(axis=0) - expected) < 4 * stats.sem(logs))
