"""The flow method: fit a proposal, audit it on a pilot run, and sample from it (chapter 14).

`fitting` tilts the arcs by the traffic of shortest paths and `fire` turns draws into unbiased
terms. On a short network a pilot run then corrects each arc's hazard rate; on a long one it
sizes the independent repeats. Either way it tells ``auto`` whether to trust the method.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core._estimate import Estimate
from rarelib.core._laws import tail_function
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._skewed import SkewedTally
from rarelib.core._tally import Repeats, Tally
from rarelib.core._types import Floats
from rarelib.models._networks.cells import Cells, Proposal, sums_from
from rarelib.models._networks.fire import Fire, plan_stages
from rarelib.models._networks.fitting import Fit, fit_flow
from rarelib.models._networks.jumps import Jumps, worth_keeping
from rarelib.models._networks.network import Network
from rarelib.models._networks.sampling import (
    batch_size,
    default_size,
    log_moments,
    moments_of_sum,
    on_enough_cells,
)

_WORST_VARIANCE = 500.0  # of one term, relative; a pilot run cannot vouch for more
_WORST_WITH_REPEATS = 2000.0  # the spread of the repeats is a second audit
_PILOT_ROUNDS, _LARGEST_PILOT = 8, 2**14
_PILOT_WORTH, _FITTING_WORTH = 250, 150  # effective sample sizes
_PRIOR_EVENTS, _BANDWIDTH = 10.0, 0.5
_FEWEST_REPEATS, _DEFAULT_REPEATS = 20, 40
_LARGEST_BATCH = 2**24  # arcs times samples, at about 40 bytes each


@dataclass(frozen=True)
class Tuned:
    """A sampler, and what a pilot run saw of the probability and of one term's variance."""

    fires: Sequence[Fire]  # their terms add up
    fit: Fit
    log_value: float
    variance: float

    @property
    def cells(self) -> Cells:
        return self.fires[0].proposal.cells

    @property
    def resamples(self) -> bool:
        return any(fire.stages for fire in self.fires)

    @property
    def trusted(self) -> bool:
        limit = _WORST_WITH_REPEATS if self.resamples else _WORST_VARIANCE
        return self.fit.reached and self.variance <= limit

    @property
    def details(self) -> dict[str, Any]:
        stretch = self.cells.stretch(self.fit.mass)
        return {"tilt": self.fit.strength, "flow": self.fit.usage, "stretch": stretch}


def tune(run: Run, network: Network, threshold: float) -> Tuned:
    """Fit and audit a sampler."""
    tune_on = partial(_tune_on, run, network)
    return on_enough_cells(run, network, network.shortest_path, threshold, tune_on)


def flow_tail(run: Run, tuned: Tuned) -> Estimate:
    """Run a tuned sampler."""
    fires, arcs = tuned.fires, len(tuned.fit.mass)
    estimate = partial(
        run.estimate,
        method="flow",
        details=tuned.details,
        warnings=tuned.cells.doubts(tuned.fit.mass, tuned.trusted),
        bounds=PROBABILITY,
    )
    if not tuned.resamples:
        return estimate(
            partial(_independent, fires),
            chunk_size=batch_size(arcs),
            first_chunk=min(2048, batch_size(arcs)),
            default_n=default_size(tuned.variance),
        )
    size = _repeat_size(tuned.variance, arcs, run.n)
    together = next(k for k in (10, 5, 2, 1) if k == 1 or k * size <= 2 * batch_size(arcs))
    return estimate(
        partial(_repeats, fires, together),
        chunk_size=together * size,
        whole_chunks=_FEWEST_REPEATS // together,
        default_n=_DEFAULT_REPEATS * size,
    )


def _log_terms(
    fires: Sequence[Fire], rng: np.random.Generator, size: int, repeats: int = 1
) -> Floats:
    return reduce(np.logaddexp, (fire.burn(rng, size, repeats).log_terms for fire in fires))


def _independent(fires: Sequence[Fire], rng: np.random.Generator, size: int) -> SkewedTally:
    return SkewedTally.of_logs(_log_terms(fires, rng, size))


def _repeats(fires: Sequence[Fire], repeats: int, rng: np.random.Generator, size: int) -> Repeats:
    log_terms = _log_terms(fires, rng, size, repeats).reshape(repeats, -1)
    log_means = special.logsumexp(log_terms, axis=1, b=repeats / size)
    return Repeats(Tally.of_logs(log_means), size, fewest=_FEWEST_REPEATS)


