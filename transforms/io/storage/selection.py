"""Which stored sketches to use, and into which windows and groups to merge them."""

from dataclasses import dataclass

from ....sketches.errors import ArgumentError, MergeError
from ...model.clock import format_duration
from ...model.windows import Window


@dataclass(frozen=True)
class Selection:
    """The windows that lie wholly from `since` to `until`, of these `groups` or, without any, of all."""

    since: int | None = None
    until: int | None = None
    groups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.since is not None and self.until is not None and self.since >= self.until:
            raise ArgumentError("`since` must be before `until`")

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


@dataclass(frozen=True)
class Rollup:
    """The windows and groups into which stored sketches are merged.

    Merges into windows of length `window`; with `each`, keeps the stored windows; else makes one of all.

    Sources are always added up. Groups stay apart unless `merge_groups` is set.
    """

    window: int | None = None
    each: bool = False
    merge_groups: bool = False

    def __post_init__(self) -> None:
        if self.window is not None and self.window <= 0:
            raise ArgumentError("`window` must be longer than 0")
        if self.window is not None and self.each:
            raise ArgumentError("give `window` or `each`, not both")

    def window_for(self, stored: Window | None) -> Window | None:
        """The window into which a stored one goes; None for the one that holds everything."""
        if self.window is None:
            return stored if self.each else None
        length = format_duration(self.window)
        if stored is None:
            raise MergeError(f"a sketch made without `window` has no time, so it fits no window of {length}")
        start = stored.start - stored.start % self.window
        if stored.end > start + self.window:
            own = format_duration(stored.end - stored.start)
            raise MergeError(
                f"the stored window {stored} lies in no one window of {length}, and a sketch cannot be "
                f"split: choose a multiple of {own}, or `each` for sliding windows"
            )
        return Window(start, start + self.window)
