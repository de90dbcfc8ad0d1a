"""Kernels over columns of keys."""

import numpy as np

from .arrays import Bytes, Ints
from .compiled import kernel
from .intrinsics import SLOP, copy_bytes


@kernel
def pack(data: Bytes, starts: Ints, ends: Ints) -> tuple[Bytes, Ints]:
    """Copies the slices `data[starts[i]:ends[i]]` end to end. Returns the bytes and n + 1 offsets."""
    offsets = np.empty(len(starts) + 1, np.int64)
    offsets[0] = 0
    for i in range(len(starts)):
        offsets[i + 1] = offsets[i] + ends[i] - starts[i]
    packed = np.empty(offsets[-1] + SLOP, np.uint8)
    for i in range(len(starts)):
        copy_bytes(data, starts[i], ends[i] - starts[i], packed, offsets[i])
    return packed[: offsets[-1]], offsets


@kernel
def longest(starts: Ints, ends: Ints) -> int:
    most = 0
    for i in range(len(starts)):
        most = max(most, ends[i] - starts[i])
    return most


@kernel
def digits(numbers: Ints, signed: bool) -> tuple[Bytes, Ints, Ints]:
    """Each number's decimal digits, as bytes, starts and ends. Unless `signed`, the bits are a uint64."""
    width = 20  # "-9223372036854775808" and "18446744073709551615"
    data = np.empty(width * len(numbers), np.uint8)
    starts, ends = np.empty(len(numbers), np.int64), np.empty(len(numbers), np.int64)
    ten = np.uint64(10)
    for i in range(len(numbers)):
        negative = signed and numbers[i] < 0
        rest = np.uint64(-numbers[i]) if negative else np.uint64(numbers[i])
        at = ends[i] = width * (i + 1)
        while True:
            at -= 1
            data[at] = np.uint64(48) + rest % ten
            rest //= ten
            if rest == 0:
                break
        if negative:
            at -= 1
            data[at] = 45
        starts[i] = at
    return data, starts, ends


@kernel
def find(data: Bytes, starts: Ints, ends: Ints, key: Bytes) -> int:
    """The first row whose bytes are `key`, or -1."""
    for row in range(len(starts)):
        if ends[row] - starts[row] == len(key):
            left = len(key)
            while left and data[starts[row] + left - 1] == key[left - 1]:  # Keys differ most at their ends.
                left -= 1
            if not left:
                return row
    return -1
