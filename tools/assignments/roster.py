"""Read a class list, and find on it the student who sent a file.

The list may be Canvas's gradebook export, Moodle's grading worksheet, or a table of your own.
"""

import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from tools.assignments.submissions import Student, Submission
from tools.assignments.tables import read_table


@dataclass(frozen=True)
class Roster:
    platform: str = ""
    rows: dict[Student, dict[str, str]] = field(default_factory=dict)
    points: dict[str, str] = field(default_factory=dict)  # Canvas's row of points possible

    @property
    def headings(self) -> list[str]:
        return list(next(iter(self.rows.values()), {}))

    def members(self, sender: Student) -> list[Student]:
        """Return the students in the Moodle group of that name, if it is one."""
        name = _words(sender.name) if sender.platform == "moodle" else None
        return [s for s, row in self.rows.items() if name and _words(row.get("Group", "")) == name]

    def find(self, submission: Submission, assignment: str) -> Student | None:
        """Return the one student whom the file names. A doubtful match is no match."""
        sender = submission.student
        if sender and self.members(sender):
            return None  # the number is the group's, and may be some student's too
        if sender and sender.platform == self.platform:
            return next((student for student in self.rows if student.id == sender.id), None)
        words = _words(sender.name if sender else submission.name.replace(assignment, " "))
        runs = {"".join(words[a:b]) for b in range(len(words) + 1) for a in range(b)}
        named = {student: runs & self._spellings(student) for student in self.rows}
        found = [student for student in named if named[student]]
        # A name that is only part of a longer one in the same place gives way to it.
        found = [
            student
            for student in found
            if not all(
                any(
                    own != other and own in other
                    for rival in found
                    if rival != student
                    for other in named[rival]
                )
                for own in named[student]
            )
        ]
        if sender and not found:
            found = [student for student in self.rows if student.id == sender.id]
        return found[0] if len(found) == 1 else None

    def _spellings(self, student: Student) -> set[str]:
        words = _words(student.name)
        names = {"".join(words[turn:] + words[:turn]) for turn in range(len(words))}
        logins = [student.id, self.rows[student].get("SIS Login ID", "")]
        # A short number in a file's name is more likely a version than a student.
        ids = {"".join(_words(login.partition("@")[0])) for login in logins}
        return names | {login for login in ids if len(login) > 2}


def read_roster(path: Path) -> Roster:
    if not path.is_file():
        raise ValueError(f"There is no roster {path}.")
    header, *body = read_table(path) or [[]]
    rows = [dict(zip(header, row + [""] * len(header), strict=False)) for row in body]
    if {"ID", "Section"} <= set(header) and {"Student", "LastName"} & set(header):
        points = next((row for row in rows if "Points Possible" in row.values()), {})
        # Canvas adds a student of its own.
        rows = [row for row in rows if row["ID"] and _name(row) != "Student, Test"]
        listed = {Student(_name(row), row["ID"], "canvas"): row for row in rows}
        roster = Roster("canvas", listed, points)
    elif {"Identifier", "Grade"} <= set(header):
        ids = [re.sub(r"\D", "", row["Identifier"]) for row in rows]
        students = [Student(_name(row), id, "moodle") for row, id in zip(rows, ids, strict=True)]
        roster = Roster("moodle", dict(zip(students, rows, strict=True)))
    else:
        roster = Roster("", {Student(_name(row), _id(row)): row for row in rows})
    if not roster.rows or not all(student.name for student in roster.rows):
        raise ValueError(
            f"{path} should be Canvas's gradebook export, Moodle's grading worksheet in English, "
            "or a table with the headings name or id and a row for each student."
        )
    return roster


def _name(row: dict[str, str]) -> str:
    in_parts = ", ".join(filter(None, [_cell(row, "lastname", "surname"), _cell(row, "firstname")]))
    whole = _cell(row, "student", "name", "fullname", "studentname")
    return whole or in_parts or _id(row) or _cell(row, "identifier")


def _id(row: dict[str, str]) -> str:
    return _cell(row, "id", "studentid", "idnumber", "username", "login", "email", "emailaddress")


def _cell(row: dict[str, str], *headings: str) -> str:
    cells = {"".join(_words(heading)): cell for heading, cell in row.items()}
    return next((cells[heading] for heading in headings if cells.get(heading)), "")


def _words(text: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
