"""Results as keyed messages, so that compaction keeps the latest for each window."""

import contextlib
import io
import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from kafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from ....sketches.errors import ArgumentError
from ...model.clock import HOUR
from ...model.errors import SinkError, SourceError
from ..kafka.client.connection import OUTAGE_SECONDS, Cluster
from ..kafka.client.internals import throttling
from ..storage.record import Row, from_row, to_row
from ..storage.topics import TopicTail, UnreachableError
from .contents import Entry
from .topic_setup import ensure_topic, message_limit
from .writer import Output, RecentWrites, Writer, portions

_DELIVERY_MS = int(OUTAGE_SECONDS * 1000)
_FRAMING_BYTES = 128
_CLOCK_SLACK = HOUR
_SLOW_SECONDS = 15.0
_log = logging.getLogger(__name__)


class TopicWriter(Writer):
    """A writer of one Kafka message for each row. Every replica has it when `write` returns."""

    def __init__(self, output: Output, cluster: Cluster, topic: str) -> None:
        super().__init__(output)
        self._cluster, self._topic = cluster, topic
        self._url = f"kafka://{cluster.bootstrap}/{topic}"
        self._encoding = output.content.encodings[output.content.default_suffix]
        self._producer: Any = None
        self._limit = 0
        self._limit_name = "the topic's max.message.bytes"
        self._has_shrunk = False
        self._written, self._found = RecentWrites(), RecentWrites()
        self._searched_since: int | None = None

    def write(self, entries: Iterable[Entry]) -> None:
        try:
            for some in portions(filter(self._is_news, entries)):
                self._deliver(some)
        except KafkaError as error:
            self.close()  # After a failure an idempotent producer's sequence numbers cannot be trusted.
            raise SinkError(f"cannot write {self._content.name} to {self._url}: {error}") from error

    def close(self) -> None:
        if self._producer:
            self._producer.close(timeout=2)
            self._producer = None

    def _connect(self) -> None:
        most = self._cluster.request_limit()
        if not self._limit:
            ensure_topic(self._cluster, self._topic, self._content.name, OUTAGE_SECONDS)
            self._limit = message_limit(self._cluster, self._topic)
            if most and most < self._limit:
                self._limit, self._limit_name = most, "the size of a request (max.request.size)"
        self._producer = self._cluster.producer(
            OUTAGE_SECONDS,
            acks="all",
            enable_idempotence=True,
            compression_type=None,
            linger_ms=5,
            batch_size=min(self._limit // 2, 1 << 16),
            max_request_size=most or max(self._limit, 1 << 20),
            delivery_timeout_ms=_DELIVERY_MS,
            max_block_ms=_DELIVERY_MS,
        )

    def _deliver(self, entries: list[Entry]) -> None:
        while True:
            if not self._producer:
                self._connect()
            sent = [(entry, list(self._send(entry))) for entry in entries]
            self._warn_if_slow(future for _, messages in sent for future, _ in messages)
            failures = [(entry, failure) for entry, messages in sent if (failure := _wait(messages))]
            failed = {entry.identity for entry, _ in failures}
            for entry in entries:
                if entry.identity not in failed:
                    self._written.note(entry)
            if not failures:
                return
            _, (error, size) = failures[0]
            if not isinstance(error, MessageSizeTooLargeError | RecordListTooLargeError):
                raise error
            # The limit is lower than the broker told us, or than we assumed.
            self._limit = min(self._limit, size) * 3 // 4
            entries = [entry for entry, _ in failures]
            self.close()

    def _warn_if_slow(self, futures: Iterable[Any]) -> None:
        for future in futures:
            with contextlib.suppress(KafkaError):
                future.get(_SLOW_SECONDS)
            if not future.is_done and not throttling(self._producer):
                _log.warning(
                    f"{self._url} has not taken {self._content.name} for {_SLOW_SECONDS:g} s, and the job "
                    "waits for it; check that its partitions have a leader and enough replicas in sync"
                )
                return

    def _send(self, entry: Entry) -> Iterator[tuple[Any, int]]:
        for key, row in zip(
            self._content.message_keys(entry.rows, self._output.source), entry.rows, strict=True
        ):
            value = self._fit(row, self._limit - len(key) - _FRAMING_BYTES)
            yield self._producer.send(self._topic, value, key), len(key) + len(value) + _FRAMING_BYTES

    def _fit(self, row: Row, room: int) -> bytes:
        value = self._encoding.encode([row])
        if self._content.name != "sketches":
            value = value.removesuffix(b"\n")
        elif len(value) > room:
            value = self._shrink(row, value, room)
        if len(value) > room:
            raise SinkError(
                f"cannot write {self._content.name} to {self._url}: a message of {len(value):,} "
                f"bytes does not fit; raise {self._limit_name}, now about {self._limit:,}"
            )
        return value

    def _shrink(self, row: Row, value: bytes, room: int) -> bytes:
        record, before = from_row(row | {"settled": None}), len(value)
        size = min(record.sketch.size, len(row["sketch"]))
        while len(value) > room and size > 2:
            size = max(2, int(size * min(0.9, max(room, 0) / len(value))))
            try:
                value = self._encoding.encode([to_row(replace(record, sketch=record.sketch.compact(size)))])
            except ArgumentError:
                break
        if len(value) <= room:
            _log.log(
                logging.INFO if self._has_shrunk else logging.WARNING,
                f"a sketch of {before:,} bytes is over the limit of {self._url}, so it and any like it "
                f"are shrunk (this one to size {size:,}), which widens their intervals; "
                f"lower `size`, or raise {self._limit_name}",
            )
            self._has_shrunk = True
        return value

    def _is_news(self, entry: Entry) -> bool:
        if self._output.settled:
            return True
        if not self._written.is_news(entry):
            return False
        if entry.revision.final:
            return True
        self._search(entry.identity[0][0] - _CLOCK_SLACK if entry.identity[0] else 0)
        found = self._found.get(entry)
        return found is None or entry.replaces(found)

    def _search(self, since: int) -> None:
        """Finds what earlier runs wrote, so that a replayed interim result does not overwrite a final one.

        No result is written before its window starts, so a job that keeps up reads only the topic's end.
        """
        if self._searched_since is not None and self._searched_since <= since:
            return
        since -= _CLOCK_SLACK  # so that a slightly earlier window needs no second search
        try:
            for entry in self._entries_since(since):
                self._found.note(entry)
        except (SourceError, ArgumentError) as error:
            _log.warning("%s; after a restart, an interim result may briefly hide a final one", error)
        self._searched_since = since

    def _entries_since(self, since: int) -> Iterator[Entry]:
        """After an outage it starts over."""
        deadline = time.monotonic() + OUTAGE_SECONDS
        while time.monotonic() < deadline:
            with (
                contextlib.suppress(UnreachableError),
                contextlib.closing(TopicTail(self._cluster, self._topic, patience=OUTAGE_SECONDS)) as tail,
            ):
                tail.seek_time(since)
                for message in tail.catch_up():
                    yield from self._entries_of(message.key, message.value or b"")
                return
        raise SinkError(f"cannot write {self._content.name} to {self._url}: its broker does not answer")

    def _entries_of(self, key: bytes, value: bytes) -> list[Entry]:
        with contextlib.suppress(KeyError, TypeError, ValueError):  # Others may write to the topic too.
            entries = self._content.entries(self._encoding.read(io.BytesIO(value), len(value)))
            return [
                one
                for one in entries
                if key == next(self._content.message_keys(one.rows, self._output.source))
            ]
        return []


def _wait(messages: list[tuple[Any, int]]) -> tuple[KafkaError, int] | None:
    """The first failure, and that message's size. The library's `flush` breaks on a split batch."""
    for future, size in messages:
        try:
            future.get(OUTAGE_SECONDS + 60)
        except KafkaError as error:
            return error, size
    return None
