"""One level's counters: a table of keys that grows on demand, and sheds its lighter keys when full."""

from typing import ClassVar

import numpy as np

from ..arrays import Bytes, Floats
from ..intrinsics import SLOP
from ..keys import Keys, read_only
from . import level_kernels as kernels
from .level_kernels import ENTRY, Entries, Slots

_NO_ENTRIES = np.empty(0, ENTRY)
_NO_BYTES = np.frombuffer(b"", np.uint8)
_NO_SLOTS: Slots = np.empty(0, np.uint32)
_PIVOT_SAMPLE = 256
_SHED = 2 / 3


class Level:
    """A table of the heaviest keys that one level of the ladder has seen.

    For a held key, counted ≤ frequency ≤ counted + slack; an absent key's frequency is at most `floor`.

    A merge owes every held key the other side's floor as slack. That is noted once, in `_debt`, and refunded
    to the keys that the other side holds: so a merge costs only as much as the other side is large.

    A level starts as a view of the arrays that it is given, and copies them when it first changes.
    """

    __slots__ = ("_buffer", "_debt", "_entries", "_slots", "_used", "count", "data", "floor")
    keeps_larger: ClassVar[bool] = False
    """Whether two counters of a key give the larger, in place of their sum."""

    def __init__(self, entries: Entries = _NO_ENTRIES, data: Bytes = _NO_BYTES, floor: float = 0.0) -> None:
        self._entries, self.count = entries, len(entries)
        self.data = self._buffer = data  # `data` is the read-only face of `_buffer`
        self.floor = floor
        self._slots, self._used, self._debt = _NO_SLOTS, 0, 0.0

    @property
    def entries(self) -> Entries:
        """The counters, with their keys in `data`. Valid until the level next changes."""
        entries = self._entries[: self.count]
        if self._debt:
            entries = copied(entries)
            entries["slack"] = np.maximum(entries["slack"] + self._debt, 0)
        return entries

    @property
    def nbytes(self) -> int:
        return self._entries.nbytes + self._slots.nbytes + self._buffer.nbytes

    def keys(self) -> Keys:
        """A view, like `entries`."""
        return Keys.trusted(self.data, *kernels.key_slices(self._entries[: self.count]))

    def packed(self) -> tuple[Entries, Bytes]:
        """The counters and their keys, end to end in a buffer of their own."""
        return kernels.packed(self.entries, self.data)

    def below(self, cut: int) -> "Level":
        """The keys of rank below `cut`, in arrays of their own."""
        entries, data = kernels.packed(kernels.ranked_below(self.entries, cut), self.data)
        return type(self)(entries, read_only(data), self.floor)

    def shrunk(self, capacity: int) -> "Level":
        """Sheds keys until at most `capacity` are left, and gives them in arrays of their own."""
        while self.count > capacity:
            self._shed()
        entries, data = self.packed()
        return type(self)(entries, read_only(data), self.floor)

    def add(self, batch: Entries, data: Bytes, capacity: int, floor: float = 0.0) -> None:
        """Adds counters whose own floor is `floor`, shedding keys as often as the table fills."""
        self.floor += floor
        self._debt += floor
        while len(batch := self.fill(batch, data, capacity, floor)):
            self._shed()

    def fill(self, batch: Entries, data: Bytes, capacity: int, refund: float = 0.0) -> Entries:
        """Adds entries until `capacity` keys are held, and returns the rest."""
        while len(batch) and self.count < capacity:
            if self.count == len(self._entries) or self._slots is _NO_SLOTS:
                # Doubles, or grows further if the batch could fill that: fresh memory is slow to touch.
                more = max(self.count, min(len(batch), max(3 * self.count, 256)))
                self._resize(min(capacity, self.count + more))
            before, newcomer = self.count, 0.0 if self.keeps_larger else self.floor - self._debt
            taken, self.count, new_bytes = kernels.add(
                self._entries[:capacity], before, self._slots, batch, newcomer, refund, self.keeps_larger
            )
            if self._used + new_bytes + SLOP > len(self._buffer):
                self._move_keys(before, (self._used + new_bytes) * (3 if before else 2) // 2)
            added = self._entries[before : self.count]
            self._used = kernels.move_keys(added, data, self._buffer, self._used, False)
            batch = batch[taken:]
        return batch

    def _resize(self, room: int) -> None:
        entries, borrowed = np.empty(room, ENTRY), self._slots is _NO_SLOTS
        self._slots = np.zeros(1 << (4 * room - 1).bit_length(), np.uint32)
        if self.count:
            entries[: self.count].view(np.int64)[:] = self._entries[: self.count].view(np.int64)
            kernels.index(entries[: self.count], self._slots)
        self._entries = entries
        if borrowed:
            self._buffer = _NO_BYTES
            if self.count:
                self._move_keys(self.count, kernels.key_bytes(entries[: self.count]) * 3 // 2)

    def _move_keys(self, count: int, room: int) -> None:
        """Moves the first `count` keys to a new buffer of `room` bytes."""
        self._buffer = np.empty(room + SLOP, np.uint8)
        if count:
            self._used = kernels.move_keys(self._entries[:count], self.data, self._buffer, 0, False)
        self.data = read_only(self._buffer)

    def _shed(self) -> None:
        """Drops the lighter keys. The choice rests on counts and order of arrival alone, never on ranks."""
        if self._slots is _NO_SLOTS:
            self._resize(self.count)
        held = self._entries[: self.count]
        self.count = self._drop_lighter(held)
        self._used = kernels.move_keys(held[: self.count], self.data, self._buffer, 0, True)
        kernels.index(held[: self.count], self._slots)

    def _drop_lighter(self, held: Entries) -> int:
        """Moves the keys that stay to the front, counts them, and raises the floor over the others."""
        limit = pivot_of(held["counted"], held["slack"])
        self.floor = max(self.floor, limit + self._debt)
        return kernels.keep_heavier(held, limit)


def pivot_of(*columns: Floats) -> float:
    """A sum of these columns that about two thirds of the rows do not exceed."""
    some = np.sum([column[:: max(1, len(column) // _PIVOT_SAMPLE)] for column in columns], axis=0)
    return float(np.sort(some)[int(len(some) * _SHED)])


def copied(entries: Entries) -> Entries:
    return entries.view(np.int64).copy().view(ENTRY)  # NumPy copies records field by field
