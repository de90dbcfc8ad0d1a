"""One partition's way through a reader: fetched, decoded a piece at a time, and let through in step."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...model.events import Decoded
from ...model.windows import Windows
from .client.internals import Fetch
from .client.record_batches import PIECE_BYTES
from .clock_kernels import NEVER
from .decoding import DecoderPool, Decoding
from .output import Output
from .partition_tracker import PartitionTracker, Piece

QUEUED_FETCHES = 2
"""One being read, and one that the threads work on meanwhile."""


class PartitionBuffer:
    """A partition's fetched records, up to `stop` if given. They are decoded a little ahead of the reader."""

    def __init__(
        self, tracker: PartitionTracker, end: int, stop: int | None, room: int, began: float
    ) -> None:
        self.tracker, self.end, self._stop, self._room = tracker, end, stop, room
        self.seen: float | None = None
        """When the broker last said where the partition ends."""
        self.quiet_since = began
        self._stable = end
        self._fetched = tracker.position
        self._queue: deque[Decoding] = deque()
        self._piece: Piece | None = None

    @property
    def lag(self) -> int:
        return max(0, (self.end if self._stop is None else self._stop) - self.tracker.position)

    @property
    def live(self) -> bool:
        return self._stop is None

    @property
    def in_transaction(self) -> bool:
        """Whether all is read up to a transaction that is still open."""
        return self._stable <= self.tracker.position < self.end

    @property
    def finished(self) -> bool:
        return self._stop is not None and not self.lag

    @property
    def full(self) -> bool:
        if self._stop is not None and self._fetched >= self._stop:
            return True
        return len(self._queue) >= QUEUED_FETCHES

    @property
    def buffered(self) -> bool:
        return bool(self._queue or self._piece)

    @property
    def behind(self) -> bool:
        """Whether the broker is known to have records that are not fetched yet."""
        return self._fetched < self.end

    def receive(self, fetch: Fetch) -> None:
        self.end, self._stable, self.seen = fetch.end, fetch.stable, fetch.seen
        if fetch.batches.stop > self._fetched:
            self._fetched = fetch.batches.stop
            pieces = fetch.batches.pieces(self._stop, min(4 * self._room, PIECE_BYTES))
            self._queue.append(Decoding(fetch.batches, pieces))

    def begin(self, pool: DecoderPool, place: int) -> None:
        """Has the next piece of the fetch at this place in the queue decoded, unless that is under way."""
        if place < len(self._queue):
            self._queue[place].begin(pool)

    def prepare(self, pool: DecoderPool, observe: Callable[[Decoded], None], timed: bool) -> int:
        """Takes the next piece, unless one is waiting. Returns the number of its messages."""
        tracker = self.tracker
        while self._piece is None and self._queue:
            fetch = self._queue[0]
            if fetch.start > tracker.position:
                tracker.skip_to(fetch.start if self._stop is None else min(fetch.start, self._stop))
            found = fetch.take(pool)
            if found is None or found.stop == fetch.stop:
                self._queue.popleft()
            self.begin(pool, 0)
            if found is None:  # what is left is markers, aborted records and gaps
                tracker.position = fetch.stop if self._stop is None else min(fetch.stop, self._stop)
                continue
            observe(found.decoded)
            times = found.timeline[1] if timed else None
            clocks = np.array([NEVER]) if times is None else tracker.clocks(times)
            start = max(tracker.position, fetch.start)
            self._piece = Piece(found.decoded, found.timeline, clocks, start, found.stop)
            return found.messages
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
            self._piece = None
        elif rows:
            piece, self._piece = piece.cut(rows)
        else:
            return False
        self.tracker.enter(piece, watermark, *outs)
        return True
