"""Tilt any continuous law by quadrature.

The line is cut into cells, which widen into the tails and narrow at kinks and end points.
For each θ the cells that hold the tilted mass are split further. Gauss–Legendre sums over
them give κ, and a draw picks a cell by its mass and then a point inside it.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from rarelib.core import _laws as laws
from rarelib.core._tilting import tails
from rarelib.core._tilting.base import Cumulants, TiltFamily, weighted_cumulants
from rarelib.core._types import Floats, Law, Sampler, Shape

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# Lobatto's rule is as accurate, and by including a cell's ends it sees a jump close to one.
_LOBATTO_NODES = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
_NEGLIGIBLE = 45.0  # a log mass this far below the peak does not count
_CELLS_FOR_CUMULANTS = 1024
_CELLS_FOR_DRAWS = 16384


class Continuous(TiltFamily):
    def __init__(self, law: Law) -> None:
        super().__init__(law)
        first, self._centre, third = map(float, law.ppf([0.25, 0.5, 0.75]))
        self._spread = (third - first) or abs(self._centre) or 1.0
        self.lower = -tails.largest_tilt(law, self._centre, self._spread, -1)
        self.upper = tails.largest_tilt(law, self._centre, self._spread, 1)
        self._grid: Floats | None = None

    @property
    def spread(self) -> float:
        return self._spread

    def cumulants(self, theta: float) -> Cumulants:
        if theta == 0 and 0 in (self.lower, self.upper):
            return Cumulants(0.0, float(self.law.mean()), float(self.law.var()))
        _, nodes, logs = self._cells(theta, _CELLS_FOR_CUMULANTS)
        found = weighted_cumulants(nodes.ravel(), logs.ravel())
        return found if theta else found._replace(kappa=0.0)

    def tilted(self, theta: float) -> Law:
        low, high = laws.support(self.law)
        table = self._distribution_function(theta)
        kappa = self.cumulants(theta).kappa
        return _Tilted(self.law, theta, kappa, table, a=low, b=high, name="tilted")()

    def sampler(self, theta: float) -> Sampler:
        if theta == 0:
            return laws.sampler(self.law)
        return partial(_draw_by_inversion, *self._distribution_function(theta))

    def _distribution_function(self, theta: float) -> tuple[Floats, Floats]:
        edges, _, logs = self._cells(theta, _CELLS_FOR_DRAWS)
        cumulative = np.concatenate([[0], np.cumsum(np.exp(logs - logs.max()).sum(axis=1))])
        return cumulative / cumulative[-1], edges

    def _cells(self, theta: float, cells: int) -> tuple[Floats, Floats, Floats]:
        """Return cell edges around the tilted mass, their nodes, and the nodes' log masses."""
        if self._grid is None:
            self._grid = self._refined(self._first_edges())
        edges = self._grid
        while True:
            nodes, logs = self._quadrature(edges)
            logs += theta * nodes
            peaks = logs.max(axis=1)
            matters = np.flatnonzero(peaks > peaks.max() - _NEGLIGIBLE)
            if edges is self._grid:
                self._require_reach(theta, peaks, matters)
            elif matters[-1] - matters[0] >= cells // 2 or np.ptp(edges) == 0:
                return edges, nodes, logs
            kept = edges[max(matters[0] - 1, 0) : matters[-1] + 3]
            finer = _subdivided(kept, -(-cells // (kept.size - 1)))
            if edges is not self._grid and finer.size <= kept.size:
                return edges, nodes, logs
            edges = finer

    def _require_reach(self, theta: float, peaks: Floats, matters: Any) -> None:
        """Refuse a tilt whose mass is cut off where the log density underflows."""
        known = np.flatnonzero(peaks > -np.inf)
        lowest, highest = laws.support(self.law)
        side = -1 if theta > 0 else 0
        if matters[side] == known[side] and math.isinf(highest if theta > 0 else lowest):
            raise tails.TiltOutOfReach(self.law, theta)

    def _first_edges(self) -> Floats:
        lowest, highest = laws.support(self.law)
        edges = [self._centre + self._spread * np.sinh(np.arange(-30, 30, 1 / 16))]
        for end in filter(math.isfinite, (lowest, highest)):
            # Close in on an end point, where the density may be infinite, while floats allow.
            gaps = abs(self._centre - end) * 0.7 ** np.arange(250)
            gaps = gaps[gaps > 1e-11 * abs(end)]
            edges += [end - gaps, np.array([end]), end + gaps]
        points = np.unique(np.concatenate(edges))
        return points[(points >= lowest) & (points <= highest)]

    def _refined(self, edges: Floats) -> Floats:
        """Halve cells until two rules agree on each one's mass, which pins down jumps and kinks."""
        for _ in range(36):
            gauss = np.exp(self._quadrature(edges)[1]).sum(axis=1)
            nodes, half_widths = _placed(_LOBATTO_NODES, edges), np.diff(edges) / 2
            lobatto = np.exp(tails.log_density(self.law, nodes)) @ _LOBATTO_WEIGHTS * half_widths
            rough = (np.abs(gauss - lobatto) > 1e-13) & (half_widths > 1e-11 * np.abs(edges[1:]))
            if not rough.any() or edges.size > 20_000:
                break
            edges = np.union1d(edges, nodes[rough, 2])
        return edges

    def _quadrature(self, edges: Floats) -> tuple[Floats, Floats]:
        half_widths = np.diff(edges)[:, None] / 2
        nodes = _placed(_NODES, edges)
        with np.errstate(divide="ignore"):
            logs = tails.log_density(self.law, nodes) + np.log(half_widths * _WEIGHTS)
            # Quadrature underestimates a cell that touches a pole, so ask for its mass.
            lowest, highest = laws.support(self.law)
            if edges[0] == lowest and logs[0, 0] > logs[0, -1]:
                logs[0] = np.log(self.law.cdf(edges[1]) * _WEIGHTS / 2)
            if edges[-1] == highest and logs[-1, -1] > logs[-1, 0]:
                logs[-1] = np.log(self.law.sf(edges[-2]) * _WEIGHTS / 2)
        return nodes, logs


class _Tilted(stats.rv_continuous):  # type: ignore[misc]
    """A numerically tilted law: its density is exact, its quantiles come from a table."""

    def __init__(
        self, law: Law, theta: float, kappa: float, table: tuple[Floats, Floats], **options: Any
    ) -> None:
        self.definition = {"law": law, "theta": theta, "kappa": kappa, "table": table}
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:  # SciPy rebuilds a law to freeze it
        return {**super()._updated_ctor_param(), **self.definition}

    def _logpdf(self, x: Floats) -> Floats:
        given = self.definition
        return np.asarray(given["law"].logpdf(x) + given["theta"] * x - given["kappa"])

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Floats) -> Floats:
        cumulative, edges = self.definition["table"]
        return np.asarray(np.interp(x, edges, cumulative))

    def _ppf(self, share: Floats) -> Floats:
        return np.asarray(np.interp(share, *self.definition["table"]))

    def _munp(self, order: int) -> float:
        cumulative, edges = self.definition["table"]
        nodes = _placed(_NODES, edges)
        masses = np.diff(cumulative)[:, None] * _WEIGHTS / 2
        return float((masses * nodes**order).sum())


def _placed(nodes: Floats, edges: Floats) -> Floats:
    """Map nodes on [−1, 1] into each cell: one row a cell."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2


def _subdivided(edges: Floats, parts: int) -> Floats:
    return np.union1d(_placed(np.linspace(-1, 1, parts, endpoint=False), edges), edges[-1])


def _draw_by_inversion(
    cumulative: Floats, edges: Floats, rng: np.random.Generator, shape: Shape
) -> Floats:
    return np.interp(rng.random(shape), cumulative, edges)
