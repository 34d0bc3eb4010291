"""What ``method="auto"`` costs where little is to be gained: common events, and small runs.

The rule is that, at probabilities from 1e-1 to 1e-4, ``auto`` takes no longer than twice crude
simulation for the same error, plus the time to draw 2e7 normals. A row is the worst share of
that allowance. Crude simulation is timed on a short run and scaled to the draws that its error
needs, at most (1 − p) / (p × error²). A general method's crude form is `rl.expectation`.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special, stats

import rarelib as rl
from benchmarks.measure import Ratio, seconds_a_normal, timed

Call = Callable[..., rl.Estimate]

CHANCES = 1e-1, 1e-2, 1e-3, 1e-4
ERROR = 0.05
CRUDE_DRAWS = 20_000

MARKET = rl.BlackScholes(50, 0.05, 0.3)
YEAR = rl.Compound(stats.poisson(10), stats.gamma(2))
HEAVY_YEAR = rl.Compound(stats.poisson(10), stats.lognorm(1.5))
BRIDGE = rl.Network(
    [(a, b, stats.gamma(2)) for a, b in [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]], 0, 3
)


def _where(tail: Callable[[float], float], p: float, low: float, high: float) -> float:
    return optimize.brentq(lambda x: math.log(tail(x) / p), low, high, rtol=1e-2)


def _path_quantile(length: Callable[[np.ndarray], np.ndarray], p: float) -> float:
    return float(np.quantile(length(BRIDGE.sample(200_000, rng=1)), 1 - p))


def _step(rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
    return states + rng.normal(-0.5, 1, states.shape)


def _models(p: float) -> dict[str, Call]:
    """Return a call of each estimator that has a crude method, on an event of chance about p."""
    z, rise = float(-special.ndtri(p)), math.log(0.56 / p)  # P(N(-0.5, 1) walk > b) ≈ 0.56 exp(-b)
    chain = [[-1, 1], [2, -2]], [1, 4]
    buffer = _where(partial(rl.exact.mmpp_crossing, *chain, drain_rate=3), p, 1, 40)
    total = _where(partial(rl.exact.compound_tail, YEAR.counts, YEAR.claims), p, 20, 80)
    lomax, place = stats.lomax(2.5), CHANCES.index(p)
    renewal = partial(rl.ruin_probability, interarrival=stats.weibull_min(1.5))
    return {
        "tail_probability": partial(
            rl.tail_probability, lambda x: x.sum(axis=1), [stats.norm()] * 9, 3 * z
        ),
        "hitting_probability": lambda **options: rl.hitting_probability(
            _step, [0.0], lambda x: x[:, 0], rise, stop=lambda x: x[:, 0] < -3, **options
        ),
        "level_crossing": partial(rl.level_crossing, stats.norm(-0.5, 1), rise),
        "ruin_probability": partial(
            rl.ruin_probability, stats.expon(), 2 * math.log(0.5 / p), premium_rate=2, claim_rate=1
        ),
        "ruin_probability, lognormal claims by a deadline": partial(
            renewal, stats.lognorm(0.5), (6, 12, 18, 24)[place], premium_rate=1.5, horizon=200
        ),
        "ruin_probability, capped claims": partial(
            renewal, rl.layer(lomax, limit=50), (0.4, 8, 29, 47)[place], premium_rate=3
        ),
        "compound_tail": partial(rl.compound_tail, YEAR.counts, YEAR.claims, total),
        "compound_tail, heavy": partial(
            rl.compound_tail,
            HEAVY_YEAR.counts,
            HEAVY_YEAR.claims,
            30 + HEAVY_YEAR.claims.isf(p / 10),
        ),
        "sum_tail": partial(rl.sum_tail, stats.expon(), 10, stats.gamma(10).isf(p)),
        "sum_tail, heavy": partial(rl.sum_tail, lomax, 10, 6 + lomax.isf(p / 10)),
        "value_at_risk": partial(rl.value_at_risk, HEAVY_YEAR, 1 - p),
        "expected_shortfall": partial(rl.expected_shortfall, YEAR, 1 - p),
        "mmpp_crossing": partial(rl.mmpp_crossing, *chain, buffer, drain_rate=3),
        "price": partial(rl.price, rl.AsianOption(51 * math.exp(0.175 * z), 1, 64), MARKET),
        "shortest_path_tail": partial(
            rl.shortest_path_tail, BRIDGE, _path_quantile(BRIDGE.shortest_path, p)
        ),
        "longest_path_tail": partial(
            rl.longest_path_tail, BRIDGE, _path_quantile(BRIDGE.longest_path, p)
        ),
    }


def _general(p: float) -> tuple[dict[str, Call], Call]:
    """Return a call of each general method on P(X + Y > t) = p, and their crude form."""
    t = -math.sqrt(2) * float(special.ndtri(p))

    def hit(x: np.ndarray) -> np.ndarray:
        return x.sum(axis=1) > t

    def pairs(rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.standard_normal((size, 2))

    def controlled(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        return hit(x := pairs(rng, size)), x.sum(axis=1)

    def labelled(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        return hit(x := pairs(rng, size)), x[:, 0] > 1

    inputs, beyond = [stats.norm()] * 2, stats.norm.sf(1)
    return {
        "importance_sampling": partial(
            rl.importance_sampling, hit, inputs, [stats.norm(t / 2)] * 2
        ),
        "control_variates": partial(rl.control_variates, controlled, 0),
        "stratified_sampling": partial(
            rl.stratified_sampling, lambda rng, u: special.ndtri(u) + rng.normal(size=u.size) > t
        ),
        "post_stratification": partial(rl.post_stratification, labelled, [1 - beyond, beyond]),
        "conditional_monte_carlo": partial(
            rl.conditional_monte_carlo,
            np.random.Generator.standard_normal,
            lambda x: special.ndtr(x - t),
        ),
        "antithetic_pairs": partial(rl.antithetic_pairs, hit, inputs),
        "quasi_monte_carlo": partial(rl.quasi_monte_carlo, hit, inputs),
    }, partial(rl.expectation, lambda rng, size: hit(pairs(rng, size)))


def _crude_seconds(call: Call, name: str, p: float) -> float:
    if name in ("value_at_risk", "expected_shortfall"):  # their error is not that of a chance
        return timed(partial(call, method="crude", rel_error=ERROR, rng=1))[0]
    needed = (1 - p) / (p * ERROR**2)
    few, more = (
        timed(partial(call, method="crude", n=n, rng=1))[0] for n in (100, 100 + CRUDE_DRAWS)
    )
    return few + max(more - few, 0) * needed / CRUDE_DRAWS


def _closed_forms() -> dict[str, Call]:
    return {
        "sum_tail": partial(rl.sum_tail, stats.expon(), 10, 40),
        "level_crossing": partial(rl.level_crossing, stats.norm(-1, 1), 10),
        "ruin_probability": partial(
            rl.ruin_probability, stats.gamma(2), 30, premium_rate=3, claim_rate=1
        ),
        "compound_tail": partial(rl.compound_tail, YEAR.counts, YEAR.claims, 80),
        "importance_sampling": partial(
            rl.importance_sampling, lambda x: x > 4, stats.norm(), stats.norm(4)
        ),
    }


def measure() -> list[Ratio]:
    normal, worst = seconds_a_normal(), {}
    for p in CHANCES:
        general, plain = _general(p)
        for name, call in (general | _models(p)).items():
            seconds, estimate = timed(partial(call, rel_error=ERROR, rng=1))
            allowed = 2 * _crude_seconds(plain if name in general else call, name, p) + 2e7 * normal
            share = seconds / allowed if estimate.rel_error <= ERROR else math.inf
            worst[name] = max(worst.get(name, (0, p)), (share, p))
    slowest = max(timed(partial(c, n=1000, rng=1), repeats=3)[0] for c in _closed_forms().values())
    return [
        *(
            Ratio(f"`{name}`: auto ÷ its allowance, worst at {p:g}", share, at_most=1)
            for name, (share, p) in worst.items()
        ),
        # Two million normals take a twenty-fifth of a second, which nobody notices.
        Ratio(
            "Slowest call on a closed-form law with n=1000: time ÷ time to draw 10⁶ normals",
            slowest / (1e6 * normal),
            at_most=2,
        ),
    ]
