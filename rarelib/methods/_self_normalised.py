"""The self-normalised estimator Σ w h / Σ w, a ratio of two means (chapters 1 and 5)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._tally import Tally, scaled_terms
from rarelib.core._types import Floats


@dataclass(frozen=True)
class WeightedMean:
    """Tallies of w h and of w, with the sum of products of their deviations."""

    terms: Tally
    weights: Tally
    cross: float  # in units of exp(terms.log_scale + weights.log_scale)

    @classmethod
    def of(cls, values: Floats, log_weights: Floats) -> Self:
        terms, _ = scaled_terms(values, log_weights)
        weights, _ = scaled_terms(np.ones(values.shape), log_weights)
        cross = float(((terms - terms.mean()) * (weights - weights.mean())).sum())
        return cls(Tally.of(values, log_weights), Tally.of_logs(log_weights), cross)

    def merge(self, other: Self) -> Self:
        terms, weights = self.terms.merge(other.terms), self.weights.merge(other.weights)
        cross = 0.0
        for part in (self, other):
            top, bottom = _factor(part.terms, terms), _factor(part.weights, weights)
            gaps = (part.terms.mean * top - terms.mean) * (
                part.weights.mean * bottom - weights.mean
            )
            cross += part.cross * top * bottom + part.terms.n * gaps
        return type(self)(terms, weights, cross)

    def stopping_error(self) -> float:
        if math.inf in (self.terms.stopping_error(), self.weights.stopping_error()):
            return math.inf
        ratio, error = self._ratio_and_error()
        return error / abs(ratio)

    def estimate(self) -> Estimate:
        terms, weights = self.terms.estimate(), self.weights.estimate()
        if self.terms.hits == 0:
            return terms
        log_scale = self.terms.log_scale - self.weights.log_scale
        estimate = from_scaled(*self._ratio_and_error(), log_scale, n=terms.n)
        # The denominator has to be trustworthy too, so its diagnostics come first.
        return estimate._noting(*(weights.warnings or terms.warnings), **weights.details)

    def _ratio_and_error(self) -> tuple[float, float]:
        """Apply the delta method: the variance is that of w h − ratio · w, over (mean w)²."""
        n, ratio = self.terms.n, self.terms.mean / self.weights.mean
        squares = (
            self.terms.squared_deviations
            - 2 * ratio * self.cross
            + ratio**2 * self.weights.squared_deviations
        )
        return ratio, math.sqrt(max(squares, 0) / max(n - 1, 1) / n) / self.weights.mean


def _factor(part: Tally, whole: Tally) -> float:
    return math.exp(part.log_scale - whole.log_scale) if part.hits else 0.0
