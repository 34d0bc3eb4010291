"""The probability that an insurer's capital ever falls below zero (chapter 9).

Ruin is a level crossing of the deficit, so with light-tailed claims Siegmund's algorithm
applies. Before a deadline that the Lundberg-tilted process would usually miss, a stronger
tilt makes it arrive just in time. Heavy-tailed claims need the methods of chapter 11.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import stats

from rarelib.core import _checks as check
from rarelib.core import _laws as laws
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Tally
from rarelib.core._tilting import family_of, light_tailed
from rarelib.core._types import Law, Seed, Workers
from rarelib.models._first_passage import Steps, abandoning, degenerates, first_passage, plan
from rarelib.models._risk_process import RiskProcess
from rarelib.models._sums.ruin import (
    big_jump_blocks,
    big_jump_method,
    pollaczek_khinchine,
    suits_tilting,
)
from rarelib.models._walks import crude_chunk

Method = Callable[[Run, RiskProcess, float, float], Estimate]

_TOO_LONG = "the capital or the horizon is too large for so thin a safety loading"


def ruin_probability(
    claims: Law,
    capital: float,
    *,
    premium_rate: float,
    claim_rate: float | None = None,
    interarrival: Law | None = None,
    horizon: float = math.inf,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability that capital plus premiums less claims ever falls below zero.

    Parameters
    ----------
    claims : frozen SciPy law, or array of observed losses
        The law of the claim sizes.
    capital : float
        The initial capital.
    premium_rate : float
        Premium income per unit of time.
    claim_rate : float, optional
        The mean number of claims per unit of time, for Poisson arrivals.
    interarrival : frozen SciPy law, or array of observed waits, optional
        Instead of ``claim_rate``: the law of the time from one claim to the next.
    horizon : float
        Count only ruin up to this time.
    method : str
        ``"auto"`` picks ``"siegmund"`` for light-tailed claims. For heavy-tailed or observed
        ones it picks ``"pollaczek-khinchine"``, which needs Poisson arrivals and an unlimited
        horizon; heavy tails without those get ``"big-jump-blocks"``. Light tails are treated
        as heavy where a single claim decides, as within a very short horizon. There is also
        ``"crude"``.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once paths exceed 2,000 claims.
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, ["auto", *_METHODS])
    claims = laws.frozen_or_observed("claims", claims)
    laws.require_non_negative("claims", claims)
    capital = check.non_negative("capital", capital)
    premium_rate = check.non_negative("premium_rate", premium_rate)
    horizon = check.positive(
        "horizon", math.inf if horizon is None else horizon, allow_infinite=True
    )
    waits = _waits(claim_rate, interarrival)
    process = RiskProcess(family_of(claims), family_of(waits), premium_rate)

    shortest_wait = laws.support(waits)[0]
    if laws.support(claims)[1] <= premium_rate * shortest_wait:
        return run.known(0.0, "no claim can exceed the premium earned since the last one")
    if shortest_wait > horizon:
        return run.known(0.0, "no claim can arrive within the horizon")
    if horizon == math.inf and math.isnan(process.drift):
        raise ValueError(
            "claims and interarrival both have infinite means, so there is no telling whether "
            "the insurer makes a profit; give a finite mean to one of them."
        )
    if horizon == math.inf and process.drift >= 0:
        return run.known(1.0, "premiums do not exceed the mean outflow, so ruin is certain")
    if method != "crude" and process.waits.hides_mass():
        raise ValueError(
            "The density of interarrival does not integrate to 1, as when a cap makes an atom; "
            "pass a table of values or an array of observed waits."
        )
    if laws.is_discrete(claims):
        capital += 1e-9 * process.claims.spread  # round-off must not turn a tie into ruin
    if laws.is_discrete(waits):
        horizon *= 1 + 1e-9
    if method != "auto":
        return _METHODS[method](run, process, capital, horizon)
    by_big_jumps = _METHODS[big_jump_method(process, horizon)]
    if suits_tilting(process, capital, horizon):
        return _siegmund(run, process, capital, horizon, by_big_jumps)
    return by_big_jumps(run, process, capital, horizon)


def _waits(claim_rate: float | None, interarrival: Law | None) -> Law:
    if (claim_rate is None) == (interarrival is None):
        raise ValueError(
            "Give exactly one of claim_rate (Poisson arrivals) and interarrival (a law of waits)."
        )
    if claim_rate is not None:
        return stats.expon(scale=1 / check.positive("claim_rate", claim_rate))
    waits = laws.frozen_or_observed("interarrival", interarrival)
    laws.require_non_negative("interarrival", waits)
    if laws.support(waits)[1] == 0:
        raise ValueError("interarrival is always 0; it needs a chance of being positive.")
    return waits


def _required_root(process: RiskProcess) -> float:
    light_tailed("claims", process.claims.law)
    root = process.lundberg_root()
    if root is None:
        raise ValueError(
            "claims has no Lundberg root at this premium: its moment generating function stops "
            "being finite too soon. Use method='auto'."
        )
    return root


def _crude(run: Run, process: RiskProcess, capital: float, horizon: float) -> Estimate:
    floor, details = -math.inf, {}
    steps_a_path = horizon / float(process.waits.law.median() or laws.mean(process.waits.law))
    if horizon == math.inf:
        details = abandoning(_required_root(process), capital)
        floor = details["floor"]
        steps_a_path = floor / process.drift
    return run.estimate(
        partial(crude_chunk, process.steps(), capital, floor, horizon),
        method="crude",
        details=details,
        bounds=PROBABILITY,
        **plan(1 + steps_a_path, _TOO_LONG),
    )


def _siegmund(
    run: Run, process: RiskProcess, capital: float, horizon: float, fallback: Method | None = None
) -> Estimate:
    if horizon == math.inf:
        theta = _required_root(process)
        s = process.premium_rate * theta
    else:
        light_tailed("claims", process.claims.law)
        theta = process.tilt_for_speed(capital / horizon, process.lundberg_root() or 0.0)
        s = process.wait_tilt(theta) or 0.0
    claim, wait = process.claims.cumulants(theta), process.waits.cumulants(-s)
    climb = claim.mean - process.premium_rate * wait.mean
    to_ruin = (capital + math.sqrt(claim.variance)) / climb if climb > 0 else math.inf
    time_tilt = s - process.premium_rate * theta
    simulate = partial(_tilted_chunk, process.steps(theta, s), capital, horizon, theta, time_tilt)
    steps_a_path = 1 + min(to_ruin, horizon / wait.mean)
    if fallback and degenerates(simulate, steps_a_path):
        with suppress(ValueError):  # the tail may be out of SciPy's reach; then tilt, and warn
            return fallback(run, process, capital, horizon)
    return run.estimate(
        simulate,
        method="siegmund",
        details={
            "tilt": theta,
            "tilted_claim_rate": 1 / wait.mean,
            "tilted_claim_mean": claim.mean,
        },
        bounds=PROBABILITY,
        **plan(steps_a_path, _TOO_LONG),
    )


def _tilted_chunk(
    draw: Steps,
    capital: float,
    horizon: float,
    theta: float,
    time_tilt: float,
    rng: np.random.Generator,
    size: int,
) -> Tally:
    deficit, clock, steps = first_passage(draw, rng, size, capital, horizon=horizon)
    log_ratio = time_tilt * clock - theta * deficit
    return Tally.of_logs(np.where(clock <= horizon, log_ratio, -np.inf), steps=steps)


_METHODS: dict[str, Method] = {
    "siegmund": _siegmund,
    "pollaczek-khinchine": pollaczek_khinchine,
    "big-jump-blocks": big_jump_blocks,
    "crude": _crude,
}
