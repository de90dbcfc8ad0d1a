"""Random record batches from kafka-python's builder, whole and damaged, read by us and by kafka-python."""

import random
import struct
from contextlib import suppress

from kafka import TopicPartition
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.util import calc_crc32c, decode_varint

from freqsketch.transforms.io.kafka.client.record_batches import RecordBatches
from freqsketch.transforms.model.errors import LimitError, SourceError

PARTITION = TopicPartition("topic", 3)


def sealed(batch):
    """The batch with its length and checksum made right, so that damage gets past them."""
    batch = bytearray(batch)
    struct.pack_into(">i", batch, 8, len(batch) - 12)
    struct.pack_into(">I", batch, 17, calc_crc32c(bytes(batch[21:])))
    return bytes(batch)


def build(base, records, codec=0, producer=None, attributes=0):
    """A batch of (offset delta, time, key, value, headers). With a producer it is transactional."""
    identity = (False, -1, -1, -1) if producer is None else (True, producer, 0, 0)
    builder = DefaultRecordBatchBuilder(2, codec, *identity, batch_size=2**30)
    for record in records:
        builder.append(*record)
    batch = bytearray(builder.build())
    struct.pack_into(">q", batch, 0, base)
    batch[22] |= attributes
    return sealed(batch)


def rows_of(messages):
    def parts(starts, ends):
        return [
            None if start < 0 else messages.data[start:end].tobytes()
            for start, end in zip(starts, ends, strict=True)
        ]

    keys, values = (
        parts(messages.key_starts, messages.key_ends),
        parts(messages.value_starts, messages.value_ends),
    )
    return list(
        zip(messages.positions.tolist(), (messages.times // 1000).tolist(), keys, values, strict=True)
    )


def ours(data, start=0, aborted=(), size=1 << 20):
    batches = RecordBatches(PARTITION, data, start, aborted=aborted)
    return [row for messages, _ in batches.pieces(size=size) for row in rows_of(messages)]


def theirs(data, start=0):
    records = [record for batch in MemoryRecords(data) if not batch.is_control_batch for record in batch]
    return [
        (record.offset, record.timestamp, record.key, record.value)
        for record in records
        if record.offset >= start
    ]


def plainly(data):
    """A single batch by the format's description. kafka-python takes a record's attributes for a varint."""
    batch, rows = MemoryRecords(data).next_batch(), []
    if batch.is_control_batch or not batch._num_records:
        return rows
    batch._maybe_uncompress()
    buffer, at = bytearray(batch._buffer), batch._pos
    for _ in range(batch._num_records):
        length, start = decode_varint(buffer, at)
        _, at = decode_varint(buffer, start + 1)
        delta, at = decode_varint(buffer, at)
        rows.append((batch.base_offset + delta,))
        for _ in ("key", "value"):
            size, at = decode_varint(buffer, at)
            rows[-1] += (None if size < 0 else bytes(buffer[at : at + size]),)
            at += max(size, 0)
        at = start + length
    return rows


def random_batches(rng):
    def part():
        length = rng.choice([0, 1, 9, 63, 64, 300, 70_000 if rng.random() < 0.03 else 20])
        return rng.choice(
            [None, rng.randbytes(length), (rng.randbytes(rng.randint(1, 20)) * length)[:length]]
        )

    batches, base = [], rng.choice([0, 2**40])
    codecs = rng.choice([[0], [1], [2], [3], [4], [0, 3], [0, 4], range(5)])
    for _ in range(rng.randint(1, 5)):
        deltas = sorted(rng.sample(range(200), rng.randint(1, 8)))
        headers = [("trace", rng.choice([None, b"abc"]))] * rng.randrange(3)
        records = [(delta, rng.randrange(2**42), part(), part(), headers) for delta in deltas]
        batches.append(build(base, records, rng.choice(codecs), attributes=rng.choice([0, 0, 8])))
        base += deltas[-1] + rng.randint(1, 3)
    return batches


def damaged(batch, rng):
    batch = bytearray(batch)
    for _ in range(rng.randint(1, 3)):
        at = rng.choice(
            [rng.randrange(21, 61), rng.randrange(60, min(len(batch), 90)), rng.randrange(60, len(batch))]
        )
        replacement = rng.choice([b"", b"\xff" * rng.randint(1, 11), b"\0", b"\x7f", rng.randbytes(1)])
        batch[at : at + 1] = replacement or batch[at : at + (at < 61)]
    return sealed(batch[: rng.choice([None, None, rng.randint(61, len(batch))])])


def fuzz_round(seed):
    """Returns the inputs tried and accepted. Whatever both readers accept, they must read alike."""
    rng = random.Random(seed)
    batches = random_batches(rng)
    whole = b"".join(batches)
    cut, start = whole[: rng.randint(len(batches[0]), len(whole))], rng.choice(theirs(batches[0]))[0]
    assert ours(whole, size=rng.choice([1, 1 << 20])) == theirs(whole)
    assert ours(cut, start) == theirs(cut, start)
    accepted = 2
    for _ in range(20):
        row = rng.randrange(len(batches))
        data = damaged(batches[row], rng)
        with suppress(SourceError, LimitError):  # a decompressor goes from batch to batch
            ours(b"".join([*batches[:row], data, *batches[row + 1 :]]))
        try:
            rows = ours(data)
        except (SourceError, LimitError):
            continue
        accepted += 1
        try:
            expected = plainly(data)
        except RuntimeError:  # the lz4 library also checks a frame's own checksums, which the batch's covers
            continue
        assert [(offset, key, value) for offset, _, key, value in rows] == expected
    return 22, accepted
