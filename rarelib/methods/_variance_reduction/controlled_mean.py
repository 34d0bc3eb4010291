"""The estimate with controls, its error and its diagnostics (chapter 3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._tally import Tally
from rarelib.core._types import Floats
from rarelib.methods._variance_reduction import arguments, leftovers
from rarelib.methods._variance_reduction.regression import Regression

Simulate = Callable[[np.random.Generator, int], tuple[ArrayLike, ArrayLike]]

NONLINEAR = ("ratio", "product", "exponential", "power")
_DRAWS_A_COEFFICIENT = 10
_AS_COLUMNS = "; put several controls side by side with np.column_stack"


class _Adjusted(NamedTuple):
    value: float
    error: float
    coefficients: Floats
    rank: int  # the number of coefficients that were fitted


@dataclass(frozen=True)
class Correction:
    """A rule that turns the averages of values and controls into an estimate."""

    form: str
    means: Floats
    fixed: Floats | None = None

    def apply(self, data: Regression) -> _Adjusted:
        average, gaps = float(data.averages[-1]), data.averages[:-1] - self.means
        rank, leverage, stretch = 0, 0.0, 1.0
        if self.form in NONLINEAR:
            value, stretch, slope = self._nonlinear(float(data.averages[0]), average)
            coefficients = np.array([slope])
        else:
            coefficients, rank, leverage = (
                data.fit(self.means) if self.fixed is None else (self.fixed, 0, 0.0)
            )
            value = average - float(coefficients @ gaps)
        freedom = data.n - 1 - rank
        if freedom < 1:
            return _Adjusted(value, math.inf, coefficients, rank)
        deviation = abs(stretch) * data.residual_norm(coefficients) / math.sqrt(freedom)
        return _Adjusted(value, deviation * math.sqrt(1 / data.n + leverage), coefficients, rank)

    def _nonlinear(self, x: float, y: float) -> tuple[float, float, float]:
        """Return h(x, y), dh/dy, and the coefficient -(dh/dx) / (dh/dy) of the delta method."""
        mean = float(self.means[0])
        try:
            if self.form == "ratio":
                return y * mean / x, mean / x, y / x
            if self.form == "product":
                return y * x / mean, x / mean, -y / x
            if self.form == "exponential":
                return y * math.exp(x - mean), math.exp(x - mean), -y
            power = math.pow(y, x / mean)
            return power, power * x / (mean * y), -y * math.log(y) / x
        except (ArithmeticError, ValueError):
            raise ValueError(
                f"method={self.form!r} is undefined where the values average {y:g} and the "
                f"control {x:g}; use method='linear'."
            ) from None


@dataclass(frozen=True)
class ControlledMean:
    """The summary of a run: the regression, and tallies for the diagnostics."""

    correction: Correction
    data: Regression
    values: Tally
    residuals: Tally  # each from its own chunk's fit

    def merge(self, other: Self) -> Self:
        return replace(
            self,
            data=self.data.merge(other.data),
            values=self.values.merge(other.values),
            residuals=self.residuals.merge(other.residuals),
        )

    def stopping_error(self) -> float:
        if not leftovers.enough_hits_to_stop(self.values):
            return math.inf
        adjusted = self.correction.apply(self.data)
        if self._vanished(adjusted):
            return 0.0 if self.data.n >= leftovers.DRAWS_TO_STOP_ON_NONE else math.inf
        if adjusted.value == 0 or self._carriers() < leftovers.CARRIERS_TO_STOP:
            return math.inf
        return adjusted.error / abs(adjusted.value)

    def estimate(self) -> Estimate:
        data, adjusted = self.data, self.correction.apply(self.data)
        fit = data.fit(self.correction.means)
        total = data.residual_norm(np.zeros_like(fit.coefficients))
        left, least = (data.residual_norm(c) for c in (adjusted.coefficients, fit.coefficients))
        if self._vanished(adjusted):
            total, left = total * leftovers.varies(self.values), 0.0
        details: dict[str, Any] = {
            "coefficients": adjusted.coefficients,
            "rank": fit.rank,
            "r_squared": 1 - (least / total) ** 2 if total else 0.0,
            "variance_ratio": (total / left) ** 2 if left else math.inf if total else 1.0,
            "hits": self.values.hits,
        }
        error = adjusted.error if self.values.hits else math.inf
        freedom = leftovers.degrees_of_freedom(self._carriers(), data.n - 1 - adjusted.rank)
        estimate = from_scaled(adjusted.value, error, n=data.n, _dof=freedom)
        return estimate._noting(*self._warnings(adjusted), **details)

    def _warnings(self, adjusted: _Adjusted) -> list[str]:
        if few := leftovers.too_few_hits(self.values):
            return few
        if self.data.n < _DRAWS_A_COEFFICIENT * (adjusted.rank + 1):
            return [
                f"{self.data.n} draws are too few to fit {adjusted.rank} coefficients reliably; "
                "use more draws or fewer controls."
            ]
        if adjusted.coefficients.any() and self.data.contradicts(self.correction.means):
            return [
                "The controls' averages are too far from the stated means to be chance. Either "
                "a mean is wrong or the sample lacks the rare draws behind it; the estimate may "
                "be biased."
            ]
        if self._vanished(adjusted):
            return [leftovers.VANISHED] if leftovers.varies(self.values) else []
        # A control may cancel a heavy tail, and rare residuals only look like one.
        if leftovers.heavy_tail(self.values) and (heavy := leftovers.heavy_tail(self.residuals)):
            return heavy
        return [leftovers.CONCENTRATED] if self._carriers() < leftovers.FEWEST_CARRIERS else []

    def _vanished(self, adjusted: _Adjusted) -> bool:
        data = self.data
        size = data.residual_norm(0 * adjusted.coefficients) + math.sqrt(data.n) * float(
            np.abs(data.averages * np.append(adjusted.coefficients, 1.0)).sum()
        )
        return data.residual_norm(adjusted.coefficients) <= leftovers.ROUND_OFF * size

    def _carriers(self) -> float:
        residuals = self.residuals
        if residuals.squared_deviations == 0:
            return math.inf
        shares = np.square(residuals.largest) / residuals.squared_deviations
        return 1 / float(np.square(shares).sum())


def controlled_chunk(
    simulate: Simulate, correction: Correction, rng: np.random.Generator, size: int
) -> ControlledMean:
    values, controls = arguments.pair(simulate(rng, size), "controls", _AS_COLUMNS)
    values = check.returned("simulate", values, size)
    count = correction.means.size
    if count == 1 and np.ndim(controls) == 1:
        controls = np.asanyarray(controls)[:, None]
    if np.shape(controls) != (size, count):
        raise ValueError(
            f"simulate returned controls of shape {np.shape(controls)}, but means lists {count} "
            f"control(s), which calls for shape {(size, count)}{_AS_COLUMNS}."
        )
    controls = check.returned("simulate", controls, (size, count))
    data = Regression.of(values, controls)
    residuals = values - data.averages[-1]
    if correction.form not in NONLINEAR:
        residuals -= (controls - data.averages[:-1]) @ correction.apply(data).coefficients
    return ControlledMean(correction, data, Tally.of(values), Tally.of(residuals))
