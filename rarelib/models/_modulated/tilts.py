"""The conjugate change of measure, for the whole chain and for its calmer parts (chapter 10).

With time in units of the drain rate, let A(θ) = Q + diag((e^θ − 1)λ) − θI. The decay rate γ is
the positive θ at which the dominant eigenvalue of A(θ) is zero, and h is its eigenvector. Then
h(X_t) exp(γ(N_t − t)) is a martingale, and tilting by it gives another modulated process, with
intensities e^γ λ and switching rates q_ij h_j / h_i, that crosses every level.

The same holds for a part of the state space, if the martingale drops to zero when the chain leaves
it. A part's tilt produces the crossings that happen without a burst, which the tilt of the whole
chain misses when bursts are rare and the level is low.

The change of measure is that of Asmussen (1989) and of Lehtonen and Nyrhinen (1992).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from rarelib.core import Floats, Ints
from rarelib.core._run import Run, check_time
from rarelib.models._modulated.arrivals import ModulatedArrivals, SwitchRates, stationary_law

_MOST_STEPS_A_PATH = 200_000  # about ten seconds for the smallest chunk
_MOST_PARTS = 7  # every step of every path pays for each
_MOST_CUTS = 24  # bounds the set-up where h spans hundreds of orders of magnitude
_CUT_SPACING = math.log(3)  # of log h; within this factor the weights are even enough
_LOG_NEGLIGIBLE = math.log(1e-4)  # a part that adds less is lost in any error bar


@dataclass(frozen=True)
class Tilt:
    """The conjugate process that stays within ``states``. The largest entry of h is 1."""

    arrivals: ModulatedArrivals
    states: Ints
    decay_rate: float
    log_eigenvector: Floats

    @property
    def intensities(self) -> Floats:
        return math.exp(self.decay_rate) * self.arrivals.intensities[self.states]

    @cached_property
    def jumps(self) -> SwitchRates:
        jumps = _within(self.arrivals, self.states).tocoo()
        jumps.data = _rescaled(jumps, self.log_eigenvector)
        return jumps.tocsr()

    @cached_property
    def log_start_weights(self) -> Floats:
        """The logarithm of P(X_0 = i) h_i, in proportion to which the first state is drawn."""
        with np.errstate(divide="ignore"):
            return np.log(self.arrivals.start[self.states]) + self.log_eigenvector

    @property
    def start(self) -> Floats:
        return special.softmax(self.log_start_weights)

    @property
    def log_mean_start(self) -> float:
        return float(special.logsumexp(self.log_start_weights))

    def log_size(self, level: float) -> float:
        """Roughly, the log probability of crossing within ``states``, where h is largest."""
        overshoot = -math.expm1(-self.decay_rate) / self.decay_rate
        return self.log_mean_start - self.decay_rate * level + math.log(overshoot)


def conjugate_tilt(arrivals: ModulatedArrivals) -> Tilt:
    states = np.arange(len(arrivals.intensities))
    tilt = _tilt_of(arrivals, states, np.zeros(states.size), math.inf)
    if tilt is None:
        raise ValueError(
            "The decay rate is lost in round-off: the mean intensity is too close to drain_rate, "
            "or the rates in generator and intensities span too many orders of magnitude."
        )
    return tilt


def calmer_tilts(whole: Tilt, level: float, run: Run) -> tuple[list[Tilt], bool]:
    """Return the tilts of the nested parts {h ≤ cut} that matter, and whether all were tried.

    The search may take a third of ``max_seconds``. The estimate is unbiased without the rest.
    """
    arrivals, log_h = whole.arrivals, whole.log_eigenvector
    spacing = max(_CUT_SPACING, -log_h.min() / _MOST_CUTS)
    tilts, seen, log_largest = [], set(), whole.log_size(level)
    cuts = np.arange(-spacing, log_h.min() - spacing, -spacing)
    calms = (np.flatnonzero(log_h <= cut + 1e-9) for cut in cuts)
    late = False
    for calm, states in ((low, part) for low in calms for part in _classes(arrivals, low)):
        if states.tobytes() in seen or not arrivals.intensities[states].any():
            continue
        if late := run.seconds > run.max_seconds / 3:
            break
        seen.add(states.tobytes())
        # A part that decays faster than this adds nothing to what the others have found.
        fastest = -(log_largest + _LOG_NEGLIGIBLE) / level
        if tilt := _tilt_of(arrivals, states, log_h[states], fastest):
            tilts.append(_with_approaches(tilt, calm))
            log_largest = max(log_largest, tilts[-1].log_size(level))
    tilts.sort(key=lambda tilt: -tilt.log_size(level))
    mattering = [tilt for tilt in tilts if tilt.log_size(level) > log_largest + _LOG_NEGLIGIBLE]
    return mattering[:_MOST_PARTS], not late


def rest_of_burst(arrivals: ModulatedArrivals) -> Floats:
    """Return the mean rise, from each state, until the arrivals stop outrunning the drain."""
    rises, busy = np.zeros(len(arrivals.intensities)), np.flatnonzero(arrivals.intensities > 1)
    rises[busy] = _solve_within(arrivals, busy, 0.0, arrivals.intensities[busy] - 1)
    return np.where(np.isfinite(rises) & (rises > 0), rises, 0.0)


def path_steps(
    process: ModulatedArrivals | Tilt,
    distance: float,
    decay_rate: float,
) -> float:
    """Return the typical steps of a path that has ``distance`` to travel, if within the limit."""
    jumps, intensities = process.jumps.tocoo(), process.intensities
    law, leaving = stationary_law(jumps), jumps.sum(axis=1)
    intensity = float(law @ intensities)
    speed = max(abs(intensity - 1), 1e-300)
    switches_a_unit = float(law @ leaving) / speed

    # The switches made before the chain settles, and the ground lost meanwhile, solve Poisson's
    # equation. Without them a chain that dithers before a long burst would look cheap. An exit
    # from the likeliest state makes the solution unique.
    excess = leaving - switches_a_unit * (intensities - 1) * math.copysign(1, intensity - 1)
    leaving[law.argmax()] += 1 + leaving.max()
    check_time()
    settling = max(0.0, float((process.start - law) @ _linear(jumps, jumps.data, leaving, excess)))

    def steps(distance: float) -> float:
        return 1 + switches_a_unit * distance + intensity * math.log(2 + distance) / speed

    # A path that first goes the wrong way does so by about 1/γ, and a chunk waits for it.
    longest = steps(distance + 1 + 4 / decay_rate) + 4 * settling
    if not longest <= _MOST_STEPS_A_PATH:
        raise ValueError(
            f"A path could take about {longest:.2g} steps, beyond the limit of "
            f"{_MOST_STEPS_A_PATH:,}: the level is too high for a chain that switches so often, or "
            "the mean intensity is too close to drain_rate. Try rl.exact.mmpp_crossing."
        )
    return steps(distance + 1) + settling


def _classes(arrivals: ModulatedArrivals, states: Ints) -> Iterator[Ints]:
    count, labels = csgraph.connected_components(_within(arrivals, states), connection="strong")
    return (states[labels == label] for label in range(count))


def _tilt_of(
    arrivals: ModulatedArrivals,
    states: Ints,
    log_h: Floats,
    most: float,
) -> Tilt | None:
    """Find the decay rate and eigenvector of a class of states, unless the rate exceeds ``most``.

    θ is below the root exactly when −A(θ)y = h has a positive solution, so bisection needs no
    eigenvalue. Each such y is also a step of inverse iteration, so it becomes the next h.
    """
    jumps, intensities = _within(arrivals, states).tocoo(), arrivals.intensities[states]
    leaving = arrivals.leaving[states]

    def diagonal(theta: float) -> Floats:
        return leaving - (math.expm1(theta) * intensities - theta)

    def gain(theta: float) -> Floats:
        check_time()
        return _linear(jumps, _rescaled(jumps, log_h), diagonal(theta), np.ones(states.size))

    # The dominant eigenvalue is at least each diagonal entry, and this θ makes one positive.
    busy = intensities > 0
    bounds = 2 * np.log1p((1 + leaving[busy]) / intensities[busy]) + 2
    low, high = 0.0, float(bounds.min())
    if most < high and (gain(most) > 0).all():
        return None
    step = 0.5
    for _ in range(400):  # a guard; bisection alone takes about 55
        theta = low + step * (high - low)
        if not low < theta < high:
            break
        factors = gain(theta)
        if not np.isfinite(factors).all():
            step /= 4  # h changes too much for one step: approach more slowly
        elif (factors > 0).all():
            low, step, log_h = theta, 0.5, log_h + np.log(factors / factors.max())
        else:
            high, step = theta, 0.5
    for _ in range(2):
        factors = np.abs(gain(low))
        if np.isfinite(factors).all() and factors.all():
            log_h = log_h + np.log(factors / factors.max())

    moving = np.bincount(jumps.row, _rescaled(jumps, log_h), states.size)
    if low == 0 or (np.abs(moving - diagonal(low)) > 1e-9 * (moving + leaving + low)).any():
        return None
    return Tilt(arrivals, states, low, log_h - log_h.max())


def _with_approaches(tilt: Tilt, calm: Ints) -> Tilt:
    """Extend a class's tilt to the calm states that lead to it, so that paths may start there."""
    arrivals, inside = tilt.arrivals, np.isin(calm, tilt.states)
    backwards = _within(arrivals, calm).T
    leading = csgraph.breadth_first_order(backwards, inside.argmax(), return_predecessors=False)
    approaches = np.setdiff1d(calm[leading], tilt.states)
    if not approaches.size:
        return tilt
    entering = arrivals.jumps[approaches][:, tilt.states] @ np.exp(tilt.log_eigenvector)
    h = _solve_within(arrivals, approaches, tilt.decay_rate, entering)
    if not ((h > 0) & np.isfinite(h)).all():  # crossing is easier there, and they have their tilt
        return tilt
    log_h = np.concatenate([tilt.log_eigenvector, np.log(h)])
    states = np.concatenate([tilt.states, approaches])
    return Tilt(arrivals, states, tilt.decay_rate, log_h - log_h.max())


