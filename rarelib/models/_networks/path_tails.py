"""The chance that a network's shortest or longest path is very long (chapters 13 and 14).

    network = rl.read_network(rl.data_path("networks/large_exponential.csv"), 1, 500)
    rl.shortest_path_tail(network, 190, rel_error=0.05)

Both functions are `tail_probability` with the path length as the score, and take its methods
by name. Each also has a method of its own, which uses the structure of paths and so keeps
working with thousands of arcs.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any

from rarelib.core import Seed, Workers
from rarelib.core import _checks as check
from rarelib.core._estimate import Estimate
from rarelib.core._run import PROBABILITY, BudgetSpent, Run, estimator
from rarelib.core._tally import Summary
from rarelib.methods._cross_entropy import CrossEntropyOptions
from rarelib.methods._levels import ThresholdNotReached
from rarelib.methods._tail_probability import METHODS, solve_tail
from rarelib.models._networks import critical_paths, crude, flow
from rarelib.models._networks.network import (
    Network,
    RandomArcs,
    check_question,
    describe_stray,
    stray_arcs,
)
from rarelib.models._networks.tuning import deadline, should_settle

_SPLITTING_COST = 5e4  # on a large network it is as slow as crude simulation at 1 in this many


@estimator
def shortest_path_tail(
    network: Network,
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
) -> Estimate:
    """Estimate P(the shortest path from source to target is longer than threshold).

    Parameters
    ----------
    network : Network
        Any network, with cycles and mixed laws too.
    threshold : float
        The shortest path must strictly exceed it.
    method : {"auto", "flow", "crude", "cross-entropy", "mixture", "splitting"}
        ``"flow"`` tilts each arc by the share of shortest paths that use it, weighs only the
        part of each arc that matters, and resamples along a long network. ``"auto"`` uses it
        unless a pilot run finds ``"crude"`` cheaper or the weights degenerate (``"splitting"``).
        The others are those of `tail_probability`; ``"cross-entropy"`` is unreliable beyond a
        few dozen arcs.
    variant, rho, smoothing, pilot : optional
        For ``"cross-entropy"``, as in `tail_probability`.
    n, rel_error, max_seconds, rng, workers, progress
        As for every estimator. ``n`` leaves out tuning. Where a method resamples, it is
        rounded up to whole independent repeats, at least 20.

    Returns
    -------
    Estimate
        For ``"flow"`` and ``"auto"``, ``details`` holds the ``tilt`` θ and, for each arc, its
        ``flow`` and its ``stretch``, the tilted mean length divided by the ordinary one.
        `rarelib.plots.network` draws the stretch.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> road = stats.expon()
    >>> network = Network([("a", "b", road), ("b", "c", road), ("a", "c", road)], "a", "c")
    >>> estimate = shortest_path_tail(network, 20, rng=1)
    >>> bool(abs(estimate.value - 21 * np.exp(-40)) < 4 * estimate.std_error)
    True
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    settings = {"variant": variant, "rho": rho, "smoothing": smoothing, "pilot": pilot}
    return _path_tail(run, network, threshold, method, settings, longest=False)


@estimator
def longest_path_tail(
    network: Network,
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
) -> Estimate:
    """Estimate P(the longest path is longer than threshold): a project's chance of being late.

    Parameters
    ----------
    network : Network
        An acyclic network. Its arcs are tasks, and a node is passed when all tasks into it end.
        `read_project` makes one from a task list.
    threshold : float
        The longest path must strictly exceed it.
    method : {"auto", "critical-path", "crude", "cross-entropy", "mixture", "splitting"}
        ``"critical-path"`` picks one path at random, the likelier to be late the oftener, and
        tilts it. ``"auto"`` uses it, with the same two exceptions as in
        `shortest_path_tail`. The others are those of `tail_probability`.
    variant, rho, smoothing, pilot : optional
        For ``"cross-entropy"``, as in `tail_probability`.
    n, rel_error, max_seconds, rng, workers, progress
        As for every estimator.

    Returns
    -------
    Estimate
        For ``"critical-path"`` and ``"auto"``, ``details`` holds ``tilt``, ``flow`` and
        ``stretch``, as for `shortest_path_tail`. For a task list, these methods and ``"crude"``
        add ``criticality``: for each task's name, the likeliest first, the chance that it lies on
        a longest path given that the project is late.
    """
    run = Run(n, rel_error, max_seconds, rng, workers, progress)
    settings = {"variant": variant, "rho": rho, "smoothing": smoothing, "pilot": pilot}
    return _path_tail(run, network, threshold, method, settings, longest=True)


