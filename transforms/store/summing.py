"""The one loop that merges stored sketches."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain

from ...sketches.errors import MergeError
from ...sketches.sketch import Sketch
from ...sketches.stored import from_bytes
from ..io.storage.record import RETRACTED, nested, to_row, window_of
from ..model.amendments import amended_source
from ..model.clock import DAY
from ..model.records import WindowSketch
from ..model.windows import Window
from .contents import RollupCoverage, StagedRecord
from .locations import reading
from .staging import Result, StagingStore

_LOGS_GROW_FOR = 2 * DAY
# A sketch's bytes stand for the time that it takes. A fork's share is about a third of a second.
_BYTES_OF_A_CALL, _BYTES_OF_A_FORK, _MOST_LOAD = 2000, 5_000_000, 16


def merge_records(
    staging: StagingStore, results: Result | Sequence[Result], window: Window | None, *, covered: bool = False
) -> WindowSketch:
    """The sum of the records that count, which is final if they all are; without any, a retraction.

    Args:
        results: one, or several of one group in order of time.
        covered: whether to say what the sum holds, as it must if it is to be stored.
    """
    results = [results] if isinstance(results, Result) else results
    whole = Sum(staging, results[0].group, covered)
    for record in staging.records(*results):
        whole.add(record)
    if whole.sketch is None:
        whole.add(next(one for one in staging.all_records(results[0]) if not one.records))
        return replace(whole.result(window, None), coverage=RETRACTED if covered else None)
    unit = None if window == results[0].window else results[0].window or ()
    merged = whole.result(window, unit)
    if not covered:
        return merged
    growing = _growing_span(whole, results[0].window)
    if whole.final and not whole.has_settled and growing is None:
        return merged
    # A sketch cannot be taken apart, so a part that grows can only be exchanged if the rest is at hand.
    settled = Sum(staging, results[0].group, covered)
    for record in staging.records(*results):
        if copy := record.is_rollup and staging.settled(record):
            settled.add(copy)
        elif record.labels["final"] and record.span != growing:
            settled.add(record)
    if settled.sketch is None:
        return merged
    return replace(merged, settled=nested(to_row(replace(settled.result(window, unit), merged_by=""))))


def sum_of(
    staging: StagingStore,
    records: Iterable[StagedRecord],
    result: Result,
    folded: Sequence[int] | None = None,
) -> WindowSketch:
    """The sum of some records that count. With `folded` it is a tier's, and says what it holds."""
    whole = Sum(staging, result.group, covered=folded is not None)
    for record in records:
        whole.add(record)
    return whole.result(result.window, None, folded or ())


def merge_task(
    staging: StagingStore, result: Result, staged: Sequence[Result]
) -> tuple[Callable[[], WindowSketch], float]:
    """`merge_records` of `staged` results that have records, as a task for `in_forks`, and its load."""

    def merge() -> WindowSketch:
        whole = Sum(staging, result.group, covered=False)
        for part in chain(fetched, parts):
            whole.add(*part)
        return whole.result(result.window, None)

    parts = ((record, staging.sketch_bytes(record)) for record in staging.records(*staged))
    fetched, load = [], 0.0
    for part in parts:
        fetched.append(part)
        if (load := load + (len(part[1]) + _BYTES_OF_A_CALL) / _BYTES_OF_A_FORK) > _MOST_LOAD:
            return merge, math.inf
    return merge, load


def _growing_span(whole: "Sum", window: Window | None) -> tuple[int, int] | None:
    """The last window of recent log files is final, and yet the next run may find more lines in it."""
    last = whole.last
    if last is None or last.is_rollup or not any(holding.times for holding in last.holdings):
        return None
    is_recent = abs(last.span[1] - time.time_ns() // 1000) < _LOGS_GROW_FOR
    return last.span if is_recent and (window is None or last.span[1] < window.end) else None


def sketch_of(staging: StagingStore, record: StagedRecord, stored: bytes | None = None) -> Sketch:
    with reading(record.origin):
        return from_bytes(stored or staging.sketch_bytes(record))


class Sum:
    """The sum so far of some staged records."""

    def __init__(self, staging: StagingStore, group: str | None, covered: bool) -> None:
        self.sketch: Sketch | None = None
        self.last: StagedRecord | None = None
        self.final, self.has_settled = True, False
        self._staging, self._group = staging, group
        self._coverage = RollupCoverage(group) if covered else None
        self._sources: set[str] = set()
        self._rejected = self._late = 0
        self._is_shared = False

    def add(self, record: StagedRecord, stored: bytes | Sketch | None = None) -> None:
        """`stored` is the record's sketch, if the caller has it. It stays as it is, so sums can share it."""
        labels, self.last = record.labels, record
        self._sources.update(map(amended_source, labels["sources"]))
        self.final &= labels["final"]
        self._rejected += labels["rejected"]
        self._late += labels["late"]
        if self._coverage:
            self._coverage.add(record)
            self.has_settled |= record.is_rollup and self._staging.settled(record) is not None
        if self.sketch is not None and not labels["events"]:
            return
        sketch = stored if isinstance(stored, Sketch) else sketch_of(self._staging, record, stored)
        if self.sketch is None or not self.sketch.events:
            self.sketch, self._is_shared = sketch, sketch is stored
            return
        if self._is_shared:
            self.sketch, self._is_shared = self.sketch.copy(), False
        try:
            self.sketch.merge(sketch)
        except MergeError as error:
            raise MergeError(f"at {window_of(labels) or 'the sketch'} in {record.origin}: {error}") from None

    def result(
        self, window: Window | None, unit: Sequence[int] | None, folded: Sequence[int] = ()
    ) -> WindowSketch:
        assert self.sketch is not None
        labels = window, self._group, tuple(sorted(self._sources)), self.final, self._rejected, self._late
        return WindowSketch(
            self.sketch, *labels, coverage=self._coverage.encoded(unit, folded) if self._coverage else None
        )
