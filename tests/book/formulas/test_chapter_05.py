"""The formulas of chapter 5, each against an independent derivation."""

import itertools
import math

import numpy as np
import pytest
import sympy as sp
from calculus import close, phi, quad
from scipy import optimize, special, stats


def least_over_proposals(merit, size):
    best = optimize.minimize(
        lambda logits: merit(special.softmax(np.r_[0, logits])),
        np.zeros(size - 1),
        method="Nelder-Mead",
        tol=1e-10,
    )
    return special.softmax(np.r_[0, best.x]), best.fun


def jobs_moment(x, power):
    """A moment of the term for ten jobs tilted by 3/4, from the gamma densities of the sum."""

    def density(s, mean):
        return s**9 * math.exp(-s / mean) / mean**10 / math.gamma(10)

    return quad(lambda s: (density(s, 1) / density(s, 4)) ** power * density(s, 4), x, x + 80)


F, H = np.array([0.6, 0.3, 0.1]), np.array([1.0, -2, 7])


def test_the_change_of_measure():
    """`is-identity`, `is-second-moment`: g may vanish where h does."""
    h, g = np.array([0, -2, 7]), np.array([0, 0.25, 0.75])
    weights = F[1:] / g[1:]
    terms = stats.rv_discrete(values=(h[1:] * weights, g[1:]))
    assert terms.mean() == close(F @ h)
    assert terms.moment(2) == close(np.sum(h[1:] ** 2 * F[1:] ** 2 / g[1:]))
    assert terms.moment(2) == close(F[1:] @ (h[1:] ** 2 * weights))


@pytest.mark.parametrize("h", [H, abs(H), -abs(H)])
def test_the_optimal_proposal(h):
    """`is-optimal`: a search finds |h| f / E|h|, with no variance when h keeps its sign."""
    found, variance = least_over_proposals(lambda g: g @ (h * F / g - F @ h) ** 2, 3)
    assert found == close(abs(h) * F / (F @ abs(h)), 1e-5)
    assert variance == pytest.approx((F @ abs(h)) ** 2 - (F @ h) ** 2, abs=1e-9)


@pytest.mark.parametrize("rate", [0.3, 1, 1.7])
def test_the_exponential_example(rate):
    """`is-second-moment`: the term is unbiased, with second moment 2/(λ(2 - λ)³)."""

    def moment(power):
        def integrand(y):
            return (y * math.exp(-(1 - rate) * y) / rate) ** power * rate * math.exp(-rate * y)

        return quad(integrand, 0, 200)

    assert moment(1) == close(1)
    assert moment(2) == close(2 / (rate * (2 - rate) ** 3))


def test_the_best_rate():
    """The variance is least at rate 1/2, where it is 5/27."""
    rate = sp.symbols("rate")
    variance = 2 / (rate * (2 - rate) ** 3) - 1
    assert sp.solve(variance.diff(rate)) == [sp.Rational(1, 2)]
    assert variance.subs(rate, sp.Rational(1, 2)) == sp.Rational(5, 27)


THETA = sp.symbols("theta")
FAMILIES = {
    "normal": (
        stats.norm(1, 2),
        1 * THETA + 2**2 * THETA**2 / 2,
        lambda theta: stats.norm(1 + 2**2 * theta, 2),
    ),
    "gamma": (
        stats.gamma(4, scale=1 / 3),
        -4 * sp.log(1 - THETA / 3),
        lambda theta: stats.gamma(4, scale=1 / (3 - theta)),
    ),
    "poisson": (
        stats.poisson(2.5),
        2.5 * (sp.exp(THETA) - 1),
        lambda theta: stats.poisson(2.5 * math.exp(theta)),
    ),
    "bernoulli": (
        stats.bernoulli(0.2),
        sp.log(1 - 0.2 + 0.2 * sp.exp(THETA)),
        lambda theta: stats.bernoulli(special.expit(math.log(0.2 / 0.8 * math.exp(theta)))),
    ),
}


@pytest.mark.parametrize("theta", [-0.4, 0.7])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_table_of_tilts(family, theta):
    """`is-tilting`, `is-tilted-moments`: κ, the tilted law, and its mean and variance."""
    law, kappa, tilted = FAMILIES[family]
    tilted = tilted(theta)
    value, slope, curvature = (float(kappa.diff(THETA, j).subs(THETA, theta)) for j in range(3))
    y, density = np.arange(6), "pmf" if hasattr(law, "pmf") else "pdf"
    assert np.exp(theta * y - value) * getattr(law, density)(y) == close(
        getattr(tilted, density)(y)
    )
    assert (slope, curvature) == close((tilted.mean(), tilted.var()))


