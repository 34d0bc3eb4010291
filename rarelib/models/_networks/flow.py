"""The flow method: fit a proposal, audit it on a pilot run, and sample from it (chapter 14).

Cross-entropy asks how long each arc was in the few, unevenly weighted samples that were
longest overall, and the noise in a thousand such answers ruins the proposal. Here every sample
is asked which arcs its shortest path used. Arcs are tilted in proportion to that traffic, which
lengthens the busy ones and moves the traffic, until it settles as it does on congested roads.
One common strength θ is adjusted so that the threshold is exceeded about one time in three.

`censoring` turns draws into unbiased terms. On a short network pilot runs then correct each arc's
hazard rate; on a long one they size the independent repeats. The method is this book's own. The
nearest published ones are those of Rubinstein and Glynn (2009) for likelihood ratios in many
dimensions, and sequential Monte Carlo (Del Moral, 2004).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core import Floats
from rarelib.core._run import BudgetSpent, Plan, Run, check_time
from rarelib.core._tally import Repeats, Tally
from rarelib.models._networks import tuning
from rarelib.models._networks.cells import ArcProposal, Cells, sums_from
from rarelib.models._networks.censoring import FlowSampler, plan_stages
from rarelib.models._networks.network import RandomArcs, batch_size
from rarelib.models._networks.tuning import Audit, Jumps, Tuned

# The fit of the flow
_HIT_RATE = 0.35  # a little under a half, since overshooting costs more than missing
_SAMPLES = 400  # a round; the running average pools several
_MOST_ROUNDS, _SETTLING_ROUNDS = 80, 10  # in all, and after the hit rate has been reached
_MEMORY = 5  # rounds in the running average of the traffic; it grows once θ has settled
_DAMPING = 0.6  # the traffic moves when θ does, so a full step would swing
_BOLDEST = 2.0  # step, relative to the one that normal path lengths would call for
_HAIR = 1e-4  # of a mean delay: enough to break a tie, too little to change a route
# The correction of the hazard rates
_FITTING_ESS = 150  # weights are flattened until their effective size is this
_PRIOR_EVENTS = 10.0  # imagined in each window, so that a handful of real ones moves little
_BANDWIDTH = 0.5  # of a window, in normal scores
# The pilot runs and the repeats
_WORST_VARIANCE = 500.0  # of one term, relative; a pilot run cannot vouch for more
_WORST_WITH_REPEATS = 2000.0  # the spread of the repeats is a second audit
# Pilot runs double up to this size, until one has this effective size; they seldom gain after 8.
_LARGEST_PILOT, _PILOT_ESS, _PILOT_ROUNDS = 2**14, 250, 8
_ROUNDS_WITH_JUMPS = 3  # one proposal for both jumps and small delays is not worth more
_FEWEST_REPEATS = 20  # with fewer, Student's interval is both wide and unreliable


@dataclass(frozen=True)
class FlowFit:
    """The tilted cell probabilities, θ, and the share of shortest paths that use each link."""

    mass: Floats
    strength: float
    flow: Floats
    tilts: Floats  # θ times that share for each random arc, both directions together
    reached: bool


def tune(run: Run, arcs: RandomArcs, threshold: float) -> Tuned:
    """Fit and audit a sampler."""
    return tuning.on_enough_cells(arcs, threshold, partial(_tune_on, run), longest=False)


def _tune_on(run: Run, cells: Cells) -> Tuned:
    fits = [_fit_flow(run, cells)]
    jumps = Jumps.find(cells, fits[0].tilts)
    if jumps and jumps.has_small_delays and (without := jumps.forbidden(longest=False)):
        fits.append(_fit_flow(run, without))
    busy = np.any([fit.flow > 0 for fit in fits], axis=0)
    if 2 * np.count_nonzero(busy) <= busy.size:  # else screening would cost more than it saves
        tuned = _tune_sampler(run, cells, fits, jumps, busy)
        if tuned.trusted or tuning.should_settle(run):
            return tuned
    return _tune_sampler(run, cells, fits, jumps, None)


def _tune_sampler(
    run: Run, cells: Cells, fits: list[FlowFit], jumps: Jumps | None, busy: NDArray[np.bool_] | None
) -> Tuned:
    arcs, fit = cells.arcs, fits[0]
    graph, places = arcs.graph, np.arange(len(fit.flow))
    if busy is not None:
        graph, places = graph.restricted(busy)
    count = max(np.unique(graph.ends[2][graph.ends[2] >= 0]).size, len(fit.mass) // 8, 1)
    first, *others = (
        FlowSampler(
            graph, ArcProposal(cells, f.mass), plan_stages(graph, f.flow[places], f.strength)
        )
        for f in fits
    )

    def audit(sampler: FlowSampler) -> Audit:
        return tuning.audit(run, sampler, count, 1024 if sampler.stages else 4096)

    if jumps:
        # Resampling cannot tell a sample that is one jump short from one that is past. Refitting
        # drifts to one of the places where jumps can happen, so it is kept for the small delays.
        first, rounds = replace(first, stages=()), _ROUNDS_WITH_JUMPS * jumps.has_small_delays
    else:
        rounds = 0 if first.stages else _PILOT_ROUNDS
    first, seen = _refined(run, first, count, rounds) if rounds else (first, audit(first))
    team = [first]
    if jumps:
        variants = jumps.postponed()
        if jumps.has_small_delays:
            variants += jumps.variations(fits[1].tilts if others else None)
        others += [FlowSampler(graph, ArcProposal(cells, cells.weighted(x)), ()) for x in variants]
    if others:
        team, seen = tuning.choose_team([first, *others], audit) or (team, seen)

    resamples = any(member.stages for member in team)
    trusted = fit.reached and seen.variance <= (
        _WORST_WITH_REPEATS if resamples else _WORST_VARIANCE
    )
    plan = tuning.independent_plan(count, seen.variance)
    if resamples:
        plan = _plan_of_repeats(count, seen.variance, run.n)
    return Tuned(
        partial(_repeats, team, plan.block) if resamples else partial(_independent, team),
        plan,
        seen,
        trusted,
        cost=4 * len(team) * count / len(fit.mass),
        details=arcs.details(fit.strength, fit.flow, cells.stretch(fit.mass)),
        warnings=cells.doubts(fit.mass, trusted),
        has_jumps=jumps is not None,
    )


def _fit_flow(run: Run, cells: Cells) -> FlowFit:
    """Alternate between tilting the arcs and counting the shortest paths that cross them."""
    check_time()
    rng, threshold, graph = run.generator(), cells.threshold, cells.arcs.graph
    flow, mass = np.zeros(len(graph.links)), cells.tilted(np.zeros(len(cells.middle)))
    strength, settled, hit_rates = 0.0, 0, []
    for rounds in range(1, _MOST_ROUNDS + 1):
        lengths = cells.rough_lengths(mass, rng, _SAMPLES)
        distance = graph.distances(lengths)
        hit_rates.append(float(np.mean(distance[-1] > threshold)))
        settled += bool(settled or hit_rates[-1] > _HIT_RATE / 2)
        step = max(1 / rounds, 1 / (_MEMORY + settled / 2))
        flow += step * (_traffic(cells, mass, lengths, distance, rng) - flow)
        usage = cells.arcs.usage(flow)

        gain = _DAMPING * _shortfall(np.minimum(distance[-1], 2 * cells.cap), hit_rates[-1], cells)
        strength = _strength_for(cells, usage, float(usage @ cells.means(mass)) + gain, strength)
        mass = cells.tilted(strength * usage)
        if settled > _SETTLING_ROUNDS or tuning.should_settle(run):
            break
    reached = settled > 0 and min(hit_rates[-min(settled, 3) :]) > _HIT_RATE / 10
    if not reached and tuning.should_settle(run):
        raise BudgetSpent(tuning.deadline(run).reason)
    return FlowFit(mass, strength, flow, strength * usage, reached)


def _traffic(
    cells: Cells, mass: Floats, lengths: Floats, distance: Floats, rng: np.random.Generator
) -> Floats:
    """Return the share of the shortest paths that take each link.

    Laws with atoms make many paths tie. If the same one always won, its arcs would be tilted as
    hard as a real bottleneck. So a tie tends to go to the arcs that are least delayed on average.
    """
    if cells.total_delay:
        mean_delays = cells.means(mass) - cells.capped[:, 0]
        lengths = lengths + _HAIR * mean_delays[:, None] * rng.standard_exponential(lengths.shape)
        distance = cells.arcs.graph.distances(lengths)
    return cells.arcs.graph.route(lengths, distance)


def _shortfall(paths: Floats, hit_rate: float, cells: Cells) -> float:
    """Return how much longer the shortest paths should be, to exceed the threshold often enough."""
    level = float(np.quantile(paths, 1 - _HIT_RATE))
    tied = np.count_nonzero(paths == level) > 1
    if hit_rate <= _HIT_RATE / 2 and tied and math.isclose(level, cells.threshold):
        return cells.cap - cells.threshold  # they are at the threshold, not above it
    if not 0 < hit_rate < 1:
        return cells.threshold - level
    # Where paths are either short or blocked, the quantile leaps, and θ would swing with it.
    gap = special.ndtri(_HIT_RATE) - special.ndtri(hit_rate)
    most = _BOLDEST * abs(gap) * np.minimum(paths, cells.cap).std()
    return float(np.clip(cells.threshold - level, -most, most))


def _strength_for(cells: Cells, usage: Floats, goal: float, start: float) -> float:
    """Solve for the θ at which the mean length of the traffic's paths is ``goal``."""
    strength, low, high = start, 0.0, 4 * start + 20 / cells.cap
    used = usage > 0
    log_mass = np.broadcast_to(cells.log_mass, cells.capped.shape)[used]
    lengths, usage = cells.capped[used], usage[used]
    for _ in range(12):
        mass = special.softmax(log_mass + strength * usage[:, None] * lengths, axis=1)
        means = (mass * lengths).sum(axis=1)
        variance = usage**2 @ (mass * (lengths - means[:, None]) ** 2).sum(axis=1)
        shortfall = goal - usage @ means
        if shortfall**2 < 1e-3 * variance or (shortfall <= 0 and strength == 0):
            break
        low, high = (strength, high) if shortfall > 0 else (low, strength)
        newton = max(strength + float(shortfall / (variance + 1e-100 * cells.cap**2)), 0.0)
        strength = newton if low <= newton < high else (low + high) / 2
    return strength


