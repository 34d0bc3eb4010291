"""Find how far out a law's own functions make sense, and what lies beyond (docs/laws.md).

Formulas fail in the tails. 1 − cdf is round-off below 1e-16, a density underflows or turns
to noise, and a cap leaves a mass that no density shows. So before a law is tabulated, each
tail is walked outwards from the bulk, to the last point at which it can be believed.

`Survey` places the bulk, and `TailScan` finds each `End`. Read `_tabulate.py` next.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelib.core import Floats
from rarelib.laws._law import FLOAT_DEPTH, SIGNAL_TO_NOISE
from rarelib.laws._quantile_table import Axis

CDF_ROUND_OFF = 1e-15  # of a tail computed as 1 − cdf
LEAST_TAIL = 1e-290  # nearer to underflow, a tail that is not a logarithm loses digits
_ABOVE_NOISE = 100  # a tail this many times its round-off still has two digits
_ABRUPT = -200.0  # a log density that falls from above this to nothing has ended, not underflowed
_BULK = 1e-6  # of the peak density; the noise above this is what a formula always has
_FAR = 1e-9  # faults in a tail smaller than this end the table; nearer ones must be resolved
_STRIDE = 1 / 32  # of a walk, in log distance: fine enough to stop within a factor 2 in a tail


@dataclass(frozen=True)
class Source:
    """What can be asked of a law that is to be tabulated. The functions give NaN on failure."""

    support: tuple[float, float]
    landmarks: Floats  # points in the bulk, such as quantiles
    log_density: Callable[[Floats], Floats] | None = None
    tails: Callable[[Floats], Floats] | None = None  # cdf and sf, stacked on a first axis
    breaks: Floats = field(default_factory=lambda: np.empty(0))  # known jumps of the density
    exact: bool = False  # the density is the library's own, and never noise
    peaks: Floats = field(default_factory=lambda: np.empty(0))  # which a walk could step over


class End(NamedTuple):
    """Where the table stops on one side, and the rest of that tail."""

    last: float  # in w
    log_rest: float  # the log of the mass beyond
    slope: float  # at which that log falls with w; 0 if the rest is an atom at the end
    noise: float  # the absolute error of the source's own tail function
    log_error: float  # the log absolute error of the tabulated tail
    sound_beyond: bool  # the density goes on past the table, which is merely deep enough
    bound: float  # the end of the support, which may be nearer than the source declares


class Survey:
    """A law on its unfolded axis, with ``centre`` and ``scale`` there."""

    def __init__(self, source: Source) -> None:
        self.source = source
        low, high = source.support
        marks = np.unique(source.landmarks)
        marks = marks[(low < marks) & (marks < high)]
        self.axis = Axis(low, high, *_middle(marks))
        self.marks = self.axis.unfold(marks)
        self.centre, scale = _middle(self.marks)
        self.scale = min(scale, 1.0)
        # A peak's width is not known, so close in on it from both sides.
        offsets = np.append(0, np.outer([-1, 1], _STRIDE / 4.0 ** np.arange(14)))
        distances = np.hypot(source.peaks - self.axis.centre, self.axis.width)
        near = np.ravel(source.peaks + np.outer(offsets, distances))
        self.marks = np.append(self.marks, self.axis.unfold(near[(low < near) & (near < high)]))

    def outwards(self, side: int, step: float) -> Floats:
        """Return points of w from the centre to where floats run out, ever further apart."""
        end, axis = self.source.support[side > 0], self.axis
        if math.isinf(end):
            edge = side * 1e290 * min(axis.width, 1.0)
        else:  # nearer than this, too few digits are left of the distance to the end
            span = axis.high - axis.low if math.isfinite(axis.high - axis.low) else 1 + abs(end)
            edge = end - side * min(max(1e-11 * abs(end), LEAST_TAIL * max(span, 1)), span / 4)
        reach = max(side * (float(axis.unfold(edge)) - self.centre), self.scale)
        distances = self.scale * np.sinh(np.arange(0, math.asinh(reach / self.scale), step))
        return self.centre + side * np.append(distances, reach)

    def log_density(self, x: Floats) -> Floats:
        """Return the log density of w, at the points whose values are ``x``."""
        assert self.source.log_density
        return self.source.log_density(x) + self.axis.log_stretch(x)


class TailScan:
    """What a source says at points from its centre out along the left (−1) or right (1) tail.

    ``tail`` is from its tail functions, and ``spare`` is that less any ``atom`` at the end of the
    support. ``logs`` is from its density, which is ``sound`` until it turns to noise.
    """

    def __init__(self, survey: Survey, side: int) -> None:
        self.survey, self.source, self.axis, self.side = survey, survey.source, survey.axis, side
        marks = survey.marks[side * (survey.marks - survey.centre) > 0]
        self.w = side * np.unique(side * np.append(survey.outwards(side, _STRIDE), marks))
        self.x, self.bound = self.axis.fold(self.w), self.source.support[side > 0]
        # Distances over which a smooth law changes little; short at a narrow peak's landmarks.
        reach = np.clip(np.abs(self.w - survey.centre), survey.scale, 1)
        self.steps = np.minimum(reach, np.abs(np.diff(self.w, prepend=np.inf)) / _STRIDE)
        self.tail, self.noise, self.atom = self._read_tail()
        self.spare = self.tail - self.atom * (1 + 1e-12)
        self.logs, self.sound = self._read_density()

    def end(self, depth: float) -> End:
        """Return where the table should stop: at most where the tail is exp(−depth)."""
        alive = self.sound & (self.spare > max(_ABOVE_NOISE * self.noise, LEAST_TAIL))
        alive |= (self.spare > _FAR) | (self.logs > self.logs.max() - depth)
        last = max(int(np.flatnonzero(alive).max(initial=0)), 1)
        if self._falls_off(last, depth):
            deep, around = self.logs.max() - depth / 2, self.x[last : last + 2, None]
            foot = bisect(lambda x: ~(self.survey.log_density(x) > deep), *around)
            self._move(last, float(np.nextafter(foot[0], self.x[0])))
        if not self._stops_abruptly(last):
            return self._fading_end(last)
        w, x, noise = self.w, self.x, self.noise
        if self.atom:
            return End(w[last + 1], math.log(self.atom), 0.0, noise, _log(noise), False, self.bound)
        # If the centre is itself the last atom, the search starts just short of it.
        start = x[last] if alive[last] else x[0] - self.side * _FAR * (abs(x[0]) + self.axis.width)
        edge, ended = self._end_of_mass(start, x[last + 1 if self.source.log_density else -1])
        if ended:
            return End(w[last + 1], -np.inf, 1.0, noise, -np.inf, False, edge)
        if self.source.log_density:  # it merely underflows there
            self._move(last, edge)
        return self._fading_end(last)

    def _move(self, point: int, x: float) -> None:
        self.w[point], self.x[point], self.tail[point] = self.axis.unfold(x), x, 0.0
        self.logs[point] = self.survey.log_density(self.x[point])

    def _falls_off(self, last: int, depth: float) -> bool:
        """Whether the density is still large at this point, and past the depth at the next."""
        large = self.logs[last] > self.logs.max() + max(_ABRUPT, -depth / 10)
        return bool(large and (self.logs[last + 1 : last + 2] > -np.inf).any())

    def _own_tail(self, x: Floats) -> Floats:
        assert self.source.tails
        return self.source.tails(x)[int(self.side > 0)]

    def _probes(self) -> Floats:
        """Five close points at each one, over which a function's fourth difference is its noise."""
        return self.axis.fold(self.w - self.side * 2e-4 * self.steps * np.arange(5)[:, None])

    def _read_tail(self) -> tuple[Floats, float, float]:
        """Return the source's tail, its absolute error, and any atom at the end of the support."""
        if not self.source.tails:
            return np.zeros(self.w.size), 0.0, 0.0
        tail = self._own_tail(self.x)
        # A tail that rises again, as one found by quadrature does, has failed from there on.
        failed = np.isnan(tail) | (np.diff(tail, prepend=1) > 1e-7)
        tail = np.where(np.cumsum(failed) > 0, 0, np.minimum.accumulate(tail).clip(0))
        # 1 − cdf has no values between 0 and 1e-16, so one far below that shows a true tail.
        noise = 0.0 if tail.min(where=tail > 0, initial=1) < 1e-21 else CDF_ROUND_OFF
        far = (tail > 1e-11) & (tail < 1e-6)  # where a smooth tail's fourth difference is nothing
        if noise and far.any() and not self.source.log_density:  # a formula may lose more digits
            roughness = np.abs(np.diff(self._own_tail(self._probes()[:, far]), 4, axis=0))
            noise = max(noise, float(np.quantile(np.nan_to_num(roughness), 0.8)))
        if math.isinf(self.bound):
            return tail, noise, 0.0
        # An atom leaves the tail flat over the last thousand floats; a pole does not.
        nearest = max(abs(np.spacing(self.bound)), 1e-300) * np.array([1, 1e3])
        at_end, nearby = self._own_tail(self.bound - self.side * nearest)
        return tail, noise, float(at_end) if at_end > max(0.99 * nearby, 4 * noise) else 0.0

    def _read_density(self) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the log density of w, and whether it is sound as far as each point."""
        everywhere = np.ones(self.w.size, dtype=bool)
        if not self.source.log_density:
            return np.full(self.w.size, -np.inf), everywhere
        if self.source.exact:
            logs = self.survey.log_density(self.x)
            return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf), everywhere
        probed = self.survey.log_density(self._probes())
        logs = np.where(probed[0] < np.inf, probed[0], -np.inf)
        inexact = is_denormal(logs - self.axis.log_stretch(self.x))
        roughness = np.abs(np.diff(probed, 4, axis=0)[0])
        bulk = logs > np.maximum.accumulate(logs) + math.log(_BULK)
        usual = np.quantile(np.append(roughness[bulk & (roughness < 1)], 0), 0.8)
        # Noise is far rougher than the bulk, and loses more than six digits, or at most three.
        smooth = roughness < np.clip(30 * usual, 1e-6, 1e-3) * (1 + np.abs(logs) / 100)
        fine = smooth | (probed == -np.inf).all(axis=0) | inexact | (self.spare > _FAR) | bulk
        # One rough point may be a jump; two in a row are noise.
        sound = np.cumsum(~fine & ~np.append(fine[1:], False)) == 0
        # A density that underflows for good says no more, though a power tail's sf goes on.
        exists = (logs > -np.inf) & ~inexact
        sound &= ~np.logical_or.accumulate(inexact & (np.cumsum(exists[::-1])[::-1] == 0))
        return np.where(sound & exists, logs, -np.inf), sound

    def _stops_abruptly(self, last: int) -> bool:
        """Whether there is plenty of mass up to this point, and none after it."""
        logs, spare, after = self.logs, self.spare, slice(last + 1, None)
        plenty = logs[last] > logs.max() + _ABRUPT or spare[last] > _FAR
        gone = (logs[after] == -np.inf) & (spare[after] <= _ABOVE_NOISE * self.noise)
        if not (gone.size and gone.all() and self.sound[last + 1]):
            return False
        return bool(plenty or not self.source.log_density)

    def _end_of_mass(self, inside: float, outside: float) -> tuple[float, bool]:
        """Return where the mass gives out, and whether it ends there or is lost to round-off."""

        def log_size(x: Floats) -> Floats:
            logs = self.source.log_density(x) if self.source.log_density else x * np.nan
            return np.fmax(logs, np.log(self._own_tail(x))) if self.source.tails else logs

        least = math.log(LEAST_TAIL)
        log_noise = math.log(_ABOVE_NOISE * max(self.noise, CDF_ROUND_OFF))
        edge = bisect(lambda x: ~(log_size(x) > least), np.array([inside]), np.array([outside]))
        inner, hair = np.nextafter(edge, -self.side * np.inf), 1e-5 * (edge - self.x[0])
        faint = log_size(inner) < log_noise
        # 1 − cdf is flat at its round-off just before, and underflow goes on a little beyond.
        rounded = (
            log_size(inner) > 2 * math.log(CDF_ROUND_OFF) and log_size(edge - hair) < log_noise
        )
        declared = abs(edge - self.bound) < abs(hair)
        overflowed = abs(edge) > 1e100  # as the square in a formula does at 1e154
        if overflowed or (faint and (rounded or declared)) or log_size(edge + hair) > -np.inf:
            return float(inner[0]), False
        end = float(edge[0] if self.side > 0 else inner[0])
        # A formula's round-off moves the end by a hair from the round number that was meant.
        if abs(end) < (abs(hair) if faint else 1e-300):
            return 0.0, True
        rounder = float(f"{end:.12g}")
        return rounder if abs(rounder - end) <= 4 * abs(np.spacing(end)) else end, True

    def _fading_end(self, last: int) -> End:
        """Continue the tail beyond this point at its last slope, and say how wrong that may be."""
        slope, log_rest = self._slope_and_rest(last)
        log_error = log_rest if self.source.log_density else _log(self.noise)
        if self.tail[last] > max(SIGNAL_TO_NOISE * self.noise, LEAST_TAIL) or self.atom:
            log_rest, log_error = math.log(max(self.tail[last], self.atom)), _log(self.noise)
        if math.isfinite(self.bound):
            log_error = self._log_error_at_bound(last) if self.side > 0 else -np.inf
        # A density this small must have been computed as a logarithm.
        beyond = bool(self.sound[: last + 2].all() and -np.inf < self.logs[last] < -2 * FLOAT_DEPTH)
        slope = 0.0 if self.atom else slope
        return End(self.w[last], log_rest, slope, self.noise, log_error, beyond, self.bound)

    def _slope_and_rest(self, last: int) -> tuple[float, float]:
        """Return the slope of the log tail at this point, and the log tail there."""
        w, tail, log_density = self.w[: last + 1], self.tail[: last + 1], self.logs[last]
        if log_density > -np.inf:
            step = min(self.steps[last], abs(w[-1] - w[-2])) / 8
            x = self.axis.fold(w[-1] - self.side * np.array([0, step]))
            if x[0] == x[1]:  # at the last floats before an end, as under a pole
                x = self.axis.fold(w[-1] - self.side * np.array([0, 5.0]))
            slope = np.diff(self.survey.log_density(x))[0] / abs(np.diff(self.axis.unfold(x))[0])
            if 0 < slope < math.inf:
                return float(slope), log_density - math.log(slope)
        elif tail[-1] > 0:
            above = np.flatnonzero(tail > _ABOVE_NOISE * tail[-1])
            inner = int(above.max(initial=max(w.size - 16, 0)))
            slope = math.log(tail[inner] / tail[-1]) / abs(w[-1] - w[inner])
            return max(slope, 1e-9), math.log(tail[-1])
        return 1.0, log_density

    def _log_error_at_bound(self, last: int) -> float:
        """A power law is right at a finite end, but a cap's atom can hide in round-off there."""
        if self.atom or not self.source.log_density:  # the atom also gets what is spare
            return _log(self.noise + (max(self.spare[last], 0) if self.atom else 0.0))
        log_density = self.logs[last] - self.axis.log_stretch(self.x[last])
        return log_hidden_atom(log_density, abs(self.bound - self.x[0]), self.noise)


