"""Merging stored sketches into a destination: once, or for as long as their topics grow."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..io import filesystem
from ..io.files.listing import is_pipe
from ..io.sinks.contents import digest
from ..io.sinks.destination import Destination
from ..model.records import WindowSketch
from ..model.views import in_view
from .rollup import roll_up
from .selection import Rollup, Selection


@dataclass(frozen=True)
class Merge:
    """The settings of a merge: what to read, how to roll it up, and where to write it."""

    locations: tuple[str, ...]
    destination: Destination
    rollup: Rollup = field(default_factory=Rollup)
    selection: Selection = field(default_factory=Selection)
    kafka_config: str | None = None
    source: str | None = None

    @property
    def name(self) -> str:
        return in_view(
            self.source or name_of(self.locations, self.rollup, self.selection), self.selection.view
        )

    def named(self, results: Iterable[WindowSketch]) -> Iterator[WindowSketch]:
        name = self.name
        # All pipes look alike, so only the sources tell whether a merge of one repeats an earlier merge.
        is_nameless = not self.source and any(map(is_pipe, self.locations))
        for result in results:
            yield replace(result, merged_by=digest((name, result.sources)) if is_nameless else name)

    def check(self, *, endless: bool = False) -> None:
        """A roll-up among its own inputs would make them all unreadable together."""
        self.destination.check_apart("sketches", self.locations)
        self.destination.check("sketches", endless=endless)


def name_of(
    locations: Iterable[str], rollup: Rollup, selection: Selection, pattern: str | None = None
) -> str:
    """The same whenever these places, groups and keys are asked for, so a later result supersedes."""
    places = {str(Path(place).absolute()) if filesystem.is_local(place) else place for place in locations}
    return digest((tuple(sorted(places)), tuple(sorted(selection.groups)), rollup.merge_groups, pattern))


@dataclass
class Summary:
    """Totals of the results that passed through `counting`, other than retractions."""

    sketches: int = 0
    events: int = 0
    sources: tuple[str, ...] = ()
    """Those of the result that has most."""

    def counting(self, results: Iterable[WindowSketch]) -> Iterator[WindowSketch]:
        for result in results:
            if result.sketch.events or result.rejected or result.late or result.window is None:
                self.sketches += 1
                self.events += result.sketch.events
                self.sources = max(self.sources, result.sources, key=len)
            yield result


def merge_once(merge: Merge) -> Summary:
    merge.check()
    summary = Summary()
    keeps_earlier = merge.destination.kind in ("folder", "topic")
    results = roll_up(
        merge.locations, merge.rollup, merge.selection, merge.kafka_config, retractions=keeps_earlier
    )
    with contextlib.closing(merge.destination.writer("sketches")) as writer:
        writer.write_elements(merge.named(summary.counting(results)))
    return summary
