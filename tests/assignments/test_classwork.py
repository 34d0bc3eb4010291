"""A made-up class of 30, from a platform's download to its import file and the feedback pages."""

import csv
import re
import zipfile

import nbformat
import pytest
from bs4 import BeautifulSoup

pytest.importorskip("otter", reason="needs requirements-instructor.txt, which make test installs")

from test_grading import DOUBLE, MASTER, TRIPLE, write_masters
from test_submissions import zipped

from tools.assignments import classwork
from tools.assignments.__main__ import main
from tools.assignments.masters import build
from tools.assignments.written import PLACEHOLDER

WRITTEN = """
```otter
# BEGIN QUESTION
name: why
points: 20
manual: true
```

### Why? (20 marks, written)

Say why doubling is linear.

```otter
# BEGIN SOLUTION
```

Because $2(x + y) = 2x + 2y$.

```otter
# END SOLUTION
```

```otter
# END QUESTION
```

## Afterword
"""
HUNDRED = (
    MASTER.replace("# Products", "# Assignment 1. Products")
    .replace("points: 3", "points: 50")
    .replace("points: 1", "points: 30")
    .replace("7", "7919")
) + WRITTEN
MARKUP = "<script>alert(1)</script><img src=x onerror=alert(1)>"
CLASS = range(1, 31)
ABSENT = (29, 30)
WRONG_VALUE, TELLTALE, ZIPPED, TWICE, OTHER_NOTEBOOK, BROKEN, SCAN, FORMULA = range(21, 29)


def work(blank, answer, *code):
    notebook = nbformat.read(blank, 4)
    (box,) = (cell for cell in notebook.cells if cell.source == PLACEHOLDER)
    box.source = answer
    notebook.cells += map(nbformat.v4.new_code_cell, code)
    return nbformat.writes(notebook)


def files_of(number, blank):
    right = work(blank, f"Answer {number:02}: {MARKUP}", DOUBLE, TRIPLE)
    other = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("def halve(x): ...")])
    return {
        WRONG_VALUE: {"a.ipynb": work(blank, "No idea.", DOUBLE, "def triple(x): return x")},
        TELLTALE: {"a.ipynb": work(blank, "", DOUBLE, "def triple(x): raise ValueError(x)")},
        ZIPPED: {"a.zip": zipped({"a/a.ipynb": right, "__MACOSX/a/._a.ipynb": "x"})},
        TWICE: {"a.ipynb": right, "b.ipynb": blank.read_text("utf-8")},
        OTHER_NOTEBOOK: {"a.ipynb": nbformat.writes(other)},
        BROKEN: {"a.ipynb": "{"},
        SCAN: {"a.pdf": "%PDF"},
        FORMULA: {"=SUM(1+1).ipynb": right},
    }.get(number, {"a.ipynb": right})


def download(platform, blank):
    files = {}
    for number in (number for number in CLASS if number not in ABSENT):
        for place, (name, content) in enumerate(files_of(number, blank).items()):
            late = "_LATE" * (number == 2)
            prefix = {
                "canvas": f"{number:02}student{late}_{500 + number}_{9000 + 2 * number + place}_",
                "moodle": f"Student {number:02}_{500 + number}_assignsubmission_file/",
            }
            files[prefix[platform] + name] = content
    return zipped(files)


