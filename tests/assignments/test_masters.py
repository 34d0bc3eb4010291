"""The six assignments: who earns the marks, who loses them, and what stays secret."""

import ast
import inspect
import itertools
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jupytext
import nbformat
import numpy as np
import pytest
import yaml

pytest.importorskip("otter", reason="needs requirements-instructor.txt, which make test installs")

from tools.assignments.grading import grade
from tools.assignments.masters import MASTERS, build, find_masters
from tools.assignments.outline import read_outline
from tools.assignments.self_study import write_self_study
from tools.assignments.written import PLACEHOLDER, Piece, find_answer

ROOT = MASTERS.parents[1]
NUMBERS = [1, 2, 3, 4, 5, 6]

# Right methods that differ from the solution's.
OTHER_METHODS = {
    (1, "q2"): """
def loss_terms(p, k, n, rng):
    q = np.minimum(k * p / p.sum(), 0.9)
    failed = rng.random((n, len(p))) < q
    return np.where(failed, p / q, (1 - p) / (1 - q)).prod(axis=1) * (failed.sum(axis=1) >= k)
""",
    (1, "q4"): """
def incident_terms(m, k, r, n, rng):
    return biased_incidents(failure_chances(m, k, r), np.full(k, 0.75), n, rng)
""",
    (2, "q2"): """
def controlled_terms(forwards, sigmas, rho, cost, n, rng):
    s1, s2 = prices(forwards, sigmas, rho, rng.standard_normal((n, 2)))
    payoff = np.maximum(s1 - s2 - cost, 0)
    control = np.maximum(s1 - s2, 0) - exchange_price(forwards, sigmas, rho)
    return payoff - np.polyfit(control, payoff, 1)[0] * control
""",
    (2, "q3"): "stratified_terms = combined_terms",
    (3, "q2"): """
def overflow_terms(rate, capacity, buffer, n, rng):
    return bursty_terms([[1]], [rate], capacity, buffer, n, rng)
""",
    (4, "q4"): """
def layer_terms(alphas, scales, x, width, n, rng):
    stretch = np.log1p(width / x)
    y = x * np.exp(stretch * (np.arange(4)[:, None] + rng.random((4, n))) / 4)
    return stretch * (y * total_terms(alphas, scales, y, n, rng)).mean(axis=0)
""",
    (4, "q5"): """
def year_terms(rate, alpha, scale, x, n, rng):
    counts = rng.poisson(rate, n)
    others = np.maximum(counts - 1, 0)
    rest, largest = sum_and_largest(others, scale * rng.pareto(alpha, others.sum()))
    usual = counts * tail(alpha, scale, np.maximum(largest, x - rest))
    return usual - (counts - rate) * tail(alpha, scale, x)
""",
    (5, "q1"): """
def journey_time(across, down):
    def onward(day, i, j):
        east = [across[day, i, j] + onward(day, i, j + 1)] if j < across.shape[2] else []
        south = [down[day, i, j] + onward(day, i + 1, j)] if i < down.shape[1] else []
        return min(east + south, default=0)

    return [onward(day, 0, 0) for day in range(len(across))]
""",
    (5, "q3"): "tuned_terms = cut_terms",
}


@pytest.fixture(autouse=True)
def helpers_of_the_masters(monkeypatch):
    monkeypatch.syspath_prepend(MASTERS)
    monkeypatch.setenv("MARKING_SEED", "1")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    out = tmp_path_factory.mktemp("assignments")
    return {number: build(find_masters(MASTERS, str(number))[0], out) for number in NUMBERS}


def definitions(assignment):
    """Return the solution's code, without the cells that only call the grader or draw."""
    cells = nbformat.read(assignment.solution, 4).cells
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    return "\n".join(text for text in code if "grader" not in text and "plt.show" not in text)


def run(source):
    namespace = {}
    exec(source, namespace)
    return namespace


def cases(assignment, question):
    visible, hidden = (case.body for case in assignment.questions()[question].test_cases)
    assert hidden.hidden and not visible.hidden
    return visible, hidden


