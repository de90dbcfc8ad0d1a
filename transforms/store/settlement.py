"""One window of a run, settled with what is stored of it.

A result that contains all the stored sketches that it meets takes their place. Otherwise they stay, and the
records that they lack are read again and added. So a destination's sketches are disjoint, and only grow.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from ...sketches.errors import MergeError
from ...sketches.sketch import Sketch
from ...sketches.stored import from_bytes
from ..io.storage.record import Row, identity_of, records_in, relabelled, retraction_of, to_row
from ..model.amendments import LateRange
from ..model.coverage import of_run
from ..model.events import Events
from ..model.ranges import Range, Ranges, aligned, coarsened, overlap, union, without
from ..model.records import WindowSketch
from ..model.windows import Window
from .catalog import Catalog
from .contents import StagedRecord
from .counting import fullest
from .exchanges import times_of
from .locations import reading
from .replay import Replay
from .rivals import rivals_among


@dataclass
class _Cell:
    """One group's sketches that count, and what is still to be added to them."""

    kept: list[StagedRecord] = field(default_factory=list)
    outdated: list[StagedRecord] = field(default_factory=list)
    wanted: list[Ranges] = field(default_factory=list)
    lacking: list[StagedRecord] = field(default_factory=list)
    """The run's records that could not be stored as they are."""


@dataclass
class _Addition:
    """The events that a group's stored sketches lack."""

    sketch: Sketch
    ranges: Ranges


