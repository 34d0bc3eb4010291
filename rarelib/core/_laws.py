"""Accept, inspect and sample the laws that users pass: frozen SciPy laws or observed values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from rarelib.core._shifted import ShiftedLattice
from rarelib.core._types import Floats, Law, Sampler, Shape

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)


def frozen(name: str, law: Any) -> Law:
    """Return ``law`` as a frozen, valid, one-dimensional SciPy distribution."""
    if isinstance(law, _FAMILIES):
        if law.numargs or type(getattr(stats, law.name, None)) is type(law):
            shapes = f"{law.shapes}, ..." if law.shapes else "..."
            raise TypeError(
                f"{name} is the unfrozen family stats.{law.name}; freeze it by giving its "
                f"parameters, as in stats.{law.name}({shapes})."
            )
        law = law()  # a table of values or a histogram has no parameters left to give
    if not isinstance(getattr(law, "dist", None), _FAMILIES):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution such as stats.norm(0, 1), "
            f"not {type(law).__name__}."
        )
    given = [*law.args, *law.kwds.values()]
    if any(np.ndim(value) for value in given):
        raise ValueError(f"{name} has array parameters; pass one law with scalar parameters.")
    infinite = {key for key, value in parameters(law).items() if math.isinf(value)}
    if family(law) == "truncnorm":  # cut on one side only
        infinite -= {"a", "b"}
    if infinite or np.isnan(law.support()).any():
        raise ValueError(
            f"{name} has invalid parameters, {describe(law)}; see the SciPy documentation "
            "of that family for their ranges."
        )
    if is_discrete(law) and not isinstance(law, ShiftedLattice):
        loc = parameters(law)["loc"]
        if not loc.is_integer():
            table = atoms(law)
            return ShiftedLattice(law, loc) if table is None else from_atoms(*table)
    return law


def frozen_or_observed(name: str, law: Any) -> Law:
    """Like `frozen`, but a 1-d array of observations stands for their empirical law."""
    if isinstance(law, _FAMILIES) or not hasattr(law, "__len__") or isinstance(law, str):
        return _table_if_constant(frozen(name, law))
    if np.ma.is_masked(law):
        raise ValueError(f"{name} has masked entries; pass {name}.compressed() to leave them out.")
    if getattr(getattr(law, "dtype", None), "kind", "") in ("m", "M", "c"):
        raise TypeError(f"{name} holds {law.dtype} values; convert them to real numbers first.")
    try:
        observed = np.asarray(law, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a frozen SciPy law or an array of numbers.") from None
    if observed.ndim != 1 or observed.size == 0:
        raise ValueError(f"{name} must be a non-empty 1-d array, not of shape {observed.shape}.")
    if not np.isfinite(observed).all():
        position = int(np.argmin(np.isfinite(observed)))
        raise ValueError(f"{name}[{position}] is {observed[position]}; remove or correct it.")
    values, counts = np.unique(observed, return_counts=True)
    return from_atoms(values, counts / observed.size)


def _table_if_constant(law: Law) -> Law:
    """SciPy gives poisson(0) the support of its whole family, and warns on a constant's mean."""
    lowest, highest = support(law)
    if is_discrete(law) and lowest == highest:
        return from_atoms(np.array([lowest]), np.ones(1))
    if family(law) in ("poisson", "bernoulli", "binom", "geom", "nbinom"):
        given = parameters(law)
        if given.get("mu") == 0 or given.get("p") in (0, 1):
            with np.errstate(all="ignore"):
                return from_atoms(np.array([law.mean()]), np.ones(1))
    return law


def require_non_negative(name: str, law: Law) -> None:
    lowest, _ = support(law)
    if lowest < 0:
        raise ValueError(f"{name} must not be negative, but can be as low as {lowest:g}.")


def from_atoms(values: Floats, masses: Floats) -> Law:
    return stats.rv_discrete(values=(values, masses))()


def atoms(law: Law) -> tuple[Floats, Floats] | None:
    """Return the sorted values and masses of a law given as a table, else None."""
    if not hasattr(law.dist, "xk"):
        return None
    possible = law.dist.pk > 0
    return law.dist.xk[possible] + parameters(law)["loc"], law.dist.pk[possible]


