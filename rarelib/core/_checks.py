"""Argument checks. Each error names the argument and says what would be accepted."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from rarelib.core import Floats, Shape


def number(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    """Return ``value`` as a float, refusing NaN and, by default, infinities."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a single real number, not {type(value).__name__}.")
    if math.isnan(value) or (math.isinf(value) and not allow_infinite):
        raise ValueError(f"{name} is {value}; pass a finite number.")
    return float(value)


def positive(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    result = number(name, value, allow_infinite=allow_infinite)
    if result <= 0:
        raise ValueError(f"{name} must be positive, not {result:g}.")
    return result


def non_negative(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    result = number(name, value, allow_infinite=allow_infinite)
    if result < 0:
        raise ValueError(f"{name} must be zero or positive, not {result:g}.")
    return result


def fraction(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {result:g}.")
    return result


def count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return a whole number; ``1e6`` counts as one."""
    result = number(name, value)
    if not result.is_integer() or result < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {result:g}.")
    if most is not None and result > most:
        raise ValueError(f"{name} is {result:,.0f}, beyond the limit of {most:,}.")
    return int(result)


def numbers(name: str, given: Any) -> Floats:
    """Return a copy of ``given`` as an array of finite floats."""
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers.") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold at least one number, and only finite ones.")
    return array


def one_for_each(name: str, given: Any, count: int, what: str) -> Floats:
    array = np.atleast_1d(numbers(name, given))
    if array.shape != (count,):
        raise ValueError(f"{name} must list {count} number(s), one for each {what}.")
    return array


def pair(returned: Any, second: str, remedy: str = "") -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"simulate must return the pair (values, {second}){remedy}.")
    return returned[0], returned[1]


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    options = list(known)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}; choose from {', '.join(map(repr, options))}.")
    return value


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")


def returned(name: str, values: Any, shape: Shape, *, allow_infinite: bool = False) -> Floats:
    """Check what the user's function ``name`` returned. Never write to the result."""
    expected = (shape,) if isinstance(shape, int) else shape
    if np.ma.is_masked(values):
        raise ValueError(f"{name} returned masked values; return a number for every draw.")
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return an array of real numbers, not of {array.dtype}.")
    if array.shape != expected:
        raise ValueError(
            f"{name} returned shape {array.shape}; it must return shape {expected}, "
            "one entry for each draw."
        )
    array = array.astype(float, copy=False)
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise ValueError(f"{name} returned NaN; it must return a number for every draw.")
        if not allow_infinite:
            raise ValueError(f"{name} returned an infinite value; it must return finite numbers.")
    return array
