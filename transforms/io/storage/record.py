"""The stored record: a sketch's bytes with its window, group and sources."""

import io
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, cast

import fastavro
import orjson

from ....sketches.errors import FormatError
from ....sketches.stored import from_bytes
from ...model.amendments import LateRange, amended_source, late_range
from ...model.clock import format_instant
from ...model.coverage import encode
from ...model.records import WindowSketch
from ...model.windows import Window
from .container import Container

Row = dict[str, Any]

VERSION = 1
RETRACTED = encode([])
"""The coverage of a retraction, which tells it from the sketch of an empty input."""
_LABELS = [
    {"name": "version", "type": "int"},
    {"name": "window_start", "type": ["null", "long"]},
    {"name": "window_end", "type": ["null", "long"]},
    {"name": "group", "type": ["null", "string"]},
    {"name": "sources", "type": {"type": "array", "items": "string"}},
    {"name": "merged_by", "type": ["null", "string"]},
    {"name": "final", "type": "boolean"},
    {"name": "events", "type": "long"},
    {"name": "rejected", "type": "long"},
    {"name": "late", "type": "long"},
]
SCHEMA = {
    "type": "record",
    "name": "freqsketch.WindowSketch",
    "fields": [
        *_LABELS,
        {"name": "checksum", "type": "long"},
        {"name": "sketch", "type": "bytes"},
        *({"name": name, "type": ["null", "bytes"], "default": None} for name in ("coverage", "settled")),
    ],
}
CONTAINER = Container(SCHEMA)
_ROW_SCHEMA = fastavro.parse_schema(SCHEMA)
_LABELS_SCHEMA = fastavro.parse_schema({"type": "record", "name": "Labels", "fields": _LABELS})


class Revision(NamedTuple):
    """A result's version: of two for the same window, the greater supersedes the other."""

    closed: bool
    """Whether it is a run's final result. A merge's is not closed: more records may yet be added to it."""
    records: int
    final: bool
    checksum: int = 0
    """Of a merge's final sketch, whose events can be exchanged for as many others. It implies no order."""


def to_row(record: WindowSketch) -> Row:
    start, end = record.window or (None, None)
    row = {
        "version": VERSION,
        "window_start": start,
        "window_end": end,
        "group": record.group,
        "sources": list(record.sources),
        "merged_by": record.merged_by,
        "final": record.final,
        "events": record.sketch.events,
        "rejected": record.rejected,
        "late": record.late,
    }
    return relabelled(row, sketch=record.sketch.to_bytes(), coverage=record.coverage, settled=record.settled)


def relabelled(row: Row, **changes: Any) -> Row:
    changed = row | changes
    return changed | {"checksum": _checksum(changed)}


def retraction_of(row: Row, empty: bytes) -> Row:
    """What supersedes a record, given the stored form of a sketch without events."""
    nothing = {"events": 0, "rejected": 0, "late": 0, "settled": None}
    return relabelled(row, **nothing, final=True, sketch=empty, coverage=RETRACTED)


def nested(row: Row) -> bytes:
    """A record as the `settled` of another."""
    out = io.BytesIO()
    fastavro.schemaless_writer(out, _ROW_SCHEMA, row)
    return out.getvalue()


def settled_of(row: Row) -> Row | None:
    if row["settled"] is None:
        return None
    try:
        inner = cast(Row, fastavro.schemaless_reader(io.BytesIO(row["settled"]), _ROW_SCHEMA, None))
        if _is_intact(inner):
            return inner
    except (EOFError, IndexError, OverflowError, ValueError):
        pass
    raise FormatError("it is altered: a record's `settled` cannot be read")


def from_row(row: Row) -> WindowSketch:
    return WindowSketch(
        from_bytes(row["sketch"]),
        window_of(row),
        row["group"],
        tuple(row["sources"]),
        row["final"],
        row["rejected"],
        row["late"],
        row["merged_by"],
        row["coverage"],
        row["settled"],
    )


def read_rows(stream: BinaryIO, size: int) -> Iterator[Row]:
    """The checked records of a file or message. Their sketches are checked when they are decoded."""
    for row in CONTAINER.read(stream, size):
        if row["version"] != VERSION:
            raise FormatError(f"it has format version {row['version']!r:.20}; this release reads {VERSION}")
        if not _is_intact(row):
            raise FormatError("it is altered: a record's checksum does not match")
        yield row


def window_of(row: Row) -> Window | None:
    return None if row["window_start"] is None else Window(row["window_start"], row["window_end"])


def writer_of(row: Row) -> tuple[str, ...]:
    return ("run", *row["sources"]) if row["merged_by"] is None else ("merge", row["merged_by"])


def identity_of(row: Row) -> bytes:
    """What all revisions of a record share, as JSON. In a topic it is the message's key."""
    window = window_of(row)
    span = (None, None) if window is None else map(format_instant, window)
    return orjson.dumps([writer_of(row), *span, row["group"]])


def revision_of(row: Row) -> Revision:
    closed = row["final"] and row["merged_by"] is None
    checksum = int.from_bytes(row.get("sketch", b"")[-4:]) if row["final"] and not closed else 0
    return Revision(closed, records_in(row), row["final"], checksum)


def records_in(row: Row) -> int:
    return int(row["events"] + row["rejected"] + row["late"])


def sources_of(row: Row) -> tuple[str, ...]:
    """Sorted, with an amendment under the name of the source that it amends."""
    return tuple(sorted(set(map(amended_source, row["sources"]))))


def late_range_of(row: Row) -> LateRange | None:
    """The offsets that an amendment was made from; None for any other record."""
    return late_range(row["sources"][0]) if row["merged_by"] is None and len(row["sources"]) == 1 else None


def is_retraction(row: Row) -> bool:
    """Whether a record holds nothing, and is there only to supersede an earlier one of its identity."""
    is_placed = row["window_start"] is not None or row.get("coverage") == RETRACTED
    return row["final"] and is_placed and not records_in(row)


def _checksum(row: Row) -> int:
    """Covers the labels; the sketch has a checksum of its own, and Avro files have none."""
    out = io.BytesIO()
    fastavro.schemaless_writer(out, _LABELS_SCHEMA, row)
    return zlib.crc32(out.getbuffer())


def _is_intact(row: Row) -> bool:
    try:
        window = window_of(row)
        return (
            row["checksum"] == _checksum(row)
            and isinstance(row["sketch"], bytes)
            and (window is None or window.start < window.end)
        )
    except (TypeError, ValueError, OverflowError):
        return False
