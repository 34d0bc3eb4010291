"""Importance sampling from a mixture that is fitted to the event and then audited (chapter 17).

Scouts find the parts of the event, a normal mixture is fitted to them, and cross-entropy steps
at the threshold itself refine it. Before use the mixture faces points of the event that it has
not seen. For Z typical of the event, the mean of weight(Z) / probability is the estimator's
relative second moment, and unlike the sample variance it *grows* when a part is missed.

All this is done on the model itself, at tens of thousands of evaluations; `_guided_sampling`
is for models that cannot afford them. The audit is this book's own. `_normal_mixture` has the
fitting, and its references.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from rarelib.core import Floats
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Tally
from rarelib.methods._levels import Score
from rarelib.methods._normal_mixture import MOST_COMPONENTS, NormalMixture, cluster
from rarelib.methods._scouts import FarSteps, scout
from rarelib.methods._subset_simulation import SubsetPilot

_FEWEST_ARRIVALS = 20  # ten to fit a component, and ten to audit it
_ATTEMPTS = 3  # a mixture that two mendings do not cure is the wrong shape for the event
_REFINEMENTS = 3  # the median of their estimates survives one outsize weight
_UNCOVERED = np.log(300)  # weight / probability at a point that a short run would seldom see
_DRAWS_A_COMPONENT = 300  # in a refinement: enough for thirty effective hits
_ENOUGH = 100  # draws, over the second moment, in which the outsize weights show themselves
_BLIND_DEPTH = -15.0  # a guess at log(probability) where no pilot run reached the event


@dataclass(frozen=True)
class AuditedMixture:
    """A mixture, and its relative second moment as audited."""

    mixture: NormalMixture
    second_moment: float
    log_probability: float  # rough, but seldom much too high
    failures: Floats  # (count, d): a sample of the event


def fit_mixture(
    run: Run,
    score: Score,
    shape: tuple[int, int],
    threshold: float,
    pilot: SubsetPilot | None,
    far_steps: FarSteps,
) -> AuditedMixture | None:
    """Fit a mixture with ``shape = (scouts, d)``; None if the event cannot be reached."""
    depth = pilot.log_probability if pilot else _BLIND_DEPTH
    scouts = scout(run, score, shape, threshold, depth, far_steps)
    if len(scouts) < _FEWEST_ARRIVALS:
        return None
    mixture = cluster(scouts[::2])  # the other half is kept for the audit
    particles = pilot.particles if pilot else scouts[:0]

    audited: AuditedMixture | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        draws = max(8 * shape[0], _DRAWS_A_COMPONENT * len(mixture.shares))
        mixture, log_probability, failures = _refine(run, score, mixture, threshold, draws)
        if log_probability == -np.inf:
            break
        witnesses = np.concatenate([scouts, particles])
        # Scouts find every part but in the wrong proportions; the pilot's particles, the reverse.
        excess = mixture.defended().log_weights(witnesses) - log_probability
        groups = [group for group in np.split(excess, [len(scouts)]) if group.size]
        moment = max(float(np.mean(np.exp(np.minimum(group, 500)))) for group in groups)
        audited = AuditedMixture(mixture, moment, log_probability, failures)
        if attempt == _ATTEMPTS or run.seconds > run.max_seconds / 2:
            break
        mended = _cover(mixture, witnesses, log_probability)
        if mended is mixture:
            break
        # The mended mixture has seen every witness, so its audit needs new ones.
        fresh = scout(run, score, shape, threshold, depth, far_steps)
        mixture, scouts = mended, np.concatenate([scouts, fresh])
    return audited


def mixture_sampling(run: Run, score: Score, fit: AuditedMixture, threshold: float) -> Estimate:
    """P(score(Z) > threshold) by sampling from a fitted mixture."""
    mixture, moment = fit.mixture, fit.second_moment
    # By default, enough draws for an error of about 2%.
    draws = 100_000 * int(np.clip(np.ceil(moment / 50), 1, 20))
    enough = int(_ENOUGH * min(moment, 1e4))
    width = mixture.means.shape[1] + 2 * len(mixture.shares)
    plan = Plan(width=width, least=32, fewest_blocks=1 if run.n else enough + 1, default_n=draws)
    tally, cut_short = run.collect(partial(_simulate, score, mixture.defended(), threshold), plan)
    # The weights are bounded, so no surprise is left after enough draws, or once their spread is
    # what the audit foretold.
    confirmed = tally.n >= _ENOUGH * moment or moment * tally.effective_size < 3 * tally.n
    estimate = tally.assuming(skewed=confirmed).estimate()
    if tally.n < 30 * moment and not (confirmed or estimate.warnings):
        estimate = estimate._noting(
            f"The proposal serves parts of the event so poorly that {tally.n:,} draws may have "
            "missed them, and the error bar may be too narrow; use more draws or 'splitting'.",
        )
    estimate = estimate._noting(
        *cut_short,
        shares=mixture.shares,
        means=mixture.means,
        variances=mixture.variances,
        second_moment=moment,
    )
    return run.finish(estimate, method="mixture", bounds=PROBABILITY)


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
    log_terms = np.pad(log_weights, (0, size - log_weights.size), constant_values=-np.inf)
    return Tally.of_logs(log_terms).assuming(skewed=True)


def _refine(
    run: Run, score: Score, mixture: NormalMixture, threshold: float, draws: int
) -> tuple[NormalMixture, float, Floats]:
    """Cross-entropy steps; also the median of their log estimates, and a sample of the event."""
    rng, log_estimates = run.generator(), []
    for _ in range(_REFINEMENTS):
        z, log_weights = _hits(score, mixture.defended(), threshold, rng, draws)
        if not len(z):
            return mixture, -np.inf, z
        log_estimates.append(special.logsumexp(log_weights) - np.log(draws))
        mixture = mixture.refitted(z, log_weights, fewest=30)
    failures = rng.choice(z, min(draws // 8, 500), p=special.softmax(log_weights))
    return mixture, float(np.median(log_estimates)), failures


def _cover(mixture: NormalMixture, points: Floats, log_probability: float) -> NormalMixture:
    """Add components for the points with outsize weights, as far as there is room."""
    for _ in range(_ATTEMPTS):
        uncovered = points[mixture.defended().log_weights(points) - log_probability > _UNCOVERED]
        if len(uncovered) and len(mixture.shares) < MOST_COMPONENTS:
            mixture = mixture.joined(cluster(uncovered).means)
    return mixture
