"""Turn a master, written in MyST with Otter's markers, into a student and an instructor folder."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import jupytext
import nbformat
import otter.assign
from otter.test_files import ExceptionTestFile

MASTERS = Path(__file__).parents[2] / "book" / "assignments"
_CONFIG = """\
# ASSIGNMENT CONFIG
generate: false
export_cell: false
run_tests: false
strip_solutions_from_all_cells: true
tests: {files: true, ok_format: false}
files: [marking.py]
"""


@dataclass(frozen=True)
class Assignment:
    """An assignment as built: what students get, and the solution with every test."""

    name: str
    student: Path
    instructor: Path

    @property
    def blank(self) -> Path:
        return self.student / f"{self.name}.ipynb"

    @property
    def solution(self) -> Path:
        return self.instructor / f"{self.name}.ipynb"

    def questions(self) -> dict[str, ExceptionTestFile]:
        """Return the tests of each question that is marked automatically."""
        paths = sorted((self.instructor / "tests").glob("*.py"))
        return {path.stem: ExceptionTestFile.from_file(str(path)) for path in paths}


def find_masters(folder: Path, choice: str | None = None) -> list[Path]:
    """Return the masters in a folder, or the one with the chosen number or name."""
    masters = sorted(folder.glob("[0-9]*_*.md"))
    if not masters:
        raise ValueError(f"There is no master, such as 1_foundations.md, in {folder}.")
    chosen = [path for path in masters if choice in (None, path.stem, path.stem.split("_")[0])]
    if not chosen or (choice and len(chosen) > 1):
        names = ", ".join(path.stem for path in masters)
        raise ValueError(f"No one assignment is called {choice!r}. Choose from {names}.")
    return chosen


def build(master: Path, out: Path) -> Assignment:
    """Write out/student/NAME and out/instructor/NAME, replacing what was there."""
    notebook = jupytext.read(master, fmt="md:myst")
    notebook.metadata.pop("jupytext", None)
    rules = (master.parent / "rules.md").read_text(encoding="utf-8").strip()
    notebook.cells.insert(1, nbformat.v4.new_markdown_cell(rules))
    notebook.cells.insert(0, nbformat.v4.new_raw_cell(_CONFIG))

    name = master.stem
    assignment = Assignment(name, out / "student" / name, out / "instructor" / name)
    with tempfile.TemporaryDirectory() as folder:
        stage = Path(folder).resolve()
        nbformat.write(notebook, stage / f"{name}.ipynb")
        shutil.copy(master.parent / "marking.py", stage)
        otter.assign.main(str(stage / f"{name}.ipynb"), str(stage / "result"))
        for made, place in [("student", assignment.student), ("autograder", assignment.instructor)]:
            shutil.rmtree(place, ignore_errors=True)
            shutil.copytree(stage / "result" / made, place)
    shutil.copy(master.parent / "exact_values.py", assignment.instructor)
    return assignment
