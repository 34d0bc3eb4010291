"""`mmpp_crossing` against the exact value, which uses neither tilting nor simulation."""

import math
from functools import partial

import numpy as np
import pytest
from checks import assert_agrees, assert_log_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import rarelib as rl

MILD = [[-1, 1], [2, -2]], [1, 4]
CYCLE = [[-0.1, 0.1, 0], [0, -0.5, 0.5], [0.2, 0, -0.2]], [0, 6, 1]
RARE_BURSTS = [[-1e-11, 1e-11], [0.01, -0.01]], [0.5, 2]
mild = partial(rl.mmpp_crossing, *MILD, drain_rate=3, rng=10)


def with_diagonal(jumps):
    jumps = np.array(jumps, dtype=float)
    return jumps - np.diag(jumps.sum(axis=1))


def on_off_sources(count, on, off):
    active = np.arange(count + 1)
    jumps = np.diag(on * (count - active[:-1]), 1) + np.diag(off * active[1:], -1)
    return with_diagonal(jumps), active


@pytest.mark.parametrize(
    ("level", "start", "exact"),
    [
        (5, 0, 0.05949192),
        (5, 1, 0.1042663),
        (20, 0, 9.408473e-5),
        (20, 1, 1.649001e-4),
        (60, 0, 3.194753e-12),
        (60, 1, 5.599369e-12),
    ],
)
def test_reference_values(level, start, exact):
    estimate = mild(level, start=start, n=20_000)
    assert estimate.method == "siegmund"
    assert_agrees(estimate, exact, rel_error=0.002)


@pytest.mark.parametrize("method", ["siegmund", "mixture", "crude"])
@pytest.mark.parametrize(("level", "start"), [(0.3, None), (4.5, [0.1, 0.9])])
def test_every_method_is_unbiased(method, level, start):
    exact = rl.exact.mmpp_crossing(*MILD, level, drain_rate=3, start=start)
    assert_agrees(mild(level, start=start, method=method, n=40_000), exact, rel_error=0.02)


@pytest.mark.parametrize(
    ("chain", "level", "start"),
    [
        pytest.param(([[0]], [0.5]), 7.5, None, id="Poisson"),
        pytest.param(([[0]], [0.01]), 10, None, id="light load"),
        pytest.param(([[0]], [0.98]), 100, None, id="heavy load"),
        pytest.param((CYCLE[0], [0, 2.4, 0.4]), 40, 2, id="not reversible"),
        pytest.param(RARE_BURSTS, 15, 0, id="no burst at all"),
        pytest.param(RARE_BURSTS, 40, None, id="burst ends early"),
        pytest.param(([[-0.01, 0.01], [10, -10]], [0.2, 200]), 100, None, id="batches"),
        pytest.param(([[-1e-4, 1e-4], [1e-3, -1e-3]], [0.5, 2]), 1e4, None, id="long bursts"),
        pytest.param(([[-2e-3, 2e-3], [1e-5, -1e-5]], [0.6, 0.59]), 34, 0, id="twin states"),
        pytest.param(([[-1e-7, 1e-7], [1e-9, -1e-9]], [2, 0.1]), 5, 0, id="nearly certain"),
        pytest.param(
            (
                with_diagonal([[0, 1, 0, 0], [0, 0, 1, 1e-9], [0, 1, 0, 0], [0.5, 0, 0, 0]]),
                [0, 0, 1.2, 3],
            ),
            25,
            0,
            id="a calm class entered from outside",
        ),
    ],
)
def test_auto_on_hard_chains(chain, level, start):
    model = {"level": level, "drain_rate": 1, "start": start}
    estimate = rl.mmpp_crossing(*chain, n=20_000, rng=10, **model)
    assert_agrees(estimate, rl.exact.mmpp_crossing(*chain, **model), rel_error=0.02)


def test_many_sources_and_a_sparse_generator():
    generator, intensities = on_off_sources(20, 0.01, 0.04)
    estimate = rl.mmpp_crossing(
        sparse.csr_array(generator), intensities, 10, drain_rate=12, n=20_000, rng=10
    )
    assert estimate.method == "mixture"
    assert_agrees(estimate, rl.exact.mmpp_crossing(generator, intensities, 10, drain_rate=12))


def test_many_sources_have_the_decay_rate_of_one_source():
    one = rl.mmpp_crossing(*on_off_sources(1, 0.3, 1), 5, drain_rate=0.3, n=100, rng=10)
    many = rl.mmpp_crossing(*on_off_sources(160, 0.3, 1), 20, drain_rate=48, n=10, rng=10)
    assert many.details["decay_rate"] == pytest.approx(one.details["decay_rate"], rel=1e-10)


def test_one_tilt_is_wrong_on_rare_bursts_and_says_so():
    model = {"level": 15, "drain_rate": 1, "start": 0}
    estimate = rl.mmpp_crossing(*RARE_BURSTS, method="siegmund", n=2000, rng=10, **model)
    assert estimate.value < rl.exact.mmpp_crossing(*RARE_BURSTS, **model) / 2
    assert "mixture" in estimate.warnings[0]


def test_log_value_below_the_smallest_double():
    estimate = mild(2000, n=500)
    assert estimate.value == 0
    assert_log_agrees(estimate, rl.exact.mmpp_crossing(*MILD, 2000, drain_rate=3, log=True))


def test_crude_with_no_hit_gives_a_bound_and_a_warning():
    estimate = mild(60, method="crude", n=1000)
    assert estimate.warnings
    assert estimate.ci() == pytest.approx((0, 3 / 1000), rel=0.01)


