"""Tilt any arc's law, and weigh a length of which only a lower bound is known (chapter 14).

An arc's length is a function of a standard normal *score*. Cut the scores into short cells,
and tilting any law by θ is a matter of multiplying each cell's probability by exp(θ times its
length). A length is capped at the threshold for this purpose, since a longer arc blocks its
paths no better; so heavy tails can be tilted too.

A proposal draws a cell and then a uniform score inside it, and the likelihood ratio is that of
the score. The cells therefore affect the variance, and never the mean.

Arcs whose laws have atoms often reach a node at the same moment, and then none is censored though
one would do. So they are *delayed* by a hair that grows with the cell, which breaks such ties. It
grows steeply from 0, so that a detour of several arcs often wins and the direct arc is censored.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core import Floats, Ints
from rarelib.core._resampling import systematic
from rarelib.laws import FULL_REACH
from rarelib.models._networks.network import RandomArcs

WIDTH = 1 / 8  # in scores; a uniform draw within it adds z² / 768 to the relative variance
# Shorter arcs only make the event less likely, so leaving out lower scores costs 1e-12 an arc.
_LOWEST_SCORE = -7.0
_ROUNDING = 1e-11  # of a path's length, after thousands of additions
_DELAY = 300 * _ROUNDING  # enough for neighbouring cells to show through it
_STEEP_UNTIL = 3.0  # minus a log tail; beyond it a delay need only keep rising, and must stay tiny
_JUMP = 4.0  # a smooth law rises about as much in a cell's upper half as in its lower
SHORT_REACH = 10.0  # scores beyond it have probability 1e-23, and tables up to it are cheap
_LOG_SHORT_ENOUGH = math.log(1e-15)  # beside which 1e-23 for each of 20,000 arcs is negligible
_BUCKETS = 512  # of a guide table: some ten for each cell that is often met
_GUIDED_SCORE = 4.0  # longer lengths are too seldom met to be worth buckets


class ArcDraws(NamedTuple):
    """Lengths of one arc, their cells and their log likelihood ratios, each (samples,)."""

    length: Floats
    cell: NDArray[np.int16]
    log_ratio: Floats

    def take(self, samples: Ints) -> ArcDraws:
        return ArcDraws(self.length[samples], self.cell[samples], self.log_ratio[samples])


class GuideTable:
    """`searchsorted` in the rows of a table, three times as fast on keys in random order.

    Each row is cut into equal buckets from its first entry to its ``top``. The place of a key
    is looked up by its bucket, and searched for only if an entry lies in that bucket too.
    """

    def __init__(self, table: Floats, top: Floats) -> None:
        first = table[:, 0]
        # The floor keeps buckets apart in floats. The outer ones are for keys beyond the entries.
        width = np.maximum((top - first) / (_BUCKETS - 4), 1e-12 * np.abs(first) + 1e-300)
        self._table, self._scale = table, 1 / width
        self._low, self._high = first - 1.5 * width, first + (_BUCKETS - 2) * width
        rows = np.arange(len(table))[:, None]
        buckets = np.maximum.accumulate(self._bucket(rows, table), axis=1)  # despite round-off
        places = np.tile(np.arange(table.shape[1] + 1, dtype=np.int16), len(table))
        runs = np.diff(buckets, axis=1, prepend=0, append=_BUCKETS)
        self._guide = places.repeat(runs.ravel()).reshape(-1, _BUCKETS)
        np.put_along_axis(self._guide, buckets, -1, axis=1)

    def search(self, row: int, keys: Floats) -> NDArray[np.int16]:
        """Return how many of the row's entries are at most each key."""
        places = self._guide[row].take(self._bucket(row, keys))
        unsure = (places < 0).nonzero()[0]
        places[unsure] = self._table[row].searchsorted(keys[unsure], side="right")
        return places

    def _bucket(self, row: int | Ints, keys: Floats) -> Ints:
        position = keys.clip(self._low[row], self._high[row])
        position -= self._low[row]
        position *= self._scale[row]
        return position.astype(np.intp)


