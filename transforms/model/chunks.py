"""What a source gives at one go, and how the pieces of a file become that."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sketches.key_table import distinct_keys
from .amendments import Amendment
from .batches import Batch, counts_only
from .events import Decoded, Events, Reject, Tally
from .pools import Pool, split
from .windows import Windows

_ROWS_A_BATCH = 512  # from here on, what Python spends on a batch is small beside its events
_MOST_ROWS = 1 << 20
_MOST_BYTES = 48 << 20


@dataclass(frozen=True, slots=True)
class _Split:
    """Batches among which are pools, as the batches that they stand for."""

    unsplit: Iterable[Batch]

    def __iter__(self) -> Iterator[Batch]:
        return split(self.unsplit)


@dataclass(frozen=True, slots=True)
class Chunk:
    """All that a source read at one go, such as a poll or a piece of a file. It is one Beam element."""

    batches: Iterable[Batch] = ()
    """Some may have no events, and only count the records that were turned away in their window.

    A pool that is given among them is split each time that they are read.
    """
    rejects: Sequence[Reject] = ()
    tally: Tally = Tally()  # noqa: RUF009 (frozen)
    watermark: int | None = None
    """An unbounded source's watermark after it."""
    cutoff: int | None = None
    """Set when a topic's reader ends here: the windows that end later than this are incomplete."""
    amendments: Sequence[Amendment] = ()
    """Late events, which are among the rejects too."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "batches", _Split(self.unsplit))

    @property
    def unsplit(self) -> Iterable[Batch]:
        """The batches with the pools whole, for a reader that can do without one batch for each group."""
        return self.batches.unsplit if isinstance(self.batches, _Split) else self.batches


def chunks_of_pieces(
    pieces: Iterable[Decoded], windows: Windows | None, first_time: int | None = None, file: int = 0
) -> Iterator[tuple[int, Chunk]]:
    """The batches and the rejects of a split's pieces, each chunk behind the number of its view.

    `file` is the number of the split's file.
    """
    makers: dict[int, _ChunkMaker] = defaultdict(lambda: _ChunkMaker(windows, first_time, file))
    for piece in pieces:
        for number, view in enumerate(piece.views):
            yield from ((number, chunk) for chunk in makers[number].add(view))
    for number, maker in makers.items():
        yield from ((number, chunk) for chunk in maker.finish())


class _ChunkMaker:
    """A maker of one view's chunks.

    Where pieces shatter into tiny batches, as with many groups, several are gathered before they are split.
    A rejected record has no time, so it is counted in the window of an event near it or, if the
    split has none, in that of `first_time`.
    """

    def __init__(self, windows: Windows | None, first_time: int | None, file: int) -> None:
        self._windows, self._file = windows, file
        self._gathered: list[Events] = []
        self._rows = self._size = self._rejected = 0
        self._wanted: int | None = None
        self._window = windows.earliest(first_time) if windows and first_time is not None else None

    def add(self, piece: Decoded) -> Iterator[Chunk]:
        yield Chunk((), piece.rejects, piece.tally)
        self._rejected += len(piece.rejects)
        events = piece.events
        if not len(events):
            return
        self._gathered.append(events)
        self._rows += len(events)
        self._size += events.keys.nbytes + (events.groups.nbytes if events.groups else 0)
        if self._windows and events.times is not None:
            self._window = self._windows.earliest(int(events.times[-1]))
        if self._rejected:
            yield Chunk([counts_only(self._window, self._rejected)])
            self._rejected = 0
        if self._wanted is None:
            groups = len(distinct_keys(events.groups)[0]) if events.groups else 0
            self._wanted = min(groups * _ROWS_A_BATCH, _MOST_ROWS)
        if self._rows >= self._wanted or self._size >= _MOST_BYTES:
            pool = self._pooled()
            self._wanted = min(_ROWS_A_BATCH * _most_batches(pool), _MOST_ROWS)
            yield Chunk([pool])

    def finish(self) -> Iterator[Chunk]:
        if self._gathered:
            yield Chunk([self._pooled()])
        if self._rejected and (self._window or not self._windows):
            yield Chunk([counts_only(self._window, self._rejected)])

    def _pooled(self) -> Pool:
        events = Events.concat(self._gathered) if self._gathered[1:] else self._gathered[0]
        self._gathered, self._rows, self._size = [], 0, 0
        times = np.zeros(len(events), np.int64) if events.times is None else events.times
        return Pool.of(replace(events, positions=times), self._windows, self._file)


def _most_batches(pool: Pool) -> int:
    windows, times, groups = pool.windows, pool.events.times, len(pool.groups.names)
    if windows is None or times is None:
        return groups
    return groups * (
        windows.slice_of(int(times.max())) - windows.slice_of(int(times.min())) + windows.overlap
    )
