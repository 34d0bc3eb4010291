"""The number of terms in a sum, its tilts, and the cumulants of the sum (chapter 8).

The cumulant function of S = X_1 + ... + X_N is that of N, evaluated at that of X.

Tilting every term by θ multiplies P(N = k) by exp(k κ(θ)), so the count is tilted too. The
Poisson, binomial and negative binomial laws stay in their family when that happens; they are
the class of Panjer (1981). Any other law becomes a table, which `count_table` ends where larger
counts can no longer change the answer.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special

from rarelib.core import Floats, Ints
from rarelib.core._tally import log_sum
from rarelib.laws import Cumulants, Law, increasing_root

MOST_TABULATED = 2**20  # one tilt of a table this long takes as long as a chunk of draws
_LOG_NEGLIGIBLE = -18.0  # a share of 1.5e-8 is below the error of any run or transform
# A Chernoff bound is loose by about the gap between a log tail and its concave majorant.
DEEP_DENT = 2.0


class Counts(ABC):
    """A law on 0, 1, 2, ..., or a part of one. A tilt multiplies P(N = k) by exp(tilt * k)."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @abstractmethod
    def cumulant(self, tilt: ArrayLike) -> Floats:
        """log E exp(tilt * N); infinite where the series diverges."""

    @abstractmethod
    def others_cumulant(self, tilt: ArrayLike) -> Floats:
        """log E[N exp(tilt * (N - 1))], the total mass of the law in `draw_others`."""

    @abstractmethod
    def log_generating(self, z: ArrayLike) -> NDArray[Any]:
        """log E z^N, for complex z as well."""

    @abstractmethod
    def chance_of_any(self, chance: float) -> float:
        """The chance that at least one term has a property which each has with this chance."""

    @abstractmethod
    def moments(self, tilt: float = 0.0) -> tuple[float, float]:
        """The mean and the variance of the tilted count."""

    @abstractmethod
    def draw(self, rng: Generator, size: int, tilt: float = 0.0) -> Ints: ...

    @abstractmethod
    def draw_others(self, rng: Generator, tilts: Floats) -> Ints:
        """Draw the number of terms that accompany one term singled out, once for each tilt.

        The probability of k - 1 others is proportional to k P(N = k) exp(tilt * k).
        """

    @abstractmethod
    def table(self, depth: float) -> CountTable:
        """List the counts, except for large ones whose chance is below exp(−depth)."""

    @property
    def mean(self) -> float:
        return self.moments()[0]

    @property
    def log_empty(self) -> float:
        """log P(N = 0)."""
        return float(self.log_generating(0.0))

    @property
    def coarse(self) -> Counts:
        """Nearly the same law, but quick to tilt, for searches."""
        return self

    def ranges(self, largest_term: float, floor: float) -> list[Counts]:
        """Split the counts that can take a sum past ``floor`` into parts for one tilt each."""
        return [self]

    def size_biased_mean(self, tilt: float = 0.0) -> float:
        mean, variance = self.moments(tilt)
        return mean + variance / mean if mean > 0 else 1.0


