title: Rare-Event Simulation
author: the rarelib authors
copyright: "2026"

# The one place for the repository's address, such as https://github.com/OWNER/NAME.
# Setting it turns on the Binder and repository buttons.
repository:
  url: ""
  branch: main

launch_buttons:
  binderhub_url: https://mybinder.org
  notebook_interface: jupyterlab

# Each book/*.md is the source of the notebook beside it, and the notebook is what is built.
exclude_patterns:
  - .*
  - _build
  - "*.md"
  - book/*.md
  - book/assignments/**
  - benchmarks
  - data
  - dist
  - docs
  - tests
  - tools

execute:
  execute_notebooks: force
  timeout: 600
  stderr_output: error

bibtex_bibfiles:
  - book/references.bib

parse:
  myst_enable_extensions: [colon_fence, dollarmath, substitution]

html:
  home_page_in_navbar: true

latex:
  latex_documents:
    targetname: rare-event-simulation.tex

sphinx:
  local_extensions:
    repository_buttons: tools
    without_thebe: tools
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx_exercise
    - sphinx_proof
    - sphinx-mathjax-offline
  config:
    autodoc_typehints: none
    napoleon_use_param: false
    napoleon_use_rtype: false
    napoleon_use_ivar: false
    bibtex_reference_style: author_year
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_merge_streams: true
    nb_render_markdown_format: myst
    html_static_path: [book/_static]
    html_css_files: [book.css]
    latex_additional_files: [tools/latex/bbm.sty]
    latex_elements:
      papersize: a4paper
      fvset: \fvset{fontsize=\footnotesize}
