"""A project from a task list as planners keep it (the page "Your own model").

>>> import io
>>> text = '''Task,Predecessors,Optimistic,Most likely,Pessimistic
... Design,,2,3,10
... Permit,,5,8,20
... Build,"Design, Permit",20,25,40'''
>>> read_project(io.StringIO(text))
Project(3 tasks, 2 links)

Whatever would change the schedule and cannot be modelled is an error that names the line: a lag,
a link other than finish-to-start, a summary row, durations in two units.
"""

import difflib
import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from rarelib._files import arc_laws
from rarelib._files.arc_laws import Laws, Parameters, family_name, read_parameters
from rarelib._files.claims import is_total_label
from rarelib._files.networks import NodeNames
from rarelib._files.rows import Cell, Row, is_number, listed, readings, warn
from rarelib._files.table import Table, naming_file, open_table, spaced_name
from rarelib._files.text import File
from rarelib.models._networks.network import MAX_ARCS, Project

_SPELLINGS = {
    **dict.fromkeys(["id", "no", "nr", "number", "code", "key", "#"], "id"),
    **dict.fromkeys(["task", "activity", "job", "name", "title", "work_package"], "name"),
    **dict.fromkeys(["predecessor", "pred", "depends_on", "depends", "dependency"], "after"),
    **dict.fromkeys(["dependencies", "after", "preceded_by", "prerequisite", "follows"], "after"),
    **dict.fromkeys(["preceding", "precedence", "blocked_by", "requires"], "after"),
    **dict.fromkeys(["duration", "fixed", "length", "time", "estimate"], "duration"),
    **dict.fromkeys(["hours", "days", "weeks", "months"], "duration"),
    **dict.fromkeys(["lag", "lead", "lag_lead", "lead_lag"], "lag"),
    **dict.fromkeys(["link", "relationship", "relation", "dependency_type", "type"], "link"),
    **dict.fromkeys(["outline_level", "summary", "description", "wbs"]),
    **arc_laws.SPELLINGS,
    **arc_laws.OPTIONAL_SPELLINGS,
}
# Words that only qualify a header, as in "Task ID" and "Optimistic duration".
_FILLER = re.compile(
    r"\b(tasks?|activity|activities|job|immediate|direct|durations?|times?|estimated?|planned|"
    r"original|type|in|hours|days|weeks|months)\b"
)
_LETTERS = [("a", "m", "b"), ("o", "m", "p"), ("to", "tm", "tp"), ("o", "ml", "p")]
_NO_TASK = re.compile(r"[-–—]*|none|nil|n/?a|nan|null|0(\.0)?", re.IGNORECASE)
_LINK = re.compile(
    r"(?P<task>.+?)[ :(]*(?P<type>FS|SS|FF|SF)? *(?:(?P<lag>[-+−] *[\d.,]+) *[a-z%]*\??)?\)?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(
    r"(.*\d) *(d|days?|w|wks?|weeks?|h|hrs?|hours?|mo|mons?|months?|mins?|minutes?)\??",
    re.IGNORECASE,
)


