"""A law seen from its right tail, on the log scale (chapter 11).

The heavy-tail estimators never draw a term directly. They draw the logarithm of a
uniform variable U and invert the tail function:

    X = tail.inverse(log U),   so that   X > y   exactly when   log U < tail.log_sf(y).

That keeps probabilities far below 1e-308 within reach. It also settles ties: of two
equal terms, the one with the smaller U counts as the larger.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Law
from rarelib.models._sums.quadrature import log_integrals_beyond, table_grid

MOST_ATOMS = 2_000_000
_SMALLEST_LOG = -650.0  # leaves room above exp(-708), where doubles begin to underflow


class Tail(Protocol):
    """The logarithm of a tail function, and its inverse."""

    @property
    def support(self) -> tuple[float, float]: ...

    def log_sf(self, y: ArrayLike) -> Floats: ...

    def inverse(self, log_u: Floats) -> Floats: ...


@dataclass(frozen=True)
class _Family:
    """The law of `start` + `scale` * Y, where Y is a standard law on (0, infinity)."""

    shape: float
    start: float
    scale: float

    @property
    def support(self) -> tuple[float, float]:
        return self.start, math.inf

    def log_sf(self, y: ArrayLike) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return self._log_sf(np.maximum((np.asarray(y, float) - self.start) / self.scale, 0))

    def inverse(self, log_u: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = self._inverse(log_u)
            values *= self.scale
        values += self.start
        return values

    def _log_sf(self, y: Floats) -> Floats:
        raise NotImplementedError

    def _inverse(self, log_u: Floats) -> Floats:
        raise NotImplementedError


class _ParetoTail(_Family):
    """The tail (1 + y) ** -shape."""

    def _log_sf(self, y: Floats) -> Floats:
        return -self.shape * np.log1p(y)

    def _inverse(self, log_u: Floats) -> Floats:
        return np.expm1(log_u * (-1 / self.shape))


class _WeibullTail(_Family):
    def _log_sf(self, y: Floats) -> Floats:
        return -(y**self.shape)

    def _inverse(self, log_u: Floats) -> Floats:
        return (-log_u) ** (1 / self.shape)


class _LognormalTail(_Family):
    def _log_sf(self, y: Floats) -> Floats:
        return np.asarray(special.log_ndtr(-np.log(y) / self.shape))

    def _inverse(self, log_u: Floats) -> Floats:
        return np.asarray(np.exp(-self.shape * special.ndtri_exp(log_u)))


@dataclass(frozen=True)
class _NormalTail:
    mean: float
    deviation: float
    support: tuple[float, float] = (-math.inf, math.inf)

    def log_sf(self, y: ArrayLike) -> Floats:
        return np.asarray(special.log_ndtr((self.mean - np.asarray(y, float)) / self.deviation))

    def inverse(self, log_u: Floats) -> Floats:
        return np.asarray(self.mean - self.deviation * special.ndtri_exp(log_u))


@dataclass(frozen=True)
class _SciPyTail:
    law: Law

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self.law.support()
        return float(lower), float(upper)

    def log_sf(self, y: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.law.logsf(y), float)

    def inverse(self, log_u: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.law.isf(np.exp(log_u)), float)


@dataclass(frozen=True)
class AtomTail:
    """A law on increasing `points`; `hazards[i]` is -log P(X >= points[i])."""

    points: Floats
    hazards: Floats

    @classmethod
    def from_masses(cls, points: Floats, log_masses: Floats) -> AtomTail:
        possible = log_masses > -np.inf
        log_tails = np.logaddexp.accumulate(log_masses[possible][::-1])[::-1]
        return cls(points[possible], np.append(log_tails[0] - log_tails, np.inf))

    @property
    def support(self) -> tuple[float, float]:
        return float(self.points[0]), float(self.points[-1])

    def log_sf(self, y: ArrayLike) -> Floats:
        return np.asarray(-self.hazards[np.searchsorted(self.points, np.asarray(y), side="right")])

    def inverse(self, log_u: Floats) -> Floats:
        return self.points[np.searchsorted(self.hazards[:-1], -log_u, side="right") - 1]


@dataclass(frozen=True)
class TabulatedTail:
    """A law whose log tail is linear between `points`; `hazards` is minus that log tail."""

    points: Floats
    hazards: Floats

    @classmethod
    def from_log_tails(cls, points: Floats, log_tails: Floats) -> TabulatedTail:
        known = np.isfinite(log_tails)
        hazards = np.maximum.accumulate(np.append(0.0, -log_tails[known][1:]))
        return cls(points[known], hazards)

    @property
    def support(self) -> tuple[float, float]:
        return float(self.points[0]), float(self.points[-1])

    def log_sf(self, y: ArrayLike) -> Floats:
        return -np.asarray(np.interp(np.asarray(y), self.points, self.hazards, right=np.inf))

    def inverse(self, log_u: Floats) -> Floats:
        return np.asarray(np.interp(-log_u, self.hazards, self.points))


class _TwoSidedTable(TabulatedTail):
    """A table of a law that is unbounded below; less than round-off lies before its points."""

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, float(self.points[-1])


def as_tail(law: Law, reach: float) -> Tail:
    """The tail of a frozen SciPy law or of an array of observations.

    `reach` is the largest threshold that will be asked about. It matters only to laws
    that have to be tabulated, because SciPy's own tail or quantile is slow or inexact.
    """
    if not hasattr(law, "dist"):
        law = laws.frozen_or_observed("law", law)
    if table := laws.atoms(law):
        return AtomTail.from_masses(table[0], np.log(table[1]))
    if laws.is_discrete(law):
        return _discrete_tail(law, reach)
    return _family_tail(law) or _continuous_tail(law, reach)


def _family_tail(law: Law) -> Tail | None:
    given = laws.parameters(law)
    if laws.family(law) == "norm":
        return _NormalTail(given["loc"], given["scale"])
    if laws.family(law) not in ("lomax", "pareto", "genpareto", "weibull_min", "lognorm"):
        return None
    shape, loc, scale = given[law.dist.shapes], given["loc"], given["scale"]
    match laws.family(law):
        case "lomax":
            return _ParetoTail(shape, loc, scale)
        case "pareto":
            return _ParetoTail(shape, loc + scale, scale)
        case "genpareto":
            return _ParetoTail(1 / shape, loc, scale / shape) if shape > 0 else None
        case "weibull_min":
            return _WeibullTail(shape, loc, scale)
    return _LognormalTail(shape, loc, scale)


def _continuous_tail(law: Law, reach: float) -> Tail:
    """SciPy's own tail where it is accurate out to `reach`, and otherwise a table."""
    direct = _SciPyTail(law)
    lower, upper = direct.support
    median = float(law.median())
    if math.isinf(lower) and (whole_line := _two_sided_table(law, median, reach)):
        return whole_line
    # SciPy's defaults, 1 - cdf and ppf(1 - u), lose every digit below 1e-16.
    precise = _defines(law, "_sf", "_logsf") and not _cancels(law, median)
    reachable = reach >= upper or direct.log_sf(reach) > (_SMALLEST_LOG if precise else -25)
    if reachable and (math.isinf(lower) or (precise and _inverts(law))):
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


