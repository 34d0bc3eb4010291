"""Ruin as the tail of a geometric sum: the Pollaczek-Khinchine formula (chapter 11).

With Poisson arrivals, each new record low of the insurer's capital is followed by another
with probability rho = claim_rate * E X / premium_rate, and the steps between records,
the ladder heights, have the density P(X > y) / E X. Ruin is their sum passing the capital.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarelib.core._types import Law
from rarelib.models._sums.quadrature import log_integrals_beyond, table_grid
from rarelib.models._sums.tails import AtomTail, TabulatedTail, as_tail


class Ladder(NamedTuple):
    """The law of a ladder height. E(X - t)+ is `mean_claim` times its tail at t."""

    tail: TabulatedTail
    mean_claim: float


def ladder_tail(claims: Law, reach: float) -> Ladder:
    """Integrate the tail of non-negative `claims` with a finite mean, finely up to `reach`."""
    tail = as_tail(claims, reach)
    lower, upper = tail.support
    typical = float(tail.inverse(tail.log_sf([0.0]) + math.log(0.5))[0])
    grids = [table_grid((0.0, upper), typical, reach)]
    if isinstance(tail, AtomTail):
        grids.append(tail.points)
    elif lower > 0:
        grids = [table_grid((0.0, lower), lower, lower), table_grid(tail.support, typical, reach)]
    points = np.unique(np.concatenate(grids))
    log_integrals = log_integrals_beyond(tail.log_sf, points, upper)
    table = TabulatedTail.from_log_tails(points, log_integrals - log_integrals[0])
    return Ladder(table, math.exp(log_integrals[0]))
