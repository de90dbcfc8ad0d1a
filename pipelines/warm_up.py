"""Compiles every kernel ahead of time, for an image: `python -m freqsketch.pipelines.warm_up`.

Kernels are compiled for the types that they are called with, so this calls them as jobs do.
"""

import json
import tempfile
from base64 import b64encode
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
from google.protobuf import descriptor_pb2, wrappers_pb2
from kafka import TopicPartition
from kafka.record.default_records import DefaultRecordBatchBuilder
from pyarrow import csv, parquet

from ..sketches.advice.sketch import AdviceSketch
from ..sketches.history.history import across
from ..sketches.keys import Keys
from ..sketches.samplers.first_pass import FirstPass
from ..sketches.sketch import Sketch
from ..sketches.stored import from_bytes
from ..sketches.universal.many import sketches_by_code
from ..sketches.universal.sketch import UniversalSketch
from ..transforms.io.decoders.confluent.kernels import find_alike, read_schema_ids
from ..transforms.io.decoders.decoder import Decoder
from ..transforms.io.decoders.failures import Failures
from ..transforms.io.decoders.fields import Fields
from ..transforms.io.decoders.formats import MessageFormat
from ..transforms.io.decoders.messages import Messages
from ..transforms.io.decoders.protobuf.scanner import FramedProtobufScanner
from ..transforms.io.decoders.protobuf.schema import load_schema
from ..transforms.io.decoders.scanner import Found, Wanted
from ..transforms.io.files.source import FileInput
from ..transforms.io.hashed_keys import KeyHasher
from ..transforms.io.kafka.client.record_batches import RecordBatches
from ..transforms.io.kafka.event_time import clocks_of
from ..transforms.model.batches import batches_of
from ..transforms.model.clock import SECOND
from ..transforms.model.windows import Windows
from .sketch_flag import sketch_factory

_ROWS = [
    {"name": f"é{n}", "id": n, "amount": n / 2, "text": f"{n}.5", "time": f"2026-01-01T00:00:{n:02}Z"}
    | {"address": f"192.0.2.{n}"}
    for n in range(1, 60)
] * 50  # enough for the JSON decoder to learn their shape
_TYPES = dict.fromkeys(_ROWS[0], "string") | {"id": "long", "amount": "double"}
_SCHEMA = {"type": "record", "name": "Row", "fields": [{"name": n, "type": t} for n, t in _TYPES.items()]}
_FIELDS = (
    Fields(("name",), "amount", "time", ("id",)),
    Fields(("id", "name"), "text", "id", ("name",), time_unit="s"),
    Fields(("amount",), "id", "time", time_format="%Y-%m-%dT%H:%M:%SZ"),
    Fields(
        ("net",),
        time="time",
        where="amount > 0 AND split_part(name, '.', 1) <> ''",
        let=(("net", "ip_prefix(address, 24, 48)"),),
    ),
)
_LOGS = {
    '::1 - - [01/Jan/2026:00:00:00 +0000] "GET / HTTP/1.1" 200 1\n': Fields(("uri",), time="time_local"),
    "#Fields: date time c-ip\n2026-01-01 00:00:00 ::1\n": Fields(("c-ip",), time="time"),
    'level=info client=::1 msg="a b"\n': Fields(("client",)),
}
_KINDS = ("universal", "ppswor", "priority", "lp", "lp:p=1.5,replacement", "concave", "concave:log")
_PLAIN, _LZ4 = 0, 3


def warm_up() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for path in _files(Path(folder)):
            for fields in _FIELDS:
                _read(path, fields)
        for text, fields in _LOGS.items():
            (log := Path(folder, "log")).write_text(text)
            _read(log, fields)
        _read_lists(Path(folder))
        (secret := Path(folder, "secret")).write_text("0" * 32)
        KeyHasher(str(secret)).hash(Keys.of_bytes([b"key"]))
    _read_messages()
    _read_wrapped_messages()
    _reject_messages()
    _read_protobuf()
    for kind in _KINDS:
        _use(sketch_factory(kind, size=64)())
    list(sketches_by_code(UniversalSketch(), Keys.of_bytes([b"key"]), None, np.zeros(1, np.int64)))
    (large := UniversalSketch(4096)).update(np.arange(8192))
    large.compact().estimate("distinct")  # Only a large sample is folded.
    for priority in (False, True):
        _use(AdviceSketch({str(n): 1000 / n for n in range(1, 500)}, "moment:2", 8, 8, 8, priority=priority))


def _files(folder: Path) -> Iterator[Path]:
    table = pa.Table.from_pylist(_ROWS)
    parquet.write_table(table, folder / "rows.parquet")
    csv.write_csv(table, folder / "rows.csv")
    (folder / "lines.json").write_text("\n".join(map(json.dumps, _ROWS)))
    (folder / "array.json").write_text(json.dumps(_ROWS, indent=1))
    with (folder / "rows.avro").open("wb") as file:
        fastavro.writer(file, _SCHEMA, _ROWS)
    return folder.iterdir()


