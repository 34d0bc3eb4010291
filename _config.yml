title: Rare-Event Simulation
author: the rarelib authors
copyright: "2026"

# The repository's address, such as https://github.com/OWNER/NAME. Setting it turns on the
# Binder, Colab and repository buttons.
repository:
  url: ""
  branch: main

html:
  # The website's address, unless it is the repository's own GitHub Pages.
  baseurl: ""
  home_page_in_navbar: true

# Where JupyterLite gets Python from. To host it yourself, name your copy's pyodide.mjs.
pyodide_url: https://cdn.jsdelivr.net/pyodide/v314.0.3/full/pyodide.mjs

launch_buttons:
  binderhub_url: https://mybinder.org

# Only the pages of _toc.yml are read, and tools/execution.py supplies their outputs. These
# folders are merely too large to search.
exclude_patterns: [.*, _build]

execute:
  execute_notebooks: "off"
  stderr_output: error

bibtex_bibfiles:
  - book/references.bib

parse:
  myst_enable_extensions: [colon_fence, dollarmath, substitution]

latex:
  latex_documents:
    targetname: rare-event-simulation.tex

sphinx:
  local_extensions:
    tools.extensions.buttons: .
    tools.extensions.pages: .
    tools.extensions.pdf: .
    tools.extensions.without_thebe: .
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx.ext.viewcode
    - sphinx_exercise
    - sphinx_proof
    - sphinx-mathjax-offline
  config:
    autodoc_typehints: none
    napoleon_use_param: false
    napoleon_use_rtype: false
    napoleon_use_ivar: false
    bibtex_reference_style: author_year
    nb_merge_streams: true
    nb_render_markdown_format: myst
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    latex_additional_files: [tools/latex/bbm.sty, tools/latex/rarebook.sty]
    latex_domain_indices: false
    latex_elements:
      papersize: a4paper
      extraclassoptions: openany
      fncychap: \usepackage[Sonny]{fncychap}
      preamble: \usepackage{rarebook}
      tableofcontents: \sphinxtableofcontents\chapter*{Preface}\markboth{Preface}{Preface}
      # These let a line of code have 100 characters.
      sphinxsetup: hmargin=20mm
      fvset: \fvset{fontsize=\fontsize{7.5}{9}\selectfont}
