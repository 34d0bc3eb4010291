"""From a path to bytes, and from bytes to the encoding that they were saved in.

Unicode announces itself. A Windows code page does not, but digits and delimiters are the same in
all of them, so only names depend on the choice. The code pages in which the file's words look like
words are kept as candidates, and a reader warns only if they disagree about a name that it returns.
"""

import codecs
import itertools
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import IO

from rarelib._files.rows import MAX_FILE_BYTES

File = str | os.PathLike[str] | IO[bytes] | IO[str]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a locked workbook; save it as plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it, or pass gzip.open(path)",
    b"%PDF": "a PDF; save the table as CSV or .xlsx",
    b"PAR1": "a Parquet file; save the table as CSV or .xlsx",
}
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff@\[-`{-~]*")
_WORDS_JUDGED = 200


def file_name(file: File) -> str:
    """Return the name by which messages refer to `file`, if it has one."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.path.basename(name) if isinstance(name, str | os.PathLike) else ""


def read_bytes(file: File) -> bytes:
    """Return the content of a path or an open file, unless it is too large or is no table."""
    too_large = ValueError(
        f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB; split it"
    )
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
        if len(alphabets) > 1 and not alphabets <= {
            "CJK",
            "HIRAGANA",
            "KATAKANA",
            "KATAKANA-HIRAGANA",
        }:
            return True
        if alphabets == {"LATIN"} and len(piece) > 2 and not any(map(str.isascii, piece)):
            return True
    return False
