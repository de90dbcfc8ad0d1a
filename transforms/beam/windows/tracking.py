"""The tracker of a stream's open windows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...model.batches import Limits, OpenWindows
from ...model.windows import Window
from .accumulator import Keyed, WindowAccumulator


@dataclass(frozen=True, slots=True)
class Activity:
    """The windows and groups that one chunk had events for, with its watermark and cutoff."""

    groups: dict[Window | None, set[str | None]]
    watermark: int
    cutoff: int | None


class TrackOpenWindows(beam.DoFn):
    """A DoFn that holds the open windows to their limits, and at a cutoff marks each as not final.

    A mark keeps the timestamp of the chunk that caused it, so its window cannot close before it arrives.
    """

    OPEN = userstate.ReadModifyWriteStateSpec("open", beam.coders.PickleCoder())
    CUTOFF = userstate.ReadModifyWriteStateSpec("cutoff", beam.coders.VarIntCoder())
    PRUNING = userstate.ReadModifyWriteStateSpec("pruning", beam.coders.BooleanCoder())
    PRUNE = userstate.TimerSpec("prune", beam.TimeDomain.WATERMARK)

    def __init__(self, limits: Limits) -> None:
        self._limits = limits

    def process(
        self,
        element: tuple[str, Activity],
        state: Any = beam.DoFn.StateParam(OPEN),
        cutoff: Any = beam.DoFn.StateParam(CUTOFF),
        pruning: Any = beam.DoFn.StateParam(PRUNING),
        prune: Any = beam.DoFn.TimerParam(PRUNE),
    ) -> Iterator[Keyed]:
        activity, tracked = element[1], state.read() or OpenWindows()
        before = tracked.count
        for window, groups in activity.groups.items():
            tracked.add(window, groups, self._limits)
        if tracked.count > before:
            state.write(tracked)
            tracked.check(activity.watermark, self._limits)
            if not pruning.read():
                prune.set(Timestamp(micros=activity.watermark))
                pruning.write(True)
        if activity.cutoff is not None:
            cutoff.write(activity.cutoff)
        # A runner may deliver earlier activity after that with the cutoff.
        if (time := cutoff.read()) is not None:
            for window, groups in tracked.open_at(time):
                for group in groups if activity.cutoff is not None else activity.groups.get(window, ()):
                    mark = WindowAccumulator(window, group, final=False)
                    yield mark.key, mark

    @userstate.on_timer(PRUNE)
    def forget_closed(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(OPEN),
        pruning: Any = beam.DoFn.StateParam(PRUNING),
    ) -> None:
        tracked = state.read()
        tracked.close(timestamp.micros)
        state.write(tracked)
        pruning.clear()
