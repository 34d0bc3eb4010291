"""Build the website or the PDF with warnings as errors, and check that it was written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tools.addresses import site_address
from tools.assignments.self_study import write_self_study
from tools.execution import execute
from tools.lite import build_lite
from tools.portable import write_notebooks
from tools.slides import write_slides
from tools.sources import ROOT, SITE, listed_pages, pages_with_code, settings

PDF = ROOT / "_build" / "latex" / "rare-event-simulation.pdf"
_TEX_PACKAGES = (
    "texlive-xetex texlive-latex-extra texlive-fonts-recommended tex-gyre fonts-freefont-otf "
    "latexmk xindy"
)


def html() -> None:
    execute(pages_with_code())
    # Start afresh, so that no page outlives its source.
    shutil.rmtree(SITE, ignore_errors=True)
    pages = [SITE / page.with_suffix(".html") for page in listed_pages()]
    _sphinx([], [SITE / "index.html", *pages])
    write_notebooks(site_address(settings()))
    write_self_study(SITE / "assignments")
    write_slides()
    build_lite(settings()["pyodide_url"])
    print(f"Wrote {SITE.relative_to(ROOT) / 'index.html'}")


def pdf() -> None:
    if not all(map(shutil.which, ["xelatex", "latexmk", "xindy"])):
        sys.exit(f"The PDF needs XeTeX. On Debian or Ubuntu: apt-get install {_TEX_PACKAGES}")
    PDF.unlink(missing_ok=True)
    execute(pages_with_code())
    _sphinx(["--builder", "pdflatex"], [PDF])
    print(f"Wrote {PDF.relative_to(ROOT)}")


def _sphinx(options: list[str], expected: list[Path]) -> None:
    for folder in (".doctrees", "jupyter_execute"):  # the site and the PDF read pages differently
        shutil.rmtree(ROOT / "_build" / folder, ignore_errors=True)
    program = shutil.which("jupyter-book", path=Path(sys.executable).parent) or "jupyter-book"
    command = [program, "build", str(ROOT), "-W", "-n", "--keep-going", *options]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}  # this checkout's tools and library
    if subprocess.run(command, stdin=subprocess.DEVNULL, env=environment, check=False).returncode:
        sys.exit("The build failed; the messages above say where.")
    if missing := [str(path.relative_to(ROOT)) for path in expected if not path.exists()]:
        sys.exit(f"The build wrote no {', '.join(missing)}.")


if __name__ == "__main__":
    if sys.argv[1:] not in (["html"], ["pdf"]):
        sys.exit("Use: python -m tools.build html|pdf")
    html() if sys.argv[1] == "html" else pdf()
