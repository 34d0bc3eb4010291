"""Means and variances within strata, merged chunk by chunk (chapter 4).

With N[i] draws in a stratum of probability p[i], the estimate is Σ p[i] mean[i] and its
variance Σ p[i]² variance[i] / N[i]. That holds whether the counts were planned or fell by
chance. Fourth moments tell how many draws the variance itself rests on.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._tally import Tally, scaled_terms
from rarelib.core._types import Floats, Ints
from rarelib.methods._variance_reduction import arguments, leftovers

MOST_STRATA = 2**16
_POWERS = np.arange(1, 5)[:, None]
_MUCH_UNSEEN = 0.2  # of the estimate
_UNSEEN = (
    "Nothing varied in a large stratum whose neighbours suggest rare exceptions, so much of the "
    "answer may lie where no draw found it; use more draws, or aim them by importance sampling."
)


def checked_probabilities(name: str, given: ArrayLike) -> Floats:
    probabilities = arguments.numbers(name, given)
    if probabilities.ndim != 1 or probabilities.size > MOST_STRATA:
        raise ValueError(f"{name} must be a flat list of at most {MOST_STRATA:,} probabilities.")
    if probabilities.min() <= 0 or abs(probabilities.sum() - 1) > 1e-9:
        raise ValueError(
            f"{name} must list positive probabilities that sum to 1; the least is "
            f"{probabilities.min():g} and the sum {probabilities.sum():.10g}."
        )
    return probabilities / probabilities.sum()


@dataclass(frozen=True)
class StratumMeans:
    """Moments of p[i] × value in each stratum i, in units of ``exp(log_scale)``.

    Scaling by p[i] first keeps a stratum of probability 1e-100 from underflowing.
    """

    probabilities: Floats
    counts: Floats
    moments: Floats  # (4, strata): the mean, then sums of deviations to the powers 2, 3 and 4
    log_scale: float
    terms: Tally  # of the single draws, for the diagnostics

    @classmethod
    def of(
        cls,
        probabilities: Floats,
        labels: Ints,
        values: Floats,
        terms: Tally,
        log_weights: Floats | None = None,
    ) -> Self:
        parts = values * probabilities[labels]
        if log_weights is not None:
            parts, log_scale = scaled_terms(parts, log_weights)
        elif size := float(np.abs(parts).max()):
            parts, log_scale = parts / size, math.log(size)
        else:
            log_scale = -math.inf
        strata = probabilities.size
        counts = np.bincount(labels, minlength=strata).astype(float)
        means = np.bincount(labels, parts, strata) / np.maximum(counts, 1)
        # A second pass removes the round-off of the first, which would pass for variance.
        means += np.bincount(labels, parts - means[labels], strata) / np.maximum(counts, 1)
        deviations = parts - means[labels]
        squares = deviations**2
        sums = [np.bincount(labels, p, strata) for p in (squares, squares * deviations, squares**2)]
        return cls(probabilities, counts, np.array([means, *sums]), log_scale, terms)

    def merge(self, other: Self) -> Self:
        log_scale, counts = max(self.log_scale, other.log_scale), self.counts + other.counts
        first, second = self._in_units(log_scale), other._in_units(log_scale)
        moments = np.zeros_like(first)
        moments[0] = first[0] + (second[0] - first[0]) * (other.counts / np.maximum(counts, 1))
        for count, (mean, squares, cubes, fourths) in (self.counts, first), (other.counts, second):
            gap = mean - moments[0]
            moments[1] += squares + count * gap**2
            moments[2] += cubes + 3 * gap * squares + count * gap**3
            moments[3] += fourths + 4 * gap * cubes + 6 * gap**2 * squares + count * gap**4
        terms = self.terms.merge(other.terms)
        return replace(self, counts=counts, moments=moments, log_scale=log_scale, terms=terms)

    @property
    def spreads(self) -> Floats:
        """Each stratum's probability times its standard deviation, in the common unit."""
        return np.sqrt(self.moments[1] / np.maximum(self.counts - 1, 1))

    def unseen(self) -> tuple[Floats, Floats]:
        """Guess what rare draws would add to the mean and the spread of each flat stratum.

        If the means of two neighbouring strata approach the value of a third in which nothing
        varied, it probably holds exceptions too rare for its draws. A stratum that is large and
        thinly sampled can hide most of the answer in that way. The trend is continued
        geometrically, up to the share of exceptions at which one would have been seen.
        """
        means, deviations = self.moments[0] / self.probabilities, self.spreads / self.probabilities
        flat = deviations <= leftovers.ROUND_OFF * np.abs(means)
        missed, spreads = np.zeros(means.size), np.zeros(means.size)
        for step in (1, -1):
            at = np.arange(means.size)[::step][:-2]
            at = at[flat[at] & ~flat[at + step]]
            near, far = (np.abs(means[at + k * step] - means[at]) for k in (1, 2))
            fading = (near > 0) & (near < far)
            at, near, far = at[fading], near[fading], far[fading]
            exception = near + deviations[at + step] * (deviations[at + step] / near)
            gap = np.minimum(near * (near / far), exception / np.maximum(self.counts[at], 1))
            missed[at] += self.probabilities[at] * gap
            spreads[at] += self.probabilities[at] * np.sqrt(gap) * np.sqrt(exception)
        return missed, spreads

    def stopping_error(self) -> float:
        mean, error, carriers = self._mean_error_carriers()
        if mean == 0 or self.counts.min() < 2 or not leftovers.enough_hits_to_stop(self.terms):
            return math.inf
        if carriers == math.inf:
            return 0.0 if self.terms.n >= leftovers.DRAWS_TO_STOP_ON_NONE else math.inf
        return error / abs(mean) if carriers >= leftovers.CARRIERS_TO_STOP else math.inf

    def estimate(self) -> Estimate:
        mean, error, carriers = self._mean_error_carriers()
        warnings = leftovers.too_few_hits(self.terms) or leftovers.heavy_tail(self.terms)
        missed = float(np.linalg.norm(self.unseen()[0]))
        if not warnings and missed > max(_MUCH_UNSEEN * abs(mean), error / math.sqrt(2)):
            warnings = [_UNSEEN]
        if not warnings and carriers < leftovers.FEWEST_CARRIERS:
            warnings = [leftovers.CONCENTRATED]
        if not warnings and carriers == math.inf and self._values_vary():
            warnings = [leftovers.VANISHED]
        estimate = from_scaled(
            mean,
            error if self.terms.hits else math.inf,
            self.log_scale if self.log_scale > -math.inf else 0.0,
            n=self.terms.n,
            _dof=leftovers.degrees_of_freedom(carriers, self.counts.sum() - self.counts.size),
        )
        return estimate._noting(*warnings, hits=self.terms.hits)

    def details(self) -> dict[str, Any]:
        """Return each stratum's count, mean and standard deviation."""
        unit = np.exp(self.log_scale - np.log(self.probabilities))
        return {
            "counts": self.counts.astype(np.int64),
            "means": np.where(self.counts > 0, self.moments[0] * unit, np.nan),
            "deviations": np.where(self.counts > 1, self.spreads * unit, np.nan),
        }

    def _values_vary(self) -> bool:
        if self.counts.size == 1:
            return leftovers.varies(self.terms)
        means = self.moments[0] / self.probabilities
        return bool(np.ptp(means) > leftovers.ROUND_OFF * np.abs(means).max())

    def _mean_error_carriers(self) -> tuple[float, float, float]:
        """The carriers are infinite if there is no variance to carry."""
        counts = np.maximum(self.counts, 1)
        # A stratum that no draw fell in is given the mean of the others.
        mean = float(self.moments[0].sum() / self.probabilities[self.counts > 0].sum())
        error = math.sqrt((self.spreads**2 / counts + self.unseen()[0] ** 2).sum())
        if self.spreads.sum() <= leftovers.ROUND_OFF * np.abs(self.moments[0]).sum():
            return mean, error, math.inf
        squares, fourths = self.moments[1] / counts**2, self.moments[3] / counts**4
        return mean, error, float(squares.sum() ** 2 / fourths.sum())

    def _in_units(self, log_scale: float) -> Floats:
        if log_scale == self.log_scale:
            return self.moments
        return self.moments * math.exp(self.log_scale - log_scale) ** _POWERS
