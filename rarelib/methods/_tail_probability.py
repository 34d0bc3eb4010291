"""The probability that a function of random inputs passes a threshold (chapters 13 and 17).

This is the estimator for a model of your own::

    def shortest_route(x):
        return np.minimum(x[:, 0] + x[:, 1], x[:, 2])

    rl.tail_probability(shortest_route, [stats.expon(), stats.gamma(2), stats.lognorm(0.5)], 12)

The score is a black box, so ``auto`` finds out by experiment which method suits it. This file
makes that choice. Read next: `_model`, through which every method calls the score;
`_guided_sampling`, for few evaluations; and `_mixture_sampling`, for many.
"""

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from rarelib.core import Floats, Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, BudgetSpent, Plan, Run, estimator, unfinished
from rarelib.core._tally import Tally
from rarelib.laws import Law, NormalScores, as_law, as_laws, columns_by_law, scored
from rarelib.methods._cross_entropy import CrossEntropyOptions, cross_entropy
from rarelib.methods._design_points import Found, described
from rarelib.methods._guided_sampling import guided_sampling, learn
from rarelib.methods._levels import Score, ThresholdNotReached
from rarelib.methods._mixture_sampling import AuditedMixture, fit_mixture, mixture_sampling
from rarelib.methods._model import FIRST_ROWS, Model
from rarelib.methods._scouts import AUDIT_SCOUTS, MOST_AUDITED_INPUTS, UNAUDITED
from rarelib.methods._subset_simulation import choose_levels, subset_simulation

METHODS = ("auto", "crude", "cross-entropy", "mixture", "splitting")
MOST_INPUTS = 10_000  # the tables of that many laws fill their 64 MB
_MOST_MIXTURE_INPUTS = 2000  # beyond this, noise in a fitted mean ruins the weights
_FEW_INPUTS = 20  # so few that points thrown far out can find an event
_MOST_OUTCOMES = 2**16  # fewer than a default run would draw
_COMMON = 0.1  # from this probability up, tuning costs more than it saves
# Evaluations. A search on the model takes from the first figure to, at worst, the second.
_SEARCH, _PLENTY = 50_000, 10**6
# The share of a budget that trains a surrogate, and the limits: its work grows as the cube.
_LEARNING, _FEWEST_POINTS, _MOST_POINTS = 0.4, 20, 1000
_SLOW = 2e-5  # seconds a row; a faster score costs less than a surrogate of it would
_ROUGH_ERROR = 0.02  # a surrogate reaches this in a few thousand evaluations
_WORST_SECOND_MOMENT = 1000.0  # about what splitting costs, in evaluations times squared error


