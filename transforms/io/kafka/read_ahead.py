"""What a reader has fetched and decoded ahead of its watermark, within one budget for all partitions."""

from collections import deque
from collections.abc import Collection
from concurrent.futures import Future, wait
from typing import NamedTuple

from .client.fetching import Fetcher
from .client.record_batches import RecordBatches
from .client.whole_fetches import Demand, Fetch
from .decoding import Allowance, DecodedFetch, DecoderPool
from .partition_buffer import PartitionBuffer

DECODED_BYTES = 128 << 20
"""Of records that wait for the reader. Beyond it, only the partitions that the others wait for go on."""
_FETCHED_BYTES = 40 << 20
"""Of answers that wait for a decoder."""
_MOST_TASKS = 24
_LEAST_BYTES, _MOST_ROOM, _MOST_DECODED = 32 << 10, 4 << 20, 8 << 20
_SHORT_MESSAGE_BYTES = 32


class _Task(NamedTuple):
    """A fetch on its way to a buffer. It is void if the buffer has been rewound since."""

    buffer: PartitionBuffer
    batches: RecordBatches
    rewinds: int


class ReadAhead:
    """A reader's fetches, which are decoded in the order in which they came, and so are soon let go of.

    A fetch that decodes to more than its allowance is cut short, and the rest is fetched again later. So
    nothing but decoded records waits for long, and those are small.

    Args:
        most: about how many messages a piece of each partition may have between them.
    """

    def __init__(
        self, fetcher: Fetcher, pool: DecoderPool, buffers: Collection[PartitionBuffer], most: int | None
    ) -> None:
        self._fetcher, self._pool, self._buffers, self._most = fetcher, pool, buffers, most
        self._waiting: deque[_Task] = deque()
        self._running: deque[tuple[_Task, Future[DecodedFetch]]] = deque()
        self._fetched_bytes = self._fetched_offsets = self._largest_batch = 0
        self._growth = 1.0
        """The bytes that a fetched one has lately become."""
        self._share = DECODED_BYTES

    @property
    def is_working(self) -> bool:
        return bool(self._running or self._waiting)

    @property
    def message_bytes(self) -> float:
        """The mean size of a message, as the brokers hold it."""
        return self._fetched_bytes / self._fetched_offsets if self._fetched_offsets else _SHORT_MESSAGE_BYTES

    @property
    def is_behind(self) -> bool:
        return any(buffer.unfetched and not buffer.full for buffer in self._buffers)

    def demand(self, horizon: int, *, is_busy: bool) -> Demand:
        """What to fetch next. The partitions that have a backlog share the budget."""
        self._share = DECODED_BYTES // (2 * max(1, sum(1 for buffer in self._buffers if buffer.lag)))
        fitting = int(0.75 * min(self._share, _MOST_DECODED) / self._growth)
        room = min(max(fitting, self._largest_batch, _LEAST_BYTES), _MOST_ROOM)
        tasks = (*self._waiting, *(task for task, _ in self._running))
        if sum(task.batches.nbytes for task in tasks) >= _FETCHED_BYTES:
            return Demand({}, room)
        is_spent, each = self._free() <= 0, self.message_bytes
        wanted = {
            buffer.tracker.partition: min(int(buffer.unfetched * each), room)
            for buffer in self._buffers
            if not buffer.full and not (is_spent and buffer.unfetched and not buffer.is_awaited(horizon))
        }
        # A request for none but drained partitions is kept waiting, and holds up the next for the others.
        if (is_busy or tasks) and len(wanted) < len(self._buffers) and not any(wanted.values()):
            wanted = {}
        return Demand(wanted, room)

    def receive(self, buffer: PartitionBuffer, fetch: Fetch) -> None:
        if buffer.receive(fetch):
            batches = fetch.batches
            self._waiting.append(_Task(buffer, batches, buffer.rewinds))
            self._fetched_bytes += batches.nbytes
            self._fetched_offsets += batches.stop - batches.start
            self._largest_batch = max(batches.largest, self._largest_batch * 15 // 16)

    def step(self, horizon: int) -> None:
        """Hands over what is decoded, and has more decoded."""
        self._collect()
        free, handed = self._free(), 0
        while self._waiting and len(self._running) < (_MOST_TASKS if free > 0 else self._pool.threads):
            buffer, batches, rewinds = task = self._waiting[0]
            if rewinds != buffer.rewinds:
                self._waiting.popleft()
            elif handed >= _MOST_DECODED or (free <= 0 and self._can_go_on(buffer, horizon)):
                break
            elif free <= 0 and not buffer.is_awaited(horizon):
                self._rewind(buffer, batches, batches.start)
            else:
                self._begin(task, free)
                more = self._collect()
                free, handed = free - more, handed + more

    def wait(self, seconds: float) -> None:
        if self._running:
            wait([self._running[0][1]], seconds)

    def _free(self) -> int:
        return DECODED_BYTES - sum(buffer.nbytes for buffer in self._buffers)

    def _can_go_on(self, buffer: PartitionBuffer, horizon: int) -> bool:
        """Whether the reader has records to let through, or this buffer is about to get some."""
        at_hand = any(one.nbytes and one.tracker.clock <= horizon for one in self._buffers)
        return at_hand or any(task.buffer is buffer for task, _ in self._running)

    def _begin(self, task: _Task, free: int) -> None:
        nbytes = min(max(self._share, free // _MOST_TASKS, _LEAST_BYTES), _MOST_DECODED)
        most = self._most and max(1, self._most // len(self._buffers))
        allowance = Allowance(nbytes, most, is_tight=free <= 0)
        self._running.append((task, self._pool.submit(task.batches, task.buffer.stop, allowance)))
        self._waiting.popleft()

    def _collect(self) -> int:
        """Gives the bytes that it has handed over."""
        handed = 0
        while self._running and self._running[0][1].done():
            (buffer, batches, rewinds), future = self._running.popleft()
            if rewinds == buffer.rewinds:
                decoded = future.result()
                buffer.accept(decoded)
                handed += (nbytes := sum(piece.nbytes for piece in decoded.pieces))
                if batches.nbytes >= _LEAST_BYTES:
                    done = max(decoded.stop - batches.start, 1) / (batches.stop - batches.start)
                    self._growth += (max(nbytes / (done * batches.nbytes), 0.01) - self._growth) / 4
                if decoded.is_cut_short:
                    self._rewind(buffer, batches, decoded.stop)
        return handed

    def _rewind(self, buffer: PartitionBuffer, batches: RecordBatches, offset: int) -> None:
        buffer.rewind(offset)
        self._fetcher.rewind(batches.partition, offset, batches.epoch_before(offset))
