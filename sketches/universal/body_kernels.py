"""Kernels that write and read the columns of the stored body. The readers trust none of their input."""

import numpy as np

from ..arrays import Bytes, Floats, Hashes, Ints
from ..compiled import kernel
from ..hashing_kernels import hash_slices
from ..intrinsics import SLOP, copy_bytes, load64, store64
from ..keys import MAX_KEY_BYTES
from .compact_form_kernels import depths_of

SLACK_SHIFT = 48  # leaves a float its exponent and four bits of fraction
LARGEST_CODE = (0x7FF << 4) - 1


@kernel(forceinline=True)
def _shared(data: Bytes, first: int, second: int, most: int) -> int:
    """The length of the common prefix of two slices, up to `most`."""
    at = 0
    while at + 8 <= most and load64(data, first + at) == load64(data, second + at):
        at += 8
    while at < most and data[np.uint64(first + at)] == data[np.uint64(second + at)]:
        at += 1
    return at


@kernel
def byte_order(data: Bytes, starts: Ints, ends: Ints) -> Ints:
    """The permutation that sorts keys by their bytes: a merge sort."""
    count = len(starts)
    order, merged = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
    run = 1
    while run < count:
        for begin in range(0, count, 2 * run):
            middle, end = min(begin + run, count), min(begin + 2 * run, count)
            left, right = begin, middle
            for out in range(begin, end):
                take_left = left < middle
                if take_left and right < end:
                    a, b = order[left], order[right]
                    most = min(ends[a] - starts[a], ends[b] - starts[b])
                    at = _shared(data, starts[a], starts[b], most)
                    if at == most:
                        take_left = ends[a] - starts[a] == most
                    else:
                        take_left = data[starts[a] + at] < data[starts[b] + at]
                merged[out] = order[left if take_left else right]
                left += take_left
                right += 1 - take_left
        order, merged = merged, order
        run *= 2
    return order


@kernel
def write_keys(data: Bytes, starts: Ints, ends: Ints, order: Ints) -> tuple[Ints, Bytes, int]:
    """In `order`: the lengths shared with the key before, then the lengths; the suffixes; the total."""
    count = len(order)
    numbers = np.empty(2 * count, np.int64)
    total = 0
    for i in range(count):
        total += ends[i] - starts[i]
    suffixes = np.empty(total + SLOP, np.uint8)
    at = before = before_length = 0
    for i in range(count):
        start, length = starts[order[i]], ends[order[i]] - starts[order[i]]
        shared = _shared(data, before, start, min(length, before_length))
        numbers[i], numbers[count + i] = shared, length
        copy_bytes(data, start + shared, length - shared, suffixes, at)
        at += length - shared
        before, before_length = start, length
    return numbers, suffixes[:at], total


@kernel
def read_keys(numbers: Ints, suffixes: Bytes, total: int) -> tuple[Bytes, Ints, bool]:
    """Undoes `write_keys`, giving bytes and offsets. Fails unless keys rise strictly and use every byte."""
    count = len(numbers) // 2
    data, offsets = np.empty(total + SLOP, np.uint8), np.zeros(count + 1, np.int64)
    read = at = before = 0
    for i in range(count):
        shared, length = numbers[i], numbers[count + i]
        fits = length <= min(MAX_KEY_BYTES, total - at) and length - shared <= len(suffixes) - read
        if not fits or shared > min(at - before, length) or (i > 0 and shared == length):
            return data, offsets, False
        if before + shared < at and suffixes[read] <= data[before + shared]:
            return data, offsets, False
        for word in range(0, shared, 8):  # narrow steps: the key before was written a moment ago
            store64(data, at + word, load64(data, before + word))
        copy_bytes(suffixes, read, length - shared, data, at + shared)
        read += length - shared
        before = at
        at = offsets[i + 1] = at + length
    return data, offsets, at == total and read == len(suffixes)


@kernel
def write_steps(
    order: Ints, depths: Ints, keys: Ints, levels: Ints, counted: Floats, codes: Ints
) -> tuple[Ints, Floats, bool]:
    """With keys in `order`: the steps' tags, slack codes and gains; the counts; whether all are whole."""
    count = len(keys)
    firsts = np.empty(len(order), np.int64)
    whole = True
    for step in range(count - 1, -1, -1):
        firsts[keys[step]] = step
        whole &= counted[step] < 2.0**53 and counted[step] == np.floor(counted[step])
    numbers, counts = np.empty(3 * count, np.int64), np.empty(count)
    out = 0
    for key in order:
        step, before = firsts[key], 0.0
        while step < count and keys[step] == key:
            numbers[out] = 2 * (depths[key] - levels[step]) + (step != firsts[key])
            numbers[count + out] = codes[step]
            numbers[2 * count + out] = np.int64(counted[step] - before) if whole else 0
            before = counts[out] = counted[step]
            step += 1
            out += 1
    return numbers, counts, whole


