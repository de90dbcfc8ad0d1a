"""Events of many groups or windows that are not yet split, so that they cost one call and not one each."""

import marshal
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain, compress, pairwise
from typing import TypeVar

import numpy as np

from ...sketches.arrays import Bools, Ints
from ...sketches.keys import Keys
from .batches import Batch, Groups, Span, batches_of, groups_of, runs_of, slices_of, windows_over
from .events import Events
from .extents import Extent, extent_of
from .windows import Window, Windows

_OWN_BYTES = 2000
_Column = TypeVar("_Column", bound=Ints | int | None)


@dataclass(frozen=True, slots=True, kw_only=True)
class Pool(Batch):
    """A batch that stands for those into which it splits. Only a chunk carries one.

    Its events lie in `windows`, or without those all in its `window`.
    """

    events: Events
    groups: Groups
    windows: Windows | None = None
    logs: Ints | int | None = None
    """The number of the partition or file of each event, or of all. None if nothing asks where they lie."""
    written: int | None = None
    """The windows that end by then do not get its events."""
    origins: Sequence[tuple[int, tuple[Span, ...]]] = ()
    """For each stretch of its events, their number and the spans in which they lie."""

    @classmethod
    def of(cls, events: Events, windows: Windows | None, logs: Ints | int | None) -> "Pool":
        groups, events = groups_of(events), replace(events, groups=None, ordinals=None)
        return cls(events.keys, events.values, events=events, groups=groups, windows=windows, logs=logs)

    @classmethod
    def concat(cls, pools: Sequence["Pool"], window: Window | None) -> "Pool":
        """The events of one or more pools, as those of one window."""
        if len(pools) == 1:
            return replace(pools[0], window=window)
        names = list(dict.fromkeys(chain.from_iterable(pool.groups.names for pool in pools)))
        codes: Ints | int = 0
        if len(names) > 1:
            code_of = {name: code for code, name in enumerate(names)}.__getitem__
            recoded = (np.array([*map(code_of, pool.groups.names)])[pool.groups.codes] for pool in pools)
            codes = _joined(recoded, pools)
        logs = [pool.logs for pool in pools if pool.logs is not None]
        events = Events.concat([pool.events for pool in pools])
        return _within(window, events, Groups(names, codes), _joined(logs, pools) if logs else None)

    @classmethod
    def decode(cls, encoded: bytes) -> "Pool":
        window, data, lengths, values, names, codes, logs, positions = marshal.loads(encoded)
        offsets = np.zeros(1 + len(lengths) // 4, np.int64)
        np.frombuffer(lengths, np.uint32).cumsum(out=offsets[1:])
        keys = Keys.of_offsets(np.frombuffer(data, np.uint8), offsets)
        values = None if values is None else np.frombuffer(bytearray(values))
        codes, logs, positions = (
            np.frombuffer(bytearray(one), np.int64) if isinstance(one, bytes) else one
            for one in (codes, logs, positions)
        )
        return _within(
            Window(*window), Events(keys, values, None, None, positions), Groups(names, codes), logs
        )

    def encode(self) -> bytes:
        """One window's pool, for this process to read again. There may be millions, and pickle is slower."""
        keys, (names, codes) = self.keys.packed(), self.groups
        lengths, window = keys.lengths.astype(np.uint32), tuple(self.window or ())
        fields = window, keys.data, lengths, self.values, names, codes, self.logs, self.events.positions
        return marshal.dumps([one.tobytes() if isinstance(one, np.ndarray) else one for one in fields])

    @property
    def codes(self) -> Ints:
        """The index of each event's group among the names."""
        codes = self.groups.codes
        return np.full(len(self), codes) if isinstance(codes, int) else codes

    @property
    def nbytes(self) -> int:
        return _OWN_BYTES + self.keys.nbytes + 32 * len(self) + 80 * len(self.groups.names)

    def packed(self) -> "Pool":
        """A copy of one window's pool that holds on to no larger buffer."""
        keys, (names, codes) = Keys.concat([self.keys]), self.groups
        events = Events(keys, copy(self.values), None, None, self.events.positions.copy())
        return _within(self.window, events, Groups(names, copy(codes)), copy(self.logs))

    def only(self, chosen: Bools) -> "Pool":
        """Of one window's pool, the groups that are chosen among its `names`."""
        if chosen.all():
            return self
        names, rows = list(compress(self.groups.names, chosen)), chosen[self.codes].nonzero()[0]
        groups = Groups(names, (chosen.cumsum() - 1)[self.codes[rows]])
        return _within(self.window, self.events.take(rows), groups, _taken(self.logs, rows))

    def extents(self) -> list[Extent]:
        """That of each group, with one row for each log. There are none without `logs`."""
        if (logs := self.logs) is None:
            return []
        numbers: Ints | int = 0
        if not isinstance(logs, int):  # They come in long runs.
            starts = np.append(0, np.flatnonzero(logs[1:] != logs[:-1]) + 1)
            numbers = np.unique(logs[starts], return_inverse=True)[1].repeat(
                np.diff(starts, append=len(logs))
            )
        order, firsts = runs_of(codes := self.codes, numbers)
        extent, _ = extent_of(logs, self.events.positions, order, firsts)
        cuts = np.bincount(codes[firsts if order is None else order[firsts]]).cumsum().tolist()
        return [extent[first:stop] for first, stop in pairwise([0, *cuts])]

    def split(self) -> Iterator[Batch]:
        """One batch for each window and group. The first of each window has the spans."""
        spanned = set()
        times = self._times_of_origins() if self.origins else []
        for batch in batches_of(self.events, self.windows or self.window, self.logs, self.groups):
            if not self.reaches(window := batch.window):
                continue
            if self.origins and window not in spanned:
                spanned.add(window)
                inside = (
                    not window or (last >= window.start and first < window.end) for first, last in times
                )
                spans = chain.from_iterable(spans for _, spans in compress(self.origins, inside))
                yield replace(batch, spans=tuple(spans))
            else:
                yield batch

    def reaches(self, window: Window | None) -> bool:
        return window is None or self.written is None or window.end > self.written

    def by_window(self) -> Iterator["Pool"]:
        """A pool for each window that has events."""
        if self.windows is None:
            yield self
        else:
            yield from (pool for pool in self._cut(self.windows) if self.reaches(pool.window))

    def by_slice(self) -> Iterator["Pool"]:
        """A pool for each slice that has events, with that slice as its `window`."""
        windows = self.windows
        return self._cut(Windows(windows.slide) if windows.slide else windows) if windows else iter([self])

    def _cut(self, windows: Windows) -> Iterator["Pool"]:
        slices = slices_of(self.events, windows)
        order, firsts = runs_of(0, slices)
        events, (names, codes), logs = replace(self.events, times=None), self.groups, self.logs
        if order is not None:
            events, codes, logs = events.take(order), _taken(codes, order), _taken(logs, order)
        heads = firsts if order is None else order[firsts]
        numbers = [slices] if isinstance(slices, int) else slices[heads].tolist()
        cuts = [*firsts.tolist(), len(self)]
        for window, first, last in windows_over([None] * len(numbers), numbers, windows):
            rows = slice(cuts[first], cuts[last + 1])
            groups = Groups(names, codes) if len(numbers) == 1 else _present(names, _taken(codes, rows))
            yield _within(window, events.take(rows), groups, _taken(logs, rows))

    def _times_of_origins(self) -> list[tuple[int, int]]:
        if (times := self.events.times) is None:
            return [(0, 0)] * len(self.origins)
        firsts = np.cumsum([0, *(rows for rows, _ in self.origins[:-1])])
        least, greatest = (ufunc.reduceat(times, firsts).tolist() for ufunc in (np.minimum, np.maximum))
        return list(zip(least, greatest, strict=True))


def split(batches: Iterable[Batch]) -> Iterator[Batch]:
    """With the batches of each pool in its place."""
    for batch in batches:
        yield from batch.split() if isinstance(batch, Pool) else (batch,)


def _within(window: Window | None, events: Events, groups: Groups, logs: Ints | int | None) -> Pool:
    return Pool(events.keys, events.values, window, events=events, groups=groups, logs=logs)


def _taken(column: _Column, rows: Ints | slice) -> _Column:
    return column[rows] if isinstance(column, np.ndarray) else column  # type: ignore[return-value]


def _joined(columns: Iterable[Ints | int], pools: Sequence[Pool]) -> Ints:
    pairs = zip(columns, pools, strict=True)
    return np.concatenate([own if np.ndim(own) else np.full(len(pool), own) for own, pool in pairs])


def _present(names: list[str | None], codes: Ints | int) -> Groups:
    """Without the names that no row has."""
    if isinstance(codes, int):
        return Groups(names, codes)
    if len(names) > 16 * len(codes):
        found, codes = np.unique(codes, return_inverse=True)
    else:
        is_found = np.bincount(codes) > 0
        found, codes = is_found.nonzero()[0], (is_found.cumsum() - 1)[codes]
    return Groups([names[code] for code in found.tolist()], codes)
