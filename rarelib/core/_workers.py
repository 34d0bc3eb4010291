"""Run a stream of tasks on threads or on any executor, and yield the results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from rarelib.core import _checks as check
from rarelib.core._types import Workers

T = TypeVar("T")

_MOST_THREADS = 1024
# An executor does not say how many workers it has; this keeps a modest cluster busy.
_TASKS_AHEAD_ON_EXECUTOR = 64


def checked(workers: Any) -> Workers:
    if isinstance(workers, Executor):
        return workers
    if hasattr(workers, "get_client"):  # a Dask cluster
        workers = workers.get_client()
    if hasattr(workers, "get_executor"):  # a Dask client
        executor: Executor = workers.get_executor(pure=False)
        return executor
    try:
        return check.count("workers", workers, most=_MOST_THREADS)
    except TypeError:
        raise TypeError(
            "workers must be a number of threads, a concurrent.futures.Executor or a Dask "
            f"client, not {type(workers).__name__}."
        ) from None


def in_order(tasks: Iterable[Callable[[], T]], workers: Workers) -> Generator[T, None, None]:
    """Yield each task's result. Closing the generator cancels the tasks not yet started."""
    if isinstance(workers, Executor):
        yield from _submitted(tasks, workers, _TASKS_AHEAD_ON_EXECUTOR)
    elif workers == 1:
        for task in tasks:
            yield task()
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            yield from _submitted(tasks, pool, 2 * workers)
        finally:
            pool.shutdown(wait=False)


def _submitted(
    tasks: Iterable[Callable[[], T]], executor: Executor, ahead: int
) -> Generator[T, None, None]:
    pending: deque[Future[T]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(task))
            if len(pending) >= ahead:
                yield _first_result(pending)
        while pending:
            yield _first_result(pending)
    finally:
        for future in pending:
            future.cancel()


def _first_result(pending: deque[Future[T]]) -> T:
    # On Windows an untimed wait cannot be interrupted by Ctrl-C.
    while not pending[0].done():
        wait([pending[0]], timeout=0.2)
    return pending.popleft().result()
