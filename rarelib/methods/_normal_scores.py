"""Any independent inputs as functions of standard normals (chapter 13).

If Z is standard normal, X = F^-1(Phi(Z)) has the distribution function F. A model with inputs
of any laws thus becomes a function of a standard normal vector, its *normal scores*, and one
algorithm serves for all laws::

    space = NormalScores([stats.gamma(2), stats.poisson(3)])
    inputs = space.values(rng.standard_normal((1000, 2)))

SciPy takes microseconds for a quantile, so each law's quantiles are tabulated once and then
looked up in nanoseconds. Laws that differ only in location and scale share a table.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from rarelib.core import _laws
from rarelib.core._types import Floats, Law

FULL_REACH = 37.0  # Phi(-37) = 6e-300, about the smallest probability that a float can hold
_TABLE_ENTRIES = 2**23  # for all laws together: 64 MB
_FINEST_STEP = 1 / 512
_SPLINE_TOLERANCE = 1e-5  # in normal scores; a probability moves by about |z| times as much
_MOST_ATOMS = 2**20
_BLOCK = 2**15  # elements converted at a time, so that the temporaries stay in the cache


class NormalScores:
    """The map from standard normals to independent inputs with the given laws.

    Scores beyond ``reach`` in absolute value are treated as ``reach``, except for normal laws.
    """

    def __init__(self, laws: Sequence[Law], reach: float = FULL_REACH) -> None:
        self.dimension = len(laws)
        keys, standard, self._loc, self._scale = _standardise(laws)
        continuous = [key for key, law in standard.items() if _needs_table(law)]
        cells = int(min(2 * reach / _FINEST_STEP, _TABLE_ENTRIES / max(len(continuous), 1)))
        self._reach, self._cells = reach, cells
        grid = np.linspace(-reach, reach, cells + 1)

        # The last entry is repeated, so that the end of the grid has a right-hand neighbour.
        self._table = np.empty((len(continuous), cells + 2))
        trusted = {}
        for row, key in enumerate(continuous):
            self._table[row, :-1], trusted[key] = _quantile_table(standard[key], grid)
        self._table[:, -1] = self._table[:, -2]
        rows = {key: row for row, key in enumerate(continuous)}
        self._tabulated = np.flatnonzero([key in rows for key in keys])
        self._offsets = np.array([rows[key] * (cells + 2) for key in keys if key in rows], np.intp)

        self._discrete = []
        for key, law in standard.items():
            if _laws.is_discrete(law):
                atoms, cuts, trusted[key] = _atom_table(law, reach)
                self._discrete.append((np.flatnonzero([k == key for k in keys]), atoms, cuts))
        self._trusted = np.array([trusted.get(key, (-np.inf, np.inf)) for key in keys]).T

    def values(self, z: Floats) -> Floats:
        """The inputs, shape (size, d), whose normal scores are ``z``, shape (size, d)."""
        x = np.array(z, dtype=float)
        rows = max(_BLOCK // self.dimension, 1)
        tabulated = slice(None) if self._tabulated.size == self.dimension else self._tabulated
        for start in range(0, len(x), rows):
            block = x[start : start + rows]
            if self._tabulated.size:
                block[:, tabulated] = self._look_up(block[:, tabulated])
            for columns, atoms, cuts in self._discrete:
                block[:, columns] = atoms[np.searchsorted(cuts, block[:, columns])]
            block *= self._scale
            block += self._loc
        return x

    def doubts(self, z: Floats) -> tuple[str, ...]:
        """A warning if the points ``z``, typical of the event, lie where quantiles are guessed."""
        outside = np.mean((z < self._trusted[0]) | (z > self._trusted[1]), axis=0)
        if outside.max() < 0.001:
            return ()
        return (
            f"The event lies further in the tail of inputs[{outside.argmax()}] than its quantiles "
            "could be computed, so they were extrapolated and the estimate may be biased.",
        )

    def _look_up(self, z: Floats) -> Floats:
        position = z + self._reach
        position *= self._cells / (2 * self._reach)
        np.clip(position, 0, self._cells, out=position)
        index = position.astype(np.intp)
        position -= index
        index += self._offsets
        flat = self._table.ravel()
        left, x = flat.take(index), flat[1:].take(index)
        x -= left
        x *= position
        x += left
        return x


def scored(score: Callable[[Floats], Floats], space: NormalScores, z: Floats) -> Floats:
    """A score of the inputs as a function of their normal scores; use it with ``partial``."""
    return score(space.values(z))


def _standardise(laws: Sequence[Law]) -> tuple[list[Hashable], dict[Hashable, Law], Floats, Floats]:
    """A key for each law, the law with location 0 and scale 1 for each key, locations, scales."""
    keys: list[Hashable] = []
    standard: dict[Hashable, Law] = {}
    loc, scale = np.zeros(len(laws)), np.ones(len(laws))
    for column, law in enumerate(laws):
        shapes = _laws.parameters(law)
        loc[column], scale[column] = shapes.pop("loc"), shapes.pop("scale")
        # A histogram or a user's subclass holds data that its shapes do not reveal.
        key = (_laws.family(law) or id(law), *sorted(shapes.items()))
        if key not in standard:
            standard[key] = law if (loc[column], scale[column]) == (0, 1) else law.dist(**shapes)
        keys.append(key)
    return keys, standard, loc, scale


def _needs_table(law: Law) -> bool:
    return not _laws.is_discrete(law) and _laws.family(law) != "norm"


def _quantile_table(law: Law, grid: Floats) -> tuple[Floats, tuple[float, float]]:
    """F^-1(Phi(z)) on the grid, and the range of z in which it is not an extrapolation.

    A spline runs through exact quantiles, on a scale where the support is the whole line and
    the tails are nearly parabolas. Intervals are halved until it predicts their midpoints.
    """
    lower, upper = law.support()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        unfold, fold = _unfolding(law, lower, upper)

        def exact_nodes(z: Floats) -> tuple[Floats, Floats]:
            y = unfold(_checked_quantiles(law, z))
            return z[np.isfinite(y)], y[np.isfinite(y)]

        z, y = exact_nodes(np.linspace(grid[0], grid[-1], 2 * int(2 * grid[-1]) + 1))
        if z.size < 3:
            raise ValueError(
                f"inputs holds {_laws.describe(law)}, whose quantiles SciPy cannot compute; "
                "check its parameters, or use method='crude'."
            )
        midpoints = (z[:-1] + z[1:]) / 2
        spline, step = CubicSpline(z, y), 0.5
        while midpoints.size and (step := step / 2) >= _FINEST_STEP:
            new_z, new_y = exact_nodes(midpoints)
            missed = np.abs(spline(new_z) - new_y) > 16 * _SPLINE_TOLERANCE * spline(new_z, 1)
            z, order = np.unique(np.concatenate([z, new_z]), return_index=True)
            y = np.concatenate([y, new_y])[order]
            spline = CubicSpline(z, y)
            midpoints = np.concatenate([new_z[missed] - step / 2, new_z[missed] + step / 2])

        inside = np.clip(grid, z[0], z[-1])
        slopes = np.interp(grid, z[[0, -1]], (y[[2, -1]] - y[[0, -3]]) / (z[[2, -1]] - z[[0, -3]]))
        x = fold(spline(inside) + slopes * (grid - inside))
    x = np.maximum.accumulate(np.clip(x, max(lower, -1e300), min(upper, 1e300)))
    # Next to an end of the support, quantiles run out because floats do: nothing is lost.
    at_lower, at_upper = np.abs(fold(y[[0, -1]]) - [lower, upper]) < 1e-11
    at_lower &= lower != 0 or fold(y[0]) < 1e-250
    return x, (-np.inf if at_lower else z[0], np.inf if at_upper else z[-1])


def _checked_quantiles(law: Law, z: Floats) -> Floats:
    """F^-1(Phi(z)), or NaN where SciPy's quantile does not lead back to its probability."""
    x = np.full(z.shape, np.nan)
    for side, quantile, tail in ((z <= 0, law.ppf, law.cdf), (z > 0, law.isf, law.sf)):
        # Some quantile functions raise an error far out; the nearer points are still wanted.
        for depth in (np.inf, 8.0, 5.0):
            chosen = side & (np.abs(z) <= depth)
            try:
                found = quantile(special.ndtr(-np.abs(z[chosen])))
                error = special.ndtri(tail(found)) + np.abs(z[chosen])
            except (ArithmeticError, RuntimeError, ValueError):
                continue
            x[chosen] = np.where(np.abs(error) < 1e-4, found, np.nan)
            break
    return x


