import io
import json
import tracemalloc

import avro.datafile
import avro.io
import fastavro
import pytest

from freqsketch.sketches.errors import FormatError
from freqsketch.transforms.io.storage.container import MAGIC, SYNC_MARKER, Container

NUMBER = {"name": "n", "type": "long"}
NOTE = {"name": "note", "type": ["null", "string"], "default": None}
HUGE = 2**40


def schema(*fields):
    return {"type": "record", "name": "test.Row", "fields": list(fields)}


def record(name, *types):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": f"f{n}", "type": t} for n, t in enumerate(types)],
    }


def array(items):
    return {"type": "array", "items": items}


def datum(kind, value):
    fastavro.schemaless_writer(out := io.BytesIO(), kind, value)
    return out.getvalue()


def file_of(written, data, count=1):
    header = datum({"type": "map", "values": "bytes"}, {"avro.schema": json.dumps(written).encode()})
    return MAGIC + header + SYNC_MARKER + datum("long", count) + datum("bytes", data) + SYNC_MARKER


def read(data, *fields, **options):
    return list(Container(schema(*fields), **options).read(io.BytesIO(data), len(data)))


def test_a_field_with_a_default_may_be_absent():
    data = file_of(schema(NUMBER), b"\x0e")
    assert read(data, NUMBER, NOTE) == [{"n": 7, "note": None}]
    with pytest.raises(FormatError, match="lack 'note'"):
        read(data, NUMBER, NOTE, complete=True)
    with pytest.raises(FormatError, match="lack 'n'"):
        read(file_of(schema(NOTE), b"\0"), NUMBER, NOTE)


def test_an_optional_field_of_another_type_is_refused():
    with pytest.raises(FormatError, match="field 'note'"):
        read(file_of(schema(NUMBER, NOTE | {"type": ["null", "long"]}), b"\x0e\x02\x02"), NUMBER, NOTE)


def test_a_schema_as_java_spells_it():
    text = {"type": "string", "avro.java.string": "String"}
    written = schema(NUMBER, NOTE | {"type": [text, "null"]}) | {"name": "Row", "namespace": "test"}
    assert read(file_of(written, b"\x0e\0\x02a"), NUMBER, NOTE) == [{"n": 7, "note": "a"}]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (["null", "bytes"], b"ab"),
        (["null", array(record("Range", "long", array("double")))], [{"f0": 1, "f1": [0.5]}]),
        ({"type": "map", "values": ["null", "string"]}, {"a": None}),
        ({"type": "fixed", "name": "Id", "size": 2}, b"ab"),
        ({"type": "enum", "name": "Tier", "symbols": ["a", "b"]}, "b"),
    ],
)
def test_a_later_release_may_add_fields(kind, value):
    written = schema({"name": "added", "type": kind}, NUMBER)
    data = datum(written, {"added": value, "n": 7})
    assert [row["n"] for row in read(file_of(written, data * 2, 2), NUMBER)] == [7, 7]


def doubling(levels):
    kind = record("R0", "null")
    for level in range(levels):
        kind = record(f"R{level + 1}", kind, f"R{level}")
    return kind


def nested(levels):
    return array(nested(levels - 1)) if levels else "long"


@pytest.mark.parametrize(
    "kind",
    [
        array("null"),
        array({"type": "null"}),
        array(record("Empty")),
        array(record("Nulls", "null", "null")),
        array({"type": "fixed", "name": "Nothing", "size": 0}),
        array({"type": "fixed", "name": "Less", "size": -1}),
        ["null", array(array("null"))],
        {"type": "map", "values": array("null")},
        record("Loop", "Loop"),
        "test.Row",
        doubling(60),
        nested(200),
        [],
    ],
    ids=lambda kind: json.dumps(kind)[:60],
)
def test_a_type_whose_values_outgrow_their_bytes_is_refused(kind):
    with pytest.raises(FormatError, match="field 'added' cannot be read"):
        read(file_of(schema(NUMBER, {"name": "added", "type": kind}), b"\0" + datum("long", HUGE)), NUMBER)


@pytest.mark.parametrize("count", [HUGE, -HUGE])
@pytest.mark.parametrize(
    "kind",
    [
        *map(array, ("boolean", "int", "float", "double", "bytes", "string", ["null"], array("long"))),
        array({"type": "fixed", "name": "One", "size": 1}),
        {"type": "map", "values": "boolean"},
        {"type": "fixed", "name": "Vast", "size": HUGE},
        "bytes",
    ],
    ids=json.dumps,
)
def test_a_count_beyond_the_bytes_ends_with_them(kind, count):
    data = file_of(schema(NUMBER, {"name": "added", "type": kind}), b"\0" + datum("long", count) + bytes(64))
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match="cut short"):
            read(data, NUMBER)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_a_decimal_is_not_computed():
    kind = {"type": "bytes", "logicalType": "decimal", "precision": HUGE, "scale": HUGE}
    assert read(file_of(schema(NUMBER, {"name": "d", "type": kind}), b"\0\x02a"), NUMBER)[0]["d"] == b"a"


def test_records_of_no_bytes_are_refused():
    with pytest.raises(FormatError, match="lack 'note'"):
        read(file_of(schema(), b"", HUGE), NOTE)


class Upload(io.BytesIO):
    def seekable(self):
        return False


ROWS = [{"n": n, "note": "x" * 5000} for n in range(20)]


def written(method, kind=io.BytesIO):
    method(Container(schema(NUMBER, NOTE)), stream := kind(), iter(ROWS))
    return stream.getvalue()


def block_ends(data):
    return [at for at in range(len(data)) if data.endswith(SYNC_MARKER, 0, at)]


@pytest.mark.parametrize("kind", [io.BytesIO, Upload])
def test_a_whole_file_cut_after_a_block_is_refused(kind):
    data = written(Container.write_whole, kind)
    assert read(data, NUMBER, NOTE) == ROWS
    assert len(data) - len(written(Container.write)) == 32
    assert len(block_ends(data)) == 5
    for blocks, end in enumerate(block_ends(data)):
        with pytest.raises(FormatError, match=f"cut short: it has {4 * blocks} of its 20 records"):
            read(data[:end], NUMBER, NOTE)


def test_a_growing_file_may_end_after_any_block():
    data = written(Container.write)
    assert [len(read(data[:end], NUMBER, NOTE)) for end in block_ends(data)] == [0, 4, 8, 12, 16]


def test_other_libraries_read_a_whole_file():
    data = written(Container.write_whole)
    assert list(fastavro.reader(io.BytesIO(data))) == ROWS
    assert list(avro.datafile.DataFileReader(io.BytesIO(data), avro.io.DatumReader())) == ROWS
