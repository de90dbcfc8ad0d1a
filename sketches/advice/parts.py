"""The three parts of a sample by advice: which keys each keeps, and with what probability."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Hashes, Ints
from ..errors import ArgumentError, whole_number
from ..hashing import ranks
from ..key_table import at_rows
from ..keys import Keys
from ..samplers.bottom_k import kth_lowest, lowest, thresholds
from ..samplers.chooser import Inclusion
from ..samplers.draw_kernels import remix
from ..sketch import MAX_SIZE
from .parts_kernels import TIE_STREAM, reaching


class Advised(NamedTuple):
    """Keys with their frequencies, their advice a and their sampling weights f(a)."""

    keys: Keys
    hashes: Hashes
    frequencies: Floats
    advice: Floats
    weights: Floats

    def take(self, rows: Ints | Bools) -> "Advised":
        return Advised(
            self.keys.take(rows),
            self.hashes[rows],
            self.frequencies[rows],
            self.advice[rows],
            self.weights[rows],
        )

    def followed_by(self, other: "Advised") -> "Advised":
        hashes, *numbers = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Advised(Keys.concat([self.keys, other.keys]), hashes, *numbers)

    @property
    def tie_breaks(self) -> Hashes:
        """Orders keys of equal advice. Their own hashes must not, or the rest would not be a fair draw."""
        return remix(self.hashes, TIE_STREAM)


class Bar(NamedTuple):
    """The entry threshold: what a new key must reach to enter some part. It only ever rises."""

    advice: float = -math.inf
    tie_break: int = 0
    score: float = math.inf
    draw: float = math.inf

    def reached_by(self, rows: Advised) -> Ints:
        """The rows that reach it, and a few that come close."""
        tie_break = np.uint64(self.tie_break)
        return reaching(rows.hashes, rows.advice, rows.weights, self.advice, tie_break, self.score, self.draw)


class PartSizes(NamedTuple):
    """The sizes of an advice sketch's three parts."""

    heavy: int
    weighted: int
    uniform: int


@dataclass(frozen=True)
class Parts:
    """The sizes k_h, k_p and k_u. The last two count the key that only gives the threshold.

    A key's hash gives it a draw h: exponential for PPSWOR, uniform for `priority` ranks. The heavy part keeps
    the keys of highest advice. Of the others, the weighted part keeps the lowest scores h / f(a), and the
    uniform part the lowest draws.
    """

    heavy: int
    weighted: int
    uniform: int
    priority: bool

    def __post_init__(self) -> None:
        for name in ("heavy", "weighted", "uniform"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 0, MAX_SIZE))
        if 1 in (self.weighted, self.uniform) or self.weighted == self.uniform == 0:
            raise ArgumentError(
                f"weighted and uniform must each be 0 or at least 2, since one key gives the threshold, "
                f"and not both 0; they are {self.weighted} and {self.uniform}"
            )
        if self.size > MAX_SIZE:
            raise ArgumentError(
                f"heavy, weighted and uniform add up to {self.size:,} keys; the most is {MAX_SIZE:,}"
            )

    @property
    def size(self) -> int:
        return self.heavy + self.weighted + self.uniform

    def common(self, other: "Parts") -> "Parts":
        """The largest parts that both can supply."""
        heavy, weighted = min(self.heavy, other.heavy), min(self.weighted, other.weighted)
        return Parts(heavy, weighted, min(self.uniform, other.uniform), self.priority)

    def within(self, size: int) -> "Parts":
        """The same proportions in at most `size` keys. No part grows; the uniform one is the last to go."""
        if size >= self.size:
            return self
        if size < 2:
            raise ArgumentError("a sample by advice needs a `size` of at least 2")
        uniform = min(self.uniform, max(2, self.uniform * size // self.size))
        weighted = min(self.weighted, max(2, self.weighted * size // self.size), size - uniform)
        weighted *= weighted > 1
        return Parts(min(self.heavy, size - uniform - weighted), weighted, uniform, self.priority)

    def _draws_and_scores(self, rows: Advised) -> tuple[Floats, Floats]:
        draws = ranks(rows.hashes) if self.priority else -np.log1p(-ranks(rows.hashes))
        with np.errstate(divide="ignore", over="ignore"):
            return draws, draws / rows.weights

    def _split(self, rows: Advised) -> tuple[Ints, Ints]:
        """The rows of the heavy part, and the others."""
        heavy = lowest(-rows.advice, rows.tie_breaks, self.heavy)
        others = np.ones(len(rows.keys), bool)
        others[heavy] = False
        return heavy, np.flatnonzero(others)

    def keep(self, rows: Advised) -> tuple[Ints, Bar]:
        """The rows that belong to some part, and the bar that they set."""
        heavy, others = self._split(rows)
        draws, scores = (column[others] for column in self._draws_and_scores(rows))
        weighted = lowest(scores, rows.hashes[others], self.weighted)
        kept = np.zeros(len(rows.keys), bool)
        kept[heavy] = True
        kept[others[weighted[scores[weighted] < np.inf]]] = True
        kept[others[lowest(draws, rows.hashes[others], self.uniform)]] = True
        least = -kth_lowest(-rows.advice, self.heavy)
        tie_break = int(rows.tie_breaks[heavy[rows.advice[heavy] == least]].max(initial=0))
        bar = Bar(least, tie_break, kth_lowest(scores, self.weighted), kth_lowest(draws, self.uniform))
        return np.flatnonzero(kept), bar

    def inclusion(self, held: Advised, rows: Ints, weights: Floats) -> Inclusion:
        """The fate of keys with these sampling `weights`, which are at `rows` of `held` or not held (-1)."""
        heavy, others = self._split(held)
        draws, scores = self._draws_and_scores(held)
        own_draw, own_score = at_rows(draws, rows, np.inf), at_rows(scores, rows, np.inf)
        limits = np.zeros(len(rows))
        included = np.isin(rows, heavy)
        certain = included.copy()
        if self.uniform:
            limits = thresholds(draws[others], own_draw, self.uniform - 1)
            included |= own_draw < limits
        if self.weighted:
            score_limits = thresholds(scores[others], own_score, self.weighted - 1)
            included |= own_score < score_limits
            with np.errstate(over="ignore", invalid="ignore"):
                limits = np.maximum(limits, np.where(weights > 0, weights * score_limits, 0))
        chances = np.minimum(limits, 1) if self.priority else -np.expm1(-limits)
        return Inclusion(included, np.where(certain, 1.0, chances))
