"""One partition's way through a reader: fetched, decoded a piece at a time, and let through in step."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...model.events import Decoded
from ...model.windows import Windows
from .client.whole_fetches import Fetch
from .clock_kernels import NEVER
from .decoding import DecodedFetch
from .output import Output
from .partition_tracker import PartitionTracker, Piece

_QUEUED_FETCHES = 2
"""One being read, and one that the threads work on meanwhile."""


class PartitionBuffer:
    """A partition's decoded records, up to `stop` if given, which wait to be let through."""

    def __init__(self, tracker: PartitionTracker, end: int, stop: int | None, began: float) -> None:
        self.tracker, self.end, self.stop = tracker, end, stop
        self.seen: float | None = None
        """When the broker last said where the partition ends."""
        self.quiet_since = began
        self.nbytes = self.rewinds = 0
        self._stable = end
        self._fetched = tracker.position
        self._undecoded = 0
        self._queue: deque[DecodedFetch] = deque()
        self._piece: Piece | None = None
        self._piece_bytes = 0

    @property
    def lag(self) -> int:
        return max(0, (self.end if self.stop is None else self.stop) - self.tracker.position)

    @property
    def live(self) -> bool:
        return self.stop is None

    @property
    def in_transaction(self) -> bool:
        """Whether all is read up to a transaction that is still open."""
        return self._stable <= self.tracker.position < self.end

    @property
    def finished(self) -> bool:
        return self.stop is not None and not self.lag

    @property
    def full(self) -> bool:
        if self.stop is not None and self._fetched >= self.stop:
            return True
        return len(self._queue) + self._undecoded >= _QUEUED_FETCHES

    @property
    def buffered(self) -> bool:
        return bool(self._queue or self._piece or self._undecoded)

    @property
    def has_fetch(self) -> bool:
        return bool(self._queue)

    @property
    def has_piece(self) -> bool:
        return self._piece is not None

    @property
    def unfetched(self) -> int:
        """The offsets that the broker is known to have, and that are not fetched yet."""
        return max(0, (self._stable if self.stop is None else self.stop) - self._fetched)

    def is_awaited(self, horizon: int) -> bool:
        """Whether its next records would be let through at once."""
        return not self._queue and self._piece is None and self.tracker.clock <= horizon

    def receive(self, fetch: Fetch) -> bool:
        """Whether it has something to decode, which is then to be accepted in turn."""
        self.end, self._stable, self.seen = fetch.end, fetch.stable, fetch.seen
        if fetch.batches.stop <= self._fetched or (self.stop is not None and self._fetched >= self.stop):
            return False
        self._fetched, self._undecoded = fetch.batches.stop, self._undecoded + 1
        return True

    def accept(self, decoded: DecodedFetch) -> None:
        self._queue.append(decoded)
        self._undecoded -= 1
        self.nbytes += sum(piece.nbytes for piece in decoded.pieces)

    def rewind(self, offset: int) -> None:
        """Forgets the fetches that are not decoded, since the records from `offset` on will come again."""
        self._fetched, self._undecoded, self.rewinds = offset, 0, self.rewinds + 1

    def prepare(self, observe: Callable[[Decoded], None], timed: bool) -> int:
        """Takes the next piece, unless one is waiting. Returns its bytes."""
        tracker = self.tracker
        while self._piece is None and self._queue:
            fetch = self._queue[0]
            tracker.skip_to(fetch.start)
            if not fetch.pieces:  # what is left is markers, aborted records and gaps
                if fetch.error:
                    raise fetch.error
                tracker.position = self._queue.popleft().stop
                continue
            found = fetch.pieces.popleft()
            if found.stop == fetch.stop:
                self._queue.popleft()
            observe(found.decoded)
            times = found.timeline[1] if timed else None
            clocks = np.array([NEVER]) if times is None else tracker.clocks(times)
            self._piece = Piece(found.decoded, found.timeline, clocks, tracker.position, found.stop)
            self._piece_bytes = found.nbytes
            return found.nbytes
        return 0

    def reach(self, windows: Windows, most: int) -> int:
        """How far the clock can go with what is decoded, while it enters at most so many windows."""
        if self._piece is None:
            return self.tracker.clock
        clocks = self._piece.clocks
        if windows.slice_of(int(clocks[-1])) - windows.slice_of(int(clocks[0])) <= most:
            return int(clocks[-1])
        slices = windows.slices_of(clocks)
        entries = np.flatnonzero(slices[1:] != slices[:-1])
        return int(clocks[entries[most] if len(entries) > most else -1])

    def release(self, horizon: int, watermark: int, *outs: Output) -> bool:
        """Lets through the records that come while the clock is within `horizon`. Returns whether any did."""
        piece = self._piece
        if piece is None:
            return False
        rows = int(np.searchsorted(piece.clocks[:-1], horizon, "right"))
        rows = piece.whole_messages(rows)
        if rows == len(piece.clocks) - 1:
            self._piece, self.nbytes = None, self.nbytes - self._piece_bytes
        elif rows:
            piece, self._piece = piece.cut(rows)
        else:
            return False
        self.tracker.enter(piece, watermark, *outs)
        return True
