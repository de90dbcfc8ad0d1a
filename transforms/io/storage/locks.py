"""The lock that keeps readers and other writers from seeing half of an append."""

import contextlib
import sys
from collections.abc import Iterator
from typing import BinaryIO


@contextlib.contextmanager
def locked(file: BinaryIO, *, exclusive: bool) -> Iterator[None]:
    """Holds an advisory lock on a local file, where the system has them."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(file, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
                stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
        yield
