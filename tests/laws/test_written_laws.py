"""Subclasses as people write them: textbook formulas, constructors and lookups."""

import math
import pickle

import numpy as np
import pytest
from checks import assert_agrees
from scipy import special, stats

import rarelib as rl
from rarelib.laws import as_law

POISSON = stats.poisson(3)


def counts(formula, hook="_pmf", **support):
    return type("Counts", (stats.rv_discrete,), {hook: lambda self, k: formula(k)})(**support)


def sizes(hook, formula, **support):
    return type("Sizes", (stats.rv_continuous,), {hook: lambda self, x: formula(x)})(**support)


class Rate(stats.rv_continuous):
    def __init__(self, rate):
        super().__init__(a=0)
        self.rate = rate

    def _pdf(self, x):
        return self.rate * np.exp(-self.rate * x)


class RateWithDefault(Rate):
    """SciPy can freeze this one, but with a rate of 1."""

    def __init__(self, rate=1, **ignored):
        super().__init__(rate)


@pytest.mark.parametrize("kind", [Rate, RateWithDefault])
def test_a_law_keeps_what_its_constructor_was_given(kind):
    assert_agrees(rl.sum_tail(kind(2), 3, 12, n=10_000, rng=1), stats.gamma.sf(24, 3))
    handed_back = pickle.loads(pickle.dumps(rl.Compound(stats.poisson(1), kind(2)).claims))
    assert handed_back.pdf(1) == pytest.approx(2 * math.exp(-2))


@pytest.mark.parametrize(
    ("pmf", "support", "twin"),
    [
        (lambda k: math.exp(-3) * 3**k / math.factorial(k), {}, POISSON),
        (lambda k: 3 ** int(k) / math.factorial(int(k)) * math.exp(-3), {}, POISSON),
        (lambda k: math.comb(50, k) * 0.1**k * 0.9 ** (50 - k), {"b": 50}, stats.binom(50, 0.1)),
        (lambda k: {0: 0.25, 1: 0.5, 2: 0.25}[k], {"b": 2}, stats.binom(2, 0.5)),
        (lambda k: [0.25, 0.5, 0.25][k], {}, stats.binom(2, 0.5)),
        (lambda k: np.array([0.25, 0.5, 0.25])[k], {"b": 2}, stats.binom(2, 0.5)),
        (lambda k: np.array([0.25, 0.5, 0.25])[k.astype(int)], {}, stats.binom(2, 0.5)),
        (lambda k: [math.exp(-3) * 3**j / math.factorial(j) for j in map(int, k)], {}, POISSON),
        (lambda k: 0.5 ** (k + 1), {}, stats.geom(0.5, loc=-1)),
    ],
    ids=["factorial", "int", "comb", "dict", "list", "array", "no end", "loop", "powers of two"],
)
def test_a_textbook_pmf_is_trusted_far_out(pmf, support, twin):
    law, k = as_law("law", counts(pmf, **support)), np.arange(48)
    assert law.sf(k) == pytest.approx(twin.sf(k), rel=1e-9)
    assert not law.doubts("law", k)


@pytest.mark.parametrize("factorial", [special.factorial, math.factorial])
def test_a_pmf_that_overflows_serves_up_to_there_and_warns_beyond(factorial):
    law = counts(lambda k: math.exp(-80) * 80.0**k / factorial(k))
    assert_agrees(rl.sum_tail(law, 3, 300, n=10_000, rng=1), stats.poisson.sf(300, 240))
    assert as_law("law", law).doubts("law", 160)
    assert rl.sum_tail(law, 1, 170, n=10_000, rng=1).warnings


