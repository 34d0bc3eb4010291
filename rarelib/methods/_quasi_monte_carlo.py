"""Randomised quasi-Monte Carlo with scrambled Sobol points (chapter 4).

A Sobol net of 2^k points stratifies every input, and every small group of early inputs, at
once. Scrambling makes each point uniform without spoiling that balance. On a smooth function
dominated by its first inputs the error falls nearly as 1/n, not as 1/sqrt(n), so a few large
nets beat many small ones; there are just enough of them for an error bar.

The points are Sobol's (1967), as SciPy scrambles them; Owen (1997) gives the rate. This module also
holds what other balanced designs share: `DesignRepeats` for the error bar, and `on_unit_cube`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from rarelib.core import Floats, Seed, Shape, Workers
from rarelib.core import _checks as check
from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate
from rarelib.core._run import Plan, Run, estimator
from rarelib.core._tally import Repeats, Tally
from rarelib.laws import Law, as_law, as_laws, columns_by_law, lists_laws

# Maps a design's uniforms to values and, under importance sampling, their log weights. It may draw
# further inputs, too slight to be worth a place in the design.
Terms = Callable[[np.random.Generator, Floats], tuple[Floats, Floats | None]]

MOST_INPUTS = 4096  # scrambling more would take longer than most functions do
# A net cannot be interrupted, so it holds at most so many points and so many coordinates.
_LARGEST_NET, _MOST_VALUES_A_NET = 2**16, 2**21
_PILOT_NETS = 6  # enough to tell a spread to within a factor of 2


@estimator
def quasi_monte_carlo(
    function: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    method: str = "auto",
    repeats: int = 64,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of ``function(X)`` from independently scrambled Sobol nets.

    Parameters
    ----------
    function : callable
        Maps an array of inputs to one value for each draw.
    inputs : law, list of laws, or int
        One law, or observations, for inputs of shape ``(size,)``; a list of d independent laws,
        for shape ``(size, d)``; or the number d, for that many uniforms on (0, 1). List the
        inputs that matter most first.
    method : str
        ``"auto"`` or ``"sobol"``, which are the same.
    repeats : int
        The least number of nets. Fewer and larger nets give a smaller error, but a less
        reliable error bar.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. ``n``, by default 131,072, is rounded up to a whole number of
        nets, whose size is a power of two.

    Returns
    -------
    Estimate
        Its ``details`` hold the number of ``repeats`` and the ``points`` in each.

    Examples
    --------
    >>> import numpy as np
    >>> import rarelib as rl
    >>> estimate = rl.quasi_monte_carlo(lambda u: np.exp(u.sum(axis=1)), 2, rng=1)
    >>> round(estimate.value, 3)
    2.952
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "sobol"])
    on_cube, dimension = on_unit_cube(function, inputs)
    repeats = check.count("repeats", repeats, least=2)
    terms = partial(_unweighted, on_cube)
    return sobol_estimate(run, terms, dimension, dimension, repeats=repeats)


def sobol_estimate(
    run: Run,
    terms: Terms,
    dimension: int,
    width: int,
    *,
    repeats: int,
    default_n: int = 2**17,
    smooth: bool = False,
) -> Estimate:
    """Average ``terms`` over nets in ``dimension`` coordinates; a draw has ``width`` inputs."""
    net = partial(_net, terms, dimension, width, smooth)
    largest = _power_of_two(min(_LARGEST_NET, _MOST_VALUES_A_NET / width))
    # Under a time limit, leave room for 16 nets.
    trial = run.affordable(
        lambda rng, size: terms(rng, open_uniforms(rng, (size, dimension))), 4 * largest
    )
    largest = _power_of_two(trial / 4)
    if run.rel_error is None:
        n = run.n or default_n
        points, repeats = min(_power_of_two(n / repeats), largest), min(repeats, n)
    else:
        points = _points_for_target(run, net, run.rel_error * math.sqrt(repeats), largest)
    # An infinite width makes each net a chunk of its own.
    plan = Plan(width=math.inf, block=points, fewest_blocks=repeats, default_n=default_n)
    return run.estimate(net, plan, method="sobol", details={"points": points})


def _points_for_target(
    run: Run, net: Callable[[np.random.Generator, int], DesignRepeats], spread: float, largest: int
) -> int:
    """Grow the nets until the relative standard deviation of one is about ``spread``."""
    points = min(2**7, largest)
    while points < largest and not run.out_of_time:
        pilot = reduce(DesignRepeats.merge, run.map(net, [points] * _PILOT_NETS))
        averages, excess = pilot.averages.tally, math.inf
        if averages.mean != 0 and not diagnostics.few_hits(pilot.terms):
            excess = averages.error * math.sqrt(_PILOT_NETS) / abs(averages.mean) / spread
        if excess <= 8:
            return min(points * _power_of_two(2 * excess), largest)
        points = min(8 * points, largest)
    return points


def _net(
    terms: Terms, dimension: int, width: int, smooth: bool, rng: np.random.Generator, points: int
) -> DesignRepeats:
    # Scrambling costs the square of the bits. An error of n^(-3/2) needs under 2 log₂ n of them.
    # SciPy needs no fewer than the degree of the last coordinate's polynomial.
    bits = min(max(2 * points.bit_length() + 2, dimension.bit_length() + 4), 30)
    engine = qmc.Sobol(dimension, bits=bits, rng=rng)
    # SciPy's points lie on a grid that includes 0. A shift within one cell makes them uniform.
    shift = open_uniforms(rng, dimension, 52 - bits) / 2**bits
    # The net is made a block at a time, so that memory does not grow with its size.
    rows = min(points, _power_of_two(Plan(width=8 * width, least=2**7).chunk))
    blocks = (engine.random(rows) for _ in range(points // rows))
    tallies = (Tally.of(*terms(rng, np.add(block, shift, out=block))) for block in blocks)
    return DesignRepeats.of(reduce(Tally.merge, tallies).assuming(tame=smooth))


def _power_of_two(most: float) -> int:
    """Return the largest power of two up to ``most``, and at least 1."""
    return 2 ** max(int(most).bit_length() - 1, 0)


def _unweighted(
    function: Callable[[Floats], Floats], _: np.random.Generator, uniforms: Floats
) -> tuple[Floats, None]:
    return function(uniforms), None


@dataclass(frozen=True)
class DesignRepeats:
    """Independently randomised copies of a balanced design, such as a Sobol net.

    The points of one copy are not independent, so their spread says nothing about the error of
    their average. The averages of the copies are, and Student's interval applies to them.
    """

    averages: Repeats
    terms: Tally  # of the single draws, for the diagnostics

    @classmethod
    def of(cls, terms: Tally) -> Self:
        """Summarise one repeat, whose result is the mean of ``terms``."""
        average = Tally.of(np.array([terms.mean]), np.array([terms.log_scale]))
        return cls(Repeats(average, terms.n), terms)

    def merge(self, other: Self) -> Self:
        return type(self)(self.averages.merge(other.averages), self.terms.merge(other.terms))

    def stopping_error(self) -> float:
        error = self.averages.stopping_error()
        return diagnostics.design_stopping_error(error, self.averages.tally, self.terms)

    def estimate(self) -> Estimate:
        estimate = self.averages.estimate()
        warnings = diagnostics.design_warnings(self.averages.tally, self.terms)
        return estimate._noting(*(() if estimate.warnings else warnings), hits=self.terms.hits)


def open_uniforms(rng: np.random.Generator, shape: Shape, bits: int = 52) -> Floats:
    """Return uniforms that are never 0 or 1, and whose mirror images 1 - u are exact."""
    return (rng.integers(2**bits, size=shape, dtype=np.int64) + 0.5) / 2**bits


def on_unit_cube(
    function: Callable[[Floats], ArrayLike], inputs: Any
) -> tuple[Callable[[Floats], Floats], int]:
    """Return ``function`` as a function of uniforms of shape (size, d), and d."""
    check.function("function", function)
    if isinstance(inputs, int | float | np.number):
        dimension = check.count("inputs", inputs, most=MOST_INPUTS)
        return partial(_evaluate, function, np.asarray), dimension
    if not lists_laws(inputs):
        return partial(_evaluate, function, partial(_quantile, as_law("inputs", inputs))), 1
    check.count("The number of inputs", len(inputs), most=MOST_INPUTS)
    columns = columns_by_law(as_laws("inputs", inputs))
    return partial(_evaluate, function, partial(_quantiles, columns)), len(inputs)


def _evaluate(
    function: Callable[[Floats], ArrayLike], invert: Callable[[Floats], Floats], uniforms: Floats
) -> Floats:
    return check.returned("function", function(invert(uniforms)), len(uniforms))


def _quantile(law: Law, uniforms: Floats) -> Floats:
    return law.ppf(uniforms[:, 0])


def _quantiles(groups: dict[Law, list[int]], uniforms: Floats) -> Floats:
    draws = np.empty_like(uniforms)
    for law, columns in groups.items():
        draws[:, columns] = law.ppf(uniforms[:, columns])
    return draws
