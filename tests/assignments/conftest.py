import importlib.util
from pathlib import Path

import pytest

# Otter is an optional install. `make test` adds it, so only a bare pytest leaves these out.
collect_ignore_glob = [] if importlib.util.find_spec("otter") else ["test_*.py"]


@pytest.fixture(autouse=True)
def helpers_of_the_masters(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "book" / "assignments")
    monkeypatch.setenv("MARKING_SEED", "1")