def _two_sided_table(law: Law, median: float, reach: float) -> Tail | None:
    """Tabulate the density if SciPy would solve an equation for every draw."""
    quick = _defines(law, "_ppf", "_isf") and laws.family(law) != "norminvgauss"
    if quick or not _defines(law, "_pdf", "_logpdf"):
        return None
    upper, width = float(law.support()[1]), median - float(law.ppf(0.25))
    below = -table_grid((-median, math.inf), width - median, -median)
    points = np.union1d(below, table_grid((median, upper), median + width, reach))
    logs = log_integrals_beyond(law.logpdf, points, upper)
    if not abs(logs[0]) < 1e-6:  # the density leaves out an atom, or is too rough
        return None
    first = int(np.argmax(logs < logs[0] - 1e-15)) - 1
    table = _TwoSidedTable.from_log_tails(points[first:], logs[first:] - logs[0])
    return table if reach >= upper or np.isfinite(table.log_sf(reach)) else None


def _defines(law: Law, *methods: str) -> bool:
    family = type(law.dist)
    return any(getattr(family, name) is not getattr(stats.rv_continuous, name) for name in methods)


def _inverts(law: Law) -> bool:
    """Has the law a sound quantile formula? SciPy's for invgauss runs off to 1e200 far out."""
    return _defines(law, "_isf") and laws.family(law) not in ("invgauss", "wald")


def _cancels(law: Law, median: float) -> bool:
    """Does the tail drop from about 1e-16 to 0 while the density goes on?"""
    with np.errstate(all="ignore"):
        points = median + (law.ppf(0.75) - median) * np.exp(np.arange(0, 100, 0.25))
        logs = law.logsf(points)
        last = int(np.argmin(np.isfinite(logs)))
        return bool(last and logs[last - 1] > -40 and law.logpdf(points[last]) > -200)


def _discrete_tail(law: Law, reach: float) -> AtomTail:
    lower, upper = law.support()
    last = min(upper, max(reach, lower) + 1)
    if not last - lower < MOST_ATOMS:
        raise ValueError(
            f"A discrete law may have at most {MOST_ATOMS:,} values below the threshold, and the "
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
