"""A run's hold on its consumer group: claiming it, checking that it is still ours, and committing to it."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from ...model.errors import SourceError
from .checkpoint import METADATA_BYTES, SKETCHING, Checkpoint, Header, decode, encode
from .client import internals
from .client.connection import OUTAGE_SECONDS, TIMEOUT_MS
from .client.pool import borrowed
from .source import KafkaPlan

Answer = TypeVar("Answer")

# A broker stores a commit as one batch, whole or not at all, of at most 1 MiB unless it is told otherwise.
_COMMIT_BYTES = 1_000_000
_RECORD_BYTES = 50
_HANDOVER_SECONDS = 0.5
_WATCH_SECONDS = 1.0


@dataclass(frozen=True, slots=True)
class PendingCommit:
    """Checkpoints to commit once every window that ends by `time` is written; if None, once all is."""

    time: int | None
    checkpoints: Mapping[TopicPartition, Checkpoint]


@dataclass(frozen=True, slots=True)
class Cutoff:
    """The end of a reader, after which the windows that end after `time` are incomplete; if None, all."""

    time: int | None


class TakenOverError(SourceError):
    """The error of a run whose consumer group a newer run has claimed."""


def claim(plan: KafkaPlan) -> None:
    """Makes the group this run's, and sets it back to where the run starts, if an older one went further."""
    if not plan.input.consumer_group:
        return
    # A run from the latest offset that died within its first window must not start anew at a later place.
    binding = plan.resumed or bool(plan.input.start != "earliest" and plan.input.windows)
    starts = {partition: replace(start, provisional=not binding) for partition, start in plan.starts.items()}
    # New settings bind the group once results have been written under them.
    settings = (plan.input.change_settings and plan.header.settings) or _settings(plan)
    _store(plan, starts, Header(plan.owner, settings if binding else {}, plan.stretch, plan.header.timing))
    if plan.header.owner:
        time.sleep(_HANDOVER_SECONDS)  # for a write or commit that the older run began just before
        if require_ownership(plan) < plan.owner:
            claim(plan)


def require_ownership(plan: KafkaPlan) -> int:
    """Raises if a newer run has claimed the group, and otherwise gives the owner's number."""
    return _patiently(plan, partial(_owner, plan)) if plan.input.consumer_group else plan.owner


def commit(plan: KafkaPlan, pending_commits: Iterable[PendingCommit]) -> None:
    """Stores each partition's last checkpoint among these. It waits out an outage."""
    latest = {
        partition: mark for pending in pending_commits for partition, mark in pending.checkpoints.items()
    }
    if plan.input.consumer_group and latest:
        _store(plan, latest, Header(plan.owner, _settings(plan), timing=plan.input.timing))


class OwnershipWatch:
    """A thread that notices a newer run's claim, even while this one has nothing to write."""

    def __init__(self, plan: KafkaPlan) -> None:
        self._plan, self._closed = plan, threading.Event()
        self._loss: TakenOverError | None = None
        self._thread = threading.Thread(target=self._watch, daemon=True)
        if plan.input.consumer_group:
            self._thread.start()

    def check(self) -> None:
        if self._loss:
            raise self._loss

    def close(self) -> None:
        self._closed.set()
        if self._plan.input.consumer_group:
            self._thread.join(_WATCH_SECONDS)  # In an outage its question ends only with its time limit.

    def _watch(self) -> None:
        while not self._loss and not self._closed.wait(_WATCH_SECONDS):
            with suppress(SourceError):  # an outage, which the reader's own fetches watch
                try:
                    if 0 < _patiently(self._plan, partial(_owner, self._plan), 0) < self._plan.owner:
                        claim(self._plan)  # the older run's last commit crossed with our claim
                except TakenOverError as loss:
                    self._loss = loss


def _settings(plan: KafkaPlan) -> dict[str, str]:
    return plan.input.binding_settings() | {
        SKETCHING: plan.sketching or plan.header.settings.get(SKETCHING, "")
    }


def _store(plan: KafkaPlan, checkpoints: Mapping[TopicPartition, Checkpoint], header: Header) -> None:
    # Every topic bears the header, since two runs of one pattern may have found different topics.
    firsts = {partition.topic: partition for partition in sorted(checkpoints, reverse=True)}
    offsets = {
        partition: OffsetAndMetadata(
            mark.offset, encode(mark, header if partition == firsts[partition.topic] else None), -1
        )
        for partition, mark in sorted(checkpoints.items())
    }
    for some in _commits(offsets, plan.input.consumer_group or ""):
        checks: list[float] = []
        _patiently(plan, partial(_commit_if_ours, plan, some, checks))
        if time.monotonic() > checks[0] + _HANDOVER_SECONDS:
            # Kafka has no conditional commit, so a slow one may have overwritten a newer run's claim.
            time.sleep(3 * _WATCH_SECONDS)  # that run then claims again
            require_ownership(plan)


def _commit_if_ours(
    plan: KafkaPlan,
    offsets: dict[TopicPartition, OffsetAndMetadata],
    checks: list[float],
    consumer: KafkaConsumer,
) -> None:
    checks.append(time.monotonic())
    _owner(plan, consumer)
    consumer.commit(offsets, TIMEOUT_MS)


def _owner(plan: KafkaPlan, consumer: KafkaConsumer) -> int:
    first, group = min(plan.starts), plan.input.consumer_group or ""
    found = internals.committed(consumer, [first], TIMEOUT_MS).get(first)
    owner = decode(found.offset, found.metadata, group)[1].owner if found else 0
    if owner > plan.owner:
        raise TakenOverError(
            f"a newer job has taken over `consumer_group` {group}, so this one stops; "
            "to run both, give each a group of its own"
        )
    return owner


def _commits(
    offsets: Mapping[TopicPartition, OffsetAndMetadata], group: str
) -> Iterator[dict[TopicPartition, OffsetAndMetadata]]:
    some: dict[TopicPartition, OffsetAndMetadata] = {}
    size = 0
    for partition, offset in offsets.items():
        more = _RECORD_BYTES + len(group.encode()) + len(partition.topic) + len(offset.metadata)
        if size + more > _COMMIT_BYTES:
            yield some
            some, size = {}, 0
        some[partition], size = offset, size + more
    yield some


def _patiently(
    plan: KafkaPlan, ask: Callable[[KafkaConsumer], Answer], patience: float | None = None
) -> Answer:
    cluster, group = plan.input.cluster, plan.input.consumer_group
    seconds = OUTAGE_SECONDS if patience is None else patience
    deadline = time.monotonic() + seconds
    while True:
        try:
            with borrowed((cluster, group), lambda: cluster.consumer(seconds, group_id=group)) as consumer:
                return ask(consumer)
        except errors.CommitFailedError:
            raise SourceError(
                f"cannot commit to `consumer_group` {group}, which other consumers have joined; "
                "give this job a group of its own"
            ) from None
        except errors.OffsetMetadataTooLargeError:
            raise SourceError(
                f"cannot commit to `consumer_group` {group}: the broker has no room for the job's state; "
                f"raise its offset.metadata.max.bytes to {METADATA_BYTES}"
            ) from None
        except errors.KafkaError as error:
            passing = isinstance(error, errors.RetriableError | errors.KafkaTimeoutError)
            if not passing or time.monotonic() > deadline:
                raise SourceError(f"cannot commit to `consumer_group` {group}: {error}") from None
            time.sleep(0.25)
