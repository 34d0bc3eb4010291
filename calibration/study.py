"""Repeat an estimator over many seeds and count how often its error bar holds the truth."""

import importlib
import math
import pkgutil
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from calibration import problems
from rarelib import Estimate

LEAST_COVERAGE = 0.93
# Coverage is "consistent with" that rate unless a one-sided binomial test rejects it at this level.
SIGNIFICANCE = 0.001
FAR_OFF = 5.0


@dataclass(frozen=True)
class Problem:
    name: str
    estimate: Callable[..., Estimate]  # called as estimate(rng=...)
    exact: Callable[[], float]
    seeds: int = 200
    bad: bool = False  # a deliberately bad set-up, on which a warning is the right outcome
    quick: bool = False  # cheap and representative: the tests run it on a few seeds


class Outcome(NamedTuple):
    """Counts over all runs of one problem."""

    problem: str
    bad: bool
    exact: float
    runs: int
    covered: int
    warned: int
    needless: int  # warned although the 95% interval held the exact value
    silent: int  # more than five standard errors off, with no warning
    worst: float  # the largest distance, in standard errors, of a run with no warning
    rel_error: float  # the median

    @property
    def faults(self) -> list[str]:
        if self.bad:
            return []
        found = [f"{self.silent} far off with no warning"] if self.silent else []
        if stats.binom.cdf(self.covered, self.runs, LEAST_COVERAGE) < SIGNIFICANCE:
            found.append("low coverage")
        return found


def areas() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(problems.__path__)]


def problems_of(area: str) -> list[Problem]:
    return list(importlib.import_module(f"{problems.__name__}.{area}").PROBLEMS)


def study(problem: Problem, seeds: int | None = None) -> Outcome:
    exact = problem.exact()
    # Seeds come from the name, so problems are independent and nobody picks a seed.
    streams = np.random.SeedSequence(zlib.crc32(problem.name.encode())).spawn(
        seeds or problem.seeds
    )
    runs = [problem.estimate(rng=np.random.default_rng(stream)) for stream in streams]
    covered = np.array([low <= exact <= high for low, high in (run.ci() for run in runs)])
    warned = np.array([bool(run.warnings) for run in runs])
    distances = np.array([_distance(run, exact) for run in runs])[~warned]
    return Outcome(
        problem=problem.name,
        bad=problem.bad,
        exact=exact,
        runs=len(runs),
        covered=int(covered.sum()),
        warned=int(warned.sum()),
        needless=int((warned & covered).sum()),
        silent=int((distances > FAR_OFF).sum()),
        worst=float(distances.max(initial=0)),
        rel_error=float(np.median([run.rel_error for run in runs])),
    )


def _distance(run: Estimate, exact: float) -> float:
    gap = abs(run.value - exact)
    return gap / run.std_error if run.std_error else math.inf if gap else 0.0
