"""A law seen from its right tail, on the log scale (chapter 11).

The heavy-tail estimators never draw a term directly. They draw the logarithm of a
uniform variable U and invert the tail function:

    X = tail.inverse(log U),   so that   X > y   exactly when   log U < tail.log_sf(y).

That keeps probabilities far below 1e-308 within reach. It also settles ties: of two
equal terms, the one with the smaller U counts as the larger.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special, stats

Array = NDArray[np.float64]

MAX_ATOMS = 2_000_000
_GRID_STEP = 1e-3  # relative spacing of a table; its error is about the square of this
_SMALLEST_LOG = -650.0  # leaves room above exp(-708), where doubles begin to underflow


class Tail(Protocol):
    """The logarithm of a tail function, and its inverse."""

    @property
    def support(self) -> tuple[float, float]: ...

    def log_sf(self, y: ArrayLike) -> Array: ...

    def inverse(self, log_u: Array) -> Array: ...


@dataclass(frozen=True)
class _Family:
    """The law of `start` + `scale` * Y, where Y is a standard law on (0, infinity)."""

    shape: float
    start: float
    scale: float

    @property
    def support(self) -> tuple[float, float]:
        return self.start, math.inf

    def log_sf(self, y: ArrayLike) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self._log_sf(np.maximum((np.asarray(y, float) - self.start) / self.scale, 0))

    def inverse(self, log_u: Array) -> Array:
        with np.errstate(over="ignore"):
            values = self._inverse(log_u)
            values *= self.scale
        values += self.start
        return values

    def _log_sf(self, y: Array) -> Array:
        raise NotImplementedError

    def _inverse(self, log_u: Array) -> Array:
        raise NotImplementedError


class ParetoTail(_Family):
    """The tail (1 + y) ** -shape."""

    def _log_sf(self, y: Array) -> Array:
        return -self.shape * np.log1p(y)

    def _inverse(self, log_u: Array) -> Array:
        return np.expm1(log_u * (-1 / self.shape))


class _WeibullTail(_Family):
    def _log_sf(self, y: Array) -> Array:
        return -(y**self.shape)

    def _inverse(self, log_u: Array) -> Array:
        return (-log_u) ** (1 / self.shape)


class _LognormalTail(_Family):
    def _log_sf(self, y: Array) -> Array:
        return np.asarray(special.log_ndtr(-np.log(y) / self.shape))

    def _inverse(self, log_u: Array) -> Array:
        return np.asarray(np.exp(-self.shape * special.ndtri_exp(log_u)))


@dataclass(frozen=True)
class _SciPyTail:
    law: Any

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self.law.support()
        return float(lower), float(upper)

    def log_sf(self, y: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.law.logsf(y), float)

    def inverse(self, log_u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.law.isf(np.exp(log_u)), float)


@dataclass(frozen=True)
class AtomTail:
    """A law on increasing `points`; `hazards[i]` is -log P(X >= points[i])."""

    points: Array
    hazards: Array

    @classmethod
    def from_masses(cls, points: Array, log_masses: Array) -> AtomTail:
        possible = log_masses > -np.inf
        log_tails = np.logaddexp.accumulate(log_masses[possible][::-1])[::-1]
        return cls(points[possible], np.append(log_tails[0] - log_tails, np.inf))

    @property
    def support(self) -> tuple[float, float]:
        return float(self.points[0]), float(self.points[-1])

    def log_sf(self, y: ArrayLike) -> Array:
        return np.asarray(-self.hazards[np.searchsorted(self.points, np.asarray(y), side="right")])

    def inverse(self, log_u: Array) -> Array:
        return self.points[np.searchsorted(self.hazards[:-1], -log_u, side="right") - 1]


@dataclass(frozen=True)
class TabulatedTail:
    """A law whose log tail is linear between `points`; `hazards` is minus that log tail."""

    points: Array
    hazards: Array

    @classmethod
    def from_log_tails(cls, points: Array, log_tails: Array) -> TabulatedTail:
        known = np.isfinite(log_tails)
        hazards = np.maximum.accumulate(np.append(0.0, -log_tails[known][1:]))
        return cls(points[known], hazards)

    @property
    def support(self) -> tuple[float, float]:
        return float(self.points[0]), float(self.points[-1])

    def log_sf(self, y: ArrayLike) -> Array:
        return -np.asarray(np.interp(np.asarray(y), self.points, self.hazards, right=np.inf))

    def inverse(self, log_u: Array) -> Array:
        return np.asarray(np.interp(-log_u, self.hazards, self.points))


def as_tail(law: Any, reach: float) -> Tail:
    """The tail of a frozen SciPy law or of an array of observations.

    `reach` is the largest threshold that will be asked about. It matters only to laws
    that have to be tabulated, because SciPy's own tail or quantile is slow or inexact.
    """
    if not hasattr(law, "dist"):
        points, repeats = np.unique(np.asarray(law, float), return_counts=True)
        return AtomTail.from_masses(points, np.log(repeats))
    if isinstance(law.dist, stats.rv_discrete):
        return _discrete_tail(law, reach)
    return _family_tail(law) or _continuous_tail(law, reach)


def table_grid(support: tuple[float, float], typical: float, reach: float) -> Array:
    """Points that are fine up to well past `reach`, and then coarse for 43 more decades."""
    lower, upper = support
    width = typical - lower if typical > lower else min(upper - lower, abs(typical))
    if width == 0:
        return np.array([lower])
    log_end = math.log(min(100 * max(reach - lower, 10 * width), upper - lower) / width)
    logs = [
        np.arange(-25, -8, 20 * _GRID_STEP),
        np.arange(-8, log_end, _GRID_STEP),
        log_end + np.arange(0, 100, 0.05),
    ]
    with np.errstate(over="ignore"):
        points = lower + width * np.exp(np.concatenate(logs))
    if math.isfinite(upper):
        near_end = upper - (upper - lower) * np.exp(np.arange(-25, -1, 4 * _GRID_STEP))
        points = np.concatenate([points, near_end, [upper]])
    return np.unique(np.append(points[points <= min(upper, 1e300)], lower))


def log_integrals_beyond(log_density: Callable[[Array], Array], points: Array, end: float) -> Array:
    """The log of the integral of a density from each of `points` up to `end`."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(points) / 2
    with np.errstate(all="ignore"):
        logs = log_density(points[:-1] + half * (1 + nodes[:, None]))
        logs = np.where(np.isnan(logs), -np.inf, logs)
        pieces = np.logaddexp.reduce(logs + np.log(weights)[:, None], axis=0) + np.log(half)
        # Past the table the pieces are taken to shrink geometrically, as a power tail's do.
        shrink = pieces[-2] - pieces[-1] if points[-1] < end else math.nan
        rest = pieces[-1] - np.log(np.expm1(shrink)) if shrink > 0 else -math.inf
    return np.logaddexp.accumulate(np.append(pieces, rest)[::-1])[::-1]


