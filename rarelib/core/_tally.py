"""Running summaries of simulated terms, which merge chunk by chunk in constant memory.

A term of 1e-500 cannot be stored, so a tally keeps its terms divided by a common factor
``exp(log_scale)``, near the largest so far. Means and sums of squared deviations merge
exactly, so the split into chunks does not matter (Chan, Golub and LeVeque, 1983). Read
`_diagnostics` next, for how a tally is judged.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from rarelib.core import Floats
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate, from_scaled


class Summary(Protocol):
    """What the runner needs from the result of one chunk."""

    def merge(self, other: Self) -> Self:
        """Return the summary of both chunks, changing neither."""

    def stopping_error(self) -> float:
        """Return the relative error so far, cheaply; infinite while it cannot be judged."""

    def estimate(self) -> Estimate: ...


@dataclass(frozen=True)
class Tally:
    """Independent, identically distributed terms whose mean is wanted."""

    n: int
    hits: int
    log_scale: float
    mean: float
    squared_deviations: float
    absolute_sum: float
    largest: Floats  # the terms of greatest size, for the tail diagnostics
    indicator: bool = False
    # Sums over all draws, such as the steps taken; each is reported in ``details``.
    totals: Mapping[str, float] = field(default_factory=dict)
    # What theory knows of the terms; see `assuming`.
    skewed: bool = False
    log_bound: float = math.inf
    tame: bool = False

    @classmethod
    def of(cls, values: Floats, log_weights: Floats | None = None, **totals: float) -> Self:
        """Tally ``values * exp(log_weights)``; the values may have either sign."""
        if log_weights is not None:
            return cls._of_scaled(*scaled_terms(values, log_weights), totals)
        size = float(np.abs(values).max())
        # Within this range even fourth powers are safe unscaled.
        if size == 0 or 1e-50 < size < 1e50:
            return cls._of_scaled(values, 0.0 if size else -math.inf, totals)
        return cls._of_scaled(values / size, math.log(size), totals)

    @classmethod
    def of_logs(cls, log_values: Floats, **totals: float) -> Self:
        """Tally ``exp(log_values)``; a miss is ``-inf``."""
        return cls._of_scaled(*_exponentiate(log_values), totals)

    @classmethod
    def of_hits(cls, hit: NDArray[np.bool_], **totals: float) -> Self:
        """Tally the indicators of crude simulation, which get a binomial interval."""
        n, hits = hit.size, int(np.count_nonzero(hit))
        ones = np.ones(min(hits, diagnostics.LONGEST_TAIL + 1))
        log_scale = 0.0 if hits else -math.inf
        return cls(n, hits, log_scale, hits / n, hits * (1 - hits / n), hits, ones, True, totals)

    @classmethod
    def _of_scaled(cls, terms: Floats, log_scale: float, totals: Mapping[str, float]) -> Self:
        mean = float(terms.mean())
        if not math.isfinite(mean):
            raise FloatingPointError("A simulated term is NaN or infinite.")
        hit, deviations = terms != 0, terms - mean
        non_zero = terms if hit.all() else terms[hit]
        return cls(
            n=terms.size,
            hits=non_zero.size,
            log_scale=log_scale,
            mean=mean,
            squared_deviations=float(np.square(deviations, out=deviations).sum()),
            absolute_sum=float(np.abs(non_zero).sum()),
            largest=_largest(non_zero),
            totals=totals,
        )

    def assuming(
        self, *, skewed: bool = False, log_bound: float = math.inf, tame: bool = False
    ) -> Self:
        """Add what theory knows of the terms. `_diagnostics` says what each fact changes.

        ``skewed``: they are non-negative with a finite variance, but lopsided by design.
        ``log_bound``: none exceeds ``exp(log_bound)``.
        ``tame``: none is far above the rest.
        """
        return replace(self, skewed=skewed, log_bound=log_bound, tame=tame)

    def merge(self, other: Self) -> Self:
        log_scale = max(self.log_scale, other.log_scale)
        first, second = self._rescaled(log_scale), other._rescaled(log_scale)
        n, gap = first.n + second.n, second.mean - first.mean
        between = gap**2 * first.n * second.n / n
        return replace(
            first,
            n=n,
            hits=first.hits + second.hits,
            mean=first.mean + gap * second.n / n,
            squared_deviations=first.squared_deviations + second.squared_deviations + between,
            absolute_sum=first.absolute_sum + second.absolute_sum,
            largest=_largest(np.concatenate([first.largest, second.largest])),
            indicator=first.indicator and second.indicator,
            totals={key: total + other.totals[key] for key, total in self.totals.items()},
        )

    @property
    def effective_size(self) -> float:
        squares = self.squared_deviations + self.n * self.mean**2
        return self.absolute_sum**2 / squares if squares else 0.0

    @property
    def error(self) -> float:
        """The standard error of ``mean``, on the same scale."""
        if self.n < 2:
            return math.inf
        squares = self.squared_deviations + diagnostics.unseen_term(self) ** 2
        return math.sqrt(squares / (self.n - 1) / self.n)

    def stopping_error(self) -> float:
        if self.mean == 0 or not diagnostics.may_stop(self):
            return math.inf
        return (self._binomial_error() if self.indicator else self.error) / abs(self.mean)

    def estimate(self) -> Estimate:
        details: dict[str, Any] = {**self.totals, "hits": self.hits}
        if self.indicator:
            estimate = from_scaled(
                self.hits / self.n,
                self._binomial_error(),
                n=self.n,
                _interval=partial(_binomial_interval, self.hits, self.n),
            )
            details["effective_sample_size"] = float(self.hits)
        else:
            estimate = from_scaled(0.0, math.inf, n=self.n)
            if self.hits:
                estimate = from_scaled(
                    self.mean, self.error, self.log_scale, n=self.n, _dof=max(self.n - 1, 1)
                )
            details["effective_sample_size"] = self.effective_size
            details["pareto_index"] = self.pareto_index
        return estimate._noting(*diagnostics.term_warnings(self), **details)

    @cached_property
    def pareto_index(self) -> float:
        return diagnostics.fit_tail(np.abs(self.largest), self.hits)

    @property
    def varies(self) -> bool:
        """Whether the terms differ by more than round-off."""
        return self.squared_deviations > self.n * (diagnostics.ROUND_OFF * self.mean) ** 2

    @property
    def carriers(self) -> float:
        """The effective number of draws behind the variance: (Σd²)² / Σd⁴ over deviations d."""
        if not self.varies:
            return math.inf
        shares = np.square(self.largest - self.mean) / self.squared_deviations
        concentration = float(np.square(shares).sum())
        return 1 / concentration if concentration else math.inf

    def _binomial_error(self) -> float:
        # With no hit, or no miss, the sample variance is 0, but the error is about 1/n.
        return max(self.error, 1 / self.n)

    def _rescaled(self, log_scale: float) -> Self:
        if log_scale == self.log_scale:
            return self
        factor = math.exp(self.log_scale - log_scale)
        return replace(
            self,
            log_scale=log_scale,
            mean=self.mean * factor,
            squared_deviations=self.squared_deviations * factor**2,
            absolute_sum=self.absolute_sum * factor,
            largest=self.largest * factor,
        )


@dataclass(frozen=True)
class Repeats:
    """Independent repeats of a whole estimator, such as a splitting run or a Sobol net.

    Each term is an average already, so a few of them give a Student error bar, and the
    diagnostics for single draws do not apply.
    """

    tally: Tally
    draws: int  # reported as the estimate's ``n``
    fewest: int = 10  # a run to a target error makes at least this many repeats

    def merge(self, other: Self) -> Self:
        return replace(self, tally=self.tally.merge(other.tally), draws=self.draws + other.draws)

    def stopping_error(self) -> float:
        if self.tally.n < self.fewest or self.tally.mean == 0:
            return math.inf
        if diagnostics.repeat_warnings(self.tally, self.draws):
            return math.inf
        return self.tally.error / abs(self.tally.mean)

    def estimate(self) -> Estimate:
        tally, warnings = self.tally, diagnostics.repeat_warnings(self.tally, self.draws)
        estimate = from_scaled(
            tally.mean,
            tally.error if tally.hits else math.inf,
            tally.log_scale if tally.hits else 0.0,
            n=self.draws,
            _dof=max(tally.n - 1, 1),
        )
        return estimate._noting(*warnings, **tally.totals, repeats=tally.n)


def log_sum(logs: Floats, axis: int = 0) -> Floats:
    """Return log Σ exp(logs); several times faster than SciPy's on small arrays.

    Each sum needs one finite term.
    """
    peak = logs.max(axis=axis, keepdims=True)
    # The floor spares the exponential its slow path for results that underflow.
    sums = np.exp(np.maximum(logs - peak, -700)).sum(axis=axis)
    return np.asarray(peak.squeeze(axis) + np.log(sums))


def scaled_terms(values: Floats, log_weights: Floats) -> tuple[Floats, float]:
    """Return ``values * exp(log_weights - log_scale)``, at most 1 in size, and the log scale."""
    log_sizes = np.full(values.shape, -np.inf)
    non_zero = values != 0
    log_sizes[non_zero] = np.log(np.abs(values[non_zero])) + log_weights[non_zero]
    sizes, log_scale = _exponentiate(log_sizes)
    return np.copysign(sizes, values), log_scale


def _exponentiate(logs: Floats) -> tuple[Floats, float]:
    log_scale = float(logs.max())
    if log_scale == -math.inf:
        return np.zeros(logs.shape), log_scale
    sizes = logs - log_scale
    return np.exp(sizes, out=sizes), log_scale


def _largest(terms: Floats) -> Floats:
    keep = diagnostics.LONGEST_TAIL + 1
    if terms.size <= keep:
        return terms.copy()
    if terms.min() >= 0:
        return np.partition(terms, -keep)[-keep:].copy()
    return terms[np.argpartition(np.abs(terms), -keep)[-keep:]]


def _binomial_interval(hits: int, n: int, level: float) -> tuple[float, float]:
    """Clopper and Pearson's interval; one-sided, the "rule of three", if all draws agree."""
    outside = (1 - level) / (2 if 0 < hits < n else 1)
    low = stats.beta.ppf(outside, hits, n - hits + 1) if hits else 0.0
    high = stats.beta.isf(outside, hits + 1, n - hits) if hits < n else 1.0
    return float(low), float(high)
