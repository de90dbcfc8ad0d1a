"""Avro container files, written the same way every time and read without trusting them."""

import io
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, count
from typing import Any, BinaryIO, NamedTuple, cast

import fastavro
import orjson

from ....sketches.errors import FormatError

MAGIC = b"Obj\x01"
# Avro suggests a random marker. A fixed one gives equal bytes for equal records, and lets a file grow.
SYNC_MARKER = bytes.fromhex("9d1c5f6be0a2478fb3d47c01e85a36c9")
RECORDS = "freqsketch.records"
"""The header's entry for the number of records with which a file was written whole."""

_DAMAGE = (AttributeError, EOFError, IndexError, KeyError, OverflowError, TypeError, ValueError)
_PRIMITIVES = ("boolean", "int", "long", "float", "double", "bytes", "string")
_INSTANT = {"type": "long", "logicalType": "timestamp-micros"}
_MAX_DEPTH = 5
_MAX_SCHEMA_BYTES = 1 << 16
_SMALL_BYTES = 1 << 20
_SPOOLED_BYTES = 16 << 20


def _record(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


_SYNC = {"type": "fixed", "name": "Sync", "size": len(SYNC_MARKER)}
_HEADER = fastavro.parse_schema(
    _record("Header", {"meta": {"type": "map", "values": "bytes"}, "sync": _SYNC})
)
_BLOCK = fastavro.parse_schema(_record("Block", {"count": "long", "data": "bytes", "sync": _SYNC}))


class _Layout(NamedTuple):
    """How a file's records are decoded, and the values of the fields that they lack."""

    schema: Any
    defaults: dict[str, Any]


class Container:
    """A reader and writer of the Avro files of one record schema.

    A file may have further fields. Unless `complete` is set, it may lack those that have a default.
    """

    def __init__(self, schema: dict[str, Any], *, complete: bool = False) -> None:
        self._name = schema["name"]
        self._schema = fastavro.parse_schema(schema)
        self._fields = {field["name"]: field for field in schema["fields"]}
        self._complete = complete

    def write(self, stream: BinaryIO, records: Iterable[dict[str, Any]]) -> None:
        """Writes a message, or a file that may end after any block because it grows."""
        self._write(stream, records, {})

    def write_whole(self, stream: BinaryIO, records: Iterable[dict[str, Any]]) -> None:
        """Writes a file whose header counts its records, so that the loss of its last blocks is noticed."""
        remaining = iter(records)
        if (first := next(remaining, None)) is None:
            self.write(stream, [])
        elif stream.seekable():
            self._write_counted(stream, chain([first], remaining))
        else:
            with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES) as spool:
                self._write_counted(cast(BinaryIO, spool), chain([first], remaining))
                spool.seek(0)
                shutil.copyfileobj(spool, stream)

    def read(self, stream: BinaryIO, size: int) -> Iterator[dict[str, Any]]:
        """The records in the first `size` bytes of `stream`."""
        source = _InMemory(stream.read(size)) if size <= _SMALL_BYTES else _Limited(stream, size)
        if source.read(len(MAGIC)) != MAGIC:
            raise FormatError("it is not an Avro file")
        try:
            header = _decode(source, _HEADER)
            schema, defaults = _layout(self, header["meta"]["avro.schema"])
            codec = header["meta"].get("avro.codec", b"null").decode()
            if codec != "null":  # We write none, and a block could inflate to any size.
                raise FormatError(f"it is compressed with {codec!r:.20}; write it without a codec")
            promised, found = int(header["meta"].get(RECORDS, 0)), 0
            for number, data in _blocks(source, header["sync"]):
                for _ in range(number):
                    yield _decode(data, schema) | defaults
                if data.read(1):
                    raise ValueError("the block has more records than its count says")
                found += number
        except FormatError:
            raise
        except (*_DAMAGE, fastavro.schema.SchemaParseException):
            raise FormatError("it is cut short or altered") from None
        if found < promised:
            raise FormatError(f"it is cut short: it has {found:,} of its {promised:,} records")

    def _write(self, stream: BinaryIO, records: Iterable[dict[str, Any]], metadata: dict[str, str]) -> None:
        # Given a stream that is not at its start, fastavro would try to read it and append.
        out = cast(BinaryIO, _WriteOnly(stream))
        fastavro.writer(out, self._schema, records, metadata=metadata, sync_marker=SYNC_MARKER)

    def _write_counted(self, stream: BinaryIO, records: Iterable[dict[str, Any]]) -> None:
        """The count has a fixed width, so that the header can be written again over itself."""
        start, counter = stream.tell(), count()
        self._write(
            stream, (record for record, _ in zip(records, counter, strict=False)), {RECORDS: "0" * 12}
        )
        end = stream.tell()
        stream.seek(start)
        self._write(stream, [], {RECORDS: f"{next(counter):012}"})
        stream.seek(end)

    def layout(self, text: bytes) -> _Layout:
        """Checks the schema in a file's header."""
        schema = orjson.loads(text)
        if (name := _full_name(schema)) != self._name:
            raise OtherRecordsError(f"it holds Avro records named {name!r:.60}, not {self._name!r}")
        if len(text) > _MAX_SCHEMA_BYTES:
            raise FormatError(f"it is altered: its schema has {len(text):,} bytes")
        types, names = {}, map("Type{}".format, count())
        for field in schema["fields"]:
            name, kind = field["name"], _bounded(field["type"], names)
            if name in types or kind is None or not self._fits(name, kind):
                raise FormatError(
                    f"its field {name!r:.60} cannot be read: it is altered, or from a later release"
                )
            types[name] = kind
        absent = {name: field for name, field in self._fields.items() if name not in types}
        required = [name for name, field in absent.items() if self._complete or "default" not in field]
        if required or not types:
            raise FormatError(
                f"its records lack {min(required or absent)!r}: it is altered, or from a later release"
            )
        defaults = {name: field["default"] for name, field in absent.items()}
        return _Layout(fastavro.parse_schema(_record("Row", types)), defaults)

    def _fits(self, name: str, kind: Any) -> bool:
        """Whether an optional field has only values of the types that it has in our schema."""
        ours = self._fields.get(name, {})
        return "default" not in ours or all(one in _branches(ours["type"]) for one in _branches(kind))


