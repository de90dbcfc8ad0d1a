"""What stored records hold, how two of them stand to each other, and what their roll-up holds."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..io.storage.record import Row, late_range_of, records_in, sources_of
from ..model import coverage
from ..model.coverage import Holding, Part
from ..model.ranges import ALL_TIME, HEAD, Ranges, Spans, aligned, coarsened, sizes, split, union
from ..model.windows import Window
from .exchanges import times_of
from .locations import reading
from .tiers import is_sole

_MOST_PARTS = 1500
_MOST_RANGES = 256
_MOST_POOLS = 32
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

    @property
    def is_last_copy(self) -> bool:
        """Whether it is a roll-up that may be all that is left of its parts."""
        return self.is_earlier or is_sole(self.labels)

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


def slices_of(record: StagedRecord, window: Window) -> Iterator[StagedRecord]:
    """What a roll-up has of one of its parts' windows, as a record without a sketch for each holding."""
    for holding in record.holdings:
        if records := sum(part.records for part in holding.parts if Spans([window]).meet(part[:2])):
            counts = {"events": records if record.labels["events"] else 0, "rejected": 0, "late": 0}
            own = coverage.encode([replace(holding, parts=(), folded=())])
            place = {"window_start": window.start, "window_end": window.end, "sources": [holding.source]}
            yield replace(record, labels=record.labels | counts | place | {"coverage": own})


def folded_into(row: Row) -> Iterator[int]:
    """The marks of the loose records that a tier's record has taken in."""
    return (mark for holding in coverage.decode(row["coverage"]) for mark in holding.folded)


def question_key(holding: Holding) -> tuple[tuple[str, str], ...]:
    return tuple(sorted((holding.question or {}).items()))


def times_in(holdings: Iterable[Holding]) -> Ranges:
    """The spans of their parts, as the ranges of one log."""
    return union([{b"": [(part.start, part.end) for holding in holdings for part in holding.parts]}])


class RollupCoverage:
    """The coverage of a roll-up, gathered from its parts. Its size does not grow with their number."""

    def __init__(self, group: str | None) -> None:
        self._is_merging_groups = group is None
        self._pools: dict[object, _Pool] = {}

    def add(self, record: StagedRecord) -> None:
        for holding in record.holdings:
            late = holding.late or bool(record.is_amendment and holding.question)
            # With the parts of other files apart, it can be told which files a window has.
            files = frozenset(log[:HEAD] for log in split(holding.ranges)[1])
            key = holding.source, question_key(holding), late, files
            if key not in self._pools and len(self._pools) >= _MOST_POOLS:
                key = *key[:3], frozenset()
            if key not in self._pools:
                named = holding.source, holding.question
                self._pools[key] = _Pool(Holding(*named, places=holding.places, late=late))
            self._pools[key].add(holding)
            if self._is_merging_groups:
                self._pools[key].groups.update(record.groups(holding) or [None])

    def encoded(self, unit: Sequence[int] | None, folded: Sequence[int] = ()) -> bytes:
        holdings = enumerate(pool.holding() for pool in self._pools.values())
        return coverage.encode(replace(one, unit=unit, folded=() if at else folded) for at, one in holdings)


class _Pool:
    """The sum of some holdings of one source and question."""

    def __init__(self, holding: Holding) -> None:
        self.groups: set[int | None] = set()
        self._holding = holding
        self._offsets: list[Ranges] = []
        self._files: list[Ranges] = []
        self._parts: Counter[tuple[int, int]] = Counter()
        self._is_coarse = False

    def add(self, holding: Holding) -> None:
        for start, end, records in holding.parts:
            self._parts[start, end] += records
        offsets, files = split(holding.ranges)
        self._offsets.append(offsets)
        self._files.append(files)
        self._is_coarse |= holding.coarse
        if holding.times:
            self._holding = replace(self._holding, times=times_of([self._holding, holding]))
        if len(self._offsets) > _POOLED:
            self._fold()

    def holding(self) -> Holding:
        self._fold()
        return replace(
            self._holding,
            ranges={**self._offsets[0], **self._files[0]},
            parts=_few(Part(*span, records) for span, records in self._parts.items()),
            groups=[] if None in self.groups else sorted(one or 0 for one in self.groups),
            coarse=self._is_coarse,
        )

    def _fold(self) -> None:
        """A file's events are counted anew in each window, so its ranges add up."""
        whole, files = union(self._offsets), aligned(self._files)
        self._offsets = [coarsened(whole, max(1, _MOST_RANGES // max(1, len(whole))))]
        self._is_coarse |= self._offsets[0] != whole
        counts = sizes(files)
        self._files = [{log: [(0, max(counts[log], own[-1][1]))] for log, own in union(files).items()}]


def _few(parts: Iterable[Part]) -> list[Part]:
    """With neighbours joined, if there are many."""
    ordered = sorted(parts)
    step = -(-len(ordered) // _MOST_PARTS)
    runs = (ordered[first : first + step] for first in range(0, len(ordered), step))
    return [Part(run[0].start, max(one.end for one in run), sum(one.records for one in run)) for run in runs]
