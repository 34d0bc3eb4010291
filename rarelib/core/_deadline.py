"""The time limit of the estimator that is running, for slow work at any depth to ask (chapter 1).

The runner stops between chunks. But set-up can be slow too, as the table of a law is, and so can
one long path. Such code calls `check_time`, and `rarelib.core._run.estimator` reports what that
raises. The limit is held in a context variable, so runs on different threads do not meet.
"""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Self, TypeVar

T = TypeVar("T")

SLACK = 0.1  # work may end this many seconds past max_seconds, or this share of it


class BudgetSpent(Exception):
    """Time or evaluations ran out. The message is a sentence that can serve as a warning."""


class Deadline(NamedTuple):
    moment: float = math.inf  # by the wall clock, which other processes share
    reason: str = ""

    @classmethod
    def after(cls, max_seconds: float) -> Self:
        """Leave the runner time to stop by itself first, so that its last chunk is not lost."""
        moment = time.time() + max_seconds + 1.5 * SLACK * max(max_seconds, 1.5)
        return cls(moment, f"max_seconds={max_seconds:g} cut the run short.")

    def call(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> T:
        """Call a function with this deadline in force."""
        token = _CURRENT.set(self)
        try:
            return function(*arguments, **keywords)
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[Deadline] = ContextVar("deadline")


def current() -> Deadline:
    return _CURRENT.get(Deadline())


def check_time() -> None:
    """Raise `BudgetSpent` if the running estimator's deadline has passed."""
    if time.time() > (deadline := current()).moment:
        raise BudgetSpent(deadline.reason)
