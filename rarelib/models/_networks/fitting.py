"""Fit the tilt of every arc without a single likelihood ratio (chapter 14).

Cross-entropy asks how long each arc was in the few, unevenly weighted samples that were
longest overall, and the noise in a thousand such answers ruins the proposal. Here every sample
is asked which arcs its shortest path used. Arcs are tilted in proportion to that traffic, which
lengthens the busy ones and moves the traffic, until it settles as it does on congested roads.
One common strength θ is adjusted so that the threshold is exceeded about one time in three.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarelib.core._run import Run
from rarelib.core._types import Floats
from rarelib.models._networks.cells import Cells
from rarelib.models._networks.graph import Graph

HIT_RATE = 0.35
_SAMPLES = 400
_MOST_ROUNDS = 80
_SETTLING_ROUNDS = 10
_MEMORY = 5  # rounds in the running average of the traffic; it grows once θ has settled
_DAMPING = 0.6
_BOLDEST = 2.0  # step, relative to the one that normal path lengths would call for


@dataclass(frozen=True)
class Fit:
    """The tilted cell probabilities, θ, and the share of shortest paths that use each link."""

    mass: Floats
    strength: float
    flow: Floats
    usage: Floats  # the same share for each arc, both directions together
    reached: bool


def fit_flow(run: Run, graph: Graph, cells: Cells) -> Fit:
    """Alternate between tilting the arcs and counting the shortest paths that cross them."""
    rng, threshold = run.generator(), cells.threshold
    flow, mass = np.zeros(len(graph.links)), cells.tilted(np.zeros(len(cells.middle)))
    strength, settled, hit_rates = 0.0, 0, []
    for rounds in range(1, _MOST_ROUNDS + 1):
        lengths = cells.rough_lengths(mass, rng, _SAMPLES)
        distance = graph.distances(lengths)
        hit_rates.append(float(np.mean(distance[-1] > threshold)))
        settled += bool(settled or hit_rates[-1] > HIT_RATE / 2)
        step = max(1 / rounds, 1 / (_MEMORY + settled / 2))
        flow += step * (graph.route(lengths, distance).mean(axis=1) - flow)
        usage = np.bincount(graph.ends[2], flow, len(mass)).astype(float)

        gain = _DAMPING * _shortfall(np.minimum(distance[-1], 2 * cells.cap), hit_rates[-1], cells)
        strength = _strength_for(cells, usage, usage @ cells.means(mass) + gain, strength)
        mass = cells.tilted(strength * usage)
        if settled > _SETTLING_ROUNDS or run.out_of_time:
            break
    reached = settled > 0 and min(hit_rates[-min(settled, 3) :]) > HIT_RATE / 10
    return Fit(mass, strength, flow, usage, reached)


def _shortfall(paths: Floats, hit_rate: float, cells: Cells) -> float:
    """Return how much longer the shortest paths should be, to exceed the threshold often enough."""
    level = float(np.quantile(paths, 1 - HIT_RATE))
    tied = np.count_nonzero(paths == level) > 1
    if hit_rate <= HIT_RATE / 2 and tied and math.isclose(level, cells.threshold):
        return cells.cap - cells.threshold  # they are at the threshold, not above it
    if not 0 < hit_rate < 1:
        return cells.threshold - level
    # Where paths are either short or blocked, the quantile leaps, and θ would swing with it.
    gap = special.ndtri(HIT_RATE) - special.ndtri(hit_rate)
    most = _BOLDEST * abs(gap) * np.minimum(paths, cells.cap).std()
    return float(np.clip(cells.threshold - level, -most, most))


def _strength_for(cells: Cells, usage: Floats, goal: float, start: float) -> float:
    """Solve for the θ at which the mean length of the traffic's paths is ``goal``."""
    strength, low, high = start, 0.0, 4 * start + 20 / cells.cap
    for _ in range(12):
        mass = cells.tilted(strength * usage)
        means = cells.means(mass)
        variance = usage**2 @ (mass * (cells.capped - means[:, None]) ** 2).sum(axis=1)
        shortfall = goal - usage @ means
        if shortfall**2 < 1e-3 * variance or (shortfall <= 0 and strength == 0):
            break
        low, high = (strength, high) if shortfall > 0 else (low, strength)
        newton = max(strength + float(shortfall / (variance + 1e-100 * cells.cap**2)), 0.0)
        strength = newton if low <= newton < high else (low + high) / 2
    return strength
