"""The cross-entropy method, in the three variants of Gouda and Szántai (chapter 13).

Each iteration draws a pilot sample from the current proposal, sets a level at the score that a
share ``rho`` of it reaches, and refits the proposal to the samples at or above that level (the
*elite*), weighted by their likelihood ratios. Once the level is the threshold, a fresh sample
from the last proposal gives the estimate. The variants differ only in how they set the level:

``basic``
    at the sample quantile, even if that is below the last level;
``modified``
    never below the last level;
``adaptive``
    (Homem-de-Mello and Rubinstein, 2002) strictly above the last level, by lowering ``rho`` and,
    when that is not enough, doubling the pilot sample.

The new parameters are a weighted mean of the fitted and the old ones, as in the paper. It does not
say what to do when one sample carries all the weight, and the beta law that fits best is a spike
of infinite shapes, which no smoothing can temper. So where the elite's effective sample size is
below ten, the current beta law makes up the difference. That safeguard is this book's own.

Exponential inputs change their means and beta inputs both shapes, as in the paper; any others shift
the means of their normal scores. Each is an exponential family, log f(x; v) = eta(v) . T(x) - A(v)
plus a term free of v. So the likelihood ratio needs only the statistics T, and the update picks the
parameters under which the mean of T equals its weighted mean over the elite.

The method is Rubinstein's (1997); De Boer, Kroese, Mannor and Rubinstein (2005) is a tutorial.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
from scipy import special

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, BudgetSpent, Plan, Run
from rarelib.core._tally import Tally
from rarelib.laws import Law, NormalScores, scored
from rarelib.methods._levels import Score, just_above, not_reached, upper_quantile
from rarelib.methods._scouts import AUDIT_SCOUTS, MOST_AUDITED_INPUTS, UNAUDITED, scout

VARIANTS = ("basic", "modified", "adaptive")
_PILOT = 2000  # the paper's size
_MOST_ITERATIONS = 300  # the paper's slowest runs take under 50
_MOST_IDLE = 30  # iterations in a row without a record level
# The adaptive variant's pilot stops doubling at 32 times its size, or at 128 MB an array.
_MOST_DOUBLINGS, _MOST_PILOT_VALUES = 5, 2**24
_FEWEST_ELITE = 10  # a fit to fewer is mostly noise
_LEAST_GAIN = 0.1  # as a share of the distance from the lowest elite score to their median
# Noise in the fitted parameters multiplies the variance by about exp(parameters / elite size).
_MOST_NOISE = 5.0

_NEWTON_STEPS = 100  # a cap; it converges in about five
_SHAPE_RANGE = (1e-3, 1e8)  # beyond it the equations for the shapes drown in round-off


@dataclass(frozen=True)
class CrossEntropyOptions:
    """The variant, the elite share, the weight of each new fit, and the samples an iteration."""

    variant: str = "adaptive"
    rho: float = 0.1
    smoothing: float = 0.7
    pilot: int | None = None

    def __post_init__(self) -> None:
        check.choice("variant", self.variant, VARIANTS)
        check.fraction("rho", self.rho)
        if check.positive("smoothing", self.smoothing) > 1:
            raise ValueError(f"smoothing must be at most 1 (no smoothing), not {self.smoothing:g}.")
        pilot = (
            _PILOT if self.pilot is None else check.count("pilot", self.pilot, least=10, most=10**6)
        )
        object.__setattr__(self, "pilot", self.pilot and pilot)
        if self.rho * pilot < 2:
            raise ValueError(
                f"rho={self.rho:g} of pilot={pilot} samples leaves fewer than two to fit a "
                "proposal to; raise rho or pilot."
            )

    @classmethod
    def for_method(cls, method: str, **keywords: Any) -> Self:
        """Options from a user's keywords, None meaning unset; refused with any other method."""
        given = {name: value for name, value in keywords.items() if value is not None}
        if given and method != "cross-entropy":
            raise ValueError(
                f"{', '.join(given)} would be ignored by method={method!r}; "
                "add method='cross-entropy'."
            )
        return cls(**given)


