"""The things that sinks write, and how each is identified, ordered and named."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import groupby
from typing import Any, ClassVar, Literal, NamedTuple

import orjson

from ...model.amendments import amended_source, late_range
from ...model.clock import (
    parse_instant,
)
from ...model.events import Reject
from ...model.records import WindowSketch
from ...model.views import view_of
from ...model.windows import Window
from ..storage.record import Revision, Row, identity_of, revision_of, to_row, window_of, writer_of
from .encodings import Columns, Encoding, StoredSketches, flat_encodings
from .names import LOOSE, period_of, time_in_name

ContentName = Literal["estimates", "histories", "comparisons", "cohorts", "sketches", "rejects"]

_REJECT_POSITIONS_PER_FILE = 100_000


class Entry(NamedTuple):
    """The rows that are written, and replaced, together: those of one window and group, or one reject."""

    identity: tuple[Any, ...]
    """Entries are written in this order. The first item is the window, or the rejects' origin."""
    revision: Revision
    rows: list[Row]

    @property
    def load(self) -> int:
        """About how many bytes of memory it takes."""
        return 1000 * len(self.rows) + len(self.rows[0].get("sketch", b""))

    def replaces(self, earlier: Revision) -> bool:
        """A final result always replaces an earlier one; an interim one only if it knows as much."""
        return self.revision.final or self.revision >= earlier


class Content(ABC):
    """A kind of output: its rows, its file formats, and how its entries are identified and named."""

    name: ClassVar[ContentName]
    is_triangle: ClassVar[bool] = False
    """Whether a terminal shows it as a table of cohorts."""
    encodings: Mapping[str, Encoding]

    @abstractmethod
    def rows(self, element: Any) -> list[Row]:
        """An element of a pipeline as plain values."""

    @abstractmethod
    def entry(self, rows: list[Row]) -> Entry: ...

    @abstractmethod
    def file_stem(self, row: Row, source: str, live: bool) -> str:
        """The name of the row's file in a folder. None of a user's text is part of it."""

    @abstractmethod
    def message_keys(self, rows: list[Row], source: str) -> Iterator[bytes]:
        """For each row, a JSON array that its later revisions share."""

    @property
    def default_suffix(self) -> str:
        return next(iter(self.encodings))

    def entries(self, rows: Iterable[Row]) -> Iterator[Entry]:
        """Regroups the rows that were read back from a file."""
        for (identity, revision), same in groupby(rows, lambda row: self.entry([row])[:2]):
            yield Entry(identity, revision, list(same))


class _Flat(Content):
    """Flat records. Those of a view have its name in a first column."""

    record: ClassVar[str]
    columns: ClassVar[Columns]

    def __init__(self, *, of_view: bool = False) -> None:
        self.encodings = flat_encodings(
            self.record, {"view": "text", **self.columns} if of_view else self.columns
        )


class _Estimates(_Flat):
    """Estimate records, in one entry for each window and group."""

    name = "estimates"
    record = "Estimate"
    columns: ClassVar[Columns] = {
        "window_start": "instant",
        "window_end": "instant",
        "group": "text",
        "statistic": "text",
        "key": "text",
        "value": "number",
        "lower": "number",
        "upper": "number",
        "exact": "flag",
        "final": "flag",
        "events": "count",
        "certified_size": "number",
        "certified_error": "number",
    }

    def rows(self, element: list[Row]) -> list[Row]:
        return element

    def entry(self, rows: list[Row]) -> Entry:
        row = rows[0]
        revision = Revision(row["final"], row["events"], row["final"])
        return Entry(_place(self._window(row), row["group"]), revision, rows)

    def file_stem(self, row: Row, source: str, live: bool) -> str:
        return f"estimates-{period_of(self._window(row), live)}-{digest(source)}"

    def message_keys(self, rows: list[Row], source: str) -> Iterator[bytes]:
        # A top list is keyed by place and not by key, so that a key which drops out of it is compacted away.
        for statistic, same in groupby(rows, lambda row: row["statistic"]):
            for place, row in enumerate(same, 1):
                yield orjson.dumps(
                    [source, row["window_start"], row["window_end"], row["group"], statistic, place]
                )

    @staticmethod
    def _window(row: Row) -> Window | None:
        start, end = row["window_start"], row["window_end"]
        return None if start is None else _parse_window(start, end)


class _Histories(_Estimates):
    """Estimate records of the keys' histories, which say what they were taken across."""

    record = "History"
    columns: ClassVar[Columns] = {**_Estimates.columns, "across": "text", "per": "text"}


