"""Make the PDF say what the site says: the same numbers, real tables, and each slider's setting."""

from functools import partial

from bs4 import BeautifulSoup, Tag
from docutils import nodes
from nbformat import NotebookNode
from sphinx.application import Sphinx
from sphinx.util.texescape import escape
from sphinx_exercise.nodes import exercise_enumerable_node
from sphinx_exercise.utils import get_node_number
from sphinx_proof.nodes import proof_node

from tools.sources import code_cells, is_slider

_ROWS = 40  # a table cannot break across pages, so a long one is cut into pieces of this many


def for_paper(notebook: NotebookNode) -> None:
    """Replace what only HTML can show."""
    for cell in code_cells(notebook):
        for output in cell.outputs:
            page = BeautifulSoup(output.get("data", {}).get("text/html", ""), "html.parser")
            if page.thead:
                output.data["text/latex"] = _tabular(page)
            elif is_slider(cell) and page.label:
                cell.metadata.mystnb.figure.caption += (
                    f" (The website has a slider here. Shown: {page.label.text}.)"
                )


def _tabular(table: Tag) -> str:
    width = sum(int(cell.get("colspan", 1)) for cell in table.thead.tr(["th", "td"]))
    head = "".join(_row(row, width) for row in table.thead("tr") if row.text.strip())
    head += r"\midrule " if head else ""
    rows = [_row(row, width) for row in table.tbody("tr")]
    return "\n".join(
        r"\par\smallskip\noindent\adjustbox{max width=\linewidth}{\small"
        rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}\toprule {head}"
        rf"{''.join(rows[start : start + _ROWS])}\bottomrule\end{{tabular}}}}\par\smallskip"
        for start in range(0, len(rows), _ROWS)
    )


def _row(row: Tag, width: int) -> str:
    cells = []
    for cell in row(["th", "td"]):
        cells += [escape(cell.text.strip(), "xelatex")] + [""] * (int(cell.get("colspan", 1)) - 1)
    # pandas leaves out the leading cells that a row shares with the one above.
    return " & ".join([""] * (width - len(cells)) + cells) + "\\\\\n"


def _mend(app: Sphinx, doctree: nodes.document, name: str) -> None:
    if app.builder.format != "latex":
        return
    for proof in doctree.findall(proof_node):  # its box would have an empty title bar
        opening = proof.next_node(nodes.Text)
        opening.parent.replace(opening, nodes.Text(opening.removeprefix("Proof.").lstrip()))
        proof[0].insert(0, nodes.title(text="Proof"))
    for table in list(doctree.findall(nodes.math_block)):  # MyST takes any LaTeX for a formula
        if "text_latex" in table["classes"] and r"\adjustbox" in table.astext():
            table.replace_self(nodes.raw(text=table.astext(), format="latex"))
    for exercise in list(doctree.findall(exercise_enumerable_node)):  # for other chapters' links
        number = get_node_number(app, exercise, "exercise")
        label = rf"\exerciselabel{{{number}}}{{{exercise['docname']}:{exercise['label']}}}"
        exercise.insert(1, nodes.raw(text=label, format="latex"))


def _count_within(depth: int, app: Sphinx, *_: object) -> list[str]:
    """LaTeX counts parts as a level and Sphinx does not, so each needs its own depth."""
    if app.builder.format == "latex":
        app.config.numfig_secnum_depth = depth
    return []


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-get-updated", partial(_count_within, 1), priority=100)
    app.connect("env-get-updated", partial(_count_within, 2), priority=900)
    app.connect("doctree-resolved", _mend)
    return {"parallel_read_safe": True}
