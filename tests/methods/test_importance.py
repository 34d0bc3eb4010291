import math
from types import SimpleNamespace

import numpy as np
import pytest
from checks import assert_agrees, assert_log_agrees
from own_laws import only, zeros
from scipy import stats

import rarelib as rl


def exponential_mean(rate, **options):
    proposal = stats.expon(scale=1 / rate)
    return rl.importance_sampling(lambda x: x, stats.expon(), proposal, rng=1, **options)


def test_best_exponential_proposal_has_variance_5_27():
    estimate = exponential_mean(0.5)
    assert_agrees(estimate, 1)
    assert estimate.n * estimate.std_error**2 == pytest.approx(5 / 27, rel=0.02)


def test_infinite_variance_warns_and_a_defensive_mixture_mends_it():
    risky = exponential_mean(4)
    assert risky.warnings and risky.details["pareto_index"] > 0.6
    assert_agrees(exponential_mean(4, method="defensive"), 1)


def test_log_weights_near_minus_1000():
    estimate = rl.importance_sampling(lambda x: x > 45, stats.norm(), stats.norm(45), rng=1)
    assert estimate.value == 0
    assert_log_agrees(estimate, stats.norm.logsf(45))


def test_a_perfect_proposal_is_not_rejected():
    estimate = rl.importance_sampling(lambda x: x > 30, stats.expon(), stats.expon(30), rng=1)
    assert_agrees(estimate, math.exp(-30), rel_error=1e-12)
    assert estimate.details["effective_sample_size"] == pytest.approx(estimate.n)


def test_independent_inputs_of_mixed_kinds():
    target, proposal = [stats.poisson(1), stats.norm()], [stats.poisson(8), stats.norm(4)]
    estimate = rl.importance_sampling(
        lambda x: (x[:, 0] > 7) & (x[:, 1] > 4), target, proposal, rng=1
    )
    assert_agrees(estimate, stats.poisson(1).sf(7) * stats.norm.sf(4))


@pytest.mark.parametrize("method", ["plain", "defensive"])
def test_multivariate_laws(method):
    covariance = [[1, 0.5], [0.5, 1]]
    target, proposal = (stats.multivariate_normal([m, m], covariance) for m in (0, 5))
    estimate = rl.importance_sampling(
        lambda x: x.sum(axis=1) > 10,
        target,
        proposal,
        method=method,
        n=2**8 + 2**9 + 2**10 + 1,
        rng=1,
    )
    assert_agrees(estimate, stats.norm.sf(10 / math.sqrt(3)))


def test_self_normalised_needs_no_constant():
    target = SimpleNamespace(logpdf=lambda x: -1000 - x**2 / 2)
    estimate = rl.importance_sampling(
        np.square, target, stats.t(3), method="self-normalised", rng=1
    )
    assert_agrees(estimate, 1)


def test_the_function_is_not_called_where_the_target_cannot_go():
    estimate = rl.importance_sampling(np.log, stats.expon(), stats.cauchy(), rng=1)
    assert_agrees(estimate, -np.euler_gamma)


def test_a_proposal_that_misses_part_of_the_event_warns():
    estimate = rl.importance_sampling(lambda x: x > 3, stats.expon(), stats.expon(4), rng=1)
    assert "cannot reach" in estimate.warnings[0]


def test_tilting_the_wrong_way_warns():
    assert rl.importance_sampling(lambda x: x > 3, stats.norm(), stats.norm(-1), rng=1).warnings