def _solve_within(arrivals: ModulatedArrivals, states: Ints, theta: float, right: Floats) -> Floats:
    """Solve −A(θ)y = ``right`` on these states."""
    jumps = _within(arrivals, states).tocoo()
    growth = math.expm1(theta) * arrivals.intensities[states] - theta
    return _linear(jumps, jumps.data, arrivals.leaving[states] - growth, right)


def _linear(pattern: SwitchRates, rates: Floats, diagonal: Floats, right: Floats) -> Floats:
    """Solve (diagonal − rates) y = ``right``, with the rates where ``pattern`` has its entries.

    A singular matrix gives zeros.
    """
    size = diagonal.size
    try:
        # Sparse factors win for a large chain with few transitions, such as a birth and death one.
        if size > 100 and rates.size < 0.02 * size**2:
            places = [np.append(axis, np.arange(size)) for axis in pattern.coords]
            matrix = sparse.csc_array((np.append(-rates, diagonal), places))
            return np.asarray(splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(right))
        matrix = np.diag(diagonal)
        matrix[pattern.coords] = -rates
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    except (linalg.LinAlgError, RuntimeError):
        return np.zeros(size)


def _within(arrivals: ModulatedArrivals, states: Ints) -> SwitchRates:
    return arrivals.jumps[states][:, states]


def _rescaled(jumps: SwitchRates, log_h: Floats) -> Floats:
    """Return the rates q_ij h_j / h_i, which stay moderate even where h itself would not."""
    return np.asarray(jumps.data * np.exp(log_h[jumps.col] - log_h[jumps.row]))
