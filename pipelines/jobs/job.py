"""The settings of one whole job."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

from ...sketches.errors import ArgumentError
from ...transforms.io.files.source import FileInput

if TYPE_CHECKING:
    from ...sketches.statistics import Statistic
    from ...transforms import ReadFiles, ReadKafka, SketchWindows
    from ...transforms.io.sinks.contents import ContentName
    from ...transforms.io.sinks.destination import Destination


@dataclass(frozen=True, kw_only=True)
class Job:
    """The settings of a job: what to read, how to sketch it, and where the results go."""

    read: "ReadFiles | ReadKafka"
    """It must be made `with_rejects`."""
    sketch: "SketchWindows"
    statistics: tuple["Statistic", ...] = ()
    estimates: "Destination | None" = None
    sketches: "Destination | None" = None
    rejects: "Destination | None" = None
    beam_flags: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for (one, here), (other, there) in combinations(self.destinations.items(), 2):
            if here == there and here.kind not in ("folder", "device"):
                raise ArgumentError(f"`{one}` and `{other}` both go to {here}: give each its own place")

    @property
    def reads_files(self) -> bool:
        return isinstance(self.read.input, FileInput)

    @property
    def is_bounded(self) -> bool:
        return isinstance(self.read.input, FileInput) or self.read.input.is_bounded

    @property
    def commits(self) -> bool:
        return not isinstance(self.read.input, FileInput) and self.read.input.consumer_group is not None

    @property
    def destinations(self) -> dict["ContentName", "Destination"]:
        named: dict[ContentName, Destination | None] = {
            "estimates": self.estimates,
            "sketches": self.sketches,
            "rejects": self.rejects,
        }
        return {content: place for content, place in named.items() if place is not None}
