"""Compound sums of gamma claims, by conditioning on their number (chapter 8).

A sum of k gamma claims is gamma with k times the shape, so P(S > x) is the series
Σ P(N = k) P(gamma(k · shape) > x). Its terms are positive, and are added on the log scale.
"""

import numpy as np
from scipy import special

from rarelib.core import _laws as laws
from rarelib.core._types import Floats, Law

MOST_TERMS = 2**22
_NEGLIGIBLE = 45.0  # a log term this far below the largest does not count


def has_series(claims: Law) -> bool:
    return laws.family(claims) in ("gamma", "expon", "erlang")


def log_series(counts: Law, claims: Law, threshold: float, *, excess: bool) -> float:
    """Return log P(S > threshold), or with ``excess`` log E(S − threshold)⁺."""
    given = laws.parameters(claims)
    first, last = max(laws.support(counts)[0], 1), laws.support(counts)[1]
    end = first + 2 * counts.mean() + 64
    while end < MOST_TERMS:
        k = np.arange(first, min(end, last) + 1)
        shape, gap = k * given.get("a", 1.0), (threshold - k * given["loc"]) / given["scale"]
        logs = _log_gamma_tail(shape, np.maximum(gap, 0))
        if excess:
            ratio = np.exp(_log_gamma_tail(shape + 1, np.maximum(gap, 0)) - logs)
            logs += np.log(given["scale"] * (shape * ratio - gap))
        logs += counts.logpmf(k)
        if end >= last or logs[-1] < logs.max() - _NEGLIGIBLE:
            return float(special.logsumexp(logs))
        end *= 2
    raise ValueError(f"The series needs more than {MOST_TERMS:,} terms; simulate instead.")


def _log_gamma_tail(shape: Floats, x: Floats) -> Floats:
    """SciPy's log tail is -inf below 1e-308; there, Legendre's continued fraction is quick."""
    tails = special.gammaincc(shape, x)
    logs: Floats = np.log(np.maximum(tails, 1e-290))
    far = tails < 1e-290
    a, y = shape[far], x[far]
    fraction = np.zeros(a.size)
    for j in range(40, 0, -1):
        fraction = j * (a - j) / (y - a + 2 * j + 1 + fraction)
    logs[far] = a * np.log(y) - y - special.gammaln(a) - np.log(y - a + 1 + fraction)
    return logs
