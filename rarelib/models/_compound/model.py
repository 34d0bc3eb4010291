"""A compound sum S = X_1 + ... + X_N: one period's claims, added up (chapter 8).

    year = Compound(stats.poisson(10), stats.gamma(3.3, scale=0.9))

The cumulant function of S is that of N, evaluated at that of X. So tilting S by θ tilts
every claim by θ and their number by κ_X(θ), and leaves a compound sum of the same kind.
"""

import math
from functools import cached_property

import numpy as np
from scipy import stats

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._tilting import Cumulants, TiltFamily, family_of, increasing_root
from rarelib.core._types import Floats, Law, Seed
from rarelib.models._compound.counts import Counts


class Compound:
    """The total of a random number of independent claims, which are independent of their number.

    Parameters
    ----------
    counts : frozen SciPy law
        The number of claims: ``stats.poisson``, ``nbinom``, ``geom`` or ``binom``.
    claims : frozen SciPy law, or array of observed losses
        The size of one claim. It must not be negative.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> year = rl.Compound(stats.poisson(10), stats.gamma(3.3, scale=0.9))
    >>> round(year.mean(), 1)
    29.7
    """

    def __init__(self, counts: Law, claims: Law) -> None:
        self._number = Counts.from_law(counts)
        self._counts = counts
        self._claims = laws.frozen_or_observed("claims", claims)
        laws.require_non_negative("claims", self._claims)

    @property
    def counts(self) -> Law:
        """The law of the number of claims."""
        return self._counts

    @property
    def claims(self) -> Law:
        """The law of one claim; observed losses have become their empirical law."""
        return self._claims

    def mean(self) -> float:
        """Return E S = E N · E X."""
        return self._number.mean * laws.mean(self.claims) if self._number.mean else 0.0

    def var(self) -> float:
        """Return Var S = E N · Var X + Var N · (E X)², which may be infinite."""
        if self._number.mean == 0:
            return 0.0
        mean, variance = self._number.tilted_moments(0.0)
        claim_mean = laws.mean(self.claims)
        if laws.atoms(self.claims):
            claim_variance = self._family.cumulants(0.0).variance
        else:
            claim_variance = float(self.claims.var())
        total = mean * claim_variance + variance * claim_mean**2
        return total if total >= 0 else math.inf  # SciPy gives NaN for some infinite moments

    def rvs(self, size: int = 1, random_state: Seed = None) -> Floats:
        """Return ``size`` independent draws of the total."""
        rng = np.random.default_rng(random_state)
        numbers = self._number.draw(rng, check.count("size", size))
        return self._family.sum_sampler(0.0)(rng, numbers)

    def __repr__(self) -> str:
        table = laws.atoms(self.claims)
        claims = f"<{table[0].size:,} distinct losses>" if table else laws.describe(self.claims)
        return f"Compound({laws.describe(self.counts)}, {claims})"

    @cached_property
    def _family(self) -> TiltFamily:
        return family_of(self.claims)

    @property
    def _largest(self) -> float:
        """The upper end of the support."""
        claim = laws.support(self.claims)[1]
        return self._number.largest * claim if claim and self._number.largest else 0.0

    @property
    def _smallest(self) -> float:
        return self._number.shift * laws.support(self.claims)[0]

    @property
    def _chance_of_loss(self) -> float:
        """P(S > 0)."""
        positive = float(self.claims.sf(0.0))
        if positive < 1e-3:  # 1 - positive would lose its digits
            table = laws.atoms(self.claims)
            positive = positive if table is None else float(table[1][table[0] > 0].sum())
            return -math.expm1(self._number.cumulant(math.log1p(-positive)))
        return -math.expm1(self._number.log_generating(float(self.claims.cdf(0.0))))

    @cached_property
    def _tiltable(self) -> bool:
        """Whether the claims have a light tail and, if continuous, a density that tells all.

        A user's own law may hide an atom, as a capped claim does, or have no density but
        SciPy's numerical derivative, which is noise in the tail.
        """
        if laws.family(self.claims) or laws.is_discrete(self.claims):
            return not self._family.heavy
        own, generic = type(self.claims.dist), stats.rv_continuous
        if (own._pdf is generic._pdf and own._logpdf is generic._logpdf) or self._family.heavy:
            return False
        return not self._family.hides_mass(1e-7)

    def _cumulants(self, theta: float) -> Cumulants:
        claim = self._family.cumulants(theta)
        mean, variance = self._number.tilted_moments(claim.kappa)
        return Cumulants(
            float(self._number.cumulant(claim.kappa)),
            mean * claim.mean,
            mean * claim.variance + variance * claim.mean**2,
        )

    def _saddlepoint(self, threshold: float) -> float | None:
        """Return the θ ≥ 0 that lifts the mean to ``threshold``, or None if none does."""
        if not self._tiltable:
            return None
        # The ratio stays finite where a negative binomial count has been tilted too far.
        return increasing_root(
            lambda theta: 1 - threshold / self._cumulants(theta).mean,
            self._family.upper,
            1 / (math.sqrt(self._cumulants(0.0).variance) or 1.0),
        )
