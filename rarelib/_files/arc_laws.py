"""From the cells that name a law and its parameters to a frozen SciPy law.

A file may use SciPy's own parameters, or those that people know a law by: three points, a mean
and a standard deviation, a rate. Each way is turned into SciPy's; a mixture of two is refused.
"""

import difflib
import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from rarelib._files.rows import Cell, Row, is_number, listed, parse_numbers, warn
from rarelib._files.table import FileTable, plain_name
from rarelib.models._networks.network import NEGLIGIBLY_NEGATIVE

Parameters = dict[str, float]

_SCIPY_NAMES = {
    **dict.fromkeys(["exponential", "exp"], "expon"),
    **dict.fromkeys(["lognormal", "log_normal"], "lognorm"),
    **dict.fromkeys(["triangular", "triangle", "tri"], "triang"),
    **dict.fromkeys(["normal", "gaussian"], "norm"),
    **dict.fromkeys(["fixed", "const", "deterministic", "constant"], "constant"),
    **dict.fromkeys(["pert", "beta_pert", "betapert", "pert_beta"], "pert"),
    "weibull": "weibull_min",
}
POINTS = ("low", "mode", "high")
_SPREADS = ("sd", "variance", "cv")
# The parameters that a file may use beside SciPy's own.
_EXTRA_PARAMETERS = {
    "expon": ("mean", "rate"),
    "beta": ("alpha", "beta", "low", "high"),
    "uniform": ("low", "high"),
    "triang": POINTS,
    "norm": ("mean", *_SPREADS, "mu", "sigma"),
    "lognorm": ("mean", *_SPREADS, "mu", "sigma", "median"),
    "gamma": ("mean", *_SPREADS, "rate"),
    "erlang": ("mean", "rate"),
    "weibull_min": ("mean", *_SPREADS),
    "poisson": ("mean",),
}
SPELLINGS = {
    **dict.fromkeys(["distribution", "dist", "law"], "distribution"),
    **dict.fromkeys(["low", "lower", "min"], "low"),
    **dict.fromkeys(["high", "upper", "max"], "high"),
}
# A network file may also keep such a column for information, as a standard deviation beside a
# gamma law's shape and scale. So it counts only in the rows whose law can use it.
OPTIONAL_SPELLINGS = {
    **dict.fromkeys(["optimistic", "opt", "minimum", "best", "best_case", "shortest"], "low"),
    **dict.fromkeys(["most_likely", "likely", "likeliest", "most_probable", "ml"], "mode"),
    **dict.fromkeys(["realistic", "most_likely_case", "mostlikely", "best_estimate"], "mode"),
    **dict.fromkeys(["pessimistic", "pess", "maximum", "worst", "worst_case", "longest"], "high"),
    **dict.fromkeys(["sd", "std", "stdev", "stddev", "std_dev", "st_dev"], "sd"),
    **dict.fromkeys(["standard_deviation", "std_deviation"], "sd"),
    **dict.fromkeys(["variance", "var"], "variance"),
    **dict.fromkeys(["cv", "coefficient_of_variation"], "cv"),
    **dict.fromkeys(["sigma", "sdlog", "σ"], "sigma"),
    **dict.fromkeys(["meanlog", "μ"], "mu"),
    **dict.fromkeys(["average", "avg"], "mean"),
    "median": "median",
}
# A unit of time; an "e" in front marks elapsed time, as opposed to working time.
UNIT = r"e?(?:d|days?|w|wks?|weeks?|h|hrs?|hours?|mo|mons?|months?|mins?|minutes?|y|yrs?|years?)"
_UNIT_IN_NAME = re.compile(rf".+[ _(\[](?!min$)({UNIT})[)\]]?", re.IGNORECASE)  # not "Time min"
_UNIT_COLUMN = re.compile(r"((time|duration) )?units?|uom")
_MOST_NEGATIVE = 0.01  # of a normal law; beyond it, cutting at zero gives visibly another law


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
    """Return the column names that are always parameters."""
    shapes = (shape.lower() for family in _families().values() for shape in _shapes(family))
    return frozenset({"value", "shape", "loc", "scale", "mean", "rate", *POINTS, *shapes})


def column_name(cell: Cell) -> str:
    """Return a header as this module spells it: "Std. Dev (h)" is "std_dev"."""
    return plain_name(cell).replace(" ", "_")


