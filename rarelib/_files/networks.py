"""A stochastic network from a file with one arc a row (chapters 13 and 14).

>>> import io
>>> text = '''from,to,distribution,mean,alpha,beta,high,two_way
... Depot,Bridge,exponential,0.25,,,,
... Bridge,Port,beta,,2,3,1.5,yes'''
>>> read_network(io.StringIO(text), source="Depot", target="Port")
Network(3 nodes, 2 arcs, from 'Depot' to 'Port')
"""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

from rarelib._files import arc_laws
from rarelib._files.arc_laws import Laws, Parameters, column_name, parameter_names
from rarelib._files.rows import Cell, Row, is_number, listed, naming, warn
from rarelib._files.table import FileTable, is_numbering, open_table, plain_name, spaced_name
from rarelib._files.text import File, file_name
from rarelib.models._networks.network import MAX_ARCS, Network, describe_stray, stray_arcs

_OTHER_SPELLINGS = {
    **dict.fromkeys(["from", "source", "tail", "origin", "from_node"], "from"),
    **dict.fromkeys(["to", "target", "head", "destination", "to_node"], "to"),
    **dict.fromkeys(["two_way", "twoway", "bidirectional", "undirected"], "two_way"),
    **dict.fromkeys(["one_way", "oneway", "directed"], "one_way"),
    **arc_laws.SPELLINGS,
    "direction": "direction",
}
_YES_OR_NO = dict.fromkeys(["yes", "y", "true", "1", "1 0"], True) | dict.fromkeys(
    ["no", "n", "false", "0", "0 0"], False
)
_DIRECTIONS = {
    "two way": True,
    "twoway": True,
    "both": True,
    "one way": False,
    "oneway": False,
    "forward": False,
}
# For each column that can say so, the words that make an arc two-way (True) or one-way (False).
_TWO_WAY_WORDS = {
    "two_way": _YES_OR_NO | _DIRECTIONS,
    "one_way": {word: not yes for word, yes in _YES_OR_NO.items()},
    "direction": _DIRECTIONS,
}
_REQUIRED = ("from", "to", "distribution")
_REMARKS = {"arc", "edge", "name", "label", "note", "notes", "comment", "comments", "description"}
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:\.0)?")


