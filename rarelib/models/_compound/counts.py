"""The number of claims: Poisson, negative binomial or binomial (chapter 8).

The three families share one probability generating function,

    E z^N = (1 - dispersion * mean * (z - 1)) ** (-1 / dispersion),

where Var N = mean + dispersion * mean**2. The dispersion is 1/r for the negative
binomial law, -1/n for the binomial law, and 0, as a limit, for the Poisson law.
Tilting changes the mean and keeps the dispersion, so one class serves all three.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rarelib.core import _laws as laws

_FAMILIES = ("poisson", "nbinom", "binom", "geom", "bernoulli")
_EXAMPLES = "stats.poisson(10), stats.nbinom(5, 0.3) or stats.binom(100, 0.1)"


@dataclass(frozen=True)
class Counts:
    """The law of `shift` plus a count with the given mean and dispersion.

    A tilt multiplies P(N = k) by exp(tilt * k). Tilting the claims by theta tilts
    their number by the claims' cumulant function at theta.
    """

    random_mean: float
    dispersion: float
    shift: int = 0

    @classmethod
    def from_law(cls, law: Any) -> Counts:
        """Read a frozen SciPy law, or say what is wrong with it."""
        if isinstance(law, numbers.Real):
            raise TypeError(
                f"counts must be a law, such as {_EXAMPLES}, not the number {law}. "
                "For a fixed number of terms use sum_tail."
            )
        law = laws.frozen("counts", law)
        family, given = laws.family(law), laws.parameters(law)
        if family not in _FAMILIES:
            raise ValueError(
                "counts must be Poisson, negative binomial, geometric or binomial, such as "
                f"{_EXAMPLES}, not {laws.describe(law)}."
            )
        with np.errstate(all="ignore"):
            lowest, mean = laws.support(law)[0], laws.mean(law)
        if lowest < 0 or not lowest.is_integer():
            raise ValueError(f"counts must be 0, 1, 2, ..., but its loc is {given['loc']:g}.")
        binomial = family in ("binom", "bernoulli")
        if mean == lowest or (binomial and given["p"] == 1):
            return cls(0.0, 0.0, round(mean))
        size = math.inf if family == "poisson" else given.get("n", 1.0)
        return cls(mean - lowest, (-1 if binomial else 1) / size, int(lowest))

    @property
    def mean(self) -> float:
        return self.shift + self.random_mean

    @property
    def largest(self) -> float:
        """The upper end of the support."""
        if self.random_mean == 0:
            return self.shift
        return self.shift + round(-1 / self.dispersion) if self.dispersion < 0 else math.inf

    def log_generating(self, z: ArrayLike) -> NDArray[Any]:
        """log E z^N, for complex z as well."""
        z = np.asarray(z)
        growth = self.random_mean * (z - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.dispersion:
                growth = special.xlog1py(-1 / self.dispersion, -self.dispersion * growth)
            return np.asarray(growth + special.xlogy(self.shift, z))

    def cumulant(self, tilt: ArrayLike) -> NDArray[np.float64]:
        """log E exp(tilt * N); infinite where the series diverges."""
        tilt = np.asarray(tilt, dtype=float)
        if self.dispersion:
            random_part = -self._log_base(tilt) / self.dispersion
        else:
            with np.errstate(over="ignore"):
                random_part = self.random_mean * np.expm1(tilt if self.random_mean else 0 * tilt)
        return np.asarray(self.shift * tilt + random_part)

    def tilted_moments(self, tilt: float) -> tuple[float, float]:
        """The mean and the variance of the tilted count."""
        mean = float(self._tilted_random_mean(tilt))
        return self.shift + mean, mean * (1 + self.dispersion * mean) if self.dispersion else mean

    def draw(self, rng: np.random.Generator, size: int, tilt: float = 0.0) -> NDArray[np.int64]:
        """Draw `size` tilted counts."""
        mean = float(self._tilted_random_mean(tilt))
        return self.shift + self._draw_random_part(rng, np.full(size, mean), removed=0)

    def others_cumulant(self, tilt: ArrayLike) -> NDArray[np.float64]:
        """log E[N exp(tilt * (N - 1))], the total mass of the law in `draw_others`."""
        tilt = np.asarray(tilt, dtype=float)
        with np.errstate(divide="ignore"):
            log_mean = np.log(self.shift + self._tilted_random_mean(tilt))
        return np.asarray(self.cumulant(tilt) + log_mean - tilt)

    def draw_others(self, rng: np.random.Generator, tilt: NDArray[np.float64]) -> NDArray[np.int64]:
        """Draw the number of claims that accompany one claim singled out, one for each tilt.

        The probability of k - 1 others is proportional to k P(N = k) exp(tilt * k).
        """
        mean = self._tilted_random_mean(tilt)
        removed = (rng.random(tilt.size) * (self.shift + mean) >= self.shift).astype(np.int64)
        return self.shift - 1 + removed + self._draw_random_part(rng, mean, removed)

    def _log_base(self, tilt: NDArray[np.float64]) -> NDArray[np.float64]:
        """log(1 - dispersion * mean * (e^tilt - 1)), or -inf where that is negative."""
        odds = self.dispersion * self.random_mean
        with np.errstate(over="ignore", divide="ignore"):
            base = np.log1p(np.maximum(-odds * np.expm1(tilt), -1))
        if odds < 0:  # a binomial count has a finite cumulant where e^tilt overflows
            return np.where(np.isposinf(base), tilt + math.log(-odds), base)
        return np.asarray(base)

    def _tilted_random_mean(self, tilt: ArrayLike) -> NDArray[np.float64]:
        tilt = np.asarray(tilt, dtype=float)
        if self.random_mean == 0:
            return np.zeros_like(tilt)
        with np.errstate(over="ignore"):
            factor = np.exp(tilt - self._log_base(tilt) if self.dispersion else tilt)
            return np.asarray(self.random_mean * factor)

    def _draw_random_part(
        self, rng: np.random.Generator, mean: NDArray[np.float64], removed: Any
    ) -> NDArray[np.int64]:
        """Singling out one claim (`removed` = 1) adds 1 to r and takes 1 from n."""
        if self.dispersion == 0:
            return rng.poisson(mean)
        size, odds = 1 / self.dispersion, self.dispersion * mean
        if size > 0:
            return rng.poisson(rng.standard_gamma(size + removed, mean.size) * odds)
        return rng.binomial(round(-size) - removed, np.minimum(-odds, 1))
