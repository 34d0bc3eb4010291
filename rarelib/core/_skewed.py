"""A tally for terms that are skewed by design, and would set off the Pareto warning needlessly.

Products of many mild factors mimic a Pareto tail, and so do weights that cluster by state. Such
terms are judged by their effective number, and their skew is allowed for in the error bar.
"""

import math
from dataclasses import replace

from rarelib.core import _diagnostics as diagnostics
from rarelib.core._estimate import Estimate
from rarelib.core._tally import Tally

_SURE_WORTH = 200  # an effective sample size


class SkewedTally(Tally):
    """Non-negative terms whose variance counts one more term, twice the largest seen.

    A run that missed the large terms is too low and too sure at once. The extra term widens its
    interval, and hardly changes one whose terms are even.
    """

    def stopping_error(self) -> float:
        if self.effective_size <= 2 * _SURE_WORTH:
            return math.inf
        return self._cautious().error / self.mean

    def estimate(self) -> Estimate:
        plain, cautious = super().estimate(), Tally.estimate(self._cautious())
        # One outlier is no cause for alarm: it widens the error bar by more than it adds.
        worth = max(self.effective_size, self._worth_without_largest())
        even = worth > max(min(_SURE_WORTH, self.n / 3), diagnostics.FEWEST_HITS)
        return replace(cautious, warnings=() if even else plain.warnings, details=plain.details)

    def _cautious(self) -> Tally:
        unseen = 2 * self.largest.max(initial=0.0)
        return replace(self, squared_deviations=self.squared_deviations + unseen**2)

    def _worth_without_largest(self) -> float:
        largest = float(self.largest.max(initial=0.0))
        rest = self.absolute_sum - largest
        if rest <= largest:  # one term is half of the estimate, which nothing excuses
            return 0.0
        return rest**2 / (self.squared_deviations + self.n * self.mean**2 - largest**2)
