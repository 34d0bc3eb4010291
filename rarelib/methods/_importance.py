"""Importance sampling with any proposal (chapter 5).

To estimate E h(X) for X with density f, draw X from a proposal g instead and average
h(X) f(X) / g(X). The likelihood ratio f / g is kept as a logarithm until the last moment.

Kahn and Marshall (1953) describe the method, and Hesterberg (1995) the defensive mixture. Read
`rarelib.core._diagnostics` next, for how a poor proposal is noticed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import BudgetSpent, Plan, Run, estimator
from rarelib.core._tally import Tally, scaled_terms
from rarelib.laws import Law, as_law, as_laws, lists_laws

_DEFAULT_DEFENSIVE_SHARE = 0.1  # bounds the weights by 10, for a ninth more second moment
_GAP_TRIALS = 1000  # of the other inputs, enough for a proposal that hits one time in a hundred
# Unlike SciPy's other multivariate laws, these want the draws along the last axis.
_DRAWS_LAST = "dirichlet_frozen", "wishart_frozen", "invwishart_frozen", "gaussian_kde"


@estimator
def importance_sampling(
    function: Callable[[Floats], ArrayLike],
    target: Any,
    proposal: Any,
    *,
    method: str = "auto",
    defensive: float | None = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of ``function(X)`` under ``target`` from draws of ``proposal``.

    Parameters
    ----------
    function : callable
        Maps an array of draws to one value for each. The draws have shape ``(size,)`` for one
        law, and ``(size, d)`` for a list of d laws or a multivariate law.
    target, proposal : law or list of laws
        A law or observations, a list of independent ones, or any object with SciPy's ``rvs`` and
        ``logpdf``, such as ``stats.multivariate_normal(...)``. The proposal must be able to
        reach every point where the target has mass and the function is not zero, atoms included.
    method : str
        ``"plain"`` averages the weighted values. ``"self-normalised"`` divides by the sum of
        the weights, so the target's density need only be known up to a factor.
        ``"defensive"`` mixes the target into the proposal, which bounds the weights.
        ``"auto"`` is plain unless ``defensive`` is given.
    defensive : float, optional
        The share of the draws taken from the target; 0.1 for the defensive method.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`.
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "plain", "self-normalised", "defensive"])
    check.function("function", function)
    if method == "auto":
        method = "plain" if defensive is None else "defensive"
    if method == "plain" and defensive is not None:
        raise ValueError("defensive has no effect on method='plain'; use method='defensive'.")
    if method == "defensive" and defensive is None:
        defensive = _DEFAULT_DEFENSIVE_SHARE
    share = 0.0 if defensive is None else check.fraction("defensive", defensive)

    wanted = _Joint.of("target", target, share > 0, share > 0 or method != "self-normalised")
    used = _Joint.of("proposal", proposal, sampled=True, normalised=True)
    _require_comparable(wanted, used)
    summarise = WeightedMean.of if method == "self-normalised" else Tally.of
    if used.whole and (wanted.whole or not share):
        function = partial(_on_integers, function)
    warnings = _extrapolations(wanted, used, run.generator())
    if not share:
        warnings += _support_gaps(run, function, wanted, used, method)
    simulate = partial(_chunk, function, wanted, used, share, summarise)
    return run.estimate(simulate, Plan(width=len(used.parts)), method=method, warnings=warnings)


def _chunk(
    function: Callable[[Floats], ArrayLike],
    target: _Joint,
    proposal: _Joint,
    share: float,
    summarise: Callable[[Floats, Floats], Tally | WeightedMean],
    rng: np.random.Generator,
    size: int,
) -> Tally | WeightedMean:
    draws = proposal.draw(rng, size)
    if share:
        from_target = rng.random(size) < share
        draws[from_target] = target.draw(rng, int(from_target.sum()))
    log_target = target.log_density(draws, proposal)
    log_proposal = proposal.log_density(draws, target)
    if share:
        log_proposal = np.logaddexp(math.log(share) + log_target, math.log1p(-share) + log_proposal)
    possible = log_target > -np.inf
    with np.errstate(invalid="ignore"):
        log_weights = np.where(possible, log_target - log_proposal, -np.inf)
    if not (log_weights < np.inf).all():
        raise ValueError(
            "The ratio of target to proposal is undefined at a draw, as happens when a draw rounds "
            "to a point of infinite density; rescale the variable or choose another proposal."
        )
    # The function need not be defined where the target cannot go.
    values = np.zeros(size)
    if possible.any():
        values[possible] = check.returned(
            "function", function(draws[possible]), int(possible.sum())
        )
    return summarise(values, log_weights)


@dataclass(frozen=True)
class _Joint:
    """Independent laws side by side, or one law, or one object with ``rvs`` and ``logpdf``."""

    name: str
    parts: tuple[Any, ...]
    columns: bool
    whole: bool = False  # SciPy would draw integers, which a function may use as indices

    @classmethod
    def of(cls, name: str, given: Any, sampled: bool, normalised: bool) -> _Joint:
        has_density = hasattr(given, "logpdf") or hasattr(given, "logpmf")
        univariate = any(hasattr(given, mark) for mark in ("dist", "numargs", "ccdf"))
        if has_density and not univariate and (hasattr(given, "rvs") or not sampled):
            return cls(name, (given,), False)
        if (columns := lists_laws(given)) and not given:
            raise ValueError(f"{name} is empty; list one law for each input.")
        if columns:
            parts = as_laws(name, given, normalised=normalised)
        else:
            parts = [as_law(name, given, normalised=normalised)]
        whole = all(hasattr(item, "rvs") for item in (given if columns else [given])) and all(
            law.discrete and law.support[0] % 1 == 0 and not np.any(law.finite and law.atoms[0] % 1)
            for law in parts
        )
        return cls(name, tuple(parts), columns, whole)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of one draw, if the law tells."""
        if isinstance(self.parts[0], Law):
            return (len(self.parts),) if self.columns else ()
        if not hasattr(self.parts[0], "cov_object"):  # only a multivariate normal law has one
            return None
        size = self.parts[0].dim
        return (size,) if size > 1 else ()

    def pairs(self, other: _Joint) -> list[tuple[Law, Law]]:
        """Return the two laws of each column, unless either side is multivariate."""
        if isinstance(self.parts[0], Law) and isinstance(other.parts[0], Law):
            return list(zip(self.parts, other.parts, strict=True))
        return []

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        if not isinstance(law := self.parts[0], Law):
            # SciPy's multivariate laws drop the first axis of a single draw, so take two.
            return np.asarray(law.rvs(size=max(size, 2), random_state=rng))[:size]
        draws = [law.draw(rng, size) for law in self.parts]
        return np.column_stack(draws) if self.columns else draws[0]

    def log_density(self, draws: Floats, other: _Joint) -> Floats:
        """Return the log density; at an atom of this law or of ``other``, the log mass."""
        if not isinstance(law := self.parts[0], Law):
            points = np.moveaxis(draws, 0, -1) if type(law).__name__ in _DRAWS_LAST else draws
            logs = np.ravel(law.logpmf(points) if _is_discrete(law) else law.logpdf(points))
            name = f"The log density of {self.name}"
            return check.returned(name, logs, len(draws), allow_infinite=True)
        total = np.zeros(len(draws))
        pairs = self.pairs(other) or [(law, law) for law in self.parts]
        for (law, rival), x in zip(pairs, draws.reshape(len(draws), -1).T, strict=True):
            logs = law.log_mass(x) if law.discrete else law.log_density(x)
            if not law.discrete and (_has_atoms(law) or _has_atoms(rival)):
                masses = law.log_mass(x)
                logs = np.where(np.maximum(masses, rival.log_mass(x)) > -np.inf, masses, logs)
            total += logs
        return total


