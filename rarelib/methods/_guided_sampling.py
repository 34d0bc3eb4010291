"""Importance sampling that a surrogate steers, for a model that is expensive (chapter 17).

`learn` evaluates the model on a wide design, then in rounds near the boundary that a surrogate
predicts. All searching is done on the surrogate. `guided_sampling` then draws a group of
candidates from a mixture fitted there, lets the surrogate pick one, and evaluates the model at
that one. Its weight undoes the picking, so the terms are independent and unbiased whatever the
surrogate says: a poor surrogate costs variance and nothing else.

The combination is this book's own. Rounds near the boundary follow Echard, Gayton and Lemaire
(2011); correcting a surrogate by sampling the model, Dubourg, Sudret and Deheeger (2013); and
picking one of a group, Talbot, Cline and Egbert (2005).
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from rarelib.core import Floats, Ints
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, Plan, Run
from rarelib.core._tally import Tally
from rarelib.laws import NormalScores
from rarelib.methods._levels import Score
from rarelib.methods._model import FAULT, FIRST_ROWS
from rarelib.methods._normal_mixture import NormalMixture, cluster
from rarelib.methods._scouts import climb, starting_points, take_far_steps
from rarelib.methods._surrogate import NeuralNet, Surrogate, fit_surrogate, squared_distances

_ROUNDS = 6  # more, and smaller, gain little and leave workers idle
_WIDE_SHARE = 0.35  # of the evaluations for learning
_WIDEST = 4.0  # standard deviations: a tenth of such draws pass a plane at a distance of 5
_SCOUTS = 64  # of each kind: from known failures, from the last round, and new
# Shares of a round's new points that the surrogate had put on the right side of the boundary.
_SMOOTH, _LEARNT = 0.92, 0.97
# The predicted event is widened to these multiples of its probability, and each band gets a share
# of the evaluations. The rest is defensive: it goes where the mixture falls, come what may.
_BANDS, _SHARES = np.array([1, 2, 6]), np.array([0.35, 0.2, 0.15])
_DEFENSIVE = 1 - _SHARES.sum()
_POINTS_AN_INPUT = 45  # with fewer, a score that is not smooth can hide whole parts of the event
_MOST_DISTANCES = 3e8  # to the evaluated points, over all candidates: about two seconds


@dataclass(frozen=True)
class Guide:
    """A surrogate, and a way of drawing points where it predicts the event."""

    surrogate: Surrogate
    mixture: NormalMixture
    levels: Floats  # of the surrogate, at the edge of each band
    log_masses: Floats  # the probabilities of the bands
    second_moment: float  # relative, of plain sampling from `proposal`, if the surrogate is right
    agreement: float = 0.0  # with the model, near the boundary, in the worse of the last two rounds

    @property
    def trusted(self) -> bool:
        return self.agreement > _SMOOTH

    @property
    def proposal(self) -> NormalMixture:
        return _everywhere(self.mixture)

    def appeal(self, z: Floats, log_weights: Floats) -> Floats:
        """The density that is wanted at ``z``, over that of the proposal."""
        inside = self.surrogate(z)[:, None] > self.levels
        ratios = np.exp(np.minimum(log_weights[:, None] - self.log_masses, 500))
        return np.asarray(_DEFENSIVE + (inside * ratios) @ _SHARES)

    def draw(self, rng: np.random.Generator, size: int, group: int) -> tuple[Floats, Floats]:
        """Pick one point from each of ``size`` groups; return them with their log weights."""
        proposal = self.proposal
        z = rng.permutation(proposal.sample(rng, size * group))
        log_weights = proposal.log_weights(z)
        if group == 1:
            return z, log_weights
        appeal = self.appeal(z, log_weights).reshape(size, group)
        totals = appeal.cumsum(axis=1)
        picks = np.sum(totals < rng.random((size, 1)) * totals[:, -1:], axis=1)
        rows = np.arange(size) * group + picks
        return z[rows], log_weights[rows] + np.log(appeal.mean(axis=1) / appeal.ravel()[rows])


def learn(
    run: Run, score: Score, space: NormalScores, threshold: float, budget: int, *, persist: bool
) -> Guide | None:
    """Fit a guide with at most ``budget`` evaluations of a score of normal scores.

    Returns None if the surrogate never finds the event, or, unless told to ``persist``, as soon
    as the score turns out not to be smooth.
    """
    rng, dimension = run.generator(), space.dimension
    # A trend with squares needs two points for each input.
    first = int(min(max(_WIDE_SHARE * budget, 2 * dimension + 20), 0.8 * budget))
    batch = max((budget - first) // _ROUNDS, 1)
    z = _wide_design(rng, first, dimension, _WIDEST)
    z[:FIRST_ROWS] = rng.standard_normal(z[:FIRST_ROWS].shape)
    take_far_steps(rng, z[FIRST_ROWS::3], space.far_steps(), -math.inf)
    scores = score(z)

    stretch, scouts, network = np.eye(dimension), z[:0], None
    agreement, merits = [0.0], np.zeros(2)  # merits: without the network, and with it
    for done in range(_ROUNDS + 1):
        z, scores = z[scores != FAULT], scores[scores != FAULT]
        fit = partial(fit_surrogate, z, scores, threshold, space, stretch, done * batch)
        rivals = [fit(), fit(network)] if network else [fit()]
        surrogate = rivals[-1 if merits[1] >= merits[0] else 0]

        known = z[scores > threshold]
        known = known[_spread_out(known @ stretch, z[:0], _SCOUTS)]
        fresh = starting_points(rng, (_SCOUTS, dimension))
        scouts = np.vstack([known, rng.permutation(scouts)[:_SCOUTS], fresh])
        heights = climb(run, surrogate, scouts, 0.0, usual=40, most=150)
        spent = run.seconds > run.max_seconds / 2 or run.evaluations_left < 2 * batch
        last = done == _ROUNDS or min(agreement[-2:]) > _LEARNT or spent
        guide = _guide(rng, surrogate, scouts[heights > 0], steps=3 if last else 1)
        if last:
            break

        if guide:
            near = _near_boundary(rng, guide, 6 * batch)
            # A score with creases may hide a part anywhere, so a fifth goes on looking widely.
            near = near[
                _spread_out(near @ stretch, z @ stretch, batch - batch // 5 * bool(network))
            ]
        else:
            scouts = scouts[np.argsort(-heights)[:_SCOUTS]]
            near = scouts[: batch // 2 + 1]
        wide = _wide_design(rng, batch - len(near), dimension, _WIDEST * (1 if guide else done + 2))
        z = np.vstack([z, near, wide])
        scores = np.append(scores, score(z[-batch:]))
        hit = scores[-batch:] > threshold
        agreement.append(np.mean((surrogate(near) > 0) == hit[: len(near)]) if guide else 0.0)
        merits = merits / 2 + [np.mean((rival(z[-batch:]) > 0) == hit) for rival in rivals]
        stretch = surrogate.active_stretch(np.vstack([scouts[::4], near[:_SCOUTS]]))
        if done and agreement[-1] < _SMOOTH and not network:
            if not persist:
                return None
            network = NeuralNet(rng, dimension)
    return guide and replace(guide, agreement=float(min(agreement[-2:])))


def guided_sampling(run: Run, score: Score, guide: Guide, threshold: float) -> Estimate:
    """P(score(Z) > threshold), at one evaluation a term."""
    points, dimension = guide.surrogate.centres.shape
    draws = min(run.n or (2 / run.rel_error**2 if run.rel_error else 1e5), run.evaluations_left)
    # A finite group adds second_moment / group to the relative variance of a term.
    affordable = _MOST_DISTANCES / (draws * points * (1 + dimension / 50))
    group = int(max(min(6 * guide.second_moment, affordable, 256), 1))
    plan = Plan(width=group * (dimension + 2 * len(guide.mixture.shares)), least=32)
    tally, cut_short = run.collect(partial(_simulate, score, guide, group, threshold), plan)
    estimate = tally.estimate()
    estimate = estimate._noting(
        *(() if estimate.rel_error <= (run.rel_error or 0) else cut_short),
        shares=guide.mixture.shares,
        means=guide.mixture.means,
        variances=guide.mixture.variances,
        second_moment=tally.n / tally.effective_size if tally.hits else math.inf,
        surrogate_points=points,
        surrogate_agreement=guide.agreement,
    )
    if not guide.trusted and points < _POINTS_AN_INPUT * dimension:
        estimate = estimate._noting(
            f"{points:,} evaluations were too few to learn where a score of {dimension:,} inputs "
            "passes the threshold, so some ways in which it does may have been missed, and the "
            "estimate may be far too small; allow more evaluations."
        )
    return run.finish(estimate, method="mixture", bounds=PROBABILITY)


def _simulate(
    score: Score, guide: Guide, group: int, threshold: float, rng: np.random.Generator, size: int
) -> Tally:
    z, log_weights = guide.draw(rng, size, group)
    log_terms = np.where(score(z) > threshold, log_weights, -np.inf)
    return Tally.of_logs(log_terms).assuming(skewed=True)


def _guide(
    rng: np.random.Generator, surrogate: Surrogate, scouts: Floats, steps: int
) -> Guide | None:
    """Fit a mixture to the scouts, refine it on the surrogate, and lay out the bands."""
    if len(scouts) < 10:
        return None
    mixture = cluster(scouts)
    for step in range(steps + 1):
        proposal = _everywhere(mixture)
        z = proposal.sample(rng, 1000 + 500 * steps)
        heights = surrogate(z)
        order, hits = np.argsort(-heights), np.count_nonzero(heights > 0)
        if not hits:
            return None
        z, heights = z[order], heights[order]
        log_weights = proposal.log_weights(z)
        log_masses = np.logaddexp.accumulate(log_weights) - math.log(len(z))
        ends = np.searchsorted(log_masses, log_masses[hits - 1] + np.log(_BANDS), "right")
        if step < steps:  # to the second band, in case the surrogate makes the event too small
            mixture = mixture.refitted(z[: ends[1]], log_weights[: ends[1]], fewest=10)
    levels = np.append(0.0, np.minimum(heights[ends[1:] - 1], 0))
    moment = np.exp(2 * (log_weights[:hits] - log_masses[hits - 1])).sum() / len(z)
    return Guide(surrogate, mixture, levels, log_masses[ends - 1], moment)


def _everywhere(mixture: NormalMixture) -> NormalMixture:
    """The defended mixture, with a tenth for a law that reaches as far in every direction."""
    defended, dimension = mixture.defended(), mixture.means.shape[1]
    variance = 1 + np.square(mixture.means).sum(axis=1).min() / dimension
    return NormalMixture(
        np.append(0.9 * defended.shares, 0.1),
        np.vstack([defended.means, np.zeros(dimension)]),
        np.vstack([defended.variances, np.full(dimension, variance)]),
    )


def _near_boundary(rng: np.random.Generator, guide: Guide, count: int) -> Floats:
    """Points on both sides of the predicted boundary, out to where it has little probability."""
    proposal = guide.proposal
    z = proposal.sample(rng, 2000)
    far = np.abs(guide.surrogate(z)) > -guide.levels[-1]
    # Tempered weights: a part that the surrogate underrates must still get points.
    keys = 0.3 * np.minimum(proposal.log_weights(z) - guide.log_masses[0], 2)
    return np.asarray(z[np.lexsort((-keys - rng.gumbel(size=len(z)), far))[:count]])


def _wide_design(rng: np.random.Generator, size: int, dimension: int, widest: float) -> Floats:
    """Evenly spread normal points, with standard deviations from 1 to ``widest``."""
    u = qmc.Sobol(dimension + 1, rng=rng).random_base2(size.bit_length())[:size] + 2.0**-31
    return np.asarray(special.ndtri(u[:, 1:]) * (1 + (widest - 1) * np.sqrt(u[:, :1])))


def _spread_out(points: Floats, taken: Floats, count: int) -> Ints:
    """Choose rows of ``points``, each as far as can be from those chosen and those ``taken``."""
    gaps = squared_distances(points, taken).min(axis=1, initial=np.inf)
    between, chosen = squared_distances(points, points), []
    for _ in range(min(count, len(points))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, between[chosen[-1]])
    return np.array(chosen, np.intp)
