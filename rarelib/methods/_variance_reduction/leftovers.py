"""Judge the variance that a method leaves over (chapters 3 and 4).

The better a method works, the fewer draws carry what remains: the one stratum that holds a
jump, or the rare paths on which a control and its payoff part. A sample that lacks them has
a tiny error bar around a wrong value, although its values look healthy.
"""

from rarelib.core import _diagnostics as diagnostics
from rarelib.core._tally import Tally

# Carriers are the effective number of draws behind a variance, (Σd²)² / Σd⁴ over deviations d.
FEWEST_CARRIERS = 4
CARRIERS_TO_STOP = 10
# A run to a target error that has met no variance looks this long before it believes that.
DRAWS_TO_STOP_ON_NONE = 2**16
# A spread below this share of the values' size is round-off.
ROUND_OFF = 1e-13

VANISHED = (
    "The values vary, but the method left no variance in this sample. The estimate is exact if "
    "that holds for every draw; if rare draws behave otherwise, the error bar misses them."
)
CONCENTRATED = (
    "A handful of draws account for the variance that the method leaves, so the error bar is "
    "itself uncertain and may be too narrow; use more draws."
)


def degrees_of_freedom(carriers: float, most: float) -> float:
    """Return those of a chi-squared variance as uncertain as one with so many carriers."""
    return max(min(3 * carriers, most), 1)


def varies(values: Tally) -> bool:
    return values.error * values.n**0.5 > ROUND_OFF * abs(values.mean)


def too_few_hits(values: Tally) -> list[str]:
    return diagnostics.hit_warnings(values.n, values.hits, values.effective_size)


def enough_hits_to_stop(values: Tally) -> bool:
    return values.effective_size >= 2 * diagnostics.FEWEST_HITS


def heavy_tail(values: Tally) -> list[str]:
    index = diagnostics.fit_tail(abs(values.largest), values.hits)
    return diagnostics.tail_warnings(index, values.hits, float("inf"))
