"""One student's result, and the tables that list them: grades.csv and the platforms' imports."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from tools.assignments.grading import Grade
from tools.assignments.roster import Roster
from tools.assignments.submissions import Student, Submission
from tools.assignments.tables import as_text, figure, number, write_table
from tools.assignments.written import Piece

_CANVAS_COLUMNS = ["Student", "ID", "SIS User ID", "SIS Login ID", "Section"]


@dataclass
class Result:
    """The marks for one file. `refusal` says, to its student, why it could not be run."""

    submission: Submission
    student: Student
    key: str
    grade: Grade
    refusal: str = ""
    answers: dict[str, list[Piece]] = field(default_factory=dict)
    written: dict[str, float | None] = field(default_factory=dict)
    counted: bool = True

    @property
    def automatic(self) -> float:
        return sum(self.grade.points.values())

    @property
    def final(self) -> float | None:
        """Return the whole mark, or None while a written answer awaits its own."""
        if not self.counted or None in self.written.values():
            return None
        return self.automatic + sum(self.written.values())


def write_grades(
    path: Path, results: list[Result], questions: list[str], written: dict[str, float], named: bool
) -> None:
    """Write a row for each result. Further columns come last, and only where they apply."""
    header = ["file", *questions, "total", "possible", "percent", "seed", "notes"]
    header += ["student", "id", "counted"] if named else []
    header += [*written, "final total", "final possible"] if written else []
    rows = [header]
    for result in results:
        marks = result.grade
        figures = [
            *marks.points.values(),
            result.automatic,
            marks.possible,
            round(marks.percent, 1),
        ]
        row = [as_text(result.submission.name), *map(figure, figures), str(marks.seed)]
        row.append(as_text(marks.explanation))
        if named:
            row += [as_text(result.student.name), as_text(result.student.id)]
            row.append("yes" if result.counted else "no")
        if written:
            whole = marks.possible + sum(written.values())
            row += map(figure, [*map(result.written.get, written), result.final, whole])
        rows.append(row)
    write_table(path, rows)


def write_canvas(
    path: Path, finals: dict[Student, float | None], roster: Roster, column: str, possible: float
) -> None:
    """Write a gradebook. Canvas takes an empty grade for a change, so such a row is left out."""
    maximum = number(roster.points.get(column) or "0") or possible
    rows = [[*_CANVAS_COLUMNS, column], ["Points Possible", "", "", "", "", figure(maximum)]]
    for student, final in finals.items():
        if final is None:
            continue
        listed = roster.rows.get(student, {})
        cells = [student.name, student.id, *(listed.get(c, "") for c in _CANVAS_COLUMNS[2:])]
        rows.append([*map(as_text, cells), figure(round(final * maximum / possible, 2))])
    write_table(path, rows, "utf-8")


def canvas_column(roster: Roster, title: str) -> str:
    """Return the export's own heading, such as "Assignment 3 (512)", or else the title."""
    start = re.escape(title.partition(".")[0])
    found = [h for h in roster.headings if re.fullmatch(rf"{start}\b.*\(\d+\)", h, re.IGNORECASE)]
    return found[0] if len(found) == 1 else title


def write_moodle(
    path: Path, finals: dict[Student, float | None], roster: Roster, possible: float
) -> None:
    """Write a grading worksheet. Moodle needs the date, to notice a grade changed meanwhile."""
    rows = [["Identifier", "Full name", "Grade", "Maximum Grade", "Last modified (grade)"]]
    for student, final in finals.items():
        listed = {heading.lower(): cell for heading, cell in roster.rows.get(student, {}).items()}
        maximum = number(listed.get("maximum grade") or figure(possible))
        scaled = None if final is None else round(final * maximum / possible, 2)
        modified = listed.get("last modified (grade)", "-")
        name = as_text(student.name)
        rows.append([f"Participant {student.id}", name, figure(scaled), figure(maximum), modified])
    write_table(path, rows, "utf-8")
