"""Post-stratification (chapter 4).

Simulate as usual, sort the draws into strata afterwards, and weight each stratum's average by
its known probability instead of its share of the sample. In a large sample this does as well
as proportional stratification, and it needs no way to sample within a stratum (Cochran, 1977).
The moments are kept by `_stratified_sampling.StratumMeans`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Tally
from rarelib.methods._stratified_sampling import StratumMeans, checked_probabilities

_Simulate = Callable[[np.random.Generator, int], tuple[ArrayLike, ArrayLike]]


@estimator
def post_stratification(
    simulate: _Simulate,
    probabilities: ArrayLike,
    *,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate a mean from independent draws, reweighted to the known sizes of their strata.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, size)`` returns ``(values, labels)``, each of shape ``(size,)``. A label
        is the number of the stratum that the draw fell in, counted from 0.
    probabilities : array
        The exact probability of each stratum. The estimate warns if the sample contradicts
        them, or leaves a stratum with fewer than two draws.
    method : str
        ``"auto"`` or ``"post-stratified"``, which are the same.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`.

    Returns
    -------
    Estimate
        Its ``details`` hold the strata's ``counts``, ``means`` and standard ``deviations``.

    Examples
    --------
    >>> import rarelib as rl
    >>> def simulate(rng, size):
    ...     stormy = rng.random(size) < 0.1
    ...     return rng.normal(1 + 50 * stormy), stormy
    >>> round(rl.post_stratification(simulate, [0.9, 0.1], rng=1).value, 1)
    6.0
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "post-stratified"])
    check.function("simulate", simulate)
    known = checked_probabilities("probabilities", probabilities)
    total, cut_short = run.collect(partial(_chunk, simulate, known), Plan())
    warnings = [*_count_warnings(total.counts, known), *cut_short]
    estimate = total.estimate()._noting(*warnings, **total.details())
    return run.finish(estimate, method="post-stratified")


def _chunk(
    simulate: _Simulate, probabilities: Floats, rng: np.random.Generator, size: int
) -> StratumMeans:
    values, labels = check.pair(simulate(rng, size), "labels")
    values = check.returned("simulate", values, size)
    labels = check.returned("simulate, for the labels,", labels, size)
    stray = (labels != np.floor(labels)) | (labels < 0) | (labels >= probabilities.size)
    if stray.any():
        raise ValueError(
            f"simulate returned the label {labels[stray][0]:g}; labels must be whole numbers "
            f"from 0 to {probabilities.size - 1}, one for each of the probabilities."
        )
    return StratumMeans.of(probabilities, labels.astype(np.intp), values, Tally.of(values))


def _count_warnings(counts: Floats, probabilities: Floats) -> list[str]:
    law = stats.binom(int(counts.sum()), probabilities)
    chances = np.minimum(law.cdf(counts), law.sf(counts - 1))
    if chances.min() * counts.size < stats.norm.sf(diagnostics.SURPRISING):
        worst = chances.argmin()
        return [
            f"Stratum {worst} received {counts[worst]:,.0f} draws where its stated probability "
            f"predicts {law.mean()[worst]:,.1f}; if that probability is wrong, so is the estimate."
        ]
    if counts.min() < 2:
        return [
            f"{np.count_nonzero(counts < 2)} strata received fewer than two draws, so the estimate "
            "is biased and its error bar incomplete; use more draws or merge strata."
        ]
    return []