def _family_tail(law: Any) -> Tail | None:
    families = (stats.lomax, stats.pareto, stats.genpareto, stats.weibull_min, stats.lognorm)
    if type(law.dist) not in map(type, families):
        return None
    names = [law.dist.shapes, "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    shape, loc, scale = (float(given[name]) for name in names)
    match law.dist.name:
        case "lomax":
            return ParetoTail(shape, loc, scale)
        case "pareto":
            return ParetoTail(shape, loc + scale, scale)
        case "genpareto":
            return ParetoTail(1 / shape, loc, scale / shape) if shape > 0 else None
        case "weibull_min":
            return _WeibullTail(shape, loc, scale)
    return _LognormalTail(shape, loc, scale)


def _continuous_tail(law: Any, reach: float) -> Tail:
    """SciPy's own tail where it is accurate out to `reach`, and otherwise a table."""
    direct = _SciPyTail(law)
    lower, upper = direct.support
    median = float(law.median())
    # SciPy's defaults, 1 - cdf and ppf(1 - u), lose every digit below 1e-16.
    precise = _defines(law, "_sf", "_logsf") and not _cancels(law, median)
    reachable = reach >= upper or direct.log_sf(reach) > (_SMALLEST_LOG if precise else -25)
    if reachable and (math.isinf(lower) or (precise and _defines(law, "_isf"))):
        return direct
    if math.isfinite(lower):
        points = table_grid(direct.support, median, reach)
        if not (precise and reachable) and _defines(law, "_pdf", "_logpdf"):
            logs = log_integrals_beyond(law.logpdf, points, upper)
            table = TabulatedTail.from_log_tails(points, logs)
            whole = abs(table.log_sf(median) - direct.log_sf(median)) < 1e-4  # no atom is missed
            if whole and (reach >= upper or np.isfinite(table.log_sf(reach))):
                return table
        if reachable:
            return TabulatedTail.from_log_tails(points, direct.log_sf(points))
    raise ValueError(
        f"SciPy cannot evaluate the tail of the {law.dist.name} law as far out as {reach:g}. "
        "Ask about a lower level, or give the law its own _logsf, _logpdf and upper bound b."
    )


def _defines(law: Any, *methods: str) -> bool:
    family = type(law.dist)
    return any(getattr(family, name) is not getattr(stats.rv_continuous, name) for name in methods)


def _cancels(law: Any, median: float) -> bool:
    """Does the tail drop from about 1e-16 to 0 while the density goes on?"""
    with np.errstate(all="ignore"):
        points = median + (law.ppf(0.75) - median) * np.exp(np.arange(0, 100, 0.25))
        logs = law.logsf(points)
        last = int(np.argmin(np.isfinite(logs)))
        return bool(last and logs[last - 1] > -40 and law.logpdf(points[last]) > -200)


def _discrete_tail(law: Any, reach: float) -> AtomTail:
    lower, upper = law.support()
    if hasattr(law.dist, "xk"):
        with np.errstate(divide="ignore"):
            return AtomTail.from_masses(law.dist.xk - law.dist.xk[0] + lower, np.log(law.dist.pk))
    last = min(upper, max(reach, lower) + 1)
    if not last - lower < MAX_ATOMS:
        raise ValueError(
            f"A discrete law may have at most {MAX_ATOMS:,} values below the threshold, and the "
            f"{law.dist.name} law has more. Use a continuous law in its place."
        )
    points = lower + np.arange(math.floor(last - lower) + 1.0)
    with np.errstate(all="ignore"):
        log_masses = law.logpmf(points)
        log_rest = float(law.logsf(points[-1]))
        # All values past the reach become one atom at their mean, which keeps E X.
        centre = (law.mean() - np.exp(log_masses) @ points) / np.exp(log_rest)
    beyond = centre if points[-1] + 1 < centre < math.inf and log_rest > -30 else points[-1] + 1
    return AtomTail.from_masses(np.append(points, beyond), np.append(log_masses, log_rest))
