"""Kernels over Kafka's record batches (message format 2). Each checks every length that it reads."""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.compiled import kernel
from .....sketches.intrinsics import SLOP, copy_bytes, load64, prefetch
from ...byte_kernels import wrapping_add
from ...codec_kernels import close_decompressor, decompress, open_decompressor
from ...varints import signed_at
from ...vectors import crc32c_in_hardware, crc32c_word

HEADER_BYTES = 61
_FARTHEST_MS = 2**62 // 1000

# The columns of a table of batches. Its records are data[START:END].
BASE_OFFSET, NEXT_OFFSET, EPOCH, ATTRIBUTES, BASE_TIME, MAX_TIME, PRODUCER, COUNT, START, END = range(10)
# The rows of a table of records.
OFFSET, TIME, KEY_START, KEY_END, VALUE_START, VALUE_END = range(6)
# The bits of a batch's attributes.
CODEC, LOG_APPEND_TIME, TRANSACTIONAL, CONTROL = 7, 8, 16, 32
# Why `index_batches` stopped.
COMPLETE, OLD_FORMAT, DAMAGED = range(3)


def _crc_tables() -> Ints:
    """Row k holds the CRC-32C remainder of a byte followed by k zero bytes."""
    tables = np.empty((8, 256), np.int64)
    remainders = np.arange(256)
    for row in tables:
        for _ in range(8):
            remainders = (remainders >> 1) ^ (0x82F63B78 * (remainders & 1))
        row[:] = remainders
    return tables


_CRC = _crc_tables().astype(np.uint32)


@kernel
def crc32c(data: Bytes, at: int, end: int) -> int:
    """In a kernel, since a call from Python costs more than the checksum of a small batch."""
    crc = 0xFFFFFFFF
    while crc32c_in_hardware() and at + 8 <= end:
        crc, at = crc32c_word(crc, load64(data, at)), at + 8
    while at + 8 <= end:
        carried, crc = crc, 0
        for k in range(8):
            crc ^= _CRC[7 - k, ((carried >> (8 * k)) & 255) ^ data[np.uint64(at + k)]]
        at += 8
    for k in range(at, end):
        crc = (crc >> 8) ^ _CRC[0, (crc & 255) ^ data[k]]
    return crc ^ 0xFFFFFFFF


@kernel
def _signed(data: Bytes, at: int, end: int) -> int:
    value = (int(data[at]) ^ 128) - 128
    for k in range(at + 1, end):
        value = (value << 8) | int(data[k])
    return value


@kernel
def _count_batches(data: Bytes) -> int:
    at = count = 0
    while at + 17 <= len(data):
        at, count = at + max(12 + _signed(data, at + 8, at + 12), HEADER_BYTES), count + 1
    return count


@kernel
def index_batches(data: Bytes) -> tuple[Ints, int]:
    """A table with a row for each batch, and why it has no more.

    A fetch may end in the middle of a batch, which then comes again in the next.
    """
    table, at, rows = np.empty((_count_batches(data), END + 1), np.int64), 0, 0
    while at + 17 <= len(data):
        end = at + 12 + _signed(data, at + 8, at + 12)
        if end > len(data):
            break
        if data[at + 16] < 2:
            return table[:rows], OLD_FORMAT
        if data[at + 16] > 2 or end < at + HEADER_BYTES:
            return table[:rows], DAMAGED
        if crc32c(data, at + 21, end) != _signed(data, at + 17, at + 21) & 0xFFFFFFFF:
            return table[:rows], DAMAGED
        row = table[rows]
        row[BASE_OFFSET] = _signed(data, at, at + 8)
        row[EPOCH] = _signed(data, at + 12, at + 16)
        row[ATTRIBUTES] = _signed(data, at + 21, at + 23)
        row[NEXT_OFFSET] = row[BASE_OFFSET] + _signed(data, at + 23, at + 27) + 1
        row[BASE_TIME] = _signed(data, at + 27, at + 35)
        row[MAX_TIME] = _signed(data, at + 35, at + 43)
        row[PRODUCER] = _signed(data, at + 43, at + 51)
        row[COUNT] = _signed(data, at + 57, at + 61)
        row[START], row[END] = at + HEADER_BYTES, end
        if row[COUNT] < 0 or row[NEXT_OFFSET] <= row[BASE_OFFSET]:
            return table[:rows], DAMAGED
        at, rows = end, rows + 1
    return table[:rows], COMPLETE


