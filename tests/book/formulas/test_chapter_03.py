"""The formulas of chapter 3, each against an independent derivation."""

import itertools
import math

import numpy as np
import pytest
import sympy as sp
from calculus import close, quad
from scipy import integrate, optimize, stats


def town():
    """Return Gauss nodes for the longer and the shorter leg, and their chances."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    nodes, weights = (nodes + 1) / 2, weights / 2
    longer, slope = np.meshgrid(nodes, nodes)
    shorter = longer * slope
    density = 2 * 2 * (1 - longer) * 2 * (1 - shorter)
    return longer.ravel(), shorter.ravel(), (np.outer(weights, weights) * longer * density).ravel()


LONGER, SHORTER, CHANCES = town()
DRONE, VAN = np.hypot(LONGER, SHORTER), LONGER + SHORTER


def cov(*variables):
    return np.cov(variables, aweights=CHANCES, ddof=0)


def regression(*controls):
    """Return the slopes and the residual of a weighted least-squares fit to the flight."""
    design, root = np.column_stack([np.ones_like(DRONE), *controls]), np.sqrt(CHANCES)
    fit = np.linalg.lstsq(design * root[:, None], DRONE * root)[0]
    return fit[1:], DRONE - design @ fit


def fitted_errors(x, z, chances, n):
    """Return the bias and mean squared error of a fitted control, for a three-point law."""
    first, second = np.meshgrid(*[np.arange(1, n)] * 2)
    counts = np.column_stack([first.ravel(), second.ravel(), (n - first - second).ravel()])
    counts = counts[counts[:, 2] > 0]
    x_bar, z_bar = counts @ x / n, counts @ z / n
    slope = (counts @ (x * z) / n - x_bar * z_bar) / (counts @ x**2 / n - x_bar**2)
    errors = z_bar - slope * (x_bar - chances @ x) - chances @ z
    weights = stats.multinomial.pmf(counts, n, chances)
    return weights @ errors, weights @ errors**2


def flight_tail(x):
    """P(Z > x) in polar coordinates, for x between 1 and √2."""

    def ray(angle):
        c, s = math.cos(angle), math.sin(angle)
        return quad(lambda r: 4 * (1 - r * c) * (1 - r * s) * r, x, 1 / c)

    return 2 * quad(ray, math.acos(1 / x), math.pi / 4)


def test_density_of_a_leg():
    """The distance between two uniform points has density 2(1 - a)."""
    a, u, v = sp.symbols("a u v")
    beyond = 2 * sp.integrate(1, (v, 0, u - a), (u, a, 1))
    assert sp.expand(-beyond.diff(a)) == 2 * (1 - a)


def test_the_known_means():
    """The mean flight, drive, longer leg and squared flight."""
    flight = (2 + math.sqrt(2) + 5 * math.log(1 + math.sqrt(2))) / 15
    means = [CHANCES @ values for values in (DRONE, VAN, LONGER, DRONE**2)]
    assert means == close([flight, 2 / 3, 7 / 15, 1 / 3])


def test_chance_of_a_short_flight():
    """A flight is under 500 metres with chance π/4 - 1/3 + 1/32."""
    short = integrate.dblquad(
        lambda r, angle: 4 * (1 - r * math.cos(angle)) * (1 - r * math.sin(angle)) * r,
        *(0, math.pi / 2, 0, 0.5),
    )[0]
    assert short == close(math.pi / 4 - 1 / 3 + 1 / 32)


def test_the_best_coefficient():
    """`control-best`, `control-estimator`: the parabola, its vertex and its break-even point."""
    (var_x, covariance), (_, var_z) = cov(VAN, DRONE)
    best, rho = covariance / var_x, covariance / math.sqrt(var_x * var_z)
    assert best == close(regression(VAN)[0][0])
    for beta in (-1, 0.3, best, 2):
        terms = DRONE - beta * (VAN - 2 / 3)
        assert CHANCES @ terms == close(CHANCES @ DRONE)
        assert cov(terms) == close((1 - rho**2) * var_z + var_x * (beta - best) ** 2)
    assert cov(DRONE - 2 * best * VAN) == close(var_z)


def test_the_gains_in_the_town():
    """`control-several`: the van gains 22, the square 16, and the van and longer leg over 300."""
    van, square, both, all_three = (
        float(cov(DRONE) / cov(regression(*controls)[1]))
        for controls in [(VAN,), (DRONE**2,), (VAN, LONGER), (VAN, LONGER, DRONE**2)]
    )
    assert (round(van), round(square)) == (22, 16)
    assert 300 < both < all_three < 1.2 * both


def test_the_estimate_is_the_height_of_the_line():
    """`control-slope`, `control-estimator`: the least-squares line, read at μ."""
    x, z, mu = np.array([0.0, 1, 3, 4, 9]), np.array([2.0, 1, 5, 4, 7]), 2.5
    slope = np.sum((x - x.mean()) * (z - z.mean())) / np.sum((x - x.mean()) ** 2)
    assert z.mean() - slope * (x.mean() - mu) == close(np.polyval(np.polyfit(x, z, 1), mu))


def test_the_price_of_fitting():
    """`control-fitted`, `control-bias`: the variance and bias, over all samples of 300 draws."""
    x, z, chances = np.array([0.0, 1, 3]), np.array([0.0, 2, 1]), np.array([0.3, 0.4, 0.3])
    n, mu = 300, chances @ x
    residual = z - np.polyval(np.polyfit(x, z, 1, w=np.sqrt(chances)), x)
    bias, squared_error = fitted_errors(x, z, chances, n)
    curvature = chances @ ((x - mu) ** 2 * residual)
    # Both formulas leave out terms of relative size 1/n.
    assert bias == close(-curvature / (n * (chances @ (x - mu) ** 2)), 5 / n)
    assert n * squared_error == close(chances @ residual**2, 5 / n)


def test_a_straight_conditional_mean_leaves_no_bias():
    """`control-bias`: given the controls, the fit is then unbiased, however skewed the noise."""
    x, mu, mean = np.array([0.0, 1, 5]), 0.5, 0
    for noise in itertools.product([-1, 3], repeat=3):
        chance = math.prod(0.75 if e < 0 else 0.25 for e in noise)
        mean += chance * np.polyval(np.polyfit(x, 2 + 3 * x + (1 + x) * noise, 1), mu)
    assert mean == close(2 + 3 * mu)


def test_several_controls():
    """`control-several`, `control-split`: the coefficients, R², and the right triangle."""
    controls = np.array([VAN, LONGER, DRONE**2])
    matrix = cov(*controls, DRONE)
    sigma, c, var_z = matrix[:3, :3], matrix[:3, 3], matrix[3, 3]
    best = np.linalg.inv(sigma) @ c
    r_squared = c @ np.linalg.inv(sigma) @ c / var_z
    slopes, residual = regression(*controls)
    assert best == close(slopes)
    assert cov(residual) == close((1 - r_squared) * var_z)
    assert cov(best @ controls) + cov(residual) == close(var_z)
    inner = cov(best @ controls, DRONE)
    assert inner[0, 1] / math.sqrt(inner[0, 0] * inner[1, 1]) == close(math.sqrt(r_squared))


@pytest.mark.parametrize(
    ("form", "printed"),
    [
        ("y*mu/x", "z/mu"),
        ("y*x/mu", "-z/mu"),
        ("y*exp(x - mu)", "-z"),
        ("y**(x/mu)", "-z*log(z)/mu"),
    ],
)
def test_nonlinear_controls(form, printed):
    """`control-nonlinear`, `control-on-target`: each form is the linear one to first order."""
    x, y, mu, z, step, dx, dy = sp.symbols("x y mu z step dx dy")
    h, beta = sp.sympify(form), sp.sympify(printed)
    assert h.subs(x, mu) == y
    moved = h.subs({x: mu + step * dx, y: z + step * dy})
    assert sp.expand(moved.diff(step).subs(step, 0) - (dy - beta * dx)) == 0


def test_controls_as_weights():
    """`control-weights`, `control-weight-formula`: the fit, and the gentlest reweighting."""
    rng = np.random.default_rng(3)
    n, mu = 7, np.array([0.4, 0.6])
    x, z = rng.random((n, 2)), rng.random(n)
    gaps = x - x.mean(axis=0)
    weights = 1 / n + gaps @ np.linalg.inv(gaps.T @ gaps) @ (mu - x.mean(axis=0))
    design, target = np.column_stack([np.ones(n), x]), np.r_[1, mu]
    assert weights @ z == close(target @ np.linalg.lstsq(design, z)[0])
    # The pseudo-inverse gives the shortest change that meets the constraints.
    assert weights == close(1 / n + np.linalg.pinv(design.T) @ (target - design.mean(axis=0)))


@pytest.mark.parametrize("d", [1, 4])
def test_the_cost_of_many_normal_controls(d):
    """Fitting d coefficients multiplies the variance by (n - 2)/(n - d - 2)."""
    n, runs = 16, 20_000
    controls = np.random.default_rng(3).normal(size=(runs, n, d))
    design = np.concatenate([np.ones((runs, n, 1)), controls], axis=2)
    # Given the controls, this is n times the variance of the fitted intercept.
    factors = n * np.linalg.inv(design.mT @ design)[:, 0, 0]
    assert abs(factors.mean() - (n - 2) / (n - d - 2)) < 4 * factors.std() / math.sqrt(runs)


def test_a_fixed_control_loses_a_rare_event():
    """`control-rare`: the bound on ρ² holds, and falls to 0, for an exponential tail."""
    bounds = []
    for level in (0.5, 3, 20):
        z = math.exp(-level)
        covariance = quad(lambda x: (x - 1) * math.exp(-x), level, 99)
        bounds.append(quad(lambda x: (x - 1) ** 2 * math.exp(-x), level, 99) / (1 - z))
        assert covariance**2 / (z * (1 - z)) < bounds[-1]
    assert bounds[-1] < 1e-6


def test_a_uniform_control_for_its_exponential():
    """`control-ex-exponential`: the covariance, the coefficient and the crude variance."""
    e, mean = math.e, quad(math.exp, 0, 1)
    covariance = quad(lambda u: (u - 0.5) * math.exp(u), 0, 1)
    assert covariance == close((3 - e) / 2)
    assert covariance / stats.uniform.var() == close(6 * (3 - e))
    assert quad(lambda u: (math.exp(u) - mean) ** 2, 0, 1) == close((e**2 - 1) / 2 - (e - 1) ** 2)


def test_crossed_halves_are_unbiased():
    """`control-ex-crossed`: over all samples of six draws; the usual estimate is biased."""
    x = np.array(list(itertools.product([0.0, 1, 3], repeat=6)))

    def corrected(use, fit):
        gaps = fit - fit.mean(axis=1, keepdims=True)
        slope = (gaps * fit**2).sum(axis=1) / np.maximum((gaps**2).sum(axis=1), 1e-9)
        return (use**2).mean(axis=1) - slope * (use.mean(axis=1) - 4 / 3)

    crossed = (corrected(x[:, :3], x[:, 3:]) + corrected(x[:, 3:], x[:, :3])) / 2
    assert crossed.mean() == close(10 / 3)
    assert corrected(x, x).mean() != close(10 / 3, 0.01)


def test_a_control_with_an_estimated_mean():
    """`control-ex-estimated`: the variance, the best m/n and the gain."""
    (var_x, covariance), (_, var_z) = cov(VAN, DRONE)
    beta, rho, r = covariance / var_x, covariance / math.sqrt(var_x * var_z), 0.01

    def variance(n, m):
        return float(cov(DRONE - beta * VAN) / n + cov(beta * VAN) / m)

    assert variance(3, 20) == close(var_z * ((1 - rho**2) / 3 + rho**2 / 20))
    best = optimize.minimize_scalar(lambda m: variance(1, m) * (1 + r * m), (1, 50, 1000))
    assert best.x == close(abs(rho) / math.sqrt(r * (1 - rho**2)), 1e-5)
    assert var_z / best.fun == close((math.sqrt(1 - rho**2) + abs(rho) * math.sqrt(r)) ** -2)


def test_tail_of_the_drive():
    """`control-ex-rare`: P(X > t) = (2 - t)⁴/6 between 1 and 2."""
    a, b, t = sp.symbols("a b t")
    tail = sp.integrate(sp.expand(4 * (1 - a) * (1 - b)), (b, t - a, 1), (a, t - 1, 1))
    assert sp.expand(tail - (2 - t) ** 4 / 6) == 0


def test_the_rare_control_improves():
    """`control-ex-rare`: the integral for the flight's tail, and the events come to coincide."""
    overlaps = []
    for x in (1.1, 1.2, 1.35):
        printed = quad(
            lambda a, x=x: 2 * (1 - a) * (1 - math.sqrt(x**2 - a**2)) ** 2, math.sqrt(x**2 - 1), 1
        )
        assert printed == close(flight_tail(x))
        overlaps.append((2 - x * math.sqrt(2)) ** 4 / 6 / printed)
    assert overlaps[0] < overlaps[1] < overlaps[2] < 1