def marked_name(case):
    (name,) = inspect.signature(case.test_func).parameters
    return name


def test_there_is_a_master_for_each_part_of_the_book():
    parts = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))["parts"]
    titles = [part["caption"].lower().replace(" ", "_") for part in parts if part.get("numbered")]
    expected = [f"{number}_{title}" for number, title in zip(NUMBERS, titles, strict=True)]
    assert [master.stem for master in find_masters(MASTERS)] == expected


@pytest.mark.parametrize("number", NUMBERS)
def test_the_solution_scores_everything_and_the_blank_nothing(built, number):
    assignment = built[number]
    solution = grade(assignment, assignment.solution, seed=number)
    assert (solution.percent, solution.possible, solution.notes) == (100, 80, {})
    blank = grade(assignment, assignment.blank, seed=number)
    assert blank.percent == 0
    assert all("returned nothing" in blank.notes[question] for question in blank.points)


@pytest.mark.parametrize("number", NUMBERS)
def test_memorised_answers_pass_the_visible_tests_only(built, number):
    solution = run(definitions(built[number]))
    for question in built[number].questions():
        visible, hidden = cases(built[number], question)
        name, answers = marked_name(visible), []

        def record(*args, name=name, answers=answers):
            answers.append(solution[name](*args))
            return answers[-1]

        visible.call_func({name: record})
        memory = itertools.cycle(answers)

        def recite(*args, memory=memory):
            if isinstance(args[-1], np.random.Generator):
                args[-1].random(args[-2])
            return next(memory)

        visible.call_func({name: recite})
        with pytest.raises(AssertionError):
            hidden.call_func({name: recite})


@pytest.mark.parametrize("number", NUMBERS)
def test_crude_simulation_fails_every_estimator_question(built, number):
    crude = Path(__file__).with_name("crude_answers.py").read_text(encoding="utf-8")
    namespace = run(f"{definitions(built[number])}\n{crude}")
    hidden = [cases(built[number], question)[1] for question in built[number].questions()]
    estimators = [case for case in hidden if marked_name(case).endswith("_terms")]
    assert len(estimators) >= 3
    for case in estimators:
        with pytest.raises(AssertionError, match=r"biased|miss the target"):
            case.call_func(namespace)


@pytest.mark.parametrize(("number", "question"), OTHER_METHODS)
def test_another_right_method_earns_the_marks(built, number, question):
    tests = built[number].questions()[question]
    tests.run(run(f"{definitions(built[number])}\n{OTHER_METHODS[number, question]}"))
    assert tests.score == tests.possible, tests.summary()


@pytest.mark.parametrize(
    "answer",
    [
        "rl.shortest_path_tail(network, deadline, rel_error=0.02, rng=1).value",
        "rl.exact.shortest_path_tail(network, deadline)",
    ],
)
def test_handing_the_work_to_the_library_loses_the_marks(built, answer):
    namespace = run(f"""
import numpy as np
from scipy import stats
import rarelib as rl

def cut_terms(across, down, deadline, n, rng):
    arcs = [((i, j), (i, j + 1), stats.expon(0, m)) for (i, j), m in np.ndenumerate(across)]
    arcs += [((i, j), (i + 1, j), stats.expon(0, m)) for (i, j), m in np.ndenumerate(down)]
    network = rl.Network(arcs, (0, 0), (len(down), len(across[0])))
    return {answer} * rng.normal(1, 0.1, n)
""")
    with pytest.raises(AssertionError, match="but not rarelib"):
        cases(built[5], "q4")[1].call_func(namespace)


def secrets(number):
    """Return the longer lines of a master's solutions, model answers and hidden tests."""
    text = find_masters(MASTERS, str(number))[0].read_text(encoding="utf-8")
    patterns = [
        r"# BEGIN SOLUTION\n```\n\n(?!```)(.*?)```otter",
        r"# BEGIN SOLUTION(?: NO PROMPT)?\n(?!```)(.*?)# END SOLUTION",
        r"# HIDDEN\n(.*?)```",
    ]
    found = [re.findall(pattern, text, re.DOTALL) for pattern in patterns]
    assert all(found)
    open_text = re.sub("|".join(patterns), "", text, flags=re.DOTALL)
    lines = {line.strip() for line in "\n".join(itertools.chain(*found)).splitlines()}
    return {line for line in lines if len(line) > 30 and line not in open_text}