@estimator
def tail_probability(
    score: Callable[[Floats], ArrayLike],
    inputs: Iterable[Any],
    threshold: float,
    *,
    method: str = "auto",
    variant: str | None = None,
    rho: float | None = None,
    smoothing: float | None = None,
    pilot: int | None = None,
    n: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: Workers = 1,
    progress: bool | None = None,
    event: str = ">",
    max_evaluations: int | None = None,
    vectorized: bool = True,
    correlation: ArrayLike | None = None,
) -> Estimate:
    """Estimate P(score(X) > threshold) for a vector X of random inputs.

    Parameters
    ----------
    score : callable
        Maps an array of shape ``(size, len(inputs))`` to one of shape ``(size,)`` or
        ``(size, 1)``. It should be deterministic and move steadily towards the event: return a
        margin or a duration, not 0 or 1.
    inputs : sequence
        For each column a SciPy law, continuous or discrete, an array of observations or a constant.
    threshold : float
        The value that the score is compared with.
    method : {"auto", "crude", "cross-entropy", "mixture", "splitting"}
        ``"mixture"`` is importance sampling from a normal mixture with a component for each
        way in which the event can happen; when evaluations are few, a surrogate steers it.
        ``"splitting"`` is slower, and needs no proposal. ``"auto"`` sums over a small finite
        support, uses ``"crude"`` where that is cheaper, and otherwise ``"mixture"`` if its
        proposal passes an audit and ``"splitting"`` if not.
    variant : {"adaptive", "basic", "modified"}, optional
        How ``"cross-entropy"`` sets its levels; ``"adaptive"`` by default.
    rho, smoothing, pilot : optional
        For ``"cross-entropy"``: the elite share (0.1), the weight of each new fit (0.7), and
        the samples an iteration (2,000).
    n, rel_error, max_seconds, rng, workers, progress
        As for every estimator. ``n`` leaves out tuning. For splitting it counts the particles
        at one level, over all repeats, and is rounded up to whole repeats. The workers share the
        evaluations of ``score``, in tuning too.
    event : {">", ">=", "<", "<="}
        How the score compares with the threshold in the event. A limit state fails at ``"<="``.
    max_evaluations : int, optional
        The most rows that ``score`` is ever given, tuning included.
    vectorized : bool
        If False, ``score`` takes one row and returns one number.
    correlation : array, optional
        The correlation matrix of the inputs' normal scores, which joins them by a Gaussian
        copula. By default they are independent.

    Returns
    -------
    Estimate
        ``details`` holds the number of ``evaluations``; the ``reliability_index``, -Φ⁻¹(value);
        the ``design_points``, a row for each way to fail, in the inputs' units and the likeliest
        first; each input's share of the ``importance``; a sample of ``failures``; and the number
        of ``undefined`` rows, at which the score gave NaN or raised. For cross-entropy it also
        holds the ``levels``, and under ``parameters`` arrays with the nominal values in row 0
        and one row for each iteration.

    Raises
    ------
    ValueError
        If no sample can be brought to the threshold; the message names the level reached. Or if
        the score is undefined on rows that are not negligibly rare; the message shows one.

    Examples
    --------
    >>> from scipy import stats
    >>> def margin(x):
    ...     return 5 - abs(x[:, 0])
    >>> fails = tail_probability(margin, [stats.norm()], 0, event="<=", max_evaluations=500, rng=1)
    >>> bool(abs(fails.value - 2 * stats.norm.sf(5)) < 4 * fails.std_error)
    True
    >>> sorted(fails.details["design_points"].round(1).tolist())
    [[-5.0], [5.0]]
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    check.function("score", score)
    laws = _checked_inputs(inputs)
    threshold = check.number("threshold", threshold, allow_infinite=True)
    check.choice("method", method, METHODS)
    check.choice("event", event, (">", ">=", "<", "<="))
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"vectorized must be True or False, not {vectorized!r}.")
    if max_evaluations is not None:
        run.evaluations_left = check.count("max_evaluations", max_evaluations, least=2)
    options = CrossEntropyOptions.for_method(
        method, variant=variant, rho=rho, smoothing=smoothing, pilot=pilot
    )
    described_by: Sequence[Any] = laws
    if method == "crude" and correlation is None:  # the scores then serve only for the details
        described_by = [law.draw(run.generator(), 1000) if law.only_draws else law for law in laws]
    space = NormalScores(described_by)
    # Atoms can add up to the threshold itself, give or take the round-off of each input.
    slack = 2 * len(laws) * sys.float_info.epsilon * any(law.has_atoms for law in laws)
    metered = partial(Model, run, score, event, threshold, slack, bool(vectorized))
    if correlation is None:
        model = metered()
    else:
        # The methods see independent normal inputs, and the copula becomes part of the model.
        root, margins = _correlation_root(correlation, len(laws)), space
        model = metered(lambda z: margins.values(z @ root))
        laws = [as_law("inputs", stats.norm())] * len(laws)
        space = NormalScores(laws)
    try:
        found = _solve(run, model, laws, space, model.threshold, method, options)
    except ThresholdNotReached as error:
        if model.fault_count:
            raise model.error(model.faults[-1]) from error
        if model.sign > 0:
            raise
        raise ThresholdNotReached(f"For event={event!r} all signs are reversed: {error}") from None
    estimate = found.estimate
    if model.fault_count and estimate.log_value < math.inf:  # they may cost a tenth of an error
        tolerance = estimate.log_value + math.log(min(estimate.rel_error, 1) / 10 or 1e-300)
        model.judge_faults(space.scores(model.faults), space.values, tolerance)
    search = method != "crude" and estimate.method != "exact"
    estimate = described(run, model, space, found, search=search)
    if correlation is not None and len(failures := estimate.details["failures"]):
        estimate = estimate._noting(*margins.doubts(margins.scores(failures)))
    return run.finish(estimate, method=estimate.method)


def solve_tail(
    run: Run,
    score: Score,
    laws: Sequence[Any],
    threshold: float,
    method: str,
    options: CrossEntropyOptions | None = None,
) -> Estimate:
    """P(score(X) > threshold) for a score of the library's own, which needs no checks."""
    return _solve(run, score, as_laws("inputs", laws), None, threshold, method, options).estimate


