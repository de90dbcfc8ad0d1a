"""Taking the files that jobs wrote into the gathered files and the tiers, and deleting them after a grace."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain

from ...io.sinks.names import GATHERED, LOOSE, compacted_name
from ...io.storage.record import is_retraction
from ...model.clock import SECOND
from ...model.ranges import Spans
from ...model.windows import Window
from ..contents import StagedRecord
from ..locations import Found, GoneError
from ..progress import tracked
from ..staging import Result, StagingStore, open_staging
from ..tiers import Successors, Version
from .outcome import Outcome
from .rolling_up import Tiers, window_in
from .settings import Layout
from .workspace import Workspace

_BATCH_FILES, _BATCH_BYTES = 20_000, 512 << 20
_DELETED_AT_ONCE = 1000


def unabsorbed(workspace: Workspace) -> Iterator[dict[str, Version]]:
    """The loose files that are new or have changed, in batches, in order of time."""
    files = workspace.of_kind(LOOSE)
    versions = {
        name: workspace.folder.version(name) for name in sorted(files, key=lambda name: files[name].starts)
    }
    fresh = {
        name: now for name, now in versions.items() if now and not workspace.ledger.has_absorbed(name, now)
    }
    if fresh:
        workspace.await_tick(max(modified for _, modified in fresh.values()))
    batch, size = {}, 0
    for name, version in fresh.items():
        batch[name], size = version, size + version[0]
        if len(batch) == _BATCH_FILES or size >= _BATCH_BYTES:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch


class Absorption:
    """One batch of loose files on its way into every layer, from the finest. The ledger comes last.

    Until it names a file, readers take that file's windows from the finest layer, so a kill anywhere is safe.
    """

    def __init__(self, workspace: Workspace, layout: Layout, tiers: Tiers, outcome: Outcome) -> None:
        self._workspace, self._layout, self._tiers, self._outcome = workspace, layout, tiers, outcome
        self._windows: dict[str, set[Window]] = defaultdict(set)
        """Those of each loose file."""
        self._live: set[Window] = set()
        self._sole: dict[Window, int] = {}
        """The sole windows that get records, each with its tier."""
        self._put_off: set[Window] = set()

    def run(self, batch: Mapping[str, Version], now: int) -> None:
        workspace, cutoff, before = self._workspace, self._layout.cutoff(now), self._outcome.expired
        with open_staging() as inbox:
            for name in tracked("reading files", batch, len(batch)):
                with contextlib.suppress(GoneError):
                    self._stage(inbox, name, cutoff)
            files = sorted({compacted_name(GATHERED, window) for window in self._live})
            for name in tracked("gathering", files, len(files)):
                self._gather(inbox, name)
            for window in tracked("merging late records", sorted(self._sole), len(self._sole)):
                self._fold(inbox, window, batch)
        above_sole = ((tier + 1, window) for window, tier in self._sole.items())
        self._tiers.rebuild(chain(((0, window) for window in self._live), above_sole))
        doubtful, put_off = (Spans.joined(some) for some in (self._tiers.doubtful, self._put_off))
        stuck = {name for name, windows in self._windows.items() if any(map(doubtful.meet, windows))}
        done = {
            name: (*version, now / SECOND)
            for name, version in batch.items()
            if name not in stuck and not any(map(put_off.meet, self._windows[name]))
        }
        self._outcome.gathered += len(done)
        self._outcome.stuck += len(stuck)
        expired = cutoff if self._outcome.expired > before else workspace.ledger.expired
        workspace.note(absorbed={**workspace.ledger.absorbed, **done}, expired=expired)

    def _stage(self, inbox: StagingStore, name: str, cutoff: int | None) -> None:
        for found in self._workspace.records(name):
            self._layout.check(window := window_in(found.row), found.origin)
            self._windows[name].add(window)
            if cutoff is not None and window.end <= cutoff:
                self._outcome.expired += not is_retraction(found.row)
            elif sole := self._tiers.sole_over(window):
                self._sole[sole[1]] = sole[0]
                inbox.put(found, Result(sole[1], None))
            else:
                self._live.add(window)
                inbox.put(found, Result(None, compacted_name(GATHERED, window)))

    def _gather(self, inbox: StagingStore, name: str) -> None:
        workspace, successors, result = self._workspace, Successors(), Result(None, name)
        for record in inbox.all_records(result):
            successors.add(record.labels, workspace.names[record.origin.rpartition("/")[2]])
        earlier = (found.row for found in workspace.records(name) if not successors.supersede(found.row))
        workspace.write(name, chain(earlier, map(inbox.whole_row, inbox.all_records(result))))

    def _fold(self, inbox: StagingStore, window: Window, batch: Mapping[str, Version]) -> None:
        """A job must not replace a record while it is being merged for good."""

        def found(record: StagedRecord) -> Found:
            return Found(record.origin, inbox.row(record), record.written)

        workspace, times = self._workspace, Spans([window])
        records = [one for one in inbox.all_records(Result(window, None)) if not is_retraction(one.labels)]
        names = {record.origin.rpartition("/")[2] for record in records}
        others = (said for name, said in workspace.of_kind(LOOSE).items() if name not in batch)
        alone = not any(times.meet(said.span) for said in others)
        with workspace.locked():
            if all(workspace.version(name) == batch[name] for name in names):
                self._tiers.fold(
                    self._sole[window], window, [partial(found, one) for one in records], alone=alone
                )
            else:
                self._put_off.add(window)


def delete_absorbed(workspace: Workspace, before: float, outcome: Outcome) -> None:
    """Deletes the files that were absorbed by then, and have not changed since."""
    ledger = workspace.ledger
    due = [
        name
        for name, (*_, since) in ledger.absorbed.items()
        if since <= before or name not in workspace.names
    ]
    if not due:
        return
    workspace.note()
    for first in tracked("deleting", range(0, len(due), _DELETED_AT_ONCE), -(-len(due) // _DELETED_AT_ONCE)):
        with workspace.locked():
            for name in due[first : first + _DELETED_AT_ONCE]:
                if name in workspace.names and ledger.has_absorbed(name, workspace.version(name)):
                    workspace.delete(name)
                    outcome.deleted += 1
    gone = set(due)
    workspace.note(absorbed={name: mark for name, mark in ledger.absorbed.items() if name not in gone})
