"""Find, read and write files: local paths directly, URLs through Beam's file systems."""

import contextlib
import errno
import glob
import io
import os
import re
import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

from ...sketches.errors import ArgumentError
from ..model.errors import SourceError
from .extras import require

STDIN = "-"
_URL = re.compile(r"[a-zA-Z][-a-zA-Z0-9+.]+://")
_EXTRAS = {"s3": ("boto3", "aws"), "gs": ("google.cloud.storage", "gcp")}
_WILDCARD = re.compile(r"[*?[]")


@dataclass(frozen=True)
class FileInfo:
    """A file as it was when it was listed; `modified` is in epoch seconds."""

    path: str
    size: int
    modified: float


def is_local(path: str) -> bool:
    """Whether `path` is on this machine, as opposed to a URL such as gs://bucket/name."""
    return _URL.match(path) is None


def is_known(path: str) -> bool:
    """Whether it is of a file system, though that may need an extra. Only a strange scheme loads Beam."""
    if is_local(path) or path.partition("://")[0] in (*_EXTRAS, "s3a", "s3n", "hdfs", "azfs"):
        return True
    try:
        return bool(_beam(path))
    except ArgumentError:
        return False


def is_pipe(path: str) -> bool:
    return path == STDIN or (is_local(path) and (Path(path).is_fifo() or Path(path).is_char_device()))


def join(folder: str, name: str) -> str:
    """The path of `name` inside `folder`."""
    return str(Path(folder, name)) if is_local(folder) else f"{folder.rstrip('/')}/{name}"


def match(pattern: str, also: str | None = None) -> list[FileInfo]:
    """The files that a path, folder or glob names, sorted by path; empty if there are none.

    Folders are searched at every depth, leaving out names that start with '.' or '_': by
    convention those are markers and unfinished files. A path that exists is never a glob.
    The search of a folder `also` enters the hidden folders of that name.
    """
    found = _match_local(pattern, also) if is_local(pattern) else _match_remote(pattern, also)
    return sorted(set(found), key=lambda file: file.path)


def expand(pattern: str) -> list[str]:
    """The local files and folders that a path or glob names, in order."""
    if os.path.lexists(pattern):
        return [pattern]
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (Path's raises for an unknown user)
    found = glob.glob(pattern, recursive=True)  # noqa: PTH207 (Path's takes no absolute pattern)
    return sorted(path for path in found if _is_wanted(path, pattern))


def entries(folder: str, *, hidden: bool = False) -> tuple[dict[str, tuple[int, float] | None], list[str]]:
    """The files directly in a folder, with their `version`s where those come free; and local subfolders."""
    files: dict[str, tuple[int, float] | None] = {}
    if not is_local(folder):
        start = join(folder, "")
        named = ((file.path.removeprefix(start), file) for file in search(f"{start}*"))
        files = {name: (file.size, file.modified) for name, file in named if "/" not in name}
        return {name: each for name, each in files.items() if _is_hidden(name) == hidden}, []
    folders = []
    try:
        with os.scandir(folder) as listing:
            for entry in listing:
                if (entry.name[0] in "._") != hidden:
                    continue
                if entry.is_dir():
                    folders.append(entry.name)
                elif entry.is_file() or not ((path := Path(entry)).is_fifo() or path.is_socket()):
                    files[entry.name] = None
    except OSError as error:
        raise SourceError(f"cannot read {folder}: {error.strerror}") from error
    return files, folders


def version(path: str) -> tuple[int, float] | None:
    """A file's size, and when it was last changed; None if there is no such file."""
    if not is_local(path):
        try:
            files = search(path)
        except SourceError:  # Beam asks first whether it exists, and it may have gone just then.
            files = search(path)
        return next(((file.size, file.modified) for file in files if file.path == path), None)
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path costs more than the call)
    except OSError:
        return None
    return status.st_size, status.st_mtime


def delete(path: str) -> None:
    """Failures are OSErrors. A file that has gone already is none."""
    if is_local(path):
        Path(path).unlink(missing_ok=True)
    else:
        with _as_os_errors():
            _beam(path).delete([path])


