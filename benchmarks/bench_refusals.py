"""How soon a problem beyond a stated limit is refused, in units of the time for 10⁸ normals."""

import io
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import rarelib as rl
from benchmarks.measure import Ratio, seconds_a_normal, timed
from benchmarks.networks import lanes, two_way_grid

Call = Callable[[], object]


def _many_claims(expected: float) -> Call:
    year = rl.Compound(stats.poisson(expected), stats.lognorm(1))
    threshold = year.mean() + 5 * year.var() ** 0.5
    return partial(rl.exact.compound_tail, year.counts, year.claims, threshold)


def _cycle(states: int) -> tuple[np.ndarray, np.ndarray]:
    return np.roll(np.eye(states), 1, axis=1) - np.eye(states), np.linspace(0, 1.5, states)


def _beyond_the_limits() -> dict[str, list[Call]]:
    arcs = b"from,to,distribution,mean\n" + b"".join(
        b"%d,%d,exponential,%d\n" % (k, k + 1, k + 1) for k in range(100_000)
    )
    lines, too_wide = b"1\n" * 6_000_000, [two_way_grid(7), two_way_grid(100), lanes(2, 2000)]
    return {
        "files": [
            lambda: rl.read_claims(io.BytesIO(lines)),
            lambda: rl.read_network(io.BytesIO(arcs), 0, 100_000),
        ],
        "steps a path": [
            lambda: rl.level_crossing(stats.norm(-1e-6, 1), 1000),
            lambda: rl.ruin_probability(stats.expon(), 1e4, premium_rate=1.00001, claim_rate=1),
            lambda: rl.mmpp_crossing(*_cycle(3), 1e7, drain_rate=1),
            lambda: rl.sum_tail(stats.lomax(2), 10**7, 1e9),
            lambda: rl.compound_tail(stats.poisson(1e7), stats.lognorm(1), 2e7),
        ],
        "states of a modulating chain": [
            partial(rl.mmpp_crossing, *_cycle(2001), 10, drain_rate=1),
            partial(rl.exact.mmpp_crossing, *_cycle(101), 10, drain_rate=1),
        ],
        "states of the exact network chain": [
            partial(rl.exact.shortest_path_tail, network, 10) for network in too_wide
        ],
        "steps of the exact compound transform": [_many_claims(c) for c in (1e5, 3e5, 1e7)],
    }


def _seconds_to_refuse(call: Call) -> float:
    def refuses() -> bool:
        try:
            call()
        except ValueError:
            return True
        return False

    seconds, refused = timed(refuses)
    return seconds if refused else math.inf


def measure() -> list[Ratio]:
    unit = 1e8 * seconds_a_normal()
    return [
        Ratio(
            f"Slowest refusal, {what}: time ÷ time to draw 10⁸ normals",
            max(map(_seconds_to_refuse, calls)) / unit,
            at_most=1,
        )
        for what, calls in _beyond_the_limits().items()
    ]