@dataclass
class _History:
    """One entry for each iteration; ``parameters`` also holds the nominal ones, first."""

    parameters: list[list[Floats]]
    levels: list[float] = field(default_factory=list)
    pilot_sizes: list[int] = field(default_factory=list)
    elite_shares: list[float] = field(default_factory=list)
    elite_ess: list[float] = field(default_factory=list)
    draws: int = 0


def cross_entropy(
    run: Run, score: Score, laws: Sequence[Law], threshold: float, options: CrossEntropyOptions
) -> Estimate:
    """P(score(X) > threshold) by importance sampling from a proposal tuned by cross-entropy."""
    family = Product(laws)
    history = _tune(run, score, family, threshold, options)
    tuned = history.parameters[-1]
    estimate = run.estimate(
        partial(_simulate, score, family, tuned, threshold),
        Plan(width=4 * family.dimension, least=64),
        method="cross-entropy",
        details={
            "variant": options.variant,
            "levels": tuple(history.levels),
            "parameters": family.history(history.parameters),
            "pilot_sizes": tuple(history.pilot_sizes),
            "elite_shares": tuple(history.elite_shares),
            "elite_ess": tuple(history.elite_ess),
            "pilot_draws": history.draws,
        },
        warnings=_tuning_warnings(history, family, options.smoothing),
        bounds=PROBABILITY,
    )
    if not estimate.warnings and family.dimension <= MOST_AUDITED_INPUTS:
        try:
            doubts = _audit(run, score, laws, family, tuned, threshold, estimate)
        except BudgetSpent:
            doubts = (UNAUDITED,)
        estimate = estimate._noting(*doubts)
    return run.finish(estimate, method="cross-entropy")


def _simulate(
    score: Score,
    family: Product,
    parameters: list[Floats],
    threshold: float,
    rng: np.random.Generator,
    size: int,
) -> Tally:
    x, statistics = family.draw(parameters, rng, size)
    if _unchanged(family, parameters):
        return Tally.of_hits(score(x) > threshold)
    log_weights = family.log_weights(parameters, statistics)
    return Tally.of_logs(np.where(score(x) > threshold, log_weights, -np.inf))


def _unchanged(family: Product, parameters: list[Floats]) -> bool:
    return all(map(np.array_equal, parameters, family.nominal))


