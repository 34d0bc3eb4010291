title: Rare-Event Simulation
author: the rarelib authors
copyright: "2026"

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

sphinx:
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
    html_static_path: [book/_static]
