"""First passage of a heavy-tailed walk, block by block (chapter 11).

With a deadline, with renewal arrivals or for a general walk, ruin is no longer a geometric
sum. So cut time into blocks. Passage during a block needs the claims up to its end to have
a large sum, which the big-jump mixture can arrange. A draw picks a block, draws all those
claims but the largest, and integrates the largest out, over its size and its place in line.

Time is counted in expected claims for Poisson arrivals, and otherwise in claims.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from rarelib.core import _laws as laws
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Tally
from rarelib.core._types import Floats, Law
from rarelib.models._compound.counts import Counts
from rarelib.models._sums.kernel import TERMS_PER_BATCH
from rarelib.models._sums.mixture import MixtureProposal
from rarelib.models._sums.quadrature import log_integrals_beyond
from rarelib.models._sums.running import BoundedTally, chunk_plan
from rarelib.models._sums.tails import Tail, as_tail
from rarelib.models._sums.waits import TiltedWaits, Waits

LONGEST_PATH = 2**18
_LOG_NEGLIGIBLE = math.log(1e-6)
_TERM_COST = 3  # of one claim here, in terms of a plain sum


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


class _Block(NamedTuple):
    start: float
    end: float
    proposal: MixtureProposal
    waits: TiltedWaits | None
    log_size: float  # a rough guess at the chance of passage in this block
    haste: float  # how fast, per step, the proposal becomes wrong for a longer block


def estimate_passage(run: Run, walk: Walk) -> Estimate:
    """Estimate the chance of passage. Over an unlimited horizon the drift must be negative."""
    mean_wait = walk.waits.mean if walk.waits else 1.0
    premium, length = walk.premium_rate * mean_wait, walk.horizon / mean_wait
    descent = premium - laws.mean(walk.jumps)
    if not (0 < descent < math.inf or length < LONGEST_PATH / 2):
        raise ValueError(
            f"A heavy-tailed path is followed for at most {LONGEST_PATH // 2:,} steps unless it "
            "has a finite downward drift; shorten the horizon, or use laws with finite means."
        )
    descent = descent if descent > 0 else 0.0
    tail = _jump_tail(walk, premium, max(premium, descent) * min(length, LONGEST_PATH))
    blocks = _cut_into_blocks(run, walk, tail, premium, descent)
    log_sizes = np.array([block.log_size for block in blocks])
    chances = np.exp(log_sizes - log_sizes.max())
    chances = np.maximum(chances / chances.sum(), 1e-7)
    chances /= chances.sum()

    log_rest = -math.inf
    if blocks[-1].end == LONGEST_PATH:
        log_rest = _log_late_passage(tail, walk.level, descent, LONGEST_PATH, length)
    claims_a_draw = float(chances @ [block.proposal.terms_per_draw for block in blocks])
    sizes = chunk_plan(_TERM_COST * claims_a_draw)
    estimate = run.estimate(
        partial(_chunk, walk, blocks, chances, log_rest),
        method="big-jump-blocks",
        details={"blocks": len(blocks), "asymptotic_part": math.exp(log_rest)},
        warnings=_unfinished(walk, blocks[-1], chances[-1], descent),
        bounds=PROBABILITY,
        **sizes | {"default_n": max(sizes["default_n"] // 4, 100)},
    )
    share = math.exp(min(log_rest - estimate.log_value, 0)) if log_rest > -math.inf else 0.0
    if share > estimate.rel_error:
        return estimate._noting(
            f"{100 * share:.2g}% of the estimate is passage after step {blocks[-1].end:,.0f}, "
            "which comes from an asymptotic formula whose error is not in the error bar."
        )
    return estimate


def _jump_tail(walk: Walk, premium: float, depth: float) -> Tail:
    """The tail out to a jump from the walk's greatest `depth`, or as far as it matters."""
    try:
        return as_tail(walk.jumps, walk.level + depth)
    except ValueError:
        if not walk.jumps.sf(walk.level + premium) > 1e-200:
            raise
    return as_tail(walk.jumps, min(float(walk.jumps.isf(1e-250)), walk.level + depth))


def _cut_into_blocks(
    run: Run, walk: Walk, tail: Tail, premium: float, descent: float
) -> list[_Block]:
    last = min(walk.horizon, LONGEST_PATH) if walk.poisson else LONGEST_PATH
    if walk.waits and walk.horizon < last * walk.waits.shortest:
        last = walk.horizon // walk.waits.shortest
    blocks: list[_Block] = []
    start, width, log_total = 0.0, 1.0 if walk.waits else 4.0, -math.inf
    while start < last:
        end = min(start + width, last)
        aim = walk.level + premium * end - descent * (end - start) / 2
        block = _block(walk, tail, start, end, aim, descent)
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
        widest = 0.5 / block.haste if block.haste > 0 and not run.out_of_time else math.inf
        start, width = end, math.ceil(min(end, max(widest, end / (4 if negligible else 30))))
    return blocks


