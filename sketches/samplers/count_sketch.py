"""ℓp sampling for 1 < p ≤ 2, where a CountSketch finds the keys that are heaviest after a random boost."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..envelope import State
from ..hashing import ranks
from ..key_table import at_rows, sum_by_key
from .arrivals import chance_of_log, power_inclusion
from .body import Body, require
from .bottom_k import kth_lowest, lowest, thresholds
from .chooser import Chooser, Inclusion, Weighted
from .count_sketch_kernels import ROWS, medians, scatter

_SCALE = 2.0**-60  # leaves room for the largest boost, so that no counter overflows


class CountSketch(Chooser):
    """The chooser of an ℓp sample for p > 1: rows of signed counters.

    The sample is the keys of largest w / e^(1/p), for a hashed exponential e; the counters estimate that.

    The second pass counts the keys of highest estimate. An estimate is the true amount plus noise from other
    keys, which the exact count reveals. So each key's probability allows for the chance that this noise would
    have hidden it: crowded counters cost accuracy, and next to no bias.

    While there are few keys their amounts are kept as they are, and the counters do not exist.
    """

    uses_draws = False

    def __init__(self, size: int, p: float, replacement: bool) -> None:
        self.size, self._p, self._replacement = size, p, replacement
        self._hashes, self._amounts = np.empty(0, np.uint64), np.empty(0)
        self._counters: Floats | None = None

    @property
    def _candidates(self) -> int:
        return 8 * self.size + 32

    @property
    def _width(self) -> int:
        return 1 << max(10, (32 * self.size - 1).bit_length())

    def _boosted(self, events: Weighted) -> Floats:
        boosted: Floats = events.values * _SCALE * (-np.log(ranks(events.hashes))) ** (-1 / self._p)
        return boosted

    def add(self, events: Weighted, entropy: int) -> None:
        self._add(events.hashes, self._boosted(events))

    def _add(self, hashes: Hashes, amounts: Floats) -> None:
        if self._counters is not None:
            scatter(self._counters, hashes, amounts)
            return
        self._hashes, codes = np.unique(np.concatenate((self._hashes, hashes)), return_inverse=True)
        self._amounts = np.bincount(codes, np.concatenate((self._amounts, amounts))).astype(np.float64)
        if len(self._hashes) > self._candidates:
            self._start_counters()

    def _start_counters(self) -> Floats:
        if self._counters is None:
            self._counters = np.zeros((ROWS, self._width))
            scatter(self._counters, self._hashes, self._amounts)
            self._hashes, self._amounts = np.empty(0, np.uint64), np.empty(0)
        return self._counters

    def _folded(self, counters: Floats) -> Floats:
        """Counters at this sketch's width: low bits choose the counter, so wider rows fold onto narrower."""
        folded: Floats = counters.reshape(ROWS, -1, self._width).sum(axis=1)
        return folded

    def merge(self, other: Self) -> None:
        self.shrink(min(self.size, other.size))
        if other._counters is None:
            self._add(other._hashes, other._amounts)
        else:
            self._counters = self._start_counters() + self._folded(other._counters)

    def shrink(self, size: int) -> None:
        if size < self.size:
            self.size = size
            if self._counters is not None:
                self._counters = self._folded(self._counters)
            elif len(self._hashes) > self._candidates:
                self._start_counters()

    def state(self) -> State:
        if self._counters is None:
            return {"hashes": self._hashes, "amounts": self._amounts}
        return {"counters": self._counters}

    def load(self, body: Body) -> None:
        if "counters" in body:
            amounts = body.column("counters", np.float64, ROWS * self._width)
            self._counters = amounts.reshape(ROWS, self._width)
        else:
            self._hashes = body.column("hashes", np.uint64)
            self._amounts = amounts = body.floats("amounts", len(self._hashes), zero=True)
            require(len(amounts) <= self._candidates, "it lists more keys than its size allows")
        require((np.abs(amounts) <= body.header.total).all(), "a counter is larger than the total allows")

    @property
    def nbytes(self) -> int:
        return 16 * len(self._hashes) if self._counters is None else self._counters.nbytes

    def _order(self, hashes: Hashes) -> Floats:
        """Minus the estimates, so that the best candidates are the lowest."""
        return np.zeros(len(hashes)) if self._counters is None else -medians(self._counters, hashes)

    def counts(self) -> "RankedCounts":
        return RankedCounts(self._order, self._candidates + 1)

    def _ideal(self, counted: Weighted, rows: Ints, frequencies: Floats) -> Inclusion:
        scores = np.log(-np.log(ranks(counted.hashes))) - self._p * np.log(counted.values)
        return power_inclusion(self._p, self._replacement, self.size, scores, counted, rows, frequencies)

    def least_chances(self, counted: Weighted, frequencies: Floats) -> Floats:
        return self._ideal(counted, np.full(len(frequencies), -1), frequencies).probabilities

    def inclusion(self, counted: Weighted, asked: Weighted) -> Inclusion:
        p, rows = self._p, counted.rows_of(asked)
        ideal = self._ideal(counted, rows, asked.values)
        if self._counters is None:
            return ideal
        order = self._order(counted.hashes)
        needed = -thresholds(order, at_rows(order, rows, np.inf), self._candidates)
        estimates = -self._order(asked.hashes)
        noise = estimates - self._boosted(asked)
        # The estimate passes when the boosted amount exceeds needed − noise: one more limit on e.
        with np.errstate(divide="ignore"):
            limits = p * (np.log(asked.values) + np.log(_SCALE) - np.log(np.maximum(needed - noise, 0)))
        chances = np.minimum(ideal.probabilities, chance_of_log(limits))
        return Inclusion(ideal.included & (estimates > needed), chances)


class RankedCounts:
    """The sums of the first keys in a fixed order, so a key that stays was never turned away."""

    def __init__(self, order: Callable[[Hashes], Floats], capacity: int) -> None:
        self._order, self._capacity = order, capacity
        self._held = Weighted.concat([])
        self._places = np.empty(0)
        self._threshold = np.inf

    def add(self, events: Weighted) -> None:
        batch = events.summed()
        places = self._order(batch.hashes)
        entering = places <= self._threshold
        rows = Weighted.concat([self._held, batch.take(entering)])
        first, sums = sum_by_key(*rows)
        distinct = rows.take(first)._replace(values=sums)
        places = np.concatenate((self._places, places[entering]))[first]
        kept = lowest(places, distinct.hashes, self._capacity)
        self._held, self._places = distinct.take(kept).packed(), places[kept]
        self._threshold = kth_lowest(self._places, self._capacity)

    def table(self) -> Weighted:
        return self._held

    @property
    def nbytes(self) -> int:
        return self._held.nbytes + self._places.nbytes
