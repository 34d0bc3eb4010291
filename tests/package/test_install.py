"""Install the library as a user would: in a fresh environment, away from the checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tools.build import ROOT

CHECKS = """
import importlib.util, pathlib, sys
package = pathlib.Path(rl.__file__).parent
assert pathlib.Path(sys.prefix) in package.parents and (package / "py.typed").exists()
assert package in rl.data_path("networks/bridge_beta.csv").parents
assert not any(map(importlib.util.find_spec, ["sphinx", "jupyter_book", "networkx", "dask"]))
assert not list(package.rglob("*.ipynb"))
print(rl.published.verdicts("vazdar_3.3").verdict.value_counts()["differs"], "rows differ")
"""


def run(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A Git repository of the working files, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("rarelib", "data"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Test"]):
        run("git", *command, folder=folder)
    return folder


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_readme_example_runs_once_installed(route, repository, tmp_path):
    uv, python = [sys.executable, "-m", "uv"], tmp_path / "env/bin/python"
    run(*uv, "venv", "--python", sys.executable, "env", folder=tmp_path)
    pins = tmp_path / "pins.txt"
    pins.write_text((ROOT / "requirements.txt").read_text().replace("-e .", ""))
    install = [*uv, "pip", "install", "--python", python, "-c", pins]
    if route == "wheel":
        run(
            *uv, "build", "--wheel", "--python", python, "-o", tmp_path, repository, folder=tmp_path
        )
        run(*install, *tmp_path.glob("*.whl"), folder=tmp_path)
    else:
        # pip installs the project itself; uv only saves it the time of fetching NumPy and the rest.
        run(*install, "pip", "-r", repository / "pyproject.toml", folder=tmp_path)
        run(python, "-m", "pip", "install", f"git+{repository.as_uri()}", folder=tmp_path)

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example, shown = re.search(r"```python\n(.*?)```.*?```text\n(.*?)```", readme, re.S).groups()
    assert run(python, "-c", example + CHECKS, folder=tmp_path) == shown + "5 rows differ\n"
