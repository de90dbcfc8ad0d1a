"""Bounded input: each worker sketches its bundles, and only the sketches are brought together."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from ...model.batches import Batch, Limits, OpenWindows
from ...model.chunks import Chunk
from ...model.pools import Pool, split
from ...model.records import WindowSketch
from ...model.windows import Window
from ...runners.exchange import Exchange, LocalExchange, exchange_for
from ..graph import with_side_outputs
from ..lineage import Replay
from .accumulator import SketchWindowFn, WindowAccumulator, empty_of
from .table import AccumulatorTable

_EMPTIES = "empties"
_FEW_EVENTS = 256  # of a group: they take less room than their sketch, and less time than a call for them
_POOLED_BYTES = 32 << 20


def sketch_bounded(
    chunks: beam.PCollection[Chunk], combine: SketchWindowFn, limits: Limits, replay: Replay | None
) -> beam.PCollection[WindowSketch]:
    """With `replay` there is a second pass, which reads every task again, once."""
    exchange = exchange_for(chunks.pipeline, combine, WindowAccumulator)
    first = beam.ParDo(_FirstPass(combine, exchange, limits, is_only=not replay))
    merge = partial(_with_pools, combine)
    merged = exchange.merged(chunks | "Sketch" >> first.with_output_types(exchange.sent_type), "Merge", merge)
    if replay:
        exchange = exchange_for(chunks.pipeline, combine, WindowAccumulator)
        choose, sent = beam.FlatMap(_choose_keys, combine, exchange), exchange.sent_type
        starts, empties = with_side_outputs(merged, "Choose keys", choose, sent, empties=tuple[str, bytes])
        second = beam.ParDo(_SecondPass(combine, exchange, replay.read), beam.pvalue.AsIter(empties))
        again = replay.tasks | "Sketch again" >> second.with_output_types(sent)
        merged = exchange.merged((starts, again) | beam.Flatten(), "Merge again", merge)
    return merged | "Finish" >> beam.FlatMap(lambda held: combine.results(held)).with_output_types(
        WindowSketch
    )


def _with_pools(
    combine: SketchWindowFn, merged: Iterator[WindowAccumulator], aside: Iterator[bytes]
) -> Iterator[WindowAccumulator]:
    """One window's accumulators, with the events that were set aside for it."""
    if (first := next(aside, None)) is None:
        yield from merged
        return
    pools: list[Pool] = []
    held, size = {one.group: one for one in merged}, 0
    for coded in chain([first], aside):
        if size > _POOLED_BYTES:
            held, pools, size = {one.group: one for one in combine.with_pools(held, pools)}, [], 0
        pools.append(Pool.decode(coded))
        size += pools[-1].nbytes
    yield from combine.with_pools(held, pools)


def _choose_keys(first: WindowAccumulator, combine: SketchWindowFn, exchange: Exchange) -> Iterator[Any]:
    start = combine.for_second_pass(first)
    yield beam.TaggedOutput(_EMPTIES, empty_of(start))
    yield from exchange.send(start.key, start.place, start, stale=True)


class _Pass(beam.DoFn):
    """A DoFn that fills a table from each bundle, and sends on its accumulators."""

    def __init__(self, combine: SketchWindowFn, exchange: Exchange) -> None:
        self._combine, self._exchange = combine, exchange
        self._table: AccumulatorTable | None = None

    def start_bundle(self) -> None:
        self._table = None

    def _add(self, table: AccumulatorTable, batches: Iterable[Batch]) -> Iterator[Any]:
        self._table = table
        for batch in batches:
            table.add(batch)
            for held in table.overflow():
                yield from self._exchange.send(held.key, held.place, held, stale=True)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for held in self._table.drain() if self._table else ():
            yield from map(GlobalWindows.windowed_value, self._exchange.send(held.key, held.place, held))
        self.start_bundle()  # a runner may keep this DoFn long after its last bundle


class _FirstPass(_Pass):
    """The first or only pass, which also holds the windows and groups to their limits.

    In one process, the only pass sets a window's events aside on disk for as long as its groups have few
    each. They are sketched at the end, a window at a time, in whatever order they came.
    """

    def __init__(self, combine: SketchWindowFn, exchange: Exchange, limits: Limits, *, is_only: bool) -> None:
        super().__init__(combine, exchange)
        self._limits, self._is_only = limits, is_only

    def start_bundle(self) -> None:
        super().start_bundle()
        self._open = OpenWindows()
        self._events: Counter[Window] = Counter()

    def process(self, chunk: Chunk) -> Iterator[Any]:
        table, exchange = self._table or AccumulatorTable(self._combine), self._exchange
        for batch in chunk.unsplit:
            if self._is_only and isinstance(exchange, LocalExchange) and isinstance(batch, Pool):
                for pool in self._combine.trimmed(batch).by_window():
                    yield from self._add_pool(table, pool, exchange)
            else:
                yield from self._add(table, map(self._counted, split([batch])))
        for window, groups in self._open.open_at(chunk.cutoff) if chunk.cutoff is not None else ():
            for mark in (WindowAccumulator(window, group, final=False) for group in groups):
                yield from self._exchange.send(mark.key, mark.place, mark)

    def _add_pool(self, table: AccumulatorTable, pool: Pool, exchange: LocalExchange) -> Iterator[Any]:
        self._count(window := pool.window, pool.groups.names)
        if window:
            self._events[window] += len(pool)
            groups = len(self._open.groups[window])
            has_few = groups > 1 and self._events[window] < _FEW_EVENTS * groups
            if len(pool) < _FEW_EVENTS * len(pool.groups.names) and (has_few or table.is_full):
                yield from exchange.set_aside(window, pool.encode())
                return
            # A sketch that has all its window's events loses nothing when the table cuts it.
            for coded in exchange.take_back(window):
                yield from self._add(table, Pool.decode(coded).split())
        yield from self._add(table, pool.split())

    def _counted(self, batch: Batch) -> Batch:
        self._count(batch.window, (batch.group,))
        return batch

    def _count(self, window: Window | None, groups: Iterable[str | None]) -> None:
        self._open.add(window, groups, self._limits)
        # A second pass holds in memory all the keys that the first chose.
        if self._limits.max_open_windows or not self._is_only:
            self._limits.check_open(self._open.count)


class _SecondPass(_Pass):
    """The second pass. It reads for itself, or the runner would hold all the input until the first ends."""

    def __init__(
        self, combine: SketchWindowFn, exchange: Exchange, read: Callable[[Any], Iterable[Chunk]]
    ) -> None:
        super().__init__(combine, exchange)
        self._read = read

    def process(self, task: Any, empties: Iterable[tuple[str, bytes]]) -> Iterator[Any]:
        for chunk in self._read(task):
            table = self._table or AccumulatorTable(self._combine, dict(iter(empties)))
            yield from self._add(table, chunk.batches)
