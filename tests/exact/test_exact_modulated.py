"""The exact crossing probability of modulated arrivals, against a formula and a delay equation."""

import math

import mpmath
import numpy as np
import pytest

import rarelib as rl

GENERATOR, INTENSITIES = [[-1, 1], [2, -2]], [1, 4]


@pytest.mark.parametrize(
    ("level", "from_each_state"),
    [
        (5, (0.05949192, 0.1042663)),
        (20, (9.408473e-5, 1.649001e-4)),
        (60, (3.194753e-12, 5.599369e-12)),
    ],
)
def test_reference_values(level, from_each_state):
    values = [
        rl.exact.mmpp_crossing(GENERATOR, INTENSITIES, level, drain_rate=3, start=start)
        for start in (0, 1, None, [0.5, 0.5])
    ]
    calm, busy = from_each_state
    assert values == pytest.approx([calm, busy, (2 * calm + busy) / 3, (calm + busy) / 2], 5e-7, 0)


def log_erlang_formula(load, level):
    """The M/D/1 waiting-time tail: an alternating sum, which needs hundreds of digits."""
    with mpmath.workdps(1200):
        load, level = mpmath.mpf(load), mpmath.mpf(level)
        terms = (
            (load * (k - level)) ** k / mpmath.factorial(k) * mpmath.exp(load * (level - k))
            for k in range(int(level) + 1)
        )
        return float(mpmath.log(1 - (1 - load) * mpmath.fsum(terms)))


@pytest.mark.parametrize(
    ("load", "level"), [(0.5, 0.25), (0.5, 1), (0.5, 7.5), (0.9999, 50), (1e-6, 4.2), (0.01, 150)]
)
@pytest.mark.parametrize("generator", [[[0]], [[-1, 1, 0], [0, -50, 50], [1e-3, 0, -1e-3]]])
def test_equal_intensities_give_the_poisson_formula(generator, load, level):
    intensities = [3 * load] * len(generator)
    log_value = rl.exact.mmpp_crossing(generator, intensities, level, drain_rate=3, log=True)
    assert log_value == pytest.approx(log_erlang_formula(load, level), rel=1e-7)


@pytest.mark.parametrize("slowness", [1, 1e-4])
def test_a_chain_that_is_not_reversible_satisfies_the_delay_equation(slowness):
    generator = slowness * np.array([[-0.1, 0.1, 0], [0, -0.5, 0.5], [0.2, 0, -0.2]])
    intensities, level, step = np.array([0, 6, 1]), 3.4, 1e-3

    def z(x):
        return np.array(
            [
                rl.exact.mmpp_crossing(generator, intensities, x, drain_rate=2, start=state)
                for state in range(3)
            ]
        )

    here, slope = z(level), (z(level + step) - z(level - step)) / (2 * step)
    inflow = generator @ here + intensities * (z(level - 1) - here)
    np.testing.assert_allclose(-2 * slope, inflow, rtol=1e-4)


def test_a_tiny_level_is_reached_with_the_probability_of_the_load():
    value = rl.exact.mmpp_crossing(GENERATOR, INTENSITIES, 1e-12, drain_rate=3)
    assert value == pytest.approx(2 / 3, rel=1e-9)


def test_evident_answers():
    assert rl.exact.mmpp_crossing(GENERATOR, INTENSITIES, 100, drain_rate=2) == 1
    assert rl.exact.mmpp_crossing(GENERATOR, [0, 0], 1, drain_rate=2, log=True) == -math.inf


@pytest.mark.parametrize(
    ("generator", "intensities", "level", "message"),
    [
        (np.ones((101, 101)) - 101 * np.eye(101), np.ones(101), 5, "limit of 100"),
        (GENERATOR, INTENSITIES, 1e7, "limit of 1,000,000"),
        (np.multiply(GENERATOR, 1e10), INTENSITIES, 5, "times drain_rate"),
        ([[-1e-6, 1e-6], [1, -1]], [1, 1e5], 5, "too bursty"),
    ],
)
def test_limits(generator, intensities, level, message):
    with pytest.raises(ValueError, match=message):
        rl.exact.mmpp_crossing(generator, intensities, level, drain_rate=3)
