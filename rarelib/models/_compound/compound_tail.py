"""The probability that a period's claims add up to more than a threshold (chapter 8).

    rl.compound_tail(stats.poisson(200), stats.gamma(2), 1000)

Light-tailed claims get there by being a little more numerous and a little larger, so both
their number and their sizes are tilted until the threshold is the mean: see `_sums.sum_tail`.
Heavy-tailed claims get there by one big jump, which is integrated out: read `_sums.big_jump`.
Where the count itself can jump, each of its ranges gets a proposal of its own: see `aim`.
"""

import math
from typing import Any

from rarelib.core import Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import Run, estimator
from rarelib.models._compound.model import Compound
from rarelib.models._sums.big_jump import plain_estimate
from rarelib.models._sums.proposals import estimate_tail
from rarelib.models._sums.sum_tail import aim, or_crude

METHODS = ("auto", "crude", "tilting", "asmussen-kroese", "big-jump-mixture")


@estimator
def compound_tail(
    counts: Any,
    claims: Any,
    threshold: float,
    *,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate P(X_1 + ... + X_N > threshold) for a random number N of independent claims.

    Parameters
    ----------
    counts : law, or array of observed counts
        The law of N: any law on 0, 1, 2, ..., such as ``stats.poisson(10)``.
    claims : law, or array of observed losses
        The law of one claim. A negative claim is a recovery.
    threshold : float
        The total to be exceeded, strictly.
    method : str
        ``"tilting"`` tilts counts and claims to the saddlepoint, and needs a light tail.
        ``"asmussen-kroese"`` integrates out the largest claim. ``"big-jump-mixture"`` does so
        too and also tilts the other claims, so it holds where one big jump is not the whole
        story. ``"crude"`` counts exceedances. ``"auto"`` tilts light tails, and uses the
        mixture for heavy tails and for claims so rare that one or two make up the total.
    n, rel_error, max_seconds, rng, workers, progress
        The options common to all estimators; see `expectation`.

    Returns
    -------
    Estimate
        With tilting, ``details`` holds the tilt ``theta`` and the tilted ``mean_count``.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> estimate = rl.compound_tail(stats.poisson(200), stats.gamma(2), 1000, rng=1)
    >>> f"{estimate.value:.1e}"
    '1.6e-43'
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, METHODS)
    loss = Compound(counts, claims)
    law, (least, most) = loss._claims, loss._support
    threshold = loss._past_ties(check.number("threshold", threshold, allow_infinite=True))
    if threshold < least or threshold == -math.inf:
        return run.known(1.0, "the total is always above the threshold")
    if threshold >= most:
        return run.known(0.0, "the total cannot exceed the threshold")
    if threshold == 0 <= least:
        return run.known(loss._chance_of_loss, "any positive claim exceeds the threshold")

    number = loss._number(threshold)
    if method == "asmussen-kroese":
        estimate = plain_estimate(run, "claims", law, number, threshold)
    else:
        proposal = aim("claims", law, number, threshold, method)
        if method == "auto":
            proposal = or_crude(proposal, law, number, threshold)
        estimate = estimate_tail(run, "claims", law, proposal, threshold)
    return estimate._noting(*loss._doubts(estimate.log_value))
