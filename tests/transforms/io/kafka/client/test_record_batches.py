import random
import struct
import sys
import tracemalloc
import weakref
import zlib

import lz4.frame
import numpy as np
import pytest
import zstandard
from kafka import codec
from kafka.record._crc32c import crc
from kafka.record.legacy_records import LegacyRecordBatchBuilder

from freqsketch.transforms.io import codec_kernels, codecs
from freqsketch.transforms.io.kafka.client.record_batches import RecordBatches
from freqsketch.transforms.io.kafka.client.record_kernels import CONTROL, crc32c
from freqsketch.transforms.model.errors import LimitError, SourceError

from .fuzzing import PARTITION, build, fuzz_round, ours, sealed, theirs

COMPRESSORS = {
    "gzip": (1, lambda data: zlib.compress(data, 1, wbits=31)),
    "framed snappy": (2, codec.snappy_encode),
    "bare snappy": (2, lambda data: codec.snappy_encode(data, xerial_compatible=False)),
    "lz4": (3, lambda data: lz4.frame.compress(data, block_linked=False, store_size=False)),
    "linked lz4": (3, lambda data: lz4.frame.compress(data, block_checksum=True, content_checksum=True)),
    "zstd": (4, zstandard.compress),
}


def simple(base, values, **settings):
    return build(base, [(row, 1000, None, value, []) for row, value in enumerate(values)], **settings)


def compressed(plain, name, payload=None):
    number, compress = COMPRESSORS[name]
    return sealed(plain[:22] + bytes([number]) + plain[23:61] + compress(payload or plain[61:]))


def test_random_and_damaged_batches_are_read_as_kafka_python_reads_them():
    tried, accepted = np.sum([fuzz_round(seed) for seed in range(100)], axis=0)
    assert 0.15 * tried < accepted < 0.85 * tried


def test_checksum_equals_the_plain_python_one():
    data = random.Random(0).randbytes(100)
    for end in range(3, 100):
        assert crc32c(np.frombuffer(data, np.uint8), 3, end) == crc(data[3:end])


@pytest.mark.parametrize("name", COMPRESSORS)
def test_every_framing_of_every_codec_over_several_blocks(name):
    plain = simple(5, [b"value %d " % (row % 977) * 9 for row in range(4000)])
    assert ours(compressed(plain, name)) == theirs(plain)


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_decompression_bomb_is_refused_in_little_memory(name, monkeypatch):
    monkeypatch.setattr(codecs, "MAX_BLOCK_BYTES", 4 << 20)
    bomb = compressed(simple(7, [b"x"]), name, bytes(48 << 20))
    with pytest.raises(LimitError):  # once beforehand, so that compiling is not measured
        ours(bomb)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=r"topic topic, partition 3, offset 7 holds more than \d+ MiB"):
            ours(bomb)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()


def test_a_fetch_that_inflates_greatly_comes_in_pieces():
    data = b"".join(simple(offset, [bytes(100_000)], codec=4) for offset in range(50))
    pieces = list(RecordBatches(PARTITION, data, 0).pieces(size=250_000))
    assert sum(len(messages) for messages, _ in pieces) == pieces[-1][1] == 50
    assert max(len(messages.data) for messages, _ in pieces) < 4 * 250_000


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the libraries may not lend their functions")
@pytest.mark.parametrize("name", COMPRESSORS)
def test_small_batches_of_the_usual_codecs_need_no_call_from_python_each(name, monkeypatch):
    plain = [simple(3 * number, [b"value %d " % number * 20] * 3) for number in range(100)]
    data = b"".join(compressed(one, name) if number % 7 else one for number, one in enumerate(plain))
    monkeypatch.delattr(codecs.Decompressor, "append")
    assert ours(data, 4, size=5000) == theirs(b"".join(plain), 4)


def test_batches_are_read_alike_where_the_libraries_lend_no_functions(monkeypatch):
    monkeypatch.setattr(codec_kernels, "_functions", lambda _: None)
    assert sum(fuzz_round(seed)[1] for seed in range(20)) > 40


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_batch_that_is_far_larger_than_a_piece_is_read_whole_between_small_ones(name):
    plain = [
        simple(0, [b"a" * 99]),
        simple(1, [bytes([n]) * (1 << 20) for n in range(10)]),
        simple(11, [b"b"]),
    ]
    assert ours(b"".join(compressed(one, name) for one in plain), size=1000) == theirs(b"".join(plain))


@pytest.mark.parametrize("name", COMPRESSORS)
@pytest.mark.parametrize("change", [lambda batch: batch[:-3], lambda batch: batch + b"junk"])
def test_a_frame_of_the_wrong_length_among_sound_ones_is_named(name, change):
    batches = [compressed(simple(n, [b"value %d " % n * 20]), name) for n in range(3)]
    batches[1] = sealed(change(batches[1]))
    with pytest.raises(SourceError, match="offset 1 is damaged"):
        ours(b"".join(batches))


def test_the_bytes_of_a_piece_are_freed_with_it():
    data = b"".join(simple(offset, [bytes(100_000)], codec=4) for offset in range(50))
    pieces = RecordBatches(PARTITION, data, 0).pieces(size=250_000)
    content = weakref.ref(next(pieces)[0].data.base)
    assert content() is None


def test_a_count_of_billions_allocates_nothing():
    batch = bytearray(simple(0, [b"a"]))
    struct.pack_into(">i", batch, 57, 2**31 - 1)
    with pytest.raises(SourceError, match="claims more records"):
        ours(sealed(batch))


def test_batches_before_a_bad_checksum_are_read_and_the_error_names_its_offset():
    good, bad = simple(0, [b"a", b"b"]), simple(2, [b"c"]).replace(b"c\0", b"d\0")
    assert RecordBatches(PARTITION, good + bad, 0).stop == 2
    with pytest.raises(SourceError, match="partition 3, offset 2 is damaged"):
        ours(bad, 2)


def test_the_old_message_format_is_refused_by_name():
    builder = LegacyRecordBatchBuilder(1, 0, 1000)
    builder.append(0, 1000, None, b"a")
    with pytest.raises(SourceError, match=r"before 0\.11"):
        ours(bytes(builder.build()))


def test_interleaved_transactions_are_aborted_up_to_their_own_marker():
    def marker(offset, producer):
        return build(offset, [(0, 1000, bytes(4), b"", [])], producer=producer, attributes=CONTROL)

    data = b"".join(
        [
            *(simple(10, [b"aborted"], producer=1), simple(11, [b"kept"], producer=2), marker(12, 2)),
            *(simple(13, [b"aborted"], producer=1), simple(14, [b"plain"]), marker(15, 1)),
            *(simple(16, [b"next"], producer=1), simple(17, [b"aborted"], producer=2), marker(18, 1)),
        ]
    )
    rows = ours(data, 10, aborted=[(2, 17), (1, 4)])
    assert [value for *_, value in rows] == [b"kept", b"plain", b"next"]
    assert RecordBatches(PARTITION, data, 10).stop == 19
