"""Windows of event time, and those of one length, which are aligned to the epoch as Beam's are."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ...sketches.errors import ArgumentError
from .clock import DAY, LATEST, format_duration, format_instant

if TYPE_CHECKING:
    from ...sketches.arrays import Ints

MAX_OVERLAP = 1000
TICK = 1000
"""The finest time that runners keep: a millisecond."""
_END_OF_INPUT = LATEST + 1 - DAY


class Window(NamedTuple):
    """A span of event time, from `start` up to but not including `end`, in microseconds since 1970."""

    start: int
    end: int

    def __str__(self) -> str:
        return f"{format_instant(self.start)} to {format_instant(self.end)}"


def end_of(window: Window | None) -> int:
    """When a window closes. The whole input closes at a time that only the last watermark passes."""
    return _END_OF_INPUT if window is None else window.end


@dataclass(frozen=True, slots=True)
class Windows:
    """Windows of `length` microseconds, one starting every `slide`; without a slide they are end to end.

    A slice is the time from one window's start to the next one's. Slices are numbered in order of time, and a
    window has the number of its first. `CalendarWindows` has slices of unequal lengths, so all arithmetic on
    windows must go through these methods.
    """

    length: int
    slide: int | None = None

    def __post_init__(self) -> None:
        for setting, length in (("window", self.length), ("slide", self.slide)):
            if length is not None and length <= 0:
                raise ArgumentError(f"`{setting}` must be longer than 0")
        if self.slide and self.length % self.slide:
            raise ArgumentError(
                f"`slide` must divide `window`, and {format_duration(self.slide)} does not divide {self}"
            )
        if self.overlap > MAX_OVERLAP:
            raise ArgumentError(f"`window` may be at most {MAX_OVERLAP:,} times as long as `slide`")
        if self.slide == self.length:
            object.__setattr__(self, "slide", None)

    def __str__(self) -> str:
        """The `window` setting."""
        return format_duration(self.length)

    @property
    def overlap(self) -> int:
        """The number of slices in a window, and of windows over a slice."""
        return self.length // self.slide if self.slide else 1

    def slice_of(self, time: int) -> int:
        """The number of the slice that holds `time`."""
        return time // (self.slide or self.length)

    def start(self, number: int) -> int:
        return number * (self.slide or self.length)

    def slices_of(self, times: "Ints") -> "Ints":
        return times // (self.slide or self.length)

    def starts(self, slices: "Ints") -> "Ints":
        return slices * (self.slide or self.length)

    def floor(self, time: int, later: int = 0) -> int:
        """The start of the slice that holds `time`, or of the one that is so many slices later."""
        return self.start(self.slice_of(time) + later)

    def floors(self, times: "Ints", later: int = 0) -> "Ints":
        slices = self.slices_of(times)
        return self.starts(slices + later if later else slices)

    def window(self, number: int) -> Window:
        """The window that starts with this slice."""
        return Window(self.start(number), self.start(number + self.overlap))

    def earliest(self, time: int) -> Window:
        """The first window that holds `time`, which is in its last slice."""
        return self.window(self.slice_of(time) - self.overlap + 1)
