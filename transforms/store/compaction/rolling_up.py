"""Making the records of a folder's tiers."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from ....sketches.stored import decode
from ...io.sinks.contents import digest
from ...io.sinks.names import GATHERED, TIER, compacted_name
from ...io.storage.record import Row, relabelled, to_row, window_of
from ...model.ranges import Spans
from ...model.views import view_of
from ...model.windows import Window
from ..contents import StagedRecord, folded_into, question_key
from ..counting import Notices
from ..locations import Found, reading
from ..progress import tracked
from ..staging import Result, StagingStore, open_staging
from ..summing import sum_of
from ..tiers import is_sole, mark_of, tier_name, tier_writer
from .outcome import Outcome
from .settings import Layout
from .workspace import Workspace

_FILES_AT_HAND = 64


def window_in(row: Row) -> Window:
    window = window_of(row)
    assert window is not None  # Files of no window are left alone.
    return window


class Tiers:
    """A folder's tiers, numbered from the finest."""

    def __init__(self, workspace: Workspace, layout: Layout, outcome: Outcome) -> None:
        self.doubtful: set[Window] = set()
        """The windows that could not take all their parts' records."""
        self._workspace, self._tiers, self._outcome = workspace, layout.tiers, outcome
        self._notices = Notices()
        self._known: OrderedDict[tuple[str, int], dict[Window, bool]] = OrderedDict()

    def window_over(self, tier: int, window: Window) -> Window:
        return self._tiers[tier].earliest(window.start)

    def state(self, window: Window) -> bool | None:
        """Whether a tier's window is sole; None if it has no record."""
        name = compacted_name(TIER, window)
        if (key := (name, self._workspace.revisions.get(name, 0))) not in self._known:
            rows = (found.row for found in self._workspace.records(name))
            self._known[key] = {window_in(row): is_sole(row) for row in rows}
            if len(self._known) > _FILES_AT_HAND:
                self._known.popitem(last=False)
        return self._known[key].get(window)

    def sole_over(self, window: Window, first: int = 0) -> tuple[int, Window] | None:
        """The longest sole window around this one, among the tiers from `first` on."""
        for tier in reversed(range(first, len(self._tiers))):
            until = self._workspace.ledger.tiers.get(tier_name(self._tiers[tier]))
            if (
                until is not None
                and window.start < until
                and self.state(over := self.window_over(tier, window))
            ):
                return tier, over
        return None

    def files_below(self, tier: int) -> dict[str, tuple[int, int]]:
        """Those of the layer that a tier is made of, with the ranges in which their windows start."""
        if not tier:
            return {name: said.starts for name, said in self._workspace.of_kind(GATHERED).items()}
        finer, coarser = self._tiers[tier - 1].length, self._tiers[tier].length
        files = self._workspace.of_kind(TIER).items()
        return {name: said.starts for name, said in files if finer <= said.length < coarser}

    def rebuild(self, changed: Iterable[tuple[int, Window]]) -> None:
        """Makes the longer windows anew, given those that have changed, each with the first tier above it."""
        waiting: dict[int, set[Window]] = defaultdict(set)
        for tier, window in changed:
            waiting[tier].add(window)
        for tier, windows in enumerate(self._tiers):
            due = {self.window_over(tier, window) for window in waiting[tier]}
            due = {window for window in due if not self.sole_over(window, tier)}
            below, files = self.files_below(tier), _by_file(due)
            for name, some in tracked(f"rolling up to {windows}", files.items(), len(files)):
                times = Spans(sorted(some))
                parts = (self._workspace.records(one) for one, starts in below.items() if times.meet(starts))
                self._replace(tier, name, some, chain.from_iterable(parts), None)
            waiting[tier + 1] |= due

    def fold(self, tier: int, window: Window, late: Sequence[Callable[[], Found]], *, alone: bool) -> None:
        """Merges loose records into a sole window.

        Args:
            alone: whether the folder has no other loose record of it, so that their marks can go.
        """
        name = compacted_name(TIER, window)
        own = [found for found in self._workspace.records(name) if window_in(found.row) == window]
        folded = {mark for found in own for mark in folded_into(found.row)}
        marks = [mark_of(read().row) for read in late]
        new = (read() for read, mark in zip(late, marks, strict=True) if mark not in folded)
        if not folded.issuperset(marks):
            self._replace(tier, name, {window}, chain(own, new), folded & set(marks) if alone else folded)

    def make_sole(self, tier: int, windows: Iterable[Window]) -> None:
        for name, some in _by_file(windows).items():
            rows = (found.row for found in self._workspace.records(name))
            self._workspace.write(
                name, (self._as_sole(tier, row) if window_in(row) in some else row for row in rows)
            )

    def _as_sole(self, tier: int, row: Row) -> Row:
        return relabelled(
            row, merged_by=tier_writer(self._tiers[tier], row["merged_by"].split()[1], sole=True)
        )

    def _replace(
        self,
        tier: int,
        name: str,
        windows: Collection[Window],
        parts: Iterable[Found],
        folded: set[int] | None,
    ) -> None:
        """Gives these windows of a file the sums of their parts. With `folded` they are sole."""
        with open_staging(self._notices) as staging:
            for found in parts:
                if (window := self.window_over(tier, window_in(found.row))) in windows:
                    group, view = found.row["group"], view_of(found.row["sources"])
                    staging.put(found, Result(window, ascii((group, view))))
            sums = chain.from_iterable(map(partial(self._sums, tier, staging, folded), staging.results()))
            others = (found.row for found in self._workspace.records(name))
            self._workspace.write(name, chain((row for row in others if window_in(row) not in windows), sums))
        if folded is None:
            self._outcome.rolled_up[str(self._tiers[tier])] += len(windows)

    def _sums(
        self, tier: int, staging: StagingStore, folded: set[int] | None, result: Result
    ) -> Iterator[Row]:
        """Sketches that cannot merge stay apart, and so do the answers to different questions."""
        assert result.window is not None
        before, kin = self._notices.overlaps, defaultdict(list)
        for record in staging.records(result):
            kin[_kin(staging, record)].append(record)
        if self._notices.overlaps > before:
            self.doubtful.add(result.window)
        for key, records in kin.items():
            late = [mark_of(one.labels) for one in records if folded is not None and not is_sole(one.labels)]
            self._outcome.folded += len(late)
            place = Result(result.window, records[0].labels["group"])
            whole = sum_of(staging, records, place, sorted([*(folded or ()), *late]))
            writer = tier_writer(self._tiers[tier], digest((key, whole.sources)), sole=folded is not None)
            yield to_row(replace(whole, merged_by=writer))


def _kin(staging: StagingStore, record: StagedRecord) -> tuple[object, ...]:
    with reading(record.origin):
        header, _ = decode(staging.sketch_bytes(record))
    return header.kind, header.seed, *sorted(set(map(question_key, record.holdings)))


def _by_file(windows: Iterable[Window]) -> dict[str, set[Window]]:
    files = defaultdict(set)
    for window in sorted(windows):
        files[compacted_name(TIER, window)].add(window)
    return files
