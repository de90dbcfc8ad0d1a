"""A door in front of a test broker, which behaves as the managed services' documents say that theirs do."""

import select
import socket
import socketserver
import struct
from contextlib import suppress

from .serving import Serving

_METADATA, _FIND_COORDINATOR, _SASL_HANDSHAKE, _SASL_AUTHENTICATE = 3, 10, 17, 36
_AUTHENTICATION_FAILED = 58


class Proxy(Serving):
    """Serves at `bootstrap` within a `with` block, and takes any PLAIN login on the broker's behalf.

    `refuse` is given each login's number, from 1, and may return the words of a refusal. The proxy hangs up
    on a request of over `most` bytes, and counts those in `oversized`.
    """

    def __init__(self, broker, refuse=lambda _: None, most=1 << 30):
        host, port = broker.bootstrap.split(":")
        self._broker, self._refuse, self._most = (host, int(port)), refuse, most
        self.logins = self.oversized = 0
        proxy = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                with suppress(OSError, EOFError), socket.create_connection(proxy._broker) as upstream:
                    proxy._relay(self.request, upstream)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.bootstrap = f"127.0.0.1:{self._server.server_address[1]}"

    def _relay(self, client, upstream):
        keys = {}
        theirs, ours = (
            host.encode() + port.to_bytes(4) for host, port in (self._broker, self._server.server_address)
        )
        while True:
            if upstream in select.select([client, upstream], [], [])[0]:
                answer = _read_frame(upstream)
                has_address = keys.pop(answer[:4]) in (_METADATA, _FIND_COORDINATOR)
                _send_frame(client, answer.replace(theirs, ours) if has_address else answer)
                continue
            request = _read_frame(client)
            (key, version), correlation = struct.unpack(">hh", request[:4]), request[4:8]
            if len(request) > self._most:
                self.oversized += 1
                return
            if key == _SASL_HANDSHAKE:
                _send_frame(client, correlation + struct.pack(">hih", 0, 1, 5) + b"PLAIN")
            elif key == _SASL_AUTHENTICATE:
                assert version == 2
                self.logins += 1
                words = (self._refuse(self.logins) or "").encode()
                head = struct.pack(">bhb", 0, _AUTHENTICATION_FAILED if words else 0, len(words) + 1)
                _send_frame(client, correlation + head + words + struct.pack(">bqb", 1, 0, 0))
                if words:
                    return
            else:
                keys[correlation] = key
                _send_frame(upstream, request)


def _read_frame(connection):
    def read(size):
        if len(content := connection.recv(size, socket.MSG_WAITALL)) < size:
            raise EOFError
        return content

    return read(int.from_bytes(read(4)))


def _send_frame(connection, frame):
    connection.sendall(len(frame).to_bytes(4) + frame)
