"""Paths through lists and records in nested lists: the same data in every format, against DuckDB."""

import io
import json
import random
import re
from contextlib import closing
from datetime import UTC, datetime
from functools import cache

import duckdb
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from google.protobuf.json_format import ParseDict

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders import spans
from freqsketch.transforms.io.decoders.avro.program import Names
from freqsketch.transforms.io.decoders.avro.scanner import AvroScanner
from freqsketch.transforms.io.decoders.avro.schema import parse_schema
from freqsketch.transforms.io.decoders.columns import frozen
from freqsketch.transforms.io.decoders.failures import Failures
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.guard import NO_RECORDS
from freqsketch.transforms.io.decoders.scanner import Found
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.model.errors import LimitError
from freqsketch.transforms.model.rejects import why
from tests.support.decoders import make_decoder

from .helpers import avro, decode, messages, reasons, record
from .protobuf import fuzzing
from .protobuf.helpers import class_of, read, schema_of, wanted

PROTO = """
syntax = "proto3";
message Order {
  enum Colour { RED = 0; BLUE = 1; }
  message Any { oneof value { string string_value = 1; int64 int_value = 2; } }
  message Pair { string key = 1; Any value = 2; }
  message Header { string name = 1; string value = 2; }
  message Line { string sku = 1; repeated sint64 sizes = 2; repeated Pair attrs = 3; }
  message Box { string label = 1; repeated Line lines = 2; }
  message Cart { string owner = 1; repeated Box boxes = 2; }
  string id = 1;
  repeated string tags = 2;
  repeated Colour colours = 3;
  repeated double prices = 4;
  repeated Pair attrs = 5;
  repeated Header headers = 6;
  Cart cart = 7;
  map<string, Line> shelf = 8;
}
"""


def array(items):
    return {"type": "array", "items": items}


ANY = record("Any", string_value=["null", "string"], int_value=["null", "long"])
LINE = record("Line", sku="string", sizes=array("long"), attrs=array("Pair"))
AVRO = record(
    "Order",
    id="string",
    tags=["null", array("string")],
    colours=array({"type": "enum", "name": "Colour", "symbols": ["RED", "BLUE"]}),
    prices=array("double"),
    attrs=array(record("Pair", key="string", value=ANY)),
    headers=array(record("Header", name="string", value="string")),
    cart=record("Cart", owner="string", boxes=array(record("Box", label="string", lines=array(LINE)))),
    shelf={"type": "map", "values": "Line"},
)
PAIRS = pa.list_(
    pa.struct(
        {"key": pa.string(), "value": pa.struct({"string_value": pa.string(), "int_value": pa.int64()})}
    )
)
ARROW_LINE = pa.struct({"sku": pa.string(), "sizes": pa.large_list(pa.int64()), "attrs": PAIRS})
BOXES = pa.list_(pa.struct({"label": pa.string(), "lines": pa.list_(ARROW_LINE)}))
ARROW = pa.schema(
    {
        "id": pa.string(),
        "tags": pa.list_(pa.string()),
        "colours": pa.list_(pa.string()),
        "prices": pa.list_(pa.float64()),
        "attrs": PAIRS,
        "headers": pa.list_(pa.struct({"name": pa.string(), "value": pa.string()})),
        "cart": pa.struct({"owner": pa.string(), "boxes": BOXES}),
        "shelf": pa.map_(pa.string(), ARROW_LINE),
    }
)
TEXTS = ["a", "b", 'x"],{', "\\", "é\n", "]"]
KEYS = ["k", "k.j", "é", "other"]
FORMATS = ["json", "indented.json", "avro", "file.avro", "protobuf", "file.parquet"]


def order(rng, number):
    def some(make):
        return [make() for _ in range(rng.randrange(4))]

    def pair():
        member = rng.choice([{"string_value": rng.choice(TEXTS)}, {"int_value": rng.randrange(-5, 500)}])
        return {"key": rng.choice(KEYS), "value": member}

    def line():
        return {
            "sku": rng.choice(TEXTS),
            "sizes": some(lambda: rng.randrange(-300, 300)),
            "attrs": some(pair),
        }

    return {
        "id": f"o{number}",
        "tags": some(lambda: rng.choice(TEXTS)) or None,
        "colours": some(lambda: rng.choice(["RED", "BLUE"])),
        "prices": some(lambda: rng.randrange(9) + 0.5),
        "attrs": some(pair),
        "headers": some(lambda: {"name": rng.choice(KEYS), "value": rng.choice(TEXTS)}),
        "cart": {
            "owner": f"u{number}",
            "boxes": some(lambda: {"label": f"b{rng.randrange(99)}", "lines": some(line)}),
        },
        "shelf": dict(some(lambda: (rng.choice(["top", "low"]), line()))),
    }