class Cells:
    """The laws of the random arcs, cut into cells. Tables have shape (arcs, cells)."""

    def __init__(self, arcs: RandomArcs, threshold: float, reach: float | None) -> None:
        reach = reach or FULL_REACH
        self.arcs, self.threshold, self.space = arcs, threshold, arcs.tables(reach)
        self.scores = np.arange(_LOWEST_SCORE, reach, WIDTH)
        self.log_mass = -((self.scores + WIDTH / 2) ** 2) / 2
        self.log_tails = np.r_[0.0, special.log_ndtr(-self.scores[1:])]  # from each cell up
        edges = self._lengths(np.append(self.scores, self.scores[-1] + WIDTH))
        lower, upper = edges[:, :-1], edges[:, 1:]
        self.longest = lower[:, -1].copy()
        middle = self._lengths(self.scores + WIDTH / 2)
        # A cell with a jump in it counts as long, or its long part would hardly ever be drawn.
        self.middle = np.where((upper - middle) / _JUMP > middle - lower, upper, middle)
        # A little above the threshold, so that a length equal to it differs from a longer one.
        self.cap = 1.05 * threshold or self.middle.min(where=self.middle > 0, initial=1e300)
        self.capped = np.minimum(self.middle, self.cap)
        self._can_tie = arcs.has_atoms & (lower[:, 0] < self.longest)
        rarity = -self.log_tails
        self._delays = _DELAY * self.cap * (np.minimum(rarity, _STEEP_UNTIL) ** 2 + rarity / 30)
        self.total_delay = float(self._can_tie.sum() * self._delays[-1])
        earliest = lower + self._can_tie[:, None] * self._delays
        # The margin keeps an arc that was crossed from passing for unseen by round-off.
        earliest -= _ROUNDING * self.cap
        top = np.minimum(earliest[:, self.scores.searchsorted(_GUIDED_SCORE)], self.cap)
        self._earliest = GuideTable(earliest, top)

    def exponents(self, tilts: Floats) -> Floats:
        """Return the log of each cell's factor, given one tilt for each arc."""
        return tilts[:, None] * self.capped

    def weighted(self, exponents: Floats) -> Floats:
        """Return the probability of each cell, given the log of its factor."""
        return np.asarray(special.softmax(self.log_mass + exponents, axis=1))

    def tilted(self, tilts: Floats) -> Floats:
        return self.weighted(self.exponents(tilts))

    def means(self, mass: Floats) -> Floats:
        """Return each arc's mean capped length, given the probability of each cell."""
        return np.asarray((mass * self.capped).sum(axis=1))

    def rough_lengths(self, mass: Floats, rng: np.random.Generator, size: int) -> Floats:
        """Draw the middles of cells for all arcs, (arcs, size): quick, and enough for tuning."""
        # Picking among evenly spaced quantiles is several times as fast as shuffling cells.
        quantiles = self.middle.take(systematic(mass, rng, size))
        picks = rng.integers(size, size=(len(mass), size), dtype=np.intp)
        picks += size * np.arange(len(mass))[:, None]
        return quantiles.take(picks)

    def delayed(self, arc: int, draws: ArcDraws) -> Floats:
        """Return the lengths, with the delays that break ties."""
        return draws.length + self._delays.take(draws.cell) if self._can_tie[arc] else draws.length

    def first_unseen(self, arc: int, watched: Floats) -> NDArray[np.int16]:
        """Return the first cell that lies wholly beyond the length watched."""
        return self._earliest.search(arc, watched)

    def holding(self, scores: Floats) -> Ints:
        """Return the cell of each score, or the nearest."""
        return np.clip((scores - _LOWEST_SCORE) / WIDTH, 0, self.scores.size - 1).astype(np.intp)

    def stretch(self, mass: Floats) -> Floats:
        """Return each arc's mean capped length, divided by its ordinary one."""
        usual = self.means(self.tilted(np.zeros(len(mass))))
        return np.divide(self.means(mass), usual, out=np.ones_like(usual), where=usual > 0)

    def too_short_for(self, log_value: float) -> bool:
        """Whether the scores beyond the last cell could matter, and longer tables exist."""
        return bool(self.scores[-1] < SHORT_REACH and log_value < _LOG_SHORT_ENOUGH)

    def doubts(self, mass: Floats, trusted: bool) -> list[str]:
        """Warn of a failed pilot run, and of an event beyond the tabulated quantiles."""
        doubts = []
        if not trusted:
            doubts.append(
                "The weights were degenerate in the pilot run, so the estimate may be far too "
                "small and its error bar too narrow; try method='splitting'."
            )
        typical = self.scores[np.argmax(np.cumsum(mass, axis=1) > 0.9, axis=1)]
        if typical.max() > FULL_REACH - 1:
            doubts.append(
                f"The event needs {self.arcs.name(int(typical.argmax()))} beyond a tail "
                "probability of 1e-280, where lengths are not tabulated, so the "
                "estimate may be too small."
            )
        guessed = self.space.doubts(typical[None])
        return doubts + [
            re.sub(r"inputs\[(\d+)\]", lambda m: self.arcs.name(int(m[1])), text)
            for text in guessed
        ]

    def _lengths(self, scores: Floats) -> Floats:
        grid = np.broadcast_to(scores[:, None], (scores.size, self.space.dimension))
        return np.ascontiguousarray(self.space.values(grid).T)


