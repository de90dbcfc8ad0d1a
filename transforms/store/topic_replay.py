"""What a run on topics may replace among the stored sketches, and reading its offsets again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from kafka import TopicPartition

from ..io.kafka.clock_kernels import NEVER
from ..io.kafka.event_time import now
from ..io.kafka.reread import events_between, topic_names
from ..io.kafka.source import KafkaPlan
from ..io.storage.record import late_range_of, window_of
from ..model.batches import by_group
from ..model.clock import HOUR, MINUTE
from ..model.coverage import Holding
from ..model.ranges import PARTITION, Ranges, partition_log, partition_number, partition_of
from ..model.windows import Window
from .contents import StagedRecord
from .replay import Replay, Reread, Verdict, in_window

_CLOCK_SKEW = 5 * MINUTE


@dataclass(frozen=True, kw_only=True)
class TopicReplay(Replay):
    """One view of a run on topics."""

    has_offsets = True
    plan: KafkaPlan

    @property
    def since(self) -> int | None:
        plan = self.plan
        if min(start.closed for start in plan.starts.values()) > NEVER:
            return self.passed(plan.closed)
        if plan.resumed or plan.input.start == "earliest":
            return None
        return self.passed(now() if isinstance(plan.input.start, str) else plan.input.start)

    def passed(self, watermark: int) -> int:
        """A live job takes records that are stamped up to an hour ahead."""
        length = self.windows.length if self.windows else 0
        return min(watermark, now()) - 2 * length - (self.plan.input.lateness or 0) - HOUR - _CLOCK_SKEW

    @property
    def can_resume(self) -> bool:
        return bool(self.plan.input.consumer_group)

    def reads_any(self, ranges: Ranges) -> bool:
        return not self._partitions.keys().isdisjoint(ranges)

    def is_of_input(self, holding: Holding) -> bool:
        """A topic that is made anew goes on with its history."""
        return holding.source == self.holding.source or super().is_of_input(holding)

    def reads_all(self, ranges: Ranges) -> bool:
        return self._starts_by(ranges, 0)

    def judge(
        self, window: Window | None, stored: Sequence[StagedRecord], new: Sequence[StagedRecord]
    ) -> Verdict:
        plan = self.plan
        if window and window.end <= plan.closed:
            return Verdict()
        results = {one.labels["group"]: one for one in new if not one.is_amendment}
        is_whole = (
            plan.closed > NEVER or bool(plan.stretch) or not any(one.offset for one in plan.starts.values())
        )
        # A run that begins in mid-topic has met earlier records in each partition, unless it cuts the window.
        begins_before = not plan.resumed and all(
            self._starts_by(one.holdings[0].ranges, 1) for one in results.values()
        )
        has_closed = any(one.labels["final"] for one in results.values())
        uncovered = [one for one in stored if not one.holdings[0].question]
        outdated = [one for one in uncovered if one.sources[0] in self.former]
        owns = {one.labels["group"]: one for one in uncovered if not one.is_amendment}
        for record in stored:
            holding, group = record.holdings[0], record.labels["group"]
            if not holding.question:
                own, result = owns.get(group), results.get(group)
                is_full = result is not None and (not own or result.labels["events"] >= own.labels["events"])
                is_read = (is_whole or begins_before) if is_full else is_whole and not own
            elif holding.ranges:
                is_read = holding.question != self.holding.question and self.reads_all(holding.ranges)
            else:
                is_read = is_whole and has_closed and record.written * 1e6 < plan.owner
                is_read &= holding.source == self.holding.source or bool(
                    window
                    and holding.consumer_group
                    and holding.consumer_group == self.holding.consumer_group
                )
            if is_read:
                outdated.append(record)
        return Verdict(outdated, is_whole)

    def presumed(self, record: StagedRecord) -> tuple[Ranges, bool]:
        if record.is_amendment:
            return self.wanted_for(record), True
        plan, window = self.plan, window_of(record.labels)
        is_written = bool(window and all(window.end <= start.closed for start in plan.starts.values()))
        bounds = {key: start.read for key, start in plan.starts.items()} if is_written else plan.ends
        return {log: [(0, bounds[key])] for log, key in self._partitions.items()}, is_written

    def wanted_for(self, outdated: StagedRecord) -> Ranges:
        if (holding := outdated.holdings[0]).question or not (late := late_range_of(outdated.labels)):
            return holding.ranges
        key = TopicPartition(late.topic, late.partition)
        logs = [log for log, partition in self._partitions.items() if partition == key]
        stop = min(late.last + 1, self.plan.ends.get(key, 0))
        return {log: [(late.first, stop)] for log in logs if late.first < stop}

    def read(self, window: Window | None, ranges: Ranges) -> Iterator[Reread]:
        names = {number: topic for topic, number in self.plan.topic_ids.items()}
        if any(partition_of(log)[0] not in names for log in ranges):
            names = topic_names(self.plan)
        for log, own in ranges.items():
            topic, number = partition_of(log)
            for events in events_between(self.plan, TopicPartition(names[topic], number), own):
                yield from (Reread(log, *pair) for pair in by_group(in_window(events, window)))

    @cached_property
    def _partitions(self) -> dict[bytes, TopicPartition]:
        ids = self.plan.topic_ids
        return {
            partition_log(partition_number(ids[key.topic], key.partition)): key for key in self.plan.starts
        }

    def _starts_by(self, ranges: Ranges, margin: int) -> bool:
        """Whether the run reads all these offsets, and so many before them unless it starts at 0."""
        for log, ((first, _), *_) in ranges.items():
            if not log.startswith(PARTITION) or log not in self._partitions:
                return False
            if (start := self.plan.starts[self._partitions[log]].offset) and first < start + margin:
                return False
        return True
