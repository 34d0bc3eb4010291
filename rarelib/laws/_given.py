"""The door: whatever a user gives as a law becomes a `Law` here (docs/laws.md).

Observations and tables become a `Table`. A SciPy law becomes a standard law, with a closed form
or read by `_scipy.py`, under a `Layer` that holds its location and scale. `freeze` is the way back.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from rarelib.core import Floats
from rarelib.laws._continuous import Lognormal, Lomax, Normal, Weibull
from rarelib.laws._discrete import Table
from rarelib.laws._law import FLOAT_DEPTH, Law, Layer
from rarelib.laws._scipy import SLACK, Functions, read
from rarelib.laws._survey import LEAST_TAIL
from rarelib.laws._tabulate import Inconsistent

_CLASSIC = (stats.rv_continuous, stats.rv_discrete)
_LARGE_COUNT = 1e4  # up to here a log mass keeps ten digits
_LOGIT_BREAKS = np.array([-40, -10, -3, 0, 3, 10, 40, 150])  # so that quadrature finds the bulk


def as_law(name: str, given: Any, *, constant: bool = False, normalised: bool = True) -> Law:
    """Return the law of the argument ``name``, or say what is wrong with it.

    ``given`` is a frozen SciPy law, one of SciPy's random variables such as ``Normal``, a
    mapping of values to chances, or observations. With ``constant`` it may be a number.
    Unless ``normalised``, its density need be right only up to a factor.
    """
    if isinstance(given, Law):
        return given
    if isinstance(own := getattr(getattr(given, "dist", None), "law", None), Law):
        return own
    if constant and isinstance(given, numbers.Real):
        given = [given]
    if isinstance(given, type):
        raise TypeError(f"{name} is the class {given.__name__}; call it to make a law of it.")
    try:
        with np.errstate(all="ignore"):
            if isinstance(given, _CLASSIC) or isinstance(getattr(given, "dist", None), _CLASSIC):
                return _from_frozen(name, given, normalised)
            if all(hasattr(given, method) for method in ("ccdf", "icdf", "sample")):
                return _from_random_variable(name, given)
    except Inconsistent as fault:
        raise ValueError(f"{name} is not a probability law: {fault}.") from None
    if isinstance(given, Mapping):
        return _from_chances(name, given)
    if hasattr(given, "__len__") and not isinstance(given, str):
        return _table(name, given, None)
    raise TypeError(
        f"{name} must be a frozen scipy.stats distribution such as stats.norm(0, 1), or an "
        f"array of observations, not {type(given).__name__}."
    )


def as_laws(name: str, listed: Sequence[Any], *, normalised: bool = True) -> list[Law]:
    """Return the law of each entry, which may be a number. One listed twice is read once."""
    read: dict[int, Law] = {}
    for index, given in enumerate(listed):
        if id(given) not in read:
            read[id(given)] = as_law(
                f"{name}[{index}]", given, constant=True, normalised=normalised
            )
    return [read[id(given)] for given in listed]


def lists_laws(given: Any) -> bool:
    """Whether ``given`` lists independent laws. A list of numbers is the observations of one."""
    listed = isinstance(given, list | tuple)
    return listed and not (given and all(isinstance(item, numbers.Real) for item in given))


def columns_by_law(laws: Sequence[Law]) -> dict[Law, list[int]]:
    """Return where each law is listed, so that one call can serve all its columns."""
    columns: dict[Law, list[int]] = {}
    for column, law in enumerate(laws):
        columns.setdefault(law, []).append(column)
    return columns


def require_non_negative(name: str, law: Law) -> None:
    if law.support[0] < 0:
        raise ValueError(f"{name} must not be negative, but can be as low as {law.support[0]:g}.")


def _numbers(name: str, given: Any) -> Floats:
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries; pass {name}.compressed() to leave them out.")
    if getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M", "c"):
        raise TypeError(f"{name} holds {given.dtype} values; convert them to real numbers first.")
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a frozen SciPy law or an array of numbers.") from None
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a non-empty 1-d array, not of shape {values.shape}.")
    if not np.isfinite(values).all():
        position = int(np.argmin(np.isfinite(values)))
        raise ValueError(f"{name}[{position}] is {values[position]}; remove or correct it.")
    return values


def _table(name: str, values: Any, weights: Any, loc: float = 0.0) -> Table:
    distinct, which = np.unique(_numbers(name, values), return_inverse=True)
    with np.errstate(divide="ignore"):
        table = Table(distinct + loc, np.log(np.bincount(which, weights)))
    if (kind := np.asarray(values).dtype).kind == "f":  # ties are as fine as the data, no finer
        table.tie_slack = max(table.tie_slack, float(np.finfo(kind).eps))
    return table


def _from_chances(name: str, chances: Mapping[float, float]) -> Law:
    weights = _numbers(name, list(chances.values()))
    if weights.min() < 0 or abs(weights.sum() - 1) > SLACK:
        raise ValueError(
            f"{name} maps values to their chances, which must not be negative and must add up "
            f"to 1; the least is {weights.min():g}, and they add up to {weights.sum():g}."
        )
    return _table(name, list(chances), weights)


def _from_frozen(name: str, frozen: Any, normalised: bool = True) -> Law:
    if isinstance(frozen, _CLASSIC):
        if frozen.numargs or _family(frozen):
            example = f"{frozen.shapes}, ..." if frozen.shapes else "..."
            raise TypeError(
                f"{name} is the unfrozen family stats.{frozen.name}; freeze it by giving its "
                f"parameters, as in stats.{frozen.name}({example})."
            )
        frozen = _frozen_as_it_is(frozen)  # such as a histogram, with no parameters left to give
    dist, family = frozen.dist, _family(frozen.dist)
    names = dist.shapes.replace(",", " ").split() if dist.numargs else []
    given = dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    vectors = {"p"} if family == "poisson_binom" else set()
    if any(np.ndim(value) != (key in vectors) for key, value in given.items()):
        raise ValueError(f"{name} has array parameters; pass one law with scalar parameters.")
    numeric = {key: float(value) for key, value in given.items() if key not in vectors}
    parameters = {"loc": 0.0, "scale": 1.0} | numeric
    label = ", ".join(f"{key}={value:g}" for key, value in numeric.items())
    label = f"{family or 'law'}({label})"
    open_ends = {"a", "b"} if family == "truncnorm" else set()  # it may be cut on one side only
    infinite = any(math.isinf(parameters[key]) for key in parameters.keys() - open_ends)
    if infinite or np.isnan(frozen.support()).any():
        raise ValueError(
            f"{name} has invalid parameters, {label}; see the SciPy documentation of that family "
            "for their ranges."
        )

    loc, scale = parameters["loc"], parameters["scale"]
    law: Law
    if hasattr(dist, "xk"):
        law = _table(name, dist.xk, dist.pk, loc)
    elif family and (value := _constant(family, parameters)) is not None:
        law = Table(np.array([loc + value]), np.zeros(1))
    else:
        if family and not vectors and family != "levy_stable":  # whose instances hold settings
            base, start, stretch = _standard(family, *(parameters[key] for key in names))
        else:
            functions = Functions.of_classic(dist, tuple(given[key] for key in names), family)
            functions.normalised = normalised
            base, start, stretch = read(functions), 0.0, 1.0
        law = _Given(base, loc + scale * start, scale * stretch, label, family, parameters)
        if base.discrete and base.support[0] == base.support[1]:
            law = Table(np.array(law.support[:1]), np.zeros(1))
    law.frozen = frozen
    return law


def _frozen_as_it_is(dist: Any) -> Any:
    """SciPy freezes a law by making another, which loses what a user's ``__init__`` was given."""
    frozen = stats.randint(0, 1) if isinstance(dist, stats.rv_discrete) else stats.uniform()
    frozen.dist, frozen.args, (frozen.a, frozen.b) = dist, (), dist.support()
    return frozen


