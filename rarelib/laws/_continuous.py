"""Laws that are not discrete: tabulated ones, and the closed forms that need no table.

A tabulated law may have atoms beside its density. All are in standard form, and `Layer`
gives them a location and a scale.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core import Floats, Sampler, Shape
from rarelib.laws._law import FLOAT_DEPTH, SIGNAL_TO_NOISE, TABLE_DEPTH, Law
from rarelib.laws._survey import Source, is_denormal
from rarelib.laws._tabulate import Tabulation, tabulate

TOLERANCE = 1e-9  # of a table: far below any error bar, at a few thousand panels


class Tabulated(Law):
    """A law given by a `Tabulation`, which subclasses build when it is first needed."""

    source: Source
    tabulation: Tabulation
    sampler: Sampler | None = None
    cost = 6.0

    def log_sf(self, x: ArrayLike) -> Floats:
        return special.log_expit(-self.logit(x))

    def inverse(self, log_u: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return self.from_logit(np.log(0.0 - np.expm1(log_u)) - np.asarray(log_u))

    def logit(self, x: ArrayLike) -> Floats:
        return self.tabulation.table.logit(x)

    def from_logit(self, logits: ArrayLike) -> Floats:
        return self.tabulation.table.quantile(logits)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        if self.sampler:
            return self.sampler(rng, shape)
        return self.from_logit(rng.logistic(size=shape))

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        return self.tabulation.table.atoms()

    @cached_property
    def knots(self) -> Floats:
        return np.union1d(self.tabulation.table.edges, self.atoms[0])

    def log_density(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            if self.source.log_density:
                logs = self.source.log_density(x)
            else:  # the slope of the logit is density / (cdf · sf)
                step = 1e-6 * np.exp(self.tabulation.table.axis.log_stretch(x))
                logits = self.logit(x)
                slope = np.minimum(self.logit(x + step) - logits, logits - self.logit(x - step))
                logs = np.log(slope / step) + special.log_expit(logits) + special.log_expit(-logits)
        return np.where(np.isnan(logs), -np.inf, logs)

    @cached_property
    def trusted(self) -> tuple[float, float]:
        table, limits = self.tabulation.table, []
        for side, end in zip((-1, 1), self.tabulation.ends, strict=True):
            log_tail = end.log_error - self.tabulation.log_total + math.log(SIGNAL_TO_NOISE)
            limit = side * float(table.quantile(-side * min(log_tail, 0)))
            if math.isinf(end.bound):
                limit = min(limit, side * table.edges[-(side > 0)])
            limits.append(side * (limit if limit < side * end.bound else math.inf))
        return limits[0], limits[1]

    @property
    def accuracy(self) -> tuple[float, float]:
        found = self.tabulation
        return found.precision, found.ends[1].log_error - found.log_total

    @property
    def tail_indices(self) -> tuple[float, float]:
        low, high = (math.inf if math.isfinite(e.bound) else e.slope for e in self.tabulation.ends)
        return low, high

    @cached_property
    def tilt_range(self) -> tuple[float, float]:
        centre, limits = float(self.ppf(0.5)), []
        for side, end in zip((-1, 1), self.tabulation.ends, strict=True):
            if end.sound_beyond:
                reach = min(abs(self.trusted[side > 0] - centre), 1e200)
                x = centre + side * reach * 2 ** np.arange(-8, 200, 0.25)
                logs = self.log_density(x)
            else:  # the last stretch only, since a second mode may bend the tail before it
                deepest = self.logit(self.trusted[side > 0]).clip(-FLOAT_DEPTH, FLOAT_DEPTH)
                x = self.from_logit(deepest * np.array([0.05, 0.7, 0.85, 0.999]))
                logs = -side * self.logit(x)
            distances = np.abs(x - centre)
            limits.append(math.inf if math.isfinite(end.bound) else decay_rate(distances, logs))
        return -limits[0], limits[1]


def decay_rate(distances: Floats, logs: Floats) -> float:
    """Return the δ of a density or a tail that falls like exp(−δx), from its logs far out.

    If the slope is still steepening there, δ is infinite; if still flattening, the tail is heavy.
    """
    usable = np.flatnonzero(np.isfinite(logs) & ~is_denormal(logs))
    if usable.size < 3:
        return math.inf
    stride = min(4, usable.size // 3)
    chosen = usable[[-1 - 2 * stride, -1 - stride, -1]]
    with np.errstate(all="ignore"):
        inner, outer = -np.diff(logs[chosen]) / np.diff(distances[chosen])
    # A power x^p in front of exp(−δx) changes the slope by a share p / depth. Allow for p = 10,
    # but never for as much as a Weibull tail of shape 0.85 shows.
    near, far = np.maximum(logs[usable[0]] - (logs[chosen[:2]] + logs[chosen[1:]]) / 2, 1)
    tolerance = 1e-7 + min(10 / near - 10 / far, 0.15 * math.log(far / near))
    if not inner > 0 or outer < inner * (1 - tolerance):
        return 0.0
    return math.inf if outer > inner * (1 + tolerance) else float(outer)


class _IntegratedTail(Tabulated):
    def __init__(self, law: Law, start: float) -> None:
        log_tail = float(law.log_sf(start))
        landmarks = (start + law.inverse(log_tail - np.array([0.5, 1, 2, 4, 8]))) / 2
        breaks = np.append(law.atoms[0], law.support[0])
        self.support = start, law.support[1]
        self.source = Source(self.support, landmarks, law._smoothed_log_sf, None, breaks, True)
        found = tabulate(self.source, TOLERANCE, FLOAT_DEPTH if law.discrete else TABLE_DEPTH)
        # All that comes from the law's extrapolated tail is error, give or take a tenth.
        guessed = special.log_expit(-found.table.logit(law.trusted[1])) + math.log(0.1)
        last = found.ends[1]
        last = last._replace(log_error=max(last.log_error, guessed + found.log_total))
        precision = found.precision + law.accuracy[0]
        self.tabulation = found._replace(precision=precision, ends=(found.ends[0], last))

    def log_density(self, x: ArrayLike) -> Floats:
        logs = super().log_density(x) - self.tabulation.log_total
        return np.where(np.asarray(x) < self.support[0], -np.inf, logs)


def integrated_tail(law: Law, start: float) -> tuple[Law, float]:
    integrated = _IntegratedTail(law, start)
    return integrated, integrated.tabulation.log_total


class _OnHalfLine(Law):
    """A family on (0, ∞) with one shape parameter, whose tail and its inverse are formulas."""

    support = 0.0, math.inf

    def __init__(self, shape: float) -> None:
        self.shape = shape

    def log_sf(self, x: ArrayLike) -> Floats:
        return _quietly(self._log_sf, np.maximum(x, 0.0))

    def inverse(self, log_u: ArrayLike) -> Floats:
        return _quietly(self._inverse, np.asarray(log_u, dtype=float))

    def log_density(self, x: ArrayLike) -> Floats:
        logs = _quietly(self._log_density, np.asarray(x, dtype=float))
        return np.where((np.asarray(x) < 0) | np.isnan(logs), -np.inf, logs)

    @property
    def tail_indices(self) -> tuple[float, float]:
        return math.inf, math.inf

    @property
    def tilt_range(self) -> tuple[float, float]:
        return -math.inf, 0.0

    def _mean(self) -> float:
        with np.errstate(over="ignore"):
            return float(self._moment(1))

    def _variance(self) -> float:
        with np.errstate(over="ignore"):
            second = float(self._moment(2))
        return second - self.mean**2 if second < math.inf else math.inf

    @abstractmethod
    def _log_sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _inverse(self, log_u: Floats) -> Floats: ...

    @abstractmethod
    def _log_density(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _moment(self, order: int) -> float: ...


class Lomax(_OnHalfLine):
    """The tail (1 + x)^−shape."""

    def _log_sf(self, x: Floats) -> Floats:
        return -self.shape * np.log1p(x)

    def _inverse(self, log_u: Floats) -> Floats:
        return np.expm1(log_u * (-1 / self.shape))

    def _log_density(self, x: Floats) -> Floats:
        return math.log(self.shape) - (self.shape + 1) * np.log1p(x)

    def _moment(self, order: int) -> float:
        if self.shape <= order:
            return math.inf
        return math.prod(k / (self.shape - k) for k in range(1, order + 1))

    @property
    def tail_indices(self) -> tuple[float, float]:
        return math.inf, self.shape


class Weibull(_OnHalfLine):
    """The tail exp(−x^shape)."""

    def _log_sf(self, x: Floats) -> Floats:
        return -(x**self.shape)

    def _inverse(self, log_u: Floats) -> Floats:
        return (0.0 - log_u) ** (1 / self.shape)

    def _log_density(self, x: Floats) -> Floats:
        return math.log(self.shape) + special.xlogy(self.shape - 1, x) - x**self.shape

    def _moment(self, order: int) -> float:
        return special.gamma(1 + order / self.shape)

    @property
    def tilt_range(self) -> tuple[float, float]:
        return -math.inf, 0.0 if self.shape < 1 else 1.0 if self.shape == 1 else math.inf


class Lognormal(_OnHalfLine):
    def _log_sf(self, x: Floats) -> Floats:
        return special.log_ndtr(-np.log(x) / self.shape)

    def _inverse(self, log_u: Floats) -> Floats:
        return np.exp(-self.shape * special.ndtri_exp(log_u))

    def _log_density(self, x: Floats) -> Floats:
        return Normal().log_density(np.log(x) / self.shape) - np.log(self.shape * x)

    def _moment(self, order: int) -> float:
        return np.exp((order * self.shape) ** 2 / 2)

    def from_normal(self, z: ArrayLike) -> Floats:
        return _quietly(np.exp, self.shape * np.asarray(z))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return self.from_normal(rng.standard_normal(shape))


class Normal(Law):
    support = -math.inf, math.inf
    tail_indices = math.inf, math.inf
    tilt_range = -math.inf, math.inf

    def log_sf(self, x: ArrayLike) -> Floats:
        return np.asarray(special.log_ndtr(np.negative(x)))

    def inverse(self, log_u: ArrayLike) -> Floats:
        return np.asarray(0.0 - special.ndtri_exp(log_u))

    def log_density(self, x: ArrayLike) -> Floats:
        return -0.5 * (np.square(x) + math.log(2 * math.pi))

    def from_normal(self, z: ArrayLike) -> Floats:
        return np.array(z, dtype=float)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return rng.standard_normal(shape)


def _quietly(formula: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Evaluate a formula whose overflow or log(0) is the right answer."""
    with np.errstate(all="ignore"):
        return np.asarray(formula(x))
