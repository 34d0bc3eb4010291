"""Ruin with heavy-tailed, capped or observed claims (chapter 11)."""

from __future__ import annotations

import math

from rarelib.core import _laws as laws
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.models._compound.counts import Counts
from rarelib.models._risk_process import RiskProcess
from rarelib.models._sums.blocks import Walk, estimate_passage
from rarelib.models._sums.ladder import ladder_tail
from rarelib.models._sums.mixture import MixtureProposal
from rarelib.models._sums.running import estimate_tail
from rarelib.models._sums.waits import Waits

# Up to this value of the Lundberg exponent times the capital, a few large observed claims
# cause ruin, and ladder heights get there in far fewer steps than a tilted walk.
_FEW_CLAIMS_EXPONENT = 15


def big_jump_method(process: RiskProcess, horizon: float) -> str:
    """What `auto` means where tilting does not suit."""
    geometric = horizon == math.inf and process.claim_rate is not None
    return "pollaczek-khinchine" if geometric else "big-jump-blocks"


def suits_tilting(process: RiskProcess, capital: float, horizon: float) -> bool:
    claims = process.claims.law
    # A user's own law may have atoms, as at a cap, which tilting its density would lose.
    if process.claims.heavy or (laws.family(claims) is None and not laws.is_discrete(claims)):
        return False
    if horizon < math.inf:
        return True
    root = process.lundberg_root()
    observed = process.claim_rate is not None and laws.atoms(claims) is not None
    return root is not None and not (observed and root * capital < _FEW_CLAIMS_EXPONENT)


def pollaczek_khinchine(run: Run, process: RiskProcess, capital: float, horizon: float) -> Estimate:
    """Estimate the tail of the geometric sum of ladder heights."""
    if horizon < math.inf or process.claim_rate is None:
        raise ValueError(
            "method='pollaczek-khinchine' needs Poisson arrivals (claim_rate) and an unlimited "
            "horizon; use method='auto'."
        )
    ladder = ladder_tail(process.claims.law, capital)
    load = process.claim_rate * laws.mean(process.claims.law) / process.premium_rate
    if capital == 0:
        return run.known(load, "with no capital, ruin has probability mean outflow / premium")
    proposal = MixtureProposal(ladder.tail, Counts(load / (1 - load), 1), capital)
    estimate = estimate_tail(run, proposal, capital)._noting(ruin_without_capital=load)
    return run.finish(estimate, method="pollaczek-khinchine", bounds=PROBABILITY)


def big_jump_blocks(run: Run, process: RiskProcess, capital: float, horizon: float) -> Estimate:
    claims, rate = process.claims.law, process.claim_rate
    if rate is None:
        waits = Waits(process.waits, process.premium_rate)
        walk = Walk(claims, capital, process.premium_rate, horizon, waits)
    else:
        walk = Walk(claims, capital, process.premium_rate / rate, horizon * rate, poisson=True)
    return estimate_passage(run, walk)
