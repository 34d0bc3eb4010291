"""The one runner: seeding, chunking, merging, stopping, workers and progress (chapter 1).

An estimator, marked `@estimator`, says how to simulate one chunk and leaves the rest to `Run`::

    run = Run(n, rel_error, max_seconds, rng, workers, progress)

    def simulate(rng, size):
        return Tally.of_hits(rng.standard_normal(size) > 3)

    return run.estimate(simulate, Plan(cost=1), method="crude", bounds=PROBABILITY)

Chunk number i always has the same size and the same random stream, and chunks are merged in
order. So a seed gives the same bits however many workers share the chunks, unless
``max_seconds`` shortens or drops one. The sizes follow from the cost of a draw, which the
model states in a `Plan`, and never from a clock.

The runner stops between chunks. But set-up can be slow too, as the table of a law is, and so can
one long path. Such code calls `check_time`, and `estimator` reports what that raises.

Read next: `_tally` for what a chunk returns, and `_diagnostics` for the warnings.
"""

import itertools
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial, wraps
from numbers import Real
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import numpy as np
from tqdm import tqdm

from rarelib.core import Floats, Seed, Workers, _workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._tally import Summary

P = ParamSpec("P")
S = TypeVar("S", bound=Summary)
T = TypeVar("T")

PROBABILITY = (0.0, 1.0)  # the bounds of one
MOST_DRAWS = 10**13  # days of the cheapest simulation
# With a target error and no time limit, a run is reviewed after _PATIENCE times its default
# size, and abandoned if it looks set to need more than _HOPELESS times that size.
_PATIENCE, _HOPELESS = 100, 100_000
_SECONDS_BEFORE_BAR = 2.0  # a shorter run needs none
_FIRST_BATCH = 8  # rows on which a function is first timed
GRACE = 0.1  # work may end this many seconds past max_seconds, or this share of it

# Costs are in normal variables, of which NumPy draws about 5e7 a second.
_CHUNK_COST = 2**22  # a tenth of a second, so that Ctrl-C and max_seconds act promptly
_DEFAULT_COST = 1e8  # two seconds, for a run with neither n nor rel_error
_CHUNK_NUMBERS = 2**20  # 8 MB an array; larger ones fall out of the processor's cache
_LONGEST_CHUNK = 2**16  # by then Python's overhead is no longer felt
# A user's function may take a second or a megabyte a draw: start small and stay modest.
_FIRST_USER_CHUNK, _LONGEST_USER_CHUNK = 8, 2**14
# Fewer draws give no error bar; more are seldom wanted unasked.
_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT = 100, 100_000


