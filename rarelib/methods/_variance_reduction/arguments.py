"""Checks and conversions of the arguments that these methods share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Law, Shape

MOST_INPUTS = 4096


def numbers(name: str, given: Any) -> Floats:
    """Return a copy of ``given`` as an array of finite floats."""
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers.") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold at least one number, and only finite ones.")
    return array


def one_for_each(name: str, given: ArrayLike, count: int, what: str) -> Floats:
    array = np.atleast_1d(numbers(name, given))
    if array.shape != (count,):
        raise ValueError(f"{name} must list {count} number(s), one for each {what}.")
    return array


def pair(returned: Any, second: str, remedy: str = "") -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"simulate must return the pair (values, {second}){remedy}.")
    return returned[0], returned[1]


def open_uniforms(rng: np.random.Generator, shape: Shape, bits: int = 52) -> Floats:
    """Return uniforms that are never 0 or 1, and whose mirror images 1 - u are exact."""
    return (rng.integers(2**bits, size=shape) + 0.5) / 2**bits


def on_unit_cube(
    function: Callable[[Floats], ArrayLike], inputs: int | Law | Sequence[Law]
) -> tuple[Callable[[Floats], Floats], int]:
    """Return ``function`` as a function of uniforms of shape (size, d), and d."""
    check.function("function", function)
    if isinstance(inputs, int | float | np.number):
        dimension = check.count("inputs", inputs, most=MOST_INPUTS)
        return partial(_evaluate, function, np.asarray), dimension
    if not isinstance(inputs, list | tuple):
        return partial(_evaluate, function, partial(_quantile, laws.frozen("inputs", inputs))), 1
    check.count("The number of inputs", len(inputs), most=MOST_INPUTS)
    # One call of ppf serves all the columns that share a law.
    columns: dict[int, list[int]] = {}
    for column, law in enumerate(inputs):
        columns.setdefault(id(law), []).append(column)
    groups = [(laws.frozen(f"inputs[{at[0]}]", inputs[at[0]]), at) for at in columns.values()]
    return partial(_evaluate, function, partial(_quantiles, groups)), len(inputs)


def _evaluate(
    function: Callable[[Floats], ArrayLike], invert: Callable[[Floats], Floats], uniforms: Floats
) -> Floats:
    return check.returned("function", function(invert(uniforms)), len(uniforms))


def _quantile(law: Law, uniforms: Floats) -> Floats:
    return law.ppf(uniforms[:, 0])


def _quantiles(groups: list[tuple[Law, list[int]]], uniforms: Floats) -> Floats:
    draws = np.empty_like(uniforms)
    for law, columns in groups:
        draws[:, columns] = law.ppf(uniforms[:, columns])
    return draws
