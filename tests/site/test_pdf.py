"""What the PDF makes of outputs that the site shows as HTML."""

import pandas as pd
from nbformat import v4
from sphinx.util import texescape

from tools.extensions.pdf import for_paper


def printed(html, source="table", **metadata):
    texescape.init()  # as Sphinx's LaTeX builder does
    output = v4.new_output("display_data", {"text/html": html})
    cell = v4.new_code_cell(source, outputs=[output], metadata=metadata)
    notebook = v4.new_notebook(cells=[cell])
    for_paper(notebook)
    return notebook.cells[0]


def test_a_table_keeps_its_columns_and_escapes_its_text():
    index = pd.MultiIndex.from_tuples([("a_b", 1), ("a_b", 2)])
    table = pd.DataFrame({"share": ["5%", "7%"]}, index)
    latex = printed(table._repr_html_()).outputs[0].data["text/latex"]
    assert "{lrr}" in latex and " &  & share\\\\\n" in latex
    assert "a\\_b & 1 & 5\\%\\\\\n & 2 & 7\\%\\\\\n" in latex


def test_a_long_table_is_cut_under_repeated_headings():
    html = pd.DataFrame({"value": range(1000, 1090)}).to_html()
    latex = printed(html).outputs[0].data["text/latex"]
    assert latex.count("value") == 3
    assert all(latex.count(f"& {value}\\") == 1 for value in range(1000, 1090))


def test_a_sliders_caption_says_which_frame_is_shown():
    html, markup = "<label><span>tilt = 2</span></label>", {"figure": {"caption": "Paths."}}
    cell = printed(html, "rl.plots.slider(draw, tilts)", mystnb=markup)
    assert cell.metadata.mystnb.figure.caption.endswith("Shown: tilt = 2.)")
