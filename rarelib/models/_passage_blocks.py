"""First passage of a heavy-tailed walk, block by block (chapter 11).

With a deadline, with renewal arrivals or for a general walk, ruin is no longer a geometric
sum. So cut time into blocks. Passage during a block needs the claims up to its end to have
a large sum, which the big-jump mixture can arrange. A draw picks a block, draws all those
claims but the largest, and integrates the largest out, over its size and its place in line.
Claims near a cap or a far mode are counted apart, as in a sum, and take random places in line.

The method is this book's own, and is not refereed. Read `_sums.big_jump` first.

Time is counted in expected claims for Poisson arrivals, and otherwise in claims.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, BudgetSpent, Plan, Run
from rarelib.core._tally import Tally, log_sum
from rarelib.laws import Law
from rarelib.models._first_passage import Crude
from rarelib.models._sums.big_jump import (
    BigJumpMixture,
    big_jump_proposal,
    draw_cells,
    has_dent,
)
from rarelib.models._sums.counts import Panjer
from rarelib.models._sums.proposals import (
    Proposal,
    Typical,
    allow_for_law,
    crude_is_cheaper,
    defensive,
)

LONGEST_PATH = 2**18  # one such path takes a tenth of a second
_LOG_NEGLIGIBLE = math.log(1e-6)  # a block's share of the answer, far below any error bar
_EVEN_SHARE = 0.1  # of a block's draws is spread over its parts, whose bounds are only guesses
_PASSAGE_COST = 6  # of following a path, relative to drawing its claims
_SET_UP_COST = 6e5  # normals, to tune one part of one block
_PILOT_COST = 2e6  # normals, which show a few hits whenever crude simulation is quick
_LOG_SLIGHT = math.log(0.03)  # a split takes ten times as long, so it must promise more than that


@dataclass(frozen=True)
class Walk:
    """Does the sum of the `jumps`, less a premium, exceed `level` by the `horizon`?

    With renewal `waits`, each jump comes after a wait that earns `premium_rate`. With
    `poisson`, the waits are standard exponential. With neither, this is a plain random walk.
    """

    jumps: Law
    level: float
    premium_rate: float = 0.0
    horizon: float = math.inf
    waits: Waits | None = None
    poisson: bool = False


def block_estimate(run: Run, name: str, walk: Walk, crude: Crude | None = None) -> Estimate:
    """Estimate the chance of passage by blocks, or by ``crude`` if it is given and is quicker."""
    if crude is None:
        return _Blocks(run, walk, math.inf).estimate(run, name)
    # Set-up alone can cost more than a whole crude run. It may take half as much, so that little
    # is lost if crude simulation wins in the end. The pilot's seed is fixed, like the trial's.
    budget, size = math.inf, int(_PILOT_COST / crude.cost)
    if run.rel_error and size and (chance := crude.simulate(np.random.default_rng(0), size).mean):
        budget = crude.cost * (1 - chance) / chance / run.rel_error**2 / 2
    with suppress(BudgetSpent):
        blocks = _Blocks(run, walk, budget)
        if not crude_is_cheaper(blocks.simulate, blocks.log_bound, blocks.cost, crude.cost):
            return blocks.estimate(run, name)
    return crude.estimate(run)


class _Block(NamedTuple):
    start: float
    end: float
    parts: list[BigJumpMixture]  # one, or one for each number of claims near a cap
    shares: Floats
    typical: Typical
    log_size: float  # a rough guess at the chance of passage in this block
    mismatch: float  # how fast, per step, the proposal becomes wrong for a longer block


class _Blocks:
    """The blocks of a walk. Over an unlimited horizon its drift must be negative.

    Raises `BudgetSpent` if setting them up costs more than ``budget`` normals.
    """

    def __init__(self, run: Run, walk: Walk, budget: float) -> None:
        mean_wait = walk.waits.mean if walk.waits else 1.0
        premium, length = walk.premium_rate * mean_wait, walk.horizon / mean_wait
        descent = premium - walk.jumps.mean
        if not (0 < descent < math.inf or length < LONGEST_PATH / 2):
            raise ValueError(
                f"A heavy-tailed path is followed for at most {LONGEST_PATH // 2:,} steps unless "
                "it has a finite downward drift; shorten the horizon, or use laws with finite "
                "means."
            )
        self._walk, self._descent = walk, descent if descent > 0 else 0.0
        self._blocks = _cut_into_blocks(run, walk, premium, self._descent, budget)
        log_sizes = np.array([block.log_size for block in self._blocks])
        self.log_bound = float(np.logaddexp.reduce(log_sizes))
        costs = np.array([b.shares @ [part.cost for part in b.parts] for b in self._blocks])
        self._shares = np.exp(log_sizes - self.log_bound)
        self._chances = defensive(self._shares, costs)
        self.cost = _PASSAGE_COST * float(self._chances @ costs)
        self._log_rest = -math.inf
        if self._blocks[-1].end == LONGEST_PATH:
            self._log_rest = _log_late_passage(walk, self._descent, LONGEST_PATH, length)

    def simulate(self, rng: Generator, size: int) -> Tally:
        parts = [(block, part) for block in self._blocks for part in block.parts]
        chances = np.concatenate(
            [c * b.shares for c, b in zip(self._chances, self._blocks, strict=True)]
        )
        logs, draws = [], rng.multinomial(size, chances)
        for (block, part), chance, count in zip(parts, chances, draws, strict=True):
            batch = part.batch
            for done in range(0, count, batch):
                passage = _log_passage(self._walk, block, part, rng, min(batch, count - done))
                logs.append(passage - math.log(chance))
        tally = Tally.of_logs(np.logaddexp(np.concatenate(logs), self._log_rest))
        return tally.assuming(skewed=True)

    def estimate(self, run: Run, name: str) -> Estimate:
        plan, log_rest = Plan(cost=self.cost), self._log_rest
        estimate = run.estimate(
            self.simulate,
            replace(plan, default_n=max(plan.n // 4, 100)),  # its draws are unusually informative
            method="big-jump-blocks",
            details={"blocks": len(self._blocks), "asymptotic_part": math.exp(log_rest)},
            warnings=_unfinished(self._walk, self._blocks[-1], self._shares[-1], self._descent),
            bounds=PROBABILITY,
        )
        typical = Typical.pooled([block.typical for block in self._blocks], self._shares)
        estimate = allow_for_law(run, estimate, name, self._walk.jumps, typical)
        share = math.exp(min(log_rest - estimate.log_value, 0)) if log_rest > -math.inf else 0.0
        if share > estimate.rel_error:
            return estimate._noting(
                f"{100 * share:.2g}% of the estimate is passage after step {LONGEST_PATH:,}, "
                "which comes from an asymptotic formula whose error is not in the error bar."
            )
        return estimate


def _cut_into_blocks(
    run: Run, walk: Walk, premium: float, descent: float, budget: float
) -> list[_Block]:
    last = min(walk.horizon, LONGEST_PATH) if walk.poisson else LONGEST_PATH
    if walk.waits and walk.horizon < last * walk.waits.shortest:
        last = walk.horizon // walk.waits.shortest

    def pay() -> None:
        nonlocal budget
        if (budget := budget - _SET_UP_COST) < 0:
            raise BudgetSpent("The blocks cost too much to set up.")

    blocks: list[_Block] = []
    start, width, log_total = 0.0, 1.0 if walk.waits else 4.0, -math.inf
    while start < last:
        end = min(start + width, last)
        # The sum by the block's end, if passage comes half-way through it.
        aim = walk.level + premium * end - descent * (end - start) / 2
        hurried = run.seconds > run.max_seconds / 3  # doubling ends within 18 more blocks
        block = _block(walk, start, end, aim, descent, pay, split=False)
        if not hurried and _worth_splitting(walk, block, descent, log_total):
            block = _block(walk, start, end, aim, descent, pay, split=True)
        blocks.append(block)
        log_total = float(np.logaddexp(log_total, block.log_size))
        log_negligible = log_total + _LOG_NEGLIGIBLE
        if walk.waits:
            log_in_time = walk.waits.log_offset(end + 1, walk.horizon / (end + 1), np.zeros(1))
            if log_in_time[0] < log_negligible:
                break
        negligible = block.log_size < log_negligible
        if negligible and _past_slow_climb(walk, block, descent):
            break
        # One proposal must serve the whole block. But the count of blocks grows only as a
        # logarithm: each adds at least a thirtieth of the time so far, and at most doubles it.
        widest = 0.5 / block.mismatch if block.mismatch > 0 and not hurried else math.inf
        start, width = end, math.ceil(min(end, max(widest, end / (4 if negligible else 30))))
    return blocks


def _block(
    walk: Walk,
    start: float,
    end: float,
    aim: float,
    descent: float,
    pay: Callable[[], None],
    *,
    split: bool,
) -> _Block:
    counts = Panjer(end, 0) if walk.poisson else Panjer.fixed(round(end))
    log_offset: Callable[[Floats], Floats] = np.zeros_like
    mismatch = 0.0
    if walk.waits:
        pace = walk.horizon / (start + 1)
        log_offset = partial(walk.waits.log_offset, end, pace)
        mismatch = 3 * float(walk.waits.centred_cumulant(walk.waits.tilt_for_pace(pace)))
    parts: list[BigJumpMixture] = []

    def keep(part: Any) -> Proposal:
        pay()
        parts.append(part)
        return parts[-1].proposal()

    if split:
        typical = big_jump_proposal(walk.jumps, counts, aim, keep, log_offset).typical
    else:
        typical = keep(BigJumpMixture(walk.jumps, counts, aim, log_offset)).typical
    log_bounds = [part.log_bound for part in parts]
    shares = special.softmax(log_bounds)
    log_size = min(np.logaddexp.reduce(log_bounds), 0) + math.log(1 - start / end)
    # Ordinary steps may reach the aim although none could ever pass: some step must do its share.
    share = walk.premium_rate * (walk.waits.shortest if walk.waits else 0.0)
    share += 0.0 if walk.poisson else walk.level / end
    log_size = min(log_size, max(float(walk.jumps.log_sf(share)) + math.log(end), log_size - 500))
    mismatch += descent * float(shares @ [part.shares @ part.thetas for part in parts])
    shares += _EVEN_SHARE * (1 / len(parts) - shares)
    return _Block(start, end, parts, shares, typical, log_size, mismatch)


def _worth_splitting(walk: Walk, block: _Block, descent: float, log_total: float) -> bool:
    """Whether the block matters, one jump does not explain it, and a cap or a far mode might."""
    rise = walk.level + descent * block.start
    log_one_jump = float(walk.jumps.log_sf(rise)) + math.log(block.end - block.start)
    matters = block.log_size > max(log_total + _LOG_SLIGHT, log_one_jump - _LOG_SLIGHT)
    return matters and has_dent(walk.jumps, min(rise, walk.jumps.support[1]))


def _past_slow_climb(walk: Walk, block: _Block, descent: float) -> bool:
    """A climb by small steps takes about level / descent of them.

    It may outweigh an early jump although the times in between hardly contribute.
    """
    return descent * block.end > 3 * walk.level


def _log_late_passage(walk: Walk, descent: float, start: float, end: float) -> float:
    """One big jump between two late steps, from where the law of large numbers puts the walk."""
    if start >= end or descent == 0:
        return -math.inf
    near, far = walk.jumps.log_excess(walk.level + descent * np.array([start, min(end, 1e200)]))
    return float(near + math.log(-math.expm1(far - near) / descent)) if far < near else -math.inf


def _unfinished(walk: Walk, last: _Block, chance: float, descent: float) -> list[str]:
    """Warn if the longest path ends while passage by many small steps is still on the cards."""
    if last.end < LONGEST_PATH or descent == 0:
        return []
    log_one_jump = _log_late_passage(walk, descent, last.start, last.end)
    # It is over if the last block hardly counts, or if one jump explains it to a factor of 10.
    over = chance < 1e-4 and _past_slow_climb(walk, last, descent)
    if over or last.log_size < log_one_jump + math.log(10):
        return []
    return [
        f"Paths are followed for {LONGEST_PATH:,} steps, which is too few for a drift so close "
        "to zero, so the estimate may be too small."
    ]


def _log_passage(
    walk: Walk, block: _Block, part: BigJumpMixture, rng: Generator, size: int
) -> Floats:
    """Logs of unbiased estimates of the chance that passage first happens in the block."""
    terms = part.draw_terms(rng, size)
    lengths = terms.lengths[:, None] + terms.large.shape[1]
    place = np.arange(lengths.max() + 1)
    others, exists = np.zeros((size, place.size)), place <= lengths
    small = place < lengths
    if terms.large.size:  # the places with the least random keys
        keys = np.where(small, rng.random(others.shape), 1)
        rows, columns = np.arange(size)[:, None], keys.argsort(axis=1)[:, : terms.large.shape[1]]
        others[rows, columns], small[rows, columns] = terms.large, False
    others[small] = terms.values
    if walk.poisson:  # given their number, the arrivals are sorted uniform variables
        clock = np.sort(np.where(exists, block.end * rng.random(others.shape), block.end), axis=1)
        counted, earlier = exists, exists & (clock < block.start)
    else:
        clock = np.zeros(others.shape)
        if walk.waits:
            tilts = walk.waits.tilts_for(walk.horizon / (block.start + 1), part.thetas)
            clock, log_densities = walk.waits.draw(rng, tilts, terms.components, place.size)
            terms = terms._replace(log_densities=terms.log_densities + log_densities)
        counted = clock <= walk.horizon
        earlier = counted & (place < block.start)

    # The walk at each place, without the largest jump: if that is yet to come, or has come.
    with np.errstate(over="ignore", invalid="ignore"):
        totals = np.minimum(np.cumsum(others, axis=1), 1e300)
    before = totals - walk.premium_rate * clock
    after = _shifted(totals, 0.0) - walk.premium_rate * clock

    def log_chances(within: NDArray[np.bool_]) -> Floats:
        """For each place of the largest jump: it is largest, and passage is `within` the mask."""
        passed = _shifted(np.logical_or.accumulate(within & (before > walk.level), axis=1), False)
        peaks = np.maximum.accumulate(np.where(within, after, -np.inf)[:, ::-1], axis=1)[:, ::-1]
        logs = np.full(others.shape, -np.inf)
        logs[within] = part.law.log_sf(walk.level - peaks[within])
        return np.minimum(np.where(passed, 0, logs), terms.log_rarest[:, None])

    by_end, by_start = log_chances(counted), log_chances(earlier)
    scale = np.maximum(by_end.max(axis=1, keepdims=True), -1e300)
    gains = np.where(exists, np.exp(by_end - scale) - np.exp(by_start - scale), 0).sum(axis=1)
    with np.errstate(divide="ignore"):
        log_gains = np.log(np.maximum(gains, 0) / (lengths[:, 0] + 1))
    return np.asarray(terms.log_weight + scale[:, 0] + log_gains)


def _shifted(rows: Floats, first: float) -> Floats:
    return np.concatenate([np.full((len(rows), 1), first), rows[:, :-1]], axis=1)


class Waits:
    """The waits between claims, and their tilts.

    Ruin is helped by short waits as well as by large claims. Claims tilted by θ go with waits
    tilted by −s, for s = premium_rate · θ, or more if that many must come before a deadline. As
    for the claims, the tilt acts on each wait rounded to a cell, so no law needs tilting exactly.
    """

    def __init__(self, law: Law, premium_rate: float) -> None:
        self._law, self._premium_rate = law, premium_rate
        self.mean, self.shortest = law.mean, law.support[0]
        if not math.isfinite(self.mean):
            raise ValueError("interarrival needs a finite mean when a few large claims decide.")
        # Cells of equal width in the logit, and wider ones down to the rarest short waits.
        logits = np.append(-np.geomspace(600, 8.1, 200), np.arange(-8, 16, 0.125))
        edges = special.expit([-np.inf, *logits, np.inf])
        self._starts, self._masses = edges[:-1], np.diff(edges)
        self._centres = law.ppf(self._starts + self._masses / 2)
        self._centre = float(self._masses @ self._centres)
        self._tilts = np.append(0, np.geomspace(1e-4, 1e9, 300) / self.mean)
        chances, self._cumulants = self._tilted(self._tilts)
        self._means = chances @ self._centres

    def tilt_for_pace(self, pace: float) -> float:
        """The least s at which the mean wait is at most ``pace``."""
        return float(np.interp(-pace, -self._means, self._tilts))

    def tilts_for(self, pace: float, thetas: Floats) -> Floats:
        return np.maximum(self._premium_rate * thetas, self.tilt_for_pace(pace))

    def centred_cumulant(self, s: Floats | float) -> Floats:
        """log E exp(-s (W - E W)). It is nearly quadratic, so its root interpolates well."""
        roots = np.sqrt(np.maximum(self._cumulants + self._tilts * self._centre, 0))
        inside = np.interp(s, self._tilts, roots) ** 2
        beyond = np.maximum(s - self._tilts[-1], 0) * (self._centre - self._means[-1])
        return np.asarray(inside + beyond)

    def log_offset(self, claims: float, pace: float, thetas: Floats) -> Floats:
        """What waits that must average at most ``pace`` add to a log Chernoff bound."""
        s = self.tilts_for(pace, thetas)
        hurry = (s - self._premium_rate * thetas) * min(pace - self.mean, 0)
        return claims * (self.centred_cumulant(s) + hurry)

    def draw(
        self, rng: Generator, tilts: Floats, components: Ints, claims: int
    ) -> tuple[Floats, Floats]:
        """Arrival times (size, claims), and their log density ratios (components, size)."""
        chances, cumulants = self._tilted(tilts)
        used, sums = np.unique(components, return_counts=True)  # they come in order
        cells = [draw_cells(rng, chances[j], claims * k) for j, k in zip(used, sums, strict=True)]
        cell = np.concatenate(cells).reshape(components.size, claims)
        waits = self._law.ppf(self._starts[cell] + self._masses[cell] * rng.random(cell.shape))
        rounded = self._centres[cell].sum(axis=1)
        return waits.cumsum(axis=1), -np.outer(tilts, rounded) - claims * cumulants[:, None]

    def _tilted(self, tilts: Floats) -> tuple[Floats, Floats]:
        """The chances of the cells, (tilts, cells), and κ(−s) for each s in ``tilts``."""
        logs = np.log(self._masses) - np.outer(tilts, self._centres)
        cumulants = log_sum(logs, axis=1)
        return np.exp(np.maximum(logs - cumulants[:, None], -700)), cumulants
