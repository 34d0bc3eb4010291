"""Antithetic pairs (chapter 4).

If U is uniform then so is 1 - U. A function that is monotone in each input is high at one
when it is low at the other, so the pair's average varies less than that of two independent
draws: by the factor 1 + ρ, where ρ is the correlation within a pair. The idea is
Hammersley and Morton's (1956); `_quasi_monte_carlo` carries the balancing much further.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Tally
from rarelib.methods._quasi_monte_carlo import on_unit_cube, open_uniforms
from rarelib.methods._stratified_sampling import StratumMeans


@estimator
def antithetic_pairs(
    function: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of ``function(X)`` from pairs of draws at opposite quantiles.

    Parameters
    ----------
    function : callable
        Maps an array of inputs to one value for each draw.
    inputs : law, list of laws, or int
        One law, or observations, for inputs of shape ``(size,)``; a list of d independent laws,
        for shape ``(size, d)``; or the number d, for that many uniforms on (0, 1).
    method : str
        ``"auto"`` or ``"antithetic"``, which are the same.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. ``n`` counts evaluations, two for each pair.

    Returns
    -------
    Estimate
        Its ``details`` hold the ``correlation`` within a pair. Pairing helps if that is
        negative, and doubles the variance if it is 1.

    Examples
    --------
    >>> import numpy as np
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> round(rl.antithetic_pairs(np.exp, stats.uniform(), rng=1).details["correlation"], 2)
    -0.97
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "antithetic"])
    on_cube, dimension = on_unit_cube(function, inputs)
    plan = Plan(width=dimension, block=2)
    total, cut_short = run.collect(partial(_chunk, on_cube, dimension), plan)
    estimate = total.estimate()._noting(*cut_short, correlation=_correlation(total))
    return run.finish(estimate, method="antithetic")


def _chunk(
    function: Callable[[Floats], Floats], dimension: int, rng: np.random.Generator, size: int
) -> StratumMeans:
    """Summarise the averages of the pairs, as a single stratum."""
    pairs = size // 2
    uniforms = open_uniforms(rng, (pairs, dimension))
    values = function(np.concatenate([uniforms, 1 - uniforms]))
    averages = (values[:pairs] + values[pairs:]) / 2
    return StratumMeans.of(np.ones(1), np.zeros(pairs, np.intp), averages, Tally.of(values))


def _correlation(total: StratumMeans) -> float:
    if not total.terms.varies:
        return math.nan
    unit = math.exp(total.log_scale - total.terms.log_scale)
    return float(4 * total.moments[1, 0] * unit**2 / total.terms.squared_deviations - 1)