def search(pattern: str) -> list[FileInfo]:
    """The files that a URL or its glob matches, hidden or not."""
    try:
        entries = _beam(pattern).match([pattern])[0].metadata_list
    except OSError as error:
        raise SourceError(f"cannot list {fixed_start(pattern)}: {_cause(error)}") from error
    return [
        FileInfo(entry.path, entry.size_in_bytes, entry.last_updated_in_seconds)
        for entry in entries
        if not entry.path.endswith("/")
    ]


def fixed_start(pattern: str) -> str:
    """What comes before a glob's first wildcard."""
    return _WILDCARD.split(pattern, maxsplit=1)[0]


def open_read(path: str) -> BinaryIO:
    """Open a file's raw bytes, seekable and never decompressed."""
    try:
        if is_local(path):
            return open(path, "rb")  # noqa: PTH123 (a Path costs more than the call)
        systems = _beam(path)
        with _as_os_errors():
            return cast(BinaryIO, systems.open(path, compression_type="uncompressed"))
    except OSError as error:
        raise SourceError(f"cannot read {path}: {error.strerror or error}") from error


def read_whole(path: str, limit: int = -1) -> bytes:
    """A small file of settings, up to `limit` bytes. Failures are OSErrors that have a `strerror`."""
    if is_local(path):
        with Path(path).open("rb") as file:
            return file.read(limit)
    systems = _beam(path)
    with _as_os_errors(), systems.open(path, compression_type="uncompressed") as stream:
        return bytes(stream.read(limit))


@contextlib.contextmanager
def write_whole(path: str, *, durable: bool = False) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all, replacing any file of that name.

    Missing folders are made. With `durable`, a local file also survives a power cut once the
    block has ended. Failures are OSErrors, for the caller to put in its own words.
    """
    with _write_local(path, durable) if is_local(path) else _write_remote(path) as stream:
        yield stream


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


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each cloud's client has errors of its own
        raise OSError(errno.EIO, _cause(error)) from error


def _cause(error: BaseException) -> str:
    """The client's own words, which Beam wraps in one error after another."""
    while details := getattr(error, "exception_details", None):
        error = next(iter(details.values())) if isinstance(details, dict) else details
    return str(getattr(error, "message", None) or error).partition("\n")[0] or type(error).__name__


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_"))


def _is_wanted(path: str, pattern: str) -> bool:
    """Whether a glob's match is visible, or hidden only in ways that the glob spells out."""

    def hidden_parts(text: str) -> int:
        return sum(map(_is_hidden, re.split(r"[/\\]", text)))

    return hidden_parts(path) <= hidden_parts(pattern)


def is_temporary(name: str) -> bool:
    """Whether `write_whole` gives a file this name for a while."""
    return re.fullmatch(r"(\..+)?\.[0-9a-f]{32}\.(tmp|old)", name) is not None


def _temporary_name() -> str:
    return f".{uuid.uuid4().hex}.tmp"


def _match_local(pattern: str, also: str | None) -> Iterator[FileInfo]:
    try:
        for path in expand(pattern):
            yield from _walk(Path(path), frozenset(), also)
    except OSError as error:
        raise SourceError(f"cannot read {error.filename}: {error.strerror}") from error


def _walk(path: Path, ancestors: frozenset[Path], also: str | None) -> Iterator[FileInfo]:
    if not path.is_dir():
        status = path.stat()
        yield FileInfo(str(path), status.st_size, status.st_mtime)
    elif (real := path.resolve()) not in ancestors:  # Links may form a loop.
        for entry in path.iterdir():
            # Opening a pipe that nobody writes to would wait for ever.
            if not ((_is_hidden(entry.name) and entry.name != also) or entry.is_fifo() or entry.is_socket()):
                yield from _walk(entry, ancestors | {real}, also)


