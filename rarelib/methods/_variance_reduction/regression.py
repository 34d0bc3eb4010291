"""Least squares of values on controls, merged chunk by chunk (chapter 3).

The summary keeps the triangular factor R of the centred data [controls, values], so that
R'R is their matrix of sums of squares. Forming that matrix itself would lose half the digits,
and a good control leaves a residual that is small beside the values.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rarelib.core._types import Floats
from rarelib.methods._variance_reduction.leftovers import ROUND_OFF

_COLLINEAR = 1e-8
_SURPRISING = 6.0  # standard errors between a control's average and its stated mean


class Fit(NamedTuple):
    coefficients: Floats
    rank: int
    leverage: float  # what estimating the coefficients adds to the variance factor 1/n


@dataclass(frozen=True)
class Regression:
    n: int
    averages: Floats  # (controls + 1,), the values last
    factor: Floats  # (at most controls + 1, controls + 1)

    @classmethod
    def of(cls, values: Floats, controls: Floats) -> Self:
        data = np.vstack([controls.T, values])
        averages = data.mean(axis=1)
        return cls(values.size, averages, _triangle(data.T - averages))

    def merge(self, other: Self) -> Self:
        n, gap = self.n + other.n, other.averages - self.averages
        rows = np.vstack([self.factor, other.factor, gap * math.sqrt(self.n * other.n / n)])
        return type(self)(n, self.averages + gap * (other.n / n), _triangle(rows))

    def residual_norm(self, coefficients: Floats) -> float:
        """Return the root sum of squares of values - controls @ coefficients, centred."""
        return math.hypot(*(self.factor @ np.append(-coefficients, 1.0)))

    def fit(self, means: Floats) -> Fit:
        """Fit the coefficients; among collinear controls, the shortest in standard units."""
        norms, left, singular, right = self._decomposed()
        coefficients = right.T @ (left.T @ self.factor[:, -1] / singular) / norms
        whitened = right @ ((self.averages[:-1] - means) / norms) / singular
        return Fit(coefficients, singular.size, math.hypot(*whitened) ** 2)

    def weights(self, controls: Floats, means: Floats) -> Floats:
        """Return the weight that the fitted estimate gives to each row of ``controls``."""
        norms, _, singular, right = self._decomposed()
        pull = right.T @ (right @ ((means - self.averages[:-1]) / norms) / singular**2)
        return 1 / self.n + (controls - self.averages[:-1]) / norms @ pull

    def contradicts(self, means: Floats) -> bool:
        """Whether the controls' averages are too far from their stated means to be chance."""
        norms, _, singular, right = self._decomposed()
        gaps, constant = self.averages[:-1] - means, np.isinf(norms)
        if (np.abs(gaps[constant]) > _COLLINEAR * np.abs(means[constant])).any():
            return True
        # Each control alone, then each principal component, then what collinearity forbids.
        scores = gaps / norms * self.n
        forbidden = (scores - right.T @ (right @ scores)) / math.sqrt(_COLLINEAR)
        all_scores = np.concatenate([scores, right @ scores / singular, forbidden])
        return bool(np.abs(all_scores).max() > _SURPRISING)

    def _decomposed(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the controls' norms, infinite if constant, and the SVD in those units."""
        norms = np.hypot.reduce(self.factor[:, :-1], axis=0, initial=0.0)
        norms[norms <= ROUND_OFF * math.sqrt(self.n) * np.abs(self.averages[:-1])] = np.inf
        left, singular, right = np.linalg.svd(self.factor[:, :-1] / norms, full_matrices=False)
        kept = singular > _COLLINEAR
        return norms, left[:, kept], singular[kept], right[kept]


def _triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))
