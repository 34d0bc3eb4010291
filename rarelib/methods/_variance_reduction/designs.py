"""Error bars from independent repeats of a balanced design (chapter 4).

The points of a Sobol net, or of a sample with one draw a stratum, are not independent, so
their spread says nothing about the error of their average. The averages of independently
randomised copies of the design are independent, and Student's interval applies to them.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rarelib.core._estimate import Estimate
from rarelib.core._tally import Repeats, Tally
from rarelib.methods._variance_reduction import leftovers


@dataclass(frozen=True)
class DesignRepeats:
    averages: Repeats
    terms: Tally  # of the single draws, for the diagnostics
    smooth: bool = False  # known to have no jump and no heavy tail, so they are not sought

    @classmethod
    def of(cls, terms: Tally, smooth: bool = False) -> Self:
        """Summarise one repeat, whose result is the mean of ``terms``."""
        average = Tally.of(np.array([terms.mean]), np.array([terms.log_scale]))
        return cls(Repeats(average, terms.n), terms, smooth)

    def merge(self, other: Self) -> Self:
        averages, terms = self.averages.merge(other.averages), self.terms.merge(other.terms)
        return replace(self, averages=averages, terms=terms)

    def stopping_error(self) -> float:
        if not leftovers.enough_hits_to_stop(self.terms):
            return math.inf
        if not self.smooth and self._untied() < leftovers.CARRIERS_TO_STOP:
            return 0.0 if self.terms.n >= leftovers.DRAWS_TO_STOP_ON_NONE else math.inf
        return self.averages.stopping_error()

    def estimate(self) -> Estimate:
        estimate = self.averages.estimate()
        if self.smooth:
            return estimate
        warnings = leftovers.too_few_hits(self.terms) or leftovers.heavy_tail(self.terms)
        if not warnings and not estimate.warnings and leftovers.varies(self.terms):
            if self._untied() == 0:
                warnings = [leftovers.VANISHED]
            elif self._untied() < min(leftovers.CARRIERS_TO_STOP, self.averages.tally.n // 2):
                warnings = [leftovers.CONCENTRATED]
        return estimate._noting(*(() if estimate.warnings else warnings), hits=self.terms.hits)

    def _untied(self) -> int:
        """Count the repeats that differ from the median one, as few do across a single jump."""
        tally = self.averages.tally
        if tally.hits < tally.n:
            return tally.hits
        results = np.sort(tally.largest)
        median = results[results.size // 2]
        if results.size < tally.n and abs(median - tally.mean) > leftovers.ROUND_OFF * abs(median):
            return tally.n
        return int(np.count_nonzero(np.abs(results - median) > 1e-14 * abs(median)))
