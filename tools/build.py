"""Build the website or the PDF with warnings as errors, and check that it was written."""

import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parent.parent
SITE = ROOT / "_build" / "html"
PDF = ROOT / "_build" / "latex" / "rare-event-simulation.pdf"
_TEX_PACKAGES = (
    "texlive-xetex texlive-latex-extra texlive-fonts-recommended tex-gyre fonts-freefont-otf "
    "latexmk xindy"
)


def listed_pages() -> list[Path]:
    """Return the source of every page in the table of contents, relative to the root."""
    contents = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
    chapters = [chapter["file"] for part in contents["parts"] for chapter in part["chapters"]]
    return [Path(name) for name in (contents["root"], *chapters)]


def html() -> None:
    shutil.rmtree(SITE, ignore_errors=True)  # so that no page outlives its source
    pages = [SITE / page.with_suffix(".html") for page in listed_pages()]
    _build(["--all"], [SITE / "index.html", *pages])


def pdf() -> None:
    if not all(map(shutil.which, ["xelatex", "latexmk", "xindy"])):
        sys.exit(f"The PDF needs XeTeX. On Debian or Ubuntu: apt-get install {_TEX_PACKAGES}")
    PDF.unlink(missing_ok=True)
    _build(["--builder", "pdflatex"], [PDF])


def _build(options: list[str], expected: list[Path]) -> None:
    program = shutil.which("jupyter-book", path=Path(sys.executable).parent) or "jupyter-book"
    command = [program, "build", str(ROOT), "-W", "-n", "--keep-going", *options]
    if subprocess.run(command, stdin=subprocess.DEVNULL, check=False).returncode:
        sys.exit("The build failed; the messages above say where.")
    if missing := [str(path.relative_to(ROOT)) for path in expected if not path.exists()]:
        sys.exit(f"The build wrote no {', '.join(missing)}.")
    print(f"Wrote {expected[0].relative_to(ROOT)}")


if __name__ == "__main__":
    if sys.argv[1:] not in (["html"], ["pdf"]):
        sys.exit("Use: python -m tools.build html|pdf")
    html() if sys.argv[1] == "html" else pdf()
