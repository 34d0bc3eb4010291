"""`price`: the Monte Carlo price of an option (chapter 6).

A price is the mean of the discounted payoff under the risk-neutral measure; read `contracts` first.
The textbook methods apply chapters 3 to 5 to it. The geometric control is Kemna and Vorst's (1990),
the optimal drift with strata Glasserman, Heidelberger and Shahabuddin's (1999), and the principal
components Acworth, Broadie and Glasserman's (1998).

``"conditional-sobol"`` is this book's own combination of what wins:

1. Price the option that is out of the money; parity gives the other, as a control would.
2. Integrate the direction of the optimal drift exactly. That removes the rarity and the kink.
3. What is left is smooth, and its logarithm nearly quadratic. Draw the remaining normals from
   the Gaussian law that this quadratic suggests, so that the weights cancel it.
4. Take those normals from Sobol nets, the most curved directions first.

Step 2 goes back to Curran (1994). Along a direction in which every price rises, the average in
strikes is Σ exp(offsets + slopes z), an increasing function of one standard normal z. It passes 1
at a single point z*, and a call's expected payoff is a sum of Black–Scholes terms,

    Σ exp(offsets + slopes² / 2) Φ(slopes - z*) - Φ(-z*).

Written with Mills' ratio R(x) = Φ(-x) / φ(x), that is φ(z*) [Σ s R(z* - slopes) - R(z*)], with
s the terms of the average at z*. The factor that underflows is then out in front.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate, from_scaled
from rarelib.core._run import BudgetSpent, Plan, Run, estimator
from rarelib.core._tally import Tally
from rarelib.methods._control_variates import Correction, controlled_chunk
from rarelib.methods._quasi_monte_carlo import sobol_estimate
from rarelib.methods._stratified_sampling import Design
from rarelib.models._options.contracts import (
    BlackScholes,
    Option,
    Paths,
    check_contract,
    growth_of,
    sign_of,
)

_NOT_NEGATIVE = (0.0, math.inf)
_LEAST_DEVIATION = 1e-9  # of the log average; below it the average counts as certain
_DEEPEST = 1000.0  # standard deviations from the money; beyond it, so does exercise
_DIAGONALISING_SECONDS = 3e-10  # for each cube of the number of fixings
# Finer wiggles of a path hardly move its average, and aiming at them would cost fixings² a path.
_MOST_DIRECTIONS = 64
# The proposal's variances are 1 / (1 - curvature). Below 1/2 the weights' variance would be
# infinite, and a very wide proposal follows the quadratic further than it holds.
_CURVATURES = (-0.5, 0.8)
_MOST_NEWTON_STEPS = 100  # a guard; three or four are usual
_TOLERANCE = 1e-7  # the payoff vanishes at the crossing, so this error enters squared


@estimator
def price(
    option: Option,
    market: BlackScholes,
    *,
    method: str = "auto",
    strata: int | ArrayLike | None = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the price of a European or Asian option.

    Parameters
    ----------
    option : EuropeanOption or AsianOption
        The contract.
    market : BlackScholes
        The model of the underlying asset.
    method : str
        ``"auto"`` uses the closed form where there is one, and else ``"conditional-sobol"``.

        - ``"crude"`` averages the payoffs of independent paths.
        - ``"underlying-control"`` uses the last price as a control variate.
        - ``"geometric-control"`` uses the option on the geometric average.
        - ``"stratified"`` stratifies the last price and fills in a Brownian bridge.
        - ``"shifted-mean"`` adds the drift that moves the mean of the average to the strike.
        - ``"optimal-drift"`` shifts the normals to where payoff times density is greatest.
        - ``"drift-strata"`` does that, and stratifies along the shift.
        - ``"sobol"`` builds paths from principal components and scrambled Sobol points.
        - ``"conditional-sobol"`` integrates along the optimal drift exactly, and over the other
          directions by importance sampling with Sobol points. Its default ``n`` is 32,768.
    strata : int or array, optional
        For the two stratified methods, as in `stratified_sampling`.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The Sobol methods round ``n`` up to a whole number of nets.

    Examples
    --------
    >>> import rarelib as rl
    >>> market = rl.BlackScholes(spot=50, rate=0.05, volatility=0.3)
    >>> round(rl.price(rl.AsianOption(50, 1, 64), market, rng=1).value, 3)
    4.022
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", *_METHODS])
    check_contract(option, market)
    if strata is not None and method not in ("stratified", "drift-strata"):
        raise ValueError(
            f"strata has no effect on method={method!r}; use 'stratified' or 'drift-strata'."
        )
    if (certain := _without_simulation(run, option, market)) is not None:
        return certain
    paths = Paths.of(option, market)
    method = "conditional-sobol" if method == "auto" else method
    if paths.geometric and method in ("geometric-control", "conditional-sobol"):
        # The control is the payoff itself, and the one direction is all that matters.
        return _closed_form(run, paths, _log_geometric_price(paths))
    # Nothing can interrupt the search for the principal components.
    set_up = _DIAGONALISING_SECONDS * paths.dimension**3
    if method == "sobol" and set_up > max(run.max_seconds, 1) / 2:
        reason = f"max_seconds={run.max_seconds:g} is too short to set up so many fixings."
        raise BudgetSpent(reason)
    estimate = _METHODS[method](run, paths, *(() if strata is None else (strata,)))
    return run.finish(estimate, method=method, bounds=_NOT_NEGATIVE) if estimate.n else estimate


def _conditional_sobol(run: Run, paths: Paths) -> Estimate:
    problem = _Conditioned.of(paths)
    if (dimension := problem.means.size) == 0:
        _, log_prices = problem.terms(run.generator(), np.empty((1, 0)))
        return _closed_form(run, paths, float(log_prices[0]))
    estimate = sobol_estimate(
        run, problem.terms, dimension, paths.dimension, repeats=32, default_n=2**15, smooth=True
    )
    # A distant call has rival ways to pay, which one Gaussian cannot cover.
    deviation = math.sqrt(paths.variances[-1])
    if problem.side > 0 and deviation > 1.5 and deviation * max(problem.crossing, 1.5) > 6:
        estimate = estimate._noting(
            "At so large a volatility a single fixing can carry the average, by paths that this "
            "method seldom draws; the estimate may be too small and its error bar too narrow."
        )
    return _with_round_off(estimate, paths)


def _crude(run: Run, paths: Paths) -> Estimate:
    return _shifted(run, paths, np.zeros(paths.dimension))


def _underlying_control(run: Run, paths: Paths) -> Estimate:
    mean = math.exp(paths.log_unit + paths.medians[-1] + paths.variances[-1] / 2)
    return _controlled(run, paths, partial(_with_last_price, paths), mean)


def _geometric_control(run: Run, paths: Paths) -> Estimate:
    mean = math.exp(_log_geometric_price(paths))
    return _controlled(run, paths, partial(_with_geometric_payoff, paths), mean)


def _last_price_strata(run: Run, paths: Paths, strata: Any = None) -> Estimate:
    # With W(T) held at its stratified value, what the other directions add is a Brownian bridge.
    return _stratified(run, paths, np.zeros(paths.dimension), paths.deviations, strata)


def _shifted_mean(run: Run, paths: Paths) -> Estimate:
    """Shift the normals until the mean of the average equals the strike.

    Each step is shifted in proportion to the number of fixings that it moves. A constant drift
    would spend most of its likelihood ratio on late steps, which hardly count in the average.
    """
    direction = paths.gradient(np.full(paths.dimension, 1 / paths.dimension))
    if paths.geometric:
        median, deviation = paths.log_geometric_law()
        length = -median / deviation**2 - 0.5
    else:
        log_means = paths.medians + paths.variances / 2 - math.log(paths.dimension)
        length = float(_crossing(log_means, np.cumsum(paths.deviations * direction))[0])
    drift = length * direction
    return _shifted(run, paths, drift)._noting(drift=drift)


def _optimal_drift(run: Run, paths: Paths) -> Estimate:
    drift = paths.optimal_drift()
    return _shifted(run, paths, drift)._noting(drift=drift)


def _drift_strata(run: Run, paths: Paths, strata: Any = None) -> Estimate:
    drift = paths.optimal_drift()
    return _stratified(run, paths, drift, paths.sign * drift, strata)._noting(drift=drift)


def _sobol(run: Run, paths: Paths) -> Estimate:
    terms = partial(_sobol_terms, paths, paths.principal_components())
    return sobol_estimate(run, terms, paths.dimension, paths.dimension, repeats=64)


def _plan(paths: Paths) -> Plan:
    # A fixing takes a normal and an exponential, and four arrays of them are alive at once.
    return Plan(cost=2 * paths.dimension, width=4 * paths.dimension)


def _shifted(run: Run, paths: Paths, drift: Floats) -> Estimate:
    return run.estimate(partial(_shifted_chunk, paths, drift), _plan(paths), method="")


def _shifted_chunk(paths: Paths, drift: Floats, rng: np.random.Generator, size: int) -> Tally:
    return Tally.of(*_weighted_payoffs(paths, drift, rng.standard_normal((size, paths.dimension))))


def _weighted_payoffs(paths: Paths, drift: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """Return the payoffs at ``drift + normals``, and the log weights that make them prices."""
    log_ratios = -(normals @ drift) - drift @ drift / 2
    return paths.payoffs(paths.log_prices(normals + drift)), paths.log_unit + log_ratios


def _controlled(run: Run, paths: Paths, simulate: Any, mean: float) -> Estimate:
    chunk = partial(controlled_chunk, simulate, Correction("linear", np.array([mean])))
    return run.estimate(chunk, _plan(paths), method="")


def _with_last_price(paths: Paths, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
    log_prices = paths.log_prices(rng.standard_normal((size, paths.dimension)))
    unit = math.exp(paths.log_unit)
    return unit * paths.payoffs(log_prices), unit * np.exp(log_prices[:, -1])


def _with_geometric_payoff(
    paths: Paths, rng: np.random.Generator, size: int
) -> tuple[Floats, Floats]:
    log_prices = paths.log_prices(rng.standard_normal((size, paths.dimension)))
    unit = math.exp(paths.log_unit)
    geometric = np.maximum(paths.sign * np.expm1(log_prices.mean(axis=1)), 0.0)
    return unit * paths.payoffs(log_prices), unit * geometric


def _stratified(run: Run, paths: Paths, drift: Floats, direction: Floats, strata: Any) -> Estimate:
    terms = partial(_stratified_terms, paths, drift, direction / np.linalg.norm(direction))
    design = Design.of(run, terms, strata)
    design.require_draws(run)
    return design.estimate(run, design.probabilities, method="")


def _stratified_terms(
    paths: Paths, drift: Floats, direction: Floats, rng: np.random.Generator, uniforms: Floats
) -> tuple[Floats, Floats]:
    """Draw normals, and replace their component along ``direction`` by a stratified one."""
    blocks = []
    for block in np.array_split(uniforms, -(-uniforms.size // _plan(paths).chunk)):
        normals = rng.standard_normal((block.size, paths.dimension))
        normals += np.outer(special.ndtri(block) - normals @ direction, direction)
        blocks.append(_weighted_payoffs(paths, drift, normals))
    payoffs, log_weights = np.concatenate(blocks, axis=1)
    return payoffs, log_weights


def _sobol_terms(
    paths: Paths, components: Floats, _: np.random.Generator, uniforms: Floats
) -> tuple[Floats, Floats]:
    payoffs = paths.payoffs(paths.medians + special.ndtri(uniforms) @ components)
    return payoffs, np.full(payoffs.size, paths.log_unit)


_METHODS: dict[str, Callable[..., Estimate]] = {
    "crude": _crude,
    "underlying-control": _underlying_control,
    "geometric-control": _geometric_control,
    "stratified": _last_price_strata,
    "shifted-mean": _shifted_mean,
    "optimal-drift": _optimal_drift,
    "drift-strata": _drift_strata,
    "sobol": _sobol,
    "conditional-sobol": _conditional_sobol,
}


@dataclass(frozen=True)
class _Conditioned:
    """The price given all normals but one, as a function of independent uniforms."""

    paths: Paths
    directions: Floats  # (1 + dimension, fixings), orthonormal; the first is integrated out
    moves: Floats  # likewise: how the log prices move along each
    means: Floats  # (dimension,): the proposal for all but the first
    scales: Floats
    crossing: float
    side: int  # the sign of the option that is simulated
    log_parity: float  # what the option asked for is worth beyond that one

    @classmethod
    def of(cls, paths: Paths) -> Self:
        gain, moving = paths.mean_gain(), paths.deviations > 0
        side = -1 if gain > 0 else 1
        # Every price rises along the first direction. The others move slow waves of prices.
        rising = side * replace(paths, sign=side).optimal_drift()
        phases = np.pi * (np.arange(moving.sum()) + 0.5) / moving.sum()
        waves = np.zeros((min(phases.size, _MOST_DIRECTIONS), paths.dimension))
        waves[:, moving] = np.cos(np.outer(np.arange(len(waves)), phases))
        spanning = np.array([rising, *map(paths.gradient, waves[1:])])
        directions = np.zeros_like(waves)
        directions[:, moving] = np.linalg.qr(spanning[:, moving].T)[0].T
        directions[0] = rising / np.linalg.norm(rising)
        moves = np.cumsum(paths.deviations * directions, axis=1)
        slopes, loadings = moves[0], moves[1:]

        # The gradient and the Hessian of the log expected payoff along those others.
        point, terms = _crossing(paths.medians - np.log(paths.dimension), slopes)
        deltas = side * terms * _mills_ratio(side * (point - slopes))
        payoff = deltas.sum() - side * _mills_ratio(np.array(side * point))
        gradient, kink = loadings @ deltas / payoff, loadings @ terms
        hessian = (loadings * deltas) @ loadings.T + np.outer(kink, kink) / (terms @ slopes)
        curvatures, axes = np.linalg.eigh(hessian / payoff - np.outer(gradient, gradient))

        order = np.argsort(-np.abs(curvatures))
        axes = axes.T[order]
        axes *= np.where(axes @ loadings[:, -1:] < 0, -1, 1)  # an eigenvector's sign is arbitrary
        directions[1:], moves[1:] = axes @ directions[1:], axes @ loadings
        variances = 1 / (1 - np.clip(curvatures[order], *_CURVATURES))
        means, scales = variances * (axes @ gradient), np.sqrt(variances)
        log_parity = _log_positive_part(paths.sign * gain)
        return cls(paths, directions, moves, means, scales, float(point), side, log_parity)

    def terms(self, rng: np.random.Generator, uniforms: Floats) -> tuple[Floats, Floats]:
        """Map uniforms (size, dimension), which it overwrites, to ones and log unbiased prices."""
        paths, normals = self.paths, special.ndtri(uniforms, out=uniforms)
        log_ratios = np.vecdot(normals, normals) / 2 + np.log(self.scales).sum()
        normals *= self.scales
        normals += self.means
        log_ratios -= np.vecdot(normals, normals) / 2
        # All the work is done in these. Many arrays would each be fetched from the operating
        # system afresh, for which threads have to queue.
        offsets, work = np.empty((2, len(normals), paths.dimension))
        if len(self.directions) == np.count_nonzero(paths.deviations):
            np.matmul(normals, self.moves[1:], out=offsets)
        else:  # draw a whole path, and replace its components along the directions
            along = rng.standard_normal(out=work) @ self.directions.T
            along[:, 1:] -= normals
            np.cumsum(np.multiply(work, paths.deviations, out=work), axis=1, out=offsets)
            offsets -= np.matmul(along, self.moves, out=work)
        offsets += paths.medians - np.log(paths.dimension)
        points, terms = _crossing(offsets, self.moves[0], self.crossing, out=work)
        logs = _log_expected_payoffs(points, terms, self.moves[0], self.side, offsets) + log_ratios
        return np.ones(len(normals)), paths.log_unit + np.logaddexp(logs, self.log_parity)


def _crossing(
    offsets: Floats, slopes: Floats, start: float | None = None, out: Floats | None = None
) -> tuple[Floats, Floats]:
    """Solve Σ exp(offsets + slopes z) = 1 over the last axis; return z and the terms there.

    The logarithm of the sum is convex, so Newton's method converges from any start. By default
    it starts where the first term reaches 1, from where it descends without overshooting.
    """
    if start is None:
        start = float((-offsets[slopes > 0] / slopes[slopes > 0]).min())
    points = np.full(offsets.shape[:-1], start)
    ones_and_slopes = np.column_stack([np.ones(len(slopes)), slopes])
    for _ in range(_MOST_NEWTON_STEPS):
        terms = np.multiply.outer(points, slopes, out=out)
        terms += offsets
        sums, derivatives = (np.exp(terms, out=terms) @ ones_and_slopes).T
        steps = np.log(sums) * sums / derivatives
        if np.abs(steps).max() * (1 + abs(start)) < _TOLERANCE:
            break
        points -= steps
    return points, terms


def _log_expected_payoffs(
    points: Floats, terms: Floats, slopes: Floats, sign: int, work: Floats | None = None
) -> Floats:
    """Return log E max(sign * (average - 1), 0) for each row, from what `_crossing` found."""
    ratios = np.subtract.outer(sign * points / math.sqrt(2), sign * slopes / math.sqrt(2), out=work)
    received = math.sqrt(math.pi / 2) * np.vecdot(terms, special.erfcx(ratios, out=ratios))
    # The difference is positive, but round-off can hide that where the payoff is negligible.
    difference = np.maximum(sign * (received - _mills_ratio(sign * points)), 1e-300)
    return np.log(difference) - (points**2 + math.log(2 * math.pi)) / 2


def _log_geometric_price(paths: Paths) -> float:
    """Return the log price of the option on the geometric average, by Black's formula."""
    median, deviation = paths.log_geometric_law()
    gain = math.expm1(median + deviation**2 / 2)
    point, slopes = np.array([-median / deviation]), np.array([deviation])
    log_payoff = _log_expected_payoffs(point, np.ones((1, 1)), slopes, -1 if gain > 0 else 1)[0]
    return paths.log_unit + float(np.logaddexp(log_payoff, _log_positive_part(paths.sign * gain)))


