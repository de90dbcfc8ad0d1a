"""What readers give, as Arrow tables."""

from collections.abc import Iterable, Sequence

import pyarrow as pa
from pyarrow import parquet

from ..io.sinks.contents import ContentName, content_of
from ..io.storage.record import Row
from ..model.clock import parse_instant
from ..model.estimates import Record
from ..model.records import WindowSketch
from ..model.views import in_view
from .group_fields import values_in

_TEXT, _COUNT = pa.string(), pa.int64()
_PLACE = {"window_start": pa.timestamp("us", "UTC"), "window_end": pa.timestamp("us", "UTC"), "group": _TEXT}
_COUNTS = {"final": pa.bool_(), "events": _COUNT, "rejected": _COUNT, "late": _COUNT}
_OFFSETS = dict.fromkeys(("partition", "first", "last"), _COUNT)
_HOLDING = {
    "question": pa.map_(_TEXT, _TEXT),
    "offsets": pa.list_(pa.struct({"topic_id": _TEXT, **_OFFSETS})),
    "files": pa.list_(_TEXT),
}
_DESCRIPTION = {
    **_PLACE,
    "sources": pa.list_(_TEXT),
    "amendment": pa.struct({"serial": _COUNT, "topic": _TEXT, **_OFFSETS}),
    "merged_by": _TEXT,
    **_COUNTS,
    **{"kind": _TEXT, "seed": _COUNT, "size": _COUNT, "total": pa.float64(), "bytes": _COUNT},
    "location": _TEXT,
    "coverage": pa.list_(pa.struct(_HOLDING)),
}


def records_table(content: ContentName, records: Sequence[Record], view: str | None) -> pa.Table:
    """It passes through Parquet, and so has the columns and types of a file of these records."""
    source = in_view("", records[0].get("view") if records else view)
    encoded = content_of(content, source).encodings[".parquet"].encode(records)
    return parquet.ParquetFile(pa.BufferReader(encoded)).read()


def descriptions_table(descriptions: Iterable[Row]) -> pa.Table:
    rows = [
        row | {name: row[name] and parse_instant(row[name]) for name in ("window_start", "window_end")}
        for row in descriptions
    ]
    return pa.Table.from_pylist(rows, pa.schema(_DESCRIPTION))


def sketches_table(results: Iterable[WindowSketch], fields: Sequence[str]) -> pa.Table:
    """Each of `fields` has a column, under `by_` and its name if another column has that."""
    others = {**_COUNTS, "sketch": pa.large_binary()}
    names = [f"by_{name}" if name in {**_PLACE, **others} or name.isdigit() else name for name in fields]
    schema, rows = pa.schema({**_PLACE, **dict.fromkeys(names, _TEXT), **others}), []
    for one in results:
        place = dict(zip(_PLACE, (*(one.window or (None, None)), one.group), strict=True))
        values = values_in(one.group, len(names)) if names and one.group is not None else ()
        counts = one.final, one.sketch.events, one.rejected, one.late, one.sketch.to_bytes()
        rows.append(place | dict(zip(names, values, strict=False)) | dict(zip(others, counts, strict=True)))
    return pa.Table.from_pylist(rows, schema)
