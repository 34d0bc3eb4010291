"""The Asmussen-Kroese estimator, for a fixed or a random number of terms (chapter 11).

One of the N terms of a sum is the largest, and by symmetry it may as well be the last:

    P(S > x) = E[N * P(the last term is the largest, and S > x | the other terms)].

The inner probability is known, so only the other terms are simulated. Drawing N from
its size-biased law turns the random factor N into the constant E N.

    others = PlainProposal(tail, counts).draw(rng, size)
    estimate = np.exp(others.log_values(x)).mean()
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelib.core._types import Floats
from rarelib.models._compound.counts import Counts
from rarelib.models._sums.tails import Tail

TERMS_PER_BATCH = 2**16  # a few arrays of this length stay in the processor's cache


class Summary(NamedTuple):
    """What the estimator needs to know of the other terms; each array has shape (size,)."""

    total: Floats
    log_rarest: Floats
    log_weight: Floats


@dataclass(frozen=True)
class Others:
    """All terms but the largest, for each of `size` sums.

    `log_rarest` is the smallest log uniform behind them: the log probability that one
    more term outranks them all. `log_weight` is log E N plus the log likelihood ratio.
    """

    tail: Tail
    total: Floats
    log_rarest: Floats
    log_weight: Floats

    @property
    def largest(self) -> Floats:
        """The largest of the other terms, or the lower end of the support if there are none."""
        return self.tail.inverse(self.log_rarest)

    def log_values(self, threshold: float) -> Floats:
        """The logs of unbiased estimates of P(S > threshold and N > 0)."""
        log_gap = self.tail.log_sf(threshold - self.total)
        return self.log_weight + np.minimum(self.log_rarest, log_gap)


class Proposal:
    """A way to draw the other terms."""

    tail: Tail
    counts: Counts
    terms_per_draw: float

    def draw(self, rng: np.random.Generator, size: int) -> Others:
        """Draw in batches, so that memory does not grow with size times terms."""
        batch = max(1, int(TERMS_PER_BATCH / self.terms_per_draw))
        parts = [self._draw_batch(rng, min(batch, size - done)) for done in range(0, size, batch)]
        return Others(self.tail, *map(np.concatenate, zip(*parts, strict=True)))

    def _draw_batch(self, rng: np.random.Generator, size: int) -> Summary:
        raise NotImplementedError


class PlainProposal(Proposal):
    """The other terms keep their own law: the estimator as Asmussen and Kroese gave it."""

    def __init__(self, tail: Tail, counts: Counts) -> None:
        self.tail, self.counts = tail, counts
        self.terms_per_draw = terms_per_draw(counts, 0.0)

    def _draw_batch(self, rng: np.random.Generator, size: int) -> Summary:
        log_weight = np.full(size, math.log(self.counts.mean))
        if self.counts.random_mean == 0:
            log_u = -rng.standard_exponential((self.counts.shift - 1, size))
            total = self.tail.inverse(log_u).sum(axis=0)
            return Summary(total, log_u.min(axis=0, initial=0), log_weight)
        lengths = self.counts.draw_others(rng, np.zeros(size))
        log_u = -rng.standard_exponential(lengths.sum())
        total = by_sum(np.add, self.tail.inverse(log_u), lengths)
        return Summary(total, by_sum(np.minimum, log_u, lengths), log_weight)


def terms_per_draw(counts: Counts, tilt: float) -> float:
    """The mean of the size-biased, tilted number of terms."""
    mean, variance = counts.tilted_moments(tilt)
    return mean + variance / mean if mean > 0 else 1.0


def by_sum(operation: np.ufunc, flat: NDArray[np.generic], lengths: NDArray[np.int64]) -> Floats:
    """Reduce consecutive runs of `flat` with the given lengths; an empty run gives 0."""
    reduced = np.zeros(lengths.size)
    filled = lengths > 0
    reduced[filled] = operation.reduceat(flat, (np.cumsum(lengths) - lengths)[filled])
    return reduced
