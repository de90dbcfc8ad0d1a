"""What a cluster allows a client: how fast it logs in, its quotas, and the size of a request."""

import logging
import re
import time
from collections import Counter
from collections.abc import Mapping

from kafka.errors import KafkaConnectionError

from .....sketches.errors import ArgumentError
from ...auth.properties import Properties

IDLE_MS = 180_000
"""When a client closes an unused connection. Azure drops one after four minutes, and does not say so."""
LOGIN_PATIENCE_SECONDS = 60.0
LOGIN_PAUSE_SECONDS = 1.0

_BUSY = re.compile(r"Too many connects|Internal error")  # in Amazon MSK's words
_EVENT_HUBS_REQUEST_BYTES = 1_000_000  # It hangs up on a request of over 1,046,528.
_LEAST_REQUEST_BYTES = 1024
_QUOTAS = {"FetchResponse": "consumer_byte_rate", "ProduceResponse": "producer_byte_rate"}
_NOTABLE_SECONDS = 2.0
_REMINDER_SECONDS = 300.0
_RESUMING_SECONDS = 1.0
_warned: dict[str, float] = {}
_log = logging.getLogger(__name__)


class LoginDeferredError(KafkaConnectionError):
    """A refused login that a new connection may pass. No request that waited for it was sent."""


def deferral(refusal: Exception, is_renewal: bool) -> LoginDeferredError | None:
    """A broker does not renew a session under another principal, as a new token may name."""
    if said := _BUSY.search(str(refusal)):
        return LoginDeferredError(f"the broker takes no login at present ({said[0]}); try again later")
    return LoginDeferredError("the broker did not renew the session") if is_renewal else None


def request_limit(properties: Properties, bootstrap: str, settings: Mapping[str, object]) -> int | None:
    """The most bytes of a request, if the properties or the service set a limit."""
    given = properties.get("max.request.size")
    if given and not (given.isdecimal() and int(given) >= _LEAST_REQUEST_BYTES):
        raise ArgumentError(
            f"max.request.size in `kafka_config` must be a number of bytes, {_LEAST_REQUEST_BYTES} or more"
        )
    is_hub = ".servicebus." in bootstrap.lower() or settings.get("sasl_plain_username") == "$ConnectionString"
    limits = [int(given or 0), _EVENT_HUBS_REQUEST_BYTES if is_hub else 0]
    return min(filter(None, limits), default=None)


class Throttles:
    """The pauses that brokers impose on one client for going over a quota. It warns once they add up."""

    def __init__(self, bootstrap: str, client_id: str) -> None:
        self._bootstrap, self._client_id = bootstrap, client_id
        self._ends: dict[object, float] = {}
        self._paused_ms: Counter[str] = Counter()

    @property
    def brokers(self) -> set[object]:
        """Those that make the client pause now, or did a moment ago."""
        now = time.monotonic()
        return {node for node, end in self._ends.copy().items() if now < end + _RESUMING_SECONDS}

    def note(self, node: object, response: object) -> None:
        if (pause_ms := getattr(response, "throttle_time_ms", 0)) <= 0:
            return
        now, quota = time.monotonic(), _QUOTAS.get(type(response).__name__, "request_percentage")
        self._ends[node] = max(self._ends.get(node, now), now + pause_ms / 1000)
        self._paused_ms[quota] += pause_ms
        warning = (
            f"Kafka at {self._bootstrap} slows this client down, since it has reached a quota; to go faster, "
            f"raise {quota} for its user or for client.id {self._client_id}, or the service's throughput"
        )
        if self._paused_ms[quota] >= _NOTABLE_SECONDS * 1000 and now >= _warned.get(warning, now):
            _warned[warning], self._paused_ms[quota] = now + _REMINDER_SECONDS, 0
            _log.warning("%s", warning)
