"""Every likely slip fails both the visible and the hidden test, and not by luck.

A check compares a mean of n independent, damped terms with a limit, so one run also shows how far
that mean is from the limit in its own standard errors. A slip that passed on 1% of seeds would lie
2.33 beyond the limit on average, and would show `SURE` of them once in 8,000 runs. So by default
a check fails only by that margin. To count the passes of the unaltered checks instead:

    SLIP_SEEDS=100 .venv/bin/pytest tests/assignments/test_fair_marks.py -s
"""

import ast
import importlib
import os
import re

import numpy as np
import pytest
from mutants import MUTANTS

from tools.assignments.outline import MASTERS, find_masters, read_outline

SURE = 6
SEEDS = int(os.environ.get("SLIP_SEEDS", "0"))
OUTLINES = {int(master.name[0]): read_outline(master) for master in find_masters(MASTERS)}
SLIPS = [
    pytest.param((*key, right, wrong), id=f"{key[0]}-{key[1]}-{name}")
    for key, slips in MUTANTS.items()
    for name, right, wrong in slips
]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def solution(number):
    """Return the imports and functions of a master, without its demonstrations."""
    parts = OUTLINES[number].parts
    cells = [part.source for part in parts if part.kind == "code" and part.block != "tests"]
    kept = ast.Import | ast.ImportFrom | ast.FunctionDef
    return "\n".join(
        ast.get_source_segment(cell, node)
        for cell in cells
        for node in ast.parse(cell).body
        if isinstance(node, kept)
    )


def checks(number, question):
    """Return the visible and the hidden cell, each of which ends by calling its test."""
    parts = OUTLINES[number].parts
    return [part.source for part in parts if (part.question, part.block) == (question, "tests")]


def is_passed(cell, namespace):
    try:
        exec(cell, namespace)
    except AssertionError:
        return False
    except (ValueError, IndexError):
        # An error needs no luck, but in an estimator it would mean that the mutant is miswritten.
        assert not re.search(r"_terms\b", cell)
        return False
    return True


@pytest.fixture
def marking(monkeypatch):
    monkeypatch.syspath_prepend(MASTERS)
    return importlib.import_module("marking")


@pytest.fixture
def only_sure_failures(marking, monkeypatch):
    check_terms, check_sampler = marking.check_terms, marking.check_sampler

    def check_terms_surely(terms, exact, target):
        rows = marking.evidence(terms, exact, target)
        if (np.abs(rows.mean(axis=1)) - 1 > SURE * rows.std(axis=1) / len(terms) ** 0.5).any():
            check_terms(terms, exact, target)

    def check_sampler_surely(*args, cdf):
        # A hundredth of the draws make the tolerance ten times as wide.
        check_sampler(*args, cdf=cdf, n=1_000)

    monkeypatch.setattr(marking, "check_terms", check_terms_surely)
    monkeypatch.setattr(marking, "check_sampler", check_sampler_surely)


def test_every_question_has_three_slips():
    marked = {
        (number, question)
        for number, outline in OUTLINES.items()
        for question in outline.questions
        if question not in outline.written
    }
    assert {key for key, slips in MUTANTS.items() if len(slips) >= 3} == marked


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_fails_both_tests(request, monkeypatch, slip):
    request.getfixturevalue("marking" if SEEDS else "only_sure_failures")
    number, question, right, wrong = slip
    source, namespace = solution(number), {}
    assert source.count(right) == 1
    exec(source.replace(right, wrong), namespace)
    seeds, passes = SEEDS or 1, []
    for cell in checks(number, question):
        passes.append(0)
        for seed in range(seeds):
            monkeypatch.setenv("MARKING_SEED", str(seed))
            passes[-1] += is_passed(cell, namespace)
    visible, hidden = passes
    print(f"\n{request.node.callspec.id}: passed {visible} visible, {hidden} hidden, of {seeds}")
    assert max(visible, hidden) <= seeds / 100