def read_project(
    path: File,
    *,
    three_points: str = "pert",
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_lines: Iterable[int] = (),
) -> Project:
    """Read a task list from a CSV, text or .xlsx file, for `longest_path_tail`.

    Each row has a ``Task`` (or an ``ID``, or both), its ``Predecessors`` in one cell, and one of:
    a fixed ``Duration``; three points, ``Optimistic``, ``Most likely`` and ``Pessimistic``; or a
    ``Distribution`` with its parameters, as in :func:`read_network`. A task starts when all its
    predecessors have ended, and the project ends when every task has.

    Parameters
    ----------
    path : str, path or open file
        A table of at most 20,000 tasks. How it was saved is recognised as in :func:`read_claims`.
    three_points : {"pert", "triangular"}
        The law of a row that gives three points and names no distribution. PERT is the beta law
        between the outer two whose mean is (optimistic + 4 most likely + pessimistic) / 6.
    decimal, delimiter, encoding, sheet, skip_lines
        These settle an ambiguous file, as in :func:`read_claims`.

    Returns
    -------
    Network
        With one arc for each task, in the order of the file, so that ``laws``, ``sample`` and
        ``longest_path`` have one column a task. ``tasks`` holds their names, and
        ``predecessors`` maps each name to those of the tasks that it waits for.

    Raises
    ------
    ValueError
        Naming the line of a cycle, an unknown predecessor, a missing or invalid duration, a lag,
        or a link other than finish-to-start.
    """
    if family_name(three_points) not in ("pert", "triang"):
        raise ValueError(f"three_points must be 'pert' or 'triangular', not {three_points!r}")
    with naming_file(path):
        table = open_table(
            path,
            _is_header,
            header_required=True,
            names=[],
            decimal=decimal,
            delimiter=delimiter,
            encoding=encoding,
            sheet=sheet,
            skip_lines=skip_lines,
        )
        columns = _find_columns(table)
        rows = list(itertools.islice(table.rows(), MAX_ARCS + 1))
        if not 0 < len(rows) <= MAX_ARCS:
            raise ValueError(f"the file must hold from 1 to {MAX_ARCS:,} tasks")
        _refuse_summaries(rows, columns)
        tasks = _Tasks(rows, columns)
        before = [tasks.predecessors(row) for row in rows]
        _refuse_cycles(rows, tasks.names, before)
        laws = _durations(table, rows, columns, three_points, decimal)
        tasks.labels.warn_of_doubts(table.encodings)
        return Project(tasks.names, laws, before)


def _meaning(cell: Cell) -> str | None:
    name = "#" if cell == "#" else spaced_name(cell)
    core = " ".join(_FILLER.sub("", name).split())
    bare = re.sub(r" (ids?|names?|no|s)$", "", core)
    for spelling in (name, core, bare, bare.removesuffix("s"), *name.split()[-1:] * (not core)):
        key = {"tasks": "task", "activities": "activity"}.get(spelling, spelling).replace(" ", "_")
        if key in _SPELLINGS:
            return _SPELLINGS[key] or key
        if key in arc_laws.parameter_names() and spelling in (name, core):
            return key
    return None


def _is_header(row: Row) -> bool:
    meanings = set(map(_meaning, row.cells))
    return "after" in meanings and bool(meanings & {"id", "name", "description", "wbs"})


def _find_columns(table: Table) -> dict[str, int]:
    """Return the position of each column that has a meaning."""
    if table.header is None:
        raise ValueError(
            "no header with a column of tasks and one of their predecessors was found; begin with "
            "Task,Predecessors,Duration or Task,Predecessors,Optimistic,Most likely,Pessimistic"
        )
    cells, line = table.header.cells, table.header.line
    meanings = list(map(_meaning, cells))
    plain = [spaced_name(cell).replace(" ", "") for cell in cells]
    for letters in _LETTERS:
        if set(letters) <= set(plain):
            for letter, point in zip(letters, ("low", "mode", "high"), strict=True):
                meanings[plain.index(letter)] = point
    if meanings.count("name") == 2 and "id" not in meanings:  # as in "Activity, Name"
        meanings[meanings.index("name")] = "id"
    columns: dict[str, int] = {}
    for position, meaning in enumerate(meanings):
        if meaning in columns:
            first, second = cells[columns[meaning]], cells[position]
            raise ValueError(
                f"line {line}: the columns {first!r} and {second!r} mean the same; rename one"
            )
        if meaning:
            columns[meaning] = position
        elif close := difflib.get_close_matches(plain[position], _SPELLINGS, n=1, cutoff=0.85):
            warn(f"the column {cells[position]!r} was ignored; did you mean {close[0]!r}?")
    if not columns.keys() & {"id", "name"}:
        columns["name"] = columns.get("description", columns.get("wbs", 0))
    return columns


def _cell(row: Row, columns: dict[str, int], name: str) -> Cell:
    return row.cell(columns[name]) if name in columns else ""


def _refuse_summaries(rows: list[Row], columns: dict[str, int]) -> None:
    """A row that spans others would be read as one more task, running beside them."""
    lines = []
    for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=True):
        level, next_level = (readings(_cell(r, columns, "outline_level"))[0] for r in (row, below))
        code, next_code = (str(_cell(r, columns, "wbs")) for r in (row, below))
        label = next(cell for cell in row.cells if cell != "")
        if (
            str(_cell(row, columns, "summary")).casefold() in ("yes", "true")
            or (level is not None and next_level is not None and next_level > level)
            or (code and next_code.startswith(f"{code}."))
            or (is_total_label(label) and _cell(row, columns, "after") == "")
        ):
            lines.append(row.line)
    if lines:
        raise ValueError(
            f"{listed(lines)}: a total or a summary of other tasks is no task; move any links to "
            f"the tasks that it spans, and leave it out with skip_lines={lines}"
        )


