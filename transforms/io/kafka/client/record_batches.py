"""The bytes of one fetch, turned into columns of committed messages a bounded piece at a time."""

from collections import deque
from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, NoReturn

import numpy as np
from kafka import TopicPartition

from .....sketches.arrays import Bools, Bytes, Ints
from .....sketches.keys import read_only
from ....model.errors import LimitError, SourceError
from ...codec_kernels import decompressor_for
from ...codecs import KAFKA_CODECS, Decompressor
from ...decoders.columns import frozen
from ...decoders.messages import Messages
from ...vectors import WIDTH
from . import record_kernels
from .record_kernels import (
    ATTRIBUTES,
    BASE_OFFSET,
    COUNT,
    END,
    EPOCH,
    NEXT_OFFSET,
    OFFSET,
    PRODUCER,
    START,
    TIME,
    VALUE_END,
)

PIECE_MESSAGES, PIECE_BYTES = 1 << 17, 4 << 20

_SPARE_BYTES = 8 << 20  # for the batches that take a piece beyond its size
_SMALLEST_RECORD_BYTES = 7


def place(partition: TopicPartition, offset: int | None = None) -> str:
    named = f"topic {partition.topic}, partition {partition.partition}"
    return named if offset is None else f"{named}, offset {offset}"


class _Unpacked(NamedTuple):
    """The first `columns` of `records` say where the records of so many `batches` lie in `data`."""

    data: Bytes
    records: Ints
    columns: int
    batches: int