RNG = random.Random(27)
ORDERS = [order(RNG, number) for number in range(600)]  # enough for JSON's shapes to be learnt
TABLE = pa.Table.from_pylist(ORDERS, ARROW)


def entry(pairs, key, name="key"):
    return f"list_filter({pairs}, lambda e: e.{name} = '{key}')[-1].value"


def any_value(pairs, key):
    return f"coalesce({entry(pairs, key)}.string_value, {entry(pairs, key)}.int_value::TEXT)"


PATHS = {
    **{path: path for path in ("tags[1]", "tags[3]", "tags[-1]", "tags[-2]", "colours[2]", "prices[-1]")},
    **{path: path for path in ("cart.boxes[2].lines[1].sku", "cart.boxes[-1].lines[-1].sizes[2]")},
    "attrs[1].key": "attrs[1].key",
    "attrs.k": any_value("attrs", "k"),
    "attrs.k.j": any_value("attrs", "k.j"),
    "attrs.é.int_value": entry("attrs", "é") + ".int_value",
    "headers.k.j": entry("headers", "k.j", "name"),
    "cart.boxes[1].lines[2].attrs.k": any_value("cart.boxes[1].lines[2].attrs", "k"),
    "shelf.top.sizes[-1]": "shelf['top'].sizes[-1]",
    "shelf.low.attrs.k": any_value("shelf['low'].attrs", "k"),
}


@cache
def by_duckdb(query):
    with duckdb.connect() as connection:
        connection.register("orders", TABLE)
        return connection.sql(query).fetchall()


def read_file(path, fields):
    with closing(FileInput((str(path),), fields).plan()) as plan:
        return [piece for split in plan.splits for piece in split.read()]


@pytest.fixture(scope="module")
def pieces_of(tmp_path_factory):
    """Decodes the orders in a format. Messages are numbered from 1, as rows are."""
    folder, parsed = tmp_path_factory.mktemp("lists"), fastavro.parse_schema(AVRO)
    proto, datums = schema_of(folder, PROTO, "Order"), []
    for one in ORDERS:
        fastavro.schemaless_writer(stream := io.BytesIO(), parsed, one)
        datums.append(stream.getvalue())
    kind = class_of(proto)
    encoded = {
        "json": (MessageFormat(), [json.dumps(one) for one in ORDERS]),
        "avro": (avro(AVRO), datums),
        "protobuf": (
            MessageFormat("protobuf", proto, length_prefix="none"),
            [ParseDict(one, kind()).SerializeToString() for one in ORDERS],
        ),
    }
    (folder / "indented.json").write_text(json.dumps(ORDERS, indent=1, ensure_ascii=False))
    with (folder / "file.avro").open("wb") as stream:
        fastavro.writer(stream, parsed, ORDERS, sync_interval=2000)
    pq.write_table(TABLE, folder / "file.parquet", row_group_size=250)

    def pieces(format, fields):
        if format not in encoded:
            return read_file(folder / format, fields)
        return [decode(fields, encoded[format][1], encoded[format][0])]

    return pieces


def keys_in(pieces):
    return [key for piece in pieces for key in piece.events.keys.texts()]


def rejects_in(pieces):
    return [reject for piece in pieces for reject in piece.rejects]


def joined(row):
    return "|".join(re.sub(r"[|\\]", r"\\\g<0>", part) for part in row)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("path", PATHS)
def test_a_path_gives_what_duckdb_does(pieces_of, format, path):
    expected = by_duckdb(f"SELECT id, ({PATHS[path]})::TEXT AS found FROM orders WHERE found IS NOT NULL")
    pieces = pieces_of(format, Fields(("id", path), allow_rejects=True))
    assert len(expected) > 5 and keys_in(pieces) == list(map(joined, expected))
    assert len(rejects_in(pieces)) == len(ORDERS) - len(expected)
    assert {why(reject).cause for reject in rejects_in(pieces)} <= {"is missing", "is null"}


@pytest.mark.parametrize("format", FORMATS)
def test_many_paths_are_read_together_and_a_few_items_at_a_time(pieces_of, format, monkeypatch):
    monkeypatch.setattr(spans, "_MOST_ITEMS", 200)
    let = {f"p{number}": f"""coalesce("{path}", '')""" for number, path in enumerate(PATHS)}
    cells = ", ".join(f"coalesce(({sql})::TEXT, '')" for sql in PATHS.values())
    expected = list(map(joined, by_duckdb(f"SELECT {cells} FROM orders")))
    assert keys_in(pieces_of(format, Fields(tuple(let), let=let))) == expected


