"""Observed losses from a file, for the insurance models of chapters 8, 9 and 12.

>>> import io
>>> read_claims(io.StringIO("Fire claims\\n\\nDate;Loss\\n03.01.1980;1.683,75\\n04.01.1980;940\\n"))
array([1683.75,  940.  ])
"""

import bisect
import itertools
import numbers
import re
import unicodedata
from array import array
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from rarelib._files.rows import (
    LAYOUT_ROWS,
    Cell,
    Row,
    is_number,
    listed,
    naming,
    parse_numbers,
    readings,
    warn,
)
from rarelib._files.table import FileTable, is_numbering, open_table, plain_name, spaced_name
from rarelib._files.text import File, file_name

_LOSS_NAME = re.compile(
    r"(loss(es)?|(claim |loss )?amounts?|(claim|loss) ?size|severity)"
    r"( (in )?(usd|eur|gbp|chf|dkk))?"
)
# Names in one letter case, such as CLAIMAMOUNT and idpol, cannot be parted into words.
_MONEY = re.compile(r"(loss(es)?|amounts?|amt|incurred|paid|cost|payout|payment|claim ?size)\b")
_NOT_A_LOSS = re.compile(r"premium|insured|deductible|excess|limit|ratio\b|reserve|exposure")
_IDENTIFIER = re.compile(
    r"^id|\b(ref|key|num)$|^(policy|pol|claim|event|loss)(id|no|nr|number|ref|year|date)$|"
    r"^(policy|claim|event)$"
)
_CLAIM_NUMBER = re.compile(r"claim ?(id|no|nr|num|number|ref|reference)")
_CURRENCY_NAME = re.compile(r"((loss|claim) )?(currency|ccy|curr|währung|devise|valuta)( code)?")
_COUNT = re.compile(
    r"\b(counts?|cnt|freq|frequency|nb|n|weights?|probability|prob|occurrences|anzahl)\b|"
    r"^(number|no|num) (of|claims)\b|^(annual |event )?rate$|^(of )?claims$"
)
_WORDS = r"(grand |sub ?)?totals?|sum|average|mean|summe|gesamt|totale|ukupno|razem|suma|összesen"
_BARE_LABEL = re.compile(_WORDS)
_LABEL = re.compile(
    rf"\b({_WORDS}|zwischensumme|gesamt(ergebnis|summe)|ergebnis|totaal|итого|всего)\b"
    r"(?![ -](loss$|write|theft|disab|insured|assured))"  # those are kinds of claim
)
_WEAK_LABEL = re.compile(r"\b(all|overall|combined|aggregate|cumulative|ytd|alle|tous|toutes)\b")
_STATISTIC = re.compile(r"count|min(imum)?|max(imum)?|median|st(d|andard)? ?dev(iation)?|variance")
_RESERVE = re.compile(r"reserve|outstanding")
_CUMULATIVE = re.compile(r"\bcum(ul(ative|ated)?)?\b")
_EXACT, _ROUNDED = 1e-6, 0.01  # how far a sum may be off: in full, and shown to three digits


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
    Totals and subtotals are named in an error or a warning.

    Parameters
    ----------
    path : str, path or open file
        A table of at most 200 MB and 5,000,000 lines, with or without a header.
    column : str or int, optional
        The name of the column of losses, in any letter case, or its position from 0. By default,
        the column named "loss", "amount", "claim size" or "severity", or else the only one that
        holds numbers other than ids and dates. Giving it also silences the warnings about
        another column that could be the losses, or that counts them.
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

    with naming(file_name(path)):
        layout = decimal, delimiter, encoding, sheet, skip_lines
        table = open_table(path, is_header, *layout, names=[column])
        top = list(itertools.islice(table.rows(quiet=True), LAYOUT_ROWS))
        if not top:
            raise ValueError("the file holds no losses, only a header")
        position = _loss_column(table, top) if column is None else _given_column(table, column)
        return _read_losses(table, position, decimal, first=top[0])


