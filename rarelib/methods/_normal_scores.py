"""Any independent inputs as functions of standard normals (chapter 13).

If Z is standard normal, X = F^-1(Phi(Z)) has the distribution function F. A model with inputs
of any laws thus becomes a function of a standard normal vector, its *normal scores*, and one
algorithm serves for all laws::

    space = NormalScores([stats.gamma(2), stats.poisson(3)])
    inputs = space.values(rng.standard_normal((1000, 2)))

SciPy takes microseconds for a quantile, so each law's quantiles are tabulated once and then
looked up in nanoseconds. Laws that differ only in location and scale share a table.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from rarelib.core import _laws
from rarelib.core._types import Floats, Ints, Law
from rarelib.methods._quantile_tables import FINEST_STEP, atom_table, quantile_table

FULL_REACH = 37.0  # Phi(-37) = 6e-300, about the smallest probability that a float can hold
_TABLE_ENTRIES = 2**23  # for all laws together: 64 MB
_COARSEST_STEP = 1 / 32  # beyond this the interpolation errors of many inputs add up to a bias
_FLAT_REACH = 2.5
_BLOCK = 2**15  # elements converted at a time, so that the temporaries stay in the cache


class NormalScores:
    """The map from standard normals to independent inputs with the given laws.

    Scores beyond ``reach`` in absolute value are treated as ``reach``, except for normal laws.
    """

    def __init__(self, laws: Sequence[Law], reach: float = FULL_REACH) -> None:
        self.dimension = len(laws)
        keys, standard, self._loc, self._scale = _standardise(laws)
        continuous = [key for key, law in standard.items() if _needs_table(law)]
        step = 2 * reach * len(continuous) / _TABLE_ENTRIES
        cells = int(2 * reach / np.clip(step, FINEST_STEP, _COARSEST_STEP))
        self._reach, self._cells = reach, cells
        grid = np.linspace(-reach, reach, cells + 1)

        # The last entry is repeated, so that the end of the grid has a right-hand neighbour.
        self._table = np.empty((len(continuous), cells + 2))
        trusted = {}
        for row, key in enumerate(continuous):
            self._table[row, :-1], trusted[key] = quantile_table(standard[key], grid)
        self._table[:, -1] = self._table[:, -2]
        rows = {key: row for row, key in enumerate(continuous)}
        self._tabulated = np.flatnonzero([key in rows for key in keys])
        self._offsets = np.array([rows.get(key, -1) for key in keys], np.intp) * (cells + 2)

        columns: dict[Hashable, list[int]] = {}
        for column, key in enumerate(keys):
            columns.setdefault(key, []).append(column)
        self._keys, self._discrete = keys, {}
        for key, law in standard.items():
            if _laws.is_discrete(law):
                atoms, cuts, trusted[key] = atom_table(law, reach)
                self._discrete[key] = np.array(columns[key]), atoms, cuts
        ranges = {key: np.clip(ends, -reach, reach) for key, ends in trusted.items()}
        self._trusted = np.array([ranges.get(key, (-np.inf, np.inf)) for key in keys]).T

    def values(self, z: Floats) -> Floats:
        """The inputs, shape (size, d), whose normal scores are ``z``, shape (size, d)."""
        x = np.array(z, dtype=float)
        rows = max(_BLOCK // self.dimension, 1)
        tabulated = slice(None) if self._tabulated.size == self.dimension else self._tabulated
        for start in range(0, len(x), rows):
            block = x[start : start + rows]
            if self._tabulated.size:
                block[:, tabulated] = self._look_up(block[:, tabulated], self._offsets[tabulated])
            for columns, atoms, cuts in self._discrete.values():
                block[:, columns] = atoms[np.searchsorted(cuts, block[:, columns])]
            block *= self._scale
            block += self._loc
        return x

    def column(self, index: int, z: Floats) -> Floats:
        """The values of one input alone, for normal scores of any shape."""
        if self._offsets[index] >= 0:
            z = self._look_up(z, self._offsets[index])
        elif self._keys[index] in self._discrete:
            _, atoms, cuts = self._discrete[self._keys[index]]
            z = atoms[np.searchsorted(cuts, z)]
        return np.asarray(z * self._scale[index] + self._loc[index])

    def cliffs(self) -> list[tuple[int, float]]:
        """The column and score of each first step of a discrete input that lies far from 0."""
        found = []
        for columns, _, cuts in self._discrete.values():
            nearest = cuts[cuts <= 0].max(initial=-np.inf), cuts[cuts > 0].min(initial=np.inf)
            steps = [float(cut) for cut in nearest if _FLAT_REACH < abs(cut) < self._reach]
            found += [(int(column), cut) for column in columns for cut in steps]
        return found

    def doubts(self, z: Floats) -> tuple[str, ...]:
        """A warning if the points ``z``, typical of the event, lie where quantiles are guessed."""
        outside = np.mean((z < self._trusted[0]) | (z > self._trusted[1]), axis=0)
        if outside.max() < 0.001:
            return ()
        return (
            f"The event lies further in the tail of inputs[{outside.argmax()}] than its quantiles "
            "could be computed, so they were extrapolated and the estimate may be biased.",
        )

    def _look_up(self, z: Floats, offsets: Ints) -> Floats:
        position = z + self._reach
        position *= self._cells / (2 * self._reach)
        np.clip(position, 0, self._cells, out=position)
        index = position.astype(np.intp)
        position -= index
        index += offsets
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
