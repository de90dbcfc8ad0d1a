"""Addresses of clusters, and clients that either connect or say why they cannot."""

import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors

from .....sketches.errors import ArgumentError, suggest
from ....model.errors import SourceError
from ...auth.bearer import NoTokenError
from ...auth.properties import load_properties
from ...auth.security import client_settings
from . import internals, limits
from .record_batches import place

Client = TypeVar("Client")

SCHEME = "kafka://"
TIMEOUT_MS = 10_000
OUTAGE_SECONDS = 600.0
"""How long a running job waits for its cluster to come back."""

_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\])(?::([0-9]{1,5}))?")
_TOPIC = re.compile(r"(?!\.\.?$)[a-zA-Z0-9._-]{1,249}")
_WILDCARD = re.compile(r"(?=.*[!*?])!?[a-zA-Z0-9._*?-]+")
_REGEX = re.compile(r"(?:^|,)(?=\^)")
_LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)


def parse_url(url: str, *, patterns: bool = False) -> tuple[str, tuple[str, ...]]:
    """The brokers and the topics of `kafka://host:port[,host:port]/topic[,topic]`.

    Among `patterns`, a regular expression takes the rest of the address, commas included.
    """
    if "@" in url:  # not shown, since it holds a password
        raise ArgumentError("a Kafka address takes no user or password; put them in `kafka_config`")
    bootstrap, _, names = url.removeprefix(SCHEME).partition("/")
    addresses = [_ADDRESS.fullmatch(address) for address in bootstrap.split(",")]
    valid = all(match and 0 < int(match[1] or 9092) < 65536 for match in addresses)
    if not (url.startswith(SCHEME) and valid and names):
        raise ArgumentError(f"{url!r} is not a Kafka address such as kafka://localhost:9092/requests")
    listed, *regex = _REGEX.split(names.removesuffix("/"), maxsplit=1)
    topics = tuple(dict.fromkeys((listed.split(",") if listed or not regex else []) + regex))
    for topic in topics:
        if not is_name(topic):
            _check_pattern(topic, patterns)
    return bootstrap, topics


def is_name(topic: str) -> bool:
    return bool(_TOPIC.fullmatch(topic))


def _check_pattern(text: str, allowed: bool) -> None:
    if not (text.startswith("^") or _WILDCARD.fullmatch(text)):
        hint = "; a pattern is written as web-*, or as a regular expression from ^" if allowed else ""
        raise ArgumentError(f"{text!r} is not a topic's name, which has only letters, digits and . _ -{hint}")
    if not allowed:
        raise ArgumentError(f"{text!r} is not a topic's name, and only a source of records can be a pattern")
    try:
        re.compile(text if text.startswith("^") else "")
    except (re.error, OverflowError) as error:
        raise ArgumentError(f"{text!r} is not a regular expression: {error}") from None