def _is_discrete(law: Any) -> bool:
    return law.discrete if isinstance(law, Law) else not hasattr(law, "logpdf")


def _has_atoms(law: Any) -> bool:
    """SciPy's continuous families have none, and asking would tabulate them."""
    return _is_discrete(law) or (isinstance(law, Law) and not law.family and law.has_atoms)


def _on_integers(function: Callable[[Any], ArrayLike], draws: Floats) -> ArrayLike:
    return function(draws.astype(np.int64) if np.abs(draws).max() < 2**63 else draws)


def _require_comparable(target: _Joint, proposal: _Joint) -> None:
    if target.columns and proposal.columns and len(target.parts) != len(proposal.parts):
        raise ValueError(
            f"target lists {len(target.parts)} laws and proposal {len(proposal.parts)}; "
            "give one proposal for each input."
        )
    if None not in (target.shape, proposal.shape) and target.shape != proposal.shape:
        raise ValueError(
            f"A draw of target has shape {target.shape} and one of proposal {proposal.shape}; "
            "give one law for both, or lists or multivariate laws of the same length."
        )
    for first, second in target.pairs(proposal) or itertools.product(target.parts, proposal.parts):
        if isinstance(first, Law) and isinstance(second, Law):
            comparable = all(
                _has_atoms(b) or not a.discrete for a, b in [(first, second), (second, first)]
            )
        else:
            kinds = {ask(law) for ask in (_is_discrete, _has_atoms) for law in (first, second)}
            comparable = len(kinds) == 1
        if not comparable:
            raise ValueError("target and proposal must be both discrete or both continuous.")


