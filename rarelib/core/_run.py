"""The one runner: seeding, chunking, merging, stopping, workers and progress (chapter 1).

An estimator says how to simulate one chunk and leaves the rest to `Run`::

    run = Run(n, rel_error, max_seconds, rng, workers, progress)

    def simulate(rng, size):
        return Tally.of_hits(rng.standard_normal(size) > 3)

    return run.estimate(simulate, method="crude", bounds=PROBABILITY)

Chunk number i always has the same size and the same random stream, and chunks are merged in
order. So a seed gives the same bits however many workers share the chunks.
"""

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from rarelib.core import _checks as check
from rarelib.core import _workers
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._tally import Summary
from rarelib.core._types import Seed, Workers

S = TypeVar("S", bound=Summary)
T = TypeVar("T")

PROBABILITY = (0.0, 1.0)
MOST_DRAWS = 10**13
# With a target error and no time limit, a run is reviewed after _PATIENCE times its default
# size, and abandoned if it looks set to need more than _HOPELESS times that size.
_PATIENCE = 100
_HOPELESS = 100_000
_SECONDS_BEFORE_BAR = 2.0

# Once it has freed a block this large, Linux's allocator reuses a chunk's arrays for the next
# chunk instead of asking the system for fresh memory, which takes a tenth off a fast run.
np.empty(30 * 2**20, dtype=np.uint8)


