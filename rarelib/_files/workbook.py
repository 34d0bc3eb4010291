"""From an .xlsx workbook to rows. A row's line is its number in the sheet.

A workbook is a zip file of XML parts, and only the cells are read here. openpyxl's own loader also
reads print areas, styles and extensions, and warns the user of each that it could not write back.
"""

import contextlib
import io
import itertools
import posixpath
import zipfile
import zlib
from collections.abc import Collection, Iterator
from functools import partial
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from rarelib._files.rows import LAYOUT_ROWS, MAX_FILE_BYTES, Cell, Row, RowSource, is_number

ZIP_SIGNATURE = b"PK\x03\x04"
_SHEET_ROWS = 1_048_576  # the format's own limit
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)  # to the zip file
_MALFORMED = (LookupError, SyntaxError)  # a part that is missing, or is no XML
_UNSAVED = "(a formula with no saved result)"


def workbook_rows(data: bytes, sheet: str | int | None, skip_lines: Collection[int]) -> RowSource:
    """Return a function that iterates over the filled rows of one sheet."""
    with _reporting_damage():
        book = _Workbook(zipfile.ZipFile(io.BytesIO(data)))
        title = book.choose(sheet)

    def rows() -> Iterator[Row]:
        with _reporting_damage():
            yield from (row for row in book.rows(title) if row.line not in skip_lines)

    return rows


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, *_MALFORMED) as error:
        raise ValueError(
            f"the file is damaged or is no .xlsx workbook ({error}); save it as .xlsx or CSV"
        ) from None


class _Workbook:
    """The sheets of a workbook, and the strings and styles to which their cells refer."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        # Imported here, so that those who read no workbook do not wait for it.
        from openpyxl.styles import numbers
        from openpyxl.utils import cell, datetime, escape

        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            limit = MAX_FILE_BYTES // 10**6
            raise ValueError(f"the workbook unpacks to more than the limit of {limit} MB; use CSV")
        self._archive, self._column = archive, cell.column_index_from_string
        main = dict(self._parts_of("").values())["officeDocument"]
        book, parts = self._tree(main), self._parts_of(main)
        self._sheets, self._visible = {}, []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            key = next((v for name, v in sheet.items() if name.endswith("}id")), "")
            if key in parts and parts[key][0] == "worksheet":
                self._sheets[sheet.attrib["name"]] = parts[key][1]
                self._visible += [sheet.attrib["name"]] * (sheet.get("state") in (None, "visible"))
        is_mac = any(p.get("date1904") in ("1", "true") for p in book.iterfind("{*}workbookPr"))
        epoch = datetime.MAC_EPOCH if is_mac else datetime.WINDOWS_EPOCH
        self._time, self._unescape = partial(datetime.from_excel, epoch=epoch), escape.unescape

        paths = {kind: path for kind, path in parts.values() if path in archive.namelist()}
        strings = self._elements(paths["sharedStrings"], "si") if "sharedStrings" in paths else ()
        self._strings = list(map(_text, strings))
        styles = self._tree(paths["styles"]) if "styles" in paths else Element("none")
        formats = {str(key): code for key, code in numbers.BUILTIN_FORMATS.items()}
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            formats[own.attrib["numFmtId"]] = own.get("formatCode", "")
        self._is_span: dict[str, bool] = {}  # for each style that shows a number as a time
        self._indents: dict[str, str] = {}
        for place, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if numbers.is_date_format(code := formats.get(style.get("numFmtId", "0"))):
                self._is_span[str(place)] = numbers.is_timedelta_format(code)
            for alignment in style.iterfind("{*}alignment"):
                self._indents[str(place)] = "   " * min(int(alignment.get("indent", 0)), 15)

    def choose(self, wanted: str | int | None) -> str:
        """Return the title of the sheet asked for, or of the only one that holds numbers."""
        titles = list(self._sheets)
        if wanted is None:
            visible = self._visible or titles
            tables = list(filter(self._holds_numbers, visible)) or visible[:1]
            if len(tables) > 1:
                raise ValueError(f"the sheets {tables} all hold numbers; choose one with sheet=")
            return tables[0]
        name = wanted.strip().casefold() if isinstance(wanted, str) else None
        for position, title in enumerate(titles):
            if wanted == position or name == title.strip().casefold():
                return title
        raise ValueError(f"sheet={wanted!r} is not in the workbook, whose sheets are {titles}")

    def rows(self, title: str) -> Iterator[Row]:
        """Yield the filled rows. Empty rows and cells may be left out of the file."""
        line = 0
        for element in self._elements(self._sheets[title], "row"):
            if (line := int(float(element.get("r", line + 1)))) > _SHEET_ROWS:
                raise ValueError(f"the sheet has more rows than the limit of {_SHEET_ROWS:,}")
            cells: list[Cell] = []
            for cell in element:
                if letters := cell.get("r", "").rstrip("$0123456789").lstrip("$"):
                    cells += [""] * (self._column(letters) - 1 - len(cells))
                cells.append(self._value(cell))
            if (row := Row.of(line, cells)).cells:
                yield row

    def _value(self, cell: Element) -> Cell:
        """Return a cell's saved value. A formula without one stays text, not to pass for empty."""
        kind, style = cell.get("t", "n"), cell.get("s", "0")
        children = {child.tag.rpartition("}")[2]: child for child in cell}
        saved = (children["v"].text or "") if "v" in children else ""
        if kind == "inlineStr" and "is" in children:
            saved = _text(children["is"])
        elif not saved:
            return f"={children['f'].text} {_UNSAVED}" if "f" in children and kind != "str" else ""
        elif kind == "s":
            saved = self._strings[int(saved)]
        elif kind == "b":
            return str(saved in ("1", "true"))
        elif kind == "n":
            number = int(saved) if saved.lstrip("-").isdigit() else float(saved)
            if style not in self._is_span:
                return number
            try:
                return str(self._time(number, timedelta=self._is_span[style]))
            except (OverflowError, ValueError):
                return f"{number} (formatted as a date)"
        return self._indents.get(style, "") + str(self._unescape(saved))

    def _holds_numbers(self, title: str) -> bool:
        top = itertools.islice(self.rows(title), LAYOUT_ROWS)
        return any(is_number(c) or str(c).endswith(_UNSAVED) for row in top for c in row.cells)

    def _parts_of(self, path: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the path of each part to which one refers, by its key."""
        folder, name = posixpath.split(path)
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._tree(posixpath.join(folder, "_rels", f"{name}.rels"))
        }

    def _tree(self, path: str) -> Element:
        return ElementTree.fromstring(self._archive.read(path))

    def _elements(self, path: str, tag: str) -> Iterator[Element]:
        """Stream the elements of one kind from a part that may be large, and keep none."""
        parents: list[Element] = []
        with self._archive.open(path) as part:
            for event, element in ElementTree.iterparse(part, ("start", "end")):
                if event == "start":
                    parents.append(element)
                elif parents.pop().tag.endswith(f"}}{tag}") and parents:
                    yield element
                    parents[-1].remove(element)


def _text(string: Element) -> str:
    """Join a string's runs of different fonts, but not its phonetic guide."""
    return "".join(t.text or "" for path in ("{*}t", "{*}r/{*}t") for t in string.iterfind(path))
