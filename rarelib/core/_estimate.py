"""`Estimate`, the result of every estimator (chapter 1).

It keeps its logarithm and its relative error beside its value, so that it is right even where the
value underflows. Saved estimates name this class and its fields, which must therefore stay.
`_tally` makes one from simulated terms.
"""

import html
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from scipy import stats

from rarelib.core import _checks as check

_LOG_SMALLEST = math.log(sys.float_info.min)
_LOG_LARGEST = math.log(sys.float_info.max)
_STYLE = "padding:.4em .7em;border-left:4px solid #0072b2;background:#0072b21a"
_WARNING_STYLE = "margin-top:.4em;padding:.3em .6em;border:1px solid #e69f00;background:#e69f0033"


@dataclass(frozen=True, repr=False, kw_only=True)
class Estimate:
    """A simulated value, its error, and any known reason to distrust it.

    Attributes
    ----------
    value : float
        The estimate. Below about 1e-308 it underflows to 0; use ``log_value`` there.
    log_value : float
        Its natural logarithm, right even where ``value`` underflows. NaN if ``value`` is negative.
    std_error : float
        The estimated standard deviation of ``value``.
    rel_error : float
        ``std_error / abs(value)``, right even where both underflow.
    n : int
        The sample size behind the estimate; 0 if the answer needed no simulation.
    seconds : float
        Wall time, tuning included.
    method : str
        The method that ran.
    warnings : tuple of str
        Reasons why the estimate may not be right within its error. Empty if none is known.
    details : dict
        What the method chose and saw, such as the tilt and the effective sample size.
    """

    value: float
    log_value: float
    std_error: float
    rel_error: float
    n: int
    seconds: float = field(default=0.0, compare=False)
    method: str = ""
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict, compare=False)
    # What shapes the interval: Student's degrees of freedom, the possible values, or a rule.
    _dof: float = math.inf
    _bounds: tuple[float, float] = (-math.inf, math.inf)
    _interval: Callable[[float], tuple[float, float]] | None = field(default=None, compare=False)

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval ``(low, high)`` at the given level."""
        level = check.fraction("level", level)
        if self._interval is not None:
            low, high = self._interval(level)
        else:
            half_width = float(stats.t.ppf((1 + level) / 2, self._dof)) * self.std_error
            low, high = self.value - half_width, self.value + half_width
        least, most = self._bounds
        return min(max(low, least), most), max(min(high, most), least)

    def _noting(self, *warnings: str, **details: Any) -> Self:
        """Return a copy with further warnings and details."""
        return replace(
            self, warnings=(*self.warnings, *warnings), details={**self.details, **details}
        )

    def _widened(self, rel_error: float) -> Self:
        """Return a positive estimate with a relative error of at least this."""
        if self.rel_error >= rel_error:
            return self
        return replace(self, std_error=rel_error * self.value, rel_error=rel_error)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        lines = [f"{self._headline()}  ({self._provenance()})"]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    def _repr_html_(self) -> str:
        # Translucent colours suit any theme, and inline ones reach viewers with no style sheet.
        warnings = "".join(
            f'<div class="rarelib-warning" style="{_WARNING_STYLE}">'
            f"<strong>Warning:</strong> {html.escape(warning)}</div>"
            for warning in self.warnings
        )
        return (
            f'<div class="rarelib-estimate" style="{_STYLE}"><strong>{self._headline()}</strong> '
            f"({html.escape(self._provenance())}){warnings}</div>"
        )

    def _headline(self) -> str:
        digits = 7
        if self.rel_error > 0:
            log_size = math.log(-self.value) if self.value < 0 else self.log_value
            mantissa = 10 ** (log_size / math.log(10) % 1) if math.isfinite(log_size) else 1.0
            digits = digits_known(mantissa, mantissa * min(self.rel_error, 1))
        if -math.inf < self.log_value < _LOG_SMALLEST or _LOG_LARGEST < self.log_value < math.inf:
            value = _from_log(self.log_value, digits)
            if not 0 < self.rel_error < math.inf:
                return value
            return f"{value} ± {_from_log(self.log_value + math.log(self.rel_error), 2)}"
        if self.n == 0:
            return f"{self.value:.{digits}g}"
        return f"{_rounded(self.value, digits)} ± {_rounded(self.std_error, 2)}"

    def _provenance(self) -> str:
        if self.n == 0:
            return f"{self.method}: {self.details.get('reason', 'no simulation was needed')}"
        error = ""
        if 0 < self.rel_error < 0.99:
            size = (
                f"{100 * self.rel_error:.2g}%" if self.rel_error > 1e-5 else f"{self.rel_error:.1e}"
            )
            error = f"relative error {size}, "
        return f"{error}n = {self.n:,}, {self.method}"


def from_scaled(mean: float, error: float, log_scale: float = 0.0, **fields: Any) -> Estimate:
    """Build the estimate ``(mean ± error) * exp(log_scale)`` without underflow."""
    mean, error = float(mean), float(error)
    if mean == 0:
        rel_error = math.inf if error else 0.0
        return Estimate(
            value=0.0,
            log_value=-math.inf,
            std_error=_scaled(error, log_scale),
            rel_error=rel_error,
            **fields,
        )
    log_size = math.log(abs(mean)) + log_scale
    if error > 0 or log_scale != 0:
        # Round-off is an error too, and the only one that a zero-variance method has.
        error = max(error, 16 * sys.float_info.epsilon * (1 + abs(log_size)) * abs(mean))
    return Estimate(
        value=_scaled(mean, log_scale),
        log_value=log_size if mean > 0 else math.nan,
        std_error=_scaled(error, log_scale),
        rel_error=error / abs(mean),
        **fields,
    )


def digits_known(value: float, std_error: float) -> int:
    """Count the digits of a value down to the second digit of its error, once that is rounded."""
    if value == 0 or std_error == 0:
        return 5
    first, last = (int(text.partition("e")[2]) for text in (f"{value:.9e}", f"{std_error:.1e}"))
    return min(max(first - last + 2, 2), 10)


def _scaled(value: float, log_scale: float) -> float:
    if value == 0 or abs(log_scale) < 700:
        return value * math.exp(log_scale) if value else 0.0
    log_size = math.log(abs(value)) + log_scale
    return math.copysign(math.exp(log_size) if log_size < _LOG_LARGEST else math.inf, value)


def _rounded(value: float, digits: int) -> str:
    """Keep trailing zeros, which are significant here, and write money-sized numbers out."""
    if value == 0 or 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{float(f'{value:.{digits}g}'):.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def _from_log(log_value: float, digits: int) -> str:
    exponent, remainder = divmod(log_value / math.log(10), 1)
    mantissa, carry = f"{10**remainder:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry):+d}"