def family_name(written: Cell) -> str:
    """Return SciPy's name for a law, or "constant" or "pert"."""
    text = unicodedata.normalize("NFKC", str(written)).casefold()
    name = "_".join(text.replace("-", " ").split())
    return _SCIPY_NAMES.get(name, name)


def read_parameters(
    rows: Sequence[Row], columns: Mapping[str, int], decimal: str | None, delimiter: str | None
) -> list[Parameters]:
    """Return each row's filled parameters, parsed together since they share one decimal mark."""
    filled = [
        {name: row.cell(at) for name, at in columns.items() if row.cell(at) != ""} for row in rows
    ]
    cells = [cell for given in filled for cell in given.values()]
    lines = [row.line for row, given in zip(rows, filled, strict=True) for _ in given]
    values = iter(parse_numbers(cells, lines, decimal=decimal, delimiter=delimiter).tolist())
    return [{name: next(values) for name in given} for given in filled]


def clash_of_units(
    table: FileTable,
    rows: Sequence[Row],
    positions: Sequence[int],
    in_cells: Sequence[tuple[int, str]],
) -> str | None:
    """Describe two different units of time, in the header, a column of units or the cells."""
    line = table.header.line if table.header else 0
    names = (_UNIT_IN_NAME.fullmatch(str(table.names[at])) for at in positions)
    stated = [(line, name[1]) for name in names if name]
    for at, name in enumerate(table.names):
        if _UNIT_COLUMN.fullmatch(plain_name(name)):
            cells = ((row.line, str(row.cell(at))) for row in rows)
            stated += [cell for cell in cells if re.fullmatch(UNIT, cell[1], re.IGNORECASE)]
    first: dict[str, tuple[int, str]] = {}
    for line, text in (*stated, *in_cells):
        unit = re.findall("e?(?:m.|[a-z])", text.casefold())[0]  # "wks" and "weeks" are "w"
        first.setdefault(unit, (line, text))
    if len(first) < 2:
        return None
    (first_line, one), (line, other), *_ = first.values()
    return f"line {line}: {other!r} is not in the unit of {one!r} on line {first_line}"


def holds_numbers(rows: Sequence[Row], position: int) -> bool:
    """Whether a column has a number, and nothing else."""
    cells = [cell for row in rows if (cell := row.cell(position)) != ""]
    return bool(cells) and all(map(is_number, cells))


class Laws:
    """The laws of one file. Freezing a SciPy law is slow, so equal rows share one."""

    def __init__(self) -> None:
        self._built: dict[tuple[object, ...], Any] = {}
        self._rows: list[tuple[int, str, Parameters]] = []
        self._cut: list[int] = []

    def add(self, line: int, written: Cell, parameters: Parameters) -> Any:
        """Return the law of a row, or a number for a constant length."""
        if (key := (written, *parameters.items())) not in self._built:
            self._built[key] = _law(str(written), parameters)
        law, name = self._built[key], family_name(written)
        self._rows.append((line, name, parameters))
        if name == "norm" and not isinstance(law, float) and law.cdf(0) > NEGLIGIBLY_NEGATIVE:
            self._cut.append(line)
            mean, sd = law.kwds.get("loc", 0.0), law.kwds.get("scale", 1.0)
            return stats.truncnorm(-mean / sd, np.inf, mean, sd)
        return law

    def warn_of_doubts(self) -> None:
        """Warn of normal laws cut at zero, and of defaults taken where other rows fill a column."""
        if self._cut:
            warn(
                f"{listed(self._cut)}: a normal law can be negative, so it was truncated at 0; "
                "gamma and lognormal take the same mean and sd, and need no truncation"
            )
        filled = {(name, key) for _, name, given in self._rows for key in given}
        anywhere = {key for _, key in filled}
        for key, default in (("low", 0), ("high", 1), ("loc", 0), ("scale", 1)):
            blank = [
                line
                for line, name, given in self._rows
                if key in anywhere and key in _defaults(name, given)
                # A beta law on [0, 1], or an unshifted law, is usual among laws of other kinds.
                if (name, key) in filled or key == "scale" or (key == "low" and "high" in given)
            ]
            if blank:
                warn(
                    f"{listed(blank)}: the column {key!r} is empty, though other rows fill it, "
                    f"and was read as {default}; write {default} there if that is meant"
                )


