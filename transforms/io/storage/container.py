"""Avro container files, written the same way every time and read without trusting them."""

import io
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, cast

import fastavro

from ....sketches.errors import FormatError

MAGIC = b"Obj\x01"
# Avro suggests a random marker. A fixed one gives equal bytes for equal records, and lets a file grow.
SYNC_MARKER = bytes.fromhex("9d1c5f6be0a2478fb3d47c01e85a36c9")
_DAMAGE = (EOFError, IndexError, KeyError, OverflowError, StopIteration, TypeError, ValueError, zlib.error)


class Container:
    """A reader and writer of the Avro files of one record schema."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self._name = schema["name"]
        self._schema = fastavro.parse_schema(schema)
        self._fields = {field["name"] for field in schema["fields"]}

    def write(self, stream: BinaryIO, records: Iterable[dict[str, Any]]) -> None:
        # Given a stream that is not at its start, fastavro would try to read it and append.
        fastavro.writer(cast(BinaryIO, _WriteOnly(stream)), self._schema, records, sync_marker=SYNC_MARKER)

    def read(self, stream: BinaryIO, size: int) -> Iterator[dict[str, Any]]:
        """The records in the first `size` bytes of `stream`."""
        if stream.read(len(MAGIC)) != MAGIC:
            raise FormatError("it is not an Avro file")
        stream.seek(0)
        try:
            reader: Any = fastavro.block_reader(cast(BinaryIO, _Limited(stream, size)))
            self._check(reader.writer_schema)
            if reader.codec != "null":  # we write none, and fastavro would inflate a block to any size
                raise FormatError(f"it is compressed with {reader.codec!r:.20}; write it without a codec")
            for block in reader:
                yield from block
                if block.bytes_.read(1):
                    raise ValueError("the block has more records than its count says")
        except FormatError:
            raise
        except (*_DAMAGE, AttributeError, fastavro.schema.SchemaParseException):
            raise FormatError("it is cut short or altered") from None

    def _check(self, schema: Any) -> None:
        name = schema.get("name") if isinstance(schema, dict) else schema
        if name != self._name:
            raise OtherRecordsError(f"it holds Avro records named {name!r:.60}, not {self._name!r}")
        if missing := self._fields - {field["name"] for field in schema["fields"]}:
            raise FormatError(f"its records lack {min(missing)!r}: it is altered, or from a later release")


class OtherRecordsError(FormatError):
    """A sound Avro file that holds something else."""


class _Limited:
    """A stream that never reads past a size, so that a damaged length field allocates nothing."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream, self._left = stream, size

    def read(self, count: int) -> bytes:
        data = self._stream.read(max(0, min(count, self._left)))
        self._left -= len(data)
        return data

    def tell(self) -> int:
        return self._stream.tell()


class _WriteOnly(io.RawIOBase):
    """A stream that can only be written, so that fastavro does not try to append to it."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def write(self, data: Any) -> int:
        self._stream.write(data)
        return len(data)
