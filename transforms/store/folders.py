"""Reading a folder: only the files that a question needs, and of its tiers the coarsest that fit."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from pathlib import Path

from ...sketches.errors import ArgumentError, FormatError
from ..io import filesystem
from ..io.sinks.names import GATHERED, LOOSE, TIER, Name, hour_in, parse_name, span_of_hour
from ..io.storage.record import Row, window_of
from ..model.clock import format_instant
from ..model.errors import SourceError
from ..model.ranges import ALL_TIME, Range, Spans
from ..model.windows import Window, Windows
from .contents import folded_into
from .counting import Notices
from .locations import Found, is_path, read_file
from .progress import tracked
from .selection import Rollup, Selection
from .tiers import Ledger, Successors, Version, is_sole, mark_of, read_ledger, tier_of, tier_windows

_MOST_LISTINGS = 20


@dataclass(frozen=True)
class Need:
    """What a reader wants of a folder."""

    times: Spans = field(default_factory=lambda: Spans([ALL_TIME]))
    rollup: Rollup | None = None
    """None for every record that is stored, whether another holds its events or not."""
    is_finest: bool = False
    """Whether to take the finest records, among which a correction shows."""
    is_live: bool = False
    """Whether the reader follows the folder, and so goes on without damaged files and expired windows."""
    notices: Notices = field(default_factory=Notices)
    selection: Selection = field(default_factory=Selection)

    def fits(self, window: Window) -> bool:
        assert self.rollup is not None
        return self.rollup.holds(window) and not (self.is_live and self.rollup.each)


class Folder:
    """The files directly in a folder, as they were listed.

    Args:
        names: each with its version, if the listing gives that.
        strict: the path of a file that must not hold other records.
    """

    def __init__(
        self, path: str, names: Mapping[str, Version | None], ledger: Ledger, strict: str = ""
    ) -> None:
        self.path, self.names, self.ledger = path, names, ledger
        self.has_sketches = bool(ledger.serial)
        """Whether any file that was read or passed over is one of sketches."""
        self._prefix, self._strict = filesystem.join(path, "-")[:-1], strict

    def path_of(self, name: str) -> str:
        return self._prefix + name

    def version(self, name: str) -> Version | None:
        return self.names[name] or filesystem.version(self.path_of(name))

    def named(self, times: Spans) -> dict[str, Name | None]:
        """The files that may have windows in these times, in order."""
        hours = groupby(sorted(self.names), hour_in)
        near = (names for hour, names in hours if not (span := span_of_hour(hour)) or times.meet(span))
        parsed = ((name, parse_name(name)) for name in chain.from_iterable(near))
        return {name: said for name, said in parsed if not said or times.meet(said.span)}

    def records(self, name: str) -> Iterator[Found]:
        version, path = self.names.get(name), self.path_of(name)
        self.has_sketches |= yield from read_file(path, version and version[1], strict=path == self._strict)

    def read(self, need: Need) -> Iterator[Found]:
        """Raises `GoneError` if a file has gone since the listing."""
        files = self.named(need.times)
        self.has_sketches |= len(files) < len(self.names)
        kinds: dict[str | None, dict[str, Name]] = defaultdict(dict)
        for name, said in files.items():
            if said:
                kinds[said.kind][name] = said
        if need.rollup and (kinds[TIER] or kinds[GATHERED] or self.ledger.serial):
            yield from _TierReading(self, need).read(kinds[TIER], kinds[LOOSE], kinds[GATHERED])
            files = {name: said for name, said in files.items() if not said}
        yield from self.records_in(files, need)

    def records_in(self, names: Collection[str], need: Need) -> Iterator[Found]:
        for name in tracked("reading files", names, len(names)):
            try:
                yield from self.records(name)
            except FormatError as error:
                if not need.is_live:
                    raise
                need.notices.tell("damage", name, f"{error}; the rest of the file is left out")


class _TierReading:
    """One reading of a compacted folder.

    The order matters while `compact` runs: the ledger, the listing, the tiers from the coarsest, the loose
    files and the gathered ones. Each is then at least as new as what the ones before have said of it.
    """

    def __init__(self, folder: Folder, need: Need) -> None:
        self._folder, self._need = folder, need
        self._taken = Spans()
        self._sole: dict[Range, bool] = {}
        """Each sole window, and whether it is of use."""
        self._folded: set[int] = set()

    def read(
        self, tiers: Mapping[str, Name], loose: Mapping[str, Name], gathered: Mapping[str, Name]
    ) -> Iterator[Found]:
        folder, ledger, successors = self._folder, self._folder.ledger, Successors()
        absorbed = {
            name for name in loose.keys() & ledger.absorbed if ledger.has_absorbed(name, folder.version(name))
        }
        loose = {name: said for name, said in loose.items() if name not in absorbed}
        self._mind_expiry()
        changed = Spans.joined(said.span for said in loose.values())
        coarsest_first = sorted(tiers, key=lambda name: -tiers[name].length)
        for _, names in groupby(coarsest_first, lambda name: tiers[name].length):
            taken: set[Range] = set()
            for found in self._untaken({name: tiers[name] for name in names}):
                if self._takes(found.row, window := _window(found.row), changed):
                    taken.add(window)
                    if self._sole.get(window, True):
                        yield found._replace(within=window if window in self._sole else None)
            self._taken = Spans(sorted([*self._taken.spans, *taken]))
        for found in folder.records_in(loose, self._need):
            if self._has_expired(window := _window(found.row)):
                text = f"{found.origin} has sketches of a time that has expired, which are left out"
                self._need.notices.tell("late for expired", folder.path, text)
            elif (over := self._taken.over(window)) not in self._sole:
                if gathered:
                    successors.add(found.row, loose[found.origin.rpartition("/")[2]])
                yield found
            elif over and self._sole[over] and mark_of(found.row) not in self._folded:
                yield found._replace(within=Window(*over))
        yield from (found for found in self._untaken(gathered) if not successors.supersede(found.row))

    def _untaken(self, files: Mapping[str, Name]) -> Iterator[Found]:
        """The records that are needed, and that no coarser one stands for."""
        times, taken = self._need.times, Spans.joined(self._taken.spans)
        names = [name for name, said in files.items() if not taken.over(said.starts)]
        for found in self._folder.records_in(names, self._need):
            window = _window(found.row)
            if times.meet(window) and not taken.over(window) and not self._has_expired(window):
                yield found

    def _takes(self, row: Row, window: Window, changed: Spans) -> bool:
        need = self._need
        is_inside = bool(need.times.over(window))
        if not is_sole(row):
            assert need.rollup is not None
            is_finest = need.rollup.each or need.is_finest
            return is_inside and not is_finest and need.fits(window) and not changed.meet(window)
        need.selection.require_uncut(window)
        self._sole[window] = is_inside and need.fits(window)
        self._folded.update(folded_into(row))
        if not self._sole[window]:
            self._mind_coarseness(row, window)
        return True

    def _mind_coarseness(self, row: Row, window: Window) -> None:
        need, place = self._need, self._folder.path
        is_cut = need.fits(window)
        ends = [
            end
            for name, end in self._folder.ledger.tiers.items()
            if end is not None and (is_cut or not need.fits(tier_windows(name).earliest(end - 1)))
        ]
        since, tier = format_instant(max([window.end, *ends])), tier_of(row)
        if is_cut:
            text = f"the time range cuts through {window}, which is left out: {place} keeps it only whole"
            need.notices.tell("cut", window, f"{text}, and has its finest windows from {since}")
        elif need.is_live:
            text = f"before {since}, {place} has only longer windows, which are left out"
            need.notices.tell("coarse", place, text)
        else:
            setting = need.rollup.setting if need.rollup else "window"
            zone = f" with `timezone` {zone}" if (zone := getattr(tier, "zone", "UTC")) != "UTC" else ""
            raise ArgumentError(
                f"such windows can be answered from {since} on, and before that {place} has kept only "
                f"longer ones: give `since` {since}, or `{setting}` {tier}{zone}"
            )

    def _has_expired(self, window: Window) -> bool:
        expired = self._folder.ledger.expired
        return expired is not None and window.end <= expired

    def _mind_expiry(self) -> None:
        """It is said where a result or the range asked for reaches back that far."""
        need, expired = self._need, self._folder.ledger.expired
        if expired is None or (since := need.times.spans[0][0]) >= expired:
            return
        assert need.rollup is not None
        windows = need.rollup.windows
        if (since != ALL_TIME[0] and not need.is_live) or (windows and windows.floor(expired) < expired):
            text = f"the sketches in {self._folder.path} from before {format_instant(expired)} have expired"
            need.notices.tell("expired", self._folder.path, text)


def _window(row: Row) -> Window:
    return window_of(row) or Window(*ALL_TIME)


def list_folders(location: str) -> Iterator[Folder]:
    """The folders that a path or glob names, and those below them. Files that it names make folders too."""
    matches = filesystem.expand(location)
    for top in matches.folders:
        if filesystem.is_local(top):
            yield from _walk(top, frozenset())
            continue
        for path, names in _by_folder(matches.search.files_below(top)).items():
            yield list_folder(path) if any(map(_is_compacted, names)) else Folder(path, names, Ledger())
    files = [filesystem.FileInfo(path, *(version or (0, 0))) for path, version in matches.files.items()]
    yield from _as_named(files, location)


def list_folder(path: str, below: list[str] | None = None) -> Folder:
    """It is listed again if `compact` has begun to delete meanwhile. Subfolders are added to `below`."""
    ledger = read_ledger(path)
    for _ in range(_MOST_LISTINGS):
        names, subfolders = filesystem.entries(path)
        if (later := read_ledger(path)).serial == ledger.serial:
            if below is not None:
                below += subfolders
            return Folder(path, names, ledger)
        ledger = later
    raise SourceError(f"cannot list {path}: it is being compacted, and changes too fast; try again")


def _walk(path: str, ancestors: frozenset[str]) -> Iterator[Folder]:
    if (real := os.path.realpath(path)) not in ancestors:  # Links may form a loop.
        below: list[str] = []
        yield (folder := list_folder(path, below))
        for name in sorted(below):
            yield from _walk(folder.path_of(name), ancestors | {real})


class _NamedFiles(Folder):
    """Some of a folder's files, each of which is read as it is."""

    def read(self, need: Need) -> Iterator[Found]:
        return super().read(replace(need, rollup=None))


