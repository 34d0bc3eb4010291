"""A search for single steps that are too rare to be seen and too large to ignore (chapter 15).

Splitting multiplies the paths that creep towards the event. If one step in a billion leaps
there, or breaks a server, no path takes it, and the estimate is that of the slow way alone, with
a tight error bar. The sample holds no sign of this. So the user's ``step`` is tried from states
that the pilot visited, with each of its draws in turn `Rigged` to values that the run was too
short to meet. The outcomes, weighted by their chances, are then split up to the event like any
other particles. The result is rough and serves only to warn. It is this library's own idea.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from rarelib.core import Floats, Ints
from rarelib.core._estimate import Estimate
from rarelib.core._resampling import systematic
from rarelib.core._run import BudgetSpent, Run, check_time
from rarelib.methods._chain_pilot import PILOT_PATHS, Ascent, ChainPilot
from rarelib.methods._markov_chain import Chain, States, joined

_ERRORS = 2  # so many standard errors may go unseen; a sound run with large steps misses a half
_STATES = 1009  # a prime, so that the shape of a draw shows which axis runs over the states
_SKIP = 80  # a step that loops over its rows is tried on one state in so many, each alone
_MOST_CALLS = 32  # of the generator in one step; each costs about a hundred trials of the step
_RATIO = 3  # between the tails tried, which fixes a step's chance within a factor of 1.7
_COMMON, _RAREST = 0.01, 1e-40  # the range of those tails
_FINEST = 1e-14  # a narrower gap beside a uniform number is round-off in the user's sums
_MOST_FORKS = 8  # a bisection that meets more outcomes is on a continuum
# Copies go by this power of the weight, so that a very rare outcome has time to show its worth.
_TEMPER = 0.25

Trial = Callable[..., tuple[States, int]]
Outcomes = Iterator[tuple[States, Floats, Floats]]  # with each row's chance, and its multiplicity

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


def shortcut_warnings(
    run: Run, pilot: ChainPilot, ascents: Sequence[Ascent], estimate: Estimate
) -> list[str]:
    """Warn if steps that the run did not meet would add more than its error allows."""
    matters = _ERRORS * min(estimate.rel_error, 1)
    search = partial(_unseen_share, run.generator(), pilot, ascents, estimate, matters)
    try:
        # The share is noisy and skewed, so it takes two searches out of three.
        found = search() > matters and (search() > matters or search() > matters)
    except BudgetSpent as spent:
        return [] if estimate.warnings else [f"{spent} The search for rare steps was not finished."]
    if not found:
        return []
    return [
        "A single step, too rare for this run to have seen, leads towards the event, so the "
        "estimate may be far too small. Splitting cannot make such a step likelier; importance "
        "sampling can."
    ]


def _unseen_share(
    rng: np.random.Generator,
    pilot: ChainPilot,
    ascents: Sequence[Ascent],
    estimate: Estimate,
    matters: float,
) -> float:
    """Roughly what unseen steps would add to the estimate, as a multiple of it."""
    chain, tries = pilot.chain, np.array(pilot.sizes(estimate.n))
    log_reached = np.append(0, np.log(estimate.details["survival"]).cumsum())
    path_steps = np.array([ascent.steps for ascent in ascents])
    rarest = max(estimate.value * matters / path_steps.sum() / 10, _RAREST)

    def log_worth(states: States, clocks: Floats) -> Floats:
        """Of a path of weight 1, over the estimate, to judge by the levels that it has passed."""
        return -log_reached[pilot.levels.searchsorted(chain.importance(states, clocks))]

    share = 0.0
    for states, clocks, stage, parts in _origins(rng, chain, ascents):
        # How often a path from the start takes a step like each of these.
        log_visits = log_reached[stage] + np.log(path_steps[stage] * parts)
        log_usual = log_worth(states, clocks)
        log_noticed = np.log(estimate.rel_error * tries[stage]) - log_reached[stage]
        for outcomes in _rare_steps(rng, chain, states, rarest):
            found = [(states[:0], stage[:0], log_visits[:0])]
            with _forgiving():
                for moved, chance, times in outcomes:
                    # The run has probably taken a step that is common enough. But it has not
                    # taken one that alone would have made its error larger than it is.
                    taken = chance * (pilot.steps * tries)[stage]
                    taken[log_worth(moved, clocks + 1) > log_noticed] = 0
                    missed = chance * times * np.exp(-taken)
                    rows = np.flatnonzero(missed > rarest / 100)
                    found.append((moved[rows], rows, np.log(missed[rows]) + log_visits[rows]))
            moved, rows, log_weights = joined(found)
            if not rows.size:
                continue
            log_hits = _log_hits(rng, pilot, moved, clocks[rows] + 1, log_weights)
            # A step that is rare, but no better than others, is missed at no cost.
            usual = np.exp(log_weights + log_usual[rows]).sum()
            share += max(np.exp(min(log_hits - estimate.log_value, 300)) - usual, 0)
            if share > matters:
                return share
    return share


def _origins(
    rng: np.random.Generator, chain: Chain, ascents: Sequence[Ascent]
) -> list[tuple[States, Floats, Ints, Floats]]:
    """Batches of states to try, their clocks, their stages, and the part of it that each is."""
    states, clocks = joined(ascent.visits for ascent in ascents)
    counts = np.array([ascent.visits[1].size for ascent in ascents])
    stages = np.arange(counts.size).repeat(counts)
    # An early stage has the most to gain from a leap.
    odds = np.array([ascent.steps > 0 for ascent in ascents]) / np.arange(1, counts.size + 1)
    odds /= odds.sum()
    rows = systematic((odds / counts)[stages], rng, _STATES)
    chain.move(counter := Rigged(0, _STATES), states[rows])
    batches = [rows]
    if len(counter.calls) > _STATES / 2:
        rows = rows[_SKIP // 2 :: _SKIP]
        batches = list(rows[:, None])
    return [(states[b], clocks[b], stages[b], 1 / odds[stages[b]] / rows.size) for b in batches]


@contextmanager
def _forgiving() -> Iterator[None]:
    """A rigged draw may be more than the model can bear; what was found before then stands."""
    try:
        with np.errstate(all="ignore"):
            yield
    except BudgetSpent:
        raise
    except Exception:
        return


def _rare_steps(
    rng: np.random.Generator, chain: Chain, states: States, rarest: float
) -> Iterator[Outcomes]:
    """For each call that ``step`` makes to its generator, the outcomes of its rare values."""
    seed = int(rng.integers(2**31))  # the other draws stay the same throughout

    def trial(call: int, tail: Any, upper: bool = False) -> tuple[States, int]:
        check_time()
        rigged = Rigged(seed, len(states), call, tail, upper)
        return chain.move(rigged, states.copy()), rigged.spacing

    chain.move(counter := Rigged(seed, len(states)), states.copy())
    for call in rng.permutation(len(counter.calls))[:_MOST_CALLS]:
        uniform = counter.calls[call] in ("random", "uniform")
        finest = max(rarest, _FINEST) if uniform else rarest
        yield _tail(partial(trial, call, upper=False), rarest)
        yield _tail(partial(trial, call, upper=True), finest)
        if uniform:
            yield _slivers(partial(trial, call), finest, rng, len(states))


def _tail(trial: Trial, rarest: float) -> Outcomes:
    """Go out along one tail of a draw, piece by piece."""
    common, tail = trial(_COMMON)[0], _COMMON
    while tail > rarest:
        moved, spacing = trial(tail / _RATIO**0.5)
        chance = np.full(len(moved), tail * (1 - 1 / _RATIO))
        yield moved, chance, spacing * (moved != common).any(axis=1)
        tail /= _RATIO


def _slivers(trial: Trial, finest: float, rng: np.random.Generator, size: int) -> Outcomes:
    """Find a rare outcome in the middle of a list, which a uniform number picks from.

    Bisection towards the point where one outcome gives way to another must land on any sliver
    between them. It then goes on to one side at random, which counts double, and the distance
    that it covers on the way to the edge measures the sliver.
    """
    rows, forks = np.arange(size), np.zeros(size)
    ends = np.abs([[0], [1]] - _COMMON * rng.random((2, size)))
    outcomes, rare = np.stack([trial(end)[0] for end in ends]), np.zeros((2, size), dtype=bool)
    while (width := ends[1] - ends[0]).max() > finest and forks.min() < _MOST_FORKS:
        moved, spacing = trial(middle := ends.mean(axis=0))
        same = (outcomes == moved).all(axis=2)
        new = ~same.any(axis=0)
        side = np.where(same[0] == same[1], rng.integers(2, size=size), same[1]).astype(np.intp)
        rare[side, rows] = np.where(new, width < _COMMON, rare[side, rows])
        yield moved, width / 2, spacing * 2**forks * (rare[side, rows] & ~new)
        ends[side, rows], outcomes[side, rows] = middle, moved
        forks += new


def _log_hits(
    rng: np.random.Generator, pilot: ChainPilot, states: States, clocks: Floats, log_weights: Floats
) -> float:
    """Split weighted particles up to the event, each from the level that it has passed."""
    chain, hits = pilot.chain, [log_weights[:0]]
    with _forgiving():
        joins = pilot.levels.searchsorted(chain.importance(states, clocks))
        hits.append(log_weights[joins == pilot.levels.size])
        joins[chain.stopped(states)] = -1
        carried = states[:0], clocks[:0], log_weights[:0]
        for stage in range(pilot.levels.size):
            joining = states[joins == stage], clocks[joins == stage], log_weights[joins == stage]
            at, now, logs = joined([carried, joining])
            if logs.size:
                log_copies = np.log(PILOT_PATHS) + special.log_softmax(_TEMPER * logs)
                copy = systematic(np.exp(log_copies), rng, PILOT_PATHS)
                passed, rows, weights = pilot.climb(stage, (at[copy], now[copy]), PILOT_PATHS, rng)
                carried = passed[0], passed[1], (logs - log_copies)[copy[rows]] + np.log(weights)
        hits.append(carried[2])
    return float(np.logaddexp.reduce(np.concatenate(hits)))


class _Zipf:
    """SciPy finds this tail by adding up every term before it."""

    def sf(self, k: Any, a: Any) -> Any:
        return special.zeta(a, np.maximum(k, 0) + 1) / special.zeta(a)

    def cdf(self, k: Any, a: Any) -> Any:
        return 1 - self.sf(k, a)


class Rigged(np.random.Generator):
    """NumPy's generator, but in call number ``call`` one draw for each state is a chosen quantile.

    It has the chance ``tail`` above it, or else below. SciPy's ``rvs``, ``choice`` and
    ``multivariate_normal`` draw through the methods in `_LAWS`, so they are rigged too.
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

    def _places(self, shape: tuple[int, ...]) -> Ints:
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
