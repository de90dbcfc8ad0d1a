"""The one rule that turns what users pass as keys and values into bytes and numbers."""

import math
import sys
from collections.abc import Iterable, Mapping, ValuesView
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np

from .arrays import Floats
from .errors import ArgumentError
from .keys import MAX_KEY_BYTES, Keys
from .keys_kernels import digits, longest


def canonical(key: object) -> bytes:
    """The bytes that identify a key.

    Text is UTF-8 and bytes are themselves. A whole number, of whatever type, is its decimal digits; any other
    float is its shortest exact spelling. Booleans are `true` and `false`, a UUID is its lower-case text,
    and a tuple or list is its parts through `join_fields`.

    >>> [canonical(key) for key in ("7", 7, 7.0, 0.5, True, ("eu", 7))]
    [b'7', b'7', b'7', b'0.5', b'true', b'eu|7']
    """
    match key:
        case str():
            try:
                return key.encode()
            except UnicodeEncodeError:
                raise ArgumentError("the key holds a lone surrogate, which is not Unicode text") from None
        case bytes() | bytearray() | memoryview():
            return bytes(key)
        case bool() | np.bool_():
            return b"true" if key else b"false"
        case int() | np.integer() if not isinstance(key, np.timedelta64):
            return _whole(int(key))
        case float() | np.floating() | Decimal():
            return _number(key)
        case UUID():
            return str(key).encode()
        case tuple() | list() if key:
            return join_fields(map(canonical, key))
        case None:
            raise ArgumentError("the key is null")
    raise ArgumentError(f"the type {type(key).__name__} cannot be a key: pass text, bytes or a number")


def join_fields(fields: Iterable[bytes]) -> bytes:
    r"""A key of several fields: joined by `|`, with `\` put before each `\` or `|` inside a field."""
    return b"|".join(field.replace(b"\\", b"\\\\").replace(b"|", b"\\|") for field in fields)


def _whole(number: int) -> bytes:
    if number.bit_length() > 4096:
        raise ArgumentError("the key is a number of over 4,096 bits")
    return b"%d" % number


def _number(number: float | np.floating | Decimal) -> bytes:
    if not math.isfinite(number):
        raise ArgumentError(f"the key is {number}, which is not a finite number")
    if number == int(number):
        return _whole(int(number))
    if isinstance(number, Decimal) and Decimal(repr(float(number))) != number:
        return format(number, "f").rstrip("0").encode()  # more digits than a float holds
    return str(float(str(number))).encode()  # through text, so that a 32-bit 0.1 is "0.1" too


def as_keys(keys: Any) -> Keys:
    """A list, NumPy, Arrow or pandas column as `Keys`, without a copy where its layout allows."""
    column = keys if isinstance(keys, Keys) else _convert(keys)
    if len(column.data) > MAX_KEY_BYTES and longest(column.starts, column.ends) > MAX_KEY_BYTES:
        lengths = column.lengths
        row = int(lengths.argmax())
        raise ArgumentError(f"keys[{row}]: {too_long(lengths[row])}")
    return column


def too_long(length: int) -> str:
    return f"the key has {length:,} bytes; the limit is {MAX_KEY_BYTES:,}"


def _convert(keys: Any) -> Keys:
    if len(shape := getattr(keys, "shape", ())) > 1:
        raise ArgumentError(f"keys must be one column, not a table or array of shape {shape}")
    if isinstance(keys, Mapping):  # or its counts would be passed over without a word
        raise ArgumentError("keys must be a column, not a mapping: pass its keys() and its values()")
    single = isinstance(keys, str | bytes | bytearray) or getattr(keys, "ndim", 1) == 0
    if single or not isinstance(keys, Iterable):
        raise ArgumentError(f"keys must be a column of keys, not one {type(keys).__name__}: put it in a list")
    if isinstance(keys, np.ndarray) and keys.dtype.kind in "iu" and not np.ma.is_masked(keys):
        signed = keys.dtype.kind == "i"
        return Keys(*digits(np.array(keys, np.int64 if signed else np.uint64).view(np.int64), signed))
    if _is_arrow(keys):
        return _from_arrow(keys)
    if isinstance(keys, np.ndarray) and keys.dtype.kind in "OUST":
        keys = keys.tolist()
    elif not hasattr(keys, "__len__"):
        keys = list(keys)
    column = _uniform(keys)
    return _one_by_one(keys) if column is None else _from_arrow(column)


