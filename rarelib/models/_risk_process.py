"""An insurer's risk process, seen as a random walk, and its tilts (chapter 9).

From one claim to the next the deficit grows by X − cW: a claim X, less the premium earned at
rate c during the wait W. Tilt the claims by θ and the waits by −s, with s chosen so that
κ_X(θ) + κ_W(−s) = 0. A path with deficit S at time t then has likelihood ratio
exp(−θS + (s − cθ)t). At the Lundberg root s = cθ, and time drops out.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarelib.core import _laws as laws
from rarelib.core._tilting import TiltFamily, increasing_root, lundberg
from rarelib.core._types import Floats, Sampler, Shape
from rarelib.models._first_passage import Steps


@dataclass(frozen=True)
class RiskProcess:
    claims: TiltFamily
    waits: TiltFamily
    premium_rate: float

    @property
    def claim_rate(self) -> float | None:
        """The rate of the arrivals if they are Poisson, else None."""
        given = laws.parameters(self.waits.law)
        poisson = laws.family(self.waits.law) == "expon" and given["loc"] == 0
        return 1 / given["scale"] if poisson else None

    @property
    def drift(self) -> float:
        """The mean growth of the deficit per claim; the insurer makes a profit if negative."""
        outflow = laws.mean(self.claims.law)
        income = self.premium_rate * laws.mean(self.waits.law) if self.premium_rate else 0.0
        # A premium meant to be exactly fair must not look profitable through round-off.
        fair = math.isfinite(income) and math.isclose(outflow, income, rel_tol=1e-13)
        return 0.0 if fair else outflow - income

    def lundberg_root(self) -> float | None:
        """Return the adjustment coefficient, or None if there is none."""
        if self.claims.heavy or not self.drift < 0:
            return None
        return lundberg(self._kappa, self.drift, self.claims.upper, self.claims.spread)

    def wait_tilt(self, theta: float) -> float | None:
        """Return the s that balances a tilt θ of the claims."""
        kappa = self.claims.cumulants(theta).kappa
        if self.claim_rate is not None:
            return self.claim_rate * math.expm1(min(kappa, 600))
        return increasing_root(
            lambda s: -self.waits.cumulants(-s).kappa - kappa, math.inf, 1 / self.waits.spread
        )

    def tilt_for_speed(self, speed: float, start: float) -> float:
        """Return the least tilt from ``start`` up at which the deficit grows at ``speed``."""

        def surplus(theta: float) -> float:
            s = self.wait_tilt(theta)
            if s is None:
                return -1.0
            needed = (self.premium_rate + speed) * self.waits.cumulants(-s).mean
            return max(self.claims.cumulants(theta).mean - needed, -1e300)

        theta = increasing_root(surplus, self.claims.upper, 0.1 / self.claims.spread, start)
        return start if theta is None else theta

    def steps(self, theta: float = 0.0, s: float = 0.0) -> Steps:
        claims, waits = self.claims.sampler(theta), self.waits.sampler(-s)
        return partial(_draw_steps, claims, waits, self.premium_rate)

    def _kappa(self, theta: float) -> float:
        premium = self.waits.cumulants(-self.premium_rate * theta)
        return self.claims.cumulants(theta).kappa + premium.kappa


def _draw_steps(
    claims: Sampler, waits: Sampler, premium_rate: float, rng: np.random.Generator, shape: Shape
) -> tuple[Floats, Floats]:
    durations = waits(rng, shape)
    return claims(rng, shape) - premium_rate * durations, durations
