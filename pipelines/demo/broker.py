"""A Kafka broker inside this process: librdkafka's mock cluster, speaking the real protocol on loopback."""

from confluent_kafka import Producer

from ...transforms.model.errors import SinkError
from .traffic import Minute

TOPIC = "requests"


class EmbeddedBroker:
    """It lives as long as this object, and keeps only the last 5 MB of each partition."""

    def __init__(self) -> None:
        self._producer = Producer(
            {"test.mock.num.brokers": 1, "log_level": 0, "compression.type": "lz4", "linger.ms": 50}
        )
        [broker] = self._producer.list_topics(TOPIC, timeout=10).brokers.values()  # asking creates the topic
        self.address = f"{broker.host}:{broker.port}"

    def send(self, minute: Minute, start_ms: int) -> None:
        for client, at in zip(minute.clients, minute.milliseconds.tolist(), strict=True):
            self._producer.produce(TOPIC, f'{{"client":"{client}"}}', timestamp=start_ms + at)
        if self._producer.flush(10):
            raise SinkError("the embedded broker did not take the generated traffic")
