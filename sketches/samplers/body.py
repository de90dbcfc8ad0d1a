"""The stored body of advice sketches and samplers: an Avro map of named scalars and columns."""

import io
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import fastavro
import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..envelope import Header, State
from ..errors import FormatError
from ..key_table import distinct_keys
from ..keys import MAX_KEY_BYTES, Keys
from ..sketch import Sketch

SCHEMA = {"type": "map", "values": ["boolean", "long", "double", "string", "bytes"]}
_PARSED = fastavro.parse_schema(SCHEMA)

Scalar = TypeVar("Scalar", bool, int, float, str)


def encode_body(state: State) -> bytes:
    """Columns become their little-endian bytes."""
    entries = {
        name: value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()
        if isinstance(value, np.ndarray)
        else value
        for name, value in sorted(state.items())
    }
    out = io.BytesIO()
    fastavro.schemaless_writer(out, _PARSED, entries)
    return out.getvalue()


def decode_body(body: bytes) -> Mapping[str, Any]:
    stream = io.BytesIO(body)  # reads no further than its end, whatever a length field claims
    try:
        entries: Any = fastavro.schemaless_reader(stream, _PARSED, None)
    except (EOFError, IndexError, OverflowError, ValueError):
        raise FormatError("the stored sketch is malformed: its body is not an Avro map") from None
    require(stream.tell() == len(body), "bytes follow its body")
    return dict(entries)


def key_columns(keys: Keys) -> State:
    return {"keys": keys.packed().data, "key_lengths": keys.lengths.astype(np.uint16)}


def require(condition: object, fault: str) -> None:
    if not condition:
        raise FormatError(f"the stored sketch is malformed: {fault}")


class MapStored(Sketch):
    """A sketch whose stored body holds the same entries as its snapshot."""

    def _body(self) -> bytes:
        return encode_body(self._state())

    @classmethod
    def _from_body(cls, header: Header, body: bytes) -> Self:
        return cls._from_state(header, decode_body(body))


class Body:
    """A reader of the entries of a stored body or of a snapshot, which trusts none of them."""

    def __init__(self, header: Header, entries: Mapping[str, Any]) -> None:
        self.header, self._entries = header, entries

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def scalar(self, name: str, kind: type[Scalar]) -> Scalar:
        value: Scalar = self._entries.get(name)  # type: ignore[assignment]
        require(type(value) is kind, f"{name} is missing, or is not a {kind.__name__}")
        return value

    def count(self, name: str) -> int:
        value = self.scalar(name, int)
        require(value >= 0, f"{name} is negative")
        return value

    def column(self, name: str, dtype: type[np.generic], length: int | None = None) -> NDArray[Any]:
        value = self._entries.get(name)
        if isinstance(value, np.ndarray):
            column = value.ravel()
        else:
            stored = np.dtype(dtype).newbyteorder("<")
            require(isinstance(value, bytes), f"the column {name} is missing")
            assert value is not None
            require(len(value) % stored.itemsize == 0, f"the column {name} ends within a number")
            column = np.frombuffer(value, stored).astype(dtype)
        require(length in (None, len(column)), f"the column {name} has {len(column)} rows, not {length}")
        return column

    def floats(self, name: str, length: int, *, zero: bool = False) -> Floats:
        """A column of finite numbers above 0, or from 0."""
        column: Floats = self.column(name, np.float64, length)
        in_range = (column >= 0 if zero else column > 0) & (column < np.inf)
        require(in_range.all(), f"the column {name} holds a number out of range")
        return column

    def frequencies(self, length: int) -> Floats:
        column = self.floats("frequencies", length)
        with np.errstate(over="ignore"):
            require(column.sum() * 0.999 <= self.header.total, "its keys weigh more than its total")
        return column

    def keys(self) -> Keys:
        lengths = self.column("key_lengths", np.uint16).astype(np.int64)
        require(lengths.max(initial=0) <= MAX_KEY_BYTES, "a key is too long")
        require(len(lengths) <= self.header.events, "it has more keys than events")
        ends = lengths.cumsum()
        keys = Keys(self.column("keys", np.uint8, int(lengths.sum())), ends - lengths, ends)
        require(len(distinct_keys(keys)[0]) == len(keys), "a key is listed twice")
        return keys
