"""What a run's destination has, window by window, kept up to date while the run writes there."""

import contextlib
import glob
import io
import os
import time
from abc import ABC, abstractmethod
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...sketches.errors import ArgumentError, FormatError
from ..io import filesystem
from ..io.sinks.contents import CONTENTS, digest, period_in_name, period_of, time_in_name
from ..io.sinks.destination import Destination
from ..io.storage.record import Row, identity_of, read_rows, window_of
from ..model.clock import SECOND
from ..model.errors import SinkError, SourceError
from ..model.windows import Window
from .contents import StagedRecord
from .locations import Deleted, Found, read_locations
from .staging import Result, StagingStore

_FEW_NAMES = 500
_REST_PER_LISTING = 50
_FILES_AT_HAND = 2000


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


def open_catalog(destination: Destination, source: str, since: int | None, *, live: bool) -> Catalog:
    """Raises `SourceError` or `ArgumentError` if the destination cannot be read."""
    if destination.kind == "topic":
        return _TopicCatalog(destination, since)
    if destination.kind == "folder":
        return _FolderCatalog(destination, since, source, live)
    if destination.kind == "file":
        return _FileCatalog(destination, since)
    raise SourceError("what was written to a pipe or device cannot be read back")


class _Files(Catalog):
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
        with contextlib.ExitStack() as stack:
            if filesystem.is_local(folder) and os.name == "posix":
                with contextlib.suppress(OSError):  # The writer says what is wrong with the folder.
                    Path(folder).mkdir(parents=True, exist_ok=True)
                    descriptor: Any = os.open(folder, os.O_RDONLY)
                    stack.callback(os.close, descriptor)
                    stack.enter_context(filesystem.locked(descriptor, exclusive=True))
            try:
                yield
            finally:
                self._fetched = None, {}

    def _load(self, path: str) -> None:
        if self._versions.get(path) != (version := _version(path)):
            self._unload(path)
            self._versions[path] = version
            try:
                for found in self._read(path) if version else ():
                    self._put(found._replace(row=_light(found.row)))
            except FormatError as error:
                self._staging.notices.tell("damage", path, f"{error}; this run cannot take it into account")

    def _unload(self, path: str) -> None:
        if self._versions.pop(path, None):
            self._staging.forget_origin(path)

    @staticmethod
    def _read(path: str) -> Iterator[Found]:
        with contextlib.suppress(ArgumentError):  # It has gone, or holds something else.
            yield from (found for found in read_locations(path, None) if isinstance(found, Found))


def _version(path: str) -> object:
    """Something that changes whenever the file does; None if there is no file."""
    if not filesystem.is_local(path):
        return next(iter(filesystem.search(path)), None)
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _light(row: Row) -> Row:
    return row | {"sketch": row["sketch"][-4:]}


def revision(row: Row) -> bytes:
    return b"%b%d%b" % (identity_of(row), row["checksum"], row["coverage"] or b"")


class _FileCatalog(_Files):
    """The catalog of a single file."""

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        path = self._destination.name
        with self._locked(str(Path(path).parent) if filesystem.is_local(path) else path):
            self._load(path)
            self._written: list[Row] = []
            yield
            for row in self._written:
                self._put(Found(path, row, time.time()))
            self._versions[path] = _version(path)

    def noting(self, rows: Iterable[Row]) -> Iterator[Row]:
        """A file that grows would take ever longer to read again."""
        for row in rows:
            self._written.append(_light(row))
            yield row


class _FolderCatalog(_Files):
    """The catalog of a folder, which opens a window's files when the run comes to that window.

    An amendment's file is not named by its windows, so all that are recent enough are read.
    """

    def __init__(self, destination: Destination, since: int | None, source: str, live: bool) -> None:
        super().__init__(destination, since)
        self._writer, self._live = digest(("run", source)), live
        self._names: set[str] = set()
        self._periods: dict[str, set[str]] = defaultdict(set)
        self._late: dict[str, int] = {}
        self._at_hand: OrderedDict[str, None] = OrderedDict()
        self._written: set[str] = set()
        self._listing_due = 0.0

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        with self._locked(self._destination.name):
            self._take_up(self._written)
            self._written = set()
            if time.monotonic() >= self._listing_due:
                self._list()
            for path in [path for path, made in self._late.items() if self._began < made / SECOND]:
                if passed is not None and self._late[path] < passed:
                    self._unload(path)
                    del self._late[path]
            yield

    def of(self, window: Window | None) -> list[StagedRecord]:
        period = period_of(window, self._live)
        for name in {*self._periods.get(period, ()), f"sketches-{period}-{self._writer}.avro"}:
            self._load(path := self._path(name))
            self._at_hand[path] = None
            self._at_hand.move_to_end(path)
        for path in {record.origin for record in super().of(window)} & self._late.keys():
            self._load(path)
        records = super().of(window)
        while len(self._at_hand) > _FILES_AT_HAND:
            self._unload(self._at_hand.popitem(last=False)[0])
        return records

    def noting(self, rows: Iterable[Row]) -> Iterator[Row]:
        """A file can be replaced so soon that its times and size are as before."""
        for row in rows:
            name = CONTENTS["sketches"].file_stem(row, "", self._live) + ".avro"
            if self._path(name) in self._versions:
                self._versions[self._path(name)] = "stale"
            self._written.add(name)
            yield row

    def _list(self) -> None:
        """A large or remote folder is listed less often, and another job's new files are then seen later."""
        began, folder = time.monotonic(), self._destination.name
        if filesystem.is_local(folder):
            names = set(os.listdir(folder)) if Path(folder).is_dir() else set()  # noqa: PTH208
        else:
            files = filesystem.search(filesystem.join(folder, "sketches-*"))
            names = {file.path.rpartition("/")[2] for file in files}
        if len(names) > _FEW_NAMES or not filesystem.is_local(folder):
            self._listing_due = began + _REST_PER_LISTING * (time.monotonic() - began)
        self._take_up(names - self._names)
        self._names = names

    def _take_up(self, names: Iterable[str]) -> None:
        for name in names:
            if (made := time_in_name(name)) is not None:
                if self._since is None or made >= self._since:
                    self._late[self._path(name)] = made
                    self._load(self._path(name))
            elif period := period_in_name(name):
                self._periods[period].add(name)

    def _path(self, name: str) -> str:
        return filesystem.join(self._destination.name, name)


class _TopicCatalog(Catalog):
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
    place = glob.escape(path) if filesystem.is_local(path) and not Path(path).exists() else path
    with contextlib.suppress(ArgumentError, FormatError):
        for found in read_locations(place, None):
            if isinstance(found, Found):
                yield StagedRecord(0, found.origin, found.row)
