"""Mixtures of normal laws as proposals in normal space, fitted by cross-entropy (chapter 17).

For a mixture the cross-entropy update is the EM algorithm with weights: share each point among
the components, then give each component the weighted mean and variance of its share. Noise in
these d means and d variances is what ruins plain cross-entropy in many dimensions, so they are
shrunk towards their common value as far as the noise warrants.

References: Kurtz and Song (2013), for mixtures fitted by cross-entropy; Hesterberg (1995), for
defensive mixtures; James and Stein (1961), for the shrinkage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rarelib.core import Floats
from rarelib.core._tally import log_sum

MOST_COMPONENTS = 64  # a few hundred scouts cannot describe more
_DEFENSIVE_SHARE = 0.25  # costs at most a third more variance
_SMALLEST_VARIANCE = 1e-4  # across a half-space it is 1 / distance², and distances stay below 100
_SIGNIFICANT = 3.5  # standard errors: noise gets that far in one input of 2,000


@dataclass(frozen=True)
class NormalMixture:
    """K normal laws with independent coordinates: shapes (K,), (K, d) and (K, d)."""

    shares: Floats
    means: Floats
    variances: Floats

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Independent draws, shape (size, d), grouped by component."""
        z = rng.standard_normal((size, self.means.shape[1]))
        blocks = np.split(z, np.cumsum(rng.multinomial(size, self.shares))[:-1])
        for block, mean, deviation in zip(blocks, self.means, np.sqrt(self.variances), strict=True):
            block *= deviation
            block += mean
        return z

    def log_weights(self, z: Floats) -> Floats:
        """The log likelihood ratio of the standard normal law to the mixture, shape (size,)."""
        return -log_sum(self._log_terms(z))

    def memberships(self, z: Floats) -> Floats:
        """The log probability, shape (K, size), that each point came from each component."""
        terms = self._log_terms(z)
        return terms - log_sum(terms)

    def defended(self) -> NormalMixture:
        """With a twin of each component that is wider than standard, which bounds the weights."""
        wide = np.maximum(self.variances, 1) * (1 + 1 / np.sqrt(self.means.shape[1]))
        return NormalMixture(
            np.concatenate([(1 - _DEFENSIVE_SHARE) * self.shares, _DEFENSIVE_SHARE * self.shares]),
            np.concatenate([self.means, self.means]),
            np.concatenate([self.variances, wide]),
        )

    def joined(self, means: Floats) -> NormalMixture:
        """With a further component of unit variance, and an average share, at each of the means."""
        count = len(self.shares)
        return NormalMixture(
            np.append(self.shares * count, np.ones(len(means))) / (count + len(means)),
            np.vstack([self.means, means]),
            np.vstack([self.variances, np.ones(means.shape)]),
        )

    def refitted(self, z: Floats, log_weights: Floats | float, fewest: float) -> NormalMixture:
        """One step of weighted EM. A component with under ``fewest`` effective points stays put."""
        terms = self.memberships(z) + log_weights
        log_mass = log_sum(terms.T)
        weights = np.exp(terms - log_mass[:, None])
        effective = 1 / np.sum(weights**2, axis=1, keepdims=True)

        means = weights @ z
        spread = np.maximum(weights @ z**2 - means**2, 0)
        # One imaginary point of unit variance keeps a tiny cluster from collapsing.
        variances = np.maximum((effective * spread + 1) / (effective + 1), _SMALLEST_VARIANCE)
        means = _shrink(means, variances / effective)
        variances = np.exp(_shrink(np.log(variances), np.broadcast_to(3 / effective, means.shape)))
        # No part of the event that was once seen is starved of samples.
        shares = np.exp(log_mass - log_sum(log_mass)) + 0.1 / len(log_mass)
        return NormalMixture(
            shares / shares.sum(),
            np.where(effective >= fewest, means, self.means),
            np.where(effective >= fewest, variances, self.variances),
        )

    def _log_terms(self, z: Floats) -> Floats:
        precision = 1 / self.variances
        constant = np.sum(self.means**2 * precision + np.log(self.variances), axis=1) / 2
        terms = (1 - precision) / 2 @ (z * z).T + self.means * precision @ z.T
        return np.asarray(terms + (np.log(self.shares) - constant)[:, None])


def cluster(points: Floats) -> NormalMixture:
    """Fit a mixture to ``points``, adding components for as long as they pay for themselves."""
    dimension = points.shape[1]
    best = NormalMixture(np.ones(1), np.zeros((1, dimension)), np.ones((1, dimension)))
    best = best.refitted(points, 0.0, fewest=0)
    misfit, failures = best.log_weights(points), 0
    while failures < 3 and len(best.shares) < MOST_COMPONENTS:
        # The worst-served point seeds a component; failing that, points nearer the middle.
        seed = np.argsort(-misfit)[int((0, 0.1, 0.5)[failures] * len(points))]
        trial = best.joined(_shrink(points[[seed]], np.ones((1, dimension))))
        for _ in range(3):
            trial = trial.refitted(points, 0.0, fewest=2)
        trial_misfit = trial.log_weights(points)
        # Akaike's price for the new parameters, and a margin since the points are related.
        if misfit.sum() - trial_misfit.sum() > 30 + dimension:
            best, misfit, failures = trial, trial_misfit, 0
        else:
            failures += 1
    return best


def _shrink(estimates: Floats, noise: Floats) -> Floats:
    """James-Stein shrinkage of each row towards its average, sparing the entries that stand out.

    ``noise`` holds the variance of each estimate.
    """
    if estimates.shape[1] < 4:
        return estimates
    centre = np.median(estimates, axis=1, keepdims=True)
    ordinary = (estimates - centre) ** 2 < _SIGNIFICANT**2 * noise
    count = np.maximum(ordinary.sum(axis=1, keepdims=True), 1)
    deviations = ordinary * (
        estimates - np.sum(ordinary * estimates, axis=1, keepdims=True) / count
    )
    chi_square = np.sum(deviations**2 / noise, axis=1, keepdims=True) + 1e-300
    return np.asarray(estimates - np.clip((count - 3) / chi_square, 0, 1) * deviations)
