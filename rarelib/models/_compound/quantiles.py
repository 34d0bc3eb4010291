"""Quantiles and shortfalls of weighted draws, in constant memory (chapter 8).

The weights of the draws above x, divided by n, estimate P(S > x). The value at risk is the x
where that curve falls to 1 - level, and its error is the curve's error read sideways. Draws
are kept as sums over narrow bins, finest around a pilot's guess, so chunks merge exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rarelib.core import Floats
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import Plan, Run
from rarelib.core._tally import Tally
from rarelib.models._sums.proposals import Draws, Proposal

_FIRST_PILOT, _LONGEST_PILOT = 1000, 16_000  # draws a round; it doubles while too few are of use
_ENOUGH = 100  # effective draws above the floor: they fix its tail to about 10%
_MOST_ROUNDS = 60  # each gains a factor of ten at least, and 1 - level is above 1e-17
_HAIR = 1e-12  # more than the round-off in a sum, and less than any gap between atoms
_BINS_PER_WIDTH = 1024  # finer than the error of a million draws
_REACH = 8  # bins cover sinh(8), about 1,500, widths on either side
_BINS = 2 * _REACH * _BINS_PER_WIDTH + 1
_ATOM_SHARE = 0.05  # of the target tail: fifty times what a density puts in one bin
_STEPS = np.arange(0, 8.25, 0.25)  # in standard errors of the tail


class Window(NamedTuple):
    """The quantile is very likely within ``width`` of ``centre``, and above ``floor``."""

    floor: float
    centre: float
    width: float
    draws: int


def locate(
    run: Run, aim: Callable[[float], Proposal], tail: float, support: tuple[float, float]
) -> Window:
    """Find roughly where the quantile lies. ``aim(floor)`` proposes losses above ``floor``.

    Aiming needs the quantile, and the quantile needs an aim. So climb: aim at a floor, move it up
    to the top tenth of the draws, and repeat until the tail above it is about twice the target.
    """
    wide, narrow = min(2 * tail, (2 + tail) / 3), max(tail / 3, 2 * tail - 1)
    (floor, most), size, draws = support, _FIRST_PILOT, 0
    for round_ in range(_MOST_ROUNDS):
        proposal = aim(floor)
        losses, log_weights = _descending_sample(run, proposal, size)
        draws += losses.size
        tails = np.exp(np.logaddexp.accumulate(log_weights)) / losses.size
        top, rank = np.minimum(np.searchsorted(tails, [narrow, wide]), losses.size - 1)
        low, high = float(losses[rank]), float(losses[top])
        if tails[-1] < wide:  # the floor is high enough, or it has just stepped over an atom
            low = floor if round_ else low
            return _window(floor, low, max(high, low), losses, support, draws)
        effective = diagnostics.effective_sample_size(log_weights[: rank + 1], log=True)
        if effective >= _ENOUGH or size >= _LONGEST_PILOT or _half_spent(run):
            break
        step = float(losses[losses.size // 10])
        step += _HAIR * abs(step)
        if rank >= losses.size // 10 or (step <= floor and proposal.method == "crude"):
            size *= 2
        elif step < most:
            floor = max(step, floor)
        else:
            break
    return _window(low, low, high, losses, support, draws)


def _window(
    floor: float, low: float, high: float, losses: Floats, support: tuple[float, float], draws: int
) -> Window:
    width = (high - low) / 2
    if width <= (blur := 100 * _HAIR * abs(low)):  # one atom fills the window
        # The median, since the range of a heavy tail would put all other draws in one bin.
        distances = np.abs(losses - low)[np.abs(losses - low) > blur]
        width = float(np.median(distances)) if distances.size else abs(low) or 1.0
    floor = max(floor - 2 * _HAIR * (abs(floor) or width), support[0])  # an atom there stays in
    return Window(floor, (low + high) / 2, width, draws)


def _descending_sample(run: Run, proposal: Proposal, size: int) -> Draws:
    rng, chunk, parts = run.generator(), Plan(cost=proposal.cost).chunk, []
    for done in range(0, size, chunk):
        parts.append(proposal.draw(rng, min(chunk, size - done)))
        if _half_spent(run):
            break
    losses, log_weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-losses, kind="stable")
    return losses[order], log_weights[order]


def _half_spent(run: Run) -> bool:
    return run.seconds > run.max_seconds / 2


@dataclass(frozen=True)
class Target:
    """What is wanted, and where the pilot expects the quantile."""

    tail: float  # 1 - level
    shortfall: bool
    centre: float
    width: float
    support: tuple[float, float]
    bounded_weights: bool
    law_error: float = 0.0  # the relative error of the tail that no sample can reduce
    left_out: float = 0.0  # a part of the shortfall that is known, and not drawn


@dataclass(frozen=True)
class BinnedLosses:
    """Sums over bins, from the highest bin down.

    With w a weight in units of ``target.tail`` and d a distance from the centre in widths,
    the rows of ``sums`` are Σw, Σw², Σwd, Σw²d and Σw²d².
    """

    target: Target
    sums: Floats
    lowest: Floats
    highest: Floats
    terms: Tally  # of the draws near and above the quantile, for the weight diagnostics

    @classmethod
    def of(cls, target: Target, losses: Floats, log_weights: Floats) -> Self:
        possible = log_weights > -np.inf
        distance = (losses - target.centre) / target.width
        near = np.where(distance > -1, 1.0, 0.0)
        payoff: Floats = near * (distance + 1) if target.shortfall else near
        terms = Tally.of(payoff, log_weights).assuming(tame=target.bounded_weights)

        losses, distance = losses[possible], distance[possible]
        w = np.exp(np.minimum(log_weights[possible] - math.log(target.tail), 300))
        wd = w * distance if target.shortfall else np.zeros(w.size)
        # Round outwards, but not round-off: an atom at the centre must have its bin to itself.
        steps = np.minimum(np.arcsinh(np.abs(distance)), _REACH) * _BINS_PER_WIDTH
        bins = (_BINS // 2 - np.copysign(np.ceil(steps - 1e-6), distance)).astype(np.intp)
        sums = np.array([np.bincount(bins, x, _BINS) for x in (w, w * w, wd, w * wd, wd * wd)])
        lowest, highest = np.full(_BINS, np.inf), np.full(_BINS, -np.inf)
        np.minimum.at(lowest, bins, losses)
        np.maximum.at(highest, bins, losses)
        return cls(target, sums.astype(float), lowest, highest, terms)

    def merge(self, other: Self) -> Self:
        return replace(
            self,
            sums=self.sums + other.sums,
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
            terms=self.terms.merge(other.terms),
        )

    def stopping_error(self) -> float:
        if not self.sums[0].any():
            return math.inf
        value, error, doubts = self._result()
        return math.inf if doubts or (error and not value) else error / (abs(value) or 1)

    def estimate(self) -> Estimate:
        n = self.terms.n
        if not self.sums[0].any():
            nothing = from_scaled(self.target.centre, math.inf, n=n)
            return nothing._noting(*diagnostics.hit_warnings(n, 0, 0))
        value, error, doubts = self._result()
        weights = self.terms.estimate()
        if not doubts and self.terms.hits:
            doubts = list(weights.warnings)
        quantile, index = self._quantile(1.0)
        estimate = from_scaled(value, error, n=n)
        if not self.target.shortfall:
            masses = 1 + np.outer([1, -1], _STEPS * self._noise(index))
            ends = np.array([[self._quantile(mass)[0] for mass in side] for side in masses])
            estimate = replace(estimate, _interval=partial(_interval, estimate.std_error, ends))
        return estimate._noting(*doubts, value_at_risk=quantile, **weights.details)

    def _quantile(self, mass: float) -> tuple[float, int]:
        """Return the loss with ``mass`` times the target tail above it, and its bin."""
        filled = np.flatnonzero(self.sums[0])
        weights = self.sums[0, filled]
        cumulative = np.cumsum(weights)
        wanted = max(mass, 0) * self.terms.n
        rank = min(int(np.searchsorted(cumulative, wanted, side="right")), filled.size - 1)
        share = max((cumulative[rank] - wanted) / weights[rank], 0)
        index = int(filled[rank])
        low, high = self.lowest[index], self.highest[index]
        return float(low + share * (high - low) if high > low else low), index

    def _result(self) -> tuple[float, float, list[str]]:
        quantile, index = self._quantile(1.0)
        error, doubts = self._quantile_error(quantile, index)
        if not self.target.shortfall or quantile >= self.target.support[1]:
            return quantile, error, doubts
        n, target = self.terms.n, self.target
        # If the quantile may be a neighbouring atom, part of the tail may lie across the gap.
        gap = 4 * error * min(self._noise(index), 1)
        w, ww, wd, wwd, wwdd = self.sums[:, :index].sum(axis=1)
        d = (quantile - target.centre) / target.width
        excess, squares = wd - d * w, max(wwdd - 2 * d * wwd + d * d * ww, 0)
        effective = excess**2 / squares if squares else 0.0
        error = math.sqrt(max(squares - excess**2 / n, 0) / (n - 1) / n) if n > 1 else math.inf
        # The part of the quantile's own bin that lies above it.
        own = max(n - w, 0) * (self.highest[index] - quantile) / 2
        if effective < diagnostics.FEWEST_HITS:
            doubts = doubts or [_too_few(n, "beyond the value at risk")]
        error = math.hypot(error, target.law_error * excess / n)
        value = quantile + (target.width * excess + own) / n + target.left_out
        return value, max(math.hypot(target.width * error, gap), self._blur(index)), doubts

    def _blur(self, index: int) -> float:
        """The range of a bin in which interpolation fails: it has no end, or holds an atom."""
        uneven = index in (0, _BINS - 1) or self.sums[0, index] > _ATOM_SHARE * self.terms.n
        return float(self.highest[index] - self.lowest[index]) if uneven else 0.0

    def _noise(self, index: int) -> float:
        """The relative error of the tail at the quantile, which lies in bin ``index``."""
        n = self.terms.n
        weight, squares = self.sums[:2, :index].sum(axis=1)
        in_bin = self.sums[1, index] / self.sums[0, index]
        # The last term is one draw's weight: the curve is never known better than that.
        variance = max(squares + max(n - weight, 0) * in_bin - n, 0) + in_bin**2
        return math.hypot(math.sqrt(variance) / n, self.target.law_error)

    def _quantile_error(self, quantile: float, index: int) -> tuple[float, list[str]]:
        n, (least, most), noise = self.terms.n, self.target.support, self._noise(index)
        # Looking four errors out as well as two catches a neighbouring atom of a discrete law.
        error = max(
            abs(self._quantile(1 + steps * noise)[0] - quantile) / abs(steps)
            for steps in (-4, -2, 2, 4)
        )
        error = max(error, self._blur(index))
        margin = math.sqrt(diagnostics.FEWEST_HITS) * noise
        if margin > 1 and quantile < most:
            return error, [_too_few(n, "above the quantile")]
        if self.sums[0].sum() / n < 1 + margin and not self._reaches(least):
            return error, [_too_few(n, "below the quantile")]
        return error, []

    def _reaches(self, least: float) -> bool:
        """Whether the draws go down to the lower end of the support, for all purposes."""
        return bool(self.lowest.min() <= least + 1e-9 * self.target.width)


def _interval(error: float, ends: Floats, level: float) -> tuple[float, float]:
    """The normal interval, stretched to every quantile that the tail's error leaves open.

    On its own it would stop just short of a neighbouring atom. ``ends`` holds the quantiles
    at each of ``_STEPS`` downwards, and then upwards.
    """
    steps = float(special.ndtri((1 + level) / 2))
    low, high = ends[:, min(int(np.searchsorted(_STEPS, steps)), _STEPS.size - 1)]
    quantile = ends[0, 0]
    return float(min(low, quantile - steps * error)), float(max(high, quantile + steps * error))


def _too_few(n: int, where: str) -> str:
    return (
        f"Too few of the {n:,} draws fall {where} for a reliable estimate and error bar; "
        "use more draws, or a method that aims at the quantile."
    )
