"""Listing and writing on any file system that Beam has."""

import contextlib
import errno
import io
import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

from ....sketches.errors import ArgumentError
from ..extras import require
from .paths import fixed_start, is_local, join, temporary_name
from .tree import Listing, Tree, Version

_EXTRAS = {"s3": ("boto3", "aws"), "gs": ("google.cloud.storage", "gcp")}


class Remote(Tree):
    """The file system of a URL. It remembers its listings, so it serves one search."""

    _lists_by_level = False
    """Whether a folder can be listed without all that lies below it."""

    def __init__(self, url: str) -> None:
        self._system = beam_systems(url).get_filesystem(url)
        self._known: dict[str, Listing] = {}
        """The folders whose every name is known."""
        self._prefetched: set[str] = set()

    def open(self, path: str) -> BinaryIO:
        with as_os_errors():
            return cast(BinaryIO, self._system.open(path, compression_type="uncompressed"))

    def children(self, folder: str, prefix: str = "") -> Listing:
        listing = self._recall(folder) or self._fetch(folder, prefix, deep=False)
        return Listing(
            {name: version for name, version in listing.files.items() if name.startswith(prefix)},
            {name for name in listing.folders if name.startswith(prefix)},
        )

    def child(self, folder: str, name: str) -> Listing:
        path = folder + name
        if known := self._recall(folder):
            if name in known.folders:
                return Listing(folders={name})
            return Listing({name: known.files[name]} if name in known.files else {})
        is_file_name = bool(name) and not folder.endswith("://")
        try:
            if self._has_files(f"{path}/"):
                return Listing(folders={name})
        except OSError:  # A login may read a file and list nothing, and HDFS refuses to list a file.
            if not (is_file_name and (version := self.version(path))):
                raise
            return Listing({name: version})
        return Listing({name: version} if is_file_name and (version := self.version(path)) else {})

    def version(self, path: str) -> Version | None:
        with as_os_errors():
            try:
                found = self._system.metadata(path)
            except Exception:  # Beam has no one error for a missing file.
                if not self._system.exists(path):
                    return None
                found = self._system.metadata(path)
        return found.size_in_bytes, found.last_updated_in_seconds

    def prefetch(self, folder: str) -> None:
        if folder not in self._prefetched and self._recall(folder) != Listing():
            self._fetch(folder, "", deep=True)

    @contextlib.contextmanager
    def write_whole(self, path: str) -> Iterator[BinaryIO]:
        systems = beam_systems(path)
        temporary = join(path.rpartition("/")[0], temporary_name())
        try:
            with as_os_errors():
                stream = systems.create(temporary, compression_type="uncompressed")
            upload = io.BufferedWriter(_Upload(stream))
            try:
                yield cast(BinaryIO, upload)
            except BaseException:
                with contextlib.suppress(OSError):  # The first failure is the one to report.
                    upload.close()
                raise
            upload.close()
            with as_os_errors():
                _rename_over(systems, temporary, path)
        except BaseException:
            with contextlib.suppress(Exception):
                systems.delete([temporary])
            raise

    def _has_files(self, folder: str) -> bool:
        return self.children(folder) != Listing()

    def _objects(self, start: str, deep: bool) -> Iterator[tuple[str, Version]]:
        """The paths that begin with `start`. Unless `deep`, a folder's own may stand for all below it."""
        has_folders = self._system.has_dirs()
        with as_os_errors():
            if has_folders and not self._system.exists(start.rpartition("/")[0] + "/"):
                return
            found = self._system.match([f"{fixed_start(start)}**"])[0].metadata_list
        for entry in found:
            if entry.path.startswith(start):
                yield entry.path, (entry.size_in_bytes, entry.last_updated_in_seconds)
                if has_folders and not entry.size_in_bytes:  # HDFS lists a folder as an empty file.
                    try:
                        yield from self._objects(f"{entry.path}/", deep)
                    except OSError as error:
                        if "not a directory" not in str(error).lower():
                            raise

    def _recall(self, folder: str) -> Listing | None:
        if folder in self._known or folder.endswith("://"):
            return self._known.get(folder)
        above, _, name = folder[:-1].rpartition("/")
        around = self._recall(f"{above}/")
        return Listing() if around and name not in around.folders else None

    def _fetch(self, folder: str, prefix: str, deep: bool) -> Listing:
        listings: defaultdict[str, Listing] = defaultdict(Listing, {folder: Listing()})
        for path, version in self._objects(folder + prefix, deep):
            *names, last = path.removeprefix(folder).split("/")
            inner = folder
            for name in names:
                listings[inner].folders.add(name)
                inner += f"{name}/"
            listing = listings[inner]
            if last:
                listing.files[last] = version
        for listing in listings.values():
            for name in listing.folders & listing.files.keys():
                if not (listing.files[name] or (0,))[0]:  # It only marks the folder.
                    del listing.files[name]
        own = listings.pop(folder) if prefix else listings[folder]
        if deep or not self._lists_by_level:
            self._known |= listings
            self._prefetched |= listings.keys()
        elif not prefix:
            self._known[folder] = own
        return own


def is_known(path: str) -> bool:
    """Whether it is of a file system, though that may need an extra. Only a strange scheme loads Beam."""
    if is_local(path) or path.partition("://")[0] in (*_EXTRAS, "s3a", "s3n", "hdfs", "azfs"):
        return True
    try:
        return bool(beam_systems(path))
    except ArgumentError:
        return False


def beam_systems(path: str) -> Any:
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


@contextlib.contextmanager
def as_os_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each cloud's client has errors of its own
        raise OSError(errno.EIO, _cause(error)) from error


def _cause(error: BaseException) -> str:
    """The client's own words, which Beam wraps in one error after another."""
    while details := getattr(error, "exception_details", None):
        error = next(iter(details.values())) if isinstance(details, dict) else details
    return str(getattr(error, "message", None) or error).partition("\n")[0] or type(error).__name__


class _Upload(io.RawIOBase):
    """A stream to a remote file whose failures are OSErrors."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._position = stream, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        with as_os_errors():
            self._stream.write(bytes(data))
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with as_os_errors():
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