def _log_terms(
    team: Sequence[FlowSampler], rng: np.random.Generator, size: int, repeats: int = 1
) -> Floats:
    return reduce(np.logaddexp, (member.sample(rng, size, repeats).log_terms for member in team))


def _independent(team: Sequence[FlowSampler], rng: np.random.Generator, size: int) -> Tally:
    return Tally.of_logs(_log_terms(team, rng, size)).assuming(skewed=True)


def _repeats(
    team: Sequence[FlowSampler], block: int, rng: np.random.Generator, size: int
) -> Repeats:
    log_terms = _log_terms(team, rng, size, size // block).reshape(-1, block)
    log_means = special.logsumexp(log_terms, axis=1, b=1 / block)
    return Repeats(Tally.of_logs(log_means), size, fewest=_FEWEST_REPEATS)


def _plan_of_repeats(arcs: int, variance: float, n: int | None) -> Plan:
    """Put enough samples in a repeat that it is nearly normal, if ``n`` and the memory allow."""
    size = int(np.clip(12 * variance, 256, max(tuning.LARGEST_BATCH // arcs, 512)))
    if n is not None:
        repeats = _FEWEST_REPEATS * max(n // (_FEWEST_REPEATS * size), 1)
        size = max(math.ceil(n / repeats), 128)
    return Plan(
        cost=6 * arcs,
        width=arcs,
        least=4096,
        most=tuning.LARGEST_BATCH / arcs,
        block=size,
        fewest_blocks=_FEWEST_REPEATS,
        default_n=2 * _FEWEST_REPEATS * size,
    )


def _refined(run: Run, sampler: FlowSampler, arcs: int, rounds: int) -> tuple[FlowSampler, Audit]:
    """Correct the hazard rates on pilot runs, until their terms are even enough."""
    check_time()
    cells, variances = sampler.proposal.cells, []
    size, largest = 2048, min(_LARGEST_PILOT, 2 * tuning.LARGEST_BATCH // arcs)
    for _ in range(rounds):
        log_terms, places = _observe(run, sampler, arcs, size)
        seen = Audit.of(log_terms)
        variances.append(seen.variance)
        if not math.isfinite(seen.variance) or cells.too_short_for(seen.log_value):
            break
        mass = _refit_hazards(sampler.proposal, places, log_terms)
        sampler = replace(sampler, proposal=ArcProposal(cells, mass))
        effective = size / (1 + seen.variance)
        if effective > _PILOT_ESS or tuning.should_settle(run):
            return sampler, seen
        size = int(min(1.5 * _PILOT_ESS * size / effective, 2 * size, largest))
    # Degenerate weights look even now and then, so one good round does not clear them.
    return sampler, seen._replace(variance=max(variances[-3:]))


def _observe(
    run: Run, sampler: FlowSampler, arcs: int, size: int
) -> tuple[Floats, dict[int, NDArray[np.int16]]]:
    """Return log terms and, for each arc, its cell or, if censored, ``~`` the first unseen."""
    rng, batches = run.generator(), math.ceil(size / batch_size(arcs))
    log_terms, places = [], defaultdict(list)
    for _ in range(batches):
        batch = sampler.sample(rng, size // batches)
        log_terms.append(batch.log_terms)
        for arc, first in batch.unseen.items():
            cell = batch.draws[arc].cell
            places[arc].append(np.where(cell < first, cell, ~first))
        if tuning.should_settle(run):
            break
    return np.concatenate(log_terms), {arc: np.concatenate(parts) for arc, parts in places.items()}


def _refit_hazards(
    proposal: ArcProposal, places: dict[int, NDArray[np.int16]], log_terms: Floats
) -> Floats:
    """Multiply each arc's hazard by the smoothed ratio of observed to expected endings.

    This is the cross-entropy update for censored lengths. Imaginary events in both counts
    leave the hazard alone wherever the pilot saw little.
    """
    for power in 0.8 ** np.arange(20):
        weights = special.softmax(power * log_terms)
        if weights @ weights < 1 / _FITTING_ESS:
            break
    weights /= weights @ weights  # so that they count as many events as they are worth
    count = proposal.cells.scores.size
    seen = np.zeros((len(proposal.mass), 2 * count))
    for arc, place in places.items():
        seen[arc] = np.bincount(place.astype(np.intp) + count, weights, 2 * count)
    censored, ended = seen[:, count - 1 :: -1], seen[:, count:]
    mass = np.maximum(proposal.mass, 1e-300)
    hazard = np.minimum(mass / sums_from(mass), 1 - 1e-16)
    expected = hazard * (sums_from(ended + censored) - censored)
    scores = proposal.cells.scores
    kernel = np.exp(-(((scores[:, None] - scores) / _BANDWIDTH) ** 2) / 2)
    factor = (ended @ kernel + _PRIOR_EVENTS) / (expected @ kernel + _PRIOR_EVENTS)
    log_passing = factor * np.log1p(-hazard)
    mass = np.exp(np.cumsum(log_passing, axis=1) - log_passing) * -np.expm1(log_passing)
    return np.asarray(mass / mass.sum(axis=1, keepdims=True))
