"""Tilt any discrete law, observed data included, by summing over its values."""

import math

import numpy as np
from scipy import special

from rarelib.core import _laws as laws
from rarelib.core._tilting import tails
from rarelib.core._tilting.base import Cumulants, TiltFamily, weighted_cumulants
from rarelib.core._types import Floats, Law, Sampler

_NEGLIGIBLE = 45.0  # a log mass this far below the peak does not count
_MOST_VALUES = 2**22


class Table(TiltFamily):
    """A law with finitely many values."""

    def __init__(self, law: Law, values: Floats, masses: Floats) -> None:
        super().__init__(law)
        self._values, self._log_masses = values.astype(float), np.log(masses / masses.sum())

    def _terms(self, theta: float) -> tuple[Floats, Floats]:
        """Return the values that matter and their log masses, times exp(θx)."""
        return self._values, self._log_masses + theta * self._values

    def cumulants(self, theta: float) -> Cumulants:
        return weighted_cumulants(*self._terms(theta))

    def tilted(self, theta: float) -> Law:
        values, logs = self._terms(theta)
        return laws.from_atoms(values, special.softmax(logs))

    def sampler(self, theta: float) -> Sampler:
        values, logs = self._terms(theta)
        return laws.atom_sampler(values, special.softmax(logs))


class Lattice(Table):
    """A law on the whole numbers: a table over a window that widens until it holds the tilt."""

    def __init__(self, law: Law) -> None:
        TiltFamily.__init__(self, law)
        first, self._centre, third = map(float, law.ppf([0.25, 0.5, 0.75]))
        self._spread = max(third - first, 1.0)
        self.lower = -tails.largest_tilt(law, self._centre, self._spread, -1)
        self.upper = tails.largest_tilt(law, self._centre, self._spread, 1)

    @property
    def spread(self) -> float:
        return self._spread

    def cumulants(self, theta: float) -> Cumulants:
        if theta == 0:
            return Cumulants(0.0, float(self.law.mean()), float(self.law.var()))
        return super().cumulants(theta)

    def sampler(self, theta: float) -> Sampler:
        return super().sampler(theta) if theta else laws.sampler(self.law)

    def _terms(self, theta: float) -> tuple[Floats, Floats]:
        lowest, highest = laws.support(self.law)
        reach = math.ceil(16 * self._spread)
        while reach < _MOST_VALUES:
            first, last = max(self._centre - reach, lowest), min(self._centre + reach, highest)
            values = np.linspace(first, last, round(last - first) + 1)
            logs = tails.log_density(self.law, values) + theta * values
            values, logs = values[logs > -np.inf], logs[logs > -np.inf]
            matters = logs > logs.max() - _NEGLIGIBLE
            if (values[0] == lowest or not matters[0]) and (
                values[-1] == highest or not matters[-1]
            ):
                return values[matters], logs[matters]
            reach *= 4
        raise tails.TiltOutOfReach(self.law, theta)