@kernel
def read_steps(tags: Ints, depths: Ints, counted: Floats, gains: bool) -> tuple[Ints, Ints, float]:
    """Each step's key and level, and the sum of the keys' last counts, which is NaN if a step is impossible.

    With `gains`, `counted` holds each step's gain, and is changed to its count.
    """
    keys, levels = np.empty(len(tags), np.int64), np.empty(len(tags), np.int64)
    key, level, count, total = -1, -1, 0.0, 0.0
    for step in range(len(tags)):
        if not tags[step] & 1:
            key, level, count, total = key + 1, -1, 0.0, total + count
        if not 0 <= key < len(depths):
            return keys, levels, np.nan
        keys[step], levels[step] = key, depths[key] - (tags[step] >> 1)
        if gains:
            counted[step] += count
        if not (levels[step] > level and counted[step] >= count and counted[step] > 0):
            return keys, levels, np.nan
        level, count = levels[step], counted[step]
    return keys, levels, total + count if key + 1 == len(depths) else np.nan


@kernel
def write_varints(numbers: Ints) -> Bytes:
    out = np.empty(8 * len(numbers), np.uint8)
    at = 0
    for number in numbers:
        while number >= 128:
            out[at] = number & 127 | 128
            number >>= 7
            at += 1
        out[at] = number
        at += 1
    return out[:at]


@kernel
def read_varints(data: Bytes, count: int) -> tuple[Ints, int]:
    """`count` numbers below 2^56, and the bytes that they took, or -1 if they are not there."""
    numbers = np.empty(count, np.int64)
    at, end = np.uint64(0), np.uint64(len(data))
    for i in range(count):
        number = shift = 0
        while True:
            if at == end or shift == 56:
                return numbers, -1
            byte = np.int64(data[at])
            at += np.uint64(1)
            number |= int(byte & 127) << shift
            shift += 7
            if byte < 128:
                break
        numbers[i] = number
    return numbers, np.int64(at)  # type: ignore[return-value]


@kernel
def read_columns(
    columns: Bytes, n: int, s: int, key_bytes: int, base: int, whole: bool, cut: int, bottom: int, seed: int
) -> tuple[int, Bytes, Ints, Hashes, tuple[Ints, Ints, Floats, Floats], float]:
    """The keys' bytes, offsets and hashes, the steps, and the sum of counts, as `read_steps` has it.

    They follow the number of a fault: 1 for short columns, 2 for unsound keys, 3 for slack, and 0 for none.
    """
    numbers, at = read_varints(columns, 2 * n + (3 if whole else 2) * s)
    counted, slack = np.empty(s), np.empty(s)
    no_hashes, no_steps = np.empty(0, np.uint64), (numbers, numbers, slack, slack)
    if at < 0 or (not whole and at + 8 * s > len(columns)):
        return 1, np.empty(0, np.uint8), numbers, no_hashes, no_steps, 0.0
    fault, counted_bits, slack_bits = 0, counted.view(np.uint64), slack.view(np.int64)
    for step in range(s):
        if whole:
            counted[step] = numbers[2 * n + 2 * s + step]
        else:
            counted_bits[step] = load64(columns, at + 8 * step)
        code = numbers[2 * n + s + step]
        slack_bits[step] = (code + base) << SLACK_SHIFT if code else 0
        if code + base > LARGEST_CODE:
            fault = 3
    data, offsets, sound = read_keys(numbers[: 2 * n], columns[at if whole else at + 8 * s :], key_bytes)
    if not sound:
        return 2, data, offsets, no_hashes, no_steps, 0.0
    hashes = hash_slices(data, offsets[:-1], offsets[1:], seed)
    keys, levels, total = read_steps(
        numbers[2 * n : 2 * n + s], depths_of(hashes, cut, bottom), counted, whole
    )
    return fault, data, offsets, hashes, (keys, levels, counted, slack), total
