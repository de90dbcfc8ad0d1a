"""Compressed messages, against the same messages as they were."""

import bz2
import gzip
import json
import lzma
import random
import tracemalloc
import zlib

import cramjam
import lz4.frame
import pytest
import zstandard
from kafka.codec import snappy_encode

from freqsketch.transforms.io.decoders import inflating
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.messages import Messages
from tests.support.decoders import make_decoder
from tests.support.registry import LocalRegistry, encode, frame

from .helpers import avro, decode, reasons, record
from .protobuf import helpers as protobuf

CODECS = {
    "gzip": gzip.compress,
    "members": lambda data: gzip.compress(data[:3]) + gzip.compress(data[3:]),
    "zstd": zstandard.compress,
    "skippable": lambda data: b"\x50\x2a\x4d\x18\0\0\0\0" + zstandard.compress(data),
    "lz4": lz4.frame.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "snappy": lambda data: bytes(cramjam.snappy.compress(data)),
    "snappy-java": snappy_encode,
    "zlib": zlib.compress,
}
KEY = Fields(("k",))
SCHEMA = record(k="string")
PROTO = 'syntax = "proto3"; message Row { string k = 1; }'


@pytest.fixture(scope="module")
def binary_values(tmp_path_factory):
    """Each binary format, with a value whose key is ann."""
    schema = protobuf.schema_of(tmp_path_factory.mktemp("schema"), PROTO)
    in_avro, in_protobuf = encode(SCHEMA, {"k": "ann"}), protobuf.encode(schema, k="ann")
    with pytest.MonkeyPatch.context() as patch, LocalRegistry() as registry:
        patch.setenv("no_proxy", "127.0.0.1")
        framed = MessageFormat("confluent", schema_registry=registry.url)
        yield [
            (avro(SCHEMA), in_avro),
            (MessageFormat("protobuf", schema), in_protobuf),
            (framed, frame(registry.register("a", SCHEMA), in_avro)),
            (framed, frame(registry.register("p", PROTO, schema_type="PROTOBUF"), b"\0" + in_protobuf)),
        ]


@pytest.mark.parametrize("codec", CODECS)
def test_binary_values_whole_and_damaged(binary_values, codec):
    for message_format, value in binary_values:
        packed = CODECS[codec](value)
        decoded = decode(KEY, [packed, value, packed[:-5], b"\x7f", packed], message_format)
        cut, other = reasons(decoded)
        assert decoded.events.keys.texts() == ["ann"] * 3
        assert "does not decompress" in cut or cut.startswith("the message is damaged")
        assert "compress" not in other


@pytest.mark.parametrize("codec", CODECS)
def test_each_codec_in_each_text_format(codec):
    compress = CODECS[codec]
    for fields, message_format, value in (
        (KEY, None, b'{"k": "ann"}'),
        (Fields(("@value",)), MessageFormat("text"), b"ann"),
        (Fields(("k",), columns=("k", "n")), MessageFormat("csv"), b"ann,1"),
    ):
        decoded = decode(fields, [compress(value), value, compress(value)], message_format)
        assert (decoded.events.keys.texts(), reasons(decoded)) == (["ann"] * 3, [])


@pytest.mark.parametrize("codec", CODECS)
def test_a_message_that_is_cut_short_or_too_large_is_rejected(codec, monkeypatch):
    monkeypatch.setattr(inflating, "MAX_MESSAGE_BYTES", 1 << 20)
    good, large = CODECS[codec](b'{"k": "ann"}'), CODECS[codec](b" " * (1 << 20) + b'{"k": "bob"}')
    decoded = decode(KEY, [good[:-2], large, good])
    cut, excess = reasons(decoded)
    assert decoded.events.positions.tolist() == [2]
    assert cut.startswith("the message is damaged") or codec == "zlib"
    assert excess == "the message is larger than the limit of 1 MiB once decompressed"


def test_plain_values_that_start_as_compressed_ones_do():
    texts = ["x^2", "BZ", "BZh9", "P*"]
    assert decode(Fields(("@value",)), texts, MessageFormat("text")).events.keys.texts() == texts
    schema = record(a="int", k="int")
    value = encode(schema, {"a": -16, "k": -518})
    assert value == b"\x1f\x8b\x08" and decode(KEY, [value], avro(schema)).events.keys.texts() == ["-518"]


@pytest.mark.parametrize("portion", [1, 300, 1 << 20])
def test_portions_give_what_plain_messages_give(portion, monkeypatch):
    monkeypatch.setattr(inflating, "_PORTION_BYTES", portion)
    rng = random.Random(portion)

    def line():
        return json.dumps({rng.choice("kkkkx"): rng.randrange(99), "t": 1_769_850_000 + rng.randrange(99)})

    plain = ["\n".join(line() for _ in range(rng.choice([1, 1, 3]))).encode() for _ in range(60)]
    plain[7] = None
    mixed = [value and rng.choice([bytes, gzip.compress, zlib.compress])(value) for value in plain]

    def outcome(values):
        fields = Fields(("k", "@key", "@header.h"), time="t", where="t % 3 <> 0")
        pairs = [(f"key{row}", value) for row, value in enumerate(values)]
        headers = [[("h", str(row))] for row in range(60)]
        decoded = make_decoder(fields).decode(
            Messages.from_pairs(pairs, None, range(500, 560), headers=headers)
        )
        columns = (decoded.events.positions, decoded.filtered.positions, *decoded.timeline())
        rejected = sorted(reject.position for reject in decoded.rejects)
        return decoded.events.keys.texts(), rejected, [column.tolist() for column in columns]

    assert outcome(mixed) == outcome(plain)


def test_a_batch_is_held_a_portion_at_a_time_and_has_a_limit(monkeypatch):
    monkeypatch.setattr(inflating, "MAX_INFLATED_BYTES", 96 << 20)
    value = zstandard.compress(b'{"k": "ann"}'.ljust(4 << 20))
    decode(KEY, [value])
    tracemalloc.start()
    try:
        decoded = decode(KEY, [value] * 30 + [b'{"k": "bob"}'])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert decoded.events.keys.texts() == ["ann"] * 24 + ["bob"] and peak < 48 << 20
    assert reasons(decoded) == ["the messages read with this one hold over 96 MiB once decompressed"] * 6


def test_tiny_records_count_for_what_they_take_once_decoded(monkeypatch):
    monkeypatch.setattr(inflating, "MAX_INFLATED_BYTES", 1 << 20)
    monkeypatch.setattr(inflating, "_PORTION_BYTES", 1)
    decoded = decode(KEY, [gzip.compress(b'{"k":1}\n' * 10_000)] * 3)
    assert (len(decoded.events), len(decoded.rejects)) == (20_000, 1)


@pytest.mark.parametrize("codec", CODECS)
def test_damage_stops_no_job(codec):
    rng, good = random.Random(0), CODECS[codec](b'{"k": "%s"}' % (b"ann" * 30))
    values = [good[:end] for end in range(1, len(good))]
    values += [good[:at] + rng.randbytes(1) + good[at + 1 :] for at in range(len(good))]
    assert decode(KEY, values).tally.read >= len(values)