@pytest.mark.parametrize(
    ("arguments", "options", "named"),
    [
        ((np.sin, stats.norm, stats.norm()), {}, "target is the unfrozen"),
        ((np.sin, stats.norm(), stats.norm(0, -1)), {}, "proposal has invalid"),
        ((np.sin, stats.norm(), stats.poisson(1)), {}, "both discrete"),
        ((np.sin, [stats.norm()] * 2, [stats.norm()] * 3), {}, "one proposal for each"),
        ((np.sin, stats.norm(), stats.norm()), {"defensive": 1.5}, "defensive"),
        ((np.sin, stats.norm(), stats.norm()), {"defensive": 0.1, "method": "plain"}, "no effect"),
        ((lambda x: x * np.nan, stats.norm(), stats.norm()), {}, "function returned NaN"),
        ((3, stats.norm(), stats.norm()), {}, "function must be"),
    ],
)
def test_bad_input(arguments, options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        rl.importance_sampling(*arguments, **options)


def test_a_heavy_tail_of_tied_weights_warns():
    target, proposal = stats.geom(1e-12), stats.geom(0.04)
    estimate = rl.importance_sampling(lambda x: x <= 1000, target, proposal, rng=1)
    assert estimate.details["pareto_index"] > 0.7 and estimate.warnings


@pytest.mark.parametrize("seed", range(28, 34))
def test_a_run_to_a_target_does_not_stop_while_an_infinite_variance_looks_small(seed):
    target, proposal = stats.norm(), stats.norm(0, 0.6)
    assert rl.importance_sampling(np.square, target, proposal, rel_error=0.05, rng=seed).warnings


def test_nor_does_a_plain_run_on_pareto_terms():
    runs = [
        rl.expectation(lambda rng, size: rng.pareto(1.4, size), rel_error=0.1, rng=seed)
        for seed in range(20)
    ]
    assert sum(bool(estimate.warnings) for estimate in runs) >= 18


@pytest.mark.parametrize("method", ["plain", "defensive"])
def test_dirichlet_laws(method):
    target, proposal = stats.dirichlet([2, 3, 4]), stats.dirichlet([40, 2, 2])
    estimate = rl.importance_sampling(
        lambda x: x[:, 0] > 0.9, target, proposal, method=method, rng=1
    )
    assert_agrees(estimate, stats.beta(2, 7).sf(0.9))


def test_wishart_laws():
    target, proposal = stats.wishart(3, np.eye(2)), stats.wishart(3, np.diag([8, 1]))
    estimate = rl.importance_sampling(lambda x: x[:, 0, 0] > 25, target, proposal, n=3000, rng=1)
    assert_agrees(estimate, stats.chi2(3).sf(25))


def test_multinomial_laws():
    target, proposal = (
        stats.multinomial(20, [0.2, 0.4, 0.4]),
        stats.multinomial(20, [0.8, 0.1, 0.1]),
    )
    estimate = rl.importance_sampling(lambda x: x[:, 0] > 15, target, proposal, n=5000, rng=1)
    assert_agrees(estimate, stats.binom(20, 0.2).sf(15))


@pytest.mark.parametrize(
    ("target", "proposal", "exact"),
    [
        (stats.Normal(), stats.Normal(mu=8), stats.norm.sf(8)),
        (only(stats.gamma(2), "_pdf"), stats.expon(scale=9), stats.gamma(2).sf(8)),
        (zeros(0.9, stats.expon()), zeros(0.2, stats.expon(scale=9)), 0.1 * math.exp(-8)),
        (zeros(0.9, stats.expon()), stats.expon(scale=9), 0.1 * math.exp(-8)),
        (rl.layer(stats.expon(), limit=9), rl.layer(stats.expon(scale=9), limit=9), math.exp(-8)),
        ([1] * 999 + [9], {1: 0.5, 9: 0.5}, 0.001),
    ],
    ids=["new objects", "own density", "shared atom", "atom that adds nothing", "cap", "observed"],
)
def test_every_kind_of_law(target, proposal, exact):
    assert_agrees(rl.importance_sampling(lambda x: x > 8, target, proposal, rng=1), exact)


def test_an_atom_that_the_proposal_lacks_warns_unless_the_target_is_mixed_in():
    arguments = lambda x: x > 8, rl.layer(stats.expon(scale=3), limit=9), stats.expon(scale=9)
    assert "cannot reach" in rl.importance_sampling(*arguments, rng=1).warnings[0]
    assert_agrees(rl.importance_sampling(*arguments, method="defensive", rng=1), math.exp(-8 / 3))


def test_counts_can_serve_as_indices():
    payoffs = np.arange(11.0) ** 2
    target, proposal = stats.binom(10, 0.3), stats.binom(10, 0.4)
    assert_agrees(rl.importance_sampling(lambda k: payoffs[k], target, proposal, rng=1), 11.1)


def test_a_target_that_is_extrapolated_warns():
    target = only(stats.expon(), "_cdf")
    estimate = rl.importance_sampling(lambda x: x > 60, target, stats.expon(scale=60), rng=1)
    assert "extrapolated" in estimate.warnings[0]


@pytest.mark.parametrize("seed", range(10))
def test_a_missed_atom_is_found_though_it_matters_only_with_another_large_input(seed):
    paid, proposal = rl.layer(stats.expon(), 1), stats.expon(scale=4)
    estimate = rl.importance_sampling(
        lambda x: x.sum(axis=1) > 8, [paid] * 2, [proposal] * 2, n=1000, rng=seed
    )
    assert any("cannot reach" in warning for warning in estimate.warnings)
