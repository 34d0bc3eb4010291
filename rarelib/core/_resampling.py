"""Systematic resampling, by which particle methods copy the good and drop the rest (chapter 15).

Lay the weights end to end, put down a comb of equally spaced teeth at a random offset, and
copy each particle once for every tooth that falls on it. Its expected number of copies is
proportional to its weight, which is all that unbiasedness needs, and the actual number is
within one of that.

Reference: Kitagawa (1996), Monte Carlo filter and smoother for non-Gaussian nonlinear state
space models; compared with other schemes by Douc, Cappé and Moulines (2005).
"""

import numpy as np

from rarelib.core import Floats, Ints


def systematic(weights: Floats, rng: np.random.Generator, size: int | None = None) -> Ints:
    """Choose ``size`` parents (by default, as many as there are) in each row of ``weights``.

    ``weights`` has shape (count,) or (rows, count), and no row is all zero. The parents are
    ascending indices of the flattened array, so the children of a row stay together.
    """
    shares = np.cumsum(np.atleast_2d(weights), axis=1, dtype=float)
    shares /= shares[:, -1:]
    size = shares.shape[1] if size is None else size
    so_far = np.ceil(size * shares - rng.random((len(shares), 1))).astype(np.intp)
    return np.arange(shares.size).repeat(np.diff(so_far, axis=1, prepend=0).ravel())


def systematic_by_group(weights: Floats, groups: Ints, rng: np.random.Generator, size: int) -> Ints:
    """Choose ``size`` parents from each group that has members, the lowest group first."""
    order = np.argsort(groups, kind="stable")
    _, first, row = np.unique(groups[order], return_index=True, return_inverse=True)
    column = np.arange(order.size) - first[row]
    padded = np.zeros((first.size, column.max() + 1))
    padded[row, column] = weights[order]
    row, column = np.divmod(systematic(padded, rng, size), padded.shape[1])
    return order[first[row] + column]