def _defaults(name: str, given: Parameters) -> set[str]:
    """Return the parameters that a row left to their defaults."""
    if name in ("constant", "pert") or given.keys() & {"mean", "mu"}:
        return set()
    if name in ("beta", "uniform", "triang") and not given.keys() & {"loc", "scale", "c"}:
        return {"low", "high"} - given.keys()
    scaled = given.keys() & {"rate", "median", "sigma", *_SPREADS}
    discrete = isinstance(_families()[name], stats.rv_discrete)
    return ({"loc"} if scaled or discrete else {"loc", "scale"}) - given.keys()


def _law(written: str, given: Parameters) -> Any:
    name = family_name(written)
    if name == "constant":
        _refuse_others(written, given, ["value"])
        _require(written, given, ["value"])
        if given["value"] < 0:
            raise ValueError(f"value={given['value']:g} is negative, which a length cannot be")
        return given["value"]
    if name == "pert":
        _refuse_others(written, given, POINTS)
        _require(written, given, POINTS)
        name = "beta"
        keywords = _interval(written, given, with_mode=True)
        if isinstance(keywords, dict):  # the shapes that give the mean (low + 4 mode + high) / 6
            mode = keywords.pop("c")
            keywords.update(a=1 + 4 * mode, b=5 - 4 * mode)
    elif name in _families():
        keywords = _scipy_keywords(name, written, given)
    else:
        close = difflib.get_close_matches(name, [*_SCIPY_NAMES, *_families()], n=1)
        known = "use exponential, pert, constant or a name in scipy.stats"
        hint = f"did you mean {close[0]!r}?" if close else known
        raise ValueError(f"the distribution {written!r} is unknown; {hint}")
    if not isinstance(keywords, dict):
        return keywords

    law = _families()[name](**keywords)
    with np.errstate(all="ignore"):
        lowest = law.support()[0]
    if lowest >= 0 or (name == "norm" and law.cdf(0) <= _MOST_NEGATIVE):
        return law
    shown = ", ".join(f"{key}={value:g}" for key, value in given.items())
    if math.isnan(lowest):
        raise ValueError(
            f"{shown} is not valid for the {written} distribution; "
            "look for a negative or zero value"
        )
    raise ValueError(
        f"the {written} distribution with {shown} can be negative, which a length cannot be"
    )


def _scipy_keywords(name: str, written: str, given: Parameters) -> Parameters | float:
    """Return SciPy's arguments, or a number if the law has no spread."""
    family = _families()[name]
    shapes = {shape.lower(): shape for shape in _shapes(family)}
    if len(shapes) < len(_shapes(family)):
        raise ValueError(
            f"the parameters of {written} differ only in letter case; "
            "build this network with rl.Network"
        )
    placing = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    aliases = {"shape": next(iter(shapes))} if len(shapes) == 1 else {}
    aliases |= {
        "beta": {"alpha": "a", "beta": "b"},
        "gamma": {"alpha": "a", "k": "a"},
        "erlang": {"k": "a"},
        "weibull_min": {"k": "c"},
        "lognorm": {"sigma": "s", "median": "scale"},
        "norm": {"mu": "mean", "sigma": "sd"},
        "poisson": {"mean": "mu"},
    }.get(name, {})
    _refuse_others(written, given, [*_EXTRA_PARAMETERS.get(name, ()), *aliases, *shapes, *placing])
    for key in ("mean", "median", "rate", "scale", "alpha", "beta"):
        if given.get(key, 1) <= 0 and key not in shapes:
            raise ValueError(f"{key}={given[key]:g} must be positive in the {written} distribution")
    if name == "lognorm":  # is sigma that of the length, or of its logarithm?
        _refuse_both(given, ["mean"], ["sigma", "mu", "median"])

    renamed = dict(given)
    for alias, shape in aliases.items():
        if alias in renamed:
            _refuse_both(renamed, [alias], [shape])
            renamed[shape] = renamed.pop(alias)
    keywords: Parameters | float = renamed
    if name in ("beta", "uniform", "triang"):
        if renamed.keys() & POINTS or (name == "uniform" and "scale" not in renamed):
            keywords = _interval(written, renamed, with_mode=name == "triang")
    elif name in _EXTRA_PARAMETERS and renamed.keys() & _SPREADS:
        keywords = _matching_moments(name, written, renamed)
    elif name in _EXTRA_PARAMETERS and name != "poisson":
        keywords = _with_scale(name, written, renamed)
    if not isinstance(keywords, dict):
        return keywords
    spelling = {"a": "alpha", "b": "beta"} if name == "beta" else {}
    _require(written, {}, [spelling.get(shape, shape) for shape in shapes if shape not in keywords])
    return {shapes.get(key, key): value for key, value in keywords.items()}