def _read(path: Path, fields: Fields) -> None:
    with closing(FileInput((str(path),), fields).plan()) as plan:
        for split in plan.splits:
            for piece in split.read():
                list(batches_of(piece.events, Windows(10 * SECOND) if fields.time else None))


def _read_lists(folder: Path) -> None:
    """An item by its index and an entry by its key, in each format that has kernels for them."""
    row = {"tags": [{"key": "a", "value": "b"}]}
    entry = {
        "type": "record",
        "name": "Tag",
        "fields": [{"name": n, "type": "string"} for n in row["tags"][0]],
    }
    tags = {"name": "tags", "type": {"type": "array", "items": entry}}
    (folder / "lists.json").write_text(json.dumps(row))
    with (folder / "lists.avro").open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Row", "fields": [tags]}, [row])
    for name in ("lists.json", "lists.avro"):
        _read(folder / name, Fields(("tags[1].key", "tags.a")))
    own = descriptor_pb2.FileDescriptorProto.FromString(descriptor_pb2.DESCRIPTOR.serialized_pb)
    (schema := folder / "schema.desc").write_bytes(
        descriptor_pb2.FileDescriptorSet(file=[own]).SerializeToString()
    )
    message = descriptor_pb2.FileDescriptorProto(public_dependency=[1]).SerializeToString()
    protobuf = MessageFormat("protobuf", load_schema(schema, "google.protobuf.FileDescriptorProto"))
    Decoder(Fields(("public_dependency[1]",)), protobuf).decode(Messages.from_pairs([(None, message)]))


def _read_messages() -> None:
    fetched = b""
    for offset, codec in enumerate((_LZ4, _PLAIN)):
        batch = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 1 << 20)
        batch.append(0, 0, None, b"?" * 500, [])
        fetched += offset.to_bytes(8, "big") + batch.build()[8:]
    partition = TopicPartition("warm-up", 0)
    for messages, _ in (
        *RecordBatches(partition, fetched, 0).pieces(),
        *RecordBatches(partition, fetched, 1).pieces(),
    ):
        clocks_of(messages.positions, 0, 0)
        Decoder(Fields(("@key",)), MessageFormat("text")).decode(messages)
        # Called directly, since its decoder needs a registry.
        ids = np.empty(len(messages), np.int64)
        read_schema_ids(messages.data, messages.value_starts, messages.value_ends, ids)
        find_alike(messages.data, messages.value_starts, messages.value_ends, 0, np.zeros(len(ids), np.bool_))


def _read_wrapped_messages() -> None:
    """Headers, several records, JSON in a string, and Kafka Connect's types."""
    members = [
        {"field": "day", "name": "io.debezium.time.Date"},
        {"field": "sum", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}},
    ]
    envelope = json.dumps({"schema": {"fields": members}, "payload": {"day": 1, "sum": "AQ=="}})
    wrapped = Messages.from_pairs([(None, json.dumps([{"log": envelope}] * 2))], headers=[[("h", "x")]])
    Decoder(Fields(("@header.h", "log.payload.day"), "log.payload.sum"), MessageFormat()).decode(wrapped)
    Decoder(Fields(("a",), columns=("a",)), MessageFormat("csv")).decode(wrapped)


def _reject_messages() -> None:
    lacking = Messages.from_pairs([(None, '{"a": 1}'), (None, '{"a": 1, "b": null}')])
    Decoder(Fields(("a",), "b"), MessageFormat()).decode(lacking)


def _read_protobuf() -> None:
    schema = b64encode(wrappers_pb2.DESCRIPTOR.serialized_pb).decode()
    framed = Messages.from_pairs([(None, b"\0\x09" + bytes(8))])
    scanner = FramedProtobufScanner(Wanted("value", {None: ""}), schema, {})
    scanner.scan(framed.value_starts, framed.value_ends, Found(framed.data, 1, 1, Failures()))


def _use(sketch: Sketch) -> None:
    keys = np.random.default_rng(0).zipf(1.2, 50_000)
    other = sketch.copy()
    sketch.update(keys)
    other.update(keys[:100], keys[:100] / 3)
    sketch.merge(other.copy())
    if isinstance(sketch, FirstPass):
        sketch = sketch.second_pass()
        sketch.update(keys)
        sketch.update(keys[:100], keys[:100] / 3)
    stored = from_bytes(sketch.to_bytes())
    sample = stored.sample()
    sample.estimate("moment:2")
    sample.top(3)
    sample.frequency("1")
    if stored.kind == "universal":
        for measure in ("peak", "count"):
            across([stored, sketch], measure).estimate("total")


if __name__ == "__main__":
    warm_up()
