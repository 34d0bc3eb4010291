"""Exponential tilting of any law (chapter 5), after Esscher (1932).

Tilting by θ multiplies a law's probabilities by exp(θx − κ(θ)), where κ(θ) = log E exp(θX).
``law.tilts`` gives κ, its derivatives, and samplers. `NumericalTilts` finds them by sums or by
`Law.quadrature`. The fast path, `_ClosedForm`, is for the families that stay in the family when
tilted or added up, so that a sum of any number of terms is one draw.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from rarelib.core import Floats, Ints, Sampler, Shape
from rarelib.laws._discrete import Table
from rarelib.laws._law import Law

SumSampler = Callable[[np.random.Generator, Ints], Floats]

_NEGLIGIBLE = 45.0  # a log mass this far below the peak is lost in round-off
_CELLS_FOR_DRAWS = 2**14  # a draw is uniform within its cell, which biases it by about 1e-6
_MOST_CELLS = 2**18  # or terms of a sum, in memory at once
_MOST_UNTRUSTED = 1e-5  # of the tilted mass; the bias of a sum of n terms is n times as much

_LARGEST_EXPONENT = 600.0  # keeps a Poisson rate finite while a root is bracketed


class Cumulants(NamedTuple):
    """κ(θ) and its first two derivatives, which are moments of the tilted law."""

    kappa: float
    mean: float
    variance: float


class TiltOutOfReach(ValueError):
    """The tilted law lies where the original is not known."""


class Tilts(ABC):
    """A law and all its tilts. θ must lie strictly between ``lower`` and ``upper``, or be 0."""

    closed_form_sums = False  # whether a sum of many draws costs no more than one draw

    def __init__(self, law: Law) -> None:
        self.law = law

    @property
    def lower(self) -> float:
        return self.law.tilt_range[0]

    @property
    def upper(self) -> float:
        return self.law.tilt_range[1]

    @property
    def heavy(self) -> bool:
        return self.upper == 0

    @property
    def spread(self) -> float:
        """A typical distance between draws; 1 / spread is a moderate tilt."""
        return self.law.spread

    @cached_property
    def lundberg_root(self) -> float | None:
        """The γ > 0 at which κ(γ) = 0, for a negative mean; None if κ ends before that."""
        if self.heavy:
            return None
        return lundberg(lambda t: self.cumulants(t).kappa, self.law.mean, self.upper, self.spread)

    def cost(self, theta: float) -> float:
        """The cost in normals of one tilted draw, which searches a table unless it is a formula."""
        law = self.law
        if self.closed_form_sums or (theta == 0 and (law.family or law.finite)):
            return 1.0
        return law.cost if theta == 0 or law.finite else 8.0

    def allows(self, theta: float) -> bool:
        return theta == 0 or self.lower < theta < self.upper

    @abstractmethod
    def cumulants(self, theta: float) -> Cumulants: ...

    @abstractmethod
    def tilted(self, theta: float) -> Any:
        """Return the tilted law as a frozen SciPy law."""

    @abstractmethod
    def sampler(self, theta: float) -> Sampler:
        """Return ``draw(rng, shape)`` for the tilted law."""

    def sum_sampler(self, theta: float) -> SumSampler:
        """Return ``draw(rng, counts)``: for each count, the sum of that many tilted draws."""
        return partial(_sum_term_by_term, self.sampler(theta))


class NumericalTilts(Tilts):
    """Tilts by a sum over a table's values, or else over cells of the law's logit."""

    def cumulants(self, theta: float) -> Cumulants:
        if theta == 0:
            return Cumulants(0.0, self.law.mean, self.law.variance)
        values, logs = self.law.atoms if self.law.finite else self._cells(theta)[1:]
        logs = logs + theta * values
        peak = logs.max()
        masses = np.exp(logs - peak)
        total = masses.sum()
        mean = (masses * values).sum() / total
        variance = (masses * np.square(values - mean)).sum() / total
        return Cumulants(float(peak + math.log(total)), float(mean), float(variance))

    def tilted(self, theta: float) -> Any:
        return self._tilted(theta).frozen

    def sampler(self, theta: float) -> Sampler:
        return (self._tilted(theta) if theta else self.law).draw

    def _tilted(self, theta: float) -> Law:
        if self.law.finite:
            values, logs = self.law.atoms
            return Table(values, logs + theta * values)
        if self.law.discrete:
            values = self._cells(theta)[1]
            values, logs = self.law.values_between(values.min(), values.max())
            return Table(values, logs + theta * values)
        edges, values, logs = self._cells(theta, _CELLS_FOR_DRAWS)
        return _Tilted(self.law, theta, edges, special.logsumexp(logs + theta * values, axis=1))

    @cached_property
    def _first_cells(self) -> tuple[Floats, Floats, Floats]:
        edges = self.law.logit_grid()
        edges = edges[np.abs(self.law.from_logit(edges)) < 1e150]  # squares must not overflow
        trusted = self.law.logit(self.law.trusted)
        # A little of the extrapolated tail is kept, to see whether the tilt reaches it.
        margin = np.where(np.isinf(self.law.support), 1.1, np.inf)
        low, high = np.maximum(np.abs(trusted), 1) * margin
        edges = edges[(-low <= edges) & (edges <= high)]
        return edges, *self.law.quadrature(edges)

    def _cells(self, theta: float, least: int = 0) -> tuple[Floats, Floats, Floats]:
        """Return the logits around the tilted mass, and `Law.quadrature` between them."""
        edges, values, logs = self._first_cells
        while True:
            peaks = (logs + theta * values).max(axis=1)
            matters = peaks >= peaks.max() - _NEGLIGIBLE
            matters |= np.append(matters[1:], False) | np.append(False, matters[:-1])
            first, last = np.flatnonzero(matters)[[0, -1]]
            edges, kept = edges[first : last + 2], slice(first, last + 1)
            values, logs, matters = values[kept], logs[kept], matters[kept]
            # Four nodes integrate an exponential that grows by a factor e to nine digits.
            growth = np.maximum(np.diff(edges), abs(theta) * (values[:, 3] - values[:, 0]))
            parts = np.where(matters, np.ceil(growth.clip(0.5, 16)), 1).astype(np.intp)
            parts[np.diff(edges) < 1e-12 * (1 + np.abs(edges[1:]))] = 1
            if self.law.discrete:  # a cell of one step cannot be made any smoother
                parts[(values[:, 3] - values[:, 0] <= 1) & (np.diff(edges) <= 1)] = 1
            if parts.max() == 1 and matters.sum() < least:
                parts[matters], least = -(-least // matters.sum()), 0
            if parts.max() == 1 or parts.sum() > _MOST_CELLS:
                self._require_reach(theta, edges, logs + theta * values, parts.max() > 1)
                return edges, values, logs
            starts = np.cumsum(parts) - parts
            steps = np.arange(parts.sum()) - starts.repeat(parts)
            finer = edges[:-1].repeat(parts) + steps * (np.diff(edges) / parts).repeat(parts)
            edges = np.unique(np.append(finer, edges[-1]))
            values, logs = self.law.quadrature(edges)

    def _require_reach(self, theta: float, edges: Floats, logs: Floats, coarse: bool) -> None:
        shares, known = special.softmax(logs).sum(axis=1), self._first_cells[0]
        low, high = self.law.logit(self.law.trusted)
        outside = (edges[1:] > min(high, known[-2])) | (edges[:-1] < max(low, known[1]))
        if coarse or shares[outside].sum() > _MOST_UNTRUSTED:
            raise TiltOutOfReach(
                f"Tilting {self.law} by {theta:g} moves its mass beyond where the law can be "
                "evaluated; use a milder tilt, or a family with a closed form."
            )


class _Tilted(Law):
    """A tilted law that is uniform, or an atom, within each of many cells."""

    tail_indices = math.inf, math.inf
    accuracy = 1e-6, -_NEGLIGIBLE

    def __init__(self, law: Law, theta: float, logits: Floats, log_masses: Floats) -> None:
        self._law, self._theta, self.support = law, theta, law.support
        self._kappa = float(special.logsumexp(log_masses))
        # Each cell's own ends, so that a gap in the support stays between two cells.
        inset = np.diff(logits) * 1e-6
        ends = law.from_logit(np.column_stack([logits[:-1] + inset, logits[1:] - inset]))
        masses = np.exp(log_masses - self._kappa)
        self._starts, self._widths = ends[:, 0], ends[:, 1] - ends[:, 0]
        self._x = ends.ravel()
        self._cdf = np.append(0, np.cumsum(masses)).repeat(2)[1:-1]
        self._sf = np.append(np.cumsum(masses[::-1])[::-1], 0).repeat(2)[1:-1]

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return np.interp(rng.random(shape), self._cdf, self._x)

    def log_sf(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, dtype=float)
        cdf, sf = np.interp(x, self._x, self._cdf, left=0), np.interp(x, self._x, self._sf)
        with np.errstate(all="ignore"):
            return np.where(cdf < 0.5, np.log1p(-cdf), np.log(sf))

    def inverse(self, log_u: ArrayLike) -> Floats:
        low = np.interp(-np.expm1(log_u), self._cdf, self._x)
        return np.where(np.less(log_u, -1), np.interp(-np.exp(log_u), -self._sf, self._x), low)

    def log_density(self, x: ArrayLike) -> Floats:
        return self._law.log_density(x) + self._theta * np.asarray(x) - self._kappa

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        values, log_masses = self._law.atoms
        return values, log_masses + self._theta * values - self._kappa

    @cached_property
    def trusted(self) -> tuple[float, float]:
        low, high = self.from_logit([-_NEGLIGIBLE + 8, _NEGLIGIBLE - 8])
        near = 1e-9 * self.spread
        return (
            low if low > self.support[0] + near else -math.inf,
            high if high < self.support[1] - near else math.inf,
        )

    @property
    def tilt_range(self) -> tuple[float, float]:
        low, high = self._law.tilt_range
        return low - self._theta, high - self._theta

    def _moments(self, order: int, centre: float) -> tuple[float, float]:
        middles, masses = self._starts + self._widths / 2 - centre, np.diff(self._cdf)[::2]
        terms = masses * np.abs(middles) ** order
        return float(terms[middles < 0].sum()), float(terms[middles > 0].sum())


def _sum_term_by_term(draw: Sampler, rng: np.random.Generator, counts: Ints) -> Floats:
    """Add up consecutive runs of one long stream of draws, a bounded piece at a time."""
    ends = np.cumsum(counts, dtype=np.int64)
    starts, sums = ends - counts, np.zeros(len(counts))
    for first in range(0, int(ends[-1]), _MOST_CELLS):
        last = min(first + _MOST_CELLS, int(ends[-1]))
        rows = np.flatnonzero((starts < last) & (ends > first) & (counts > 0))
        offsets = np.maximum(starts[rows] - first, 0).astype(np.intp)
        sums[rows] += np.add.reduceat(draw(rng, last - first), offsets)
    return sums


def light_tailed(name: str, law: Law) -> Tilts:
    """Return ``law.tilts``, for a method that cannot work on a heavy right tail."""
    if law.tilts.heavy:
        raise ValueError(
            f"{name} has a heavy tail, {law}: its moment generating function is infinite, so it "
            "cannot be tilted upwards. Use a heavy-tail method, built on Asmussen–Kroese and, for "
            "ruin, Pollaczek–Khinchine: level_crossing, sum_tail, compound_tail and "
            "ruin_probability pick one with method='auto'."
        )
    return law.tilts


def increasing_root(
    function: Callable[[float], float], limit: float, step: float, start: float = 0.0
) -> float | None:
    """Return the root of an increasing function between ``start`` and ``limit``, or None.

    The limit may be infinite or below the start, and is never evaluated. Probes move
    outwards by ``step``, doubling it each time.
    """
    direction = math.copysign(1, limit - start)
    inside, nearest = start, 1e-12  # a limit that was found numerically is no more exact
    if direction * function(start) >= 0:
        return start
    for _ in range(120):  # doublings that cover any ratio of scales met in practice
        room = abs(limit - inside)
        if room <= nearest * abs(inside):
            break
        probe = inside + direction * min(step, room / 2)
        try:
            crossed = direction * function(probe) >= 0
        except TiltOutOfReach:
            limit, nearest = probe, 1e-3  # each such probe is dear, and this limit is vague
            continue
        if crossed:
            # A function that jumps at its root never lets the search settle, but lets it close in.
            root = optimize.brentq(function, inside, probe, xtol=1e-300, rtol=1e-14, disp=False)
            return float(root)
        inside, step = probe, 2 * step
    return None


def saddlepoint(tilts: Tilts, mean: float) -> float | None:
    """Return the tilt that gives the law this mean, or None if there is none."""
    limit = tilts.upper if mean > tilts.cumulants(0.0).mean else tilts.lower
    if limit == 0:
        return None
    return increasing_root(
        lambda theta: tilts.cumulants(theta).mean - mean, limit, 1 / tilts.spread
    )


def lundberg(
    kappa: Callable[[float], float], drift: float, limit: float, spread: float
) -> float | None:
    """Return the positive root of a convex κ with κ(0) = 0 and κ′(0) = ``drift`` < 0."""
    # Dividing by θ removes the root at 0 and leaves an increasing function.
    at_zero = max(drift, -1e6 * spread)  # the drift may be −∞
    return increasing_root(
        lambda theta: kappa(theta) / theta if theta else at_zero, limit, 1 / spread
    )


class _ClosedForm(Tilts):
    """The law of ``loc`` plus a variable whose tilts and sums are known."""

    closed_form_sums = True
    lower, upper = -math.inf, math.inf

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.given = law.parameters
        self.loc, self.scale = self.given["loc"], self.given["scale"]

    @abstractmethod
    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        """Return κ, κ′ and κ″ for ``loc = 0``."""

    @abstractmethod
    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        """Draw sums of ``terms`` tilted variables, for ``loc = 0``."""

    @property
    def spread(self) -> float:
        return math.sqrt(self.cumulants(0.0).variance)

    def cumulants(self, theta: float) -> Cumulants:
        kappa, mean, variance = self._unshifted(theta)
        return Cumulants(kappa + theta * self.loc, mean + self.loc, variance)

    def sampler(self, theta: float) -> Sampler:
        return partial(self._draw, theta)

    def sum_sampler(self, theta: float) -> SumSampler:
        return partial(self._draw_sums, theta)

    def _draw(self, theta: float, rng: np.random.Generator, shape: Shape) -> Floats:
        draws = self._sums(theta, rng, 1, shape)
        if self.loc:
            draws += self.loc
        return draws

    def _draw_sums(self, theta: float, rng: np.random.Generator, counts: Ints) -> Floats:
        sums = self._sums(theta, rng, np.maximum(counts, 1), counts.shape)
        return np.where(counts > 0, sums + self.loc * counts, 0.0)


class _NormalTilts(_ClosedForm):
    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        variance = self.scale**2
        return variance * theta**2 / 2, variance * theta, variance

    def tilted(self, theta: float) -> Any:
        return stats.norm(self.cumulants(theta).mean, self.scale)

    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        return rng.normal(terms * self.scale**2 * theta, self.scale * np.sqrt(terms), shape)

    def _draw(self, theta: float, rng: np.random.Generator, shape: Shape) -> Floats:
        # Shifting in place is faster than Generator.normal, and walks spend their time here.
        draws = rng.standard_normal(shape)
        if self.scale != 1:
            draws *= self.scale
        draws += self.loc + self.scale**2 * theta
        return draws


class _GammaTilts(_ClosedForm):
    """Also the exponential, Erlang and chi-squared laws."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.shape = self.given.get("a", 1.0)
        if "df" in self.given:
            self.shape, self.scale = self.given["df"] / 2, 2 * self.scale
        self.upper = 1 / self.scale

    def _tilted_scale(self, theta: float) -> float:
        return self.scale / (1 - theta * self.scale)

    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        shape, scale = self.shape, self._tilted_scale(theta)
        return -shape * math.log1p(-theta * self.scale), shape * scale, shape * scale**2

    def tilted(self, theta: float) -> Any:
        if self.law.family == "expon":
            return stats.expon(loc=self.loc, scale=self._tilted_scale(theta))
        return stats.gamma(self.shape, loc=self.loc, scale=self._tilted_scale(theta))

    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        return rng.gamma(self.shape * terms, self._tilted_scale(theta), shape)


