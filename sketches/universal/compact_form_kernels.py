"""Kernels that turn levels into a compact form, and that into levels or a sample's rows."""

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..compiled import kernel
from ..intrinsics import leading_zeros
from .level_kernels import ENTRY, LENGTH_BITS, RANK_BITS, Entries

_ENOUGH_CHECKED = 20
_LEAST_LIKELY = 0.25  # still leaves room for about three keys to be wrong by all of their slack


@kernel
def learn(
    entries: Entries, codes: Ints, floor: float, ranks: Ints, cut: int, counted: Floats, slack: Floats
) -> Ints:
    """Takes each entry below `cut` that knows its key, `codes[i]`, better. Returns the keys counted there."""
    for i in range(len(entries)):
        entry, key = entries[i], codes[i]
        tighter = entry.counted == counted[key] and entry.slack < slack[key]
        if ranks[key] < cut and (entry.counted > counted[key] or tighter):
            counted[key], slack[key] = entry.counted, entry.slack
    seen, count = np.empty(len(ranks), np.int64), 0
    for key in range(len(ranks)):
        seen[count] = key
        count += (ranks[key] < cut) & (counted[key] > 0)
    for key in seen[:count]:
        slack[key] = min(slack[key], floor)
    return seen[:count]


@kernel
def depths_of(hashes: Hashes, cut: int, bottom: int) -> Ints:
    depths = np.empty(len(hashes), np.int64)
    for i in range(len(hashes)):
        in_bottom = hashes[i] >> np.uint64(64 - RANK_BITS) < np.uint64(cut)
        depths[i] = bottom if in_bottom else leading_zeros(hashes[i]) >> 1
    return depths


@kernel
def entries_at(
    starts: Ints,
    ends: Ints,
    hashes: Hashes,
    depths: Ints,
    keys: Ints,
    levels: Ints,
    counted: Floats,
    slack: Floats,
    floors: Floats,
) -> tuple[Entries, Ints]:
    """Every level's entries, end to end, and the offsets between the levels."""
    until = np.empty(len(keys), np.int64)
    changes = np.zeros(len(floors) + 1, np.int64)
    for step in range(len(keys)):
        followed = step + 1 < len(keys) and keys[step + 1] == keys[step]
        until[step] = levels[step + 1] if followed else depths[keys[step]] + 1
        changes[levels[step]] += 1
        changes[until[step]] -= 1
    offsets, free = np.zeros(len(floors) + 1, np.int64), np.zeros(len(floors), np.int64)
    count = 0
    for level in range(len(floors)):
        count += changes[level]
        free[level] = offsets[level]
        offsets[level + 1] = offsets[level] + count
    entries = np.empty(offsets[-1], ENTRY)
    for step in range(len(keys)):
        key = keys[step]
        for level in range(levels[step], until[step]):
            entry = entries[free[level]]
            free[level] += 1
            entry.hash, entry.counted, entry.slack = (
                hashes[key],
                counted[step],
                min(slack[step], floors[level]),
            )
            entry.place = starts[key] << LENGTH_BITS | (ends[key] - starts[key])
    return entries, offsets


@kernel
def telescoped(
    keys: Ints, levels: Ints, counted: Floats, slack: Floats, depths: Ints, floors: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Ints]:
    """Each step's weight less that of its key's next; and each key's last count, slack and level."""
    rows, last_levels = np.empty(len(keys)), np.empty(len(depths), np.int64)
    best, left = np.empty(len(depths)), np.empty(len(depths))
    for step in range(len(keys)):
        key, rows[step] = keys[step], weights[levels[step]]
        if step and keys[step - 1] == key:
            rows[step - 1] -= rows[step]
        best[key], last_levels[key] = counted[step], levels[step]
        left[key] = min(slack[step], floors[depths[key]])
    return rows, best, left, last_levels


@kernel
def likely_shares(
    keys: Ints, levels: Ints, counted: Floats, slack: Floats, depths: Ints, floors: Floats, best: Floats
) -> Floats:
    """For each level, twice the RMS share of its slack that deeper levels found to be real.

    Slack allows for the worst history that a key can have had, and most keys had a milder one.
    """
    found, allowed, checked = np.zeros(len(floors)), np.zeros(len(floors)), np.zeros(len(floors))
    for step in range(len(keys)):
        key, level = keys[step], levels[step]
        if slack[step] > 0 and depths[key] > level:
            found[level] += (min(best[key] - counted[step], slack[step]) / floors[level]) ** 2
            allowed[level] += (slack[step] / floors[level]) ** 2
            checked[level] += 1
    shares = np.empty(len(floors))
    for level in range(len(floors)):
        shares[level] = 1.0
        if checked[level] >= _ENOUGH_CHECKED and allowed[level] > 0:
            shares[level] = min(max(2 * np.sqrt(found[level] / allowed[level]), _LEAST_LIKELY), 1.0)
    return shares