def read_network(
    path: File,
    source: Hashable,
    target: Hashable,
    *,
    two_way: bool = False,
    match_case: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_lines: Iterable[int] = (),
) -> Network:
    """Read a network from a CSV, text or .xlsx file with one arc a row.

    The columns are ``from``, ``to``, ``distribution``, the parameters of the distributions in use,
    and optionally ``two_way`` (yes or no). Each row leaves empty the parameters that its
    distribution does not take.

    ==========================  ================================================================
    ``distribution``            Parameter columns
    ==========================  ================================================================
    ``exponential``             ``mean`` or ``rate``
    ``beta``                    ``alpha`` and ``beta``; ``low`` and ``high``, if not 0 and 1
    ``uniform``                 ``low`` and ``high``
    ``triangular``, ``pert``    ``low``, ``mode`` and ``high``
    ``lognormal``               ``mean`` and ``sd``; or ``mu`` and ``sigma``, of the logarithm
    ``gamma``                   ``mean`` and ``sd``; or ``shape``, and ``scale`` or ``rate``
    ``normal``, ``weibull``     ``mean`` and ``sd``
    ``constant``                ``value``
    any name in scipy.stats     its shapes, ``loc`` and ``scale``, as SciPy names and means them
    ==========================  ================================================================

    Parameters
    ----------
    path : str, path or open file
        A table of at most 20,000 arcs. How it was saved is recognised as in :func:`read_claims`.
    source, target : int or str
        The nodes where paths start and end. Labels that are whole numbers are read as integers.
    two_way : bool, default False
        Whether arcs that do not say otherwise can be travelled in both directions.
    match_case : bool, optional
        Whether "a" and "A" are different nodes. By default they are one, with a warning if both
        occur.
    decimal, delimiter, encoding, sheet, skip_lines
        These settle an ambiguous file, as in :func:`read_claims`.

    Returns
    -------
    Network
        With the arcs in the order of the file. A warning names any that lie on no path from the
        source to the target, as a misspelt node would leave them.

    Raises
    ------
    ValueError
        If a distribution is unknown or a parameter is missing or invalid, naming the line; if the
        source or the target is no node; or if no path joins them.
    """
    if not isinstance(two_way, bool) or not isinstance(match_case, bool | None):
        raise TypeError(
            f"two_way and match_case must be True or False, not {two_way!r} and {match_case!r}"
        )
    with naming(file_name(path)):
        layout = decimal, delimiter, encoding, sheet, skip_lines
        table = open_table(path, _is_header, *layout, names=[source, target])
        columns = _find_columns(table)
        rows = table.all_rows("arcs", MAX_ARCS)
        optional = _optional_columns(table, rows, columns)
        named = {name: at for name, at in columns.items() if name in parameter_names()} | optional
        parameters = arc_laws.read_parameters(rows, named, decimal, table.delimiter)
        nodes, laws, arcs = NodeNames(match_case), Laws(), []
        unused: set[str] = set()
        for row, given in zip(rows, parameters, strict=True):
            with naming(f"line {row.line}"):
                tail, head, name = (_filled(row, columns, column) for column in _REQUIRED)
                law = _law(laws, row.line, name, given, optional, unused)
                both_ways = _is_two_way(row, columns, two_way)
            arcs.append((nodes.add(tail, row.line), nodes.add(head, row.line), law, both_ways))
        used = {*columns.values(), *(at for name, at in optional.items() if name not in unused)}
        _warn_of_unused_columns(table, rows, used)
        if clash := arc_laws.clash_of_units(table, rows, list(named.values()), ()):
            warn(f"{clash}; nothing was converted")
        _warn_of_doubled_arcs(rows, arcs)
        laws.warn_of_doubts()
        nodes.warn_of_doubts(table.encodings)
        network = Network(arcs, nodes.find(source), nodes.find(target))
        if stray := stray_arcs(network):
            warn(
                f"{listed([rows[arc].line for arc in stray])}: {describe_stray(network, stray)}; "
                "look for a misspelt node or a missing arc, or leave them out with skip_lines="
            )
        return network


def _column_name(cell: Cell) -> str:
    name = column_name(cell)
    return _OTHER_SPELLINGS.get(name, name)


def _is_header(row: Row) -> bool:
    return {"from", "to"} <= set(map(_column_name, row.cells))


def _find_columns(table: FileTable) -> dict[str, int]:
    """Return the position of each column that has a meaning."""
    header = table.header or Row(1, [])
    known = {*_OTHER_SPELLINGS.values(), *parameter_names()}
    columns = table.columns([n if n in known else None for n in map(_column_name, table.names)])
    if missing := [name for name in _REQUIRED if name not in columns]:
        found = f"line {header.line} has {header.cells}" if table.header else "no header was found"
        raise ValueError(
            f"the column {missing[0]!r} is missing ({found}); "
            "begin with from,to,distribution,mean or the like"
        )
    if len(said := columns.keys() & _TWO_WAY_WORDS) > 1:
        raise ValueError(
            f"line {header.line}: the columns {sorted(said)} each give the direction; keep one"
        )
    return columns


def _optional_columns(table: FileTable, rows: list[Row], columns: dict[str, int]) -> dict[str, int]:
    """Return the parameter columns that count only in the rows whose law can use them."""
    found: dict[str, int] = {}
    for position, cell in enumerate(table.names):
        name = arc_laws.OPTIONAL_SPELLINGS.get(column_name(spaced_name(cell)))
        if name and name not in columns and any(is_number(row.cell(position)) for row in rows):
            found.setdefault(name, position)
    # Text among the numbers is a slip in a column that some law needs, and otherwise a remark.
    is_needed = not columns.keys() & parameter_names() - {"mean", "mu"} and any(
        arc_laws.family_name(row.cell(columns["distribution"])) != "expon" for row in rows
    )
    return {name: at for name, at in found.items() if is_needed or arc_laws.holds_numbers(rows, at)}


def _law(
    laws: Laws, line: int, name: Cell, given: Parameters, optional: dict[str, int], unused: set[str]
) -> Any:
    """Return a row's law, if need be without its optional cells, which then go into `unused`."""
    try:
        return laws.add(line, name, given)
    except ValueError as error:
        try:
            law = laws.add(line, name, {key: given[key] for key in given if key not in optional})
        except ValueError:
            raise error from None
    unused.update(given.keys() & optional)
    return law


