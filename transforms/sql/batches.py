"""From the arrays that `ARRAY_AGG` gathers to a sketch: the rules for nulls and bad values."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from ...sketches.arrays import Floats
from ...sketches.canonical import as_keys, canonical
from ...sketches.errors import ArgumentError
from ...sketches.keys import MAX_KEY_BYTES, Keys
from ...sketches.sketch import Sketch

# A sum that overflowed would fail the job at every restart. No count of events can add these up to that.
MAX_VALUE = 1e280
_NUMBER = int | float | Decimal
_KEY = str | bytes | bytearray | UUID | _NUMBER


def sketch_of(
    new_sketch: Callable[[], Sketch], keys: Sequence[Any], values: Sequence[Any] | None = None
) -> Sketch:
    """The sketch of the valid events. A wrong type or length is the query's mistake, and raises."""
    weights = None if values is None else _weights(values, len(keys))
    column, kept = _keys(keys)
    if weights is not None:
        weights = weights[kept]
        if not (valid := (weights >= 0) & (weights <= MAX_VALUE)).all():
            column, weights = Keys(column.data, column.starts[valid], column.ends[valid]), weights[valid]
    (sketch := new_sketch()).update(column, weights)
    return sketch


def _weights(values: Sequence[Any], count: int) -> Floats:
    """A null becomes NaN."""
    if len(values) != count:
        raise ArgumentError(
            f"there are {count:,} keys and {len(values):,} values: "
            "gather both with ARRAY_AGG, without DISTINCT or IGNORE NULLS"
        )
    first = next((value for value in values if value is not None), 0)
    if isinstance(first, bool) or not isinstance(first, _NUMBER):
        raise ArgumentError(f"values must be numbers, not {type(first).__name__}: use TRY_CAST(… AS DOUBLE)")
    return np.array(values, np.float64)


def _keys(keys: Sequence[Any]) -> tuple[Keys, Any]:
    """The valid keys, and an index of their rows."""
    rows: Any = slice(None)
    if None in keys:
        rows = np.flatnonzero([key is not None for key in keys])
        keys = [key for key in keys if key is not None]
    if not keys or isinstance(keys[0], _KEY):
        try:
            return as_keys(keys), rows
        except ArgumentError:
            pass  # a key is too long, or not finite
    spelt = list(map(_spelt, keys))
    valid = np.flatnonzero([key is not None and len(key) <= MAX_KEY_BYTES for key in spelt])
    return as_keys([spelt[row] for row in valid]), valid if isinstance(rows, slice) else rows[valid]


def _spelt(key: Any) -> bytes | None:
    is_row = isinstance(key, tuple) or hasattr(key, "get_row_kind")
    parts = tuple(key.values()) if isinstance(key, dict) else tuple(key) if is_row else (key,)
    for part in parts:
        if not isinstance(part, _KEY | None):
            raise ArgumentError(
                f"a key is text, bytes, a number, a boolean or a ROW of those, not {type(part).__name__}: "
                "use CAST(… AS STRING)"
            )
    if any(part is None or (isinstance(part, float) and not math.isfinite(part)) for part in parts):
        return None
    return canonical(parts if len(parts) > 1 else parts[0])
