"""The catalog of a run's folder: the jobs' own files, and those that `compact` has made of them."""

import contextlib
import time
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..io import filesystem
from ..io.sinks.contents import CONTENTS, digest
from ..io.sinks.destination import Destination
from ..io.sinks.names import GATHERED, LOOSE, TIER, compacted_name, parse_name, period_of
from ..io.storage.record import Row, identity_of, window_of
from ..model.windows import Window
from .catalog import FilesCatalog, file_version
from .contents import StagedRecord
from .locations import Found
from .staging import Result
from .tiers import LEDGER, Ledger, Successors, is_sole, read_ledger, tier_windows

_FEW_NAMES = 500
_REST_PER_LISTING = 50
_FILES_AT_HAND = 2000
_COMPACTED_AT_HAND = 16


class FolderCatalog(FilesCatalog):
    """The catalog of a folder, which opens a window's files when the run comes to that window.

    An earlier release's files of amendments are not named by their windows, so all that are recent are read.
    """

    def __init__(self, destination: Destination, since: int | None, source: str, live: bool) -> None:
        super().__init__(destination, since)
        self._writer, self._live = digest(("run", source)), live
        self._names: set[str] = set()
        self._periods: dict[tuple[str, bool], set[str]] = defaultdict(set)
        """The names of each period's files, and of its amendments'."""
        self._undated: set[str] = set()
        self._stems: dict[bytes, str] = {}
        """Of those files, by their records' identities."""
        self._at_hand: OrderedDict[str, None] = OrderedDict()
        self._written: set[str] = set()
        self._listing_due = 0.0
        self._compacted = _Compacted(destination, since)

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        with self._locked(self._destination.name), self._compacted.held(passed):
            self._take_up(self._written)
            self._written = set()
            if time.monotonic() >= self._listing_due:
                self._list()
            yield

    def of(self, window: Window | None) -> list[StagedRecord]:
        period, late = period_of(window, self._live), (period_of(window, live=False), True)
        own = f"{LOOSE}-{period}-{self._writer}.avro"
        names = {*self._periods.get((period, False), ()), *self._periods.get(late, ()), own}
        for path in (paths := set(map(self._path, names))):
            self._load(path)
            self._at_hand[path] = None
            self._at_hand.move_to_end(path)
        for path in {record.origin for record in super().of(window)} - paths:
            self._load(path)  # It is undated, or has been deleted.
        records, successors = super().of(window), Successors()
        while len(self._at_hand) > _FILES_AT_HAND:
            self._unload(self._at_hand.popitem(last=False)[0])
        for record in records:
            name = record.origin.rpartition("/")[2]
            successors.add(record.labels, parse_name(name))
            if record.origin in self._undated:
                self._stems[identity_of(record.labels)] = name.removesuffix(".avro")
        return [
            *(one for one in self._compacted.of(window) if not successors.supersede(one.labels)),
            *records,
        ]

    def sole_over(self, window: Window | None) -> list[StagedRecord]:
        return self._compacted.sole_over(window)

    def is_stored(self, record: StagedRecord, row: Row) -> bool:
        is_gathered = record.origin.rpartition("/")[2].startswith(GATHERED)
        return self._compacted.is_stored(record, row) if is_gathered else super().is_stored(record, row)

    def noting(self, rows: Iterable[Row]) -> Iterator[Row]:
        """A file can be replaced so soon that its times and size are as before."""
        for row in rows:
            placed = row | {"stem": self._stems.get(identity_of(row))} if self._stems else row
            name = CONTENTS["sketches"].file_stem(placed, "", self._live) + ".avro"
            if self._path(name) in self._versions:
                self._versions[self._path(name)] = "stale"
            self._written.add(name)
            yield placed

    def close(self) -> None:
        self._compacted.close()
        super().close()

    def _list(self) -> None:
        """A large or remote folder is listed less often, and another job's new files are then seen later."""
        began, folder = time.monotonic(), self._destination.name
        is_local = filesystem.is_local(folder)
        names = set(filesystem.entries(folder)[0]) if not is_local or Path(folder).is_dir() else set()
        if len(names) > _FEW_NAMES or not is_local:
            self._listing_due = began + _REST_PER_LISTING * (time.monotonic() - began)
        for name in self._names - names:
            if (key := _period_in(name)) in self._periods:
                self._periods[key].discard(name)
                if not self._periods[key]:
                    del self._periods[key]
        self._take_up(names - self._names)
        self._names = names

    def _take_up(self, names: Iterable[str]) -> None:
        for name in names:
            if (key := _period_in(name)) is None:
                continue
            self._names.add(name)
            if key[0]:
                self._periods[key].add(name)
            elif (said := parse_name(name)) and (self._since is None or said.starts[1] >= self._since):
                self._undated.add(self._path(name))
                self._load(self._path(name))

    def _path(self, name: str) -> str:
        return filesystem.join(self._destination.name, name)


def _period_in(name: str) -> tuple[str, bool] | None:
    """That of a job's file, and whether it has amendments. It is quicker than `parse_name`."""
    words = name.split("-")
    if words[0] != LOOSE or len(words) < 3 or not name.endswith(".avro"):
        return None
    is_late = words[1] == "late"
    return "-".join(words[3 if is_late else 1 : -1]), is_late


class _Compacted(FilesCatalog):
    """The part of a folder's catalog that `compact` has written."""

    def __init__(self, destination: Destination, since: int | None) -> None:
        super().__init__(destination, since)
        self._ledger = Ledger()
        self._ledger_version: object = None
        self._at_hand: OrderedDict[str, None] = OrderedDict()

    @contextlib.contextmanager
    def held(self, passed: int | None) -> Iterator[None]:
        if (version := file_version(filesystem.join(self._destination.name, LEDGER))) != self._ledger_version:
            self._ledger, self._ledger_version = read_ledger(self._destination.name), version
        yield

    def of(self, window: Window | None) -> list[StagedRecord]:
        """Its gathered records, unless they have expired."""
        if window is None or not self._ledger.serial or self.sole_over(window):
            return []
        return [record for record in self._in(GATHERED, window) if not record.is_rollup]

    def sole_over(self, window: Window | None) -> list[StagedRecord]:
        tiers = [
            tier_windows(name)
            for name, end in self._ledger.tiers.items()
            if window and end and window.start < end
        ]
        for tier in sorted(tiers, key=lambda tier: -tier.length):
            assert window is not None
            if records := [one for one in self._in(TIER, tier.earliest(window.start)) if is_sole(one.labels)]:
                return records
        return []

    def _in(self, kind: str, window: Window) -> list[StagedRecord]:
        self._load(path := filesystem.join(self._destination.name, compacted_name(kind, window)))
        self._at_hand[path] = None
        self._at_hand.move_to_end(path)
        while len(self._at_hand) > _COMPACTED_AT_HAND:
            self._unload(self._at_hand.popitem(last=False)[0])
        return [record for record in super().of(window) if record.origin == path]

    def _put(self, found: Found) -> None:
        self._staging.put(
            found._replace(row=found.row | {"settled": None}), Result(window_of(found.row), None)
        )