def _family(dist: Any) -> str | None:
    """Return the name of SciPy's family, or None for a user's own class or table."""
    name = str(dist.name)
    return name if type(getattr(stats, name, None)) is type(dist) else None


def _constant(family: str, given: Mapping[str, float]) -> float | None:
    """SciPy gives poisson(0) and its like the support of their whole family."""
    if family in ("bernoulli", "binom") and given["p"] in (0, 1):
        return given["p"] * given.get("n", 1)
    if (family == "poisson" and given["mu"] == 0) or (family == "nbinom" and given["p"] == 1):
        return 0.0
    return 1.0 if family == "geom" and given["p"] == 1 else None


@lru_cache(maxsize=256)  # so that calls in a loop, and laws of one shape, share a table
def _standard(family: str, *shapes: float) -> tuple[Law, float, float]:
    """Return a base law, and the shift and the scale that make it SciPy's standard one."""
    match family:
        case "norm":
            return Normal(), 0.0, 1.0
        case "expon" | "weibull_min":
            return Weibull(*shapes or [1.0]), 0.0, 1.0
        case "lognorm":
            return Lognormal(*shapes), 0.0, 1.0
        case "lomax" | "pareto":
            return Lomax(*shapes), float(family == "pareto"), 1.0
        case "genpareto" if shapes[0] > 0:
            return Lomax(1 / shapes[0]), 0.0, 1 / shapes[0]
    # SciPy's vonmises repeats its density round the circle, but draws from one turn.
    dist = getattr(stats, "vonmises_line" if family == "vonmises" else family)
    if isinstance(dist, stats.rv_discrete):  # NumPy's samplers want counts as integers
        shapes = tuple(int(shape) if shape.is_integer() else shape for shape in shapes)
    functions = Functions.of_classic(dist, shapes, family)
    if family == "beta":  # each task of a project has its own shapes, and SciPy's checks are dear
        quick = {"logpdf": _beta_log_density, "ppf": special.betaincinv}
        functions.own |= {key: partial(formula, *shapes) for key, formula in quick.items()}
        functions.exact = True
    # SciPy's log masses are differences of huge terms if the mean is large, and lose their digits.
    if family == "poisson" and shapes[0] > _LARGE_COUNT:
        functions.own["logpdf"] = partial(_poisson_log_mass, shapes[0])
    elif family in ("binom", "nbinom") and dist.mean(*shapes) > _LARGE_COUNT:
        functions.own["logpdf"] = partial(_log_of_mass, dist(*shapes))
    return read(functions), 0.0, 1.0


