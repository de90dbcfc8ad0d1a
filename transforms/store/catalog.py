"""What a run's destination has, window by window, kept up to date while the run writes there."""

import contextlib
import io
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...sketches.errors import FormatError
from ..io import filesystem
from ..io.sinks.destination import Destination
from ..io.storage.record import Row, identity_of, read_rows, window_of
from ..model.clock import SECOND
from ..model.errors import SinkError
from ..model.windows import Window
from .contents import StagedRecord
from .locations import Deleted, Found, GoneError, read_file
from .staging import Result, StagingStore


class Catalog(ABC):
    """The latest revision of each record that runs have stored in one place.

    Args:
        since: a time before which nothing was written that the run can meet; None if there is none.
    """

    def __init__(self, destination: Destination, since: int | None) -> None:
        self._destination, self._since = destination, since
        self._staging = StagingStore()
        self._began = time.time()

    def of(self, window: Window | None) -> list[StagedRecord]:
        """Retractions too."""
        return list(self._staging.all_records(Result(window, None)))

    def sole_over(self, window: Window | None) -> list[StagedRecord]:
        """The records of the longer window into which this one has expired, if it has."""
        return []

    @abstractmethod
    def row(self, record: StagedRecord) -> Row:
        """With its sketch."""

    def is_stored(self, record: StagedRecord, row: Row) -> bool:
        """A sketch ends in its checksum."""
        return _light(self._staging.row(record)) == _light(row)

    @abstractmethod
    def held(self, passed: int | None) -> contextlib.AbstractContextManager[None]:
        """Takes in what is new, and keeps other writers out where it can.

        What was written while the run went on, and before `passed`, is no longer needed.
        """

    def noting(self, rows: Iterable[Row]) -> Iterable[Row]:
        """Is shown the rows that the run writes."""
        return rows

    def close(self) -> None:
        self._staging.close()

    def _put(self, found: Found) -> None:
        if found.row["merged_by"] is None:
            self._staging.put(found, Result(window_of(found.row), None))


class FilesCatalog(Catalog):
    """A catalog of files. Of each sketch it keeps the checksum, and reads the rest again if it must."""

    def __init__(self, destination: Destination, since: int | None) -> None:
        super().__init__(destination, since)
        self._versions: dict[str, object] = {}
        self._fetched: tuple[object, dict[bytes, Row]] = None, {}

    def row(self, record: StagedRecord) -> Row:
        window = window_of(record.labels)
        if self._fetched[0] != (place := (record.origin, window)):
            rows = (found.row for found in self._read(record.origin) if window_of(found.row) == window)
            self._fetched = place, {revision(row): row for row in rows}
        if (row := self._fetched[1].get(revision(record.labels))) is None:
            raise SinkError(f"cannot write sketches to {record.origin}: another job changed it meanwhile")
        return row

    @contextlib.contextmanager
    def _locked(self, folder: str) -> Iterator[None]:
        with filesystem.locked_folder(folder):
            try:
                yield
            finally:
                self._fetched = None, {}

    def _load(self, path: str) -> None:
        if self._versions.get(path) != (version := file_version(path)):
            self._unload(path)
            self._versions[path] = version
            try:
                for found in self._read(path) if version else ():
                    self._put(found._replace(row=self._kept(found.row)))
            except FormatError as error:
                self._staging.notices.tell("damage", path, f"{error}; this run cannot take it into account")

    @staticmethod
    def _kept(row: Row) -> Row:
        return _light(row)

    def _unload(self, path: str) -> None:
        if self._versions.pop(path, None):
            self._staging.forget_origin(path)

    @staticmethod
    def _read(path: str) -> Iterator[Found]:
        with contextlib.suppress(GoneError):
            yield from read_file(path)


def file_version(path: str) -> object:
    """Something that changes whenever the file does; None if there is no file."""
    if not filesystem.is_local(path):
        return filesystem.version(path)
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _lock_of(path: str) -> str:
    return str(Path(path).parent) if filesystem.is_local(path) else path


def _light(row: Row) -> Row:
    return row | {"sketch": row["sketch"][-4:]}


def revision(row: Row) -> bytes:
    return b"%b%d%b" % (identity_of(row), row["checksum"], row["coverage"] or b"")


class FileCatalog(FilesCatalog):
    """The catalog of a single file that is written once. It keeps whole sketches, to read it only once."""

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        path = self._destination.name
        with self._locked(_lock_of(path)):
            self._load(path)
            yield

    def row(self, record: StagedRecord) -> Row:
        return self._staging.row(record)

    @staticmethod
    def _kept(row: Row) -> Row:
        return row


class LiveFileCatalog(FilesCatalog):
    """The catalog of a single file that is written again and again."""

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        path = self._destination.name
        with self._locked(_lock_of(path)):
            self._load(path)
            self._written: list[Row] = []
            yield
            for row in self._written:
                self._put(Found(path, row, time.time()))
            self._versions[path] = file_version(path)

    def noting(self, rows: Iterable[Row]) -> Iterator[Row]:
        """A file that grows would take ever longer to read again."""
        for row in rows:
            self._written.append(_light(row))
            yield row


class TopicCatalog(Catalog):
    """The catalog of a topic, which follows it."""

    def __init__(self, destination: Destination, since: int | None) -> None:
        from ..io.kafka.client.connection import OUTAGE_SECONDS
        from ..io.storage.topics import TopicTail

        super().__init__(destination, since)
        assert destination.cluster is not None
        self._patience = OUTAGE_SECONDS
        self._tail = TopicTail(destination.cluster, destination.name, patience=OUTAGE_SECONDS)
        try:
            self._catch_up()
        except BaseException:
            self.close()
            raise

    def row(self, record: StagedRecord) -> Row:
        return self._staging.row(record)

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        self._catch_up()
        if passed is not None:
            self._staging.forget_written(self._began, passed / SECOND)
        yield

    def close(self) -> None:
        self._tail.close()
        super().close()

    def _catch_up(self) -> None:
        from ..io.storage.topics import UnreachableError

        deadline, url = time.monotonic() + self._patience, self._tail.url
        while time.monotonic() < deadline:
            with contextlib.suppress(UnreachableError):
                if self._since is not None:
                    self._tail.seek_time(self._since)
                    self._since = None
                for message in self._tail.catch_up():
                    if message.value is None:
                        self._staging.delete(Deleted(url, message.key))
                        continue
                    with contextlib.suppress(FormatError):  # Others may write to the topic too.
                        for row in read_rows(io.BytesIO(message.value), len(message.value)):
                            self._put(Found(url, row, message.written))
                return
        raise SinkError(f"cannot write sketches to {url}: its broker does not answer")


def stored_in_file(path: str) -> Iterator[StagedRecord]:
    """The records of a single file, as far as it can be read."""
    with contextlib.suppress(FormatError, GoneError):
        for found in read_file(path) if filesystem.version(path) else ():
            yield StagedRecord(0, found.origin, found.row)
