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
from rarelib._files.arc_laws import POINTS, Laws, Parameters, family_name, read_parameters
from rarelib._files.claims import is_total_label
from rarelib._files.networks import NodeNames
from rarelib._files.rows import Cell, Row, is_number, listed, naming, readings, warn
from rarelib._files.table import FileTable, open_table, spaced_name
from rarelib._files.text import File, file_name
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
    **dict.fromkeys(["outline_level", "summary", "description", "wbs", "active"]),
    **dict.fromkeys(["outline_number", "task_mode"]),  # the latter is no most likely duration
    **dict.fromkeys(["predecessor_details", "predecessors_details"], "details"),
    **arc_laws.SPELLINGS,
    **arc_laws.OPTIONAL_SPELLINGS,
}
# Words that only qualify a header, as in "Task ID" and "Optimistic duration".
_FILLER = re.compile(
    r"\b(tasks?|activity|activities|job|immediate|direct|dur|durations?|times?|estimated?|"
    r"planned|original|type|in|hours|days|weeks|months)\b"
)
_LETTERS = [("a", "m", "b"), ("o", "m", "p"), ("to", "tm", "tp"), ("o", "ml", "p")]
_NO_TASK = re.compile(r"[-–—]*|none|nil|n/?a|nan|null|0(\.0)?", re.IGNORECASE)
_LINK = re.compile(
    r"(?P<task>.+?)\*?[ :(]*(?P<type>FS|SS|FF|SF)? *"
    r"(?:(?P<lag>(?(type)[-+−]?|[-+−]) *[\d.,]+) *[a-z%]*\??)?\)?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(rf"(.*\d) *({arc_laws.UNIT})\??", re.IGNORECASE)
_SPANNING = re.compile(r"summary|level of effort|hammock", re.IGNORECASE)  # kinds of activity
# Columns that would change the schedule, and the entries with which they do not.
_UNMODELLED = re.compile(
    r"constraint(?! date)|^(percent |pct |duration |work |physical |activity )?complete$|"
    r"remaining dur|probability|likelihood|delay|^p ?\d\d$"
)
_NO_EFFECT = re.compile(r"as soon as possible|asap|n/?a|no|none|[^1-9a-z]*|0+ ?[a-z]+\??")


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
    with naming(file_name(path)):
        layout = decimal, delimiter, encoding, sheet, skip_lines
        table = open_table(path, _is_header, *layout, header_required=True)
        columns = _find_columns(table)
        rows = table.all_rows("tasks", MAX_ARCS)
        _refuse_summaries(rows, columns)
        tasks = _Tasks(rows, columns)
        before = [tasks.predecessors(row) for row in rows]
        _refuse_cycles(rows, tasks.names, before)
        laws = _durations(table, rows, columns, three_points, decimal)
        _warn_of_summaries(rows, columns)
        _warn_of_unmodelled(table, rows, columns)
        tasks.warn_of_spills(table, rows)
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
    return bool(meanings & {"after", "details"}) and bool(
        meanings & {"id", "name", "description", "wbs"}
    )


def _find_columns(table: FileTable) -> dict[str, int]:
    """Return the position of each column that has a meaning."""
    if table.header is None:
        raise ValueError(
            "no header with a column of tasks and one of their predecessors was found; begin with "
            "Task,Predecessors,Duration or Task,Predecessors,Optimistic,Most likely,Pessimistic"
        )
    cells = table.names
    meanings = list(map(_meaning, cells))
    plain = [spaced_name(cell).replace(" ", "") for cell in cells]
    for letters in _LETTERS:
        if set(letters) <= set(plain):
            for letter, point in zip(letters, POINTS, strict=True):
                meanings[plain.index(letter)] = point
    if meanings.count("name") == 2 and "id" not in meanings:  # as in "Activity, Name"
        meanings[meanings.index("name")] = "id"
    columns = table.columns(meanings)
    for cell, meaning, name in zip(cells, meanings, plain, strict=True):
        close = [] if meaning else difflib.get_close_matches(name, _SPELLINGS, n=1, cutoff=0.85)
        if close and _SPELLINGS[close[0]] != "id":
            warn(f"the column {cell!r} was ignored; did you mean {close[0]!r}?")
    if "details" in columns:  # the same tasks, with the types and the lags of their links
        columns.setdefault("after", columns["details"])
    if not columns.keys() & {"id", "name"}:
        columns["name"] = columns.get("description", columns.get("wbs", 0))
    return columns


def _cell(row: Row, columns: dict[str, int], name: str) -> Cell:
    return row.cell(columns[name]) if name in columns else ""


def _refuse_summaries(rows: list[Row], columns: dict[str, int]) -> None:
    """A row that spans others would be read as one more task, running beside them."""
    # Codes that repeat name the groups in which tasks lie, and not the tasks.
    codes = [[str(_cell(row, columns, name)) for row in rows] for name in ("wbs", "outline_number")]
    lines = {rows[k].line for each in codes if len(set(each)) == len(each) for k in _parents(each)}
    for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=True):
        level, next_level = (readings(_cell(r, columns, "outline_level"))[0] for r in (row, below))
        label = next(cell for cell in row.cells if cell != "")
        if (
            str(_cell(row, columns, "summary")).casefold() in ("yes", "true")
            or _SPANNING.search(str(_cell(row, columns, "link")))
            or (level is not None and next_level is not None and next_level > level)
            or (is_total_label(label) and _cell(row, columns, "after") == "")
        ):
            lines.add(row.line)
    if lines:
        raise ValueError(
            f"{listed(sorted(lines))}: a total or a summary of other tasks is no task; move any "
            f"links to the tasks that it spans, and leave it out with skip_lines={sorted(lines)}"
        )
    if idle := [
        r.line for r in rows if str(_cell(r, columns, "active")).lower() in ("no", "false")
    ]:
        raise ValueError(
            f"{listed(idle)}: an inactive task is not in the schedule; remove any links to it, "
            f"and leave it out with skip_lines={idle}"
        )


