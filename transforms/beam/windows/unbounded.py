"""Unbounded input: batches go to the state of their window and group, which gives results as time passes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from ...model.batches import Batch, Limits, Span, join_spans
from ...model.chunks import Chunk
from ...model.clock import EARLIEST
from ...model.records import WindowSketch
from ...model.views import View
from ...model.windows import Window
from ...runners import capabilities, services
from ..graph import flattened, with_side_outputs
from .accumulator import Keyed, SketchWindowFn, WindowAccumulator, key_of
from .local import SketchChunks
from .parts import KeyedPart, Part, PartTable, check_size, keyed_part, part_of
from .state import DropLate, WindowParts, WindowState
from .table import AccumulatorTable
from .tracking import Activity, TrackOpenWindows

if TYPE_CHECKING:
    from ...io.kafka.source import KafkaPlan

_ACTIVITY = "activity"


def sketch_unbounded(
    shards: Sequence[beam.PCollection[Chunk]],
    combine: SketchWindowFn,
    limits: Limits,
    *,
    every: int | None,
    reread: "KafkaPlan | None",
    may_be_late: bool,
    view: View,
) -> beam.PCollection[WindowSketch]:
    """Interim and last results, in one pass or two.

    Args:
        every: the event time between interim results.
        reread: the topics to read again for a second pass.
        may_be_late: whether a batch can come after its window has closed, as it cannot from `ReadKafka`.
    """
    pipeline = shards[0].pipeline
    if capabilities.is_live(pipeline) and capabilities.in_process(pipeline) and not (reread or may_be_late):
        chunks = flattened(shards, "All chunks") | "One key" >> beam.WithKeys("").with_output_types(
            tuple[str, Chunk]
        )
        results = chunks | "Sketch" >> beam.ParDo(SketchChunks(combine, limits, every)).with_output_types(
            WindowSketch
        )
        return _with_amendments(results, shards, combine)
    shuffled, byte_limits = not capabilities.in_process(pipeline), services.byte_limits(pipeline)
    most_bytes = byte_limits.value if byte_limits else None
    if shuffled:
        services.refuse_at_least_once(pipeline)
    if most_bytes:
        check_size(combine.empty(), most_bytes)
    keyed: Any = KeyedPart if shuffled else Keyed if may_be_late else tuple[str, Any]
    table = partial(PartTable, combine, most_bytes) if shuffled else partial(AccumulatorTable, combine)
    route = _Route(table if shuffled or may_be_late else None, keep_spans=reread is not None, coded=shuffled)
    routed = [
        with_side_outputs(shard, f"Route {number}", beam.ParDo(route), keyed, activity=tuple[str, Activity])
        for number, shard in enumerate(shards)
    ]
    activity = flattened([activity for _, activity in routed], "All activity")
    track = beam.ParDo(TrackOpenWindows(limits)).with_output_types(Keyed if shuffled else keyed)
    marks = activity | "Track" >> track
    if shuffled:
        marks |= "Marks" >> beam.Map(keyed_part).with_output_types(keyed)
    inputs = (*(events for events, _ in routed), marks) | beam.Flatten()
    if may_be_late:
        by_group = beam.MapTuple(lambda _, held: (held.group or "", held))
        inputs |= "By group" >> by_group.with_output_types(keyed)
        inputs |= "Drop late" >> beam.ParDo(DropLate(view)).with_output_types(keyed)
    timing: dict[str, Any] = {"first_pass": True} if reread else {"every": every}
    state = beam.ParDo(
        WindowParts(combine, most_bytes=most_bytes, **timing)
        if shuffled
        else WindowState(combine, in_memory=capabilities.is_live(pipeline), **timing)
    )
    results = inputs | "Sketch" >> state.with_output_types(WindowAccumulator if reread else WindowSketch)
    if not reread:
        return _with_amendments(results, shards, combine)

    from .reread import RereadWindows  # Kafka's client is slow to import

    return results | "Second pass" >> RereadWindows(reread, combine, shuffled=shuffled, limits=byte_limits)


def _with_amendments(
    results: beam.PCollection[WindowSketch],
    shards: Sequence[beam.PCollection[Chunk]],
    combine: SketchWindowFn,
) -> beam.PCollection[WindowSketch]:
    amend = beam.FlatMap(lambda chunk: combine.amendments(chunk)).with_output_types(WindowSketch)
    late = [shard | f"Amend {n}" >> amend for n, shard in enumerate(shards) if combine.keeps_late]
    return flattened([results, *late], "With amendments")


class _Route(beam.DoFn):
    """A DoFn that keys batches by window and group.

    Args:
        new_table: makes the table that gathers a bundle's batches. Without one they go on as they come.
        coded: whether all must go on as parts.
    """

    def __init__(
        self, new_table: Callable[[], AccumulatorTable | PartTable] | None, *, keep_spans: bool, coded: bool
    ) -> None:
        self._new_table, self._keep_spans, self._coded = new_table, keep_spans, coded

    def start_bundle(self) -> None:
        self._table = self._new_table() if self._new_table else None
        self._earliest: Any = None

    def process(self, chunk: Chunk, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._earliest = timestamp if self._earliest is None else min(self._earliest, timestamp)
        groups: dict[Window | None, set[str | None]] = defaultdict(set)
        for batch in (batches := list(chunk.batches)):
            groups[batch.window].add(batch.group)
            if self._table:
                self._table.add(batch)
            else:
                yield key_of(batch.window, batch.group), batch
        yield from map(self._stamped, self._table.overflow() if self._table else ())
        for spans in _pooled_spans(batches) if self._keep_spans else ():
            groups[spans.window].add(None)
            yield spans.key, part_of(spans) if self._coded else spans
        if groups or chunk.cutoff is not None:
            watermark = max(timestamp.micros if chunk.watermark is None else chunk.watermark, EARLIEST)
            yield beam.TaggedOutput(_ACTIVITY, ("", Activity(dict(groups), watermark, chunk.cutoff)))

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from map(self._stamped, self._table.drain() if self._table else ())

    def _stamped(self, held: WindowAccumulator | Part) -> WindowedValue:
        """The bundle's first timestamp is before the end of each of its windows; its last may not be."""
        return GlobalWindows.windowed_value((held.key, held), self._earliest)


def _pooled_spans(batches: Sequence[Batch]) -> Iterator[WindowAccumulator]:
    """Spans kept by group would have a gap wherever the group is silent, and so grow with the window."""
    spans: dict[Window | None, set[Span]] = defaultdict(set)
    for batch in batches:
        spans[batch.window].update(batch.spans)
    return (WindowAccumulator(window, None, spans=join_spans(some)) for window, some in spans.items() if some)