def _named(header: Row, name: str) -> list[int]:
    """Return the columns called `name`, by the strictest comparison that finds any."""
    for spelling in (str, lambda cell: unicodedata.normalize("NFC", str(cell)).casefold().strip()):
        if found := [k for k, cell in enumerate(header.cells) if spelling(cell) == spelling(name)]:
            return found
    # "loss" finds "Loss (EUR)", but "Loss (USD)" must not.
    loose = [k for k, cell in enumerate(header.cells) if plain_name(cell) == plain_name(name) != ""]
    return [] if name.rstrip().endswith((")", "]")) else loose


def _describe(table: FileTable, positions: Iterable[int]) -> str:
    names = (table.header.cell(index) if table.header else "" for index in positions)
    return ", ".join(
        f"{index} ({name!r})" if name else str(index)
        for index, name in zip(positions, names, strict=True)
    )


def _given_column(table: FileTable, column: str | int) -> int:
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


def _loss_column(table: FileTable, top: list[Row]) -> int:
    """Choose the column of losses, and warn of another that could be them or that counts them."""
    header = table.header or Row(0, [])
    if table.width == 1:
        if plain_name(header.cell(0)) and is_numbering(header.cell(0)):
            warn(
                f"the only column, {header.cell(0)!r}, seems to number or date the rows; "
                "if it holds the losses, confirm that with column="
            )
        return 0
    numeric = [at for at in range(table.width) if any(is_number(row.cell(at)) for row in top)]
    named = [at for at, name in enumerate(header.cells) if _LOSS_NAME.fullmatch(plain_name(name))]
    values = [at for at in numeric if not (header.cells and is_numbering(header.cell(at)))]
    words = {at: spaced_name(header.cell(at)).removesuffix(" to date") for at in range(table.width)}
    counts = [at for at in values if _COUNT.search(words[at])]
    ids = [at for at in numeric if header.cells and is_numbering(words[at])]
    ids += [at for at in numeric if _IDENTIFIER.search(words[at])]
    others = [at for at in numeric if at not in counts + ids and not _NOT_A_LOSS.search(words[at])]
    money = [at for at in others if _MONEY.search(words[at])]
    choices = [named] if named else [values, money or others]
    chosen = next((choice[0] for choice in choices if len(choice) == 1), None)
    if chosen is None:
        listing = _describe(table, named or values or range(table.width))
        raise ValueError(
            f"it is not clear which column holds the losses; pass column= with one of {listing}"
        )

    shown = {at: _numbers(top, at) for at in {*numeric, chosen}}
    is_grade = words[chosen] == "severity" or set(shown[chosen]) <= set(range(6))
    if rivals := [at for at in (money if not is_grade else money + others) if at != chosen]:
        warn(
            f"the losses were read from column {_describe(table, [chosen])}, but could be in "
            f"{_describe(table, list(dict.fromkeys(rivals)))}; settle it with column="
        )
    counts += [at for at in numeric if at > chosen and words[at] == "number"]
    # Whatever its headings, a grouped table has ordered amounts beside whole numbers.
    if table.width == 2 and len(shown[chosen]) > 2 and _is_ordered(shown[chosen]):
        counts += [at for at in others if at not in money and not (shown[at] % 1).any()]
    if counts := [at for at in counts if at != chosen and set(shown[at]) != {1}]:
        losses, weights = (header.cell(at) for at in (chosen, counts[0]))
        warn(
            f"the column {weights!r} was ignored, so each row counts as one loss. If it holds "
            f"counts or rates, read x = read_claims(path, {losses!r}) and w = read_claims(path, "
            f"{weights!r}), and use np.repeat(x, w.astype(int)) for counts, or "
            "stats.rv_discrete(values=(x, w / w.sum())) for either"
        )
    _warn_of_parts(table, top, words, chosen)
    return chosen


