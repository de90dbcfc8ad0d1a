"""Sketch topics read into a rolling roll-up."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence

from ....sketches.errors import FormatError, MergeError
from ...io.storage.topics import Message, TopicTail
from ...model.clock import SECOND
from ...model.windows import Window
from ..locations import Found, read_message
from .checkpoints import Checkpoints
from .history import History
from .intake import REST_PER_PASS, Admission, StoppedError
from .rolling import Arrival, RollingRollup
from .tombstones import Tombstone, read_tombstone

_log = logging.getLogger(__name__)


class TopicIntake:
    """A reader of growing topics, which also rebuilds the forgotten windows that have changed."""

    def __init__(
        self,
        tails: Sequence[TopicTail],
        kafka_config: str | None,
        admission: Admission,
        rolling: RollingRollup,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._tails, self._admission, self._rolling, self._checkpoints = (
            tails,
            admission,
            rolling,
            checkpoints,
        )
        early = checkpoints.early if checkpoints else None
        self.history = History([tail.url for tail in tails], kafka_config, early)
        self.stale: set[Window] = set()
        """Forgotten windows that have got a record since their results were written."""
        self._rebuild_due = 0.0

    def catch_up(self) -> None:
        self._admission.begin_round()
        for tail in self._tails:
            for message in tail.catch_up():
                for found in self._records(tail, message, logging.WARNING):
                    window = self._rolling.window_for(found)
                    self.history.note(window, message)
                    taken = self._rolling.add(found, min(message.written, time.time()))
                    if not taken and not (self._checkpoints and self._checkpoints.is_replay(tail, message)):
                        self.stale.add(window)

    def rebuild_when_due(self, *, last: bool) -> None:
        if self.stale and (last or time.monotonic() >= self._rebuild_due):
            with contextlib.suppress(StoppedError):
                self._rebuild()

    def _rebuild(self) -> None:
        """Reads the stale windows' records again, all in one pass over the topics."""
        began = time.monotonic()
        whole = self._whole(self.stale)
        if whole:
            messages = self.history.messages(whole)
            records = (found for pair in messages for found in self._records(*pair, logging.DEBUG))
            self._rolling.restore(whole, records, time.time())
            still_whole: set[Window] = set()
            try:
                still_whole = self._whole(whole)  # Retention may have overtaken the reading.
            finally:
                self._rolling.discard(whole - still_whole)
            whole = still_whole
        if lost := self.stale - whole:
            _log.warning(
                f"sketches came for windows whose other sketches the topics may have dropped, so their "
                f"results stay as they are: {len(lost):,}, the first {min(lost)}; "
                "keep the topics' messages for longer"
            )
        self.stale.clear()
        now = time.monotonic()
        self._rebuild_due = now + max(self._rolling.pace.every / SECOND, REST_PER_PASS * (now - began))

    def _whole(self, windows: set[Window]) -> set[Window]:
        dropped = self.history.dropped_until()
        return {window for window in windows if self.history.is_whole(window, dropped)}

    def _records(self, tail: TopicTail, message: Message, level: int) -> Iterator[Arrival]:
        """A bad message cannot be taken out of a topic, so it is logged, and does not stop the job."""
        self._admission.check_stop()
        if message.value is None:
            yield from self._tombstones(tail, message)
            return
        try:
            place = tail.place(message)
            records = (Found(tail.url, row, message.written) for row in read_message(message.value, place))
            yield from self._admission.admitted(records, place)
        except FormatError as error:
            _log.log(level, "%s; it is left out", error)

    def _tombstones(self, tail: TopicTail, message: Message) -> Iterator[Tombstone]:
        """One for a record that fits no window is passed over: it may be how that record was got rid of."""
        selector = self._admission.selector
        tombstone = read_tombstone(tail.url, message.key, selector.view)
        if tombstone and selector.would_admit(tombstone.row):
            try:
                self._rolling.window_for(tombstone)
            except MergeError:
                return
            yield tombstone
