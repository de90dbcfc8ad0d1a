"""First passes that give each event an exponential draw and remember the lowest of some keys."""

from abc import abstractmethod
from typing import Self

import numpy as np

from ..arrays import Bools, Floats, Hashes, Ints
from ..envelope import State
from ..errors import MergeError
from ..hashing import hash_keys
from ..key_table import KeyIndex, at_rows, distinct_rows
from ..key_table_kernels import add_at
from .body import Body, key_columns
from .bottom_k import kth_lowest, lowest
from .chooser import Chooser, Inclusion, Weighted
from .draw_kernels import LEAST_DRAW, MOST_DRAW, low_draws, lower_at
from .scoring import Scoring


class LowestDraws(Chooser):
    """A chooser that keeps keys with their lowest random draws.

    An event of value v draws from Exp(v), so a key's lowest draw (y) is Exp(frequency).

    A subclass says which keys to keep. Its rule may only tighten, and must favour lower draws.
    """

    uses_draws = True

    def __init__(self, size: int) -> None:
        self.size = size
        self._held = Weighted.concat([])
        self._index: KeyIndex | None = None
        self._waiting: list[Weighted] = []
        self._waiting_rows = 0
        self._draw_limit = np.inf  # no higher draw can enter, whatever its key

    @abstractmethod
    def _may_enter(self, draws: Floats, hashes: Hashes) -> Bools:
        """False for draws that the last `_keep` has ruled out."""

    @abstractmethod
    def _keep(self, draws: Floats, hashes: Hashes) -> Ints:
        """The rows worth keeping, among distinct keys with their lowest draws."""

    def add(self, events: Weighted, entropy: int) -> None:
        rows, draws = low_draws(events.values, entropy, self._draw_limit)
        possible = np.flatnonzero(self._may_enter(draws, events.hashes[rows]))
        rows = rows[possible]
        self._offer(Weighted(events.keys.take(rows), events.hashes[rows], draws[possible]))
        # Settling costs as much as the keys held, so it waits until as many have gathered.
        if self._waiting_rows > max(self.size, len(self._held.keys)) or len(self._waiting) > 64:
            self._settle()

    def _offer(self, drawn: Weighted) -> None:
        """Lowers the draws of the keys that are held. The others wait."""
        if len(self._held.keys):
            places = self._indexed().find(drawn.keys, drawn.hashes)
            lower_at(self._held.values, places, drawn.values)
            drawn = drawn.take(np.flatnonzero(places < 0))
        if len(drawn.keys):
            self._waiting.append(_lowest_by_key(drawn).packed())
            self._waiting_rows += len(self._waiting[-1].keys)

    def _indexed(self) -> KeyIndex:
        if self._index is None:
            self._index = KeyIndex(self._held.keys, self._held.hashes)
        return self._index

    def merge(self, other: Self) -> None:
        ours, theirs = self.held, other.held
        if _share_draws(ours, theirs):
            raise MergeError(
                "cannot merge first passes that hold the same random draws: one is, or contains, a copy of "
                "the other, and each event needs a draw of its own"
            )
        self._offer(theirs)
        self._absorb(other)
        self.shrink(min(self.size, other.size))

    def _absorb(self, other: Self) -> None:
        """Merges what a subclass knows beyond the keys."""

    def shrink(self, size: int) -> None:
        self.size = size
        self._settle()

    @property
    def held(self) -> Weighted:
        """The kept keys with their lowest draws."""
        if self._waiting:
            self._settle()
        return self._held

    def _settle(self) -> None:
        rows = self._held
        if self._waiting:
            rows = Weighted.concat([rows, _lowest_by_key(Weighted.concat(self._waiting))])
        kept = self._keep(rows.values, rows.hashes)
        if len(kept) < len(rows.keys):
            rows = rows.take(np.sort(kept)).packed()
        if rows is not self._held:
            self._held, self._index = rows, None
        self._waiting, self._waiting_rows = [], 0

    def state(self) -> State:
        held = self.held
        held = held.take(np.argsort(held.hashes))
        return {**key_columns(held.keys), "draws": held.values}

    def load(self, body: Body) -> None:
        keys = body.keys()
        self._held = Weighted(keys, hash_keys(keys, body.header.seed), body.floats("draws", len(keys)))
        self._settle()

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._held, *self._waiting))

    def counts(self) -> "ListedCounts":
        if self._waiting:
            self._settle()
        return ListedCounts(self._indexed())


def _lowest_by_key(drawn: Weighted) -> Weighted:
    first, codes = distinct_rows(drawn.keys, drawn.hashes)
    draws = np.full(len(first), np.inf)
    lower_at(draws, codes, drawn.values)
    return Weighted(drawn.keys.take(first), drawn.hashes[first], draws)


def _share_draws(ours: Weighted, theirs: Weighted) -> bool:
    """Whether keys have the very same draw in both. One such key may be chance, unless it is the only one."""
    same = at_rows(ours.values, ours.rows_of(theirs), np.nan) == theirs.values
    matches = np.count_nonzero(same & (theirs.values > LEAST_DRAW) & (theirs.values < MOST_DRAW))
    return int(matches) >= max(1, min(2, len(ours.keys), len(theirs.keys)))


class LowestScores(LowestDraws):
    """A bottom-k sample: the keys of lowest score, which a `Scoring` makes from their draws and hashes."""

    def __init__(self, size: int, scoring: Scoring) -> None:
        super().__init__(size)
        self._scoring = scoring
        self._threshold = np.inf

    def _may_enter(self, draws: Floats, hashes: Hashes) -> Bools:
        return self._scoring.scores(draws, hashes) <= self._threshold

    def _keep(self, draws: Floats, hashes: Hashes) -> Ints:
        scores, capacity = self._scoring.scores(draws, hashes), self._scoring.capacity(self.size)
        self._threshold = kth_lowest(scores, capacity)
        self._draw_limit = self._scoring.draw_limit(self._threshold)
        return lowest(scores, hashes, capacity)

    def inclusion(self, counted: Weighted, asked: Weighted) -> Inclusion:
        held = self.held
        draws = at_rows(held.values, held.rows_of(counted), MOST_DRAW)
        scores = self._scoring.scores(draws, counted.hashes)
        return self._scoring.inclusion(self.size, scores, counted, counted.rows_of(asked), asked.values)


class ListedCounts:
    """The sums of the keys that the first pass listed."""

    def __init__(self, index: KeyIndex) -> None:
        self._index = index
        self._sums = np.zeros(len(index.keys))

    def add(self, events: Weighted) -> None:
        add_at(self._sums, self._index.find(events.keys, events.hashes), events.values)

    def table(self) -> Weighted:
        return Weighted(self._index.keys, self._index.hashes, self._sums).take(self._sums > 0)

    @property
    def nbytes(self) -> int:
        return self._index.nbytes + self._sums.nbytes
