"""Windows of event time, aligned to the epoch as Beam's are."""

from dataclasses import dataclass
from typing import NamedTuple

from ...sketches.errors import ArgumentError
from .clock import DAY, LATEST, format_duration, format_instant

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
    """Windows of `length` microseconds, one starting every `slide`; without a slide they are end to end."""

    length: int
    slide: int | None = None

    def __post_init__(self) -> None:
        for setting, length in (("window", self.length), ("slide", self.step)):
            if length <= 0:
                raise ArgumentError(f"`{setting}` must be longer than 0")
        if self.length % self.step:
            window, step = format_duration(self.length), format_duration(self.step)
            raise ArgumentError(f"`slide` must divide `window`, and {step} does not divide {window}")
        if self.length // self.step > MAX_OVERLAP:
            raise ArgumentError(f"`window` may be at most {MAX_OVERLAP:,} times as long as `slide`")

    @property
    def step(self) -> int:
        """The time from one window's start to the next one's."""
        return self.length if self.slide is None else self.slide

    def containing(self, time: int) -> list[Window]:
        """The windows that hold `time`, earliest first."""
        last = time - time % self.step
        starts = range(last - self.length + self.step, last + 1, self.step)
        return [Window(start, start + self.length) for start in starts]
