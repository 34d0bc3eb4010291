"""Plain Monte Carlo: average a user's simulation (chapter 1).

It is the smallest complete estimator: a function that tallies one chunk, handed to the runner.
Read `rarelib.core._run` next, or `_importance` for the first method that aims at an event.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Tally


@estimator
def expectation(
    simulate: Callable[[np.random.Generator, int], ArrayLike],
    *,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of a simulated quantity.

    Every estimator in the library takes the keywords below, with the same meaning.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, size)`` returns ``size`` independent values, drawn with ``rng``.
        Booleans, or zeros and ones, estimate a probability and get a binomial interval.
    method : str
        ``"auto"`` picks the best method for the input. Here the only one is ``"crude"``.
    n : int, optional
        The sample size; 100,000 unless an estimator says otherwise.
    rel_error : float, optional
        Instead of ``n``: run until the relative standard error is this small.
    max_seconds : float, optional
        Stop after about this long, with a warning.
    rng : int or numpy.random.Generator, optional
        The seed, or a generator to take one from.
    workers : int or concurrent.futures.Executor
        A number of threads, an executor, or a Dask client. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default long runs show one on a terminal.

    Examples
    --------
    >>> import rarelib as rl
    >>> area = rl.expectation(lambda rng, size: rng.random(size) ** 2, rng=1)
    >>> abs(area.value - 1 / 3) < 4 * area.std_error
    True
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "crude"])
    check.function("simulate", simulate)
    return run.estimate(partial(_chunk, simulate), Plan(), method="crude")


def _chunk(
    simulate: Callable[[np.random.Generator, int], ArrayLike], rng: np.random.Generator, size: int
) -> Tally:
    values = check.returned("simulate", simulate(rng, size), size)
    ones = values == 1
    if np.count_nonzero(ones) == np.count_nonzero(values):
        return Tally.of_hits(ones)
    return Tally.of(values)