def _mills_ratio(x: Floats) -> Floats:
    return math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))


def _log_positive_part(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


def _without_simulation(run: Run, option: Option, market: BlackScholes) -> Estimate | None:
    """Price an option whose exercise is not in doubt: its payoff is linear, or nothing."""
    # A strike of zero cannot be the unit, and the spot serves as well.
    paths = Paths.of(replace(option, strike=option.strike or market.spot), market)
    _, deviation = paths.log_geometric_law()
    if deviation < _LEAST_DEVIATION:
        reason = "the average is certain"
    elif option.strike == 0 or (not paths.geometric and _known_part(paths) >= 1):
        reason = "the average is certain to exceed the strike"
    elif _depth(paths) > _DEEPEST:
        reason = f"the strike is over {_DEEPEST:,.0f} standard deviations from the average"
    else:
        return None
    log_means = growth_of(market) * option.times
    if paths.geometric:
        log_means = log_means.mean(keepdims=True) + (deviation**2 - paths.variances.mean()) / 2
    mean = market.spot * float(np.exp(log_means).mean())
    discount = math.exp(-market.rate * option.maturity)
    answer = run.known(discount * max(0.0, sign_of(option) * (mean - option.strike)), reason)
    if 0 < deviation < _LEAST_DEVIATION:
        # The payoff moves by no more than the average does.
        nearly = from_scaled(answer.value, discount * mean * deviation, n=0)
        return replace(answer, std_error=nearly.std_error, rel_error=nearly.rel_error)
    return answer


def _known_part(paths: Paths) -> float:
    """Return what a fixing today contributes to the arithmetic average, in strikes."""
    return float(np.exp(paths.medians[paths.variances == 0]).sum() / paths.dimension)


def _depth(paths: Paths) -> float:
    """Return a lower bound on the distance from the median path to the strike."""
    if paths.geometric:
        median, deviation = paths.log_geometric_law()
        return abs(median) / deviation
    log_average = np.logaddexp.reduce(paths.medians) - math.log(paths.dimension)
    return float(abs(log_average) / math.sqrt(paths.variances[-1]))


def _closed_form(run: Run, paths: Paths, log_price: float) -> Estimate:
    estimate = _with_round_off(from_scaled(1.0, 0.0, log_price, n=0), paths)
    estimate = estimate._noting(reason="the price has a closed form")
    return run.finish(estimate, method="exact", bounds=_NOT_NEGATIVE)


def _with_round_off(estimate: Estimate, paths: Paths) -> Estimate:
    """Count as error what the formula loses by subtracting two nearly equal terms."""
    _, deviation = paths.log_geometric_law()
    depth = 1 + _depth(paths)
    return estimate._widened(64 * sys.float_info.epsilon * depth * (depth + 1 / deviation))
