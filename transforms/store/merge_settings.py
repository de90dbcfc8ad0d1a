"""The settings of a merge, and the name under which its results replace those that it wrote before."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ..io import filesystem
from ..io.filesystem import is_pipe
from ..io.sinks.contents import digest
from ..io.sinks.destination import Destination
from ..model.records import WindowSketch
from ..model.views import in_view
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

    @cached_property
    def name(self) -> str:
        return in_view(
            self.source or name_of(self.locations, self.rollup, self.selection), self.selection.view
        )

    def named(self, results: Iterable[WindowSketch]) -> Iterator[WindowSketch]:
        return (replace(result, merged_by=self.name_for(result.sources)) for result in results)

    def name_for(self, sources: tuple[str, ...]) -> str:
        return digest((self.name, sources)) if self.is_nameless else self.name

    @cached_property
    def is_nameless(self) -> bool:
        """All pipes look alike, so only the sources tell whether a merge of one repeats an earlier merge."""
        return not self.source and any(map(is_pipe, self.locations))

    def check(self, *, endless: bool = False) -> None:
        """A roll-up among its own inputs would make them all unreadable together."""
        self.destination.check_apart("sketches", self.locations)
        self.destination.check("sketches", endless=endless)


def name_of(
    locations: Iterable[str], rollup: Rollup, selection: Selection, pattern: str | None = None
) -> str:
    """The same whenever these places, groups and keys are asked for, so a later result supersedes."""
    places = {str(Path(place).absolute()) if filesystem.is_local(place) else place for place in locations}
    name = digest((tuple(sorted(places)), tuple(sorted(selection.groups)), rollup.merge_groups, pattern))
    if selection.by or selection.of_groups or selection.of_keys or rollup.overlap > 1:
        name = digest((name, selection.by, selection.of_groups, selection.of_keys, rollup.overlap))
    if across := rollup.across:
        return digest((name, str(across.measure), str(across.parts.windows), across.is_per_group))
    return name
