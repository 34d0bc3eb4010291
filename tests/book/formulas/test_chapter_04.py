"""The formulas of chapter 4, each against an independent derivation."""

import itertools
import math

import numpy as np
import pytest
from calculus import close, quad
from scipy import optimize, special, stats


def waves_tail(y):
    return special.ndtr(-2 * y)


def over_waves(f, kink=12):
    def weighted(y):
        return f(y) * math.exp(-2 * y * y) * math.sqrt(2 / math.pi)

    return quad(weighted, -12, kink) + quad(weighted, kink, 13)


def over_surge(f, low=0, high=60):
    return quad(lambda x: f(x) * math.exp(-x), low, high)


def surge_tail(x):
    return math.exp(-max(x, 0))


def flood(height):
    return over_surge(lambda x: waves_tail(height - x))


def harbour_strata():
    """Return the chance of each stratum, and that of a flood within it."""
    ranges = list(itertools.pairwise([*range(9), 60]))
    p = np.array([over_surge(lambda x: 1, *ends) for ends in ranges])
    return p, np.array([over_surge(lambda x: waves_tail(7 - x), *ends) for ends in ranges]) / p


# A small law: each row is a stratum, with two equally likely values.
P, VALUES = np.array([0.5, 0.3, 0.2]), np.array([[0.0, 1], [2, 6], [3, 10]])
MEANS, SIGMAS = VALUES.mean(axis=1), VALUES.std(axis=1)
Z = np.average(VALUES.ravel(), weights=P.repeat(2))
VARIANCE = np.cov(VALUES.ravel(), aweights=P.repeat(2), ddof=0)


def stratified_samples(counts):
    """Return the estimate and its squared standard error for each equally likely sample."""
    strata = [list(itertools.product(row, repeat=n)) for row, n in zip(VALUES, counts, strict=True)]
    samples = list(itertools.product(*strata))
    means = np.array([[np.mean(part) for part in sample] for sample in samples])
    spreads = np.array([[np.var(part, ddof=1) for part in sample] for sample in samples])
    return means @ P, spreads / counts @ P**2


def test_the_law_of_the_water():
    """Surge plus waves is SciPy's exponnorm(2, scale=0.5)."""
    assert stats.exponnorm.sf([2, 7], 2, scale=0.5) == close([flood(2), flood(7)])


def test_between_and_within():
    """`strata-decomposition`, `strata-between-within`: for the quay, given the surge."""
    z = stats.exponnorm.sf(2, 2, scale=0.5)
    between = over_surge(lambda x: (waves_tail(2 - x) - z) ** 2)
    within = over_surge(lambda x: waves_tail(2 - x) * (1 - waves_tail(2 - x)))
    assert between + within == close(stats.bernoulli.var(z))


def test_mean_and_variance_of_the_stratified_estimate():
    """`strata-variance`, `strata-sigma`, `strata-algorithm`: over every possible sample."""
    counts = np.array([2, 3, 2])
    n, q = counts.sum(), counts / counts.sum()
    estimates, squared_errors = stratified_samples(counts)
    assert estimates.mean() == close(Z)
    assert estimates.var() == close(np.sum(P**2 * SIGMAS**2 / q) / n)
    assert squared_errors.mean() == close(estimates.var())


def test_proportional_allocation_never_loses():
    """`strata-sigma`: with q = p the variance is the crude one less that between the strata."""
    estimates, _ = stratified_samples(np.array([5, 3, 2]))
    assert 10 * estimates.var() == close(P @ SIGMAS**2)
    assert 10 * estimates.var() == close(VARIANCE - P @ (MEANS - Z) ** 2)


@pytest.mark.parametrize("times", [(1, 1, 1), (1, 25, 3)])
def test_the_best_allocation(times):
    """`strata-optimal`: a numerical search finds the printed shares and the printed minimum."""

    def merit(logits):
        q = special.softmax(np.r_[0, logits])
        return np.sum(P**2 * SIGMAS**2 / q) * (q @ times)

    best = optimize.minimize(merit, [0, 0], method="Nelder-Mead", tol=1e-10)
    shares = P * SIGMAS / np.sqrt(times) / np.sum(P * SIGMAS / np.sqrt(times))
    assert special.softmax(np.r_[0, best.x]) == close(shares, 1e-5)
    assert best.fun == close(np.sum(P * SIGMAS * np.sqrt(times)) ** 2)


@pytest.mark.parametrize("a", [1, 6, 8])
def test_the_surge_forgets(a):
    """P(X > a, X + Y > x) = exp(-a) P(X + Y > x - a)."""
    assert over_surge(lambda x: waves_tail(7 - x), a) == close(math.exp(-a) * flood(7 - a))


