"""Find, read and write files: local paths directly, URLs through Beam's file systems."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ...model.errors import SourceError
from .disk import Disk, locked, locked_folder, write_local
from .globs import Glob
from .paths import STDIN, fixed_start, is_hidden, is_local, is_pipe, is_temporary, join
from .remote import as_os_errors, beam_systems, is_known
from .search import Matches, Search, listing_errors, remote_at
from .tree import FileInfo, Version

__all__ = [
    "STDIN",
    "FileInfo",
    "Glob",
    "Search",
    "delete",
    "entries",
    "expand",
    "fixed_start",
    "is_known",
    "is_local",
    "is_pipe",
    "is_temporary",
    "join",
    "locked",
    "locked_folder",
    "match",
    "open_read",
    "read_whole",
    "version",
    "write_whole",
]


def match(pattern: str) -> list[FileInfo]:
    """The files that a path, folder or glob names, sorted by path; empty if there are none."""
    return Search().match(pattern)


def expand(pattern: str) -> Matches:
    """The files and folders that a path or glob names."""
    return Search().expand(pattern)


def entries(folder: str, *, hidden: bool = False) -> tuple[dict[str, Version | None], list[str]]:
    """The files directly in a folder, with their `version`s where those come free; and its subfolders."""
    with listing_errors(folder):
        listing = Disk().scan(folder) if is_local(folder) else Search().children(folder)
    files = {name: each for name, each in listing.files.items() if is_hidden(name) == hidden}
    return files, [name for name in listing.folders if is_hidden(name) == hidden]


def version(path: str) -> Version | None:
    """A file's size, and when it was last changed; None if there is no such file."""
    if is_local(path):
        return Disk().version(path)
    with listing_errors(path):
        return remote_at(path).version(path)


def delete(path: str) -> None:
    """Failures are OSErrors. A file that has gone already is none."""
    if is_local(path):
        Path(path).unlink(missing_ok=True)
    else:
        with as_os_errors():
            beam_systems(path).delete([path])


def open_read(path: str) -> BinaryIO:
    """Open a file's raw bytes, seekable and never decompressed."""
    try:
        if is_local(path):
            return open(path, "rb")  # noqa: PTH123 (a Path costs more than the call)
        return remote_at(path).open(path)
    except OSError as error:
        raise SourceError(f"cannot read {path}: {error.strerror or error}") from error


def read_whole(path: str, limit: int = -1) -> bytes:
    """A small file of settings, up to `limit` bytes. Failures are OSErrors that have a `strerror`."""
    if is_local(path):
        with Path(path).open("rb") as file:
            return file.read(limit)
    with remote_at(path).open(path) as stream, as_os_errors():
        return bytes(stream.read(limit))


@contextlib.contextmanager
def write_whole(path: str, *, durable: bool = False) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all, replacing any file of that name.

    Missing folders are made. With `durable`, a local file also survives a power cut once the
    block has ended. Failures are OSErrors, for the caller to put in its own words.
    """
    with write_local(path, durable) if is_local(path) else remote_at(path).write_whole(path) as stream:
        yield stream
