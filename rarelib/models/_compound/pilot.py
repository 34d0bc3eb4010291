"""Find roughly where a quantile lies, so that the main run can aim just below it (chapter 8).

Aiming needs the quantile, and the quantile needs an aim. The pilot breaks the circle by
climbing: aim at a floor, move the floor up to the top tenth of the draws, and repeat until
the tail above the floor is about twice the target.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarelib.core import _diagnostics as diagnostics
from rarelib.core._run import Run
from rarelib.core._types import Floats
from rarelib.models._compound.proposals import Draws, WeightedLosses

_FIRST_SIZE, _LAST_SIZE = 1000, 16_000
_ENOUGH = 100  # effective draws above the floor: they fix its tail to about 10%
_MOST_ROUNDS = 60
_HAIR = 1e-12


class Window(NamedTuple):
    """The quantile is very likely within ``width`` of ``centre``, and above ``floor``."""

    floor: float
    centre: float
    width: float
    draws: int


def locate(
    run: Run, aim: Callable[[float], WeightedLosses], tail: float, support: tuple[float, float]
) -> Window:
    """``aim(floor)`` gives a proposal for the losses above ``floor``."""
    wide, narrow = min(2 * tail, (2 + tail) / 3), max(tail / 3, 2 * tail - 1)
    (floor, most), size, draws = support, _FIRST_SIZE, 0
    for round_ in range(_MOST_ROUNDS):
        proposal = aim(floor)
        losses, log_weights = _descending_sample(run, proposal, size)
        draws += losses.size
        tails = np.exp(np.logaddexp.accumulate(log_weights)) / losses.size
        top, rank = np.minimum(np.searchsorted(tails, [narrow, wide]), losses.size - 1)
        low, high = float(losses[rank]), float(losses[top])
        if tails[-1] < wide:  # the floor is high enough, or it has just stepped over an atom
            return _window(floor, floor if round_ else low, high, losses, support, draws)
        effective = diagnostics.effective_sample_size(log_weights[: rank + 1], log=True)
        if effective >= _ENOUGH or size >= _LAST_SIZE or run.out_of_time:
            break
        step = float(losses[losses.size // 10])
        step += _HAIR * abs(step)
        if rank >= losses.size // 10 or (step <= floor and proposal.method == "crude"):
            size *= 2
        elif step < most:
            floor = max(step, floor)
        else:
            break
    return _window(low, low, high, losses, support, draws)


def _window(
    floor: float, low: float, high: float, losses: Floats, support: tuple[float, float], draws: int
) -> Window:
    width = (high - low) / 2
    if width <= 1e-10 * abs(low):  # one atom fills the window
        # The median, since the range of a heavy tail would put all other draws in one bin.
        distances = np.abs(losses[losses != low] - low)
        width = float(np.median(distances)) if distances.size else abs(low) or 1.0
    floor = max(floor - 2 * _HAIR * abs(floor), support[0])  # an atom at the floor stays in
    return Window(floor, (low + high) / 2, width, draws)


def _descending_sample(run: Run, proposal: WeightedLosses, size: int) -> Draws:
    rng, chunk, parts = run.generator(), proposal.plan["chunk_size"], []
    for done in range(0, size, chunk):
        parts.append(proposal.draw(rng, min(chunk, size - done)))
        if run.out_of_time:
            break
    losses, log_weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-losses, kind="stable")
    return losses[order], log_weights[order]
