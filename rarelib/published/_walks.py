"""Vazdar's tables on Siegmund's algorithm and on ruin."""

from rarelib.exact._ruin import exponential_ruin
from rarelib.exact._walks import gaussian_walk
from rarelib.published._table import Row, Table


def _crossing(row: Row) -> float:
    return gaussian_walk(row.step_mean, row.level)


def _ruin(row: Row) -> float:
    return exponential_ruin(
        1 / row.claim_size_rate,
        row.capital,
        premium_rate=row.premium_rate,
        claim_rate=row.claim_rate,
    )


TABLES = (
    Table(
        "vazdar_3.1",
        "Vazdar, Table 3.1: Siegmund's algorithm on a Gaussian walk",
        chapter=7,
        settings=("step_mean", "level"),
        exact=_crossing,
        errata={
            "exponent": "The printed interval and relative error both belong to an estimate ten "
            "times as large, which is consistent with a misprinted exponent."
        },
    ),
    Table(
        "vazdar_3.2",
        "Vazdar, Table 3.2: crude simulation of a Gaussian walk",
        chapter=7,
        settings=("step_mean", "level"),
        exact=_crossing,
    ),
    Table(
        "vazdar_3.3",
        "Vazdar, Table 3.3: ruin with exponential claims",
        chapter=9,
        settings=("claim_size_rate", "claim_rate", "capital"),
        exact=_ruin,
        errata={
            "rate-for-mean": "The rows with claim rate 0.8 are too high by the factor that "
            "results from drawing waiting times with mean 0.8 instead of rate 0.8."
        },
    ),
)
