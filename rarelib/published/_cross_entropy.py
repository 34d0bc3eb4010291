"""Gouda and Szántai's tables on the five-arc bridge."""

from functools import cache
from operator import attrgetter

from rarelib._data import data_path
from rarelib._files.networks import read_network
from rarelib.exact._networks import shortest_path_tail
from rarelib.published._table import Row, Table

_GRID = ("rho", "smoothing", "variant")


@cache
def _bridge(arcs: str, threshold: float) -> float:
    network = read_network(data_path(f"networks/bridge_{arcs}.csv"), source=1, target=4)
    return shortest_path_tail(network, threshold)


def _beta(_: Row) -> float:
    return _bridge("beta", 1.99)


def _exponential(_: Row) -> float:
    return _bridge("exponential", 2.0)


TABLES = (
    Table(
        "gouda_szantai_2",
        "Gouda and Szántai, Table 2: crude simulation of the beta bridge",
        chapter=13,
        settings=("threshold",),
        exact=_beta,
        std_error=attrgetter("std_error"),
    ),
    Table(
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
    Table(
        "gouda_szantai_16",
        "Gouda and Szántai, Table 16: crude simulation of the exponential bridge",
        chapter=13,
        settings=("threshold",),
        exact=_exponential,
        std_error=attrgetter("std_error"),
    ),
    Table(
        "gouda_szantai_17",
        "Gouda and Szántai, Table 17: cross-entropy on the exponential bridge",
        chapter=13,
        settings=_GRID,
        exact=_exponential,
        std_error=attrgetter("std_error"),
    ),
)