def test_one_state_is_ruin_with_claims_of_one():
    ruin = rl.ruin_probability(np.ones(10), 7.5, premium_rate=2, claim_rate=1, rng=10)
    assert_agrees(ruin, rl.exact.mmpp_crossing([[0]], [1], 7.5, drain_rate=2))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), states=st.integers(1, 6), load=st.floats(0.1, 0.8))
def test_details_satisfy_the_eigenvalue_equation(seed, states, load):
    rng = np.random.default_rng(seed)
    generator = with_diagonal(10 ** rng.uniform(-3, 0, (states, states)) * (1 - np.eye(states)))
    intensities = rng.uniform(0.1, 5, states)
    stationary = np.linalg.svd(generator.T)[2][-1]
    drain_rate = stationary @ intensities / stationary.sum() / load
    details = rl.mmpp_crossing(generator, intensities, 3, drain_rate=drain_rate, n=2, rng=1).details

    gamma, h = details["decay_rate"], details["eigenvector"]
    matrix = generator + np.diag(math.expm1(gamma) * intensities)
    assert details["eigenvalue"] == pytest.approx(np.linalg.eigvals(matrix).real.max())
    assert details["mean_intensity"] == pytest.approx(load * drain_rate)
    np.testing.assert_allclose(matrix @ h, gamma * drain_rate * h)
    conjugate = matrix * h / h[:, None] - gamma * drain_rate * np.eye(states)
    np.testing.assert_allclose(details["conjugate_generator"], conjugate, atol=1e-10)
    np.testing.assert_allclose(details["conjugate_intensities"], math.exp(gamma) * intensities)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(unit=st.floats(1e-12, 1e12), chain=st.sampled_from([MILD, CYCLE]))
def test_the_unit_of_time_does_not_matter(unit, chain):
    first, second = (
        rl.mmpp_crossing(*(np.multiply(x, k) for x in chain), 9.5, drain_rate=3 * k, n=300, rng=1)
        for k in (1, unit)
    )
    assert second.value == pytest.approx(first.value, rel=1e-8)


@pytest.mark.parametrize("method", ["siegmund", "mixture", "crude"])
def test_workers_and_rel_error_are_honoured(method):
    one, two = (mild(3, method=method, rel_error=0.02, workers=workers) for workers in (1, 2))
    assert one == two
    assert one.rel_error <= 0.02


@pytest.mark.parametrize(
    ("intensities", "level", "drain_rate", "value"),
    [
        ([1, 4], 1e9, 2, 1),
        ([1, 4], 1e9, 1, 1),
        ([1, 4], 0, 3, 1),
        ([1, 4], -1, 3, 1),
        ([0, 0], 1, 3, 0),
    ],
)
def test_certain_and_impossible(intensities, level, drain_rate, value):
    estimate = rl.mmpp_crossing(MILD[0], intensities, level, drain_rate=drain_rate)
    assert (estimate.value, estimate.n) == (value, 0)
    assert estimate.details["reason"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": [[-1, 1], [2, -1]]}, "row 1 sums to 1"),
        ({"generator": [[-1e-12, 1e-12], [2e-12, -1e-12]]}, "sum to zero"),
        ({"generator": [[0.9, 0.1], [0.2, 0.8]]}, "transition probabilities"),
        ({"generator": [[-1, 2], [1, -2]]}, "transpose"),
        ({"generator": [[-1, 1], [0, 0]]}, "reducible"),
        ({"generator": [[1, -1], [2, -2]]}, r"generator\[0, 1\].*negative"),
        ({"generator": [[-1, 1]]}, "square"),
        ({"generator": [[-1, 1], [2]]}, "generator must be a rectangular"),
        ({"generator": [[-1, 1], [2, math.nan]]}, "generator holds NaN"),
        ({"generator": sparse.eye_array(10**5)}, "limit of 2,000"),
        ({"intensities": [1, -4]}, r"intensities\[1\]"),
        ({"intensities": [1, 2, 3]}, "intensities must hold one number for each"),
        ({"level": math.nan}, "level"),
        ({"level": 1e9}, "steps, beyond the limit"),
        (
            {
                "generator": with_diagonal([[0, 9, 1e-12], [9, 0, 0], [1e-6, 0, 0]]),
                "intensities": [0, 1, 9],
            },
            "steps, beyond the limit",
        ),
        ({"level": 1e13}, "level.*limit"),
        ({"drain_rate": 0}, "drain_rate"),
        ({"drain_rate": 2 + 1e-9}, "too close to drain_rate"),
        ({"start": 2}, "start must be a state from 0 to 1"),
        ({"start": 0.5}, "start"),
        ({"start": [0.5, 0.6]}, "start must sum to 1"),
        ({"method": "magic"}, "siegmund"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"generator": MILD[0], "intensities": MILD[1], "level": 5, "drain_rate": 3}
    with pytest.raises((ValueError, TypeError), match=message):
        rl.mmpp_crossing(**arguments | change)


@pytest.mark.parametrize("reach", [1, 5, 100])
def test_the_stationary_law_of_a_large_banded_chain(reach):
    # A symmetric chain is uniform, and slowing a state down makes it likelier in proportion.
    states = np.arange(300)
    pace = 10.0 ** np.random.default_rng(reach).uniform(-1, 1, states.size)
    distance = np.abs(states - states[:, None])
    jumps = pace[:, None] * ((distance > 0) & (distance <= reach)) / reach
    intensities = states / 300
    estimate = rl.mmpp_crossing(with_diagonal(jumps), intensities, 1, drain_rate=3, n=2, rng=1)
    mean = np.average(intensities, weights=1 / pace)
    assert estimate.details["mean_intensity"] == pytest.approx(mean, rel=1e-12)
