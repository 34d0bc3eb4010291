import math

import numpy as np
import pytest
from checks import assert_agrees, assert_consistent, assert_log_agrees
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rarelib as rl


def test_level_30():
    assert_agrees(rl.level_crossing(stats.norm(-1, 1), 30, rng=1), 2.805889e-27, rel_error=0.003)


def test_below_1e_minus_400():
    estimate = rl.level_crossing(stats.norm(-1, 1), 500, n=10_000, rng=1)
    assert estimate.log_value < -400 * math.log(10)
    assert_log_agrees(estimate, rl.exact.gaussian_walk(-1, 500, log=True), rel_error=0.01)


@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize("level", [0, 4])
def test_few_walks_and_many(n, level):
    estimate = rl.level_crossing(stats.norm(-0.1, 2), level, n=n, rng=1)
    assert_agrees(estimate, rl.exact.gaussian_walk(-0.1, level, std=2))


def test_counts_only_the_steps_up_to_the_crossing():
    # Wald's identity: the tilted ±1 walk drifts up by 1/3 a step and stops at exactly 21.
    steps = [
        rl.level_crossing([-1, -1, 1], 20, n=100, rng=seed).details["steps"] / 100
        for seed in range(40)
    ]
    assert abs(np.mean(steps) - 63) < 4 * stats.sem(steps)


@pytest.mark.parametrize(
    ("step", "level"),
    [([-1, -1, 1], 3), ([-1, -1, 1], 3.7), ([-0.1, -0.1, 0.1], 0.3)],
)
@pytest.mark.parametrize("method", ["siegmund", "crude"])
def test_a_lattice_walk_must_exceed_the_level(step, level, method):
    assert_agrees(rl.level_crossing(step, level, method=method, n=20_000, rng=1), 1 / 16)


def test_geometric_steps():
    # Upward steps have no memory, so the overshoot is geometric under the tilt.
    step = stats.geom(0.6, loc=-3)
    growth = math.exp(rl.lundberg_root(step))
    exact = growth**-41 * (1 - 0.4 * growth) / 0.6
    assert_agrees(rl.level_crossing(step, 40, n=20_000, rng=1), exact)


def test_numerically_tilted_steps():
    # A Laplace step is an exponential claim less an exponential premium.
    exact = rl.exact.exponential_ruin(1, 40, premium_rate=1, interarrival=stats.expon(0.5))
    assert_agrees(rl.level_crossing(stats.laplace(-0.5), 40, n=20_000, rng=1), exact)


@pytest.mark.parametrize(
    "step",
    [stats.uniform(-1, 1.6), stats.poisson(1, loc=-2), stats.gumbel_l(), stats.skellam(1, 2)],
)
def test_siegmund_against_crude(step):
    runs = (rl.level_crossing(step, 1, method=m, n=20_000, rng=1) for m in ("siegmund", "crude"))
    assert_consistent(*runs)


def test_crude_bounds_its_bias():
    estimate = rl.level_crossing(stats.norm(-0.5, 1), 3, method="crude", n=20_000, rng=1)
    assert_agrees(estimate, 0.02789327)
    assert 0 < estimate.details["bias_bound"] < 1e-3 * estimate.std_error


@given(st.floats(-12, 12))
def test_the_unit_does_not_matter(exponent):
    unit = 10**exponent
    scaled = rl.level_crossing(stats.gamma(2, -3 * unit, unit), 8 * unit, n=200, rng=1)
    plain = rl.level_crossing(stats.gamma(2, -3), 8, n=200, rng=1)
    assert scaled.value == pytest.approx(plain.value, rel=1e-9)


@pytest.mark.parametrize(
    ("step", "level", "value"),
    [
        (stats.norm(0.1), 1e9, 1),
        (stats.norm(0), 1e9, 1),
        ([-0.3, 0.1, 0.2], 1e9, 1),
        ([-0.1, -0.2, 0.3], 1e9, 1),
        (stats.lomax(0.5, loc=-100), 1e9, 1),
        (stats.norm(-1), -0.1, 1),
        (stats.uniform(-1, 1), 0, 0),
        ([0.0], 0, 0),
    ],
)
def test_certain_and_impossible(step, level, value):
    estimate = rl.level_crossing(step, level)
    assert (estimate.value, estimate.ci(), estimate.warnings) == (value, (value, value), ())
    assert estimate.details["reason"] in repr(estimate)


@pytest.mark.parametrize(
    ("step", "level", "named"),
    [
        (stats.norm(-1), math.nan, "level is nan"),
        (stats.norm(-1), [1, 2], "level must be a single"),
        (stats.norm, 1, r"step is the unfrozen.*stats\.norm\("),
        (stats.norm(math.nan), 1, "step has invalid"),
        (stats.norm(-1, -1), 1, "step has invalid"),
        (stats.norm([-1, -2]), 1, "step has array"),
        ([1, math.nan, -3], 1, r"step\[1\] is nan"),
        ([], 1, "step must be a non-empty"),
        ("norm", 1, "step must be a frozen"),
        (stats.lomax(3, loc=-1), 1, "step has a heavy tail"),
        (stats.norm(-1e-9), 1e3, "limit of 10,000,000"),
    ],
)
def test_bad_input(step, level, named):
    with pytest.raises((TypeError, ValueError), match=named):
        rl.level_crossing(step, level, method="siegmund")