def _repeat_size(variance: float, arcs: int, n: int | None) -> int:
    """Enough samples that a repeat is nearly normal, if ``n`` and the memory allow."""
    size = np.clip(12 * variance, 256, max(_LARGEST_BATCH // arcs, 512))
    if n is None:
        return int(size)
    repeats = _FEWEST_REPEATS * max(n // (_FEWEST_REPEATS * size), 1)
    return max(math.ceil(n / repeats), 128)


def _tune_on(run: Run, network: Network, cells: Cells) -> Tuned:
    graph = network._graph
    fit = fit_flow(run, graph, cells)
    last = [link.arc for link in graph.links if link.head == graph.size - 1]
    exits = {arc: tail_function(network.laws[arc]) for arc in last}
    fire = Fire(graph, exits, Proposal(cells, fit.mass), plan_stages(graph, fit))
    tuned = Tuned([fire], fit, *_audit(run, fire)) if fire.stages else _refined(run, fire, fit)
    jumps = Jumps.find(cells, fit.strength * fit.usage)
    return _with_small_delays(run, network, tuned, jumps) if jumps else tuned


def _audit(run: Run, fire: Fire) -> tuple[float, float]:
    """Return the log of the terms' mean in a pilot run, and their relative variance."""
    size = min(1024 if fire.stages else 4096, _LARGEST_BATCH // len(fire.proposal.mass))
    burn = fire.burn(run.generator(), size)
    log_value, variance = log_moments(burn.log_terms)
    # Shared ancestors about double the variance that the resampling steps display.
    return log_value, 2 * (variance + burn.unevenness) if fire.stages else variance


def _with_small_delays(run: Run, network: Network, tuned: Tuned, jumps: Jumps) -> Tuned:
    """Add the proposals of `jumps` that a pilot run finds of use."""
    fires, cells, tilts = list(tuned.fires), tuned.cells, None
    if without := jumps.forbidden(network.shortest_path):
        fit = fit_flow(run, network._graph, without)
        tilts, stages = fit.strength * fit.usage, plan_stages(network._graph, fit)
        fires.append(replace(fires[0], proposal=Proposal(cells, fit.mass), stages=stages))
    # These do not resample, which at a stronger tilt would keep only the samples that jumped.
    fires += [
        replace(fires[0], proposal=Proposal(cells, cells.weighted(exponents)), stages=())
        for exponents in jumps.variations(tilts)
    ]
    audits = [_audit(run, fire) for fire in _as_rivals(fires)]
    kept = worth_keeping([log_part for log_part, _ in audits])
    if len(kept) == 1:
        return tuned
    fires = _as_rivals([fires[k] for k in kept])
    return Tuned(fires, tuned.fit, *moments_of_sum([audits[k] for k in kept]))


def _as_rivals(fires: Sequence[Fire]) -> list[Fire]:
    return [
        replace(fire, rivals=[other.proposal for other in fires if other is not fire])
        for fire in fires
    ]


def _refined(run: Run, fire: Fire, fit: Fit) -> Tuned:
    """Correct the hazard rates on pilot runs, until their terms are even enough."""
    cells = fire.proposal.cells
    size, largest = 2048, min(_LARGEST_PILOT, 2 * _LARGEST_BATCH // len(fit.mass))
    variances = []
    for _ in range(_PILOT_ROUNDS):
        log_terms, places = _pilot(run, fire, size)
        log_value, variance = log_moments(log_terms)
        variances.append(variance)
        if not math.isfinite(variance) or cells.too_short_for(log_value):
            break
        mass = _refit(fire.proposal, places, _tempered(log_terms))
        fire = replace(fire, proposal=Proposal(cells, mass))
        worth = size / (1 + variance)
        if worth > _PILOT_WORTH or run.out_of_time:
            return Tuned([fire], fit, log_value, variance)
        size = int(min(1.5 * _PILOT_WORTH * size / worth, 2 * size, largest))
    # Degenerate weights look even now and then, so one good round does not clear them.
    return Tuned([fire], fit, log_value, max(variances[-3:]))


def _pilot(run: Run, fire: Fire, size: int) -> tuple[Floats, dict[int, NDArray[np.int16]]]:
    """Return log terms and, for each arc, its cell or, if unseen, ``~`` the first it may be in."""
    rng, cells = run.generator(), fire.proposal.cells
    batches = math.ceil(size / batch_size(len(cells.middle)))
    log_terms, places = [], defaultdict(list)
    for _ in range(batches):
        burn = fire.burn(rng, size // batches)
        log_terms.append(burn.log_terms)
        for arc, age in burn.ages:
            cell, unseen = burn.draws[arc].cell, cells.first_unseen(arc, age)
            places[arc].append(np.where(cell < unseen, cell, ~unseen).astype(np.int16))
        if run.out_of_time:
            break
    return np.concatenate(log_terms), {arc: np.concatenate(parts) for arc, parts in places.items()}


def _tempered(log_terms: Floats) -> Floats:
    """Return weights that sum to their effective number, flattened until that is enough to fit."""
    for power in 0.8 ** np.arange(20):
        weights = special.softmax(power * log_terms)
        if weights @ weights < 1 / _FITTING_WORTH:
            break
    return np.asarray(weights / (weights @ weights))


def _refit(proposal: Proposal, places: dict[int, NDArray[np.int16]], weights: Floats) -> Floats:
    """Multiply each arc's hazard by the smoothed ratio of observed to expected endings.

    This is the cross-entropy update for censored lengths. Imaginary events in both counts
    leave the hazard alone wherever the pilot saw little.
    """
    count = proposal.cells.scores.size
    seen = np.zeros((len(proposal.mass), 2 * count))
    for arc, place in places.items():
        seen[arc] = np.bincount(place + count, weights, 2 * count)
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
