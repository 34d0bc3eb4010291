"""What the importance samplers of shortest and of longest paths share (chapter 14).

Both are tuned on tables of quantiles and then *audited*: a pilot run measures the relative
variance of one term, which sizes the main run and tells ``auto`` whether to trust the method.

Both may end as a *team* of proposals, whose terms add up to one estimate. As the tilt grows, an arc
that can fail outright, or has a heavy tail, starts to *jump* while the other lengths have hardly
moved. The threshold is then reached and the fit stops, though small delays may be the likelier
cause. So the fit is repeated with jumps forbidden, and further proposals keep the jumps but vary
the tilt of the small delays, or postpone the jumps. Every sample is shared among the proposals in
proportion to their densities, which keeps the sum of their estimates unbiased: the balance
heuristic of multiple importance sampling (Owen and Zhou, 2000).
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core import Floats
from rarelib.core._run import Deadline, Plan, Run, check_time
from rarelib.core._tally import Summary
from rarelib.models._networks.cells import SHORT_REACH, WIDTH, Cells
from rarelib.models._networks.network import RandomArcs, batch_size

LARGEST_BATCH = 2**24  # arcs times samples, at about 30 bytes each
# The part of max_seconds after which tuning settles for what it has, and after which it gives up.
_SETTLE, _GIVE_UP = 0.4, 0.7
_NEGLIGIBLE = math.log(1e-4)  # a member's share of the estimate, below which it leaves the team
_LEAST_FALL, _LEAST_RISE = 0.3, 1.5  # of the log density, into a valley and out of it
_FEWEST_JUMPS = 0.02  # in a sample, on average; rarer ones have not held the tilt back
_WEAKER = (0.0, 0.5)  # times the fitted tilt
_STRONGER = 1.7 ** np.arange(1, 11)  # steps so close that no tilt between two is far from both
_COST_A_PART, _MOST_PARTS = 3.0, 4  # one sample in e³ = 20 passes a part without a jump
_BETWEEN = (1 / 3, 2 / 3)  # of the way to the tilt without jumps, if there is one


class Audit(NamedTuple):
    """The log of the terms' mean in a pilot run, their relative variance, and the share of hits."""

    log_value: float
    variance: float
    hit_rate: float = math.nan

    @classmethod
    def of(cls, log_terms: Floats) -> Audit:
        if (largest := log_terms.max()) == -np.inf:
            return cls(-math.inf, math.inf, 0.0)
        terms = np.exp(log_terms - largest)
        mean, hit_rate = float(terms.mean()), float(np.mean(log_terms > -np.inf))
        return cls(math.log(mean) + largest, float(terms.var()) / mean**2, hit_rate)


class PathSampler(Protocol):
    """One proposal, and the way from its draws to unbiased terms."""

    def pilot(self, rng: np.random.Generator, size: int) -> tuple[Floats, float | None]:
        """Return log terms and, if they were resampled, the variance that this took out of them."""

    def among(self, team: Sequence[Self]) -> Self:
        """Return a sampler that estimates only this member's share of the probability."""


S = TypeVar("S", bound=PathSampler)


@dataclass(frozen=True)
class Tuned:
    """A method that is ready to run, and what its pilot run saw."""

    simulate: Callable[[np.random.Generator, int], Summary]
    plan: Plan
    audit: Audit
    trusted: bool
    cost: float  # of a term, in draws of crude simulation
    details: Mapping[str, Any]
    warnings: Sequence[str]
    has_jumps: bool


def should_settle(run: Run) -> bool:
    """Whether tuning should skip what is optional, to leave time for the run itself."""
    return run.seconds > _SETTLE * run.max_seconds


def deadline(run: Run) -> Deadline:
    """When to give up tuning, since there would be no time left to use it."""
    reason = f"max_seconds={run.max_seconds:g} left no time to tune a method for rare events."
    return Deadline(time.time() + _GIVE_UP * run.max_seconds - run.seconds, reason)


def on_enough_cells(
    arcs: RandomArcs, threshold: float, tune: Callable[[Cells], Tuned], *, longest: bool
) -> Tuned:
    """Tune a sampler on short tables, and again on long ones if the event is too rare for them."""
    cells = Cells(arcs, threshold, SHORT_REACH)
    if arcs.path_length(cells.longest, longest=longest) > threshold:
        tuned = tune(cells)
        if not cells.too_short_for(tuned.audit.log_value):
            return tuned
    return tune(Cells(arcs, threshold, None))


def independent_plan(arcs: int, variance: float) -> Plan:
    """Plan a run of independent terms, by default enough for about 2%."""
    default_n = int(np.clip(2500 * variance, 50_000, 500_000))
    return Plan(cost=4 * arcs, width=arcs, least=min(batch_size(arcs), 4096), default_n=default_n)


