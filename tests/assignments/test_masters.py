"""The five assignments: who earns the marks, who loses them, and what stays secret."""

import inspect
import itertools
import json
import re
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

ROOT = MASTERS.parents[1]
NUMBERS = [1, 2, 3, 4, 5]

# Each is one slip in the solution: the assignment, the question, the right code and the wrong.
FORGOTTEN_RATIOS = [
    (1, "q2", "return weight * (failed", "return (failed"),
    (1, "q2", "(1 - p) / (1 - q)", "1"),
    (1, "q4", "return weight * (down", "return (down"),
    (1, "q5", "return weight * (down", "return (down"),
    (2, "q5", " * np.exp(theta @ theta / 2 - normals @ theta)", ""),
    (2, "q6", "x) * weight", "x)"),
    (3, "q2", "np.exp(slot * kappa - theta * backlog[over])", "1"),
    (3, "q3", "slot * kappa - theta", "-theta"),
    (3, "q5", " * np.exp(tilted_rates(theta).sum() - rate - theta * volume)", ""),
    (3, "q6", " * h[0] / h[state]", ""),
    (5, "q3", " * np.exp(log_weights)", ""),
    (5, "q6", " * np.exp(-log_mixture)", ""),
]
OTHER_SLIPS = [
    (1, "q5", "np.append(1, onward / (onward + back))", "np.ones(k)"),
    (1, "q5", "np.append(1, onward / (onward + back))", "np.full(k, 0.97)"),
    (2, "q3", "(np.arange(10) + rng.random((n, 10))) / 10", "rng.random((n, 11))"),
    (3, "q2", "slot += 1", "slot += 1; buffer -= slot == 1"),
    (3, "q3", "max(in_time, lundberg_root(rate, capacity))", "lundberg_root(rate, capacity)"),
    (3, "q3", "max(in_time, lundberg_root(rate, capacity))", "in_time"),
    (4, "q1", "np.maximum(largest, x - rest))\n        for", "x + 0 * rest)\n        for"),
    (4, "q5", "return rate * tail", "return rng.poisson(rate, n) * tail"),
    (4, "q6", "(others + 1) *", "others *"),
    (5, "q6", "special.softmax(kappa - theta * deadline)", "np.eye(len(means))[-1]"),
]

# Right methods that differ from the solution's.
OTHER_METHODS = {
    (1, "q2"): """
def loss_terms(p, k, n, rng):
    q = np.minimum(k * p / p.sum(), 0.9)
    failed = rng.random((n, len(p))) < q
    return np.where(failed, p / q, (1 - p) / (1 - q)).prod(axis=1) * (failed.sum(axis=1) >= k)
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


@pytest.mark.parametrize(("number", "question", "right", "wrong"), FORGOTTEN_RATIOS + OTHER_SLIPS)
def test_a_slip_loses_the_marks_and_the_student_is_told(built, number, question, right, wrong):
    source = definitions(built[number])
    assert source.count(right) == 1
    namespace = run(source.replace(right, wrong))
    for case in cases(built[number], question):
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


def test_the_site_and_the_wheel_hold_no_secret():
    config = yaml.safe_load((ROOT / "_config.yml").read_text(encoding="utf-8"))
    assert "book/assignments/**" in config["exclude_patterns"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    # The site's sources stand in for it until it has been built.
    folders = [*wheel["packages"], *wheel["force-include"], "_build/html", "book/reference"]
    files = [path for name in folders for path in (ROOT / name).rglob("*") if path.is_file()]
    files += (ROOT / "book").glob("*.md")
    assert [path for path in files if "assignments" in path.relative_to(ROOT).parts] == []
    kinds = (".py", ".md", ".ipynb", ".html", ".txt")
    published = "\n".join(readable(path) for path in files if path.suffix in kinds)
    # A short line of NumPy can turn up in a chapter by chance.
    lines = [line for number in NUMBERS for line in secrets(number) if len(line) > 70]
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