def readable(path):
    text = path.read_text(encoding="utf-8", errors="ignore")
    if path.suffix == ".ipynb":
        return text + "".join("".join(cell["source"]) for cell in json.loads(text)["cells"])
    return text


@pytest.mark.parametrize("number", NUMBERS)
def test_the_student_copy_holds_no_secret(built, number):
    assignment = built[number]
    files = [path for path in assignment.student.rglob("*") if path.is_file()]
    tests = {f"{question}.py" for question in assignment.questions()}
    assert {path.name for path in files} == {assignment.blank.name, "marking.py", *tests}
    handed_out, kept = "\n".join(map(readable, files)), readable(assignment.solution)
    assert sum(line in kept for line in secrets(number)) > 10
    assert [line for line in secrets(number) if line in handed_out] == []
    assert not re.search(r"SOLUTION|hidden=True|test_hidden|from exact_values", handed_out)
    assert (
        sum(map(int, re.findall(r"\((\d+) marks[,)]", assignment.blank.read_text("utf-8")))) == 100
    )


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("offered")
    write_self_study(folder)
    return dict(zip(NUMBERS, sorted(folder.iterdir()), strict=True))


@pytest.mark.parametrize("number", NUMBERS)
def test_the_sites_copy_holds_no_more_than_the_students(built, offered, number):
    assignment = built[number]
    files = [path for path in assignment.student.rglob("*") if path.suffix in (".py", ".ipynb")]
    handed_out = re.sub(r"\s", "", "".join(map(readable, files)))
    published = ROOT / "_build/html/assignments" / offered[number].name
    for path in filter(Path.exists, [offered[number], published]):
        assert [line for line in secrets(number) if line in readable(path)] == []
        introduction, _rules, setup, *cells = nbformat.read(path, 4).cells
        assert len(setup.source) < len((MASTERS / "marking.py").read_text("utf-8")) + 300
        tests = [cell for cell in cells if cell.source.startswith("def test_visible")]
        assert len(tests) == len(assignment.questions())
        # Otter rewrites a test's layout, so tests are compared as parsed code.
        for cell in [introduction, *cells]:
            text = ast.unparse(ast.parse(cell.source).body[0]) if cell in tests else cell.source
            assert re.sub(r"\s", "", text) in handed_out


@pytest.mark.parametrize("number", NUMBERS)
def test_the_sites_copy_runs_by_itself(built, offered, tmp_path, number):
    """With no other file, each visible test fails the blank and passes the solution."""
    cells = [
        cell.source for cell in nbformat.read(offered[number], 4).cells if cell.cell_type == "code"
    ]
    tests = [cell for cell in cells if cell.startswith("def test_visible")]
    blanks = [cell for cell in cells if cell not in tests and "plt.show" not in cell]
    script = f"""
import sys
sys.modules["otter"] = sys.modules["rarelib"] = None
for cell in {blanks!r}:
    exec(cell)
for cell in {tests!r}:
    try:
        exec(cell)
    except AssertionError as error:
        print(error)
for cell in {[definitions(built[number]), *tests]!r}:
    exec(cell)
"""
    command = [sys.executable, "-I", "-"]
    result = subprocess.run(
        command, input=script, cwd=tmp_path, capture_output=True, encoding="utf-8"
    )
    expected = ["The function returned nothing."] * 5 + ["Passed."] * 5
    assert result.stdout.splitlines()[-1:] == ["Passed."], result.stderr
    assert [line for line in result.stdout.splitlines() if line in expected] == expected


def test_a_solution_in_an_unfamiliar_form_is_not_published(tmp_path):
    master = find_masters(MASTERS, "1")[0].read_text("utf-8")
    (tmp_path / "1_a.md").write_text(master.replace("    # END SOLUTION\n", "", 1), "utf-8")
    with pytest.raises(ValueError, match="q1"):
        write_self_study(tmp_path / "site", tmp_path)


