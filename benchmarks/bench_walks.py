"""Siegmund's algorithm against the cost of its random numbers, and the runner at scale."""

import subprocess
import sys
from functools import partial

from scipy import stats

import rarelib as rl
from benchmarks.measure import Ratio, peak_bytes, seconds_a_normal, thread_speed_up, timed

_HUNDRED_MILLION_PATHS = """
import resource, sys
import rarelib as rl
from scipy import stats
rl.level_crossing(stats.norm(-1, 1), 5, n=10**8, rng=1)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""


def measure() -> list[Ratio]:
    siegmund = partial(rl.level_crossing, stats.norm(-1, 1), 30, rng=1)
    seconds, estimate = timed(partial(siegmund, n=10**6), repeats=5)
    per_step = seconds / estimate.details["steps"] / seconds_a_normal()
    growth = peak_bytes(partial(siegmund, n=5 * 10**6)) / peak_bytes(partial(siegmund, n=5 * 10**5))
    speed_up = thread_speed_up(lambda workers: siegmund(n=4 * 10**6, workers=workers))
    megabytes = float(subprocess.check_output([sys.executable, "-c", _HUNDRED_MILLION_PATHS]))
    return [
        Ratio("Siegmund: time ÷ time to draw as many normals", per_step, at_most=1.5),
        Ratio("Siegmund: peak memory at ten times n ÷ peak memory", growth, at_most=1.1),
        Ratio("Siegmund: speed on two threads ÷ speed on one", speed_up, at_least=1.6),
        Ratio("Siegmund, n = 10⁸: peak MB of the whole process", megabytes, at_most=500),
    ]
