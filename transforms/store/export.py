"""The sample table as Parquet, in which any statistic is one SQL sum."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from ...sketches.arrays import Bools
from ...sketches.sample import Sample
from ..io import filesystem
from ..io.sinks.writer import writing
from ..model.records import Answerable

SCHEMA = pa.schema(
    {
        "window_start": pa.timestamp("us", "UTC"),
        "window_end": pa.timestamp("us", "UTC"),
        "group": pa.string(),
        "key": pa.string(),
        "frequency": pa.float64(),
        "weight": pa.float64(),
    },
    metadata={"freqsketch.version": "1"},
)
_ROWS_PER_GROUP = 1 << 17
_TABLES_PER_GROUP = 2000


class SampleExport:
    """A writer of sample tables to one Parquet file."""

    def __init__(self, writer: Any) -> None:
        self._writer = writer
        self._tables: list[Any] = []
        self._rows = 0

    def add(self, result: Answerable, sample: Sample, chosen: Bools | None) -> None:
        rows = sample.to_arrow()
        if chosen is not None:
            rows = rows.filter(chosen[sample.row_keys])
        labels = (*(result.window or (None, None)), result.group)
        constants = [
            pa.repeat(pa.scalar(label, SCHEMA.types[at]), len(rows)) for at, label in enumerate(labels)
        ]
        self._tables.append(pa.table([*constants, *rows.select(SCHEMA.names[3:]).columns], schema=SCHEMA))
        self._rows += len(rows)
        if self._rows >= _ROWS_PER_GROUP or len(self._tables) >= _TABLES_PER_GROUP:
            self.flush()

    def flush(self) -> None:
        if self._rows:
            self._writer.write_table(pa.concat_tables(self._tables))
        self._tables, self._rows = [], 0


@contextlib.contextmanager
def export_samples(path: str) -> Iterator[SampleExport]:
    """The file appears when the block ends without an error."""
    with (
        writing("samples", path),
        filesystem.write_whole(path) as stream,
        parquet.ParquetWriter(stream, SCHEMA, compression="zstd") as writer,
    ):
        export = SampleExport(writer)
        yield export
        export.flush()
