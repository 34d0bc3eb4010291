"""A random generator that puts one of a step's draws wherever it is told to (chapter 15).

It behaves as NumPy's does, except in one call, where one number for each state is replaced by a
chosen quantile of its law. SciPy's ``rvs``, ``choice`` and ``multivariate_normal`` draw through the
methods below, so they are rigged too. `_shortcuts` uses it to see what rare steps would do.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from rarelib.core._resampling import Indices

# For each method of Generator, its parameters under NumPy's names, and SciPy's law with its own.
_LAWS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "beta": lambda a, b: (stats.beta, a, b),
    "binomial": lambda n, p: (stats.binom, n, p),
    "chisquare": lambda df: (stats.chi2, df),
    "exponential": lambda scale=1: (stats.expon, 0, scale),
    "f": lambda dfnum, dfden: (stats.f, dfnum, dfden),
    "gamma": lambda shape, scale=1: (stats.gamma, shape, 0, scale),
    "geometric": lambda p: (stats.geom, p),
    "gumbel": lambda loc=0, scale=1: (stats.gumbel_r, loc, scale),
    "hypergeometric": lambda ngood, nbad, nsample: (stats.hypergeom, ngood + nbad, ngood, nsample),
    "integers": lambda low, high=None, *, endpoint=False: (
        (stats.randint, 0, low + endpoint)
        if high is None
        else (stats.randint, low, high + endpoint)
    ),
    "laplace": lambda loc=0, scale=1: (stats.laplace, loc, scale),
    "logistic": lambda loc=0, scale=1: (stats.logistic, loc, scale),
    "lognormal": lambda mean=0, sigma=1: (stats.lognorm, sigma, 0, np.exp(mean)),
    "logseries": lambda p: (stats.logser, p),
    "negative_binomial": lambda n, p: (stats.nbinom, n, p),
    "noncentral_chisquare": lambda df, nonc: (stats.ncx2, df, nonc),
    "noncentral_f": lambda dfnum, dfden, nonc: (stats.ncf, dfnum, dfden, nonc),
    "normal": lambda loc=0, scale=1: (stats.norm, loc, scale),
    "pareto": lambda a: (stats.lomax, a),
    "poisson": lambda lam=1: (stats.poisson, lam),
    "power": lambda a: (stats.powerlaw, a),
    "random": lambda: (stats.uniform,),
    "rayleigh": lambda scale=1: (stats.rayleigh, 0, scale),
    "standard_cauchy": lambda: (stats.cauchy,),
    "standard_exponential": lambda: (stats.expon,),
    "standard_gamma": lambda shape: (stats.gamma, shape),
    "standard_normal": lambda: (stats.norm,),
    "standard_t": lambda df: (stats.t, df),
    "triangular": lambda left, mode, right: (
        (stats.triang, (mode - left) / (right - left), left, right - left)
    ),
    "uniform": lambda low=0, high=1: (stats.uniform, low, high - low),
    "wald": lambda mean, scale: (stats.invgauss, mean / scale, 0, scale),
    "weibull": lambda a: (stats.weibull_min, a),
    "zipf": lambda a: (_Zipf(), a),
}
_SPACING = 8  # times a state's share of a call, so that two rigged numbers seldom meet in one
_LARGEST_COUNT = 2**53  # whole numbers are searched as floats


class _Zipf:
    """SciPy finds this tail by adding up every term before it."""

    def sf(self, k: Any, a: Any) -> Any:
        return special.zeta(a, np.maximum(k, 0) + 1) / special.zeta(a)

    def cdf(self, k: Any, a: Any) -> Any:
        return 1 - self.sf(k, a)


class Rigged(np.random.Generator):
    """In call number ``call``, draws have the chance ``tail`` above them, or else below.

    ``calls`` lists the methods called. ``spacing`` says that one number in so many was rigged.
    """

    def __init__(
        self, seed: int, rows: int, call: int = -1, tail: Any = 0.5, upper: bool = False
    ) -> None:
        super().__init__(np.random.PCG64(seed))
        self.seed, self.rows, self.call, self.tail, self.upper = seed, rows, call, tail, upper
        self.calls: list[str] = []
        self.spacing = 1

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [self] * n_children  # as independent as children would be, and still rigged

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        counts = super().multinomial(n, pvals, size)
        left, rest = counts.sum(axis=-1), 1.0
        for kind, chance in enumerate(np.moveaxis(np.asarray(pvals), -1, 0)[:-1]):
            counts[..., kind] = self.binomial(left, chance / np.maximum(rest, chance + 1e-300))
            left, rest = left - counts[..., kind], rest - chance
        counts[..., -1] = left
        return counts

    def _places(self, shape: tuple[int, ...]) -> Indices:
        """The flat indices to rig: one for each state, if the shape shows which those are."""
        size, rows = math.prod(shape), np.arange(self.rows)
        self.spacing = -(-size // self.rows)
        if size and (self.rows == 1 or shape[:1] == (self.rows,)):
            return rows * self.spacing + (rows + self.seed % self.spacing) % self.spacing
        if size and shape[-1:] == (self.rows,):
            return rows + rows % self.spacing * self.rows
        self.spacing = _SPACING * self.spacing + 1  # odd, to fall in every column by turns
        return np.arange(self.seed % self.spacing, size, self.spacing)


def _rig(name: str) -> Callable[..., Any]:
    plain, law_of = getattr(np.random.Generator, name), _LAWS[name]
    known = inspect.signature(law_of).parameters
    positional = law_of.__code__.co_argcount

    def draw(self: Rigged, *args: Any, **kwargs: Any) -> Any:
        drawn = plain(self, *args, **kwargs)
        self.calls.append(name)
        if len(self.calls) - 1 != self.call:
            return drawn
        values = np.asarray(drawn)
        places = self._places(values.shape)

        def there(given: Any) -> Any:
            if np.ndim(given):
                return np.broadcast_to(given, values.shape).flat[places].astype(float)
            return None if given is None else float(given)

        law, *parameters = law_of(
            *map(there, args[:positional]), **{k: there(kwargs[k]) for k in known if k in kwargs}
        )
        tail = np.resize(self.tail, places.size) if np.ndim(self.tail) else self.tail
        usual = values.flat[places]
        if values.dtype.kind == "f":
            rigged = (law.isf if self.upper else law.ppf)(tail, *parameters)
        else:
            rigged = _whole_quantile(law, parameters, tail, self.upper, usual[:1].astype(float))
        # SciPy gives NaN for a law of no width, such as that of a state with no noise.
        values.flat[places] = np.where(np.isnan(rigged), usual, rigged)
        return values if values.ndim else values.item()

    return draw


def _whole_quantile(law: Any, parameters: list[Any], tail: Any, upper: bool, near: Any) -> Any:
    """Bisect for a discrete law's quantile, since SciPy's own stops at tails of 1e-16."""

    def reached(k: Any) -> Any:
        return law.sf(k, *parameters) <= tail if upper else law.cdf(k, *parameters) >= tail

    width = 4.0
    while width < _LARGEST_COUNT and (reached(near - width) | ~reached(near + width)).any():
        width *= 8
    low = near - width
    while width >= 1:
        low, width = np.where(reached(low + width), low, low + width), width / 2
    return np.where(reached(low + 1), low + 1, np.nan)


for _name in _LAWS:
    setattr(Rigged, _name, _rig(_name))
