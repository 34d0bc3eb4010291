"""Build the website with warnings as errors, and check that every page was written."""

import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parent.parent
SITE = ROOT / "_build" / "html"


def listed_pages() -> list[Path]:
    """Return the source of every page in the table of contents, relative to the root."""
    contents = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
    chapters = [chapter["file"] for part in contents["parts"] for chapter in part["chapters"]]
    return [Path(name) for name in (contents["root"], *chapters)]


def main() -> None:
    command = ["jupyter-book", "build", str(ROOT), "--all", "-W", "-n", "--keep-going"]
    if subprocess.run(command, check=False).returncode:
        sys.exit("The build failed; the messages above say where.")
    expected = [Path("index.html"), *(page.with_suffix(".html") for page in listed_pages())]
    if missing := [str(page) for page in expected if not (SITE / page).exists()]:
        sys.exit(f"The build wrote no {', '.join(missing)}.")


if __name__ == "__main__":
    main()
