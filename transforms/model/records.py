"""A sketch together with what it is a sketch of."""

from dataclasses import dataclass

from ...sketches.sketch import Sketch
from .amendments import late_range
from .windows import Window


@dataclass(frozen=True, slots=True)
class WindowSketch:
    """The sketch of one window and group.

    Two with the same sources, window and group describe the same events, so one supersedes the other.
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

    @property
    def is_amendment(self) -> bool:
        """Whether it holds records that came after their window closed, and adds to that window's sketch."""
        return self.merged_by is None and len(self.sources) == 1 and late_range(self.sources[0]) is not None


@dataclass(frozen=True, slots=True)
class InterimSketch(WindowSketch):
    """A copy of an open window's sketch, whose events a later result of the same job holds again."""
