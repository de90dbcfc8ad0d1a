"""Flat records as JSON Lines, CSV, Parquet and Avro, and back."""

import io
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, BinaryIO, ClassVar, Literal

import orjson

from ....sketches.errors import FormatError
from ...model.clock import format_instant, parse_instant
from ..storage import record
from ..storage.container import SYNC_MARKER, Container
from ..storage.record import Row

Columns = Mapping[str, Literal["instant", "text", "number", "count", "flag"]]

_ROWS_AT_ONCE = 16_384
_INFINITIES = dict.fromkeys(("value", "lower", "upper", "certified_error"), math.inf)
# A spreadsheet takes a cell with such a start for a formula. Escaping ' too makes the escape reversible.
_FORMULA_STARTS = tuple("=+-@\t\r\n'")


class Encoding(ABC):
    """One file format for one kind of record."""

    terminator: ClassVar[bytes | None] = None
    """What every complete file ends with, if more records can be appended to one."""

    @abstractmethod
    def write(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        """Writes a whole file."""

    @abstractmethod
    def read(self, stream: BinaryIO, size: int) -> Iterator[Row]:
        """Reads what `write` wrote. Anything else raises a ValueError."""

    def encode(self, rows: Iterable[Row]) -> bytes:
        """A message, or a file that may grow. That of no rows is the header with which every other begins."""
        out = io.BytesIO()
        self._write_open_ended(out, rows)
        return out.getvalue()

    def _write_open_ended(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        self.write(stream, rows)


class JsonLines(Encoding):
    """JSON Lines.

    JSON has no infinity: such a number is null, and an infinite `value` also sets `overflow`.
    """

    terminator = b"\n"

    def write(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        for row in rows:
            explicit = {**row, "overflow": True} if math.isinf(row.get("value", 0)) else row
            stream.write(orjson.dumps(explicit, option=orjson.OPT_APPEND_NEWLINE))

    def read(self, stream: BinaryIO, size: int) -> Iterator[Row]:
        for line in stream:
            row = orjson.loads(line)
            if not isinstance(row, dict):
                raise FormatError("a line is not a JSON object")
            row.pop("overflow", None)
            yield row | {name: limit for name, limit in _INFINITIES.items() if row.get(name, 0) is None}


class Csv(Encoding):
    """CSV. Text is always quoted, so that an empty text differs from a null."""

    terminator = b"\n"

    def __init__(self, columns: Columns) -> None:
        self._columns: Columns = {
            name: "text" if kind == "instant" else kind for name, kind in columns.items()
        }
        self._texts = [name for name, kind in columns.items() if kind == "text"]

    def write(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        from pyarrow import csv

        stream.write(",".join(self._columns).encode() + b"\n")
        guarded = (row | {name: _guard(row.get(name)) for name in self._texts} for row in rows)
        for table in _tables(guarded, self._columns):
            csv.write_csv(table, stream, csv.WriteOptions(include_header=False))

    def read(self, stream: BinaryIO, size: int) -> Iterator[Row]:
        from pyarrow import csv

        conversion = csv.ConvertOptions(
            column_types=_arrow_schema(self._columns),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        )
        parsing = csv.ParseOptions(newlines_in_values=True)
        for batch in csv.open_csv(stream, csv.ReadOptions(use_threads=False), parsing, conversion):
            for row in batch.to_pylist():
                yield row | {name: row[name].removeprefix("'") for name in self._texts if row.get(name)}


class Parquet(Encoding):
    """Parquet, compressed with zstd."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    def write(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        from pyarrow import parquet

        with parquet.ParquetWriter(stream, _arrow_schema(self._columns), compression="zstd") as writer:
            for table in _tables(_convert_instants(rows, self._columns, parse_instant), self._columns):
                writer.write_table(table)

    def read(self, stream: BinaryIO, size: int) -> Iterator[Row]:
        from pyarrow import parquet

        plain = _arrow_schema(
            {name: "count" if kind == "instant" else kind for name, kind in self._columns.items()}
        )
        for batch in parquet.ParquetFile(stream).iter_batches(use_threads=False):
            yield from _convert_instants(batch.cast(plain).to_pylist(), self._columns, format_instant)


class Avro(Encoding):
    """An Avro container file of flat records."""

    terminator = SYNC_MARKER
    _TYPES: ClassVar[Mapping[str, Any]] = {
        "instant": {"type": "long", "logicalType": "timestamp-micros"},
        "text": "string",
        "number": "double",
        "count": "long",
        "flag": "boolean",
    }

    def __init__(self, name: str, columns: Columns) -> None:
        fields = [
            {"name": column, "type": ["null", self._TYPES[kind]], "default": None}
            for column, kind in columns.items()
        ]
        schema = {"type": "record", "name": f"freqsketch.{name}", "fields": fields}
        self._container = Container(schema, complete=True)
        self._columns = columns

    def write(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        self._container.write_whole(stream, _convert_instants(rows, self._columns, parse_instant))

    def _write_open_ended(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        self._container.write(stream, _convert_instants(rows, self._columns, parse_instant))

    def read(self, stream: BinaryIO, size: int) -> Iterator[Row]:
        rows = self._container.read(stream, size)
        return _convert_instants(
            rows, self._columns, lambda time: format_instant(parse_instant(time.isoformat()))
        )


class StoredSketches(Encoding):
    """An Avro container file of sketch records."""

    terminator = SYNC_MARKER

    def write(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        record.CONTAINER.write_whole(stream, rows)

    def _write_open_ended(self, stream: BinaryIO, rows: Iterable[Row]) -> None:
        record.CONTAINER.write(stream, rows)

    def read(self, stream: BinaryIO, size: int) -> Iterator[Row]:
        return record.read_rows(stream, size)


def flat_encodings(name: str, columns: Columns) -> dict[str, Encoding]:
    """Every format for records of these columns, by file suffix. The first is the default."""
    lines = JsonLines()
    tables = {".csv": Csv(columns), ".parquet": Parquet(columns), ".avro": Avro(name, columns)}
    return {".jsonl": lines, ".ndjson": lines, ".json": lines, **tables}


def _guard(text: str | None) -> str | None:
    return f"'{text}" if text and text.startswith(_FORMULA_STARTS) else text


def _convert_instants(rows: Iterable[Row], columns: Columns, convert: Any) -> Iterator[Row]:
    instants = [name for name, kind in columns.items() if kind == "instant"]
    for row in rows:
        yield row | {name: convert(row[name]) for name in instants if row[name] is not None}


def _arrow_schema(columns: Columns) -> Any:
    import pyarrow as pa

    types = {
        "instant": pa.timestamp("us", "UTC"),
        "text": pa.string(),
        "number": pa.float64(),
        "count": pa.int64(),
        "flag": pa.bool_(),
    }
    return pa.schema({name: types[kind] for name, kind in columns.items()})


def _tables(rows: Iterable[Row], columns: Columns) -> Iterator[Any]:
    import pyarrow as pa

    remaining = iter(rows)
    while some := list(islice(remaining, _ROWS_AT_ONCE)):
        yield pa.Table.from_pylist(some, _arrow_schema(columns))
