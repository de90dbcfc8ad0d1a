"""The multi-objective sample: one capped sample for every power of two, all from the same draws."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from ..arrays import Bools, Floats, Hashes, Ints
from ..envelope import State
from ..hashing import ranks
from ..key_table import at_rows
from .body import Body, require
from .bottom_k import chance_below, kth_lowest, thresholds
from .chooser import Inclusion, Weighted
from .lowest_draws import LowestDraws


def level_depth(size: int, events: int) -> int:
    """How many keys each level samples. No draw decides it, and it only falls as the events grow."""
    levels = (8 * events // size).bit_length()
    return max(1, 2 * size // (2 + levels))


class CapGrid(LowestDraws):
    """The chooser of the multi-objective concave sample: one level for each cap.

    Level j sees the keys whose lowest draw is under 2^j, and samples those of lowest hash.

    That is a sample by about min(w, 2^−j). Every concave sublinear function is a sum of such caps. Each level
    shares about half of its keys with the one below, and at most about log2(events / depth) levels differ.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._events = 0
        self._complete = True
        # A draw below `_edges[i]`, and no lower edge, needs a rank up to `_limits[i]`.
        self._edges, self._limits = np.empty(0), np.ones(1)

    def add(self, events: Weighted, entropy: int) -> None:
        self._events += len(events.keys)
        super().add(events, entropy)

    def _absorb(self, other: Self) -> None:
        self._events += other._events
        self._complete &= other._complete

    def _may_enter(self, draws: Floats, hashes: Hashes) -> Bools:
        return ranks(hashes) <= self._limits[np.searchsorted(self._edges, draws, side="right")]

    def _keep(self, draws: Floats, hashes: Hashes) -> Ints:
        self._complete &= len(draws) <= self.size
        if self._complete:
            return np.arange(len(draws))
        key_ranks, edges, limits = ranks(hashes), [], [1.0]
        for edge, seen in _levels(draws):
            edges.append(edge)
            limits.append(min(1.0, kth_lowest(key_ranks[seen], level_depth(self.size, self._events) + 1)))
        self._edges, self._limits = np.array(edges), np.array(limits)
        return np.flatnonzero(self._may_enter(draws, hashes))

    def state(self) -> State:
        self._settle()  # the depth may have fallen since the last key entered
        return {**super().state(), "drawn_events": self._events, "complete": self._complete}

    def load(self, body: Body) -> None:
        self._events, self._complete = body.count("drawn_events"), body.scalar("complete", bool)
        require(self._events <= body.header.events, "it has more draws than events")
        super().load(body)

    def holds_all(self, counted: Weighted) -> bool:
        return self._complete

    def inclusion(self, counted: Weighted, asked: Weighted) -> Inclusion:
        held, depth = self.held, level_depth(self.size, self._events)
        key_ranks, own_ranks = ranks(held.hashes), ranks(asked.hashes)
        own_draws = at_rows(held.values, held.rows_of(asked), np.inf)
        included, chances, limits = np.zeros(len(own_ranks), bool), np.zeros(len(own_ranks)), np.ones(1)
        # The limits on the hash fall as a staircase over the draw; the chance is the area under it.
        for edge, seen in _levels(held.values):
            own = np.where(own_draws / 2 < edge, own_ranks, np.inf)
            lower = np.minimum(thresholds(key_ranks[seen], own, depth), 1.0)
            chances += (limits - lower) * chance_below(edge, asked.values)
            included |= own < lower
            limits = lower
        return Inclusion(included, np.minimum(chances + limits, 1.0))


def _levels(draws: Floats) -> Iterator[tuple[float, Bools]]:
    """For each level that adds a key, in order: the draw at which it starts, and which keys it sees."""
    exponents = np.frexp(draws)[1]
    for exponent in np.unique(exponents).tolist():
        yield 2.0 ** (exponent - 1), exponents <= exponent
