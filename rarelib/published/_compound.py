"""Vazdar's table on compound Poisson sums."""

from scipy import stats

from rarelib.exact._compound import compound_tail
from rarelib.published._table import Row, Table


def _gamma_claims(row: Row) -> float:
    return compound_tail(stats.poisson(row.claim_rate), stats.gamma(2), row.threshold)


TABLES = (
    Table(
        "vazdar_3.4",
        "Vazdar, Table 3.4: a compound Poisson sum of gamma claims",
        chapter=8,
        settings=("claim_rate", "threshold"),
        exact=_gamma_claims,
    ),
)
