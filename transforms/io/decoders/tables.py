"""Decode Arrow record batches, as Parquet and CSV files give them."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....sketches.arrays import Ints
from ....sketches.errors import ArgumentError
from ...model.events import Decoded
from . import tags
from .arrow_columns import from_arrow
from .assembly import Assembler
from .columns import Column
from .expressions.kinds import Typing
from .failures import Failures
from .fields import MESSAGE_KEY, WHOLE_MESSAGE, Fields
from .lists import Layout, PathReader, Read, reaches
from .nesting import RecordLists, describe_absence
from .paths import Hint, hint, list_names, steps
from .placing import placed
from .rules.doubts import NO_WARNINGS, Warned
from .scanner import Wanted

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


class TableDecoder(Assembler):
    """A decoder of Arrow batches, whose fields are columns, or lie in their structs, maps and lists."""

    refuses_doubt = True

    def __init__(
        self, fields: Fields, instants: Collection[str] | None = None, *, warned: Warned = NO_WARNINGS
    ) -> None:
        """A format that has types gives `instants`: the paths whose timestamps are UTC, but name no zone."""
        super().__init__(fields, Typing.NONE if instants is None else Typing.SCHEMA, warned)
        self._instants = instants or ()
        self._paths = [path for path in fields.paths if path not in fields.parent_paths]
        self._planned: tuple[pa.Schema, RecordLists[Any] | None, PathReader[Any]] | None = None

    def decode(self, batch: pa.RecordBatch, positions: Ints, origin: str) -> Decoded:
        if self._planned is None or self._planned[0] != batch.schema:
            self._planned = batch.schema, *self.plan(batch.schema)
        _, lists, reader = self._planned
        columns: dict[str, Column] = {}
        failures, positions = Failures(), np.asarray(positions, np.int64)
        if lists:
            items, places, owners, failures, columns = lists.split(batch, failures)
            batch = items.take(pa.array(places, mask=places < 0))
        columns |= zip(self._paths, reader.read(batch, failures), strict=True)
        for path in columns.keys() & self._instants:
            kinds = columns[path].cells[0]
            kinds[kinds == tags.WALL_TIME] = tags.INSTANT
        if not lists:
            return self._assemble(columns, failures, positions, origin)
        decoded = self._assemble(columns, failures, np.arange(len(owners)), origin)
        return placed(decoded, owners, positions[owners], "row")

    def plan(self, schema: pa.Schema) -> tuple[RecordLists[Any] | None, PathReader[Any]]:
        """The lists of the records, and the reader of their fields. It refuses a path that leads nowhere."""
        fields, table = self.fields, _ArrowLayout(pa.struct(schema))
        lists = None if fields.records is None else RecordLists(table, fields)
        layout = lists.item if lists else table
        if missing := next((path for path in self._paths if not reaches(layout, path)), None):
            names = list_names(layout.names())
            if missing == WHOLE_MESSAGE and not fields.has_key:
                raise ArgumentError(f"name the column to count with `key`: {names}")
            if missing == MESSAGE_KEY:
                raise ArgumentError(f"{MESSAGE_KEY} is a Kafka message's key, and a file has none: {names}")
            instead = describe_absence(layout, missing, fields.records_path)
            raise ArgumentError(f"{fields.describe(missing)} does not exist: {instead}")
        return lists, PathReader(layout, Wanted.of("value", {path: path for path in self._paths}, fields))


@dataclass(frozen=True)
class _ArrowLayout(Layout[Any]):
    """An Arrow type. Its values are an array, or a table's batch."""

    kind: pa.DataType

    def _route(self, path: str | None) -> list[Any] | None:
        if (route := find_route(self.kind, path)) is None and path == WHOLE_MESSAGE:
            return [] if not pa.types.is_struct(self.kind) else [0] if self.kind.num_fields == 1 else None
        return route

    def _type_at(self, path: str | None) -> pa.DataType | None:
        if (route := self._route(path)) is None:
            return None
        kind = self.kind
        for turn in route:
            kind = kind.field(turn).type if isinstance(turn, int) else kind.item_type
        return kind

    def has(self, path: str | None) -> bool:
        return self._route(path) is not None

    def members(self, path: str | None) -> Collection[str]:
        kind = self._type_at(path)
        return [member.name for member in kind] if isinstance(kind, pa.StructType) else ()

    def item(self, path: str | None) -> "_ArrowLayout | None":
        kind = self._type_at(path)
        is_list = isinstance(kind, _LISTS) and not pa.types.is_map(kind)
        return _ArrowLayout(kind.value_type) if kind is not None and is_list else None

    def names(self) -> tuple[str, ...]:
        return tuple(leaf_names(self.kind)) if pa.types.is_struct(self.kind) else ()

    def describe(self, path: str) -> Hint:
        return hint(path, self.names(), not any(self.item(name) for name, _ in steps(path)))

    def reader(self, wanted: Wanted) -> Read[Any]:
        routes = [self._route(path) or [] for path in wanted.paths]
        return lambda batch, _: [_column(batch, route) for route in routes]

    def items(
        self, batch: Any, path: str | None, lists: Column, at_once: bool = False
    ) -> Iterator[tuple[Any, Ints]]:
        array = follow(batch, self._route(path) or [])
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        yield pc.list_flatten(array), np.repeat(np.arange(len(array)), lengths)


def _column(values: pa.RecordBatch | pa.Array, route: list[Any]) -> Column:
    """A map's absent struct or list is missing, not null, since a shorter key may lead into another."""
    column = from_arrow(array := follow(values, route))
    if route and isinstance(route[-1], str) and pa.types.is_nested(array.type):
        column.cells[0, column.cells[0] == tags.NULL] = tags.MISSING
    return column


def follow(values: pa.RecordBatch | pa.Array, route: list[Any]) -> pa.Array:
    """The column, member or entry that a route leads to."""
    for turn in route:
        if isinstance(values, pa.RecordBatch):
            values = values.column(turn)
        elif isinstance(turn, int):
            values = pc.struct_field(values, [turn])
        else:
            values = pc.map_lookup(values, _map_key(turn, values.type.key_type), "last")
    return values


def _map_key(text: str, kind: pa.DataType) -> pa.Scalar | None:
    """The key that `text` spells, if a map may have it."""
    if kind in (pa.string(), pa.large_string(), pa.binary()):
        return pa.scalar(text, kind)
    if pa.types.is_integer(kind) and re.fullmatch("0|-?[1-9][0-9]{0,19}", text):
        with suppress(OverflowError, pa.ArrowInvalid):
            return pa.scalar(int(text), kind)
    return None


def find_route(kind: pa.DataType, path: str | None) -> list[Any] | None:
    """The indices into structs and the keys into maps that `path` means, if it means any."""
    if path is None:
        return []
    if pa.types.is_struct(kind):
        for name, rest in steps(path):
            for index in reversed(kind.get_all_field_indices(name)):
                if (route := find_route(kind.field(index).type, rest)) is not None:
                    return [index, *route]
    elif pa.types.is_map(kind):
        # Which keys a map has is not known from its type, so go as deep as its items allow.
        for name, rest in reversed(list(steps(path))):
            if (
                _map_key(name, kind.key_type) is not None
                and (route := find_route(kind.item_type, rest)) is not None
            ):
                return [name, *route]
    return None


def leaf_names(children: Iterable[pa.Field], prefix: str = "") -> Iterator[str]:
    for child in children:
        if pa.types.is_struct(child.type):
            yield from leaf_names(child.type, f"{prefix}{child.name}.")
        else:
            yield prefix + child.name