class _InverseGaussianTilts(_ClosedForm):
    """Its κ stays finite up to ``upper``, so a Lundberg root need not exist."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.mu = self.given.get("mu", 1.0)
        self.upper = 1 / (2 * self.scale * self.mu**2)

    def _tilted_mu(self, theta: float) -> float:
        return self.mu / math.sqrt(1 - theta / self.upper)

    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        mu = self._tilted_mu(theta)
        kappa = 2 * theta * self.scale / (1 / self.mu + 1 / mu)
        return kappa, mu * self.scale, mu**3 * self.scale**2

    def tilted(self, theta: float) -> Any:
        return stats.invgauss(self._tilted_mu(theta), loc=self.loc, scale=self.scale)

    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        return self.scale * rng.wald(self._tilted_mu(theta) * terms, np.square(terms), shape)


class _PoissonTilts(_ClosedForm):
    def _rate(self, theta: float) -> float:
        return self.given["mu"] * math.exp(min(theta, _LARGEST_EXPONENT))

    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        rate = self._rate(theta)
        return self.given["mu"] * math.expm1(min(theta, _LARGEST_EXPONENT)), rate, rate

    def tilted(self, theta: float) -> Any:
        return stats.poisson(self._rate(theta), loc=self.loc)

    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        return rng.poisson(self._rate(theta) * terms, shape).astype(float)


class _BinomialTilts(_ClosedForm):
    """Also the Bernoulli law."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.trials, self.p = int(self.given.get("n", 1)), self.given["p"]

    def _tilted_p(self, theta: float) -> float:
        return float(special.expit(special.logit(self.p) + theta))

    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        p = self._tilted_p(theta)
        if abs(theta) < 1:
            kappa = math.log1p(self.p * math.expm1(theta))
        else:
            kappa = float(special.logsumexp([0, theta], b=[1 - self.p, self.p]))
        return self.trials * kappa, self.trials * p, self.trials * p * (1 - p)

    def tilted(self, theta: float) -> Any:
        return stats.binom(self.trials, self._tilted_p(theta), loc=self.loc)

    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        return rng.binomial(self.trials * terms, self._tilted_p(theta), shape).astype(float)


