"""A compound sum S = X_1 + ... + X_N: one period's claims, added up (chapter 8).

    year = Compound(stats.poisson(10), stats.gamma(3.3, scale=0.9))

This is the model alone. Read `compound_tail` for its tail, and `risk_measures` for its quantiles.
"""

import math
import numbers
from typing import Any

import numpy as np

from rarelib.core import Floats, Seed
from rarelib.core import _checks as check
from rarelib.laws import SIGNAL_TO_NOISE, Law, as_law
from rarelib.models._sums.counts import Counts, Panjer, count_table


class Compound:
    """The total of a random number of independent claims, which are independent of their number.

    Parameters
    ----------
    counts : law, or array of observed counts
        The number of claims: any law on 0, 1, 2, ..., such as ``stats.poisson(10)``.
    claims : law, or array of observed losses
        The size of one claim. A negative claim is a recovery.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> year = rl.Compound(stats.poisson(10), stats.gamma(3.3, scale=0.9))
    >>> round(year.mean(), 1)
    29.7
    """

    def __init__(self, counts: Any, claims: Any) -> None:
        self._counts, self._claims = _as_counts(counts), as_law("claims", claims)

    @property
    def counts(self) -> Any:
        """The law of the number of claims."""
        return self._counts.frozen

    @property
    def claims(self) -> Any:
        """The law of one claim; observed losses have become their empirical law."""
        return self._claims.frozen

    def mean(self) -> float:
        """Return E S = E N · E X."""
        return _product(self._counts.mean, self._claims.mean)

    def var(self) -> float:
        """Return Var S = E N · Var X + Var N · (E X)², which may be infinite."""
        counts, claims = self._counts, self._claims
        within = _product(counts.mean, claims.variance)
        total = within + _product(counts.variance, claims.mean * claims.mean)
        return math.inf if math.isnan(total) else total

    def rvs(self, size: int = 1, random_state: Seed = None) -> Floats:
        """Return ``size`` independent draws of the total."""
        rng = np.random.default_rng(random_state)
        counts = self._counts.draw(rng, check.count("size", size)).astype(np.intp)
        return self._claims.tilts.sum_sampler(0.0)(rng, counts)

    def __repr__(self) -> str:
        law = self._claims
        claims = (
            f"<{law.atoms[0].size:,} distinct losses>" if law.finite and not law.family else law
        )
        return f"Compound({self._counts}, {claims})"

    @property
    def _support(self) -> tuple[float, float]:
        ends = [_product(k, x) for k in self._counts.support for x in self._claims.support]
        return min(ends), max(ends)

    def _number(self, threshold: float, log_chance: float = -math.inf) -> Counts:
        """The count, in a form that is right for totals up to ``threshold``; see `count_table`."""
        return Panjer.of(self._counts) or count_table(
            self._counts, self._claims, threshold, log_chance
        )

    def _number_for_quantile(self, tail: float) -> Counts:
        """The count, in a form that is right up to the total that has ``tail`` above it."""
        if number := Panjer.of(self._counts):
            return number
        # Bernstein's inequality, for a rare number of claims that are capped at a rare size.
        many = max(float(self._counts.isf(tail / 2)), 1)
        sizes = np.maximum(self._claims.inverse(np.linspace(0, math.log(tail / 4 / many), 200)), 0)
        capped_mean = np.diff(sizes, prepend=0) @ np.append(1, self._claims.sf(sizes[:-1]))
        bound = 2 * many * capped_mean + 2 * sizes[-1] * math.log(4 / tail)
        return self._number(float(bound), math.log(tail))

    def _mean_beyond(self, number: Counts) -> float:
        """The mean total of the claims that a table of counts leaves out."""
        last = number.support[1]
        if last >= self._counts.support[1]:
            return 0.0
        return _product(math.exp(self._counts.log_excess(last)), self._claims.mean)

    def _doubts(self, log_chance: float) -> tuple[str, ...]:
        """Warn if the counts whose chance is not known could matter beside this probability."""
        counts = self._counts
        if Panjer.of(counts) or counts.accuracy[1] < log_chance - math.log(SIGNAL_TO_NOISE):
            return ()
        return counts.doubts("counts", counts.support[1])

    def _past_ties(self, threshold: float) -> float:
        return self._claims.past_ties(threshold, math.ceil(self._counts.isf(1e-3)) + 1)

    def _is_mostly_zero(self, level: float) -> bool:
        """Whether the quantile at ``level`` is 0, although 1 − 0.9 falls a hair short of 0.1."""
        return self._support[0] >= 0 and self._chance_of_loss <= (1 - level) * (1 + 1e-12)

    @property
    def _chance_of_loss(self) -> float:
        """P(S > 0) if no claim is negative, and otherwise a bound on it."""
        positive = float(self._claims.sf(0.0))
        return self._number(0.0).chance_of_any(positive) if positive else 0.0


def _as_counts(counts: Any) -> Law:
    if isinstance(counts, numbers.Real):
        raise TypeError(
            f"counts must be a law, such as stats.poisson(10), not the number {counts}. "
            "For a fixed number of terms use sum_tail."
        )
    law = as_law("counts", counts)
    if not law.discrete or law.support[0] < 0 or np.mod(law.atoms[0], 1).any():
        raise ValueError(
            f"counts must take only the values 0, 1, 2, ..., as stats.poisson(10) does, unlike "
            f"{law}; check its family and its loc."
        )
    return law


def _product(first: float, second: float) -> float:
    """No claims, or claims of nothing, add up to 0 even if the other factor is infinite."""
    return first * second if first and second else 0.0
