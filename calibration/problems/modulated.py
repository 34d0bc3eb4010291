"""Markov-modulated arrivals, from a mild two-state source to rare bursts and many sources."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

import rarelib as rl
from calibration.study import Problem

N = 4000


def _problem(
    name: str,
    chain: tuple[ArrayLike, ArrayLike],
    level: float,
    drain_rate: float,
    *,
    start: int | None = None,
    method: str = "auto",
    n: int = N,
    quick: bool = False,
) -> Problem:
    model = {"level": level, "drain_rate": drain_rate, "start": start}
    return Problem(
        f"Modulated arrivals, {name}",
        partial(rl.mmpp_crossing, *chain, method=method, n=n, **model),
        partial(rl.exact.mmpp_crossing, *chain, **model),
        quick=quick,
        bad=method != "auto",
    )


def _on_off_sources(count: int, on: float, off: float) -> tuple[ArrayLike, ArrayLike]:
    """The state is the number of sources that are on; each sends at rate 1."""
    active = np.arange(count + 1)
    jumps = np.diag(on * (count - active[:-1]), 1) + np.diag(off * active[1:], -1)
    return jumps - np.diag(jumps.sum(axis=1)), active


_MILD = [[-1, 1], [2, -2]], [1, 4]
_CYCLE = [[-0.1, 0.1, 0], [0, -0.5, 0.5], [0.2, 0, -0.2]], [0, 6, 1]
_RARE_BURSTS = [[-1e-11, 1e-11], [0.01, -0.01]], [0.5, 2]
_LONG_BURSTS = [[-1e-4, 1e-4], [1e-3, -1e-3]], [0.5, 2]

PROBLEMS = [
    _problem("two states, level 9.5", _MILD, 9.5, 3),
    _problem("two states, level 60", _MILD, 60, 3, start=1, quick=True),
    _problem("plain Poisson, level 182", ([[0]], [1]), 182, 2),
    _problem("a cycle of three states", _CYCLE, 150, 2.5, start=0),
    _problem("rare bursts", _RARE_BURSTS, 15, 1, start=0, quick=True),
    _problem("long bursts, level 30,000", _LONG_BURSTS, 30_000, 1),
    _problem("20 on-off sources, small buffer", _on_off_sources(20, 0.01, 0.04), 10, 12),
    _problem("20 on-off sources, large buffer", _on_off_sources(20, 0.01, 0.04), 200, 10),
    _problem("one tilt for rare bursts", _RARE_BURSTS, 15, 1, start=0, method="siegmund"),
    _problem("crude at level 25", _MILD, 25, 3, method="crude"),
]