class _NegativeBinomialTilts(_ClosedForm):
    """Also the geometric law, which SciPy starts at 1."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.successes, self.p = self.given.get("n", 1.0), self.given["p"]
        self.loc += law.family == "geom"
        self.log_failure = math.log1p(-self.p) if self.p < 1 else -math.inf
        self.upper = -self.log_failure

    def _tilted_p(self, theta: float) -> float:
        return -math.expm1(self.log_failure + theta)

    def _unshifted(self, theta: float) -> tuple[float, float, float]:
        p = self._tilted_p(theta)
        mean = self.successes * math.exp(self.log_failure + theta) / p
        return self.successes * math.log(self.p / p), mean, mean / p

    def tilted(self, theta: float) -> Any:
        return stats.nbinom(self.successes, self._tilted_p(theta), loc=self.loc)

    def _sums(
        self, theta: float, rng: np.random.Generator, terms: int | Ints, shape: Shape
    ) -> Floats:
        draws = rng.negative_binomial(self.successes * terms, self._tilted_p(theta), shape)
        return draws.astype(float)


_BY_FAMILY: dict[str | None, type[Tilts]] = {
    "norm": _NormalTilts,
    **dict.fromkeys(["expon", "gamma", "erlang", "chi2"], _GammaTilts),
    **dict.fromkeys(["invgauss", "wald"], _InverseGaussianTilts),
    "poisson": _PoissonTilts,
    **dict.fromkeys(["bernoulli", "binom"], _BinomialTilts),
    **dict.fromkeys(["geom", "nbinom"], _NegativeBinomialTilts),
}


def tilts_of(law: Law) -> Tilts:
    return _BY_FAMILY.get(law.family, NumericalTilts)(law)
