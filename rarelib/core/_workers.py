"""Call one function many times, on threads or on any executor, and yield the results in order.

The function may carry large tables, and another process gets what it is sent by pickling. So a
call names the function by a key. A worker that does not know the key says so, is sent the
function, and keeps it. `rarelib.core._run` is the only user.
"""

import os
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, TypeVar

from rarelib.core import Workers
from rarelib.core import _checks as check

T = TypeVar("T")

_MOST_THREADS = 1024  # more is surely a sample size given in the wrong place
# An executor does not say how many workers it has; this many calls keep a modest cluster busy.
_MOST_AHEAD = 64
_POLL_SECONDS = 0.05  # an untimed wait would miss the deadline, and on Windows Ctrl-C too
_FUNCTIONS_KEPT = 4  # by a worker, so that a few runs can share an executor

_kept: dict[str, Callable[..., Any]] = {}
_kept_lock = threading.Lock()
_IMPORT_ID = uuid.uuid4().hex  # with the process id, this tells workers apart across machines


def checked(workers: Any) -> Workers:
    """Return ``workers`` as a number of threads or an executor."""
    if hasattr(workers, "get_client"):  # a Dask cluster
        workers = workers.get_client()
    if hasattr(workers, "get_executor"):  # a Dask client
        workers = workers.get_executor(pure=False)
    if not isinstance(workers, Executor):
        try:
            workers = check.count("workers", workers, most=_MOST_THREADS)
        except TypeError:
            raise TypeError(
                "workers must be a number of threads, a concurrent.futures.Executor or a Dask "
                f"client, not {type(workers).__name__}."
            ) from None
    return 1 if sys.platform == "emscripten" else workers  # a browser has no threads


class Pool:
    """The workers of one run."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._keys: dict[int, tuple[str, object]] = {}  # holding a function keeps its id unique

    def in_order(
        self,
        function: Callable[..., T],
        arguments: Iterable[tuple[Any, ...]],
        give_up: Callable[[], bool] = bool,
    ) -> Generator[tuple[T, float], None, None]:
        """Yield each ``function(*arguments)`` and its seconds, until ``give_up()`` ends a wait.

        Closing the generator cancels the calls not yet started.
        """
        workers = self._workers
        if isinstance(workers, Executor):
            key = None
            if not isinstance(workers, ThreadPoolExecutor):
                key = self._keys.setdefault(id(function), (uuid.uuid4().hex, function))[0]
            yield from _Queue(workers, function, key).results(arguments, 2, _MOST_AHEAD, give_up)
        elif workers == 1:
            for each in arguments:
                yield _timed(function, each)
        else:
            threads = ThreadPoolExecutor(workers)
            try:
                queue = _Queue(threads, function, None)
                yield from queue.results(arguments, workers, 2 * workers, give_up)
            finally:
                threads.shutdown(wait=False)


@dataclass
class _Call:
    arguments: tuple[Any, ...]
    future: Future[Any] | None = None  # None while it waits to be sent
    carries_function: bool = False
    result: tuple[Any, float] | None = None


class _Queue:
    """Calls under way on an executor. With no ``key``, the workers share this process's memory."""

    def __init__(self, executor: Executor, function: Callable[..., Any], key: str | None) -> None:
        self._executor, self._function, self._key = executor, function, key
        self._calls: deque[_Call] = deque()
        self._lacking: set[str] = set()  # the workers that asked for the function

    def results(
        self,
        arguments: Iterable[tuple[Any, ...]],
        ahead: int,
        most_ahead: int,
        give_up: Callable[[], bool],
    ) -> Generator[tuple[Any, float], None, None]:
        """Look one call further ahead with each result, so that a short run wastes little."""
        waiting, calls = iter(arguments), self._calls
        try:
            while True:
                while len(calls) < ahead and (each := next(waiting, None)) is not None:
                    calls.append(_Call(each))
                if not calls:
                    return
                self._send()
                while (result := calls[0].result) is None:
                    if not self._receive() and give_up():
                        return
                    self._send()
                calls.popleft()
                ahead = min(ahead + 1, most_ahead)
                yield result
        finally:
            for call in calls:
                if call.future is not None:
                    call.future.cancel()

    def _send(self) -> None:
        """Send what waits, but only one copy of the function for each worker that lacks it."""
        copies = sum(call.carries_function for call in self._calls if call.future is not None)
        for call in self._calls:
            if call.future is not None or call.result is not None:
                continue
            if self._lacking and copies >= len(self._lacking):
                return
            call.carries_function = self._key is None or bool(self._lacking)
            copies += call.carries_function
            function = self._function if call.carries_function else None
            call.future = self._executor.submit(_on_worker, self._key, function, call.arguments)

    def _receive(self) -> bool:
        """Wait a moment for replies, and return whether any came."""
        sent = {call.future: call for call in self._calls if call.future is not None}
        done = wait(sent, _POLL_SECONDS, FIRST_COMPLETED).done
        for future, call in sent.items():
            if future in done:
                worker, call.result = future.result()
                call.future = None
                if call.result is None:
                    self._lacking.add(worker)
                else:
                    self._lacking.discard(worker)
        return bool(done)


def _on_worker(
    key: str | None, function: Callable[..., T] | None, arguments: tuple[Any, ...]
) -> tuple[str, tuple[T, float] | None]:
    """Return who this worker is, and the timed result, or None if it lacks the function."""
    if key is not None:
        with _kept_lock:
            function = _kept.pop(key, function)
            if function is not None:
                _kept[key] = function
            if len(_kept) > _FUNCTIONS_KEPT:
                del _kept[next(iter(_kept))]
    worker = f"{_IMPORT_ID}-{os.getpid()}"
    return worker, None if function is None else _timed(function, arguments)


def _timed(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, float]:
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started