def _block(walk: Walk, tail: Tail, start: float, end: float, aim: float, descent: float) -> _Block:
    counts = Counts(end, 0) if walk.poisson else Counts(0, 0, round(end))
    waits, haste = None, 0.0
    if walk.waits:
        pace = walk.horizon / (start + 1)
        proposal = MixtureProposal(tail, counts, aim, partial(walk.waits.log_offset, end, pace))
        waits = walk.waits.tilted(pace, proposal.thetas)
        haste = 3 * float(walk.waits.centred_cumulant(walk.waits.tilt_for_pace(pace)))
    else:
        proposal = MixtureProposal(tail, counts, aim)
    log_size = min(proposal.log_bound, 0) + math.log(1 - start / end)
    haste += descent * float(proposal.shares @ proposal.thetas)
    return _Block(start, end, proposal, waits, log_size, haste)


def _past_slow_climb(walk: Walk, block: _Block, descent: float) -> bool:
    """A climb by small steps takes about level / descent of them.

    It may outweigh an early jump although the times in between hardly contribute.
    """
    return descent * block.end > 3 * walk.level


def _log_late_passage(tail: Tail, level: float, descent: float, start: float, end: float) -> float:
    """One big jump between two late steps, from where the law of large numbers puts the walk."""
    if start >= end or descent == 0:
        return -math.inf
    near, far = level + descent * start, level + descent * end
    points = np.geomspace(near, min(far, near * 1e40), 2000)
    return float(log_integrals_beyond(tail.log_sf, points, far)[0]) - math.log(descent)


def _unfinished(walk: Walk, last: _Block, chance: float, descent: float) -> list[str]:
    """Warn if the longest path ends while passage by many small steps is still on the cards."""
    if last.end < LONGEST_PATH or descent == 0:
        return []
    log_one_jump = _log_late_passage(last.proposal.tail, walk.level, descent, last.start, last.end)
    over = chance < 1e-4 and _past_slow_climb(walk, last, descent)
    if over or last.log_size < log_one_jump + math.log(10):
        return []
    return [
        f"Paths are followed for {LONGEST_PATH:,} steps, which is too few for a drift so close "
        "to zero, so the estimate may be too small."
    ]


def _chunk(
    walk: Walk,
    blocks: list[_Block],
    chances: Floats,
    log_rest: float,
    rng: Generator,
    size: int,
) -> BoundedTally:
    logs = []
    for block, chance, draws in zip(blocks, chances, rng.multinomial(size, chances), strict=True):
        batch = max(1, int(TERMS_PER_BATCH / block.proposal.terms_per_draw))
        logs += [
            _log_passage(walk, block, rng, min(batch, draws - done)) - math.log(chance)
            for done in range(0, draws, batch)
        ]
    return BoundedTally(Tally.of_logs(np.logaddexp(np.concatenate(logs), log_rest)))


def _log_passage(walk: Walk, block: _Block, rng: Generator, size: int) -> Floats:
    """Logs of unbiased estimates of the chance that passage first happens in the block."""
    terms = block.proposal.draw_terms(rng, size)
    place = np.arange(terms.lengths.max() + 1)
    others = np.zeros((size, place.size))
    others[place < terms.lengths[:, None]] = terms.values
    exists = place <= terms.lengths[:, None]
    if walk.poisson:  # given their number, the arrivals are sorted uniform variables
        clock = np.sort(np.where(exists, block.end * rng.random(others.shape), block.end), axis=1)
        counted, earlier = exists, exists & (clock < block.start)
    else:
        clock = np.zeros(others.shape)
        if block.waits:
            clock, log_densities = block.waits.draw(rng, terms.components, place.size)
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
        logs[within] = block.proposal.tail.log_sf(walk.level - peaks[within])
        return np.minimum(np.where(passed, 0, logs), terms.log_rarest[:, None])

    by_end, by_start = log_chances(counted), log_chances(earlier)
    scale = np.maximum(by_end.max(axis=1, keepdims=True), -1e300)
    gains = np.where(exists, np.exp(by_end - scale) - np.exp(by_start - scale), 0).sum(axis=1)
    with np.errstate(divide="ignore"):
        log_gains = np.log(np.maximum(gains, 0) / (terms.lengths + 1))
    return np.asarray(terms.log_weight + scale[:, 0] + log_gains)


def _shifted(rows: Floats, first: float) -> Floats:
    return np.concatenate([np.full((len(rows), 1), first), rows[:, :-1]], axis=1)
