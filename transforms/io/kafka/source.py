"""Topics as a job's input, and the plan for reading them, made before anything is written."""

import zlib
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kafka import TopicPartition

from ....sketches.errors import ArgumentError
from ...model.clock import LONGEST_DURATION, SECOND, format_duration
from ...model.coverage import Holding
from ...model.errors import SourceError
from ...model.extents import Provenance
from ...model.views import View
from ...model.windows import Windows
from ..decoders.fields import OWN_SETTINGS, Fields
from ..decoders.formats import MessageFormat
from ..decoders.guard import ViewGuards
from ..decoders.identity import binding_settings, identity, question
from ..decoders.rules.doubts import NO_WARNINGS, Warned
from .checkpoint import SKETCHING, START_OVER, Checkpoint, Header, changed, decode, digest, require_same
from .client import internals
from .client.connection import TIMEOUT_MS, Cluster, is_name, parse_url
from .client.fetching import Fetcher, report_loss, topic_id
from .client.record_batches import place
from .clock_kernels import NEVER
from .event_time import TimedDecoder, now
from .patterns import expand, selects

Extents = Mapping[TopicPartition, tuple[int, int]]

_SAMPLED_OFFSETS = 1000
_SAMPLED_PARTITIONS = 16
_ENOUGH_OF_A_LIVE_TOPIC = 5
_GROUP_TIMEOUT_MS = 30_000  # a broker creates its offsets topic when it is first asked


class Share(NamedTuple):
    """One of `count` readers, among which the partitions are dealt."""

    index: int  # type: ignore[assignment]
    count: int  # type: ignore[assignment]


