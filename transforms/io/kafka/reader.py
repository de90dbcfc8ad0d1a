"""Reads topics into batches of events, with a watermark, in bounded memory."""

import json
import time
from collections import defaultdict

from kafka import TopicPartition

from ....sketches.errors import FormatError
from ...model.amendments import Amendment
from ...model.batches import Batch
from ...model.events import Decoded, Tally
from ...model.rejects import Rejects
from ..decoders.guard import ViewGuards
from .checkpoint import Checkpoint
from .client import internals
from .client.connection import OUTAGE_SECONDS
from .client.fetching import Fetcher, topic_id
from .clock_kernels import NEVER
from .commits import Cutoff, OwnershipWatch, PendingCommit, claim
from .decoding import DecoderPool
from .late_records import LateRecords
from .output import Output
from .partition_buffer import PartitionBuffer
from .partition_tracker import PartitionTracker
from .patterns import TopicWatch
from .read_ahead import ReadAhead
from .reread import latest_time
from .source import KafkaPlan, Share
from .watermark import Watermark

STATE_VERSION = 1

_POLL_BYTES = 12 << 20  # of decoded records
_POLL_SECONDS = 0.05
_STEP_SECONDS = 0.004
_WINDOWS_A_POLL = 64
_WINDOWS_AHEAD = 2
_GLANCE_SECONDS = 2.0

Item = Batch | Rejects | Amendment | PendingCommit | Cutoff