@dataclass(frozen=True, slots=True)
class Cluster:
    """A cluster's address. It holds no secret: `config` is a path, read by each process that connects."""

    bootstrap: str
    config: str | None = None

    def consumer(self, patience: float = 0, **settings: Any) -> KafkaConsumer:
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
        }
        consumer = self._connect(KafkaConsumer, patience, defaults | settings)
        internals.await_leaders(consumer)
        return consumer

    def producer(self, patience: float = 0, **settings: Any) -> KafkaProducer:
        return self._connect(KafkaProducer, patience, {"metrics_enabled": False} | settings)

    def admin(self, patience: float = 0, **settings: Any) -> KafkaAdminClient:
        return self._connect(KafkaAdminClient, patience, settings)

    def request_limit(self) -> int | None:
        """The most bytes of a request, if there is a limit besides that of a topic's messages."""
        properties = load_properties(self.config)
        return limits.request_limit(properties, self.bootstrap, client_settings(properties, self.bootstrap))

    def topics(self, consumer: KafkaConsumer) -> set[str]:
        """All that this user may see."""
        with self.explaining(consumer):
            return internals.refresh_metadata(consumer, None, TIMEOUT_MS)

    def is_same(self, other: "Cluster") -> bool:
        """One cluster can have many addresses."""
        if self.bootstrap == other.bootstrap:
            return True
        with closing(self.consumer()) as ours, closing(other.consumer()) as theirs:
            return internals.cluster_id(ours) == internals.cluster_id(theirs)

    def partitions(self, consumer: KafkaConsumer, topics: Sequence[str]) -> list[TopicPartition]:
        """Every partition of `topics`, each of which must exist."""
        with self.explaining(consumer):
            found = internals.refresh_metadata(consumer, list(topics), TIMEOUT_MS)
            for topic in topics:
                if topic in internals.unauthorized_topics(consumer):
                    raise SourceError(f"Kafka at {self.bootstrap} does not let this user read topic {topic}")
                if topic not in found:
                    hint = suggest(topic, sorted(self.topics(consumer)))
                    raise ArgumentError(f"Kafka at {self.bootstrap} has no topic {topic}{hint}")
        return [
            TopicPartition(topic, number)
            for topic in topics
            for number in sorted(internals.known_partitions(consumer, topic))
        ]

    def high_watermarks(self, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
        """Where the partitions end, open transactions included."""
        with (
            closing(self.consumer(isolation_level="read_uncommitted")) as consumer,
            self.explaining(consumer),
        ):
            return dict(consumer.end_offsets(partitions, TIMEOUT_MS))

    @contextmanager
    def explaining(self, consumer: KafkaConsumer) -> Iterator[None]:
        """Turns the library's errors into ours."""
        try:
            yield
        except errors.KafkaError as error:
            if failure := self.login_failure(consumer):
                raise SourceError(failure) from None
            if isinstance(error, errors.KafkaTimeoutError) and (
                missing := no_leader(internals.known_layout(consumer))
            ):
                raise SourceError(f"cannot read from Kafka at {self.bootstrap}: {missing}") from None
            for address, cause in internals.connection_failures(consumer).items():
                if address not in self.bootstrap.split(","):
                    raise SourceError(
                        f"Kafka at {self.bootstrap} sends its clients on to {address}, which cannot be "
                        f"reached ({_plain(cause)}); check the broker's advertised.listeners"
                    ) from None
            raise SourceError(f"Kafka at {self.bootstrap} failed: {error}") from None

    def login_failure(self, consumer: KafkaConsumer) -> str | None:
        """Why a consumer that has logged in before cannot now, if that is so."""
        for cause in internals.connection_failures(consumer).values():
            if isinstance(cause, (NoTokenError, limits.LoginDeferredError, *_LOGIN_ERRORS)):
                return f"cannot log in to Kafka at {self.bootstrap}: {_diagnosis(cause, consumer.config)}"
        return None

    def _connect(self, kind: Callable[..., Client], patience: float, settings: dict[str, Any]) -> Client:
        settings = {
            "bootstrap_servers": self.bootstrap,
            "bootstrap_timeout_ms": TIMEOUT_MS,
            "reconnect_backoff_max_ms": 1000,
            "connections_max_idle_ms": limits.IDLE_MS,
            "kafka_client": internals.bootstrapped_client,
            **client_settings(load_properties(self.config), self.bootstrap),
            **settings,
        }
        began = time.monotonic()
        while True:
            try:
                return kind(**settings)
            except errors.KafkaError as error:
                if is_deferred := isinstance(error, limits.LoginDeferredError):
                    patience = max(patience, limits.LOGIN_PATIENCE_SECONDS)
                if isinstance(error, errors.KafkaProtocolError) and "api_version" not in settings:
                    # librdkafka's mock cluster garbles its refusal of a newer handshake.
                    settings["api_version"] = (2, 3)
                elif _is_refusal(error) or time.monotonic() >= began + patience:
                    cause = _diagnosis(error, settings)
                    raise SourceError(f"cannot connect to Kafka at {self.bootstrap}: {cause}") from None
                else:
                    time.sleep(limits.LOGIN_PAUSE_SECONDS if is_deferred else 0.25)


def no_leader(layout: Mapping[TopicPartition, internals.Replicas]) -> str | None:
    """Names the first partition that has no leader, if any, and the brokers that could lead it."""
    leaderless = sorted(partition for partition, replicas in layout.items() if replicas.leader < 0)
    if not leaderless:
        return None
    replicas, others = layout[leaderless[0]], len(leaderless) - 1
    nodes = " or ".join(map(str, sorted(replicas.in_sync or replicas.assigned)))
    more = f" (and {others:,} more)" if others else ""
    return f"{place(leaderless[0])}{more} has no leader until broker {nodes} is back"


def _plain(error: Exception) -> str:
    text = re.sub(r"^(\w+Error: |\[Error \d+\] )+|\s*\(_ssl\.c:\d+\)", "", str(error))
    if "ECONNREFUSED" in text:
        return "nothing is listening there"
    return "no such host" if "DNS" in text else text or type(error).__name__


def _is_refusal(error: Exception) -> bool:
    return error.lasting if isinstance(error, NoTokenError) else isinstance(error, _LOGIN_ERRORS)


def _diagnosis(error: Exception, settings: Mapping[str, Any]) -> str:
    text, protocol = _plain(error), settings["security_protocol"]
    if isinstance(error, NoTokenError | limits.LoginDeferredError):
        return text
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return "the broker does not offer this sasl.mechanism; check `kafka_config`"
    if isinstance(error, errors.SaslAuthenticationFailedError):
        if login := settings.get("sasl_oauth_token_provider"):
            return str(login.refusal(text))
        return "the broker refused the user name or password in `kafka_config`"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        reason = text.rpartition("failed: ")[2].rstrip(".")
        return f"its certificate is not trusted ({reason}); check ssl.ca.location in `kafka_config`"
    if re.search("ALERT.*CERTIFICATE", text):
        return (
            "it wants a client certificate that it trusts; check ssl.certificate.location in `kafka_config`"
        )
    if re.search("listening|no such host|UNREACH|Connection timed out", text):
        return f"{text}; check the address"
    return f"{text}; check that it is a broker whose security.protocol is {protocol}, or set `kafka_config`"