class _Tasks:
    """The names of the tasks, and the search for those that a cell of predecessors lists."""

    def __init__(self, rows: list[Row], columns: dict[str, int]) -> None:
        self.labels, self._columns = NodeNames(match_case=True), columns
        keys = [key for key in ("id", "name", "wbs") if key in columns]
        found = [
            {
                key: self.labels.add(cell, row.line)
                for key in keys
                if (cell := row.cell(columns[key])) != ""
            }
            for row in rows
        ]
        # An id is looked up before a name, and the exact spelling before any letter case.
        self._indexes: list[dict[Hashable, list[int]]] = [{} for _ in range(2 * len(keys))]
        for place, (row, labels) in enumerate(zip(rows, found, strict=True)):
            if not labels.keys() & {"id", "name"}:
                raise ValueError(
                    f"line {row.line} names no task; fill it in, "
                    f"or leave the line out with skip_lines=[{row.line}]"
                )
            for key, label in labels.items():
                for index, spelling in zip(
                    self._of(keys.index(key)), _spellings(label), strict=True
                ):
                    index.setdefault(spelling, []).append(place)
            if len(same := self._indexes[0].get(labels.get(keys[0]), [])) > 1:
                raise ValueError(
                    f"line {row.line}: the task {labels[keys[0]]!r} is already on line "
                    f"{rows[same[0]].line}; give each task one row and a name of its own"
                )
        names = [str(labels.get("name", labels.get("id"))) for labels in found]
        repeated = {name for name, twins in itertools.groupby(sorted(names)) if list(twins)[1:]}
        self.names = [
            f"{name} ({labels.get('id', f'line {row.line}')})" if name in repeated else name
            for name, labels, row in zip(names, found, rows, strict=True)
        ]

    def _of(self, column: int) -> list[dict[Hashable, list[int]]]:
        return self._indexes[2 * column : 2 * column + 2]

    def predecessors(self, row: Row) -> list[int]:
        """Return the places of the tasks that a row waits for."""
        try:
            kinds, lags = (str(_cell(row, self._columns, name)) for name in ("link", "lag"))
            if re.search(r"\b(SS|FF|SF)\b|start.to|to.finish", kinds, re.IGNORECASE):
                raise _unmodelled(f"the link type {kinds!r}")
            if re.search(r"[1-9]", lags):
                raise _unmodelled(f"the lag {lags!r}")
            return list(dict.fromkeys(self._listed(str(_cell(row, self._columns, "after")))))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None

    def _listed(self, text: str) -> Iterable[int]:
        # A name may itself hold a comma, so take the longest run of pieces that is one.
        pieces = re.split(r"([,;|\n])", text)
        while pieces:
            longest = min(len(pieces), 9)
            count = next((k for k in range(longest, 1, -2) if self._find("".join(pieces[:k]))), 1)
            yield from self._piece("".join(pieces[:count]).strip())
            del pieces[: count + 1]

    def _piece(self, text: str) -> list[int]:
        if found := self._find(text):
            return found
        if _NO_TASK.fullmatch(text):
            return []
        link = _LINK.fullmatch(text)
        if link and (found := self._find(link["task"])):
            if link["lag"] and not link["type"] and self._find(link["lag"][1:]):
                raise ValueError(f"{text!r} may be a lag or two tasks; part tasks with commas")
            if (link["type"] or "FS").upper() != "FS" or re.search(r"[1-9]", link["lag"] or ""):
                raise _unmodelled(f"the link {text!r}")
            return found
        for separator in (r" and |[&/+]", r"\s+"):
            parts = [self._find(part) for part in re.split(separator, text)]
            if all(parts):
                return [place for part in parts for place in part]
        close = difflib.get_close_matches(text, self.names, n=1)
        hint = f"did you mean {close[0]!r}?" if close else "part several with commas or semicolons"
        raise ValueError(f"the predecessor {text!r} is no task; {hint}")

    def _find(self, text: str) -> list[int]:
        spellings = itertools.cycle(_spellings(self.labels.find(text)))
        for index, spelling in zip(self._indexes, spellings, strict=False):
            if len(places := index.get(spelling, [])) > 1:
                raise ValueError(f"the predecessor {text!r} fits several tasks; give its id")
            if places:
                return places
        return []


