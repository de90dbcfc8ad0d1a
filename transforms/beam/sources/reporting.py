"""What a topic's reader reports as it goes: metrics, and warnings about the records that it turns away."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np

from ...model.clock import DAY, HOUR, MINUTE, SECOND, format_duration
from ...model.events import Reject, Tally
from ...model.rejects import LATE, Rejects, why
from ...model.views import View, about
from .. import metrics
from ..lineage import LateFate
from ..monitor import Monitor
from .polls import Poll
from .source import for_view

_SECONDS_BETWEEN = 60.0
_CAUSES = 100
_EXAMINED = 16  # of each poll's rejects
_log = logging.getLogger(__name__)


class ReportPolls(beam.DoFn):
    """A DoFn that counts each poll, and hands each view its own."""

    def __init__(self, monitor: Monitor, fates: Mapping[View, LateFate]) -> None:
        self._monitor, self._fates = monitor, fates

    def setup(self) -> None:
        self._warnings = [_Warnings(view, fate) for view, fate in self._fates.items()]

    def process(self, polls: Any) -> Iterator[Any]:
        metrics.locate(polls[0].lag, polls[0].watermark, polls[0].reader)
        for number, (view, poll) in enumerate(zip(self._fates, polls, strict=True)):
            metrics.count(view, poll.tally)
            self._monitor._add(view, poll.tally)
            self._warnings[number].add(poll)
            yield for_view(number, poll)


class _Warnings:
    """One view's warnings: at the first late or rejected record, then once a minute."""

    def __init__(self, view: View, fate: LateFate) -> None:
        self._view, self._fate = view, fate
        self._late, self._rejected = _Period(), _Period()

    def add(self, poll: Poll) -> None:
        self._late.add(poll)
        self._rejected.add(poll)
        if self._late.tally.late and self._late.is_over(poll):
            self._late = self._late.warn(self._view, self._late.tally.late, "late", self._late_advice())
        if self._rejected.tally.rejected and self._rejected.is_over(poll):
            self._rejected = self._rejected.warn(
                self._view, self._rejected.tally.rejected, "rejected", self._reject_advice()
            )

    def _late_advice(self) -> str:
        enough = format_duration(_rounded_up(self._late.delay))
        return f"their windows had closed, and `lateness` {enough} would have been enough. {self._fate.text}"

    def _reject_advice(self) -> str:
        [(cause, _)] = self._rejected.causes.most_common(1)
        one = self._rejected.examples[cause]
        return (
            f"most often as in {one.origin}, partition {one.partition}, offset {one.position}: {one.reason}. "
            "`rejects` lists them all"
        )


class _Period:
    """What was read since the last warning of one kind."""

    def __init__(self, due: float = 0.0) -> None:
        self.tally, self.delay, self._due = Tally(), 0, due
        self.causes: Counter[str] = Counter()
        self.examples: dict[str, Reject] = {}

    def add(self, poll: Poll) -> None:
        self.tally += poll.tally
        self.delay = max(self.delay, poll.delay)
        if poll.tally.rejected:
            rejects = Rejects.of(poll.rejects)
            rows = np.flatnonzero(rejects.kinds != LATE)
            for reject in rejects.take(rows[:: -(-len(rows) // _EXAMINED)] if len(rows) else rows):
                cause = why(reject).headline
                if cause in self.causes or len(self.causes) < _CAUSES:
                    self.causes[cause] += 1
                    self.examples.setdefault(cause, reject)

    def is_over(self, poll: Poll) -> bool:
        return poll.is_last or time.monotonic() >= self._due

    def warn(self, view: View, count: int, outcome: str, advice: str) -> "_Period":
        """Gives the next period."""
        read, share = self.tally.read, 100 * count / self.tally.read
        percent = f"{share:.3g}%" if share >= 0.01 else "under 0.01%"
        _log.warning(
            "%s", about(view, f"{count:,} of the last {read:,} records ({percent}) were {outcome}: {advice}")
        )
        return _Period(time.monotonic() + _SECONDS_BETWEEN)


def _rounded_up(duration: int) -> int:
    unit = next((unit for unit in (DAY, HOUR, MINUTE) if duration >= 3 * unit), SECOND)
    return -(-duration // unit) * unit
