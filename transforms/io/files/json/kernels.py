"""The compiled scanner that finds the records of a JSON array or of indented JSON."""

# ruff: noqa: SIM109 (Numba compiles `in` to a call, and comparisons to a jump)

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.compiled import kernel

_TAB, _LF, _CR, _SPACE, _QUOTE, _COMMA, _BACKSLASH = 9, 10, 13, 32, 34, 44, 92
_OPEN_ARRAY, _CLOSE_ARRAY, _OPEN_OBJECT, _CLOSE_OBJECT = 91, 93, 123, 125


@kernel
def scan_documents(data: Bytes, in_array: bool, spans: Ints) -> tuple[int, int, int, bool, bool]:
    """Find whole values, at the top level or directly inside a top-level array.

    Only brackets and strings are followed; the decoder checks the rest. The start, end and line
    (from 0) of each value go to the three rows of `spans`. The scan stops before a value that may
    go on past the end of `data`, or whose string holds a line end: then no later border is sure.

    Returns the counts of values, bytes and lines, whether it stopped inside an array, and whether
    it met such a string.
    """
    size = len(data)
    count = start = line = 0
    while start < size and count < spans.shape[1]:
        byte = data[start]
        if byte == _CR and start + 1 == size:
            break
        if byte == _LF or (byte == _CR and data[start + 1] != _LF):
            line += 1
        elif byte == (_CLOSE_ARRAY if in_array else _OPEN_ARRAY):
            in_array = not in_array
        elif byte != _SPACE and byte != _TAB and byte != _CR and byte != _COMMA:
            at = start
            depth = breaks = 0
            whole = False
            while at < size and not whole:
                byte = data[np.uint64(at)]
                if depth == 0 and at > start and _ends_bare_value(byte):
                    whole = True
                    break
                at += 1
                if byte == _QUOTE:
                    while at < size and data[np.uint64(at)] != _QUOTE:
                        byte = data[np.uint64(at)]
                        if byte == _LF or byte == _CR:
                            return count, start, line, in_array, True
                        at += 2 if byte == _BACKSLASH else 1
                    at += 1
                elif byte == _OPEN_OBJECT or byte == _OPEN_ARRAY:
                    depth += 1
                elif byte == _CLOSE_OBJECT or byte == _CLOSE_ARRAY:
                    depth -= 1
                    whole = depth <= 0
                elif byte == _CR or (byte == _LF and data[at - 2] != _CR):
                    breaks += 1
            if not whole:
                break
            spans[0, count] = start
            spans[1, count] = at
            spans[2, count] = line
            count += 1
            line += breaks
            start = at - 1
        start += 1
    return count, start, line, in_array, False


@kernel
def _ends_bare_value(byte: int) -> bool:
    separates = byte == _COMMA or byte == _LF or byte == _CR
    return separates or byte == _CLOSE_ARRAY or byte == _OPEN_OBJECT
