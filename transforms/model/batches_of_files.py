"""Turns the decoded pieces of one split of a file into batches."""

from collections.abc import Iterable, Iterator

from ...sketches.key_table import distinct_keys
from .batches import Batch, batches_of, counts_only
from .events import Decoded, Events, Reject
from .windows import Windows

_ROWS_A_BATCH = 512  # from here on, what Python spends on a batch is small beside its events
_MOST_ROWS = 1 << 20
_MOST_BYTES = 48 << 20


def batches_of_pieces(
    pieces: Iterable[Decoded], windows: Windows | None, first_time: int | None = None
) -> Iterator[Batch | Reject]:
    """The batches and the rejects of a split's pieces.

    Where pieces shatter into tiny batches, as with many groups, several are gathered before they are split.
    A rejected record has no time, so it is counted in the window of an event near it or, if the
    split has none, in that of `first_time`.
    """
    gathered: list[Events] = []
    rows = size = rejected = 0
    wanted: int | None = None
    window = windows.containing(first_time)[0] if windows and first_time is not None else None
    for piece in pieces:
        yield from piece.rejects
        rejected += len(piece.rejects)
        events = piece.events
        if not len(events):
            continue
        gathered.append(events)
        rows += len(events)
        size += events.keys.nbytes + (events.groups.nbytes if events.groups else 0)
        if windows and events.times is not None:
            window = windows.containing(int(events.times[-1]))[0]
        if rejected:
            yield counts_only(window, rejected)
            rejected = 0
        if wanted is None:
            groups = len(distinct_keys(events.groups)[0]) if events.groups else 0
            wanted = min(groups * _ROWS_A_BATCH, _MOST_ROWS)
        if rows >= wanted or size >= _MOST_BYTES:
            wanted = 0
            for batch in batches_of(_joined(gathered), windows):
                wanted = min(wanted + _ROWS_A_BATCH, _MOST_ROWS)
                yield batch
            gathered, rows, size = [], 0, 0
    if gathered:
        yield from batches_of(_joined(gathered), windows)
    if rejected and (window or not windows):
        yield counts_only(window, rejected)


def _joined(parts: list[Events]) -> Events:
    return parts[0] if len(parts) == 1 else Events.concat(parts)
