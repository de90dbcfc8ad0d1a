"""What the commands that follow stored sketches share: their rounds, and the choice of records."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from ....sketches.stored import decode
from ...io.storage.topics import UnreachableError
from ..admission import Selector
from ..locations import Found, reading
from ..selection import Selection

_POLL_SECONDS = 0.25
_STOP_SECONDS = 2.0
REST_PER_PASS = 4
"""The pause after a rebuild or a listing, as a multiple of the time that it took."""
_log = logging.getLogger(__name__)


class StoppedError(Exception):
    """The job was told to stop, and what it still has to read would make that slow."""


def in_rounds(step: Callable[[bool], None], stop: threading.Event) -> None:
    """Calls `step` until `stop` is set, and then once more with True. It waits out an outage."""
    last = is_away = False
    while not last:
        last = stop.is_set()
        try:
            step(last)
            is_away = False
        except StoppedError:
            return
        except UnreachableError as error:
            if stop.is_set():
                return
            if not is_away:
                _log.warning("%s; waiting for it", error)
            is_away = True
        time.sleep(_POLL_SECONDS)  # `stop.wait` holds a lock that a signal handler would need


class Admission:
    """The checks on arriving records, which also end a long read once the job is told to stop."""

    def __init__(self, selection: Selection, stop: threading.Event) -> None:
        self.selector, self._stop = Selector(selection), stop
        self._running = time.monotonic()

    def begin_round(self) -> None:
        self._running = time.monotonic()

    def check_stop(self) -> None:
        if not self._stop.is_set():
            self._running = time.monotonic()
        elif time.monotonic() - self._running > _STOP_SECONDS:
            raise StoppedError

    def admitted(self, records: Iterable[Found], place: str) -> Iterator[Found]:
        """Those that are selected. A damaged one raises `FormatError`."""
        for found in records:
            with reading(place):
                decode(found.row["sketch"])
            is_wanted = self.selector.admits(found.row)
            self.selector.refuse_mix()
            if is_wanted:
                yield found
