"""Tracks one partition: which records are late, and which offsets the open windows still need.

A checkpoint holds the partition's clock and the `floors`, so a resumed run judges as the first did, unless
records were stamped in the future. A run can resume only between messages, so the records of one message
enter together, and are all judged by the clock before it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from kafka import TopicPartition

from ....sketches.arrays import Bools, Ints
from ...model.batches import Span, counts_only
from ...model.clock import MINUTE, format_instant
from ...model.events import NO_TIME, Decoded, Events, Reject, Tally, Timeline
from ...model.ranges import Range, partition_number
from ...model.rejects import EARLY, LATE, Reason, Rejects, rejection
from ...model.windows import Windows
from .checkpoint import Checkpoint
from .clock_kernels import NEVER
from .event_time import clocks_of, now
from .late_records import LateEvents
from .output import Output

_NO_END = 1 << 60
_LEAD_LASTS = 10 * MINUTE


@dataclass(frozen=True)
class Piece:
    """The decoded records of the offsets from `start` up to `stop`."""

    decoded: Decoded
    timeline: Timeline
    clocks: Ints
    """The partition's clock before each record of the timeline, and after the last."""
    start: int
    stop: int

    def whole_messages(self, rows: int) -> int:
        """How many records of the timeline lie in the messages of the first `rows`."""
        offsets = self.timeline[0]
        return int(np.searchsorted(offsets, offsets[rows - 1], "right")) if rows else 0

    def cut(self, rows: int) -> tuple["Piece", "Piece"]:
        """The first `rows` of the timeline, which must end a message, and the others."""
        offset = int(self.timeline[0][rows])
        head, tail = self.decoded.cut(offset)
        first = Piece(head, head.timeline(), self.clocks[: rows + 1], self.start, offset)
        return first, Piece(tail, tail.timeline(), self.clocks[rows:], offset, self.stop)


class Need(NamedTuple):
    """The record at `offset` is the first to feed a window that ends as late as `until`."""

    until: int
    offset: int
    clock: int
    previous: int