@pytest.mark.parametrize("twin", [stats.lomax(3, scale=10), stats.weibull_min(0.6, scale=5)])
def test_differences_of_a_cdf_are_not_trusted_in_its_round_off(twin):
    law = counts(lambda k: twin.cdf(k + 1) - twin.cdf(k))
    near, far = np.floor(twin.isf([1e-6, 1e-14]))
    assert_agrees(rl.sum_tail(law, 1, near, n=10_000, rng=1), twin.sf(near + 1))
    assert rl.sum_tail(law, 1, far, n=10_000, rng=1).warnings


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (counts(lambda k: 14.0**k / 15.0 ** (k + 1)), stats.geom(1 / 15, loc=-1)),
        (counts(lambda k: ((1 - 0.7 ** (k + 1)) - (1 - 0.7**k)) / 0.7, a=1), stats.geom(0.3)),
        (counts(lambda k: 1 - 0.7**k, "_cdf", a=1), stats.geom(0.3)),
        (counts(stats.binom(40, 0.1).cdf, "_cdf", b=40), stats.binom(40, 0.1)),
    ],
    ids=["overflow", "rescaled round-off", "cdf", "bounded cdf"],
)
def test_a_lost_tail_is_noticed_in_a_term_and_in_a_count(law, twin):
    near, options = twin.isf(1e-3), {"n": 10_000, "rng": 1}
    far = next(k for k in range(1000) if twin.sf(k) < 1e-18)
    assert_agrees(rl.sum_tail(law, 1, near, **options), twin.sf(near))
    assert_agrees(rl.compound_tail(law, [1], near, **options), twin.sf(near))
    assert rl.sum_tail(law, 1, far, **options).warnings
    assert "counts" in rl.compound_tail(law, stats.uniform(1, 0.01), far, **options).warnings[-1]


def test_a_cdf_that_adds_up_its_masses_is_not_asked_for_a_billion_of_them():
    law = counts(lambda k: sum(0.3 * 0.7**j for j in range(int(k) + 1)), "_cdf")
    assert_agrees(rl.sum_tail(law, 2, 30, n=10_000, rng=1), stats.nbinom.sf(30, 2, 0.3))


def test_factorials_in_a_power_tail_are_refused_with_a_remedy():
    f = math.factorial
    with pytest.raises(ValueError, match=r"too slow.*gammaln"):
        as_law("law", counts(lambda k: 4 * f(4) * f(k - 1) / f(k + 4), a=1))


LOSS = stats.lognorm(1.5)


@pytest.mark.parametrize(
    ("cdf", "isf"),
    [
        (
            lambda x: (LOSS.cdf(x + 100) - LOSS.cdf(100)) / (1 - LOSS.cdf(100)),
            lambda tail: LOSS.isf(tail * LOSS.sf(100)) - 100,
        ),
        (lambda x: (1 - np.exp(-x)) ** 1000, lambda tail: -np.log(1 - (1 - tail) ** 0.001)),
        (lambda x: 1 - (1 + 0.001 * x) ** -1000, stats.genpareto(0.001).isf),
    ],
    ids=["excess", "largest", "Pareto"],
)
def test_a_cdf_may_lose_a_few_digits(cdf, isf):
    tails, law = np.array([0.5, 1e-2, 1e-6]), as_law("law", sizes("_cdf", cdf, a=0))
    assert law.isf(tails) == pytest.approx(isf(tails))
    far = isf(1e-11)  # the tail does not end where its digits do
    assert law.doubts("law", far) or law.sf(far) == pytest.approx(1e-11, rel=1e-3)


@pytest.mark.parametrize(("a", "b"), [(2, 0.4), (0.5, 0.3), (2, 0.2)])
def test_a_density_may_have_a_pole_at_its_upper_end(a, b):
    law = sizes("_pdf", lambda x: x ** (a - 1) * (1 - x) ** (b - 1) / special.beta(a, b), a=0, b=1)
    x = 1 - np.array([0.5, 1e-3, 1e-6])
    assert as_law("law", law).sf(x) == pytest.approx(stats.beta.sf(x, a, b), rel=1e-4)


def test_a_narrow_density_far_from_zero_is_found():
    part = sizes("_pdf", lambda x: stats.norm.pdf(x, 25.45, 0.001))
    assert_agrees(rl.sum_tail(part, 4, 101.812, n=10_000, rng=1), stats.norm.sf(6))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_returned_law_gives_expectations_in_any_unit(unit):
    paid = rl.layer(stats.lomax(2.5, scale=unit), unit)
    assert paid.expect() == pytest.approx(unit * 2**-1.5 / 1.5)
    assert paid.expect(lambda x: max(x - unit, 0)) == pytest.approx(unit * 3**-1.5 / 1.5)
    assert paid.expect(lb=unit, conditional=True) == pytest.approx(3 * unit)
    tilted = rl.tilt(stats.weibull_min(2, scale=unit), 1 / unit)
    assert tilted.expect(lambda x: 1.0) == pytest.approx(1)


def test_a_returned_table_keeps_the_digits_of_its_tail():
    assert rl.layer(stats.poisson(4), limit=60).sf(40) == pytest.approx(stats.poisson.sf(40, 4))