def _parents(codes: list[str]) -> list[int]:
    """Return the places of the codes that the next one extends, as 2.1 does 2."""
    pairs = enumerate(itertools.pairwise(codes))
    return [place for place, (code, below) in pairs if code and below.startswith(f"{code}.")]


def _warn_of_summaries(rows: list[Row], columns: dict[str, int]) -> None:
    """Name the rows that only their layout shows to be summaries: an id, an indent or no name."""
    places = set(_parents([str(_cell(row, columns, "id")) for row in rows]))
    for at in (columns[name] for name in ("id", "name") if name in columns):
        texts = ["".join(map(str, row.padded[at : at + 1])) for row in rows]
        indents = [len(text) - len(text.lstrip()) for text in texts]
        is_named = [not is_number(row.cell(at)) and row.cell(at) != "" for row in rows]
        for place in range(len(rows) - 1):
            is_outdented = is_named[place + 1] and indents[place + 1] > indents[place] + 1
            is_heading = rows[place].cell(at) == "" and rows[place + 1].cell(at) != ""
            if is_outdented or (is_heading and _cell(rows[place], columns, "after") == ""):
                places.add(place)
    if lines := [rows[place].line for place in sorted(places)]:
        warn(
            f"{listed(lines)}: read as tasks, but laid out as summaries of the rows below; if so, "
            f"move any links to the tasks that they span, and pass skip_lines={lines}"
        )


