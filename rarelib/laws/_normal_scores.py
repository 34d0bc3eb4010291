"""Any independent inputs as functions of standard normals (chapter 17).

If Z is standard normal, X = F^-1(Phi(Z)) has the distribution function F. A model with inputs
of any laws thus becomes a function of a standard normal vector, its *normal scores*, and one
algorithm serves for all laws::

    space = NormalScores([stats.gamma(2), stats.poisson(3)])
    inputs = space.values(rng.standard_normal((1000, 2)))

`Law.from_normal` takes 100 ns or more. For SciPy's continuous families its values are kept on an
even grid of scores and looked up in 10 ns. Laws that differ only in location and scale share one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core._run import check_time
from rarelib.laws._continuous import Normal
from rarelib.laws._given import as_laws
from rarelib.laws._law import Law, Layer, beyond_trust

FULL_REACH = 37.0  # Phi(-37) = 6e-300, about the smallest probability that a float can hold
_GRID_ENTRIES = 2**23  # for all laws together: 64 MB
# Interpolation moves a score by about step² / 8. Beyond the coarser step, the errors of many
# inputs add up to a bias.
_STEPS = 1 / 512, 1 / 32
_STEP_A_LAW = 2**-12  # times √laws: 1,000 take 20 MB, and their scores move by under 1e-5
_TOLERANCE = 1e-6  # of the quantiles on the grid: the same as that of the finer step
_FAR_STEP = 2.5  # a first step of an input beyond this score is missed by a small pilot
_BLOCK = 2**15  # elements converted at a time, so that the temporaries stay in the cache


class NormalScores:
    """The map from standard normals to independent inputs with the given laws.

    On the grid, scores beyond ``reach`` in absolute value are treated as ``reach``.
    """

    def __init__(self, laws: Sequence[Any], reach: float = FULL_REACH) -> None:
        self.laws = as_laws("inputs", laws)
        self.dimension, self._reach = len(laws), reach
        self._loc, self._scale = np.zeros(len(laws)), np.ones(len(laws))
        groups: dict[Law, list[int]] = {}
        for column, law in enumerate(self.laws):
            if isinstance(law, Layer) and not law.is_cut:
                self._loc[column], self._scale[column], law = law.loc, law.scale, law.base
            groups.setdefault(law, []).append(column)
        groups = {law: columns for law, columns in groups.items() if not isinstance(law, Normal)}
        smooth = [law for law, at in groups.items() if self.laws[at[0]].family and not law.discrete]
        step = max(len(smooth) ** 0.5 * _STEP_A_LAW, 2 * reach * len(smooth) / _GRID_ENTRIES)
        self._cells = int(2 * reach / np.clip(step, *_STEPS))
        z = np.linspace(-reach, reach, self._cells + 1)
        logits = special.log_ndtr(z) - special.log_ndtr(-z)

        # The last entry is repeated, so that the end of the grid has a right-hand neighbour.
        self._grid = np.empty((len(smooth), self._cells + 2))
        self._offsets = np.full(len(laws), -1, dtype=np.intp)
        self._trusted = np.tile([[-np.inf], [np.inf]], len(laws))
        for row, law in enumerate(smooth):
            check_time()
            columns, rough = groups.pop(law), law.rough(_TOLERANCE, logits[-1] + 20)
            self._grid[row, :-1] = rough.from_logit(logits).clip(-1e300, 1e300)
            self._offsets[columns] = row * (self._cells + 2)
            self._trusted[:, columns] = _trusted_scores(rough).clip(-reach, reach)[:, None]
        self._grid[:, -1] = self._grid[:, -2]
        self._on_grid = np.flatnonzero(self._offsets >= 0)
        self._others = {law: np.array(columns) for law, columns in groups.items()}
        self._other_of = {column: law for law, columns in groups.items() for column in columns}
        for law, columns in groups.items():
            self._trusted[:, columns] = _trusted_scores(law)[:, None]

    def values(self, z: Floats) -> Floats:
        """The inputs, shape (size, d), whose normal scores are ``z``, shape (size, d)."""
        x = np.array(z, dtype=float)
        rows = max(_BLOCK // self.dimension, 1)
        on_grid = slice(None) if self._on_grid.size == self.dimension else self._on_grid
        for start in range(0, len(x), rows):
            block = x[start : start + rows]
            if self._on_grid.size:
                block[:, on_grid] = self._look_up(block[:, on_grid], self._offsets[on_grid])
            for law, columns in self._others.items():
                block[:, columns] = law.from_normal(block[:, columns])
            block *= self._scale
            block += self._loc
        return x

    def scores(self, x: Floats) -> Floats:
        """The normal scores nearest to 0 that give the inputs ``x``, by bisection."""
        side = np.sign(x - self.values(np.zeros((1, self.dimension))))
        far = 128.0 * side
        for step in 2.0 ** np.arange(6, -13, -1):
            far -= step * side * (side * (self.values(far - step * side) - x) >= 0)
        return np.asarray(far)

    def column(self, index: int, z: Floats) -> Floats:
        """The values of one input alone, for normal scores of any shape."""
        if self._offsets[index] >= 0:
            z = self._look_up(z, self._offsets[index])
        elif index in self._other_of:
            z = self._other_of[index].from_normal(z)
        return np.asarray(z * self._scale[index] + self._loc[index])

    def far_steps(self) -> list[tuple[int, float]]:
        """Each column and score at which an input leaves an atom that holds nearly all of it."""
        found = []
        for law, columns in self._others.items():
            median = law.from_normal(0.0)
            if law.log_mass(median) > -np.inf:
                ends = -special.ndtri_exp(law.log_sf([np.nextafter(median, -np.inf), median]))
                steps = [float(end) for end in ends if _FAR_STEP < abs(end) < self._reach]
                found += [(int(column), step) for column in columns for step in steps]
        return found

    def doubts(self, z: Floats) -> tuple[str, ...]:
        """A warning if the points ``z``, typical of the event, lie where quantiles are guessed."""
        worst = np.sum((z < self._trusted[0]) | (z > self._trusted[1]), axis=0).argmax()
        return beyond_trust(f"inputs[{worst}]", z[:, worst], *self._trusted[:, worst])

    def _look_up(self, z: Floats, offsets: Ints) -> Floats:
        position = z + self._reach
        position *= self._cells / (2 * self._reach)
        np.clip(position, 0, self._cells, out=position)
        index = position.astype(np.intp)
        position -= index
        index += offsets
        flat = self._grid.ravel()
        left, x = flat.take(index), flat[1:].take(index)
        x -= left
        x *= position
        x += left
        return x


def scored(score: Callable[[Floats], Floats], space: NormalScores, z: Floats) -> Floats:
    """A score of the inputs as a function of their normal scores; use it with ``partial``."""
    return score(space.values(z))


def _trusted_scores(law: Law) -> Floats:
    if law.trusted == (-np.inf, np.inf):
        return np.array(law.trusted)
    logits = law.logit(law.trusted)
    return -np.sign(logits) * special.ndtri_exp(special.log_expit(-np.abs(logits)))
