"""Run one submission, in a process of its own, and report each step before taking it.

A step is a top-level statement of the notebook or the tests of one question. If a step hangs or
kills the process, the parent knows which it was, and starts again without it.
"""

import ast
import contextlib
import importlib
import multiprocessing
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import Mock

import matplotlib
import otter
from IPython.core.inputtransformer2 import TransformerManager
from otter.test_files import ExceptionTestFile

# Imported once for all submissions, and before any clock starts.
PRELOADED = ["scipy.stats", "matplotlib.pyplot", "pandas", "rarelib", __name__]
MEMORY_LIMIT = 4 * 2**30
_WRAPPING_MAGIC = re.compile(r"\A\s*%%(?:time|capture)\b.*|^([ \t]*)%time[ \t]+", re.MULTILINE)


class Outcome(NamedTuple):
    points: float = 0
    note: str = ""


def run(
    cells: list[str], instructor: Path, folder: Path, seed: int, skip: set[str], parent: Connection
) -> None:
    """Send the parent each step's name and then its `Outcome`, and None at the end."""
    _prepare(instructor, folder, seed)
    namespace = {"__name__": "__main__", "display": Mock(), "get_ipython": Mock()}
    steps = list(_statements(cells))
    for path in sorted((instructor / "tests").glob("*.py")):
        steps.append((path.stem, partial(_mark, ExceptionTestFile.from_file(str(path)))))
    for name, step in steps:
        if name not in skip:
            parent.send(name)
            try:
                outcome = step(namespace) or Outcome()
            except BaseException as error:
                outcome = Outcome(note=f"{type(error).__name__}: {error}")
            parent.send(outcome)
    parent.send(None)


def _prepare(instructor: Path, folder: Path, seed: int) -> None:
    if sys.platform != "win32":
        import resource

        # A group of its own lets the parent stop whatever the submission starts.
        os.setsid()
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.chdir(folder)
    for stream in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    matplotlib.use("Agg")
    sys.path.insert(0, str(instructor))
    for module in [*PRELOADED, "exact_values"]:
        importlib.import_module(module)
    os.environ[importlib.import_module("marking").SEED_VARIABLE] = str(seed)
    # The notebook's own `grader.check` cells would only repeat the visible tests.
    otter.Notebook = Mock()


def _exit_with_parent() -> None:
    """Keep an endless submission from outliving a grader that was killed."""
    multiprocessing.parent_process().join()
    os._exit(1)


def _statements(cells: list[str]) -> Iterator[tuple[str, Callable[[dict[str, Any]], None]]]:
    for number, source in enumerate(cells, start=1):
        name = f"code cell {number}"
        try:
            plain = TransformerManager().transform_cell(_WRAPPING_MAGIC.sub(r"\1", source))
            statements = ast.parse(plain, name).body
        except Exception:
            # Running it puts the syntax error in the notes.
            yield name, partial(exec, source)
            continue
        for place, statement in enumerate(statements, start=1):
            yield f"{name}, statement {place}", partial(_execute, statement, name)


def _execute(statement: ast.stmt, name: str, namespace: dict[str, Any]) -> None:
    exec(compile(ast.Module([statement], []), name, "exec"), namespace)


def _mark(tests: ExceptionTestFile, namespace: dict[str, Any]) -> Outcome:
    tests.run(namespace)
    for result in tests.test_case_results:
        if not result.passed:
            # Otter's message has a heading, the place and the line of the test before the error.
            reason = " ".join(result.message.splitlines()[3:]).removeprefix("AssertionError: ")
            kind = "hidden" if result.test_case.hidden else "visible"
            return Outcome(tests.score, f"{kind} test failed. {reason}")
    return Outcome(tests.score)