def _solve(
    run: Run,
    score: Score,
    laws: Sequence[Law],
    space: NormalScores | None,
    threshold: float,
    method: str,
    options: CrossEntropyOptions | None,
) -> Found:
    if math.isinf(threshold):
        return Found(run.known(float(threshold < 0), "the threshold is infinite"))
    count_hits = partial(_count_hits, score, laws, threshold)
    plan = Plan(width=len(laws), least=32)
    crude = partial(run.estimate, count_hits, plan, method="crude", bounds=PROBABILITY)
    try:
        if method == "crude":
            return Found(crude())
        if method == "cross-entropy":
            options = options or CrossEntropyOptions()
            return Found(cross_entropy(run, score, laws, threshold, options))
        most = min(_MOST_OUTCOMES, run.evaluations_left)
        if method == "auto" and (exact := _enumerate(score, laws, threshold, most)):
            return Found(run.known(exact[0], "summed over all outcomes of the inputs", exact[1]))
        space = space or NormalScores(laws)
        if method == "splitting":
            return Found(_split(run, score, space, threshold))
        share, affordable = _trial(run, count_hits)
        if method == "auto" and share >= _COMMON and affordable >= _SEARCH:
            return Found(crude())
        return _tuned(run, score, space, threshold, method, affordable) or Found(crude())
    except BudgetSpent as error:
        spent = error
    except ThresholdNotReached:
        if not run.out_of_time and run.evaluations_left >= _SEARCH:
            raise
        limit = "max_seconds" if run.out_of_time else "max_evaluations"
        spent = BudgetSpent(f"{limit} ran out before the threshold was reached.")
    with suppress(BudgetSpent):
        if run.evaluations_left >= 2:
            return Found(crude()._noting(f"{spent} This is only a short crude run."))
    return Found(unfinished(spent, method))


def _trial(
    run: Run, count_hits: Callable[[np.random.Generator, int], Tally]
) -> tuple[float, float]:
    """Return the share of a few crude draws that hit, and the evaluations that can be afforded."""
    affordable = run.evaluations_left
    if affordable < _SEARCH and run.max_seconds == math.inf:
        return 0.0, affordable
    rng, hits, drawn, seconds_a_row = run.generator(), 0, 0, math.inf
    # Batches double, to tell the cost of a row from that of a call, within 3% of the budget.
    while drawn < 100 and (size := drawn + FIRST_ROWS) <= affordable / 30:
        started = run.seconds
        hits, drawn = hits + count_hits(rng, size).hits, drawn + size
        seconds_a_row = min(seconds_a_row, (run.seconds - started) / size)
        affordable = run.evaluations_left
        if seconds_a_row > _SLOW:
            affordable = min(affordable, (run.max_seconds - run.seconds) / seconds_a_row)
    return hits / max(drawn, 1), affordable


