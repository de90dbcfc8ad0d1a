"""What `compare` asks: which sketches make its sides, and the records of their pairs."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from ...sketches.comparison.statistics import PairStatisticLike, as_pair_statistic
from ...sketches.errors import ArgumentError
from ..io.filesystem import is_pipe
from ..io.sinks.contents import ContentName, digest
from ..io.sinks.destination import Destination
from ..model.estimates import Record, comparison_records
from ..model.views import View, in_view, view_of
from .cohorts import cohort_records
from .merge_settings import name_of
from .pairing import Pair, Side, consecutive, side_by_side
from .questions import KeySelection
from .selection import Rollup, Selection
from .settings import DEFAULT_COMPARISONS, Split


@dataclass(kw_only=True)
class Comparison:
    """The settings of a comparison. Two locations are its two sides, unless other settings choose them."""

    locations: tuple[str, ...]
    rollup: Rollup
    selection: Selection
    split: Split
    timezone: str | None
    """That of the ranges in `split`."""
    statistics: Iterable[PairStatisticLike] | None
    """None for the usual ones."""
    cohorts: bool = False
    pattern: str | None
    kafka_config: str | None
    sources: tuple[str, ...] = ()
    """Those of the sketch that has most, among the sketches compared so far."""

    def __post_init__(self) -> None:
        split, selection = self.split, self.selection
        is_periodic = self.rollup.each or self.rollup.window is not None
        if self.cohorts and self.rollup.window is None:
            raise ArgumentError("`cohorts` needs `window`, the length of a period, such as day or week")
        if self.cohorts and (split or self.statistics is not None):
            raise ArgumentError("`cohorts` is a table of its own: leave out `stat`, and any choice of sides")
        if split.before and (is_periodic or selection.since is not None or selection.until is not None):
            raise ArgumentError(
                "`before` and `after` give all the times, so leave out `window`, `each`, `since` and `until`"
            )
        if split.of_groups and (selection.groups or self.rollup.merge_groups):
            raise ArgumentError(
                "`before_group` and `after_group` give the groups: leave out `group` and `merge_groups`"
            )
        if not split and not is_periodic and len(self.locations) != 2:
            raise ArgumentError(
                f"give two places, BEFORE and AFTER, not {len(self.locations)}; or take both sides from one "
                "set, with `window`, with `before` and `after`, or with `before_group` and `after_group`"
            )
        asked = DEFAULT_COMPARISONS if self.statistics is None else self.statistics
        self._statistics = tuple(dict.fromkeys(map(as_pair_statistic, asked)))
        self._view: View = None
        self._choice = KeySelection(self.pattern, selection.of_keys)
        self._sides = [Side(self.locations, selection)] if is_periodic and not split else self._two_sides()

    def records(self) -> Iterator[list[Record]]:
        """Those of each pair. Without any pair it raises."""
        if self.cohorts:
            records, self.sources = cohort_records(
                self._sides[0], self.rollup, self._choice, self.kafka_config
            )
            if not records:
                raise ArgumentError("there are no cohorts: no stored sketch has events")
            self._view = view_of(self.sources)
            yield from records
            return
        pairs = (pair for pair in self._pairs() if any(side.sketch.events for side in pair))
        if (first := next(pairs, None)) is None:
            raise ArgumentError("there is nothing to compare: no stored sketch has one on the other side")
        for pair in chain([first], pairs):
            for side in pair:
                self._choice.check(side.sketch)
                self.sources = max(self.sources, side.sources, key=len)
            self._view = view_of(pair[1].sources)
            yield comparison_records(*pair, self._statistics, self._choice.where)

    def write(self, destination: Destination, lists: Iterable[list[Record]] | None = None) -> None:
        """`lists` are the `records`, if the caller has them."""
        destination.check("estimates")
        first = next(records := iter(lists or self.records()))
        # The windows in a record's identity are those after, so a range before is a part of the name.
        names = (name_of(side.locations, self.rollup, side.selection, self.pattern) for side in self._sides)
        # Which keys are first seen in a period depends on where the range starts.
        kind = ("cohorts", first[0]["before_start"]) if self.cohorts else ("compare",)
        source = in_view(digest((*kind, *names, self.split.before)), self._view)
        content: ContentName = "cohorts" if self.cohorts else "comparisons"
        with contextlib.closing(destination.writer(content, source=source)) as writer:
            writer.write_elements(chain([first], records))

    def _two_sides(self) -> list[Side]:
        places = (self.locations,) * 2 if self.split else (self.locations[:1], self.locations[1:])
        if pipe := next((place for place in places[0] if place in places[1] and is_pipe(place)), None):
            raise ArgumentError(f"each side reads {pipe}, and a pipe can be read once: store it in a file")
        return list(map(Side, places, self.split.selections(self.selection, self.timezone)))

    def _pairs(self) -> Iterator[Pair]:
        if len(self._sides) == 1:
            return consecutive(self._sides[0], self.rollup, self.kafka_config)
        before, after = self._sides
        return side_by_side(before, after, self.rollup, self.kafka_config, of_groups=self.split.of_groups)
