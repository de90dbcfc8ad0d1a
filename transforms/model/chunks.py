"""What a source gives at one go, and how the pieces of a file become that."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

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
    pieces: Iterable[Decoded], windows: Windows | None, first_time: int | None = None
) -> Iterator[Chunk]:
    """The batches and the rejects of a split's pieces.

    Where pieces shatter into tiny batches, as with many groups, several are gathered before they are split.
    A rejected record has no time, so it is counted in the window of an event near it or, if the
    split has none, in that of `first_time`.
    """
    gathered: list[Events] = []
    rows = size = rejected = 0
    wanted: int | None = None
    window = windows.earliest(first_time) if windows and first_time is not None else None
    for piece in pieces:
        yield Chunk((), piece.rejects, piece.tally)
        rejected += len(piece.rejects)
        events = piece.events
        if not len(events):
            continue
        gathered.append(events)
        rows += len(events)
        size += events.keys.nbytes + (events.groups.nbytes if events.groups else 0)
        if windows and events.times is not None:
            window = windows.earliest(int(events.times[-1]))
        if rejected:
            yield Chunk([counts_only(window, rejected)])
            rejected = 0
        if wanted is None:
            groups = len(distinct_keys(events.groups)[0]) if events.groups else 0
            wanted = min(groups * _ROWS_A_BATCH, _MOST_ROWS)
        if rows >= wanted or size >= _MOST_BYTES:
            wanted = 0
            for chunk in _chunks(gathered, windows):
                wanted = min(wanted + _ROWS_A_BATCH * len(chunk.batches), _MOST_ROWS)
                yield chunk
            gathered, rows, size = [], 0, 0
    if gathered:
        yield from _chunks(gathered, windows)
    if rejected and (window or not windows):
        yield Chunk([counts_only(window, rejected)])


def _chunks(gathered: list[Events], windows: Windows | None) -> Iterator[Chunk]:
    batches = batches_of(gathered[0] if len(gathered) == 1 else Events.concat(gathered), windows)
    while some := list(islice(batches, _BATCHES_A_CHUNK)):
        yield Chunk(some)