def test_the_gains_at_the_wall():
    """`strata-optimal`, `strata-ex-equal`: gains of 3 and nearly 900, and equal shares between."""
    p, means = harbour_strata()
    crude, variances = flood(7) * (1 - flood(7)), means * (1 - means)

    def gain(shares):
        return crude / np.sum(p**2 * variances * shares.sum() / shares)

    optimal, equal = gain(p * np.sqrt(variances)), gain(np.ones(9))
    assert round(gain(p)) == 3
    assert 850 < optimal < 900
    assert crude / equal == close(9 * np.sum((p * np.sqrt(variances)) ** 2))
    assert optimal / 9 < equal < optimal
    assert round(means[5], 3) == 0.003


def test_equal_shares_can_lose():
    """`strata-ex-equal`: two like strata of chances 0.9 and 0.1 give 1.64 σ²."""
    estimates = [0.9 * a + 0.1 * b for a, b in itertools.product([-1, 1], repeat=2)]
    assert 2 * np.var(estimates) == close(1.64)


def test_refining_approaches_the_floor():
    """`strata-refining`: halving the quay's strata lowers the variance towards E Var(Z | X)."""
    floor = over_surge(lambda x: waves_tail(2 - x) * (1 - waves_tail(2 - x)))
    edges = [*(-np.log1p(-np.arange(64) / 64)), 60]
    finest = [over_surge(lambda x: waves_tail(2 - x), *ends) for ends in itertools.pairwise(edges)]
    variances = []
    for k in 2 ** np.arange(7):
        means = k * np.reshape(finest, (k, -1)).sum(axis=1)
        variances.append(np.mean(means * (1 - means)))
    assert (np.diff(variances) < 0).all()
    assert floor < variances[-1] < 1.01 * floor


def test_post_stratification_given_the_counts():
    """`strata-post`: over all unsorted samples of five draws whose counts are (2, 1, 2)."""
    counts, estimates = np.array([2, 1, 2]), []
    for labels in set(itertools.permutations(np.repeat([0, 1, 2], counts))):
        for picks in itertools.product([0, 1], repeat=5):
            estimates.append(P @ (np.bincount(labels, VALUES[labels, picks]) / counts))
    assert np.mean(estimates) == close(Z)
    assert np.var(estimates) == close(np.sum(P**2 * SIGMAS**2 / counts))


def test_post_stratification_in_the_limit():
    """`strata-post`: averaged over the binomial counts, n Var tends to Σ p σ²."""
    n = 10_000
    counts = np.arange(1, n + 1)
    reciprocals = stats.binom.pmf(counts, n, P[:, None]) @ (1 / counts)
    assert n * np.sum(P**2 * SIGMAS**2 * reciprocals) == close(P @ SIGMAS**2, 1 / (n * P.min()))


def test_the_error_of_post_stratification_as_a_sum():
    """`strata-post`, `strata-ex-controls`: the proof's identity, and the fit on indicators."""
    labels, values = np.array([0, 2, 1, 0, 2, 2, 0]), np.array([1.0, 3, 6, 0, 10, 10, 1])
    n, counts, indicators = labels.size, np.bincount(labels), np.eye(3)[labels]
    estimate = sum(p * values[labels == i].mean() for i, p in enumerate(P))
    inner = ((values[:, None] - MEANS) * indicators).sum(axis=0) / n
    assert estimate - Z == close(np.sum(n * P / counts * inner))
    weights = np.r_[1, P] @ np.linalg.pinv(np.column_stack([np.ones(n), indicators]))
    assert weights == close((P / counts)[labels])


def test_either_variable_may_be_integrated():
    """Both conditional means average to z, and one has thousands of times the variance."""
    z = stats.exponnorm.sf(7, 2, scale=0.5)
    assert over_surge(lambda x: waves_tail(7 - x)) == close(z)
    assert over_waves(lambda y: surge_tail(7 - y), 7) == close(z)
    waves_by_hand = over_surge(lambda x: (waves_tail(7 - x) - z) ** 2)
    surge_by_hand = over_waves(lambda y: (surge_tail(7 - y) - z) ** 2, 7)
    assert 2000 < waves_by_hand / surge_by_hand < 3000


def test_second_moment_with_the_waves_by_hand():
    """It is the chance that X plus the smaller of two Y exceeds x."""
    printed = over_waves(lambda y: surge_tail(7 - y) * 2 * waves_tail(y), 7)
    assert printed == close(over_surge(lambda x: waves_tail(7 - x) ** 2))


