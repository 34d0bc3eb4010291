"""Sums of numbers that are known by their logarithms."""

import numpy as np

from rarelib.core._types import Floats


def log_sum(logs: Floats, axis: int = 0) -> Floats:
    """Return log Σ exp(logs); several times faster than SciPy's on small arrays.

    Each sum needs one finite term.
    """
    peak = logs.max(axis=axis, keepdims=True)
    # The floor spares the exponential its slow path for results that underflow.
    sums = np.exp(np.maximum(logs - peak, -700)).sum(axis=axis)
    return np.asarray(peak.squeeze(axis) + np.log(sums))
