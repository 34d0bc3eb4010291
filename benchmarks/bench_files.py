"""The file readers at a usual size and at ten times that: linear growth gives ratios near 10."""

import io
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import rarelib as rl
from benchmarks.measure import Ratio, tenfold


def _claims(rows: int) -> pd.DataFrame:
    losses = np.random.default_rng(1).lognormal(8, 2, rows).round(2)
    return pd.DataFrame({"id": np.arange(rows), "town": "Zürich", "loss": losses})


def _claims_text(rows: int) -> bytes:
    return _claims(rows).to_csv(sep=";", decimal=",", index=False).encode("cp1252")


def _claims_workbook(rows: int) -> bytes:
    _claims(rows).to_excel(saved := io.BytesIO(), index=False)
    return saved.getvalue()


def _network_text(arcs: int) -> bytes:
    """A chain with two parallel arcs at each link, and a different law on every arc."""
    tails = np.arange(arcs) // 2
    means = np.random.default_rng(1).uniform(1, 2, arcs)
    heads = np.where(tails == tails[-1], -1, tails + 1)  # one target, whatever the length
    table = {"from": tails, "to": heads, "distribution": "exponential", "mean": means}
    return pd.DataFrame(table).to_csv(index=False).encode()


def _growth(
    what: str, write: Callable[[int], bytes], read: Callable[[io.BytesIO], object], usual: int
) -> list[Ratio]:
    def read_from(data: bytes) -> None:
        read(io.BytesIO(data))

    small, large = (partial(read_from, write(size)) for size in (usual, 10 * usual))
    return tenfold(f"{what}, {10 * usual:,} rows ÷ {usual:,}", small, large)


def measure() -> list[Ratio]:
    read_network = partial(rl.read_network, source=0, target=-1)
    return [
        *_growth("Claims from text", _claims_text, rl.read_claims, 10_000),
        *_growth("Claims from a workbook", _claims_workbook, rl.read_claims, 2_000),
        *_growth("Network from text", _network_text, read_network, 1_000),
    ]
