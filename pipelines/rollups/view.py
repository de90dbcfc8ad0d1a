"""A roll-up that is kept up to date while its records arrive."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...sketches.errors import MergeError
from ...transforms.io.storage.locations import Found
from ...transforms.io.storage.overlap import refuse_overlaps
from ...transforms.io.storage.record import window_of, writer_of
from ...transforms.io.storage.rollup import merge_records
from ...transforms.io.storage.selection import Rollup
from ...transforms.io.storage.staging import Result, StagingStore
from ...transforms.model.clock import EARLIEST, LATEST, SECOND
from ...transforms.model.records import WindowSketch

_BEFORE_ALL, _AFTER_ALL = EARLIEST - 1, 2 * LATEST


@dataclass(frozen=True)
class Pace:
    """The timing of a continuous merge, in microseconds of wall-clock time."""

    every: int
    """Between an open window's interim results."""
    lateness: int
    """How long a silent source is waited for, and how long a closed window still takes records."""


class Marks(NamedTuple):
    """A continuous merge's two watermarks.

    Windows that end by `closed` are written as final. Those that end by `forgotten` take no more records.
    """

    closed: int = _BEFORE_ALL
    forgotten: int = _BEFORE_ALL


class _Source(NamedTuple):
    """How far one source has finished, and until when it is waited for."""

    done_until: int
    awaited_until: float


class RollingView:
    """A roll-up of staged records, each result of which is merged anew when one of its records changes.

    So a record that comes twice counts once, and memory holds one result at a time.
    `now` is in epoch seconds.
    """

    def __init__(self, staging: StagingStore, rollup: Rollup, pace: Pace, marks: Marks) -> None:
        self.marks = marks
        self.latest_end = marks.forgotten
        """The end of the last window that has a record."""
        self._staging, self._rollup, self._pace = staging, rollup, pace
        self._sources: dict[tuple[str, ...], _Source] = {}
        self._furthest = marks.closed
        self._closings: deque[tuple[float, int]] = deque()
        self._interims_due = 0.0

    def add(self, found: Found, written: float) -> bool:
        """Takes a record that was written at that time. False if its window is forgotten."""
        own = window_of(found.row)
        window = self._rollup.window_for(own)
        if own is None or window is None:
            raise MergeError(
                f"{found.origin} has a sketch made without `window`, which `follow` cannot place"
            )
        if window.end <= self.marks.forgotten:
            return False
        self._staging.put(found, Result(window, None if self._rollup.merge_groups else found.row["group"]))
        self.latest_end = max(self.latest_end, window.end)
        source = _Source(
            own.end if found.row["final"] else own.start,
            written + (own.end - own.start + self._pace.lateness) / SECOND,
        )
        known = self._sources.get(writer_of(found.row), source)
        self._sources[writer_of(found.row)] = _Source(
            max(known.done_until, source.done_until), max(known.awaited_until, source.awaited_until)
        )
        self._furthest = max(self._furthest, source.done_until)
        return True

    def updates(self, now: float, *, last: bool = False) -> Iterator[WindowSketch]:
        """What is due to be written. Call it only after reading every record there is, and take it all."""
        self._sources = {name: source for name, source in self._sources.items() if source.awaited_until > now}
        frontier = min((source.done_until for source in self._sources.values()), default=self._furthest)
        if frontier > self.marks.closed:
            self._staging.freshen(self.marks.closed, frontier)
            self.marks = self.marks._replace(closed=frontier)
        if not self._closings or self._closings[-1][1] < self.marks.closed:
            self._closings.append((now, self.marks.closed))
        until = self.marks.closed
        if last or now >= self._interims_due:
            until, self._interims_due = _AFTER_ALL, now + self._pace.every / SECOND
        for result in self._staging.fresh_results(until):
            assert result.window is not None
            refuse_overlaps(self._staging.records(result))
            merged = merge_records(self._staging, result, result.window)
            yield replace(merged, final=merged.final and result.window.end <= self.marks.closed)
        self._staging.settle(until)
        self._forget(now, frontier)

    def _forget(self, now: float, frontier: int) -> None:
        """A source that is catching up keeps the windows ahead of it alive."""
        forgotten = self.marks.forgotten
        while self._closings and self._closings[0][0] + self._pace.lateness / SECOND <= now:
            forgotten = max(forgotten, min(self._closings[0][1], frontier))
            if self._closings[0][1] > frontier:
                break
            self._closings.popleft()
        if forgotten > self.marks.forgotten:
            self._staging.forget_until(forgotten)
            self.marks = self.marks._replace(forgotten=forgotten)
