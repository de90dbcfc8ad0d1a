"""The second pass over a topic: each closed window is read again, once, for all its groups."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...io.kafka.reread import reread
from ...io.kafka.source import KafkaPlan
from ...model.batches import Span, join_spans
from ...model.records import WindowSketch
from ...model.windows import TICK, Window, end_of
from ..graph import with_side_outputs
from .accumulator import Keyed, SketchWindowFn, WindowAccumulator, WindowAccumulatorCoder, empty_of, key_of
from .state import WindowState
from .table import AccumulatorTable

_TASKS = "tasks"


@dataclass(frozen=True, slots=True)
class _Task:
    """Offsets to read again, and each group's empty second-pass sketch, coded."""

    window: Window | None
    spans: tuple[Span, ...]
    empties: dict[str, bytes]


class RereadWindows(beam.PTransform):
    """A transform from the starts of closed windows' second passes to their results, two ticks later."""

    def __init__(self, plan: KafkaPlan, combine: SketchWindowFn, *, shuffled: bool) -> None:
        super().__init__()
        self._plan, self._combine, self._shuffled = plan, combine, shuffled

    def expand(self, chosen: beam.PCollection[WindowAccumulator]) -> beam.PCollection[WindowSketch]:
        by_window = beam.Map(lambda start: (key_of(start.window, None), start)).with_output_types(Keyed)
        gather = beam.ParDo(_GatherWindow(by_partition=self._shuffled))
        starts, tasks = with_side_outputs(
            chosen | "By window" >> by_window, "Gather", gather, Keyed, tasks=Any
        )
        if self._shuffled:
            tasks |= "Spread" >> beam.Reshuffle()
        read = beam.FlatMap(_sketch_again, self._plan, self._combine).with_output_types(Keyed)
        merge = beam.ParDo(WindowState(self._combine, delay=2 * TICK)).with_output_types(WindowSketch)
        return (starts, tasks | "Read again" >> read) | beam.Flatten() | "Merge" >> merge


class _GatherWindow(beam.DoFn):
    """A DoFn that waits for all the groups of a window, and then hands out the reading of it."""

    STARTS = userstate.BagStateSpec("starts", WindowAccumulatorCoder())
    COMPLETE = userstate.TimerSpec("complete", beam.TimeDomain.WATERMARK)

    def __init__(self, *, by_partition: bool) -> None:
        self._by_partition = by_partition

    def process(
        self,
        element: Keyed,
        starts: Any = beam.DoFn.StateParam(STARTS),
        complete: Any = beam.DoFn.TimerParam(COMPLETE),
    ) -> None:
        starts.add(element[1])
        complete.set(Timestamp(micros=end_of(element[1].window) + TICK))

    @userstate.on_timer(COMPLETE)
    def hand_out(self, starts: Any = beam.DoFn.StateParam(STARTS)) -> Iterator[Any]:
        groups = list(starts.read())
        starts.clear()
        spans = join_spans(span for start in groups for span in start.spans)
        empties = dict(map(empty_of, groups))
        for _, share in groupby(spans, lambda span: self._by_partition and span[:2]):
            yield beam.TaggedOutput(_TASKS, _Task(groups[0].window, tuple(share), empties))
        for start in groups:
            yield start.key, start


def _sketch_again(task: _Task, plan: KafkaPlan, combine: SketchWindowFn) -> Iterator[Keyed]:
    table = AccumulatorTable(combine, task.empties)
    for batch in reread(plan, task.window, task.spans):
        table.add(batch)
    return ((held.key, held) for held in table.drain())
