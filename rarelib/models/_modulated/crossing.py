"""The chance that Markov-modulated arrivals ever outrun a constant drain by a level (chapter 10).

Under the conjugate process every path crosses, and its likelihood ratio is

    exp(−γS) h(first state) / h(last state),

where S is the position at the crossing, γ the decay rate and h the eigenvector of `tilts`. The
estimator is Siegmund's (1976), as Asmussen (1989) carried it to a Markov environment.

If h varies widely, paths that cross in a calm state are rare and heavy. They come in two kinds,
and a mixture, which is this book's own, provides for each:

* there was no burst at all: the tilts of the chain's calmer parts produce these;
* the burst died down before the level: so most paths may *revert*. Such a path draws a threshold,
  and once its progress has passed it, the chain switches at its original rates and each state has
  the tilt that it would have as a plain Poisson process.

Progress is judged by M = h(state) exp(−γ · gap), and by whether the rest of the burst could close
the gap. A tilt's density is M(now) / E M(start) up to the moment of reverting. The weight is one
over the average density over all tilts and thresholds, whichever of them the path drew, which is
the mixture weight of Owen and Zhou (2000).
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core import Floats, Ints, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run, estimator
from rarelib.core._tally import Tally
from rarelib.models._first_passage import abandoning
from rarelib.models._modulated.arrivals import ModulatedArrivals, Process, generator_of
from rarelib.models._modulated.tilts import (
    Tilt,
    calmer_tilts,
    conjugate_tilt,
    path_steps,
    rest_of_burst,
)

MAX_LEVEL = 1e12  # beyond it a double no longer holds the overshoot
# Any shares give an unbiased estimate. These give each kind of crossing about a third of the
# paths, and leave no component so few that its weights could be large.
_SHARE_REVERTING_BY_M, _SHARE_REVERTING_BY_BURST, _SHARE_REVERTED_THROUGHOUT = 0.3, 0.35, 0.1
_LEAST_SHARE, _LEAST_SHARE_OF_WHOLE = 0.02, 0.1  # only the whole chain's tilt makes every path
_FARTHEST, _NEAREST = 3.0, 0.5  # gaps at which paths revert by burst, in its mean remaining rise
# A reverted path is given up this many decay lengths below its start, or after too many steps.
# That is no bias: it takes the reverted densities out of the weight of any such path.
_DECAY_LENGTHS = 5


@estimator
def mmpp_crossing(
    generator: ArrayLike,
    intensities: ArrayLike,
    level: float,
    *,
    drain_rate: float,
    start: int | ArrayLike | None = None,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability that N(t) − ``drain_rate`` · t ever reaches ``level``.

    N counts Poisson arrivals whose intensity is set by the state of a Markov chain. With a
    stationary start and a reversible chain, this is also the long-run share of time that a queue
    fed by N and served at ``drain_rate`` holds at least ``level``.

    Parameters
    ----------
    generator : array of shape (m, m)
        The chain's rates of switching, each row summing to zero; irreducible, with at most 2,000
        states. ``[[0]]`` gives a plain Poisson process.
    intensities : array of shape (m,)
        The arrival rate in each state, which may be zero.
    level : float
        The level, in arrivals. The answer is 1 if it is not positive.
    drain_rate : float
        The answer is 1 unless this exceeds the mean intensity.
    start : int or array of shape (m,), optional
        The first state, counted from 0, or its probabilities. By default, the stationary law.
    method : str
        ``"siegmund"`` simulates the conjugate process. ``"mixture"`` also provides for crossings
        in a calm state, and ``"auto"`` picks it if the states differ much in how risky they are.
        ``"crude"`` abandons paths that have sunk far, at a cost of ``details["bias_bound"]``.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once paths exceed 200 steps. If
        ``max_seconds`` passes before any path has ended, the value is NaN, with a warning.

    Returns
    -------
    Estimate
        Its ``details`` hold the ``mean_intensity``, the ``decay_rate`` γ, the dominant
        ``eigenvalue`` of generator + diag((e^γ − 1) intensities), its ``eigenvector`` scaled to a
        largest entry of 1, the ``conjugate_generator`` and the ``conjugate_intensities``.

    Examples
    --------
    >>> import rarelib as rl
    >>> result = rl.mmpp_crossing([[-1, 1], [2, -2]], [1, 4], 20, drain_rate=3, start=0, rng=1)
    >>> print(f"{result.value:.1e}, decay rate {result.details['decay_rate']:.2f}")
    9.4e-05, decay rate 0.43
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", "siegmund", "mixture", "crude"])
    level = check.number("level", level, allow_infinite=True)
    arrivals = ModulatedArrivals.checked(generator, intensities, drain_rate, start)
    if answer := arrivals.evident_answer(level):
        return run.known(*answer)
    if level > MAX_LEVEL:
        raise ValueError(f"level is {level:g}, beyond the limit of {MAX_LEVEL:g}.")
    whole = conjugate_tilt(arrivals)
    if method == "auto":
        method = "siegmund" if _weights_are_even(whole) else "mixture"
    simulate = {"siegmund": _siegmund, "mixture": _mixture, "crude": _crude}[method]
    estimate = simulate(run, whole, level)
    return run.finish(estimate._noting(**_describe(whole)), method=method, bounds=PROBABILITY)


def _describe(whole: Tilt) -> dict[str, Any]:
    """Return the change of measure in the caller's unit of time."""
    drain_rate = whole.arrivals.drain_rate
    return {
        "mean_intensity": whole.arrivals.load * drain_rate,
        "decay_rate": whole.decay_rate,
        "eigenvalue": whole.decay_rate * drain_rate,
        "eigenvector": np.exp(whole.log_eigenvector),
        "conjugate_generator": generator_of(whole.jumps * drain_rate),
        "conjugate_intensities": whole.intensities * drain_rate,
    }