def _unfolding(
    law: Law, lower: float, upper: float
) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """An increasing map from the support onto the whole line, and its inverse."""
    if np.isfinite(lower) and np.isfinite(upper):
        return (
            lambda x: np.log(x - lower) - np.log(upper - x),
            lambda y: lower + (upper - lower) * special.expit(y),
        )
    if np.isfinite(lower):
        return lambda x: np.log(x - lower), lambda y: lower + np.exp(y)
    if np.isfinite(upper):
        return lambda x: -np.log(upper - x), lambda y: upper - np.exp(-y)
    low, centre, high = law.ppf([0.1, 0.5, 0.9])
    return (
        lambda x: np.arcsinh((x - centre) / (high - low)),
        lambda y: centre + (high - low) * np.sinh(y),
    )


def _atom_table(law: Law, reach: float) -> tuple[Floats, Floats, tuple[float, float]]:
    """A discrete law's atoms, the scores at which each gives way to the next, the range covered."""
    lower, upper = law.support()
    trusted = [-np.inf, np.inf]
    if (table := _laws.atoms(law)) is not None:
        (atoms, mass), beyond = table, 0.0
    else:
        centre, ends = float(law.median()), []
        for bound, sign in ((lower, -1), (upper, 1)):
            trials = np.clip(
                centre + sign * 2.0 ** np.arange(np.log2(_MOST_ATOMS) + 1), lower, upper
            )
            with np.errstate(all="ignore"):
                done = (trials == bound) | (law.logpmf(trials) < special.log_ndtr(-reach))
            ends.append(trials[done.argmax() if done.any() else -1])
        atoms = np.arange(ends[0], ends[1] + 1)
        mass = law.pmf(atoms)
        beyond = float(law.sf(ends[1])) if mass[-1] > special.ndtr(-reach) else 0.0
        if mass.sum() < 0.999:
            raise ValueError(
                f"inputs holds {_laws.describe(law)}, which is spread over more than {_MOST_ATOMS:,} "
                "values; replace it by a continuous law, or use method='crude'."
            )
        if beyond > 0:
            trusted[1] = -special.ndtri(beyond)
    # Each tail is summed from its own end, as 1 - cdf knows nothing below 1e-16.
    below, above = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1] + beyond
    cuts = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.asarray(atoms, dtype=float), cuts, (trusted[0], trusted[1])
