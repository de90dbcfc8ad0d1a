"""Decode Arrow record batches, as Parquet and CSV files give them."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....sketches.arrays import Ints
from ....sketches.errors import ArgumentError
from ...model.events import Decoded
from .arrow_columns import from_arrow
from .assembly import Assembler
from .expressions.kinds import Typing
from .failures import Failures
from .fields import MESSAGE_KEY, WHOLE_MESSAGE, Fields
from .paths import hint, list_names, steps


class TableDecoder(Assembler):
    """A decoder of Arrow batches, whose fields are columns, members of structs or entries of maps."""

    refuses_doubt = True

    def __init__(self, fields: Fields, instants: Collection[str] | None = None) -> None:
        """A format that has types gives `instants`: the paths whose timestamps are UTC, but name no zone."""
        if fields.records is not None:
            raise ArgumentError("`records` names an array in JSON; in CSV and Parquet, each row is a record")
        super().__init__(fields, Typing.NONE if instants is None else Typing.SCHEMA)
        self._instants = instants or ()

    def decode(self, batch: pa.RecordBatch, positions: Ints, origin: str) -> Decoded:
        columns = {}
        for path, route in _routes(self.fields, batch.schema).items():
            array = follow(batch, route)
            if path in self._instants and pa.types.is_timestamp(array.type):
                array = array.view(pa.timestamp(array.type.unit, "UTC"))
            columns[path] = from_arrow(array)
        return self._assemble(columns, Failures(), np.asarray(positions, np.int64), origin)


def follow(batch: pa.RecordBatch, route: list[Any]) -> pa.Array:
    """The column, member or entry that a route leads to."""
    array = batch.column(route[0])
    for turn in route[1:]:
        if isinstance(turn, int):
            array = pc.struct_field(array, [turn])
        else:
            array = pc.map_lookup(array, pa.scalar(turn, array.type.key_type), "last")
    return array


def _routes(fields: Fields, schema: pa.Schema) -> dict[str, list[Any]]:
    """For each path: its column's index, then indices into structs and keys into maps."""
    routes = {}
    for path in fields.paths:
        route = find_route(pa.struct(schema), path)
        if route is None and path == WHOLE_MESSAGE and len(schema) == 1:
            route = [0]
        if route is None:
            names = tuple(leaf_names(schema))
            if path == WHOLE_MESSAGE and not fields.has_key:
                raise ArgumentError(f"name the column to count with `key`: {list_names(names)}")
            if path == MESSAGE_KEY:
                raise ArgumentError(
                    f"{MESSAGE_KEY} is a Kafka message's key, and a file has none: {list_names(names)}"
                )
            raise ArgumentError(f"{fields.describe(path)} does not exist: {hint(path, names)}")
        routes[path] = route
    return routes


def find_route(kind: pa.DataType, path: str | None) -> list[Any] | None:
    """The indices into structs and the keys into maps that `path` means, if it means any."""
    if path is None:
        return []
    if pa.types.is_struct(kind):
        for name, rest in steps(path):
            for index in reversed(kind.get_all_field_indices(name)):
                if (route := find_route(kind.field(index).type, rest)) is not None:
                    return [index, *route]
    elif pa.types.is_map(kind) and kind.key_type in (pa.string(), pa.large_string(), pa.binary()):
        # Which keys a map has is not known from its type, so go as deep as its items allow.
        for name, rest in reversed(list(steps(path))):
            if (route := find_route(kind.item_type, rest)) is not None:
                return [name, *route]
    return None


def leaf_names(children: Iterable[pa.Field], prefix: str = "") -> Iterator[str]:
    for child in children:
        if pa.types.is_struct(child.type):
            yield from leaf_names(child.type, f"{prefix}{child.name}.")
        else:
            yield prefix + child.name