@pytest.mark.parametrize("format", FORMATS)
def test_records_in_nested_lists_name_their_parents_fields(pieces_of, format):
    key = ("sku", "@parent.label", "@parent.owner", "@parent.id", "@parent.cart.owner", "size", "colour")
    let = {"size": """coalesce("sizes[1]", '')""", "colour": """coalesce("@parent.colours[1]", '')"""}
    pieces = pieces_of(format, Fields(key, let=let, records="cart.boxes.lines"))
    expected, empty = [], 0
    for one in ORDERS:
        lines = [(box, line) for box in one["cart"]["boxes"] for line in box["lines"]]
        owner, colour, empty = one["cart"]["owner"], "".join(one["colours"][:1]), empty + (not lines)
        for box, line in lines:
            size = "".join(map(str, line["sizes"][:1]))
            expected.append(joined([line["sku"], box["label"], owner, one["id"], owner, size, colour]))
    assert keys_in(pieces) == expected
    assert [why(reject).cause for reject in rejects_in(pieces)] == [NO_RECORDS.cause] * empty


@pytest.mark.parametrize("format", ["json", "avro", "file.avro", "protobuf", "file.parquet"])
def test_bare_items_are_records_at_their_messages_position(pieces_of, format):
    (piece,) = pieces_of(format, Fields(("@value",), records="colours"))
    first = int("." in format)
    expected = [(place, colour) for place, one in enumerate(ORDERS, first) for colour in one["colours"]]
    assert list(zip(piece.events.positions.tolist(), piece.events.keys.texts(), strict=True)) == expected


def complaint(pieces_of, format, fields):
    try:
        return "\n".join(reject.reason for reject in rejects_in(pieces_of(format, fields)))
    except ArgumentError as error:
        return str(error)


@pytest.mark.parametrize("format", ["json", "avro", "protobuf", "file.parquet"])
def test_the_advice_works(pieces_of, format):
    def said(key, records=None):
        return complaint(pieces_of, format, Fields((key,), records=records))

    def keys(key, records=None):
        return keys_in(pieces_of(format, Fields((key,), records=records, allow_rejects=True)))

    index = re.search(r"it is an array; put (\S+) after its name", said("colours"))[1]
    assert keys(f"colours{index}") == [one["colours"][0] for one in ORDERS if one["colours"]]
    assert "items are counted from 1" in said("colours[0]")
    boxes = [(one, box) for one in ORDERS for box in one["cart"]["boxes"]]
    records, key = re.search(r"`records` (\S+), and call the field (\w+)", said("cart.boxes.label")).groups()
    assert keys(key, records) == [box["label"] for _, box in boxes]
    assert keys(re.search(r"call it (@[\w.]+)", said("owner", records))[1], records) == [
        one["cart"]["owner"] for one, _ in boxes
    ]
    assert "did you mean '@parent.tags'?" in said("@parent.tasg", records)
    if format != "file.parquet":
        assert "did you mean 'attrs.other'?" in said("attrs.othr")


@pytest.mark.parametrize(
    ("text", "path", "key"),
    [
        ('{"a[1]": "own", "a": ["item"]}', "a[1]", "own"),
        ('{"a.b": [[1, [2, 3]]]}', "a.b[1][2][-1]", "3"),
        ('["ann", {"n": 512}]', "[2].n", "512"),
        ('{"a": [ 1 , null ,\n2 ]}', "a[3]", "2"),
        ('{"Tags": [7, {"Value": "v", "Key": "env"}]}', "Tags.env", "v"),
        ('{"a": [{"Name": "\\u0061/b", "Value": {"c": 1}}]}', "a.a/b.c", "1"),
        ('{"a": [{"key": 12, "value": 1}, {"key": 12, "value": 2}]}', "a.12", "2"),
        ('{"a": [{"key": "k", "value": {"string_value": null, "int_value": 3}}]}', "a.k", "3"),
        ('{"a": [{"key": "k", "value": {"string_value": "s", "int_value": 3}}]}', "a.k", None),
        (
            '{"a": [{"key": "k", "value": {"arrayValue": {"values": [{"boolValue": true}]}}}]}',
            "a.k[1]",
            "true",
        ),
        ('{"b": {"kvlistValue": {"values": [{"key": "u", "value": {"intValue": "5"}}]}}}', "b.u", "5"),
        ('{"b": {"stringValue": "m"}}', "b", "m"),
        ('{"b": {"stringValue": "m"}}', "b.stringValue", "m"),
        ('{"b": {"stringValue": "{\\"u\\": [4]}"}}', "b.u[1]", "4"),
        ('{"a": "text"}', "a[1]", None),
        ('{"a": [ ]}', "a[1]", None),
        ('{"a": [1, NaN]}', "a[1]", None),
    ],
)
def test_json_is_read_alike_by_the_kernels_and_by_python(text, path, key):
    declined = text.replace("{", '{"\\u007a": 0, ')  # the kernel leaves escapes in names to Python
    for value in (text, declined) if "{\\" not in text else (text,):
        decoded = decode(Fields((path,)), [value])
        assert decoded.events.keys.texts() == ([] if key is None else [key])
        assert len(decoded.rejects) == (key is None)


