"""Which stored sketches to use, and into which windows and groups to merge them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from ...sketches.errors import ArgumentError, MergeError
from ..model.calendar import CalendarWindows
from ..model.clock import HOUR, format_duration, format_instant
from ..model.errors import SourceError
from ..model.ranges import ALL_TIME, Spans
from ..model.windows import Window, Windows

if TYPE_CHECKING:
    from ...sketches.history.measures import Measure
    from ..io.storage.record import Row
    from .conditions import Condition
    from .group_fields import GroupFields

PER_GROUP = "group"
_SHORTEST_DAY = 22 * HOUR


@dataclass(frozen=True)
class Selection:
    """The windows that lie wholly from `since` to `until`, of these `groups` or, without any, of all."""

    since: int | None = None
    until: int | None = None
    groups: tuple[str, ...] = ()
    view: str | None = None
    """The view to use, or "" for the sketches that are of none."""
    by: tuple[str, ...] = ()
    """The fields of a stored group that are kept, and of which `groups` then are."""
    of_groups: "Condition | None" = None
    of_keys: "Condition | None" = None
    """The two halves of `where`. That of keys is for whoever estimates."""
    cuts: tuple[int, ...] = field(default=(), compare=False)
    """Ends of the range at which other readers go on, so that no stored window may cross them."""

    def __post_init__(self) -> None:
        if self.since is not None and self.until is not None and self.since >= self.until:
            raise ArgumentError("`since` must be before `until`")

    @property
    def times(self) -> Spans:
        since, until = ALL_TIME
        return Spans(
            [(since if self.since is None else self.since, until if self.until is None else self.until)]
        )

    @cached_property
    def _fields(self) -> "GroupFields":
        from .group_fields import GroupFields

        return GroupFields()

    def group_of(self, row: "Row") -> str | None:
        """The name of its group, with only the fields that are kept."""
        if not self.by or (fields := self._fields.pick(row, self.by)) is None:
            group: str | None = row["group"]
            return group
        return self._fields.as_group(fields)

    def passes(self, row: "Row") -> bool:
        """Counts of rejects are of no group, and fail."""
        if self.of_groups is None:
            return True
        fields = self._fields.pick(row, self.of_groups.fields)
        return fields is not None and self.of_groups.passes(*map(self._fields.as_text, fields))

    def refuse_keys(self, what: str) -> None:
        if self.of_keys:
            raise ArgumentError(f"{what} has all the keys, so its `where` can test only the group's fields")

    def require_uncut(self, window: Window | None) -> None:
        if window and any(window.start < cut < window.end for cut in self.cuts):
            raise SourceError(f"a sketch of {window} was stored while the others were being read; run again")

    def has_group(self, group: str | None) -> bool:
        return not self.groups or group in self.groups

    def clip(self, window: Window | None) -> Window | None:
        """The part of a window that is in range. It ends before it starts if none is."""
        if window is None:
            if self.since is not None or self.until is not None:
                raise ArgumentError(
                    "a sketch made without `window` has no time for `since` or `until` to test"
                )
            return None
        start = window.start if self.since is None else max(window.start, self.since)
        return Window(start, window.end if self.until is None else min(window.end, self.until))


class Across(NamedTuple):
    """A measure of each key's history, and the parts of a result in which it is taken."""

    measure: "Measure"
    parts: "Rollup"
    is_per_group: bool = False


@dataclass(frozen=True)
class Rollup:
    """The windows and groups into which stored sketches are merged.

    Merges into `window`, a length or a calendar; with `each`, keeps the stored ones; else makes one of all.

    Sources are always added up. Groups stay apart unless `merge_groups` is set.
    """

    window: int | CalendarWindows | None = None
    each: bool = False
    merge_groups: bool = False
    overlap: int = 1
    """With a slide, `window` is that, and a result is made of so many."""
    across: Across | None = None
    """If given, a result's parts are not added up."""
    setting: str = "window"
    """The name under which the user gave `window`."""

    def __post_init__(self) -> None:
        if isinstance(self.window, int) and self.window <= 0:
            raise ArgumentError("`window` must be longer than 0")
        if self.window is not None and self.each:
            raise ArgumentError("give `window` or `each`, not both")

    @cached_property
    def windows(self) -> Windows | None:
        return Windows(self.window) if isinstance(self.window, int) else self.window

    @property
    def calendar(self) -> CalendarWindows | None:
        return self.window if isinstance(self.window, CalendarWindows) else None

    @property
    def zone(self) -> str | None:
        """That of a calendar, in which times are then given too."""
        calendar = self.calendar or (self.across.parts.calendar if self.across else None)
        return calendar.zone if calendar else None

    def holds(self, stored: Window) -> bool:
        return self.windows is None or stored.end <= self.windows.earliest(stored.start).end

    def window_for(self, stored: Window | None) -> Window | None:
        """The window into which a stored one goes; None for the one that holds everything."""
        if self.windows is None:
            return stored if self.each else None
        if stored is None:
            raise MergeError(f"a sketch made without `window` has no time, so it fits no {self._wording}")
        window = self.windows.earliest(stored.start)
        if stored.end > window.end:
            raise MergeError(
                f"the stored window {stored} lies in no one {self._wording}, and a sketch cannot be "
                f"split: {self._advice(stored, window.end)}"
            )
        return window

    @property
    def _wording(self) -> str:
        return f"{self.calendar} in {self.calendar.zone}" if self.calendar else f"window of {self.windows}"

    def _advice(self, stored: Window, boundary: int) -> str:
        length = stored.end - stored.start
        if self.calendar:
            return (
                f"the next {self.calendar} starts at {format_instant(boundary)}; choose the `timezone` "
                "that it was made for, or store the days of this one, or windows that divide "
                f"{format_duration(math.gcd(boundary, HOUR))}"
            )
        advice = f"choose a multiple of {format_duration(length)}, or `each` for sliding windows"
        if stored.start % length and length >= _SHORTEST_DAY:
            advice += (
                f"; for calendar windows, give `{self.setting}` day, week or month, and their `timezone`"
            )
        return advice
