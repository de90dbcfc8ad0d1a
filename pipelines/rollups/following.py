"""The second-stage job: merging sketch topics for as long as they grow."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...sketches.errors import ArgumentError, FormatError
from ...sketches.stored import decode
from ...transforms.io.sinks.contents import digest
from ...transforms.io.sinks.writer import Writer
from ...transforms.io.storage.locations import Found, read_message, reading
from ...transforms.io.storage.selection import ViewFilter
from ...transforms.io.storage.staging import open_staging
from ...transforms.io.storage.topics import Message, TopicTail, UnreachableError, open_tails
from ...transforms.model.clock import SECOND
from ...transforms.model.windows import Window
from .checkpoints import Checkpoints
from .earlier_results import EarlierResults
from .history import History
from .merging import Merge
from .view import Marks, Pace, RollingView

_POLL_SECONDS = 0.25
_STOP_SECONDS = 2.0
_REST_PER_REBUILD = 4
"""The pause after a rebuild, as a multiple of the time that it took."""
_log = logging.getLogger(__name__)


def follow_topics(merge: Merge, pace: Pace, consumer_group: str | None, stop: threading.Event) -> None:
    """Runs until `stop` is set. Without a consumer group it starts over, and rewrites the same results."""
    if other := [place for place in merge.locations if not place.startswith("kafka:")]:
        raise ArgumentError(f"`follow` reads topics, and {other[0]} is not one")
    if merge.selection.since is not None or merge.selection.until is not None:
        raise ArgumentError("`follow` takes no `since` or `until`")
    rollup = replace(merge.rollup, each=merge.rollup.window is None)
    with contextlib.ExitStack() as stack:
        tails = stack.enter_context(open_tails(merge.locations, merge.kafka_config, consumer_group))
        merge.check(endless=True)
        checkpoints = Checkpoints(tails, _settings(merge)) if consumer_group else None
        if not (checkpoints and checkpoints.resumed):
            merge.destination.clear("sketches")
        view = RollingView(
            stack.enter_context(open_staging()), rollup, pace, checkpoints.marks if checkpoints else Marks()
        )
        writer = stack.enter_context(contextlib.closing(merge.destination.writer("sketches", live=True)))
        follower = _Follower(merge, pace, tails, view, checkpoints, stop)
        last = is_away = False
        while not last:
            last = stop.is_set()
            try:
                follower.step(writer, last=last)
                is_away = False
            except _StoppedError:
                return
            except UnreachableError as error:
                if stop.is_set():
                    return
                if not is_away:
                    _log.warning("%s; waiting for it", error)
                is_away = True
            time.sleep(_POLL_SECONDS)  # `stop.wait` holds a lock that a signal handler would need


class _StoppedError(Exception):
    """The job was told to stop, and what it still has to read would make that slow."""


class _Follower:
    """The rounds of a continuous merge: read, rebuild forgotten windows that have changed, write, commit."""

    def __init__(
        self,
        merge: Merge,
        pace: Pace,
        tails: Sequence[TopicTail],
        view: RollingView,
        checkpoints: Checkpoints | None,
        stop: threading.Event,
    ) -> None:
        self._merge, self._pace, self._tails, self._view = merge, pace, tails, view
        self._checkpoints, self._stop = checkpoints, stop
        early = checkpoints.early if checkpoints else None
        self._history = History([tail.url for tail in tails], merge.kafka_config, early)
        self._starts = {tail.url: dict(tail.positions) for tail in tails}
        self._views = ViewFilter(merge.selection)
        self._earlier: EarlierResults | None = None
        self._stale: set[Window] = set()
        """Forgotten windows that have got a record since their results were written."""
        self._rebuild_due = 0.0
        self._running = time.monotonic()

    def step(self, writer: Writer, *, last: bool) -> None:
        # A result made from part of a backlog would replace a fuller one that an earlier run wrote.
        self._catch_up()
        if self._earlier is None:
            self._earlier = self._read_earlier()
        if self._stale and (last or time.monotonic() >= self._rebuild_due):
            with contextlib.suppress(_StoppedError):
                self._rebuild()
        results = self._earlier.sparing(self._view.updates(time.time(), last=last))
        writer.write_elements(self._merge.named(results))
        if self._checkpoints and not self._stale:  # or a restart would take their records for counted
            self._checkpoints.advance(self._view.latest_end, self._view.marks, self._history.early)

    def _catch_up(self) -> None:
        self._running = time.monotonic()
        for tail in self._tails:
            for message in tail.catch_up():
                for found in self._records(tail, message, logging.WARNING):
                    window = self._view.window_for(found)
                    self._history.note(window, message)
                    taken = self._view.add(found, min(message.written, time.time()))
                    if not taken and not (self._checkpoints and self._checkpoints.is_replay(tail, message)):
                        self._stale.add(window)

    def _read_earlier(self) -> EarlierResults:
        earlier = EarlierResults()
        if (dropped := self._history.dropped_until(self._starts)) is not None:
            earlier.read(self._merge, lambda window: self._history.is_whole(window, dropped))
        return earlier

    def _rebuild(self) -> None:
        """Reads the stale windows' records again, all in one pass over the topics."""
        began = time.monotonic()
        whole = self._whole(self._stale)
        if whole:
            messages = self._history.messages(whole)
            records = (found for pair in messages for found in self._records(*pair, logging.DEBUG))
            self._view.restore(whole, records, time.time())
            still_whole: set[Window] = set()
            try:
                still_whole = self._whole(whole)  # Retention may have overtaken the reading.
            finally:
                self._view.discard(whole - still_whole)
            whole = still_whole
        if lost := self._stale - whole:
            _log.warning(
                f"sketches came for windows whose other sketches the topics may have dropped, so their "
                f"results stay as they are: {len(lost):,}, the first {min(lost)}; "
                "keep the topics' messages for longer"
            )
        self._stale.clear()
        now = time.monotonic()
        self._rebuild_due = now + max(self._pace.every / SECOND, _REST_PER_REBUILD * (now - began))

    def _whole(self, windows: set[Window]) -> set[Window]:
        dropped = self._history.dropped_until()
        return {window for window in windows if self._history.is_whole(window, dropped)}

    def _records(self, tail: TopicTail, message: Message, level: int) -> Iterator[Found]:
        """A bad message cannot be taken out of a topic, so it is logged, and does not stop the job."""
        if not self._stop.is_set():
            self._running = time.monotonic()
        elif time.monotonic() - self._running > _STOP_SECONDS:
            raise _StoppedError
        if message.value is None:
            return
        try:
            for row in read_message(message.value, tail.place(message)):
                with reading(tail.place(message)):
                    decode(row["sketch"])
                if self._views.admits(row["sources"]) and self._merge.selection.has_group(row["group"]):
                    self._views.refuse_mix()
                    yield Found(tail.url, row)
        except FormatError as error:
            _log.log(level, "%s; it is left out", error)


def _settings(merge: Merge) -> str:
    calendar = merge.rollup.calendar
    window = f"{calendar} in {calendar.zone}" if calendar else merge.rollup.windows or "as stored"
    return f"windows {window}, name {merge.name}, destination {digest(str(merge.destination))}"
