"""Avro with a schema file, and the blocks of container files."""

import io
import json

import avro.io as reference_io
import avro.schema as reference_schema
import fastavro
import pytest

from freqsketch.sketches.errors import ArgumentError, FormatError
from freqsketch.transforms.io.decoders.avro.blocks import BlockDecoder
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from tests.support.decoders import make_decoder
from tests.support.registry import encode, frame

from ..helpers import avro, decode, reasons, record, rows

REQUEST = record(client="string", bytes="long")
FIELDS = Fields(("client",), "bytes")


def test_a_datum_from_apaches_own_writer():
    place = record("geo.Place", zone={"type": "enum", "name": "Zone", "symbols": ["EU", "US"]}, spare="Zone")
    schema = record(
        origin=place, target=["null", "geo.Place"], tags={"type": "map", "values": ["null", "double"]}
    )
    datum = {
        "origin": {"zone": "EU", "spare": "EU"},
        "target": {"zone": "US", "spare": "EU"},
        "tags": {"a": None, "net.kb": 1.5},
    }
    out = io.BytesIO()
    reference_io.DatumWriter(reference_schema.parse(json.dumps(schema))).write(
        datum, reference_io.BinaryEncoder(out)
    )
    decoded = decode(
        Fields(("target.zone",), "tags.net.kb", by="origin.zone"), [out.getvalue()], avro(schema)
    )
    assert rows(decoded) == [(b"US", 1.5, None, b"EU")]


def test_confluent_bytes_are_rejected_with_a_hint():
    message = frame(1, encode(REQUEST, {"client": "a", "bytes": 5}))
    assert fastavro.schemaless_reader(io.BytesIO(message), REQUEST) == {"client": "", "bytes": 0}
    assert "needs `schema_registry`" in reasons(decode(FIELDS, [message], avro(REQUEST)))[0]


@pytest.mark.parametrize(
    ("kind", "data", "fault"),
    [
        ("string", b"\x06ab", "ends too soon"),
        ("string", b"\x01", "out of range"),
        ("string", b"\x02\xff", "not UTF-8"),
        ("string", b'{"x": 1}', "starts like JSON"),
        ("string", b"\xc3\x01" + bytes(9), "single-object"),
        ("long", b"\xff" * 9 + b"\x02", "out of range"),
        ("int", encode("long", 2**31), "out of range"),
        ("boolean", b"\x02", "neither 0 nor 1"),
        (["null", "int"], b"\x01\x02", "no such member"),
        ("int", b"\x02\x02", "left over"),
        ("double", bytes(7), "ends too soon"),
    ],
)
def test_damage_is_named(kind, data, fault):
    assert fault in reasons(decode(Fields(("x",)), [data], avro(record(x=kind))))[0]


@pytest.mark.parametrize(
    "kind",
    [
        {"type": "bytes", "logicalType": "decimal", "precision": 1, "scale": 2},
        {"type": "bytes", "logicalType": "decimal"},
        {"type": "string", "logicalType": "timestamp-millis"},
        {"type": "string", "logicalType": "no-such-type"},
        {"type": {"type": "string"}},
    ],
)
def test_an_invalid_logical_type_is_ignored(kind):
    assert decode(Fields(("x",)), [b"\x02a"], avro(record(x=kind))).events.keys.texts() == ["a"]


def test_a_big_decimal_carries_its_own_scale():
    parts = record(unscaled="bytes", scale="int")
    spans = [encode(parts, {"unscaled": (1999).to_bytes(2), "scale": scale}) for scale in (2, -1, 2**30)]
    values = [
        encode("bytes", span)
        for span in (*spans, spans[0][:-1], spans[0] + b"\0", b"\x01", b"\xfe" * 20 + b"\1")
    ]
    decoded = decode(
        Fields(("x",), "x"), values, avro(record(x={"type": "bytes", "logicalType": "big-decimal"}))
    )
    assert [row and row[:2] for row in rows(decoded)] == [(b"19.99", 19.99), (b"19990", 19990)] + [None] * 5


def test_names_follow_the_specification():
    def fixed(name, size, **more):
        return {"type": "fixed", "name": name, "size": size, **more}

    inner = record(
        "n.Inner", a=fixed("F", 2), b="F", c=fixed("G", 3, namespace=""), d=fixed("record", 1), e="record"
    )
    schema = record(
        one=fixed("F", 1), inner={**inner, "namespace": "ignored"}, two="n.F", three={"type": "G"}, four="F"
    )
    fields = Fields(("one", "inner.b", "inner.e", "two", "three", "four"))
    assert decode(fields, [b"1aabbcccde22333" + b"4"], avro(schema)).events.keys.texts() == [
        "1|bb|e|22|333|4"
    ]


def test_a_bare_string_and_a_missing_branch():
    assert decode(Fields(), [b"\x02a"], avro("string")).events.keys.texts() == ["a"]
    schema = record(user=["null", record("User", id="int")])
    assert reasons(decode(Fields(("user.id",)), [b"\0"], avro(schema))) == [
        "the `key` field 'user.id' is missing"
    ]


def test_a_wrong_field_is_refused_at_once():
    with pytest.raises(ArgumentError, match=r"'clint' is not in the Avro schema: .*did you mean 'client'"):
        make_decoder(Fields(("clint",)), avro(REQUEST))


@pytest.mark.parametrize(
    "text",
    [
        "{",
        "7",
        '"Absent"',
        '[["int"]]',
        '{"type": "record", "name": "R"}',
        '{"type": "record", "name": "R", "fields": [7]}',
        '{"type": "fixed", "name": "F", "size": -1}',
        '{"type": "array"}',
        '{"type": "array", "items": ' * 200 + '"int"' + "}" * 200,
    ],
    ids=lambda text: text[:30],
)
def test_invalid_schemas(text):
    with pytest.raises(ArgumentError, match="the Avro schema is"):
        MessageFormat("avro", text)


def test_the_blocks_of_a_container_file():
    file = io.BytesIO()
    fastavro.writer(
        file, REQUEST, [{"client": f"c{n}", "bytes": n - 1} for n in range(500)], sync_interval=999
    )
    file.seek(0)
    decoder, found, position = BlockDecoder(FIELDS, json.dumps(REQUEST)), [], 1
    for block in fastavro.block_reader(file):
        events = decoder.decode(block.bytes_.getvalue(), block.num_records, position, "a.avro").events
        found += zip(events.positions.tolist(), events.keys.texts(), events.values.tolist(), strict=True)
        position += block.num_records
    assert found == [(n + 1, f"c{n}", n - 1) for n in range(1, 500)]
    assert decoder.decode(b"\x02a\x02", 1, 1, "a.avro").events.keys.texts() == ["a"]


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (1, "record 1 .* left over"),
        (3, "record 3 .* too soon"),
        (0, "claims"),
        (-1, "claims"),
        (2**40, "claims"),
    ],
)
def test_a_block_with_the_wrong_count(count, message):
    with pytest.raises(FormatError, match=message):
        BlockDecoder(FIELDS, json.dumps(REQUEST)).decode(b"\x02a\x02" * 2, count, 1, "a.avro")
