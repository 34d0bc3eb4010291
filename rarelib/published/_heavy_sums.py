"""Vazdar's tables on sums of Pareto and Weibull terms.

These estimators are so skewed that a printed error is often well below the true one. Each
figure is therefore judged by the true standard error of its estimator.
"""

from functools import partial

from scipy import stats

from rarelib.core._types import Law
from rarelib.exact._sum_errors import sum_tail_error
from rarelib.exact._sums import sum_tail
from rarelib.published._table import Row, Table

_DRAWS = 100_000
_PARETO, _WEIBULL = stats.lomax(1), stats.weibull_min(0.5)


def _exact(summand: Law, row: Row) -> float:
    return sum_tail(summand, row.terms, row.threshold)


def _true_error(summand: Law, method: str, proposal: Law | None, row: Row) -> float:
    return sum_tail_error(
        summand, row.terms, row.threshold, method=method, n=_DRAWS, proposal=proposal
    )


def _table(
    number: str, title: str, summand: Law, method: str, proposal: Law | None = None, **errata: str
) -> Table:
    return Table(
        f"vazdar_{number}",
        f"Vazdar, Table {number}: {title}",
        chapter=11,
        settings=("terms", "threshold"),
        exact=partial(_exact, summand),
        std_error=partial(_true_error, summand, method, proposal),
        errata=errata,
        exact_rel_error=1e-8,
    )


TABLES = (
    _table("3.5", "Pareto terms, Asmussen–Kroese", _PARETO, "asmussen-kroese"),
    _table("3.6", "Pareto terms, log-tailed proposal", _PARETO, "importance"),
    _table("3.7", "Weibull terms, Asmussen–Kroese", _WEIBULL, "asmussen-kroese"),
    _table("3.8", "Weibull terms, log-tailed proposal", _WEIBULL, "importance"),
    _table(
        "3.9",
        "Weibull terms, Pareto proposal",
        _WEIBULL,
        "importance",
        _PARETO,
        exponent="The printed interval and relative error both belong to an estimate a tenth as "
        "large, which is consistent with a misprinted exponent.",
    ),
)
