"""Shorten renewal waits to go with tilted claims (chapter 11).

Ruin is helped by short waits as well as by large claims. Claims tilted by theta go with
waits tilted by -premium_rate * theta, or by more if that many must come before a deadline.
The tilts are kept on one grid, so that all blocks of a run share their samplers.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rarelib.core import _laws as laws
from rarelib.core._tilting import TiltFamily
from rarelib.core._tilting.tails import TiltOutOfReach
from rarelib.core._types import Floats, Ints, Sampler


class TiltedWaits(NamedTuple):
    """One tilted law of the waits for each component of a mixture."""

    tilts: Floats
    cumulants: Floats
    samplers: list[Sampler]

    def draw(self, rng: Generator, components: Ints, claims: int) -> tuple[Floats, Floats]:
        """Arrival times (size, claims), and their log density ratios (components, size)."""
        clock = np.empty((components.size, claims))
        for component in np.unique(components):
            rows = components == component
            clock[rows] = self.samplers[component](rng, (rows.sum(), claims)).cumsum(axis=1)
        return clock, -self.tilts[:, None] * clock[:, -1] - claims * self.cumulants[:, None]


class Waits:
    """The waits between claims, tilted by -s for each s of a grid."""

    def __init__(self, family: TiltFamily, premium_rate: float) -> None:
        self._family, self._premium_rate = family, premium_rate
        self.mean, self.shortest = laws.mean(family.law), laws.support(family.law)[0]
        if not math.isfinite(self.mean):
            raise ValueError("interarrival needs a finite mean when the claims are heavy-tailed.")
        rows = [(0.0, 0.0, self.mean)]
        with contextlib.suppress(TiltOutOfReach):
            for s in np.append(np.geomspace(1e-4, 30, 250), np.geomspace(35, 1e9, 60)) / self.mean:
                rows.append((s, *family.cumulants(-s)[:2]))
        self._tilts, self._cumulants, self._means = np.array(rows).T
        self._samplers: dict[int, Sampler] = {}

    def tilt_for_pace(self, pace: float) -> float:
        """The least s at which the mean wait is at most `pace`."""
        return float(np.interp(-pace, -self._means, self._tilts))

    def centred_cumulant(self, s: Floats | float) -> Floats:
        """log E exp(-s (W - E W)). It is nearly quadratic, so its root interpolates well."""
        roots = np.sqrt(np.maximum(self._cumulants + self._tilts * self.mean, 0))
        inside = np.interp(s, self._tilts, roots) ** 2
        beyond = np.maximum(s - self._tilts[-1], 0) * (self.mean - self._means[-1])
        return np.asarray(inside + beyond)

    def log_offset(self, claims: float, pace: float, thetas: Floats) -> Floats:
        """What waits that must average at most `pace` add to a log Chernoff bound."""
        for_premium = self._premium_rate * thetas
        s = np.maximum(for_premium, self.tilt_for_pace(pace))
        hurry = (s - for_premium) * min(pace - self.mean, 0)
        return claims * (self.centred_cumulant(s) + hurry)

    def tilted(self, pace: float, thetas: Floats) -> TiltedWaits:
        wanted = np.maximum(self._premium_rate * thetas, self.tilt_for_pace(pace))
        nearest = np.searchsorted((self._tilts[1:] + self._tilts[:-1]) / 2, wanted)
        for index in set(nearest) - set(self._samplers):
            self._samplers[index] = self._family.sampler(-self._tilts[index])
        samplers = [self._samplers[index] for index in nearest]
        return TiltedWaits(self._tilts[nearest], self._cumulants[nearest], samplers)