def audit(run: Run, sampler: PathSampler, arcs: int, size: int) -> Audit:
    """Make a pilot run of about ``size`` terms, or of one batch if time is short."""
    check_time()
    # A pass over the arcs has the overhead of a thousand samples, so make few, as memory allows.
    batch = max(batch_size(arcs), min(1024, LARGEST_BATCH // arcs))
    rng, batches = run.generator(), math.ceil(size / batch)
    parts: list[tuple[Floats, float | None]] = []
    while len(parts) < batches and not (parts and should_settle(run)):
        parts.append(sampler.pilot(rng, size // batches))
    seen = Audit.of(np.concatenate([log_terms for log_terms, _ in parts]))
    if hidden := [variance for _, variance in parts if variance is not None]:
        # Shared ancestors about double the variance that the resampling steps display.
        return seen._replace(variance=2 * (seen.variance + float(np.mean(hidden))))
    return seen


def choose_team(
    candidates: Sequence[S], audit_one: Callable[[S], Audit]
) -> tuple[list[S], Audit] | None:
    """Keep the first proposal, which alone can draw everything, and others that add to it.

    Returns None if no other does.
    """
    audits = [audit_one(member.among(candidates)) for member in candidates]
    log_parts, variances, _ = np.array(audits).T
    log_total = float(np.logaddexp.reduce(log_parts))
    useful = log_parts > log_total + _NEGLIGIBLE
    if not useful[1:].any():
        return None
    team = [member for k, member in enumerate(candidates) if k == 0 or useful[k]]
    variance = np.exp(2 * (log_parts[useful] - log_total)) @ variances[useful]
    return [member.among(team) for member in team], Audit(log_total, float(variance))


@dataclass(frozen=True)
class Jumps:
    """The cells beyond a valley in each arc's tilted law, given the fitted ``tilts``."""

    cells: Cells
    tilts: Floats
    beyond: NDArray[np.bool_]

    @classmethod
    def find(cls, cells: Cells, tilts: Floats) -> Jumps | None:
        """Return None unless the tilted arcs often jump."""
        logs = cells.log_mass + cells.exponents(tilts)
        fall = np.maximum.accumulate(logs, axis=1) - logs
        rise = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1] - logs
        rise[fall < _LEAST_FALL] = 0.0
        valley = np.where(rise.max(axis=1) > _LEAST_RISE, rise.argmax(axis=1), logs.shape[1])
        jumps = cls(cells, tilts, np.arange(logs.shape[1]) > valley[:, None])
        return jumps if cells.tilted(tilts)[jumps.beyond].sum() > _FEWEST_JUMPS else None

    @property
    def has_small_delays(self) -> bool:
        """Whether any arc can be late short of a jump; if not, a team has nothing to vary."""
        return bool((self._longest_delays() > self.cells.middle[:, 0]).any())

    def forbidden(self, *, longest: bool) -> Cells | None:
        """Return the cells without jumps, if the threshold can be reached on those."""
        reach = self.cells.arcs.path_length(self._longest_delays(), longest=longest)
        if reach <= self.cells.threshold:
            return None
        cells = copy.copy(self.cells)
        cells.log_mass = np.where(self.beyond, -np.inf, self.cells.log_mass)
        return cells

    def variations(self, tilts_without: Floats | None) -> list[Floats]:
        """Return exponents that keep the chance of a jump, and tilt small delays less or more."""
        ladder = [factor * self.tilts for factor in _WEAKER]
        if tilts_without is None:
            stronger = [factor * self.tilts for factor in _STRONGER]
            # The first three, and more for as long as they lengthen the small delays.
            useful = sum(not self._at_longest(tilts) for tilts in stronger)
            ladder += stronger[: max(useful + 1, 3)]
        else:
            ladder += [self.tilts + share * (tilts_without - self.tilts) for share in _BETWEEN]
        return [self._exponents(tilts) for tilts in ladder]

    def postponed(self) -> list[Floats]:
        """Return exponents that leave the jumps untilted up to some point on the way.

        A late cut counts only in the samples that pass all earlier ones, and the tilt can make
        those very rare. Arcs into the target are not drawn, so they are never in the way.
        """
        graph, exponents = self.cells.arcs.graph, self.cells.exponents(self.tilts)
        tails, heads, arcs = graph.ends
        drawn = (arcs >= 0) & (heads < graph.size - 1)
        place = np.full(len(exponents), graph.size)
        np.minimum.at(place, arcs[drawn], tails[drawn])
        log_passing = np.log(self.cells.weighted(exponents).sum(axis=1, where=~self.beyond) + 1e-9)
        cost = np.bincount(place, -log_passing, graph.size)[: graph.size - 1].cumsum()
        parts = min(int(cost[-1] / _COST_A_PART), _MOST_PARTS)
        ends = np.unique(cost.searchsorted(np.linspace(0, cost[-1], parts + 1)[1:]))
        flat = np.minimum(exponents, (self.tilts * self._longest_delays())[:, None])
        return [np.where(place[:, None] <= end, flat, exponents) for end in ends]

    def _at_longest(self, tilts: Floats) -> bool:
        """Whether, short of a jump, every tilted arc is likeliest near its longest delay."""
        logs = np.where(self.beyond, -np.inf, self.cells.log_mass + self.cells.exponents(tilts))
        left = (~self.beyond).sum(axis=1) - logs.argmax(axis=1)
        return bool((left * WIDTH < 1)[self.beyond.any(axis=1) & (tilts > 0)].all())

    def _exponents(self, tilts: Floats) -> Floats:
        old, new = self.cells.exponents(self.tilts), self.cells.exponents(tilts)
        before, after = (
            special.logsumexp(self.cells.log_mass + x, b=~self.beyond, axis=1, keepdims=True)
            for x in (old, new)
        )
        return np.where(self.beyond, old + after - before, new)

    def _longest_delays(self) -> Floats:
        return np.asarray(self.cells.middle.max(axis=1, where=~self.beyond, initial=0.0))