def _tuned(
    run: Run, score: Score, space: NormalScores, threshold: float, method: str, affordable: float
) -> Found | None:
    """Search on a surrogate if evaluations are few or needs modest, and otherwise on the model.

    Returns None if crude simulation is the best that can be done.
    """
    in_normal_space, dimension = partial(scored, score, space), space.dimension
    # With n draws, a good proposal has an error of about 1 / sqrt(n).
    rough = (run.rel_error or (run.n or math.inf) ** -0.5) >= _ROUGH_ERROR
    scarce, guide = affordable < _PLENTY, None
    if scarce or (rough and dimension <= _FEW_INPUTS and not space.far_steps()):
        points = int(min(_LEARNING * affordable, _MOST_POINTS if scarce else 0.4 * _MOST_POINTS))
        if points >= max(_FEWEST_POINTS, 1.5 * dimension):
            guide = learn(run, in_normal_space, space, threshold, points, persist=scarce)
    if not (guide and guide.trusted) and affordable >= _SEARCH:
        # A quarter of the budget is held back for the guide, in case the search runs out.
        held = run.evaluations_left // 4 if guide and run.evaluations_left < math.inf else 0
        scouts = int(min(affordable / 500, 256 if rough else 512))
        run.evaluations_left -= held
        try:
            return _searched(run, score, space, threshold, method, scouts)
        except (BudgetSpent, ThresholdNotReached):
            if not guide:
                raise
        finally:
            run.evaluations_left += held
    if not guide:
        return None
    estimate = guided_sampling(run, in_normal_space, guide, threshold)
    return Found(estimate._noting(*space.doubts(guide.mixture.means)), None, guide.surrogate)


def _searched(
    run: Run, score: Score, space: NormalScores, threshold: float, method: str, scouts: int
) -> Found | None:
    """Use a mixture that is fitted on the model itself, or splitting if none fits."""
    in_normal_space, dimension = partial(scored, score, space), space.dimension
    shape, far_steps = (scouts, dimension), space.far_steps()
    pilot, fit = None, None
    try:
        pilot = choose_levels(run, in_normal_space, dimension, threshold)
    except ThresholdNotReached:
        # Scouts that start far out may still find an event that no slope leads to.
        if dimension <= _FEW_INPUTS:
            fit = fit_mixture(run, in_normal_space, shape, threshold, None, far_steps)
        if not fit:
            raise
    if pilot:
        if method == "auto" and _crude_is_cheaper(run, math.exp(max(pilot.log_probability, -99))):
            return None
        if method == "mixture" or dimension <= _MOST_MIXTURE_INPUTS:
            fit = fit_mixture(run, in_normal_space, shape, threshold, pilot, far_steps)
    if fit and (method == "mixture" or not pilot or fit.second_moment <= _WORST_SECOND_MOMENT):
        estimate = mixture_sampling(run, in_normal_space, fit, threshold)
        return Found(estimate._noting(*space.doubts(fit.failures)), fit.failures)
    if method == "mixture" or not pilot:
        raise ThresholdNotReached(
            "method='mixture' could not place a proposal on this event; use method='splitting'."
        )
    if run.n is None and run.evaluations_left == math.inf:
        # Where its chains mix well, splitting needs about 10 (levels / error)² evaluations.
        enough = 100 * (len(pilot.levels) / (run.rel_error or 0.1)) ** 2
        run.evaluations_left = max(int(enough), _PLENTY)
    estimate = subset_simulation(run, score, space, threshold, pilot)
    return Found(_held_against(fit, estimate), pilot.particles)


