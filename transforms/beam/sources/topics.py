"""Kafka topics as a source."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import apache_beam as beam

from ....sketches.errors import ArgumentError
from ...io.decoders.formats import MessageFormat
from ...io.kafka.decoding import usable_cores
from ...io.kafka.source import KafkaInput, KafkaPlan, Share, locate
from ...model.clock import Duration, as_duration, parse_instant
from ...model.errors import SourceError
from ...runners import capabilities
from ..lineage import Feed, LateFate, Replay
from ..monitor import Monitor
from .polls import Poll, Polls, read_bounded, read_polls
from .reporting import ReportPolls
from .source import Source


class ReadKafka(Source):
    """A source of the messages of Kafka topics, with a watermark. Locally it needs `LiveRunner`.

    It gives `Batch`es, or with `by` (group, Batch) pairs.

    Args:
        url: `kafka://host:port/topic`, or several on one cluster. A topic may be a pattern, as `web-*`.
        window: as for `ReadFiles`. With `until_end` it may be None, for one window of everything.
        lateness: how far behind its partition's latest a record may be; a later one is a reject. None, with
            `until_end`, reads the topics as files are read: as bounded input, on any runner but `LiveRunner`.
        late: with "keep", `SketchWindows` also makes amendments of the late records; with "drop" it does not.
        start: "earliest", "latest", or a time, as a datetime or in ISO 8601; without a zone it is in UTC.
        until_end: ends at the topics' present end.
        consumer_group: resumes from this group's offsets, if it has any. `CommitOffsets` stores them.
        change_settings: lets that group go on under another filter, lateness, fields or sketch.
        kafka_config: the path of a client properties file, which each worker reads for itself.

    The other arguments are as for `ReadFiles` and `DecodeMessages`.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        *,
        window: Duration | None = "1m",
        slide: Duration | None = None,
        lateness: Duration | None = "5s",
        late: str = "keep",
        start: str | datetime = "earliest",
        until_end: bool = False,
        consumer_group: str | None = None,
        change_settings: bool = False,
        format: str | None = None,
        schema: str | None = None,
        message: str | None = None,
        length_prefix: str | None = None,
        schema_registry: str | None = None,
        key_format: str | None = None,
        delimiter: str | None = None,
        kafka_config: str | None = None,
        source: str | None = None,
        with_rejects: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(window, slide, source, with_rejects, fields)
        self.input = KafkaInput(
            *locate([url] if isinstance(url, str) else url, kafka_config),
            self._fields,
            MessageFormat.load(
                format,
                schema,
                schema_registry,
                message=message,
                length_prefix=length_prefix,
                key_format=key_format,
                delimiter=delimiter,
                kafka_config=kafka_config,
                fields=self._fields,
            ),
            self._windows,
            None if lateness is None else as_duration("lateness", lateness),
            consumer_group,
            start=str(start) if start in ("earliest", "latest") else parse_instant(str(start)),
            until_end=until_end,
            late=late,
            lists_rejects=with_rejects,
            change_settings=change_settings,
        )

    def display_data(self) -> dict[str, str]:
        return {**super().display_data(), "topics": ",".join(self.input.topics)}

    def expand(self, begin: beam.pvalue.PBegin) -> Any:
        plan, monitor = self.input.plan(), self._monitor_on(begin.pipeline)
        shares = _shares(begin, plan) if self.input.is_bounded else None
        threads = usable_cores() if capabilities.in_process(begin.pipeline) else 1
        if shares is None:
            polls = read_polls(begin, plan, monitor)
        else:
            read = beam.FlatMap(read_bounded, plan, monitor, threads).with_output_types(Polls)
            polls = [shares | "Read" >> read]
        fates, feeds = {view: LateFate() for view in self._views}, []
        readers = [
            self._by_view(shard, f"Count {number}", beam.ParDo(ReportPolls(monitor, fates)), Poll)
            for number, shard in enumerate(polls)
        ]
        for view, shards in zip(self._views, zip(*readers, strict=True), strict=True):
            own, name = plan.only(view), self._name or plan.sources[view]
            if self._name and self.input.consumer_group and not self._windows:
                # Each run reads on from the last. Under one name, each sketch would supersede the one before.
                name = f"{name}:{plan.sources[view]}"
            again = partial(_read_again, plan=own, monitor=monitor, threads=threads)
            replay = None if shares is None else partial(Replay, shares, again)
            feed = Feed(shards, self._windows, name, self.input.urls, own, replay, self._name, fates[view])
            feeds.append(replace(feed, provenance=plan.provenance[view]))
        return self._outputs(feeds)


def _shares(begin: beam.pvalue.PBegin, plan: KafkaPlan) -> beam.PCollection[Share]:
    if capabilities.is_live(begin.pipeline):
        raise ArgumentError("LiveRunner would hold all of a topic that has no `lateness`: use FnApiRunner")
    wanted = 1 if capabilities.in_process(begin.pipeline) else len(plan.starts)
    return begin | "Shares" >> beam.Create(plan.shares(wanted)).with_output_types(Share)


def _read_again(share: Share, plan: KafkaPlan, monitor: Monitor, threads: int) -> Iterator[Poll]:
    for (poll,) in read_bounded(share, plan, monitor, threads):
        if poll.cutoff is not None:
            raise SourceError("stopped before the end of the second pass, so no result was written")
        yield poll
