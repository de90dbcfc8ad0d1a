"""Kafka topics as an unbounded source."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import apache_beam as beam

from ...io.decoders.decoder import MessageFormat
from ...io.kafka.source import KafkaInput, locate
from ...model.clock import Duration, as_duration, parse_instant
from ..lineage import Feed
from .polls import read_polls
from .source import Source


class ReadKafka(Source):
    """A source of the messages of Kafka topics, with a watermark. Locally it needs `LiveRunner`.

    It gives `Batch`es, or with `by` (group, Batch) pairs.

    Args:
        url: `kafka://host:port/topic`, or several on one cluster.
        window: as for `ReadFiles`. With `until_end` it may be None, for one window of everything.
        lateness: how far behind its partition's latest a record may be; a later one is a reject.
        start: "earliest", "latest", or a time, as a datetime or in ISO 8601; without a zone it is in UTC.
        until_end: ends at the topics' present end.
        consumer_group: resumes from this group's offsets, if it has any. `CommitOffsets` stores them.
        kafka_config: the path of a client properties file, which each worker reads for itself.

    The other arguments are as for `ReadFiles` and `DecodeMessages`.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        *,
        window: Duration | None = "1m",
        slide: Duration | None = None,
        lateness: Duration = "5s",
        start: str | datetime = "earliest",
        until_end: bool = False,
        consumer_group: str | None = None,
        format: str | None = None,
        schema: str | None = None,
        schema_registry: str | None = None,
        kafka_config: str | None = None,
        source: str | None = None,
        with_rejects: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(window, slide, source, with_rejects, fields)
        self.input = KafkaInput(
            *locate([url] if isinstance(url, str) else url, kafka_config),
            self._fields,
            MessageFormat.load(format, schema, schema_registry),
            self._windows,
            as_duration("lateness", lateness),
            consumer_group,
            start=str(start) if start in ("earliest", "latest") else parse_instant(str(start)),
            until_end=until_end,
        )

    def display_data(self) -> dict[str, str]:
        return {**super().display_data(), "topics": ",".join(self.input.topics)}

    def expand(self, begin: beam.pvalue.PBegin) -> Any:
        plan, name = self.input.plan(), self._name
        if name and self.input.consumer_group and not self._windows:
            # Each run reads on from the last. Under one name, each sketch would supersede the one before.
            name = f"{name}:{plan.source}"
        polls = read_polls(begin, plan, self._monitor_on(begin.pipeline))
        feed = Feed(polls, self._windows, name or plan.source, self.input.urls, plan, given_name=self._name)
        return self._outputs(feed)