def _spellings(label: Hashable) -> tuple[Hashable, str]:
    return label, str(label).casefold()


def _unmodelled(what: str) -> ValueError:
    return ValueError(
        f"{what} cannot be modelled, as a task starts just when its predecessors have ended; "
        "write a wait as a task of fixed duration, and split a task that another overlaps"
    )


def _refuse_cycles(rows: list[Row], names: list[str], before: list[list[int]]) -> None:
    try:
        TopologicalSorter(dict(enumerate(before))).prepare()
    except CycleError as error:
        cycle = error.args[1]
        raise ValueError(
            f"{listed(sorted({rows[place].line for place in cycle}))}: the tasks wait for each "
            f"other in a cycle, {' → '.join(names[place] for place in cycle)}; remove one link"
        ) from None


def _durations(
    table: Table, rows: list[Row], columns: dict[str, int], three_points: str, decimal: str | None
) -> list[Any]:
    used = {"duration", "low", "mode", "high"}
    if "distribution" in columns:
        used |= {*arc_laws.parameter_names(), *arc_laws.OPTIONAL_SPELLINGS.values()}
    elif columns.keys() & {"sd", "variance", "cv"} and "high" not in columns:
        raise ValueError(
            "a standard deviation needs a column 'Distribution' beside it, "
            "which names a law such as lognormal or gamma"
        )
    named = {name: position for name, position in columns.items() if name in used}
    bare = _without_units(rows, list(named.values()))
    laws, found = Laws(), []
    for row, given in zip(
        rows, read_parameters(bare, named, decimal, table.delimiter), strict=True
    ):
        try:
            written = _cell(row, columns, "distribution")
            found.append(_duration(laws, row.line, written, given, three_points))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    laws.warn_of_doubts()
    return found


def _duration(laws: Laws, line: int, written: Cell, given: Parameters, three_points: str) -> Any:
    """The planned duration stands in for a value, a most likely one or a mean that is not given."""
    if not given:
        raise ValueError(
            "the task has no duration; give one (0 for a milestone) or three points, "
            f"or leave the line out with skip_lines=[{line}]"
        )
    planned = given.pop("duration", None)
    written = written or (three_points if given.keys() - {"value"} else "constant")
    name = family_name(written)
    if (
        name == "constant"
        and len(set(given.values())) == 1
        and given.keys() <= {"low", "mode", "high"}
    ):
        given = {"value": next(iter(given.values()))}
    if name in ("pert", "triang") and "c" not in given:
        if planned is not None:
            given = {"mode": planned} | given
        for key, usual in (("low", "optimistic"), ("mode", "most likely"), ("high", "pessimistic")):
            if key not in given:
                raise ValueError(f"the {usual} duration is missing; give all three points")
    elif planned is not None and name == "constant":
        given = {"value": planned} | given
    elif planned is not None and not given.keys() & {"scale", "rate", "mu", "median", "high"}:
        given = {"mean": planned} | given
    return laws.add(line, written, given)


def _without_units(rows: list[Row], positions: Sequence[int]) -> list[Row]:
    """Turn "5 days" into 5, if every duration that names a unit names the same one."""
    units: dict[str, tuple[int, Cell]] = {}
    bare = [Row(row.line, list(row.cells)) for row in rows]
    for row, position in itertools.product(bare, positions):
        cell = row.cell(position)
        if isinstance(cell, str) and cell in ("-", "–", "—"):
            row.cells[position] = ""
        elif (match := _WITH_UNIT.fullmatch(str(cell))) and is_number(match[1]):
            row.cells[position], unit = match[1], match[2].casefold()
            if re.search(r"[1-9]", match[1]):
                units.setdefault(unit[:2] if unit[0] == "m" else unit[0], (row.line, cell))
    if len(units) > 1:
        (first_line, first), (line, second) = list(units.values())[:2]
        raise ValueError(
            f"line {line}: {second!r} is not in the unit of {first!r} on line {first_line}; "
            "use one unit, since the length of a working day or week is not known"
        )
    return bare
