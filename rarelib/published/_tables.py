"""The published tables, and how to judge each. Their figures are in ``data/published``.

`_compare` does the judging.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from operator import attrgetter
from typing import Any

from scipy import stats

from rarelib import exact
from rarelib._data import data_path
from rarelib._files.networks import read_network
from rarelib.published import _european_call

# One row of the table, with an attribute for each column.
PublishedRow = Any


def _error_from_interval(row: PublishedRow) -> float:
    return float(row.half_width_95) / 1.96


@dataclass(frozen=True)
class PublishedTable:
    name: str  # the data file, without .csv
    title: str
    chapter: int
    settings: tuple[str, ...]  # the columns that say which experiment a row is
    exact: Callable[[PublishedRow], float]
    std_error: Callable[[PublishedRow], float] = _error_from_interval  # of the printed figure
    # An explanation for each label in the file's erratum column.
    errata: Mapping[str, str] = field(default_factory=dict)
    exact_rel_error: float = 0.0  # where the numerical method's own error is not negligible


def _crossing(row: PublishedRow) -> float:
    return exact.gaussian_walk(row.step_mean, row.level)


def _ruin(row: PublishedRow) -> float:
    return exact.exponential_ruin(
        1 / row.claim_size_rate,
        row.capital,
        premium_rate=row.premium_rate,
        claim_rate=row.claim_rate,
    )


def _gamma_claims(row: PublishedRow) -> float:
    return exact.compound_tail(stats.poisson(row.claim_rate), stats.gamma(2), row.threshold)


def _heavy_sums(
    number: str, title: str, summand: Any, method: str, proposal: Any = None, **errata: str
) -> PublishedTable:
    """These estimators are so skewed that a printed error is often well below the true one.

    Each figure is therefore judged by the true standard error of its estimator.
    """
    error = partial(exact.sum_tail_error, summand, method=method, n=100_000, proposal=proposal)
    return PublishedTable(
        f"vazdar_{number}",
        f"Vazdar, Table {number}: {title}",
        chapter=11,
        settings=("terms", "threshold"),
        exact=lambda row: exact.sum_tail(summand, row.terms, row.threshold),
        std_error=lambda row: error(row.terms, row.threshold),
        errata=errata,
        exact_rel_error=1e-8,
    )


def _call(
    number: str,
    subject: str,
    figures: Callable[..., dict[str, _european_call.Figure]],
    settings: tuple[str, ...],
    errata: dict[str, str],
) -> PublishedTable:
    def figure(row: PublishedRow) -> _european_call.Figure:
        return figures(*(getattr(row, column) for column in settings))[row.quantity]

    return PublishedTable(
        f"zignic_{number}",
        f"Žignić, Table {number}: {subject}",
        chapter=6,
        settings=(*settings, "quantity"),
        exact=lambda row: float(figure(row).value),
        std_error=lambda row: row.reported * figure(row).spread,
        errata=errata,
    )


@cache
def _bridge(arcs: str, threshold: float) -> float:
    network = read_network(data_path(f"networks/bridge_{arcs}.csv"), source=1, target=4)
    return exact.shortest_path_tail(network, threshold)


def _beta(_: PublishedRow) -> float:
    return _bridge("beta", 1.99)


def _exponential(_: PublishedRow) -> float:
    return _bridge("exponential", 2.0)


_GRID = ("rho", "smoothing", "variant")
_PARETO, _WEIBULL = stats.lomax(1), stats.weibull_min(0.5)

TABLES = (
    _call(
        "6.1",
        "the underlying asset as a control variate",
        _european_call.with_control,
        ("strike",),
        {},
    ),
    _call(
        "6.2",
        "stratified sampling of a European call",
        _european_call.with_strata,
        ("strike", "strata"),
        {
            "deviation-ratio": "The column headed as a ratio of variances holds the ratios of the "
            "printed standard errors; their squares agree with the exact values."
        },
    ),
    _call(
        "6.3",
        "importance sampling of a European call",
        _european_call.with_importance,
        ("strike",),
        {
            "misplaced-weight": "The printed errors are consistent with a likelihood ratio "
            "evaluated at the standard normal draw instead of the log return, which also more "
            "than halves the price at strike 120."
        },
    ),
    PublishedTable(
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
    PublishedTable(
        "vazdar_3.2",
        "Vazdar, Table 3.2: crude simulation of a Gaussian walk",
        chapter=7,
        settings=("step_mean", "level"),
        exact=_crossing,
    ),
    PublishedTable(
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
    PublishedTable(
        "vazdar_3.4",
        "Vazdar, Table 3.4: a compound Poisson sum of gamma claims",
        chapter=8,
        settings=("claim_rate", "threshold"),
        exact=_gamma_claims,
    ),
    _heavy_sums("3.5", "Pareto terms, Asmussen–Kroese", _PARETO, "asmussen-kroese"),
    _heavy_sums("3.6", "Pareto terms, log-tailed proposal", _PARETO, "importance"),
    _heavy_sums("3.7", "Weibull terms, Asmussen–Kroese", _WEIBULL, "asmussen-kroese"),
    _heavy_sums("3.8", "Weibull terms, log-tailed proposal", _WEIBULL, "importance"),
    _heavy_sums(
        "3.9",
        "Weibull terms, Pareto proposal",
        _WEIBULL,
        "importance",
        _PARETO,
        exponent="The printed interval and relative error both belong to an estimate a tenth as "
        "large, which is consistent with a misprinted exponent.",
    ),
    PublishedTable(
        "gouda_szantai_2",
        "Gouda and Szántai, Table 2: crude simulation of the beta bridge",
        chapter=13,
        settings=("threshold",),
        exact=_beta,
        std_error=attrgetter("std_error"),
    ),
    PublishedTable(
        "gouda_szantai_3",
        "Gouda and Szántai, Table 3: cross-entropy on the beta bridge",
        chapter=13,
        settings=_GRID,
        exact=_beta,
        std_error=attrgetter("std_error"),
        errata={
            "low": "All the estimates lie below the exact value, by about 4% on average, and "
            "these rows by more than their error allows. The cause is unknown. Most of the gap "
            "is consistent with the loss of the draws that round to 1 in single precision."
        },
    ),
    PublishedTable(
        "gouda_szantai_16",
        "Gouda and Szántai, Table 16: crude simulation of the exponential bridge",
        chapter=13,
        settings=("threshold",),
        exact=_exponential,
        std_error=attrgetter("std_error"),
    ),
    PublishedTable(
        "gouda_szantai_17",
        "Gouda and Szántai, Table 17: cross-entropy on the exponential bridge",
        chapter=13,
        settings=_GRID,
        exact=_exponential,
        std_error=attrgetter("std_error"),
    ),
)
