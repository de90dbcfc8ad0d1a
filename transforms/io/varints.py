"""The variable-length integers of Avro, Thrift and Snappy, read from headers."""

from typing import BinaryIO


def read_unsigned(stream: BinaryIO) -> int:
    """Raises ValueError if the number is cut short, or longer than 64 bits need."""
    value = 0
    for shift in range(0, 70, 7):
        if not (byte := stream.read(1)):
            raise ValueError("it is cut short")
        value |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return value
    raise ValueError("a number in it never ends")


def read_signed(stream: BinaryIO) -> int:
    """A number in zigzag form."""
    value = read_unsigned(stream)
    return (value >> 1) ^ -(value & 1)
