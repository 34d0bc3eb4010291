"""What every family of tilted laws offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Ints, Law, Sampler

SumSampler = Callable[[np.random.Generator, Ints], Floats]

_MOST_TERMS_AT_ONCE = 2**18


class Cumulants(NamedTuple):
    """κ(θ) and its first two derivatives, which are moments of the tilted law."""

    kappa: float
    mean: float
    variance: float


class TiltFamily(ABC):
    """A law and all its tilts. θ must lie strictly between ``lower`` and ``upper``, or be 0."""

    lower: float = -math.inf
    upper: float = math.inf  # 0 if the right tail is heavy
    # Whether a sum of many draws costs no more than one draw.
    closed_form_sums: bool = False

    def __init__(self, law: Law) -> None:
        self.law = law

    @property
    def heavy(self) -> bool:
        return self.upper == 0

    @property
    def spread(self) -> float:
        """A typical distance between draws; 1 / spread is a moderate tilt."""
        return math.sqrt(self.cumulants(0.0).variance) or abs(laws.mean(self.law)) or 1.0

    def hides_mass(self, tolerance: float = 1e-4) -> bool:
        """Whether a user's own density falls short of 1, as it does if the law has an atom."""
        if laws.family(self.law) or laws.is_discrete(self.law) or 0 in (self.lower, self.upper):
            return False
        return not abs(self.cumulants(1e-12 / self.spread).kappa) < tolerance

    def allows(self, theta: float) -> bool:
        return theta == 0 or self.lower < theta < self.upper

    @abstractmethod
    def cumulants(self, theta: float) -> Cumulants: ...

    @abstractmethod
    def tilted(self, theta: float) -> Law:
        """Return the tilted law, frozen."""

    def sampler(self, theta: float) -> Sampler:
        """Return ``draw(rng, shape)`` for the tilted law."""
        return laws.sampler(self.tilted(theta) if theta else self.law)

    def sum_sampler(self, theta: float) -> SumSampler:
        """Return ``draw(rng, counts)``: for each count, the sum of that many tilted draws."""
        return partial(_sum_term_by_term, self.sampler(theta))


def weighted_cumulants(values: Floats, log_masses: Floats) -> Cumulants:
    """Return the log of the total mass, and the mean and variance once it is normalised."""
    peak = log_masses.max()
    masses = np.exp(log_masses - peak)
    total = masses.sum()
    mean = (masses * values).sum() / total
    variance = (masses * np.square(values - mean)).sum() / total
    return Cumulants(float(peak + math.log(total)), float(mean), float(variance))


def _sum_term_by_term(draw: Sampler, rng: np.random.Generator, counts: Ints) -> Floats:
    """Add up consecutive runs of one long stream of draws, a bounded piece at a time."""
    ends = np.cumsum(counts)
    starts, sums = ends - counts, np.zeros(len(counts))
    for first in range(0, int(ends[-1]), _MOST_TERMS_AT_ONCE):
        last = min(first + _MOST_TERMS_AT_ONCE, int(ends[-1]))
        rows = np.flatnonzero((starts < last) & (ends > first) & (counts > 0))
        sums[rows] += np.add.reduceat(draw(rng, last - first), np.maximum(starts[rows] - first, 0))
    return sums
