"""Window sketches in memory, counted and merged as stored ones are.

They come in no order, so each is taken to be from a place of its own.
"""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...sketches.errors import MergeError
from ...sketches.sketch import Sketch
from ...sketches.stored import from_bytes
from ..io.storage.record import Row, records_in, to_row, window_of
from ..model.records import WindowSketch
from ..model.windows import Window
from .admission import Selector
from .locations import Found
from .rollup import merged_results, result_for
from .selection import Rollup, Selection
from .staging import Result, StagingStore, open_staging
from .summing import merge_records

MOST_BYTES = 64 << 20
_INTO_ONE, _WHOLE = Rollup(merge_groups=True), Result(None, None)


def refuse_mixed_views(sources: Iterable[Sequence[str]]) -> None:
    selector = Selector(Selection())
    for names in sources:
        selector.admits({"sources": names, "window_start": None, "group": None})
    selector.refuse_mix("keep only {}")


def roll_up_sketches(sketches: Sequence[WindowSketch], rollup: Rollup) -> list[WindowSketch]:
    """As `roll_up`. Sketches that name no source add up if they share a window, as those of Beam's do."""
    if len(sketches) == 1 and (sketches[0].sketch.events or not sketches[0].sources):
        return list(sketches)
    nameless: Counter[Window | None] = Counter()
    rows = []
    for one in sketches:
        nameless[one.window] += not one.sources
        rows.append(
            to_row(one if one.sources else replace(one, sources=(f"unnamed {nameless[one.window]}",)))
        )
    with _staged(rows, rollup) as (staging, _):
        return list(merged_results(staging, rollup, Selection()))


@dataclass
class Gathering:
    """Records that are to become one sketch, and are kept apart until it is known which of them count.

    Beyond `MOST_BYTES`, those that count so far are merged, and only their labels are kept.
    """

    waiting: list[Row] = field(default_factory=list)
    merged: list[Row] = field(default_factory=list)
    nbytes: int = 0
    """Of the sketches that wait."""

    def add(self, sketch: WindowSketch) -> None:
        self.waiting.append(row := to_row(sketch))
        self.nbytes += len(row["sketch"])

    def extend(self, other: "Gathering") -> None:
        self.waiting += other.waiting
        self.merged += other.merged
        self.nbytes += other.nbytes

    def relieve(self) -> Sketch | None:
        """If too much waits, gives its sum, which the caller must keep."""
        if self.nbytes <= MOST_BYTES:
            return None
        counted = self._counted()
        whole = self._sum(counted)
        retractions = [row for row in self.waiting if not records_in(row)]
        self.merged += [row | {"sketch": b"", "settled": None} for row in (*counted, *retractions)]
        self.waiting, self.nbytes = [], 0
        return whole

    def rest(self) -> Sketch | None:
        """The sum of those that wait and count."""
        return self._sum(self._counted())

    def _counted(self) -> list[Row]:
        with _staged([*self.merged, *self.waiting], _INTO_ONE) as (staging, origins):
            counting = {origins[record.origin]: staging.row(record) for record in staging.records(_WHOLE)}
        for number, row in enumerate(self.merged):
            if not counting.pop(number, None) and row["events"]:
                raise MergeError(
                    f"the sketch of {window_of(row) or 'the whole input'} was merged before another came "
                    "that has its events, which would count twice; among so many, give only those that "
                    "count, as read_sketches does"
                )
        return list(counting.values())

    def _sum(self, counted: list[Row]) -> Sketch | None:
        if not counted:
            return next((from_bytes(row["sketch"]) for row in self.waiting if not row["events"]), None)
        with _staged(counted, _INTO_ONE) as (staging, _):
            return merge_records(staging, _WHOLE, None).sketch


@contextlib.contextmanager
def _staged(rows: Sequence[Row], rollup: Rollup) -> Iterator[tuple[StagingStore, dict[str, int]]]:
    """Also gives each row's number, by its origin."""
    refuse_mixed_views(row["sources"] for row in rows)
    origins = {f"element {number + 1}": number for number in range(len(rows))}
    with open_staging() as staging:
        for origin, row in zip(origins, rows, strict=True):
            staging.put(found := Found(origin, row), result_for(found, rollup, Selection()))
        yield staging, origins
