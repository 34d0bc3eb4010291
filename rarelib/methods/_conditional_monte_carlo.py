"""Conditional Monte Carlo (chapter 4).

Simulate only a part W of the model and average E(Z | W) instead of the outcome Z. The mean is
the same, and the variance is less by E Var(Z | W): whatever is integrated by hand is no
longer left to chance. It is the theorem of Rao (1945) and Blackwell (1947), and the heavy-tailed
estimators of chapter 11 rest on it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Tally

_CHECKED_DRAWS = 2**14  # a sixth of a default run, which shows a formula that is off by 5% of σ
_UNCHECKED = (
    "outcome varied too seldom to confirm conditional_mean; check the formula on a likelier "
    "event, and leave outcome out here."
)


@estimator
def conditional_monte_carlo(
    simulate: Callable[[np.random.Generator, int], Any],
    conditional_mean: Callable[[Any], ArrayLike],
    *,
    method: str = "auto",
    log: bool = False,
    outcome: Callable[[np.random.Generator, Any], ArrayLike] | None = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of an outcome Z by averaging its conditional mean E(Z | W).

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, size)`` returns ``size`` independent draws of W, in any form.
    conditional_mean : callable
        Maps those draws to the array of E(Z | W).
    method : str
        ``"auto"`` or ``"conditional"``, which are the same.
    log : bool
        Whether ``conditional_mean`` returns logarithms, as ``law.logsf`` does.
    outcome : callable, optional
        ``outcome(rng, w)`` finishes the simulation and returns Z itself. If given, a short
        extra run checks the formula against it and warns if they disagree.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`.

    Returns
    -------
    Estimate
        With ``outcome``, its ``details`` hold the ``variance_ratio`` of Z to E(Z | W). That is
        NaN, with a warning, if the outcome is too rare for the short run.

    Examples
    --------
    The chance that two independent claims sum to more than 100:

    >>> import rarelib as rl
    >>> from scipy import stats
    >>> claim = stats.lomax(0.5)
    >>> estimate = rl.conditional_monte_carlo(
    ...     lambda rng, size: claim.rvs(size, random_state=rng),
    ...     lambda first: claim.sf(100 - first),
    ...     rng=1,
    ... )
    >>> round(estimate.value, 1)
    0.2
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "conditional"])
    check.function("simulate", simulate)
    check.function("conditional_mean", conditional_mean)
    formula = partial(_evaluate, conditional_mean, log)
    warnings: list[str] = []
    details = {}
    if outcome is not None:
        check.function("outcome", outcome)
        size = run.affordable(
            lambda rng, size: (formula(draws := simulate(rng, size), size), outcome(rng, draws)),
            min(run.n or _CHECKED_DRAWS, _CHECKED_DRAWS),
        )
        generator = run.generator()
        draws = simulate(generator, size)
        expected = np.exp(formula(draws, size)) if log else formula(draws, size)
        outcomes = check.returned("outcome", outcome(generator, draws), size)
        warnings, details["variance_ratio"] = _compare(expected, outcomes)
    chunk = partial(_chunk, simulate, formula, log)
    return run.estimate(chunk, Plan(), method="conditional", warnings=warnings, details=details)


def _evaluate(
    conditional_mean: Callable[[Any], ArrayLike], log: bool, draws: Any, size: int
) -> Floats:
    values = check.returned("conditional_mean", conditional_mean(draws), size, allow_infinite=log)
    if log and values.max() == math.inf:
        raise ValueError("conditional_mean returned +inf; a logarithm may only be infinite below.")
    return values


def _chunk(
    simulate: Callable[[np.random.Generator, int], Any],
    formula: Callable[[Any, int], Floats],
    log: bool,
    rng: np.random.Generator,
    size: int,
) -> Tally:
    values = formula(simulate(rng, size), size)
    return Tally.of_logs(values) if log else Tally.of(values)


def _compare(expected: Floats, outcomes: Floats) -> tuple[list[str], float]:
    """Return a warning if the outcomes contradict the formula, and the ratio of variances."""
    contradiction = (
        f"conditional_mean averages {expected.mean():.4g} where outcome averages "
        f"{outcomes.mean():.4g} on the same draws, too far apart to be chance; check the formula."
    )
    crude = Tally.of(outcomes)
    if diagnostics.few_hits(crude) or not crude.varies:
        if np.isin(outcomes, (0, 1)).all() and _contradicts_count(expected, outcomes):
            return [contradiction], math.nan
        return [_UNCHECKED], math.nan
    size = np.abs(outcomes).max()
    left = float(np.var(expected / size))
    ratio = float(np.var(outcomes / size)) / left if left else math.inf
    gaps = (outcomes - expected) / size
    allowed = diagnostics.SURPRISING * gaps.std() / math.sqrt(gaps.size) + diagnostics.ROUND_OFF
    return [contradiction] if abs(gaps.mean()) > allowed else [], ratio


def _contradicts_count(chances: Floats, hits: Floats) -> bool:
    law = stats.binom(hits.size, np.clip(chances.mean(), 0, 1))
    return bool(
        min(law.cdf(hits.sum()), law.sf(hits.sum() - 1)) < stats.norm.sf(diagnostics.SURPRISING)
    )