def test_integrating_the_surge_has_bounded_relative_error():
    """`strata-bounded`, `strata-ex-waves`: the limit, and three parts in ten thousand."""
    s = 0.5
    variance = over_waves(lambda y: surge_tail(30 - y) ** 2) - flood(30) ** 2
    assert variance / flood(30) ** 2 == close(math.exp(s**2) - 1)
    between = over_waves(lambda y: surge_tail(7 - y) ** 2, 7) - flood(7) ** 2
    assert round(1e4 * between / flood(7)) == 3


@pytest.mark.parametrize("h", [np.exp, lambda u: u > 0.9, lambda u: (u - 0.5) ** 2])
def test_the_gain_of_a_pair(h):
    """The gain over two independent draws is 1/(1 + ρ)."""
    u = (np.arange(100) + 0.5) / 100
    first, second = 1.0 * h(u), 1.0 * h(1 - u)
    rho = np.corrcoef(first, second)[0, 1]
    independent = np.var(np.add.outer(first, first) / 2)
    assert independent / np.var((first + second) / 2) == close(1 / (1 + rho))


def test_halves_that_never_both_hit():
    """The covariance is then -z², and ρ = -z/(1 - z)."""
    z, u = 0.07, (np.arange(100) + 0.5) / 100
    assert np.cov(u < z, 1 - u < z, ddof=0)[0, 1] == close(-(z**2))
    assert np.corrcoef(u < z, 1 - u < z)[0, 1] == close(-z / (1 - z))


def test_monotone_functions_cannot_lose():
    """`strata-antithetic`: every indicator on a 3 by 4 grid that is monotone in each input."""
    grids = np.array(list(itertools.product([0, 1], repeat=12))).reshape(-1, 3, 4)
    monotone = np.ones(len(grids), bool)
    for axis in (1, 2):
        steps = np.diff(grids, axis=axis)
        monotone &= (steps >= 0).all(axis=(1, 2)) | (steps <= 0).all(axis=(1, 2))
    covariances = (grids * grids[:, ::-1, ::-1]).mean(axis=(1, 2)) - grids.mean(axis=(1, 2)) ** 2
    assert covariances[monotone].max() <= 0 < covariances[~monotone].max()


def test_sobol_points_fill_every_grid():
    """The first 2^k points put one in each cell of every dyadic grid of 2^k cells."""
    points = stats.qmc.Sobol(2, scramble=False).random(256)
    for columns in 2 ** np.arange(9):
        cells = np.floor(points * [columns, 256 // columns])
        assert len(np.unique(cells, axis=0)) == 256


def test_rate_for_an_indicator_in_the_square():
    """With one point in each of n cells, the error falls like n^(-3/4)."""

    def error(side):
        # The line u + v = 1 cuts some cells in half, and leaves the rest certain.
        corners = np.add.outer(np.arange(side), np.arange(side))
        chances = np.clip((side - corners) / 2, 0, 1)
        return math.sqrt(np.sum(chances * (1 - chances))) / side**2

    assert math.log(error(40) / error(10)) / math.log(40**2 / 10**2) == close(-3 / 4)


@pytest.mark.parametrize("x", [7, 30])
def test_two_exponential_terms(x):
    """`strata-ex-twins`: the two moments, the gain and the relative variance."""
    z, second = (
        over_surge(lambda y, j=j: surge_tail(x - y) ** j, 0, x) + math.exp(-x) for j in (1, 2)
    )
    assert z == close((1 + x) * math.exp(-x))
    assert second == close(2 * math.exp(-x) - math.exp(-2 * x))
    neglected = (1 + x) ** 2 * math.exp(-x) + 1e-7
    assert z * (1 - z) / (second - z**2) == close((1 + x) / 2, neglected)
    assert second / z**2 - 1 == close(2 * math.exp(x) / (1 + x) ** 2, neglected)


def test_one_draw_a_stratum_for_a_smooth_function():
    """`strata-ex-smooth`: the bound holds for the exponential, and a line attains it."""
    n = 20

    def error(h):
        variance = 0
        for low, high in itertools.pairwise(np.linspace(0, 1, n + 1)):
            mean = n * quad(h, low, high)
            variance += n * quad(lambda u, mean=mean: (h(u) - mean) ** 2, low, high) / n**2
        return math.sqrt(variance)

    assert error(lambda u: 3 * u) == close(3 * n ** (-3 / 2) / math.sqrt(12))
    assert error(math.exp) < math.e * n ** (-3 / 2) / math.sqrt(12)
