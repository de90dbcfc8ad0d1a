"""Creating a topic for results, and finding how large its messages may be."""

import contextlib
import logging

from kafka.admin import ConfigResource, ConfigResourceType
from kafka.errors import IncompatibleBrokerVersion, KafkaError, TopicAlreadyExistsError

from ....sketches.errors import ArgumentError, suggest
from ..kafka.client.connection import OUTAGE_SECONDS, Cluster

DEFAULT_LIMIT = 1_048_588
"""Kafka's own default for `max.message.bytes`."""

_log = logging.getLogger(__name__)


def ensure_topic(cluster: Cluster, topic: str, content: str, patience: float = 0) -> None:
    """Creates a missing topic, compacted, with the cluster's default partitions and replicas."""
    # No reject is ever superseded, so compaction alone would keep them all for good.
    policy = "compact,delete" if content == "rejects" else "compact"
    with contextlib.closing(cluster.admin(patience)) as admin:
        topics: list[str] = []
        try:
            if topic not in (topics := admin.list_topics()):
                admin.create_topics({topic: {"configs": {"cleanup.policy": policy}}}, wait_for_metadata=True)
                _log.info("created the topic %s with cleanup.policy=%s", topic, policy)
        except TopicAlreadyExistsError:
            pass
        except (KafkaError, ValueError) as error:
            if isinstance(error, IncompatibleBrokerVersion) and _appears_when_asked_for(cluster, topic):
                return
            hint = suggest(topic, topics) or f"; create it with cleanup.policy={policy}"
            raise ArgumentError(
                f"there is no topic {topic!r} for `{content}` at {cluster.bootstrap}, and it could not be "
                f"created ({type(error).__name__}){hint}"
            ) from error


def message_limit(cluster: Cluster, topic: str) -> int:
    """The topic's `max.message.bytes`, or the default where a client may not ask."""
    with (
        contextlib.suppress(KafkaError, KeyError),
        contextlib.closing(cluster.admin(OUTAGE_SECONDS)) as admin,
    ):
        resource = ConfigResource(ConfigResourceType.TOPIC, topic)
        settings = admin.describe_configs([resource], config_filter="all")
        return int(settings["topic"][topic]["max.message.bytes"]["value"])
    return DEFAULT_LIMIT


def _appears_when_asked_for(cluster: Cluster, topic: str) -> bool:
    """A broker without the call to create topics may still create those that a producer names."""
    with (
        contextlib.suppress(KafkaError),
        contextlib.closing(cluster.producer(max_block_ms=5000, allow_auto_create_topics=True)) as producer,
    ):
        return bool(producer.partitions_for(topic))
    return False