@dataclass(frozen=True)
class Panjer(Counts):
    """``shift`` plus a count with mean m and variance m + ``dispersion`` m².

    Its generating function is (1 − dispersion m (z − 1))^(−1 / dispersion). The dispersion is 1/r
    for the negative binomial law, −1/n for the binomial, and 0, as a limit, for the Poisson.
    A tilt changes the mean and keeps the dispersion.
    """

    random_mean: float
    dispersion: float
    shift: int = 0

    @classmethod
    def fixed(cls, terms: int) -> Panjer:
        return cls(0.0, 0.0, terms)

    @classmethod
    def of(cls, law: Law) -> Panjer | None:
        """Return the law in this form, if it has one."""
        lowest, highest = law.support
        if lowest == highest:
            return cls.fixed(round(lowest))
        if law.family not in ("poisson", "nbinom", "geom", "binom", "bernoulli"):
            return None
        size = math.inf if law.family == "poisson" else law.parameters.get("n", 1.0)
        return cls(law.mean - lowest, (-1 if highest < math.inf else 1) / size, round(lowest))

    @property
    def support(self) -> tuple[float, float]:
        if self.random_mean == 0:
            return self.shift, self.shift
        trials = round(-1 / self.dispersion) if self.dispersion < 0 else math.inf
        return self.shift, self.shift + trials

    def cumulant(self, tilt: ArrayLike) -> Floats:
        tilt = np.asarray(tilt, dtype=float)
        if self.dispersion:
            random_part = -self._log_base(tilt) / self.dispersion
        else:
            with np.errstate(over="ignore"):
                random_part = self.random_mean * np.expm1(tilt if self.random_mean else 0 * tilt)
        return np.asarray(self.shift * tilt + random_part)

    def others_cumulant(self, tilt: ArrayLike) -> Floats:
        tilt = np.asarray(tilt, dtype=float)
        with np.errstate(divide="ignore"):
            log_mean = np.log(self.shift + self._tilted_random_mean(tilt))
        return np.asarray(self.cumulant(tilt) + log_mean - tilt)

    def log_generating(self, z: ArrayLike) -> NDArray[Any]:
        z = np.asarray(z)
        growth = self.random_mean * (z - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.dispersion:
                growth = special.xlog1py(-1 / self.dispersion, -self.dispersion * growth)
            return np.asarray(growth + special.xlogy(self.shift, z))

    def chance_of_any(self, chance: float) -> float:
        return -math.expm1(self.cumulant(math.log1p(-chance)) if chance < 1 else self.log_empty)

    def moments(self, tilt: float = 0.0) -> tuple[float, float]:
        mean = float(self._tilted_random_mean(tilt))
        return self.shift + mean, mean * (1 + self.dispersion * mean) if self.dispersion else mean

    def draw(self, rng: Generator, size: int, tilt: float = 0.0) -> Ints:
        mean = np.full(size, float(self._tilted_random_mean(tilt)))
        return self.shift + self._draw_random_part(rng, mean, removed=0)

    def draw_others(self, rng: Generator, tilts: Floats) -> Ints:
        mean = self._tilted_random_mean(tilts)
        removed = (rng.random(tilts.size) * (self.shift + mean) >= self.shift).astype(np.intp)
        return self.shift - 1 + removed + self._draw_random_part(rng, mean, removed)

    def table(self, depth: float) -> CountTable:
        mean, dispersion = self.random_mean, self.dispersion
        tilts = np.geomspace(1e-8, 50, 200)
        last = min(((self.cumulant(tilts) + depth) / tilts).min(), self.support[1]) - self.shift
        k = np.arange(1.0, math.floor(last) + 1)
        ratios = mean * (1 + dispersion * (k - 1)) / (1 + dispersion * mean) / k  # Panjer's
        logs = np.cumsum(np.log(np.append(1, ratios)))
        return CountTable(self.shift + np.append(0, k), logs - log_sum(logs))

    def _log_base(self, tilt: Floats) -> Floats:
        """log(1 - dispersion * mean * (e^tilt - 1)), or -inf where that is negative."""
        odds = self.dispersion * self.random_mean
        with np.errstate(over="ignore", divide="ignore"):
            base = np.log1p(np.maximum(-odds * np.expm1(tilt), -1))
        if odds < 0:  # a binomial count has a finite cumulant where e^tilt overflows
            return np.where(np.isposinf(base), tilt + math.log(-odds), base)
        return np.asarray(base)

    def _tilted_random_mean(self, tilt: ArrayLike) -> Floats:
        tilt = np.asarray(tilt, dtype=float)
        if self.random_mean == 0:
            return np.zeros_like(tilt)
        with np.errstate(over="ignore"):
            factor = np.exp(tilt - self._log_base(tilt) if self.dispersion else tilt)
            return np.asarray(self.random_mean * factor)

    def _draw_random_part(self, rng: Generator, mean: Floats, removed: Any) -> Ints:
        """Singling out one term (``removed`` = 1) adds 1 to r and takes 1 from n."""
        if self.random_mean == 0:
            return np.zeros(mean.size, np.intp)
        if self.dispersion == 0:
            return rng.poisson(mean)
        size, odds = 1 / self.dispersion, self.dispersion * mean
        if size > 0:
            return rng.poisson(rng.standard_gamma(size + removed, mean.size) * odds)
        return rng.binomial(round(-size) - removed, np.minimum(-odds, 1))


@dataclass(frozen=True, eq=False)
class CountTable(Counts):
    """Increasing ``values`` with positive masses, which add up to less than 1 in a part."""

    values: Floats
    log_masses: Floats

    @property
    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    def cumulant(self, tilt: ArrayLike) -> Floats:
        tilts = np.asarray(tilt, dtype=float)
        pieces = np.array_split(tilts.ravel(), 1 + tilts.size * self.values.size // MOST_TABULATED)
        logs = [log_sum(self.log_masses + np.outer(piece, self.values), axis=1) for piece in pieces]
        return np.concatenate(logs).reshape(tilts.shape)

    def others_cumulant(self, tilt: ArrayLike) -> Floats:
        return self._others.cumulant(tilt)

    def log_generating(self, z: ArrayLike) -> NDArray[Any]:
        z = np.asarray(z)
        radius = float(np.abs(z).max())
        if radius == 0:
            return np.full(z.shape, self.log_masses[0] if self.values[0] == 0 else -np.inf)
        # Scale by the largest |z|. Then high powers die out, and their points can be dropped.
        chances, ratios = self._chances(math.log(radius)), z.ravel() / radius
        total, alive, power = np.zeros_like(ratios), np.arange(z.size), np.ones_like(ratios)
        kept = chances > 1e-20  # below round-off
        for gap, chance in zip(np.diff(self.values[kept], prepend=0), chances[kept], strict=True):
            power *= ratios if gap == 1 else ratios**gap
            total[alive] += chance * power
            if not (large := np.abs(power) > 1e-20).all():
                alive, power, ratios = alive[large], power[large], ratios[large]
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(total.reshape(z.shape)) + self.cumulant(math.log(radius)))

    def chance_of_any(self, chance: float) -> float:
        return float(np.exp(self.log_masses) @ -np.expm1(special.xlog1py(self.values, -chance)))

    def moments(self, tilt: float = 0.0) -> tuple[float, float]:
        chances = self._chances(tilt)
        mean = float(chances @ self.values)
        return mean, float(chances @ np.square(self.values - mean))

    def draw(self, rng: Generator, size: int, tilt: float = 0.0) -> Ints:
        return rng.choice(self.values, size, p=self._chances(tilt)).astype(np.intp)

    def draw_others(self, rng: Generator, tilts: Floats) -> Ints:
        others = np.empty(tilts.size, np.intp)
        for tilt in np.unique(tilts):
            rows = np.flatnonzero(tilts == tilt)
            others[rows] = self._others.draw(rng, rows.size, tilt)
        return others

    def table(self, depth: float) -> CountTable:
        return self

    @cached_property
    def coarse(self) -> Counts:
        """Pool the values in 256 runs, each at its mean."""
        starts = np.unique(np.linspace(0, self.values.size, 256, endpoint=False).astype(np.intp))
        pooled = np.logaddexp.reduceat(self.log_masses, starts)
        lengths = np.diff(starts, append=self.values.size)
        shares = np.exp(self.log_masses - np.repeat(pooled, lengths))
        return CountTable(np.add.reduceat(shares * self.values, starts), pooled)

    def ranges(self, largest_term: float, floor: float) -> list[Counts]:
        able = self.values * np.where(self.values > 0, largest_term, 0) > floor
        return (
            CountTable(self.values[able], self.log_masses[able])._split() if able.any() else [self]
        )

    def _split(self) -> list[Counts]:
        """Cut wherever the log tail falls well below its concave majorant.

        A tilt would leap over such a dent, from the counts on one side to those on the other.
        """
        if self.values.size == 1:
            return [self]
        log_tails = np.logaddexp.accumulate(self.log_masses[::-1])[::-1]
        gaps = np.diff(self.values)
        slopes = optimize.isotonic_regression(
            np.diff(log_tails) / gaps, weights=gaps, increasing=False
        ).x
        # The tail has dropped to its next level one past each value.
        majorant = log_tails[0] + np.cumsum(slopes * gaps) - slopes * (gaps - 1)
        cut = 1 + int(np.argmax(majorant - log_tails[1:]))
        if majorant[cut - 1] - log_tails[cut] < DEEP_DENT:
            return [self]
        halves = (
            CountTable(self.values[s], self.log_masses[s]) for s in (np.s_[:cut], np.s_[cut:])
        )
        return [part for half in halves for part in half._split()]

    @cached_property
    def _others(self) -> CountTable:
        some = self.values > 0
        return CountTable(self.values[some] - 1, self.log_masses[some] + np.log(self.values[some]))

    def _chances(self, tilt: float) -> Floats:
        return np.asarray(special.softmax(self.log_masses + tilt * self.values))


def count_table(
    counts: Law, claims: Law, threshold: float, log_chance: float = -math.inf
) -> CountTable:
    """Return the law of min(N, K), for a K that does not change P(S > x) up to ``threshold``.

    Either K claims all but surely pass the threshold, or more than K are too rare to matter
    beside a probability of at least ``exp(log_chance)``.
    """
    lowest, highest = counts.support
    most = min(highest, max(_enough_claims(claims, threshold), lowest))
    for length in MOST_TABULATED // 4 ** np.arange(8)[::-1]:
        last = most if counts.finite else min(lowest + length, most)
        values, log_masses = counts.values_between(lowest, last - 0.5)
        # The threshold is passed if each of k claims does its share, or one does it all.
        k, log_chances = values[values > 0], log_masses[values > 0]
        log_ways = k * claims.log_sf(threshold / k)
        if claims.support[0] >= 0:
            log_ways = np.maximum(log_ways, claims.log_sf(threshold))
        log_least = (log_chances + log_ways).max(initial=log_chance)
        values = np.append(values, last)
        log_masses = np.append(log_masses, counts.log_sf(last - 0.5))
        if last == most or log_masses[-1] < log_least + _LOG_NEGLIGIBLE:
            return CountTable(values[log_masses > -np.inf], log_masses[log_masses > -np.inf])
    raise ValueError(
        f"More than {MOST_TABULATED:,} values of counts matter to this total, which is beyond the "
        "limit for a law other than the Poisson, binomial and negative binomial."
    )


def _enough_claims(claims: Law, threshold: float) -> float:
    """A count k at which Chernoff's bound on P(S_k ≤ threshold) is negligible."""
    hazards = np.geomspace(1e-15, 600, 500)  # the claims are rounded down to these quantiles
    values = claims.inverse(-hazards)
    log_masses = np.log(-np.expm1(-np.diff(hazards, append=np.inf))) - hazards
    rates = np.geomspace(1e-3, 1e6, 60) / max(abs(threshold), claims.spread)
    with np.errstate(over="ignore", invalid="ignore"):
        decays = -log_sum(log_masses - np.outer(rates, values), axis=1)
    useful = decays > 1e-12  # round-off
    needed = (rates * threshold - _LOG_NEGLIGIBLE)[useful] / decays[useful]
    return max(float(np.ceil(needed.min(initial=np.inf))), 1.0)


def sum_cumulants(law: Law, counts: Counts, theta: float) -> Cumulants:
    term = law.tilts.cumulants(theta)
    mean, variance = counts.moments(term.kappa)
    return Cumulants(
        float(counts.cumulant(term.kappa)),
        mean * term.mean,
        mean * term.variance + variance * term.mean * term.mean,
    )


def sum_saddlepoint(law: Law, counts: Counts, threshold: float) -> float | None:
    """Return the least θ ≥ 0 that lifts the mean of the sum to ``threshold``, or None."""
    if law.tilts.heavy:
        return None
    spread = law.tilts.spread * math.sqrt(max(counts.mean, 1))

    def surplus(theta: float) -> float:
        # The arctangent stays finite where a negative binomial count has been tilted too far.
        return math.atan((sum_cumulants(law, counts, theta).mean - threshold) / spread)

    return increasing_root(surplus, law.tilts.upper, 1 / spread)
