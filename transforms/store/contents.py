"""What stored records hold, how two of them stand to each other, and what their roll-up holds."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..io.storage.record import Row, late_range_of, records_in, sources_of
from ..model import coverage
from ..model.clock import EARLIEST, LATEST
from ..model.coverage import Holding, Part
from ..model.ranges import Ranges, aligned, coarsened, union
from .locations import reading

ALL_TIME = (EARLIEST - 1, 2 * LATEST)
_MOST_PARTS = 1500
_MOST_RANGES = 256
_POOLED = 64


@dataclass(frozen=True, eq=False)
class StagedRecord:
    """A stored record in the staging store, whose sketch is fetched only when it is needed."""

    number: int
    origin: str
    labels: Row
    """The stored record without its sketch."""
    written: float = 0
    is_earlier: bool = False
    """Whether it is what the merge in hand wrote before, and not one of its inputs."""
    is_settled: bool = False
    """Whether it is a roll-up's copy without the parts that may still grow."""

    @property
    def span(self) -> tuple[int, int]:
        start, end = self.labels["window_start"], self.labels["window_end"]
        return ALL_TIME if start is None else (start, end)

    @property
    def records(self) -> int:
        return records_in(self.labels)

    @property
    def is_rollup(self) -> bool:
        return self.labels["merged_by"] is not None

    @cached_property
    def is_amendment(self) -> bool:
        return late_range_of(self.labels) is not None

    @cached_property
    def sources(self) -> tuple[str, ...]:
        return sources_of(self.labels)

    @cached_property
    def holdings(self) -> Sequence[Holding]:
        """Each has `parts`. A record without coverage has one for each source, which has no question."""
        own = [Part(*self.span, self.records)]
        if self.labels["coverage"] is None:
            return [Holding(source, parts=own) for source in self.sources or [""]]
        with reading(self.origin):
            holdings = coverage.decode(self.labels["coverage"])
        source = self.sources[0] if self.sources else ""
        return [replace(one, source=one.source or source, parts=one.parts or own) for one in holdings]

    def groups(self, holding: Holding) -> frozenset[int] | None:
        """Their checksums, with 0 for the counts of rejects. None if it has all the groups' events."""
        if holding.groups:
            return frozenset(holding.groups)
        if (group := self.labels["group"]) is None:
            return None if self.labels["events"] else frozenset([0])
        return frozenset([zlib.crc32(group.encode(), 1)])


def question_key(holding: Holding) -> tuple[tuple[str, str], ...]:
    return tuple(sorted((holding.question or {}).items()))


class RollupCoverage:
    """The coverage of a roll-up, gathered from its parts. Its size does not grow with their number."""

    def __init__(self, group: str | None) -> None:
        self._is_merging_groups = group is None
        self._holdings: dict[object, Holding] = {}
        self._ranges: dict[object, list[Ranges]] = defaultdict(list)
        self._parts: dict[object, Counter[tuple[int, int]]] = defaultdict(Counter)
        self._groups: dict[object, set[int | None]] = defaultdict(set)

    def add(self, record: StagedRecord) -> None:
        for holding in record.holdings:
            key = holding.source, question_key(holding)
            self._holdings.setdefault(key, Holding(holding.source, holding.question))
            for start, end, records in holding.parts:
                self._parts[key][start, end] += records
            if self._is_merging_groups:
                self._groups[key].update(record.groups(holding) or [None])
            self._ranges[key].append(holding.ranges)
            if len(self._ranges[key]) > _POOLED:
                self._ranges[key] = [_bounds(self._ranges[key])]

    def encoded(self, unit: Sequence[int] | None) -> bytes:
        return coverage.encode(
            replace(
                holding,
                ranges=_bounds(self._ranges[key]),
                parts=_few(Part(*span, records) for span, records in self._parts[key].items()),
                groups=[] if None in self._groups[key] else sorted(one or 0 for one in self._groups[key]),
                unit=unit,
            )
            for key, holding in self._holdings.items()
        )


def _bounds(sets: Sequence[Ranges]) -> Ranges:
    whole = union(aligned(sets))
    return coarsened(whole, max(1, _MOST_RANGES // max(1, len(whole))))


def _few(parts: Iterable[Part]) -> list[Part]:
    """With neighbours joined, if there are many."""
    ordered = sorted(parts)
    step = -(-len(ordered) // _MOST_PARTS)
    runs = (ordered[first : first + step] for first in range(0, len(ordered), step))
    return [Part(run[0].start, max(one.end for one in run), sum(one.records for one in run)) for run in runs]
