"""How to judge one published table. The figures themselves are in ``data/published``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

# One row of the table, with an attribute for each column.
Row = Any


def error_from_interval(row: Row) -> float:
    return float(row.half_width_95) / 1.96


@dataclass(frozen=True)
class Table:
    name: str  # the data file, without .csv
    title: str
    chapter: int
    settings: tuple[str, ...]  # the columns that say which experiment a row is
    exact: Callable[[Row], float]
    std_error: Callable[[Row], float] = error_from_interval  # of the printed figure
    # An explanation for each label in the file's erratum column.
    errata: Mapping[str, str] = field(default_factory=dict)
    exact_rel_error: float = 0.0  # where the numerical method's own error is not negligible
