"""Laws as users bring them. Every reference here was computed without the library."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checks import assert_agrees, assert_consistent
from own_laws import blend, capped, grid, mix, only, own, zeros
from scipy import integrate, signal, special, stats

import rarelib as rl
from rarelib.models._sums.sum_tail import _merged

N = {"n": 10_000, "rng": 1}
POLICY = stats.lognorm(1.5, scale=2000)
SMALL_COUNTS = stats.rv_discrete(values=([0, 1, 2, 3], [0.7, 0.2, 0.07, 0.03]))
TWO_NORMALS = stats.Mixture([stats.Normal(mu=-1), stats.Normal(sigma=3)], weights=[0.9, 0.1])


def assert_near(estimate, reference, digits=5, rel_error=0.1):
    """As `assert_agrees`, for a reference that was rounded to so many digits."""
    assert not estimate.warnings and estimate.rel_error <= rel_error, estimate
    rounding = 10 ** (math.floor(math.log10(abs(reference))) + 1 - digits) / 2
    assert abs(estimate.value - reference) <= 4 * estimate.std_error + rounding, estimate


@pytest.mark.parametrize(
    ("summand", "terms", "threshold", "reference"),
    [
        (stats.zipf(5), 2, 10_000, 4.8230e-17),
        (np.float32([0.1, 0.2, 0.3]), 10, 2.8, 1.8629e-4),
        (zeros(0.9, stats.gamma(2)), 10, 30, 3.0967e-8),
        (TWO_NORMALS, 2, 9, 3.1036e-4),
        (stats.make_distribution(stats.gamma)(a=2), 2, 9, 0.021226),
        (stats.pearson3(0.5, 100, 20), 10, 1400, 1.6427e-8),
        (mix(0.01, stats.norm(-1, 1), stats.norm(10, 1)), 10, 60, 2.1946e-11),
        (stats.poisson_binom([0.1, 0.01, 0.3]), 10, 20, 1.0496e-15),
    ],
)
def test_sums(summand, terms, threshold, reference):
    assert_near(rl.sum_tail(summand, terms, threshold, **N), reference)
    if isinstance(summand, np.ndarray) or reference in (4.8230e-17, 3.0967e-8, 1.0496e-15):
        assert rl.exact.sum_tail(summand, terms, threshold) == pytest.approx(reference, rel=1e-4)


@pytest.mark.parametrize(
    ("counts", "claims", "threshold", "reference"),
    [
        (stats.poisson(10), capped(stats.lomax(2), 300, "_pdf", "_cdf"), 320, 9.0617e-6),
        (stats.poisson(10), rl.layer(stats.lomax(2), limit=300), 320, 9.0617e-6),
        (SMALL_COUNTS, stats.gamma(2), 30, 7.1041e-10),
        (stats.binom(2, 1), stats.zipf(5), 10_000, 4.8230e-17),
    ],
)
def test_compound_sums(counts, claims, threshold, reference):
    assert_near(rl.compound_tail(counts, claims, threshold, **N), reference)
    exact = rl.exact.compound_tail(counts, claims, threshold, method="fft")
    assert exact == pytest.approx(reference, rel=1e-4)


def test_a_policy_limit_keeps_its_atom():
    year = rl.Compound(stats.poisson(100), capped(POLICY, 1e6, "_pdf", "_cdf"))
    assert_near(
        rl.value_at_risk(year, 0.995, n=50_000, rng=1), 1.37661e6, digits=6, rel_error=0.005
    )
    assert rl.exact.value_at_risk(year, 0.995) == pytest.approx(1.37661e6, rel=1e-5)


@pytest.mark.parametrize(
    ("claims", "capital", "premium_rate", "reference", "digits"),
    [
        (stats.zipf(5), 2000, 2.5, 6.9067e-12, 5),
        (capped(stats.lomax(2), 300, "_cdf"), 400, 1.3, 1.9202e-4, 5),
        (only(stats.lognorm(1), "_pdf"), 200, 1.9785, 2.019e-5, 4),
    ],
)
def test_ruin(claims, capital, premium_rate, reference, digits):
    model = {"premium_rate": premium_rate, "claim_rate": 1}
    assert_near(rl.ruin_probability(claims, capital, **model, **N), reference, digits)
    low, high = rl.exact.ruin_bounds(claims, capital, cells=4000, **model)
    assert low < reference < high < 1.2 * low


def test_ruin_with_a_capital_just_above_the_policy_limit():
    claims, model = rl.layer(stats.lomax(4), limit=1000), {"premium_rate": 0.6, "claim_rate": 1}
    low, high = rl.exact.ruin_bounds(claims, 1030, **model)
    estimate = rl.ruin_probability(claims, 1030, **model, **N)
    assert_agrees(estimate, math.sqrt(low * high), rel_error=0.02)


def test_a_walk_with_capped_steps():
    step = capped(stats.expon(-2), 8, "_pdf", "_cdf")
    estimate = rl.level_crossing(step, 30, **N)
    assert not estimate.warnings and estimate.rel_error < 0.02
    assert abs(estimate.value - 1.898e-12) < 4 * math.hypot(estimate.std_error, 1e-15)


def test_a_histogram_with_narrow_bins():
    loss = stats.rv_histogram(np.histogram(grid(stats.lognorm(2), 20_000), "fd"), density=False)
    assert_near(rl.expected_shortfall(loss, 0.999, **N), 965.85)
    assert rl.exact.expected_shortfall(loss, 0.999) == pytest.approx(965.85, rel=1e-5)


def test_profits_and_losses():
    results = np.linspace(-7.4, 2.5, 100)
    assert rl.value_at_risk(results, 0.95).value == pytest.approx(2.0)
    assert rl.expected_shortfall(results, 0.95).value == pytest.approx(2.3)
    assert rl.value_at_risk(results, 0.001).ci()[0] == -math.inf


def test_exact_values_where_scipy_gives_noise():
    shortfall = rl.exact.expected_shortfall(stats.jf_skew_t(8, 4), 0.99)
    assert shortfall == pytest.approx(6.26590, rel=1e-6)
    assert rl.exact.value_at_risk(stats.zipf(1.2), 0.999) == pytest.approx(5.717e14, rel=1e-4)


@pytest.mark.parametrize("horizon", [1e12, 1e300])
def test_a_very_long_horizon(horizon):
    ruin = rl.exact.exponential_ruin(1, 100, premium_rate=2, claim_rate=1, horizon=horizon)
    assert ruin == pytest.approx(math.exp(-50) / 2, rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "crude", "hazard-twisting"])
def test_a_shortfall_at_the_cap_needs_no_more_draws(method):
    loss = capped(stats.lomax(2), 5, "_pdf", "_cdf")
    estimate = rl.expected_shortfall(loss, 0.99, method=method, **N)
    assert (estimate.value, estimate.std_error, estimate.warnings) == (5, 0, ())


def test_a_tie_between_caps_is_no_exceedance():
    # Two claims of min(X, 0.1) for exponential X never exceed 0.2, but three may.
    counts, claims = {2: 0.999, 3: 0.001}, rl.layer(stats.expon(), limit=0.1)
    y = (np.arange(4000) + 0.5) / 40_000
    shortfalls = np.append(math.exp(-0.1), np.exp(y - 0.1) / 40_000)  # of a claim below the cap
    three = signal.fftconvolve(signal.fftconvolve(shortfalls, shortfalls), shortfalls)
    reference = 0.001 * three[:4001].sum()
    assert rl.exact.compound_tail(counts, claims, 0.2) == pytest.approx(reference, rel=1e-4)
    assert_near(rl.compound_tail(counts, claims, 0.2, **N), reference, digits=3)


@pytest.mark.parametrize("threshold", [4040, 6800])
def test_a_sum_that_needs_the_cap_and_a_second_jump(threshold):
    def tail(x):
        return (1 + x) ** -3.0

    # The first term is at the cap, or has a density; the second must make up the rest.
    gap = threshold - 4000
    below = integrate.quad(
        lambda x: 3 * (1 + x) ** -4 * tail(threshold - x), gap, 4000, epsabs=0, points=[3900]
    )[0]
    estimate = rl.sum_tail(rl.layer(stats.lomax(3), limit=4000), 2, threshold, **N)
    assert_agrees(estimate, tail(4000) * tail(gap) + below, rel_error=0.02)


def test_a_layer_is_exhausted_exactly_twice():
    model = stats.poisson(10), rl.layer(stats.lomax(1.5), 100, 50), 100
    assert_agrees(rl.compound_tail(*model, **N), rl.exact.compound_tail(*model), rel_error=0.03)
    assert rl.exact.value_at_risk(rl.Compound(*model[:2]), 0.995) == 50


ZERO_MODIFIED = {0: 0.9} | {k: 0.1 * stats.poisson(40).pmf(k) for k in range(1, 150)}
COUNTS = {
    "logser": stats.logser(0.9),
    "betabinom": stats.betabinom(60, 2, 7),
    "zipf": stats.zipf(3.5),
    "yulesimon": stats.yulesimon(1.5),
    "observed": np.array([12, 17, 9, 31, 17, 22]),
    "zero-modified": ZERO_MODIFIED,
    "rare catastrophe": {10: 1 - 1e-9, 90: 1e-9},
}


def masses_of(counts, last):
    """P(N = 0), ..., P(N = last)."""
    if isinstance(counts, np.ndarray):
        return np.bincount(counts, minlength=last + 1) / counts.size
    if isinstance(counts, dict):
        return np.bincount(list(counts), list(counts.values()), last + 1)
    return counts.pmf(np.arange(last + 1))


def gamma_tail(counts, x):
    k, masses = np.arange(1, 3001), masses_of(counts, 3000)
    beyond = counts.sf(3000) if hasattr(counts, "sf") else 0
    return masses[1:] @ special.gammaincc(2 * k, x) + beyond


@pytest.mark.parametrize("name", COUNTS)
def test_any_law_of_counts(name):
    counts, claims, reference = COUNTS[name], stats.gamma(2), gamma_tail(COUNTS[name], 160)
    for method in ("auto", "big-jump-mixture"):
        assert_agrees(rl.compound_tail(counts, claims, 160, method=method, **N), reference)
    for method in ("series", "fft"):
        exact = rl.exact.compound_tail(counts, claims, 160, method=method)
        assert exact == pytest.approx(reference, rel=1e-5)


@pytest.mark.parametrize("name", ["zipf", "observed", "zero-modified"])
def test_risk_measures_with_any_law_of_counts(name):
    year = rl.Compound(COUNTS[name], stats.gamma(2))
    quantile = rl.exact.value_at_risk(year, 0.999)
    assert gamma_tail(COUNTS[name], quantile) == pytest.approx(0.001, rel=1e-7)
    assert_agrees(rl.value_at_risk(year, 0.999, **N), quantile)
    # E(S − v)⁺ is E S − v + E(v − S)⁺, and only small counts matter to the last.
    k, masses = np.arange(1, 3001), masses_of(COUNTS[name], 3000)
    short = quantile * special.gammainc(2 * k, quantile)
    short -= 2 * k * special.gammainc(2 * k + 1, quantile)
    mean = 2 * (COUNTS[name].mean() if name == "zipf" else masses[1:] @ k)
    shortfall = quantile + (mean - quantile + masses @ np.append(quantile, short)) / 0.001
    assert rl.exact.expected_shortfall(year, 0.999) == pytest.approx(shortfall, rel=1e-5)
    assert_agrees(rl.expected_shortfall(year, 0.999, **N), shortfall)


def test_heavy_counts_of_heavy_claims():
    counts, claims, x = stats.zipf(3), stats.zipf(2.5), 150
    below, one, reference = np.ones(1), claims.pmf(np.arange(x + 1)), counts.sf(x)
    for k in range(1, x + 1):
        below = np.convolve(below, one)[: x + 1]
        reference += counts.pmf(k) * (1 - below.sum())
    assert_agrees(rl.compound_tail(counts, claims, x, **N), reference, rel_error=0.02)
    assert rl.exact.compound_tail(counts, claims, x) == pytest.approx(reference, rel=1e-6)


def test_counts_without_a_mean():
    year = rl.Compound(stats.zipf(1.8), stats.gamma(2))
    assert rl.expected_shortfall(year, 0.99).value == math.inf
    assert_agrees(rl.value_at_risk(year, 0.99, **N), rl.exact.value_at_risk(year, 0.99))


def normal_tail(mean, x):
    k = np.arange(1, 200)
    return stats.poisson(2).pmf(k) @ stats.norm.sf(x, mean * k, k**0.5) + math.exp(-2) * (x < 0)


@pytest.mark.parametrize(("mean", "threshold"), [(1, 30), (0, 12), (-1, 5), (-3, -1), (-1, 0)])
def test_claims_of_either_sign(mean, threshold):
    estimate = rl.compound_tail(stats.poisson(2), stats.norm(mean), threshold, **N)
    assert_agrees(estimate, normal_tail(mean, threshold))


@pytest.mark.parametrize(("mean", "level"), [(0.5, 0.9999), (-3, 0.7)])
def test_a_quantile_with_claims_of_either_sign(mean, level):
    year = rl.Compound(stats.poisson(2), stats.norm(mean))
    estimate = rl.value_at_risk(year, level, method="big-jump-mixture", **N)
    low, high = (estimate.value + side * 4 * estimate.std_error for side in (-1, 1))
    assert not estimate.warnings and normal_tail(mean, low) > 1 - level > normal_tail(mean, high)


def test_ruin_with_recoveries():
    # Laplace claims overshoot like exponential ones, so ruin has the chance (1 − γ) exp(−γu).
    root = (math.sqrt(17) - 1) / 4  # solves 1 / (1 − γ²) = 1 + 2γ
    estimate = rl.ruin_probability(stats.laplace(), 20, premium_rate=2, claim_rate=1, **N)
    assert_agrees(estimate, (1 - root) * math.exp(-20 * root))


def test_waits_with_an_atom():
    model = {"premium_rate": 2, "interarrival": capped(stats.expon(), 1.5, "_pdf", "_cdf")}
    q = 0.0
    for _ in range(300):  # q = E exp(−2 (1 − q) W)
        rate = 1 + 2 * (1 - q)
        q = -math.expm1(-1.5 * rate) / rate + math.exp(-1.5 * rate)
    reference = q * math.exp(-30 * (1 - q))
    assert rl.exact.exponential_ruin(1, 30, **model) == pytest.approx(reference, rel=1e-6)
    assert_agrees(rl.ruin_probability(stats.expon(), 30, **model, **N), reference)


def test_a_distant_cap_does_not_hide_ruin_by_a_moderate_claim():
    model = {"premium_rate": 1, "claim_rate": 1, "horizon": 50, "n": 3000}
    limited = rl.ruin_probability(rl.layer(stats.lomax(3), limit=1e5), 100, rng=1, **model)
    assert_consistent(limited, rl.ruin_probability(stats.lomax(3), 100, rng=2, **model))


def test_an_event_beyond_what_is_known_of_a_law():
    law = only(stats.lomax(3), "_cdf")  # 1 − cdf is round-off from about 2e5 on
    assert_agrees(rl.sum_tail(law, 3, 500, **N), rl.exact.sum_tail(stats.lomax(3), 3, 500))
    assert "extrapolated" in rl.sum_tail(law, 3, 1e7, **N).warnings[-1]
    assert "extrapolated" in rl.value_at_risk(law, 1 - 1e-15, **N).warnings[-1]
    ruin = rl.ruin_probability(law, 1e7, premium_rate=1, claim_rate=1, **N)
    assert "extrapolated" in ruin.warnings[-1]
    with pytest.raises(ValueError, match="further out"):
        rl.exact.compound_tail(stats.poisson(3), law, 1e7)
    with pytest.raises(ValueError, match="further out"):
        rl.exact.ruin_bounds(law, 1e7, premium_rate=1, claim_rate=1, cells=1000)


def test_an_error_bar_is_no_smaller_than_the_laws_own_error():
    estimate = rl.sum_tail(only(stats.lomax(3), "_cdf"), 2, 8000, n=100_000, rng=1)
    assert estimate.rel_error > 2**-53 / 8001.0**-3  # round-off in 1 − cdf
    assert_agrees(estimate, rl.exact.sum_tail(stats.lomax(3), 2, 8000))


def test_an_unknown_tail_that_does_not_matter_raises_no_warning():
    law, reference = only(stats.gamma(2), "_cdf"), stats.gamma(100).sf(200)
    assert_agrees(rl.sum_tail(law, 50, 200, **N), reference)


def test_a_proposal_must_cover_an_atom():
    summand = zeros(0.5, stats.lomax(2))
    with pytest.raises(ValueError, match="atoms included"):
        rl.sum_tail(summand, 2, 50, proposal=stats.lomax(1))
    estimate = rl.sum_tail(summand, 2, 50, proposal=zeros(0.3, stats.lomax(0.5)), **N)
    assert_agrees(estimate, 51.0**-2 / 2 + rl.exact.sum_tail(stats.lomax(2), 2, 50) / 4)


@pytest.mark.parametrize("unit", [None, 200.0])
def test_many_observed_claims(unit):
    claims = 2500 + grid(stats.lomax(2.9, scale=62_000), 20_000)
    whole = np.rint(claims / 200).astype(np.intp)
    claims = claims if unit is None else whole * unit
    year = rl.Compound(stats.poisson(20_000), claims)
    quantile = rl.exact.value_at_risk(year, 0.995)
    # A plain transform on the same lattice, which wraps around far from the bulk.
    transform = np.fft.rfft(np.bincount(whole, minlength=2**19) / whole.size)
    masses, first = np.fft.irfft(np.exp(20_000 * (transform - 1))), whole.sum() - 2**18
    reference = first + np.searchsorted(np.roll(masses, -first).cumsum(), 0.995)
    shift = claims.sum() - 200 * whole.sum()
    assert quantile == pytest.approx(200 * reference + shift, rel=1e-9 if unit else 2e-6)
    assert_agrees(rl.value_at_risk(year, 0.995, **N), quantile, rel_error=2e-4)


@pytest.mark.parametrize("law", [stats.lomax(1.2), stats.uniform(), stats.t(4)])
def test_merging_keeps_three_moments_and_nearly_the_fourth(law):
    values = stats.zscore(grid(law, 20_000))
    merged, chances = _merged(values, np.full(values.size, 1 / values.size))
    changes = [chances @ merged**k - np.mean(values**k) for k in range(5)]
    assert merged.size < 200 and np.abs(changes[:4]).max() < 1e-9 and abs(changes[4]) < 1e-3


def tail_of_normal_mixture(parts, terms, threshold):
    """Given how many terms come from each (weight, mean), their sum is normal."""
    weights, means = np.transpose(parts)
    shares = [k for k in itertools.product(range(terms + 1), repeat=len(parts)) if sum(k) == terms]
    tails = stats.norm.sf(threshold, np.dot(shares, means), math.sqrt(terms))
    return stats.multinomial(terms, weights).pmf(shares) @ tails


@pytest.mark.parametrize(
    ("parts", "terms", "threshold"),
    [
        ([(1 - 1e-8, 10), (1e-8, 110)], 4, 151),  # two jumps, or one and a rare rest
        ([(1 - 1e-6, 0), (1e-6, 400)], 3, 8),  # one jump, or none
        ([(1 - 1e-5 - 1e-10, 0), (1e-5, 30), (1e-10, 200)], 5, 239),  # one of each, and a rest
    ],
)
def test_every_route_past_a_far_mode_is_found(parts, terms, threshold):
    law = blend([(weight, stats.norm(mean)) for weight, mean in parts], "_pdf", "_cdf", "_sf")
    reference = tail_of_normal_mixture(parts, terms, threshold)
    assert_agrees(rl.sum_tail(law, terms, threshold, **N), reference)
    counts = {terms - 1: 0.5, terms: 0.5}
    reference = (reference + tail_of_normal_mixture(parts, terms - 1, threshold)) / 2
    assert_agrees(rl.compound_tail(counts, law, threshold, **N), reference)


def test_a_discrete_law_with_a_far_mode():
    law = blend([(1 - 1e-6, stats.poisson(2)), (1e-6, stats.poisson(400))], "_pmf", low=0)
    usual = (1 - 1e-6) ** 3
    assert_agrees(rl.sum_tail(law, 3, 17.5, **N), 1 - usual * stats.poisson(6).cdf(17))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_shortfalls_do_not_depend_on_the_unit(unit):
    one, many = stats.invgamma(3.5), rl.Compound(stats.poisson(3), stats.triang(0.2, 1, 5))
    scaled = stats.invgamma(3.5, scale=unit)
    reference = unit * one.expect(lb=one.ppf(0.99), conditional=True)
    assert rl.exact.expected_shortfall(scaled, 0.99) == pytest.approx(reference)
    assert_agrees(rl.expected_shortfall(scaled, 0.99, **N), reference)
    year = rl.Compound(stats.poisson(3), stats.triang(0.2, unit, 5 * unit))
    reference = unit * rl.exact.expected_shortfall(many, 0.9999)
    assert rl.exact.expected_shortfall(year, 0.9999) == pytest.approx(reference, rel=1e-5)


def test_self_normalising_takes_a_density_up_to_a_factor():
    bell = own({"_pdf": lambda x: np.exp(-x * x / 2)})
    method = "self-normalised"
    assert_agrees(rl.importance_sampling(np.square, bell, stats.norm(0, 2), method=method, **N), 1)
    with pytest.raises(ValueError, match=r"adds up to 2\.5"):
        rl.importance_sampling(np.square, bell, stats.norm(0, 2))


def test_a_law_with_only_draws_serves_crude_simulation():
    class Drawn(stats.rv_continuous):
        def _rvs(self, size=None, random_state=None):
            return random_state.gamma(2, size=size)

    law, crude = Drawn(a=0)(), {"method": "crude", **N}
    assert_agrees(rl.value_at_risk(law, 0.9, **crude), stats.gamma(2).ppf(0.9))
    estimate = rl.tail_probability(lambda x: x.sum(axis=1), [law] * 2, 8, **crude)
    assert_agrees(estimate, stats.gamma(4).sf(8))
    with pytest.raises(ValueError, match="only _rvs"):
        rl.sum_tail(law, 2, 30)


@pytest.mark.parametrize(
    "law",
    [stats.poisson(1e6), stats.poisson(1e12), stats.nbinom(1e4, 1e-4), stats.binom(1e10, 0.3)],
)
def test_counts_with_a_huge_mean(law):
    quantile = rl.exact.value_at_risk(law, 0.99)
    assert law.sf(quantile) <= 0.01 < law.sf(quantile - 1)


class PicklingExecutor(ThreadPoolExecutor):
    """Sends each task as a process pool would."""

    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))


def test_proposals_can_be_sent_to_another_process():
    claims = rl.layer(stats.fisk(3), limit=50)
    waits = {"premium_rate": 2, "interarrival": stats.gamma(2), "horizon": 9}
    for run in (
        lambda **options: rl.expected_shortfall(
            rl.Compound({1: 1 - 1e-7, 9: 1e-7}, claims), 1 - 1e-9, **options
        ),
        lambda **options: rl.ruin_probability(stats.fisk(3), 60, **waits, **options),
    ):
        with PicklingExecutor(1) as pool:
            assert run(n=500, rng=1, workers=pool) == run(n=500, rng=1)


def test_a_billion_terms_from_a_table():
    estimate = rl.sum_tail([0, 1], 10**9, 5e8 + 1e5, **N)
    assert_agrees(estimate, stats.binom(10**9, 0.5).sf(5e8 + 1e5))