@dataclass(frozen=True)
class Plan:
    """What the runner must know about one draw.

    Attributes
    ----------
    cost : float, optional
        Its time, in normal variables, to within a factor of a few. None if it calls a user's
        function, whose time cannot be known.
    width : float
        The numbers that it holds in one array, such as the inputs or the arcs.
    least : int
        Chunks grow to at least this many draws, and start at half of it. For a simulation
        whose Python loop is so long that few draws take as much time as many.
    most : float
        Chunks never exceed this many draws, whatever ``least`` is; for the sake of memory.
    block : int
        Draws come in multiples of this: 2 for pairs, or the size of one independent repeat.
    fewest_blocks : int
        A run makes at least this many blocks, time and budget allowing.
    default_n, default_rel_error : optional
        The goal if the user sets none. Without either, the sample size follows ``cost``.
    budget : int, optional
        The draws that ``max_evaluations`` leaves, if a draw takes several; no more are ever
        started. It must allow one block.
    """

    cost: float | None = None
    width: float = 1
    least: int = 1
    most: float = math.inf
    block: int = 1
    fewest_blocks: int = 1
    default_n: int | None = None
    default_rel_error: float | None = None
    budget: int | None = None

    @property
    def chunk(self) -> int:
        """The draws in a full chunk, which is also a good batch for tuning."""
        if self.cost is None:
            draws: float = _LONGEST_USER_CHUNK
        else:
            draws = min(_CHUNK_COST / max(self.cost, 1), _LONGEST_CHUNK)
        draws = max(min(draws, _CHUNK_NUMBERS / max(self.width, 1)), self.least)
        return self.whole(min(draws, self.most))

    @property
    def n(self) -> int:
        """The default sample size."""
        affordable = _DEFAULT_COST / max(self.cost or 1, 1)
        return self.default_n or int(min(max(affordable, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT))

    def next_chunk(self, drawn: int) -> int:
        """Return the size of the chunk that follows ``drawn`` draws.

        It adds half as many again, so that an easy target is not overshot by more than that.
        """
        first = _FIRST_USER_CHUNK if self.cost is None else self.chunk // 8
        return self.whole(min(max(drawn // 2, first, self.least // 2), self.chunk))

    def whole(self, draws: float) -> int:
        """Round down to whole blocks, but to no less than one."""
        return max(int(draws // self.block), 1) * self.block

    def at_least(self, draws: int) -> int:
        """Round up to whole blocks, and to no less than the fewest."""
        return max(math.ceil(draws / self.block), self.fewest_blocks) * self.block


class BudgetSpent(Exception):
    """Time or evaluations ran out. The message is a sentence that can serve as a warning."""


class Deadline(NamedTuple):
    moment: float = math.inf  # by the wall clock, which other processes share
    reason: str = ""

    @classmethod
    def after(cls, max_seconds: float) -> Self:
        """Leave the runner time to stop by itself first, so that its last chunk is not lost."""
        moment = time.time() + max_seconds + 1.5 * GRACE * max(max_seconds, 1.5)
        return cls(moment, f"max_seconds={max_seconds:g} cut the run short.")

    def call(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> T:
        """Call a function with this deadline in force."""
        token = _CURRENT.set(self)
        try:
            return function(*arguments, **keywords)
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[Deadline] = ContextVar("deadline")  # so that runs on two threads do not meet


def current_deadline() -> Deadline:
    return _CURRENT.get(Deadline())


def check_time() -> None:
    """Raise `BudgetSpent` if the running estimator's deadline has passed."""
    if time.time() > (deadline := current_deadline()).moment:
        raise BudgetSpent(deadline.reason)


def estimator(function: Callable[P, Estimate]) -> Callable[P, Estimate]:
    """Mark a public estimator: put its ``max_seconds`` in force, and report if that stops it."""

    @wraps(function)
    def within_time(*arguments: P.args, **keywords: P.kwargs) -> Estimate:
        started, limit = time.perf_counter(), keywords.get("max_seconds")
        deadline = Deadline.after(float(limit)) if isinstance(limit, Real) else Deadline()
        try:
            return deadline.call(function, *arguments, **keywords)
        except BudgetSpent as spent:
            nothing = unfinished(spent, str(keywords.get("method", "auto")))
            return replace(nothing, seconds=time.perf_counter() - started)

    return within_time


def unfinished(spent: BudgetSpent, method: str) -> Estimate:
    """Report a run that was stopped before it had drawn anything: NaN, with a warning."""
    nothing = Estimate(
        value=math.nan, log_value=math.nan, std_error=math.inf, rel_error=math.inf, n=0
    )
    warning = f"{spent} No draw was finished, so there is no estimate."
    return replace(nothing, method=method)._noting(warning, reason="stopped early")


class _Bar(tqdm):  # type: ignore[misc]
    monitor_interval = 0  # no thread of its own, which a browser could not start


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
        self._pool = _workers.Pool(self.workers)
        self._seconds_a_row: float | None = None
        self._tuning_bar: _Bar | None = None
        # Both are set by a model that counts its evaluations (`rarelib.methods._model`). Its
        # chunks must run here, where the count is, and it hands the rows to `evaluate` itself.
        self.evaluations_left = math.inf
        self.chunks_on_workers = True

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
        calls = zip(self._seeds(), items, strict=False)
        seeded = partial(current_deadline().call, _seeded, task)
        return [result for result, _ in self._pool.in_order(seeded, calls)]

    def evaluate(
        self,
        function: Callable[[Floats], Floats],
        rows: Floats,
        share: float = 1.0,
        count: Callable[[int], object] = int,
    ) -> Floats:
        """Return ``function(rows)`` for tuning, where the function may be slow.

        It must treat each row on its own, because the rows go to the workers in batches that
        are sized from their measured time. Raises `BudgetSpent` once ``share`` of ``max_seconds``
        has passed. ``count`` is told the size of each batch as it is handed out.
        """
        if self._tuning_bar is None:
            self._tuning_bar = self._bar(None, desc="tuning", unit=" evaluations", leave=False)
        bar, parts, done = self._tuning_bar, [], 0

        def late() -> bool:
            return self.seconds > share * self.max_seconds

        def batches(start: int, stop: int) -> Iterator[tuple[Floats]]:
            while start < stop and not late():
                size = self._batch(len(rows), watched=not bar.disable)
                count(min(size, stop - start))
                yield (rows[start : min(start + size, stop)],)
                start += size

        first = min(_FIRST_BATCH, len(rows)) if self._seconds_a_row is None else 0
        for start, stop in (0, first), (first, len(rows)):
            # Work that is over in a moment is not worth handing out.
            quick = (self._seconds_a_row or math.inf) * len(rows) < GRACE / 10
            pool = _workers.Pool(1) if quick else self._pool
            with closing(pool.in_order(function, batches(start, stop), late)) as results:
                for values, seconds in results:
                    parts.append(values)
                    done += len(values)
                    self._seconds_a_row = max(seconds, 1e-9) / len(values)
                    bar.update(len(values))
            if done < stop:
                raise BudgetSpent(f"max_seconds={self.max_seconds:g} cut the run short.")
        return np.concatenate(parts or [np.empty(0)])

    def affordable(self, simulate: Callable[[np.random.Generator, int], Any], wanted: int) -> int:
        """Return ``wanted``, or as many draws as fit in a quarter of the time left, if fewer.

        For a pilot or a design that cannot be cut short. Under a time limit ``simulate`` is
        timed on throwaway draws, which leave the run's streams as they are.
        """
        size = _FIRST_BATCH // 2
        while self.max_seconds < math.inf:
            started = time.perf_counter()
            simulate(np.random.default_rng(0), size)
            seconds = max(time.perf_counter() - started, 1e-9)
            left = max(self.max_seconds - self.seconds, GRACE)
            fitting = int(size * left / 4 / seconds)
            # A small trial is mostly overhead, so enlarge it while that is cheap.
            if fitting >= wanted or size >= wanted or 4 * seconds > GRACE * left:
                return max(min(fitting, wanted), 2)
            size *= 4
        return wanted

    def known(self, value: float, reason: str, log_scale: float = 0.0) -> Estimate:
        """Return ``value * exp(log_scale)`` unsimulated; ``reason`` completes "exact: ..."."""
        estimate = from_scaled(value, 0.0, log_scale, n=0, method="exact", seconds=self.seconds)
        return estimate._noting(reason=reason)

    def estimate(
        self,
        simulate: Callable[[np.random.Generator, int], Summary],
        plan: Plan,
        *,
        method: str,
        details: Mapping[str, Any] | None = None,
        warnings: Iterable[str] = (),
        bounds: tuple[float, float] | None = None,
    ) -> Estimate:
        """Simulate until the run should stop, and report."""
        summary, cut_short = self.collect(simulate, plan)
        estimate = summary.estimate()._noting(*warnings, *cut_short, **(details or {}))
        return self.finish(estimate, method=method, bounds=bounds)

    def finish(
        self, estimate: Estimate, *, method: str, bounds: tuple[float, float] | None = None
    ) -> Estimate:
        """Stamp an estimate with its method and time, and keep it within ``bounds``."""
        self._end_tuning()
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
        plan: Plan,
    ) -> tuple[S, tuple[str, ...]]:
        """Return the merged summary of a run, and a warning if it was cut short."""
        n, target = self.n, self.rel_error
        if n is None and target is None:
            target = plan.default_rel_error
            n = plan.n if target is None else None
        n = n and plan.at_least(n)
        budget = self.evaluations_left if plan.budget is None else plan.budget
        most = min(n or math.inf, budget if budget == math.inf else plan.whole(budget))

        total, drawn = None, 0
        try:
            with closing(self._totals(simulate, plan, most)) as totals:
                for total, drawn in totals:
                    if drawn == n:
                        return total, ()
                    if target is not None and drawn >= plan.at_least(1):
                        error = total.stopping_error()
                        if error <= target:
                            return total, ()
                        if self._hopeless(drawn, error / target, plan.n):
                            return total, (_gave_up(drawn, target),)
        except BudgetSpent as spent:
            if total is None:
                raise
            return total, (str(spent),)
        assert total is not None
        if drawn == most and self.n is None and self.rel_error is None:
            return total, ()  # the budget was the user's only goal
        limit = "max_evaluations" if drawn == most else f"max_seconds={self.max_seconds:g}"
        goal = f"n={n:,}" if n else f"rel_error={target:g}"
        return total, (f"{limit} stopped the run at {drawn:,} draws, before {goal}.",)

    def _totals(
        self, simulate: Callable[[np.random.Generator, int], S], plan: Plan, most: float
    ) -> Generator[tuple[S, int], None, None]:
        """Yield the summary so far and its draws, up to ``most`` draws or ``max_seconds``."""
        total: S | None = None
        drawn, seconds_a_draw = 0, 0.0
        started: deque[int] = deque()  # the sizes of the chunks under way

        def chunks() -> Iterator[tuple[np.random.SeedSequence, int]]:
            for seed in self._seeds():
                before = drawn + sum(started)
                size = int(min(plan.next_chunk(before), most - before))
                if (size := self._in_time(size, seconds_a_draw, plan.block)) == 0:
                    return
                started.append(size)
                yield seed, size

        def late() -> bool:
            return drawn > 0 and self.out_of_time

        pool = self._pool if self.chunks_on_workers else _workers.Pool(1)
        self._end_tuning()
        self._tuning_bar = _Bar(disable=True)  # a chunk that calls `evaluate` needs no second bar
        bar = self._bar(most if most < math.inf else None, unit=" draws", leave=bool(self.progress))
        task = partial(current_deadline().call, _seeded, simulate)
        try:
            with closing(pool.in_order(task, chunks(), late)) as results:
                for chunk, seconds in results:
                    total = chunk if total is None else total.merge(chunk)
                    size = started.popleft()
                    drawn, seconds_a_draw = drawn + size, seconds / size
                    bar.update(size)
                    yield total, drawn
                    if late():
                        return
        finally:
            bar.close()
            self._end_tuning()

    def _in_time(self, size: int, seconds_a_draw: float, block: int) -> int:
        """Shorten a chunk that would end well past ``max_seconds``, to 0 if no block fits."""
        left = max(self.max_seconds - self.seconds, 0) + GRACE * max(self.max_seconds, 1)
        if size * seconds_a_draw <= left:
            return size
        return int(left / seconds_a_draw / block) * block

    def _batch(self, rows: int, watched: bool) -> int:
        """Return how many of so many rows to evaluate in one call."""
        if self._seconds_a_row is None:
            return _FIRST_BATCH
        if self.workers == 1 and self.max_seconds == math.inf and not watched:
            return rows
        # Batches lengthen with the run, in case most of a call's time is overhead.
        seconds = GRACE * max(self.seconds / 2, 1)
        if self.workers != 1:  # leave some for the others
            seconds = min(seconds, max(rows * self._seconds_a_row / 8, GRACE / 10))
        # Powers of two keep vectorised arithmetic rounding each row in the same way.
        return 2 ** int(math.log2(max(seconds / self._seconds_a_row, 1)))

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

    def _bar(self, total: float | None, **style: Any) -> _Bar:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        return _Bar(
            total=total,
            unit_scale=True,
            miniters=1,
            disable=not (on_terminal if self.progress is None else self.progress),
            delay=0 if self.progress else _SECONDS_BEFORE_BAR,
            **style,
        )

    def _end_tuning(self) -> None:
        if self._tuning_bar is not None:
            self._tuning_bar.close()
            self._tuning_bar = None


def _seeded(
    task: Callable[[np.random.Generator, Any], T], seed: np.random.SeedSequence, item: Any
) -> T:
    return task(np.random.default_rng(seed), item)


def _gave_up(drawn: int, target: float) -> str:
    return (
        f"The run stopped at {drawn:,} draws because rel_error={target:g} looked out of reach; "
        "use another method, or give max_seconds to keep trying for that long."
    )
