"""From an .xlsx workbook to rows, by way of openpyxl. A row's line is its number in the sheet."""

import contextlib
import io
import itertools
import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import Any

from rarelib._files.rows import (
    LAYOUT_ROWS,
    MAX_FILE_BYTES,
    Cell,
    Row,
    RowSource,
    filled_cells,
    is_number,
)

ZIP_SIGNATURE = b"PK\x03\x04"
_SHEET_ROWS = 1_048_576  # the format's own limit
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    SyntaxError,
    TypeError,
    RuntimeError,
)


def workbook_rows(
    data: bytes, *, sheet: str | int | None, skip_lines: Collection[int]
) -> RowSource:
    """Return a function that iterates over the filled rows of one sheet."""
    with _reporting_damage():
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MAX_FILE_BYTES
        ):
            raise ValueError(
                f"the workbook unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB; "
                "use CSV"
            )
        chosen = _choose_sheet(_load(data, formulas=True).worksheets, sheet)

    def rows() -> Iterator[Row]:
        with _reporting_damage():
            results: Iterator[Any] | None = (
                None  # a second reading, begun only if there is a formula
            )
            for line, values in enumerate(_sheet_rows(chosen), start=1):
                if results is None and any(map(_is_formula, values)):
                    saved = _load(data, formulas=False)[chosen.title]
                    results = itertools.islice(
                        _sheet_rows(saved, values_only=False), line - 1, None
                    )
                cells = (
                    map(_cell, values)
                    if results is None
                    else map(_saved_result, values, next(results))
                )
                if line not in skip_lines and (filled := filled_cells(cells)):
                    yield Row(line, filled)

    return rows


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"the file is damaged or is no .xlsx workbook ({error}); save it as .xlsx or CSV"
        ) from None


def _load(data: bytes, *, formulas: bool) -> Any:
    import openpyxl  # here, so that those who read no workbook do not wait for it

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False
    )


def _sheet_rows(sheet: Any, *, values_only: bool = True) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs understate them, which would cut rows off
    for line, values in enumerate(sheet.iter_rows(values_only=values_only), start=1):
        if line > _SHEET_ROWS:
            raise ValueError(f"the sheet has more rows than the limit of {_SHEET_ROWS:,}; use CSV")
        yield values


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        tables = [sheet for sheet in visible if _holds_numbers(sheet)] or visible[:1]
        if len(tables) > 1:
            raise ValueError(
                f"the sheets {[sheet.title for sheet in tables]} all hold numbers; "
                "choose one with sheet="
            )
        return tables[0]
    for position, title in enumerate(titles):
        if wanted == position or (
            str(wanted).strip().casefold() == title.strip().casefold() and isinstance(wanted, str)
        ):
            return sheets[position]
    raise ValueError(f"sheet={wanted!r} is not in the workbook, whose sheets are {titles}")


def _holds_numbers(sheet: Any) -> bool:
    values = itertools.chain.from_iterable(itertools.islice(_sheet_rows(sheet), LAYOUT_ROWS))
    return any(_is_formula(value) or is_number(_cell(value)) for value in values)


def _is_formula(value: object) -> bool:
    return (
        value.startswith("=")
        if isinstance(value, str)
        else type(value).__name__.endswith("Formula")
    )


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def _saved_result(value: object, saved: Any) -> Cell:
    """Return a cell's saved result. A formula without one stays text, not to pass for empty."""
    if saved.value is None and _is_formula(value) and saved.data_type != "str":
        return f"{value} (a formula with no saved result)"
    return _cell(saved.value)
