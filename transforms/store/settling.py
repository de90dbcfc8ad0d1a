"""The writer of a run's sketches. It leaves the destination with all that it had, and nothing twice."""

import contextlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, groupby, islice

from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ..io import filesystem
from ..io.sinks.contents import CONTENTS, Entry
from ..io.sinks.destination import Destination
from ..io.storage.record import Row, is_retraction, late_range_of, retraction_of, window_of
from ..model.coverage import Holding
from ..model.errors import SinkError, SourceError
from ..model.ranges import aligned, overlap, union
from ..model.views import in_view, view_of
from ..model.windows import Window
from .catalog import Catalog, FileCatalog, LiveFileCatalog, TopicCatalog, revision, stored_in_file
from .contents import StagedRecord, slices_of
from .counting import Notices
from .folder_catalog import FolderCatalog
from .replay import Replay
from .rollup import latest_records
from .selection import Selection
from .settlement import Settlement

_MISPLACED = "which have the same records at other times"
_DEFAULT_NAME = re.compile(r"files-(?=[0-9a-f]{16})|kafka:[^:]*:")
_log = logging.getLogger(__name__)


def continues(replay: Replay, destination: Destination) -> bool:
    """Whether a run adds to what a destination has. A single file of another history is replaced."""
    return destination.kind != "file" or any(map(replay.continues, stored_in_file(destination.name)))


def mention_replacing(replay: Replay, destination: Destination) -> None:
    """For a run on files that does not continue a single file, and may have been meant to."""
    holdings = _holdings(islice(stored_in_file(destination.name), 1))
    if any(one.question == replay.holding.question and not replay.reads_any(one.ranges) for one in holdings):
        _log.warning("replacing %s, whose sketches are of other input; a folder would keep both", destination)


def open_catalog(destination: Destination, source: str, since: int | None, *, live: bool) -> Catalog:
    """Raises `SourceError` or `ArgumentError` if the destination cannot be read."""
    if destination.kind == "topic":
        return TopicCatalog(destination, since)
    if destination.kind == "folder":
        return FolderCatalog(destination, since, source, live)
    if destination.kind == "file":
        return (LiveFileCatalog if live else FileCatalog)(destination, since)
    raise SourceError("what was written to a pipe or device cannot be read back")


