"""Check Avro data and locate the wanted fields, by running a program compiled from the writer's schema."""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ...byte_kernels import byte_at, is_utf8, same_bytes, scan, step, word_at
from ...limits import MAX_NESTING
from ...varints import OVERLONG, signed_at
from ..list_kernels import note_item

# An instruction is a row of the program. One with a slot leaves a cell of its tag there.
OPERATION, SLOT, TAG, ARGUMENT, TARGET = range(5)
(
    # These start by reading a varint.
    LONG,  # ARGUMENT scales a timestamp: 1000 multiplies, -1000 divides
    INT,
    STRING,
    BYTES,
    ENUM,  # ARGUMENT symbols, whose borders start at row TARGET of `borders`
    UNION,  # followed by ARGUMENT jumps, one a branch
    BLOCK,  # the count of an array's or map's next block; at 0, leaves for TARGET
    # These do not.
    FIXED,  # ARGUMENT bytes
    REAL,  # ARGUMENT bytes, as a little-endian number
    BOOLEAN,
    MARK,  # no bytes
    JUMP,
    OPEN,  # enters an array or map, whose cell says where it starts
    NEXT,  # ends an item: on to TARGET, the instruction after BLOCK, or to BLOCK itself
    MATCH,  # to TARGET if the last string read is entry ARGUMENT of `borders`
    CALL,
    RETURN,  # from a record; from the outermost one, ends the datum
) = range(17)

VALID, CUT_SHORT, BAD_NUMBER, BAD_TEXT, BAD_INDEX, BAD_BOOLEAN, LEFT_OVER, DEEP, ENDLESS, REPEATED = range(10)

# Some types take no bytes, so a short datum could claim endless items. Jumps back are rationed instead.
FREE_TURNS, TURNS_A_BYTE = 4096, 16
_FAR = 1 << 50  # milliseconds that are out of range as a time, and still do not overflow as microseconds


@step
def _run(
    data: Bytes,
    start: int,
    end: int,
    program: Ints,
    names: Bytes,
    borders: Ints,
    stack: Ints,
    cells: Ints,
    row: int,
) -> tuple[int, int]:
    """Read one datum; give its end and verdict."""
    at = start
    counter = depth = turns = first = last = 0
    while True:
        line = np.uint64(counter)
        operation, argument = program[line, OPERATION], program[line, ARGUMENT]
        counter += 1
        if operation <= BLOCK:
            first, at = signed_at(data, at, end)
            if at > end:
                return at, BAD_NUMBER if at == OVERLONG else CUT_SHORT
            if operation == LONG:
                if argument:
                    first = max(-_FAR, min(first, _FAR)) * 1000 if argument > 0 else first // 1000
            elif operation == INT:
                if not -(1 << 31) <= first < 1 << 31:
                    return at, BAD_NUMBER
            elif operation <= BYTES:
                if not 0 <= first <= end - at:
                    return at, BAD_NUMBER if first < 0 else CUT_SHORT
                first, last = at, at + first
                at = last
                if operation == STRING and not is_utf8(data, first, last):
                    return at, BAD_TEXT
            elif operation <= UNION:
                if not 0 <= first < argument:
                    return at, BAD_INDEX
                if operation == UNION:
                    counter = program[np.uint64(counter + first), TARGET]
                elif program[line, SLOT] >= 0:
                    entry = program[line, TARGET] + first
                    first, last = borders[entry], borders[entry + 1]
            elif first == 0:
                depth -= 1
                counter = program[line, TARGET]
            else:
                if first < 0:  # the block's size in bytes follows, but its items are checked all the same
                    size, at = signed_at(data, at, end)
                    if at > end or size < 0:
                        return at, CUT_SHORT if end < at < OVERLONG else BAD_NUMBER
                stack[depth - 1] = abs(max(first, -_FAR))
        elif operation == RETURN:
            if depth == 0:
                return at, VALID
            depth -= 1
            counter = stack[depth]
        elif operation <= BOOLEAN:
            if argument > end - at:
                return at, CUT_SHORT
            first, last = at, at + argument
            if operation == REAL:
                first = word_at(data, at) & (-1 if argument == 8 else 0xFFFFFFFF)
            elif operation == BOOLEAN:
                first = byte_at(data, at)
                if first > 1:
                    return at, BAD_BOOLEAN
            at = last
        elif operation == JUMP:
            counter = program[line, TARGET]
        elif operation == MATCH:
            name, length = borders[argument], borders[argument + 1] - borders[argument]
            if last - first == length and same_bytes(data, first, names, name, length):
                counter = program[line, TARGET]
        elif operation != MARK:
            turns += 1
            if turns > FREE_TURNS + TURNS_A_BYTE * (at - start):
                return at, ENDLESS
            if operation == NEXT:
                stack[depth - 1] -= 1
                counter = program[line, TARGET] - (stack[depth - 1] == 0)
            else:
                if depth == MAX_NESTING - 1:
                    return at, DEEP
                stack[depth], first = counter, at
                depth += 1
                if operation == CALL:
                    counter = program[line, TARGET]
        if program[line, SLOT] >= 0:
            slot = np.uint64(program[line, SLOT])
            if cells[slot, 0, np.uint64(row)]:
                return at, REPEATED
            cells[slot, 0, np.uint64(row)] = program[line, TAG]
            cells[slot, 1, np.uint64(row)] = first
            cells[slot, 2, np.uint64(row)] = last


@scan
def scan_avro(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    chained: bool,
    program: Ints,
    names: Bytes,
    borders: Ints,
    stack: Ints,
    cells: Ints,
    verdicts: Bytes,
) -> int:
    """Fill ``cells[slot, :, row]`` and `verdicts` for each datum whose start is not negative; count the bad.

    If `chained`, each datum starts where the last one ended, only the final one must reach its end, and a
    bad one stops the scan. Any other must fill its span exactly.
    """
    bad = at = 0
    for index in range(len(starts)):
        row = np.uint64(index)
        if starts[row] < 0:
            continue
        at, verdict = _run(
            data,
            at if chained and index else starts[row],
            ends[row],
            program,
            names,
            borders,
            stack,
            cells,
            index,
        )
        if verdict == VALID and at < ends[row] and not (chained and index + 1 < len(starts)):
            verdict = LEFT_OVER
        if verdict != VALID:
            verdicts[row] = verdict
            bad += 1
            if chained:
                break
    return bad


@scan
def find_items(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    program: Ints,
    names: Bytes,
    borders: Ints,
    stack: Ints,
    no_cells: Ints,
    spans: Ints,
) -> int:
    """Note and count the items of valid arrays, unless they take no bytes. `program` skips one."""
    count = 0
    for row in range(len(starts)):
        at, end, left = starts[row], ends[row], 0
        while True:
            if left == 0:
                left, at = signed_at(data, at, end)
                if left < 0:
                    left, at = -left, signed_at(data, at, end)[1]
                if left <= 0 or at > end:
                    break
            following, verdict = _run(data, at, end, program, names, borders, stack, no_cells, 0)
            if verdict != VALID or following == at:
                break
            count = note_item(spans, count, at, following, row)
            at, left = following, left - 1
    return count