class Run:
    """The options common to all estimators, checked; making one starts the clock."""

    def __init__(
        self,
        n: int | None = None,
        rel_error: float | None = None,
        max_seconds: float | None = None,
        rng: Seed = None,
        workers: Workers = 1,
        progress: bool | None = None,
    ) -> None:
        self._started = time.perf_counter()
        if n is not None and rel_error is not None:
            raise ValueError(
                "Give n or rel_error, not both; max_seconds bounds a run to a target error."
            )
        self.n = None if n is None else check.count("n", n, least=2, most=MOST_DRAWS)
        self.rel_error = None if rel_error is None else check.fraction("rel_error", rel_error)
        self.max_seconds = math.inf
        if max_seconds is not None:
            self.max_seconds = check.positive("max_seconds", max_seconds, allow_infinite=True)
        self.workers = _workers.checked(workers)
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        self.progress = progress
        try:
            self._entropy = np.random.default_rng(rng).integers(2**63, size=4).tolist()
        except (TypeError, ValueError):
            raise TypeError(
                f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
            ) from None
        self._streams = itertools.count()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def out_of_time(self) -> bool:
        """Whether ``max_seconds`` has passed. Tuning loops should ask."""
        return self.seconds > self.max_seconds

    def generator(self) -> np.random.Generator:
        """Return a new random stream for tuning, independent of every other."""
        return np.random.default_rng(next(self._seeds()))

    def map(self, task: Callable[[np.random.Generator, Any], T], items: Iterable[Any]) -> list[T]:
        """Return ``task(rng, item)`` for each item, on the workers, each with its own stream."""
        pairs = zip(self._seeds(), items, strict=False)
        tasks = (partial(_seeded, task, seed, item) for seed, item in pairs)
        return list(_workers.in_order(tasks, self.workers))

    def known(self, value: float, reason: str, log_scale: float = 0.0) -> Estimate:
        """Return ``value * exp(log_scale)`` unsimulated; ``reason`` completes "exact: ..."."""
        estimate = from_scaled(value, 0.0, log_scale, n=0, method="exact", seconds=self.seconds)
        return estimate._noting(reason=reason)

    def estimate(
        self,
        simulate: Callable[[np.random.Generator, int], Summary],
        *,
        method: str,
        details: Mapping[str, Any] | None = None,
        warnings: Iterable[str] = (),
        bounds: tuple[float, float] | None = None,
        **plan: Any,
    ) -> Estimate:
        """Simulate until the run should stop, and report. ``plan`` goes to `collect`."""
        summary, cut_short = self.collect(simulate, **plan)
        estimate = summary.estimate()._noting(*warnings, *cut_short, **(details or {}))
        return self.finish(estimate, method=method, bounds=bounds)

    def finish(
        self, estimate: Estimate, *, method: str, bounds: tuple[float, float] | None = None
    ) -> Estimate:
        """Stamp an estimate with its method and time, and keep it within ``bounds``."""
        least, most = bounds or estimate._bounds
        if not least <= estimate.value <= most and not math.isnan(estimate.value):
            value = min(max(estimate.value, least), most)
            clipped = from_scaled(value, estimate.std_error, n=estimate.n)
            estimate = replace(
                estimate, value=value, log_value=clipped.log_value, rel_error=clipped.rel_error
            )
        return replace(estimate, method=method, seconds=self.seconds, _bounds=(least, most))

    def collect(
        self,
        simulate: Callable[[np.random.Generator, int], S],
        *,
        chunk_size: int = 2**15,
        first_chunk: int | None = None,
        default_n: int = 100_000,
        default_rel_error: float | None = None,
        whole_chunks: int = 0,
    ) -> tuple[S, tuple[str, ...]]:
        """Return the merged summary of a run, and a warning if it was cut short.

        Chunks double from ``first_chunk`` to ``chunk_size`` draws, so that a slow simulation
        meets its time limit and an easy target is not overshot. If the user set neither ``n``
        nor ``rel_error``, the run goes to ``default_rel_error`` if given, else to ``default_n``.
        With ``whole_chunks=k``, as for independent repeats, every chunk has ``chunk_size``
        draws and there are at least k of them.
        """
        n, target = self.n, self.rel_error
        if n is None and target is None:
            target = default_rel_error
            n = default_n if target is None else None
        if whole_chunks:
            first_chunk = chunk_size
            n = n and max(-(-n // chunk_size), whole_chunks) * chunk_size
        schedule = partial(_chunk_sizes, n, first_chunk or max(chunk_size // 8, 1), chunk_size)
        pairs = zip(self._seeds(), schedule(), strict=False)
        tasks = (partial(_seeded, simulate, seed, size) for seed, size in pairs)

        total: S | None = None
        drawn, fewest = 0, whole_chunks * chunk_size
        with closing(_workers.in_order(tasks, self.workers)) as chunks, self._bar(n) as bar:
            for chunk, size in zip(chunks, schedule(), strict=False):
                total = chunk if total is None else total.merge(chunk)
                drawn += size
                bar.update(size)
                if drawn == n:
                    break
                if target is not None and drawn >= fewest:
                    error = total.stopping_error()
                    if error <= target:
                        break
                    if self._hopeless(drawn, error / target, default_n):
                        return total, (_gave_up(drawn, target),)
                if self.out_of_time:
                    return total, (self._timed_out(drawn, n, target),)
        assert total is not None
        return total, ()

    def _seeds(self) -> Iterator[np.random.SeedSequence]:
        stream = next(self._streams)
        return (
            np.random.SeedSequence(self._entropy, spawn_key=(stream, index))
            for index in itertools.count()
        )

    def _hopeless(self, drawn: int, excess_error: float, default_n: int) -> bool:
        if self.max_seconds < math.inf or drawn < _PATIENCE * default_n:
            return False
        return excess_error > math.sqrt(_HOPELESS * default_n / drawn)

    def _timed_out(self, drawn: int, n: int | None, target: float | None) -> str:
        goal = f"n={n:,}" if n else f"rel_error={target:g}"
        return (
            f"max_seconds={self.max_seconds:g} stopped the run at {drawn:,} draws, before {goal}."
        )

    def _bar(self, n: int | None) -> Any:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        return tqdm(
            total=n,
            unit=" draws",
            unit_scale=True,
            leave=bool(self.progress),
            disable=not (on_terminal if self.progress is None else self.progress),
            delay=0 if self.progress else _SECONDS_BEFORE_BAR,
        )


def _seeded(
    task: Callable[[np.random.Generator, Any], T], seed: np.random.SeedSequence, item: Any
) -> T:
    return task(np.random.default_rng(seed), item)


def _chunk_sizes(n: int | None, size: int, largest: int) -> Iterator[int]:
    remaining = math.inf if n is None else n
    while remaining > 0:
        yield int(min(size, remaining))
        remaining -= size
        size = min(2 * size, largest)


def _gave_up(drawn: int, target: float) -> str:
    return (
        f"The run stopped at {drawn:,} draws because rel_error={target:g} looked out of reach; "
        "use another method, or give max_seconds to keep trying for that long."
    )
