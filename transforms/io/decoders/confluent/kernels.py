"""Read the schema ids of messages in Confluent's framing."""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ...byte_kernels import byte_at, scan
from ..scanner import CONFLUENT_HEADER_BYTES


@scan
def read_schema_ids(data: Bytes, starts: Ints, ends: Ints, ids: Ints) -> bool:
    """Fill `ids`, with -1 for a message that has none, and tell whether all are the same."""
    uniform = True
    for index in range(len(starts)):
        row = np.uint64(index)
        at = starts[row]
        header = -1
        if 0 <= at <= ends[row] - CONFLUENT_HEADER_BYTES:
            header = 0
            for offset in range(CONFLUENT_HEADER_BYTES):
                header = header << 8 | byte_at(data, at + offset)
        ids[row] = header if header < 1 << 31 else -1  # a zero, then a signed 32-bit id that is not negative
        uniform &= ids[row] == ids[0]
    return uniform
