"""The bottom-k methods: how a key's lowest draw and hash make its score, and the chance of a low one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..hashing import ranks
from ..key_table import at_rows
from .arrivals import power_inclusion
from .bottom_k import chance_below, thresholds
from .chooser import Inclusion, Weighted
from .draw_kernels import remix


class Scoring(ABC):
    """A rule that scores keys by their draws and hashes, for a bottom-k sample."""

    @abstractmethod
    def scores(self, draws: Floats, hashes: Hashes) -> Floats:
        """For a given hash, a lower draw never gives a higher score."""

    @abstractmethod
    def draw_limit(self, threshold: float) -> float:
        """The highest draw that can score as low as the threshold."""

    def capacity(self, size: int) -> int:
        """How many keys the first pass keeps for a sample of `size`: one more gives the threshold."""
        return size + 1

    @abstractmethod
    def inclusion(
        self, size: int, scores: Floats, counted: Weighted, rows: Ints, frequencies: Floats
    ) -> Inclusion:
        """The fate of keys with these `frequencies`, which are at `rows` of `counted` and its `scores`."""


@dataclass(frozen=True)
class Power(Scoring):
    """Scores that are exactly Exp(frequency^p), for p ≤ 1. At p = 1 this is PPSWOR.

    Each key hashes to a positive p-stable S, which has E[exp(−zS)] = exp(−z^p), and scores (y / S)^p. Then
    P(score > t) = P(y > t^(1/p)·S) = E[exp(−w·t^(1/p)·S)] = exp(−t·w^p).
    """

    p: float
    replacement: bool = False

    def scores(self, draws: Floats, hashes: Hashes) -> Floats:
        p = self.p
        if p == 1:
            return draws
        # S^p from a uniform angle and an exponential; S itself would overflow when p is small.
        angle, exponential = np.pi * ranks(hashes), -np.log(ranks(remix(hashes, 1)))
        with np.errstate(over="ignore", divide="ignore"):
            scale = np.sin(angle) * (exponential / np.sin((1 - p) * angle)) ** (1 - p)
            scores: Floats = draws**p * (scale / np.sin(p * angle) ** p)
        return scores

    def draw_limit(self, threshold: float) -> float:
        return threshold if self.p == 1 else np.inf

    def inclusion(
        self, size: int, scores: Floats, counted: Weighted, rows: Ints, frequencies: Floats
    ) -> Inclusion:
        with np.errstate(divide="ignore"):
            log_scores = np.log(scores)
        return power_inclusion(self.p, self.replacement, size, log_scores, counted, rows, frequencies)


@dataclass(frozen=True)
class Priority(Scoring):
    """Priority sampling: the lowest ranks u / w, for uniform u.

    A rank needs the frequency, so the first pass keeps a larger PPSWOR sample, and u = 1 − exp(−y·w) comes
    after the second. With T the threshold of that sample, P = min(wτ, 1 − exp(−wT)). As T is about 5τ or
    more, that is within 1% of min(wτ, 1).
    """

    def scores(self, draws: Floats, hashes: Hashes) -> Floats:
        return draws

    def draw_limit(self, threshold: float) -> float:
        return threshold

    def capacity(self, size: int) -> int:
        return 5 * size + 32

    def inclusion(
        self, size: int, scores: Floats, counted: Weighted, rows: Ints, frequencies: Floats
    ) -> Inclusion:
        priority_ranks = chance_below(scores, counted.values) / counted.values
        own_draw, own_rank = at_rows(scores, rows, np.inf), at_rows(priority_ranks, rows, np.inf)
        draw_limit = thresholds(scores, own_draw, self.capacity(size) - 1)
        rank_limit = thresholds(priority_ranks, own_rank, size)
        with np.errstate(over="ignore"):
            chances = np.minimum(frequencies * rank_limit, chance_below(draw_limit, frequencies))
        return Inclusion((own_draw < draw_limit) & (own_rank < rank_limit), chances)


class _Concave(Scoring):
    """A plain bottom-k sample whose inclusion probability has a closed form."""

    @abstractmethod
    def chance(self, threshold: float, frequencies: Floats) -> Floats:
        """The probability of a score below the threshold."""

    def inclusion(
        self, size: int, scores: Floats, counted: Weighted, rows: Ints, frequencies: Floats
    ) -> Inclusion:
        own = at_rows(scores, rows, np.inf)
        limits, chances = thresholds(scores, own, size), np.empty(len(rows))
        for limit in np.unique(limits):  # at most two
            chances[limits == limit] = self.chance(float(limit), frequencies[limits == limit])
        return Inclusion(own < limits, chances)


@dataclass(frozen=True)
class Capped(_Concave):
    """Scores that sample by about min(w, L).

    A draw of at most 1/L is replaced by the key's hash, scaled to (0, 1/L).
    """

    cap: float

    def scores(self, draws: Floats, hashes: Hashes) -> Floats:
        return np.where(draws <= 1 / self.cap, ranks(hashes) / self.cap, draws)

    def draw_limit(self, threshold: float) -> float:
        return max(threshold, 1 / self.cap)

    def chance(self, threshold: float, frequencies: Floats) -> Floats:
        return min(1.0, self.cap * threshold) * chance_below(max(threshold, 1 / self.cap), frequencies)


@dataclass(frozen=True)
class Logarithmic(_Concave):
    """Scores that sample by about ln(1 + w).

    A draw y < 1 gives t = E / ln(1/y), for a hashed exponential E, and scores t / (1 + t); any other
    scores y. So the chance of a score below t / (1 + t) is E[1 − y^t; y < 1], which for small t is between
    1 and 1.25 times t·ln(1 + w).
    """

    def scores(self, draws: Floats, hashes: Hashes) -> Floats:
        exponential = -np.log(ranks(hashes))
        return np.where(draws < 1, exponential / (exponential - np.log(np.minimum(draws, 1))), draws)

    def draw_limit(self, threshold: float) -> float:
        return max(threshold, 1.0)

    def chance(self, threshold: float, frequencies: Floats) -> Floats:
        if threshold >= 1:
            return chance_below(threshold, frequencies)
        t = threshold / (1 - threshold)
        # For light keys, a sum over the Poisson number n of draws below 1, with no term that cancels another.
        light = np.minimum(frequencies, _HEAVY)
        poisson, series, log_miss = np.exp(-light), np.zeros(len(light)), 0.0
        for n in range(1, 3 * _HEAVY):
            poisson *= light / n
            log_miss -= math.log1p(t / n)
            series -= poisson * math.expm1(log_miss)
        t = min(t, _HEAVY)  # beyond which a heavy key is certain to every digit
        heavy = -np.expm1(math.lgamma(1 + t) - t * np.log(np.maximum(frequencies, _HEAVY)))
        return np.minimum(np.where(frequencies < _HEAVY, series, heavy), 1.0)


_HEAVY = 40  # from this frequency on, a key's lowest draw is below 1 to every digit
