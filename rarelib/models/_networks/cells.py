"""Tilt any arc's law, and weigh a length of which only a lower bound is known (chapter 14).

An arc's length is a function of a standard normal *score*. Cut the scores into short cells,
and tilting any law by θ is a matter of multiplying each cell's probability by exp(θ times its
length). A length is capped at the threshold for this purpose, since a longer arc blocks its
paths no better; so heavy tails can be tilted too.

A proposal draws a cell and then a uniform score inside it, and the likelihood ratio is that of
the score. The cells therefore affect the variance, and never the mean.

Arcs of discrete laws often burn through at the same moment, and then all are seen in full though
one would do. So their burning is *delayed* by a hair for each cell, which breaks such ties.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarelib.core._types import Floats, Ints
from rarelib.methods._normal_scores import FULL_REACH, NormalScores

WIDTH = 1 / 8
# Shorter arcs only make the event less likely, so leaving out lower scores costs 1e-12 an arc.
_LOWEST_SCORE = -7.0
_ROUNDING = 1e-11
_DELAY = 3 * _ROUNDING
_JUMP = 4.0  # a smooth law rises about as much in a cell's upper half as in its lower
SHORT_REACH = 10.0  # scores beyond it have probability 1e-23, and tables up to it are cheap
_LOG_SHORT_ENOUGH = math.log(1e-15)


class Draws(NamedTuple):
    """Lengths of one arc, their cells and their log likelihood ratios, each (samples,)."""

    length: Floats
    cell: NDArray[np.int16]
    log_ratio: Floats

    def take(self, samples: NDArray[np.intp]) -> Draws:
        return Draws(self.length[samples], self.cell[samples], self.log_ratio[samples])


class Cells:
    """The laws of all arcs, cut into cells. Tables have shape (arcs, cells)."""

    def __init__(
        self, space: NormalScores, reach: float, threshold: float, discrete: NDArray[np.bool_]
    ) -> None:
        self.space, self.threshold = space, threshold
        self.scores = np.arange(_LOWEST_SCORE, reach, WIDTH)
        self.log_mass = -((self.scores + WIDTH / 2) ** 2) / 2
        edges = self._lengths(np.append(self.scores, self.scores[-1] + WIDTH))
        self.lower, upper = edges[:, :-1], edges[:, 1:]
        middle = self._lengths(self.scores + WIDTH / 2)
        # A cell with a jump in it counts as long, or its long part would hardly ever be drawn.
        self.middle = np.where((upper - middle) / _JUMP > middle - self.lower, upper, middle)
        # A little above the threshold, so that a length equal to it differs from a longer one.
        self.cap = 1.05 * threshold or self.middle.min(where=self.middle > 0, initial=1e300)
        self.capped = np.minimum(self.middle, self.cap)
        self._delays = _DELAY * self.cap * (discrete & (self.lower[:, 0] < self.lower[:, -1]))
        self.total_delay = float(self._delays.sum()) * self.scores.size
        self._earliest = self.lower + self._delays[:, None] * np.arange(self.scores.size)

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
        lengths = self.middle.ravel().repeat(rng.multinomial(size, mass).ravel()).reshape(-1, size)
        return rng.permuted(lengths, axis=1, out=lengths)

    def burning_time(self, arc: int, draws: Draws) -> Floats:
        """Return the lengths, with the delays that break ties."""
        delay = self._delays[arc]
        return draws.length + delay * draws.cell if delay else draws.length

    def first_unseen(self, arc: int, age: Floats) -> NDArray[np.intp]:
        """Return the first cell that lies wholly beyond each age."""
        # The margin keeps an arc that burnt through from passing for unseen by round-off.
        return self._earliest[arc].searchsorted(age + _ROUNDING * self.cap, side="right")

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
                f"The event needs arcs[{typical.argmax()}] beyond a tail probability of 1e-280, "
                "where lengths are not tabulated, so the estimate may be too small."
            )
        guessed = self.space.doubts(typical[None])
        return doubts + [text.replace("inputs[", "arcs[") for text in guessed]

    def _lengths(self, scores: Floats) -> Floats:
        grid = np.broadcast_to(scores[:, None], (scores.size, self.space.dimension))
        return np.ascontiguousarray(self.space.values(grid).T)


class Proposal:
    """Independent arcs, each with its own probabilities for the cells."""

    def __init__(self, cells: Cells, mass: Floats) -> None:
        self.cells, self.mass = cells, mass
        floored = np.maximum(mass, 1e-300)
        self._log_density = np.log(floored * (math.sqrt(2 * math.pi) / WIDTH))
        self._log_tail_ratio = special.log_ndtr(-cells.scores) - np.log(sums_from(floored))

    def draw(self, arc: int, rng: np.random.Generator, size: int) -> Draws:
        """Draw lengths of one arc."""
        cell = np.arange(self.cells.scores.size).repeat(rng.multinomial(size, self.mass[arc]))
        rng.shuffle(cell)
        score = rng.random(size)
        score += cell
        score *= WIDTH
        score += _LOWEST_SCORE
        log_ratio = -0.5 * score * score - self._log_density[arc].take(cell)
        return Draws(self.cells.space.column(arc, score), cell.astype(np.int16), log_ratio)

    def censored_log_ratio(self, arc: int, draws: Draws, age: Floats) -> Floats:
        """Return the log likelihood ratio of what is seen by watching an arc burn for ``age``.

        If its cell lies wholly beyond the age, all that was seen is that it is so long, and the
        ratio of two tail probabilities replaces the ratio of two densities.
        """
        first_unseen = self.cells.first_unseen(arc, age)
        tail_ratio = self._log_tail_ratio[arc].take(first_unseen, mode="clip")
        return np.where(draws.cell >= first_unseen, tail_ratio, draws.log_ratio)

    def censored_log_chance(self, arc: int, cell: NDArray[np.int16], unseen: Ints) -> Floats:
        """Return the log chance of what was seen, but for a term that all proposals share."""
        tail_ratio = self._log_tail_ratio[arc].take(unseen, mode="clip")
        return np.where(cell >= unseen, -tail_ratio, self._log_density[arc].take(cell))


def sums_from(table: Floats) -> Floats:
    """Sum each row from each cell upwards."""
    return np.cumsum(table[:, ::-1], axis=1)[:, ::-1]
