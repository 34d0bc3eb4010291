"""A cheap stand-in for an expensive score, interpolated in normal space (chapter 17).

The surrogate is a trend plus cubic radial basis functions, which have no width to tune. What is
left to choose, the trend and how far to compress large scores, is chosen by leave-one-out error,
which Rippa (1999) showed how to get from one inverse. Distances are stretched along the
directions in which the last surrogate changed most, its active subspace (Constantine, Dow and
Wang 2014), so that inputs of no importance cost few points.

Such a surrogate rounds off creases and jumps, which a system of components always has. There a
small neural network joins the trend. SciPy's ``RBFInterpolator`` offers none of this.

Read `_guided_sampling` next: it decides where to evaluate, and makes the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rarelib.core import Floats
from rarelib.laws import NormalScores
from rarelib.methods._levels import Score, just_above

_LEAST_STRETCH = 0.1  # of the greatest: no direction is ignored, for the last fit may be wrong
_HIDDEN = (32, 16)  # two layers can form a maximum of minima, as in a system of components
_STEPS, _STEP, _DECAY = 300, 0.03, 1e-3  # of training; the decay removes needless creases
_BLOCK = 2**15  # distances computed at a time, so that they stay in the cache


class NeuralNet:
    """A small neural network of rectifiers: a piecewise linear function that learns its creases."""

    def __init__(self, rng: np.random.Generator, dimension: int) -> None:
        sizes = [dimension, *_HIDDEN, 1]
        self._shapes = [(rows + 1, columns) for rows, columns in pairwise(sizes)]  # + 1: the bias
        self._weights = np.concatenate(
            [rng.normal(0, 0.5 / np.sqrt(rows), rows * columns) for rows, columns in self._shapes]
        ).astype(np.float32)
        self._layers = self._as_layers(self._weights)

    def __call__(self, z: Floats) -> Floats:
        return self._activations(z.astype(np.float32))[-1][:, 0].astype(float)

    def train(self, z: Floats, target: Floats) -> None:
        """Go on from the present weights by Adam (Kingma and Ba 2015), with a falling step."""
        points, wanted = z.astype(np.float32), target.astype(np.float32)[:, None]
        gradient, mean, square = np.zeros((3, self._weights.size), np.float32)
        parts = list(zip(self._layers, self._as_layers(gradient), strict=True))
        for step in range(_STEPS):
            *hidden, output = self._activations(points)
            # Huber's loss, since no such function can follow a jump.
            error = np.clip(10 * (output - wanted), -1, 1) / len(z)
            for (layer, part), below in zip(parts[::-1], hidden[::-1], strict=True):
                part[:-1], part[-1] = below.T @ error, error.sum(axis=0)
                if below is not points:
                    error = error @ layer[:-1].T * (below > 0)
            gradient += _DECAY * self._weights
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / (step + 1)) * (gradient**2 - square)
            self._weights -= _STEP * (1 - step / _STEPS) * mean / (np.sqrt(square) + 1e-6)
            self._weights[np.abs(self._weights) < 1e-9] = 0  # subnormal floats are slow

    def _activations(self, z: Any) -> list[Any]:
        values = [z]
        for layer in self._layers[:-1]:
            values.append(np.maximum(values[-1] @ layer[:-1] + layer[-1], 0))
        return [*values, values[-1] @ self._layers[-1][:-1] + self._layers[-1][-1]]

    def _as_layers(self, flat: Any) -> list[Any]:
        parts = np.split(flat, np.cumsum(np.prod(self._shapes, axis=1))[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


@dataclass(frozen=True)
class Surrogate:
    """A function of normal scores that is positive where it predicts the event."""

    trend: Score
    stretch: Floats  # (d, d)
    centres: Floats  # (k, d): the evaluated points, times ``stretch``
    heights: Floats  # (k,)

    def __call__(self, z: Floats) -> Floats:
        values = self.trend(z)
        rows, stretched = max(_BLOCK // len(self.centres), 64), z @ self.stretch
        for start in range(0, len(z), rows):
            cubes = squared_distances(stretched[start : start + rows], self.centres)
            cubes *= np.sqrt(cubes)
            values[start : start + rows] += cubes @ self.heights
        return values

    def active_stretch(self, z: Floats) -> Floats:
        """The stretch for the next fit, from the directions of the gradient at the points ``z``."""
        stretched, steps = z @ self.stretch, np.eye(z.shape[1]) / 2
        pulls = 3 * np.sqrt(squared_distances(stretched, self.centres)) * self.heights
        gradients = (pulls.sum(axis=1)[:, None] * stretched - pulls @ self.centres) @ self.stretch
        gradients += [self.trend(point + steps) - self.trend(point - steps) for point in z]
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
        _, sizes, directions = np.linalg.svd(gradients, full_matrices=False)
        active = directions.T * (sizes / (sizes[0] or 1)) @ directions
        return np.asarray(active + _LEAST_STRETCH * np.eye(z.shape[1]))


def fit_surrogate(
    z: Floats,
    scores: Floats,
    threshold: float,
    space: NormalScores,
    stretch: Floats,
    focus: int,
    network: NeuralNet | None = None,
) -> Surrogate:
    """Interpolate ``scores`` at the rows of ``z``, as well as possible at the last ``focus``.

    A ``focus`` of 0 means all. A ``network`` is trained further, and joins the trend.
    """
    centres = z @ stretch
    kernel = squared_distances(centres, centres) ** 1.5
    # A trace of smoothing lets points lie close together, even across a jump of the score.
    np.fill_diagonal(kernel, 1e-8 * kernel.mean())
    inverse = np.linalg.inv(kernel)
    targets = residuals = _compressions(scores, threshold)

    # A model is often nearly linear in its inputs' own units, or in their scores and squares.
    extras: list[Score | None] = [None]
    if network:
        targets = targets[:, 1:2] / (targets[:, 1].std() or 1)
        network.train(z, targets[:, 0])
        residuals = targets - network(z)[:, None]
    elif len(z) >= 2 * z.shape[1] + 10:
        extras += [partial(_in_units, space, *_centre_and_spread(space.values(z))), np.square]

    fits = []
    for extra in extras:
        basis = _basis(extra, z)
        solved = inverse @ basis
        to_slopes = np.linalg.pinv(basis.T @ solved, rcond=1e-11, hermitian=True) @ solved.T
        slopes = to_slopes @ residuals
        heights = inverse @ residuals - solved @ slopes
        leverage = np.diag(inverse) - np.einsum("ij,ji->i", solved, to_slopes)
        left_out = targets - heights / np.maximum(leverage, 1e-12 * np.abs(inverse).max())[:, None]
        for k, target in enumerate(targets.T):
            trend = partial(_trend, extra, slopes[:, k], network)
            error = _rank_error(target, left_out[:, k], focus)
            fits.append((error, Surrogate(trend, stretch, centres, heights[:, k])))
    return min(fits, key=lambda fit: fit[0])[1]


def _basis(extra: Score | None, z: Floats) -> Floats:
    return np.hstack([np.ones((len(z), 1)), z, *([extra(z)] if extra else [])])


def _trend(extra: Score | None, slopes: Floats, network: NeuralNet | None, z: Floats) -> Floats:
    return np.asarray(_basis(extra, z) @ slopes + (network(z) if network else 0))


def squared_distances(first: Floats, second: Floats) -> Floats:
    """Between each row of ``first`` and each row of ``second``."""
    squares = first @ (-2 * second.T)
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    squares += np.einsum("ij,ij->i", second, second)
    return np.asarray(np.abs(squares, out=squares))


def _compressions(scores: Floats, threshold: float) -> Floats:
    """Increasing functions of the scores, a column each, that are positive just in the event."""
    # Infinite scores become the most extreme finite ones, on their own side of the threshold.
    finite = np.append(scores[np.abs(scores) < 1e300], threshold)
    margin = np.ptp(finite) / 10 or 1.0
    scores = np.clip(scores, finite.min() - margin, finite.max() + margin)
    # Where scores tie with the threshold, the boundary lies midway to the next score.
    if np.any((scores == threshold) | (scores == just_above(threshold))):
        below = scores[scores <= threshold].max(initial=finite.min() - margin)
        threshold = (below + scores[scores > threshold].min(initial=finite.max() + margin)) / 2
    middle, spread = _centre_and_spread(scores)
    excess, logarithmic = (scores - threshold) / spread, np.arcsinh((scores - middle) / spread)
    logarithmic -= np.arcsinh((threshold - middle) / spread)
    plain = excess / np.abs(excess).max()
    return np.column_stack([plain, np.arcsinh(excess), np.arcsinh(10 * excess), logarithmic])


def _rank_error(values: Floats, predictions: Floats, focus: int) -> float:
    """How many places predictions are off, which is fair to every compression of the values."""
    ordered = np.unique(values)
    rank = partial(np.interp, xp=ordered, fp=np.arange(ordered.size))
    return float(np.abs(rank(predictions[-focus:]) - rank(values[-focus:])).mean())


def _centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    """Of each column: the median and the median distance from it, or failing that the mean."""
    centre = np.median(values, axis=0)
    distances = np.abs(values - centre)
    spread = np.median(distances, axis=0)
    spread = np.where(spread > 0, spread, distances.mean(axis=0))
    return centre, np.where(spread > 0, spread, 1.0)


def _in_units(space: NormalScores, centre: Floats, spread: Floats, z: Floats) -> Floats:
    # The clip keeps one draw of a heavy tail from drowning the rest.
    return np.clip((space.values(z) - centre) / spread, -1e3, 1e3)
