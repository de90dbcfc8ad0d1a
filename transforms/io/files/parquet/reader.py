"""Parquet files, by row group and only in the columns that are needed."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from .....sketches.errors import ArgumentError, suggest
from ....model.errors import SourceError
from ....model.events import Decoded
from ...decoders.fields import Fields
from ...decoders.names import find_column, list_columns
from ...decoders.paths import PARENT, steps
from ...decoders.tables import TableDecoder
from ...limits import PIECE_ROWS
from ..reader import MAX_SPLITS, Reader
from ..streams import File
from .batches import RowGroups, opened

MAGIC = b"PAR1"

_ITEM = re.compile(
    r"\.(?:key_value|map)\.value|\.(?:list\.(?:element|item)|bag\.array_element|array)(?:\.[Vv]alue)?"
)
_SAMPLE_ROWS = 1000
_ROW_COST = 16
"""What a row counts for, in bytes, when sizing splits: well-compressed rows still take time."""


@dataclass(frozen=True)
class ParquetReader(Reader):
    """A reader of one Parquet file.

    Borders are numbers of row groups.

    `columns` maps the names that the fields use to the file's own, `selection` names the columns
    and struct members to read, and `leaves` numbers their chunks. `instants` are the fields stored as
    INT96, in which Spark and Hive keep UTC.
    """

    columns: tuple[tuple[str, str], ...]
    selection: tuple[str, ...]
    leaves: tuple[int, ...]
    rows_before: tuple[int, ...]
    instants: tuple[str, ...]

    @classmethod
    def examine(cls, file: File, fields: Fields, stored: Iterable[str] | None = None) -> ParquetReader:
        """`stored` are the paths to read, if the file does not name them as `fields` does."""
        with opened(file) as parquet:
            schema, metadata = parquet.schema_arrow, parquet.metadata
            paths = [metadata.schema.column(leaf).path for leaf in range(metadata.num_columns)]
            int96 = [
                path
                for leaf, path in enumerate(paths)
                if metadata.schema.column(leaf).physical_type == "INT96"
            ]
            rows = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
            if sum(rows) != metadata.num_rows or min(rows, default=0) < 0:
                raise ValueError(
                    f"its row groups have {sum(rows):,} rows, and it claims {metadata.num_rows:,}"
                )
        names, columns, selection, instants = schema.names, {}, set(), []
        for field in _stored_paths(fields, names, file.name) if stored is None else stored:
            used, own = _top_column(field, names, file.name)
            columns[used] = own
            member = own + field.removeprefix(used)
            whole = member if fields.records is None else own  # parents' fields lie beside the records
            parts = (whole, whole.partition("[")[0])
            selection.add(
                next((part for part in parts if any(_is_within(path, part) for path in paths)), own)
            )
            if any(_may_lead_to(member, path) for path in int96):
                instants.append(field)
        if fields.records is not None and any(_is_within(path, own) for path in int96 for own in selection):
            instants = list(fields.paths)  # a writer of INT96 has no other kind of timestamp
        if fields.records is not None:  # advice needs the columns that will not be read, too
            spelt = [schema.field(own).with_name(used) for used, own in columns.items() if used != own]
            TableDecoder(fields, ()).plan(pa.schema([*schema, *spelt]))
        leaves = [leaf for leaf, path in enumerate(paths) if any(_is_within(path, s) for s in selection)]
        rows_before = tuple(itertools.accumulate(rows, initial=0))
        return cls(
            file,
            fields,
            tuple(columns.items()),
            tuple(sorted(selection)),
            tuple(leaves),
            rows_before,
            tuple(instants),
        )

    def sample(self) -> tuple[list[Decoded], Self]:
        decoder = TableDecoder(self.fields, self.instants, warned=self.warned)
        with contextlib.closing(self._batches(0, len(self.rows_before) - 1, _SAMPLE_ROWS)) as batches:
            return [
                self._decode(batch, 0, 1, decoder) for batch in itertools.islice(batches, 1)
            ], self._settled_by(decoder)

    def borders(self, split_bytes: int) -> list[int]:
        groups = len(self.rows_before) - 1
        rows = max(split_bytes // _ROW_COST, self.rows_before[-1] // MAX_SPLITS)
        borders = [0]
        for group in range(1, groups):
            if self.count(borders[-1], group) >= rows:
                borders.append(group)
        return [*borders, groups]

    def read(self, start: int, end: int) -> Iterator[Decoded]:
        decoder = TableDecoder(self.fields, self.instants, warned=self.warned)
        position = 1
        for batch in self._batches(start, end, PIECE_ROWS):
            yield self._decode(batch, self.rows_before[start], position, decoder)
            position += len(batch)
        if position - 1 != self.count(start, end):
            raise SourceError(
                f"{self.file.name} is damaged or has changed: row groups {start + 1} to {end} gave "
                f"{position - 1:,} of {self.count(start, end):,} rows"
            )

    def count(self, start: int, end: int) -> int:
        return self.rows_before[end] - self.rows_before[start]

    def stored_bytes(self, start: int, end: int) -> int:
        if not (rows := self.rows_before[-1]):
            return self.file.size
        return (
            self.file.size * self.rows_before[end] // rows - self.file.size * self.rows_before[start] // rows
        )

    def _decode(self, batch: pa.RecordBatch, before: int, position: int, decoder: TableDecoder) -> Decoded:
        """The batch starts at `position` of a split, which has so many of the file's rows `before` it."""
        named = pa.record_batch({used: batch.column(own) for used, own in self.columns})
        return decoder.decode(named, np.arange(position, position + len(batch)), self.file.name)

    def _batches(self, start: int, end: int, most_rows: int) -> Generator[pa.RecordBatch, None, None]:
        with opened(self.file) as parquet:
            row_groups = RowGroups(self.file, parquet, self.selection, self.leaves)
            groups = [group for group in range(start, end) if self.count(group, group + 1)]
            # Small row groups are read together, since each batch has a fixed cost downstream.
            while groups:
                run = [groups.pop(0)]
                while groups and self.count(run[0], groups[0]) < most_rows:
                    run.append(groups.pop(0))
                yield from row_groups.batches(run, most_rows)


def _is_within(path: str, column: str) -> bool:
    return path == column or path.startswith(f"{column}.")


def _may_lead_to(field: str, leaf: str) -> bool:
    """Whether `field` names this leaf, given that all of a map's or a list's items have one leaf."""
    return bool(re.fullmatch(r"[.\[].+".join(map(re.escape, _ITEM.split(leaf))), field))


def _stored_paths(fields: Fields, names: list[str], origin: str) -> Iterable[str]:
    """The fields to read; or the array of records, and those of its parents' fields that may be columns."""
    if fields.records is None:
        return fields.paths
    outside = [path.removeprefix(PARENT) for path in fields.parent_paths]
    columns = (
        path
        for path in outside
        if any(find_column(name, names, origin) is not None for name, _ in steps(path))
    )
    return fields.records_path or fields.records, *columns


def _top_column(field: str, names: list[str], origin: str) -> tuple[str, str]:
    """The top-level column that holds `field`: as the field spells it, and as the file does."""
    for used, _ in steps(field):
        if (column := find_column(used, names, origin)) is not None:
            return used, names[column]
    raise ArgumentError(
        f"{origin} has no column {field!r}: it has {list_columns(names)}{suggest(field, names)}"
    )