def _beta_log_density(a: float, b: float, x: Floats) -> Floats:
    logs = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
    return np.where((x < 0) | (x > 1), -np.inf, logs)


def _poisson_log_mass(mean: float, k: Floats) -> Floats:
    """By Stirling's series, with the large terms cancelled by hand."""
    gap = (k - mean) / mean
    logs = mean * (gap - special.xlog1py(1 + gap, gap)) - np.log(2 * math.pi * k) / 2 - 1 / (12 * k)
    return np.where(k > _LARGE_COUNT / 10, logs, stats.poisson.logpmf(k, mean))


def _log_of_mass(frozen: Any, k: Floats) -> Floats:
    masses = frozen.pmf(k)
    return np.where(masses > LEAST_TAIL, np.log(masses), frozen.logpmf(k))


class _Given(Layer):
    """A SciPy law with its location and scale, which remembers what the user called it."""

    def __init__(
        self,
        base: Law,
        loc: float,
        scale: float,
        label: str,
        family: str | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(base, loc, scale)
        self._label, self.family = label, family
        self.parameters = parameters or {"loc": loc, "scale": scale}

    def _mean(self) -> float:
        return self.tilts.cumulants(0.0).mean if self.tilts.closed_form_sums else super()._mean()

    def _variance(self) -> float:
        closed = self.tilts.closed_form_sums
        return self.tilts.cumulants(0.0).variance if closed else super()._variance()

    def __str__(self) -> str:
        return self._label


def _from_random_variable(name: str, variable: Any) -> Law:
    if np.ndim(variable.support()[0]):
        raise ValueError(f"{name} has array parameters; pass one law with scalar parameters.")
    if np.isnan(variable.support()).any():
        raise ValueError(f"{name} has invalid parameters, {variable}.")
    law: Law
    if isinstance(variable, stats.Normal):
        law = _from_frozen(name, stats.norm(variable.mean(), variable.standard_deviation()))
    else:
        label = " ".join(str(variable).split())
        law = _Given(read(Functions.of_random_variable(variable)), 0.0, 1.0, label)
    law.frozen = variable
    return law


class Dressed(stats.rv_continuous):  # type: ignore[misc]
    """Overrides SciPy's public methods, which would hide an atom at an end of the support."""

    law: Law

    def cdf(self, x: Any, **standard: Any) -> Floats:
        return self.law.cdf(x)[()]

    def sf(self, x: Any, **standard: Any) -> Floats:
        return self.law.sf(x)[()]

    def logsf(self, x: Any, **standard: Any) -> Floats:
        return self.law.log_sf(x)[()]

    def logcdf(self, x: Any, **standard: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(x))

    def _logpdf(self, x: Floats) -> Floats:
        return self.law.log_density(x)

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self.law.log_density(x))

    def _cdf(self, x: Floats) -> Floats:
        return self.law.cdf(x)

    def _ppf(self, level: Floats) -> Floats:
        return self.law.ppf(level)

    def _isf(self, tail: Floats) -> Floats:
        return self.law.isf(tail)

    def _stats(self) -> tuple[float, float, None, None]:
        return self.law.mean, self.law.variance, None, None

    def _munp(self, order: int) -> float:
        below, above = self.law._moments(order, 0.0)
        return above + (-1) ** order * below

    def expect(
        self,
        func: Any = None,
        args: Any = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> float:
        """SciPy's own integrates the density over x, which loses the atoms and the law's scale."""
        law, function = self.law, func or float
        low, high = -np.inf if lb is None else lb, np.inf if ub is None else ub
        values, log_masses = law.atoms
        inside = (low <= values) & (values <= high)
        values, log_masses = values[inside], log_masses[inside]
        total = np.exp(log_masses) @ [function(value) for value in values]

        def integrand(logit: float) -> float:
            density = special.expit(logit) * special.expit(-logit)
            return density * function(float(law.from_logit(logit)))

        # What is left lies in the gaps of probability before, between and after those atoms.
        starts = law.logit(np.append(np.nextafter(low, -np.inf), values))
        ends = law.logit(np.append(np.nextafter(values, -np.inf), high))
        for start, end in np.column_stack([starts, ends]).clip(-FLOAT_DEPTH, FLOAT_DEPTH):
            if end - start > 1e-9:
                points = _LOGIT_BREAKS[(start < _LOGIT_BREAKS) & (end > _LOGIT_BREAKS)]
                settings = {"points": points, "epsabs": 0, "epsrel": 1e-7, "limit": 200, **options}
                total += integrate.quad(integrand, start, end, **settings)[0]
        within = law.sf(low) - law.sf(high) + np.exp(law.log_mass(low))
        return float(total / within if conditional else total)


def freeze(law: Law) -> Any:
    """Return a frozen SciPy law from which `as_law` recovers ``law`` itself."""
    if law.finite:
        values, log_masses = law.atoms
        frozen = stats.rv_discrete(values=(values, np.exp(log_masses)))()
        frozen.dist._sf = law.sf  # the hook that SciPy fills with 1 − cdf
    else:
        frozen = Dressed(a=law.support[0], b=law.support[1], name="law")()
    frozen.dist.law = law  # set afterwards, because freezing rebuilds `dist`
    return frozen