@dataclass(frozen=True)
class KafkaInput:
    """Topics of one cluster. Times and durations are in microseconds.

    Args:
        topics: names and patterns.
        lateness: None makes the input bounded, as a file is: no window closes before its end.
        start: "earliest", "latest" or a time; it applies when the consumer group has no offsets yet.
        until_end: whether to stop at the offsets that the topics have reached when the plan is made.
        late: "keep" gives late events as amendments too, and "drop" only as rejects.
        results: the job's own topics, which no pattern matches. They bind no group, and name no source.
        lists_rejects: whether each reject may be read. If not, many are only counted, with an example.
        change_settings: whether the consumer group may go on under other settings than it had.
    """

    cluster: Cluster
    topics: tuple[str, ...]
    fields: Fields
    message_format: MessageFormat = field(default_factory=MessageFormat)
    windows: Windows | None = None
    lateness: int | None = 5 * SECOND
    consumer_group: str | None = None
    start: str | int = "earliest"
    until_end: bool = False
    late: str = "keep"
    results: tuple[str, ...] = ()
    lists_rejects: bool = True
    change_settings: bool = False

    def __post_init__(self) -> None:
        topics = (self.topics,) if isinstance(self.topics, str) else self.topics
        object.__setattr__(self, "topics", tuple(sorted(set(topics))))
        if all(topic.startswith("!") for topic in self.topics):
            raise ArgumentError("name at least one topic")
        if self.late not in ("keep", "drop"):
            raise ArgumentError(f"`late` must be keep or drop, not {self.late!r}")
        if self.lateness is None and (self.consumer_group or not self.until_end):
            raise ArgumentError("`lateness` can be None only with `until_end`, and no `consumer_group`")
        if not 0 <= (self.lateness or 0) <= LONGEST_DURATION:
            raise ArgumentError("`lateness` must be between 0 and 100 years")
        if isinstance(self.start, str) and self.start not in ("earliest", "latest"):
            raise ArgumentError(f"`start` must be earliest, latest or a time, not {self.start!r}")
        if self.windows is None and not self.until_end:
            raise ArgumentError("a live topic has no end: give `window`, or `until_end`")
        if self.change_settings and not self.consumer_group:
            raise ArgumentError("`change_settings` is for a `consumer_group`, and none is given")
        if self.consumer_group == "":
            raise ArgumentError("`consumer_group` must not be empty")

    @property
    def is_bounded(self) -> bool:
        return self.lateness is None

    @property
    def urls(self) -> list[str]:
        """An address for each name, and for each pattern with what it leaves out."""
        exclusions = [entry for entry in self.selection if entry.startswith("!")]
        return [
            f"kafka://{self.cluster.bootstrap}/{topic if is_name(topic) else ','.join([*exclusions, topic])}"
            for topic in self.topics
            if topic not in exclusions
        ]

    @property
    def has_patterns(self) -> bool:
        return not all(map(is_name, self.topics))

    @property
    def selection(self) -> tuple[str, ...]:
        return (*self.topics, *(f"!{topic}" for topic in self.results))

    def reads(self, topic: str) -> bool:
        return selects(self.selection, topic)

    def writing_to(self, places: Iterable[tuple[Cluster, str]]) -> "KafkaInput":
        """The same input, for a job whose results go to these topics."""
        matched = (
            topic
            for cluster, topic in places
            if topic not in self.topics and self.reads(topic) and self.cluster.is_same(cluster)
        )
        return replace(self, results=tuple(sorted({*self.results, *matched})))

    @property
    def timing(self) -> str:
        return digest([self.fields.time, self.fields.timezone])[:4]

    def binding_settings(self) -> dict[str, str]:
        """The settings that a resumed run must share with the run before, by the names users know."""
        windows = self.windows
        return {
            "topics": ",".join(self.topics),
            **binding_settings(self.fields),
            **self.message_format.binding_settings(),
            "`window`": str(windows) if windows else "",
            "`slide`": format_duration(windows.slide) if windows and windows.slide else "",
            "`lateness`": format_duration(self.lateness or 0) if windows else "",
        }

    def decoder(self, fields: Fields, warned: Warned) -> TimedDecoder:
        return TimedDecoder(
            fields, self.message_format, bool(self.windows), bounded=self.is_bounded, warned=warned
        )

    def plan(self) -> "KafkaPlan":
        """Checks the broker, the topics, the group and the first records, and decides where to start."""
        with closing(Fetcher(self.cluster)) as fetcher:
            existing = self.cluster.topics(fetcher.consumer) if self.has_patterns else ()
            topics = expand(self.selection, existing, self.cluster.bootstrap)
            extents = fetcher.extents(self.cluster.partitions(fetcher.consumer, topics))
            committed, header = self._committed(extents)
            starts = self._resume(committed, extents) if committed else self._begin(fetcher, extents)
            ends = {partition: end for partition, (_, end) in extents.items()}
            trusted = self.fields.allow_rejects or any(mark.closed != NEVER for mark in committed.values())
            decoder, judged = self._sample(fetcher, starts, ends, judge=not trusted)
            origin: list[object] = [
                internals.cluster_id(fetcher.consumer) or self.cluster.bootstrap,
                self.topics,
            ]
            topic_ids = {topic: topic_id(fetcher.consumer, topic) for topic in topics}
        stretch = []
        if self.consumer_group and not self.windows:
            # Each run reads on from the last, so their sketches must add up and not supersede each other.
            # One that died is superseded, even if there are more topics or partitions by now.
            offsets = [[*partition, mark.offset] for partition, mark in sorted(starts.items())]
            stretch.append(header.stretch or digest(offsets))
        name, rest = ",".join(self.topics)[:60], [*self.message_format.identity, *stretch]

        def source_of(own: Fields) -> str:
            return f"kafka:{name}:{digest([*origin, identity(own), *rest])}"

        sources = {view: source_of(own) for view, own in self.fields.each_view.items()}
        former, provenance = self._former_fields(header), {}
        for view, own in self.fields.each_view.items():
            layout = {name.strip("`"): text for name, text in self.message_format.binding_settings().items()}
            group = digest([origin[0], self.consumer_group, view]) if self.consumer_group else ""
            holding = Holding(sources[view], question(own) | layout, consumer_group=group)
            provenance[view] = Provenance(holding, None, [source_of(former)] if former else [])
        owner = max(header.owner + 1, now())
        return KafkaPlan(
            self,
            decoder.fields,
            decoder.warned,
            sources,
            starts,
            ends,
            bool(committed),
            trusted or judged,
            header,
            owner,
            topic_ids,
            provenance,
            "".join(stretch),
        )

    def _former_fields(self, header: Header) -> Fields | None:
        """Those of the run before, if its open windows can only be told by their source's name."""
        earlier = {name: value for name, value in header.settings.items() if name != SKETCHING}

        def fits(fields: Fields) -> bool:
            return set(changed(earlier, replace(self, fields=fields).binding_settings())) <= {"`lateness`"}

        if header.timing or not earlier or fits(self.fields):
            return None
        key, value, by, where, let = (earlier.get(f"`{name}`") for name in OWN_SETTINGS[:5])
        lists: dict[str, Any] = {"key": key and key.split(","), "by": by and by.split(",")}
        with suppress(ArgumentError):
            lists["let"] = let and let.split("; ")
            fields = replace(self.fields, value=value, where=where, **lists)
            if "…" not in f"{key}{value}{by}{where}{let}" and fits(fields):  # Long ones are stored abridged.
                return fields
        raise _of_earlier_release(self.consumer_group)

    def _committed(self, extents: Extents) -> tuple[dict[TopicPartition, Checkpoint], Header]:
        if not (group := self.consumer_group):
            return {}, Header()
        with closing(self.cluster.consumer(group_id=group)) as consumer, self.cluster.explaining(consumer):
            commits = internals.committed(consumer, list(extents), _GROUP_TIMEOUT_MS)
        found = {partition: decode(one.offset, one.metadata, group) for partition, one in commits.items()}
        headers = [header for _, header in found.values()]
        for header in headers:
            if earlier := {name: value for name, value in header.settings.items() if name != SKETCHING}:
                require_same(earlier, self.binding_settings(), group, may_change=self.change_settings)
        header = max(headers, key=lambda header: (header.owner, len(header.settings)), default=Header())
        if header.timing not in ("", self.timing):
            raise ArgumentError(
                f"`consumer_group` {group} was last run with another `time` or `timezone`: keep the same "
                f"settings, or {START_OVER}"
            )
        if all(mark.provisional for mark, _ in found.values()):
            return {}, header
        return {partition: mark for partition, (mark, _) in found.items()}, header

    def _resume(
        self, committed: Mapping[TopicPartition, Checkpoint], extents: Extents
    ) -> dict[TopicPartition, Checkpoint]:
        # A commit can be cut short between partitions, but none is made before its windows are written.
        closed = max(mark.closed for mark in committed.values())
        starts = {}
        # Another tool can set an offset within an open transaction, past the end of what can be read.
        ahead = [partition for partition, mark in committed.items() if mark.offset > extents[partition][1]]
        limits = self.cluster.high_watermarks(ahead) if ahead else {}
        for partition, (first, end) in extents.items():
            mark = committed.get(partition, Checkpoint(first))
            if max(mark.offset, mark.read) > (limit := limits.get(partition, end)):
                raise SourceError(
                    f"`consumer_group` {self.consumer_group} has read {place(partition)} up to offset "
                    f"{max(mark.offset, mark.read)}, but it ends at {limit}; {START_OVER}"
                )
            if mark.offset < first:
                report_loss(partition, mark.offset, first)
            # An older commit understates what was read, and records that were on time must not turn late.
            read = end if mark.closed < closed and (mark.closed > NEVER or mark.provisional) else mark.read
            offset = max(mark.offset, first)
            starts[partition] = replace(mark, offset=offset, read=read, closed=closed, provisional=False)
        return starts

    def _begin(self, fetcher: Fetcher, extents: Extents) -> dict[TopicPartition, Checkpoint]:
        offsets = {partition: extent[self.start != "earliest"] for partition, extent in extents.items()}
        if not isinstance(self.start, str):
            wanted = dict.fromkeys(extents, max(0, -(-self.start // 1000)))
            with self.cluster.explaining(fetcher.consumer):
                found = fetcher.consumer.offsets_for_times(wanted, TIMEOUT_MS)
            offsets |= {
                partition: min(at.offset, offsets[partition]) for partition, at in found.items() if at
            }
        return {partition: Checkpoint(offset) for partition, offset in offsets.items()}

    def _sample(
        self,
        fetcher: Fetcher,
        starts: Mapping[TopicPartition, Checkpoint],
        ends: Mapping[TopicPartition, int],
        judge: bool,
    ) -> tuple[TimedDecoder, bool]:
        """A decoder whose fields the first records have settled, and whether those were enough to judge by.

        Settings that have worked before are not judged: a stretch of bad records must not bar a resume.
        """
        filled = [partition for partition, mark in starts.items() if mark.offset < ends[partition]]
        ranges = {
            partition: (
                starts[partition].offset,
                min(starts[partition].offset + _SAMPLED_OFFSETS, ends[partition]),
            )
            for partition in filled[:_SAMPLED_PARTITIONS]
        }
        decoder, guard = self.decoder(self.fields, NO_WARNINGS), ViewGuards(self.fields.each_view)
        seen = 0
        for messages in fetcher.read(ranges):
            decoded = decoder.decode(messages)
            seen += len(messages)
            if judge:
                guard.observe(decoded)
            if seen >= _SAMPLED_OFFSETS:
                break
        if self.until_end or seen >= _ENOUGH_OF_A_LIVE_TOPIC:
            guard.finish()
        return decoder, guard.done


def _of_earlier_release(group: str | None) -> ArgumentError:
    return ArgumentError(
        f"`consumer_group` {group} was last run by an earlier release: run it once with the settings that it "
        "had, and then give `change_settings`"
    )


def locate(urls: Iterable[str], kafka_config: str | None) -> tuple[Cluster, tuple[str, ...]]:
    """The one cluster of these `kafka://` addresses, and their topics."""
    parsed = [parse_url(url, patterns=True) for url in urls]
    if len(brokers := sorted({bootstrap for bootstrap, _ in parsed})) != 1:
        raise ArgumentError(
            f"a job reads one cluster, not {' and '.join(brokers) or 'none'}: "
            "run one for each, and merge their sketches"
        )
    return Cluster(brokers[0], kafka_config), tuple(topic for _, topics in parsed for topic in topics)


@dataclass(frozen=True)
class KafkaPlan:
    """All that a reader on any worker needs."""

    input: KafkaInput
    fields: Fields
    warned: Warned
    sources: Mapping[View, str]
    """Names each view's events in stored sketches, the same in every run."""
    starts: Mapping[TopicPartition, Checkpoint]
    ends: Mapping[TopicPartition, int]
    resumed: bool
    judged: bool
    """Whether the settings are known, or said, to fit the records."""
    header: Header
    """What the run before left in the consumer group."""
    owner: int
    """This run's number, which is higher than that of any run before."""
    topic_ids: Mapping[str, int]
    provenance: Mapping[View, Provenance]
    stretch: str = ""
    """Without windows, the name of the offsets from which this run of a group reads on."""
    sketching: str = ""
    """The settings of the sketches that are made of the events, once they are known."""

    @property
    def closed(self) -> int:
        """The time by which the runs before have written every window, or NEVER."""
        return max(start.closed for start in self.starts.values())

    def for_sketches(self, sketching: str) -> "KafkaPlan":
        """The plan that commits for sketches of these settings, which must be those of the run before."""
        if earlier := self.header.settings.get(SKETCHING):
            group = self.input.consumer_group or ""
            may_change = self.input.change_settings
            if (
                may_change
                and not self.header.timing
                and changed({SKETCHING: earlier}, {SKETCHING: sketching})
            ):
                raise _of_earlier_release(group)
            require_same({SKETCHING: earlier}, {SKETCHING: sketching}, group, may_change=may_change)
        return replace(self, sketching=sketching)

    def only(self, view: View) -> "KafkaPlan":
        """The same run, for reading again what one of the views has read."""
        return replace(self, fields=self.fields.only(view))

    def decoder(self) -> TimedDecoder:
        return self.input.decoder(self.fields, self.warned)

    def shares(self, wanted: int) -> list[Share]:
        """At most `wanted` shares, each with a partition."""
        count = max(1, min(wanted, len(self.starts)))
        return [Share(index, count) for index in range(count)]

    def dealt(self, topic: str, numbers: set[int], share: Share) -> list[TopicPartition]:
        """Those of a topic's partitions, new ones included, that fall to `share`."""
        known = TopicPartition(topic, 0) in self.starts
        before = (
            sum(partition.topic < topic for partition in self.starts) if known else zlib.crc32(topic.encode())
        )
        return [
            TopicPartition(topic, n) for n in sorted(numbers) if (before + n) % share.count == share.index
        ]