def _numbers(rows: list[Row], at: int) -> NDArray[np.float64]:
    """A column's numbers, before the decimal mark is settled: a point, or else a comma."""
    both = (readings(row.cell(at))[:2] for row in rows if is_number(row.cell(at)))
    return np.array([comma if point is None else point for point, comma in both], dtype=float)


def _is_ordered(values: NDArray[np.float64]) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _warn_of_parts(table: FileTable, top: list[Row], words: dict[int, str], chosen: int) -> None:
    """Warn if a row seems to hold a part of a claim, or several claims."""
    reserves = [at for at in words if at != chosen and _RESERVE.search(words[at])]
    if reserves and "paid" in words[chosen]:
        warn(
            f"column {_describe(table, [chosen])} holds only what has been paid; add "
            f"{_describe(table, reserves[:1])} to it, or confirm the reading with column="
        )
    if _CUMULATIVE.search(words[chosen]):
        warn(
            f"column {_describe(table, [chosen])} seems to hold running totals, and each row was "
            "read as one loss; take differences first, or confirm the reading with column="
        )
    for at in (at for at in words if at != chosen and _CLAIM_NUMBER.fullmatch(words[at])):
        first_lines: dict[Cell, int] = {}
        filled = (row for row in top if row.cell(at) != "")
        if again := [r for r in filled if first_lines.setdefault(r.cell(at), r.line) != r.line]:
            warn(
                f"the claim {again[0].cell(at)!r} is on line {first_lines[again[0].cell(at)]} and "
                f"again on line {again[0].line}, and each row was read as one loss; add up the "
                "payments of each claim first, or confirm the reading with column="
            )


def _read_losses(
    table: FileTable, position: int, decimal: str | None, first: Row
) -> NDArray[np.float64]:
    cells: list[Cell] = []
    lines = array("q")
    missing = []
    totals = _Totals(first, position)
    units = [k for k, name in enumerate(table.names) if _CURRENCY_NAME.fullmatch(spaced_name(name))]
    currencies: dict[str, int] = {}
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
        totals.note(row)
        if len(units) == 1 and row.cell(units[0]) != "":
            currencies.setdefault(str(row.cell(units[0])).upper(), row.line)
    if len(currencies) > 1:
        (one, line), (other, other_line), *_ = currencies.items()
        warn(f"line {line} is in {one} but line {other_line} in {other}; nothing was converted")
    if missing:
        shown = f"{missing[:20]}" + f" and {len(missing) - 20} more" * (len(missing) > 20)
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
    return totals.remove(losses, lines) + 0.0  # turns -0 into 0


def is_total_label(cell: Cell) -> bool:
    """Whether a cell says "Total", "Sum" or the like, and nothing more."""
    return _BARE_LABEL.fullmatch(str(cell).casefold().rstrip(": ")) is not None


