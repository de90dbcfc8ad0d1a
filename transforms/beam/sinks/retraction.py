"""Keeps a record from counting twice when one run finds it late and another on time."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ....sketches.errors import ArgumentError
from ....sketches.sketch import Sketch
from ....sketches.stored import from_bytes
from ...io.kafka.source import KafkaPlan
from ...io.kafka.stale import Identity, StaleResults
from ...io.sinks.writer import Writer
from ...io.storage.record import Row, to_row
from ...model.amendments import late_range
from ...model.errors import SourceError
from ...model.records import WindowSketch

_log = logging.getLogger(__name__)


def commit_times(poll: Any) -> list[tuple[str, int]]:
    return [("", pending.time) for pending in poll.pending_commits if pending.time is not None]


class Retract(beam.DoFn):
    """A DoFn that passes on a run's stored records, each behind empty ones that replace those it outdates.

    It is also given the time of each pending commit, in place of a record.
    """

    STALE = userstate.ReadModifyWriteStateSpec("stale", beam.coders.PickleCoder())
    CLOSED = userstate.TimerSpec("closed", beam.TimeDomain.WATERMARK)

    def __init__(
        self,
        plan: KafkaPlan,
        source: str,
        empty: Sketch,
        writer: Callable[[], AbstractContextManager[Writer]],
        shard_of: Callable[[list[Row]], str],
    ) -> None:
        self._plan, self._source, self._empty = plan, source, empty.to_bytes()
        self._writer, self._shard_of = writer, shard_of

    def setup(self) -> None:
        self._looked, self._blind, self._warned = False, "", False

    def process(
        self,
        element: tuple[str, list[Row] | int],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(STALE),
        closed: Any = beam.DoFn.TimerParam(CLOSED),
    ) -> Iterator[tuple[str, list[Row]]]:
        stale = state.read() or StaleResults(self._source)
        if not self._looked:  # also on a new worker, since a runner may have gone back to a checkpoint
            self._look(stale, timestamp.micros)
        if isinstance(element[1], int):
            state.write(stale)
            closed.set(Timestamp(micros=max(element[1], timestamp.micros)), dynamic_timer_tag=str(element[1]))
            return
        [row] = element[1]
        yield from map(self._emptied, stale.outdated_by(row, self._plan))
        state.write(stale)
        if not (self._blind and late_range(row["sources"][0])):
            yield self._shard_of([row]), [row]
        elif not self._warned:
            self._warned = True
            _log.warning(
                "late records are not stored, since a restart could count them twice: %s", self._blind
            )

    @userstate.on_timer(CLOSED)
    def retract_passed(
        self, time: Any = beam.DoFn.DynamicTimerTagParam, state: Any = beam.DoFn.StateParam(STALE)
    ) -> Iterator[tuple[str, list[Row]]]:
        stale = state.read()
        yield from map(self._emptied, stale.passed(int(time), self._plan))
        state.write(stale)

    def _emptied(self, stale: Identity) -> tuple[str, list[Row]]:
        rows = [to_row(WindowSketch(from_bytes(self._empty), stale.window, stale.group, (stale.source,)))]
        return self._shard_of(rows), rows

    def _look(self, stale: StaleResults, watermark: int) -> None:
        self._looked = True
        with self._writer() as writer:
            try:
                stale.find(writer.stored, self._plan, watermark)
            except (SourceError, ArgumentError) as error:
                self._blind = str(error)
