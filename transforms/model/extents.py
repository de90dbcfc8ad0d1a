"""Where a batch's events lie in their input, kept up as batches are added, and made into coverage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...sketches.arrays import Ints
from .coverage import Holding, of_run
from .ranges import Range, partition_log, union, without

Extent = Ints
"""Rows of a log's number, a least and a greatest position, and a count of events.

A topic's positions are offsets. A file's are times, since a worker does not know its split's first line.
A row without events is a gap: offsets from the least up to the greatest that were never read.
"""


def extent_of(
    logs: Ints | int, positions: Ints, order: Ints | None, firsts: Ints
) -> tuple[Extent, list[int]]:
    """The extent of the runs of events that start at `firsts` once in `order`, and each run's rows."""
    if isinstance(logs, int):
        starts, numbers = firsts, np.full(len(firsts), logs)
    else:
        logs = logs if order is None else logs[order]
        changes = np.concatenate(([True], logs[1:] != logs[:-1]))
        changes[firsts] = True
        starts = np.flatnonzero(changes)
        numbers = logs[starts]
    positions = positions if order is None else positions[order]
    ends = (ufunc.reduceat(positions, starts) for ufunc in (np.minimum, np.maximum))
    extent = np.column_stack((numbers, *ends, np.diff(starts, append=len(positions))))
    return extent, [*np.searchsorted(starts, firsts).tolist(), len(starts)]


def with_gaps(extent: Extent, gaps: Mapping[int, Sequence[Range]]) -> Extent:
    rows = [(log, *gap, 0) for log in set(extent[:, 0].tolist()) for gap in gaps.get(log, ())]
    return np.concatenate((extent, rows)) if rows else extent


def folded(extents: Sequence[Extent]) -> Extent:
    """One row for each log, and then each gap once."""
    rows = np.concatenate(extents)
    if len(rows) == 1 or (rows[1:, 0] > rows[:-1, 0]).all():
        return rows
    if (is_gap := rows[:, 3] == 0).any() and not is_gap.all():
        return np.concatenate((folded([rows[~is_gap]]), np.unique(rows[is_gap], axis=0)))
    logs, least, greatest, counts = rows[rows[:, 0].argsort()].T
    starts = np.flatnonzero(np.concatenate(([True], logs[1:] != logs[:-1])))
    reduced = (
        ufunc.reduceat(column, starts)
        for ufunc, column in ((np.minimum, least), (np.maximum, greatest), (np.add, counts))
    )
    return np.column_stack((logs[starts], *reduced))


class Doubts(NamedTuple):
    """How an earlier release may have stored a run's events so that no former name leads to them."""

    is_renamed: bool = False
    """Whether it may have read the first event otherwise, and so have used any name."""
    misplaced: tuple[str, int] | None = None
    """The name and the first event's time, if it would have put the events in other windows."""


NO_DOUBTS = Doubts()


@dataclass(frozen=True)
class Provenance:
    """What all of a run's sketches of one view say of their origin."""

    holding: Holding
    """That of a sketch without events."""
    files: Sequence[bytes] | None = None
    """The files' fingerprints, by number. None for topics."""
    former: Sequence[str] = ()
    """Source names under which an earlier release may have stored the same events."""
    beginnings: Sequence[int] = ()
    """The time of each file's first event."""
    doubts: Doubts = NO_DOUBTS

    def coverage(self, extents: Sequence[Extent]) -> bytes:
        rows = folded(extents).tolist() if extents else []
        if self.files is None:
            ranges = {partition_log(log): [(first, last + 1)] for log, first, last, count in rows if count}
            gaps = [{partition_log(log): [(first, stop)]} for log, first, stop, count in rows if not count]
            return of_run(self.holding, without(ranges, union(gaps)) if gaps else ranges)
        times = (min(row[1] for row in rows), max(row[2] for row in rows)) if rows else None
        ranges = {self.files[log]: [(0, count)] for log, _, _, count in rows}
        late = bool(rows) and all(greatest < self.beginnings[log] for log, _, greatest, _ in rows)
        return of_run(replace(self.holding, late=late), ranges, times)
