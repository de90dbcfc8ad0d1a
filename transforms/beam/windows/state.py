"""The state of a stream's open windows: one accumulator for each window and group."""

import logging
from collections.abc import Iterator
from functools import reduce
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...model.batches import Batch
from ...model.events import Tally
from ...model.views import View
from ...model.windows import TICK, Window, end_of
from .. import metrics
from .accumulator import SketchWindowFn, WindowAccumulator, WindowAccumulatorCoder
from .budget import MemoryBudget
from .parts import KeyedPart, Part, PartCoder, part_of

_LEAST_FOLD_BYTES = 64 << 10
_log = logging.getLogger(__name__)


def next_interim(window: Window, every: int, time: int) -> int | None:
    """When the window's first interim result after `time` is due; None if its last result comes first."""
    due = window.start + (max(time - window.start, 0) // every + 1) * every
    return due if due < window.end else None


class _OpenWindows(beam.DoFn):
    """A DoFn that adds up the input of each window and group, and gives the result when the window closes.

    Event-time timers do what triggers would, in the same way on every runner and with bounded state however
    long the window is.

    Args:
        every: the event time between interim results. One comes only if there are new events.
        delay: how long after the window's end the input may still come.
        first_pass: makes the result the start of a second pass.
    """

    def __init__(
        self, combine: SketchWindowFn, *, every: int | None = None, delay: int = 0, first_pass: bool = False
    ) -> None:
        self._combine, self._every, self._delay, self._first_pass = combine, every, delay, first_pass

    def _tick(self, window: Window, timestamp: Any, ticking: Any, interim: Any) -> None:
        """Asks for the next interim result, unless that is done."""
        due = next_interim(window, self._every, timestamp.micros) if self._every else None
        if due is not None and not ticking.read():
            interim.set(Timestamp(micros=due))
            ticking.write(True)

    def _interim(self, held: WindowAccumulator | None) -> Iterator[Any]:
        # A window that is marked as not final is about to be written anyway.
        if held is not None and held.final:
            yield self._combine.interim(held)

    def _closed(self, held: WindowAccumulator) -> Iterator[Any]:
        if self._first_pass:
            yield self._combine.for_second_pass(held)
        else:
            yield from self._combine.results(held)


class WindowState(_OpenWindows):
    """The open windows in one process, each as one accumulator.

    Args:
        in_memory: whether the runner keeps state as objects, which then need a budget.
    """

    HELD = userstate.ReadModifyWriteStateSpec("held", WindowAccumulatorCoder())
    TICKING = userstate.ReadModifyWriteStateSpec("ticking", beam.coders.BooleanCoder())
    CLOSE = userstate.TimerSpec("close", beam.TimeDomain.WATERMARK)
    INTERIM = userstate.TimerSpec("interim", beam.TimeDomain.WATERMARK)

    def __init__(self, combine: SketchWindowFn, *, in_memory: bool = False, **timing: Any) -> None:
        super().__init__(combine, **timing)
        self._budget = MemoryBudget(combine.memory) if in_memory else None

    def process(
        self,
        element: tuple[str, Batch | WindowAccumulator],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(HELD),
        ticking: Any = beam.DoFn.StateParam(TICKING),
        close: Any = beam.DoFn.TimerParam(CLOSE),
        interim: Any = beam.DoFn.TimerParam(INTERIM),
    ) -> None:
        window, held = element[1].window, state.read()
        if held is None:
            close.set(Timestamp(micros=end_of(window) + self._delay))
        state.write(held := self._combine.add_input(held, element[1]))
        if self._budget:
            self._budget.note(element[0], held.events)
        if self._every and window and held.events:
            self._tick(window, timestamp, ticking, interim)

    @userstate.on_timer(INTERIM)
    def give_interim(
        self, state: Any = beam.DoFn.StateParam(HELD), ticking: Any = beam.DoFn.StateParam(TICKING)
    ) -> Iterator[Any]:
        ticking.clear()
        yield from self._interim(state.read())

    @userstate.on_timer(CLOSE)
    def close(
        self, state: Any = beam.DoFn.StateParam(HELD), ticking: Any = beam.DoFn.StateParam(TICKING)
    ) -> Iterator[Any]:
        held = state.read()
        state.clear()
        ticking.clear()
        if self._budget:
            self._budget.note(held.key, None)
        yield from self._closed(held)


class WindowParts(_OpenWindows):
    """The open windows on a cluster, each as a bag of parts, so that a write costs as much as it adds.

    A bag is folded into one part when it has grown to three times what the last fold left.

    Args:
        most_bytes: the most that a part may take.
    """

    PARTS = userstate.BagStateSpec("parts", PartCoder())
    ROOM = userstate.ReadModifyWriteStateSpec("room", beam.coders.VarIntCoder())
    """The bytes that may be added before the next fold."""
    TICKING = userstate.ReadModifyWriteStateSpec("ticking", beam.coders.BooleanCoder())
    CLOSE = userstate.TimerSpec("close", beam.TimeDomain.WATERMARK)
    INTERIM = userstate.TimerSpec("interim", beam.TimeDomain.WATERMARK)

    def __init__(self, combine: SketchWindowFn, *, most_bytes: int | None = None, **timing: Any) -> None:
        super().__init__(combine, **timing)
        self._most_bytes = most_bytes

    def process(
        self,
        element: KeyedPart,
        timestamp: Any = beam.DoFn.TimestampParam,
        parts: Any = beam.DoFn.StateParam(PARTS),
        room: Any = beam.DoFn.StateParam(ROOM),
        ticking: Any = beam.DoFn.StateParam(TICKING),
        close: Any = beam.DoFn.TimerParam(CLOSE),
        interim: Any = beam.DoFn.TimerParam(INTERIM),
    ) -> None:
        part, left = element[1], room.read()
        if left is None:
            close.set(Timestamp(micros=end_of(part.window) + self._delay))
        elif (left := left - PartCoder().estimate_size(part)) < 0:
            held = self._combine.add_input(self._folded(parts), part.decoded())
            parts.clear()
            part, left = part_of(held, self._most_bytes), None
        parts.add(part)
        room.write(max(_LEAST_FOLD_BYTES, 2 * len(part.coded)) if left is None else left)
        if part.window and element[1].events:
            self._tick(part.window, timestamp, ticking, interim)

    @userstate.on_timer(INTERIM)
    def give_interim(
        self, parts: Any = beam.DoFn.StateParam(PARTS), ticking: Any = beam.DoFn.StateParam(TICKING)
    ) -> Iterator[Any]:
        ticking.clear()
        yield from self._interim(self._folded(parts))

    @userstate.on_timer(CLOSE)
    def close(
        self,
        parts: Any = beam.DoFn.StateParam(PARTS),
        room: Any = beam.DoFn.StateParam(ROOM),
        ticking: Any = beam.DoFn.StateParam(TICKING),
    ) -> Iterator[Any]:
        held = self._folded(parts)
        for state in (parts, room, ticking):
            state.clear()
        assert held is not None
        yield from self._closed(held)

    def _folded(self, parts: Any) -> WindowAccumulator | None:
        return reduce(self._combine.add_input, map(Part.decoded, parts.read()), None)


class DropLate(beam.DoFn):
    """A DoFn that drops and counts what comes for a group's closed window, lest it replace the result."""

    CLOSED = userstate.ReadModifyWriteStateSpec("closed", beam.coders.VarIntCoder())
    CLOSE = userstate.TimerSpec("closing", beam.TimeDomain.WATERMARK)

    def __init__(self, view: View) -> None:
        self._view = view

    def process(
        self,
        element: tuple[str, WindowAccumulator | Part],
        closed: Any = beam.DoFn.StateParam(CLOSED),
        close: Any = beam.DoFn.TimerParam(CLOSE),
    ) -> Iterator[tuple[str, WindowAccumulator | Part]]:
        held, until = element[1], closed.read()
        if until is None or end_of(held.window) > until:
            close.set(Timestamp(micros=end_of(held.window)), dynamic_timer_tag=held.key)
            yield held.key, held
        elif held.events:
            late = held.events if isinstance(held.events, int) else held.events.sketch.events
            metrics.count(self._view, Tally(sketched=-late, late=late))
            _log.warning("%d events came after the window %s had closed, and are left out", late, held.window)

    @userstate.on_timer(CLOSE)
    def close(
        self, timestamp: Any = beam.DoFn.TimestampParam, closed: Any = beam.DoFn.StateParam(CLOSED)
    ) -> None:
        end = timestamp.micros + TICK - 1  # runners round a timer down to a tick
        closed.write(end if (until := closed.read()) is None else max(until, end))