def _warn_of_unmodelled(table: FileTable, rows: list[Row], columns: dict[str, int]) -> None:
    """Name the columns of date constraints, progress, risks or percentiles that are in use."""
    for at, name in enumerate(table.names):
        if at in columns.values() or not _UNMODELLED.search(spaced_name(name)):
            continue
        differing = (row for row in rows if row.cell(at) != _cell(row, columns, "duration"))
        if lines := [
            r.line for r in differing if not _NO_EFFECT.fullmatch(str(r.cell(at)).lower())
        ]:
            warn(
                f"{listed(lines)}: the column {name!r} was ignored; every task takes its whole "
                "duration, from the moment that its predecessors have ended"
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
        kinds, lags = (str(_cell(row, self._columns, name)) for name in ("link", "lag"))
        with naming(f"line {row.line}"):
            if re.search(r"\b(SS|FF|SF)\b|start.to|to.finish", kinds, re.IGNORECASE):
                raise _unmodelled(f"the link type {kinds!r}")
            if re.search(r"[1-9]", lags):
                raise _unmodelled(f"the lag {lags!r}")
            cells = (str(_cell(row, self._columns, name)) for name in ("after", "details"))
            return list(dict.fromkeys(place for cell in cells for place in self._listed(cell)))

    def warn_of_spills(self, table: FileTable, rows: list[Row]) -> None:
        """An unquoted list of predecessors pushes a number or a task into a spare last column."""
        after, last = self._columns["after"], table.width - 1
        if not table.delimiter or last in self._columns.values():
            return
        full = [row for row in rows if row.cell(last) != ""]
        spilt = all(
            row.cell(after) != ""
            and self._is_task(row.cell(after + 1))
            and (is_number(row.cell(last)) or self._is_task(row.cell(last)))
            for row in full
        )
        if full and spilt and "succ" not in spaced_name(table.names[last]):
            warn(
                f"{listed([row.line for row in full])}: the cell after the predecessors names a "
                "task too; if it is one of them, put the list in quotation marks"
            )

    def _is_task(self, cell: Cell) -> bool:
        return any(self.labels.find(cell) in index for index in self._indexes)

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
        if text.isdigit() and "id" not in self._columns:
            hint = "if it is the number of a row, add a column 'ID' of those numbers"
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
    table: FileTable,
    rows: list[Row],
    columns: dict[str, int],
    three_points: str,
    decimal: str | None,
) -> list[Any]:
    used = {"duration", *POINTS}
    if "distribution" in columns:
        used |= {*arc_laws.parameter_names(), *arc_laws.OPTIONAL_SPELLINGS.values()}
    elif columns.keys() & {"sd", "variance", "cv"} and "high" not in columns:
        raise ValueError(
            "a standard deviation needs a column 'Distribution' beside it, "
            "which names a law such as lognormal or gamma"
        )
    named = {name: position for name, position in columns.items() if name in used}
    if shares := [table.names[at] for at in named.values() if "%" in str(table.names[at])]:
        raise ValueError(f"the column {shares[0]!r} holds percentages; give durations instead")
    bare = _without_units(table, rows, list(named.values()))
    parameters = read_parameters(bare, named, decimal, table.delimiter)
    laws, found = Laws(), []
    for row, given in zip(rows, parameters, strict=True):
        with naming(f"line {row.line}"):
            written = _cell(row, columns, "distribution")
            found.append(_duration(laws, row.line, written, given, three_points))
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
    if name == "constant" and len(set(given.values())) == 1 and given.keys() <= set(POINTS):
        given = {"value": next(iter(given.values()))}
    if name in ("pert", "triang") and "c" not in given:
        if planned is not None:
            given = {"mode": planned} | given
        for key, usual in zip(POINTS, ("optimistic", "most likely", "pessimistic"), strict=True):
            if key not in given:
                raise ValueError(f"the {usual} duration is missing; give all three points")
    elif planned is not None and name == "constant":
        given = {"value": planned} | given
    elif planned is not None and not given.keys() & {"scale", "rate", "mu", "median", "high"}:
        given = {"mean": planned} | given
    return laws.add(line, written, given)


def _without_units(table: FileTable, rows: list[Row], positions: Sequence[int]) -> list[Row]:
    """Turn "5 days" into 5, if the cells and the header that name a unit all name the same one."""
    units = []
    bare = [Row(row.line, list(row.cells)) for row in rows]
    for row, position in itertools.product(bare, positions):
        cell = row.cell(position)
        if isinstance(cell, str) and cell in ("-", "–", "—"):
            row.cells[position] = ""
        elif (match := _WITH_UNIT.fullmatch(str(cell))) and is_number(match[1]):
            row.cells[position] = match[1]
            if re.search(r"[1-9]", match[1]):
                units.append((row.line, str(cell)))
    if clash := arc_laws.clash_of_units(table, rows, positions, units):
        raise ValueError(
            f"{clash}; use one unit, since the length of a working day or week is not known"
        )
    return bare
