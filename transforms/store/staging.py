"""Stored records on temporary disk: the latest revision of each, sorted by the result that it goes into."""

import contextlib
import logging
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson

from ...sketches.errors import MergeError
from ..io.storage.record import Row, identity_of, is_retraction, late_range_of, revision_of
from ..model.errors import SourceError
from ..model.windows import Window
from .locations import Deleted, Found

_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA page_size = 16384;
    CREATE TABLE records (
        id INTEGER PRIMARY KEY, identity BLOB UNIQUE, start INTEGER, stop INTEGER, grouping BLOB,
        own_start INTEGER, own_stop INTEGER, origin BLOB, labels BLOB, fresh INTEGER, retracted INTEGER
    );
    CREATE INDEX by_result ON records (start, stop, grouping, own_start, identity);
    CREATE INDEX by_stop ON records (stop);
    CREATE INDEX fresh_records ON records (start, stop, grouping) WHERE fresh;
    CREATE TABLE sketches (id INTEGER PRIMARY KEY, sketch BLOB);
"""
_IN_RESULT = "start = ? AND stop = ? AND grouping = ?"
_log = logging.getLogger(__name__)


class Result(NamedTuple):
    """A window and group to be made of stored records."""

    window: Window | None
    group: str | None


class StagedRecord(NamedTuple):
    """A stored record in the staging store, whose sketch is fetched only when it is needed."""

    number: int
    origin: str
    labels: Row
    """The stored record without its sketch."""


class StagingStore:
    """A temporary SQLite database of stored records.

    SQLite keeps a few megabytes of it in memory, and deletes its file at the end.
    """

    def __init__(self) -> None:
        self._database = sqlite3.connect("")
        self._database.executescript(_TABLES)
        self._doubted: set[str] = set()

    def close(self) -> None:
        self._database.close()

    def put(self, found: Found, result: Result) -> None:
        """Keeps a record unless a later revision is staged. If it changes its result, that becomes fresh."""
        row, origin = found.row, found.origin.encode(errors="backslashreplace")
        identity = identity_of(row)
        labels = orjson.dumps({name: value for name, value in row.items() if name != "sketch"})
        held = self._run(
            "SELECT id, origin, labels, fresh FROM records WHERE identity = ?", identity
        ).fetchone()
        fresh = True
        if held:
            earlier = orjson.loads(held[2])
            if _are_namesakes(row, earlier):
                self._mind_namesakes(row["merged_by"], held[1].decode(), origin.decode())
            # Within one topic or file the last final record stands, as it would after compaction.
            is_rewrite = row["final"] and held[1] == origin
            if not is_rewrite and _rank(row) <= _rank(earlier):
                return
            fresh = held[3] or held[2] != labels or self._sketch_bytes(held[0]) != row["sketch"]
            self._remove("id = ?", held[0])
        own = row["window_start"], row["window_end"]
        values = (identity, *_columns(result), *own, origin, labels, fresh, is_retraction(row))
        number = self._run(
            "INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", *values
        ).lastrowid
        self._run("INSERT INTO sketches VALUES (?, ?)", number, row["sketch"])

    def delete(self, deleted: Deleted) -> None:
        self._remove("identity = ? AND origin = ?", deleted.identity, deleted.origin.encode())

    def forget(self, after: int, until: int) -> None:
        """Drops the records of the windows that end in this range."""
        self._remove("stop > ? AND stop <= ?", after, until)

    def forget_window(self, window: Window) -> None:
        self._remove("start = ? AND stop = ?", *window)

    def results(self, *, retracted: bool = False) -> Iterator[Result]:
        """In order of window and group; with `retracted`, also those that have only retractions."""
        return self._results("TRUE" if retracted else "NOT retracted")

    def span(self) -> Window | None:
        """The time that the records cover, if there are any and they all have a window."""
        query = "SELECT count(*) - count(own_start), min(own_start), max(own_stop) FROM records"
        timeless, start, end = self._run(f"{query} WHERE NOT retracted").fetchone()
        return None if timeless or start is None else Window(start, end)

    def fresh_results(self, until: int) -> Iterator[Result]:
        """Those that end by `until` and have changed since they were settled."""
        return self._results("fresh AND stop <= ?", until)

    def settle(self, until: int) -> None:
        self._run("UPDATE records SET fresh = FALSE WHERE fresh AND stop <= ?", until)

    def freshen(self, after: int, until: int) -> None:
        self._run("UPDATE records SET fresh = TRUE WHERE stop > ? AND stop <= ?", after, until)

    def records(self, result: Result, *, retracted: bool = False) -> Iterator[StagedRecord]:
        """Those that count, or else the retractions, in order of their own start and never of arrival."""
        query = f"SELECT id, origin, labels FROM records WHERE {_IN_RESULT} AND retracted = ?"
        rows = self._run(f"{query} ORDER BY own_start, identity", *_columns(result), retracted)
        for number, origin, labels in rows:
            yield StagedRecord(number, origin.decode(), orjson.loads(labels))

    def sketch_bytes(self, record: StagedRecord) -> bytes:
        return self._sketch_bytes(record.number)

    def _sketch_bytes(self, number: int) -> bytes:
        data: bytes = self._run("SELECT sketch FROM sketches WHERE id = ?", number).fetchone()[0]
        return data

    def _mind_namesakes(self, name: str, first: str, second: str) -> None:
        """Two sites that merge from the same path give their merges the same name, unless they choose one."""
        fault = f"two results of the merge {name!r} are for one window and have no source in common"
        advice = "if they are from different merges, make each again with a `source` of its own"
        if first != second:
            raise MergeError(f"{fault}, in {first} and {second}; {advice}")
        # A topic's earlier message cannot be taken back, and may rightly have been replaced.
        if name not in self._doubted:
            self._doubted.add(name)
            _log.warning("in %s, %s, and only one counts; %s", first, fault, advice)

    def _results(self, condition: str, *values: Any) -> Iterator[Result]:
        query = f"SELECT DISTINCT start, stop, grouping FROM records WHERE {condition} ORDER BY 1, 2, 3"
        for start, stop, grouping in self._run(query, *values):
            window = Window(start, stop) if start < stop else None
            yield Result(window, grouping[1:].decode() if grouping else None)

    def _remove(self, condition: str, *values: Any) -> None:
        self._run(f"DELETE FROM sketches WHERE id IN (SELECT id FROM records WHERE {condition})", *values)
        self._run(f"DELETE FROM records WHERE {condition}", *values)

    def _run(self, statement: str, *values: Any) -> sqlite3.Cursor:
        try:
            return self._database.execute(statement, values)
        except sqlite3.OperationalError as error:
            raise SourceError(f"cannot keep sketches in the temporary folder (TMPDIR): {error}") from error


def _rank(row: Row) -> tuple[int, ...]:
    """An amendment is never written again once it is retracted, so no copy elsewhere brings it back."""
    return is_retraction(row) and late_range_of(row) is not None, *revision_of(row)[:3]


def _are_namesakes(one: Row, other: Row) -> bool:
    if one["sources"] == other["sources"] or is_retraction(one) or is_retraction(other):
        return False
    return set(one["sources"]).isdisjoint(other["sources"])


def open_staging() -> contextlib.AbstractContextManager[StagingStore]:
    return contextlib.closing(StagingStore())


def _columns(result: Result) -> tuple[int, int, bytes]:
    """Without nulls, which SQL never finds equal."""
    start, stop = result.window or (0, 0)
    return start, stop, b"" if result.group is None else b"=" + result.group.encode()
