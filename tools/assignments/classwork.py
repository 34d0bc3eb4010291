"""Take a class from its submissions to grades.csv, the import file and the feedback pages."""

import hashlib
import inspect
import json
import re
import tempfile
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from tools.assignments import gradebook, pages
from tools.assignments.gradebook import Result
from tools.assignments.grading import Grade, grade, read_cells
from tools.assignments.masters import Assignment, build
from tools.assignments.outline import Outline, read_outline
from tools.assignments.roster import Roster
from tools.assignments.submissions import RESULTS_PREFIX, Student, Submission, collect
from tools.assignments.written import MarkSheet, find_answer

_NOTHING = "Nothing was handed in."


@dataclass(frozen=True)
class Job:
    master: Path
    source: Path
    table: Path | None
    roster: Roster
    column: str | None
    seed: int
    limit: float
    keep: bool  # reuse the automatic marks of notebooks that have not changed

    @property
    def results(self) -> Path:
        beside = self.table or self.source
        return (beside if beside.is_dir() else beside.parent) / (RESULTS_PREFIX + self.master.stem)

    @property
    def grades(self) -> Path:
        return self.table or (self.source if self.source.is_dir() else self.results) / "grades.csv"


class _Marker:
    """Marks one file at a time, and records the automatic marks as they come."""

    def __init__(self, job: Job, assignment: Assignment, outline: Outline) -> None:
        self.job, self.assignment, self.outline = job, assignment, outline
        self.questions = assignment.questions()
        cases = [case.body for tests in self.questions.values() for case in tests.test_cases]
        self.functions = {n for case in cases for n in inspect.signature(case.test_func).parameters}
        tests = sorted(assignment.instructor.rglob("*.py"))
        self.tests = [path.read_text(encoding="utf-8") for path in tests]
        self.record = job.results / "automatic_marks.json"
        kept = job.keep and self.record.exists()
        self.known = json.loads(self.record.read_text(encoding="utf-8")) if kept else {}
        self._save()

    def mark(self, submission: Submission) -> Result:
        if not submission.path:
            return self.refuse(submission, f"Your file was not graded, since {submission.problem}.")
        try:
            cells = read_cells(submission.path)
            answers = {q: find_answer(cells, self.outline, q) for q in self.outline.written}
        except Exception as error:
            note = f"not a readable notebook ({error})"
            return self.refuse(submission, "Your file is not a readable notebook.", note)
        code = [cell.source for cell in cells if cell.cell_type == "code"]
        titled = any(self.outline.title in cell.source for cell in cells)
        words = {"env", *re.findall(r"\w+", "\n".join(code))}  # Otter's name for every variable
        if self.functions and not titled and self.functions.isdisjoint(words):
            name = self.outline.title.partition(".")[0]
            return self.refuse(submission, f"This is not the notebook for {name}.")
        digest = hashlib.sha256(json.dumps([self.tests, code]).encode()).hexdigest()
        if digest not in self.known:
            marks = grade(self.assignment, submission.path, self.job.seed, self.job.limit)
            self.known[digest] = asdict(marks)
            self._save()
        return Result(
            submission, *self._owner(submission), Grade(**self.known[digest]), "", answers
        )

    def refuse(self, submission: Submission, sentence: str, note: str = "") -> Result:
        possible = sum(tests.possible for tests in self.questions.values())
        notes = {"file": note or sentence}
        marks = Grade(dict.fromkeys(self.questions, 0), possible, notes, self.job.seed)
        return Result(submission, *self._owner(submission), marks, sentence)

    def _owner(self, submission: Submission) -> tuple[Student, str]:
        """Return the student, and a key for the written marks that a roster does not change."""
        sender = submission.student
        listed = self.job.roster.find(submission, self.outline.name)
        key = f"{sender.platform} {sender.id}" if sender else submission.name.strip()
        return listed or sender or Student(submission.name), key

    def _save(self) -> None:
        self.record.write_text(json.dumps(self.known), encoding="utf-8")