class TopicReader:
    """A reader of all of a plan's partitions or a share of them, from the plan's start or from a `state`.

    Every batch of a poll is of a window that ends after the watermark as it was before that poll.

    Args:
        gather: how many seconds late events may wait for others.
        saved: whether `state` is taken often. It holds the late events that wait, so few are let wait.
        threads: how many decode.
        most: about how many messages a poll may have, if fewer than usual.
    """

    def __init__(
        self,
        plan: KafkaPlan,
        share: Share | None = None,
        state: bytes | None = None,
        *,
        gather: float = 0,
        saved: bool = False,
        threads: int = 1,
        most: int | None = None,
    ) -> None:
        views = plan.fields.each_view
        self.tallies = [Tally() for _ in views]
        self.delays = [0 for _ in views]
        """For each view, the lateness under which no record of the last poll would have been late."""
        self.finished = False
        self._plan, self._input, self._share = plan, plan.input, share or Share(0, 1)
        self._decoders = DecoderPool(plan, threads)
        self._guard = None if plan.judged or state else ViewGuards(views)
        self._stopping = False
        self._busy = False
        """Whether records are coming through and more are at hand, so that there is no need to wait."""
        self._closed = plan.closed
        self._late = [LateRecords(self._input.windows, gather, saved=saved) for _ in views]
        self._buffers: dict[TopicPartition, PartitionBuffer] = {}
        self._topics: defaultdict[str, set[int]] = defaultdict(set)
        """The topics that are read, each with its known partitions, those of other shares included."""
        self._topic_ids = dict(plan.topic_ids)
        self._watch: TopicWatch | None = None
        self._glanced = time.monotonic()
        self._watermark = Watermark(self._closed, self._input.lateness or 0, self._glanced)
        self._fetcher = Fetcher(self._input.cluster, OUTAGE_SECONDS, self._topic_ids)
        self._ahead = ReadAhead(self._fetcher, self._decoders, self._buffers.values(), most)
        self._gathers = most is None
        self._horizon = -NEVER
        """The time up to which partitions were last let go ahead."""
        windows = self._input.windows
        self._lead = _WINDOWS_AHEAD * (windows.slide or windows.length) if windows else 0
        self._ownership = OwnershipWatch(plan)
        try:
            self._open(state)
        except BaseException:
            self.close()
            raise

    @property
    def tally(self) -> Tally:
        """That of the first or only view."""
        return self.tallies[0]

    @property
    def watermark(self) -> int | None:
        return None if self._watermark.time == NEVER else self._watermark.time

    @property
    def lag(self) -> int:
        """The number of offsets still to be read."""
        return sum(buffer.lag for buffer in self._buffers.values())

    @property
    def backlog(self) -> int:
        """About how many bytes are still to be read, as the brokers hold them."""
        return int(self.lag * self._ahead.message_bytes)

    def poll(self, timeout: float) -> list[Item]:
        """As `poll_views`, for a plan without views."""
        (items,) = self.poll_views(timeout)
        return items

    def poll_views(self, timeout: float) -> list[list[Item]]:
        """What can be read now, in each view, waiting up to `timeout` seconds if that is nothing."""
        if self.finished:
            return [[] for _ in self.tallies]
        self._ownership.check()
        outs, buffers = [Output() for _ in self.tallies], self._buffers.values()
        if not self._stopping and not all(buffer.finished for buffer in buffers):
            self._read(outs, timeout)
        if self._input.windows:
            self._advance(outs)
        self.tallies = [tally + out.tally for tally, out in zip(self.tallies, outs, strict=True)]
        ended = all(buffer.finished for buffer in buffers)
        self.finished = ended or self._stopping
        self.delays = [out.delay for out in outs]
        reports, views = self._reports(ended), []
        for out, held in zip(outs, self._late, strict=True):
            for late in out.late:
                held.add(*late)
            # A checkpoint promises that the late records before it are written.
            items: list[Item] = [*out.items, *held.take(everything=bool(reports)), *reports]
            views.append(items)
        return views

    def stop(self) -> None:
        """Makes the next poll the last."""
        self._stopping = True

    def close(self) -> None:
        self._decoders.close()
        self._ownership.close()
        self._fetcher.close()

    def state(self) -> bytes:
        """What a reader needs to go on after the last poll, for a runner that has kept all that it gave."""
        mark, health, shift = self._watermark, self._fetcher.health, time.time() - time.monotonic()
        state = {
            "version": STATE_VERSION,
            "finished": self.finished,
            "times": [mark.time, mark.elsewhere, self._closed],
            "silence": [mark.silent, mark.silence],
            # Some runners make a new reader for every bundle, which is too short to find anything idle.
            "moments": [moment + shift for moment in (mark.counted, self._glanced, health.troubled)],
            "health": [mark.warn_at + shift, *health.state()],
            "topics": {topic: sorted(numbers) for topic, numbers in self._topics.items()}
            if self._watch
            else {},
            "topic_ids": self._topic_ids if self._watch else {},
            "late": [held.state() for held in self._late],
            "lanes": [
                [*key, buffer.quiet_since + shift, buffer.tracker.state()]
                for key, buffer in self._buffers.items()
            ],
        }
        return json.dumps(state).encode()

    def _open(self, state: bytes | None) -> None:
        for topic, number in self._plan.starts:
            self._topics[topic].add(number)
        for topic, numbers in self._topics.items():
            for partition in self._plan.dealt(topic, numbers, self._share):
                self._add(partition)
        if state:
            self._restore(state)
        elif self._share.index == 0:
            claim(self._plan)
        self._fetcher.follow(
            {key: buffer.tracker.position for key, buffer in self._buffers.items()}, list(self._topics)
        )
        if not self._input.until_end:
            self._fetcher.watch_health()
            if self._input.has_patterns:
                self._watch = TopicWatch(self._input.selection, internals.Probe(self._fetcher.consumer))

    def _restore(self, encoded: bytes) -> None:
        state, mark, shift = json.loads(encoded), self._watermark, time.time() - time.monotonic()
        if state["version"] != STATE_VERSION:
            raise FormatError("the runner's checkpoint was written by another version of freqsketch")
        self.finished = state["finished"]
        mark.time, mark.elsewhere, self._closed = state["times"]
        mark.silent, mark.silence = state["silence"]
        mark.counted, self._glanced, troubled = (moment - shift for moment in state["moments"])
        self._fetcher.health.note(self._fetcher.health.cause, troubled)
        if health := state.get("health"):
            mark.warn_at = health[0] - shift
            self._fetcher.health.restore(*health[1:])
        self._topics |= {topic: set(numbers) for topic, numbers in state.get("topics", {}).items()}
        self._topic_ids |= state.get("topic_ids", {})
        for held, saved in zip(self._late, state.get("late", ()), strict=False):
            held.restore(saved, self._topic_ids)
        for topic, number, quiet_since, tracker in state["lanes"]:
            self._add(TopicPartition(topic, number), tracker).quiet_since = quiet_since - shift

    def _add(self, partition: TopicPartition, saved: list[list] | None = None) -> PartitionBuffer:  # type: ignore[type-arg]
        start, end = self._plan.starts.get(partition, Checkpoint(0)), self._plan.ends.get(partition, 0)
        if partition.topic not in self._topic_ids:
            self._topic_ids[partition.topic] = topic_id(self._fetcher.consumer, partition.topic)
        tracker = PartitionTracker(
            partition,
            start,
            self._input.windows,
            self._input.lateness,
            end,
            topic_id=self._topic_ids[partition.topic],
            keeps_late=self._input.late == "keep",
        )
        if saved:
            tracker.restore(*saved)
        buffer = PartitionBuffer(tracker, end, end if self._input.until_end else None, time.monotonic())
        self._buffers[partition] = buffer
        return buffer

    def _discover(self) -> None:
        """Takes up new topics and partitions, from their start."""
        if self._watch and (topics := self._watch.new_topics(self._topics)):
            self._topics |= {topic: set() for topic in topics}
            self._fetcher.follow({}, topics)
        for topic, known in self._topics.items():
            if numbers := internals.known_partitions(self._fetcher.consumer, topic) - known:
                known |= numbers
                ours = [
                    key for key in self._plan.dealt(topic, numbers, self._share) if key not in self._buffers
                ]
                self._fetcher.follow(
                    {key: self._add(key).tracker.position for key in ours}, list(self._topics)
                )

    def _read(self, outs: list[Output], timeout: float) -> None:
        """A backlog is gathered for a moment, since each poll has a cost of its own."""
        if not self._input.until_end:
            self._discover()
        self._decoders.keeps_reasons = self._input.lists_rejects or bool(self._guard and not self._guard.done)
        ahead, room, has_released = self._ahead, _POLL_BYTES, False
        # Each pass may open many windows, so there is another only while event time moves slowly.
        furthest, deadline = (
            NEVER if self._lead and self._horizon == -NEVER else self._horizon + self._lead,
            0.0,
        )
        while True:
            is_idle = not (self._busy or ahead.is_working)
            self._fetch((_STEP_SECONDS if has_released else timeout) if is_idle else 0)
            if not self._busy:
                ahead.wait(_STEP_SECONDS)
            ahead.step(self._horizon)
            room -= self._prepare(room)
            has_released |= self._release(outs)
            deadline = deadline or time.monotonic() + _POLL_SECONDS
            is_coming = self._busy or ahead.is_working or (ahead.is_behind if has_released else not is_idle)
            is_full = has_released and (room <= 0 or self._horizon > furthest or not self._gathers)
            if is_full or not is_coming or time.monotonic() > deadline:
                return

    def _fetch(self, timeout: float) -> None:
        fetcher, ahead = self._fetcher, self._ahead
        if timeout or fetcher.is_worth_polling:
            fetcher.ask_for(ahead.demand(self._horizon, is_busy=self._busy))
            for fetch in fetcher.poll(timeout):
                ahead.receive(self._buffers[fetch.batches.partition], fetch)
            ahead.step(self._horizon)
            if fetcher.is_worth_polling:
                fetcher.ask_for(ahead.demand(self._horizon, is_busy=self._busy))
                fetcher.prefetch()

    def _prepare(self, room: int) -> int:
        """Gives partitions a decoded piece each, those that are furthest behind first. Returns the bytes."""
        taken = 0
        ready = [buffer for buffer in self._buffers.values() if buffer.has_fetch and not buffer.has_piece]
        for buffer in sorted(ready, key=lambda buffer: buffer.tracker.clock):
            if taken < room:
                taken += buffer.prepare(self._observe, bool(self._input.windows))
        return taken

    def _release(self, outs: list[Output]) -> bool:
        """Lets through what does not lie too far ahead of the slowest partition. Returns whether any did."""
        buffers, windows = self._buffers.values(), self._input.windows
        self._horizon = -NEVER
        if windows and (holding := self._watermark.holding(buffers, self._fetcher.health)):
            self._horizon = min(buffer.reach(windows, _WINDOWS_A_POLL) for buffer in holding) + self._lead
        moved, spoke, moment, late = False, False, time.monotonic(), _late(outs)
        for buffer in [buffer for buffer in buffers if buffer.has_piece]:
            before, filtered = _sketched(outs), buffer.tracker.timed_filtered
            if buffer.release(self._horizon, self._watermark.time, *outs):
                moved = True
                # A stream of nothing but rejects is idle, and one whose records are filtered is not.
                if _sketched(outs) > before or buffer.tracker.timed_filtered > filtered:
                    spoke = True
                    buffer.quiet_since = moment
        if spoke or _late(outs) > late:
            self._watermark.notice_events(buffers, moment)
        self._busy = moved and any(buffer.nbytes for buffer in buffers)
        return moved

    def _observe(self, decoded: Decoded) -> None:
        if self._guard:
            self._guard.observe(decoded)

    def _advance(self, outs: list[Output]) -> None:
        mark, buffers = self._watermark, self._buffers.values()
        if mark.silent and self._share.count > 1 and time.monotonic() > self._glanced + _GLANCE_SECONDS:
            # Partitions that are all idle have no time of their own, and must not hold up the other readers.
            known = (TopicPartition(topic, number) for topic, each in self._topics.items() for number in each)
            latest = latest_time(self._plan, [key for key in known if key not in self._buffers])
            self._glanced = time.monotonic()
            if latest > mark.elsewhere:
                mark.elsewhere = latest
                mark.notice_events(buffers, self._glanced)  # ours may have new records too
        if not self._input.is_bounded:
            mark.advance(buffers, self._fetcher.health)
        open_time = max(mark.front(buffers), mark.time)
        for buffer in buffers:
            buffer.tracker.place_rejects(open_time, *outs)

    def _reports(self, ended: bool) -> list[PendingCommit | Cutoff]:
        windows, watermark = self._input.windows, self.watermark
        closed = windows.floor(watermark) if windows and watermark is not None else NEVER
        reports: list[PendingCommit | Cutoff] = []
        replaying = any(buffer.tracker.is_replaying for buffer in self._buffers.values())
        if not replaying and (closed > self._closed or ended or (self.finished and windows)):
            self._closed = closed
            checkpoints = {
                partition: buffer.tracker.close(closed) for partition, buffer in self._buffers.items()
            }
            if self._input.consumer_group:
                reports.append(PendingCommit(None if closed == NEVER else closed, checkpoints))
        if self.finished and not (ended and (self._input.is_bounded or not windows)):
            reports.append(Cutoff(watermark))
        return reports


def _late(outs: list[Output]) -> int:
    return sum(out.tally.late for out in outs)


def _sketched(outs: list[Output]) -> int:
    return sum(out.tally.sketched for out in outs)
