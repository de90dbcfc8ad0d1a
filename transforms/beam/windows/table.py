"""The accumulators that one worker fills from a bundle, before the shuffle."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ...model.batches import Batch
from ..two_pass import start_from
from .accumulator import SketchWindowFn, WindowAccumulator, key_of
from .budget import MemoryBudget

_TABLE_BYTES = 64 << 20
_STALE_AFTER_EVENTS = 1 << 21
_LEAST_BYTES = 4096  # for each accumulator: smaller ones cannot be cut down


class AccumulatorTable:
    """A worker's accumulators. Its memory follows the windows and groups that are still getting events.

    Args:
        empties: makes it a second pass, which starts each key from this coded sketch and counts no rejects.
    """

    def __init__(self, combine: SketchWindowFn, empties: Mapping[str, bytes] | None = None) -> None:
        self._combine, self._empties = combine, empties
        # Each with `_events` as it was at its last use, the least recently used first.
        self._held: OrderedDict[str, tuple[WindowAccumulator, int]] = OrderedDict()
        self._budget, self._events = MemoryBudget(combine.memory), 0

    def add(self, batch: Batch) -> None:
        if self._empties is not None and not len(batch):
            return
        key = key_of(batch.window, batch.group)
        held = self._held.pop(key)[0] if key in self._held else None
        if held is None and self._empties is not None:
            held = WindowAccumulator(batch.window, batch.group, start_from(self._empties, key))
        # The first pass has said where the events lie.
        held = self._combine.add_input(held, batch if self._empties is None else replace(batch, extent=None))
        self._budget.note(key, held.events)
        self._events += len(batch)
        self._held[key] = held, self._events

    @property
    def is_full(self) -> bool:
        """Whether more events for its accumulators would soon have them cut down."""
        return self._budget.used > self._combine.memory // 2

    def overflow(self) -> Iterator[WindowAccumulator]:
        """Takes out stale accumulators while the table is too large, cut to the size that is stored.

        In input that is ordered by time their windows are over, so the cut loses nothing.
        """
        while self._budget.used > min(_TABLE_BYTES, self._combine.memory // 2):
            key, (held, used) = next(iter(self._held.items()))
            is_crowded = len(self._held) * _LEAST_BYTES > self._combine.memory
            if self._events - used < _STALE_AFTER_EVENTS and not is_crowded:
                return
            del self._held[key]
            self._budget.note(key, None)
            yield self._combine.cut(held)

    def drain(self) -> Iterator[WindowAccumulator]:
        self._budget = MemoryBudget(self._combine.memory)
        while self._held:
            yield self._held.popitem(last=False)[1][0]
