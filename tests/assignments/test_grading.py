"""The two commands, on a small master: failures stay where they happen, and mistakes are named."""

import csv
import shutil

import nbformat
import pytest

pytest.importorskip("otter", reason="needs requirements-instructor.txt, which make test installs")

from tools.assignments.__main__ import main
from tools.assignments.grading import grade
from tools.assignments.masters import MASTERS, build

QUESTION = """
```otter
# BEGIN QUESTION
name: {name}
points: {points}
all_or_nothing: true
```

```{{code-cell}} ipython3
def {name}(x):
    return {factor} * x  # SOLUTION
```

```otter
# BEGIN TESTS
```

```{{code-cell}} ipython3
# HIDDEN
def test_hidden({name}):
    from marking import check_value

    check_value({name}, 7, exact=7 * {factor})
```

```otter
# END TESTS
```

```otter
# END QUESTION
```
"""
MASTER = (
    "---\nkernelspec: {display_name: Python 3, language: python, name: python3}\n---\n\n"
    "# Products\n\n```{code-cell} ipython3\nimport numpy as np\n```\n"
    + QUESTION.format(name="double", points=1, factor=2)
    + QUESTION.format(name="triple", points=3, factor=3)
)
DOUBLE, TRIPLE = "def double(x): return 2 * x", "def triple(x): return 3 * x"


def write_masters(folder, text=MASTER):
    shutil.copytree(MASTERS, folder, ignore=shutil.ignore_patterns("[0-9]*", "__pycache__"))
    (folder / "1_products.md").write_text(text, encoding="utf-8")
    return folder


def write_notebook(path, *cells):
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)]), path)
    return path


@pytest.fixture(scope="module")
def masters(tmp_path_factory):
    return write_masters(tmp_path_factory.mktemp("course") / "masters")


@pytest.fixture(scope="module")
def assignment(masters):
    return build(masters / "1_products.md", masters.parent)


@pytest.mark.parametrize(
    ("body", "note"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("raise SystemExit", "SystemExit"),
        ("import os; os._exit(1)", "crashed"),
        ("return input()", "EOFError"),
        ("while True: pass", "stopped after 3 seconds"),
    ],
)
def test_a_failing_function_costs_only_its_question(assignment, tmp_path, body, note):
    cell = f"def double(x):\n    {body}\ndouble(1)\n{TRIPLE}"
    marks = grade(assignment, write_notebook(tmp_path / "a.ipynb", cell), seed=0, limit=3)
    assert marks.points == {"double": 0, "triple": 3}
    assert note in marks.notes["double"]
    assert note in marks.notes["code cell 1, statement 2"]


def test_what_notebooks_commonly_hold_costs_nothing(assignment, tmp_path):
    cells = [
        "import otter\ngrader = otter.Notebook('renamed.ipynb')",
        "%matplotlib inline\n%pip --version\nimport matplotlib.pyplot as plt",
        "an unfinished thought (",
        f"%%time\n{DOUBLE}",
        "%time three = 3\nplt.plot([1, 2]); plt.show(); display(three); print('x' * 10**6)",
        "def triple(x): return three * x",
        "grader.check('triple')",
    ]
    marks = grade(assignment, write_notebook(tmp_path / "a.ipynb", *cells), seed=0)
    assert marks.percent == 100
    assert list(marks.notes) == ["code cell 3"]


def test_a_folder_is_graded_to_a_table(masters, tmp_path, capsys):
    (tmp_path / "a_binary.ipynb").write_bytes(b"\xff\x00PK")
    (tmp_path / "b_empty.ipynb").touch()
    (tmp_path / "c_other_json.ipynb").write_text("[1, 2]")
    write_notebook(tmp_path / "d_meddler.ipynb", "import marking; marking.check_value = None")
    write_notebook(tmp_path / "e, ž" / "work.ipynb", DOUBLE, TRIPLE)
    write_notebook(tmp_path / "f_partial.ipynb", DOUBLE)
    write_notebook(tmp_path / ".ipynb_checkpoints" / "f_partial-checkpoint.ipynb", TRIPLE)
    (tmp_path / "g_scan.pdf").touch()
    main(["--masters", str(masters), "grade", "1", str(tmp_path), "--seed", "12"])

    with (tmp_path / "grades.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["percent"] for row in rows] == ["0", "0", "0", "0", "100", "25"]
    assert all("not a readable notebook" in row["notes"] for row in rows[:3])
    assert list(rows[4].values()) == ["e, ž/work.ipynb", "1", "3", "4", "4", "100", "12", ""]
    assert "not defined" in rows[5]["notes"]
    assert "Not graded, since it is no .ipynb file: g_scan.pdf" in capsys.readouterr().out


def test_the_seed_repeats_a_run(assignment, tmp_path):
    cell = "import marking\nraise ValueError(marking._draw(lambda n, r: r.random(n), (), 1, None))"
    notebook = write_notebook(tmp_path / "a.ipynb", cell)
    first, again, other = (grade(assignment, notebook, seed).notes for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["9", "."], "Choose from 1_products"),
        (["1", "missing"], "no folder missing"),
        (["1", "."], "no .ipynb file"),
    ],
)
def test_a_bad_command_is_explained(masters, tmp_path, monkeypatch, arguments, complaint):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=complaint):
        main(["--masters", str(masters), "grade", *arguments])


def test_a_sound_master_is_released(masters, tmp_path):
    main(["--masters", str(masters), "make", "--out", str(tmp_path)])
    assert "2 * x" in (tmp_path / "instructor/1_products/1_products.ipynb").read_text("utf-8")
    assert "2 * x" not in (tmp_path / "student/1_products/1_products.ipynb").read_text("utf-8")


def test_the_example_for_instructors_can_be_added_to_a_master(tmp_path):
    page = (MASTERS.parent / "reference" / "instructors.md").read_text(encoding="utf-8")
    example = page.split("`````")[1].removeprefix("text")
    masters = write_masters(tmp_path / "masters", MASTER + example)
    main(["--masters", str(masters), "make", "--out", str(tmp_path), "--seed", "0"])
    assert (tmp_path / "student/1_products/tests/q8.py").exists()


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("# HIDDEN\n", "", "no hidden test"),
        ("  # SOLUTION", "", "already earns marks for double"),
        ("return 2 * x", "return 4 * x", "solution fails"),
        ("# END TESTS", "# END QUESTION", "un-ended"),
    ],
)
def test_a_faulty_master_is_not_released(tmp_path, right, wrong, complaint):
    masters = write_masters(tmp_path / "masters", MASTER.replace(right, wrong, 1))
    with pytest.raises(SystemExit, match=complaint):
        main(["--masters", str(masters), "make", "--out", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()