class RecordBatches:
    """The batches that a broker sent for the offsets from `start` up to `stop`.

    `aborted` lists the producer and the first offset of each transaction among them that was rolled back.
    """

    def __init__(
        self,
        partition: TopicPartition,
        data: bytes | memoryview,
        start: int,
        leader_epoch: int = -1,
        aborted: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.partition, self.start, self.stop, self.leader_epoch = partition, start, start, leader_epoch
        self._first_epoch = leader_epoch
        self._data = read_only(np.frombuffer(data, np.uint8))
        self._table = np.empty((0, END + 1), np.int64)
        if not data:
            return
        table, outcome = record_kernels.index_batches(self._data)
        if len(table) and table[-1, NEXT_OFFSET] > start:
            self.stop, self.leader_epoch = int(table[-1, NEXT_OFFSET]), int(table[-1, EPOCH])
        elif outcome == record_kernels.OLD_FORMAT:
            # The batches before a bad one are read first, so the place is exact.
            raise SourceError(
                f"{place(partition, start)} is in the message format of Kafka before 0.11, which is not "
                "supported; choose a later `start`"
            )
        elif outcome == record_kernels.DAMAGED:
            self._fail(start, "its checksum or header is wrong")
        wanted = _committed(table, aborted) & (table[:, NEXT_OFFSET] > start)
        self._table = table if wanted.all() else table[wanted]

    @property
    def nbytes(self) -> int:
        return len(self._data)

    @property
    def largest(self) -> int:
        """The bytes of the largest batch."""
        return int((self._table[:, END] - self._table[:, START]).max(initial=0)) + record_kernels.HEADER_BYTES

    def epoch_before(self, offset: int) -> int:
        """The leader's epoch at the last batch that starts before `offset`."""
        row = int(self._table[:, BASE_OFFSET].searchsorted(offset))
        return int(self._table[row - 1, EPOCH]) if row else self._first_epoch

    def pieces(
        self,
        stop: int | None = None,
        size: int = PIECE_BYTES,
        most: int = PIECE_MESSAGES,
        turn: AbstractContextManager[object] | None = None,
    ) -> Generator[tuple[Messages, int], None, None]:
        """The messages before `stop`, each piece with the offset after it.

        A piece has about `size` bytes, and at `most` so many messages. `turn` is held for as long as is a
        batch that may be far larger.
        """
        stop = self.stop if stop is None else min(stop, self.stop)
        table = self._table if stop == self.stop else self._table[self._table[:, BASE_OFFSET] < stop]
        while len(table):
            is_compressed, unpacked = (table[:, ATTRIBUTES] & record_kernels.CODEC).any(), None
            if is_compressed:
                unpacked = self._unpack(table, size)
            with turn if turn and is_compressed and not unpacked else nullcontext():
                unpacked = unpacked or self._unpack_singly(table, size)
                pieces, table = self._cut(unpacked, stop, size, most), table[unpacked.batches :]
                del unpacked
                while pieces:  # so that nothing here holds on to the bytes of a piece that is given
                    yield pieces.popleft()

    def _cut(self, unpacked: _Unpacked, stop: int, size: int, most: int) -> deque[tuple[Messages, int]]:
        data, records, last, _ = unpacked
        first, pieces, (topic, number) = 0, deque[tuple[Messages, int]](), self.partition
        if records[OFFSET, 0] < self.start or records[OFFSET, last - 1] >= stop:
            first, last = np.searchsorted(records[OFFSET, :last], (self.start, stop))
        reached = np.maximum.accumulate(records[VALUE_END, :last]) if len(data) > 2 * size else None
        while first < last:
            after = min(first + most, last)
            if reached is not None:
                fitting = reached.searchsorted((reached[first - 1] if first else 0) + size, "right")
                after = min(after, max(int(fitting), first + 1))
            # These two outlive the others, in the events.
            offsets, times = records[OFFSET : TIME + 1, first:after].copy()
            key_starts, key_ends, starts, ends = records[TIME + 1 :, first:after]
            piece = Messages(data, key_starts, key_ends, starts, ends, times, offsets, topic, number, ends)
            pieces.append((piece, int(offsets[-1]) + 1))  # a record's headers follow its value
            first = after
        return pieces

    def _unpack(self, table: Ints, size: int) -> _Unpacked | None:
        """The first of these batches, about `size` bytes of them, in one call that lets other threads run."""
        decompressor = decompressor_for(int((table[:, ATTRIBUTES] & record_kernels.CODEC).max()))
        if decompressor is None:
            return None
        out = np.empty(size + _SPARE_BYTES, np.uint8)
        records = np.empty((VALUE_END + 1, min(table[:, COUNT].sum(), PIECE_MESSAGES)), np.int64)
        batches, used, count = record_kernels.unpack(
            self._data, table, decompressor, size, out, read_only(out), records
        )
        out.resize(used + WIDTH, refcheck=False)  # scanners are quicker where they may read beyond a message
        return _Unpacked(read_only(out), records, count, batches) if batches else None

    def _unpack_singly(self, table: Ints, size: int) -> _Unpacked:
        """The same for any codec and size of batch. It says what is wrong with a damaged one."""
        data, batches = self._inflate(table, size)
        records = self._split(data, batches)
        return _Unpacked(data, records, records.shape[1], len(batches))

    def _inflate(self, table: Ints, size: int) -> tuple[Bytes, Ints]:
        """The first of these batches, and the buffer that holds their records."""
        codecs = table[:, ATTRIBUTES] & record_kernels.CODEC
        if not codecs.any():
            return self._data, table
        out, view, decompressor, ends = bytearray(), self._data.data, Decompressor(), [0]
        columns = zip(codecs.tolist(), table[:, START].tolist(), table[:, END].tolist(), strict=True)
        try:
            for codec, start, end in columns:
                if codec not in KAFKA_CODECS:
                    raise ValueError(f"unknown compression codec {codec}")
                decompressor.append(KAFKA_CODECS[codec], view[start:end], out)
                ends.append(len(out))
                if len(out) >= size:
                    break
        except LimitError as error:
            where = place(self.partition, table[len(ends) - 1, BASE_OFFSET])
            raise LimitError(f"the batch at {where} {error}") from None
        except ValueError as error:
            self._fail(table[len(ends) - 1, BASE_OFFSET], f"it cannot be decompressed: {error}")
        batches = table[: len(ends) - 1].copy()
        batches[:, START], batches[:, END] = ends[:-1], ends[1:]
        return frozen(np.frombuffer(out, np.uint8)), batches

    def _split(self, data: Bytes, batches: Ints) -> Ints:
        overstated = batches[:, COUNT] * _SMALLEST_RECORD_BYTES > batches[:, END] - batches[:, START]
        if overstated.any():
            self._fail(batches[overstated.argmax(), BASE_OFFSET], "it claims more records than it can hold")
        records = np.empty((VALUE_END + 1, batches[:, COUNT].sum()), np.int64)
        damaged = record_kernels.split_records(data, batches, records)
        if damaged >= 0:
            self._fail(batches[damaged, BASE_OFFSET], "a record's length or offset is wrong")
        return records

    def _fail(self, offset: int, cause: str) -> NoReturn:
        raise SourceError(f"the batch at {place(self.partition, offset)} is damaged: {cause}") from None


def _committed(table: Ints, aborted: Sequence[tuple[int, int]]) -> Bools:
    """Which batches hold messages to be read. A transaction runs up to its producer's next marker."""
    markers = table[:, ATTRIBUTES] & record_kernels.CONTROL != 0
    keep: Bools = ~markers & (table[:, COUNT] > 0)
    for producer, first_offset in aborted:
        transactional = table[:, ATTRIBUTES] & record_kernels.TRANSACTIONAL != 0
        rows = np.flatnonzero(
            transactional & (table[:, PRODUCER] == producer) & (table[:, NEXT_OFFSET] > first_offset)
        )
        keep[rows[~np.logical_or.accumulate(markers[rows])]] = False
    return keep
