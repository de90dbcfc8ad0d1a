"""Decompresses and decodes fetches on several threads, while the reader's own goes on."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from ...model.events import Decoded
from ..decoders.lines.formats import FORMATS as LINE_FORMATS
from ..decoders.messages import Messages
from ..decoders.rules.values import FIRST_RECORDS
from .client.record_batches import RecordBatches
from .event_time import TimedDecoder
from .source import KafkaPlan

_MOST_THREADS = 8
_WORTH_A_THREAD = 32 << 10  # bytes of a fetch

Pieces = Iterator[tuple[Messages, int]]


class DecodedPiece(NamedTuple):
    """The records of so many `messages`, and the offset after them."""

    decoded: Decoded
    messages: int
    stop: int


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


class DecoderPool:
    """A decoder for each thread. The first records are the caller's, since they settle how all are read."""

    def __init__(self, plan: KafkaPlan, threads: int) -> None:
        self._input, self._own, self._seen = plan.input, plan.decoder(), 0
        # A log's header says how its partition's later lines are read, which one decoder has to remember.
        alone = threads < 2 or plan.input.message_format.format in LINE_FORMATS
        self._pool = None if alone else ThreadPoolExecutor(threads, "freqsketch-decoder")
        self._local = threading.local()

    @property
    def is_open(self) -> bool:
        """Whether other threads may decode by now."""
        return self._pool is not None and self._seen >= FIRST_RECORDS

    def submit(self, pieces: Pieces) -> Future[DecodedPiece | None]:
        assert self._pool is not None
        return self._pool.submit(self._on_thread, pieces)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def decode(self, pieces: Pieces) -> DecodedPiece | None:
        found = _decode_next(self._own, pieces)
        self._seen += found.messages if found else 0
        return found

    def _on_thread(self, pieces: Pieces) -> DecodedPiece | None:
        if not hasattr(self._local, "decoder"):
            self._local.decoder = self._input.decoder(self._own.fields)
        return _decode_next(self._local.decoder, pieces)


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


def _decode_next(decoder: TimedDecoder, pieces: Pieces) -> DecodedPiece | None:
    for messages, stop in pieces:
        return DecodedPiece(decoder.decode(messages).in_each_view(_detached), len(messages), stop)
    return None


def _detached(decoded: Decoded) -> Decoded:
    """With its keys copied, so that the decompressed bytes are freed while they are still in the cache."""
    events = decoded.events
    groups = None if events.groups is None else events.groups.packed()
    return replace(decoded, events=replace(events, keys=events.keys.packed(), groups=groups))
