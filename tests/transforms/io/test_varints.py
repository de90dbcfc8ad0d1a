"""Both varint readers against fastavro's writer."""

import io

import numpy as np
import pytest
from fastavro.io.binary_encoder import BinaryEncoder
from numba import njit

from freqsketch.transforms.io.varints import OVERLONG, read_signed, signed_at

NUMBERS = [sign * 2**bits + step for sign in (1, -1) for bits in range(63) for step in (-1, 0)]


@njit
def in_kernel(data, at, end):
    return signed_at(data, at, end)


def from_buffer(stored, end, after=b""):
    number, at = in_kernel(np.frombuffer(b"\xff" * 8 + stored + after, np.uint8), 8, 8 + end)
    return number, at if at == OVERLONG else at - 8


def test_numbers_of_every_length_whole_and_cut_short():
    for number in [*NUMBERS, 2**63 - 1, -(2**63)]:
        BinaryEncoder(out := io.BytesIO()).write_long(number)
        stored = out.getvalue()
        assert read_signed(io.BytesIO(stored)) == number
        for after in (b"", b"\xff" * 12):
            assert from_buffer(stored, len(stored), after) == (number, len(stored))
        for cut in range(len(stored)):
            assert cut < from_buffer(stored[:cut], cut)[1] < OVERLONG
            with pytest.raises(ValueError, match="cut short"):
                read_signed(io.BytesIO(stored[:cut]))


@pytest.mark.parametrize("stored", [b"\xff" * 9 + b"\x02", b"\x80" * 10 + b"\x00"])
def test_more_than_64_bits_are_refused(stored):
    assert from_buffer(stored, len(stored))[1] == OVERLONG
    with pytest.raises(ValueError, match="more than 64 bits"):
        read_signed(io.BytesIO(stored))
