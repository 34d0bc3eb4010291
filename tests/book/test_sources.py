import re

import nbformat
import pandas as pd
import pytest

import rarelib as rl
from tools import notebooks
from tools.build import ROOT, listed_pages

PAGES = notebooks.pages()
CHAPTERS = [page for page in PAGES if page.name[0].isdigit()]


def stem(page):
    return page.stem


@pytest.mark.parametrize("page", PAGES, ids=stem)
def test_notebook_is_in_step_with_its_markdown(page):
    assert notebooks.in_step(page), "run make notebooks"


@pytest.mark.parametrize("page", PAGES, ids=stem)
def test_notebook_was_run_and_holds_no_images(page):
    notebook = nbformat.read(page.with_suffix(".ipynb"), 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert "image/png" not in nbformat.writes(notebook)


def test_every_notebook_is_in_the_contents():
    listed = {ROOT / page for page in listed_pages() if page.suffix == ".ipynb"}
    assert listed == {page.with_suffix(".ipynb") for page in PAGES}


@pytest.mark.parametrize("page", CHAPTERS, ids=stem)
def test_chapter_has_captioned_figures_and_solved_exercises(page):
    cells = notebooks.from_markdown(page).cells
    figures = [cell.metadata.get("mystnb", {}) for cell in cells if "plt.show()" in cell.source]
    assert len(figures) >= 5
    assert all(figure["figure"]["caption"] and figure["image"]["alt"] for figure in figures)
    text = page.read_text(encoding="utf-8")
    exercises = re.findall(r"\{exercise(?:-start)?\}.*\n:label: (\S+)", text)
    assert len(exercises) >= 4
    assert re.findall(r"\{solution(?:-start)?\} (\S+)\n:class: dropdown", text) == exercises


@pytest.mark.parametrize("page", PAGES, ids=stem)
def test_page_uses_only_public_names(page):
    assert not re.search(r"from rarelib\.|import rarelib\.|rl\.(\w+\.)*_", page.read_text("utf-8"))


@pytest.mark.parametrize("table", list(rl.published.tables().itertuples()), ids=lambda t: t.Index)
def test_every_published_table_is_rerun_in_its_chapter(table):
    notebook = nbformat.read(CHAPTERS[table.chapter - 1].with_suffix(".ipynb"), 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    printed = pd.read_csv(rl.data_path(f"published/{table.Index}.csv"), dtype=str).reported
    assert [figure for figure in printed if f"<td>{figure}</td>" not in shown] == []


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r":: (rarelib[\w.]*)", (ROOT / "book/reference/api.md").read_text("utf-8"))
    public = {
        f"{package.__name__}.{name}"
        for package in (rl, rl.exact, rl.plots, rl.published)
        for name in package.__all__
    }
    assert set(listed) == public - {"rarelib.exact", "rarelib.plots", "rarelib.published"}


@pytest.mark.parametrize("page", CHAPTERS, ids=stem)
def test_every_labelled_formula_has_a_test(page):
    text = page.read_text(encoding="utf-8")
    theorems = re.findall(r"\{prf:(?:theorem|proposition|lemma|corollary)\}.*\n:label: (\S+)", text)
    equations = re.findall(r"\{math\}\n:label: (\S+)", text)
    tests = (ROOT / f"tests/book/formulas/test_chapter_{page.name[:2]}.py").read_text("utf-8")
    assert equations
    assert [label for label in theorems + equations if f"`{label}`" not in tests] == []
