"""Discrete SciPy laws whose ``loc`` is not a whole number.

SciPy truncates their draws to integers, so ``stats.poisson(3, loc=0.5).rvs()`` is never 2.5.
It also loses a value to round-off whenever ``(k + loc) - loc`` is not exactly k.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from rarelib.core._types import Floats, Law

_Frozen: Any = type(stats.poisson(1))


class ShiftedLattice(_Frozen):  # type: ignore[misc]
    """The same frozen law, evaluated on the whole numbers and shifted afterwards."""

    def __init__(self, law: Law, loc: float) -> None:
        super().__init__(law.dist, *law.args, **law.kwds)
        shapes = {name: value for name, value in law.kwds.items() if name != "loc"}
        self._unshifted, self._loc = law.dist(*law.args[: law.dist.numargs], **shapes), loc

    def _steps(self, points: ArrayLike) -> Floats:
        steps = np.asarray(points, dtype=float) - self._loc
        whole = np.rint(steps)
        return np.where(
            np.isclose(steps, whole, rtol=1e-15, atol=1e-15 * abs(self._loc)), whole, steps
        )

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        return self._unshifted.rvs(size, random_state) + self._loc

    def pmf(self, points: ArrayLike) -> Any:
        return self._unshifted.pmf(self._steps(points))

    def logpmf(self, points: ArrayLike) -> Any:
        return self._unshifted.logpmf(self._steps(points))

    def cdf(self, points: ArrayLike) -> Any:
        return self._unshifted.cdf(self._steps(points))

    def logcdf(self, points: ArrayLike) -> Any:
        return self._unshifted.logcdf(self._steps(points))

    def sf(self, points: ArrayLike) -> Any:
        return self._unshifted.sf(self._steps(points))

    def logsf(self, points: ArrayLike) -> Any:
        return self._unshifted.logsf(self._steps(points))