@pytest.mark.parametrize("number", NUMBERS)
def test_written_answers_are_found_and_nothing_else(built, offered, number):
    outline = read_outline(find_masters(MASTERS, str(number))[0])
    assert sum(outline.written.values()) == 20
    for path in (built[number].blank, offered[number]):
        cells = nbformat.read(path, 4).cells
        assert not any(find_answer(cells, outline, question) for question in outline.written)
        for question in outline.written:
            place = [cell.source for cell in cells].index(PLACEHOLDER)
            cells[place].source = question
            cells.insert(place + 1, nbformat.v4.new_code_cell("1 + 1"))
        for question in outline.written:
            expected = [Piece("text", question), Piece("code", "1 + 1")]
            assert find_answer(cells, outline, question) == expected


@pytest.mark.parametrize("names", [["mine.ipynb"], ["mine.ipynb", "copy of mine.ipynb"]])
def test_a_renamed_notebook_runs(built, tmp_path, monkeypatch, names):
    shutil.copytree(built[1].student, tmp_path, dirs_exist_ok=True)
    (tmp_path / built[1].blank.name).unlink()
    for name in names:
        shutil.copy(built[1].blank, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    namespace = run(f"{nbformat.read(names[0], 4).cells[0].source}\n{definitions(built[1])}")
    assert namespace["grader"].check("q6", namespace).passed_all


def test_the_instructors_page_offers_every_assignment():
    page = (ROOT / "book/reference/instructors.md").read_text(encoding="utf-8")
    links = re.findall(r'href="\.\./\.\./assignments/(\w+)\.ipynb"', page)
    assert links == [master.stem for master in find_masters(MASTERS)]


def test_the_site_and_the_wheel_hold_no_secret():
    assert "assignments" not in (ROOT / "_toc.yml").read_text(encoding="utf-8")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    # The site's sources stand in for it until it has been built.
    folders = [*wheel["packages"], *wheel["force-include"], "_build/html", "book/reference"]
    files = [path for name in folders for path in (ROOT / name).rglob("*") if path.is_file()]
    files += (ROOT / "book").glob("*.md")
    offered = {ROOT / "_build/html/assignments" / f"{m.stem}.ipynb" for m in find_masters(MASTERS)}
    found = {path for path in files if "assignments" in path.relative_to(ROOT).parts}
    assert found == (offered if (ROOT / "_build/html/index.html").exists() else set())
    kinds = (".py", ".md", ".ipynb", ".html", ".txt")
    published = "\n".join(readable(path) for path in files if path.suffix in kinds)
    # A short line of NumPy can turn up in a chapter by chance.
    lines = [line for number in NUMBERS for line in secrets(number) if len(line) > 70]
    for solutions in (MASTERS / "solutions").glob("*.md"):
        prose = re.sub(r"```.*?```", "", solutions.read_text("utf-8"), flags=re.DOTALL)
        # Typeset mathematics would not match, so compare the runs of plain words.
        lines += re.findall(r"[A-Za-z ,.]{70,}", prose)
    assert [line for line in lines if line in published] == []


def test_the_masters_pass_the_linter(tmp_path):
    for master in find_masters(MASTERS):
        jupytext.write(jupytext.read(master), tmp_path / f"{master.stem}.ipynb")
    command = [sys.executable, "-m", "ruff", "check", "--config", ROOT / "pyproject.toml"]
    # A test imports what it needs itself, since Otter moves it to a file of its own.
    result = subprocess.run([*command, "--ignore", "F811,I001", tmp_path], capture_output=True)
    assert result.returncode == 0, result.stdout.decode()


def test_the_instructor_install_changes_no_pin_of_the_book():
    def pins(name):
        return re.findall(r"^([\w.-]+)==(\S+)", (ROOT / name).read_text("utf-8"), re.MULTILINE)

    book = pins("requirements.txt")
    shared = {pin for pin in pins("requirements-instructor.txt") if pin[0] in dict(book)}
    assert shared <= set(book), "Run make instructor-pins."