class ArcProposal:
    """Independent arcs, each with its own probabilities for the cells."""

    def __init__(self, cells: Cells, mass: Floats) -> None:
        self.cells, self.mass = cells, mass
        floored = np.maximum(mass, 1e-300)
        self._log_density = np.log(floored * (math.sqrt(2 * math.pi) / WIDTH))
        self._log_tail_ratio = cells.log_tails - np.log(sums_from(floored))
        below = np.cumsum(mass, axis=1)
        self._cdf = GuideTable(below[:, :-1] / below[:, -1:], np.ones(len(mass)))

    def scores(
        self, arc: int, rng: np.random.Generator, size: int
    ) -> tuple[Floats, NDArray[np.int16], Floats]:
        """Draw scores of one arc, with their cells and their log likelihood ratios."""
        cell = self._cdf.search(arc, rng.random(size))
        score = rng.random(size)
        score += cell
        score *= WIDTH
        score += _LOWEST_SCORE
        return score, cell, -0.5 * score * score - self._log_density[arc].take(cell)

    def draw(self, arc: int, rng: np.random.Generator, size: int) -> ArcDraws:
        """Draw lengths of one arc."""
        score, cell, log_ratio = self.scores(arc, rng, size)
        return ArcDraws(self.cells.space.column(arc, score), cell, log_ratio)

    def censored_log_ratio(self, arc: int, draws: ArcDraws, unseen: NDArray[np.int16]) -> Floats:
        """Return the log likelihood ratio of what was seen, given the first cell that was not.

        From that cell up all that is known is that the arc is so long, and the ratio of two tail
        probabilities replaces the ratio of two densities.
        """
        log_ratio = self._log_tail_ratio[arc].take(unseen, mode="clip")
        log_ratio -= draws.log_ratio  # arithmetic is twice as fast as `where` on a random mask
        log_ratio *= draws.cell >= unseen
        log_ratio += draws.log_ratio
        return np.asarray(log_ratio)

    def censored_log_chance(self, arc: int, place: Ints) -> Floats:
        """Return the log chance of a cell, or of ``~place`` and up, but for a term all share."""
        by_place = np.concatenate([self._log_density[arc], -self._log_tail_ratio[arc, ::-1]])
        return by_place.take(place)


def sums_from(table: Floats) -> Floats:
    """Sum each row from each cell upwards."""
    return np.cumsum(table[:, ::-1], axis=1)[:, ::-1]
