"""The state of a live job: one sketch for each open window and group, and a census of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...sketches.sketch import Sketch
from ..model.batches import Batch, Census, Limits
from ..model.clock import DAY, LATEST
from ..model.windows import Window
from .builder import Builder
from .coders import PartCoder
from .parts import KeyedPart, Part

# A step that waits for another's results sets its timer this much later: the finest time that runners keep.
STEP = 1000
_END_OF_INPUT = LATEST + 1 - DAY


def end_of(window: Window | None) -> int:
    """When a window closes. The whole input closes at a time that only the last watermark passes."""
    return _END_OF_INPUT if window is None else window.end


class RunningParts(beam.DoFn):
    """Adds batches and parts to their window's and group's part, and gives it up when the window closes.

    Event-time timers do what triggers would, in the same way on every runner and with one sketch in state
    however long the window is.

    Args:
        every: the event time between interim copies. One comes only if there are new events.
        delay: how long after the window's end the input may still come.
    """

    PART = userstate.ReadModifyWriteStateSpec("part", PartCoder())
    TICKING = userstate.ReadModifyWriteStateSpec("ticking", beam.coders.BooleanCoder())
    CLOSE = userstate.TimerSpec("close", beam.TimeDomain.WATERMARK)
    TICK = userstate.TimerSpec("tick", beam.TimeDomain.WATERMARK)

    def __init__(self, new_sketch: Callable[[], Sketch], *, every: int | None = None, delay: int = 0) -> None:
        self._new_sketch, self._every, self._delay = new_sketch, every, delay

    def process(
        self,
        element: tuple[str, Batch | Part],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(PART),  # noqa: B008
        ticking: Any = beam.DoFn.StateParam(TICKING),  # noqa: B008
        close: Any = beam.DoFn.TimerParam(CLOSE),  # noqa: B008
        tick: Any = beam.DoFn.TimerParam(TICK),  # noqa: B008
    ) -> None:
        more = element[1]
        window, part = more.window, state.read()
        if part is None:
            part = Part(window, more.group)
            close.set(Timestamp(micros=end_of(window) + self._delay))
        if isinstance(more, Batch):
            part.add(more, self._new_sketch)
        else:
            part.absorb(more)
        state.write(part)
        if self._every and window and part.builder and not ticking.read():
            elapsed = max(timestamp.micros - window.start, 0)
            due = window.start + (elapsed // self._every + 1) * self._every
            if due < window.end:
                tick.set(Timestamp(micros=due))
                ticking.write(True)

    @userstate.on_timer(TICK)
    def interim(
        self,
        state: Any = beam.DoFn.StateParam(PART),  # noqa: B008
        ticking: Any = beam.DoFn.StateParam(TICKING),  # noqa: B008
    ) -> Iterator[Part]:
        ticking.clear()
        # A part that is already marked open is about to be written anyway.
        if (part := state.read()) is not None and part.final:
            copy = Builder(part.builder.sketch.compact())
            yield Part(part.window, part.group, copy, part.rejected, part.late, final=False)

    @userstate.on_timer(CLOSE)
    def closed(
        self,
        state: Any = beam.DoFn.StateParam(PART),  # noqa: B008
        ticking: Any = beam.DoFn.StateParam(TICKING),  # noqa: B008
    ) -> Iterator[Part]:
        part = state.read()
        state.clear()
        ticking.clear()
        yield part


@dataclass(frozen=True, slots=True)
class Sighting:
    """The windows and groups of one poll, with its watermark and cutoff."""

    groups: dict[Window | None, set[str | None]]
    watermark: int
    cutoff: int | None


class TakeCensus(beam.DoFn):
    """Holds the open windows to their limits, and at a cutoff marks each as not final.

    A mark bears its sighting's timestamp, so the watermark keeps the window from closing until it is there.
    """

    CENSUS = userstate.ReadModifyWriteStateSpec("census", beam.coders.PickleCoder())
    CUTOFF = userstate.ReadModifyWriteStateSpec("cutoff", beam.coders.VarIntCoder())
    PRUNING = userstate.ReadModifyWriteStateSpec("pruning", beam.coders.BooleanCoder())
    PRUNE = userstate.TimerSpec("prune", beam.TimeDomain.WATERMARK)

    def __init__(self, limits: Limits) -> None:
        self._limits = limits

    def process(
        self,
        element: tuple[str, Sighting],
        state: Any = beam.DoFn.StateParam(CENSUS),  # noqa: B008
        cutoff: Any = beam.DoFn.StateParam(CUTOFF),  # noqa: B008
        pruning: Any = beam.DoFn.StateParam(PRUNING),  # noqa: B008
        prune: Any = beam.DoFn.TimerParam(PRUNE),  # noqa: B008
    ) -> Iterator[KeyedPart]:
        sighting, census = element[1], state.read() or Census()
        before = census.count
        for window, groups in sighting.groups.items():
            census.add(window, groups, self._limits)
        if census.count > before:
            state.write(census)
            if census.count > self._limits.max_open_windows:
                self._limits.check_open(sum(len(groups) for _, groups in census.open_at(sighting.watermark)))
            if not pruning.read():
                prune.set(Timestamp(micros=sighting.watermark))
                pruning.write(True)
        if sighting.cutoff is not None:
            cutoff.write(sighting.cutoff)
        # A runner may deliver earlier sightings after the one with the cutoff.
        if (time := cutoff.read()) is not None:
            for window, groups in census.open_at(time):
                for group in groups if sighting.cutoff is not None else sighting.groups.get(window, ()):
                    mark = Part(window, group, final=False)
                    yield mark.key, mark

    @userstate.on_timer(PRUNE)
    def forget_closed(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(CENSUS),  # noqa: B008
        pruning: Any = beam.DoFn.StateParam(PRUNING),  # noqa: B008
    ) -> None:
        census = state.read()
        census.close(timestamp.micros)
        state.write(census)
        pruning.clear()
