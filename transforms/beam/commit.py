"""Commits Kafka offsets, only once all that they fed is written."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ..io.kafka.commits import PendingCommit, commit
from ..io.kafka.source import KafkaPlan
from ..model.clock import EARLIEST
from .open_windows import STEP, end_of

# A window's results bear its end, or two steps more after a second pass.
_SETTLED = 3 * STEP
_Keyed = tuple[str, PendingCommit]


def commit_after(written: Sequence[Any], pending_commits: Any, plan: KafkaPlan) -> None:
    """Commits each pending when the watermark behind all the sinks has passed it.

    That watermark is the one sign of durability that every runner gives. Bundle finalization is not: it comes
    when the source's own bundle is done, long before its windows are.

    Args:
        written: the outputs of the sinks.
    """
    keyed = pending_commits | "Key pending" >> beam.Map(lambda pending: ("", pending)).with_output_types(
        _Keyed
    )
    silent = [
        output | f"Wait for sink {number}" >> beam.FlatMap(lambda _: ()).with_output_types(_Keyed)
        for number, output in enumerate(written, 1)
    ]
    _ = (keyed, *silent) | "Behind the sinks" >> beam.Flatten() | "Commit" >> beam.ParDo(_Commit(plan))


class _Commit(beam.DoFn):
    WAITING = userstate.ReadModifyWriteStateSpec("waiting", beam.coders.PickleCoder())
    REACHED = userstate.ReadModifyWriteStateSpec("reached", beam.coders.PickleCoder())
    DUE = userstate.TimerSpec("due", beam.TimeDomain.WATERMARK)

    def __init__(self, plan: KafkaPlan) -> None:
        self._plan = plan

    def process(
        self,
        element: _Keyed,
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(WAITING),  # noqa: B008
        reached: Any = beam.DoFn.StateParam(REACHED),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(DUE),  # noqa: B008
    ) -> None:
        pending = element[1]
        times = reached.read() or dict.fromkeys(self._plan.starts, EARLIEST)
        for partition in times.keys() & pending.checkpoints.keys():
            times[partition] = max(times[partition], _time(pending))
        reached.write(times)
        # The rejects that it covers were stamped no later than it was.
        due = max(_time(pending), timestamp.micros) + _SETTLED
        waiting = sorted([*(state.read() or ()), (due, pending)], key=lambda entry: entry[0])
        state.write(waiting)
        timer.set(Timestamp(micros=waiting[0][0]))

    @userstate.on_timer(DUE)
    def commit_due(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(WAITING),  # noqa: B008
        reached: Any = beam.DoFn.StateParam(REACHED),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(DUE),  # noqa: B008
    ) -> None:
        waiting, now = state.read() or [], timestamp.micros + STEP  # runners round a timer down to a step
        # A drain takes the watermark past readers that are behind, whose records a resumed run would skip.
        slowest = min(reached.read().values())
        ready = list(takewhile(lambda entry: entry[0] < now and _time(entry[1]) <= slowest, waiting))
        if ready:
            commit(self._plan, [pending for _, pending in ready])
        state.write(later := waiting[len(ready) :])
        if later and later[0][0] >= now:
            timer.set(Timestamp(micros=later[0][0]))


def _time(pending: PendingCommit) -> int:
    return end_of(None) if pending.time is None else pending.time
