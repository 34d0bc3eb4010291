"""Prove an assignment sound before its student copy is written."""

import shutil
import tempfile
from pathlib import Path

from tools.assignments.grading import grade
from tools.assignments.masters import Assignment, build


def release(master: Path, out: Path, seed: int) -> None:
    """Write out/student/NAME and out/instructor/NAME, or raise and leave them as they were."""
    with tempfile.TemporaryDirectory() as stage:
        assignment = build(master, Path(stage))
        if faults := find_faults(assignment, seed):
            raise ValueError("\n  ".join([f"{master.name} is not ready:", *faults]))
        for folder in (assignment.student, assignment.instructor):
            place = out / folder.relative_to(stage)
            shutil.rmtree(place, ignore_errors=True)
            shutil.copytree(folder, place, ignore=shutil.ignore_patterns("__pycache__"))


def find_faults(assignment: Assignment, seed: int) -> list[str]:
    questions = assignment.questions()
    if not questions:
        return ["No question has tests."]
    faults = [
        f"{name} has no hidden test. Begin one with the line # HIDDEN."
        for name, tests in questions.items()
        if tests.all_public
    ]
    faults += [
        f"A visible test of {path.stem} uses exact_values. Is # HIDDEN missing?"
        for path in sorted((assignment.student / "tests").glob("*.py"))
        if "exact_values" in path.read_text(encoding="utf-8")
    ]
    faults += [
        f"The solution fails with seed {seed} at {step}: {note}"
        for step, note in grade(assignment, assignment.solution, seed).notes.items()
    ]
    faults += [
        f"The student copy already earns marks for {name}. Is # BEGIN SOLUTION missing?"
        for name, points in grade(assignment, assignment.blank, seed).points.items()
        if points
    ]
    return faults
