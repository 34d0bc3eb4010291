"""Downloads as they come: archives, the platforms' names, and rosters."""

import io
import zipfile

import pytest

from tools.assignments import submissions
from tools.assignments.roster import read_roster
from tools.assignments.submissions import Student, Submission, collect


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def unpack(tmp_path, files):
    (tmp_path / "all.zip").write_bytes(zipped(files))
    (tmp_path / "a" / "scratch").mkdir(parents=True)
    return collect(tmp_path / "all.zip", tmp_path / "a" / "scratch")


def test_no_name_leads_out_of_the_scratch_folder(tmp_path):
    names = ["../up.ipynb", "..\\..\\back.ipynb", f"{tmp_path}/absolute.ipynb"]
    found = unpack(tmp_path, dict.fromkeys(names, "{}"))
    assert len(found) == 3
    assert {submission.path for submission in found} == set(tmp_path.rglob("*.ipynb"))
    assert {submission.path.parent.name for submission in found} == {"scratch"}


def test_a_bad_archive_costs_only_its_sender(tmp_path, monkeypatch):
    monkeypatch.setattr(submissions, "MAX_NOTEBOOK", 2**20)
    corrupt = zipped({"a.ipynb": "content"}, zipfile.ZIP_STORED).replace(b"content", b"CONTENT")
    files = {
        "1.zip": "no zip",
        "2.zip": corrupt,
        "3.zip": zipped({"a.ipynb": bytes(2**20 + 1)}),
        "4.zip": zipped({"a.zip": zipped({"a.zip": zipped({"a.ipynb": "{}"})})}),
        "5.zip": zipped({"a.ipynb": "{}"}, zipfile.ZIP_BZIP2),
        "6.zip": zipped({f"{k:02}.ipynb": "{}" for k in range(21)}),
        "7.ipynb": "{}",
    }
    found = unpack(tmp_path, files)
    assert [submission.problem for submission in found if not submission.path] == [
        "it is a damaged zip",
        "it is damaged or has a password",
        "it is larger than 1 MB",
        "it lies in too many zips",
        "it is compressed in an unusual way",
        "its zip holds too much",
    ]
    assert found[-1].path.read_text() == "{}"


@pytest.mark.parametrize(
    ("name", "sender"),
    [
        ("student01_LATE_12_345_hw_6_7_final.ipynb", Student("student01", "12", "canvas")),
        ("student01_12_text.html", Student("student01", "12", "canvas")),
        (
            "export/Student 01_12_assignsubmission_file_/a.ipynb",
            Student("Student 01", "12", "moodle"),
        ),
        (
            "Student 01_12_assignsubmission_file_a_1_2_b.ipynb",
            Student("Student 01", "12", "moodle"),
        ),
        (
            "Student 01_12_assignsubmission_file/student02_13_9_a.ipynb",
            Student("Student 01", "12", "moodle"),
        ),
        ("e\u0301tudiant01_12_345_a.ipynb", Student("e\u0301tudiant01", "12", "canvas")),
        ("Default group_assignsubmission_file/a.ipynb", Student("Default group", "", "moodle")),
        ("student01/3_light_tails.ipynb", None),
    ],
)
def test_the_platform_says_who_sent_a_file(tmp_path, name, sender):
    assert unpack(tmp_path, {name: "{}"})[0].student == sender


def test_a_name_in_utf8_is_read_without_the_zips_flag(tmp_path):
    archive = zipped({"XXtudiant01_12_345_a.ipynb": "{}"}).replace(b"XX", "é".encode())
    (tmp_path / "all.zip").write_bytes(archive)
    assert collect(tmp_path / "all.zip", tmp_path)[0].student.name == "étudiant01"


def test_names_that_only_look_like_canvas_merge_no_students(tmp_path):
    found = unpack(tmp_path, {"hw_3_2026_a.ipynb": "{}", "hw_3_2026_b.ipynb": "{}"})
    assert [submission.student for submission in found] == [None, None]


@pytest.mark.parametrize(
    ("name", "id"),
    [
        ("S001/3_light_tails.ipynb", "s001"),
        ("01-etudiant_v2.ipynb", "s001"),
        ("Student 02.ipynb", "s002"),
        ("student_02_b.ipynb", "s003"),
        ("s001 and s002.ipynb", None),
        ("s0011.ipynb", None),
    ],
)
def test_a_plain_roster_is_matched_by_id_or_name(tmp_path, name, id):
    lines = "Name;ID\nÉtudiant 01;s001\nStudent 02;s002\nStudent 02 B;s003"
    (tmp_path / "roster.csv").write_text(lines, encoding="cp1252")
    student = read_roster(tmp_path / "roster.csv").find(Submission(name), "3_light_tails")
    assert (student and student.id) == id


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2", b"PK\x03\x04\0\0"])
def test_a_file_that_is_no_roster_is_refused(tmp_path, content):
    (tmp_path / "roster.csv").write_bytes(content)
    with pytest.raises(ValueError, match=r"roster\.csv"):
        read_roster(tmp_path / "roster.csv")