def test_json_lists_need_no_python(monkeypatch):
    monkeypatch.setattr("freqsketch.transforms.io.decoders.json.scanner.JsonScanner.read", None)
    decoder = make_decoder(Fields(tuple(PATHS), where="id <> ''"))
    assert decoder.decode(messages([json.dumps(one) for one in ORDERS])).tally.read == len(ORDERS)


def test_a_records_own_lack_is_not_made_good_by_its_parent():
    text = '{"id": 1, "r": [{"id": 2}, {}], "late": {"x": 3}}'
    assert decode(
        Fields(("id", "@parent.id", "@parent.late.x"), records="r"), [text]
    ).events.keys.texts() == ["2|1|3"]
    damaged = decode(Fields(("@parent.id",), records="r"), ['{"id": NaN, "r": [{}, {}]}', text])
    assert (
        damaged.events.keys.texts() == ["1", "1"]
        and ["not JSON" in r for r in reasons(damaged)] == [True] * 2
    )


def test_a_path_that_starts_with_an_index_makes_each_array_a_record(tmp_path):
    (path := tmp_path / "rows.jsonl").write_text('[{"k": 1}, {"k": 2}]\n[{"k": 3}, {"k": 4}]\n')
    assert keys_in(read_file(path, Fields(("[2].k",)))) == ["2", "4"]


def test_parents_fields_are_refused_in_a_document_beyond_the_limit(tmp_path):
    (path := tmp_path / "large.json").write_text(json.dumps({"r": [{"k": "x" * 3000}] * 6000, "id": 1}))
    with pytest.raises((ArgumentError, LimitError), match="8 MiB"):
        read_file(path, Fields(("@parent.id",), records="r"))


def test_protobufs_items_may_be_scattered_packed_or_not_and_among_unknown_groups(tmp_path):
    def span(number, content):
        return bytes([number << 3 | 2]) + fuzzing.span(content)

    schema = schema_of(tmp_path, PROTO, "Order")
    box = [span(7, span(2, span(1, label))) for label in (b"first", b"second")]
    group = b"\x9b\x06" + span(2, b"hidden") + b"\x9c\x06"
    value = box[0] + span(3, b"\x00\x01") + group + span(2, b"tag") + b"\x18\x07" + box[1]
    paths = "cart.boxes[1].label cart.boxes[2].label colours[2] colours[3] colours[4] tags[1]"
    assert read(schema, paths, value) == [[b"first", b"second", b"BLUE", 7, None, b"tag"]]


def test_avros_arrays_may_come_in_blocks_of_stated_size():
    value = b"\x03\x04\x02\x04" + b"\x02\x06" + b"\x00"  # two items in two bytes, then one more
    decoded = decode(Fields(("a[2]", "a[-1]")), [value], avro(record(a=array("long"))))
    assert decoded.events.keys.texts() == ["2|3"]


def test_schemas_with_and_without_lists_share_a_batch():
    """As those of a registry do: each scanner fills its own rows."""
    colour = {"type": "enum", "name": "Colour", "symbols": ["RED", "BLUE"]}
    schemas = [
        record(a=array(record("Pair", key="string", value="string"))),
        record(a=record("Inner", k="string")),
        record(a=array(record("Pair", key="string", value=colour))),
        record(a=record("Inner", k=colour | {"symbols": ["GREEN"]})),
    ]
    batch, names = messages([b"\0", b"\x0aplain", b"\2\2k\2\0", b"\0"]), Names()
    found = Found(frozen(batch.data), 1, len(batch), Failures())
    for row, schema in enumerate(schemas):
        scanner = AvroScanner(wanted("a.k"), parse_schema(json.dumps(schema)), names, row)
        scanner.scan(np.where(np.arange(len(batch)) == row, batch.value_starts, -1), batch.value_ends, found)
    assert [found.columns[0].item(row) for row in (1, 2, 3)] == [b"plain", b"BLUE", b"GREEN"]


def test_parquet_has_maps_of_numbers_and_lists_of_instants(tmp_path):
    time = datetime(2026, 1, 31, 9, tzinfo=UTC)
    table = pa.table({"m": pa.array([[(12, "x")]], pa.map_(pa.int8(), pa.string())), "at": [[time]]})
    pq.write_table(
        table, path := tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert keys_in(read_file(path, Fields(("m.12", "at[1]")))) == ["x|2026-01-31T09:00:00Z"]