class PartitionTracker:
    """One partition's clock and offsets. It counts late and rejected records in a window, and so once.

    All views share them, and each view's events are judged against them.
    """

    def __init__(
        self,
        partition: TopicPartition,
        start: Checkpoint,
        windows: Windows | None,
        lateness: int | None,
        backlog: int = 0,
        *,
        topic_id: int = 0,
        keeps_late: bool = False,
    ) -> None:
        self.partition, self._windows, self._keeps_late = partition, windows, keeps_late
        self._log = partition_number(topic_id, partition.partition)
        self._lateness = _NO_END if lateness is None else lateness
        self._backlog = backlog
        self._lead, self._lead_seen = start.lead, now()
        self.position, self.clock, self.previous = start.offset, start.clock, start.previous
        self._replayed_until, self._written = start.read, start.closed
        self._floors = list(start.floors)
        self._needs: list[Need] = []
        self._gaps: list[Range] = []
        """The offsets that retention took before they were read, while an open window may lie around them."""
        self._unplaced: Counter[int] = Counter()
        """Rejects from before any time was known, which no window counts yet, by the view's number."""
        self._unplaced_from = start.offset
        self.timed_filtered = 0
        """How many filtered records have shown a time. They keep the partition from being idle."""

    @property
    def is_replaying(self) -> bool:
        """Whether the run before had read further. No checkpoint can then say what is written."""
        return self.position < self._replayed_until

    def state(self) -> list[object]:
        first, *others = (self._unplaced[view] for view in range(max(self._unplaced, default=0) + 1))
        places = [self.position, self.clock, self.previous, first, self._unplaced_from, *others]
        return [places, self._floors, self._needs, *([self._gaps] if self._gaps else [])]

    def restore(
        self,
        places: list[int],
        floors: list[list[int]],
        needs: list[list[int]],
        gaps: Sequence[list[int]] = (),
    ) -> None:
        self._gaps = [(first, stop) for first, stop in gaps]
        self.position, self.clock, self.previous, first, self._unplaced_from, *others = places
        self._unplaced = +Counter(dict(enumerate([first, *others])))
        self._floors = [(offset, time) for offset, time in floors]
        self._needs = [Need(*need) for need in needs]

    def skip_to(self, offset: int) -> None:
        if offset > self.position:
            self._gaps.append((self.position, offset))
            self.position = offset

    def clocks(self, times: Ints) -> Ints:
        """The clock before each of the next records, and after the last."""
        present = now()
        if len(times) and (lead := int(times.max()) - present) > 0:
            self._lead, self._lead_seen = max(lead, self._recent_lead()), present
        # By now the backlog's future has come, and the wall clock no longer exposes a fast producer.
        lead = self._lead if self.position < self._backlog else 0
        return clocks_of(times - lead if lead else times, self.clock, max(self.previous - lead, NEVER))

    def _recent_lead(self) -> int:
        lasts = self.position < self._backlog or now() < self._lead_seen + self._lead + _LEAD_LASTS
        return self._lead if lasts else 0

    def enter(self, piece: Piece, watermark: int, *outs: Output) -> None:
        """Accounts for the next records in each view. The windows that end by `watermark` are closed."""
        for view, out in enumerate(outs):
            self._enter_view(piece, view, watermark, out)
        if self._windows:
            offsets, times = piece.timeline
            assert times is not None
            self._note_needs(piece, offsets, times, self._windows)
            self.clock, self.previous = int(piece.clocks[-1]), int(times[-1]) if len(times) else self.previous
        self.position = piece.stop

    def _enter_view(self, piece: Piece, view: int, watermark: int, out: Output) -> None:
        decoded = piece.decoded.views[view]
        events, rejects = decoded.events, decoded.rejects
        refused: list[int] = []
        if filtered := decoded.filtered:  # those that an earlier run has read are in its count
            out.tally += Tally(
                filtered=len(filtered) - int(filtered.positions.searchsorted(self._replayed_until))
            )
        if self._windows is None:
            out.tally += Tally(len(events), len(rejects))
            if rejects:
                out.rejects.append(Rejects.of(rejects))
                out.counts.append(counts_only(None, len(rejects)))
        else:
            events, refused = self._judge(piece, view, watermark, self._windows, out)
        out.add(events, self._spans(piece, refused, events), self._log, self._windows, self._written)
        if self._gaps:
            out.gaps[self._log] = tuple(self._gaps)

    def place_rejects(self, time: int, *outs: Output) -> None:
        """Counts the rejects that had no time to go by in the window of `time`, which must be open."""
        if self._unplaced and self._windows and time != NEVER:
            window = self._windows.earliest(time)
            for view, count in self._unplaced.items():
                outs[view].counts.append(counts_only(window, count))
            later = [need for need in self._needs if need.until > window.end]
            self._needs = [Need(window.end, self._unplaced_from, NEVER, NEVER), *later]
            self._unplaced.clear()

    def close(self, time: int) -> Checkpoint:
        """Forgets the windows that end by `time`, and says where to resume once they are written."""
        self._needs = [need for need in self._needs if need.until > time]
        if windows := self._windows:
            self._floors = [
                (offset, floor)
                for offset, floor in self._floors
                if windows.floor(windows.floor(floor, 1), windows.overlap) + self._lateness > time
            ]
        _, *start = self._needs[0] if self._needs else (time, self.position, self.clock, self.previous)
        offset, clock, previous = (self._unplaced_from, NEVER, NEVER) if self._unplaced else start
        if self._windows:
            self._gaps = [gap for gap in self._gaps if gap[0] >= offset]
        read = max(self.position, self._replayed_until)
        return Checkpoint(offset, clock, previous, read, time, tuple(self._floors), self._recent_lead())

    def _judge(
        self, piece: Piece, view: int, watermark: int, windows: Windows, out: Output
    ) -> tuple[Events, list[int]]:
        """The events to sketch, and the offsets of those that a second reading must not take for such."""
        decoded = piece.decoded.views[view]
        events, rejects, clocks = decoded.events, Rejects.of(decoded.rejects), piece.clocks
        times, timed = events.times, piece.timeline[0]
        assert times is not None
        if decoded.filtered and decoded.filtered.times is not None:
            self.timed_filtered += int(np.count_nonzero(decoded.filtered.times != NO_TIME))
        floor = (max(piece.start, self._replayed_until), windows.floor(watermark))
        earliest = int(times.min()) if len(times) else -NEVER
        late: Bools | None = None
        refused = rejects.positions[rejects.kinds == EARLY].tolist() if rejects else []
        if windows.floor(earliest, 1) <= max(clocks[-1] - self._lateness, watermark):
            one_each = timed is events.positions and events.ordinals is None
            before = clocks[:-1] if one_each else clocks[np.searchsorted(timed, events.positions)]
            passed = np.maximum(before - self._lateness, self._floors_at(events.positions, floor))
            late = times < windows.floors(passed)
            if late.any():
                offsets = events.positions[late]
                rejects = Rejects.concat([rejects, self._too_late(offsets, times[late], passed[late])])
                refused = sorted(refused + offsets.tolist())
                out.delay = max(
                    out.delay, int((np.maximum(before, watermark + self._lateness) - times)[late].max())
                )
                self._set_aside(events.take(late), windows.floors(passed[late]), windows, out)
        if rejects:
            self._turn_away(piece, view, rejects, floor, windows, out)
        keep = None if late is None else ~late
        # All the windows of an earlier time are written.
        written = windows.floor(self._written, 1 - windows.overlap)
        if earliest < written:
            keep = times >= written if keep is None else keep & (times >= written)
        if keep is not None and not keep.all():
            events = events.take(keep)
        out.tally += Tally(sketched=len(events))
        return events, refused

    def _set_aside(self, late: Events, closed: Ints, windows: Windows, out: Output) -> None:
        """`closed` is the time by which the windows had closed when each came.

        If it is kept, an event goes on time to those of its sliding windows that are open. So a window's own
        events in a partition all come before its late ones, and each kind is one range of offsets.
        """
        assert late.times is not None
        if not self._keeps_late:
            return
        is_partly = windows.floors(late.times, windows.overlap) > closed
        for time in np.unique(closed[is_partly]).tolist():
            some = late.take(is_partly & (closed == time))
            spans = tuple((*self.partition, offset, offset + 1) for offset in some.positions.tolist())
            out.add(some, spans, self._log, windows, max(time, self._written))
        # An amendment must have all of its window's events between its first offset and its last.
        is_again = late.positions < self._replayed_until
        for time in np.unique(closed).tolist() if windows.overlap > 1 else [-NEVER]:
            for again in (True, False):
                rows = (is_again == again) & ((closed == time) | (time == -NEVER))
                if rows.any():
                    kind = LateEvents(
                        self.partition,
                        self._log,
                        self._written if again else NEVER,
                        time,
                        self._gaps[-1][1] if self._gaps else 0,
                    )
                    out.late.append((kind, late.take(rows)))

    def _floors_at(self, offsets: Ints, latest: tuple[int, int]) -> Ints:
        starts, floors = np.array([(-1, NEVER), *self._floors, latest]).T
        found: Ints = floors[np.searchsorted(starts, offsets, "right") - 1]
        return found

    def _turn_away(
        self,
        piece: Piece,
        view: int,
        rejects: Rejects,
        floor: tuple[int, int],
        windows: Windows,
        out: Output,
    ) -> None:
        """Counts each in the first window of its partition's time, unless that one is already written."""
        for end, some in self._by_window_end(piece, rejects, floor, windows):
            if end > self._written or end == NEVER:
                late = int(np.count_nonzero(some.kinds == LATE))
                out.rejects.append(some)
                out.tally += Tally(rejected=len(some) - late, late=late)
                if end == NEVER:
                    self._unplaced[view] += len(some)
                else:
                    out.counts.append(counts_only(windows.earliest(end - 1), len(some) - late, late))

    def _by_window_end(
        self, piece: Piece, rejects: Rejects, floor: tuple[int, int], windows: Windows
    ) -> list[tuple[int, Rejects]]:
        """The rejects by the end of the window that counts them, which is NEVER while no time is known."""
        first, last = int(piece.clocks[0]), int(piece.clocks[-1])
        highest = max(time for _, time in (*self._floors, floor))
        if first > NEVER and highest <= first - self._lateness and last < (end := windows.floor(first, 1)):
            return [(end, rejects)]  # as most pieces lie in one window
        offsets = rejects.positions
        clocks = piece.clocks[np.searchsorted(piece.timeline[0], offsets)]
        floors = self._floors_at(offsets, floor)
        # A message that is the first to show a time may be read again after any window has closed.
        after = piece.clocks[np.searchsorted(piece.timeline[0], offsets, "right")]
        times = np.maximum(clocks, floors)
        times = np.where(times <= NEVER, after, times)
        ends = np.where(times <= NEVER, NEVER, windows.floors(times, 1))
        if (floors > np.maximum(clocks - self._lateness, NEVER)).any():
            self._need(int(ends.max()), piece.start, self.clock, self.previous)
            if floor[0] < piece.stop and (not self._floors or floor[1] > self._floors[-1][1]):
                self._floors.append(floor)
        distinct = np.unique(ends[np.diff(ends, prepend=NEVER - 1) != 0]).tolist()
        return [(end, rejects.take(ends == end)) for end in distinct]

    def _note_needs(self, piece: Piece, offsets: Ints, times: Ints, windows: Windows) -> None:
        covered = windows.floor(self._needs[-1].until, 1 - windows.overlap) if self._needs else NEVER
        if not len(times) or times.max() < covered:
            return
        latest = np.maximum.accumulate(times)
        while (row := int(np.searchsorted(latest, covered))) < len(times):
            number = windows.slice_of(int(times[row]))
            first = int(np.searchsorted(offsets, offsets[row]))  # of its message
            previous = int(times[first - 1]) if first else self.previous
            self._need(windows.window(number).end, int(offsets[first]), int(piece.clocks[first]), previous)
            covered = windows.start(number + 1)

    def _need(self, until: int, offset: int, clock: int, previous: int) -> None:
        if not self._needs or until > self._needs[-1].until:
            self._needs.append(Need(until, offset, clock, previous))

    def _spans(self, piece: Piece, refused: list[int], events: Events) -> tuple[Span, ...]:
        """A message's late records are earlier than those that count, and its future ones are later."""
        topic, number = self.partition
        edges = zip([piece.start, *(offset + 1 for offset in refused)], [*refused, piece.stop], strict=True)
        spans: list[Span] = [(topic, number, start, stop) for start, stop in edges if start < stop]
        if events.ordinals is not None and events.times is not None:
            for offset in sorted(set(refused)):
                first, last = np.searchsorted(events.positions, (offset, offset + 1))
                if len(times := events.times[first:last]):
                    spans.append((topic, number, offset, offset + 1, int(times.min()), int(times.max())))
        return tuple(spans)

    def _too_late(self, offsets: Ints, times: Ints, watermarks: Ints) -> Rejects:
        def reject(row: int) -> Reject:
            time, watermark = format_instant(int(times[row])), format_instant(int(watermarks[row]))
            reason = Reason(
                "its window had closed", detail=f"its time is {time}, and the watermark was {watermark}"
            )
            return rejection(
                self.partition.topic, self.partition.partition, int(offsets[row]), reason, late=True
            )

        return Rejects(offsets, LATE, reject)
