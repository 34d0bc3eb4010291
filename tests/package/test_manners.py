"""The library leaves the process that imports it as it was, and its parts depend one way."""

import ast
import importlib
import inspect
import pickle
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import rarelib as rl

ROOT = Path(rl.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in sorted(ROOT.rglob("*.py"))
}
IMPORT = """
import sys, tracemalloc, numpy, scipy.stats
tracemalloc.start()
import rarelib
now, peak = tracemalloc.get_traced_memory()
assert peak - now < 2**24, "a large block was freed, which retunes the allocator"
assert not {"pandas", "matplotlib", "openpyxl"} & set(sys.modules), "a heavy package was loaded"
"""


def test_importing_loads_no_heavy_package_and_leaves_the_allocator_alone():
    done = subprocess.run([sys.executable, "-c", IMPORT], cwd=ROOT.parent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("call", ["catch_warnings", "simplefilter", "filterwarnings", "seterr"])
def test_nothing_changes_state_that_threads_share(call):
    assert [name for name, source in SOURCES.items() if f"{call}(" in source] == []


def imports(name):
    for node in ast.walk(ast.parse(SOURCES[name])):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_scipys_private_modules_are_not_imported():
    used = {target for name in SOURCES for target in imports(name)}
    assert [target for target in used if target.startswith("scipy") and "._" in target] == []


@pytest.mark.parametrize(
    ("layer", "above"),
    [
        ("core", ("methods", "models", "exact")),
        ("laws", ("methods", "models", "exact")),
        ("methods", ("models", "exact")),
        ("exact", ("methods", "core._run")),
    ],
)
def test_imports_run_one_way(layer, above):
    names = [name for name in SOURCES if name.startswith(f"rarelib.{layer}.")]
    forbidden = tuple(f"rarelib.{part}" for part in above)
    assert [
        (n, target) for n in names for target in imports(n) if target.startswith(forbidden)
    ] == []


def test_a_class_or_type_name_has_one_meaning():
    definition = re.compile(r"^class ([A-Z]\w*)|^([A-Z][a-z]\w*)(?:: TypeAlias)? =", re.MULTILINE)
    names = Counter(
        "".join(found) for text in SOURCES.values() for found in definition.findall(text)
    )
    assert names["Estimate"] == names["Floats"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_the_docs_name_only_modules_that_exist():
    project = ROOT.parent
    folders = ("rarelib", "tests", "tools", "benchmarks", "calibration")
    files = [path.as_posix() for folder in folders for path in (project / folder).rglob("*.py")]
    texts = [*SOURCES.values(), *(p.read_text("utf-8") for p in project.glob("docs/*.md"))]
    named = {name for text in texts for name in re.findall(r"`([\w/]+\.py)`", text)}
    assert "core/_run.py" in named
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []


def test_every_exception_survives_pickling():
    modules = [importlib.import_module(name.removesuffix(".__init__")) for name in SOURCES]
    kinds = {
        kind
        for module in modules
        for _, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, BaseException) and kind.__module__.startswith("rarelib")
    }
    assert rl.published.TableMismatch in kinds
    for kind in kinds:
        own = inspect.isfunction(kind.__init__)
        error = kind(*[1.5] * (len(inspect.signature(kind).parameters) if own else 1))
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (kind, str(error), vars(error))