class Settlement:
    """What is to be written and retracted of one window.

    Args:
        stored: all its records, with the retractions and those of other histories.
    """

    def __init__(
        self,
        window: Window | None,
        replay: Replay,
        new_sketch: Callable[[], Sketch],
        catalog: Catalog,
        stored: Sequence[StagedRecord],
    ) -> None:
        self.doubt = ""
        self.unsure: list[StagedRecord] = []
        """The run's amendments that a sketch without coverage may hold already, and that are left out."""
        self._window, self._replay, self._new_sketch, self._catalog = window, replay, new_sketch, catalog
        self._stored = {identity_of(record.labels): record for record in stored}
        self._cells: dict[str | None, _Cell] = defaultdict(_Cell)
        self._ranges: dict[StagedRecord, Ranges] = {}
        self._writes: dict[bytes, Row] = {}
        self._dropped: list[StagedRecord] = []
        self._kin: set[tuple[str, ...]] = set()
        """The sources that have sketches of the run's own input."""
        self._is_whole = False

    def settle(
        self, ours: Sequence[StagedRecord], new: Sequence[StagedRecord], fixed: Sequence[StagedRecord]
    ) -> None:
        """`fixed` is what a tier has of a window that has expired. It can be neither replaced nor split."""
        if fixed and self._replay.would_replace(self._window, fixed, new):
            self.doubt = "this run has other records in its place: it has expired into a longer window"
            return
        fixed = fixed if self._replay.has_offsets else ()
        held = {one: self._held_by(one) for one in fixed}
        ours = [one for one in ours if not any(_covers(*pair, one) for pair in held.items())]
        found, self._is_whole, self.doubt = self._replay.judge(self._window, ours, new)
        self._dropped += (outdated := dict.fromkeys(found))
        kept = [record for record in ours if record not in outdated]
        sets = [*map(self._held_by, [*kept, *new]), *map(self._replay.wanted_for, outdated)]
        self._ranges = dict(zip([*kept, *new, *outdated], aligned(sets), strict=True))
        self._kin = {one.sources for one in kept if self._replay.reads_any(one.holdings[0].ranges)}
        self._ranges |= held
        regrouped: list[Ranges] = []
        for record in kept:
            self._cells[record.labels["group"]].kept.append(record)
        for record in outdated:
            cell, question = self._cells[record.labels["group"]], record.holdings[0].question
            cell.outdated.append(record)
            is_regrouped = question and question.get("by") != (self._replay.holding.question or {}).get("by")
            (regrouped if is_regrouped else cell.wanted).append(self._ranges[record])
        for group in {record.labels["group"] for record in new}:
            self._drop_leftovers(self._cells[group])
        for record in fixed:
            self._cells[record.labels["group"]].kept.append(record)
        for record in sorted(new, key=lambda record: record.is_amendment):
            self._place(record, self._cells[record.labels["group"]])
        additions = self._read_again(union(regrouped))
        for group in {*additions, *(group for group, cell in self._cells.items() if cell.lacking)}:
            self._add(group, additions.get(group))
            self._mind_fixed(self._cells[group], additions.get(group))

    def writes(self) -> Iterator[Row]:
        for identity, row in self._writes.items():
            if before := self._stored.get(identity):
                # Only a final record supersedes one that is final, or fuller.
                if not row["final"] and (before.labels["final"] or before.records > records_in(row)):
                    row = relabelled(row, final=True)
                if self._catalog.is_stored(before, row):
                    continue
            yield row

    def retractions(self) -> list[Row]:
        gone = [record for record in self._dropped if identity_of(record.labels) not in self._writes]
        empty = self._new_sketch().to_bytes() if gone else b""
        return [retraction_of(record.labels, empty) for record in gone]

    def _held_by(self, record: StagedRecord) -> Ranges:
        holding = record.holdings[0]
        return holding.ranges if holding.question else self._replay.presumed(record)[0]

    def _drop_leftovers(self, cell: _Cell) -> None:
        """A crash before a retraction, or two jobs at once, can leave sketches that overlap."""
        if len(cell.kept) < 2 or not (rivals := rivals_among(cell.kept)):
            return
        chosen = fullest([record for record in cell.kept if record in rivals], rivals, by_age=False)
        for record in [record for record in cell.kept if record in rivals and record not in chosen]:
            ranges = self._ranges[record]
            is_held = ranges and not without(
                ranges, union(self._ranges[one] for one in rivals[record] & chosen)
            )
            if is_held or (record.is_amendment and self._replay.reads_all(ranges)):
                cell.kept.remove(record)
                cell.wanted.append(ranges)
                self._dropped.append(record)

    def _place(self, record: StagedRecord, cell: _Cell) -> None:
        ranges, row = self._ranges[record], record.labels
        met = [one for one in cell.kept if self._meet(record, one)]
        events = sum(one.labels["events"] for one in met)
        if row["events"] < events or any(
            not self._is_alike(one) or without(self._ranges[one], ranges) for one in met
        ):
            cell.lacking.append(record)
            cell.wanted.append(ranges)
            self._mind(record, met)
            return
        if record.is_amendment and met and row["events"] == events:
            return
        if not record.is_amendment:
            names = [
                one.sources for one in (*met, *cell.outdated) if self._is_alike(one) and not one.is_amendment
            ]
            if names and record.sources not in names:  # Under the other's name it replaces that at a stroke.
                row = relabelled(row, sources=list(names[0]))
            if not self._is_whole and met:
                row = _with_counts(row, [one.labels for one in met])
        self._dropped += met
        self._writes[identity_of(row)] = row
        cell.kept = [*(one for one in cell.kept if one not in met), placed := StagedRecord(0, "", row)]
        self._ranges[placed] = ranges

    def _meet(self, new: StagedRecord, stored: StagedRecord) -> bool:
        """Whether two of one group cannot both be stored as they are. Counts of rejects have no ranges."""
        if new.labels["sources"] == stored.labels["sources"]:
            return True
        if self._ranges[new] and self._ranges[stored]:
            return overlap(self._ranges[new], self._ranges[stored])
        is_windowed_kin = stored.sources in self._kin and (self._window or not self._replay.can_resume)
        return bool(is_windowed_kin) and not (new.is_amendment or stored.is_amendment)

    def _mind(self, record: StagedRecord, met: Sequence[StagedRecord]) -> None:
        """Notes the doubt about a record of the run that stored ones of another kind stand in the way of."""
        sure, unsure = [], []
        for one in met:
            if one.holdings[0].question or self._replay.presumed(one)[1]:
                sure.append(self._ranges[one])
            else:
                unsure.append(one)
            is_other = one.holdings[0].question not in (None, self._replay.holding.question)
            if is_other and overlap(self._ranges[one], self._ranges[record]):
                self.doubt = "it was made under other settings, and this run does not read all its records"
        if not unsure or not without(self._ranges[record], union(sure)):
            return
        more = record.labels["events"] - sum(one.labels["events"] for one in unsure)
        if record.is_amendment:
            self.unsure.append(record)
        if record.is_amendment or more > 0 or (more < 0 and record.labels["final"]):
            self.doubt = (
                "this run has other records for it, which are left out: it was made by an earlier release, "
                "and does not say which it holds"
            )

    def _mind_fixed(self, cell: _Cell, addition: _Addition | None) -> None:
        """A tier's ranges are those of all its windows, so they may claim a record that it lacks."""
        fixed = [one for one in cell.kept if one.is_rollup and one.holdings[0].question]
        added = addition or _Addition(self._new_sketch(), {})
        late = coarsened(
            union([added.ranges, *(self._ranges[one] for one in fixed if one.holdings[0].late)]), 1
        )
        events = added.sketch.events + sum(one.labels["events"] for one in fixed)
        for record in cell.lacking if fixed else ():
            if record.labels["events"] > events or (
                record.is_amendment and without(self._ranges[record], late)
            ):
                self.doubt = "this run may have other records for it: it has expired into a longer window"

    def _read_again(self, for_all: Ranges) -> dict[str | None, _Addition]:
        """What is wanted and not held. `for_all` is wanted of every group."""
        missing, additions = {}, {}
        for group, cell in self._cells.items():
            held = union(self._ranges[record] for record in cell.kept)
            missing[group] = without(union([for_all, *cell.wanted]), held)
            if len(cell.lacking) == 1 and missing[group] and missing[group] == self._ranges[cell.lacking[0]]:
                sketch = from_bytes(cell.lacking[0].labels["sketch"])
                additions[group] = _Addition(sketch, missing.pop(group))
                missing[group] = {}
        if not (ranges := union([for_all, *missing.values()])):
            return additions
        if self._new_sketch().passes > 1:
            self.doubt = (
                "this run has other records for it, which are left out: a two-pass sample cannot be amended"
            )
            return {}
        found: dict[str | None, dict[tuple[bytes, int], Range]] = defaultdict(dict)
        for log, group, events in self._replay.read(self._window, ranges):
            if len(events := _within(events, missing.get(group, for_all).get(log, ()), log, found[group])):
                if group not in additions:
                    additions[group] = _Addition(self._new_sketch(), {})
                additions[group].sketch.update(events.keys, events.values)
        for group, own in found.items():
            if own:
                additions[group].ranges = union({log: [span]} for (log, _), span in own.items())
        return additions

    def _add(self, group: str | None, addition: _Addition | None) -> None:
        """Merges an addition into the group's own sketch, or else stores it beside that."""
        cell, source = self._cells[group], self._replay.holding.source
        result = next((one.labels for one in cell.lacking if not one.is_amendment), None)
        owns = sorted(
            (one for one in cell.kept if not one.is_amendment), key=lambda one: one.sources != (source,)
        )
        own = next(filter(self._is_alike, owns), None)
        if own and (result or not cell.lacking) and (row := self._grown(own, addition, result)):
            self._writes[identity_of(row)] = row
        elif addition:
            coverage = of_run(self._replay.holding, addition.ranges)
            record = WindowSketch(addition.sketch, self._window, group, (source,), coverage=coverage)
            if result is None or any(one.sources == (source,) for one in owns):
                record = replace(record, sources=(self._amendment_name(cell),))
            else:
                record = replace(
                    record, final=result["final"], rejected=result["rejected"], late=result["late"]
                )
            row = to_row(record)
            self._writes[identity_of(row)] = row

    def _grown(self, own: StagedRecord, addition: _Addition | None, result: Row | None) -> Row | None:
        """None if the two cannot be merged."""
        row = own.labels if "sketch" in own.labels else self._catalog.row(own)
        if result:
            row = relabelled(_with_counts(row, [result]), final=row["final"] or result["final"])
        if addition is None:
            return row
        with reading(own.origin):
            sketch = from_bytes(row["sketch"])
        try:
            sketch.merge(addition.sketch)
        except MergeError:
            return None
        times = times_of([one.holdings[0] for one in (own, *self._cells[row["group"]].lacking)])
        ranges = union([self._ranges[own], addition.ranges])
        coverage = of_run(self._replay.holding, ranges, times)
        return relabelled(row, events=sketch.events, sketch=sketch.to_bytes(), coverage=coverage)

    def _amendment_name(self, cell: _Cell) -> str:
        if late := next((one for one in cell.lacking if one.is_amendment), None):
            return str(late.labels["sources"][0])
        names = (
            LateRange(serial, "-", 0, 0, 0).name(self._replay.holding.source)
            for serial in count(time.time_ns() // 1_000_000)
        )
        taken = {one.labels["sources"][0] for one in self._stored.values()}
        return next(name for name in names if name not in taken)

    def _is_alike(self, record: StagedRecord) -> bool:
        return not record.is_rollup and record.holdings[0].question == self._replay.holding.question


def _covers(fixed: StagedRecord, ranges: Ranges, record: StagedRecord) -> bool:
    """Whether a tier has taken in a loose record, whose file is still there."""
    return fixed.labels["group"] == record.labels["group"] and overlap(ranges, record.holdings[0].ranges)


def _with_counts(row: Row, others: Sequence[Row]) -> Row:
    """Rejects have no coverage, so of two readings of a window the greater count stands."""
    return relabelled(
        row, **{name: max(one[name] for one in (row, *others)) for name in ("rejected", "late")}
    )


def _within(
    events: Events, ranges: Sequence[Range], log: bytes, found: dict[tuple[bytes, int], Range]
) -> Events:
    """The events in these ranges. `found` keeps the first and the last of them in each."""
    rows = [np.arange(0)]
    for number, (first, stop) in enumerate(
        np.searchsorted(events.positions, ranges).tolist() if ranges else ()
    ):
        if first < stop:
            start = found.get((log, number), (int(events.positions[first]),))[0]
            found[log, number] = start, int(events.positions[stop - 1]) + 1
            rows.append(np.arange(first, stop))
    return events.take(np.concatenate(rows))