def test_the_weight_of_a_sum():
    """`is-sum-weight`: the product of density ratios depends only on the sum."""
    x, theta = np.array([0.3, 4, 1.7, 9]), 0.75
    kappa = math.log(quad(lambda y: math.exp(theta * y - y), 0, np.inf))
    assert kappa == close(-math.log(1 - theta))
    product = np.prod(stats.expon.pdf(x) / stats.expon.pdf(x, scale=4))
    assert product == close(math.exp(-theta * x.sum() + x.size * kappa))


def test_the_saddlepoint():
    """`is-saddlepoint`: for the ten jobs, θ = 3/4 solves it and makes the bound least."""
    kappa = -sp.log(1 - THETA)
    assert sp.solve(10 * kappa.diff(THETA) - 40) == [sp.Rational(3, 4)]
    bound = sp.lambdify(THETA, -THETA * 40 + 10 * kappa, "math")
    assert optimize.minimize_scalar(bound, (0, 0.5, 0.99)).x == close(3 / 4, 1e-6)


def test_the_saddlepoint_tilt_is_efficient():
    """`is-efficient`: the proof's bounds and its limit, from exact sums for a coin."""
    p, a = 0.5, 0.8
    theta = math.log(4)
    rate, ratios = theta * a - math.log(1 - p + p * math.exp(theta)), []
    for k in (100, 1000, 10_000):
        heads = np.arange(round(k * a) + 1, k + 1)
        target, proposal = stats.binom.logpmf(heads, k, p), stats.binom.logpmf(heads, k, a)
        log_z, log_second = special.logsumexp(target), special.logsumexp(2 * target - proposal)
        near = np.exp(proposal[heads <= k * a + math.sqrt(k)]).sum()
        assert math.log(near) - k * rate - theta * math.sqrt(k) < log_z < -k * rate
        assert 2 * log_z < log_second < -2 * k * rate
        ratios.append(log_second / log_z)
    assert 2 > ratios[2] > max(ratios[1], 1.99) > ratios[0]


def test_weights_collapse():
    """`is-collapse`: over all paths the mean is 1 and the second moment m^k, yet logs sink."""
    g, k = np.array([0.3, 0.3, 0.4]), 6
    paths = np.array(list(itertools.product(range(3), repeat=k)))
    chances, weights = g[paths].prod(axis=1), (F / g)[paths].prod(axis=1)
    m = g @ (F / g) ** 2
    assert chances @ weights == close(1)
    assert chances @ weights**2 == close(m**k)
    assert m > 1
    assert chances @ np.log(weights) < 0


def test_the_weights_in_the_figures():
    """The largest weight on the event, and one step's log."""
    assert 0.011 < phi(3) / phi(3 - 3) < 0.012
    assert math.log(phi(1.3) / phi(1.3 - 0.5)) == close(0.125 - 0.5 * 1.3)


def test_effective_size_counts_equal_terms():
    """With j equal terms and the rest zero it is j, and unequal terms lower it."""

    def effective(terms):
        return np.sum(np.abs(terms)) ** 2 / np.sum(np.square(terms))

    assert effective([0.3] * 7 + [0] * 20) == close(7)
    assert 1 < effective([0.3] * 6 + [5]) < 7


@pytest.mark.parametrize("rate", [1.25, 2, 6])
def test_pareto_index_of_the_exponential_weight(rate):
    """The weight's tail falls like t^(-1/k), with k = 1 - 1/λ."""
    y = np.array([1.0, 3])
    proposal = stats.expon(scale=1 / rate)
    log_weights = stats.expon.logpdf(y) - proposal.logpdf(y)
    assert np.diff(proposal.logsf(y)) / np.diff(log_weights) == close([-1 / (1 - 1 / rate)])


def test_variance_of_the_self_normalised_estimate():
    """It is E_g[L²(h - z)²]/n in the limit, against all samples from a two-point law."""
    n, f, g, h = 20_000, np.array([0.9, 0.1]), np.array([0.3, 0.7]), np.array([1.0, 5])
    k, z = np.arange(n + 1), f @ h
    totals = np.column_stack([k, n - k]) * 17 * f / g
    squared_error = stats.binom.pmf(k, n, g[0]) @ (totals @ h / totals.sum(axis=1) - z) ** 2
    assert squared_error == close(g @ ((f / g) ** 2 * (h - z) ** 2) / n, 2e-3)


