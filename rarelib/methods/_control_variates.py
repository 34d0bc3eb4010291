"""Control variates (chapter 3).

Alongside each value Y, record controls X whose means are known. If the controls average
too high in this sample, and Y rises with them, then Y probably averages too high as well:

    estimate = mean(Y) - coefficients @ (mean(X) - means).

With least-squares coefficients the variance falls by the factor 1 - R². Lavenberg and Welch
(1981) give the estimator and its interval; the weights form follows Hesterberg and Nelson (1998).

`Correction` is the formula, `Regression` the least squares, merged chunk by chunk, and
`ControlledMean` the summary that the runner sees.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Tally

_Simulate = Callable[[np.random.Generator, int], tuple[ArrayLike, ArrayLike]]

NONLINEAR = ("ratio", "product", "exponential", "power")
MOST_CONTROLS = 200  # a chunk's factorisation costs the square of their number
_DRAWS_A_COEFFICIENT = 10  # the usual rule of thumb for a regression
_COLLINEAR = 1e-8  # a smaller singular value has lost half its digits
_AS_COLUMNS = "; put several controls side by side with np.column_stack"


@estimator
def control_variates(
    simulate: _Simulate,
    means: ArrayLike,
    *,
    method: str = "auto",
    coefficients: ArrayLike | None = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate a mean with the help of controls whose own means are known.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, size)`` returns ``(values, controls)``. The values have shape
        ``(size,)``, and the controls ``(size,)`` or ``(size, k)``. Controls that are constant
        or collinear do no harm.
    means : float or array
        The exact mean of each control. The estimate warns if the sample contradicts them.
    method : str
        With y and x the averages of the values and the controls, and m the known means:
        ``"linear"``, which ``"auto"`` picks, is ``y - coefficients @ (x - m)``. The nonlinear
        forms take one control: ``"ratio"`` is ``y * m / x``, ``"product"`` is ``y * x / m``,
        ``"exponential"`` is ``y * exp(x - m)`` and ``"power"`` is ``y ** (x / m)``.
        ``"crude"`` ignores the controls.
    coefficients : float or array, optional
        Fixed coefficients for the linear form. By default they are fitted by least squares
        on the same draws, at the price of a bias of order 1/n.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`.

    Returns
    -------
    Estimate
        Its ``details`` hold the ``coefficients`` (for a nonlinear form, those of its
        tangent), the ``rank`` of the controls, ``r_squared``, and the ``variance_ratio``,
        which is the variance of the values over the variance that is left.

    Examples
    --------
    >>> import numpy as np
    >>> import rarelib as rl
    >>> def simulate(rng, size):
    ...     u = rng.random(size)
    ...     return np.exp(u), u
    >>> round(rl.control_variates(simulate, 0.5, rng=1).details["variance_ratio"], -1)
    60.0
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "linear", *NONLINEAR, "crude"])
    check.function("simulate", simulate)
    method = "linear" if method == "auto" else method
    known = _checked_means(means)
    if method in NONLINEAR and known.size > 1:
        raise ValueError(f"method={method!r} takes one control; use method='linear' for several.")
    if method in ("ratio", "product", "power") and known[0] == 0:
        raise ValueError(f"means must not be 0 for method={method!r}; use method='linear'.")
    fixed = np.zeros(known.size) if method == "crude" else None
    if coefficients is not None:
        if method != "linear":
            raise ValueError(f"coefficients has no effect on method={method!r}; use 'linear'.")
        fixed = check.one_for_each("coefficients", coefficients, known.size, "control")
    chunk = partial(controlled_chunk, simulate, Correction(method, known, fixed))
    return run.estimate(chunk, Plan(width=known.size), method=method)


def control_weights(controls: ArrayLike, means: ArrayLike) -> Floats:
    """Return the weights that make the control variate estimate a weighted average.

    For any values simulated along with these controls, ``weights @ values`` is the linear
    estimate with fitted coefficients. The weights sum to 1, give each control its known
    mean, and are otherwise as nearly equal as can be. Some may be negative.

    Parameters
    ----------
    controls : array
        The simulated controls, of shape ``(n,)`` or ``(n, k)``.
    means : float or array
        The exact mean of each control.
    """
    known, columns = _checked_means(means), check.numbers("controls", controls)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or columns.shape[1] != known.size:
        raise ValueError(
            f"controls has shape {np.shape(controls)}; it must have a row for each draw and "
            f"{known.size} column(s), one for each of the means."
        )
    regression = Regression.of(np.zeros(len(columns)), columns)
    return regression.weights(columns, known)


def _checked_means(means: ArrayLike) -> Floats:
    known = np.atleast_1d(check.numbers("means", means))
    if known.ndim > 1 or known.size > MOST_CONTROLS:
        raise ValueError(f"means must be a number or a flat list of at most {MOST_CONTROLS}.")
    return known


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
        if not diagnostics.may_stop(self.values):
            return math.inf
        adjusted = self.correction.apply(self.data)
        error = adjusted.error / abs(adjusted.value) if adjusted.value else math.inf
        return diagnostics.leftover_stopping_error(error, self._carriers(adjusted), self.values)

    def estimate(self) -> Estimate:
        data, adjusted = self.data, self.correction.apply(self.data)
        fit = data.fit(self.correction.means)
        total = data.residual_norm(np.zeros_like(fit.coefficients))
        left, least = (data.residual_norm(c) for c in (adjusted.coefficients, fit.coefficients))
        if self._vanished(adjusted):
            total, left = total * self.values.varies, 0.0
        details: dict[str, Any] = {
            "coefficients": adjusted.coefficients,
            "rank": fit.rank,
            "r_squared": 1 - (least / total) ** 2 if total else 0.0,
            "variance_ratio": (total / left) ** 2 if left else math.inf if total else 1.0,
            "hits": self.values.hits,
        }
        error = adjusted.error if self.values.hits else math.inf
        freedom = diagnostics.degrees_of_freedom(
            self._carriers(adjusted), data.n - 1 - adjusted.rank
        )
        estimate = from_scaled(adjusted.value, error, n=data.n, _dof=freedom)
        return estimate._noting(*self._warnings(adjusted), **details)

    def _warnings(self, adjusted: _Adjusted) -> list[str]:
        if few := diagnostics.few_hits(self.values):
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
        heavy = diagnostics.controlled_tail(self.values, self.residuals)
        if heavy and not self._vanished(adjusted):
            return heavy
        return diagnostics.leftover_warnings(self._carriers(adjusted), self.values.varies)

    def _vanished(self, adjusted: _Adjusted) -> bool:
        data = self.data
        size = data.residual_norm(0 * adjusted.coefficients) + math.sqrt(data.n) * float(
            np.abs(data.averages * np.append(adjusted.coefficients, 1.0)).sum()
        )
        return data.residual_norm(adjusted.coefficients) <= diagnostics.ROUND_OFF * size

    def _carriers(self, adjusted: _Adjusted) -> float:
        """They are infinite only if no variance is left; each draw carries at most one share."""
        return math.inf if self._vanished(adjusted) else min(self.residuals.carriers, self.data.n)


def controlled_chunk(
    simulate: _Simulate, correction: Correction, rng: np.random.Generator, size: int
) -> ControlledMean:
    values, controls = check.pair(simulate(rng, size), "controls", _AS_COLUMNS)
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


class Fit(NamedTuple):
    coefficients: Floats
    rank: int
    leverage: float  # what estimating the coefficients adds to the variance factor 1/n


@dataclass(frozen=True)
class Regression:
    """The triangular factor R of the centred data [controls, values].

    R'R is their matrix of sums of squares. Forming that matrix itself would lose half the digits,
    and a good control leaves a residual that is small beside the values.
    """

    n: int
    averages: Floats  # (controls + 1,), the values last
    factor: Floats  # (at most controls + 1, controls + 1)

    @classmethod
    def of(cls, values: Floats, controls: Floats) -> Self:
        data = np.vstack([controls.T, values])
        averages = data.mean(axis=1)
        return cls(values.size, averages, _triangle(data.T - averages))

    def merge(self, other: Self) -> Self:
        n, gap = self.n + other.n, other.averages - self.averages
        rows = np.vstack([self.factor, other.factor, gap * math.sqrt(self.n * other.n / n)])
        return type(self)(n, self.averages + gap * (other.n / n), _triangle(rows))

    def residual_norm(self, coefficients: Floats) -> float:
        """Return the root sum of squares of values - controls @ coefficients, centred."""
        return math.hypot(*(self.factor @ np.append(-coefficients, 1.0)))

    def fit(self, means: Floats) -> Fit:
        """Fit the coefficients; among collinear controls, the shortest in standard units."""
        norms, left, singular, right = self._decomposed()
        coefficients = right.T @ (left.T @ self.factor[:, -1] / singular) / norms
        whitened = right @ ((self.averages[:-1] - means) / norms) / singular
        return Fit(coefficients, singular.size, math.hypot(*whitened) ** 2)

    def weights(self, controls: Floats, means: Floats) -> Floats:
        """Return the weight that the fitted estimate gives to each row of ``controls``."""
        norms, _, singular, right = self._decomposed()
        pull = right.T @ (right @ ((means - self.averages[:-1]) / norms) / singular**2)
        return 1 / self.n + (controls - self.averages[:-1]) / norms @ pull

    def contradicts(self, means: Floats) -> bool:
        """Whether the controls' averages are too far from their stated means to be chance."""
        norms, _, singular, right = self._decomposed()
        gaps, constant = self.averages[:-1] - means, np.isinf(norms)
        if (np.abs(gaps[constant]) > _COLLINEAR * np.abs(means[constant])).any():
            return True
        # Each control alone, then each principal component, then what collinearity forbids.
        scores = gaps / norms * self.n
        forbidden = (scores - right.T @ (right @ scores)) / math.sqrt(_COLLINEAR)
        all_scores = np.concatenate([scores, right @ scores / singular, forbidden])
        return bool(np.abs(all_scores).max() > diagnostics.SURPRISING)

    def _decomposed(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the controls' norms, infinite if constant, and the SVD in those units."""
        norms = np.hypot.reduce(self.factor[:, :-1], axis=0, initial=0.0)
        round_off = diagnostics.ROUND_OFF * math.sqrt(self.n) * np.abs(self.averages[:-1])
        norms[norms <= round_off] = np.inf
        left, singular, right = np.linalg.svd(self.factor[:, :-1] / norms, full_matrices=False)
        kept = singular > _COLLINEAR
        return norms, left[:, kept], singular[kept], right[kept]


def _triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))
