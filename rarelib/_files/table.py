"""A file as a header and the rows below it, whatever it was saved as.

Blank lines, comments and a title above the header are passed over. Nothing else is: a line that may
hold data is read, or is named in an error or a warning.
"""

import itertools
import operator
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from rarelib._files.rows import LAYOUT_ROWS, Cell, Row, RowSource, is_number, warn
from rarelib._files.text import File, find_encodings, read_bytes, text_rows
from rarelib._files.workbook import ZIP_SIGNATURE, workbook_rows

# A missing or mistyped number, which must not be mistaken for a column's name.
_FAILED_NUMBER = re.compile(
    r'n\.?/?a\.?|nan|null|none|unknown|missing|[-+]?inf(inity)?|[-–—?."]+|#.*[!?]|#n/a|=.*|'
    r"\W{0,2}\d[^a-z]*+[a-z]?[^a-z]*",
    re.IGNORECASE,
)
_AMOUNT_IN_TEXT = re.compile(r"(?<!\S)(?!(19|20)\d\d\b(?![.,]\d))\d")  # but not a year
_YEAR = re.compile(r"(19|20)\d\d")
_NUMBERING = re.compile(
    r"(^|.* )(id|no|nr|number|index|rownames|row|year|month|day|date|time|code|unnamed \d+)|"
)


def plain_name(cell: Cell) -> str:
    """Return a name without case, punctuation or a unit in brackets: "Mean (h)" is "mean"."""
    text = unicodedata.normalize("NFKC", str(cell)).casefold()
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]\s*$", "", text)))


def spaced_name(cell: Cell) -> str:
    """Return a `plain_name` whose words are parted: "ClaimAmount" is "claim amount"."""
    return plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^ID)(?=[a-z]{2})", " ", str(cell)))


def is_numbering(name: Cell) -> bool:
    """Whether a column numbers or dates the rows, as "id", "Claim no." and an unnamed one do."""
    return _NUMBERING.fullmatch(plain_name(name)) is not None


@dataclass(frozen=True)
class FileTable:
    """The layout of a file. `rows` streams the data, so a reader holds only what it keeps."""

    header: Row | None
    width: int
    delimiter: str | None  # None for a workbook
    encodings: list[str]  # the one in use, then any that fit as well
    source: RowSource

    @property
    def names(self) -> list[Cell]:
        return self.header.cells if self.header else []

    def all_rows(self, what: str, most: int) -> list[Row]:
        """Return the rows of data, which must be from 1 to `most` arcs or tasks."""
        if not (rows := list(itertools.islice(self.rows(), most + 1))):
            raise ValueError(f"the file has no {what}")
        if len(rows) > most:
            raise ValueError(f"the file has more {what} than the limit of {most:,}")
        return rows

    def columns(self, meanings: Sequence[str | None]) -> dict[str, int]:
        """Return the position of each column that has a meaning, given that of every column."""
        found: dict[str, int] = {}
        for position, meaning in enumerate(meanings):
            if self.header and meaning and found.setdefault(meaning, position) != position:
                raise ValueError(
                    f"line {self.header.line}: the columns {self.names[found[meaning]]!r} and "
                    f"{self.names[position]!r} mean the same; rename one"
                )
        return found

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        """Yield the rows of data. Unless `quiet`, then warn of comments that look like data."""
        header_line = self.header.line if self.header else 0
        commented_out = []
        for row in self.source():
            if row.line <= header_line:
                continue
            if row.is_comment:
                if len(row.cells) == self.width and any(
                    is_number(str(cell).lstrip("# ")) for cell in row.cells
                ):
                    commented_out.append(row.line)
            elif self.header and len(row.cells) > self.width:
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells but the header on line "
                    f"{header_line} has {self.width}; name every column, quote any cell that "
                    "holds the delimiter, or pass delimiter="
                )
            else:
                yield row
        if commented_out and not quiet:
            warn(
                f"{len(commented_out)} row(s), the first on line {commented_out[0]}, start with # "
                "and were left out as comments; list them in skip_lines= to confirm that"
            )