@kernel(_nrt=False)
def _split(data: Bytes, at: int, batch_end: int, batch: Ints, records: Ints, column: int) -> bool:
    """Fills a column of `records` for each record of one batch, and says whether all are sound.

    Times are in microseconds, and a null key or value starts at -1. Headers are passed over:
    they follow the value, and are read only for a job that names one.
    """
    base, previous, stop = batch[BASE_OFFSET], batch[BASE_OFFSET] - 1, batch[NEXT_OFFSET]
    stamped, base_time, max_time = batch[ATTRIBUTES] & LOG_APPEND_TIME, batch[BASE_TIME], batch[MAX_TIME]
    for index in range(column, column + batch[COUNT]):
        here = np.uint64(index)
        length, at = signed_at(data, at, batch_end)
        if length < 6 or length > batch_end - at:
            return False
        end = at + length
        prefetch(data, end + 4 * length)  # Records are often of a size, and far from the cache.
        prefetch(data, end + 4 * length + 64)
        delta, at = signed_at(data, at + 1, end)
        time = max_time if stamped else wrapping_add(base_time, delta)
        records[TIME, here] = max(-_FARTHEST_MS, min(time, _FARTHEST_MS)) * 1000
        delta, at = signed_at(data, at, end)
        offset = wrapping_add(base, delta)
        if not previous < offset < stop:
            return False
        records[OFFSET, here] = previous = offset
        for row in (KEY_START, VALUE_START):
            length, at = signed_at(data, at, end)
            if length < -1 or max(length, 0) > end - at:
                return False
            records[np.uint64(row), here] = at if length >= 0 else -1
            at += max(length, 0)
            records[np.uint64(row + 1), here] = at if length >= 0 else -1
        at = end
    return at == batch_end


@kernel
def split_records(data: Bytes, batches: Ints, records: Ints) -> int:
    """Fills `records`, a column for each record of `batches`. Gives the first damaged batch, or -1."""
    column = 0
    for index in range(len(batches)):
        batch = batches[index]
        if not _split(data, batch[START], batch[END], batch, records, column):
            return index
        column += batch[COUNT]
    return -1


@kernel
def unpack(
    data: Bytes, batches: Ints, decompressor: Ints, size: int, out: Bytes, content: Bytes, records: Ints
) -> tuple[int, int, int]:
    """Decompresses batches into `out` until it has `size` bytes, and splits each while it is in the cache.

    It goes on if few batches would be left. It stops before one of another codec, damaged or too large.
    `content` is `out`, read-only. Gives the batches done, their bytes and their records.
    """
    done = used = column = 0
    if not open_decompressor(decompressor):
        return done, used, column
    while done < len(batches) and (used < size or 3 * done > 2 * len(batches)):
        batch = batches[done]
        start, end, codec = batch[START], batch[END], batch[ATTRIBUTES] & CODEC
        if column + batch[COUNT] > records.shape[1]:
            break
        if codec:
            after = decompress(decompressor, codec, data, start, end, out, used)
        else:  # producers leave small batches so
            after = used + end - start if end - start + SLOP <= len(out) - used else -1
            if after >= 0:
                copy_bytes(data, start, end - start, out, used)
        if after < 0 or not _split(content, used, after, batch, records, column):
            break
        done, used, column = done + 1, after, column + batch[COUNT]
    close_decompressor(decompressor)
    return done, used, column
