"""From a law's name and named parameters, as a network file gives them, to a frozen SciPy law."""

import difflib
import functools
import math
import unicodedata
from typing import Any

import numpy as np
from scipy import stats

_SCIPY_NAMES = {
    "exponential": "expon",
    "exp": "expon",
    "lognormal": "lognorm",
    "log_normal": "lognorm",
    "weibull": "weibull_min",
    "triangular": "triang",
    "normal": "norm",
    "fixed": "constant",
}
_EXPONENTIAL_SCALES = ("mean", "rate", "scale")
# The parameters that a file may use beside SciPy's own.
_EXTRA_PARAMETERS = {
    "expon": ("mean", "rate"),
    "beta": ("alpha", "beta", "low", "high"),
    "uniform": ("low", "high"),
    "triang": ("low", "mode", "high"),
}


@functools.cache
def _families() -> dict[str, Any]:
    return {
        name: law
        for name, law in vars(stats).items()
        if isinstance(law, stats.rv_continuous | stats.rv_discrete)
    }


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


@functools.cache
def parameter_names() -> frozenset[str]:
    """Return every column name that some law takes as a parameter."""
    shapes = (shape.lower() for family in _families().values() for shape in _shapes(family))
    extras = (name for names in _EXTRA_PARAMETERS.values() for name in names)
    return frozenset({"value", "shape", "loc", "scale", *shapes, *extras})


def arc_law(written: str, parameters: dict[str, float]) -> Any:
    """Return the non-negative law called `written`, or a number for a constant length."""
    name = "_".join(unicodedata.normalize("NFKC", written).casefold().replace("-", " ").split())
    name = _SCIPY_NAMES.get(name, name)
    if name == "constant":
        _refuse_others(written, parameters, ["value"])
        _require(written, parameters, ["value"])
        if parameters["value"] < 0:
            raise ValueError(f"value={parameters['value']:g} is negative, which a length cannot be")
        return parameters["value"]
    if name not in _families():
        close = difflib.get_close_matches(name, [*_SCIPY_NAMES, "constant", *_families()], n=1)
        hint = (
            f"did you mean {close[0]!r}?"
            if close
            else "use exponential, beta, constant or a name in scipy.stats"
        )
        raise ValueError(f"the distribution {written!r} is unknown; {hint}")

    family = _families()[name]
    law = family(**_scipy_keywords(name, written, parameters))
    with np.errstate(all="ignore"):
        lowest = law.support()[0]
    if not lowest >= 0:
        given = ", ".join(f"{key}={value:g}" for key, value in parameters.items())
        if math.isnan(lowest):
            raise ValueError(
                f"{given} is not valid for the {written} distribution; "
                "look for a negative or zero value"
            )
        raise ValueError(
            f"the {written} distribution with {given} can be negative, which a length cannot be"
        )
    return law


def _scipy_keywords(name: str, written: str, parameters: dict[str, float]) -> dict[str, float]:
    family = _families()[name]
    shapes = {shape.lower(): shape for shape in _shapes(family)}
    if len(shapes) < len(_shapes(family)):
        raise ValueError(
            f"the parameters of {written} differ only in letter case; "
            "build this network with rl.Network"
        )
    placing = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    aliases = (
        {"alpha": "a", "beta": "b"}
        if name == "beta"
        else {"shape": next(iter(shapes))}
        if len(shapes) == 1
        else {}
    )
    _refuse_others(
        written, parameters, [*_EXTRA_PARAMETERS.get(name, ()), *aliases, *shapes, *placing]
    )
    for key in ("mean", "rate", "scale", "alpha", "beta"):
        if parameters.get(key, 1) <= 0 and key not in shapes:
            raise ValueError(
                f"{key}={parameters[key]:g} must be positive in the {written} distribution"
            )

    keywords = dict(parameters)
    for alias, shape in aliases.items():
        if alias in keywords:
            _refuse_both(keywords, [alias], [shape])
            keywords[shape] = keywords.pop(alias)
    if name == "expon":
        _exponential_scale(keywords)
    elif name in _EXTRA_PARAMETERS:
        _interval(name, written, keywords)
    spelling = {shape: alias for alias, shape in aliases.items() if name == "beta"}
    if missing := [spelling.get(shape, shape) for shape in shapes if shape not in keywords]:
        _require(written, {}, missing)
    return {shapes.get(key, key): value for key, value in keywords.items()}


def _exponential_scale(keywords: dict[str, float]) -> None:
    if sum(key in keywords for key in _EXPONENTIAL_SCALES) != 1:
        raise ValueError("the exponential distribution needs exactly one of mean, rate and scale")
    _refuse_both(keywords, ["mean"], ["loc"])  # is it the mean with the shift, or without?
    if "rate" in keywords:
        keywords["scale"] = 1 / keywords.pop("rate")
    elif "mean" in keywords:
        keywords["scale"] = keywords.pop("mean")


def _interval(name: str, written: str, keywords: dict[str, float]) -> None:
    """Replace low, high and mode by SciPy's loc, scale and c."""
    _refuse_both(keywords, ["low", "mode", "high"], ["loc", "scale", "c"])
    if not keywords.keys() & {"low", "mode", "high"}:
        if name == "uniform" and "scale" not in keywords:
            _require(written, keywords, ["high"])
        return
    _require(written, keywords, ["high"])
    low, high = keywords.pop("low", 0.0), keywords.pop("high")
    if not 0 <= low < high:
        raise ValueError(f"low={low:g} must not be negative and must be below high={high:g}")
    keywords.update(loc=low, scale=high - low)
    if name == "triang":
        _require(written, keywords, ["mode"])
        if not low <= keywords["mode"] <= high:
            raise ValueError(
                f"mode={keywords['mode']:g} must lie between low={low:g} and high={high:g}"
            )
        keywords["c"] = (keywords.pop("mode") - low) / (high - low)


def _require(written: str, parameters: dict[str, float], needed: list[str]) -> None:
    if missing := [key for key in needed if key not in parameters]:
        raise ValueError(f"the {written} distribution needs a value in the column {missing[0]!r}")


def _refuse_others(written: str, parameters: dict[str, float], allowed: list[str]) -> None:
    if others := [key for key in parameters if key not in allowed]:
        raise ValueError(
            f"the {written} distribution takes no {others[0]!r}; "
            "leave that cell empty or rename the column "
            f"(its parameters are {', '.join(dict.fromkeys(allowed))})"
        )


def _refuse_both(keywords: dict[str, float], these: list[str], those: list[str]) -> None:
    first, second = ([key for key in group if key in keywords] for group in (these, those))
    if first and second:
        raise ValueError(
            f"{first[0]} and {second[0]} cannot both be given; leave one of the two cells empty"
        )
