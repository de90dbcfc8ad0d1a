"""Decompresses and decodes fetches on several threads, while the reader's own goes on."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from ...model.cores import cores
from ...model.events import Decoded, Timeline
from ...model.rejects import Reject, Rejects
from ..decoders.lines.formats import FORMATS as LINE_FORMATS
from ..decoders.messages import Messages
from ..decoders.rules.values import FIRST_RECORDS
from .client.record_batches import RecordBatches
from .event_time import TimedDecoder
from .source import KafkaPlan

_MOST_THREADS = 8
_WORTH_A_THREAD = 32 << 10  # bytes of a fetch
_WORTH_FREEING = 256 << 10  # decompressed bytes
_EXAMPLE_SECONDS = 0.05

Pieces = Iterator[tuple[Messages, int]]


class DecodedPiece(NamedTuple):
    """The records of so many `messages`, and the offset after them."""

    decoded: Decoded
    timeline: Timeline
    messages: int
    stop: int


def usable_cores() -> int:
    return min(cores(), _MOST_THREADS)


class DecoderPool:
    """A decoder for each thread. The first records are the caller's, since they settle how all are read."""

    def __init__(self, plan: KafkaPlan, threads: int) -> None:
        self.keeps_reasons = True
        """Whether each reject must be able to give its own reason, for which it holds on to its piece."""
        self._input, self._own, self._seen = plan.input, _PieceDecoder(plan.decoder()), 0
        # A log's header says how its partition's later lines are read, which one decoder has to remember.
        alone = threads < 2 or plan.input.message_format.format in LINE_FORMATS
        self._pool = None if alone else ThreadPoolExecutor(threads, "freqsketch-decoder")
        self._local = threading.local()

    @property
    def is_open(self) -> bool:
        """Whether other threads may decode by now."""
        return self._pool is not None and self._seen >= FIRST_RECORDS

    def decode(self, pieces: Pieces) -> DecodedPiece | None:
        """The next of these pieces, on the caller's thread."""
        found = self._own.decode(pieces, self.keeps_reasons)
        self._seen += found.messages if found else 0
        return found

    def submit(self, pieces: Pieces) -> Future[DecodedPiece | None]:
        assert self._pool is not None
        return self._pool.submit(self._on_thread, pieces)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def _on_thread(self, pieces: Pieces) -> DecodedPiece | None:
        if not hasattr(self._local, "own"):
            self._local.own = _PieceDecoder(self._input.decoder(self._own.decoder.fields))
        own: _PieceDecoder = self._local.own
        return own.decode(pieces, self.keeps_reasons)


class Decoding:
    """The pieces of one fetch, of which the next is decoded while the reader does other things."""

    def __init__(self, batches: RecordBatches, pieces: Pieces) -> None:
        self.start, self.stop = batches.start, batches.stop
        self._pieces, self._is_large = pieces, batches.nbytes >= _WORTH_A_THREAD
        self._next: Future[DecodedPiece | None] | None = None

    def begin(self, pool: DecoderPool) -> None:
        if self._next is None and self._is_large and pool.is_open:
            self._next = pool.submit(self._pieces)

    def take(self, pool: DecoderPool) -> DecodedPiece | None:
        """Waits for the next piece. None is the end."""
        future, self._next = self._next, None
        return future.result() if future else pool.decode(self._pieces)


class _PieceDecoder:
    """One thread's decoder. What it gives lets go of the decompressed bytes, while those are in the cache."""

    def __init__(self, decoder: TimedDecoder) -> None:
        self.decoder = decoder
        self._examples: dict[int, tuple[Reject, float]] = {}
        """For each view a recent reject, and when it is to be renewed."""

    def decode(self, pieces: Pieces, keep_reasons: bool) -> DecodedPiece | None:
        for messages, stop in pieces:
            views = [_with_own_keys(view) for view in self.decoder.decode(messages).views]
            if not keep_reasons and len(messages.data) >= _WORTH_FREEING:
                views = [self._with_example(*view) for view in enumerate(views)]
            decoded = Decoded.of_views(views)
            return DecodedPiece(decoded, decoded.timeline(), len(messages), stop)
        return None

    def _with_example(self, view: int, decoded: Decoded) -> Decoded:
        """Its rejects keep their places and kinds, and all read as one that is recent."""
        if not (rejects := Rejects.of(decoded.rejects)):
            return decoded
        if view not in self._examples or self._examples[view][1] < time.monotonic():
            self._examples[view] = rejects[len(rejects) // 2], time.monotonic() + _EXAMPLE_SECONDS
        example, _ = self._examples[view]
        return replace(decoded, rejects=Rejects(rejects.positions, rejects.kinds, lambda _: example))


def _with_own_keys(decoded: Decoded) -> Decoded:
    events = decoded.events
    groups = None if events.groups is None else events.groups.packed()
    return replace(decoded, events=replace(events, keys=events.keys.packed(), groups=groups))
