"""Joins a ladder's levels into a compact form, and chooses the keys that stay when not all fit."""

import numpy as np

from ..arrays import Bools, Floats, Hashes, Ints
from ..key_table_kernels import factorise
from ..keys import Keys
from .compact_form import CompactForm, Steps
from .compact_form_kernels import learn
from .ladder import ALL, BASE, Ladder, level_count, level_cut
from .level_kernels import RANK_BITS

BOTTOM_SHARE = 1.3
"""The bottom's keys, as a multiple of a level's. More favours distinct counts, and less thresholds."""


def exact_form(ladder: Ladder) -> CompactForm:
    """The compact form of a ladder that has only a bottom."""
    entries, count = ladder.bottom.entries, ladder.bottom.count
    steps = Steps(np.arange(count), np.zeros(count, np.int64), entries["counted"].copy(), np.zeros(count))
    return CompactForm(ladder.bottom.keys(), entries["hash"].copy(), steps, np.zeros(1), ALL)


def compact_form_of(ladder: Ladder, total: float, room: int | None = None) -> CompactForm:
    """A compact form of at most `room` keys, in arrays of its own."""
    join = _Join(ladder, total)
    if room is None or len(join.hashes) <= room:
        for depth in range(len(ladder.levels)):
            join.descend(depth, len(join.hashes))
        return join.finish(ladder.cut)
    quotas = plan(room, max(ladder.bottom.count * ALL / ladder.cut, len(join.hashes)), ladder.cut / ALL)
    for depth, quota in enumerate(quotas):
        join.descend(depth, quota)
    # The bottom takes the room that is left. Its cut is the first rank left out, as in any bottom-k sample.
    cut, left = ladder.cut, room - int(join.held.sum())
    waiting = join.ranks.compress(~join.held & (join.ranks < cut))
    if len(waiting) > left:
        cut = int(np.partition(waiting, left)[left])
    for depth in range(len(quotas), level_count(max(cut, 1))):
        join.descend(depth, 0)
    return join.finish(cut)


def plan(room: int, keys: float, most_rate: float) -> list[int]:
    """How many new keys each level may take, so that with the bottom they fill `room`."""

    def layout(each: float) -> tuple[list[float], float]:
        rate = min(most_rate, BOTTOM_SHARE * each / keys)
        levels = max(1, level_count(max(1, int(rate * ALL))))
        quotas = [each, *[each * (1 - 1 / BASE)] * (levels - 1)]
        return quotas, rate * max(keys - each * BASE ** (levels - 1), keys / 8)

    low, high = 0.0, float(room)
    while high - low > 0.25:
        quotas, bottom = layout(middle := (low + high) / 2)
        low, high = (middle, high) if sum(quotas) + bottom <= room else (low, middle)
    return [int(quota) for quota in layout(low)[0]]


class _Join:
    """A walk down the levels, with the best count of each key so far.

    A level may use whatever shallower levels know, and nothing that deeper ones do.
    """

    def __init__(self, ladder: Ladder, total: float) -> None:
        self._sources, self._total = [*ladder.levels, ladder.bottom], total
        self._entries = [source.entries for source in self._sources]
        self._offsets = np.cumsum([0, *map(len, self._entries)])
        hashes = np.concatenate([entries["hash"] for entries in self._entries])
        nothing = np.zeros(len(hashes), np.int64)  # a key is known by its hash here
        self._first_rows, self._codes = factorise(ladder.bottom.data, nothing, nothing, hashes)
        self.hashes: Hashes = hashes[self._first_rows]
        self.ranks: Ints = (self.hashes >> np.uint64(64 - RANK_BITS)).view(np.int64)
        self.held: Bools = np.zeros(len(self.hashes), np.bool_)
        self._counted, self._slack = np.zeros(len(self.hashes)), np.zeros(len(self.hashes))
        self._floors: list[float] = []
        self._steps: list[Steps] = []

    def descend(self, depth: int, quota: int) -> None:
        """Goes down to a level, which keeps the keys already held and its `quota` heaviest others."""
        seen, floor = self._learn(min(depth, len(self._sources) - 1), level_cut(depth))
        others = seen.compress(~self.held[seen])
        if len(others) > quota:
            chosen = _heaviest(self._counted[others], self.hashes[others], quota)
            dropped, others = others.compress(~chosen), others.compress(chosen)
            floor = max(floor, float((self._counted[dropped] + self._slack[dropped]).max()))
        self.held[others] = True
        self._record(
            seen.compress(self.held[seen]), min(floor, self._floors[-1] if self._floors else self._total)
        )

    def finish(self, cut: int) -> CompactForm:
        """Ends with a bottom of this cut, in place of any levels that see no more than it does."""
        seen, _ = self._learn(len(self._sources) - 1, cut)
        cut = max(cut, 1)
        del self._steps[level_count(cut) :], self._floors[level_count(cut) :]
        self.held[seen] = True
        self._record(seen, 0.0)
        keys, *columns = (np.concatenate(column) for column in zip(*self._steps, strict=True))
        order, kept, floors = keys.argsort(kind="stable"), np.flatnonzero(self.held), np.array(self._floors)
        steps = Steps((self.held.cumsum() - 1)[keys[order]], *(column[order] for column in columns))
        return CompactForm(self._keys(kept), self.hashes[kept], steps.informative(floors), floors, cut)

    def _learn(self, source: int, cut: int) -> tuple[Ints, float]:
        """Takes in a level's counters below `cut`. Returns the keys now known there, and its floor."""
        codes, floor = (
            self._codes[self._offsets[source] : self._offsets[source + 1]],
            self._sources[source].floor,
        )
        return learn(self._entries[source], codes, floor, self.ranks, cut, self._counted, self._slack), floor

    def _record(self, keys: Ints, floor: float) -> None:
        levels, slack = np.full(len(keys), len(self._floors)), np.minimum(self._slack[keys], floor)
        self._steps.append(Steps(keys, levels, self._counted[keys], slack))
        self._floors.append(floor)

    def _keys(self, kept: Ints) -> Keys:
        rows = self._first_rows[kept]  # rising, so level by level
        cuts = rows.searchsorted(self._offsets)
        return Keys.concat(
            [
                source.keys().take(rows[cuts[at] : cuts[at + 1]] - self._offsets[at])
                for at, source in enumerate(self._sources)
            ]
        )


def _heaviest(counts: Floats, hashes: Hashes, quota: int) -> Bools:
    """Ties go by the low bits of the hash: blind to rank, and the same in every part and level."""
    if quota == 0:
        return np.zeros(len(counts), np.bool_)
    least = np.partition(counts, -quota)[-quota]
    chosen: Bools = counts > least
    tied = np.flatnonzero(counts == least)
    wanted = quota - int(chosen.sum())
    chosen[tied[hashes[tied].astype(np.uint32).argpartition(wanted - 1)[:wanted]]] = True
    return chosen
