"""What the samplers of shortest and of longest paths share (chapter 14)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from rarelib.core._laws import is_discrete
from rarelib.core._run import Run
from rarelib.core._types import Floats
from rarelib.methods._levels import Score
from rarelib.methods._normal_scores import FULL_REACH, NormalScores
from rarelib.models._networks.cells import SHORT_REACH, Cells
from rarelib.models._networks.network import Network

# Tabulating a thousand quantile functions takes longer than the run, so a network keeps them.
_TABLES: WeakKeyDictionary[Network, dict[float, NormalScores]] = WeakKeyDictionary()


class Audited(Protocol):
    @property
    def log_value(self) -> float: ...


T = TypeVar("T", bound=Audited)


def on_enough_cells(
    run: Run, network: Network, score: Score, threshold: float, tune: Callable[[Cells], T]
) -> T:
    """Tune a sampler on short tables, and again on long ones if the event is too rare for them."""
    cells = _cells_of(network, threshold, SHORT_REACH)
    if score(cells.lower[:, -1]) > threshold:
        tuned = tune(cells)
        if not cells.too_short_for(tuned.log_value) or run.out_of_time:
            return tuned
    return tune(_cells_of(network, threshold, FULL_REACH))


def _cells_of(network: Network, threshold: float, reach: float) -> Cells:
    tables = _TABLES.setdefault(network, {})
    if reach not in tables:
        tables[reach] = NormalScores(network.laws, reach)
    discrete = np.array([is_discrete(law) for law in network.laws])
    return Cells(tables[reach], reach, threshold, discrete)


def batch_size(arcs: int) -> int:
    """Return how many samples to draw at once: few NumPy calls, yet little memory."""
    return int(np.clip(2**21 // arcs, 512, 8192))


def default_size(variance: float) -> int:
    """Return a number of independent terms that gives about 2%, within reason."""
    return int(np.clip(2500 * variance, 50_000, 500_000))


def log_moments(log_terms: Floats) -> tuple[float, float]:
    """Return the log of the terms' mean, and their relative variance."""
    if log_terms.max() == -np.inf:
        return -math.inf, math.inf
    terms = np.exp(log_terms - log_terms.max())
    return math.log(terms.mean()) + log_terms.max(), float(terms.var() / terms.mean() ** 2)


def moments_of_sum(parts: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Return `log_moments` of a sum of independent terms, given those of each."""
    log_values, variances = np.array([part for part in parts if part[0] > -math.inf]).T
    log_total = float(np.logaddexp.reduce(log_values))
    return log_total, float(np.exp(2 * (log_values - log_total)) @ variances)
