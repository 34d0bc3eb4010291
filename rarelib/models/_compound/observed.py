"""Value at risk and expected shortfall of a sample of losses (chapters 8 and 12).

Nothing is simulated: the value is that of the empirical law. The error bar is the data's own,
for the law that the losses were independently drawn from.
"""

import math
from functools import partial

import numpy as np
from scipy import stats

from rarelib.core import Floats
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import Run
from rarelib.core._tally import Tally


def observed_risk(run: Run, losses: Floats, level: float, shortfall: bool) -> Estimate:
    ordered, n = np.sort(losses), losses.size
    rank = max(math.ceil(n * level * (1 - 1e-14)), 1)
    quantile = float(ordered[rank - 1])
    warnings = []
    if min(n - rank, n if shortfall else rank) < diagnostics.FEWEST_HITS:
        warnings = [
            f"Too few of the {n:,} observed losses ({min(n - rank, rank - 1)}) lie beyond the "
            f"{level:g} quantile to pin it down; fit a law to the tail instead."
        ]
    if shortfall and quantile == ordered[-1] and not warnings:  # many losses share a cap
        estimate = from_scaled(quantile, 0.0, n=n)
    elif shortfall:
        excess = Tally.of(np.maximum(ordered - quantile, 0) / (1 - level))
        mean = excess.estimate()
        estimate = from_scaled(quantile + mean.value, mean.std_error, n=n)
        if not warnings and (
            mean.warnings or diagnostics.excess_is_heavy(ordered[rank:] - quantile)
        ):
            warnings = [
                "A few of the observed losses carry the shortfall. The tail looks heavy, so the "
                "true shortfall may be far larger, or infinite; fit a law to the tail instead."
            ]
    else:
        interval = partial(_order_interval, ordered, level)
        low, high = interval(0.95)
        error = (high - low) / (2 * stats.norm.ppf(0.975))
        estimate = from_scaled(quantile, error, n=n, _interval=interval)
    if run.rel_error is not None and estimate.rel_error > run.rel_error:
        warnings.append(
            f"rel_error={run.rel_error:g} was not reached: the error is that of the observed "
            "losses, and no simulation can reduce it."
        )
    return run.finish(estimate._noting(*warnings, value_at_risk=quantile), method="empirical")


def _order_interval(ordered: Floats, level: float, confidence: float) -> tuple[float, float]:
    """The number of losses below the true quantile is binomial, whatever their law."""
    below = stats.binom(ordered.size, level)
    low, high = below.ppf((1 - confidence) / 2), below.ppf((1 + confidence) / 2) + 1
    return (
        float(ordered[int(low) - 1]) if low >= 1 else 0.0 if ordered[0] >= 0 else -math.inf,
        float(ordered[int(high) - 1]) if high <= ordered.size else math.inf,
    )
