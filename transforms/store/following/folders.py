"""Files of sketches read into a rolling roll-up, as they appear and change."""

import logging
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from ....sketches.errors import FormatError
from ...io import filesystem
from ...io.sinks.names import TIER, parse_name
from ...io.storage.topics import UnreachableError
from ...model.errors import SourceError
from ...model.ranges import ALL_TIME, Range, Spans, without
from ...model.windows import Window
from ..counting import Notices
from ..folders import Folder, Need, list_folders, refuse_loose_tiers
from ..locations import Found, GoneError
from ..selection import Rollup, Selection
from ..tiers import Version, mark_of
from .intake import REST_PER_PASS, Admission
from .rolling import RollingRollup

_REST_WHILE_IDLE = 400
_COARSEST_CLOCK = 2.0
_log = logging.getLogger(__name__)


class FolderIntake:
    """A reader of files, folders and globs, which reads a window again whenever one of its files changes.

    A file that a user deletes is taken to have expired.
    """

    def __init__(
        self,
        locations: Sequence[str],
        rollup: Rollup,
        selection: Selection,
        admission: Admission,
        rolling: RollingRollup,
    ) -> None:
        self.stale: set[Window] = set()
        """Forgotten windows whose files have changed since their results were written."""
        self._locations, self._rollup, self._selection = locations, rollup, selection
        self._admission, self._rolling, self._notices = admission, rolling, Notices()
        self._folders: list[Folder] = []
        self._versions: dict[str, Version | None] = {}
        """Of each file; None if it changed while it was read."""
        self._signs: dict[str, Version | None] = {}
        """The versions that change whenever a file does: the folders', and those of files that may grow."""
        self._checksums: dict[Window, int] = {}
        self._latest: dict[str, Window] = {}
        """Each file's last window."""
        self._expired: Window | None = None
        """The last window of which a file was deleted."""
        self._listing_due = self._listing_due_anyway = 0.0

    def catch_up(self) -> None:
        self._admission.begin_round()
        if (began := time.monotonic()) < self._listing_due:
            return
        try:
            if began < self._listing_due_anyway and self._is_idle():
                return
            changed = self._list()
            spent = time.monotonic() - began
            self._listing_due = began + (1 + REST_PER_PASS) * spent
            self._listing_due_anyway = began + _REST_WHILE_IDLE * spent
            self._take_up(changed)
        except SourceError as error:
            self._versions, self._signs = dict.fromkeys(self._versions), {}
            raise UnreachableError(str(error)) from error

    def rebuild_when_due(self, *, last: bool) -> None:
        try:
            self._rebuild(self.stale)
        except SourceError as error:
            raise UnreachableError(str(error)) from error
        self.stale.clear()

    def _is_idle(self) -> bool:
        return bool(self._signs) and all(
            filesystem.version(path) == seen for path, seen in self._signs.items()
        )

    def _list(self) -> list[Range]:
        """Gives the times of the files that are new or have changed."""
        is_first, listed = not self._listing_due, time.time()
        self._folders = list(chain.from_iterable(map(list_folders, self._locations)))
        refuse_loose_tiers(self._folders)
        versions = {one.path_of(name): one.version(name) for one in self._folders for name in one.names}
        if is_first and not versions:
            _log.warning("there are no files in %s; waiting for them", ", ".join(self._locations))
        compacted = {one.path_of("") for one in self._folders if one.ledger.serial}
        for path in self._versions.keys() - versions.keys():
            if (window := self._latest.pop(path, None)) and path[: path.rfind("/") + 1] not in compacted:
                self._expired = max(window, self._expired or window)
        changed = [path for path, version in versions.items() if self._versions.get(path) != version]
        names = [] if is_first else [parse_name(path.rpartition("/")[2]) for path in changed]
        self._versions = versions
        growing = (
            path for path in versions if not path.rpartition("/")[2].startswith(("sketches-", "gathered-"))
        )
        watched = (*self._locations, *(one.path for one in self._folders), *growing)
        is_local = all(map(filesystem.is_local, self._locations))
        signs = {path: filesystem.version(path) for path in watched} if is_local else {}
        self._signs = (
            signs if all(seen and seen[1] < listed - _COARSEST_CLOCK for seen in signs.values()) else {}
        )
        # A tier changes only by what a job's file has brought.
        return (
            [ALL_TIME]
            if is_first
            else [one.span if one else ALL_TIME for one in names if not one or one.kind != TIER]
        )

    def _take_up(self, changed: Sequence[Range]) -> None:
        """The records of a new window are added. One that has other records than before is rebuilt."""
        if not changed:
            return
        times, checksums = Spans.joined(map(self._widened, changed)), Counter[Window]()
        try:
            for window, found in self._records(times):
                checksums[window] += _checksum(found)
                if window not in self._checksums and not self._rolling.has_forgotten(window):
                    self._rolling.add(found, min(found.written, time.time()))
        except GoneError:
            self._give_up(checksums.keys() - self._checksums.keys(), times)
            return
        known = {window for window in self._checksums if times.over(window)}
        different = {window for window in known if self._checksums[window] != checksums[window]}
        different |= set(filter(self._rolling.has_forgotten, checksums.keys() - known))
        dict.update(self._checksums, checksums)
        self.stale |= set(filter(self._rolling.has_forgotten, different))
        # A window that is at hand must not be answered from records that have been replaced.
        self._rebuild(different - self.stale)

    def _rebuild(self, windows: set[Window]) -> None:
        if lost := {window for window in windows if self._expired and window <= self._expired}:
            _log.warning(
                f"sketches changed for windows whose other files may have been deleted, so their results "
                f"stay as they are: {len(lost):,}, the first {min(lost)}; keep the files for longer"
            )
        if not (whole := windows - lost):
            return

        def records() -> Iterator[tuple[Found, float]]:
            for window, found in self._records(times):
                if window in whole:
                    self._checksums[window] += _checksum(found)
                    yield found, min(found.written, time.time())

        times = Spans.joined(whole)
        self._checksums.update(dict.fromkeys(whole, 0))
        try:
            self._rolling.replace(whole, records(), time.time())
        except GoneError:
            self._give_up(whole, times)

    def _give_up(self, windows: Iterable[Window], times: Spans) -> None:
        """A file has gone since the listing, so these windows have only some of their records for now."""
        windows = set(windows)
        self._rolling.replace(windows, (), time.time())
        self._checksums.update(dict.fromkeys(windows, 0))
        self._versions |= dict.fromkeys(
            one.path_of(name) for one in self._folders for name in one.named(times)
        )
        self._listing_due_anyway = 0

    def _records(self, times: Spans) -> Iterator[tuple[Window, Found]]:
        """Those of the results that lie in these times. A damaged file does not stop the job."""
        [(since, until)] = self._selection.times.spans
        wanted = without({b"": times.spans}, {b"": [(ALL_TIME[0], since), (until, ALL_TIME[1])]}).get(b"")
        need, read = Need(Spans(wanted or ()), self._rollup, True, True, self._notices), set()
        for found in (found for folder in self._folders for found in folder.read(need)) if wanted else ():
            self._admission.check_stop()
            read.add(found.origin)
            try:
                is_admitted = any(self._admission.admitted([found], found.origin))
            except FormatError as error:
                self._notices.tell("damage", found.origin, f"{error}; that sketch is left out")
                continue
            if is_admitted and times.over(window := self._rolling.window_for(found)):
                self._latest[found.origin] = max(window, self._latest.get(found.origin, window))
                yield window, found
        # A file may have changed since the listing, and may yet change back.
        for path in filter(filesystem.is_local, read):
            if filesystem.version(path) != self._versions.get(path):
                self._versions[path], self._listing_due_anyway = None, 0

    def _widened(self, span: Range) -> Range:
        """To whole results."""
        windows = self._rollup.windows
        return (
            span
            if span == ALL_TIME or not windows
            else (windows.floor(span[0]), windows.floor(span[1] - 1, 1))
        )


def _checksum(found: Found) -> int:
    """A sketch ends in its own."""
    return zlib.crc32(b"%d%b" % (mark_of(found.row), found.row["sketch"][-4:]))
