"""A run, as its destination needs to know it: what it may replace, and how to read some records again."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..model.coverage import Holding
from ..model.events import Events
from ..model.extents import NO_DOUBTS, Doubts
from ..model.ranges import Ranges
from ..model.windows import Window, Windows
from .contents import StagedRecord


class Verdict(NamedTuple):
    """What becomes of a window's stored sketches, beyond what their coverage says."""

    outdated: Collection[StagedRecord] = ()
    """Those in whose place the run's results go, since it reads all their records."""
    is_whole: bool = False
    """Whether the run reads all of the window, so that its counts of rejects stand."""
    doubt: str = ""
    """A warning about what stays."""


class Reread(NamedTuple):
    """Events of one log and group, whose positions are as in coverage."""

    log: bytes
    group: str | None
    events: Events


@dataclass(frozen=True, kw_only=True)
class Replay(ABC):
    """One view of one run."""

    holding: Holding
    """That of a sketch without events, under the name by which the run stores it."""
    windows: Windows | None
    has_offsets: ClassVar[bool] = False
    """Whether a record has the same position in the ranges of every window, as in a topic."""
    former: Collection[str] = ()
    """Names that an earlier release may have given the same events."""
    doubts: Doubts = NO_DOUBTS

    def is_ours(self, record: StagedRecord) -> bool:
        """Whether a run's record is of this history, so that the two must have no event in common."""
        ours = self.holding
        return any(
            one.source == ours.source
            or (one.question == ours.question if one.question else one.source in self.former)
            or bool(one.consumer_group and one.consumer_group == ours.consumer_group)
            for one in record.holdings
        )

    def continues(self, record: StagedRecord) -> bool:
        """Whether a single file with this record has the same history, so that the run adds to it."""
        window, windows = Window(*record.span), self.windows
        fits = (
            windows.earliest(window.end - 1) == window if windows else record.labels["window_start"] is None
        )
        if not fits or record.is_rollup or not record.holdings or not self.is_ours(record):
            return False
        holding = record.holdings[0]
        return not holding.question or (
            holding.question == self.holding.question and self.is_of_input(holding)
        )

    def is_of_input(self, holding: Holding) -> bool:
        return self.reads_any(holding.ranges)

    @property
    def since(self) -> int | None:
        """A time before which nothing was stored of the records that the run reads, if one is known."""
        return None

    def passed(self, watermark: int) -> int | None:
        """The same for the records that it has yet to read."""
        return None

    @property
    def can_resume(self) -> bool:
        return False

    @abstractmethod
    def reads_any(self, ranges: Ranges) -> bool:
        """Whether one of these logs is in the input."""

    def reads_all(self, ranges: Ranges) -> bool:
        """Whether `read` is sure to find all that is in these ranges."""
        return False

    @abstractmethod
    def judge(
        self, window: Window | None, stored: Sequence[StagedRecord], new: Sequence[StagedRecord]
    ) -> Verdict:
        """Given the window's records that are ours, and some of the run's."""

    def is_refiltered(self, record: StagedRecord) -> bool:
        """Whether it is an earlier release's sketch of this input, whose filter may have passed more."""
        return False

    def emptied(self) -> list[Window]:
        """The windows in which the filter passes none of the records. The input is read to find them."""
        return []

    def would_replace(
        self, window: Window | None, fixed: Sequence[StagedRecord], new: Sequence[StagedRecord]
    ) -> bool:
        """Whether the run's records are a correction of these, which readers would add to them."""
        return False

    @abstractmethod
    def presumed(self, record: StagedRecord) -> tuple[Ranges, bool]:
        """What a record without coverage may hold, and whether it surely holds all that lies there."""

    @abstractmethod
    def wanted_for(self, outdated: StagedRecord) -> Ranges:
        """What the run must have of the window before it may retract this record."""

    @abstractmethod
    def read(self, window: Window | None, ranges: Ranges) -> Iterator[Reread]:
        """At least the window's events in these ranges, in order within each log and group."""


def in_window(events: Events, window: Window | None) -> Events:
    if window is None or events.times is None:
        return events
    return events.take((window.start <= events.times) & (events.times < window.end))