def _is_arrow(column: Any) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(column, arrow.Array | arrow.ChunkedArray)


def _uniform(keys: Any) -> Any:
    """The keys as an Arrow column when all are text or all are integers, which Arrow converts in bulk."""
    if len(keys) < 64:
        return None
    import pyarrow as pa

    first = next(iter(keys))
    try:
        if isinstance(first, str):
            return pa.array(keys, pa.large_binary())
        if type(first) is int and pa.types.is_integer((column := pa.array(keys)).type):
            return column
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass  # mixed types or a bad key: `canonical` converts it, or names it
    return None


def _from_arrow(column: Any) -> Keys:
    import pyarrow as pa

    if column.null_count:
        raise ArgumentError(f"keys[{column.is_null().index(True).as_py()}]: the key is null")
    if isinstance(column, pa.ChunkedArray):
        if column.num_chunks != 1:
            return Keys.concat([_from_arrow(chunk) for chunk in column.chunks])
        column = column.chunk(0)
    kind = column.type
    if not len(column):
        return Keys.of_bytes([])
    if pa.types.is_dictionary(kind):
        return _from_arrow(column.dictionary_decode())
    if pa.types.is_integer(kind):
        return _convert(column.to_numpy())
    if pa.types.is_floating(kind):
        return _one_by_one(column.to_numpy())
    if kind in (pa.string_view(), pa.binary_view()):
        with suppress(pa.ArrowNotImplementedError):  # pyarrow 16 has views, and cannot cast them
            return _from_arrow(column.cast(pa.large_binary()))
    if kind not in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
        return _one_by_one(column.to_pylist())
    _, offsets, data = column.buffers()
    width = np.int32 if kind in (pa.string(), pa.binary()) else np.int64
    cuts = np.frombuffer(offsets, width, column.offset + len(column) + 1)[column.offset :]
    return Keys.of_offsets(np.frombuffer(data or b"", np.uint8), cuts.astype(np.int64))


def _one_by_one(keys: Iterable[object]) -> Keys:
    converted: list[bytes] = []
    try:
        converted.extend(map(canonical, keys))
    except ArgumentError as error:
        raise ArgumentError(f"keys[{len(converted)}]: {error}") from None
    return Keys.of_bytes(converted)


def as_values(values: Any, count: int) -> Floats | None:
    """A column of `count` finite numbers ≥ 0 as writable float64; None, meaning all ones, stays None."""
    if values is None:
        return None
    if hasattr(values, "__next__") or isinstance(values, ValuesView):
        values = list(values)
    given = _array(values)
    if given.shape != (count,):
        raise ArgumentError(
            f"values must be a column of {count:,} numbers, one a key; its shape is {given.shape}"
        )
    if given.dtype.kind not in "iufb":
        given = np.array([_value(value, row) for row, value in enumerate(values)])
    column: Floats = np.require(given, np.float64, ("C", "W", "A"))
    if count and not (column.min() >= 0 and column.max() < math.inf):
        row = int(np.argmin((column >= 0) & (column < math.inf)))
        raise ArgumentError(f"values[{row}] is {column[row]}; a value must be a finite number, 0 or more")
    return column


def _array(values: Any) -> Any:
    if np.ma.is_masked(values):
        return values.astype(np.float64).filled(math.nan)
    try:
        return np.asarray(values)
    except ValueError:
        raise ArgumentError("values must be a column of numbers") from None


def _value(value: Any, row: int) -> float:
    value = value.as_py() if hasattr(value, "as_py") else value
    if not isinstance(value, Real | Decimal) or isinstance(value, np.timedelta64):
        raise ArgumentError(f"values[{row}] is {value!r:.40}, which is not a number")
    try:
        return float(value)
    except OverflowError:
        return math.inf
