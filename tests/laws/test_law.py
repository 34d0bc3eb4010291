"""The law object against mpmath, since the exact methods lean on it too."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from own_laws import blend, capped, grid, mix, only, own, own_discrete, zeros
from scipy import stats

import rarelib as rl
from rarelib.laws import TiltOutOfReach, as_law

mp.mp.dps = 30


def read(given):
    return as_law("law", given)


def normal_tail(x, mean=0, sd=1):
    return mp.erfc((mp.mpf(x) - mean) / sd / mp.sqrt(2)) / 2


def gamma_tail(shape, x):
    return mp.gammainc(shape, x, regularized=True)


def lognormal_tail(x):
    return normal_tail(mp.log(x))


def lomax_tail(x):
    return (1 + mp.mpf(x)) ** -2


def skew_t_tail(x):
    x = mp.mpf(x)
    return mp.betainc(4, 8, 0, (1 - x / mp.sqrt(12 + x**2)) / 2, regularized=True)


MIXTURE = [stats.Normal(mu=-1), stats.Normal(mu=0, sigma=3)]
TAILS = {
    "normal": (stats.norm(1, 2), lambda x: normal_tail(x, 1, 2), [-9, 0, 3, 90]),
    "pareto": (stats.pareto(3, 1, 2), lambda x: ((mp.mpf(x) - 1) / 2) ** -3, [3.5, 1e200]),
    "weibull": (stats.weibull_min(0.5), lambda x: mp.exp(-mp.sqrt(x)), [1e-9, 4, 1e7]),
    "lognormal": (stats.lognorm(1), lognormal_tail, [0.01, 3, 1e20]),
    "gamma past underflow": (stats.gamma(2), lambda x: gamma_tail(2, x), [1e-5, 2, 800, 2e4]),
    "gamma with a pole": (stats.gamma(0.1), lambda x: gamma_tail(0.1, x), [1e-60, 1e-3, 40]),
    "beta": (
        stats.beta(0.35, 2.5),
        lambda x: mp.betainc(0.35, 2.5, x, 1, regularized=True),
        [1e-12, 0.4, 1 - 1e-6],
    ),
    "noisy density": (stats.jf_skew_t(8, 4), skew_t_tail, [-3, 2, 50, 2000]),
    "false support": (
        stats.pearson3(0.5, 100, 20),
        lambda x: gamma_tail(16, (x - 20) / 5),
        [40, 100, 600],
    ),
    "density only": (only(stats.lognorm(1), "_pdf"), lognormal_tail, [0.1, 5, 1e9]),
    "log density only": (only(stats.lognorm(1), "_logpdf"), lognormal_tail, [0.1, 1e30]),
    "cdf only": (only(stats.lognorm(1), "_cdf"), lognormal_tail, [0.1, 5, 50, 700]),
    "sf only": (only(stats.lognorm(1), "_sf"), lognormal_tail, [0.1, 5, 1e9]),
    "ppf only": (only(stats.lomax(2), "_ppf"), lomax_tail, [0.1, 5, 1e4]),
    "sf outlasts the density": (only(stats.lomax(2), "_pdf", "_sf"), lomax_tail, [1, 1e90]),
    "cdf is round-off": (only(stats.lomax(2), "_pdf", "_cdf"), lomax_tail, [1, 1e8, 1e50]),
    "sf is round-off": (
        own({"_pdf": stats.lomax(2).pdf, "_sf": lambda x: 1 - stats.lomax.cdf(x, 2)}, 0),
        lomax_tail,
        [1, 1e7, 1e8, 1e50],
    ),
    "cdf is rounded": (
        own({"_pdf": stats.lomax(2).pdf, "_cdf": lambda x: stats.lomax.cdf(x, 2).round(9)}, 0),
        lomax_tail,
        [1, 1e4, 1e8],
    ),
    "undeclared support": (own({"_pdf": stats.expon.pdf}), lambda x: mp.exp(-x), [0.01, 300]),
    "one number at a time": (own({"_pdf": lambda x: math.exp(-x)}, 0), lambda x: mp.exp(-x), [99]),
    "narrow": (only(stats.norm(1e3), "_pdf"), lambda x: normal_tail(x, 1000), [998, 1020]),
    "narrow and far": (
        only(stats.norm(1e6), "_pdf", "_cdf"),
        lambda x: normal_tail(x, 10**6),
        [1e6 + 7],
    ),
    "round sums": (
        own_discrete({"_pmf": lambda k: (k % 1000 == 0) * stats.poisson.pmf(k // 1000, 3)}),
        lambda k: mp.gammainc(k // 1000 + 1, 0, 3, regularized=True),
        [0, 2500, 50_000],
    ),
    "capped": (capped(stats.lomax(2), 300, "_pdf", "_cdf"), lomax_tail, [1, 299.999]),
    "distant cap": (
        capped(stats.cauchy(), 1e10, "_pdf", "_cdf"),
        lambda x: 0.5 - mp.atan(x) / mp.pi,
        [-50, 0.3, 1e5, 9e9],
    ),
    "zero-inflated": (zeros(0.9, stats.gamma(2)), lambda x: gamma_tail(2, x) / 10, [0, 1, 200]),
    "inner atom": (
        zeros(0.3, stats.norm(1)),
        lambda x: 0.3 * (x < 0) + 0.7 * normal_tail(x, 1),
        [-1e-9, 0, 20],
    ),
    "far rare peak": (
        mix(1e-7, stats.norm(), stats.norm(1000)),
        lambda x: (1 - mp.mpf(1e-7)) * normal_tail(x) + 1e-7 * normal_tail(x, 1000),
        [3, 500, 1010],
    ),
    "far peak in a density alone": (
        blend([(1 - 1e-9, stats.norm()), (1e-9, stats.norm(1000))], "_pdf"),
        lambda x: (1 - mp.mpf(1e-9)) * normal_tail(x) + 1e-9 * normal_tail(x, 1000),
        [3, 8, 1010],
    ),
    "spike on a power tail": (
        blend([(1 - 1e-4, stats.lomax(2)), (1e-4, stats.norm(300, 0.05))], "_pdf", low=0),
        lambda x: (1 - mp.mpf(1e-4)) * lomax_tail(x) + 1e-4 * normal_tail(x, 300, 0.05),
        [200, 301],
    ),
    "one far value": (
        blend([(1 - 1e-8, stats.geom(0.5)), (1e-8, stats.randint(3000, 3001))], "_pmf", low=0),
        lambda k: (1 - mp.mpf(1e-8)) * mp.mpf(2) ** -k + 1e-8 * (k < 3000),
        [5, 100],
    ),
    **{
        f"discrete, capped at {cap}": (
            own_discrete({"_pmf": lambda k, c=cap: 1 / np.where(k < c, k * (k + 1.0), c)}, 1, cap),
            lambda k: 1 / mp.mpf(k + 1),
            [10, cap // 2, cap - 1],
        )
        for cap in (50_001, 10**8)
    },
    "nearly always zero": (
        own({"_sf": lambda x: 1e-12 * np.exp(-x)}, 0),
        lambda x: 1e-12 * mp.exp(-x),
        [0, 5],
    ),
    "narrow part of a mixture": (
        stats.Mixture([stats.Normal(), stats.Normal(mu=1e4, sigma=0.01)], weights=[0.999, 0.001]),
        lambda x: 0.999 * normal_tail(x) + 0.001 * normal_tail(x, 10**4, 0.01),
        [2, 100, 10_000.0625],
    ),
    "mixture": (
        stats.Mixture(MIXTURE, weights=[0.9, 0.1]),
        lambda x: 0.9 * normal_tail(x, -1) + 0.1 * normal_tail(x, 0, 3),
        [-2, 9, 200],
    ),
    "made": (stats.make_distribution(stats.gamma)(a=2), lambda x: gamma_tail(2, x), [1, 90]),
    "truncated and scaled": (
        2 * stats.truncate(stats.Normal(), lb=1) + 1,
        lambda x: normal_tail(x, 1, 2) / normal_tail(1),
        [3.1, 30],
    ),
    "zipf": (stats.zipf(5), lambda k: mp.zeta(5, k + 1) / mp.zeta(5), [1, 50, 10**4, 10**9]),
    "wide lattice": (stats.planck(1e-6), lambda k: mp.exp(-(k + 1) / mp.mpf(10**6)), [5, 10**8]),
    "poisson": (stats.poisson(3), lambda k: 1 - gamma_tail(k + 1, 3), [0, 4, 25]),
    "layer": (rl.layer(stats.lomax(2), 1, 8), lambda x: lomax_tail(x + 1), [0, 3, 7.99]),
}


@pytest.mark.parametrize(("given", "tail", "points"), TAILS.values(), ids=TAILS)
def test_tails_are_right_within_the_stated_error(given, tail, points):
    law = read(given)
    for x in points:
        exact, stated = float(mp.log(tail(x))), float(law.tail_error(x))
        assert stated < 1e-3
        assert abs(law.log_sf(x) - exact) <= 2 * stated + 1e-14
        if not law.has_atoms:
            assert abs(law.log_sf(law.inverse(exact)) - exact) <= 2 * stated + 1e-14


@pytest.mark.parametrize("given", [case[0] for case in TAILS.values()], ids=TAILS)
def test_draws_follow_the_tail(given):
    law, size = read(given), 20_000
    draws = law.draw(np.random.default_rng(1), size)
    points = law.ppf([0.02, 0.3, 0.6, 0.95, 0.995])
    tails = law.sf(points)
    gaps = (draws[:, None] > points).mean(axis=0) - tails
    assert np.all(np.abs(gaps) <= 4.5 * np.sqrt(tails * (1 - tails) / size))


@pytest.mark.parametrize(
    ("given", "values", "masses"),
    [
        (capped(stats.lomax(2), 300, "_pdf", "_cdf"), [300], [301**-2]),
        (capped(stats.lomax(2), 300, "_cdf"), [300], [301**-2]),
        (capped(stats.lomax(2), 300, "_pdf", "_ppf"), [300], [301**-2]),
        (capped(stats.expon(), 80, "_pdf", "_sf"), [80], [math.exp(-80)]),
        (zeros(0.3, stats.norm(1)), [0], [0.3]),
        (zeros(0.3, stats.pareto(3)), [0], [0.3]),
        (own({"_cdf": lambda x: 0.9 * stats.norm.cdf(x) + 0.1 * (x >= 1.7)}), [1.7], [0.1]),
        (own({"_cdf": lambda x: np.where(x < 5, stats.expon.cdf(x), 1)}), [5], [math.exp(-5)]),
        (own({"_cdf": stats.binom(2, 0.5).cdf}), [0, 1, 2], [0.25, 0.5, 0.25]),
        (
            own({"_cdf": lambda x: 0.5 * (x >= 1 / 3) + 0.5 * (x >= math.e)}),
            [1 / 3, math.e],
            [0.5] * 2,
        ),
        (only(stats.uniform(), "_pdf", "_cdf"), [], []),
        (only(stats.beta(0.2, 0.2), "_pdf", "_cdf"), [], []),
        (rl.layer(stats.lomax(2), 1, 8), [0, 8], [0.75, 0.01]),
        (rl.layer([0.1, 0.3, 0.7, 2], 0.3, 0.4), [0, 0.4], [0.5, 0.5]),
        ({3: 0.25, -1: 0.75}, [-1, 3], [0.75, 0.25]),
    ],
)
def test_atoms_are_found(given, values, masses):
    law = read(given)
    assert law.atoms[0].tolist() == values
    assert np.exp(law.atoms[1]) == pytest.approx(masses, rel=1e-7)
    jumps = law.sf(np.array(values) - 1e-12) - law.sf(values)
    assert jumps == pytest.approx(masses, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "tail", "end"),
    [
        (capped(stats.lomax(2), 300, "_cdf"), lomax_tail, 300),
        (only(stats.lognorm(1), "_pdf"), lognormal_tail, mp.inf),
        (zeros(0.9, stats.gamma(2)), lambda x: gamma_tail(2, x) / 10, mp.inf),
        (rl.layer(stats.lognorm(1), 2, 50), lambda x: lognormal_tail(x + 2), 50),
    ],
)
def test_moments_and_integrated_tails(given, tail, end):
    law = read(given)
    mean = mp.quad(tail, [0, 1, 10, end])
    second = mp.quad(lambda x: 2 * x * tail(x), [0, 1, 10, end])
    assert law.mean == pytest.approx(float(mean), rel=1e-8)
    assert law.variance == pytest.approx(float(second - mean**2), rel=1e-8)
    excess = float(mp.quad(tail, [20, 30, end]))
    assert np.exp(law.log_excess(20)) == pytest.approx(excess, rel=1e-6)
    assert law.integrated_tail()[0].sf(20) == pytest.approx(excess / float(mean), rel=1e-6)


def test_the_integrated_tail_of_a_heavy_lattice_law():
    exact = (mp.zeta(4, 2001) - 2000 * mp.zeta(5, 2001)) / mp.zeta(5)
    assert np.exp(read(stats.zipf(5)).log_excess(2000)) == pytest.approx(float(exact), rel=1e-6)


def test_a_histogram_with_narrow_bins():
    counts, edges = np.histogram(grid(stats.lognorm(2), 20_000), "fd")
    law = read(stats.rv_histogram((counts, edges), density=False))
    assert law.mean == pytest.approx(counts @ (edges[:-1] + edges[1:]) / 2 / 20_000, rel=1e-7)
    assert law.sf(edges[:-1]) == pytest.approx(np.cumsum(counts[::-1])[::-1] / 20_000, rel=1e-5)


@pytest.mark.parametrize(
    ("given", "mean", "variance"),
    [
        (only(stats.lomax(1), "_pdf"), math.inf, math.inf),
        (only(stats.lomax(1.5), "_pdf", "_cdf"), 2, math.inf),
        (stats.invweibull(0.7), math.inf, math.inf),  # SciPy's formula gives a negative mean
        (stats.levy_l(), -math.inf, math.inf),
        (stats.zipf(1.2), math.inf, math.inf),
        (stats.t(0.05), math.nan, math.inf),  # its density overflows to 0 at 1e154
        (mix(1e-6, stats.norm(), stats.norm(1e4)), 0.01, 100.9999),
        (mix(1e-5, stats.expon(), stats.expon(1e4)), 1.1, 1000.99),
        (stats.t(2), 0, math.inf),
        (only(stats.logistic(), "_pdf"), 0, math.pi**2 / 3),
    ],
)
def test_infinite_and_zero_moments(given, mean, variance):
    assert (read(given).mean, read(given).variance) == pytest.approx(
        (mean, variance), rel=1e-7, nan_ok=True
    )


@pytest.mark.parametrize("methods", [("_pdf", "_cdf"), ("_cdf",)])
def test_a_tilt_counts_the_atom_at_a_cap(methods):
    tilts, theta = read(capped(stats.expon(), 10, *methods)).tilts, 0.9
    atom = math.exp(10 * (theta - 1))
    total = (1 - atom) / (1 - theta) + atom
    assert tilts.cumulants(theta).kappa == pytest.approx(math.log(total), rel=1e-8)
    share = np.mean(tilts.sampler(theta)(np.random.default_rng(1), 100_000) == 10)
    assert abs(share - atom / total) < 4 * math.sqrt(atom / total / 100_000)


def test_a_law_knows_how_far_it_can_be_trusted():
    law = read(only(stats.expon(), "_cdf"))
    assert 25 < law.trusted[1] < 35  # where 1 − cdf keeps three digits, and none
    assert law.tail_error(40) == math.inf
    assert "extrapolated" in law.doubts("law", [40.0])[0]
    assert not law.doubts("law", [20.0])
    with pytest.raises(TiltOutOfReach):
        law.tilts.cumulants(0.9)
    # SciPy's density of this family is noise well before the cap, and the table stops there.
    assert read(capped(stats.tukeylambda(-0.2), 720, "_pdf", "_cdf")).tail_error(700) == math.inf
    # The atom of exp(−60) is lost in the cdf's round-off, so the last stretch is in doubt.
    assert 40 < read(capped(stats.expon(), 60, "_pdf", "_cdf")).trusted[1] < 60
    coin = {"_pmf": stats.geom(0.5).pmf, "_cdf": stats.geom(0.5).cdf}
    assert 30 < read(own_discrete(coin, 1, 60)).trusted[1] < 58


@pytest.mark.parametrize(
    ("given", "rate"),
    [
        (blend([(0.99, stats.expon()), (0.01, stats.norm(100, 5))], "_pdf", low=0), 1),
        (own({"_pdf": stats.pareto(2.5).pdf, "_sf": stats.pareto(2.5).sf}), 0),
        (only(stats.weibull_min(0.95), "_pdf"), 0),
        (only(stats.gamma(8), "_pdf"), 1),
    ],
)
def test_a_tail_is_judged_light_or_heavy_by_its_far_end(given, rate):
    assert read(given).tilt_range[1] == pytest.approx(rate, rel=0.02)


def test_an_unstated_support_is_found_where_the_density_underflows_first():
    assert read(own({"_pdf": stats.lognorm(0.9).pdf})).support == (0, math.inf)


def test_the_mean_excess_of_a_table():
    values, points = np.array([-3.0, 0, 0, 1, 10]), np.array([-5, -3, 0.5, 1, 9, 10, 11])
    direct = np.maximum(values - points[:, None], 0).mean(axis=1)
    assert np.exp(read(values).log_excess(points)) == pytest.approx(direct)


def test_a_tilt_beyond_any_table_is_refused():
    with pytest.raises(ValueError, match="beyond where the law can be evaluated") as caught:
        rl.tilt(stats.weibull_min(1.01), 1e6)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_users_discrete_laws():
    geometric = stats.geom(0.1)
    for method in ("pmf", "cdf", "sf"):
        law = read(own_discrete({f"_{method}": getattr(geometric, method)}, 1))
        assert law.sf([3, 100]) == pytest.approx([0.9**3, 0.9**100], rel=1e-6)
        assert law.mean == pytest.approx(10, rel=1e-6)
    cut = read(own_discrete({"_pmf": geometric.pmf, "_cdf": geometric.cdf}, 1, 100))
    assert np.exp(cut.log_mass(100)) == pytest.approx(0.9**99, rel=1e-9)
    heavy = read(own_discrete({"_sf": lambda k: (k + 2.0) ** -2}))
    assert heavy.sf([10, 1e6]) == pytest.approx([12**-2, (1e6 + 2) ** -2], rel=1e-6)
    assert heavy.mean == pytest.approx(math.pi**2 / 6 - 1, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        (own({"_pdf": lambda x: 2 * np.exp(-x)}, 0), "pdf adds up to 2"),
        (capped(stats.lomax(2), 300, "_pdf"), "pdf adds up to 0.99998.*_cdf"),
        (
            own({"_pdf": stats.expon.pdf, "_cdf": stats.gamma(2).cdf}, 0),
            "pdf and its cdf.*disagree",
        ),
        (own({"_cdf": stats.expon.cdf, "_ppf": stats.gamma(2).ppf}, 0), r"its ppf\(0.01\)"),
        (own({"_cdf": stats.expon.cdf, "_sf": stats.gamma(2).sf}, 0), "cdf and its sf"),
        (own({"_cdf": lambda x: 0.9 * stats.expon.cdf(x)}, 0), "from 0 to 1"),
        (own({"_cdf": lambda x: x + np.sin(20 * x) / 10}, 0, 0.95), "cdf falls"),
        (own({"_pdf": lambda x: np.exp(-x)}), "adds up to"),
        (own_discrete({"_pmf": lambda k: 0.5**k}), "pmf adds up to 2"),
        (own_discrete({"_pmf": stats.poisson(2).pmf, "_cdf": stats.poisson(3).cdf}), "disagree"),
        ({1: 0.5, 2: 0.4}, "add up to 0.9"),
        ({1: 1.2, 2: -0.2}, "the least is -0.2"),
        (own({}), "defines none"),
        (stats.Normal(mu=[0, 1]), "array parameters"),
    ],
)
def test_a_faulty_law_is_refused_with_the_cause(given, fault):
    with pytest.raises(ValueError, match=f"^claims.*{fault}"):
        as_law("claims", given)


def test_ties_are_as_fine_as_the_data():
    singles = read(np.float32([0.1, 0.2, 0.3]))
    assert 8 * singles.support[1] + 2 * singles.atoms[0][1] <= singles.past_ties(2.8, 10) < 2.8001
    assert read([0.1, 0.2]).past_ties(0.3, 2) >= 0.1 + 0.2
    assert read(stats.expon()).past_ties(0.3, 2) == 0.3


def test_a_layer_is_a_scipy_law():
    paid = rl.layer(stats.expon(scale=2), deductible=1, limit=3)
    first, last = math.exp(-0.5), math.exp(-2)
    assert paid.support() == (0, 3)
    assert paid.cdf([-1, 0, 3]) == pytest.approx([0, 1 - first, 1])
    assert paid.ppf([0.1, 0.99]).tolist() == [0, 3]
    assert paid.mean() == pytest.approx(2 * (first - last))
    assert paid.expect(lambda x: x**2) == pytest.approx(paid.var() + paid.mean() ** 2)
    assert set(paid.rvs(1000, random_state=1)) >= {0, 3}
    assert pickle.loads(pickle.dumps(paid)).sf(1) == pytest.approx(math.exp(-1))
    assert rl.layer(paid, 1, 1).mean() == pytest.approx(rl.layer(stats.expon(0, 2), 2, 1).mean())
    assert rl.layer(stats.poisson(3), 2, 1).pmf(1) == pytest.approx(stats.poisson.sf(2, 3))
    assert rl.layer(stats.uniform(), 2).mean() == 0
    with pytest.raises(ValueError, match="limit must be zero or positive"):
        rl.layer(stats.expon(), limit=-1)
