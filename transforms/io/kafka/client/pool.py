"""Keeps clients between uses, for callers that Beam sets up anew for every bundle."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Client = TypeVar("Client")

_KEPT_SECONDS = 20.0
_lock = threading.Lock()
_spare: dict[Hashable, tuple[Any, threading.Timer]] = {}


@contextmanager
def borrowed(name: Hashable, connect: Callable[[], Client]) -> Iterator[Client]:
    """A client for this thread alone. It is closed if the block fails, or once it has lain unused."""
    client: Any = _take(name) or connect()
    try:
        yield client
    except BaseException:
        client.close()
        raise
    expiry = threading.Timer(_KEPT_SECONDS, _discard, [name])
    expiry.daemon = True
    with _lock:
        kept = _spare.setdefault(name, (client, expiry))[0] is client
        if kept:
            expiry.start()
    if not kept:
        client.close()


def close_spare() -> None:
    """Closes the clients that lie unused. A job that still runs connects anew."""
    with _lock:
        spare = list(_spare.values())
        _spare.clear()
    for client, expiry in spare:
        expiry.cancel()
        client.close()
        expiry.join()


def _take(name: Hashable) -> Any:
    with _lock:
        client, expiry = _spare.pop(name, (None, None))
    if expiry:
        expiry.cancel()
    return client


def _discard(name: Hashable) -> None:
    if client := _take(name):
        client.close()
