"""The HTTP server of an exporter: /metrics, and /healthz and /readyz for a supervisor."""

import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector

from ..model.errors import SinkError
from .exporter import Exporter
from .settings import Address, MetricsSettings

_STOP_SECONDS = 0.1
_log = logging.getLogger(__name__)


@contextmanager
def serving(settings: MetricsSettings) -> Iterator[Exporter]:
    """An exporter that is served within the block."""
    exporter = Exporter(settings.limits)
    try:
        server = _Server(settings.address, exporter)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SinkError(f"`metrics` cannot listen on {settings.address}: {reason}") from None
    with server:
        threading.Thread(
            target=server.serve_forever, args=(_STOP_SECONDS,), name="metrics", daemon=True
        ).start()
        try:
            yield exporter
        finally:
            server.shutdown()


class _Server(socketserver.ThreadingTCPServer):
    """A server with a thread for each connection, so that a slow scraper holds up nobody else."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, address: Address, exporter: Exporter) -> None:
        self.exporter, self.registry = exporter, CollectorRegistry()
        self.registry.register(exporter)
        ProcessCollector(registry=self.registry)
        self.address_family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        super().__init__(place, _Handler)  # type: ignore[arg-type]

    def handle_error(self, request: Any, client_address: Any) -> None:
        error = sys.exception()
        level = logging.INFO if isinstance(error, OSError) else logging.WARNING  # the scraper has gone
        _log.log(level, "a request for `metrics` failed: %s", error, exc_info=True)


class _Handler(MetricsHandler):
    """The client library's handler, with routes, and a limit on how long it waits for a client."""

    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        route, exporter = self.path.partition("?")[0], self.server.exporter
        if route == "/metrics":
            self.registry = self.server.registry
            super().do_GET()
        elif route in ("/healthz", "/readyz"):
            is_well = exporter.is_alive if route == "/healthz" else exporter.is_ready
            self._answer(HTTPStatus.OK if is_well else HTTPStatus.SERVICE_UNAVAILABLE)
        else:
            self._answer(HTTPStatus.NOT_FOUND, "; there are /metrics, /healthz and /readyz")

    def _answer(self, status: HTTPStatus, more: str = "") -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain")
        self.end_headers()
        self.wfile.write(f"{status.phrase}{more}\n".encode())
