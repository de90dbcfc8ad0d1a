"""The variable-length integers of Avro, Kafka and Thrift: one reader for streams, and one for kernels."""

from typing import BinaryIO

from numba.cpython.unsafe.numbers import trailing_zeros

from ...sketches.arrays import Bytes
from .byte_kernels import HIGH_BITS, byte_at, step, word_at

OVERLONG = 1 << 60
"""Where `signed_at` says that a number of more than 64 bits ends: past the end of any buffer."""


def read_unsigned(stream: BinaryIO) -> int:
    """Raises ValueError if the number is cut short, or longer than 64 bits need."""
    value = 0
    for shift in range(0, 70, 7):
        if not (byte := stream.read(1)):
            raise ValueError("it is cut short")
        value |= (byte[0] & 0x7F) << shift
        if value >> 64:
            break
        if byte[0] < 0x80:
            return value
    raise ValueError("a number in it has more than 64 bits")


def read_signed(stream: BinaryIO) -> int:
    """A number in zigzag form."""
    value = read_unsigned(stream)
    return (value >> 1) ^ -(value & 1)


@step
def signed_at(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The zigzag number at `at`, and the place after it, in a buffer of eight bytes or more.

    The place is past `end` if the number is cut short, and `OVERLONG` if it has more than 64 bits.
    """
    if at >= end:
        return 0, end + 1
    byte = byte_at(data, at)
    if byte < 0x80:
        return byte >> 1 ^ -(byte & 1), at + 1
    word = word_at(data, at)
    stops = ~word & HIGH_BITS
    length = int(trailing_zeros(stops) >> 3) + 1 if stops else 9
    if length < 8:
        word &= (1 << 8 * length) - 1
    # Close the gaps between the groups of seven bits.
    word = word & 0x007F007F007F007F | (word & 0x7F007F007F007F00) >> 1
    word = word & 0x00003FFF00003FFF | (word & 0x3FFF00003FFF0000) >> 2
    word = word & 0x000000000FFFFFFF | (word & 0x0FFFFFFF00000000) >> 4
    half = word >> 1
    if length == 9:
        tail = word_at(data, at + 8)
        half |= (tail & 0x7F) << 55
        if tail & 0x80:
            if tail & 0xFE00:
                return 0, OVERLONG if at + 10 <= end else end + 1
            half |= (tail & 0x100) << 54
            length = 10
    return half ^ -(word & 1), at + length
