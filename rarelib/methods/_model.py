"""A user's model behind a meter (chapter 17).

Every method of `tail_probability` reaches the model through `Model`, so none of them needs to
count evaluations, spread slow ones over the workers, or fear a row on which the model breaks
down. The meter stays in the calling thread, and only the user's function goes to the workers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from rarelib.core import Floats
from rarelib.core import _checks as check
from rarelib.core._run import BudgetSpent, Run
from rarelib.methods._levels import just_above

_LARGEST = 1e307  # stands for an infinite score, since levels need arithmetic
FAULT = -2 * _LARGEST  # the score of a row that gave NaN or raised: outside the event
FIRST_ROWS = 8  # every method starts with this many draws from the inputs' own laws
_PROBES = 12  # evaluations set aside, once a row has failed, to see how likely such rows are
_KEPT = 500  # rows remembered, of the event and of faults: enough to show parts of 1%
_GRACE = 0.13, 0.25  # past max_seconds, as a share or in seconds, to finish the last chunk
_SCALAR = "If it takes one row and returns one number, pass vectorized=False."


class Model:
    """A score of rows x that exceeds ``self.threshold`` just when the user's event happens.

    It is plus or minus ``function(inputs(x))``, and is counted against ``run.evaluations_left``.
    A value within a share ``slack`` of the threshold ties with it.
    """

    def __init__(
        self,
        run: Run,
        function: Callable[[Floats], Any],
        event: str,
        threshold: float,
        slack: float,
        vectorized: bool,
        inputs: Callable[[Floats], Floats] = np.copy,  # the function may overwrite its argument
    ) -> None:
        self.inputs, self.evaluations = inputs, 0
        self.fault_count, self.faults, self.failures = 0, np.empty((0, 0)), np.empty((0, 0))
        self._run, self._function, self._vectorized = run, function, vectorized
        self.sign, self._inclusive = -1 if "<" in event else 1, "=" in event
        self.threshold = self.sign * threshold + 0.0
        self._singly, self._reserved = False, 0.0
        self._tie = slack * abs(threshold) if math.isfinite(threshold) else 0.0
        run.chunks_on_workers = False

    def __call__(self, x: Floats) -> Floats:
        if not self.evaluations and len(x) > FIRST_ROWS:
            return np.append(self(x[:FIRST_ROWS]), self(x[FIRST_ROWS:]))
        first = not self.evaluations
        values = self._values(x, strict=first)
        broken = np.isnan(values)
        if broken.any():
            if first:
                raise self.error(x[broken][0])
            self._note_faults(x[broken])
        scores = np.where(broken, FAULT, self.sign * values)
        if self._inclusive or self._tie:
            tied = np.abs(scores - self.threshold) <= self._tie
            scores[tied] = just_above(self.threshold) if self._inclusive else self.threshold
        self.failures = _latest(self.failures, x, np.flatnonzero(scores > self.threshold))
        return scores

    def error(self, row: Floats) -> ValueError:
        """The error for a fault that cannot be overlooked."""
        shown = ", ".join(f"{value:.6g}" for value in self.inputs(row[None])[0])
        return ValueError(
            f"score returned NaN or raised an exception for the inputs [{shown}], and such rows "
            "are too likely to be ignored. Mend the model there, or keep the inputs' laws from it."
        )

    def judge_faults(
        self, z: Floats, values: Callable[[Floats], Floats], log_tolerance: float
    ) -> None:
        """Raise unless faults, whose normal scores are ``z``, are rarer than the tolerance.

        A half-space of that probability lies at a distance r from the origin, so no fault may be
        nearer. Most scores of a fault have nothing to do with it, so the model is also tried at
        distance r along the largest few alone, and along the faults' mean.
        """
        radius = -special.ndtri_exp(min(log_tolerance, math.log(0.1)))
        distances = np.linalg.norm(z, axis=1)
        if distances.min() <= radius:
            raise self.error(self.faults[distances.argmin()])
        leads = np.vstack([z.mean(axis=0), z[np.argsort(distances)[:2]]])
        ranks = np.argsort(np.argsort(-np.abs(leads), axis=1), axis=1)
        probes = np.vstack([leads * (ranks < kept) for kept in (1, 2, 4, math.inf)])
        probes *= radius / (np.linalg.norm(probes, axis=1, keepdims=True) + 1e-300)
        x = values(probes[: int(min(self._run.evaluations_left + self._reserved, _PROBES))])
        self._singly = True
        broken = np.isnan(self._values(x))
        if broken.any():
            raise self.error(x[broken][0])

    def _values(self, x: Floats, *, strict: bool = False) -> Floats:
        """The function's values, with NaN for a fault."""
        run = self._run
        if len(x) > run.evaluations_left + self._reserved:
            raise BudgetSpent("max_evaluations cut the run short.")
        call = partial(_call, self._function, self._vectorized, self._singly, strict)
        share = 1 + max(_GRACE[0], _GRACE[1] / run.max_seconds)
        values = run.evaluate(call, self.inputs(x), share, self._charge)
        spoilt = np.isinf(values)
        if spoilt.any():
            # An exception spoils its whole batch. Under a cap, that must not happen twice.
            self._singly = True
            values[spoilt] = self._values(x[spoilt])
            self._singly = run.evaluations_left < math.inf
        return values

    def _charge(self, rows: int) -> None:
        self.evaluations += rows
        self._run.evaluations_left -= rows

    def _note_faults(self, rows: Floats) -> None:
        if not self.fault_count:
            self._reserved = min(_PROBES, self._run.evaluations_left)
            self._run.evaluations_left -= self._reserved
        self.fault_count += len(rows)
        self.faults = _latest(self.faults, rows, np.arange(len(rows)))


def _latest(kept: Floats, x: Floats, rows: Any) -> Floats:
    """Add some rows of ``x`` to those kept, and forget the oldest."""
    if not len(rows):
        return kept
    most = min(_KEPT, 2**18 // x.shape[1])  # 2 MB
    new = x[rows[:: len(rows) // most + 1]]
    return np.vstack([kept, new])[-most:] if len(kept) else new


def _call(
    function: Callable[[Floats], Any], vectorized: bool, singly: bool, strict: bool, x: Floats
) -> Floats:
    """Finite values, NaN for a fault, or infinity for all of a batch in which some row raised."""
    if len(x) > 1 and (singly or not vectorized):
        parts = [_call(function, vectorized, singly, strict, row[None]) for row in x]
        return np.concatenate(parts)
    try:
        with np.errstate(invalid="ignore"):  # NaN is dealt with, so NumPy need not warn of it
            returned = function(x if vectorized else x[0])
    except Exception as error:
        if strict:
            raise ValueError(
                f"score raised {error!r} for the inputs {np.squeeze(x)}. {_SCALAR * vectorized}"
            ) from error
        return np.full(len(x), np.nan if len(x) == 1 else np.inf)
    if np.ma.is_masked(returned):
        returned = np.ma.filled(returned.astype(float), np.nan)
    values = np.asarray(returned)
    if values.size != len(x) or values.shape[:1] not in [(), (len(x),)]:
        wanted = f"shape ({len(x)},), a number for each row. {_SCALAR}"
        raise ValueError(
            f"score returned shape {values.shape}; it must return "
            f"{wanted if vectorized else 'one number, since vectorized=False.'}"
        )
    if values.dtype.kind not in "biuf":
        check.returned("score", values, values.shape)
    return np.clip(values.reshape(-1).astype(float), -_LARGEST, _LARGEST)
