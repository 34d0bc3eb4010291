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
from rarelib.core._tilting import TiltFamily, saddlepoint
from rarelib.core._types import Floats, Law, Sampler
from rarelib.models._compound.counts import Counts
from rarelib.models._sums.kernel import TERMS_PER_BATCH
from rarelib.models._sums.mixture import MixtureProposal
from rarelib.models._sums.quadrature import log_integrals_beyond
from rarelib.models._sums.running import BoundedTally, chunk_plan
from rarelib.models._sums.tails import Tail, as_tail

LONGEST_PATH = 2**18
_LOG_NEGLIGIBLE = math.log(1e-6)
_TERM_COST = 3  # of one claim here, in terms of a plain sum


@dataclass(frozen=True)
class Walk:
    """Does the sum of the `jumps`, less a premium, exceed `level` by the `horizon`?

    With `waits`, each jump comes after a wait that earns `premium_rate`. With `poisson`, the
    waits are standard exponential. With neither, this is a plain random walk.
    """

    jumps: Law
    level: float
    premium_rate: float = 0.0
    horizon: float = math.inf
    waits: TiltFamily | None = None
    poisson: bool = False

    @property
    def mean_wait(self) -> float:
        return laws.mean(self.waits.law) if self.waits else 1.0


class _Block(NamedTuple):
    start: float
    end: float
    proposal: MixtureProposal
    log_size: float  # a rough guess at the chance of passage in this block
    tilt: float  # the proposal's mean tilt


def estimate_passage(run: Run, walk: Walk) -> Estimate:
    """Estimate the chance of passage. Over an unlimited horizon the drift must be negative."""
    premium = walk.premium_rate * walk.mean_wait if walk.premium_rate else 0.0
    descent = premium - laws.mean(walk.jumps)
    length = walk.horizon / walk.mean_wait
    if not (math.isfinite(premium) and (0 < descent < math.inf or length < LONGEST_PATH / 2)):
        raise ValueError(
            f"A heavy-tailed path is followed for at most {LONGEST_PATH // 2:,} steps unless it "
            "has a finite downward drift; shorten the horizon, or use laws with finite means."
        )
    descent = descent if descent > 0 else 0.0
    tail = as_tail(walk.jumps, walk.level + max(premium, descent) * min(length, LONGEST_PATH))
    blocks = _cut_into_blocks(walk, tail, premium, descent)
    log_sizes = np.array([block.log_size for block in blocks])
    chances = np.exp(log_sizes - log_sizes.max())
    chances = np.maximum(chances / chances.sum(), 1e-7)
    chances /= chances.sum()

    log_rest = _log_late_passage(tail, walk.level, descent, blocks[-1].end, length)
    waits = walk.waits.sampler(0.0) if walk.waits else None
    claims_a_draw = float(chances @ [block.proposal.terms_per_draw for block in blocks])
    sizes = chunk_plan(_TERM_COST * claims_a_draw)
    estimate = run.estimate(
        partial(_chunk, walk, waits, blocks, chances, log_rest),
        method="big-jump-blocks",
        details={"blocks": len(blocks), "asymptotic_part": math.exp(log_rest)},
        warnings=_premium_warnings(walk, blocks, chances),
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


def _cut_into_blocks(walk: Walk, tail: Tail, premium: float, descent: float) -> list[_Block]:
    last = min(walk.horizon, LONGEST_PATH) if walk.poisson else LONGEST_PATH
    blocks: list[_Block] = []
    start, width, log_total = 0.0, 4.0, -math.inf
    while start < last:
        end = min(start + width, last)
        counts = Counts(end, 0) if walk.poisson else Counts(0, 0, round(end))
        aim = walk.level + premium * end - descent * (end - start) / 2
        proposal = MixtureProposal(tail, counts, aim)
        log_in_time = _log_chance_in_time(walk, start + 1)
        log_size = min(proposal.log_bound, 0) + math.log(1 - start / end) + log_in_time
        tilt = float(proposal.shares @ proposal.thetas)
        blocks.append(_Block(start, end, proposal, log_size, tilt))
        log_total = float(np.logaddexp(log_total, log_size))

        # Passage by many small steps can take about level / descent of them, and may
        # outweigh an early jump although the times in between hardly contribute.
        negligible = log_size < log_total + _LOG_NEGLIGIBLE
        if log_in_time == -math.inf or (
            negligible and (descent * end > 3 * walk.level or log_in_time < -50)
        ):
            break
        # One proposal serves a block only while the walk's descent over it is small.
        widest = 1.5 / (tilt * descent) if tilt * descent > 0 else math.inf
        width = math.ceil(min(end, max(widest, end / (4 if negligible else 20))))
        start = end
    return blocks


def _log_chance_in_time(walk: Walk, claims: float) -> float:
    """Chernoff's bound on this many renewal claims arriving by the horizon."""
    if walk.waits is None or claims * walk.mean_wait <= walk.horizon:
        return 0.0
    if claims * laws.support(walk.waits.law)[0] > walk.horizon:
        return -math.inf
    theta = saddlepoint(walk.waits, walk.horizon / claims) or 0.0
    return claims * walk.waits.cumulants(theta).kappa - theta * walk.horizon


def _log_late_passage(tail: Tail, level: float, descent: float, start: float, end: float) -> float:
    """One big jump between two late steps, from where the law of large numbers puts the walk."""
    if start >= end or descent == 0:
        return -math.inf
    near, far = level + descent * start, level + descent * end
    points = np.geomspace(near, min(far, near * 1e40), 2000)
    return float(log_integrals_beyond(tail.log_sf, points, far)[0]) - math.log(descent)


def _premium_warnings(walk: Walk, blocks: list[_Block], chances: Floats) -> list[str]:
    """Renewal waits keep their own law, which is safe only while they need not be short."""
    if walk.waits is None:
        return []
    strain = 0.0
    for block, chance in zip(blocks, chances, strict=True):
        theta = walk.premium_rate * block.tilt
        once, twice = (walk.waits.cumulants(-k * theta).kappa for k in (1, 2))
        strain += chance * math.exp(min(block.end * (twice - 2 * once), 50)) * (chance > 1e-4)
    if strain < 1000:
        return []
    return [
        "Ruin here needs a run of short waits as well as large claims, and the waits are not "
        "tilted, so the estimate may be too small and its error bar too narrow."
    ]


def _chunk(
    walk: Walk,
    waits: Sampler | None,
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
            _log_passage(walk, waits, block, rng, min(batch, draws - done)) - math.log(chance)
            for done in range(0, draws, batch)
        ]
    return BoundedTally(Tally.of_logs(np.logaddexp(np.concatenate(logs), log_rest)))


def _log_passage(
    walk: Walk, waits: Sampler | None, block: _Block, rng: Generator, size: int
) -> Floats:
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
        clock = np.cumsum(waits(rng, others.shape), axis=1) if waits else np.zeros(others.shape)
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