def _weights_are_even(whole: Tilt) -> bool:
    """Whether 1 / h(last state) varies too little for an unseen state to upset the error bar.

    The overshoot spreads the weights by about γ, so that is the yardstick when γ is small.
    """
    log_h = whole.log_eigenvector[whole.intensities > 0]
    return bool(np.ptp(log_h) <= math.log1p(min(3, 10 * whole.decay_rate)))


def _plan(steps: float) -> Plan:
    # A leap draws four variables. With fewer than a thousand paths, a NumPy call is all overhead.
    sizes = Plan(cost=5 * steps, least=2**10)
    return replace(sizes, default_n=max(sizes.n, sizes.least))


def _siegmund(run: Run, whole: Tilt, level: float) -> Estimate:
    plan = _plan(path_steps(whole, level, whole.decay_rate))
    process = Process.of([whole.jumps], whole.intensities, whole.start)
    log_h_ratio = whole.log_eigenvector - whole.log_mean_start
    simulate = partial(_siegmund_chunk, process, log_h_ratio, whole.decay_rate, level)
    uneven = (
        "The weight depends strongly on the state at the crossing, and the conjugate process may "
        'never have crossed in a calm one, so the estimate may be too small; use method="mixture".'
    )
    warnings = [] if _weights_are_even(whole) else [uneven]
    return run.estimate(simulate, plan, method="", warnings=warnings)


def _siegmund_chunk(
    process: Process,
    log_h_ratio: Floats,
    decay_rate: float,
    level: float,
    rng: np.random.Generator,
    size: int,
) -> Tally:
    gap, state, steps = process.follow(rng, size, level)
    log_weights = -decay_rate * (level - gap) - log_h_ratio[state]
    return Tally.of_logs(log_weights, steps=steps).assuming(skewed=True)


def _crude(run: Run, whole: Tilt, level: float) -> Estimate:
    arrivals = whole.arrivals
    # From any state, a rise of x has a chance of at most exp(−γx) max h / min h.
    details = abandoning(whole.decay_rate, level, log_slack=-float(whole.log_eigenvector.min()))
    plan = _plan(path_steps(arrivals, -details["floor"], whole.decay_rate))
    process = Process.of([arrivals.jumps], arrivals.intensities, arrivals.start)
    simulate = partial(_crude_chunk, process, level, level - details["floor"])
    return run.estimate(simulate, plan, method="", details=details)


