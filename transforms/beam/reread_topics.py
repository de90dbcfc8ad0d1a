"""The second pass over a topic: each closed window is read again, once, for all its groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...sketches.sketch import Sketch
from ...sketches.snapshot import snapshot
from ..io.kafka.reread import reread
from ..io.kafka.source import KafkaPlan
from ..model.batches import Span, join_spans
from ..model.windows import Window
from .coders import PartCoder
from .open_windows import STEP, RunningParts, end_of
from .part_table import PartTable
from .parts import KeyedPart, Part, cell
from .side_outputs import with_side_outputs

_TASKS = "tasks"


@dataclass(frozen=True, slots=True)
class _Task:
    """Offsets to read again, and the snapshot of each group's empty second-pass sketch."""

    window: Window | None
    spans: tuple[Span, ...]
    empties: dict[str, bytes]


class SecondPass(beam.PTransform):
    """From the closed parts of the first pass to those of the second, which come two `STEP`s later."""

    def __init__(self, plan: KafkaPlan, new_sketch: Callable[[], Sketch], *, shuffled: bool) -> None:
        super().__init__()
        self._plan, self._new_sketch, self._shuffled = plan, new_sketch, shuffled

    def expand(self, firsts: Any) -> Any:
        new_sketch = self._new_sketch
        choose = beam.Map(lambda part: (cell(part.window, None), part.for_second_pass(new_sketch)))
        gather = beam.ParDo(_GatherWindow(by_partition=self._shuffled))
        chosen = firsts | "Choose keys" >> choose.with_output_types(KeyedPart)
        starts, tasks = with_side_outputs(chosen, "Gather", gather, KeyedPart, _TASKS)
        if self._shuffled:
            tasks |= "Spread" >> beam.Reshuffle()
        again = tasks | "Read again" >> beam.FlatMap(_sketch_again, self._plan).with_output_types(KeyedPart)
        merge = beam.ParDo(RunningParts(new_sketch, delay=2 * STEP)).with_output_types(Part)
        return (starts, again) | beam.Flatten() | "Merge" >> merge


class _GatherWindow(beam.DoFn):
    STARTS = userstate.BagStateSpec("starts", PartCoder())
    COMPLETE = userstate.TimerSpec("complete", beam.TimeDomain.WATERMARK)

    def __init__(self, *, by_partition: bool) -> None:
        self._by_partition = by_partition

    def process(
        self,
        element: KeyedPart,
        starts: Any = beam.DoFn.StateParam(STARTS),  # noqa: B008
        complete: Any = beam.DoFn.TimerParam(COMPLETE),  # noqa: B008
    ) -> None:
        starts.add(element[1])
        complete.set(Timestamp(micros=end_of(element[1].window) + STEP))

    @userstate.on_timer(COMPLETE)
    def hand_out(self, starts: Any = beam.DoFn.StateParam(STARTS)) -> Iterator[Any]:  # noqa: B008
        parts = list(starts.read())
        starts.clear()
        spans = join_spans(span for part in parts for span in part.spans)
        empties = {part.key: snapshot(part.builder.sketch) for part in parts}
        for _, share in groupby(spans, lambda span: self._by_partition and span[:2]):
            yield beam.TaggedOutput(_TASKS, _Task(parts[0].window, tuple(share), empties))
        for part in parts:
            yield part.key, part


def _sketch_again(task: _Task, plan: KafkaPlan) -> Iterator[KeyedPart]:
    table = PartTable.of_second_pass(task.empties)
    for batch in reread(plan, task.window, task.spans):
        if len(batch):
            table.add(batch)
    return ((part.key, part) for part in table.drain())