def _split(run: Run, score: Score, space: NormalScores, threshold: float) -> Estimate:
    """Splitting cannot climb to an input's rare value, so scouts then give a second opinion."""
    in_normal_space, dimension = partial(scored, score, space), space.dimension
    pilot = choose_levels(run, in_normal_space, dimension, threshold)
    estimate = subset_simulation(run, score, space, threshold, pilot)
    if estimate.warnings or dimension > MOST_AUDITED_INPUTS or not (steps := space.far_steps()):
        return estimate
    try:
        fit = fit_mixture(run, in_normal_space, (AUDIT_SCOUTS, dimension), threshold, pilot, steps)
    except BudgetSpent:
        return estimate._noting(UNAUDITED)
    return _held_against(fit, estimate)


def _held_against(fit: AuditedMixture | None, split: Estimate) -> Estimate:
    """Particles compete, and may lose a part of the event that the scouts found."""
    if fit is None:
        return split
    # The trial rests on a thousand draws or more; however poor, it is seldom 3 times too high.
    margin = min(1 + 4 * math.sqrt(fit.second_moment / 1000), 3) * (1 + 4 * min(split.rel_error, 1))
    if fit.log_probability <= split.log_value + math.log(margin):
        return split
    return split._noting(
        "A trial of method='mixture' found a much larger probability, so splitting may have "
        "missed one way in which the event happens, and the estimate may be too small."
    )


def _crude_is_cheaper(run: Run, probability: float) -> bool:
    """Whether crude simulation meets the goal for less than a search would cost."""
    if run.rel_error:
        return probability * run.rel_error**2 * _SEARCH > 1
    # A given n must bring an error of 5%, and a mixture be unable to repay its search.
    return probability >= _COMMON or 400 / probability < (run.n or 0) < 4 * _SEARCH * probability


def _correlation_root(correlation: ArrayLike, dimension: int) -> Floats:
    """The symmetric square root, which ties each normal variable most closely to its own input."""
    matrix = np.asarray(correlation, dtype=float)
    if matrix.shape != (dimension, dimension):
        raise ValueError(
            f"correlation must have shape {dimension, dimension}, a row and a column for each "
            f"input, not {matrix.shape}."
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ValueError("correlation must be symmetric, with ones on its diagonal and no NaN.")
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < -1e-8:
        raise ValueError(
            f"correlation has the negative eigenvalue {eigenvalues[0]:.3g}, so no inputs can "
            "have all these correlations at once."
        )
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T)


def _checked_inputs(inputs: Any) -> list[Law]:
    if isinstance(inputs, str | dict | set) or not isinstance(inputs, Iterable):
        raise TypeError(
            "inputs must be a list with a frozen SciPy law for each column, such as "
            f"[stats.norm()] * 3, not {type(inputs).__name__}."
        )
    given = list(inputs)
    if not 0 < len(given) <= MOST_INPUTS:
        raise ValueError(f"inputs must hold 1 to {MOST_INPUTS:,} laws, not {len(given):,}.")
    return as_laws("inputs", given)


def _count_hits(
    score: Score, laws: Sequence[Law], threshold: float, rng: np.random.Generator, size: int
) -> Tally:
    x = np.empty((size, len(laws)), order="F")
    for law, columns in columns_by_law(laws).items():
        x[:, columns] = law.draw(rng, (len(columns), size)).T
    return Tally.of_hits(score(x) > threshold)


def _enumerate(
    score: Score, laws: Sequence[Law], threshold: float, most: float
) -> tuple[float, float] | None:
    """The exact probability, as a factor and a log scale, if the inputs have few outcomes."""
    if not all(law.finite for law in laws):
        return None
    if math.prod(len(law.atoms[0]) for law in laws) > most:
        return None
    x = np.array(list(itertools.product(*(law.atoms[0] for law in laws))), dtype=float)
    hit = score(x) > threshold
    logs = reduce(lambda sums, law: np.add.outer(sums, law.atoms[1]).ravel(), laws, np.zeros(1))
    logs = logs[hit]
    if hit.all() or not (logs > -np.inf).any():
        return float(hit.all()), 0.0
    log_total = min(float(special.logsumexp(logs)), 0.0)
    return (math.exp(log_total), 0.0) if log_total > -700 else (1.0, log_total)
