"""Every rule that raises or waives a warning about a sample (chapter 5).

The error bar of an average comes from the same draws as the average, so when the draws that
matter are missing, both are wrong together. Three symptoms give this away: few draws carry
the sum, few draws carry the variance, or the largest terms follow a tail with no variance.

Each guesses at unseen terms from those seen, and gives way where theory knows better. A
model has three ways to say so, all through `Tally.assuming`, and never drops a warning itself.

- ``log_bound``: the terms are bounded. The guesses are dropped once the run has come near the
  bound, or has added up to many times it.
- ``skewed``: the variance is finite, but products of mild factors, or weights that cluster by
  state, mimic a Pareto tail. The guesses are dropped once the effective sample size is large.
  In return the variance counts one unseen term, twice the largest seen.
- ``tame``: no term is far above the rest, since the integrand is smooth or the proposal covers the
  event evenly. Nothing is guessed.

Variance reduction adds a fourth symptom. The better a method works, the fewer draws carry what
it leaves: the one stratum that holds a jump, or the rare paths on which a control and its payoff
part. A sample that lacks them has a tiny error bar around a wrong value.

The tail rule follows Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the fit of Zhang and
Stephens (2009). The effective sample size is that of Kong, Liu and Wong (1994).
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core import Floats

if TYPE_CHECKING:
    from rarelib.core._tally import Tally

# Below this many effective draws the normal approximation behind an error bar is poor.
FEWEST_HITS = 30
# A variance that rests on fewer draws than this is uncertain by half its size.
_FEWEST_CARRIERS = 4
_CARRIERS_TO_STOP = 10  # more, since stopping favours a variance that is low by luck
# A tail is fitted to between so many terms: fewer say nothing, and more would only slow merging.
_SHORTEST_TAIL, LONGEST_TAIL = 20, 1000
# At this effective sample size, intervals from skewed terms cover as they should.
_ENOUGH_IF_SKEWED = 200
_NEAR_BOUND = 5  # a term within this factor of the bound leaves no room for a tail
_FEWEST_REPEATS = 5  # for Student's interval to survive a little skew
# A run to a target error looks this long before it believes a doubtful tail, or no variance.
_DRAWS_TO_SETTLE = 2**16
SURPRISING = 6.0  # standard errors, which chance gives once in 500 million times
ROUND_OFF = 1e-13  # a spread below this share of the values' size is no variance


def effective_sample_size(weights: ArrayLike, *, log: bool = False) -> float:
    """Return the number of equal weights that would be as informative, (Σw)² / Σw².

    Parameters
    ----------
    weights : array
        Importance weights, or the terms of an importance sampling average.
    log : bool
        Whether ``weights`` holds their logarithms.
    """
    sizes = _relative_sizes(weights, log)
    return float(sizes.sum() ** 2 / np.square(sizes).sum()) if sizes.size else 0.0


def pareto_index(weights: ArrayLike, *, log: bool = False) -> float:
    """Return the shape k of a generalised Pareto law fitted to the largest weights.

    The weights have finite moments of order below 1/k, so k > 1/2 signals an infinite
    variance and k < 0 a bounded tail. NaN means that there is no tail to fit: the
    weights are too few, or take only a few distinct values.

    Parameters
    ----------
    weights : array
        Importance weights, or the terms of an importance sampling average.
    log : bool
        Whether ``weights`` holds their logarithms.
    """
    sizes = _relative_sizes(weights, log)
    return fit_tail(sizes, sizes.size)


def tail_length(hits: int) -> int:
    """Return how many of the largest terms to fit, by the rule of Vehtari and others."""
    return int(min(hits / 5, 3 * math.sqrt(hits), LONGEST_TAIL))


def fit_tail(largest: Floats, hits: int) -> float:
    """Fit the Pareto index to the ``largest`` of ``hits`` non-zero terms."""
    length = min(tail_length(hits), largest.size - 1)
    if length < _SHORTEST_TAIL:
        return math.nan
    tail = np.sort(largest)[-length - 1 :]
    resolution = 1e-11 * tail
    if np.count_nonzero(np.diff(tail) > resolution[1:]) < min(length / 2, _SHORTEST_TAIL):
        return math.nan
    excess = tail[1:] - tail[0]
    excess = excess[excess > resolution[0]] / excess[-1]
    # Average the profile likelihood over a grid of b = k / scale: unlike maximising it,
    # this cannot fail to converge, and it behaves for bounded tails.
    grid = np.arange(1, 61) - 0.5
    quartile = max(excess[excess.size // 4], 1e-290)
    slopes = (np.sqrt(grid.size / grid) - 1) / (3 * quartile) - 1
    slopes = slopes[slopes != 0]
    products = slopes[:, None] @ excess[None]
    shapes = np.log1p(products, out=products).mean(axis=1)
    likelihood = special.softmax(excess.size * (np.log(slopes / shapes) - shapes))
    return float(np.log1p((likelihood * slopes).sum() * excess).mean())


def term_warnings(terms: Tally) -> list[str]:
    """Judge independent terms, and return the first symptom found."""
    if terms.tame or (terms.hits >= FEWEST_HITS and (terms.indicator or _tail_is_known(terms))):
        return []
    return few_hits(terms) or tail_warnings(terms.pareto_index, terms.hits, terms.carriers)


def may_stop(terms: Tally) -> bool:
    """Whether a run to a target error may believe its error bar.

    Stopping favours runs that look good by luck. So it asks for twice the effective draws that a
    warning would, and for a Pareto index clearly below 1/2: with an infinite variance, the error
    looks small just when the large terms are missing.
    """
    if terms.effective_size < 2 * (_enough_if_skewed(terms) if terms.skewed else FEWEST_HITS):
        return False
    if terms.indicator or terms.n >= _DRAWS_TO_SETTLE or _tail_is_known(terms):
        return True
    return tail_length(terms.hits) >= _SHORTEST_TAIL and not (
        terms.pareto_index > 0.5 - 2 * _index_error(terms.hits)
    )


def leftover_warnings(carriers: float, values_vary: bool) -> list[str]:
    """Judge the variance that a method leaves; ``carriers`` is infinite if it leaves none."""
    if carriers == math.inf and values_vary:
        return [
            "The values vary, but the method left no variance in this sample. The estimate is "
            "exact if that holds for every draw; if rare draws behave otherwise, the error bar "
            "misses them."
        ]
    if carriers < _FEWEST_CARRIERS:
        return [
            "A handful of draws account for the variance that the method leaves, so the error "
            "bar is itself uncertain and may be too narrow; use more draws."
        ]
    return []


def leftover_stopping_error(rel_error: float, carriers: float, values: Tally) -> float:
    """Return the error that such a method may stop on; infinite while it is not believed."""
    if not may_stop(values):
        return math.inf
    if carriers == math.inf:
        return 0.0 if values.n >= _DRAWS_TO_SETTLE else math.inf
    return rel_error if carriers >= _CARRIERS_TO_STOP else math.inf


def degrees_of_freedom(carriers: float, most: float) -> float:
    """Return those of a chi-squared variance as uncertain as one with so many carriers."""
    return max(min(3 * carriers, most), 1)


def few_hits(terms: Tally) -> list[str]:
    return hit_warnings(terms.n, terms.hits, terms.effective_size)


def heavy_tail(terms: Tally) -> list[str]:
    return tail_warnings(terms.pareto_index, terms.hits, math.inf)


def controlled_tail(values: Tally, residuals: Tally) -> list[str]:
    """Both must be heavy: a control may cancel a heavy tail, and rare residuals only mimic one."""
    return heavy_tail(values) and heavy_tail(residuals)


def design_warnings(averages: Tally, terms: Tally) -> list[str]:
    """Judge the ``averages`` of copies of a balanced design, and the single ``terms`` in them."""
    if terms.tame:
        return []
    if warnings := few_hits(terms) or heavy_tail(terms):
        return warnings
    untied = _untied(averages)
    if terms.varies and untied < max(min(_CARRIERS_TO_STOP, averages.n // 2), 1):
        return leftover_warnings(1 if untied else math.inf, True)
    return []


def design_stopping_error(rel_error: float, averages: Tally, terms: Tally) -> float:
    if terms.tame:
        return rel_error
    untied = _untied(averages)
    carriers = untied if untied >= _CARRIERS_TO_STOP else math.inf
    return leftover_stopping_error(rel_error, carriers, terms)


def excess_is_heavy(excess: Floats) -> bool:
    """An exponential excess has (Σe)² / Σe² near half its size; a power tail has far less."""
    return effective_sample_size(excess) <= min(excess.size / 3, 500)


def unseen_term(terms: Tally) -> float:
    """Return the size of the extra term that the variance counts.

    A run that missed the large terms is too low and too sure at once. The extra term widens its
    interval, and hardly changes one whose terms are even.
    """
    return 2 * float(terms.largest.max(initial=0.0)) if terms.skewed else 0.0


def repeat_warnings(repeats: Tally, draws: int) -> list[str]:
    """Judge the results of independent repeats of a whole estimator."""
    if repeats.hits == 0:
        return hit_warnings(draws, 0, 0)
    if repeats.n < _FEWEST_REPEATS:
        return [f"Only {repeats.n} repeats were made, too few for a reliable error bar."]
    # Exponential results, as skewed as Student's interval will bear, are worth half their number.
    if repeats.effective_size < min(0.4 * repeats.n, FEWEST_HITS):
        return [
            f"A few of the {repeats.n} independent repeats carry the estimate, so it may be too "
            "small and its error bar too narrow; use more draws."
        ]
    return []


def hit_warnings(n: int, hits: int, effective: float) -> list[str]:
    if hits == 0:
        return [
            f"None of the {n:,} draws hit the event, so this run gives at best an upper bound; "
            "use a method that aims at the event, or more draws."
        ]
    if hits < FEWEST_HITS:
        return [
            f"Only {hits} of the {n:,} draws contribute, too few for a reliable error bar; "
            "use more draws, or a method that aims at the event."
        ]
    if effective < FEWEST_HITS:
        return [
            f"The weights are degenerate: {n:,} draws are worth about {effective:.0f}. The "
            "estimate may be far too small and its error bar far too narrow."
        ]
    return []


def tail_warnings(index: float, hits: int, variance_carriers: float) -> list[str]:
    """Judge the largest terms; ``variance_carriers`` is (Σd²)² / Σd⁴ over deviations d."""
    # The fit is itself noisy, so 1/2 must be exceeded by one standard error of it.
    if index > 0.5 + _index_error(hits):
        return [
            f"The largest terms have a heavy tail (Pareto index {index:.2f}, above 0.5), so the "
            "variance may be infinite and the error bar too narrow."
        ]
    # A short run has few carriers even if all is well.
    if hits >= LONGEST_TAIL and variance_carriers < _FEWEST_CARRIERS:
        return [
            "A handful of draws account for most of the variance, so the error bar is itself "
            "uncertain and may be too narrow; use more draws or another method."
        ]
    return []


def _untied(averages: Tally) -> int:
    """Count the repeats that differ from the median one, as few do across a single jump."""
    if averages.hits < averages.n:
        return averages.hits
    results = np.sort(averages.largest)
    median = results[results.size // 2]
    if results.size < averages.n and abs(median - averages.mean) > ROUND_OFF * abs(median):
        return averages.n
    return int(np.count_nonzero(np.abs(results - median) > 1e-14 * abs(median)))


def _index_error(hits: int) -> float:
    """Return the standard error of a fitted Pareto index k, (1 + k) / √length, at k = 1/2."""
    return 1.5 / math.sqrt(max(tail_length(hits), 1))


def _tail_is_known(terms: Tally) -> bool:
    largest, total = float(np.abs(terms.largest).max()), terms.absolute_sum
    reach = max(_NEAR_BOUND * largest, 2 * total / FEWEST_HITS)
    if terms.log_bound - terms.log_scale < math.log(reach):
        return True
    if not terms.skewed:
        return False
    # One outlier widens the error bar by more than it adds, unless it is half of the sum.
    effective = terms.effective_size
    if total > 2 * largest:
        squares = terms.squared_deviations + terms.n * terms.mean**2
        effective = max(effective, (total - largest) ** 2 / (squares - largest**2))
    return effective > _enough_if_skewed(terms)


def _enough_if_skewed(terms: Tally) -> float:
    """A short run passes too, if its terms are nearly as even as exponential ones."""
    return max(min(_ENOUGH_IF_SKEWED, terms.n / 3), FEWEST_HITS)


def _relative_sizes(weights: ArrayLike, log: bool) -> Floats:
    """Return the non-zero absolute weights, divided by the largest."""
    values = np.asarray(weights, dtype=float).ravel()
    if np.isnan(values).any() or (values == np.inf).any():
        raise ValueError("weights holds NaN or infinity; pass finite weights.")
    logs: Floats = values[values > -np.inf] if log else np.log(np.abs(values[values != 0]))
    return np.exp(logs - logs.max()) if logs.size else logs
