"""Stratified sampling (chapter 4).

Cut the range of one uniform input into strata of probabilities p[i], and decide beforehand
how many draws each gets. The variance between strata disappears. What is left is least when
stratum i gets a share proportional to p[i] σ[i] / sqrt(cost[i]), with σ[i] the standard
deviation within it, which a pilot run estimates. That allocation is Neyman's (1934).

`Design` draws the strata, `_allocate` shares out the draws, and `StratumMeans` keeps the moments,
for `_post_stratification` and `_antithetic_pairs` too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Floats, Ints, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Tally, scaled_terms
from rarelib.methods._quasi_monte_carlo import DesignRepeats, Terms, open_uniforms

MOST_STRATA = 2**16  # every batch holds them all, several times over
_DEFAULT_N = Plan().n
_BATCH = 2**12  # draws: enough to follow an allocation, and few enough to stop near a target
_LARGEST_PILOT = 2**15  # an allocation gains little from knowing the spreads any better
_PILOT_DRAWS_A_STRATUM = 5  # the fewest, in each half of the pilot
_SAFETY_SHARE = 0.1  # of the draws, allotted regardless of what the pilot saw
_MUCH_UNSEEN = 0.2  # of the estimate; less than this only widens the error bar


@estimator
def stratified_sampling(
    simulate: Callable[[np.random.Generator, Floats], ArrayLike],
    strata: int | ArrayLike | None = None,
    *,
    method: str = "auto",
    costs: ArrayLike | None = None,
    repeats: int | None = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate a mean with one input of the simulation stratified.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, u)`` returns one value for each of the stratified uniforms ``u``. Turn
        them into the input that matters most, as by ``law.ppf(u)``, and draw the rest with
        ``rng``.
    strata : int or array, optional
        A number of equal strata, or the probabilities of consecutive intervals of (0, 1). Put
        very small ones first, where floats are dense, and use ``law.isf(u)`` for a right tail.
        By default there is one stratum for every 200 draws, and at most 100.
    method : str
        The allocation of draws to strata. ``"proportional"`` follows their probabilities.
        ``"optimal"`` follows a pilot run of a tenth of the size, which ``n`` does not count,
        and ``"cost-aware"`` also weighs the ``costs``. ``"auto"`` follows the pilot if each
        half of it confirms the gain that the other half promises.
    costs : array, optional
        The relative cost of a draw in each stratum.
    repeats : int, optional
        Split the run into at least this many independent stratified samples and take the
        error from their spread. That allows one draw a stratum. By default the error comes
        from the variances within the strata, which needs two.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. A long run rounds ``n`` up to a whole number of equal batches.

    Returns
    -------
    Estimate
        Its ``details`` hold each stratum's share of the draws, ``allocation``, and without
        ``repeats`` also its ``counts``, ``means`` and standard ``deviations``.

    Examples
    --------
    >>> import numpy as np
    >>> import rarelib as rl
    >>> estimate = rl.stratified_sampling(lambda rng, u: np.exp(u), 100, rng=1)
    >>> round(estimate.value, 3)
    1.718
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "proportional", "optimal", "cost-aware"])
    check.function("simulate", simulate)
    design = Design.of(run, partial(_user_terms, simulate), strata)
    if method != "auto" and (costs is None) == (method == "cost-aware"):
        raise ValueError("costs and method='cost-aware' go together; give both or neither.")
    if costs is not None:
        costs = check.one_for_each("costs", costs, design.strata, "stratum")
        check.positive("Each of the costs", costs.min())
    if repeats is not None:
        repeats = check.count("repeats", repeats, least=2)
    design.require_draws(run, repeats)
    shares, method, pilot = _allocate(run, design, method, costs)
    return design.estimate(run, shares, method, repeats)._noting(pilot=pilot)


def _probabilities_of(strata: int | ArrayLike) -> Floats:
    if np.ndim(strata) == 0:
        count = check.count("strata", strata, most=MOST_STRATA)
        return np.full(count, 1 / count)
    probabilities = checked_probabilities("strata", strata)
    if (probabilities < 1e-10 * np.cumsum(probabilities)).any():
        raise ValueError(
            "strata holds an interval too narrow for the floats around it; list the smallest "
            "probabilities first, and use law.isf(u) to reach a right tail."
        )
    return probabilities


@dataclass(frozen=True)
class Design:
    """A simulation and the strata of its uniform input."""

    terms: Terms
    probabilities: Floats
    room: int  # the most draws that max_seconds leaves for one batch, or for the pilot

    @classmethod
    def of(cls, run: Run, terms: Terms, strata: int | ArrayLike | None) -> Self:
        most = 16 * MOST_STRATA
        room = run.affordable(lambda rng, size: terms(rng, open_uniforms(rng, size)), most)
        if strata is None:
            strata = max(min((run.n or _DEFAULT_N) // 200, room // 4, 100), 1)
        return cls(terms, _probabilities_of(strata), room)

    @property
    def strata(self) -> int:
        return self.probabilities.size

    def require_draws(self, run: Run, repeats: int | None = None) -> None:
        fewest = self.strata * (repeats or 2)
        if run.n is not None and run.n < fewest:
            raise ValueError(
                f"n must be at least {fewest:,} to give each of the {self.strata:,} strata "
                f"{repeats or 2} draws; raise n or use fewer strata."
            )

    def estimate(
        self, run: Run, shares: Floats, method: str, repeats: int | None = None
    ) -> Estimate:
        """Run equal batches, each a complete stratified sample."""
        least = 1 if repeats else 2
        n = run.n or max(_DEFAULT_N, self.strata * (repeats or 2))
        batch = max(min(max(_BATCH, 16 * self.strata), self.room // 2), least * self.strata)
        batches = max(n // batch, repeats or 1)
        # Where it costs little, make the batches divide n, and the strata divide a batch.
        choices = range(batches, max(batches // 2, (repeats or 1) - 1), -1)[:1000]
        batches = min(choices, key=lambda k: (n % k > 0, n % (k * self.strata) > 0))
        size = -(-n // batches)
        counts = _apportion(shares, size, least)
        # An infinite width makes each batch a chunk of its own.
        plan = Plan(width=math.inf, block=size, fewest_blocks=repeats or 1, default_n=n)
        if repeats:
            chunk, details = partial(self._repeat, counts), {"allocation": counts / size}
            return run.estimate(chunk, plan, method=method, details=details)
        total, cut_short = run.collect(partial(self.sample, counts), plan)
        estimate = total.estimate()._noting(*cut_short, allocation=counts / size, **total.details())
        return run.finish(estimate, method=method)

    def sample(self, counts: Ints, rng: np.random.Generator, size: int) -> StratumMeans:
        labels = np.repeat(np.arange(self.strata), counts)
        starts = np.append(0.0, np.cumsum(self.probabilities[:-1]))
        uniforms = starts[labels] + self.probabilities[labels] * open_uniforms(rng, size)
        values, log_weights = self.terms(rng, np.minimum(uniforms, np.nextafter(1, 0)))
        terms = Tally.of(values * (self.probabilities * size / counts)[labels], log_weights)
        return StratumMeans.of(self.probabilities, labels, values, terms, log_weights)

    def _repeat(self, counts: Ints, rng: np.random.Generator, size: int) -> DesignRepeats:
        return DesignRepeats.of(self.sample(counts, rng, size).terms)


def _allocate(
    run: Run, design: Design, method: str, costs: Floats | None
) -> tuple[Floats, str, int]:
    """Return the strata's shares of the draws, the rule behind them, and the pilot's size."""
    proportional = design.probabilities
    each = min((run.n or _DEFAULT_N) // 10, _LARGEST_PILOT, design.room) // (2 * design.strata)
    pilot_too_dear = method == "auto" and costs is None and each < _PILOT_DRAWS_A_STRATUM
    no_time = design.room < 2 * _PILOT_DRAWS_A_STRATUM * design.strata
    if method == "proportional" or pilot_too_dear or no_time:
        return proportional, "proportional", 0
    counts = np.full(design.strata, max(each, _PILOT_DRAWS_A_STRATUM))
    size = int(counts.sum())
    halves = run.map(partial(design.sample, counts), [size, size])
    prices = np.ones(design.strata) if costs is None else costs / costs.max()

    def spreads(pilot: StratumMeans) -> Floats:
        return pilot.spreads + pilot.unseen()[1]

    def best_for(pilot: StratumMeans) -> Floats:
        wanted = spreads(pilot) / np.sqrt(prices)
        if not wanted.any():
            return proportional
        safe = (proportional + 1 / design.strata) / prices
        return (1 - _SAFETY_SHARE) * wanted / wanted.sum() + _SAFETY_SHARE * safe / safe.sum()

    def work(shares: Floats, pilot: StratumMeans) -> float:
        return float((spreads(pilot) ** 2 / shares).sum() * (shares @ prices))

    if method == "auto":
        for fitted, held_out in (halves, halves[::-1]):
            if work(best_for(fitted), held_out) > work(proportional, held_out):
                return proportional, "proportional", 2 * size
    rule = "optimal" if costs is None else "cost-aware"
    return best_for(halves[0].merge(halves[1])), rule, 2 * size


def _apportion(shares: Floats, size: int, least: int) -> Ints:
    """Return whole counts near ``size * shares`` that sum to ``size``, each at least ``least``."""
    spare = size - least * shares.size
    wishes = np.cumsum(np.maximum(size * shares - least, 1e-9))
    cuts = np.rint(wishes / wishes[-1] * spare).astype(np.intp)
    return least + np.diff(cuts, prepend=0)


def _user_terms(
    simulate: Callable[[np.random.Generator, Floats], ArrayLike],
    rng: np.random.Generator,
    uniforms: Floats,
) -> tuple[Floats, None]:
    return check.returned("simulate", simulate(rng, uniforms), uniforms.size), None


def checked_probabilities(name: str, given: ArrayLike) -> Floats:
    probabilities = check.numbers(name, given)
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

    With N[i] draws in stratum i the estimate is Σ p[i] mean[i], and its variance is
    Σ p[i]² variance[i] / N[i], whether the counts were planned or fell by chance. Fourth moments
    tell how many draws the variance itself rests on. Scaling by p[i] first keeps a stratum of
    probability 1e-100 from underflowing.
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
        flat = deviations <= diagnostics.ROUND_OFF * np.abs(means)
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
        if mean == 0 or self.counts.min() < 2:
            return math.inf
        return diagnostics.leftover_stopping_error(error / abs(mean), carriers, self.terms)

    def estimate(self) -> Estimate:
        mean, error, carriers = self._mean_error_carriers()
        warnings = diagnostics.few_hits(self.terms) or diagnostics.heavy_tail(self.terms)
        missed = float(np.linalg.norm(self.unseen()[0]))
        if not warnings and missed > max(_MUCH_UNSEEN * abs(mean), error / math.sqrt(2)):
            warnings = [
                "Nothing varied in a large stratum whose neighbours suggest rare exceptions, so "
                "much of the answer may lie where no draw found it; use more draws, or aim them "
                "by importance sampling."
            ]
        warnings = warnings or diagnostics.leftover_warnings(carriers, self._values_vary())
        estimate = from_scaled(
            mean,
            error if self.terms.hits else math.inf,
            self.log_scale if self.log_scale > -math.inf else 0.0,
            n=self.terms.n,
            _dof=diagnostics.degrees_of_freedom(carriers, self.counts.sum() - self.counts.size),
        )
        return estimate._noting(*warnings, hits=self.terms.hits)

    def details(self) -> dict[str, Any]:
        """Return each stratum's count, mean and standard deviation."""
        unit = np.exp(self.log_scale - np.log(self.probabilities))
        return {
            "counts": self.counts.astype(np.intp),
            "means": np.where(self.counts > 0, self.moments[0] * unit, np.nan),
            "deviations": np.where(self.counts > 1, self.spreads * unit, np.nan),
        }

    def _values_vary(self) -> bool:
        if self.counts.size == 1:
            return self.terms.varies
        means = self.moments[0] / self.probabilities
        return bool(np.ptp(means) > diagnostics.ROUND_OFF * np.abs(means).max())

    def _mean_error_carriers(self) -> tuple[float, float, float]:
        """The carriers are infinite if there is no variance to carry."""
        counts = np.maximum(self.counts, 1)
        # A stratum that no draw fell in is given the mean of the others.
        mean = float(self.moments[0].sum() / self.probabilities[self.counts > 0].sum())
        error = math.sqrt((self.spreads**2 / counts + self.unseen()[0] ** 2).sum())
        if self.spreads.sum() <= diagnostics.ROUND_OFF * np.abs(self.moments[0]).sum():
            return mean, error, math.inf
        squares, fourths = self.moments[1] / counts**2, self.moments[3] / counts**4
        return mean, error, float(squares.sum() ** 2 / fourths.sum())

    def _in_units(self, log_scale: float) -> Floats:
        if log_scale == self.log_scale:
            return self.moments
        return self.moments * math.exp(self.log_scale - log_scale) ** np.arange(1, 5)[:, None]
