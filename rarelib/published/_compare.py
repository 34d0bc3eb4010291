"""Hold printed figures and new runs against exact values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import Decimal
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from scipy import special

from rarelib._data import data_path
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate, digits_known
from rarelib.published._tables import TABLES, PublishedTable

if TYPE_CHECKING:
    import pandas as pd

_STANDARD_ERRORS = 4  # a normal error exceeds this once in 16,000 times
_PLAIN_EXPONENTS = range(-1, 6)  # numbers from 0.1 to a million are shown without an exponent


class TableMismatch(AssertionError):
    """A run is off the exact value, or off a printed figure that is not a listed erratum."""


class _Figure(NamedTuple):
    """One printed figure and what it should have been."""

    printed: str
    std_error: float
    erratum: str
    exact: float
    exact_error: float

    def is_near(self, value: float, margin: float) -> bool:
        # The allowances add: the printed figure is fixed, and may have used up all of its own.
        rounding = 0.5 * 10.0 ** int(Decimal(self.printed).as_tuple().exponent)
        allowed = _STANDARD_ERRORS * self.std_error + rounding + self.exact_error + margin
        return abs(float(self.printed) - value) <= allowed

    @property
    def verdict(self) -> str:
        return "agrees" if self.is_near(self.exact, 0.0) else "differs"


def tables() -> pd.DataFrame:
    """Return the title and chapter of every table, indexed by the name that `load` takes."""
    import pandas as pd

    listed = sorted(TABLES, key=lambda table: table.chapter)
    return pd.DataFrame(
        {"title": [table.title for table in listed], "chapter": [t.chapter for t in listed]},
        index=[table.name for table in listed],
    )


def load(name: str) -> pd.DataFrame:
    """Return a table as printed: its settings, the ``reported`` figure and its stated error.

    Parameters
    ----------
    name : str
        Such as ``"vazdar_3.1"``; `tables` lists them.
    """
    return _read(name).astype({"reported": float})


def errata(name: str) -> dict[str, str]:
    """Return the explanation of each label in a table's ``erratum`` column."""
    return dict(_table(name).errata)


def verdicts(name: str) -> pd.DataFrame:
    """Return each row's settings, ``reported`` figure, ``std_error``, ``exact`` and ``verdict``.

    A figure *agrees* if it is within four of its standard errors, plus its rounding, of the
    exact value. Otherwise it *differs*.
    """
    rows, figures = load(name), _figures(name)
    return rows[[*_table(name).settings, "reported"]].assign(
        std_error=[figure.std_error for figure in figures],
        exact=[figure.exact for figure in figures],
        verdict=[figure.verdict for figure in figures],
        erratum=rows["erratum"],
    )


def compare(
    name: str, runs: Iterable[Estimate | tuple[float, float]], *, level: float | None = None
) -> pd.DataFrame:
    """Judge a new run of every row of a table, and return the comparison for display.

    Parameters
    ----------
    name : str
        The table.
    runs : list
        For each row of ``load(name)``, an estimate or a pair ``(value, std_error)``.
    level : float, optional
        The least chance that a right estimator with normal errors passes the whole table. The
        four standard errors below grow as far as Bonferroni's inequality requires.

    Raises
    ------
    TableMismatch
        If a run is more than four standard errors from the exact value, or further from a
        printed figure that is not a listed erratum than that figure's own error and rounding
        add, or if the list of errata does not match the verdicts.
    """
    figures = _figures(name)
    results = [(run.value, run.std_error) if isinstance(run, Estimate) else run for run in runs]
    if len(results) != len(figures):
        raise ValueError(f"runs has {len(results)} entries, but {name} has {len(figures)} rows.")
    errors = float(_STANDARD_ERRORS)
    if level is not None:
        outside = (1 - check.fraction("level", level)) / (2 * len(figures))
        errors = max(errors, -float(special.ndtri(outside)))
    pairs = list(zip(figures, results, strict=True))
    faults = [
        f"row {number}: {fault}"
        for number, (figure, result) in enumerate(pairs, start=1)
        for fault in _faults(figure, *result, errors)
    ]
    if faults:
        raise TableMismatch("\n".join([f"{_table(name).title}:", *faults]))

    settings = _read(name, as_text=True)[list(_table(name).settings)]
    shown = settings.rename(columns=lambda column: column.replace("_", " ")).assign(
        published=[figure.printed for figure in figures],
        exact=[_formatted(figure.exact, _digits(figure)) for figure in figures],
    )
    shown["this run"] = [_with_error(value, error) for value, error in results]
    shown["verdict"] = [f.verdict + (f" ({f.erratum})" if f.erratum else "") for f in figures]
    return shown.set_axis(range(1, len(shown) + 1))


def _faults(figure: _Figure, value: float, std_error: float, errors: float) -> list[str]:
    run, faults = f"this run, {value:.6g} ± {std_error:.2g},", []
    if not math.isfinite(std_error):
        faults.append(f"{run} has no usable error")
    if not abs(value - figure.exact) <= errors * std_error + figure.exact_error:
        faults.append(f"{run} is off the exact value {figure.exact:.6g}")
    if not figure.erratum and not figure.is_near(value, errors * std_error):
        faults.append(f"{run} is off the published {figure.printed}")
    if bool(figure.erratum) != (figure.verdict == "differs"):
        listed = "is" if figure.erratum else "is not"
        faults.append(f"{figure.printed} {figure.verdict} but {listed} listed as an erratum")
    return faults


def _digits(figure: _Figure) -> int:
    """Return enough digits of the exact value to judge the printed figure by."""
    return max(5, digits_known(figure.exact, figure.std_error) - 1)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else 0


def _with_error(value: float, std_error: float) -> str:
    plain = _exponent(value) in _PLAIN_EXPONENTS
    digits = digits_known(value, std_error)
    return f"{_formatted(value, digits)} ± {_formatted(std_error, 2, plain=plain)}"


def _formatted(value: float, digits: int, *, plain: bool = False) -> str:
    if plain or _exponent(value) in _PLAIN_EXPONENTS:
        return f"{value:.{max(digits - 1 - _exponent(value), 0)}f}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


@cache
def _figures(name: str) -> tuple[_Figure, ...]:
    table, figures = _table(name), []
    for printed, row in zip(_read(name)["reported"], load(name).itertuples(), strict=True):
        exact = table.exact(row)
        exact_error = table.exact_rel_error * abs(exact)
        figures.append(_Figure(printed, table.std_error(row), str(row.erratum), exact, exact_error))
    return tuple(figures)


def _read(name: str, *, as_text: bool = False) -> pd.DataFrame:
    import pandas as pd

    # The printed figure stays text, because its number of digits sets its rounding.
    path = data_path(f"published/{_table(name).name}.csv")
    rows = pd.read_csv(path, dtype=str if as_text else {"reported": str, "erratum": str})
    return rows.fillna({"erratum": ""})


def _table(name: str) -> PublishedTable:
    named = {table.name: table for table in TABLES}
    return named[check.choice("table", name, named)]
