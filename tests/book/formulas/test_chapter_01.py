"""The formulas of chapter 1, each against an independent derivation."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from calculus import close, quad
from scipy import integrate, stats


def samples(law, n):
    """Yield every sample of size n from a law {value: chance}, with its chance."""
    for sample in itertools.product(law, repeat=n):
        yield sample, math.prod(law[value] for value in sample)


SKEWED = {0: Fraction(1, 2), 1: Fraction(1, 3), 7: Fraction(1, 6)}
MEAN = sum(value * chance for value, chance in SKEWED.items())
VARIANCE = sum((value - MEAN) ** 2 * chance for value, chance in SKEWED.items())


@pytest.mark.parametrize(("years", "printed"), [(5, 6 * math.exp(-5)), (20, 21 * math.exp(-20))])
def test_chance_that_the_pump_lasts(years, printed):
    """The two exact answers are tails of a gamma law of shape 2."""
    assert printed == close(stats.gamma.sf(years, 2))


def test_inversion_with_jumps_and_flat_stretches():
    """`mc-inversion`: the smallest y with F(y) >= u has the law F."""
    cdf = {y: sum(chance for value, chance in SKEWED.items() if value <= y) for y in range(-1, 9)}
    draws = [min(y for y in cdf if cdf[y] >= Fraction(i, 60)) for i in range(1, 61)]
    assert {y: Fraction(draws.count(y), 60) for y in set(draws)} == SKEWED


def test_inverse_for_a_seal():
    """The inverse of the exponential distribution function is -log(1 - u)."""
    u = np.linspace(0.05, 0.95, 7)
    assert -np.log(1 - u) == close(stats.expon.ppf(u))


def test_mean_and_variance_of_the_average():
    """`mc-limits`: the average is unbiased, with variance σ²/n, and s² estimates σ²."""
    n, mean, variance, spread = 4, 0, 0, 0
    for sample, chance in samples(SKEWED, n):
        average = Fraction(sum(sample), n)
        mean += chance * average
        variance += chance * (average - MEAN) ** 2
        spread += chance * sum((value - average) ** 2 for value in sample) / (n - 1)
    assert (mean, variance, spread) == (MEAN, VARIANCE / n, VARIANCE)


def test_the_interval_covers_95_percent_in_the_limit():
    """`mc-interval`, `mc-limits`: the exact coverage for the pump, from the binomial law."""
    n, z = 10**7, 6 * math.exp(-5)
    hits = np.arange(round(n * z) - 5000, round(n * z) + 5000)
    s = np.sqrt(hits * (1 - hits / n) / (n - 1))
    covered = abs(hits / n - z) <= 1.96 * s / math.sqrt(n)
    # Each end of the interval can gain or lose one count, of chance 1e-4.
    assert stats.binom.pmf(hits, n, z) @ covered == pytest.approx(0.95, abs=3e-4)


def test_trapezium_rule_in_d_dimensions():
    """A grid of n points has an error of order n^(-2/d)."""
    for d in (1, 2, 3):
        errors = []
        for side in (21, 41):
            axis = np.linspace(0, 1, side)
            values = np.exp(sum(np.meshgrid(*[axis] * d)))
            for _ in range(d):
                values = integrate.trapezoid(values, axis)
            errors.append(values - (math.e - 1) ** d)
        assert math.log(errors[1] / errors[0]) / math.log(2**d) == close(-2 / d, 1e-3)


def test_variance_under_a_budget():
    """`mc-budget`: t Var tends to σ² ET, even when the value is the running time."""
    mean_time, t = 3, 30_000
    k = np.arange(9000, 11_000)
    # Given k finished draws, their total time is t times a Beta(k, 1) variable.
    first, second = t / (k + 1), t**2 / (k * (k + 2))
    squared_error = stats.poisson.pmf(k, t / mean_time) @ (
        second - 2 * mean_time * first + mean_time**2
    )
    assert t * squared_error == close(stats.expon.var(scale=mean_time) * mean_time, 1e-3)


def test_the_factor_in_the_budget_proof():
    """`mc-budget`: with N and m both near t/ET, the factor √(tm)/N is √ET."""
    t, mean_time = sp.symbols("t mean_time", positive=True)
    m = t / mean_time
    assert sp.limit(sp.sqrt(t * m) / (m + sp.sqrt(t)), t, sp.oo) == sp.sqrt(mean_time)


def test_one_seal_has_under_a_third_of_the_variance():
    """Integrating the second seal keeps the mean and gains more than 3."""
    z = 6 * math.exp(-5)

    def moment(power):
        return quad(lambda y: math.exp(-(5 - y) * power - y), 0, 5) + math.exp(-5)

    assert moment(1) == close(z)
    assert 1 / 4 < (moment(2) - z**2) / (z * (1 - z)) < 1 / 3


def test_variance_of_a_ratio():
    """`mc-ratio`: Var(A - rB)/(EB)² is the variance of the tangent plane of a/b."""
    a, b, var_a, var_b, cov = sp.symbols("a b var_a var_b cov")
    gradient = sp.Matrix([a / b]).jacobian([a, b])
    tangent = (gradient * sp.Matrix([[var_a, cov], [cov, var_b]]) * gradient.T)[0]
    r = a / b
    assert sp.expand(tangent - (var_a - 2 * r * cov + r**2 * var_b) / b**2) == 0


def test_mean_life_of_a_survivor():
    """`mc-ratio`: the ratio is 37/6, and a known denominator would give five times the error."""
    z, first, second = (quad(lambda s, j=j: s ** (j + 1) * math.exp(-s), 5, 99) for j in range(3))
    assert first / z == close(37 / 6)
    assert round(math.sqrt((second - first**2) / (second - first**2 / z))) == 5


def test_a_finite_mean_with_an_infinite_variance():
    """The integral of u^(-0.9) is 10, and that of its square diverges."""
    u = sp.symbols("u", positive=True)
    h = u ** sp.Rational(-9, 10)
    assert sp.integrate(h, (u, 0, 1)) == 10
    assert sp.integrate(h**2, (u, 0, 1)) == sp.oo


@pytest.mark.parametrize(("alpha", "x"), [(5, 100), (2.5, 3)])
def test_pareto_samplers_and_their_means(alpha, x):
    """`mc-ex-inversion`: the plain and the conditioned sampler, and the two means."""
    u, tail = np.linspace(0.1, 0.9, 5), (1 + x) ** -alpha
    assert stats.lomax.sf(u ** (-1 / alpha) - 1, alpha) == close(u)
    assert stats.lomax.sf((u * tail) ** (-1 / alpha) - 1, alpha) / tail == close(u)
    assert quad(lambda u: u ** (-1 / alpha) - 1, 0, 1) == close(1 / (alpha - 1))
    assert quad(lambda u: (u * tail) ** (-1 / alpha) - 1, 0, 1) == close(x + (1 + x) / (alpha - 1))


@pytest.mark.parametrize("d", [2, 6, 10])
def test_volume_of_the_ball(d):
    """`mc-ex-ball`: the volume, built up one dimension at a time from slices."""
    slices = [quad(lambda y, j=j: (1 - y * y) ** (j / 2), -1, 1) for j in range(d)]
    assert math.prod(slices) == close(math.pi ** (d / 2) / math.factorial(d // 2))


def test_bias_of_a_ratio():
    """`mc-ex-bias`: the 1/n term, against the exact bias for a two-point pair."""
    n, p = 20_000, 0.3
    a, b, chances = np.array([5.0, 1.0]), np.array([1.0, 4.0]), np.array([p, 1 - p])
    k = np.arange(n + 1)
    counts = np.column_stack([k, n - k])
    r, covariance = chances @ a / (chances @ b), np.cov(a, b, aweights=chances, ddof=0)
    bias = stats.binom.pmf(k, n, p) @ (counts @ a / (counts @ b) - r)
    assert bias == close((r * covariance[1, 1] - covariance[0, 1]) / (n * (chances @ b) ** 2), 1e-3)


@pytest.mark.parametrize("n", [2, 10])
def test_mean_of_a_reciprocal_average(n):
    """`mc-ex-bias`: one over an exponential average has mean n/(n - 1)."""
    mean = quad(lambda s: n / s * s ** (n - 1) * math.exp(-s) / math.gamma(n), 0, np.inf)
    assert mean == close(n / (n - 1))


@pytest.mark.parametrize("t", [2, 5])
def test_bias_under_a_small_budget(t):
    """`mc-ex-budget`: the mean estimate is 1 - t/(e^t - 1)."""

    def exactly(k):
        """The k-th draw ends at s, and the next outlasts the budget."""
        return quad(lambda s: s / k * s ** (k - 1) / math.gamma(k) * math.exp(-s - (t - s)), 0, t)

    mean = sum(exactly(k) for k in range(1, 40)) / stats.expon.cdf(t)
    assert mean == close(1 - t / (math.exp(t) - 1))


def test_peeking_raises_false_alarms():
    """`mc-ex-peeking`: a hundred looks exclude the truth in about two runs out of five."""
    z = 6 * math.exp(-5)
    batch, quiet = stats.binom.pmf(np.arange(50), 200, z), np.ones(1)
    for n in range(200, 20_001, 200):
        quiet = np.convolve(quiet, batch)
        mean = np.arange(quiet.size) / n
        quiet[abs(mean - z) > 1.96 * np.sqrt(mean * (1 - mean) / n)] = 0
    assert round(5 * (1 - quiet.sum())) == 2
