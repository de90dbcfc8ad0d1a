"""A roll-up that is kept up to date while its records arrive."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ....sketches.errors import MergeError
from ...io.storage.record import Row, is_retraction, late_range_of, window_of, writer_of
from ...model.clock import EARLIEST, LATEST, MINUTE, SECOND
from ...model.records import WindowSketch
from ...model.windows import Window
from ..locations import Found
from ..selection import Rollup, Selection
from ..staging import Result, StagingStore
from ..summing import merge_records
from ..tiers import tier_of
from .tombstones import Tombstone

Arrival = Found | Tombstone

BEFORE_ALL, _AFTER_ALL = EARLIEST - 1, 2 * LATEST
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

    closed: int = BEFORE_ALL
    forgotten: int = BEFORE_ALL


class _Source(NamedTuple):
    """How far one source has finished, and until when it is waited for."""

    done_until: int
    awaited_until: float


class RollingRollup:
    """A roll-up of staged records, each result of which is merged anew when one of its records changes.

    So a record that comes twice counts once, and memory holds one result at a time.
    `now` is in epoch seconds.
    """

    def __init__(
        self,
        staging: StagingStore,
        rollup: Rollup,
        pace: Pace,
        marks: Marks,
        selection: Selection | None = None,
    ) -> None:
        self.marks, self._selection = marks, selection or Selection()
        self.latest_end = marks.forgotten
        """The end of the last window that has a record."""
        self.kept_after = _AFTER_ALL
        """The windows that end after this time are not forgotten."""
        self._staging, self._rollup, self.pace = staging, rollup, pace
        self._sources: dict[tuple[str, ...], _Source] = {}
        self._furthest, self._expired = marks.closed, marks.forgotten
        self._closings: deque[tuple[float, int]] = deque()
        self._interims_due = 0.0
        self._restored: dict[Window, float] = {}
        """Forgotten windows whose records are staged again, and when each last got one."""

    @property
    def watermark(self) -> int | None:
        return None if self.marks.closed == BEFORE_ALL else self.marks.closed

    @property
    def is_silent(self) -> bool:
        """Whether no source is waited for any longer."""
        return not self._sources

    @property
    def open_results(self) -> int:
        if self.latest_end <= self.marks.closed:
            return 0
        return sum(1 for window, _ in self._staging.results() if window and window.end > self.marks.closed)

    def has_forgotten(self, window: Window) -> bool:
        return window.end <= self.marks.forgotten and window not in self._restored

    def window_for(self, found: Arrival) -> Window:
        """The window of the result that a record goes into."""
        window = self._rollup.window_for(window_of(found.row))
        if window is None:
            raise MergeError(
                f"{found.origin} has a sketch made without `window`, which `follow` cannot place"
            )
        return window

    def add(self, found: Arrival, written: float) -> bool:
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

    def restore(self, windows: Collection[Window], records: Iterable[Arrival], now: float) -> None:
        """Takes up forgotten windows again, from records among which are all of theirs."""
        self._restored.update(dict.fromkeys(windows, now))
        try:
            for found in records:
                if (window := self.window_for(found)) in windows:
                    self._stage(found, window)
        except BaseException:
            self.discard(windows)
            raise

    def replace(self, windows: set[Window], records: Iterable[tuple[Found, float]], now: float) -> None:
        """Gives windows these records, each with when it was written, in place of all that they had."""
        for window in windows:
            self._staging.forget_window(window)
            if self.has_forgotten(window):
                self._restored[window] = now
        for found, written in records:
            if self.window_for(found) in windows:
                self.add(found, written)

    def discard(self, windows: Iterable[Window]) -> None:
        """Forgets restored windows."""
        for window in windows:
            self._staging.forget_window(window)
            del self._restored[window]

    def due(self, now: float, *, last: bool = False) -> Iterator[Result]:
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
            until, self._interims_due = _AFTER_ALL, now + self.pace.every / SECOND
        yield from self._staging.fresh_results(until)
        self._staging.settle(until)
        self._forget(now, frontier)

    def merged(self, result: Result, *, covered: bool = False) -> WindowSketch:
        assert result.window is not None
        merged = merge_records(self._staging, result, result.window, covered=covered)
        # Only a final result may replace a fuller one, so a retraction is final in an open window too.
        is_empty = not (merged.sketch.events or merged.rejected or merged.late)
        is_closed = result.window.end <= self.marks.closed
        return replace(merged, final=merged.final and (is_closed or is_empty))

    def merged_over(self, results: Sequence[Result], span: Window) -> WindowSketch:
        """The sum of one group's results, given in order of time."""
        whole = merge_records(self._staging, results, span)
        return replace(whole, final=whole.final and span.end <= self.marks.closed)

    def results_within(self, span: Window) -> list[Result]:
        """Those at hand whose windows lie in the span, in order of window and group."""
        staged = self._staging.results()
        return [
            one
            for one in staged
            if one.window and span.start <= one.window.start < one.window.end <= span.end
        ]

    def labels(self, result: Result) -> list[Row]:
        """The result's records without their sketches, and without retractions."""
        return [staged.labels for staged in self._staging.records(result)]

    def _stage(self, found: Arrival, window: Window) -> None:
        result = Result(window, None if self._rollup.merge_groups else self._selection.group_of(found.row))
        if isinstance(found, Tombstone):
            found.apply(self._staging, result)
        else:
            self._staging.put(found, result)

    def _note_progress(self, row: Row, own: Window, written: float) -> None:
        """Amendments and retractions come at any time, so they do not show how far their source is."""
        if is_retraction(row):
            return
        done_until = own.end if row["final"] else own.start
        self._furthest = max(self._furthest, done_until)
        if late_range_of(row) is None and not tier_of(row):
            source = _Source(done_until, written + (own.end - own.start + self.pace.lateness) / SECOND)
            known = self._sources.get(writer_of(row), source)
            self._sources[writer_of(row)] = _Source(
                max(known.done_until, source.done_until), max(known.awaited_until, source.awaited_until)
            )

    def _forget(self, now: float, frontier: int) -> None:
        """A source that is catching up keeps the windows ahead of it alive."""
        kept = max(self.pace.lateness, _LEAST_KEPT) / SECOND
        self.discard([window for window, used in self._restored.items() if used + kept <= now])
        while self._closings and self._closings[0][0] + self.pace.lateness / SECOND <= now:
            self._expired = max(self._expired, min(self._closings[0][1], frontier))
            if self._closings[0][1] > frontier:
                break
            self._closings.popleft()
        if (forgotten := min(self._expired, self.kept_after)) > self.marks.forgotten:
            self._staging.forget(self.marks.forgotten, forgotten)
            self.marks = self.marks._replace(forgotten=forgotten)
