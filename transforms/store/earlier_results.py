"""What a merge wrote before. It counts among the merge's inputs, since its own parts may be gone."""

import logging
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from ...sketches.errors import ArgumentError, FormatError, MergeError
from ...sketches.stored import decode
from ...sketches.universal.sketch import UniversalSketch
from ..io.sinks.contents import digest
from ..io.sinks.names import GATHERED
from ..io.storage.record import Row, is_retraction, retraction_of, sources_of, window_of
from ..model.ranges import HEAD, aligned, overlap, split
from ..model.records import WindowSketch
from ..model.windows import Window
from .contents import StagedRecord, question_key, times_in
from .exchanges import is_exchange, moves_on
from .folders import Folder, Need, list_folders
from .locations import Deleted, Found
from .merge_settings import Merge
from .places import read_locations
from .selection import Rollup
from .staging import Result, StagingStore
from .summing import merge_records

_log = logging.getLogger(__name__)


class EarlierResults:
    """The results of a merge's name in its destination, staged beside its inputs."""

    def __init__(self, staging: StagingStore, merge: Merge) -> None:
        self.outdated: list[Row] = []
        """The retractions of those that `merged` has taken into a longer window."""
        self._staging, self._merge = staging, merge
        self._span = staging.span()
        self._is_file = merge.destination.kind == "file"
        self._is_periodic = merge.rollup.each or merge.rollup.window is not None
        self._has_any = False
        self._whole_windows: tuple[object, list[StagedRecord]] = (), []

    def read(self, wanted: Callable[[Window], bool] = lambda _: True) -> None:
        """A single file is started anew unless it has some of the sources or logs at hand."""
        merge, staging, marks = self._merge, self._staging, set[object]()
        for found in self._stored():
            if isinstance(found, Deleted):
                staging.delete(found, earlier=True)
            elif found.row["merged_by"] == merge.name_for(sources_of(found.row)):
                result = self._result_of(record := StagedRecord(0, found.origin, found.row))
                if result and (result.window is None or wanted(result.window)):
                    staging.put(found, result, earlier=True)
                    marks |= _marks(record) if self._is_file else set()
                    self._has_any = True
        parts = (one for each in staging.results() for one in staging.all_records(each) if not one.is_earlier)
        if marks and all(marks.isdisjoint(_marks(part)) for part in parts):
            staging.forget_earlier()

    def merged(self) -> Iterator[WindowSketch]:
        """Every result that is to be written, in order."""
        staging, replaces = self._staging, self._is_periodic and not self._is_file
        can_retract = replaces and self._merge.destination.kind in ("folder", "topic")
        for result in staging.results(retracted=can_retract, earlier=self._is_file or can_retract):
            stored = list(staging.all_records(result)) if self._has_any else []
            if stored and all(one.is_earlier for one in stored):
                retractions = [self._retraction(one) for one in stored if not is_retraction(one.labels)]
                if not self.standing(result):
                    self.outdated += [] if self._is_file else retractions
                    continue
                if not self._is_file:
                    continue
            earlier = self.standing(result)
            # A window that the time range cuts is labelled with the span that is left.
            window = self._merge.selection.clip(result.window) if result.window else self._whole_span()
            if window and (spans := [window_of(one.labels) or window for one in earlier]):
                window = Window(
                    min(window.start, *(s for s, _ in spans)), max(window.end, *(e for _, e in spans))
                )
            yield merge_records(staging, result, window, covered=True)
            if not self._is_file:
                self.outdated += (self._retraction(one) for one in earlier if window_of(one.labels) != window)

    def standing(self, result: Result) -> list[StagedRecord]:
        """Drops the earlier results whose parts have all been corrected, and gives the others."""
        if not self._has_any:
            return []
        records, standing = list(self._staging.all_records(result)), []
        parts = [one for one in records if not one.is_earlier]
        for record in (one for one in records if one.is_earlier):
            sources = {source for part in parts for source in part.sources}
            is_other = self._merge.is_nameless and sources and sources != {*record.sources}
            is_known = all(holding.question for holding in record.holdings)
            siblings = [] if is_known else self._in_files(result.window)
            if is_other or is_retraction(record.labels) or _is_corrected(record, parts, siblings):
                self._staging.drop(record)
            else:
                standing.append(record)
                self._mind_strangers(record, parts)
        return standing

    def _in_files(self, window: Window | None) -> list[StagedRecord]:
        """The parts of every group. A file has all of a window's groups, so one that it lacks is no more."""
        if self._whole_windows[0] != window:
            parts = (one for one in self._staging.in_window(window) if not one.is_earlier)
            self._whole_windows = window, [one for one in parts if not one.origin.startswith("kafka:")]
        return self._whole_windows[1]

    def _retraction(self, record: StagedRecord) -> Row:
        empty = UniversalSketch(seed=decode(self._staging.sketch_bytes(record))[0].seed)
        return retraction_of(record.labels, empty.to_bytes())

    def _mind_strangers(self, earlier: StagedRecord, parts: Sequence[StagedRecord]) -> None:
        """Other input may be meant to add to the earlier, or to take its place."""
        spans = {part[:2] for holding in earlier.holdings for part in holding.parts}
        marks = _marks(earlier)
        if any(part.span in spans for part in parts) and all(marks.isdisjoint(_marks(one)) for one in parts):
            self._staging.notices.tell(
                "strangers",
                earlier.span,
                f"the result for {window_of(earlier.labels) or 'all time'} in {earlier.origin} was made from "
                "other records, and these are added to it; to replace it, delete it and merge again",
            )

    def _whole_span(self) -> Window | None:
        return None if self._merge.rollup.each else self._span

    def _stored(self) -> Iterator[Found | Deleted]:
        merge = self._merge
        place = str(destination := merge.destination)
        try:
            if destination.kind == "folder":
                yield from (found for folder in islice(list_folders(place), 1) for found in self._in(folder))
            elif destination.kind not in ("stdout", "device"):
                yield from read_locations([place], merge.kafka_config)
        except ArgumentError:  # Nothing is stored there yet.
            return
        except FormatError as error:
            if not self._is_file:
                raise
            _log.warning("%s; it is replaced", error)

    def _in(self, folder: Folder) -> Iterator[Found]:
        """`compact` may have gathered them."""
        ending = "" if self._merge.is_nameless else f"-{digest(('merge', self._merge.name))}.avro"
        ours = {
            name: version
            for name, version in folder.names.items()
            if name.endswith(ending) or name.startswith(GATHERED)
        }
        return Folder(folder.path, ours, folder.ledger).read(Need(rollup=Rollup(each=True)))

    def _result_of(self, record: StagedRecord) -> Result | None:
        """The result that continues an earlier one, if any: not one of other windows, or another stretch."""
        rollup, selection, window = self._merge.rollup, self._merge.selection, window_of(record.labels)
        group, is_covered = record.labels["group"], record.labels["coverage"] is not None
        unit = record.holdings[0].unit if record.holdings else None
        is_limited = selection.since is not None or selection.until is not None
        if is_limited and (window is None or (self._is_file and selection.clip(window) != window)):
            return None
        if not selection.has_group(group) or (rollup.merge_groups and group is not None):
            return None
        if not self._is_periodic:
            is_whole = unit == [] or not is_covered or is_retraction(record.labels)
            continues = window == self._span or (
                is_whole and not is_limited and _meet(window, self._span, touching=self._is_file)
            )
            return Result(None, group) if continues else None
        try:
            target = rollup.window_for(window)
        except MergeError:
            return None
        is_stretch = target and (unit == list(target) or is_retraction(record.labels))
        if target == window or (is_stretch and _meet(window, selection.clip(target))):
            return Result(target, group)
        return None


