"""A sketch together with what it is a sketch of."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ...sketches.sketch import Sketch
from .amendments import late_range
from .windows import Window

if TYPE_CHECKING:
    from ...sketches.history.history import History


@dataclass(frozen=True, slots=True)
class WindowSketch:
    """The sketch of one window and group.

    Without `coverage`, two with the same sources, window and group are taken to be of the same events.
    """

    sketch: Sketch
    window: Window | None = None
    """None when the whole input is one window."""
    group: str | None = None
    sources: tuple[str, ...] = ()
    """Where the events came from, sorted: one name from a run, several after a merge."""
    final: bool = True
    """False while the window may still get events."""
    rejected: int = 0
    late: int = 0
    merged_by: str | None = None
    """The name of the merge that made it. Its later result supersedes this one, even with more sources."""
    coverage: bytes | None = field(default=None, repr=False, compare=False)
    """Which records it holds, and which question it answers, as they are stored."""
    settled: bytes | None = field(default=None, repr=False, compare=False)
    """Of a roll-up with parts that may still grow: the stored record of the others."""

    @property
    def is_amendment(self) -> bool:
        """Whether it holds records that came after their window closed, and adds to that window's sketch."""
        return self.merged_by is None and len(self.sources) == 1 and late_range(self.sources[0]) is not None


@dataclass(frozen=True, slots=True)
class WindowHistory:
    """The keys' history over the parts of one window and group. It is asked as a `WindowSketch` is."""

    sketch: "History"
    window: Window | None
    group: str | None
    sources: tuple[str, ...]
    final: bool
    across: str
    per: str
    """What the parts are: windows of this length, or "group"."""


Answerable = WindowSketch | WindowHistory


@dataclass(frozen=True, slots=True)
class InterimSketch(WindowSketch):
    """A copy of an open window's sketch, whose events a later result of the same job holds again."""
