"""One compaction of a folder at a time."""

import contextlib
import logging
import random
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from ...io import filesystem
from ...io.sinks.writer import writing
from ...model.errors import SinkError

_LOCK = "_compaction"
_RENEWED_EVERY, _TRUSTED_FOR, _ABANDONED_AFTER = 15.0, 60.0, 120.0
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def alone_in(folder: str) -> Iterator[Callable[[], None]]:
    """Waits for its turn. What it gives raises once another compaction may have taken the folder."""
    with contextlib.ExitStack() as stack:
        with writing("a lock", folder):
            if filesystem.is_local(folder) and stack.enter_context(_locked(folder)):
                check: Callable[[], None] = lambda: None  # noqa: E731
            else:
                check = stack.enter_context(contextlib.closing(_Lease(folder))).check
        yield check


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[bool]:
    """False where the system has no locks."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    with Path(folder, f"{_LOCK}.lock").open("a") as file:
        try:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                _mention_waiting(folder)
                fcntl.flock(file, fcntl.LOCK_EX)
            has_lock = True
        except OSError:
            has_lock = False
        yield has_lock


class _Lease:
    """A file that is written again and again. Whoever writes one, and then lists no other, is alone."""

    def __init__(self, folder: str) -> None:
        self._folder, self._name = folder, f"{_LOCK}-{uuid.uuid4().hex}.lease"
        self._path, self._ended = filesystem.join(folder, self._name), threading.Event()
        has_waited = False
        while not self._take():
            filesystem.delete(self._path)
            if not has_waited:
                _mention_waiting(folder)
            has_waited = True
            time.sleep(random.uniform(0.1, 0.3) * _RENEWED_EVERY)
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def check(self) -> None:
        if time.time() > self._renewed + _TRUSTED_FOR:
            raise SinkError(f"cannot renew the lease on {self._folder}, so another compaction may have it")

    def close(self) -> None:
        self._ended.set()
        self._thread.join()
        with contextlib.suppress(OSError):
            filesystem.delete(self._path)

    def _take(self) -> bool:
        """Leases are dated by the store's clock, and not by ours."""
        self._renew()
        names = (name for name in filesystem.entries(self._folder, hidden=True)[0] if name.endswith(".lease"))
        paths = [filesystem.join(self._folder, name) for name in names]
        times = {path: version[1] for path in paths if (version := filesystem.version(path))}
        if (ours := times.pop(self._path, None)) is None:
            raise SinkError(f"cannot take a lease on {self._folder}: it does not list a file just written")
        for path in [path for path, renewed in times.items() if renewed < ours - _ABANDONED_AFTER]:
            filesystem.delete(path)
            del times[path]
        return not times

    def _renew(self) -> None:
        began = time.time()
        with filesystem.write_whole(self._path) as stream:
            stream.write(b"freqsketch compact is running\n")
        self._renewed = began

    def _keep(self) -> None:
        with contextlib.suppress(SinkError):
            while not self._ended.wait(_RENEWED_EVERY):
                self.check()
                with contextlib.suppress(OSError):
                    self._renew()


def _mention_waiting(folder: str) -> None:
    _log.warning("another compaction of %s is running; waiting for it", folder)
