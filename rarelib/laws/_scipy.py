"""Read and check a SciPy law through the functions that it defines (docs/laws.md).

Only a law's own functions are asked, and never SciPy's stand-ins: those find a cdf by slow
quadrature and a tail as 1 − cdf. SciPy's families are tabulated when first needed; any other law
at once, which checks it.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special, stats

from rarelib.core import Floats, Shape
from rarelib.core._run import GRACE, check_time, current_deadline
from rarelib.laws._continuous import TOLERANCE, Tabulated
from rarelib.laws._discrete import Lattice, Table
from rarelib.laws._law import FLOAT_DEPTH, NO_POINTS, TABLE_DEPTH, Law
from rarelib.laws._survey import CDF_ROUND_OFF, Source, bisect, is_denormal, log_hidden_atom
from rarelib.laws._tabulate import Inconsistent, Tabulation, tabulate

SLACK = 1e-3  # by which a law's functions may disagree, as they do if a constant is rounded
# Each value of these densities is an integral that SciPy finds to five digits, in milliseconds.
_SLOW_FAMILIES = {"levy_stable", "studentized_range", "kstwo"}
_SLOW_TOLERANCE, _SLOW_DEPTH = 1e-4, 20.0  # what five digits allow
_EXACT_TOTAL = 1e-7  # a mass that falls further short of 1 than this has lost more than round-off
_RISE = 0.1  # of a log density from one round number to the next: more than a wide mode has
_MOST_PEAKS = 30  # more are the steps of a histogram, or noise
_SLOW_SECONDS = 2e-3  # for one count, as the factorial of 10,000 takes
_SPEED_TRIALS = 4.0 ** np.arange(3, 16)  # what is still quick at a billion is no sum or factorial
_FAR_FAULTS = (ArithmeticError, LookupError, RuntimeError, ValueError, Warning)  # of a formula


class Functions:
    """What a SciPy law in standard form defines itself, made safe to call anywhere.

    ``by_scipy`` means that SciPy wrote the formulas, so that a density is the whole law.
    """

    def __init__(
        self,
        own: dict[str, Callable[..., Any]],
        support: tuple[float, float],
        discrete: bool,
        by_scipy: bool,
        family: str | None = None,
    ) -> None:
        self.own, self.discrete, self.by_scipy, self.family = own, discrete, by_scipy, family
        self.support = float(support[0]), float(support[1])
        self.parts: list[Functions] = []
        self.exact = False  # as in `Source`
        self.normalised = True  # if not, the density is known only up to a factor
        self._asked, self._seconds = 2, 1e-9  # the values found under a time limit, and their time
        self.log_density = self._log_density if {"logpdf", "pdf"} & own.keys() else None
        self.tails = self._tails if {"cdf", "sf", "logcdf", "logsf", "ppf"} & own.keys() else None
        self.sampler = self._draw if "rvs" in own and (by_scipy or not self.usable) else None

    @classmethod
    def of_classic(cls, dist: Any, shapes: tuple[Any, ...], family: str | None) -> "Functions":
        discrete = isinstance(dist, stats.rv_discrete)
        own: dict[str, Callable[..., Any]] = {}
        for key in ("logpdf", "pdf", "cdf", "sf", "logcdf", "logsf", "ppf", "rvs", "stats"):
            method = key.replace("pdf", "pmf") if discrete else key
            if _defines(dist, method) or (family and key == "rvs" and _defines(dist, "ppf")):
                own[key] = partial(_with_shapes, getattr(dist, method), shapes)
                if not family and key not in ("rvs", "stats"):
                    own[key] = _vectorised(own[key], dist, method, shapes)
        if family and not discrete:  # SciPy's search for a quantile is safe on its own families
            own["ppf"] = partial(_with_shapes, dist.ppf, shapes)
        return cls(own, dist.support(*shapes), discrete, bool(family), family)

    @classmethod
    def of_random_variable(cls, variable: Any) -> "Functions":
        median = variable.median()
        spiked = median % 1 == 0 and variable.pdf(median) == math.inf  # as discrete laws are
        discrete = bool(spiked and hasattr(variable, "pmf") and variable.pmf(median) > 0)
        own = {"cdf": variable.cdf, "sf": variable.ccdf, "ppf": variable.icdf}
        own["logpdf"] = variable.logpmf if discrete else variable.logpdf
        functions = cls(own, variable.support(), discrete, by_scipy=True)
        functions.parts = [cls.of_random_variable(v) for v in getattr(variable, "components", [])]
        return functions

    @property
    def usable(self) -> bool:
        return bool(self.log_density or self.tails)

    def ask(self, method: str, x: Floats) -> Floats:
        """Return the function's values; if it is slow, in pieces that a time limit can stop."""
        x = np.asarray(x, dtype=float)
        if current_deadline().moment == math.inf:
            return self._answers(method, x)
        pieces, rest = [NO_POINTS], x.ravel()
        while rest.size:
            if self._seconds > 2 * GRACE:  # a quick law is never worth losing a run for
                check_time()
            size = 1 + int(min(GRACE / self._seconds, 4) * self._asked)
            started = time.perf_counter()
            pieces.append(self._answers(method, rest[:size]))
            self._seconds += time.perf_counter() - started
            self._asked, rest = self._asked + pieces[-1].size, rest[size:]
        return np.concatenate(pieces).reshape(x.shape)

    def _answers(self, method: str, x: Floats) -> Floats:
        """Return NaN wherever the function raises, as some do far out."""
        try:
            with np.errstate(all="ignore"):
                return np.array(self.own[method](x.ravel()), dtype=float).reshape(x.shape)
        except _FAR_FAULTS:
            # A short stretch that fails at both ends is not worth halving any further.
            ends = (self._answers(method, np.array([end(x)])) for end in (np.min, np.max))
            if x.size <= 1 or (x.size <= 8 and all(np.isnan(value[0]) for value in ends)):
                return np.full(x.shape, np.nan)
        order, values = np.argsort(x, axis=None), np.empty(x.size)
        for half in np.array_split(order, 2):
            values[half] = self._answers(method, x.ravel()[half])
        return values.reshape(x.shape)

    def _log_density(self, x: Floats) -> Floats:
        if "logpdf" in self.own:
            return self.ask("logpdf", x)
        with np.errstate(all="ignore"):
            return np.log(self.ask("pdf", x))

    def _tails(self, x: Floats) -> Floats:
        cdf, sf = (
            self.ask(key, x) if key in self.own
            else np.exp(self.ask(f"log{key}", x)) if f"log{key}" in self.own
            else None
            for key in ("cdf", "sf")
        )  # fmt: skip
        if cdf is None:
            cdf = 1 - sf if sf is not None else self._invert_ppf(np.asarray(x))
        return np.array([cdf, 1 - cdf if sf is None else sf])

    def _invert_ppf(self, x: Floats) -> Floats:
        levels = bisect(lambda u: self.ask("ppf", u) > x, np.zeros(x.shape), np.ones(x.shape))
        return np.where(levels < 1e-300, 0.0, levels)

    def _draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        return np.asarray(self.own["rvs"](size=shape, random_state=rng), dtype=float)

    def landmarks(self) -> Floats:
        """Return some quantiles, roughly: enough to find every part of the law."""
        levels = special.ndtr(np.linspace(-7, 7, 29))  # out to 1e-12, which a cdf still resolves
        if self.parts:
            return np.concatenate([part.landmarks() for part in self.parts])
        if "ppf" in self.own:
            marks = self.ask("ppf", np.array([0.3, 0.5, 0.7]) if self.by_scipy else levels)
            if not np.isnan(marks[marks.size // 2]):
                return marks
        marks = NO_POINTS
        for step in (0.02, 2e-4) if self.log_density else ():  # the finer is for a narrow law
            marks = marks if marks.size else self._density_quantiles(levels, step)
        if self.tails and not (self.discrete and marks.size):  # a discrete cdf may add up masses
            ends = np.clip(self.support, -1e300, 1e300)[:, None] * np.ones(levels.size)
            found = bisect(lambda x: ~(self._tails(x)[0] < levels), *ends)
            # A cdf by quadrature fails far out, and sends the search to the end.
            marks = np.append(marks, found[np.abs(found) < 1e100 if marks.size else ...])
        return np.sort(marks)

    def peaks(self, landmarks: Floats) -> Floats:
        """Return where a second mode may lie, such as a catastrophe far beyond the usual losses.

        People put those at round numbers, so every number of three digits is tried, from a
        thousandth of the landmarks' size to a billion times it.
        """
        if self.by_scipy or not self.log_density:
            return np.array([np.median(part.landmarks()) for part in self.parts])
        centre = _middle(landmarks)
        first = math.floor(math.log10(_middle(np.sort(np.abs(landmarks))) or 1)) - 5
        sizes = np.outer(10.0 ** np.arange(first, first + 12), np.arange(100, 1000))
        x = np.unique([-sizes, sizes])
        if self.discrete:  # its mass at a cap is a peak too
            x = np.union1d(np.round(x), self.support)
        x = x[(self.support[0] <= x) & (x <= self.support[1]) & np.isfinite(x)]
        logs = self._log_density(x)
        logs[is_denormal(logs) | ~(logs < np.inf)] = -np.inf
        found = []
        for outwards in (np.flatnonzero(x >= centre), np.flatnonzero(x <= centre)[::-1]):
            rises = logs[outwards[1:]] > logs[outwards[:-1]] + _RISE
            found.append(outwards[1:][rises & ~np.append(rises[1:], False)])
        tops = np.concatenate(found)
        return x[tops[np.argsort(-logs[tops], kind="stable")[:_MOST_PEAKS]]]

    def _density_quantiles(self, levels: Floats, step: float) -> Floats:
        low, high = self.support
        sizes = np.exp(np.arange(-50, 50, step))
        x = np.concatenate([-sizes, sizes, low + sizes, high - sizes])
        for _ in range(3):  # close in on the mass, which may be narrow and far from zero
            x = np.unique(np.round(x) if self.discrete else x)
            x = x[(low <= x) & (x <= high) & np.isfinite(x)]
            if x.size < 2:
                return x
            logs = self._log_density(x) + np.log(np.gradient(x))
            logs[~(logs < np.inf)] = -np.inf
            if logs.max() == -np.inf:
                return NO_POINTS
            found = np.cumsum(special.softmax(logs))[:-1].searchsorted(levels)
            bulk = found[np.abs(levels - 0.5) < 0.45]
            marks, near = x[found], x[np.clip([bulk[0] - 1, bulk[-1] + 1], 0, x.size - 1)]
            x = np.append(x, np.linspace(near[0], near[1], 200))
        return marks


def _defines(dist: Any, method: str) -> bool:
    """Whether a family has its own version of a method, or of SciPy's documented hook for it."""
    root = stats.rv_discrete if isinstance(dist, stats.rv_discrete) else stats.rv_continuous
    hooks = method, f"_{method}"
    return any(getattr(type(dist), hook) is not getattr(root, hook) for hook in hooks)


def _with_shapes(method: Callable[..., Any], shapes: tuple[Any, ...], *x: Any, **named: Any) -> Any:
    return method(*x, *shapes, **named)


def _vectorised(
    function: Callable[..., Any], dist: Any, method: str, shapes: tuple[Any, ...]
) -> Callable[..., Any]:
    """Return a user's function as it is or, if it takes one number at a time, in a loop."""
    low, high = (0, 1) if method == "ppf" else dist.support(*shapes)
    start = low if low > -math.inf else min(high - 3, 0)
    probes = start + np.array([1, 2]) * (1 if high - start >= 3 else (high - start) / 3)
    if of_counts := isinstance(dist, stats.rv_discrete) and method != "ppf":
        probes = start + np.array([0.0, 1.0]) + ("pmf" not in method) * (high - start >= 3)
    hook = partial(_with_shapes, getattr(dist, f"_{method}"), shapes)
    try:
        with np.errstate(all="ignore"):
            function(probes)
    except (TypeError, ValueError, IndexError):
        kind: type = float
        try:
            hook(float(probes[0]))
        except (TypeError, IndexError):  # any other fault in the user's code is theirs to see
            hook((kind := int if of_counts else float)(probes[0]))
        function = partial(_one_by_one, hook, kind, of_counts, function, low, high)
    else:
        function = partial(_unclipped, function, hook) if method == "pmf" else function
    return _while_quick(function, method, start, high) if of_counts else function


def _unclipped(pmf: Callable[[Floats], Floats], hook: Callable[[Floats], Any], k: Floats) -> Floats:
    """SciPy turns a mass that has overflowed into 1."""
    masses = pmf(k)
    if (clipped := masses == 1).any():
        masses[clipped] = np.where(np.isinf(hook(k[clipped])), np.nan, 1)
    return masses


def _one_by_one(
    hook: Callable[[float], float],
    kind: type,
    of_counts: bool,
    outside: Callable[[Floats], Floats],
    low: float,
    high: float,
    x: Floats,
) -> Floats:
    """Call a function of one number of that ``kind``; SciPy serves ``outside`` the support."""

    def at(number: float) -> float:
        try:
            return hook(kind(number)) or 0.0
        except LookupError:  # past the end of a list of masses
            return 0.0 if of_counts else math.nan
        except _FAR_FAULTS:
            return math.nan

    x = np.floor(x) if of_counts else x
    inside, values = (low <= x) & (x <= high), np.empty(x.shape)
    values[~inside], values[inside] = outside(x[~inside]), [at(v) for v in x[inside].tolist()]
    return values


def _while_quick(
    function: Callable[[Floats], Floats], method: str, start: float, high: float
) -> Callable[[Floats], Floats]:
    """Return a function of counts that keeps its last value from where it would become slow.

    With Python's own integers a factorial never overflows, and takes hours at a billion.
    """

    def timed(k: float) -> tuple[float, float]:
        started = time.perf_counter()
        with np.errstate(all="ignore"), suppress(*_FAR_FAULTS):
            return float(function(np.array([k]))[0]), time.perf_counter() - started
        return math.nan, time.perf_counter() - started

    slow = max(_SLOW_SECONDS, 20 * min(timed(start + 1)[1] for _ in range(2)))
    last, before = start, math.nan
    for k in start + _SPEED_TRIALS[start + _SPEED_TRIALS < high]:
        value, seconds = timed(k)
        if seconds > slow and all(timed(k)[1] > slow for _ in range(3)):  # any call may stall
            if value != before and not math.isnan(value):
                raise ValueError(
                    f"A law's {method} is too slow to follow past {k:,.0f}; write a _logpmf, with "
                    "scipy.special.gammaln for any factorial."
                )
            return partial(_held_from, function, last, high, value)
        last, before = k, value
    return function


def _held_from(
    function: Callable[[Floats], Floats], last: float, high: float, value: float, k: Floats
) -> Floats:
    held, values = (last < k) & (k <= high), np.full(k.shape, value)
    values[~held] = function(k[~held])
    return values


def read(functions: Functions) -> Law:
    if not functions.own:
        raise Inconsistent("it defines none of _pdf, _pmf, _cdf, _sf, _ppf and _rvs")
    if functions.discrete and functions.usable:
        return _read_lattice(functions)
    law = _Asked(functions)
    if functions.family or not functions.usable:
        return law
    found = law.tabulation
    law.support = found.ends[0].bound, found.ends[1].bound
    _check_quantiles(functions, law)
    if law.support[0] < 0 <= law.knots[0]:  # what may lie below 0 is too rare to compute
        law.support = 0.0, law.support[1]
    only_jumps = found.table.continuous_mass() <= 10 * found.ends[1].noise
    return Table(*law.atoms) if only_jumps else law


def _middle(marks: Floats) -> float:
    return float(np.nan_to_num(marks[marks.size // 2])) if marks.size else 0.0


def _modes(functions: Functions) -> Floats:
    """Return the centre of a discrete law, and then its other peaks."""
    marks = functions.landmarks()
    return np.round(np.append(_middle(marks), functions.peaks(marks))).clip(*functions.support)


def _read_lattice(functions: Functions) -> Law:
    make = partial(Lattice, functions.support, partial(_modes, functions))
    if functions.by_scipy:
        return make(functions.log_density, sampler=functions.sampler)
    law = make(functions.log_density, functions.tails)
    law.log_unseen = _log_lost_masses(law, summed=bool(functions.log_density))
    if functions.log_density and functions.tails:
        cap, (values, log_masses) = functions.support[1], law.atoms
        # Compare them at up to 2,000 of the values that have more than a millionth of the mass.
        some = values[(log_masses > -14) & (values < cap)][:: 1 + values.size // 2000]
        gaps = np.abs(functions.tails(some)[0] - law.cdf(some) * math.exp(law.log_total))
        if gaps.max(initial=0) > SLACK:
            raise Inconsistent(f"its pmf and its cdf or sf disagree at {some[gaps.argmax()]:g}")
        # The mass at a cap, or at one remote value, may show only in the cdf or the sf.
        last = cap - 1 if cap < math.inf else values[-1]
        exact = cap < math.inf and {"sf", "logsf"} & functions.own.keys()
        noise = 0.0 if exact else 10 * CDF_ROUND_OFF
        unseen = functions.tails(np.array([last]))[1, 0] - law.sf(last) * (1 + SLACK)
        if unseen > noise and cap < math.inf:
            return make(None, functions.tails)
        if unseen > noise:
            law.log_unseen = max(law.log_unseen, math.log(unseen))
        elif cap < math.inf:
            distance = cap - float(law.ppf(0.5))
            hidden = log_hidden_atom(float(law.log_mass(cap)), distance, noise)
            law.log_unseen = max(law.log_unseen, hidden)
    # A list that ends can be added up exactly, so a small lack there is a cap's atom.
    lacks = law.finite and law.log_total < 0
    _check_total(functions, law.log_total, _EXACT_TOTAL if lacks else SLACK)
    return law


def _log_lost_masses(law: Lattice, summed: bool) -> float:
    """Return the log of what the tail lacks, if its masses fade and stop short of the support.

    A formula does that by overflow or round-off, long before the law ends. If the tail is
    ``summed`` from the masses, about as many of the last one are lost as came before it.
    """
    centre = float(law.ppf(0.5))
    k = np.union1d(law.atoms[0], centre + np.round(np.geomspace(1, 1e15, 1500)))
    k = np.unique(np.minimum(k, law.support[1]))
    logs = law.log_mass(k)
    if logs[-1] > -np.inf or not (seen := logs > -np.inf).any():
        return -math.inf
    last, log_last = k[seen][-1], float(logs[seen][-1])
    log_lack = math.log(max(-law.log_total, 1e-300))
    if log_lack > max(log_last, math.log(_EXACT_TOTAL)):
        return log_lack
    small = logs[seen & (k > centre) & (logs < math.log(_EXACT_TOTAL))]
    faded = small.size > 2 and log_last < small.min() + 2  # unlike one far value
    if not faded or log_last < -FLOAT_DEPTH / 2:  # it has truly ended, or merely underflowed
        return -math.inf
    return log_last + math.log(last - centre if summed else 4)


def _check_total(functions: Functions, log_total: float, slack: float) -> None:
    if not abs(log_total) < (slack if functions.normalised else math.inf):
        name = "cdf" if not functions.log_density else "pmf" if functions.discrete else "pdf"
        raise Inconsistent(
            f"its {name} adds up to {math.exp(min(log_total, 700)):.9g} instead of 1, leaving out "
            "any part that is negative or NaN. State its support as a and b; if it has a cap or "
            "another atom, define _cdf too, or use rarelib.layer"
        )


def _check_quantiles(functions: Functions, law: Law) -> None:
    if "ppf" in functions.own and not functions.by_scipy:
        levels = np.linspace(0.01, 0.99, 50)
        stated, found = functions.ask("ppf", levels), law.ppf(levels)
        slack = SLACK * law.spread
        wrong = (law.cdf(stated + slack) < levels - SLACK) | np.isnan(stated)
        wrong |= law.cdf(stated - slack) > levels + SLACK
        if wrong.any():
            at = int(np.argmax(wrong))
            raise Inconsistent(
                f"its ppf({levels[at]:g}) is {stated[at]:g}, but its pdf or cdf puts that "
                f"quantile at {found[at]:g}"
            )


class _Asked(Tabulated):
    """A law that is tabulated from SciPy's or the user's functions."""

    def __init__(
        self, functions: Functions, tolerance: float = TOLERANCE, depth: float = TABLE_DEPTH
    ):
        self._functions, self.only_draws = functions, not functions.usable
        self.support, self.sampler = functions.support, functions.sampler
        slow = functions.family in _SLOW_FAMILIES
        self._settings = (_SLOW_TOLERANCE, _SLOW_DEPTH) if slow else (tolerance, depth)

    def rough(self, tolerance: float, depth: float) -> Law:
        cheap = self._functions.family and self._functions.family not in _SLOW_FAMILIES
        return _Asked(self._functions, tolerance, depth) if cheap else self

    @cached_property
    def source(self) -> Source:  # type: ignore[override]
        given = self._functions
        if not given.usable:
            raise ValueError(
                "A law that defines only _rvs has no known tail or mean, which this call needs; "
                "give it a _pdf or a _cdf, or pass an array of its draws."
            )
        breaks = np.array([part.support for part in given.parts]).ravel()
        marks = given.landmarks()
        # A tail function of the law's own shows every peak, and spares the search.
        peaks = NO_POINTS if "sf" in given.own and not given.parts else given.peaks(marks)
        return Source(
            given.support, marks, given.log_density, given.tails, breaks, given.exact, peaks
        )

    @cached_property
    def tabulation(self) -> Tabulation:  # type: ignore[override]
        source, (tolerance, depth) = self.source, self._settings
        if self._functions.by_scipy and source.log_density:
            # The tail functions may be slow, and are needed only at a pole or a narrow peak.
            found = tabulate(replace(source, tails=None), tolerance, depth)
            if abs(found.log_total) < 100 * tolerance:
                return found
        if source.tails and (abs(source.tails(source.landmarks).sum(axis=0) - 1) > SLACK).any():
            raise Inconsistent("its cdf and its sf do not add up to 1")
        found = tabulate(source, tolerance, depth)
        # On a bounded support a small lack may be a cap's atom, which must not be dropped.
        unseen_cap = not source.tails and math.isfinite(found.ends[1].bound) and found.log_total < 0
        guessed = math.exp(found.ends[1].log_rest) / 10  # much, under a pole at that end
        slack = min(100 * tolerance + guessed, SLACK) if unseen_cap else SLACK
        _check_total(self._functions, found.log_total, slack)
        # A tail that stays level, at more than a millionth, never reaches 0.
        if any(0 < end.slope < 1e-6 and end.log_rest > -14 for end in found.ends):
            raise Inconsistent("its cdf does not run from 0 to 1")
        if not found.precision < SLACK * 10:
            raise Inconsistent("its functions are too rough or too noisy to be tabulated")
        return found._replace(precision=max(found.precision, abs(found.log_total)))

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        return (NO_POINTS, NO_POINTS) if self._functions.family or self.sampler else super().atoms

    def _mean(self) -> float:
        return self._stated(0, super()._mean)

    def _variance(self) -> float:
        return self._stated(1, super()._variance)

    def _stated(self, which: int, compute: Callable[[], float]) -> float:
        """SciPy's formula gives the last digits, but can be wrong where a moment is infinite."""
        if not (self._functions.family and "stats" in self._functions.own):
            return compute()
        with np.errstate(all="ignore"):
            stated = float(self._functions.own["stats"](moments="mv"[which]))
        if math.isfinite(self.support[1] - self.support[0]) and math.isfinite(stated):
            return stated
        found = compute()
        return stated if math.isclose(stated, found, rel_tol=1e-6) else found