def _filled(row: Row, columns: dict[str, int], name: str) -> Cell:
    if (cell := row.cell(columns[name])) == "":
        raise ValueError(
            f"the column {name!r} is empty; fill it in, "
            f"or leave the line out with skip_lines=[{row.line}]"
        )
    return cell


def _is_two_way(row: Row, columns: dict[str, int], default: bool) -> bool:
    for name in columns.keys() & _TWO_WAY_WORDS:
        if (cell := row.cell(columns[name])) == "":
            break
        # A minus sign means "reversed" in map data, and plain_name would drop it.
        if plain_name(cell) not in _TWO_WAY_WORDS[name] or str(cell).startswith("-"):
            choices = "one-way or two-way" if name == "direction" else "yes or no"
            raise ValueError(f"{name} is {cell!r}; write {choices}")
        return _TWO_WAY_WORDS[name][plain_name(cell)]
    return default


def _warn_of_doubled_arcs(rows: list[Row], arcs: list[tuple[Any, Any, Any, bool]]) -> None:
    """A two-way road that is listed in both directions would be crossed by the quicker of two."""
    first: dict[tuple[Any, ...], int] = {}
    for row, (tail, head, law, both_ways) in zip(rows, arcs, strict=True):
        if both_ways and (line := first.get((head, tail, id(law)))):
            warn(
                f"{listed([line, row.line])} are the two directions of one arc, but each is "
                "two-way, so they were read as two parallel arcs; keep one, or make them one-way"
            )
            break
        if both_ways:
            first[tail, head, id(law)] = row.line


def _warn_of_unused_columns(table: FileTable, rows: list[Row], used: set[int]) -> None:
    """Warn of what may be a misspelt parameter, which would silently take its default."""
    for position, name in enumerate(table.names):
        if position in used or is_numbering(name) or plain_name(name) in _REMARKS:
            continue
        cells = [cell for row in rows if (cell := row.cell(position)) != ""]
        if cells and all(
            is_number(cell) or plain_name(cell) in _TWO_WAY_WORDS["two_way"] for cell in cells
        ):
            warn(
                f"the column {name!r} was ignored where it is no parameter of the distribution, "
                "or one too many; check its spelling"
            )


class NodeNames:
    """The labels of one file, each under the spelling in which it first appears.

    A misread label makes a different network with no sign of it, so 7, "7" and 7.0 are one node,
    and so are two spellings that differ only in spacing or in how Unicode composes an accent.
    """

    def __init__(self, match_case: bool | None) -> None:
        self._match_case = match_case
        self._first: dict[Hashable, tuple[Hashable, int]] = {}
        self._merged: str | None = None

    def add(self, cell: object, line: int) -> Hashable:
        """Return the node that `cell` names."""
        label = _label(cell)
        node, first_line = self._first.setdefault(self._key(label), (label, line))
        if node != label and self._merged is None:
            self._merged = f"{node!r} on line {first_line} and {label!r} on line {line}"
        return node

    def find(self, name: Hashable) -> Hashable:
        """Return the node that a caller means by `name`, or `name` itself if there is none."""
        return self._first.get(self._key(_label(name)), (name, 0))[0]

    def warn_of_doubts(self, encodings: list[str]) -> None:
        """Warn if labels were merged unasked, or differ between equally likely code pages."""
        if self._merged and self._match_case is None:
            warn(
                f"{self._merged} were read as one node; pass match_case=False if they are, "
                "or True if they are two"
            )
        for other, (label, _) in itertools.product(encodings[1:], self._first.values()):
            if isinstance(label, str) and not label.isascii():
                rival = label.encode(encodings[0], "replace").decode(other, "replace")
                if rival != label:
                    warn(
                        f"the file does not say which code page it is in, so the name {label!r} "
                        f"({encodings[0]}) could also be {rival!r} ({other}); only names are "
                        "affected, and encoding= settles it"
                    )
                    break

    def _key(self, label: Hashable) -> Hashable:
        return label.casefold() if isinstance(label, str) and not self._match_case else label


def _label(cell: object) -> Hashable:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return int(whole[1]) if whole else text
