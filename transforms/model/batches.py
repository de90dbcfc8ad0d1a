"""Events as Beam carries them: in columns, already split by window and group."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...sketches.arrays import Floats, Ints
from ...sketches.key_table import distinct_keys
from ...sketches.keys import Keys
from ...sketches.sketch import whole_number
from .errors import LimitError
from .events import Events
from .extents import Extent, extent_of
from .groups import group_name
from .windows import Window, Windows

Span = tuple[str, int, int, int] | tuple[str, int, int, int, int, int]
"""A topic, a partition, a first offset and the offset after the last.

That of one message whose records count only in part also has the earliest and the latest time that do.
"""

_NO_KEYS = Keys.of_bytes([])
_SMALL_BATCH = 4096
OPEN_WINDOWS = 250_000


@dataclass(frozen=True, slots=True)
class Batch:
    """Events of one window and group. It is one Beam element, so Beam's cost per element is paid once.

    Only its length, `window` and `group` are public.
    """

    keys: Keys
    values: Floats | None = None
    """None when every value is 1."""
    window: Window | None = None
    group: str | None = None
    rejected: int = 0
    """Records turned away while this window was being read."""
    late: int = 0
    spans: tuple[Span, ...] = ()
    """Where in Kafka a second pass finds the window's events again."""
    times: tuple[int, int] | None = None
    """The earliest and the latest of the events' times, if they have any."""
    extent: Extent | None = None
    """Where in the input they lie, if the source says."""

    def __len__(self) -> int:
        return len(self.keys)


def counts_only(window: Window | None, rejected: int = 0, late: int = 0) -> Batch:
    """A batch without events, which carries these counts to the window's sketch."""
    return Batch(_NO_KEYS, None, window, None, rejected, late)


@dataclass(frozen=True, slots=True)
class Limits:
    """The number of sketches that a job may hold, since each takes memory."""

    max_groups: int = 100_000
    """The most groups in one window."""
    max_open_windows: int | None = None
    """The most windows open at once, counting each group's apart. On files, all are open until the end.

    By default `OPEN_WINDOWS`, unless they can wait on disk.
    """

    def __post_init__(self) -> None:
        whole_number("max_groups", self.max_groups, 1, 2**31)
        if self.max_open_windows is not None:
            whole_number("max_open_windows", self.max_open_windows, 1, 2**31)

    def check_groups(self, groups: int, window: Window | None) -> None:
        if groups > self.max_groups:
            place = f"the window {window}" if window else "the input"
            raise LimitError(
                f"{place} has more than {self.max_groups:,} groups: "
                "choose a `by` field with fewer values, or raise `max_groups`"
            )

    def check_open(self, windows: int) -> None:
        if windows > (most := self.max_open_windows or OPEN_WINDOWS):
            raise LimitError(
                f"more than {most:,} windows are open, counting each group's apart: "
                "choose a longer `window` or fewer groups, or raise `max_open_windows`"
            )


class OpenWindows:
    """A tracker of the open windows and their groups, which it holds to the limits."""

    def __init__(self) -> None:
        self.groups: dict[Window | None, set[str | None]] = {}
        self.count = 0

    def add(self, window: Window | None, groups: Iterable[str | None], limits: Limits) -> None:
        known = self.groups.setdefault(window, set())
        before = len(known)
        known.update(groups)
        self.count += len(known) - before
        limits.check_groups(len(known) - (None in known), window)

    def open_at(self, time: int) -> Iterator[tuple[Window | None, set[str | None]]]:
        return (entry for entry in self.groups.items() if entry[0] is None or entry[0].end > time)

    def check(self, watermark: int, limits: Limits) -> None:
        """Those that the watermark is about to close do not count."""
        if self.count > (limits.max_open_windows or OPEN_WINDOWS):
            limits.check_open(sum(len(groups) for _, groups in self.open_at(watermark)))

    def pop(self, window: Window | None) -> set[str | None]:
        self.count -= len(groups := self.groups.pop(window))
        return groups

    def close(self, time: int) -> None:
        self.groups = dict(self.open_at(time))
        self.count = sum(map(len, self.groups.values()))


def join_spans(spans: Iterable[Span]) -> tuple[Span, ...]:
    """The same offsets in as few spans as possible. Gaps stay, since they hold late records."""
    joined: list[Span] = []
    for span in sorted(set(spans)):
        topic, partition, start, end = span[:4]
        plain = joined and len(span) == len(joined[-1]) == 4
        if plain and joined[-1][:2] == (topic, partition) and start <= joined[-1][3]:
            joined[-1] = (topic, partition, joined[-1][2], max(end, joined[-1][3]))
        elif not (joined and len(joined[-1]) == 4 and joined[-1][:2] == span[:2] and end <= joined[-1][3]):
            joined.append(span)
    return tuple(joined)