class SettlingWriter:
    """A writer that settles each window with what is stored of it.

    Args:
        new_sketch: makes an empty sketch of the run's kind.
    """

    def __init__(
        self, destination: Destination, replay: Replay, new_sketch: Callable[[], Sketch], *, live: bool
    ) -> None:
        self._destination, self._replay, self._new_sketch = destination, replay, new_sketch
        self._notices, self._blindness = Notices(), ""
        self._catalog: Catalog | None = None
        self._unsure: dict[Window | None, list[StagedRecord]] = {}
        self._is_refiltering, self._has_emptied = False, False
        self._is_racing = live and (destination.kind == "topic" or not filesystem.is_local(destination.name))
        self._last: list[Row] = []
        self._left: dict[Window | None, set[bytes]] = {}
        """If it can race: the last write's rows, and the revisions that it saw or wrote in each window."""
        source = replay.holding.source
        try:
            self._catalog = open_catalog(destination, source, replay.since, live=live)
        except (SourceError, ArgumentError) as error:
            self._blindness = str(error)
        self._writer = destination.writer("sketches", source=source, live=live, settled=not self._blindness)
        if destination.kind == "file" and live:
            self._writer.write([])  # which cuts off an end that a crash has torn

    def write(self, entries: Iterable[Entry], watermark: int | None = None) -> None:
        """As `Writer.write`. Sketches are retracted only once those that hold their records are durable."""
        if self._catalog is None:
            self._writer.write(filter(self._may_write_blindly, entries))
            return
        rows: Iterable[Row] = (entry.rows[0] for entry in entries)
        with self._catalog.held(None if watermark is None else self._replay.passed(watermark)):
            self._refuse_misplaced()
            raced = [row for _, some in groupby(self._last, window_of) for row in self._if_raced(list(some))]
            if not raced:
                self._settle(rows)
                return
            self._settle(raced)
        with self._catalog.held(None):
            self._settle(rows)

    def close(self) -> None:
        with contextlib.closing(self._writer):
            if self._catalog:
                self._catalog.close()

    def _if_raced(self, rows: list[Row]) -> list[Row]:
        """Topics and object stores have no locks, so another job may have written over a window's rows."""
        assert self._catalog is not None
        window = window_of(rows[0])
        stored = {revision(record.labels) for record in self._catalog.of(window)}
        return [] if stored and stored <= self._left[window] else rows

    def _settle(self, rows: Iterable[Row]) -> None:
        retractions: list[Row] = []
        if self._is_racing:
            rows = self._last = list(rows)
            self._left = defaultdict(set)
        self._send(
            chain.from_iterable(self._settled(*pair, retractions) for pair in groupby(rows, window_of))
        )
        if self._is_refiltering and not self._has_emptied:
            self._has_emptied = True
            retractions += self._emptied()
        if retractions:
            self._send(_in_order(retractions))

    def _emptied(self) -> list[Row]:
        """Retractions for the windows that have no result to replace an earlier release's sketches."""
        assert self._catalog is not None
        stored = (record for window in self._replay.emptied() for record in self._catalog.of(window))
        gone = (one for one in stored if one.labels["events"] and self._replay.is_refiltered(one))
        return [retraction_of(record.labels, self._new_sketch().to_bytes()) for record in gone]

    def _send(self, rows: Iterable[Row]) -> None:
        assert self._catalog is not None
        if self._is_racing:
            for row in (rows := list(rows)):
                self._left[window_of(row)].add(revision(row))
        self._writer.write(map(_entry, self._catalog.noting(rows)))

    def _settled(self, window: Window | None, rows: Iterable[Row], retractions: list[Row]) -> Iterable[Row]:
        assert self._catalog is not None
        stored, sole = self._catalog.of(window), self._catalog.sole_over(window)
        if not (stored or sole):
            return rows
        if self._is_racing:
            self._left[window].update(revision(record.labels) for record in stored)
        new = [StagedRecord(0, "", row) for row in rows]
        standing = [record for record in stored if not is_retraction(record.labels)]
        ours = [record for record in standing if self._replay.is_ours(record)]
        slices = [one for record in sole if window for one in slices_of(record, window)]
        self._is_refiltering |= any(map(self._replay.is_refiltered, ours))
        self._mind_others([*standing, *slices], new)
        settlement = Settlement(window, self._replay, self._new_sketch, self._catalog, stored)
        settlement.settle(
            ours, [*new, *self._unsure.pop(window, ())], list(filter(self._replay.is_ours, slices))
        )
        if settlement.unsure:  # The window's own result may yet replace what stood in their way.
            self._unsure[window] = settlement.unsure
        if doubt := settlement.doubt:
            self._notices.tell(
                "stays",
                window,
                f"the stored sketch of {window or 'the whole input'} in {self._destination} stays, though "
                f"{doubt}; to have only what a run finds, give it another place for `sketches`",
            )
        retractions += settlement.retractions()
        return _in_order(settlement.writes())

    def _mind_others(self, stored: list[StagedRecord], new: list[StagedRecord]) -> None:
        """Says what the run adds to, if that is or may be of the same records."""
        others = [one for one in stored if not self._replay.is_ours(one)]
        ours, view = self._replay.holding, view_of([self._replay.holding.source])
        for sources, same in groupby(sorted(others, key=lambda one: one.sources), lambda one: one.sources):
            if view_of(sources) != view:
                continue
            holdings = [holding for record in same for holding in record.holdings]
            if holdings[0].question:
                theirs, own = ([one.ranges for one in side] for side in (holdings, _holdings(new)))
                if overlap(*aligned([union(aligned(theirs)), union(aligned(own))])):
                    advice = "unless that is meant, give each question its own place for `sketches`"
                    self._notices.two_questions(f"{self._destination} has", holdings[0], ours, advice)
            elif _kind(holdings[0].source) and _kind(holdings[0].source) == _kind(ours.source):
                names = {ours.source, *self._replay.former}
                if self._replay.doubts.is_renamed and all(names.isdisjoint(one.sources) for one in stored):
                    raise _refusal(self._destination, sources[0], "which may be of the same files")
                self._notices.tell(
                    "unknown",
                    None,
                    f"{self._destination} has sketches of these windows from the source {sources[0]!r}, "
                    "which do not say what they hold; this run adds to them, so if they are of the same "
                    "records, give it another place for `sketches`",
                )

    def _refuse_misplaced(self) -> None:
        """No result of the run would replace sketches that have its events in the wrong windows."""
        if self._catalog and (windows := self._replay.windows) and self._replay.doubts.misplaced:
            name, time = self._replay.doubts.misplaced
            source = in_view(name, view_of([self._replay.holding.source]))
            for record in self._catalog.of(windows.earliest(time)):
                if source in record.sources and not is_retraction(record.labels):
                    raise _refusal(self._destination, source, _MISPLACED)

    def _may_write_blindly(self, entry: Entry) -> bool:
        """Coverage lets our readers count an amendment once, but others need it to be retracted."""
        is_topic = self._destination.kind == "topic"
        if is_topic:
            text = f"{self._blindness}; so this run may replace a stored sketch with one that holds less"
            self._notices.tell("blind", None, text)
        if late_range_of(entry.rows[0]) is None or not (is_topic or self._replay.can_resume):
            return True
        text = f"late records are not stored, since a restart could count them twice: {self._blindness}"
        self._notices.tell("late", None, text)
        return False


def refuse_misplaced(destination: Destination, sources: Collection[str]) -> None:
    """For a run without coverage, whose events an earlier release stored in other windows under `sources`."""
    if not sources or destination.kind not in ("folder", "file", "topic"):
        return
    config = destination.cluster.config if destination.cluster else None
    try:
        stored = latest_records(str(destination), Selection(), config)
        source = next((name for found in stored for name in found.row["sources"] if name in sources), None)
    except ArgumentError:  # Nothing is stored there yet.
        return
    except SourceError as error:
        raise SinkError(
            f"{error}; {destination} may have an earlier release's sketches {_MISPLACED}, so let this run "
            "read it, or give the run a `source` of its own"
        ) from error
    if source is not None:
        raise _refusal(destination, source, _MISPLACED)


def _refusal(destination: Destination, source: str, fault: str) -> SinkError:
    return SinkError(
        f"{destination} has an earlier release's sketches from the source {source!r}, {fault}, so "
        "records could count twice; give this run another place for `sketches`, or to add to them, give "
        "it a `source` of its own"
    )


def _kind(source: str) -> str | None:
    """What default names share if they are of files, or of the same topics."""
    found = _DEFAULT_NAME.match(source)
    return found[0] if found else None


def _holdings(records: Iterable[StagedRecord]) -> Iterator[Holding]:
    return (holding for record in records for holding in record.holdings)


def _entry(row: Row) -> Entry:
    return CONTENTS["sketches"].entry([row])


def _in_order(rows: Iterable[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: _entry(row).identity)
