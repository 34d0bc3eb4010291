"""Rows of cells, the numbers in them, and the way that the readers warn.

Most cells show whether the point or the comma is the decimal mark: 12.5 and 1,234,567 need a
decimal point, 12,5 and 1.234,5 a decimal comma. One such cell settles the reading of all. Cells
like 1,234 show nothing, and if there are no others the reader asks.
"""

import contextlib
import inspect
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_FILE_BYTES = 200_000_000
MAX_LINES = 5_000_000
LAYOUT_ROWS = 200  # the delimiter and the header are found from this many rows at the top

Cell = str | float  # a float only where a workbook stores a number, which needs no parsing

_CURRENCY = (
    r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪]|kr\.?|kn|zł|Kč|Ft|"
    r"USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|DKK|NOK|SEK|PLN|CZK|HUF|HRK|RON|INR|BRL|MXN|ZAR"
)
_AMOUNT = re.compile(
    rf"(?P<bracket>\()?(?P<sign>[-+])?(?:(?P<before>{_CURRENCY}) *)?(?P<inner_sign>-)?"
    r"(?P<digits>[.,]?[0-9][0-9.,' ]*?)(?P<exponent>e[-+]?[0-9]+)?"
    rf"(?P<last_sign>-)?(?: *(?P<after>{_CURRENCY}))?(?(bracket)\))",
    re.IGNORECASE,
)
# A spreadsheet's accounting format writes zero as a dash beside the currency.
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) *-|- *({_CURRENCY})", re.IGNORECASE)
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–—’\xa0\u202f\u2009", "---'   "
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_LONGEST_NUMBER = 400  # a double written out in full


def _digits_pattern(mark: str, other: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?P<gap>[{other}' ])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"(?:\d*|{groups}|{lakhs})(?:[{mark}]\d*)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class Row(NamedTuple):
    """The cells of one line, without padding and without the empty cells at its end."""

    line: int
    cells: list[Cell]
    padded: Sequence[Cell] = ()  # as they were written, since a task list may be indented

    @classmethod
    def of(cls, line: int, padded: Sequence[Cell]) -> "Row":
        cells = [c.strip().strip(_INVISIBLE) if isinstance(c, str) else c for c in padded]
        while cells and cells[-1] == "":
            cells.pop()
        return cls(line, cells, padded)

    def cell(self, position: int) -> Cell:
        """Return the cell at `position`, or an empty one beyond the end of the row."""
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with a lone "#": "#1041" and "#N/A" are data."""
        first = self.cells[0]
        return isinstance(first, str) and (first == "#" or first.startswith(("# ", "#\t", "## ")))


RowSource = Callable[[], Iterator[Row]]


def listed(lines: Sequence[int]) -> str:
    """Name some lines in a message, up to twenty of them."""
    more = f" and {len(lines) - 20} more" if len(lines) > 20 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:20]))}{more}"


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the name of a file or a line, if there is one, in front of any `ValueError` inside."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}" if place else str(error)) from None


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller of the reader, however deep it arises."""
    modules = (frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(context=0))
    inside = list(itertools.takewhile(lambda module: module.startswith("rarelib."), modules))
    warnings.warn(message, UserWarning, stacklevel=len(inside) + 1)


def readings(cell: Cell) -> tuple[float | None, float | None, str]:
    """Return a cell's value with a decimal point, its value with a decimal comma, and its currency.

    A value is None where the cell is no number in that convention.
    """
    if not isinstance(cell, str):
        return cell, cell, ""
    text = cell.translate(_PLAIN_FORMS) if len(cell) <= _LONGEST_NUMBER else ""
    if (match := _AMOUNT.fullmatch(text)) is None:
        zero = _ACCOUNTING_ZERO.fullmatch(text)
        return (0.0, 0.0, (zero[1] or zero[2]).upper().rstrip(".")) if zero else (None, None, "")
    bracket, sign, before, inner_sign, digits, exponent, last_sign, after = match.groups("")
    if digits[-1] in ".,":  # 1.200,- is a whole amount
        last_sign = ""
    signs = bracket + sign + inner_sign + last_sign
    if len(signs) > 1:
        return None, None, ""
    prefix = "" if signs in ("", "+") else "-"
    with_point, with_comma = (
        float(prefix + digits.translate(_TO_PYTHON[mark]) + exponent)
        if _DIGITS[mark].fullmatch(digits) and not (exponent and other in digits)
        else None
        for mark, other in (".,", ",.")
    )
    return with_point, with_comma, (before + after).upper().rstrip(".")


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return readings(cell)[:2] != (None, None)


def parse_numbers(
    cells: Sequence[Cell], lines: Sequence[int], *, decimal: str | None, delimiter: str | None
) -> NDArray[np.float64]:
    """Return the values of `cells`, which must share one decimal mark and one currency."""
    values = np.empty((len(cells), 2))
    currencies: dict[str, int] = {}
    for index, cell in enumerate(cells):
        with_point, with_comma, currency = readings(cell)
        if with_point is None and with_comma is None:
            raise ValueError(
                f"line {lines[index]}: {str(cell)[:60]!r} is not a number; "
                f"correct it, or leave the line out with skip_lines=[{lines[index]}]"
            )
        values[index] = (
            math.nan if with_point is None else with_point,
            math.nan if with_comma is None else with_comma,
        )
        if currency:
            currencies.setdefault(currency, lines[index])
    if len(currencies) > 1:
        (first, first_line), (second, second_line) = list(currencies.items())[:2]
        raise ValueError(
            f"line {first_line} is in {first} but line {second_line} in {second}; use one currency"
        )

    mark = decimal or _decimal_mark(values, cells, lines, delimiter)
    numbers = values[:, ".,".index(mark)].copy()
    for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
        is_large = np.isinf(numbers[index])
        fault = "is too large a number" if is_large else f"is not a number with decimal={mark!r}"
        raise ValueError(f"line {lines[index]}: {cells[index]!r} {fault}")
    return numbers


def _decimal_mark(
    values: NDArray[np.float64], cells: Sequence[Cell], lines: Sequence[int], delimiter: str | None
) -> str:
    """Return the mark that fits every cell; `values` has a column for each of the two."""
    needs_comma, needs_point = (np.flatnonzero(np.isnan(column)) for column in values.T)
    if needs_point.size and needs_comma.size:
        point, comma = needs_point[0], needs_comma[0]
        raise ValueError(
            f"{cells[point]!r} on line {lines[point]} needs a decimal point but {cells[comma]!r} "
            f"on line {lines[comma]} a decimal comma; use one decimal mark throughout"
        )
    if needs_comma.size:
        return ","
    differing = np.flatnonzero(values[:, 0] != values[:, 1])
    if needs_point.size or not differing.size:
        return "."

    with_commas = [index for index in differing.tolist() if "," in str(cells[index])]
    if delimiter == "," and not with_commas:
        return "."
    index = int((with_commas or differing)[0])
    doubt = (
        f"line {lines[index]}: {cells[index]!r} is ambiguous, as no number in the file shows which "
        "mark is the decimal one and which separates thousands; "
        f'pass decimal="." to read it as {values[index, 0]:g} '
        f'or decimal="," to read it as {values[index, 1]:g}'
    )
    if with_commas or delimiter == ";" or differing.size < len(cells):
        raise ValueError(doubt)
    # Three decimals on every number is also what "%.3f" writes, and nothing suggests otherwise.
    warn(f"{doubt}. It was read as {values[index, 0]:g}.")
    return "."