def test_the_best_self_normalised_proposal():
    """`is-ex-normalised`: the least variance is 4z²(1 - z)², with half the mass on the event."""
    h, z = np.array([0, 0, 1]), F[2]
    found, least = least_over_proposals(lambda g: g @ ((F / g) ** 2 * (h - z) ** 2), 3)
    assert least == close(4 * z**2 * (1 - z) ** 2)
    assert found == close(abs(h - z) * F / (2 * z * (1 - z)), 1e-5)
    assert found @ h == close(1 / 2, 1e-5)


def test_half_defensive_is_within_three_of_the_bound():
    """`is-ex-normalised`: the relative error for the ten jobs, against 2/√n."""
    z = stats.gamma.sf(40, 10)
    s = np.linspace(0, 120, 24_001)[1:] - 0.0025
    f, g = stats.gamma.pdf(s, 10), stats.gamma.pdf(s, 10, scale=4)
    variance = 0.005 * np.sum(f**2 / ((f + g) / 2) * ((s > 40) - z) ** 2)
    assert 2 < math.sqrt(variance) / z < 3 * 2


@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_defensive_mixtures(alpha):
    """`is-defensive`: over many proposals the three bounds hold, and each is nearly reached."""
    rng = np.random.default_rng(5)
    f, g = (np.maximum(rng.dirichlet([0.2] * 3, 5000), 1e-12) for _ in range(2))
    h, mixture = np.array([0, 0, 7]), alpha * f + (1 - alpha) * g
    second = (h * f / mixture) ** 2 * mixture
    for ratios, bound in [
        (f / mixture, 1 / alpha),
        (second.sum(axis=1) / (f @ h**2), 1 / alpha),
        (second.sum(axis=1) / (f**2 / g @ h**2), 1 / (1 - alpha)),
    ]:
        assert ratios.max() == close(bound)


def test_the_unvisited_tail():
    """Shifted to 5, one draw in 1e23 is below -5; its weight restores half the answer."""
    chance = quad(lambda y: phi(y - 5), -12, -5)
    assert round(math.log10(chance)) == -23
    assert round(phi(-5) / phi(-5 - 5) / 1e16) == 2
    assert quad(lambda y: math.exp(12.5 - 5 * y) * phi(y - 5), -12, -5) == close(stats.norm.sf(5))


def test_eighty_heads():
    """`is-ex-coins`: the tilt is log 4, and the bound is several times too large."""
    best = optimize.minimize_scalar(lambda theta: math.log((1 + math.exp(theta)) / 2) - 0.8 * theta)
    assert best.x == close(math.log(4), 1e-6)
    exact = sum(math.comb(100, heads) for heads in range(80, 101)) / 2**100
    assert 2 < math.exp(100 * best.fun) / exact < 10


@pytest.mark.parametrize(
    ("variance", "finite"), [("51/100", True), ("1/2", True), ("49/100", False)]
)
def test_a_narrow_proposal(variance, finite):
    """`is-ex-narrow`: f²/g dies away exactly when σ² is at least 1/2."""
    y, variance = sp.symbols("y"), sp.Rational(variance)
    exponent = -(y**2) + (y - sp.Rational(21, 5)) ** 2 / (2 * variance)
    points = np.array([4.0, 7.0])
    logs = 2 * stats.norm.logpdf(points) - stats.norm.logpdf(points, 4.2, math.sqrt(variance))
    assert np.diff(logs) == close([float(exponent.subs(y, 7) - exponent.subs(y, 4))])
    assert sp.limit(exponent / y, y, sp.oo).is_extended_negative == finite


def test_what_a_narrow_proposal_misses():
    """`is-ex-narrow`: with σ = 0.1 the draws stop near 4.6, short of several per cent of z."""
    reach = stats.norm.isf(1 / 100_000, 4.2, [0.1, 0.3])
    missed = stats.norm.sf(reach) / stats.norm.sf(4)
    assert round(reach[0], 1) == 4.6
    assert missed[1] < 0.001 < 0.03 < missed[0] < 0.1


def test_a_needless_shift():
    """`is-ex-needless`: a shift of δ multiplies the second moment by exp(δ²)."""
    delta = 0.3
    assert quad(lambda y: phi(y) ** 2 / phi(y - delta), -12, 12) == close(math.exp(delta**2))


def test_one_sample_serves_20_to_70_hours():
    """`is-ex-reuse`: the thresholds whose true relative error is below 5%."""
    served = [
        x
        for x in range(10, 91, 10)
        if (jobs_moment(x, 2) / jobs_moment(x, 1) ** 2 - 1) / 100_000 < 0.05**2
    ]
    assert served == [20, 30, 40, 50, 60, 70]
    assert jobs_moment(20, 1) / jobs_moment(70, 1) > 1e15
    assert round(1e9 * jobs_moment(40, 1)) == 4
