"""The tables of the source works, each row held against an exact value.

`load` gives the printed figures, `verdicts` judges them, and `compare` judges a new run
against both the exact and the printed figures.
"""

from rarelib.published._compare import TableMismatch, compare, errata, load, tables, verdicts

__all__ = ["TableMismatch", "compare", "errata", "load", "tables", "verdicts"]