def _as_named(files: Sequence[filesystem.FileInfo], location: str) -> Iterator[Folder]:
    for path, names in _by_folder(files).items():
        yield _NamedFiles(
            path, names, Ledger(), str(Path(location)) if filesystem.is_local(location) else location
        )


def _by_folder(files: Iterable[filesystem.FileInfo]) -> dict[str, dict[str, Version | None]]:
    folders: dict[str, dict[str, Version | None]] = defaultdict(dict)
    for file in files:
        folder, slash, name = file.path.rpartition("/")
        folders[folder or slash][name] = (file.size, file.modified) if file.modified else None
    return folders


def _is_compacted(name: str) -> bool:
    return name.startswith((GATHERED, TIER)) and parse_name(name) is not None


def coarsest_left(locations: Iterable[str], since: int | None) -> tuple[Windows, int] | None:
    """The longest windows that alone are left of some time from `since` on, and until when they are."""
    folders = chain.from_iterable(map(list_folders, filter(is_path, locations)))
    sole = [
        (tier_windows(name), end)
        for folder in folders
        for name, end in folder.ledger.tiers.items()
        if end is not None and (since is None or since < end)
    ]
    return max(sole, key=lambda tier: (tier[0].length, tier[1]), default=None)


def refuse_loose_tiers(folders: Iterable[Folder]) -> None:
    """Which of a compacted folder's records count depends on its other files."""
    layers: dict[str, set[object]] = defaultdict(set)
    for folder in folders:
        for said in filter(None, map(parse_name, folder.names if isinstance(folder, _NamedFiles) else ())):
            layers[folder.path].add(said.kind if said.kind == LOOSE else (said.kind, said.length))
    for path, kinds in layers.items():
        if len(kinds) > 1:
            raise ArgumentError(f"{path or '.'} has been compacted: name the folder, and not its files")
