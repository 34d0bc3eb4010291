"""Each kind of size at a usual value and at ten times that: linear growth gives ratios near 10."""

from collections.abc import Callable
from functools import partial

from scipy import stats

import rarelib as rl
from benchmarks.measure import Ratio, tenfold
from benchmarks.networks import in_series, lanes

_TWO_MOODS = [[-1, 1], [2, -2]], [1, 4]


def _walk(steps: int) -> object:
    # The tilted walk climbs by 0.1 a step.
    return rl.level_crossing(stats.norm(-0.1, 1), 0.1 * steps, n=10_000, rng=1)


def _ruin(claims: int) -> object:
    # Under the tilt the deficit grows by 0.1 a claim.
    return rl.ruin_probability(
        stats.expon(), 0.1 * claims, premium_rate=1.1, claim_rate=1, n=10_000, rng=1
    )


def _modulated(level: int) -> object:
    return rl.mmpp_crossing(*_TWO_MOODS, level, drain_rate=3, n=10_000, rng=1)


def _heavy_sum(terms: int) -> object:
    return rl.sum_tail(stats.lomax(1.5), terms, 1000 * terms, n=10_000, rng=1)


def _asian(fixings: int) -> object:
    market = rl.BlackScholes(spot=50, rate=0.05, volatility=0.3)
    return rl.price(rl.AsianOption(70, 1, fixings), market, n=2**16, rng=1)


def _exact_modulated(level: int) -> object:
    return rl.exact.mmpp_crossing(*_TWO_MOODS, level, drain_rate=3, log=True)


_SIZES: list[tuple[str, Callable[[int], object], int]] = [
    ("Siegmund, {} steps a path", _walk, 1000),
    ("Ruin, {} claims a path", _ruin, 500),
    ("Modulated arrivals, level {}", _modulated, 100),
    ("Heavy sum, {} terms", _heavy_sum, 100),
    ("Asian call, {} fixings", _asian, 64),
    ("Exact modulated crossing, level {}", _exact_modulated, 10_000),
]


def measure() -> list[Ratio]:
    ratios = []
    for what, solve, usual in _SIZES:
        label = what.format(f"{10 * usual:,} ÷ {usual:,}")
        ratios += tenfold(label, partial(solve, usual), partial(solve, 10 * usual))
    one, ten = in_series(1), in_series(10)
    flow = partial(rl.shortest_path_tail, method="flow", n=10_000, rng=1)
    exact = partial(rl.exact.shortest_path_tail, threshold=160)
    return [
        *ratios,
        # These thresholds make the two tails about equally rare.
        *tenfold("Network, 10,000 ÷ 1,000 arcs", partial(flow, one, 160), partial(flow, ten, 1310)),
        *tenfold(
            "Exact chain, ten times the states by length", partial(exact, one), partial(exact, ten)
        ),
        *tenfold(
            "Exact chain, ten times the states by breadth",
            partial(exact, lanes(3, 19)),  # 8,000 states
            partial(exact, lanes(3, 42)),  # 79,507
        ),
    ]
