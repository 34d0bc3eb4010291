"""What every estimator shares, and the type names used throughout the library.

`_run` is the runner, `_tally` what a chunk returns, `_diagnostics` the judge of a sample and
`_estimate` the result. Argument checks, resampling and threads have a file each.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]  # 32 bits in a browser
Shape: TypeAlias = int | tuple[int, ...]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Workers: TypeAlias = int | Executor
Sampler: TypeAlias = Callable[[np.random.Generator, Shape], Floats]
