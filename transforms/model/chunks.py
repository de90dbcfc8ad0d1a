"""What a source gives at one go, and how the pieces of a file become that."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...sketches.key_table import distinct_keys
from .amendments import Amendment
from .batches import Batch, batches_of, counts_only
from .events import Decoded, Events, Reject, Tally
from .windows import Windows

_ROWS_A_BATCH = 512  # from here on, what Python spends on a batch is small beside its events
_MOST_ROWS = 1 << 20
_MOST_BYTES = 48 << 20
_BATCHES_A_CHUNK = 1024


@dataclass(frozen=True, slots=True)
class Chunk:
    """All that a source read at one go, such as a poll or a piece of a file. It is one Beam element."""

    batches: Sequence[Batch] = ()
    """Some may have no events, and only count the records that were turned away in their window."""
    rejects: Sequence[Reject] = ()
    tally: Tally = Tally()  # noqa: RUF009 (frozen)
    watermark: int | None = None
    """An unbounded source's watermark after it."""
    cutoff: int | None = None
    """Set when a topic's reader ends here: the windows that end later than this are incomplete."""
    amendments: Sequence[Amendment] = ()
    """Late events, which are among the rejects too."""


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
            self._wanted = 0
            for chunk in _chunks(self._gathered, self._windows, self._file):
                self._wanted = min(self._wanted + _ROWS_A_BATCH * len(chunk.batches), _MOST_ROWS)
                yield chunk
            self._gathered, self._rows, self._size = [], 0, 0

    def finish(self) -> Iterator[Chunk]:
        if self._gathered:
            yield from _chunks(self._gathered, self._windows, self._file)
        if self._rejected and (self._window or not self._windows):
            yield Chunk([counts_only(self._window, self._rejected)])


def _chunks(gathered: list[Events], windows: Windows | None, file: int) -> Iterator[Chunk]:
    batches = batches_of(gathered[0] if len(gathered) == 1 else Events.concat(gathered), windows)
    while some := list(islice(batches, _BATCHES_A_CHUNK)):
        extents = np.array([[(file, *(batch.times or (0, 0)), len(batch))] for batch in some])
        yield Chunk([replace(batch, extent=extent) for batch, extent in zip(some, extents, strict=True)])
