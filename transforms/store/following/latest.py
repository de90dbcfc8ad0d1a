"""What a live query makes of the results that change: the latest whole window, and a count of records."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import astuple
from typing import NamedTuple

from ...io.storage.record import Row, late_range_of
from ...model.events import Tally
from ...model.windows import Window
from ..staging import Result
from .rolling import BEFORE_ALL

QUIET_SECONDS = 2.0
_LONGEST_WAIT_SECONDS = 10.0
_REMEMBERED = 100_000


class _Changes(NamedTuple):
    """When a window first and last changed since it was last given."""

    first: float
    last: float


class LatestWindow:
    """The latest closed window, given once it has stopped changing, since nothing marks its last group.

    Args:
        reach: how far before its end a change makes it due again.
    """

    def __init__(self, reach: int) -> None:
        self._reach = reach
        self._given: Window | None = None
        self._waiting: dict[Window, _Changes] = {}

    @property
    def needed_after(self) -> int:
        """The windows that end after this time can still be part of an answer."""
        return self._given.end - max(self._reach, 1) if self._given else BEFORE_ALL

    def note(self, window: Window, now: float) -> None:
        """Takes a closed window that is new or has changed."""
        if window.end > self.needed_after:
            if self._given and window.end < self._given.end:
                window = self._given
            self._waiting[window] = _Changes(self._waiting.get(window, (now,))[0], now)

    def settled(self, now: float, *, at_once: bool = False) -> Window | None:
        ready = [
            window
            for window, (first, last) in self._waiting.items()
            if at_once or now >= min(last + QUIET_SECONDS, first + _LONGEST_WAIT_SECONDS)
        ]
        if not ready:
            return None
        self._given = latest = max(ready, key=lambda window: window.end)
        self._waiting = {window: times for window, times in self._waiting.items() if window.end > latest.end}
        return latest


class StoredTally:
    """The records that stored sketches account for. It never falls, and a revision adds only what is new."""

    def __init__(self) -> None:
        self.tally = Tally()
        self._counted: OrderedDict[Result, tuple[int, ...]] = OrderedDict()

    def count(self, result: Result, labels: Sequence[Row]) -> None:
        """Takes the labels of all the result's records."""
        amended = sum(row["events"] for row in labels if late_range_of(row))
        events, rejected, late = (sum(row[name] for row in labels) for name in ("events", "rejected", "late"))
        before = self._counted.pop(result, astuple(Tally()))
        after = self._counted[result] = tuple(
            map(max, before, (events - amended, rejected, late + amended, 0))
        )
        self.tally += Tally(*(new - old for new, old in zip(after, before, strict=True)))
        if len(self._counted) > _REMEMBERED:
            self._counted.popitem(last=False)