def _tune(
    run: Run, score: Score, family: Product, threshold: float, options: CrossEntropyOptions
) -> _History:
    rng, history, goal = run.generator(), _History([family.nominal]), just_above(threshold)
    # Under a cap on evaluations, leave room for several iterations and the final sample.
    size = options.pilot or int(min(_PILOT, max(run.evaluations_left / 10, 100, 2 / options.rho)))
    level, record, idle = -np.inf, -np.inf, 0
    largest = min(size * 2**_MOST_DOUBLINGS, _MOST_PILOT_VALUES // family.dimension)
    for _ in range(_MOST_ITERATIONS):
        current = history.parameters[-1]
        x, statistics = family.draw(current, rng, size)
        scores = score(x)
        history.draws += size
        proposed = _level(scores, level, goal, options)
        if proposed is None and 2 * size <= largest:
            size *= 2
            continue
        if proposed is None:
            reason = f"almost none of {size:,} samples scored higher"
            break
        level = proposed
        elite = scores >= level
        fitted, effective = _fit(family, current, [values[elite] for values in statistics])
        if level == goal and not history.levels and elite.mean() > 0.5:
            fitted = current  # the event is not rare, and a fit would only add noise
        weight = options.smoothing
        history.parameters.append(
            [old + weight * (new - old) for new, old in zip(fitted, current, strict=True)]
        )
        history.levels.append(min(level, threshold))
        history.pilot_sizes.append(size)
        history.elite_shares.append(float(elite.mean()))
        history.elite_ess.append(effective)
        if level == goal:
            return history
        idle, record = 0 if level > record else idle + 1, max(record, level)
        if idle >= _MOST_IDLE or run.out_of_time:
            reason = "max_seconds ran out" if run.out_of_time else "they had ceased to rise"
            break
    else:
        reason = f"{_MOST_ITERATIONS} iterations were used up"
    raise not_reached(threshold, record, reason, "try method='auto'")


def _level(scores: Floats, last: float, goal: float, options: CrossEntropyOptions) -> float | None:
    """The next level, or None if the adaptive variant needs a larger sample."""
    level = min(upper_quantile(scores, options.rho), goal)
    if options.variant == "basic" or last == -np.inf:
        return level
    if options.variant == "modified":
        return max(level, last)
    gain = _LEAST_GAIN * (upper_quantile(scores, options.rho / 2) - level)
    wanted = min(just_above(last + gain), goal)
    if level >= wanted:
        return level
    higher = scores[scores >= wanted]
    return min(float(higher.min()), goal) if higher.size >= _FEWEST_ELITE else None


def _fit(family: Product, current: list[Floats], elite: list[Floats]) -> tuple[list[Floats], float]:
    """The cross-entropy update from the elite's statistics, and their effective number."""
    if not len(elite[0]):
        return current, 0.0
    weights = special.softmax(family.log_weights(current, elite))
    effective = float(1 / np.sum(weights**2))
    fitted = []
    for part, v, statistics in zip(family.families, current, elite, strict=True):
        means = weights @ statistics
        if isinstance(part, Beta) and effective < _FEWEST_ELITE:
            means += (part.mean_logs(v) - means) * (1 - effective / _FEWEST_ELITE)
        fitted.append(part.fit(means))
    return fitted, effective


def _tuning_warnings(history: _History, family: Product, smoothing: float) -> list[str]:
    count = sum(part.size for part in family.nominal)
    noise = 0.0
    for effective in history.elite_ess:
        if effective:
            noise = (1 - smoothing) ** 2 * noise + smoothing**2 * count / effective
    if noise <= _MOST_NOISE or _unchanged(family, history.parameters[-1]):
        return []
    return [
        f"The weights degenerated during tuning: {count:,} parameters were fitted to an elite "
        f"worth about {history.elite_ess[-1]:.0f} samples. The estimate may be far too small and "
        "its error bar far too narrow; use method='auto'."
    ]


def _audit(
    run: Run,
    score: Score,
    laws: Sequence[Law],
    family: Product,
    tuned: list[Floats],
    threshold: float,
    estimate: Estimate,
) -> tuple[str, ...]:
    """Look for a part of the event that the proposal misses, as its own draws cannot show one."""
    only = family.families[0] if len(family.families) == 1 else None
    space = only.space if isinstance(only, ShiftedScores) else NormalScores(laws)
    if run.evaluations_left < 100 * AUDIT_SCOUTS:  # a scout needs that many moves to get anywhere
        raise BudgetSpent
    shape = (AUDIT_SCOUTS, family.dimension)
    in_normal_space = partial(scored, score, space)
    z = scout(run, in_normal_space, shape, threshold, estimate.log_value, space.far_steps())
    if not len(z):
        return ()
    excess = family.log_weights(tuned, family.statistics(space.values(z), z)) - estimate.log_value
    # Where weight / probability exceeds n, even a part as likely as the whole expects no draw.
    if np.count_nonzero(excess > np.log(estimate.n)) < 2:
        return space.doubts(z) if any(isinstance(f, ShiftedScores) for f in family.families) else ()
    return (
        "The event can also happen in a way that the tuned proposal almost never draws, so the "
        "estimate may cover only part of it; use method='auto'.",
    )


class Family(Protocol):
    """Laws for k inputs. Parameters have shape (m, k), and statistics (size, m * k)."""

    names: tuple[str, ...]
    nominal: Floats

    def draw(self, v: Floats, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        """Inputs, shape (size, k), and their statistics."""

    def statistics(self, x: Floats, z: Floats) -> Floats:
        """The statistics of inputs ``x`` whose normal scores are ``z``."""

    def natural(self, v: Floats) -> tuple[Floats, float]:
        """eta(v) and A(v)."""

    def fit(self, mean_statistics: Floats) -> Floats:
        """The parameters under which the statistics have these means."""


class Exponential:
    """Exponential laws with any origin; the parameter is the mean distance from it."""

    names: tuple[str, ...] = ("mean",)

    def __init__(self, laws: Sequence[Law]) -> None:
        self._origin = _parameter(laws, "loc")
        self.nominal = _parameter(laws, "scale")[None]

    def draw(self, v: Floats, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        excess = rng.standard_exponential((size, v.shape[1]))
        excess *= v[0]
        return excess + self._origin, excess

    def statistics(self, x: Floats, z: Floats) -> Floats:
        return x - self._origin

    def natural(self, v: Floats) -> tuple[Floats, float]:
        return -1 / v[0], float(np.log(v).sum())

    def fit(self, mean_statistics: Floats) -> Floats:
        return mean_statistics[None]


class Beta:
    """Beta laws on any interval, the uniform among them."""

    names: tuple[str, ...] = ("alpha", "beta")

    def __init__(self, laws: Sequence[Law]) -> None:
        self._start, self._width = _parameter(laws, "loc"), _parameter(laws, "scale")
        self.nominal = np.array([_parameter(laws, "a"), _parameter(laws, "b")])

    def draw(self, v: Floats, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        # X = G / (G + H) for a gamma pair. X itself often rounds to 1, which loses log(1 - X).
        logs = _log_gamma_draws(v.ravel(), rng, size).reshape(2, -1, size)
        logs -= logs.max(axis=0)
        logs -= np.log1p(np.exp(logs[0] + logs[1]))
        return self._start + self._width * np.exp(logs[0].T), logs.reshape(-1, size).T

    def statistics(self, x: Floats, z: Floats) -> Floats:
        unit = np.clip((x - self._start) / self._width, 1e-300, 1 - 1e-16)
        return np.hstack([np.log(unit), np.log1p(-unit)])

    def natural(self, v: Floats) -> tuple[Floats, float]:
        return v.ravel(), float(special.betaln(*v).sum())

    def fit(self, mean_statistics: Floats) -> Floats:
        return solve_beta(mean_statistics.reshape(2, -1))

    @staticmethod
    def mean_logs(v: Floats) -> Floats:
        """The means of the statistics, log X and log(1 - X): the inverse of `fit`."""
        return np.asarray(special.digamma(v) - special.digamma(v.sum(axis=0))).ravel()


class ShiftedScores:
    """Any laws, with normal scores of unit variance and any mean."""

    names: tuple[str, ...] = ("shift",)

    def __init__(self, laws: Sequence[Law]) -> None:
        self.space = NormalScores(laws)
        self.nominal = np.zeros((1, len(laws)))

    def draw(self, v: Floats, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        z = rng.standard_normal((size, v.shape[1]))
        z += v[0]
        return self.space.values(z), z

    def statistics(self, x: Floats, z: Floats) -> Floats:
        return z

    def natural(self, v: Floats) -> tuple[Floats, float]:
        return v[0], float(np.sum(v**2) / 2)

    def fit(self, mean_statistics: Floats) -> Floats:
        return mean_statistics[None]


class Product:
    """All the inputs, each in its own family. Parameters are lists with one array a family."""

    def __init__(self, laws: Sequence[Law]) -> None:
        own = {"expon": Exponential, "beta": Beta, "uniform": Beta}
        kinds = [own.get(law.family or "", ShiftedScores) for law in laws]
        self.dimension = len(laws)
        self.columns = [np.flatnonzero([k is kind for k in kinds]) for kind in dict.fromkeys(kinds)]
        self.families: list[Family] = [
            kinds[columns[0]]([laws[column] for column in columns.tolist()])
            for columns in self.columns
        ]
        self.nominal = [family.nominal for family in self.families]

    def draw(
        self, v: list[Floats], rng: np.random.Generator, size: int
    ) -> tuple[Floats, list[Floats]]:
        """Inputs, shape (size, d), and each family's statistics."""
        parts = [f.draw(part, rng, size) for f, part in zip(self.families, v, strict=True)]
        if len(parts) == 1:
            return parts[0][0], [parts[0][1]]
        x = np.empty((size, self.dimension))
        for columns, (values, _) in zip(self.columns, parts, strict=True):
            x[:, columns] = values
        return x, [statistics for _, statistics in parts]

    def statistics(self, x: Floats, z: Floats) -> list[Floats]:
        """Each family's statistics of inputs ``x`` whose normal scores are ``z``."""
        pairs = zip(self.families, self.columns, strict=True)
        return [family.statistics(x[:, columns], z[:, columns]) for family, columns in pairs]

    def log_weights(self, v: list[Floats], statistics: list[Floats]) -> Floats:
        """The log likelihood ratio of the nominal laws to those with parameters ``v``."""
        total = np.zeros(len(statistics[0]))
        for family, part, values in zip(self.families, v, statistics, strict=True):
            (eta, constant), (eta0, constant0) = map(family.natural, (part, family.nominal))
            total += values @ (eta0 - eta) - (constant0 - constant)
        return total

    def history(self, iterates: list[list[Floats]]) -> dict[str, Floats]:
        """For each name an array (iterations, d), NaN where an input has no such parameter."""
        table = {}
        for index, (family, columns) in enumerate(zip(self.families, self.columns, strict=True)):
            for row, name in enumerate(family.names):
                table[name] = np.full((len(iterates), self.dimension), np.nan)
                table[name][:, columns] = [v[index][row] for v in iterates]
        return table


def solve_beta(mean_logs: Floats) -> Floats:
    """Shapes (a, b) with digamma(a or b) - digamma(a + b) = ``mean_logs``, by Newton-Raphson.

    ``mean_logs``, shape (2, k), holds the means of log X and of log(1 - X).
    """
    geometric = np.exp(mean_logs)
    # The start solves the equations with digamma(a) replaced by log(a - 1/2). The gap is
    # positive by Jensen's inequality unless a single point carries all the weight.
    gap = 1 - geometric.sum(axis=0)
    shapes = 0.5 + geometric / (2 * np.maximum(gap, 1 / _SHAPE_RANGE[1]))
    for _ in range(_NEWTON_STEPS):
        total = shapes.sum(axis=0)
        residual = special.digamma(shapes) - special.digamma(total) - mean_logs
        own, shared = special.zeta(2, shapes), special.zeta(2, total)  # the trigamma function
        determinant = own[0] * own[1] - shared * own.sum(axis=0)
        step = ((own[::-1] - shared) * residual + shared * residual[::-1]) / determinant
        step *= gap > 100 / _SHAPE_RANGE[1]  # nearer to zero, the residual is only round-off
        step /= np.maximum(np.max(step / shapes, axis=0) / 0.75, 1)  # shapes stay positive
        shapes = np.clip(shapes - step, *_SHAPE_RANGE)
        if np.all(np.abs(step) < 1e-7 * shapes):
            break
    return np.asarray(shapes)


def _parameter(laws: Sequence[Law], name: str) -> Floats:
    # The uniform law is a beta law whose shapes, both 1, SciPy does not list.
    return np.array([law.parameters.get(name, 1.0) for law in laws])


def _log_gamma_draws(shapes: Floats, rng: np.random.Generator, size: int) -> Floats:
    """Logarithms of gamma variables, shape (len(shapes), size), even of those that underflow."""
    # A gamma(a) variable is a gamma(a + 1) one times U^(1/a); NumPy is also faster above 1.
    small = shapes < 1
    logs = np.log(rng.standard_gamma((shapes + small)[:, None], (shapes.size, size)))
    logs[small] -= rng.standard_exponential((small.sum(), size)) / shapes[small, None]
    return np.asarray(logs)
