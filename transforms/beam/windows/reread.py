"""The second pass over a topic: each closed window is read again, once for each lot of its groups.

All groups are one lot, unless their sketches together are more than a runner takes in one element.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...io.kafka.reread import reread
from ...io.kafka.source import KafkaPlan
from ...model.batches import Span, join_spans
from ...model.records import WindowSketch
from ...model.windows import TICK, Window, end_of
from ...runners.services import ByteLimits
from ..graph import with_side_outputs
from .accumulator import Keyed, SketchWindowFn, WindowAccumulator, empty_of, key_of
from .parts import KeyedPart, keyed_part
from .state import WindowParts, WindowState
from .table import AccumulatorTable

_LOTS = "lots"
_LOT_BYTES = 256 << 20  # where the runner has no limit of its own: a message holds 2 GB


@dataclass(frozen=True, slots=True)
class _Task:
    """Offsets to read again, and each group's empty second-pass sketch, coded."""

    window: Window | None
    spans: tuple[Span, ...]
    empties: dict[str, bytes]
    has_all_groups: bool


class _LotEnd(NamedTuple):
    """A marker that follows a lot's last group, and says how many groups were sent."""

    window: Window | None
    spans: tuple[Span, ...]
    groups: int
    is_only: bool


class RereadWindows(beam.PTransform):
    """A transform from the starts of closed windows' second passes to their results, two ticks later."""

    def __init__(
        self, plan: KafkaPlan, combine: SketchWindowFn, *, shuffled: bool, limits: ByteLimits | None
    ) -> None:
        super().__init__()
        self._plan, self._combine, self._shuffled, self._limits = plan, combine, shuffled, limits

    def expand(self, chosen: beam.PCollection[WindowAccumulator]) -> beam.PCollection[WindowSketch]:
        combine, limits = self._combine, self._limits
        lot_bytes = limits.value // 2 if limits else _LOT_BYTES if self._shuffled else None
        by_window = beam.Map(lambda start: (key_of(start.window, None), start)).with_output_types(Keyed)
        starts, lots = with_side_outputs(
            chosen | "By window" >> by_window,
            "Deal",
            beam.ParDo(_Deal(lot_bytes)),
            Keyed,
            lots=tuple[str, Any],
        )
        gather = _GatherLot(by_partition=self._shuffled, most_bytes=limits.bundle if limits else None)
        tasks = lots | "Gather" >> beam.ParDo(gather).with_output_types(Any)
        if self._shuffled:
            tasks |= "Spread" >> beam.Reshuffle()
        read = beam.FlatMap(_sketch_again, self._plan, combine).with_output_types(Keyed)
        counts = tasks | "Read again" >> read
        merge: beam.DoFn = WindowState(combine, delay=2 * TICK)
        if self._shuffled:
            most_bytes = limits.value if limits else None
            merge = WindowParts(combine, most_bytes=most_bytes, delay=2 * TICK)
            starts |= "Code starts" >> beam.Map(keyed_part, most_bytes).with_output_types(KeyedPart)
            counts |= "Code counts" >> beam.Map(keyed_part, most_bytes).with_output_types(KeyedPart)
        return (
            (starts, counts) | beam.Flatten() | "Merge" >> beam.ParDo(merge).with_output_types(WindowSketch)
        )


class _Deal(beam.DoFn):
    """A DoFn that deals a window's groups into lots as they come, and ends the lots once all have come."""

    LOTS = userstate.ReadModifyWriteStateSpec("lots", beam.coders.PickleCoder())
    """The window, and the groups and bytes of each lot."""
    SPANS = userstate.BagStateSpec("spans", beam.coders.PickleCoder())
    COMPLETE = userstate.TimerSpec("complete", beam.TimeDomain.WATERMARK)

    def __init__(self, lot_bytes: int | None) -> None:
        self._lot_bytes = lot_bytes

    def process(
        self,
        element: Keyed,
        state: Any = beam.DoFn.StateParam(LOTS),
        spans: Any = beam.DoFn.StateParam(SPANS),
        complete: Any = beam.DoFn.TimerParam(COMPLETE),
    ) -> Iterator[Any]:
        name, start = element
        key, empty = empty_of(start)
        *lots, (groups, size) = (state.read() or (None, [(0, 0)]))[1]
        if groups and self._lot_bytes and size + len(empty) > self._lot_bytes:
            lots, groups, size = [*lots, (groups, size)], 0, 0
        state.write((start.window, [*lots, (groups + 1, size + len(empty))]))
        if start.spans:
            spans.add(start.spans)
        complete.set(Timestamp(micros=end_of(start.window) + TICK))
        yield beam.TaggedOutput(_LOTS, (f"{name}#{len(lots)}", (key, empty)))
        yield key, start

    @userstate.on_timer(COMPLETE)
    def end_lots(
        self, state: Any = beam.DoFn.StateParam(LOTS), spans: Any = beam.DoFn.StateParam(SPANS)
    ) -> Iterator[Any]:
        (window, lots), joined = state.read(), join_spans(span for some in spans.read() for span in some)
        state.clear()
        spans.clear()
        for number, (groups, _) in enumerate(lots):
            end = _LotEnd(window, joined, groups, len(lots) == 1)
            yield beam.TaggedOutput(_LOTS, (f"{key_of(window, None)}#{number}", end))


class _GatherLot(beam.DoFn):
    """A DoFn that waits for a lot's groups and its end, in any order, and then hands out the reading of it.

    Args:
        most_bytes: what the tasks of one lot may take together. Each has all the lot's sketches.
    """

    EMPTIES = userstate.BagStateSpec("empties", beam.coders.FastPrimitivesCoder())
    COUNT = userstate.ReadModifyWriteStateSpec("count", beam.coders.PickleCoder())
    """The groups that have come, and the end if that has."""

    def __init__(self, *, by_partition: bool, most_bytes: int | None) -> None:
        self._by_partition, self._most_bytes = by_partition, most_bytes

    def process(
        self,
        element: tuple[str, Any],
        empties: Any = beam.DoFn.StateParam(EMPTIES),
        count: Any = beam.DoFn.StateParam(COUNT),
    ) -> Iterator[_Task]:
        groups, end = count.read() or (0, None)
        if isinstance(element[1], _LotEnd):
            end = element[1]
        else:
            groups += 1
            empties.add(element[1])
        if end is None or groups < end.groups:
            count.write((groups, end))
            return
        lot = dict(iter(empties.read()))
        empties.clear()
        count.clear()
        partitions = sorted({span[:2] for span in end.spans})
        tasks = len(partitions) if self._by_partition else min(1, len(partitions))
        if self._most_bytes:
            tasks = min(tasks, max(1, self._most_bytes // sum(map(len, lot.values())) - 1))
        for number in range(tasks):
            ours = set(partitions[number::tasks])
            yield _Task(end.window, tuple(span for span in end.spans if span[:2] in ours), lot, end.is_only)


def _sketch_again(task: _Task, plan: KafkaPlan, combine: SketchWindowFn) -> Iterator[Keyed]:
    table = AccumulatorTable(combine, task.empties)
    for batch in reread(plan, task.window, task.spans):
        if task.has_all_groups or key_of(batch.window, batch.group) in task.empties:
            table.add(batch)
    return ((held.key, held) for held in table.drain())
