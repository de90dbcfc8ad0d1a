"""The forms in which events reach `BuildSketchFn`, each read as one event or as columns."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import apache_beam as beam

from ...sketches.canonical import as_keys, as_values
from ...sketches.errors import ArgumentError, suggest
from ..model.batches import Batch
from .accumulators import SketchAccumulator

_NUMBER = int | float | Real | Decimal
_USE_FIELDS = "name its fields with `key` and `value`"


def add_element(accumulator: SketchAccumulator, element: Any) -> None:
    """Adds a key, a (key, value) pair, or columns of either."""
    if type(element) is str:
        accumulator.add_event(element, 1.0)
    elif isinstance(element, Batch):
        accumulator.add_columns(element.keys, element.values)
    elif isinstance(element, tuple):
        if len(element) != 2:
            pair = "a key of several fields goes inside a pair, as ((a, b), 1)"
            raise ArgumentError(
                f"a tuple must be a (key, value) pair, and this one has {len(element)} parts; "
                + (_USE_FIELDS if hasattr(element, "_fields") else pair)
            )
        if _is_column(element[0]):
            _add_columns(accumulator, *element)
        else:
            accumulator.add_event(element[0], _as_value(element[1]))
    elif isinstance(element, Mapping | beam.Row):
        raise ArgumentError(f"a {type(element).__name__} cannot be a key: {_USE_FIELDS}")
    elif (table := _table(element)) is not None:
        if len(table) not in (1, 2):
            raise ArgumentError(
                f"a table must have one column of keys, then at most one of values, not {len(table)}; "
                f"or {_USE_FIELDS}"
            )
        _add_columns(accumulator, *(column for _, column in table))
    elif _is_column(element):
        _refuse_pair_in_a_list(element)
        _add_columns(accumulator, element)
    else:
        accumulator.add_event(element, 1.0)


def events_in(element: Any, *, are_rows: bool) -> list[Any] | None:
    """An element of many events as elements of one each; None if it cannot be taken apart."""
    if (table := _table(element)) is not None:
        names, columns = [name for name, _ in table], [_listed(column) for _, column in table]
        if are_rows:
            return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    elif are_rows:
        return element if isinstance(element, list) else None
    elif isinstance(element, tuple) and len(element) == 2 and _is_column(element[0]):
        columns = [_listed(column) for column in element if _is_column(column)]
        if len(columns) == 1 and element[1] is not None:
            return None
    elif _is_column(element) and not isinstance(element, Mapping | beam.Row):
        columns = [_listed(element)]
        try:
            _refuse_pair_in_a_list(element)
        except ArgumentError:
            return None
    else:
        return None
    if len(columns) == 1:
        return [(key, 1) for key in columns[0]]
    is_even = len(columns) == 2 and len(columns[0]) == len(columns[1])
    return list(zip(*columns, strict=True)) if is_even else None


def _listed(column: Any) -> list[Any]:
    return list(column.to_pylist() if hasattr(column, "to_pylist") else column)


@dataclass(frozen=True)
class RowFields:
    """The fields of a row or table that hold its key and its value. `a.b` is a nested field."""

    key: tuple[str, ...]
    value: str | None

    @classmethod
    def parse(cls, key: str | Sequence[str] | None, value: str | None) -> "RowFields | None":
        if key is None:
            if value is not None:
                raise ArgumentError("`value` names a field of a row: name its key with `key` too")
            return None
        names = tuple(key) if isinstance(key, list | tuple) else (key,)
        if not names or not all(isinstance(name, str) for name in (*names, "" if value is None else value)):
            raise ArgumentError(
                f"`key` and `value` must be names of fields, not {key!r:.60} and {value!r:.60}"
            )
        return cls(tuple(map(str, names)), value)

    def add(self, accumulator: SketchAccumulator, element: Any) -> None:
        """Adds a row, a list of rows, or a table."""
        if (table := _table(element)) is not None:
            keys, values = self._of(dict(table))
            if isinstance(keys, tuple):
                keys = list(zip(*(as_keys(column).as_bytes() for column in keys), strict=True))
            _add_columns(accumulator, keys, values)
        elif isinstance(element, list):
            events = list(map(self._event, element))
            _add_columns(accumulator, [key for key, _ in events], [value for _, value in events])
        else:
            accumulator.add_event(*self._event(element))

    def _event(self, row: Any) -> tuple[Any, float]:
        key, value = self._of(row)
        return key, 1.0 if self.value is None else _as_value(value)

    def _of(self, row: Any) -> tuple[Any, Any]:
        parts = tuple(_field(row, name, "key") for name in self.key)
        value = None if self.value is None else _field(row, self.value, "value")
        return parts[0] if len(parts) == 1 else parts, value


def _field(row: Any, path: str, setting: str) -> Any:
    fields = fields_of(row)
    if fields is None:
        raise ArgumentError(f"`{setting}` names the field {path!r}, and {row!r:.60} is not a row")
    if path in fields:
        return fields[path]
    outer, dot, inner = path.partition(".")
    if dot and outer in fields:
        return _field(fields[outer], inner, setting)
    raise ArgumentError(f"a row has no `{setting}` field {path!r}{suggest(path, list(map(str, fields)))}")


def fields_of(row: Any) -> Mapping[Any, Any] | None:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    return getattr(row, "__dict__", None)  # a beam.Row or a dataclass


def _add_columns(accumulator: SketchAccumulator, keys: Any, values: Any = None) -> None:
    column = as_keys(keys)
    accumulator.add_columns(column, as_values(values, len(column)))


def _refuse_pair_in_a_list(keys: Any) -> None:
    """JSON turns the pair ("ann", 3) into a list, which would be read as two keys."""
    kinds = set(map(type, keys)) if isinstance(keys, list) else set()
    if any(issubclass(kind, _NUMBER) for kind in kinds) and any(
        issubclass(kind, str | bytes) for kind in kinds
    ):
        raise ArgumentError(
            f"a list is a column of keys, and {keys!r:.60} mixes text and numbers: "
            "make a (key, value) pair a tuple, or all the keys text"
        )


def _as_value(value: Any) -> float:
    try:
        if isinstance(value, _NUMBER) and 0 <= (number := float(value)) < math.inf:
            return number
    except OverflowError:
        pass
    raise ArgumentError(f"an event's value must be a finite number, 0 or more, not {value!r:.40}")


def _is_column(element: Any) -> bool:
    return not isinstance(element, str | bytes | bytearray | memoryview | tuple | dict) and hasattr(
        element, "__len__"
    )


def _table(element: Any) -> list[tuple[Any, Any]] | None:
    """The named columns of an Arrow or pandas table. None for anything else."""
    arrow, pandas = sys.modules.get("pyarrow"), sys.modules.get("pandas")
    if arrow and isinstance(element, arrow.Table | arrow.RecordBatch):
        return list(zip(element.schema.names, element.columns, strict=True))
    return list(element.items()) if pandas and isinstance(element, pandas.DataFrame) else None
