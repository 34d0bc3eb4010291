"""The commands behind `make assignments` and `make grade`."""

import argparse
import secrets
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from otter.assign.utils import AssignNotebookFormatException

from tools.assignments.grading import STEP_SECONDS, Grade, grade, write_csv
from tools.assignments.masters import MASTERS, Assignment, build, find_masters
from tools.assignments.release import release


def make(options: argparse.Namespace) -> None:
    for master in find_masters(options.masters, options.assignment):
        release(master, options.out, options.seed)
        print(f"{master.stem}: the solution scores 100% and the blank 0%", flush=True)
    print(f"Hand out the folders in {options.out / 'student'}.")
    print(f"Keep {options.out / 'instructor'} to yourself.")


def grade_folder(options: argparse.Namespace) -> None:
    (master,) = find_masters(options.masters, options.assignment)
    folder = options.submissions.expanduser()
    table = (options.csv or folder / "grades.csv").expanduser()
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}.")
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(map(_is_clutter, path.relative_to(folder).parts))
    ]
    notebooks = [path for path in files if path.suffix.lower() == ".ipynb"]
    if not notebooks:
        raise ValueError(f"There is no .ipynb file in {folder}. Unpack any archives first.")
    print("Running the submissions with your permissions, in no sandbox.", flush=True)

    def grades(assignment: Assignment) -> Iterator[tuple[str, Grade]]:
        for path in notebooks:
            name = path.relative_to(folder).as_posix()
            marks = grade(assignment, path, options.seed, options.limit)
            print(f"{marks.percent:5.0f}%  {name}", flush=True)
            yield name, marks

    with tempfile.TemporaryDirectory() as stage:
        assignment = build(master, Path(stage))
        handed_out = {path.name for path in assignment.student.rglob("*")}
        write_csv(grades(assignment), assignment.questions(), table)
    for path in files:
        if path not in (*notebooks, table) and path.name not in handed_out:
            print(f"Not graded, since it is no .ipynb file: {path.relative_to(folder)}")
    print(f"Wrote {table}, with seed {options.seed}.")


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "__pycache__")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.assignments")
    parser.add_argument("--masters", type=Path, default=MASTERS, help="the folder of masters")
    commands = parser.add_subparsers(required=True)

    making = commands.add_parser("make", help="write the students' notebooks")
    making.add_argument("assignment", nargs="?", help="a number or a name (default: all)")
    making.add_argument("--out", type=Path, default=Path("_build/assignments"))
    making.set_defaults(command=make)

    grading = commands.add_parser("grade", help="grade a folder of notebooks, unsandboxed")
    grading.add_argument("assignment", help="a number or a name")
    grading.add_argument("submissions", type=Path, help="a folder, searched with its subfolders")
    grading.add_argument("--csv", type=Path, help="default: grades.csv in that folder")
    grading.add_argument(
        "--limit", type=float, default=STEP_SECONDS, help="seconds for a statement or a question"
    )
    grading.set_defaults(command=grade_folder)
    for command in (making, grading):
        command.add_argument("--seed", type=int, default=secrets.randbelow(10**9))

    options = parser.parse_args(arguments)
    options.masters = options.masters.expanduser()
    if options.seed < 0:
        parser.error("the seed must not be negative")
    if not 0 < getattr(options, "limit", STEP_SECONDS) <= 86_400:
        parser.error("the limit must be a positive number of seconds, up to a day")
    try:
        options.command(options)
    except (ValueError, OSError, AssignNotebookFormatException) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
