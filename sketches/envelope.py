"""The two byte layouts that all kinds share, each a header around the kind's own content.

The stored form is one Avro datum around a body. A snapshot is a plain copy of the working state's arrays.
"""

import io
import marshal
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import fastavro
import numpy as np
from numpy.typing import NDArray

from .errors import FormatError

MAGIC = b"FQSK"
VERSION = 1
SCHEMA = {
    "type": "record",
    "name": "freqsketch.Sketch",
    "fields": [
        {"name": "magic", "type": {"type": "fixed", "name": "Magic", "size": 4}},
        {"name": "version", "type": "int"},
        {"name": "kind", "type": "string"},
        {"name": "seed", "type": "long"},
        {"name": "size", "type": "long"},
        {"name": "events", "type": "long"},
        {"name": "total", "type": "double"},
        {"name": "body", "type": "bytes"},
        {"name": "checksum", "type": {"type": "fixed", "name": "Crc32", "size": 4}},
    ],
}
_PARSED = fastavro.parse_schema(SCHEMA)

_SNAPSHOT_VERSION = 1
# The last format without references, so equal states give equal bytes. It is many times faster than JSON.
_MARSHAL_FORMAT = 2

State = Mapping[str, NDArray[Any] | int | float | str | bool | None]


class Header(NamedTuple):
    """The fields that a sketch of any kind has."""

    kind: str
    seed: int
    size: int
    events: int
    total: float


def encode(header: Header, body: bytes) -> bytes:
    out = io.BytesIO()
    record = {"magic": MAGIC, "version": VERSION, **header._asdict(), "body": body, "checksum": bytes(4)}
    fastavro.schemaless_writer(out, _PARSED, record)
    content = out.getvalue()[:-4]
    return content + _checksum(content)


def decode(data: bytes) -> tuple[Header, bytes]:
    """The header and the still undecoded body."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"a stored sketch is bytes, not {type(data).__name__}")
    data = bytes(data)
    if not data.startswith(MAGIC):
        raise FormatError(f"not a stored sketch: it starts with {data[:4]!r}, not {MAGIC!r}")
    if data[-4:] != _checksum(data[:-4]):
        raise FormatError("the stored sketch is cut short or altered: its checksum does not match")
    if data[4] != 2 * VERSION:  # Avro's zigzag form of a small int
        raise FormatError(f"the sketch has format version {data[4] // 2}; this release reads {VERSION}")
    stream = io.BytesIO(data)  # reads no further than its end, whatever a length field claims
    try:
        record: Any = fastavro.schemaless_reader(stream, _PARSED, None)
    except (EOFError, IndexError, OverflowError, ValueError) as error:
        raise FormatError(f"the stored sketch is malformed: {error or 'it ends early'}") from None
    header = Header(*(record[field] for field in Header._fields))
    possible = 0 <= header.total < math.inf and header.events >= (header.total > 0)
    if stream.tell() != len(data) or not possible:
        raise FormatError("the stored sketch is malformed: its header is inconsistent")
    return header, record["body"]


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "big")


def encode_state(header: Header, state: State) -> bytes:
    scalars, layouts, buffers = {}, [], []
    for name, value in state.items():
        if isinstance(value, np.ndarray):
            layouts.append((name, value.dtype.str, value.shape))
            buffers.append(np.ascontiguousarray(value).data)
        else:
            scalars[name] = value.item() if isinstance(value, np.generic) else value
    index = marshal.dumps((_SNAPSHOT_VERSION, tuple(header), scalars, layouts), _MARSHAL_FORMAT)
    return b"".join((len(index).to_bytes(4, "big"), index, *buffers))


def decode_state(data: bytes) -> tuple[Header, State]:
    """Reads a snapshot, which it trusts, into arrays of their own."""
    at = 4 + int.from_bytes(data[:4], "big")
    version, fields, state, layouts = marshal.loads(data[4:at])
    if version != _SNAPSHOT_VERSION:
        raise FormatError(f"the working state has version {version}; this release reads {_SNAPSHOT_VERSION}")
    for name, dtype, shape in layouts:
        state[name] = np.ndarray(shape, dtype, data, at).copy()
        at += state[name].nbytes
    return Header(*fields), state