def _meet(one: Window | None, other: Window | None, *, touching: bool = False) -> bool:
    return bool(one and other and (touching or (one.start < other.end and other.start < one.end)))


def _marks(record: StagedRecord) -> set[object]:
    """Its sources and places, and its logs by their beginnings."""
    places = filter(None, (holding.places for holding in record.holdings))
    return {*record.sources, *places, *(log[:HEAD] for holding in record.holdings for log in holding.ranges)}


def _is_corrected(
    earlier: StagedRecord, parts: Sequence[StagedRecord], siblings: Sequence[StagedRecord]
) -> bool:
    """Whether every part of a result is still there, and a user has had some replaced by others.

    Amendments do not show that a window's own sketch is there. With coverage they are retracted only for a
    sketch that contains them, which may have been deleted since. A part without coverage goes without a
    retraction, which its `siblings` of other groups show.
    """
    if earlier.labels["coverage"] is None:
        return bool(parts) and all(is_retraction(part.labels) for part in parts)
    corrected = False
    for holding in earlier.holdings:
        # Parts that were made anew under other settings have another name.
        heads = {log[:HEAD] for log in holding.ranges}
        own = [
            part
            for part in parts
            if holding.source in part.sources
            or (not set(part.sources) <= set(earlier.sources) and not heads.isdisjoint(_marks(part)))
        ]
        if holding.question:
            own = [part for part in own if not part.is_amendment]
        else:
            own += [part for part in siblings if holding.source in part.sources]
            own = [part for part in own if not part.is_amendment or is_retraction(part.labels)]
        finest = [span for part in own for one in part.holdings for span in one.parts]
        starts = {part.span[0] for part in own} | {span.start for span in finest}
        ends = {part.span[1] for part in own} | {span.end for span in finest}
        if not all(span.start in starts and span.end in ends for span in holding.parts):
            return False
        spans = times_in([holding])
        theirs = [one for part in own if overlap(times_in(part.holdings), spans) for one in part.holdings]
        held, *fresh = aligned([split(one.ranges)[1] for one in (holding, *theirs)])
        files = {log for ranges in fresh for log in ranges}
        corrected |= (
            not holding.question
            or is_exchange(held.keys(), held.keys() - files, files - held.keys(), moves_on([holding], theirs))
            or any(is_retraction(part.labels) for part in own)
            or question_key(holding) not in map(question_key, theirs)
        )
    return corrected
