"""The one view that estimators have of a probability law.

A law is known by its log tail and the inverse of that::

    X = law.inverse(log U),   so that   X > y   exactly when   log U < law.log_sf(y).

The pair reaches probabilities far below 1e-308 on the right. It holds the left tail too, since
log(1 − p) keeps every digit of a small p. It treats atoms and densities alike. All else here
follows from it, and a subclass overrides only what it knows in closed form.
`Layer` moves, scales and cuts any law.

Read `_continuous.py` and `_discrete.py` next for the subclasses, and `_tilts.py` for tilting.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rarelib.core import Floats, Shape

if TYPE_CHECKING:
    from rarelib.laws._tilts import Tilts

NO_POINTS: Floats = np.empty(0)
FLOAT_DEPTH = 700.0  # exp(−700) is about the least probability that a float holds in full
TABLE_DEPTH = 1e5  # tails are tabulated and tilted down to exp(−TABLE_DEPTH)
SIGNAL_TO_NOISE = 1e3  # a tail is trusted while it is this many times its absolute error
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)  # nine digits on a short cell


class Law(ABC):
    """A law on the real line. `as_law` makes one of whatever a user gives."""

    support: tuple[float, float]
    discrete = False  # all of the mass is in atoms
    finite = False  # `atoms` lists all of the mass
    only_draws = False  # nothing is known of it but how to draw
    family: str | None = None  # SciPy's name for it, unless it is a user's own
    parameters: Mapping[str, float] = {}  # by SciPy's names, with loc and scale
    cost = 1.5  # the time of one `inverse` or draw, in draws of a normal; right to a factor of 3
    tie_slack = 1e-11  # sums this close, relatively, are equal: 1e5 terms leave such round-off

    @abstractmethod
    def log_sf(self, x: ArrayLike) -> Floats:
        """Return log P(X > x)."""

    @abstractmethod
    def inverse(self, log_u: ArrayLike) -> Floats:
        """Return, as a new array, the least x at which `log_sf` is at most ``log_u``."""

    def sf(self, x: ArrayLike) -> Floats:
        return np.exp(self.log_sf(x))

    def cdf(self, x: ArrayLike) -> Floats:
        return 0.0 - np.expm1(self.log_sf(x))

    def isf(self, tail: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return self.inverse(np.log(tail) * self._leeway)

    def ppf(self, level: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return self.inverse(np.log1p(np.negative(level)) * self._leeway)

    @property
    def _leeway(self) -> float:
        """So that round-off cannot make 95 of 100 observations fall short of 0.95."""
        return 1 - 1e-12 if self.discrete else 1.0

    def from_logit(self, logits: ArrayLike) -> Floats:
        """Return the quantiles at which log(cdf / sf) takes these values."""
        return self.inverse(special.log_expit(np.negative(logits)))

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the values whose normal scores are ``z``."""
        return self.inverse(special.log_ndtr(np.negative(z)))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        """Return a new float array of independent draws."""
        return self.inverse(-rng.standard_exponential(shape))

    # Atoms, and the continuous part

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        """The increasing values that have a mass, and their log masses; see `finite`."""
        return NO_POINTS, NO_POINTS

    @property
    def has_atoms(self) -> bool:
        return self.discrete or self.atoms[0].size > 0

    def values_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Return every atom in [low, high] and its log mass, listed in `atoms` or not."""
        values, log_masses = self.atoms
        inside = (low <= values) & (values <= high)
        return values[inside], log_masses[inside]

    def log_mass(self, x: ArrayLike) -> Floats:
        """Return log P(X = x)."""
        values, log_masses = self.atoms
        index = np.searchsorted(values, np.asarray(x))
        hit = np.append(values, np.nan)[index] == x
        return np.where(hit, np.append(log_masses, 0.0)[index], -np.inf)

    def log_density(self, x: ArrayLike) -> Floats:
        """Return the log density of the continuous part, which leaves the atoms out."""
        return np.full(np.shape(x), -np.inf)

    @property
    def knots(self) -> Floats:
        """Increasing points, in the support, between which the tail is smooth."""
        return self.atoms[0]

    def past_ties(self, threshold: float, terms: int = 1) -> float:
        """Keep round-off in a sum from breaking a tie: 0.1 + 0.2 is not more than 0.3."""
        if not self.has_atoms or math.isinf(threshold):
            return threshold
        low, high = self.support if self.discrete else self.atoms[0][[0, -1]]
        # Terms of opposite sign leave round-off even in a sum of zero.
        cancelling = min(-low, high, self.spread if math.isinf(high - low) else math.inf)
        slack = self.tie_slack * (abs(threshold) + (terms - 1) * max(cancelling, 0))
        if slack > 1e-3 and not np.mod(self.atoms[0], 1).any():
            slack = 1e-3  # whole numbers add up exactly, however large
        return float(threshold + slack)

    # How far it can be trusted

    @property
    def trusted(self) -> tuple[float, float]:
        """The values between which the tails are known. Beyond them they are extrapolated."""
        return -math.inf, math.inf

    @property
    def accuracy(self) -> tuple[float, float]:
        """The relative error of a tail for each unit of its logit, and its log absolute error."""
        return 1e-15, -math.inf

    def rough(self, tolerance: float, depth: float) -> Law:
        """Return the law from a cheaper table, good down to exp(−depth), if that saves time."""
        return self

    def tail_error(self, x: ArrayLike) -> Floats:
        """Return a bound on the relative error of ``sf(x)``: infinite beyond `trusted`."""
        (relative, log_noise), depth = self.accuracy, -self.log_sf(x)
        with np.errstate(over="ignore", invalid="ignore"):
            error = np.where(depth < np.inf, relative * (1 + depth) + np.exp(log_noise + depth), 0)
        beyond = (np.asarray(x) > self.trusted[1]) & (np.asarray(x) < self.support[1])
        return np.where(beyond, np.inf, error)

    def doubts(self, name: str, values: ArrayLike) -> tuple[str, ...]:
        """Return a warning if ``values``, typical of an event, lie beyond `trusted`."""
        return beyond_trust(name, values, *self.trusted)

    # Moments

    @property
    @abstractmethod
    def tail_indices(self) -> tuple[float, float]:
        """For the left tail and the right, the order from which moments are infinite."""

    @property
    def tail_index(self) -> float:
        """The α of a right tail like x^−α; infinite or very large if it falls faster."""
        return self.tail_indices[1]

    @cached_property
    def spread(self) -> float:
        """A typical distance between two draws that differ; 1 / spread is a moderate tilt."""
        tails = np.array([0.25, 1e-2, 1e-4, 1e-8, 1e-16, 1e-64])
        ranges = self.isf(tails) - self.ppf(tails)
        return float(ranges[np.argmax(ranges > 0)] or abs(self.ppf(0.5)) or 1.0)

    @cached_property
    def mean(self) -> float:
        """The mean: infinite if one tail has none, and NaN if both have none."""
        return self._mean()

    @cached_property
    def variance(self) -> float:
        return self._variance()

    def _mean(self) -> float:
        below, above = self._moments(1, 0.0)
        # A symmetric law has no drift, whatever its error makes of the difference.
        noise = 10 * self.accuracy[0] * (above + below)
        return 0.0 if abs(above - below) <= noise < math.inf else above - below

    def _variance(self) -> float:
        return sum(self._moments(2, self.mean)) if math.isfinite(self.mean) else math.inf

    def _moments(self, order: int, centre: float) -> tuple[float, float]:
        """Return E|X − centre|^order over the values below the centre, and over those above."""
        edges = np.concatenate([self.logit_grid(), self.logit([centre])])
        edges = np.union1d(edges[np.abs(edges) < FLOAT_DEPTH], np.arange(-FLOAT_DEPTH, FLOAT_DEPTH))
        edges = edges[np.abs(self.from_logit(edges)) < 1e120]  # so that squares do not overflow
        values, log_weights = self.quadrature(edges)
        terms = np.exp(log_weights) * np.abs(values - centre) ** order
        moments = [terms[values < centre].sum(), terms[values >= centre].sum()]
        for side, index in enumerate(self.tail_indices):
            end = edges[-side]
            rest = special.expit(-abs(end)) * abs(self.from_logit(end) - centre) ** order
            # An index measured from a table is good to about a thousandth.
            moments[side] += rest / (1 - order / index) if index > 1.001 * order else math.inf
        return float(moments[0]), float(moments[1])

    def logit(self, x: ArrayLike) -> Floats:
        """Return log(cdf / sf), a scale on which both tails keep their digits."""
        log_tail = self.log_sf(x)
        with np.errstate(divide="ignore"):
            return np.log(0.0 - np.expm1(log_tail)) - log_tail

    def logit_grid(self) -> Floats:
        """Return logits between which the quantile function is smooth, finer in the bulk."""
        outer = np.geomspace(40, TABLE_DEPTH, 200)
        jumps = self.logit(np.append(self.knots, np.nextafter(self.atoms[0], -np.inf)))
        grid = np.unique(np.concatenate([np.arange(-40, 40, 0.25), outer, -outer, jumps]))
        return grid[(grid >= -FLOAT_DEPTH) & (grid <= TABLE_DEPTH)]

    def quadrature(self, logits: Floats) -> tuple[Floats, Floats]:
        """Return values and log weights, (cells, 4), for expectations between these logits.

        Integrating over probability instead of over x needs no density, so atoms, poles and
        gaps take care of themselves.
        """
        left, right = logits[:-1, None], logits[1:, None]
        nodes = left + (right - left) * (1 + _GAUSS_NODES) / 2
        density = special.log_expit(nodes) + special.log_expit(-nodes)
        return self.from_logit(nodes), density + np.log(_GAUSS_WEIGHTS * (right - left) / 2)

    def integrated_tail(self, start: float = 0.0) -> tuple[Law, float]:
        """Return the law with density sf(x) / m on x ≥ ``start``, and log m = log E(X − start)⁺.

        From 0 it is the law of a ladder height (chapter 11). The mean must be finite, and
        ``start`` below the end of the support.
        """
        from rarelib.laws._continuous import integrated_tail

        return integrated_tail(self, start)

    def log_excess(self, x: ArrayLike) -> Floats:
        """Return log E(X − x)⁺. Each call builds a table, so ask for all points at once."""
        start = float(np.min(x))
        if start >= self.support[1] or self.mean == math.inf or self.tail_index <= 1:
            return np.where(np.asarray(x) < self.support[1], np.inf, -np.inf)
        excess, log_total = self.integrated_tail(start)
        return log_total + excess.log_sf(x)

    def _smoothed_log_sf(self, x: Floats) -> Floats:
        """`log_sf` without the steps that `knots` does not list, for integrating it."""
        return self.log_sf(x)

    # Tilting, and the way back to the user

    @property
    @abstractmethod
    def tilt_range(self) -> tuple[float, float]:
        """The ends of the range of θ in which E exp(θX) is finite; 0 at a heavy tail."""

    @cached_property
    def tilts(self) -> Tilts:
        from rarelib.laws._tilts import tilts_of

        return tilts_of(self)

    @cached_property
    def frozen(self) -> Any:
        """The SciPy object to hand back to a user: their own, if they gave one."""
        from rarelib.laws._given import freeze

        return freeze(self)

    def __str__(self) -> str:
        return "a table of values" if self.finite else "a law"


def beyond_trust(name: str, values: ArrayLike, low: float, high: float) -> tuple[str, ...]:
    """Return a warning if a share of ``values`` that could show in an answer is out of range."""
    if np.mean(np.less(values, low) | np.greater(values, high)) < 1 / SIGNAL_TO_NOISE:
        return ()
    return (
        f"The event lies further in the tail of {name} than that law could be computed, so its "
        "tail was extrapolated and the estimate may be biased; give the law a _logpdf or an "
        "exact _sf.",
    )


class Layer(Law):
    """The law of ``loc + scale * base``, raised to ``floor`` and lowered to ``cap``.

    That is SciPy's location and scale, and an insurance layer. Laws that differ only in these share
    one ``base``, and so one table.
    """

    def __init__(
        self,
        base: Law,
        loc: float = 0.0,
        scale: float = 1.0,
        floor: float = -math.inf,
        cap: float = math.inf,
    ) -> None:
        self.base, self.loc, self.scale = base, loc, scale
        self.discrete, self.cost, self.tie_slack = base.discrete, base.cost, base.tie_slack
        self.only_draws = base.only_draws
        low, high = (loc + scale * end for end in base.support)
        self.support = min(max(low, floor), cap), max(min(high, cap), floor)
        self._cut = floor > low, cap < high
        self.is_cut = any(self._cut)

    def _to_base(self, x: ArrayLike) -> Floats:
        """Undo the move, so that an atom which has been moved is found again."""
        x = np.asarray(x, dtype=float)
        if self.loc == 0 and self.scale == 1:
            return x
        with np.errstate(over="ignore", invalid="ignore"):
            standard = (x - self.loc) / self.scale
            if not self.base.has_atoms:
                return standard
            atoms = self.base.atoms[0]
            slack = 4 * np.spacing(np.abs(x) + abs(self.loc)) / self.scale
            nearest = atoms[atoms[:-1].searchsorted(standard - slack)]
            if self.base.discrete:  # a lattice goes on past its listed values
                nearest = np.where(np.abs(nearest - standard) <= slack, nearest, np.rint(standard))
            return np.where(np.abs(nearest - standard) <= slack, nearest, standard)

    def _from_base(self, values: Floats) -> Floats:
        """Move new values in place."""
        with np.errstate(over="ignore"):
            if self.scale != 1:
                values *= self.scale
        if self.loc:
            values += self.loc
        return np.clip(values, *self.support, out=values) if self.is_cut else values

    def _within_cuts(self, x: ArrayLike, log_tails: Floats) -> Floats:
        if not self.is_cut:
            return log_tails
        x, (low, high) = np.asarray(x), self.support
        return np.where(x >= high, -np.inf, np.where(x < low, 0.0, log_tails))

    def log_sf(self, x: ArrayLike) -> Floats:
        return self._within_cuts(x, self.base.log_sf(self._to_base(x)))

    def _smoothed_log_sf(self, x: Floats) -> Floats:
        return self._within_cuts(x, self.base._smoothed_log_sf((x - self.loc) / self.scale))

    def inverse(self, log_u: ArrayLike) -> Floats:
        return self._from_base(np.asarray(self.base.inverse(log_u)))

    def from_normal(self, z: ArrayLike) -> Floats:
        return self._from_base(np.asarray(self.base.from_normal(z)))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return self._from_base(self.base.draw(rng, shape))

    def _with_cuts(self, values: Floats, log_masses: Floats) -> tuple[Floats, Floats]:
        """Move some of the base's atoms, and add those that the cuts make."""
        values, (low, high) = self.loc + self.scale * values, self.support
        if not self.is_cut:
            return values, log_masses
        ends = self._to_base([low, high])
        with np.errstate(divide="ignore"):
            first = np.log(self.base.cdf(ends[0]))
        last = np.logaddexp(self.base.log_sf(ends[1]), self.base.log_mass(ends[1]))
        inside = (ends[0] < self._to_base(values)) & (self._to_base(values) < ends[1])
        values = np.concatenate([[low], values[inside], [high]])
        logs = np.concatenate([[first], log_masses[inside], [last]])
        return values[logs > -np.inf], logs[logs > -np.inf]

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        return self._with_cuts(*self.base.atoms)

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return self.base.finite

    def values_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        ends = self._to_base(np.clip([low, high], *self.support))
        values, logs = self._with_cuts(*self.base.values_between(*ends))
        inside = (self._to_base(low) <= self._to_base(values)) & (values <= self.past_ties(high))
        return values[inside], logs[inside]

    def log_mass(self, x: ArrayLike) -> Floats:
        logs = self.base.log_mass(self._to_base(x))
        return np.where(self._inside(x), logs, super().log_mass(x)) if self.is_cut else logs

    def log_density(self, x: ArrayLike) -> Floats:
        logs = self.base.log_density(self._to_base(x)) - math.log(self.scale)
        return np.where(self._inside(x), logs, -np.inf) if self.is_cut else logs

    def _inside(self, x: ArrayLike) -> NDArray[np.bool_]:
        return (self.support[0] < np.asarray(x)) & (np.asarray(x) < self.support[1])

    @cached_property
    def knots(self) -> Floats:
        return np.union1d(self._from_base(self.base.knots.copy()), self.atoms[0])

    def logit_grid(self) -> Floats:
        grid = self.base.logit_grid()
        cuts = self.base.logit(self._to_base(self.support))
        return np.union1d(grid, cuts[(grid[0] < cuts) & (cuts < grid[-1])])

    @property
    def trusted(self) -> tuple[float, float]:
        low, high = (self.loc + self.scale * limit for limit in self.base.trusted)
        return (
            low if low > self.support[0] else -math.inf,
            high if high < self.support[1] else math.inf,
        )

    @property
    def accuracy(self) -> tuple[float, float]:
        return self.base.accuracy

    @property
    def tail_indices(self) -> tuple[float, float]:
        low, high = self.base.tail_indices
        return math.inf if self._cut[0] else low, math.inf if self._cut[1] else high

    @property
    def tilt_range(self) -> tuple[float, float]:
        low, high = (limit / self.scale for limit in self.base.tilt_range)
        return -math.inf if self._cut[0] else low, math.inf if self._cut[1] else high

    def _mean(self) -> float:
        return super()._mean() if self.is_cut else self.loc + self.scale * self.base.mean

    def _variance(self) -> float:
        return super()._variance() if self.is_cut else self.scale**2 * self.base.variance

    def log_excess(self, x: ArrayLike) -> Floats:
        if self.is_cut:
            return super().log_excess(x)
        return self.base.log_excess(self._to_base(x)) + math.log(self.scale)

    def __str__(self) -> str:
        return f"a layer of {self.base}" if self.is_cut else str(self.base)
