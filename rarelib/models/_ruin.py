"""The probability that an insurer's capital ever falls below zero (chapters 9 and 11).

From one claim to the next the deficit grows by X − cW: a claim X, less the premium earned at
rate c during the wait W. Ruin is a level crossing of that walk.

With light-tailed claims, tilt the claims by θ and the waits by −s, with s chosen so that
κ_X(θ) + κ_W(−s) = 0. A path with deficit S at time t then has likelihood ratio
exp(−θS + (s − cθ)t). At the Lundberg root s = cθ and time drops out: this is the algorithm of
Siegmund (1976), brought to ruin by Asmussen (1985). Before a deadline that such a path would
usually miss, a stronger tilt makes it arrive just in time.

With heavy tails and Poisson arrivals, each new record of the deficit is followed by another with
probability ρ = claim_rate · E X / c, and the steps between records, the ladder heights, have the
density P(X > y) / E X. Ruin is their geometric sum passing the capital: the Pollaczek–Khinchine
formula, first simulated so by Asmussen and Binswanger (1997). Read `_sums.big_jump` for that sum,
and `_passage_blocks` for heavy tails with a deadline or renewal arrivals.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats

from rarelib.core import Floats, Sampler, Seed, Shape, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run, estimator
from rarelib.core._tally import Tally
from rarelib.laws import Law, as_law, increasing_root, light_tailed, lundberg, require_non_negative
from rarelib.models import _first_passage as paths
from rarelib.models._passage_blocks import Waits, Walk, block_estimate
from rarelib.models._sums.big_jump import big_jump_proposal
from rarelib.models._sums.counts import Panjer
from rarelib.models._sums.proposals import Typical, allow_for_law, crude_is_cheaper, estimate_tail

_METHODS = ("auto", "siegmund", "pollaczek-khinchine", "big-jump-blocks", "crude")
# Up to this value of the Lundberg root times the capital, a few large claims from a user's own
# law or data may cause ruin, and ladder heights get there in far fewer steps than a tilted walk.
_FEW_CLAIMS_EXPONENT = 15


@estimator
def ruin_probability(
    claims: Any,
    capital: float,
    *,
    premium_rate: float,
    claim_rate: float | None = None,
    interarrival: Any = None,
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
    claims : law, or array of observed losses
        The law of the claim sizes. A negative claim is a recovery.
    capital : float
        The initial capital.
    premium_rate : float
        Premium income per unit of time.
    claim_rate : float, optional
        The mean number of claims per unit of time, for Poisson arrivals.
    interarrival : law, or array of observed waits, optional
        Instead of ``claim_rate``: the law of the time from one claim to the next.
    horizon : float
        Count only ruin up to this time.
    method : str
        ``"auto"`` picks ``"siegmund"`` for light-tailed claims. For heavy-tailed or observed
        ones it picks ``"pollaczek-khinchine"``, which needs Poisson arrivals and an unlimited
        horizon; heavy tails without those get ``"big-jump-blocks"``. Light tails are treated
        as heavy where a claim or two decide, as within a very short horizon. There is also
        ``"crude"``.
    n, rel_error, max_seconds, rng, workers, progress
        As in `expectation`. The default ``n`` shrinks once paths are long.
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.choice("method", method, _METHODS)
    law, capital = as_law("claims", claims), check.non_negative("capital", capital)
    premium_rate = check.non_negative("premium_rate", premium_rate)
    horizon = check.positive(
        "horizon", math.inf if horizon is None else horizon, allow_infinite=True
    )
    waits = _waits(claim_rate, interarrival)
    process = RiskProcess(law, waits, premium_rate)

    if law.support[1] <= premium_rate * waits.support[0]:
        return run.known(0.0, "no claim can exceed the premium earned since the last one")
    if waits.support[0] > horizon:
        return run.known(0.0, "no claim can arrive within the horizon")
    if horizon == math.inf and math.isnan(process.drift):
        raise ValueError(
            "claims and interarrival both have infinite means, or claims has no mean, so there is "
            "no telling whether the insurer makes a profit; give a finite mean to one of them."
        )
    if horizon == math.inf and process.drift >= 0:
        return run.known(1.0, "premiums do not exceed the mean outflow, so ruin is certain")
    if waits.has_atoms or premium_rate == 0:  # then the deficit can equal the capital
        premiums = paths.STEPS_TO_A_TIE * premium_rate * float(waits.isf(0.25))
        capital = law.past_ties(capital + premiums, paths.STEPS_TO_A_TIE) - premiums
    horizon = waits.past_ties(horizon)

    if method in ("crude", "siegmund") and horizon == math.inf:
        light_tailed("claims", law)
        if process.lundberg_root is None:
            raise ValueError(
                "claims has no Lundberg root at this premium: its moment generating function "
                "stops being finite too soon. Use method='auto'."
            )
    crude = process.crude(capital, horizon) if method in ("auto", "crude") else None
    if crude and method == "crude":
        return crude.estimate(run)
    if method in ("auto", "siegmund"):
        estimate = _siegmund(run, process, capital, horizon, crude, insist=method == "siegmund")
        if estimate is not None:
            return estimate
    if method == "pollaczek-khinchine" or (method == "auto" and process.is_geometric(horizon)):
        return _pollaczek_khinchine(run, process, capital, horizon)
    if (rate := process.claim_rate) is None:
        walk = Walk(law, capital, premium_rate, horizon, Waits(waits, premium_rate))
    else:
        walk = Walk(law, capital, premium_rate / rate, horizon * rate, poisson=True)
    return block_estimate(run, "claims", walk, crude)


@dataclass(frozen=True)
class RiskProcess:
    """The deficit as a random walk: from one claim to the next it grows by X − cW."""

    claims: Law
    waits: Law
    premium_rate: float

    @property
    def claim_rate(self) -> float | None:
        """The rate of the arrivals if they are Poisson, else None."""
        given = self.waits.parameters
        poisson = self.waits.family == "expon" and given["loc"] == 0
        return 1 / given["scale"] if poisson else None

    @property
    def drift(self) -> float:
        """The mean growth of the deficit per claim; the insurer makes a profit if negative."""
        outflow = self.claims.mean
        income = self.premium_rate * self.waits.mean if self.premium_rate else 0.0
        # A premium meant to be exactly fair must not look profitable through round-off.
        fair = math.isfinite(income) and math.isclose(outflow, income, rel_tol=1e-13)
        return 0.0 if fair else outflow - income

    def is_geometric(self, horizon: float) -> bool:
        """Whether the Pollaczek–Khinchine formula holds."""
        return horizon == math.inf and self.claim_rate is not None and self.claims.support[0] >= 0

    @cached_property
    def lundberg_root(self) -> float | None:
        """The adjustment coefficient, or None if there is none."""
        if self.claims.tilts.heavy or not self.drift < 0:
            return None
        return lundberg(self._kappa, self.drift, self.claims.tilts.upper, self.claims.tilts.spread)

    def wait_tilt(self, theta: float) -> float | None:
        """Return the s that balances a tilt θ of the claims."""
        kappa = self.claims.tilts.cumulants(theta).kappa
        if self.claim_rate is not None:
            return self.claim_rate * math.expm1(min(kappa, 600))
        if kappa < 0:  # recoveries outweigh the claims, and waits may not bear lengthening
            return None
        return increasing_root(
            lambda s: -self.waits.tilts.cumulants(-s).kappa - kappa,
            math.inf,
            1 / self.waits.tilts.spread,
        )

    def tilt_for_speed(self, speed: float, start: float) -> float:
        """Return the least tilt from ``start`` up at which the deficit grows at ``speed``."""

        def surplus(theta: float) -> float:
            s = self.wait_tilt(theta)
            if s is None:
                return -1.0
            needed = (self.premium_rate + speed) * self.waits.tilts.cumulants(-s).mean
            return max(self.claims.tilts.cumulants(theta).mean - needed, -1e300)

        theta = increasing_root(
            surplus, self.claims.tilts.upper, 0.1 / self.claims.tilts.spread, start
        )
        return start if theta is None else theta

    def steps(self, theta: float = 0.0, s: float = 0.0) -> paths.Steps:
        claims, waits = self.claims.tilts.sampler(theta), self.waits.tilts.sampler(-s)
        return partial(_draw_steps, claims, waits, self.premium_rate)

    def step_cost(self, theta: float = 0.0, s: float = 0.0) -> float:
        return self.claims.tilts.cost(theta) + self.waits.tilts.cost(-s) + 1

    def crude(self, capital: float, horizon: float) -> paths.Crude | None:
        """Return crude simulation, unless nothing would tell it when to give a path up."""
        if horizon < math.inf:
            # By Wald's identity, waits set the pace only as far as they fit in the horizon.
            fitting = np.minimum(self.waits.isf(np.linspace(0.005, 0.995, 100)), horizon)
            abandon, steps = {}, horizon / (float(fitting.mean()) or self.waits.mean)
        elif self.lundberg_root is None:
            return None
        else:
            abandon = paths.abandoning(self.lundberg_root, capital)
            steps = abandon["floor"] / self.drift
        return paths.Crude(self.steps(), capital, 1 + steps, self.step_cost(), horizon, abandon)

    def _kappa(self, theta: float) -> float:
        premium = self.waits.tilts.cumulants(-self.premium_rate * theta)
        return self.claims.tilts.cumulants(theta).kappa + premium.kappa


def _waits(claim_rate: float | None, interarrival: Any) -> Law:
    if (claim_rate is None) == (interarrival is None):
        raise ValueError(
            "Give exactly one of claim_rate (Poisson arrivals) and interarrival (a law of waits)."
        )
    if claim_rate is not None:
        interarrival = stats.expon(scale=1 / check.positive("claim_rate", claim_rate))
    waits = as_law("interarrival", interarrival)
    require_non_negative("interarrival", waits)
    if waits.support[1] == 0:
        raise ValueError("interarrival is always 0; it needs a chance of being positive.")
    return waits


def _siegmund(
    run: Run,
    process: RiskProcess,
    capital: float,
    horizon: float,
    crude: paths.Crude | None,
    *,
    insist: bool,
) -> Estimate | None:
    """Tilt the walk. Unless told to insist, return None where a big-jump method suits better."""
    law, root = process.claims, process.lundberg_root
    if not insist and (law.tilts.heavy or (root is None and horizon == math.inf)):
        return None
    light_tailed("claims", law)
    if horizon == math.inf:
        assert root is not None
        theta, s = root, process.premium_rate * root
        own = law.family is None and process.is_geometric(horizon)
        if not insist and own and root * capital < _FEW_CLAIMS_EXPONENT:
            return None
    else:
        theta = process.tilt_for_speed(capital / horizon, root or 0.0)
        balance = process.wait_tilt(theta)
        theta, s = (0.0, 0.0) if balance is None else (theta, balance)
    claim, wait = law.tilts.cumulants(theta), process.waits.tilts.cumulants(-s)
    climb = claim.mean - process.premium_rate * wait.mean
    overshoot = paths.overshoot(law, theta, climb, claim.variance)
    steps = 1 + min((capital + overshoot) / climb if climb > 0 else math.inf, horizon / wait.mean)
    time_tilt = s - process.premium_rate * theta
    log_bound = (time_tilt * horizon if time_tilt > 0 else 0.0) - theta * capital
    draw = process.steps(theta, s)
    simulate = partial(_tilted_chunk, draw, capital, horizon, theta, time_tilt, log_bound)
    doubts = paths.lattice_warnings(law.discrete and process.waits.discrete, theta, overshoot)
    few_jumps = paths.few_jumps_decide(law, theta, overshoot, capital)
    if not insist and (doubts or few_jumps or paths.degenerates(simulate, steps)):
        return None
    cost = process.step_cost(theta, s)
    # With no deadline a crude path must sink far, so it is no rival.
    if (
        crude
        and horizon < math.inf
        and crude_is_cheaper(simulate, log_bound, steps * cost, crude.cost)
    ):
        return crude.estimate(run)
    estimate = run.estimate(
        simulate,
        paths.path_plan(steps, cost),
        method="siegmund",
        details={
            "tilt": theta,
            "tilted_claim_rate": 1 / wait.mean,
            "tilted_claim_mean": claim.mean,
        },
        warnings=doubts,
        bounds=PROBABILITY,
    )
    return allow_for_law(run, estimate, "claims", law, Typical.of_tilt(law, claim.mean, steps))


def _tilted_chunk(
    draw: paths.Steps,
    capital: float,
    horizon: float,
    theta: float,
    time_tilt: float,
    log_bound: float,
    rng: np.random.Generator,
    size: int,
) -> Tally:
    deficit, clock, steps = paths.first_passage(draw, rng, size, capital, horizon=horizon)
    if theta == 0:  # so that a run in which every path is ruined does not claim to be exact
        return Tally.of_hits(clock <= horizon, steps=steps)
    log_ratio = time_tilt * clock - theta * deficit
    tally = Tally.of_logs(np.where(clock <= horizon, log_ratio, -np.inf), steps=steps)
    return tally.assuming(log_bound=log_bound)


def _pollaczek_khinchine(
    run: Run, process: RiskProcess, capital: float, horizon: float
) -> Estimate:
    if not process.is_geometric(horizon) or process.claim_rate is None:
        raise ValueError(
            "method='pollaczek-khinchine' needs Poisson arrivals (claim_rate), an unlimited "
            "horizon and claims that are never negative; use method='auto'."
        )
    load = process.claim_rate * process.claims.mean / process.premium_rate
    if capital == 0:
        return run.known(load, "with no capital, ruin has probability mean outflow / premium")
    heights, _ = process.claims.integrated_tail(0.0)
    proposal = big_jump_proposal(heights, Panjer(load / (1 - load), 1), capital)
    details = {**proposal.details, "ruin_without_capital": load}
    proposal = replace(proposal, method="pollaczek-khinchine", details=details)
    return estimate_tail(run, "claims", heights, proposal, capital)


def _draw_steps(
    claims: Sampler, waits: Sampler, premium_rate: float, rng: np.random.Generator, shape: Shape
) -> tuple[Floats, Floats]:
    durations = waits(rng, shape)
    return claims(rng, shape) - premium_rate * durations, durations