def open_table(
    file: File,
    is_header: Callable[[Row], bool],
    decimal: str | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | int | None,
    skip_lines: Iterable[int],
    *,
    names: Sequence[object] = (),
    header_required: bool = False,
) -> FileTable:
    """Find the layout of `file`.

    `is_header` recognises a header by its names; failing that, the header is found by its shape.
    With `header_required` the names alone decide, and they settle the delimiter too.
    `names` are what the caller expects to find in the file, which helps to tell its code page.
    """
    skipped = _check_options(decimal, delimiter, sheet, skip_lines)
    data = read_bytes(file)
    encodings: list[str] = []
    if data.startswith(ZIP_SIGNATURE):
        source, delimiter = workbook_rows(data, sheet, skipped), None
    elif sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but the file is text and has no sheets")
    else:
        words = [name for name in names if isinstance(name, str)]
        data, encodings = find_encodings(data, encoding, words)
        deciding = is_header if header_required else None
        source, delimiter = text_rows(data, encodings[0], delimiter, decimal, skipped, deciding)

    top = list(itertools.islice(source(), LAYOUT_ROWS))
    if not top:
        raise ValueError("the file is empty")
    widths = [len(row.cells) for row in top if _has_number(row) and not row.is_comment]
    width = statistics.mode(reversed(widths)) if widths else 1  # in a tie, not a title's
    if header_required:
        header = next(filter(is_header, top), None)
    else:
        header = _named_header(top, is_header, width) or _header_by_shape(top, width)
    if header is None:
        return FileTable(None, width, delimiter, encodings, source)
    for row in top[: top.index(header)]:
        if _looks_like_data(row, header):
            raise ValueError(
                f"line {row.line} looks like data but stands above the header on line "
                f"{header.line}; move it, or leave it out with skip_lines=[{row.line}]"
            )
    if header.is_comment and header.cells[0] != "#":
        header = Row(header.line, [str(header.cells[0]).lstrip("# "), *header.cells[1:]])
    elif header.is_comment and delimiter == " ":
        header = Row(header.line, header.cells[1:])
    return FileTable(header, len(header.cells), delimiter, encodings, source)


def _check_options(
    decimal: object, delimiter: object, sheet: object, skip_lines: Iterable[int]
) -> frozenset[int]:
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) > 1 or delimiter in ('"', "\n", "\r")
    ):
        raise ValueError(
            f'delimiter must be one character, such as ";", or "" for one column, not {delimiter!r}'
        )
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise TypeError(f"sheet must be a sheet's name or its position from 0, not {sheet!r}")
    try:
        skipped = frozenset(map(operator.index, skip_lines))
    except TypeError:
        raise TypeError(
            f"skip_lines must be a list of line numbers, such as [1, 12], not {skip_lines!r}"
        ) from None
    if min(skipped, default=1) < 1:
        raise ValueError(f"skip_lines counts lines from 1, but holds {min(skipped)}")
    return skipped


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _looks_like_data(row: Row, header: Row) -> bool:
    return not row.is_comment and len(row.cells) == len(header.cells) and _has_number(row)


def _named_header(top: list[Row], is_header: Callable[[Row], bool], width: int) -> Row | None:
    """Return the row that has known names and is as wide as the data, if there is one."""
    first_data = next(
        (row.line for row in top if _has_number(row) and len(row.cells) >= width), top[-1].line + 1
    )
    named = [row for row in top if is_header(row) and len(row.cells) >= width]
    # Data may use the names too, as in an arc from "source" to "target", so a row of words wins.
    leading = [row for row in named if row.line < first_data]
    leading = leading or [row for row in named if row.line == first_data]
    if leading:
        below = [row for row in top if leading[-1].line < row.line < first_data]
        if below and _could_name_columns(below[0], width):
            # "Losses" is a title after all if it is set off from these names, or fits less well.
            is_set_off = width == 1 and below[0].line > leading[-1].line + 1
            if is_set_off or len(leading[-1].cells) > len(below[0].cells) == width:
                return None
        return leading[-1]
    return next((row for row in named if not row.is_comment), None)


def _could_name_columns(row: Row, width: int) -> bool:
    failed = (not isinstance(cell, str) or _FAILED_NUMBER.fullmatch(cell) for cell in row.cells)
    return len(row.cells) >= width and not _has_number(row) and not any(failed)


def _names_years(row: Row, below: Row) -> bool:
    """Whether `row` is a header such as id,2019,2020: years, and a name above a number."""
    words = {at: cell for at, cell in enumerate(row.cells) if not _YEAR.fullmatch(str(cell))}
    heads_numbers = any(cell != "" and is_number(below.cell(at)) for at, cell in words.items())
    return heads_numbers and _could_name_columns(Row(row.line, list(words.values())), 1)


def _header_by_shape(top: list[Row], width: int) -> Row | None:
    """Return the last row of names above the first row of data, if there is one."""
    above = list(
        itertools.takewhile(
            lambda row: row.is_comment or len(row.cells) < width or not _has_number(row), top
        )
    )
    first, second = (top[len(above) :] + [Row(0, [])] * 2)[:2]
    if _names_years(first, second) and not any(_could_name_columns(row, width) for row in above):
        return first
    candidates = [row for row in above if _could_name_columns(row, width)]
    written = [row for row in candidates if not row.is_comment]
    if not written:
        # numpy.savetxt writes the header as a comment. A header that is too short is kept, so that
        # the surplus cells, such as those of an unquoted 1,234.5, are reported.
        too_short = [
            row for row in above[-1:] if not row.is_comment and _could_name_columns(row, 2)
        ]
        return next(reversed(candidates + too_short), None)
    header = written[-1]
    if len(written) > 1 and written[-2].line == header.line - 1:
        warn(
            f"line {header.line} was read as the header and the line above it as a title; "
            f"if that is right, skip_lines=[{header.line - 1}] confirms it"
        )
    elif any(_AMOUNT_IN_TEXT.search(str(cell)) for cell in header.cells):
        warn(
            f"line {header.line} holds a number but was read as the header; "
            f"if that is right, skip_lines=[{header.line}] confirms it"
        )
    return header
