"""Files of sketches read into a rolling roll-up, as they appear and change."""

import logging
import time
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ....sketches.errors import ArgumentError, FormatError
from ...io import filesystem
from ...io.filesystem import FileInfo
from ...io.storage.container import OtherRecordsError
from ...io.storage.record import window_of
from ...io.storage.topics import UnreachableError
from ...model.errors import SourceError
from ...model.windows import Window
from ..locations import Found, read_locations
from .intake import REST_PER_PASS, Admission
from .rolling import RollingView

_log = logging.getLogger(__name__)


_Place = tuple[Window, Window | None]
"""The window that a record goes into, and its own."""


class _Known(NamedTuple):
    """A file as it was last read."""

    file: FileInfo | None
    """None if it changed between its listing and a reading, so that no listing tells what was read."""
    checksums: dict[_Place, int]
    """Of the records that were taken from it."""

    @property
    def windows(self) -> set[Window]:
        return {window for window, _ in self.checksums}


class FolderIntake:
    """A reader of files, folders and globs. A file that is deleted is taken to have expired."""

    def __init__(self, locations: Sequence[str], admission: Admission, view: RollingView) -> None:
        self._locations, self._admission, self._view = locations, admission, view
        self._known: dict[str, _Known] = {}
        self._expired: Window | None = None
        """The last window of which a file was deleted."""
        self._listing_due = 0.0
        self.stale: set[Window] = set()
        """Forgotten windows whose files have changed since their results were written."""
        self._rewritten: set[Window] = set()

    def catch_up(self) -> None:
        self._admission.begin_round()
        if (began := time.monotonic()) < self._listing_due:
            return
        try:
            files = {file.path: file for place in self._locations for file in filesystem.match(place)}
            if not files and not self._listing_due:
                _log.warning("there are no files in %s; waiting for them", ", ".join(self._locations))
            self._listing_due = began + (1 + REST_PER_PASS) * (time.monotonic() - began)
            for path in self._known.keys() - files.keys():
                gone = self._known.pop(path).windows
                self._expired = max(filter(None, (self._expired, *gone)), default=None)
            for file in files.values():
                if file.path not in self._known or self._known[file.path].file != file:
                    self._read(file)
        except SourceError as error:
            raise UnreachableError(str(error)) from error
        # A window that is at hand must not be answered from records that have been replaced.
        self.stale |= {window for window in self._rewritten if self._view.has_forgotten(window)}
        self._rebuild(self._rewritten - self.stale)
        self._rewritten.clear()

    def rebuild_when_due(self, *, last: bool) -> None:
        self._rebuild(self.stale)
        self.stale.clear()

    def _read(self, file: FileInfo) -> None:
        """The records of a new window are added. A window that the file had before may need a rebuild."""
        before = self._known[file.path].checksums if file.path in self._known else {}
        checksums: dict[_Place, int] = {}
        for place, found in self._records(file.path, checksums, logging.WARNING):
            if place not in before and not self._view.add(found, min(found.written, time.time())):
                self.stale.add(place[0])
        listed = filesystem.match(file.path)
        if not listed:  # It has expired, as the next listing will show.
            checksums = before | checksums
        self._rewritten |= {
            place[0] for place, checksum in before.items() if checksums.get(place) != checksum
        }
        self._known[file.path] = _Known(file if listed == [file] else None, checksums)

    def _rebuild(self, windows: set[Window]) -> None:
        if lost := {window for window in windows if self._expired and window <= self._expired}:
            _log.warning(
                f"sketches changed for windows whose other files may have been deleted, so their results "
                f"stay as they are: {len(lost):,}, the first {min(lost)}; keep the files for longer"
            )
        if not (whole := windows - lost):
            return
        try:
            self._view.replace(whole, self._read_again(whole), time.time())
        except SourceError as error:
            raise UnreachableError(str(error)) from error

    def _read_again(self, windows: set[Window]) -> Iterator[tuple[Found, float]]:
        """A file may have changed since it was last read, and may yet change back."""
        for path, known in self._known.items():
            if known.windows & windows:
                read: dict[_Place, int] = {}
                for _, found in self._records(path, read, logging.DEBUG):
                    yield found, min(found.written, time.time())
                if read != known.checksums:
                    taken = {
                        place: read.get(place, 0)
                        for place in (*read, *known.checksums)
                        if place[0] in windows
                    }
                    self._known[path] = _Known(None, known.checksums | taken)

    def _records(self, path: str, checksums: dict[_Place, int], level: int) -> Iterator[tuple[_Place, Found]]:
        """Fills in `checksums` as it goes. A damaged file is logged, and does not stop the job."""
        self._admission.check_stop()
        try:
            for found in self._admission.admitted(_stored_in(path), path):
                place = self._view.window_for(found), window_of(found.row)
                # A sketch ends in its own checksum.
                own = ascii(found.row | {"sketch": found.row["sketch"][-4:]}).encode()
                checksums[place] = zlib.crc32(own, checksums.get(place, 0))
                yield place, found
        except FormatError as error:
            _log.log(level, "%s; the rest of the file is left out", error)


def _stored_in(path: str) -> Iterator[Found]:
    try:
        yield from (found for found in read_locations(path, None) if isinstance(found, Found))
    except (ArgumentError, OtherRecordsError):  # A folder may also hold a job's estimates and rejects.
        return
