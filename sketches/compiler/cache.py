"""Compiled kernels on disk: a file for each, which any number of processes may read and write at once."""

import hashlib
import os
import stat
import sys
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

if sys.platform != "win32":
    import fcntl


@dataclass(frozen=True)
class Entry:
    """The file of one kernel, for one signature and machine. It holds a fingerprint, a checksum and code."""

    name: str
    fingerprint: bytes

    def read(self) -> bytes | None:
        """The code, unless it is missing, damaged, or compiled from other sources."""
        for folder in _folders():
            with suppress(OSError):
                stored = (folder / self.name).read_bytes()
                code = stored[len(self.fingerprint) + 4 :]
                if stored.startswith(self._header(code)):
                    return code
        return None

    def write(self, code: bytes) -> None:
        """Replaces the file whole. A full disk costs only the next run's time."""
        if folder := writable_folder():
            partial = folder / f"{uuid.uuid4().hex}.partial"
            with suppress(OSError):
                partial.write_bytes(self._header(code) + code)
                partial.replace(folder / self.name)
            _remove(partial)

    @contextmanager
    def claim(self) -> Iterator[bool]:
        """False if another process is compiling this. A claim only saves work, and ends with its process."""
        free = True
        with ExitStack() as held:
            if sys.platform != "win32" and (folder := writable_folder()):
                path = folder / f"{self.name}.lock"
                try:
                    lock = held.enter_context(path.open("ab"))
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    held.callback(_remove, path)
                except OSError as error:  # or the file system has no locks
                    free = not isinstance(error, BlockingIOError)
            yield free

    def _header(self, code: bytes) -> bytes:
        return self.fingerprint + zlib.crc32(code).to_bytes(4)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def is_empty() -> bool:
    return not any(next(folder.glob("*"), None) for folder in _folders())


def writable_folder() -> Path | None:
    folders = _folders()
    return folders[-1] if folders and _is_writable(folders[-1]) else None


@cache
def _folders() -> list[Path]:
    """The places up to the first that can be written. An image may have filled one of those before it."""
    folders = []
    for folder in _places():
        folders.append(folder)
        if _is_writable(folder):
            break
    return folders


def _places() -> Iterator[Path]:
    package = Path(__file__).absolute().parent
    install = f"freqsketch-{hashlib.sha256(bytes(package)).hexdigest()[:16]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, install).absolute()
    else:
        yield package / "__pycache__" / "kernels"
    with suppress(RuntimeError):  # a user without a home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba", install).absolute()
    if private := _private_folder():
        yield private / install


@cache
def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_folder() -> Path | None:
    """A temporary folder that only this user can write: whoever writes a cache chooses the code that runs."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"freqsketch-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
    return folder if private else None