def _extrapolations(target: _Joint, proposal: _Joint, rng: np.random.Generator) -> list[str]:
    """Warn if the proposal goes where a user's own target could not be computed."""
    own = [(law, used) for law, used in target.pairs(proposal) if not (law.family or law.discrete)]
    return [doubt for law, used in own for doubt in law.doubts("target", used.draw(rng, 1000))][:1]


def _support_gaps(
    run: Run, function: Callable[[Floats], Any], target: _Joint, proposal: _Joint, method: str
) -> list[str]:
    """Warn if the proposal misses a region that matters; no weight can reveal that."""
    rng = run.generator()
    for column, (wanted, used) in enumerate(target.pairs(proposal)):
        outside = _points_outside(wanted, used)
        if outside.size and len(target.parts) > 1:
            outside = np.resize(outside, max(outside.size, _GAP_TRIALS))
        # Try the function there, with the other inputs as either law would draw them.
        for others in (target, proposal) if outside.size else ():
            probes = others.draw(rng, outside.size)
            probes.reshape(outside.size, -1)[:, column] = outside
            probes = probes[target.log_density(probes, proposal) > -np.inf]
            try:
                values = (
                    np.ones(len(probes))
                    if method == "self-normalised"
                    else run.evaluate(function, probes, share=0.5)
                )
            except BudgetSpent:
                return ["max_seconds left no time to check the region that the proposal misses."]
            if np.any(values):
                return [
                    "The proposal cannot reach a region that contributes under the target, so "
                    "the estimate is biased; widen the proposal or use method='defensive'."
                ]
    return []


def _points_outside(target: Law, proposal: Law) -> Floats:
    """Return atoms and quantiles of the target beyond the proposal's support, or in its holes."""
    low, high = proposal.support
    covered = low <= target.support[0] and target.support[1] <= high
    without_holes = proposal.family and not proposal.discrete
    if covered and without_holes and not _has_atoms(target):
        return np.empty(0)
    shares = np.geomspace(1e-9, 0.5, 100)
    shares = np.concatenate([shares, 1 - shares])
    beyond = [target.ppf(shares * target.cdf(low)), target.isf(shares * target.sf(high))]
    bulk = target.ppf(np.append(shares, np.arange(0.001, 1, 0.002)))
    atoms = target.atoms[0] if target.finite or not target.discrete else np.empty(0)
    points = np.unique(np.concatenate([*beyond, bulk, atoms]))
    points = points[np.isfinite(points)]
    atomic = target.log_mass(points) > -np.inf
    reached = np.where(atomic, proposal.log_mass(points), proposal.log_density(points)) > -np.inf
    # A density may vanish at an end of its support, which is no gap.
    return points[~reached & (atomic | ~np.isin(points, (low, high)))]


@dataclass(frozen=True)
class WeightedMean:
    """The self-normalised estimator Σ w h / Σ w, a ratio of two means."""

    terms: Tally
    weights: Tally
    cross: float  # the sum of products of their deviations, in units of both scales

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
