"""Kernels over entries: the 32-byte records that stand for events in a batch and for counters in a level."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bytes, Floats, Ints
from ..compiled import kernel
from ..hashing import xxh64
from ..intrinsics import SLOP, copy_bytes, prefetch

ENTRY = np.dtype([("hash", "u8"), ("counted", "f8"), ("slack", "f8"), ("place", "i8")], align=True)
"""`place` locates the key in a buffer beside the entries: its start, shifted over `LENGTH_BITS` of length."""
LENGTH_BITS = 16
LENGTH_MASK = (1 << LENGTH_BITS) - 1
RANK_BITS = 62
"""A key's rank is the top bits of its hash. Tables and ties use the low 32, which say nothing of it."""

Entries = Annotated[NDArray[Any], ENTRY]
Slots = NDArray[np.uint32]
"""An open-addressed table: 0 for none, else an entry's index plus one, under `_TAG` bits of its hash."""

_TAG = np.uint64(0xFE000000)
_INDEX = np.uint64(0x01FFFFFF)
_ONE = np.uint64(1)
_AHEAD = 12


@kernel
def events_as_entries(data: Bytes, starts: Ints, ends: Ints, values: Floats, seed: int) -> Entries:
    """One entry for each event of positive value. With no `values`, each is 1."""
    entries = np.empty(len(starts), ENTRY)
    count = np.uint64(0)
    for i in range(len(starts)):
        entry, value = entries[count], values[i] if len(values) else 1.0
        entry.hash = xxh64(data, starts[i], ends[i], seed)
        entry.counted, entry.slack = value, 0.0
        entry.place = starts[i] << LENGTH_BITS | (ends[i] - starts[i])
        count += np.uint64(value > 0)
    return entries[:count]


@kernel
def ranked_below(entries: Entries, cut: int) -> Entries:
    chosen = np.empty(len(entries), ENTRY)
    count = np.uint64(0)
    for i in range(len(entries)):
        chosen[count] = entries[i]
        count += np.uint64(entries[i].hash >> np.uint64(64 - RANK_BITS) < np.uint64(cut))
    return chosen[:count]


@kernel
def add(
    held: Entries, count: int, slots: Slots, batch: Entries, newcomer: float, refund: float, larger: bool
) -> tuple[int, int, int]:
    """Adds entries of `batch` to `held[:count]`, until it ends or `held` is full.

    A new key's slack starts at `newcomer`, and each addition takes `refund` off the slack. New entries still
    point into the batch's buffer. Returns the entries taken, the new count, and the bytes of the new keys.
    With `larger`, a held key's two ends each become the larger of the two, and nothing is added.
    """
    mask, end, room = np.uint64(len(slots) - 1), np.uint64(len(batch)), np.uint64(len(held))
    row, size, new_bytes = np.uint64(0), np.uint64(count), 0
    while row < end and size < room:
        prefetch(slots, batch[min(row + np.uint64(2 * _AHEAD), end - _ONE)].hash & mask)
        prefetch(held, (slots[batch[min(row + np.uint64(_AHEAD), end - _ONE)].hash & mask] & _INDEX) - _ONE)
        event = batch[row]
        row += _ONE
        hashed = event.hash
        slot, tag = hashed & mask, hashed & _TAG
        while True:
            found = np.uint64(slots[slot])
            if found == 0:
                entry = held[size]
                entry.hash, entry.counted, entry.place = hashed, event.counted, event.place
                entry.slack = newcomer + (event.slack - refund)
                size += _ONE
                slots[slot] = tag | size
                new_bytes += event.place & LENGTH_MASK
                break
            if found & _TAG == tag:
                entry = held[(found & _INDEX) - _ONE]
                if entry.hash == hashed:
                    if larger:
                        upper = max(entry.counted + entry.slack, event.counted + event.slack)
                        entry.counted = max(entry.counted, event.counted)
                        entry.slack = upper - entry.counted
                    else:
                        entry.counted += event.counted
                        entry.slack += event.slack - refund
                    break
            slot = (slot + _ONE) & mask
    return np.int64(row), np.int64(size), new_bytes  # type: ignore[return-value]


@kernel
def index(held: Entries, slots: Slots) -> None:
    slots[:] = 0
    mask = np.uint64(len(slots) - 1)
    for i in range(len(held)):
        prefetch(slots, held[min(i + _AHEAD, len(held) - 1)].hash & mask)
        slot = held[i].hash & mask
        while slots[slot]:
            slot = (slot + _ONE) & mask
        slots[slot] = held[i].hash & _TAG | np.uint64(i + 1)


@kernel
def keep_heavier(held: Entries, limit: float) -> int:
    """Moves the entries whose counted + slack exceeds `limit` to the front, and counts them."""
    count = np.uint64(0)
    for i in range(len(held)):
        heavier = held[i].counted + held[i].slack > limit
        held[count] = held[i]
        count += np.uint64(heavier)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def key_bytes(entries: Entries) -> int:
    total = 0
    for i in range(len(entries)):
        total += entries[i].place & LENGTH_MASK
    return total


@kernel
def move_keys(entries: Entries, source: Bytes, target: Bytes, at: int, overlapping: bool) -> int:
    """Copies the entries' keys end to end from `target[at]` on, points them there, and returns the end.

    `target` needs `SLOP` spare bytes. If it is `source` itself, keys must be in order and only move back.
    """
    for i in range(len(entries)):
        start, length = entries[i].place >> LENGTH_BITS, entries[i].place & LENGTH_MASK
        if not overlapping or start - at >= SLOP:
            copy_bytes(source, start, length, target, at)
        elif start != at:
            for j in range(length):
                target[at + j] = source[start + j]
        entries[i].place = at << LENGTH_BITS | length
        at += length
    return at


@kernel
def packed(entries: Entries, data: Bytes) -> tuple[Entries, Bytes]:
    copies, target = entries.copy(), np.empty(key_bytes(entries) + SLOP, np.uint8)
    return copies, target[: move_keys(copies, data, target, 0, False)]


@kernel
def key_slices(entries: Entries) -> tuple[Ints, Ints]:
    starts, ends = np.empty(len(entries), np.int64), np.empty(len(entries), np.int64)
    for i in range(len(entries)):
        starts[i] = entries[i].place >> LENGTH_BITS
        ends[i] = starts[i] + (entries[i].place & LENGTH_MASK)
    return starts, ends
