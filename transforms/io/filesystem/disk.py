"""Listing, writing and locking on this machine."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .paths import is_local, temporary_name
from .tree import Listing, Tree, Version


class Disk(Tree):
    """Listings leave out pipes, since opening one that nobody writes to would wait for ever."""

    def children(self, folder: str, prefix: str = "") -> Listing:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return self.scan(folder or ".", prefix)
        return Listing()

    def scan(self, folder: str, prefix: str = "") -> Listing:
        """As `children`, of a folder that must exist."""
        listing = Listing()
        with os.scandir(folder) as entries:
            for entry in entries:
                if not entry.name.startswith(prefix):
                    continue
                try:
                    if entry.is_dir():
                        listing.folders.add(entry.name)
                    elif entry.is_file() or not ((path := Path(entry)).is_fifo() or path.is_socket()):
                        listing.files[entry.name] = None
                except OSError:  # A bad link is for whoever opens it to report.
                    listing.files[entry.name] = None
        return listing

    def child(self, folder: str, name: str) -> Listing:
        if os.path.isdir(folder + name):  # noqa: PTH112 (unlike Path's, it never raises)
            return Listing(folders={name})
        return Listing({name: None} if os.path.lexists(folder + name) else {})

    def version(self, path: str) -> Version | None:
        try:
            status = os.stat(path)  # noqa: PTH116 (a Path costs more than the call)
        except OSError:
            return None
        return status.st_size, status.st_mtime

    def identity(self, folder: str) -> str:
        return os.path.realpath(folder)


@contextlib.contextmanager
def write_local(path: str, durable: bool) -> Iterator[BinaryIO]:
    folder = Path(path).parent
    folder.mkdir(parents=True, exist_ok=True)
    temporary = folder / temporary_name()
    try:
        with temporary.open("xb") as stream:
            yield stream
            if durable or os.path.lexists(path):  # Or a power cut could leave neither version.
                stream.flush()
                os.fsync(stream.fileno())
        temporary.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    if durable and os.name == "posix":
        # The new name is durable only once its folder is.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def locked(file: BinaryIO, *, exclusive: bool) -> Iterator[None]:
    """An advisory lock on a local file, where the system has them, so that nobody sees half an append."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(file, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
                stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
        yield


@contextlib.contextmanager
def locked_folder(folder: str) -> Iterator[None]:
    """Keeps out the other writers of sketches, if the folder is local."""
    with contextlib.ExitStack() as stack:
        if is_local(folder) and os.name == "posix":
            with contextlib.suppress(OSError):  # The writer says what is wrong with the folder.
                Path(folder).mkdir(parents=True, exist_ok=True)
                descriptor: Any = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                stack.enter_context(locked(descriptor, exclusive=True))
        yield
