"""A roll-up that is kept up to date while its records arrive."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...sketches.errors import MergeError
from ...transforms.io.storage.locations import Found
from ...transforms.io.storage.overlap import refuse_overlaps
from ...transforms.io.storage.record import Row, is_retraction, late_range_of, window_of, writer_of
from ...transforms.io.storage.rollup import merge_records
from ...transforms.io.storage.selection import Rollup
from ...transforms.io.storage.staging import Result, StagingStore
from ...transforms.model.clock import EARLIEST, LATEST, MINUTE, SECOND
from ...transforms.model.records import WindowSketch
from ...transforms.model.windows import Window

_BEFORE_ALL, _AFTER_ALL = EARLIEST - 1, 2 * LATEST
_LEAST_KEPT = 10 * MINUTE


@dataclass(frozen=True)
class Pace:
    """The timing of a continuous merge, in microseconds of wall-clock time."""

    every: int
    """Between an open window's interim results."""
    lateness: int
    """How long a silent source is waited for, and how long a closed window's records are kept."""


class Marks(NamedTuple):
    """A continuous merge's two watermarks.

    Windows that end by `closed` are written as final. The records of those that end by `forgotten`
    are dropped, and must be read again if another comes.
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
        self._restored: dict[Window, float] = {}
        """Forgotten windows whose records are staged again, and when each last got one."""

    def window_for(self, found: Found) -> Window:
        """The window of the result that a record goes into."""
        window = self._rollup.window_for(window_of(found.row))
        if window is None:
            raise MergeError(
                f"{found.origin} has a sketch made without `window`, which `follow` cannot place"
            )
        return window

    def add(self, found: Found, written: float) -> bool:
        """Takes a record that was written at that time. False if its window must first be restored."""
        window = self.window_for(found)
        if window in self._restored:
            self._restored[window] = max(self._restored[window], written)
        elif window.end <= self.marks.forgotten:
            return False
        else:
            self.latest_end = max(self.latest_end, window.end)
            self._note_progress(found.row, window_of(found.row) or window, written)
        self._stage(found, window)
        return True

    def restore(self, windows: Collection[Window], records: Iterable[Found], now: float) -> None:
        """Takes up forgotten windows again, from records among which are all of theirs."""
        self._restored.update(dict.fromkeys(windows, now))
        try:
            for found in records:
                if (window := self.window_for(found)) in windows:
                    self._stage(found, window)
        except BaseException:
            self.discard(windows)
            raise

    def discard(self, windows: Iterable[Window]) -> None:
        """Forgets restored windows."""
        for window in windows:
            self._staging.forget_window(window)
            del self._restored[window]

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
            # Only a final result may replace a fuller one, so a retraction is final in an open window too.
            is_empty = not (merged.sketch.events or merged.rejected or merged.late)
            is_closed = result.window.end <= self.marks.closed
            yield replace(merged, final=merged.final and (is_closed or is_empty))
        self._staging.settle(until)
        self._forget(now, frontier)

    def _stage(self, found: Found, window: Window) -> None:
        self._staging.put(found, Result(window, None if self._rollup.merge_groups else found.row["group"]))

    def _note_progress(self, row: Row, own: Window, written: float) -> None:
        """Amendments and retractions come at any time, so they do not show how far their source is."""
        if is_retraction(row):
            return
        done_until = own.end if row["final"] else own.start
        self._furthest = max(self._furthest, done_until)
        if late_range_of(row) is None:
            source = _Source(done_until, written + (own.end - own.start + self._pace.lateness) / SECOND)
            known = self._sources.get(writer_of(row), source)
            self._sources[writer_of(row)] = _Source(
                max(known.done_until, source.done_until), max(known.awaited_until, source.awaited_until)
            )

    def _forget(self, now: float, frontier: int) -> None:
        """A source that is catching up keeps the windows ahead of it alive."""
        kept = max(self._pace.lateness, _LEAST_KEPT) / SECOND
        self.discard([window for window, used in self._restored.items() if used + kept <= now])
        forgotten = self.marks.forgotten
        while self._closings and self._closings[0][0] + self._pace.lateness / SECOND <= now:
            forgotten = max(forgotten, min(self._closings[0][1], frontier))
            if self._closings[0][1] > frontier:
                break
            self._closings.popleft()
        if forgotten > self.marks.forgotten:
            self._staging.forget(self.marks.forgotten, forgotten)
            self.marks = self.marks._replace(forgotten=forgotten)