class _Totals:
    """Notes possible totals as the rows stream by, and judges them once the values are known.

    There are two signs of one: a label such as "2001 Total", and a value that equals the sum of the
    rows beside it. A row with both is left out, and a row with one is kept. Either way it is named,
    and all such rows in one message, since leaving out only some would still count losses twice.
    """

    def __init__(self, first: Row, position: int) -> None:
        self._first, self._position, self._count = first, position, 0
        self._labelled: dict[int, bool] = {}  # by index; False if the label is weak evidence
        self._odd: list[int] = []
        self._refused: set[int] = set()
        self._first_shape = self._last_shape = _shape(first)
        self._is_category = is_total_label(first.cells[0])  # as in "total" write-offs

    def note(self, row: Row) -> None:
        """Look at the next row."""
        index, self._count = self._count, self._count + 1
        self._last_shape = _shape(row)
        is_odd = self._last_shape != self._first_shape
        label = next(cell for cell in row.cells if cell != "")
        others = (cell for at, cell in enumerate(row.cells) if at != self._position)
        text = "\t".join(map(str, others)).casefold()
        if _LABEL.search(text):
            leads = _LABEL.search(str(label).casefold()) is not None and not self._is_category
            self._labelled[index] = is_odd or leads or "subtotal" in text
            if leads and is_total_label(label):
                self._refused.add(index)
        elif is_odd and _STATISTIC.fullmatch(plain_name(label)):
            self._labelled[index] = True
        elif _WEAK_LABEL.search(text):
            self._labelled[index] = False
        elif is_odd:
            self._odd.append(index)

    def remove(self, losses: NDArray[np.float64], lines: Sequence[int]) -> NDArray[np.float64]:
        """Return the losses without the rows that are surely totals, or raise if one says so."""
        last = len(losses) - 1
        is_bare = self._last_shape[0] < self._first_shape[0]
        if is_bare and last > 1 and _equal(losses[last], losses[:last].sum(), _EXACT):
            self._refused.add(last)
        named = {index for index, strong in self._labelled.items() if strong} | self._refused
        sums = self._sums(losses, named, _EXACT)
        sure = sorted(sums & self._labelled.keys())
        # A sum that is only near can be chance, so it needs a label, or an odd last row.
        marked = self._labelled.keys() | {last}.intersection(self._odd)
        sums |= self._sums(losses, named, _ROUNDED) & marked
        suspects = [lines[index] for index in sorted(named | sums)]
        if not suspects:
            return losses
        advice = f"skip_lines={suspects}"
        if self._refused:
            subject = "look like totals, not losses" if suspects[1:] else "looks like a total"
            raise ValueError(f"{listed(suspects)} {subject}; leave out with {advice}, or relabel")
        left_out = [lines[index] for index in sure]
        kept = sorted(set(suspects).difference(left_out))
        found = [f"{listed(left_out)}: left out as totals of other rows"] if sure else []
        found += [f"{listed(kept)}: read as losses, but may be totals"] if kept else []
        warn(f"{'; '.join(found)}. If all are totals, confirm it with {advice}")
        return np.delete(losses, np.array(sure, dtype=np.intp))

    def _sums(self, losses: NDArray[np.float64], named: set[int], slack: float) -> set[int]:
        """Return the rows that equal the sum of a group of rows above or below them."""
        plain = losses.copy()
        plain[list(named)] = 0.0
        above = np.r_[0.0, np.cumsum(plain)]
        found: set[int] = set()
        last = len(losses) - 1
        starts, removed, previous = [0.0], 0.0, -1  # a group starts after any earlier total
        suspects = {*self._labelled, *self._odd}
        for index in sorted({*suspects, last}):
            start = above[index] - removed - losses[index]
            place = bisect.bisect_left(starts, start - slack * losses[index])
            nearest = starts[min(place, len(starts) - 1)]
            # A few round losses can add up by chance, so weaker signs need longer groups.
            fewest = 0 if index in named else 2 if index in suspects else 3
            is_group = index - previous > fewest or (index == last and bool(found))
            if is_group and _equal(losses[index], above[index] - removed - nearest, slack):
                found.add(index)
                removed += plain[index]
            if index in found or index in named:
                starts.append(above[index + 1] - removed)
                previous = index
        # A pivot table puts each total above its group.
        first_is_suspect = 0 in self._labelled or self._first_shape != self._last_shape
        heads = sorted({*named, *[0] * first_is_suspect} - found)
        for index, end in zip(heads, [*heads[1:], last + 1], strict=False):
            for stop in (end, last + 1):
                enough = stop - index > (2 if index in self._labelled else 3)
                if enough and _equal(losses[index], above[stop] - above[index + 1], slack):
                    found.add(index)
        return found


def _shape(row: Row) -> tuple[int, bool]:
    """Return the number of filled cells, and whether the first starts with a digit."""
    return len(row.cells) - row.cells.count(""), str(row.cells[0])[:1].isdigit()


def _equal(value: float, total: float, slack: float) -> bool:
    return bool(value > 0 and abs(value - total) <= slack * value)