def _with_scale(name: str, written: str, given: Parameters) -> Parameters:
    """Replace a mean, a rate or a lognormal law's mu by SciPy's scale."""
    ways = [key for key in ("mean", "rate", "mu", "scale") if key in given]
    if name == "expon" and len(ways) != 1:
        raise ValueError("the exponential distribution needs exactly one of mean, rate and scale")
    _refuse_both(given, ways[:1], ways[1:])
    _refuse_both(given, ["mean"], ["loc"])  # is it the mean with the shift, or without?
    if "rate" in given:
        given["scale"] = 1 / given.pop("rate")
    elif "mu" in given:
        if abs(given["mu"]) > 700:
            raise ValueError(f"mu={given['mu']:g} cannot be the mean of the logarithm; use mean")
        given["scale"] = math.exp(given.pop("mu"))
    elif "mean" in given:
        mean = given.pop("mean")
        if name != "expon" and not given:
            _require(written, given, ["sd"])
        with np.errstate(all="ignore"):
            given["scale"] = float(mean / _families()[name].mean(**given))
    return given


def _matching_moments(name: str, written: str, given: Parameters) -> Parameters | float:
    """Return the arguments that give a mean and a standard deviation, variance or their ratio."""
    spread = next(key for key in _SPREADS if key in given)
    _refuse_both(given, [spread], [key for key in given if key not in ("mean", spread)])
    _require(written, given, ["mean"])
    mean, value = given["mean"], given[spread]
    if value < 0:
        raise ValueError(f"{spread}={value:g} must not be negative")
    cv = {"sd": value / mean, "variance": math.sqrt(value) / mean, "cv": value}[spread]
    if cv == 0:
        return mean
    if not 1e-6 < cv < 1e6:
        raise ValueError(f"{spread}={value:g} is out of all proportion to mean={mean:g}")
    if name == "norm":
        return {"loc": mean, "scale": cv * mean}
    if name == "gamma":
        return {"a": cv**-2, "scale": mean * cv**2}
    log_moment = math.log1p(cv**2)  # of the square, if the mean is 1
    if name == "lognorm":
        return {"s": math.sqrt(log_moment), "scale": mean * math.exp(-log_moment / 2)}
    power = optimize.brentq(
        lambda p: special.gammaln(1 + 2 * p) - 2 * special.gammaln(1 + p) - log_moment, 0, 100
    )
    return {"c": 1 / power, "scale": mean / math.gamma(1 + power)}


def _interval(written: str, given: Parameters, *, with_mode: bool) -> Parameters | float:
    """Replace low, high and mode by SciPy's loc, scale and c."""
    _refuse_both(given, POINTS, ["loc", "scale", "c"])
    _require(written, given, ["high", "mode"] if with_mode else ["high"])
    low, high = given.get("low", 0.0), given["high"]
    if not 0 <= low <= high:
        raise ValueError(f"low={low:g} must not be negative and must be below high={high:g}")
    if not low <= given.get("mode", low) <= high:
        raise ValueError(f"mode={given['mode']:g} must lie between low={low:g} and high={high:g}")
    if low == high:
        return low
    keywords = {key: value for key, value in given.items() if key not in POINTS}
    if with_mode:
        keywords["c"] = (given["mode"] - low) / (high - low)
    return keywords | {"loc": low, "scale": high - low}


def _require(written: str, given: Parameters, needed: Sequence[str]) -> None:
    if missing := [key for key in needed if key not in given]:
        raise ValueError(f"the {written} distribution needs a value in the column {missing[0]!r}")


def _refuse_others(written: str, given: Parameters, allowed: Sequence[str]) -> None:
    if others := [key for key in given if key not in allowed]:
        raise ValueError(
            f"the {written} distribution takes no {others[0]!r}; "
            "leave that cell empty or rename the column "
            f"(its parameters are {', '.join(dict.fromkeys(allowed))})"
        )


def _refuse_both(given: Parameters, these: Sequence[str], those: Sequence[str]) -> None:
    first, second = ([key for key in group if key in given] for group in (these, those))
    if first and second:
        raise ValueError(
            f"{first[0]} and {second[0]} cannot both be given; leave one of the two cells empty"
        )
