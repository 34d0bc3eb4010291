"""Read the listed pages and nothing else, with the outputs that `tools.execution` holds."""

from pathlib import Path

import nbformat
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config

from tools.execution import cached, executed
from tools.extensions.pdf import for_paper
from tools.sources import listed_pages


def _read_only_listed_pages(app: Sphinx, config: Config) -> None:
    # Naming what to read, and not what to skip, keeps out masters and any stray notebook.
    config.include_patterns = [page.as_posix() for page in listed_pages()]


def _supply_outputs(app: Sphinx, name: str, text: list[str]) -> None:
    source = Path(app.env.doc2path(name))
    if source.suffix == ".ipynb":
        page = source.with_suffix(".md")
        notebook = executed(page)
        if app.builder.format == "latex":
            for_paper(notebook)
        text[0] = nbformat.writes(notebook)
        app.env.note_dependency(str(page))
        app.env.note_dependency(str(cached(page)))


def _list_the_index(app: Sphinx, doctree: nodes.document) -> None:
    """End the navigation with the index, which `_toc.yml` cannot name since it has no source."""
    if app.env.docname == app.config.root_doc:
        *_, appendices = doctree.findall(addnodes.toctree)
        appendices["entries"].append(("Index", "genindex"))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", _read_only_listed_pages)
    app.connect("source-read", _supply_outputs)
    app.connect("doctree-read", _list_the_index, priority=400)  # before Sphinx collects the trees
    return {"parallel_read_safe": True}
