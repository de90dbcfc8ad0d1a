"""Topics of requests in JSON, Avro or Protobuf, each with a time, a size and one of a million clients."""

import io
import json
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import fastavro
import numpy as np

PARTITIONS = 4
_AVRO = {
    "type": "record",
    "name": "Request",
    "fields": [
        {"name": "time", "type": "long"},
        {"name": "client", "type": "string"},
        {"name": "bytes", "type": "long"},
        {"name": "region", "type": "string"},
    ],
}
_PROTO = """
syntax = "proto3";
import "google/protobuf/timestamp.proto";
message Request {
  message Client { string id = 1; string address = 2; string country = 3; }
  message Response { int32 status = 1; int64 bytes = 2; double seconds = 3; bool cached = 4; }
  enum Method { UNKNOWN = 0; GET = 1; POST = 2; }
  google.protobuf.Timestamp time = 1;
  fixed64 trace = 2;
  Client client = 3;
  Method method = 4;
  string path = 5;
  Response response = 6;
  map<string, string> labels = 7;
  repeated int32 experiments = 8;
  oneof caller { string user = 9; int64 service = 10; }
}
"""
PARSED_AVRO = fastavro.parse_schema(_AVRO)
SCHEMAS = {"Avro": ("request.avsc", json.dumps(_AVRO)), "Protobuf": ("request.proto", _PROTO)}
"""A file's name and text."""
_START_MS = 1_767_225_600_000
_MESSAGES_A_MS = 20
_PRODUCER = {"compression.type": "lz4", "linger.ms": 50, "queue.buffering.max.messages": 500_000}


@cache
def request_class() -> type:
    from google.protobuf.message_factory import GetMessageClass

    from freqsketch.transforms.io.decoders.protobuf.schema import Types, load_schema

    with tempfile.TemporaryDirectory() as folder:
        (schema := Path(folder, "request.proto")).write_text(_PROTO)
        return GetMessageClass(Types(load_schema(schema).descriptors).message("Request"))


def fill(broker, format: str, count: int) -> tuple[str, float]:
    """A topic and its messages' mean size. Clients are drawn by Zipf 1."""
    from . import datasets

    topic, producer = broker.topic(partitions=PARTITIONS), broker.producer(_PRODUCER)
    encode, random, total = _ENCODERS[format], np.random.default_rng(0), 0
    ids = datasets.zipf_ids(1, count, 1_000_000)
    clients = datasets.text_keys(ids)
    for first in range(0, count, step := 200_000):
        names, numbers = clients[first : first + step].to_pylist(), ids[first : first + step].tolist()
        draws = random.integers(1 << 62, size=len(names)).tolist()
        for row, (client, number, draw) in enumerate(zip(names, numbers, draws, strict=True), first):
            at = _START_MS + row // _MESSAGES_A_MS
            value = encode(at, client, number, draw)
            producer.produce(topic, value, partition=row % PARTITIONS, timestamp=at)
            total += len(value)
        producer.flush()
    return topic, total / count


def _json(at: int, client: str, _: int, draw: int) -> bytes:
    return f'{{"time":{at},"client":"{client}","bytes":{100 + draw % 9901},"region":"eu"}}'.encode()


def _avro(at: int, client: str, _: int, draw: int) -> bytes:
    record = {"time": at, "client": client, "bytes": 100 + draw % 9901, "region": "eu"}
    fastavro.schemaless_writer(out := io.BytesIO(), PARSED_AVRO, record)
    return out.getvalue()


def _protobuf(at: int, client: str, number: int, draw: int) -> bytes:
    address = f"10.{number >> 16 & 255}.{number >> 8 & 255}.{number & 255}"
    fields = {
        "time": {"seconds": at // 1000, "nanos": at % 1000 * 1_000_000},
        "trace": draw,
        "client": {"id": client, "address": address, "country": ("DE", "US", "IN")[number % 3]},
        "method": 1 if draw % 5 else 2,
        "path": f"/api/v1/items/{draw % 9973}",
        "response": {
            "status": 200 if draw % 19 else 404,
            "bytes": 100 + draw % 9901,
            "seconds": draw % 997 / 1000,
            "cached": draw % 3 == 0,
        },
        "labels": {"env": "prod", "zone": f"eu-{draw % 7}"},
        "experiments": [number % 7, 1000 + number % 11],
    } | ({"user": f"u{number}"} if draw % 11 else {"service": number})
    return request_class()(**fields).SerializeToString()


_ENCODERS: dict[str, Callable[[int, str, int, int], bytes]] = {
    "JSON": _json,
    "Avro": _avro,
    "Protobuf": _protobuf,
}
