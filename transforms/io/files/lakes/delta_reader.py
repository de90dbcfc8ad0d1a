"""A Delta table's Parquet file, read by the table's columns and without its deleted rows."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from .....sketches.arrays import Bytes
from .....sketches.errors import ArgumentError
from ....model.events import Decoded
from ...decoders.fields import Constant, Fields
from ...decoders.names import find_column
from ...decoders.paths import hint
from ...decoders.tables import TableDecoder, find_route, follow, leaf_names
from ..parquet.batches import opened
from ..parquet.reader import ParquetReader
from ..streams import File
from .delta import DeltaFile
from .partitions import folder_values

_PHYSICAL_NAME = b"delta.columnMapping.physicalName"


@dataclass(frozen=True)
class DeltaReader(ParquetReader):
    """A reader of one live file. `stored` gives each field's path in the file, and `deleted` is the log's."""

    stored: tuple[tuple[str, str], ...] = ()
    deleted: bytes = b""

    @classmethod
    def of(cls, file: File, fields: Fields, entry: DeltaFile) -> DeltaReader:
        if not fields.has_key:
            raise ArgumentError(f"{entry.table} is a Delta table: name a field with `key`")
        with opened(file) as parquet:
            own = pa.struct(parquet.schema_arrow)
        above = folder_values(entry.table, "")
        constants, stored = [], {}
        for path in fields.used_paths:
            column, physical = _resolve(path, entry)
            if column and column in entry.partition:
                value = entry.times.instant(
                    entry.uri, physical or column, entry.partition[column], fields.timezone
                )
                constants.append(Constant(path, value))
            elif physical is None:
                if (at := find_column(path, list(above), entry.table)) is None:
                    names = hint(path, (*leaf_names(entry.schema), *above))
                    raise ArgumentError(f"the Delta table {entry.table} has no column {path!r}: {names}")
                constants.append(Constant(path, list(above.values())[at]))
            elif (spelt := _as_stored(physical, own)) is None:  # it was added to the table later
                constants.append(Constant(path, pa.scalar(None)))
            else:
                stored[path] = spelt
        reader = ParquetReader.examine(file, replace(fields, constants=tuple(constants)), stored.values())
        instants = tuple(path for path, physical in stored.items() if physical in reader.instants)
        own_parts: dict[str, Any] = {
            "instants": instants,
            "stored": tuple(stored.items()),
            "deleted": entry.deleted,
        }
        return cls(**{**vars(reader), **own_parts})

    @cached_property
    def _bits(self) -> Bytes:
        return np.frombuffer(zlib.decompress(self.deleted), np.uint8)

    def _decode(self, batch: pa.RecordBatch, before: int, position: int, decoder: TableDecoder) -> Decoded:
        positions = np.arange(position, position + len(batch))
        if self.deleted:
            first = before + position - 1
            bits = np.unpackbits(self._bits[first // 8 : (first + len(batch)) // 8 + 1])
            kept = np.pad(bits[first % 8 :], (0, len(batch)))[: len(batch)] == 0
            batch, positions = batch.filter(kept) if batch.num_columns else batch, positions[kept]
        kind = pa.struct(batch.schema)
        columns = {path: follow(batch, find_route(kind, physical) or []) for path, physical in self.stored}
        return decoder.decode(pa.record_batch(columns), positions, self.file.name)


def _resolve(path: str, entry: DeltaFile) -> tuple[str | None, str | None]:
    """The table's column that `path` starts with, and the whole path as the files have it."""
    parts, kind = path.split("."), pa.struct(entry.schema)
    for length in range(len(parts), 0, -1):
        if (at := find_column(".".join(parts[:length]), entry.schema.names, entry.table)) is None:
            continue
        column = entry.schema.names[at]
        if (route := find_route(kind, ".".join([column, *parts[length:]]))) is None:
            break
        names = []
        for turn in route:
            field = kind.field(turn) if isinstance(turn, int) else kind.item_field.with_name(turn)
            names.append((field.metadata or {}).get(_PHYSICAL_NAME, field.name.encode()).decode())
            kind = field.type
        return column, ".".join(names)
    return None, None


def _as_stored(physical: str, own: pa.StructType) -> str | None:
    """The path as this file spells it, if it has it. Delta ignores case in names."""
    if find_route(own, physical) is not None:
        return physical
    alike = [name for name in leaf_names(own) if name.casefold() == physical.casefold()]
    return alike[0] if alike else None
