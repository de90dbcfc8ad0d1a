"""What a reader says of its windows, and the commit of offsets once those windows are written."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from kafka import OffsetAndMetadata, TopicPartition, errors

from ...model.errors import SourceError
from .checkpoint import SKETCHING, Checkpoint
from .client.connection import OUTAGE_SECONDS, TIMEOUT_MS
from .client.pool import borrowed
from .source import KafkaPlan


@dataclass(frozen=True, slots=True)
class PendingCommit:
    """Checkpoints to commit once every window that ends by `time` is written; if None, once all is."""

    time: int | None
    checkpoints: Mapping[TopicPartition, Checkpoint]


@dataclass(frozen=True, slots=True)
class Cutoff:
    """The end of a reader, after which the windows that end after `time` are incomplete; if None, all."""

    time: int | None


def commit(plan: KafkaPlan, pending_commits: Iterable[PendingCommit]) -> None:
    """Stores each partition's last checkpoint among these. It waits out an outage."""
    cluster, group = plan.input.cluster, plan.input.consumer_group
    settings = plan.input.binding_settings() | {SKETCHING: plan.sketching}
    latest = {
        partition: mark for pending in pending_commits for partition, mark in pending.checkpoints.items()
    }
    offsets = {
        partition: OffsetAndMetadata(mark.offset, mark.metadata(settings), -1)
        for partition, mark in latest.items()
    }
    deadline = time.monotonic() + OUTAGE_SECONDS
    while group and offsets:
        try:
            with borrowed(
                (cluster, group), lambda: cluster.consumer(OUTAGE_SECONDS, group_id=group)
            ) as consumer:
                consumer.commit(offsets, TIMEOUT_MS)
            return
        except errors.CommitFailedError:
            raise SourceError(
                f"cannot commit to `consumer_group` {group}, which other consumers have joined; "
                "give this job a group of its own"
            ) from None
        except errors.KafkaError as error:
            if (
                not isinstance(error, errors.RetriableError | errors.KafkaTimeoutError)
                or time.monotonic() > deadline
            ):
                raise SourceError(f"cannot commit to `consumer_group` {group}: {error}") from None
            time.sleep(0.25)
