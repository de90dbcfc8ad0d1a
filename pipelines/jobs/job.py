"""The settings of one whole job."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING

from ...sketches.errors import ArgumentError
from ...transforms.model.batches import Limits
from ...transforms.model.clock import format_duration

if TYPE_CHECKING:
    from ...sketches.sketch import Sketch
    from ...sketches.statistics import Statistic
    from ...transforms.io.files.source import FileInput
    from ...transforms.io.kafka.source import KafkaInput
    from ...transforms.io.sinks.contents import ContentName
    from ...transforms.io.sinks.destination import Destination
    from ...transforms.model.windows import Windows


@dataclass(frozen=True, kw_only=True)
class Job:
    """What to read, how to sketch it, and where the results go. Times are in microseconds."""

    input: "FileInput | KafkaInput"
    new_sketch: Callable[[], "Sketch"]
    """Makes an empty sketch. Workers call it for every window and group."""
    windows: "Windows | None" = None
    every: int | None = None
    """The event time between interim results of a topic's open windows."""
    statistics: tuple["Statistic", ...] = ()
    estimates: "Destination | None" = None
    sketches: "Destination | None" = None
    rejects: "Destination | None" = None
    source: str | None = None
    """The name that the sketches carry; by default the input's own identity."""
    limits: Limits = field(default_factory=Limits)
    beam_flags: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.every is not None and self.every <= 0:
            raise ArgumentError("`every` must be longer than 0")
        if self.every and self.windows and self.every >= self.windows.length:
            every, window = format_duration(self.every), format_duration(self.windows.length)
            raise ArgumentError(
                f"`every` must be shorter than `window`, and {every} is not shorter than {window}"
            )
        for (one, here), (other, there) in combinations(self.destinations.items(), 2):
            if here == there and here.kind not in ("folder", "device"):
                raise ArgumentError(f"`{one}` and `{other}` both go to {here}: give each its own place")

    @property
    def destinations(self) -> dict["ContentName", "Destination"]:
        named: dict[ContentName, Destination | None] = {
            "estimates": self.estimates,
            "sketches": self.sketches,
            "rejects": self.rejects,
        }
        return {content: place for content, place in named.items() if place is not None}
