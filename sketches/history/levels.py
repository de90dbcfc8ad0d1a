"""The levels of a history's ladder. Unlike a sketch's, their slack can exceed the floor, and a count be 0."""

from typing import Any

import numpy as np

from ..arrays import Bytes, Ints
from ..keys import read_only
from ..universal.level import Level, copied, pivot_of
from ..universal.level_kernels import ENTRY, Entries
from .measures import Measure


def mapped(level: Level, f: Measure) -> Level:
    """A function that never falls takes bounds to bounds."""
    entries = copied(level.entries)
    counted, count = entries["counted"], len(entries)
    values = f(np.concatenate((counted, counted + entries["slack"], [level.floor])))
    lower, upper, floor = values[:count], values[count:-1], float(values[-1])
    entries["counted"], entries["slack"] = lower, upper - lower
    is_kept = (lower > 0) | (upper > floor)
    return Level(entries if is_kept.all() else entries.compress(is_kept), level.data, floor)


class SumLevel(Level):
    """A level that sheds by counts alone: where any key may be in every window, upper ends are alike."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        entries, data = self.packed()
        return _level_of, (type(self), entries.view(np.int64), data, self.floor)

    def _drop_lighter(self, held: Entries) -> int:
        is_heavy = held["counted"] > pivot_of(held["counted"])
        dropped = (held["counted"] + held["slack"])[~is_heavy]
        self.floor = max(self.floor, float(dropped.max()) + self._debt)
        kept = held.compress(is_heavy)
        held[: len(kept)] = kept
        return len(kept)


class PeakLevel(SumLevel):
    """A level that keeps the larger of two counters. Any key may have had as much as the floor."""

    __slots__ = ()
    keeps_larger = True

    @property
    def entries(self) -> Entries:
        entries = copied(super().entries)
        entries["slack"] = np.maximum(entries["slack"], self.floor - entries["counted"])
        return entries

    def add(self, batch: Entries, data: Bytes, capacity: int, floor: float = 0.0) -> None:
        self.floor = max(self.floor, floor)
        super().add(batch, data, capacity)


def _level_of(kind: type[Level], entries: Ints, data: Bytes, floor: float) -> Level:
    return kind(entries.copy().view(ENTRY), read_only(data), floor)
