"""A law moved, scaled and cut off: SciPy's ``loc`` and ``scale``, and an insurance layer.

Laws that differ only in these share one ``base``, and so one table.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rarelib.core._types import Floats, Shape
from rarelib.laws._discrete import MOST_VALUES, Table
from rarelib.laws._law import Law


class Layer(Law):
    """The law of ``loc + scale * base``, raised to ``floor`` and lowered to ``cap``."""

    def __init__(
        self,
        base: Law,
        loc: float = 0.0,
        scale: float = 1.0,
        floor: float = -math.inf,
        cap: float = math.inf,
    ) -> None:
        self.base, self.loc, self.scale = base, loc, scale
        self.discrete, self.cost, self.tie_slack = base.discrete, base.cost, base.tie_slack
        self.only_draws = base.only_draws
        low, high = (loc + scale * end for end in base.support)
        self.support = min(max(low, floor), cap), max(min(high, cap), floor)
        self._cut = floor > low, cap < high
        self.is_cut = any(self._cut)

    def _to_base(self, x: ArrayLike) -> Floats:
        """Undo the move, so that an atom which has been moved is found again."""
        x = np.asarray(x, dtype=float)
        if self.loc == 0 and self.scale == 1:
            return x
        with np.errstate(over="ignore", invalid="ignore"):
            standard = (x - self.loc) / self.scale
            if not self.base.has_atoms:
                return standard
            atoms = self.base.atoms[0]
            slack = 4 * np.spacing(np.abs(x) + abs(self.loc)) / self.scale
            nearest = atoms[atoms[:-1].searchsorted(standard - slack)]
            if self.base.discrete:  # a lattice goes on past its listed values
                nearest = np.where(np.abs(nearest - standard) <= slack, nearest, np.rint(standard))
            return np.where(np.abs(nearest - standard) <= slack, nearest, standard)

    def _from_base(self, values: Floats) -> Floats:
        """Move new values in place."""
        with np.errstate(over="ignore"):
            if self.scale != 1:
                values *= self.scale
        if self.loc:
            values += self.loc
        return np.clip(values, *self.support, out=values) if self.is_cut else values

    def _within_cuts(self, x: ArrayLike, log_tails: Floats) -> Floats:
        if not self.is_cut:
            return log_tails
        x, (low, high) = np.asarray(x), self.support
        return np.where(x >= high, -np.inf, np.where(x < low, 0.0, log_tails))

    def log_sf(self, x: ArrayLike) -> Floats:
        return self._within_cuts(x, self.base.log_sf(self._to_base(x)))

    def _smoothed_log_sf(self, x: Floats) -> Floats:
        return self._within_cuts(x, self.base._smoothed_log_sf((x - self.loc) / self.scale))

    def inverse(self, log_u: ArrayLike) -> Floats:
        return self._from_base(np.asarray(self.base.inverse(log_u)))

    def from_normal(self, z: ArrayLike) -> Floats:
        return self._from_base(np.asarray(self.base.from_normal(z)))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return self._from_base(self.base.draw(rng, shape))

    def _with_cuts(self, values: Floats, log_masses: Floats) -> tuple[Floats, Floats]:
        """Move some of the base's atoms, and add those that the cuts make."""
        values, (low, high) = self.loc + self.scale * values, self.support
        if not self.is_cut:
            return values, log_masses
        ends = self._to_base([low, high])
        with np.errstate(divide="ignore"):
            first = np.log(self.base.cdf(ends[0]))
        last = np.logaddexp(self.base.log_sf(ends[1]), self.base.log_mass(ends[1]))
        inside = (ends[0] < self._to_base(values)) & (self._to_base(values) < ends[1])
        values = np.concatenate([[low], values[inside], [high]])
        logs = np.concatenate([[first], log_masses[inside], [last]])
        return values[logs > -np.inf], logs[logs > -np.inf]

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        return self._with_cuts(*self.base.atoms)

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return self.base.finite

    def values_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        ends = self._to_base(np.clip([low, high], *self.support))
        values, logs = self._with_cuts(*self.base.values_between(*ends))
        inside = (self._to_base(low) <= self._to_base(values)) & (values <= self.past_ties(high))
        return values[inside], logs[inside]

    def log_mass(self, x: ArrayLike) -> Floats:
        logs = self.base.log_mass(self._to_base(x))
        return np.where(self._inside(x), logs, super().log_mass(x)) if self.is_cut else logs

    def log_density(self, x: ArrayLike) -> Floats:
        logs = self.base.log_density(self._to_base(x)) - math.log(self.scale)
        return np.where(self._inside(x), logs, -np.inf) if self.is_cut else logs

    def _inside(self, x: ArrayLike) -> NDArray[np.bool_]:
        return (self.support[0] < np.asarray(x)) & (np.asarray(x) < self.support[1])

    @cached_property
    def knots(self) -> Floats:
        return np.union1d(self._from_base(self.base.knots.copy()), self.atoms[0])

    def logit_grid(self) -> Floats:
        grid = self.base.logit_grid()
        cuts = self.base.logit(self._to_base(self.support))
        return np.union1d(grid, cuts[(grid[0] < cuts) & (cuts < grid[-1])])

    @property
    def trusted(self) -> tuple[float, float]:
        low, high = (self.loc + self.scale * limit for limit in self.base.trusted)
        return (
            low if low > self.support[0] else -math.inf,
            high if high < self.support[1] else math.inf,
        )

    @property
    def accuracy(self) -> tuple[float, float]:
        return self.base.accuracy

    @property
    def tail_indices(self) -> tuple[float, float]:
        low, high = self.base.tail_indices
        return math.inf if self._cut[0] else low, math.inf if self._cut[1] else high

    @property
    def tilt_range(self) -> tuple[float, float]:
        low, high = (limit / self.scale for limit in self.base.tilt_range)
        return -math.inf if self._cut[0] else low, math.inf if self._cut[1] else high

    def _mean(self) -> float:
        return super()._mean() if self.is_cut else self.loc + self.scale * self.base.mean

    def _variance(self) -> float:
        return super()._variance() if self.is_cut else self.scale**2 * self.base.variance

    def log_excess(self, x: ArrayLike) -> Floats:
        if self.is_cut:
            return super().log_excess(x)
        return self.base.log_excess(self._to_base(x)) + math.log(self.scale)

    def __str__(self) -> str:
        return f"a layer of {self.base}" if self.is_cut else str(self.base)


def layer_of(law: Law, deductible: float, limit: float) -> Law:
    """Return the law of min(max(X − deductible, 0), limit), as a table if it is a short one."""
    layer = Layer(law, -deductible, 1.0, 0.0, limit)
    low, high = layer.support
    if low == high:
        return Table(np.array([low]), np.zeros(1))
    if law.finite or (law.discrete and high < MOST_VALUES / 16 and layer.trusted[1] > high):
        table = Table(*layer.values_between(low, high))
        table.tie_slack = law.tie_slack * (1 + deductible / high)
        return table
    return layer