class _Comparisons(_Estimates):
    """Estimate records that compare their window and group with an earlier or another, which they name."""

    record = "Comparison"
    columns: ClassVar[Columns] = {
        **_Estimates.columns,
        "before_start": "instant",
        "before_end": "instant",
        "before_group": "text",
        "before_events": "count",
    }

    def entry(self, rows: list[Row]) -> Entry:
        row = rows[0]
        revision = Revision(row["final"], row["events"] + row["before_events"], row["final"])
        return super().entry(rows)._replace(revision=revision)

    def file_stem(self, row: Row, source: str, live: bool) -> str:
        return f"comparisons-{period_of(self._window(row), live)}-{digest(source)}"


class _Cohorts(_Comparisons):
    """Comparisons in which one window's records each have another side before."""

    is_triangle = True

    def entry(self, rows: list[Row]) -> Entry:
        return _Estimates.entry(self, rows)


class _Sketches(Content):
    """Stored sketches, one to an entry."""

    name = "sketches"

    def __init__(self) -> None:
        self.encodings = {".avro": StoredSketches()}

    def rows(self, element: WindowSketch) -> list[Row]:
        return [to_row(element)]

    def entry(self, rows: list[Row]) -> Entry:
        row = rows[0]
        window, *group = _place(window_of(row), row["group"])
        return Entry((window, writer_of(row), *group), revision_of(row), rows)

    def file_stem(self, row: Row, source: str, live: bool) -> str:
        if row["merged_by"] is None and row["sources"] and (offsets := late_range(row["sources"][0])):
            writer = ("run", *map(amended_source, row["sources"]))
            made, period = time_in_name(offsets.serial * 1000), period_of(window_of(row), live=False)
            # A retraction goes to the file that an earlier release gave the amendment.
            return str(row.get("stem") or f"{LOOSE}-late-{made}-{period}-{digest(writer)}")
        return f"{LOOSE}-{period_of(window_of(row), live)}-{digest(writer_of(row))}"

    def message_keys(self, rows: list[Row], source: str) -> Iterator[bytes]:
        return map(identity_of, rows)


class _Rejects(_Flat):
    """Rejected and late records, one to an entry."""

    name = "rejects"
    record = "Reject"
    columns: ClassVar[Columns] = {
        "origin": "text",
        "partition": "count",
        "position": "count",
        "late": "flag",
        "reason": "text",
    }

    def rows(self, element: Reject) -> list[Row]:
        return [
            {
                **({"view": element.view} if element.view else {}),
                "origin": _encodable(element.origin),
                "partition": None if element.partition is None else int(element.partition),
                "position": int(element.position),
                "late": bool(element.late),
                "reason": _encodable(element.reason),
            }
        ]

    def entry(self, rows: list[Row]) -> Entry:
        row = rows[0]
        # One line of a file can hold many records, and then only their reasons tell them apart.
        which = row["reason"] if row["partition"] is None else ""
        identity = (row["origin"], row["partition"] or 0), row["position"], which
        return Entry(identity, Revision(True, 1, True), rows)

    def file_stem(self, row: Row, source: str, live: bool) -> str:
        stem = f"rejects-{digest((source, row['origin']))}"
        first = row["position"] - row["position"] % _REJECT_POSITIONS_PER_FILE
        return stem if row["partition"] is None else f"{stem}-{row['partition']}-{first:015}"

    def message_keys(self, rows: list[Row], source: str) -> Iterator[bytes]:
        return (orjson.dumps([source, row["origin"], row["partition"], row["position"]]) for row in rows)


_FLAT: Mapping[str, type[_Flat]] = {
    "estimates": _Estimates,
    "histories": _Histories,
    "comparisons": _Comparisons,
    "cohorts": _Cohorts,
    "rejects": _Rejects,
}
CONTENTS: Mapping[str, Content] = {"sketches": _Sketches(), **{name: kind() for name, kind in _FLAT.items()}}
_OF_VIEWS: Mapping[str, Content] = {**CONTENTS, **{name: kind(of_view=True) for name, kind in _FLAT.items()}}


def content_of(name: ContentName, source: str) -> Content:
    """The content as this source writes it."""
    return (_OF_VIEWS if view_of([source]) else CONTENTS)[name]


@lru_cache(maxsize=16)
def digest(value: Hashable) -> str:
    """A short name for texts, numbers and tuples of them, the same on every machine."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


@lru_cache(maxsize=16)
def _parse_window(start: str, end: str) -> Window:
    return Window(parse_instant(start), parse_instant(end))


def _place(window: Window | None, group: str | None) -> tuple[Any, ...]:
    return tuple(window or ()), group is not None, group or ""


def _encodable(text: str) -> str:
    """A file's name need not be UTF-8, and a reason may quote any bytes."""
    return text.encode(errors="backslashreplace").decode()