def grade_class(job: Job) -> None:
    outline = read_outline(job.master)
    sheet = MarkSheet(job.results / "written_marks.csv", outline.written)
    with tempfile.TemporaryDirectory() as stage, tempfile.TemporaryDirectory() as scratch:
        submissions = collect(job.source, Path(scratch))
        if not any(submission.path for submission in submissions):
            raise ValueError(f"There is no .ipynb file in {job.source}.")
        if any(s.student and s.student.platform == "anonymous" for s in submissions):
            print("This download is anonymous, so no roster is used and no import file written.")
            job = replace(job, roster=Roster())
        print("Running the submissions with your permissions, in no sandbox.", flush=True)
        assignment = build(job.master, Path(stage))
        job.results.mkdir(parents=True, exist_ok=True)
        marker = _Marker(job, assignment, outline)
        named = bool(job.roster.rows) or any(submission.student for submission in submissions)

        def write(results: list[Result]) -> None:
            _settle(results, sheet)
            gradebook.write_grades(job.grades, results, [*marker.questions], outline.written, named)

        results = []
        for submission in (submission for submission in submissions if submission.path):
            results.append(marker.mark(submission))
            _say(f"{results[-1].grade.percent:5.0f}%  {submission.name}")
            write(results)  # so that an interrupted run keeps its work
        ours = {path.name for path in assignment.student.rglob("*")} | {job.grades.name}
        for submission in (submission for submission in submissions if not submission.path):
            if submission.name.rpartition("/")[2] not in ours:
                _say(f"Not graded, since {submission.problem}: {submission.name}")
            result = marker.mark(submission)
            known = submission.student or result.student in job.roster.rows
            if known and all(result.student != other.student for other in results):
                results.append(result)
        heard = {result.student for result in results}
        heard |= {member for sender in heard for member in job.roster.members(sender)}
        missing = [student for student in job.roster.rows if student not in heard]
        absent = marker.refuse(Submission(""), _NOTHING)
        write([*results, *(replace(absent, student=s, counted=False) for s in missing)])
    _report(job, outline, sheet, results, missing)


def _settle(results: list[Result], sheet: MarkSheet) -> None:
    """Count each student's best notebook, and give it its written marks."""

    def merit(result: Result) -> tuple[bool, float, int]:
        answered = sum(map(bool, result.answers.values()))
        return not result.refusal, result.automatic, answered

    handed_in = [result for result in results if result.refusal != _NOTHING]
    best = {result.student: result for result in sorted(handed_in, key=merit)}
    for result in handed_in:
        result.counted = best[result.student] is result
        result.written = sheet.marks(result.key) if result.counted else {}
        if result.refusal:
            result.written = {question: mark or 0 for question, mark in result.written.items()}


def _report(
    job: Job, outline: Outline, sheet: MarkSheet, results: list[Result], missing: list[Student]
) -> None:
    counted = [result for result in results if result.counted]
    possible = results[0].grade.possible + sum(outline.written.values())
    if outline.written:
        sheet.add({result.key: result.student.name for result in counted})
        pages.write_answers(job.results, outline, counted, sheet)
    pages.write_feedback(job.results, outline, counted, sheet, possible)
    _write_imports(job, outline, counted, missing, possible)

    listing = job.results / "missing.txt"
    listing.unlink(missing_ok=True)
    if job.roster.rows:
        lines = [f"{student.name}\t{student.id}\n" for student in missing]
        listing.write_text("".join(lines), encoding="utf-8")
    for result in counted:
        listed = result.student in job.roster.rows or job.roster.members(result.student)
        if job.roster.rows and not listed:
            _say(f"Not found on the roster: {result.submission.name}")
        if sum(other.student == result.student for other in results) > 1:
            _say(f"Of several notebooks from one student, this counts: {result.submission.name}")
    for student in missing:
        _say(f"Handed in nothing: {student.name}")
    seeds = (
        ", ".join(map(str, sorted({r.grade.seed for r in results if not r.refusal}))) or job.seed
    )
    print(f"Wrote {job.grades}, with seed {seeds}. The rest is in {job.results}.")
    if waiting := sum(result.final is None for result in counted):
        print(
            f"Students with no final total yet: {waiting}. "
            "Mark their answers in written_answers.html, then run make marks."
        )


def _write_imports(
    job: Job, outline: Outline, counted: list[Result], missing: list[Student], possible: float
) -> None:
    finals: dict[str, dict[Student, float | None]] = defaultdict(dict)
    for result in counted:
        # A roster of the instructor's own lacks the number that the platform goes by.
        sender = result.student if result.student.platform else result.submission.student
        if sender:
            students = job.roster.members(sender) or [sender]
            finals[sender.platform] |= {student: result.final for student in students if student.id}
    finals[job.roster.platform] |= dict.fromkeys(missing)
    canvas, moodle = job.results / "canvas_import.csv", job.results / "moodle_import.csv"
    for stale in (canvas, moodle):
        stale.unlink(missing_ok=True)
    if finals["canvas"]:
        column = job.column or gradebook.canvas_column(job.roster, outline.title)
        gradebook.write_canvas(canvas, finals["canvas"], job.roster, column, possible)
        if column not in job.roster.headings:
            print(f"Canvas will take {column!r} for a new assignment unless it has one so named.")
            print("To name another, set COLUMN to its heading in the gradebook's export.")
    if finals["moodle"]:
        gradebook.write_moodle(moodle, finals["moodle"], job.roster, possible)
        if job.roster.platform != "moodle":
            print("If this is group work, import nothing until ROSTER is the grading worksheet.")


def _say(line: str) -> None:
    """Print a line that holds a student's text, which must not steer the terminal."""
    print("".join(letter if letter.isprintable() else "?" for letter in line), flush=True)
