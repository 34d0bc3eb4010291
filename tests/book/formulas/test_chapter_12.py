"""The formulas of chapter 12, each against a derivation of its own."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import integrate, optimize, special, stats

# A loss like the spliced one: uniform from 1 up to T, and generalised Pareto beyond.
RATE, T, SHARE, XI, BETA = 197, 5, 0.15, 0.5, 3


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-10, limit=200)[0]


def gpd_tail(y, xi, beta):
    return (1 + xi * y / beta) ** (-1 / xi)


def tail(x):
    return np.interp(x, [1, T], [1, SHARE]) * gpd_tail(np.maximum(x - T, 0), XI, BETA)


def tail_integral(low):
    """The integral of the tail from a point beyond T, by quadrature."""
    return low * quad(lambda y: tail(low * y), 1, np.inf)


MEAN = 1 + quad(tail, 1, T) + tail_integral(T)
PREMIUM = 1.2 * RATE * MEAN


def compound_tail(masses, generating_function):
    """The tail of a compound sum on a lattice; the padding keeps it from wrapping round."""
    law = np.fft.irfft(generating_function(np.fft.rfft(masses, 4 * masses.size)))
    return 1 - law[: masses.size].cumsum()


def ruin_curve():
    """Return capitals and psi, from the Pollaczek–Khinchine sum of rounded ladder heights."""
    edges = np.r_[0, 1 : 2**16 : 2]  # the tail's two kinks, at 1 and T, lie on edges
    nodes, weights = special.roots_legendre(8)
    half = np.diff(edges) / 2
    masses = tail(edges[:-1, None] + half[:, None] * (nodes + 1)) @ weights * half / MEAN
    rho = RATE * MEAN / PREMIUM
    return edges[1:], compound_tail(masses, lambda f: (1 - rho) / (1 - rho * f))


def test_the_generalised_pareto_law():
    """`danish-gpd`: it is SciPy's genpareto, and tends to the exponential law."""
    y = np.array([0, 0.5, 40])
    assert gpd_tail(y, 0.4, 7) == approx(stats.genpareto.sf(y, 0.4, scale=7))
    assert gpd_tail(y, 1e-8, 7) == approx(np.exp(-y / 7))


@pytest.mark.parametrize(("order", "finite"), [(2.4, True), (2.5, False), (2.6, False)])
def test_moments_are_infinite_from_the_order_one_over_xi(order, finite):
    """`danish-gpd`: from the order 1 / xi, a moment's share of each decade stops shrinking."""
    xi = 1 / 2.5
    near, far = (
        quad(lambda y: y ** (order - 1) * gpd_tail(y, xi, 7), low, 10 * low) for low in (1e6, 1e7)
    )
    assert (far < near) == finite


def test_excesses_of_a_regularly_varying_tail():
    """`danish-excess`: over t / alpha they tend to the law with xi = 1 / alpha and beta = 1."""
    alpha, t, y = 2.5, 1e100, np.array([0.3, 2, 10])

    def varying(x):
        return np.log(x) / x**alpha

    # The logarithm slows the convergence to an error of log(1 + y / alpha) / log t.
    found = varying(t + y * t / alpha) / varying(t)
    assert found == approx(gpd_tail(y, 1 / alpha, 1), rel=2 / math.log(t))


def test_excesses_over_a_higher_threshold():
    """`danish-excess`: the shape stays, and the scale becomes beta + xi (t' - t)."""
    xi, beta, d, y = sp.symbols("xi beta d y", positive=True)
    conditional = sp.log(gpd_tail(d + y, xi, beta) / gpd_tail(d, xi, beta))
    printed = sp.log(gpd_tail(y, xi, beta + xi * d))
    # Both tails are 1 at y = 0, so equal hazard rates make them equal.
    assert sp.cancel(sp.expand_log(conditional - printed).diff(y)) == 0


@pytest.mark.parametrize("xi", [0.2, 0.6])
@pytest.mark.parametrize("higher", [10, 35])
def test_the_mean_excess_is_linear(xi, higher):
    """`danish-excess`: it is (beta + xi (t' - t)) / (1 - xi)."""
    beta, t = 7, 10
    mean = quad(lambda x: gpd_tail(x - t, xi, beta), higher, np.inf)
    assert mean / gpd_tail(higher - t, xi, beta) == approx((beta + xi * (higher - t)) / (1 - xi))


@pytest.mark.parametrize("shape", [0.2, 0.5])
def test_the_standard_error_of_the_shape(shape):
    """The inverse of Fisher's information gives (1 + xi) / sqrt(k), with the scale unknown too."""
    xi, beta, y = sp.symbols("xi beta y", positive=True)
    log_density = sp.log(-gpd_tail(y, xi, beta).diff(y))
    score = sp.lambdify((y, xi, beta), [log_density.diff(xi), log_density.diff(beta)])
    nodes, weights = special.roots_laguerre(40)
    scores = np.array(score(stats.genpareto.isf(np.exp(-nodes), shape, scale=7), shape, 7))
    information = scores * weights @ scores.T
    assert math.sqrt(np.linalg.inv(information)[0, 0]) == approx(1 + shape)


