"""Find the notebooks in a folder or a bulk download, and read from their names who sent them.

Nothing is unpacked under the name that an archive gives it: a notebook is copied to a numbered
file, and its name is only a label. So no name can lead out of the scratch folder.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

MAX_NOTEBOOK = 50 * 2**20  # a notebook full of plots has a few megabytes
MAX_DEPTH = 3  # the download, a student's zip, and a zip in that
# The bytes, and the number of notebooks and zips, that may come out of one archive.
CLASS_ALLOWANCE = (4 * 2**30, 10_000)
STUDENT_ALLOWANCE = (200 * 2**20, 20)
RESULTS_PREFIX = "results_"

# As built in Canvas's lib/content_zipper.rb and Moodle's mod/assign/classes/downloader.php.
# A Canvas name may hold combining accents, which are no word characters to Python.
_FILE = r"_(?:(?P<file>\d+)_|(?:text|link)\.html$)"
_NAMES = {
    "moodle": re.compile(r"(?P<name>[^_]+)(?:_(?P<id>\d+))?_assignsubmission_[a-z]+"),
    "anonymous": re.compile(rf"(?:LATE_)?(?P<name>anon_(?P<id>[^\W_]{{5}})){_FILE}"),
    "canvas": re.compile(rf"(?P<name>[\w\x80-\U0010ffff]*?)(?:_LATE)?_(?P<id>\d+){_FILE}"),
}
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


@dataclass(frozen=True)
class Student:
    name: str
    id: str = ""
    platform: str = ""  # "canvas" or "moodle" if `id` is that platform's, or Canvas's "anonymous"


@dataclass(frozen=True)
class Submission:
    """One file that was handed in. A notebook has a `path`, and anything else a `problem`."""

    name: str
    path: Path | None = None
    problem: str = ""
    student: Student | None = None
    prefix: str = ""  # what the platform put before the student's own name for the file


@dataclass
class _Allowance:
    size: int
    files: int


def collect(source: Path, scratch: Path) -> list[Submission]:
    """Return every file in a folder or a zip, and in the zips within it."""
    if source.is_dir():
        found = list(_in_folder(source, scratch))
    elif zipfile.is_zipfile(source):
        found = list(_in_archive(source, "", scratch, _Allowance(*CLASS_ALLOWANCE), 1))
    else:
        raise ValueError(f"There is no folder {source}, nor a readable zip of that name.")
    return _identify(sorted(found, key=lambda submission: submission.name.split("/")))


def _in_folder(folder: Path, scratch: Path) -> Iterator[Submission]:
    ours = {path.parent for path in folder.rglob(f"{RESULTS_PREFIX}*/automatic_marks.json")}
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        if not path.is_file() or _is_clutter(name) or ours & set(path.parents):
            continue
        if path.suffix.lower() == ".zip":
            limits = STUDENT_ALLOWANCE if _sender(name) else CLASS_ALLOWANCE
            yield from _in_archive(path, name, scratch, _Allowance(*limits), 1)
        elif problem := _refusal(name, path.stat().st_size):
            yield Submission(name, problem=problem)
        else:
            yield Submission(name, path)


def _in_archive(
    file: Path | io.BytesIO, label: str, scratch: Path, allowance: _Allowance, depth: int
) -> Iterator[Submission]:
    try:
        archive = zipfile.ZipFile(file)
    except _UNREADABLE:
        yield Submission(label, problem="it is a damaged zip")
        return
    with archive:
        for member in archive.infolist():
            parts = [part for part in re.split(r"[/\\]", _name(member)) if part.strip(".")]
            name = "/".join([label, *parts] if label else parts)
            if member.is_dir() or _is_clutter(name):
                continue
            if problem := _refusal(name, member.file_size) or _charge(member, allowance):
                yield Submission(name, problem=problem)
                continue
            try:
                with archive.open(member) as stream:
                    data = stream.read(member.file_size)
            except _UNREADABLE:
                yield Submission(name, problem="it is damaged or has a password")
                continue
            if name.lower().endswith(".ipynb"):
                path = scratch / f"{sum(1 for _ in scratch.iterdir())}.ipynb"
                path.write_bytes(data)
                yield Submission(name, path)
            elif depth < MAX_DEPTH:
                # Each student has an allowance, so that none can use up the class's.
                share = _Allowance(*STUDENT_ALLOWANCE) if depth == 1 else allowance
                yield from _in_archive(io.BytesIO(data), name, scratch, share, depth + 1)
            else:
                yield Submission(name, problem="it lies in too many zips")


def _name(member: zipfile.ZipInfo) -> str:
    """Return a member's name. Some programs write UTF-8 without setting the flag that says so."""
    try:
        return member.filename.encode("cp437").decode()
    except UnicodeError:
        return member.filename


def _refusal(name: str, size: int) -> str:
    if not name.lower().endswith((".ipynb", ".zip")):
        return "it is no .ipynb file"
    limit = MAX_NOTEBOOK if name.lower().endswith(".ipynb") else STUDENT_ALLOWANCE[0]
    return f"it is larger than {limit >> 20} MB" if size > limit else ""


def _charge(member: zipfile.ZipInfo, allowance: _Allowance) -> str:
    # Python bounds what it inflates only for the usual method.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return "it is compressed in an unusual way"
    if member.file_size > allowance.size or not allowance.files:
        return "its zip holds too much"
    allowance.size -= member.file_size
    allowance.files -= 1
    return ""


def _is_clutter(name: str) -> bool:
    return any(p.startswith(".") or p in ("__MACOSX", "__pycache__") for p in name.split("/"))


def _sender(name: str) -> tuple[Student, re.Match[str]] | None:
    """Read the outermost part that a platform named: students choose the ones within it."""
    for part in name.split("/"):
        for platform, pattern in _NAMES.items():
            if match := pattern.match(part):
                return Student(match["name"], match["id"] or "", platform), match
    return None


def _identify(found: list[Submission]) -> list[Submission]:
    senders = [_sender(submission.name) for submission in found]
    # Names such as hw_3_2026_a.ipynb look like Canvas's, but its numbers are never shared.
    canvas = [match for student, match in filter(None, senders) if student.platform == "canvas"]
    files = {(match["file"], match.string) for match in canvas if match["file"]}
    people = {(match["id"], match["name"]) for match in canvas}
    genuine = len(dict(files)) == len(files) and len(dict(people)) == len(people)
    for place, sender in enumerate(senders):
        if sender and (genuine or sender[0].platform != "canvas"):
            found[place] = replace(found[place], student=sender[0], prefix=sender[1][0].rstrip("_"))
    return found
