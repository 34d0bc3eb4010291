"""Siegmund's algorithm against the cost of its random numbers, and the runner at scale."""

import statistics
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

import rarelib as rl
from benchmarks.measure import Ratio, peak_bytes, thread_speed_up, timed

# Linux only. The portable getrusage would report the peak of the parent process instead.
_HUNDRED_MILLION_PATHS = """
import pathlib, re
import rarelib as rl
import numpy as np
from scipy import stats
rl.level_crossing(stats.norm(-1, 1), 5, n=10**8, rng=1)
status = pathlib.Path("/proc/self/status")
print(int(re.search("VmHWM:(.*)kB", status.read_text())[1]) * 1024e-6 if status.exists() else "nan")
"""


def _cost_of_a_step(run: Callable[[], rl.Estimate]) -> float:
    """Time a run and then as many normals, back to back, so that both meet the same load."""
    seconds, estimate = timed(run)
    rng, buffer = np.random.default_rng(0), np.empty(2**16)
    batches = range(estimate.details["steps"] // buffer.size)
    return seconds / timed(lambda: [rng.standard_normal(out=buffer) for _ in batches])[0]


def _only_draw_normals(threads: int) -> None:
    def draw(seed: int) -> None:
        rng, buffer = np.random.default_rng(seed), np.empty(2**20)
        for _ in range(8):
            rng.standard_normal(out=buffer)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(draw, range(12)))


def measure() -> list[Ratio]:
    siegmund = partial(rl.level_crossing, stats.norm(-1, 1), 30, rng=1)
    per_step = statistics.median(_cost_of_a_step(partial(siegmund, n=10**6)) for _ in range(7))
    growth = peak_bytes(partial(siegmund, n=10**7)) / peak_bytes(partial(siegmund, n=10**6))
    speed_up = thread_speed_up(lambda workers: siegmund(n=4 * 10**6, workers=workers))
    megabytes = float(subprocess.check_output([sys.executable, "-c", _HUNDRED_MILLION_PATHS]))
    return [
        Ratio("Siegmund: time ÷ time to draw as many normals", per_step, at_most=1.5),
        Ratio("Siegmund: peak memory at ten times n ÷ peak memory", growth, at_most=1.1),
        Ratio("Siegmund: speed on two threads ÷ speed on one", speed_up, at_least=1.6),
        Ratio("Only drawing normals: the same, as a ceiling", thread_speed_up(_only_draw_normals)),
        Ratio("Siegmund, n = 10⁸: peak MB of the whole process", megabytes, at_most=500),
    ]
