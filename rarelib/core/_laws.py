"""Accept, inspect and sample the laws that users pass: frozen SciPy laws or observed values."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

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
    if np.isinf(given).any() or np.isnan(law.support()).any():
        raise ValueError(
            f"{name} has invalid parameters, {describe(law)}; see the SciPy documentation "
            "of that family for their ranges."
        )
    return law


def frozen_or_observed(name: str, law: Any) -> Law:
    """Like `frozen`, but a 1-d array of observations stands for their empirical law."""
    if isinstance(law, _FAMILIES) or not hasattr(law, "__len__") or isinstance(law, str):
        return frozen(name, law)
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
    table = atoms(law)
    if table is None:
        return float(law.mean())
    terms = table[0] * table[1]
    # Steps of -0.1, -0.2 and 0.3 have no drift, whatever round-off makes of their sum.
    return float(terms.sum()) if abs(terms.sum()) > 1e-15 * np.abs(terms).sum() else 0.0


def describe(law: Law) -> str:
    given = [f"{value:g}" for value in law.args]
    given += [f"{key}={value:g}" for key, value in law.kwds.items()]
    return f"{family(law) or 'law'}({', '.join(given)})"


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
