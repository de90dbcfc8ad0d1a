"""kafka-python's way from a socket to a decoded answer, without its copies. Its private names are fenced in.

The library reads 4 KiB at a time, and copies each byte six times before a record batch is at hand.
"""

import socket
import ssl
import struct
import sys
from functools import cache
from typing import Any

import numpy as np
from kafka.errors import KafkaConnectionError
from kafka.protocol.consumer import FetchResponse

LARGE_BYTES = 256 << 10
"""So much of an answer is shared and not copied."""

_LENGTH_BYTES, _RECEIVE_BYTES = 4, 1 << 16
_WAIT = struct.pack("@ll", 0, 5000)  # seconds and microseconds, for which other connections may be held up


class _Shared(np.ndarray[Any, Any]):
    """The memory of a `_Frame`."""


class _Frame:
    """A stand-in for the library's buffer of a large answer, which is neither zeroed nor copied."""

    def __init__(self, size: int) -> None:
        self.view, self._at = np.empty(size, np.uint8).view(_Shared).data, 0

    def __len__(self) -> int:
        return len(self.view)

    def tell(self) -> int:
        return self._at

    def seek(self, at: int) -> None:
        self._at = at

    def write(self, data: bytes) -> None:
        self.view[self._at : self._at + len(data)] = data
        self._at += len(data)

    def read(self, size: int | None = None) -> bytes | memoryview:
        part = self.view[self._at :][:size]
        self._at += len(part)
        return part if size is None else bytes(part)


def receive(connection: Any, parser: Any) -> tuple[bytes, Exception | None]:
    """Reads most of a large answer straight into the parser's buffer, and gives the other bytes."""
    parts: list[bytes] = []
    try:
        if parser and isinstance(parser._rbuffer, _Frame):
            _receive_into(connection, parser._rbuffer)
        while part := connection.recv(_RECEIVE_BYTES):
            if not parts and parser and _begin_frame(parser, part):
                _receive_into(connection, parser._rbuffer)
                continue
            parts.append(part)
            if sum(map(len, parts)) >= _RECEIVE_BYTES:
                break
        failure = KafkaConnectionError("socket disconnected")
    except (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        failure = None
    except OSError as error:
        failure = KafkaConnectionError(error)
    # A broker says why it refuses a login and then hangs up; the end is met again at the next read.
    return b"".join(parts), None if parts else failure


def _begin_frame(parser: Any, part: bytes) -> bool:
    """Whether these are the first bytes of a large answer, which the parser now has."""
    if parser._receiving or parser._header.tell() or len(part) < _LENGTH_BYTES:
        return False
    if not LARGE_BYTES <= (size := int.from_bytes(part[:_LENGTH_BYTES])) <= parser._max_frame_size:
        return False
    parser._rbuffer, parser._receiving = _Frame(size), True
    parser._rbuffer.write(part[_LENGTH_BYTES:])
    return True


def _receive_into(connection: Any, frame: _Frame) -> None:
    """All but the last byte, from which the parser will learn that the answer is whole."""
    is_plain = sys.platform == "linux" and type(connection) is socket.socket
    if is_plain and len(frame) - frame.tell() > _RECEIVE_BYTES:
        frame.seek(frame.tell() + _receive_all(connection, frame.view[frame.tell() : -1]))
    while frame.tell() < len(frame) - 1 and (count := connection.recv_into(frame.view[frame.tell() : -1])):
        frame.seek(frame.tell() + count)


def _receive_all(connection: socket.socket, room: memoryview) -> int:
    """In one call. After each of many short ones, this thread would wait for its turn at the interpreter."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _WAIT)
    connection.setblocking(True)
    try:
        return connection.recv_into(room, 0, socket.MSG_WAITALL)
    finally:
        connection.setblocking(False)


@cache
def share_batches(version: int) -> None:
    """In this version of Fetch, makes large record batches views of the `_Frame` that they came in.

    The library generates a decoder for each version, which calls `bytes` on each partition's batches.
    """
    flexible = FetchResponse.flexible_version_q(version)
    decoder = FetchResponse._struct.compiled_decode_from(version, flexible, flexible, FetchResponse[None])
    decoder.__globals__["bytes"] = _shared_or_copied


def _shared_or_copied(view: memoryview) -> bytes | memoryview:
    """Other clients in this process get their copies as before."""
    return view if len(view) >= LARGE_BYTES and isinstance(view.obj, _Shared) else bytes(view)