def _crude_chunk(
    process: Process, level: float, widest_gap: float, rng: np.random.Generator, size: int
) -> Tally:
    gap, _, steps = process.follow(rng, size, level, widest_gap)
    return Tally.of_hits(gap <= 0, steps=steps)


def _mixture(run: Run, whole: Tilt, level: float) -> Estimate:
    calmer, complete = calmer_tilts(whole, level, run)
    tilts = [whole, *calmer]
    hurried = (
        "max_seconds cut short the search for the chain's calmer parts. Crossings without a burst "
        "may have been missed, so the estimate may be too small."
    )
    steps = max(path_steps(tilt, level, tilt.decay_rate) for tilt in tilts)
    mixture = _Mixture.of(run, tilts, level, most_steps=100 + 4 * steps)
    parts = tuple(
        {"states": np.sort(tilt.states), "decay_rate": tilt.decay_rate, "share": float(share)}
        for tilt, share in zip(tilts, mixture.shares, strict=True)
    )
    plan, warnings = _plan(steps * (1 + len(tilts) / 2)), [] if complete else [hurried]
    return run.estimate(
        mixture.simulate, plan, method="", warnings=warnings, details={"mixture": parts}
    )


@dataclass(frozen=True)
class _Mixture:
    """``process`` holds the reverted process, then each tilt; the arrays have a column a tilt."""

    process: Process
    level: float
    most_steps: float  # of a reverted path
    shares: Floats
    decay_rates: Floats
    log_eigenvectors: Floats  # (original states, tilts), −inf outside a tilt's part
    log_mean_starts: Floats  # of M
    depths: Floats  # the scale of −log threshold
    poisson_tilts: Floats  # one for each original state
    burst_rises: Floats  # the mean rise in the rest of a burst, likewise
    original_state: Ints
    tilt_of_state: Ints  # −1 in the reverted process

    @classmethod
    def of(cls, run: Run, tilts: list[Tilt], level: float, most_steps: float) -> Self:
        """Mix the whole chain's tilt, which comes first, with those of its parts."""
        arrivals = tilts[0].arrivals
        states = np.arange(len(arrivals.intensities))
        shares = np.maximum(special.softmax([tilt.log_size(level) for tilt in tilts]), _LEAST_SHARE)
        shares[0] = max(shares[0], _LEAST_SHARE_OF_WHOLE)
        shares *= (1 - _SHARE_REVERTED_THROUGHOUT) / shares.sum()
        log_eigenvectors = np.full((states.size, len(tilts)), -np.inf)
        for column, tilt in enumerate(tilts):
            log_eigenvectors[tilt.states, column] = tilt.log_eigenvector
        poisson_tilts = _poisson_decay_rates(arrivals.intensities)
        starts = [share * tilt.start for share, tilt in zip(shares, tilts, strict=True)]
        process = Process.of(
            [arrivals.jumps, *(tilt.jumps for tilt in tilts)],
            np.concatenate(
                [np.exp(poisson_tilts) * arrivals.intensities, *(t.intensities for t in tilts)]
            ),
            np.concatenate([_SHARE_REVERTED_THROUGHOUT * arrivals.start, *starts]),
        )
        sizes = [states.size, *(tilt.states.size for tilt in tilts)]
        return cls(
            process,
            level,
            most_steps,
            shares,
            np.array([tilt.decay_rate for tilt in tilts]),
            log_eigenvectors,
            np.array([tilt.log_mean_start - tilt.decay_rate * level for tilt in tilts]),
            np.array([_depth(tilt) for tilt in tilts]),
            poisson_tilts,
            rest_of_burst(arrivals),
            np.concatenate([states, *(tilt.states for tilt in tilts)]),
            np.repeat(np.arange(-1, len(tilts)), sizes),
        )

    def simulate(self, rng: np.random.Generator, size: int) -> Tally:
        state, gap = self.process.first_states(rng, size), np.full(size, self.level)
        tilt = self.tilt_of_state[state]
        rank = rng.random(size)  # of its threshold; above the reverted shares, it has none
        passed = np.zeros((size, len(self.shares)))  # the share of thresholds passed so far
        # The log density of a tilt's start, to which log M is added; −inf once its part is left.
        log_scale = np.tile(np.log(self.shares) - self.log_mean_starts, (size, 1))
        log_reverted = np.full(size, np.log(_SHARE_REVERTED_THROUGHOUT))  # of all that revert
        widest_gap = self.level + _DECAY_LENGTHS / self.decay_rates[0]
        log_weights, steps, age = [], 0, 0
        while gap.size:
            original = self.original_state[state]
            log_m = self.log_eigenvectors[original] - gap[:, None] * self.decay_rates
            log_scale[log_m == -np.inf] = -np.inf
            log_m[log_scale == -np.inf] = -np.inf
            newly = np.maximum(self._progress(log_m, original, gap) - passed, 0)
            passed += newly
            with np.errstate(divide="ignore"):
                beginning = np.logaddexp.reduce(log_scale + log_m + np.log(newly), axis=1)
            crossed, sunk = gap <= 0, (gap > widest_gap) | (age > self.most_steps)
            log_reverted = np.where(sunk, -np.inf, np.logaddexp(log_reverted, beginning))
            reverted = (tilt < 0) | (passed[np.arange(gap.size), tilt] > rank)
            state = np.where(reverted, original, state)

            if (done := crossed | (sunk & reverted)).any():
                tilted = (log_scale + log_m)[crossed] + np.log1p(-passed[crossed])
                tilted = np.logaddexp.reduce(tilted, axis=1)
                log_weights.append(-np.logaddexp(tilted, log_reverted[crossed]))
                log_weights.append(np.full(np.count_nonzero(done & ~crossed), -np.inf))
                state, original, gap, tilt, rank, passed, log_scale, log_reverted = (
                    array[~done]
                    for array in (state, original, gap, tilt, rank, passed, log_scale, log_reverted)
                )
            steps, age = steps + gap.size, age + 1
            log_reverted += self.poisson_tilts[original] * self.process.leap(rng, state, gap)
        return Tally.of_logs(np.concatenate(log_weights), steps=steps).assuming(skewed=True)

    def _progress(self, log_m: Floats, original: Ints, gap: Floats) -> Floats:
        """Return the share of paths that would revert from here, for each tilt."""
        # Most thresholds on M are near 1, where it ends.
        deepest = np.log1p(1 + self.decay_rates * self.level / self.depths)
        depth = np.log1p(np.maximum(-log_m, 0) / self.depths)
        by_m = np.maximum(1 - depth / deepest, 0)
        rises_to_go = gap / np.maximum(self.burst_rises[original], 1e-9)
        by_burst = np.clip((_FARTHEST - rises_to_go) / (_FARTHEST - _NEAREST), 0, 1)
        return _SHARE_REVERTING_BY_M * by_m + _SHARE_REVERTING_BY_BURST * by_burst[:, None]


def _depth(tilt: Tilt) -> float:
    """Return −log M one decay length below the level, in the calmest state to outrun the drain."""
    intensities = tilt.arrivals.intensities[tilt.states]
    return 1 - float(tilt.log_eigenvector[intensities >= min(1, intensities.max())].min())


def _poisson_decay_rates(intensities: Floats) -> Floats:
    """Return the positive root of λ(e^θ − 1) = θ for each intensity, or 0 where none helps."""
    rates = np.zeros(intensities.size)
    has_root = (intensities > 1e-100) & (intensities < 0.999)
    loads = intensities[has_root]
    roots = -special.lambertw(-loads * np.exp(-loads), k=-1).real - loads
    # The density of a reverted path takes the root as exact, so polish it by a Newton step.
    rates[has_root] = roots - (loads * np.expm1(roots) - roots) / (loads * np.exp(roots) - 1)
    return rates
