"""Bounded input: each worker sketches its bundles, and only the sketches are brought together."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from ...model.batches import Limits, OpenWindows
from ...model.chunks import Chunk
from ...model.records import WindowSketch
from ...runners.exchange import Exchange, exchange_for
from ..graph import with_side_outputs
from ..lineage import Replay
from .accumulator import SketchWindowFn, WindowAccumulator, empty_of
from .table import AccumulatorTable

_EMPTIES = "empties"


def sketch_bounded(
    chunks: beam.PCollection[Chunk], combine: SketchWindowFn, limits: Limits, replay: Replay | None
) -> beam.PCollection[WindowSketch]:
    """With `replay` there is a second pass, which reads every task again, once."""
    exchange = exchange_for(chunks.pipeline, combine, WindowAccumulator)
    first = beam.ParDo(_FirstPass(combine, exchange, limits)).with_output_types(exchange.sent_type)
    merged = exchange.merged(chunks | "Sketch" >> first, "Merge")
    if replay:
        exchange = exchange_for(chunks.pipeline, combine, WindowAccumulator)
        choose, sent = beam.FlatMap(_choose_keys, combine, exchange), exchange.sent_type
        starts, empties = with_side_outputs(merged, "Choose keys", choose, sent, empties=tuple[str, bytes])
        second = beam.ParDo(_SecondPass(combine, exchange, replay.read), beam.pvalue.AsIter(empties))
        again = replay.tasks | "Sketch again" >> second.with_output_types(sent)
        merged = exchange.merged((starts, again) | beam.Flatten(), "Merge again")
    return merged | "Finish" >> beam.FlatMap(lambda held: combine.results(held)).with_output_types(
        WindowSketch
    )


def _choose_keys(first: WindowAccumulator, combine: SketchWindowFn, exchange: Exchange) -> Iterator[Any]:
    start = combine.for_second_pass(first)
    yield beam.TaggedOutput(_EMPTIES, empty_of(start))
    yield from exchange.send(start.key, start, stale=True)


class _Pass(beam.DoFn):
    """A DoFn that fills a table from each bundle, and sends on its accumulators."""

    def __init__(self, combine: SketchWindowFn, exchange: Exchange) -> None:
        self._combine, self._exchange = combine, exchange
        self._table: AccumulatorTable | None = None

    def start_bundle(self) -> None:
        self._table = None

    def _add(self, table: AccumulatorTable, chunk: Chunk) -> Iterator[Any]:
        self._table = table
        for batch in chunk.batches:
            table.add(batch)
        for held in table.overflow():
            yield from self._exchange.send(held.key, held, stale=True)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for held in self._table.drain() if self._table else ():
            yield from map(GlobalWindows.windowed_value, self._exchange.send(held.key, held))
        self.start_bundle()  # a runner may keep this DoFn long after its last bundle


class _FirstPass(_Pass):
    """The first or only pass, which also holds the windows and groups to their limits."""

    def __init__(self, combine: SketchWindowFn, exchange: Exchange, limits: Limits) -> None:
        super().__init__(combine, exchange)
        self._limits = limits

    def start_bundle(self) -> None:
        super().start_bundle()
        self._open = OpenWindows()

    def process(self, chunk: Chunk) -> Iterator[Any]:
        for batch in chunk.batches:
            self._open.add(batch.window, (batch.group,), self._limits)
        self._limits.check_open(self._open.count)
        yield from self._add(self._table or AccumulatorTable(self._combine), chunk)
        for window, groups in self._open.open_at(chunk.cutoff) if chunk.cutoff is not None else ():
            for mark in (WindowAccumulator(window, group, final=False) for group in groups):
                yield from self._exchange.send(mark.key, mark)


class _SecondPass(_Pass):
    """The second pass. It reads for itself, or the runner would hold all the input until the first ends."""

    def __init__(
        self, combine: SketchWindowFn, exchange: Exchange, read: Callable[[Any], Iterable[Chunk]]
    ) -> None:
        super().__init__(combine, exchange)
        self._read = read

    def process(self, task: Any, empties: Iterable[tuple[str, bytes]]) -> Iterator[Any]:
        for chunk in self._read(task):
            yield from self._add(self._table or AccumulatorTable(self._combine, dict(iter(empties))), chunk)