def _path_tail(
    run: Run,
    network: Network,
    threshold: float,
    method: str,
    settings: dict[str, Any],
    *,
    longest: bool,
) -> Estimate:
    threshold = check_question(network, threshold, longest=longest)
    own_method = "critical-path" if longest else "flow"
    check.choice("method", method, ("auto", own_method, *METHODS[1:]))
    options = CrossEntropyOptions.for_method(method, **settings)
    arcs = network._random
    if (estimate := _decided_by_supports(run, arcs, threshold, longest)) is None:
        if method == "crude":
            estimate = crude.crude_tail(run, arcs, threshold, longest=longest)
        elif method in ("auto", own_method):
            try:
                estimate = _own_method(run, arcs, threshold, method == "auto", longest)
            except BudgetSpent as spent:
                estimate = crude.crude_tail(run, arcs, threshold, longest=longest)
                estimate = estimate._noting(*[str(spent)] * bool(estimate.warnings))
        else:
            score = network.longest_path if longest else network.shortest_path
            estimate = solve_tail(run, score, network._laws, threshold, method, options)
    if longest and (stray := stray_arcs(network)):
        estimate = estimate._noting(
            f"The duration leaves tasks out: {describe_stray(network, stray)}."
        )
    return estimate


def _own_method(
    run: Run, arcs: RandomArcs, threshold: float, may_switch: bool, longest: bool
) -> Estimate:
    """Tune and run the network's own method, or a general one if the pilot runs call for it."""
    if may_switch and crude.is_cheaper(run, arcs, threshold, longest=longest):
        return crude.crude_tail(run, arcs, threshold, longest=longest)
    tuned = deadline(run).call(critical_paths.tune if longest else flow.tune, run, arcs, threshold)
    if may_switch:
        chance = math.exp(min(tuned.audit.log_value, 0.0))
        rival = tuned.cost * tuned.audit.variance if tuned.trusted else _SPLITTING_COST
        has_hits = chance * (run.n or math.inf) >= crude.EXPECTED_HITS
        if chance > crude.COMMON or (has_hits and 1 - chance < chance * rival):
            default_n = max(int(10 * crude.EXPECTED_HITS / chance), 100_000)
            return crude.crude_tail(run, arcs, threshold, longest=longest, default_n=default_n)
        # Splitting needs a slope to climb, and discrete arcs that jump give it none.
        is_flat = tuned.has_jumps and all(law.discrete for law in arcs.laws)
        if not (tuned.trusted or is_flat or should_settle(run)):
            with suppress(ThresholdNotReached):  # then the tuned method runs, and warns
                score = partial(arcs.score, longest=longest)
                split = solve_tail(run, score, arcs.laws, threshold, "splitting")
                if longest and arcs.tasks:  # splitting does not see which tasks made it late
                    paths = tuned.simulate(run.generator(), tuned.plan.chunk)
                    split = split._noting(**_criticality(arcs, paths))
                return split._noting(**tuned.details)
    summary, cut_short = run.collect(tuned.simulate, tuned.plan)
    details = {**tuned.details, **_criticality(arcs, summary)}
    estimate = summary.estimate()._noting(*tuned.warnings, *cut_short, **details)
    return run.finish(estimate, method="critical-path" if longest else "flow", bounds=PROBABILITY)


def _criticality(arcs: RandomArcs, summary: Summary) -> dict[str, Any]:
    return arcs.criticality(summary.critical) if isinstance(summary, crude.PathTally) else {}


def _decided_by_supports(
    run: Run, arcs: RandomArcs, threshold: float, longest: bool
) -> Estimate | None:
    """A path length rises with every arc, so the ends of the supports bound it."""
    least, most = arcs.score(arcs.supports, longest=longest)
    if most <= threshold:
        return run.known(0.0, "the path cannot be longer than the threshold")
    if least > threshold or (least == threshold and not arcs.has_atoms.any()):
        return run.known(1.0, "the path is always longer than the threshold")
    return None
