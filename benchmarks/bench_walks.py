"""Siegmund's algorithm against the cost of its random numbers, and the runner at scale."""

import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import rarelib as rl
from benchmarks.measure import Ratio, peak_bytes, thread_speed_up, timed

_HUNDRED_MILLION_PATHS = """
import resource, sys
import rarelib as rl
import numpy as np
from scipy import stats
rl.level_crossing(stats.norm(-1, 1), 5, n=10**8, rng=1)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""


def _cost_of_a_step(run: Callable[[], rl.Estimate]) -> float:
    """Time a run and then as many normals, back to back, so that both meet the same load."""
    seconds, estimate = timed(run)
    rng, buffer = np.random.default_rng(0), np.empty(2**16)
    batches = range(estimate.details["steps"] // buffer.size)
    return seconds / timed(lambda: [rng.standard_normal(out=buffer) for _ in batches])[0]


def measure() -> list[Ratio]:
    siegmund = partial(rl.level_crossing, stats.norm(-1, 1), 30, rng=1)
    per_step = statistics.median(_cost_of_a_step(partial(siegmund, n=10**6)) for _ in range(7))
    growth = peak_bytes(partial(siegmund, n=5 * 10**6)) / peak_bytes(partial(siegmund, n=5 * 10**5))
    speed_up = thread_speed_up(lambda workers: siegmund(n=4 * 10**6, workers=workers))
    megabytes = float(subprocess.check_output([sys.executable, "-c", _HUNDRED_MILLION_PATHS]))
    return [
        Ratio("Siegmund: time ÷ time to draw as many normals", per_step, at_most=1.5),
        Ratio("Siegmund: peak memory at ten times n ÷ peak memory", growth, at_most=1.1),
        Ratio("Siegmund: speed on two threads ÷ speed on one", speed_up, at_least=1.6),
        Ratio("Siegmund, n = 10⁸: peak MB of the whole process", megabytes, at_most=500),
    ]
