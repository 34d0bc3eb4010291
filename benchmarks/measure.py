"""What every benchmark shares."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_MOST_GROWTH = 13  # linear, with room for noise; quadratic growth would give 100


@dataclass(frozen=True)
class Ratio:
    """A measured ratio and its target, if it has one. NaN means that it was not measured."""

    what: str
    value: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)

    def __str__(self) -> str:
        target = ""
        if self.at_most is not None or self.at_least is not None:
            target = f"≥ {self.at_least:,g}" if self.at_most is None else f"≤ {self.at_most:,g}"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        verdict = "MISSED" if self.missed else "met" if target else ""
        if np.isnan(self.value):
            value, verdict = "not measured", ""
        return f"| {self.what} | {value} | {target} | {verdict} |"


def timed(
    work: Callable[[], T], *, repeats: int = 1, clock: Callable[[], float] = time.process_time
) -> tuple[float, T]:
    """Return the least time of several runs, CPU time by default, and the last result."""
    times = []
    for _ in range(repeats):
        started = clock()
        result = work()
        times.append(clock() - started)
    return min(times), result


def seconds_a_normal() -> float:
    """Return the CPU time that NumPy takes to draw one normal, the unit of several targets."""
    rng, buffer = np.random.default_rng(0), np.empty(2**16)
    seconds, _ = timed(lambda: [rng.standard_normal(out=buffer) for _ in range(200)], repeats=5)
    return seconds / (200 * buffer.size)


def thread_speed_up(work: Callable[[int], object]) -> float:
    """Return the wall time of ``work(1)`` over that of ``work(2)``; it needs two idle cores."""
    # Alternate them, so that a slow spell of the computer falls on both.
    times = [
        [timed(partial(work, threads), clock=time.perf_counter)[0] for threads in (1, 2)]
        for _ in range(7)
    ]
    return float(np.median([one / two for one, two in times]))


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that Python and NumPy held at once for this work."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def tenfold(what: str, small: Callable[[], object], large: Callable[[], object]) -> list[Ratio]:
    """Return the growth in time and in memory from a problem to one ten times its size."""
    small()  # imports and caches are not part of the growth

    def ten_small() -> None:
        for _ in range(10):
            small()

    # Spans of equal length, in turn, so that a slow spell of the computer falls on both alike.
    seconds = np.min([(timed(ten_small)[0] / 10, timed(large)[0]) for _ in range(2)], axis=0)
    return [
        Ratio(f"{what}: time", seconds[1] / seconds[0], at_most=_MOST_GROWTH),
        Ratio(f"{what}: peak memory", peak_bytes(large) / peak_bytes(small), at_most=_MOST_GROWTH),
    ]
