"""Stored records on temporary disk: the latest revision of each, sorted by the result that it goes into."""

import contextlib
import logging
import sqlite3
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from ...sketches.errors import MergeError
from ..io.storage.record import (
    Row,
    identity_of,
    is_retraction,
    late_range_of,
    nested,
    relabelled,
    revision_of,
    settled_of,
)
from ..model.errors import SourceError
from ..model.windows import Window
from .contents import StagedRecord, times_in
from .counting import Notices, counted
from .locations import Deleted, Found, reading
from .tiers import tier_of

_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA page_size = 16384;
    CREATE TABLE records (
        id INTEGER PRIMARY KEY, identity BLOB, start INTEGER, stop INTEGER, grouping BLOB,
        own_start INTEGER, first INTEGER, last INTEGER, origin BLOB, labels BLOB, coverage BLOB, written REAL,
        fresh INTEGER, retracted INTEGER, earlier INTEGER, settled INTEGER
    );
    CREATE INDEX by_identity ON records (identity);
    CREATE INDEX by_result ON records (start, stop, grouping, own_start, identity);
    CREATE TABLE sketches (id INTEGER PRIMARY KEY, sketch BLOB);
"""
_INDEXES = {
    "origin": "(origin)",
    "age": "(written)",
    "stop": "(stop)",
    "fresh": "(start, stop, grouping) WHERE fresh",
}
"""Only writers and followers need these, so each is made at its first use."""
_FRESH = "records INDEXED BY by_fresh"  # or an idle follower would go over all its records, round by round
_IN_RESULT = "start = ? AND stop = ? AND grouping = ?"
_COPY = "identity = ? AND origin = ? AND earlier = ?"
_BULKY = ("sketch", "coverage", "settled")
_log = logging.getLogger(__name__)


class Result(NamedTuple):
    """A window and group to be made of stored records."""

    window: Window | None
    group: str | None


class StagingStore:
    """A temporary SQLite database of stored records.

    SQLite keeps a few megabytes of it in memory, and deletes its file at the end.
    """

    def __init__(self, notices: Notices | None = None) -> None:
        self.notices = notices or Notices()
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(_TABLES)
        self._doubted: set[str] = set()

    def close(self) -> None:
        self._database.close()

    def put(self, found: Found, result: Result, *, earlier: bool = False) -> None:
        """Keeps a record unless a later revision is staged. If it changes its result, that becomes fresh.

        Args:
            earlier: marks it as what the merge in hand wrote before.
        """
        row, origin, identity = found.row, _encoded(found.origin), identity_of(found.row)
        replaced, fresh = [], not earlier
        for held in list(self._select("identity = ? AND earlier = ? AND NOT settled", identity, earlier)):
            if _are_namesakes(row, held.labels):
                self._mind_namesakes(row["merged_by"], held.origin, origin.decode())
            is_here = held.origin == origin.decode()
            # Between two places it is for counting to choose, if both say what they hold.
            if not is_here and _has_coverage(row) and _has_coverage(held.labels):
                continue
            # Within one topic or file the last final record stands, as it would after compaction.
            is_rewrite = is_here and (row["final"] or _rank(row) == _rank(held.labels))
            if not is_rewrite and _rank(row) <= _rank(held.labels):
                return
            replaced.append(held)
        for held in replaced:
            was_fresh = self._run("SELECT fresh FROM records WHERE id = ?", held.number).fetchone()[0]
            fresh = fresh and bool(was_fresh or self.row(held) != row | {"settled": None})
            self.drop(held)
        rows: dict[bool, Row | None] = {False: row}
        if row["settled"] is not None:
            with reading(found.origin):
                rows[True] = settled_of(row)
        for is_settled, own in rows.items():
            if own is not None:
                own |= {"merged_by": row["merged_by"]}  # A settled copy is made before its merge is named.
                labels = orjson.dumps({name: value for name, value in own.items() if name not in _BULKY})
                place = identity, *_columns(result), own["window_start"], *_extent(own), origin
                flags = fresh, is_retraction(own), earlier, is_settled
                values = *place, labels, own["coverage"], found.written, *flags
                number = self._run(
                    f"INSERT INTO records VALUES (NULL{', ?' * len(values)})", *values
                ).lastrowid
                self._run("INSERT INTO sketches VALUES (?, ?)", number, own["sketch"])

    def clear(self) -> None:
        self._remove("TRUE")

    def delete(self, deleted: Deleted, *, earlier: bool = False) -> None:
        self._remove(_COPY, deleted.identity, _encoded(deleted.origin), earlier)

    def drop(self, record: StagedRecord) -> None:
        self._remove(_COPY, identity_of(record.labels), record.origin.encode(), record.is_earlier)

    def forget(self, after: int, until: int) -> None:
        """Drops the records of the windows that end in this range."""
        self._index("stop")
        self._remove("stop > ? AND stop <= ?", after, until)

    def forget_origin(self, origin: str) -> None:
        self._index("origin")
        self._remove("origin = ?", _encoded(origin))

    def forget_written(self, after: float, before: float) -> None:
        self._index("age")
        self._remove("written > ? AND written < ?", after, before)

    def forget_earlier(self) -> None:
        self._remove("earlier")

    def forget_window(self, window: Window) -> None:
        self._remove("start = ? AND stop = ?", *window)

    def regroup(self, window_for: Callable[[Window], Window | None]) -> None:
        """Moves the records into longer results."""
        for window in {result.window for result in self.results(retracted=True)} - {None}:
            assert window is not None
            query = "UPDATE records SET start = ?, stop = ? WHERE start = ? AND stop = ?"
            self._run(query, *(window_for(window) or (0, 0)), *window)

    def results(self, *, retracted: bool = False, earlier: bool = False) -> Iterator[Result]:
        """In order of window and group; if asked, also those of only retractions or earlier results."""
        return self._results("(? OR NOT retracted) AND (? OR NOT earlier)", retracted, earlier)

    def span(self) -> Window | None:
        """The time that the records cover, if there are any and they all have a window."""
        query = "SELECT count(*) - count(own_start), min(first), max(last) FROM records"
        timeless, start, end = self._run(f"{query} WHERE NOT retracted AND NOT earlier").fetchone()
        return None if timeless or start is None else Window(start, end)

    def fresh_results(self, until: int) -> Iterator[Result]:
        """Those that end by `until` and have changed since they were settled."""
        self._index("fresh")
        return self._results("fresh AND stop <= ?", until, table=_FRESH)

    def settle(self, until: int) -> None:
        self._index("fresh")
        self._run(f"UPDATE {_FRESH} SET fresh = FALSE WHERE fresh AND stop <= ?", until)

    def freshen(self, after: int, until: int) -> None:
        self._index("stop")
        self._run("UPDATE records SET fresh = TRUE WHERE stop > ? AND stop <= ?", after, until)

    def records(self, *results: Result) -> Iterator[StagedRecord]:
        """Those that count, in order of their own start and never of arrival. Give the results in order."""
        each = (self._select(f"{_IN_RESULT} AND NOT retracted", *_columns(result)) for result in results)
        return counted(chain.from_iterable(each), self.notices)

    def records_apart(self, result: Result) -> Iterator[StagedRecord]:
        """As `records`, for windows that may overlap, each of which is counted by itself."""
        staged = self._select(f"{_IN_RESULT} AND NOT retracted", *_columns(result))
        windows = groupby(staged, attrgetter("span"))
        return chain.from_iterable(counted(same, self.notices) for _, same in windows)

    def check(self) -> None:
        """Raises now what counting any of the results would."""
        for result in self.results():
            deque(self.records(result), 0)

    def all_records(self, result: Result) -> Iterator[StagedRecord]:
        """Whether they count or not, and retractions too."""
        return self._select(f"{_IN_RESULT} AND NOT settled", *_columns(result))

    def in_window(self, window: Window | None) -> Iterator[StagedRecord]:
        """As `all_records`, for the results of every group."""
        return self._select("start = ? AND stop = ? AND NOT settled", *(window or (0, 0)))

    def settled(self, record: StagedRecord) -> StagedRecord | None:
        """A roll-up's copy without the parts that may still grow, if it has one."""
        copy = identity_of(record.labels), record.origin.encode(), record.is_earlier
        return None if record.is_settled else next(self._select(f"{_COPY} AND settled", *copy), None)

    def whole_row(self, record: StagedRecord) -> Row:
        """With its `settled`."""
        copy = self.settled(record)
        return self.row(record) | {"settled": copy and nested(relabelled(self.row(copy)))}

    def sketch_bytes(self, record: StagedRecord) -> bytes:
        data: bytes = self._run("SELECT sketch FROM sketches WHERE id = ?", record.number).fetchone()[0]
        return data

    def row(self, record: StagedRecord) -> Row:
        return {**record.labels, "sketch": self.sketch_bytes(record), "settled": None}

    def _select(self, condition: str, *values: Any) -> Iterator[StagedRecord]:
        query = "SELECT id, origin, labels, coverage, written, earlier, settled FROM records"
        rows = self._run(f"{query} WHERE {condition} ORDER BY own_start, identity", *values)
        for number, origin, labels, coverage, written, *flags in rows:
            own = orjson.loads(labels) | {"coverage": coverage}
            yield StagedRecord(number, origin.decode(), own, written, *map(bool, flags))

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

    def _results(self, condition: str, *values: Any, table: str = "records") -> Iterator[Result]:
        query = f"SELECT DISTINCT start, stop, grouping FROM {table} WHERE {condition} ORDER BY 1, 2, 3"
        for start, stop, grouping in self._run(query, *values):
            window = Window(start, stop) if start < stop else None
            yield Result(window, grouping[1:].decode() if grouping else None)

    def _index(self, name: str) -> None:
        self._run(f"CREATE INDEX IF NOT EXISTS by_{name} ON records {_INDEXES[name]}")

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


def _extent(row: Row) -> tuple[int | None, int | None]:
    """A tier's window may be longer than the time that it has sketches of."""
    if not tier_of(row):
        return row["window_start"], row["window_end"]
    spans = times_in(StagedRecord(0, "", row).holdings)[b""]
    return spans[0][0], spans[-1][1]


def _has_coverage(row: Row) -> bool:
    return row["coverage"] is not None and not is_retraction(row)


def _encoded(origin: str) -> bytes:
    return origin.encode(errors="backslashreplace")


def _are_namesakes(one: Row, other: Row) -> bool:
    if one["sources"] == other["sources"] or is_retraction(one) or is_retraction(other):
        return False
    return set(one["sources"]).isdisjoint(other["sources"])


def open_staging(notices: Notices | None = None) -> contextlib.AbstractContextManager[StagingStore]:
    return contextlib.closing(StagingStore(notices))


def _columns(result: Result) -> tuple[int, int, bytes]:
    """Without nulls, which SQL never finds equal."""
    start, stop = result.window or (0, 0)
    return start, stop, b"" if result.group is None else b"=" + result.group.encode()