def log_hidden_atom(log_density: float, distance: float, noise: float) -> float:
    """Return the log of the largest atom that a cap, at this distance from the bulk, can hide.

    What a cap cuts off is at most ten times the density there times the distance, if the tail is
    no heavier than x^−0.1. Unless that is far above the ``noise`` of the cdf, it may go unseen.
    """
    log_cut = log_density + _log(10 * distance)
    return -np.inf if log_cut > _log(SIGNAL_TO_NOISE * noise) else min(log_cut, _log(noise))


def is_denormal(logs: Floats) -> NDArray[np.bool_]:
    """Whether logs of floats so small would be inexact: just above underflow, at exp(−745)."""
    return (logs > -746) & (logs < -FLOAT_DEPTH)


def bisect(has_passed: Callable[[Floats], NDArray[np.bool_]], start: Floats, end: Floats) -> Floats:
    """Return the first float from each ``start`` towards its ``end`` that has passed.

    It halves the count of floats between the two, so 64 steps suffice at any scale.
    """

    def flip(bits: NDArray[np.int64]) -> NDArray[np.int64]:  # floats in the order of integers
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    near, far = flip(np.array([start, end], dtype=float).view(np.int64))
    for _ in range(64):
        middle = (near >> 1) + (far >> 1) + (near & far & 1)
        open_ = (middle != near) & (middle != far)
        if not open_.any():
            break
        passed = has_passed(flip(middle).view(float))
        near, far = np.where(open_ & ~passed, middle, near), np.where(open_ & passed, middle, far)
    return flip(far).view(float)


def _middle(points: Floats) -> tuple[float, float]:
    """Return the middle of some increasing points, and the distance between its neighbours."""
    if not points.size:
        return 0.0, 1.0
    half = points.size // 2
    gap = points[min(half + 1, points.size - 1)] - points[max(half - 1, 0)]
    return float(points[half]), float(gap) or 1.0


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf
