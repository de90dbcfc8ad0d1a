"""The compiled scanner that finds the rows of delimited text and copies out the wanted cells."""

# ruff: noqa: SIM109 (Numba compiles `in` to a call, and comparisons to a jump)

import numpy as np
from numpy.typing import NDArray

from .....sketches.arrays import Bytes, Ints
from .....sketches.compiled import kernel
from ...decoders.lines.kernels import (
    BACKSLASHED,
    BARE,
    EITHER,
    ESCAPED,
    QUOTED,
    RAW,
    closing_quote,
    escapes_next,
    next_quoting,
    read_escape,
)

# What can be wrong with a row. Those from SUSPECT on are kept; the others are not.
RAGGED, OPEN_QUOTE, AFTER_QUOTE, TOO_LONG, HEADER, SUSPECT, UNQUOTED, UNESCAPED = range(1, 9)
ANY_SHAPE = -1

_TAB, _LF, _CR, _SPACE, _QUOTE, _BACKSLASH = 9, 10, 13, 32, 34, 92
_SPECIAL = np.isin(np.arange(256), (_LF, _CR, _QUOTE, _BACKSLASH))
"""The bytes that may mean something inside quotes. One look-up is faster than four comparisons."""


@kernel
def scan_rows(
    data: Bytes,
    final: bool,
    every_line: bool,
    delimiter: int,
    quoting: int,
    skip_spaces: bool,
    fewest: int,
    most: int,
    shape: int,
    header: Bytes,
    types: Bytes,
    max_line: int,
    max_multiline: int,
    slots: Ints,
    cells: Bytes,
    offsets: NDArray[np.int32],
    lines: Ints,
    faults: Ints,
) -> tuple[int, int, int, int]:
    """Scan `data`, which must end with a line end, until it or the room in the outputs is used up.

    A row has `fewest` to `most` cells, empty beyond `len(slots)`. Column c goes to `cells[slots[c]]`
    and `offsets[slots[c]]`, in Arrow's layout, unless its slot is -1; the row's line, counted from
    0, goes to `lines`. A fault is (kind, line, cell count, start, end).

    A faulty row never takes more than its first line with it, so a stray quote costs one row.
    Unless `final`, the scan stops before a row whose quote may yet close. With `every_line`, each
    line is tried as the start of a row, and rows of several lines are all reported as SUSPECT.
    A line whose quotes make no sense is tried under the `next_quoting`. It is UNQUOTED if it was then
    read without them, and UNESCAPED if it was read with backslashes.

    `shape` has a bit for each quoted column. A line may have any number of cells if it is quoted in the
    same way as far as the highest bit. With ANY_SHAPE, every row may have more.

    Returns the counts of rows, faults, bytes and lines.
    """
    size, width = len(data), len(slots)
    rows = fault_count = start = line = 0
    usual = tried = QUOTED if quoting == EITHER else quoting
    usual_fault = usual_count = shaped = 0
    while shaped < shape:
        shaped = 2 * shaped + 1
    offsets[:, 0] = 0
    while start < size and rows < len(lines) and fault_count < len(faults):
        at = start
        count = fault = breaks = quoted = 0
        first_end = -1
        blank = True
        spills = False
        quotes = tried != RAW and tried != ESCAPED
        for slot in range(len(offsets)):
            offsets[slot, rows + 1] = offsets[slot, rows]
        while True:
            slot = slots[count] if count < width else -1
            out = np.int64(offsets[slot, rows]) if slot >= 0 else np.int64(0)
            # Unsigned indices spare the loops Numba's handling of negative ones.
            byte = data[np.uint64(at)]
            while skip_spaces and byte == _SPACE:
                at += 1
                byte = data[np.uint64(at)]
            first = last = at
            if byte == _QUOTE and tried == BARE:
                first, last, quoted = at + 1, closing_quote(data, at + 1, size), quoted | 1 << min(count, 62)
                if last < 0:
                    fault = AFTER_QUOTE
                    break
                for place in range(first, last if slot >= 0 else first):
                    cells[slot, out] = data[place]
                    out += 1
                at, byte = last + 1, data[last + 1]
                if byte != delimiter and byte != _LF and byte != _CR:
                    fault = AFTER_QUOTE
                    break
            elif byte == _QUOTE and quotes:
                first, quoted = at + 1, quoted | 1 << min(count, 62)
                blank = blank and width > 1  # A lone "" is how writers mark a missing value.
                while True:
                    at += 1
                    byte = data[np.uint64(at)]
                    if not _SPECIAL[np.uint64(byte)]:
                        pass
                    elif byte == _QUOTE:
                        last = at
                        at += 1
                        if data[np.uint64(at)] != _QUOTE:
                            break
                    elif byte == _LF or byte == _CR:
                        if first_end < 0:
                            first_end = at
                        if at + 1 == size or at - start > max_multiline:
                            fault = OPEN_QUOTE
                            break
                        if byte == _LF or data[at + 1] != _LF:
                            breaks += 1
                    elif tried == BACKSLASHED and escapes_next(data, at, size):
                        at += 1
                        byte = data[np.uint64(at)]
                    if slot >= 0:
                        cells[np.uint64(slot), np.uint64(out)] = byte
                        out += 1
                if fault:
                    break
                byte = data[np.uint64(at)]
                while byte == _SPACE and delimiter != _SPACE:
                    at += 1
                    byte = data[np.uint64(at)]
                if byte != delimiter and byte != _LF and byte != _CR:
                    fault = AFTER_QUOTE
                    break
            elif quoting == ESCAPED:
                while byte != delimiter and byte != _LF:
                    length, following = 1, data[min(at + 1, size - 1)]
                    if byte == _CR or (byte == _BACKSLASH and following == _LF):
                        # MySQL puts a backslash before a cell's LF, and nothing before its CR.
                        unsure = at + 1 == size and not final
                        if byte == _CR and not (unsure or (following == _BACKSLASH and data[at + 2] == _LF)):
                            break
                        line_end = at + (byte != _CR)
                        first_end = line_end if first_end < 0 else first_end
                        if line_end + 1 == size or at - start > max_multiline:
                            fault = OPEN_QUOTE
                            break
                        breaks += 1
                    if byte == _BACKSLASH and following != _CR:
                        byte, length = read_escape(data, at, size)
                    if slot >= 0:
                        cells[np.uint64(slot), np.uint64(out)] = byte
                        out += 1
                    at += length
                    byte = data[np.uint64(at)]
                if fault:
                    break
                last = at
            else:
                while byte != delimiter and byte != _LF and byte != _CR:
                    if slot >= 0:
                        cells[np.uint64(slot), np.uint64(out)] = byte
                        out += 1
                    at += 1
                    byte = data[np.uint64(at)]
                last = at
            if slot >= 0:
                offsets[slot, rows + 1] = out
            if count >= width and last > first and shape != ANY_SHAPE:
                spills = True
            while blank and first < last:
                blank = data[first] == _SPACE or data[first] == _TAB
                first += 1
            count += 1
            if byte != delimiter or (breaks > 0 and count >= most and shape != ANY_SHAPE):
                break
            at += 1

        if fault == OPEN_QUOTE and tried == usual and not final and at - start <= max_multiline:
            break
        if first_end >= 0:
            misfit = spills or byte == delimiter or count < fewest
            if fault or misfit or tried != usual or at - start > max_multiline:
                fault, at, breaks = OPEN_QUOTE, first_end, 0
            elif every_line or (
                quotes and _lines_look_like_rows(data[start : at + 1], delimiter, count, quoting == EITHER)
            ):
                fault = SUSPECT
        else:
            while data[np.uint64(at)] != _LF and data[np.uint64(at)] != _CR:
                at += 1
            if at - start > max_line:
                fault = TOO_LONG
            elif not fault and not blank:
                if spills or count < fewest or (count > most and shape != ANY_SHAPE):
                    fault = 0 if shape > 0 and quoted & shaped == shape else RAGGED
                elif at - start == len(header) or at - start == len(header) + 3:
                    fault = HEADER if _is_header(data[start:at], header) else 0
                if not fault and (at - start == len(types) and _is_header(data[start:at], types)):
                    fault = HEADER
        misread = RAGGED <= fault <= AFTER_QUOTE or (fault == SUSPECT and quoting == EITHER)
        if misread and quoted and not every_line:
            if tried == usual:
                usual_fault, usual_count = fault, count
            tried = next_quoting(quoting, tried, delimiter)
            if tried >= 0:
                continue
            fault, count = usual_fault, usual_count
        elif tried != usual and not fault and tried != BARE:
            fault = UNQUOTED if tried == RAW else UNESCAPED
        tried = usual
        if fault:
            faults[fault_count, 0] = fault
            faults[fault_count, 1] = line
            faults[fault_count, 2] = count
            faults[fault_count, 3] = start
            faults[fault_count, 4] = at
            fault_count += 1
        if fault >= SUSPECT or not (fault or blank):
            lines[rows] = line
            rows += 1
        if every_line and first_end >= 0:
            at, breaks = first_end, 0
        line += breaks + 1
        start = at + 1
        if data[np.uint64(at)] == _CR and start < size and data[start] == _LF:
            start += 1
    return rows, fault_count, start, line


@kernel
def _is_header(row: Bytes, header: Bytes) -> bool:
    """Whether `row` is the header again, perhaps after a byte-order mark, as in joined files."""
    shift = len(row) - len(header)
    if shift and (row[0] != 0xEF or row[1] != 0xBB or row[2] != 0xBF):
        return False
    at = 0
    while at < len(header) and row[shift + at] == header[at]:
        at += 1
    return at == len(header) and at > 0


@kernel
def _lines_look_like_rows(row: Bytes, delimiter: int, width: int, outer_only: bool) -> bool:
    """Whether each line, or the first and last, would be a row but for the quotes, as when strays pair up."""
    count = 1
    previous = 0
    is_first = True
    for at, byte in enumerate(row):
        if byte == delimiter:
            count += 1
        elif byte == _CR or (byte == _LF and previous != _CR):
            if count != width and (is_first or at == len(row) - 1 or not outer_only):
                return False
            count, is_first = 1, False
        previous = byte
    return width > 1