def is_discrete(law: Law) -> bool:
    return isinstance(law.dist, stats.rv_discrete)


def family(law: Law) -> str | None:
    """Return the name of a law's SciPy family, or None for a user's own class or table."""
    name: str = law.dist.name
    return name if type(getattr(stats, name, None)) is type(law.dist) else None


def parameters(law: Law) -> dict[str, float]:
    """Return every parameter by its SciPy name, ``loc`` and ``scale`` included."""
    shapes = law.dist.shapes.replace(",", " ").split() if law.dist.numargs else []
    given = dict(zip([*shapes, "loc", "scale"], law.args, strict=False)) | law.kwds
    return {"loc": 0.0, "scale": 1.0} | {key: float(value) for key, value in given.items()}


def support(law: Law) -> tuple[float, float]:
    table = atoms(law)
    lowest, highest = law.support() if table is None else table[0][[0, -1]]
    return float(lowest), float(highest)


def mean(law: Law) -> float:
    """Return the mean: infinite if one tail has none, and NaN if that cannot be told."""
    table = atoms(law)
    if table is None:
        return _scipy_mean(law)
    terms = table[0] * table[1]
    # Steps of -0.1, -0.2 and 0.3 have no drift, whatever round-off makes of their sum.
    return float(terms.sum()) if abs(terms.sum()) > 1e-15 * np.abs(terms).sum() else 0.0


def _scipy_mean(law: Law) -> float:
    """Where a mean is infinite, SciPy may give NaN, the wrong sign, or a formula's other branch."""
    value, (lowest, highest) = float(law.mean()), support(law)
    if family(law) == "invweibull" and parameters(law)["c"] <= 1:
        return math.inf
    if math.isinf(lowest) != math.isinf(highest) and not lowest <= value <= highest:
        return math.inf if math.isinf(highest) else -math.inf
    return value


def past_ties(law: Law, threshold: float, terms: int = 1) -> float:
    """Keep round-off in a sum from breaking a tie: 0.1 + 0.2 must not count as more than 0.3."""
    if not is_discrete(law) or math.isinf(threshold):
        return threshold
    table = atoms(law)
    # Terms of opposite sign leave round-off even in a sum of zero.
    cancelling = -parameters(law)["loc"] if table is None else min(-table[0][0], table[0][-1])
    slack = 1e-11 * (abs(threshold) + (terms - 1) * max(float(cancelling), 0))
    unit_steps = table is None or not np.mod(table[0], 1).any()
    return threshold + (min(slack, 1e-3) if unit_steps else slack)


def describe(law: Law) -> str:
    given = [f"{value:g}" for value in law.args]
    given += [f"{key}={value:g}" for key, value in law.kwds.items()]
    return f"{family(law) or 'law'}({', '.join(given)})"


def tail_function(law: Law) -> Callable[[Floats], Floats]:
    """Return x ↦ P(X > x). For a table SciPy takes 1 − cdf, which loses the rare values."""
    if (table := atoms(law)) is None:
        tail: Callable[[Floats], Floats] = law.sf
        return tail
    return partial(_tail_of_atoms, table[0], np.append(np.cumsum(table[1][::-1])[::-1], 0.0))


def _tail_of_atoms(values: Floats, tails: Floats, points: Floats) -> Floats:
    return tails[np.searchsorted(values, points, side="right")]


def sampler(law: Law) -> Sampler:
    """Return ``draw(rng, shape)``, which gives a new float array of independent draws."""
    table = atoms(law)
    if table is not None:
        return atom_sampler(*table)
    return partial(_draw_from_scipy, law)


def atom_sampler(values: Floats, masses: Floats) -> Sampler:
    cumulative = np.cumsum(masses)
    return partial(_draw_atoms, np.asarray(values, dtype=float), cumulative / cumulative[-1])


def _draw_atoms(
    values: Floats, cumulative: Floats, rng: np.random.Generator, shape: Shape
) -> Floats:
    return values[np.searchsorted(cumulative, rng.random(shape), side="right")]


def _draw_from_scipy(law: Law, rng: np.random.Generator, shape: Shape) -> Floats:
    return np.asarray(law.rvs(size=shape, random_state=rng), dtype=float)
