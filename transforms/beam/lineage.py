"""The notes that sources and `SketchWindows` leave on their outputs, for the transforms behind them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import apache_beam as beam

from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ..model.chunks import Chunk
from ..model.extents import Provenance
from ..model.views import View
from ..model.windows import Windows

if TYPE_CHECKING:
    from ..io.files.split import Split
    from ..io.kafka.source import KafkaPlan


class Replay(NamedTuple):
    """The way to read bounded input a second time: a collection of tasks, and what reads one."""

    tasks: beam.PCollection[Any]
    read: Callable[[Any], Iterable[Chunk]]


@dataclass
class LateFate:
    """What a warning says of late records. The transforms behind the source set it as they are applied."""

    text: str = "They are left out"


@dataclass(frozen=True)
class Feed:
    """A source, or one view of it, as the transforms behind it see it: more than its batches can tell."""

    shards: Sequence[beam.PCollection[Chunk]]
    """All that it reads, in one collection for each reader, so that each is sketched where it is read."""
    windows: Windows | None = None
    name: str | None = None
    """The name of its events in stored results."""
    places: Sequence[str] = ()
    """The paths or addresses that it reads."""
    plan: "KafkaPlan | None" = None
    """Set for topics, whose reader judges lateness, can read a window again, and has offsets to commit."""
    replay: Callable[[], Replay] | None = None
    given_name: str | None = None
    """The name as the user gave it, which a resumed run must give too."""
    late: LateFate = field(default_factory=LateFate)
    fingerprint: int | None = None
    """That of the secret under which its keys are hashed, if they are."""
    view: View = None
    provenance: Provenance | None = None
    """Set if its batches say where their events lie."""
    splits: Sequence["Split"] = ()
    """Set for files."""
    misplaced: Sequence[str] = ()
    """Sources under which an earlier release would have stored its events in other windows."""


@dataclass(frozen=True)
class Sketched:
    """The note on the output of `SketchWindows`."""

    empty: Sketch
    """An empty sketch of its kind."""
    direct: Feed | None
    """The source, if nothing stands between the two, so that the results hold all that it reads."""
    amends: bool
    view: View
    new_sketch: Callable[[], Sketch]
    provenance: Provenance | None
    """What its results say of their origin, if they have coverage."""


def names_of(feeds: Sequence[Feed]) -> tuple[str, ...]:
    """The names of these sources, or none unless each has one."""
    names = {feed.name or "" for feed in feeds}
    return () if "" in names else tuple(sorted(names))


def view_among(feeds: Sequence[Feed]) -> View:
    """The one view of these sources."""
    if len(views := {feed.view for feed in feeds}) > 1:
        names = ", ".join(sorted(view or "(none)" for view in views))
        raise ArgumentError(
            f"the views {names} must not be added up: give each its own SketchWindows and sinks"
        )
    return next(iter(views), None)