def _named_like_a_glob(path: str) -> list[FileInfo]:
    """The remote file with a `[` or `?` in this very name, if there is one."""
    if "*" in path or path.endswith("/") or not _WILDCARD.search(path):
        return []
    systems = _beam(path)
    try:
        with _as_os_errors():
            found = [systems.get_filesystem(path).metadata(path)] if systems.exists(path) else []
    except OSError as error:
        raise SourceError(f"cannot list {path}: {error.strerror}") from error
    return [FileInfo(path, entry.size_in_bytes, entry.last_updated_in_seconds) for entry in found]


def _match_remote(pattern: str, also: str | None) -> Iterator[FileInfo]:
    if named := _named_like_a_glob(pattern):
        return iter(named)
    is_bucket = "/" not in pattern.partition("://")[2]
    files = [] if pattern.endswith("/") or is_bucket else search(pattern)
    if _WILDCARD.search(pattern):
        also = None
    else:
        # Where folders are real, as on HDFS, one matches as if it were a file.
        try:
            files = search(join(pattern, "**")) or files
        except SourceError:
            if not files:
                raise
    return (
        file
        for file in files
        if _is_wanted(file.path.replace(f"/{also}/", "/") if also else file.path, pattern)
    )


@contextlib.contextmanager
def _write_local(path: str, durable: bool) -> Iterator[BinaryIO]:
    folder = Path(path).parent
    folder.mkdir(parents=True, exist_ok=True)
    temporary = folder / _temporary_name()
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
def _write_remote(path: str) -> Iterator[BinaryIO]:
    systems = _beam(path)
    temporary = join(path.rpartition("/")[0], _temporary_name())
    try:
        with _as_os_errors():
            stream = systems.create(temporary, compression_type="uncompressed")
        upload = io.BufferedWriter(_Upload(stream))
        try:
            yield cast(BinaryIO, upload)
        except BaseException:
            with contextlib.suppress(OSError):  # The first failure is the one to report.
                upload.close()
            raise
        upload.close()
        with _as_os_errors():
            _rename_over(systems, temporary, path)
    except BaseException:
        with contextlib.suppress(Exception):
            systems.delete([temporary])
        raise


class _Upload(io.RawIOBase):
    """A stream to a remote file whose failures are OSErrors."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._position = stream, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        with _as_os_errors():
            self._stream.write(bytes(data))
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with _as_os_errors():
                self._stream.close()


def _rename_over(systems: Any, new: str, path: str) -> None:
    """Never deletes the old file before the new one has its name."""
    try:
        systems.rename([new], [path])
    except OSError:
        # An object store replaces a file in one step. HDFS, which has real folders, refuses to.
        if not (systems.get_filesystem(path).has_dirs() and systems.exists(path) and systems.exists(new)):
            raise
        folder, _, name = path.rpartition("/")
        aside = join(folder, f".{name}.{uuid.uuid4().hex}.old")
        systems.rename([path], [aside])
        try:
            systems.rename([new], [path])
        except BaseException as error:
            try:
                systems.rename([aside], [path])
            except OSError:
                raise OSError(f"{_cause(error)}; the old file is kept as {aside}") from error
            raise
        with contextlib.suppress(OSError):
            systems.delete([aside])


def _beam(path: str) -> Any:
    """Beam's file systems, imported late because commands on local files start without Beam."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.value_provider import RuntimeValueProvider

    scheme = path.partition("://")[0]
    if scheme in _EXTRAS:
        require(*_EXTRAS[scheme], f"{scheme}://")
    if scheme == "s3" and RuntimeValueProvider.runtime_options is None:
        # Its client insists on options. These serve where no pipeline has given its own, as in `query`.
        RuntimeValueProvider.set_runtime_options({})
    try:
        FileSystems.get_filesystem(path)
    except ValueError as error:
        if scheme in ("s3a", "s3n"):
            raise ArgumentError(f"{scheme}:// is Hadoop's name for S3; write s3://") from None
        raise ArgumentError(
            f"no file system for {scheme}:// is installed; Beam's come with "
            "apache-beam[gcp], apache-beam[aws], apache-beam[azure] and apache-beam[hadoop]"
        ) from error
    return FileSystems