class Groups(NamedTuple):
    """The groups of some events: the names that occur, and the index of each event's name, or of all."""

    names: list[str | None]
    codes: Ints | int


def batches_of(
    events: Events,
    windows: Windows | Window | None,
    logs: Ints | int | None = None,
    groups: Groups | None = None,
) -> Iterator[Batch]:
    """One batch for each window and group that has events. With sliding windows an event is in several.

    The batches share one buffer of keys.

    Args:
        windows: or the one window of all the events.
        logs: numbers the partition of each event, or of all.
        groups: stands in for the events' own column.
    """
    if not len(events):
        return
    names, codes = groups or groups_of(events)
    slices = slices_of(events, windows) if isinstance(windows, Windows) else 0
    order, firsts = runs_of(codes, slices)
    keys, values, times = events.keys, events.values, events.times
    if order is not None:
        keys, values = keys.take(order), None if values is None else values[order]
        times = None if times is None else times[order]
    if times is not None:
        earliest, latest = (ufunc.reduceat(times, firsts).tolist() for ufunc in (np.minimum, np.maximum))
    if len(events) < _SMALL_BATCH * len(firsts):
        keys = keys.packed()  # so that whoever keeps a batch copies it as one slice
    heads = firsts if order is None else order[firsts]
    named = [names[code] for code in _at(codes, heads)]
    cuts = [*firsts.tolist(), len(events)]
    if logs is not None:
        extent, places = extent_of(logs, events.positions, order, firsts)
    for window, first, last in windows_over(named, _at(slices, heads), windows):
        rows = slice(cuts[first], cuts[last + 1])
        some = Keys.trusted(keys.data, keys.starts[rows], keys.ends[rows])
        weights = None if values is None else values[rows]
        span = None if times is None else (earliest[first], latest[last])
        own = None if logs is None else extent[places[first] : places[last + 1]]
        yield Batch(some, weights, window, named[first], times=span, extent=own)


def by_group(events: Events) -> Iterator[tuple[str | None, Events]]:
    """Each group's events, in the order read."""
    if len(events):
        names, codes = groups_of(events)
        order, firsts = runs_of(codes, 0)
        ordered = events if order is None else events.take(order)
        heads = _at(codes, firsts if order is None else order[firsts])
        for code, (first, stop) in zip(heads, pairwise([*firsts.tolist(), len(events)]), strict=True):
            yield names[code], ordered.take(slice(first, stop))


# Below, a column that is the same in every row is a plain int, which spares the common case all sorting.


def groups_of(events: Events) -> Groups:
    if events.groups is None:
        return Groups([None], 0)
    first_rows, codes = distinct_keys(events.groups)
    names = map(group_name, events.groups.take(first_rows).as_bytes())
    return Groups(list(names), codes if len(first_rows) > 1 else 0)


def slices_of(events: Events, windows: Windows) -> Ints | int:
    assert events.times is not None
    first, last = windows.slice_of(int(events.times.min())), windows.slice_of(int(events.times.max()))
    return first if first == last else windows.slices_of(events.times)


def _at(column: Ints | int, rows: Ints) -> list[int]:
    return [column] * len(rows) if isinstance(column, int) else list(column[rows].tolist())


def runs_of(codes: Ints | int, slices: Ints | int) -> tuple[Ints | None, Ints]:
    """The order by group and then slice (None if the rows are in it), and where each run of equals starts."""
    if isinstance(slices, int):
        if isinstance(codes, int):
            return None, np.zeros(1, np.int64)
        cells = codes
    else:
        cells = slices - slices.min()
        if not isinstance(codes, int):
            if cells.max() >= 2**31:  # times centuries apart: number the slices, lest the product overflow
                cells = np.unique(cells, return_inverse=True)[1]
            cells += codes * (cells.max() + 1)
    order = None
    if (cells[1:] < cells[:-1]).any():
        # NumPy sorts integers of up to 16 bits by radix, in linear time.
        cells = cells.astype(np.min_scalar_type(cells.max()))
        order = cells.argsort(kind="stable")
        cells = cells[order]
    return order, np.flatnonzero(np.concatenate(([True], cells[1:] != cells[:-1])))


def windows_over(
    groups: list[str | None], slices: list[int], windows: Windows | Window | None
) -> Iterator[tuple[Window | None, int, int]]:
    """Each group's windows, with the first and the last run that each covers."""
    if not isinstance(windows, Windows):
        yield from ((windows, run, run) for run in range(len(groups)))
        return
    overlap, last = windows.overlap, 0
    for run, (group, number) in enumerate(zip(groups, slices, strict=True)):
        earliest = number - overlap + 1
        if run and groups[run - 1] is group:
            earliest = max(earliest, slices[run - 1] + 1)
        last = max(last, run)
        for start in range(earliest, number + 1):
            while last + 1 < len(slices) and groups[last + 1] is group and slices[last + 1] < start + overlap:
                last += 1
            yield windows.window(start), run, last