def test_the_single_loss_approximation():
    """`danish-single-loss`: it is within a few percent at 99.5%, and better further out."""
    step = 1 / 4
    points = step * np.arange(2**15)
    masses = -np.diff(tail(points + step / 2), prepend=1)
    total = compound_tail(masses, lambda f: np.exp(RATE * (f - 1)))
    errors = []
    for p in (0.995, 0.9999):
        great_fire = optimize.brentq(lambda x, p=p: tail(x) - (1 - p) / RATE, T, 1e6)
        errors.append(abs((RATE * MEAN + great_fire) / points[np.argmax(total <= 1 - p)] - 1))
    assert errors[1] < errors[0] / 4 < 0.01


def test_ruin_with_a_pareto_tail():
    """`danish-heavy-ruin`, `danish-ex-target`: psi tends to the fair price over the profit."""
    capitals, psi = ruin_curve()
    ratios = []
    for u in (2000, 20_000):
        printed = RATE / (PREMIUM - RATE * MEAN) * tail_integral(u)
        ratios.append(np.interp(u, capitals, psi) / printed)
    # The next term is of the order of log(u) / u.
    assert abs(ratios[1] - 1) < abs(ratios[0] - 1) / 4 < 0.025
    halving = np.interp(40_000, capitals, psi) / np.interp(20_000, capitals, psi)
    assert halving == approx(2 ** (1 - 1 / XI), rel=0.01)


def test_the_extrapolation_grows_like_a_power():
    """A factor of 2,000 in frequency is 2000^xi in size, and one error in xi triples that."""
    xi, beta, t = 0.5, 5, 10  # a pure Pareto tail, since beta = xi t
    size = t + stats.genpareto.isf(0.005 / 10, xi, scale=beta)
    assert size / t == approx(2000**xi)
    assert round(2000 ** ((1 + xi) / math.sqrt(109))) == 3


@pytest.mark.parametrize("retention", [T, 25, 525])
def test_the_fair_price_of_a_treaty(retention):
    """lambda E(X - R)+ is lambda times the tail at R times the mean excess, for R >= t."""
    printed = RATE * tail(retention) * (BETA + XI * (retention - T)) / (1 - XI)

    def density(x):
        return SHARE / BETA * (1 + XI * (x - T) / BETA) ** (-1 / XI - 1)

    assert printed == approx(RATE * quad(lambda x: (x - retention) * density(x), retention, np.inf))


def test_a_rate_that_varies_by_a_tenth():
    """A gamma rate with a spread of 10% makes the count negative binomial with r = 100."""
    rate = stats.gamma(100, scale=RATE / 100)
    assert rate.std() / rate.mean() == approx(0.1)
    grid, counts = np.linspace(50, 450, 801), np.array([150, 197, 280])
    mixed = np.trapezoid(stats.poisson.pmf(counts[:, None], grid) * rate.pdf(grid), grid)
    assert mixed == approx(stats.nbinom.pmf(counts, 100, 100 / (100 + RATE)))


def test_a_treaty_with_a_limit():
    """The insurer keeps min(X, 25) + (X - 525)+, which exceeds x > 25 when X exceeds x + 500."""
    losses = np.arange(0.0, 1000)
    kept = losses - np.clip(losses - 25, 0, 500)
    assert np.array_equal(kept, np.minimum(losses, 25) + np.maximum(losses - 525, 0))
    for x in (3, 24.5, 25, 300):
        assert np.array_equal(kept > x, losses > (x if x < 25 else x + 500))


@pytest.mark.parametrize(("k", "m"), [(5, 1), (4, 3)])
def test_the_chance_of_a_record(k, m):
    """`danish-ex-record`: it is m / (k + m), by listing all the orders of the losses."""
    records = [max(order[k:]) > max(order[:k]) for order in itertools.permutations(range(k + m))]
    assert Fraction(sum(records), len(records)) == Fraction(m, k + m)


def test_the_chance_of_a_record_under_a_model():
    """`danish-ex-record`: a year has a loss above x with chance 1 - exp(-lambda tail(x))."""
    counts = np.arange(600)
    none = stats.poisson.pmf(counts, RATE) @ (1 - tail(263)) ** counts
    assert 1 - none == approx(1 - math.exp(-RATE * tail(263)))


def test_the_safest_retention():
    """`danish-ex-adjustment`: the adjustment coefficient is largest where exp(gamma R) is 1.5."""
    nodes, weights = special.roots_legendre(30)

    def adjustment(retention):
        edges = np.array([0, 1, T, retention])
        half = np.diff(edges)[:, None] / 2
        y = edges[:-1, None] + half * (nodes + 1)
        mass = half * weights * tail(y)
        income = PREMIUM - 1.5 * RATE * (MEAN - mass.sum())
        # By parts, (M(gamma) - 1) / gamma is the integral of exp(gamma y) times the tail.
        return optimize.brentq(lambda g: RATE * np.sum(mass * np.exp(g * y)) - income, 0, 1)

    best = optimize.minimize_scalar(lambda r: -adjustment(r), bounds=(T, 50))
    assert math.exp(-best.fun * best.x) == approx(1.5, rel=1e-4)