_layout = lru_cache(maxsize=16)(Container.layout)  # Every message of a topic repeats the schema.


def _decode(stream: Any, schema: Any) -> dict[str, Any]:
    return cast(dict[str, Any], fastavro.schemaless_reader(stream, schema, None))


def _blocks(source: "_Limited | _InMemory", sync: bytes) -> Iterator[tuple[int, io.BytesIO]]:
    """The number of records in each block, and their bytes."""
    while left := source.left:
        try:
            block = _decode(source, _BLOCK)
        except EOFError:
            if source.left == left:  # A shorter file has replaced the one that was measured.
                return
            raise
        if block["sync"] != sync or not 0 <= block["count"] <= len(block["data"]):
            raise ValueError("the block is damaged")
        yield block["count"], io.BytesIO(block["data"])


def _full_name(schema: Any) -> Any:
    if not isinstance(schema, dict):
        return schema
    name, space = schema.get("name"), schema.get("namespace")
    return f"{space}.{name}" if name and space and "." not in name else name


def _branches(kind: Any) -> list[Any]:
    return kind if isinstance(kind, list) else [kind]


def _bounded(kind: Any, names: Iterator[str], depth: int = 0) -> Any:
    """A type as it is safe to decode, or None if work and memory might outgrow the bytes that are read.

    Every value must take a byte, which leaves out null outside a union, an empty record and an empty
    fixed. A type may not be used again by name, as that allows recursion. Logical types are dropped
    except for our own, since a decimal's precision is not bounded.
    """
    if depth > _MAX_DEPTH:
        return None
    parts: list[Any]
    match kind:
        case str():
            return kind if kind in _PRIMITIVES else None
        case {"type": "long", "logicalType": "timestamp-micros"}:
            return _INSTANT
        case {"type": "enum"}:
            return "int"
        case {"type": "fixed", "size": int(size)}:
            return {"type": "fixed", "name": next(names), "size": size} if size > 0 else None
        case [_, *_]:
            parts = [one if one == "null" else _bounded(one, names, depth + 1) for one in kind]
            return None if None in parts else parts
        case {"type": "array" | "map" as outer}:
            key = "items" if outer == "array" else "values"
            inner = _bounded(kind[key], names, depth + 1)
            return inner and {"type": outer, key: inner}
        case {"type": "record", "fields": [_, *_] as fields}:
            parts = [_bounded(field["type"], names, depth + 1) for field in fields]
            named = {field["name"]: part for field, part in zip(fields, parts, strict=True)}
            return None if None in parts or len(named) < len(parts) else _record(next(names), named)
        case {"type": str(plain)}:
            return _bounded(plain, names, depth)
    return None


class OtherRecordsError(FormatError):
    """A sound Avro file that holds something else."""


class _Limited:
    """A stream that never reads past a size, so that a damaged length field allocates nothing."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream, self.left = stream, size

    def read(self, count: int) -> bytes:
        data = self._stream.read(max(0, min(count, self.left)))
        self.left -= len(data)
        return data


class _InMemory(io.BytesIO):
    """A small file, which is much quicker to read so."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._size = len(data)

    @property
    def left(self) -> int:
        return self._size - self.tell()


class _WriteOnly(io.RawIOBase):
    """A stream that can only be written, so that fastavro does not try to append to it."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def write(self, data: Any) -> int:
        self._stream.write(data)
        return len(data)
