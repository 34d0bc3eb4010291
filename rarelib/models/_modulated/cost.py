"""How long a modulated path takes to simulate, to size a run or refuse it at once."""

import math
from typing import Any

import numpy as np

from rarelib.core._types import Floats
from rarelib.models._modulated.arrivals import stationary_law

MOST_STEPS_A_PATH = 200_000


def path_steps(
    generator: Floats, intensities: Floats, start: Floats, distance: float, decay_rate: float
) -> float:
    """Return the typical steps of a path that has ``distance`` to travel, if within the limit."""
    law, leaving = stationary_law(generator), -np.diag(generator)
    intensity = float(law @ intensities)
    speed = max(abs(intensity - 1), 1e-300)
    switches_a_unit = float(law @ leaving) / speed

    # The switches made before the chain settles, and the ground lost meanwhile, solve Poisson's
    # equation. Without them a chain that dithers before a long burst would look cheap.
    excess = leaving - switches_a_unit * (intensities - 1) * math.copysign(1, intensity - 1)
    try:
        settling = max(float(start @ np.linalg.solve(law - generator, excess)), 0.0)
    except np.linalg.LinAlgError:
        settling = 0.0

    def steps(distance: float) -> float:
        return 1 + switches_a_unit * distance + intensity * math.log(2 + distance) / speed

    # A path that first goes the wrong way does so by about 1/γ, and a chunk waits for it.
    longest = steps(distance + 1 + 4 / decay_rate) + 4 * settling
    if not longest <= MOST_STEPS_A_PATH:
        raise ValueError(
            f"A path could take about {longest:.2g} steps, beyond the limit of "
            f"{MOST_STEPS_A_PATH:,}: the level is too high for a chain that switches so often, or "
            "the mean intensity is too close to drain_rate. Try rl.exact.mmpp_crossing."
        )
    return steps(distance + 1) + settling


def plan(steps: float) -> dict[str, Any]:
    """Size the chunks and the default run for paths of this many steps."""
    # With fewer than a thousand paths, NumPy's cost per call exceeds the work.
    chunk_size = int(np.clip(2**21 / steps, 2**10, 2**15))
    return {
        "chunk_size": chunk_size,
        "first_chunk": chunk_size // 4,
        "default_n": int(np.clip(3e7 / steps, 2**10, 100_000)),
    }
