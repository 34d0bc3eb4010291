"""The one table of a law's quantiles: a monotone, piecewise cubic curve (docs/laws.md).

Two changes of scale make the curve nearly straight. Probabilities become logits,
y = log(cdf / sf), and the support is unfolded onto the whole line by an `Axis`, x ↦ w. A power
tail, or a pole at an end, is then a straight line, and a few hundred panels reach any depth.
Each panel holds one cubic for y(w) and one for w(y). An atom is a panel of no width.

`_tabulate.py` chooses the panels.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rarelib.core import Floats

_OUTER_PANEL = 2000.0  # in w: from anywhere, far enough for exp to underflow or overflow


@dataclass(frozen=True)
class Axis:
    """An increasing map of the support onto the whole line."""

    low: float
    high: float
    centre: float = 0.0  # where the bulk lies, and how wide it is
    width: float = 1.0

    @cached_property
    def _remote(self) -> bool:
        """Whether the bulk would lose digits if measured from an end, as under a distant cap."""
        nearest = min(self.centre - self.low, self.high - self.centre)
        return 100 * (abs(self.centre) + self.width) < nearest < math.inf

    def unfold(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            if math.isinf(self.low) and math.isinf(self.high):
                return np.arcsinh((x - self.centre) / self.width)
            if not self._remote:
                return self._log_odds(x)
            d, below, above = x - self.centre, self.centre - self.low, self.high - self.centre
            w = np.log1p(d / below) - np.log1p(-d / above)
            return np.where(np.abs(w) < 1, w, self._log_odds(x) - self._log_odds(self.centre))

    def fold(self, w: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if math.isinf(self.low) and math.isinf(self.high):
                return self.centre + self.width * np.sinh(w)
            if not self._remote:
                return self._from_log_odds(w)
            below, above = self.centre - self.low, self.high - self.centre
            x = self.centre + np.expm1(w) / (1 / below + np.exp(w) / above)
            return np.where(np.abs(w) < 1, x, self._from_log_odds(w + self._log_odds(self.centre)))

    def _log_odds(self, x: Floats | float) -> Floats:
        """Return the log of the distance to the lower end, over that to the upper."""
        above = np.log(x - self.low) if math.isfinite(self.low) else 0.0
        below = np.log(self.high - x) if math.isfinite(self.high) else 0.0
        return np.asarray(above - below)

    def _from_log_odds(self, w: Floats) -> Floats:
        if math.isinf(self.high):
            return self.low + np.exp(w)
        if math.isinf(self.low):
            return self.high - np.exp(-w)
        gap = (self.high - self.low) * special.expit(-np.abs(w))
        return np.where(w < 0, self.low + gap, self.high - gap)

    def log_stretch(self, x: Floats) -> Floats:
        """Return log dx/dw."""
        if math.isinf(self.low) and math.isinf(self.high):
            return np.log(np.hypot(x - self.centre, self.width))
        gaps = [np.log(np.abs(x - end)) for end in (self.low, self.high) if math.isfinite(end)]
        return gaps[0] if len(gaps) == 1 else gaps[0] + gaps[1] - math.log(self.high - self.low)


def bend(t: Floats, first: Floats, last: Floats) -> Floats:
    """Return the cubic from (0, 0) to (1, 1) whose slopes there are 1 + first and 1 + last."""
    rest = 1 - t
    return t + t * rest * (first * rest - last * t)


def fit_bend(t: Floats, s: Floats) -> tuple[Floats, Floats]:
    """Return `bend`'s two numbers for the cubic through two inner points, each (panels, 2).

    Slopes between 0 and 3 keep a cubic monotone (Fritsch and Carlson, 1980).
    """
    with np.errstate(all="ignore"):
        lift = (s - t) / (t * (1 - t))  # linear in t: first · (1 − t) − last · t
        slope = (lift[:, 1] - lift[:, 0]) / (t[:, 1] - t[:, 0])
        first = lift[:, 0] - slope * t[:, 0]
        ends = np.array([first, -(first + slope)])
    first, last = np.where(np.isfinite(ends), ends, 0).clip(-1, 2)
    return first, last


def fit_panels(logits: Floats) -> tuple[Floats, Floats]:
    """Fit both cubics to logits at five even steps of w, (panels, 5), and test them midway.

    Returns the bends of y(w) and of w(y), (4, panels), and the larger miss in y, (panels,).
    """
    rise = logits[:, 4] - logits[:, 0]
    shares = (logits[:, 1:4] - logits[:, :1]) / np.where(rise > 0, rise, 1)[:, None]
    quarters = np.broadcast_to([0.25, 0.75], (len(logits), 2))
    forward, back = fit_bend(quarters, shares[:, ::2]), fit_bend(shares[:, ::2], quarters)
    miss = np.abs(bend(quarters[:, 0] * 2, *forward) - shares[:, 1])
    miss = np.maximum(miss, np.abs(bend(shares[:, 1], *back) - 0.5))
    return np.array([*forward, *back]), miss * rise


class QuantileTable:
    """Panels between increasing ``edges``, with ``logits`` there, and `fit_panels`' ``bends``.

    Beyond the edges the logit goes on at ``slopes`` against w. A slope of 0 makes all that is
    left an atom at that end of the support. Panels marked ``is_atom`` sit at their right edge.
    """

    def __init__(
        self,
        axis: Axis,
        edges: Floats,
        logits: Floats,
        bends: Floats,
        is_atom: NDArray[np.bool_],
        slopes: tuple[float, float],
    ) -> None:
        self.axis, self.slopes = axis, slopes
        self._x = np.concatenate([[axis.low], edges, [axis.high]])
        self._w = _extended(axis.unfold(edges), (1.0, 1.0))
        self._y = _extended(logits, slopes)
        self._bends = np.hstack([np.zeros((4, 1)), bends, np.zeros((4, 1))])
        self._is_atom = np.concatenate([[slopes[0] == 0], is_atom, [slopes[1] == 0]])
        self._least = np.append(axis.low, np.where(self._is_atom, self._x[1:], self._x[:-1])[1:])
        self._dw, self._dy = np.diff(self._w), np.diff(self._y)
        self._per_w = np.where(self._is_atom, 0, _reciprocal(self._dw))
        self._per_y = _reciprocal(self._dy)

    @property
    def edges(self) -> Floats:
        return self._x[1:-1]

    def atoms(self) -> tuple[Floats, Floats]:
        """Return the atoms and their log masses."""
        return self._least[self._is_atom], self._log_masses()[self._is_atom]

    def continuous_mass(self) -> float:
        return float(np.exp(self._log_masses()[~self._is_atom]).sum())

    def _log_masses(self) -> Floats:
        left, right = np.append(-np.inf, self._y[1:-1]), np.append(self._y[1:-1], np.inf)
        with np.errstate(divide="ignore"):
            share = np.log(-np.expm1(np.minimum(left - right, 0)))
        return np.asarray(special.log_expit(right) + special.log_expit(-left) + share)

    def logit(self, x: ArrayLike) -> Floats:
        """Return log(cdf / sf) at ``x``."""
        x = np.asarray(x, dtype=float)
        low, high = self.axis.low, self.axis.high
        panel = self.edges.searchsorted(x, side="right")
        w = self.axis.unfold(x.clip(low, high)).clip(self._w[0], self._w[-1])
        t = ((w - self._w[panel]) * self._per_w[panel]).clip(0, 1)
        y = self._y[panel] + self._dy[panel] * bend(t, *self._bends[:2, panel])
        before = x <= low if self.slopes[0] else x < low
        return np.where(x >= high, np.inf, np.where(before, -np.inf, y))

    def quantile(self, logits: ArrayLike) -> Floats:
        """Return the least x whose logit is at least this."""
        y = np.clip(logits, self._y[0], self._y[-1] + 1)
        panel = self._y[1:-1].searchsorted(y, side="left")
        t = np.minimum((y - self._y.take(panel)) * self._per_y.take(panel), 1)
        t = bend(t, self._bends[2].take(panel), self._bends[3].take(panel))
        x = self.axis.fold(self._w.take(panel) + self._dw.take(panel) * t)
        return np.asarray(np.minimum(np.maximum(x, self._least.take(panel)), self._x[1:][panel]))


def _extended(values: Floats, slopes: tuple[float, float]) -> Floats:
    outer = values[0] - slopes[0] * _OUTER_PANEL, values[-1] + slopes[1] * _OUTER_PANEL
    return np.concatenate([outer[:1], values, outer[1:]])


def _reciprocal(steps: Floats) -> Floats:
    return np.divide(1, steps, out=np.zeros_like(steps), where=steps > 1e-300)
