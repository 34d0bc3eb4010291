"""From a path to bytes, and from bytes to rows of text: finding the encoding and the delimiter.

Unicode announces itself. A Windows code page does not, but digits and delimiters are the same in
all of them, so only names depend on the choice. The code pages in which the file's words look like
words are kept as candidates, and a reader warns only if they disagree about a name that it returns.

The delimiter is the one that sets numbers apart from their neighbours. The hard case is a single
column of numbers such as 1,5 or 1 234, which also reads as two columns; there the header decides,
or else the caller.
"""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import IO

from rarelib._files.rows import (
    LAYOUT_ROWS,
    MAX_FILE_BYTES,
    MAX_LINES,
    Cell,
    Row,
    RowSource,
    is_number,
)

File = str | os.PathLike[str] | IO[bytes] | IO[str]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 932)]
_CODE_PAGES += ["gbk", "cp949", "cp950"]
_JAPANESE = {"CJK", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA"}  # which do mix in one word
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a locked workbook; save it as plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it, or pass gzip.open(path)",
    b"%PDF": "a PDF; save the table as CSV or .xlsx",
    b"PAR1": "a Parquet file; save the table as CSV or .xlsx",
}
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff@\[-`{-~]*")
_WORDS_JUDGED = 200

ONE_COLUMN = ""
_DELIMITERS = "\t;|, "  # in order of trust: the last two also occur inside numbers
_EXCEL_HINT = re.compile(r'\ufeff?"?sep=(.)"?\s*', re.IGNORECASE)
_LONGEST_LINE = 1_000_000


def file_name(file: File) -> str:
    """Return the name by which messages refer to `file`, if it has one."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.path.basename(name) if isinstance(name, str | os.PathLike) else ""


def read_bytes(file: File) -> bytes:
    """Return the content of a path or an open file, unless it is too large or is no table."""
    limit = MAX_FILE_BYTES // 10**6
    too_large = ValueError(f"the file is larger than the limit of {limit} MB; split it")
    if isinstance(file, str | os.PathLike):
        path = os.path.expanduser(file)
        if os.path.getsize(path) > MAX_FILE_BYTES:
            raise too_large
        with open(path, "rb") as stream:
            return read_bytes(stream)
    if not hasattr(file, "read"):
        raise TypeError(f"path must be a file's path or an open file, not {type(file).__name__}")
    blocks, size = [], 0
    while block := file.read(2**20):
        # Text that is already decoded gets a mark, so that nothing decodes it differently.
        blocks.append(
            block.encode("utf-8" if size else "utf-8-sig") if isinstance(block, str) else block
        )
        size += len(blocks[-1])
        if size > MAX_FILE_BYTES:
            raise too_large
    data = b"".join(blocks)
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {description}")
    return data


def find_encodings(
    data: bytes, encoding: str | None, names: Sequence[str]
) -> tuple[bytes, list[str]]:
    """Return the data, mended if it mixes encodings, and the encodings that fit, likeliest first.

    `names` are what the caller expects the text to hold.
    """
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    if known is None and b"\0" in data:
        raise ValueError(
            'the file is not text; save it as CSV or .xlsx, or pass encoding=, such as "utf-16-le"'
        )
    try:
        data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(
            f'encoding={encoding!r} is unknown; try "utf-8" or a code page such as "cp1250"'
        ) from None
    except UnicodeDecodeError as error:
        if known is None:
            found = itertools.islice(_FOREIGN_WORD.finditer(data), _WORDS_JUDGED)
            words = [match[0] for match in found]
            if _is_partly_utf8(words):
                return _as_utf8(data), ["utf-8"]
            return data, _code_pages(data, words, names)
        line = data[: error.start].decode(known, "replace").count("\n") + 1
        raise ValueError(
            f"line {line} is not valid {known}; check encoding=, or save the file again"
        ) from None
    return data, [known or "utf-8"]


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with every digit and delimiter."""
    even, odd = data[0:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) <= 4 * min(even, odd) + len(data[:4000]) // 20:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_partly_utf8(words: list[bytes]) -> bool:
    """Whether some words are UTF-8, as when a row is pasted in from a file of another encoding."""
    decoded = (word.decode("utf-8", "replace") for word in words)
    valid = [word for word in decoded if not _is_odd(word)]
    return 2 * len(valid) > len(words) or any(re.search("[A-Za-z]{2}", word) for word in valid)


def _as_utf8(data: bytes) -> bytes:
    """Read as Windows-1252 the bytes that are not UTF-8, so that a name has one spelling."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return data.decode("utf-8", "surrogateescape").translate(strays).encode()


def _code_pages(data: bytes, words: list[bytes], names: Sequence[str]) -> list[str]:
    """Return the code pages that spell most of `names` and make the fewest odd words."""
    foreign_names = [name.casefold() for name in names if not name.isascii()]
    faults = {}
    for page in _CODE_PAGES:
        try:
            text = data.decode(page)
        except UnicodeDecodeError:
            continue
        missing = sum(name not in text.casefold() for name in foreign_names)
        faults[page] = (missing, sum(_is_odd(word.decode(page, "replace")) for word in words))
    fewest = min(faults.values())  # never empty: cp1256 gives every byte a meaning
    return [page for page, fault in faults.items() if fault == fewest]


def _is_odd(word: str) -> bool:
    """Whether a word mixes alphabets, holds a symbol or is all accents, as when misdecoded."""
    pieces = re.split(r"[\s’‘“”„«»–—€°_]+|[£¥]$", word)
    for piece in filter(None, pieces):
        alphabets = {unicodedata.name(letter, "?").split()[0] for letter in piece}
        if not piece.isalpha() or "HALFWIDTH" in alphabets:
            return True
        if len(alphabets) > 1 and not alphabets <= _JAPANESE:
            return True
        if alphabets == {"LATIN"} and len(piece) > 2 and not any(map(str.isascii, piece)):
            return True
    return False


def text_rows(
    data: bytes,
    encoding: str,
    delimiter: str | None,
    decimal: str | None,
    skip_lines: Collection[int],
    is_header: Callable[[Row], bool] | None,
) -> tuple[RowSource, str]:
    """Return a function that iterates over the filled rows of `data`, and the delimiter in use."""
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise ValueError(f"the file has more lines than the limit of {MAX_LINES:,}; split it")
    if hint := _EXCEL_HINT.fullmatch(next(_lines(data, encoding, ()), "")):
        skip_lines = {1, *skip_lines}
        delimiter = hint[1] if delimiter is None else delimiter
    if delimiter is None:
        filled = (
            line.strip("\r\n ")
            for line in _lines(data, encoding, skip_lines)
            if line.strip("\r\n" + _DELIMITERS)
        )
        if is_header:
            pairs = itertools.product(itertools.islice(filled, LAYOUT_ROWS), _DELIMITERS)
            fits = (
                mark
                for line, mark in pairs
                if not (mark == " " and re.search("[;|,]", line))
                and is_header(Row(0, _split(line, mark)))
            )
            delimiter = next(fits, ",")
        else:
            written = (line for line in filled if not line.startswith("# "))
            delimiter = _find_delimiter(list(itertools.islice(written, LAYOUT_ROWS)), decimal)

    # Spaces that begin a cell are kept, unless they may stand before a quotation mark.
    records = partial(_records, delimiter=delimiter, indented=' "' not in data.decode(encoding))

    def rows() -> Iterator[Row]:
        quotes_checked = False
        for first, last, cells in records(_lines(data, encoding, skip_lines)):
            if last > first and not quotes_checked:
                # A stray quotation mark would swallow the rows after it, so quote by the book.
                quotes_checked = all(records(_lines(data, encoding, skip_lines), strict=True))
            if (row := Row.of(first, cells)).cells:
                yield row

    return rows, delimiter


def _lines(data: bytes, encoding: str, skip_lines: Collection[int]) -> Iterator[str]:
    """Decode line by line, blanking the skipped lines so that the others keep their numbers."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    for number, line in enumerate(lines, start=1):
        if len(line) > _LONGEST_LINE:
            limit = f"the limit of {_LONGEST_LINE:,} characters"
            raise ValueError(f"line {number} is longer than {limit}")
        yield "\n" if number in skip_lines else line


def _records(
    lines: Iterator[str], delimiter: str, *, strict: bool = False, indented: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, the last line and the cells of each record."""
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    elif delimiter == ONE_COLUMN:
        # A line of "" is a missing value, not a blank line: keep its marks, so that it is reported.
        lines = ('""""""' if line.strip() == '""' else line for line in lines)
    skip = delimiter == " " or not indented
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=skip, strict=strict)
    first = 1
    try:
        for cells in reader:
            yield first, reader.line_num, cells
            first = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {first}: a quotation mark is not closed, or a cell is too long ({error})"
        ) from None


def _split(line: str, delimiter: str) -> list[Cell]:
    try:
        return Row.of(0, next(_records(iter([line]), delimiter))[2]).cells or [""]
    except ValueError:  # reported with its line number when the rows are read
        return [line]


def _sets_numbers_apart(line: str, delimiter: str) -> bool:
    cells = _split(line, delimiter)
    is_padding = delimiter in "\t " and any(
        str(cell).endswith((",", ";")) or str(cell)[:1] == ";" for cell in cells
    )
    return cells != _split(line, ONE_COLUMN) and not is_padding and any(map(is_number, cells))


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    support = {
        delimiter: [line for line in lines if _sets_numbers_apart(line, delimiter)]
        for delimiter in _DELIMITERS
    }
    most = max(map(len, support.values()))
    if most == 0:
        has_numbers = any(is_number(_split(line, ONE_COLUMN)[0]) for line in lines)
        present = (mark for mark in _DELIMITERS[:-1] if any(mark in line for line in lines))
        return ONE_COLUMN if has_numbers else next(present, ONE_COLUMN)
    # In a short table the spaces in a title can outvote a delimiter that every row has.
    delimiter = next(
        mark
        for mark, split in support.items()
        if 2 * len(split) > most or (split and _runs_from_header_to_end(lines, split[0], mark))
    )
    if delimiter in ", " and _is_one_column(lines, support[delimiter], delimiter, decimal):
        return ONE_COLUMN
    return delimiter


def _runs_from_header_to_end(lines: list[str], first_row: str, delimiter: str) -> bool:
    header = lines.index(first_row) - 1
    return header >= 0 and all(delimiter in line for line in lines[header:])


def _is_one_column(
    lines: list[str], split_lines: list[str], delimiter: str, decimal: str | None
) -> bool:
    """Whether the commas or spaces in `split_lines` are inside numbers, not between them."""
    numbers = [line for line in lines if is_number(_split(line, ONE_COLUMN)[0])]
    others = [line for line in split_lines if line not in numbers]
    if (
        not numbers
        or len(others) > len(numbers)
        or any(all(map(is_number, _split(o, delimiter))) for o in others)
    ):
        return False
    widths = {len(_split(line, delimiter)) for line in numbers}
    above = lines[: lines.index(numbers[0])]
    header_width = len(_split(above[-1], delimiter)) if above else None
    if header_width == 1:
        return True
    # "id,loss" names two columns, but "Loss, EUR" and "Claim amount" may well name one.
    if delimiter == "," and above and ", " not in above[-1]:
        return False
    if (
        widths == {1}
        or len(widths) > 1
        or header_width not in (None, *widths)
        or (delimiter == "," and decimal is not None)
    ):
        return True
    one_number = 'decimal="," or decimal="."' if delimiter == "," else 'delimiter=""'
    raise ValueError(
        f"{numbers[0]!r} is ambiguous, as it may be one number or {max(widths)} columns; "
        f'pass {one_number} if it is one number, or delimiter="{delimiter}" if it is not'
    )
