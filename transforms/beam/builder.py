"""A sketch with a waiting room, so that single events and small batches reach it in bulk."""

import math
import sys
from array import array
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ...sketches.arrays import Floats
from ...sketches.canonical import as_keys, as_values, canonical
from ...sketches.errors import ArgumentError
from ...sketches.keys import MAX_KEY_BYTES, Keys
from ...sketches.sketch import Sketch
from ...sketches.snapshot import restore, snapshot
from ..model.batches import Batch

_BULK = 4096  # an update's fixed cost is small beside this many events
_ONE = array("d", [1.0])
_OWN_BYTES = 600


class Builder:
    """The accumulator of every CombineFn that builds a sketch.

    Args:
        sketch: the sketch to add to, or a function that makes it. That is called only when it must be, since
            a few waiting events take less memory than any sketch.
    """

    __slots__ = ("_keys", "_lengths", "_sketch", "_values")

    def __init__(self, sketch: Sketch | Callable[[], Sketch]) -> None:
        self._sketch = sketch
        self._keys, self._lengths, self._values = bytearray(), array("q"), array("d")

    @classmethod
    def restored(cls, state: bytes) -> "Builder":
        """From a sketch's snapshot."""
        return cls(restore(state))

    def __reduce__(self) -> tuple[Any, ...]:
        # Under `--runtime_type_check` Beam ignores a CombineFn's coder, and pickles its accumulators.
        return Builder.restored, (snapshot(self.sketch),)

    @property
    def sketch(self) -> Sketch:
        """The sketch of all that was added. It is the builder's own, not a copy."""
        self._flush()
        return self._made()

    @property
    def nbytes(self) -> int:
        held = 0 if callable(self._sketch) else self._sketch.nbytes
        return held + _OWN_BYTES + len(self._keys) + 16 * len(self._lengths)

    def resume(self, new_sketch: Callable[[], Sketch]) -> None:
        """Call before adding to a decoded builder: advice is too large to travel with it."""
        if getattr(self._sketch, "needs_advice", False):
            self._made().merge(new_sketch())

    def add(self, element: Any) -> None:
        """Adds a key, a (key, value) pair, or columns of either."""
        if type(element) is str:
            self._add_event(element, 1.0)
        elif isinstance(element, Batch):
            self.add_columns(element.keys, element.values)
        elif isinstance(element, tuple):
            if len(element) != 2:
                raise ArgumentError(
                    f"a tuple must be a (key, value) pair, and this one has {len(element)} parts; "
                    "a key of several fields goes inside a pair, as ((a, b), 1)"
                )
            if _is_column(element[0]):
                self._add_unchecked(*element)
            else:
                self._add_event(element[0], _as_value(element[1]))
        elif (table := _table_columns(element)) is not None:
            self._add_unchecked(*table)
        elif _is_column(element):
            self._add_unchecked(element)
        else:
            self._add_event(element, 1.0)

    def add_columns(self, keys: Keys, values: Floats | None) -> None:
        if len(keys) >= _BULK:
            self._made().update(keys, values)
        elif len(keys):
            if (keys.starts[1:] != keys.ends[:-1]).any():
                keys = keys.packed()
            self._keys += keys.data[keys.starts[0] : keys.ends[-1]].tobytes()
            self._lengths.frombytes(keys.lengths.tobytes())
            self._values += _ONE * len(keys) if values is None else array("d", values.tobytes())
            self._flush(_BULK)

    def merge(self, other: "Builder") -> None:
        """Adds all that `other` holds, and leaves it as it was."""
        if not callable(other._sketch):
            self._made().merge(other._sketch)
        elif other._lengths:
            self.resume(other._sketch)
        self._keys += other._keys
        self._lengths += other._lengths
        self._values += other._values
        self._flush(_BULK)

    def _made(self) -> Sketch:
        if callable(self._sketch):
            self._sketch = self._sketch()
        return self._sketch

    def _flush(self, least: int = 1) -> None:
        if len(self._lengths) >= least:
            lengths = np.array(self._lengths, np.int64)
            ends = lengths.cumsum()
            keys = Keys(np.frombuffer(bytes(self._keys), np.uint8), ends - lengths, ends)
            all_ones = self._values.tobytes() == (_ONE * len(keys)).tobytes()
            self._made().update(keys, None if all_ones else np.array(self._values))
            self._keys, self._lengths, self._values = bytearray(), array("q"), array("d")

    def _add_event(self, key: object, value: float) -> None:
        spelt = canonical(key)
        if len(spelt) > MAX_KEY_BYTES:
            raise ArgumentError(f"a key has {len(spelt):,} bytes; the limit is {MAX_KEY_BYTES:,}")
        self._keys += spelt
        self._lengths.append(len(spelt))
        self._values.append(value)
        self._flush(_BULK)

    def _add_unchecked(self, keys: Any, values: Any = None) -> None:
        column = as_keys(keys)
        self.add_columns(column, as_values(values, len(column)))


def _as_value(value: Any) -> float:
    try:
        if isinstance(value, int | float | Real | Decimal) and 0 <= (number := float(value)) < math.inf:
            return number
    except OverflowError:
        pass
    raise ArgumentError(f"an event's value must be a finite number, 0 or more, not {value!r:.40}")


def _is_column(element: Any) -> bool:
    return not isinstance(element, str | bytes | bytearray | memoryview | tuple | dict) and hasattr(
        element, "__len__"
    )


def _table_columns(element: Any) -> list[Any] | None:
    """The keys, and the values if there are any, of an Arrow or pandas table. None for anything else."""
    arrow, pandas = sys.modules.get("pyarrow"), sys.modules.get("pandas")
    if arrow and isinstance(element, arrow.Table | arrow.RecordBatch):
        columns = list(element.columns)
    elif pandas and isinstance(element, pandas.DataFrame):
        columns = [column for _, column in element.items()]
    else:
        return None
    if len(columns) not in (1, 2):
        raise ArgumentError(
            f"a table must have one column of keys, then at most one of values, not {len(columns)}"
        )
    return columns
