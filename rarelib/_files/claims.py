"""Observed losses from a file, for the insurance models of chapters 8, 9 and 12.

>>> import io
>>> read_claims(io.StringIO("Fire claims\\n\\nDate;Loss\\n03.01.1980;1.683,75\\n04.01.1980;940\\n"))
array([1683.75,  940.  ])
"""

import itertools
import math
import numbers
import re
import unicodedata
from array import array
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rarelib._files.decoding import File
from rarelib._files.numerals import is_number, parse_numbers
from rarelib._files.rows import LAYOUT_ROWS, Cell, Row
from rarelib._files.table import Table, is_numbering, naming_file, open_table, plain_name

_LOSS_NAME = re.compile(
    r"(loss(es)?|(claim |loss )?amounts?|(claim|loss) ?size|severity)"
    r"( (in )?(usd|eur|gbp|chf|dkk))?"
)
_SUMMARY_LABEL = re.compile(
    r"(grand |sub ?)?totals?|sum|average|mean|summe|gesamt|totale|ukupno|razem|suma|összesen"
)


def read_claims(
    path: File,
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_lines: Iterable[int] = (),
) -> NDArray[np.float64]:
    """Read a column of losses from a CSV, text or .xlsx file.

    The encoding, the delimiter, the decimal mark, thousands separators and a title above the header
    are recognised. Where the file can be read in two ways, the error names the argument that
    settles it. A row whose loss is missing or unreadable is an error too, never dropped.

    Parameters
    ----------
    path : str, path or open file
        A table of at most 200 MB and 5,000,000 lines, with or without a header.
    column : str or int, optional
        The name of the column of losses, in any letter case, or its position from 0. By default,
        the column named "loss", "amount", "claim size" or "severity", or else the only one that
        holds numbers other than ids and dates.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which 1,234 could be a thousand or one.
    delimiter : str, optional
        The character between cells, or ``""`` for a single column.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark, such as ``"cp1250"``.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0, if several hold numbers.
    skip_lines : list of int, optional
        Lines to leave out, such as a row of totals, counted from 1 as in an editor.

    Returns
    -------
    numpy.ndarray
        The losses in the order of the file. It can be passed wherever `claims` is expected.

    Raises
    ------
    ValueError
        If a loss is negative, missing or not a number, or the file is ambiguous. The message names
        the line.
    """
    if isinstance(column, bool) or not isinstance(column, str | numbers.Integral | None):
        raise TypeError(f"column must be a column's name or its position from 0, not {column!r}")

    def is_header(row: Row) -> bool:
        if isinstance(column, str):
            return bool(_named(row, column))
        is_named = any(_LOSS_NAME.fullmatch(plain_name(cell)) for cell in row.cells)
        return is_named and not any(map(is_number, row.cells))

    with naming_file(path):
        table = open_table(
            path,
            is_header,
            names=[column],
            decimal=decimal,
            delimiter=delimiter,
            encoding=encoding,
            sheet=sheet,
            skip_lines=skip_lines,
        )
        top = list(itertools.islice(table.rows(quiet=True), LAYOUT_ROWS))
        if not top:
            raise ValueError("the file holds no losses, only a header")
        position = _loss_column(table, top) if column is None else _given_column(table, column)
        return _read_losses(table, position, decimal, first=top[0])


def _named(header: Row, name: str) -> list[int]:
    """Return the columns called `name`, by the strictest comparison that finds any."""
    for spelling in (str, lambda cell: unicodedata.normalize("NFC", str(cell)).casefold().strip()):
        if found := [
            index for index, cell in enumerate(header.cells) if spelling(cell) == spelling(name)
        ]:
            return found
    # "loss" finds "Loss (EUR)", but "Loss (USD)" must not.
    loose = [
        index
        for index, cell in enumerate(header.cells)
        if plain_name(cell) == plain_name(name) != ""
    ]
    return [] if name.rstrip().endswith((")", "]")) else loose


def _describe(table: Table, positions: Iterable[int]) -> str:
    names = (table.header.cell(index) if table.header else "" for index in positions)
    return ", ".join(
        f"{index} ({name!r})" if name else str(index)
        for index, name in zip(positions, names, strict=True)
    )


def _given_column(table: Table, column: str | int) -> int:
    if not isinstance(column, str):
        found = [int(column) % table.width] if -table.width <= column < table.width else []
    elif table.header is None:
        raise ValueError(
            f"column={column!r} was given, but no header was found; give its position from 0"
        )
    else:
        found = _named(table.header, column)
    if len(found) > 1:
        raise ValueError(
            f"column={column!r} fits the columns {_describe(table, found)}; give its position"
        )
    if not found:
        raise ValueError(
            f"column={column!r} is not among the columns {_describe(table, range(table.width))}"
        )
    return found[0]


def _loss_column(table: Table, top: list[Row]) -> int:
    if table.width == 1:
        return 0
    names = table.header.cells if table.header else []
    named = [index for index, name in enumerate(names) if _LOSS_NAME.fullmatch(plain_name(name))]
    numeric = [
        index for index in range(table.width) if any(is_number(row.cell(index)) for row in top)
    ]
    candidates = named or [index for index in numeric if not (names and is_numbering(names[index]))]
    if len(candidates) != 1:
        choices = _describe(table, candidates or range(table.width))
        raise ValueError(
            f"it is not clear which column holds the losses; pass column= with one of {choices}"
        )
    return candidates[0]


def _read_losses(
    table: Table, position: int, decimal: str | None, first: Row
) -> NDArray[np.float64]:
    cells: list[Cell] = []
    lines = array("q")
    missing = []
    row = first
    for row in table.rows():
        if table.header is None and len(row.cells) > table.width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, not {table.width}; "
                "correct it or pass delimiter="
            )
        cells.append(row.cell(position))
        lines.append(row.line)
        if cells[-1] == "":
            missing.append(row.line)
        elif _is_summary(row, first):
            raise ValueError(_summary_message(row))
    if missing:
        shown = (
            str(missing) if len(missing) <= 20 else f"{missing[:20]} and {len(missing) - 20} more"
        )
        raise ValueError(
            f"line {missing[0]} has no loss; fill it in, "
            f"or leave such lines out with skip_lines={shown}"
        )

    losses = parse_numbers(cells, lines, decimal=decimal, delimiter=table.delimiter)
    for index in np.flatnonzero(losses < 0)[:1]:
        raise ValueError(
            f"line {lines[index]}: the loss {cells[index]!r} is negative; "
            "write losses as positive amounts, "
            f"or leave a refund out with skip_lines=[{lines[index]}]"
        )
    is_bare = sum(cell != "" for cell in row.cells) < sum(cell != "" for cell in first.cells)
    if is_bare and len(losses) > 2 and math.isclose(losses[-1], losses[:-1].sum(), rel_tol=1e-6):
        raise ValueError(_summary_message(row))
    return losses + 0.0  # turns -0 into 0


def _is_summary(row: Row, first: Row) -> bool:
    """Whether the row is labelled as a total, unless the first is too ("total" write-offs)."""
    label = next(cell for cell in row.cells if cell != "")
    return (
        isinstance(label, str)
        and label[0].isalpha()
        and _is_summary_label(label)
        and not _is_summary_label(first.cells[0])
    )


def _is_summary_label(cell: Cell) -> bool:
    return _SUMMARY_LABEL.fullmatch(str(cell).casefold().rstrip(": ")) is not None


def _summary_message(row: Row) -> str:
    return (
        f"line {row.line} looks like a total, not a loss; "
        f"leave it out with skip_lines=[{row.line}], or relabel it"
    )