def roster(platform):
    if platform == "canvas":
        lines = ["Student,ID,SIS User ID,SIS Login ID,Section,Assignment 1 (77),Final Score"]
        lines += ["    Points Possible,,,,,50.00,(read only)", '"Student, Test",999,,x,A,,']
        return lines + [f'"{k:02}, Student",{500 + k},S{k},s{k},A,,' for k in CLASS]
    lines = ['\ufeffIdentifier,"Full name",Grade,"Maximum Grade","Last modified (grade)"']
    return lines + [f'"Participant {500 + k}","Student {k:02}",,50.00,-' for k in CLASS]


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def page(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    masters = write_masters(tmp_path_factory.mktemp("course") / "masters", HUNDRED)
    return masters, build(masters / "1_products.md", masters.parent).blank


@pytest.mark.parametrize("platform", ["canvas", "moodle"])
def test_a_class_goes_from_download_to_import(course, tmp_path, capsys, monkeypatch, platform):
    masters, blank = course
    (tmp_path / "all.zip").write_bytes(download(platform, blank))
    (tmp_path / "roster.csv").write_text("\n".join(roster(platform)), encoding="utf-8")
    command = ["--masters", str(masters), "grade", "1", str(tmp_path / "all.zip")]
    command += ["--roster", str(tmp_path / "roster.csv")]
    results = tmp_path / "results_1_products"

    def imported():
        rows = read(results / f"{platform}_import.csv")
        if platform == "moodle":
            assert list(rows[0])[::2] == ["Identifier", "Grade", "Last modified (grade)"]
            marks = {row["Identifier"].removeprefix("Participant "): row["Grade"] for row in rows}
            return {int(id) - 500: mark and 2 * float(mark) for id, mark in marks.items()}
        assert list(rows[0].values()) == ["Points Possible", "", "", "", "", "50"]
        marks = {int(row["ID"]) - 500: 2 * float(row["Assignment 1 (77)"]) for row in rows[1:]}
        assert [f"{BROKEN}, Student", "526", "S26", "s26", "A", "0"] in [
            [*r.values()] for r in rows
        ]
        return dict.fromkeys(CLASS, "") | marks

    main(command)
    refused = dict.fromkeys([OTHER_NOTEBOOK, BROKEN, SCAN], 0)
    assert imported() == dict.fromkeys(CLASS, "") | refused
    assert re.findall(r"Handed in nothing: \D*(\d+)", capsys.readouterr().out) == ["29", "30"]
    assert re.findall(r"\t(\d+)", (results / "missing.txt").read_text("utf-8")) == ["529", "530"]

    answers = page(results / "written_answers.html")
    assert "2(x + y) = 2x + 2y" in answers.aside.text
    shown = [answer.text.strip() for answer in answers.select(".answer")]
    assert len(shown) == 25
    assert shown[0] == f"Answer 01: {MARKUP}"
    assert f"Answer {TWICE}: {MARKUP}" in shown
    assert not answers.select("main script, main img")

    # The instructor marks, in a spreadsheet that saves with semicolons and decimal commas.
    sheet = results / "written_marks.csv"
    rows = [row for row in read(sheet) if int(row["key"].split()[1]) - 500 not in refused]
    lines = [f"{row['key']};;12,5;Say <more>" for row in rows]
    sheet.write_text("\n".join(["key;student;why;why comment", *lines]), encoding="cp1252")
    expected = dict.fromkeys(CLASS, 92.5) | refused | dict.fromkeys(ABSENT, "")
    expected |= {WRONG_VALUE: 42.5, TELLTALE: 42.5}
    with monkeypatch.context() as patch:
        patch.delattr(classwork, "grade")
        main([*command, "--keep"])
    assert imported() == expected
    main(command)
    assert imported() == expected

    grades = read(results / "grades.csv")
    assert [grades[0][c] for c in ("total", "final total", "final possible")] == [
        "80",
        "92.5",
        "100",
    ]
    assert sum("7919" in row["notes"] for row in grades) == 2
    pages = {int(re.search(r"_5(\d\d)_", p.name)[1]): p for p in (results / "feedback").iterdir()}
    assert sorted(pages) == [number for number in CLASS if number not in ABSENT]
    assert len(zipfile.ZipFile(results / "feedback.zip").namelist()) == len(pages)
    assert not any(re.search("7919|23757|Because", p.read_text("utf-8")) for p in pages.values())
    assert "92.5 out of 100" in page(pages[1]).text
    assert "Say <more>" in page(pages[1]).text
    assert "The value is wrong" in page(pages[WRONG_VALUE]).text
    assert "It raises ValueError" in page(pages[TELLTALE]).text
    sentences = [tag.text for tag in page(pages[OTHER_NOTEBOOK]).select("h1, p, td")]
    assert sentences == ["This is not the notebook for Assignment 1."]


def grade_download(course, folder, names, roster):
    masters, blank = course
    (folder / "all.zip").write_bytes(zipped(dict.fromkeys(names, work(blank, "", DOUBLE, TRIPLE))))
    (folder / "roster.csv").write_text("\n".join(roster), encoding="utf-8")
    options = [str(folder / "all.zip"), "--roster", str(folder / "roster.csv"), "--keep"]
    main(["--masters", str(masters), "grade", "1", *options])
    return folder / "results_1_products"


def test_a_moodle_groups_mark_goes_to_its_members_and_not_to_its_number(course, tmp_path):
    roster = ["Identifier,Full name,Group,Grade", "Participant 7,Student 07,Group B,"]
    roster += [f"Participant {k},Student {k},Group_A," for k in (8, 9)]
    (tmp_path / "results_1_products").mkdir()
    (tmp_path / "results_1_products/written_marks.csv").write_text("key,why\nmoodle 7,15")
    results = grade_download(course, tmp_path, ["Group A_7_assignsubmission_file/a.ipynb"], roster)
    marks = {row["Identifier"]: row["Grade"] for row in read(results / "moodle_import.csv")}
    assert marks == {"Participant 7": "", "Participant 8": "95", "Participant 9": "95"}
    assert (results / "missing.txt").read_text("utf-8") == "Student 07\t7\n"


def test_an_anonymous_download_is_given_to_no_student(course, tmp_path):
    # 501 numbers the file here, and a student on the roster too.
    names = ["anon_a1B2c_501_1_products.ipynb", "LATE_anon_Zz9yX_502_a.ipynb"]
    results = grade_download(course, tmp_path, names, roster("canvas"))
    assert {row["id"] for row in read(results / "grades.csv")} == {"a1B2c", "Zz9yX"}
    assert not [*results.glob("*_import.csv"), *results.glob("missing.txt")]


def test_what_a_student_controls_stays_text(course, tmp_path):
    masters, blank = course
    names = ["=SUM(1+1)", "+1", "-1", "@A1", " =1", "a;=1", "<b onclick=x>"]
    for name in names:
        (tmp_path / f"{name}.ipynb").write_text(
            work(blank, "", "raise ValueError('a;=1')"), "utf-8"
        )
    for _ in range(2):
        main(["--masters", str(masters), "grade", "1", str(tmp_path), "--keep"])
    for path in (tmp_path / "grades.csv", tmp_path / "results_1_products/written_marks.csv"):
        rows = read(path)
        assert len(rows) == len(names)
        cells = [cell for row in rows for text in row.values() for cell in text.split(";")]
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
    assert not any(page(path).b for path in tmp_path.rglob("*.html"))


@pytest.mark.parametrize("mark", ["21", "-1", "ten", "nan"])
def test_a_mistyped_mark_is_named_and_nothing_is_lost(course, tmp_path, mark):
    sheet = tmp_path / "results_1_products" / "written_marks.csv"
    sheet.parent.mkdir()
    sheet.write_text(f"key,why\na.ipynb,{mark}")
    with pytest.raises(SystemExit, match=r"why of a\.ipynb .* from 0 to 20"):
        main(["--masters", str(course[0]), "grade", "1", str(tmp_path)])
    assert sheet.read_text() == f"key,why\na.ipynb,{mark}"
