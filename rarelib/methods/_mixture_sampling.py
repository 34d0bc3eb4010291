"""Importance sampling from a mixture that is fitted to the event and then audited (chapter 13).

Scouts find the parts of the event, a normal mixture is fitted to them, and cross-entropy steps
at the threshold itself refine it. Before use the mixture faces points of the event that it has
not seen. For Z typical of the event, the mean of weight(Z) / probability is the estimator's
relative second moment, and unlike the sample variance it *grows* when a part is missed.
A mixture that fails this audit is not used.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Run
from rarelib.core._tally import Tally
from rarelib.core._types import Floats
from rarelib.methods._ladder import Ladder
from rarelib.methods._levels import Score, chunk_rows
from rarelib.methods._normal_mixture import MOST_COMPONENTS, NormalMixture, cluster
from rarelib.methods._scouts import Cliffs, scout

_SCOUTS = 512
_FEWEST_ARRIVALS = 20
_ATTEMPTS = 3
_REFINEMENTS, _REFINEMENT_DRAWS = 3, 4000
_UNCOVERED = np.log(3000)  # weight / probability at a point that needs a component of its own
_DEPTH_WITHOUT_LADDER = -15.0


@dataclass(frozen=True)
class AuditedMixture:
    """A proposal, its relative second moment as audited, and the points that it was shown."""

    proposal: NormalMixture
    second_moment: float
    witnesses: Floats
    log_probability: float  # rough, but seldom much too high


def fit_mixture(
    run: Run,
    score: Score,
    dimension: int,
    threshold: float,
    ladder: Ladder | None,
    cliffs: Cliffs = (),
) -> AuditedMixture | None:
    """Fit a mixture, or return None if scouts or draws cannot reach the event."""
    depth = ladder.log_probability if ladder else _DEPTH_WITHOUT_LADDER
    scouts = scout(run, score, (_SCOUTS, dimension), threshold, depth, cliffs)
    if len(scouts) < _FEWEST_ARRIVALS:
        return None
    mixture = cluster(scouts[::2])  # the other half is kept for the audit
    particles = ladder.particles if ladder else scouts[:0]

    audited: AuditedMixture | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        mixture, log_probability = _refine(run, score, mixture, threshold)
        if log_probability == -np.inf:
            break
        witnesses = np.concatenate([scouts, particles])
        # Scouts find every part but in the wrong proportions; the pilot's particles, the reverse.
        excess = mixture.defended().log_weights(witnesses) - log_probability
        groups = [group for group in np.split(excess, [len(scouts)]) if group.size]
        moment = max(float(np.mean(np.exp(np.minimum(group, 500)))) for group in groups)
        audited = AuditedMixture(mixture.defended(), moment, witnesses, log_probability)
        if attempt == _ATTEMPTS or run.out_of_time:
            break
        mended = _cover(mixture, witnesses, log_probability)
        if mended is None:
            break
        # The mended mixture has seen every witness, so its audit needs new ones.
        fresh = scout(run, score, (_SCOUTS // 2, dimension), threshold, depth, cliffs)
        mixture, scouts = mended, np.concatenate([scouts, fresh])
    return audited


def mixture_sampling(run: Run, score: Score, fit: AuditedMixture, threshold: float) -> Estimate:
    """P(score(Z) > threshold) by sampling from a fitted mixture."""
    proposal, moment = fit.proposal, fit.second_moment
    components = len(proposal.shares) // 2
    tally, cut_short = run.collect(
        partial(_simulate, score, proposal, threshold),
        chunk_size=chunk_rows(proposal.means.shape[1] + 2 * components),
        default_n=100_000 * int(np.clip(np.ceil(moment / 50), 1, 20)),
    )
    estimate = tally.estimate()
    if _confirmed(tally, moment):
        estimate = replace(estimate, warnings=())
    elif tally.n < 30 * moment and not estimate.warnings:
        estimate = estimate._noting(
            f"The proposal serves parts of the event so poorly that {tally.n:,} draws may have "
            "missed them, and the error bar may be too narrow; use more draws or 'splitting'.",
        )
    estimate = estimate._noting(
        *cut_short,
        shares=proposal.shares[:components] + proposal.shares[components:],
        means=proposal.means[:components],
        variances=proposal.variances[:components],
        second_moment=moment,
    )
    return run.finish(estimate, method="mixture", bounds=PROBABILITY)


def _confirmed(tally: Tally, audited_moment: float) -> bool:
    """Whether the sample variance agrees with the audit and owes little to any one draw.

    The weights are bounded, so a tail index fitted to them is then a false alarm.
    """
    return bool(
        tally.effective_size > 1000
        and audited_moment < 2 * tally.n / tally.effective_size
        and tally.largest.max() ** 2 < 0.2 * tally.squared_deviations
    )


def _hits(
    score: Score, proposal: NormalMixture, threshold: float, rng: np.random.Generator, size: int
) -> tuple[Floats, Floats]:
    """The draws that fall in the event, and their log weights."""
    z = proposal.sample(rng, size)
    z = z[score(z) > threshold]
    return z, proposal.log_weights(z)


def _simulate(
    score: Score, proposal: NormalMixture, threshold: float, rng: np.random.Generator, size: int
) -> Tally:
    _, log_weights = _hits(score, proposal, threshold, rng, size)
    return Tally.of_logs(np.pad(log_weights, (0, size - log_weights.size), constant_values=-np.inf))


def _refine(
    run: Run, score: Score, mixture: NormalMixture, threshold: float
) -> tuple[NormalMixture, float]:
    """Cross-entropy steps at the threshold; also the median of their log estimates."""
    rng, log_estimates = run.generator(), []
    for _ in range(_REFINEMENTS):
        z, log_weights = _hits(score, mixture.defended(), threshold, rng, _REFINEMENT_DRAWS)
        if not len(z):
            return mixture, -np.inf
        log_estimates.append(special.logsumexp(log_weights) - np.log(_REFINEMENT_DRAWS))
        mixture = mixture.refitted(z, log_weights, fewest=30)
    return mixture, float(np.median(log_estimates))


def _cover(mixture: NormalMixture, points: Floats, log_probability: float) -> NormalMixture | None:
    """Add components until no point has an outsize weight; None if none or too many are needed."""
    mended = mixture
    while len(mended.shares) < min(MOST_COMPONENTS, len(mixture.shares) + 16):
        excess = mended.defended().log_weights(points) - log_probability
        if excess.max() < _UNCOVERED:
            return None if mended is mixture else mended
        mended = mended.with_component_at(points[excess.argmax()])
    return None
