"""Decompresses and decodes fetches on several threads, while the reader's own goes on."""

import threading
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from ...model.cores import cores
from ...model.events import Decoded, Timeline
from ...model.rejects import Reject, Rejects
from ..decoders.lines.formats import FORMATS as LINE_FORMATS
from ..decoders.messages import Messages
from ..decoders.rules.values import FIRST_RECORDS
from .client.record_batches import PIECE_BYTES, PIECE_MESSAGES, RecordBatches
from .event_time import TimedDecoder
from .source import KafkaPlan

_MOST_THREADS = 8
_WORTH_A_THREAD = 32 << 10  # bytes of a fetch
_WORTH_FREEING = 256 << 10  # decompressed bytes
_EXAMPLE_SECONDS = 0.05
# About what each takes in memory, beside keys and groups.
_PIECE_BYTES, _RECORD_BYTES, _REASON_BYTES = 2000, 40, 500


class Allowance(NamedTuple):
    """How much of a fetch to decode."""

    nbytes: int
    """No piece is begun once those before it take this much."""
    messages: int | None = None
    """The most in a piece."""
    is_tight: bool = False
    """Whether to decode just one piece, of no more than `nbytes` as it is stored."""


class DecodedPiece(NamedTuple):
    """Some records, the offset after them, and the memory that they hold on to."""

    decoded: Decoded
    timeline: Timeline
    stop: int
    nbytes: int


class DecodedFetch(NamedTuple):
    """The records of the offsets from `start` up to `stop`, and the `error` that was met after them."""

    start: int
    stop: int
    pieces: deque[DecodedPiece]
    is_cut_short: bool = False
    error: Exception | None = None


def usable_cores() -> int:
    return min(cores(), _MOST_THREADS)


class DecoderPool:
    """A decoder for each thread. The first records are the caller's, since they settle how all are read."""

    def __init__(self, plan: KafkaPlan, threads: int) -> None:
        self.threads = threads
        self.keeps_reasons = True
        """Whether each reject must be able to give its own reason."""
        self._input, self._own = plan.input, _PieceDecoder(plan.decoder())
        # A log's header says how its partition's later lines are read, which one decoder has to remember.
        alone = threads < 2 or plan.input.message_format.format in LINE_FORMATS
        self._pool = None if alone else ThreadPoolExecutor(threads, "freqsketch-decoder")
        self._local, self._large_batch = threading.local(), threading.Lock()

    def shares(self, batches: RecordBatches) -> bool:
        """Whether another thread would decode these."""
        return bool(self._pool) and self._own.messages >= FIRST_RECORDS and batches.nbytes >= _WORTH_A_THREAD

    def submit(self, batches: RecordBatches, stop: int | None, allowance: Allowance) -> Future[DecodedFetch]:
        """Decodes the messages before `stop`, at once unless it `shares` them."""
        if self._pool and self.shares(batches):
            return self._pool.submit(lambda: self._decode(self._of_thread(), batches, stop, allowance))
        (done := Future[DecodedFetch]()).set_result(self._decode(self._own, batches, stop, allowance))
        return done

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def _of_thread(self) -> "_PieceDecoder":
        if not hasattr(self._local, "own"):
            first = self._own.decoder
            self._local.own = _PieceDecoder(self._input.decoder(first.fields, first.warned))
        own: _PieceDecoder = self._local.own
        return own

    def _decode(
        self, decoder: "_PieceDecoder", batches: RecordBatches, stop: int | None, allowance: Allowance
    ) -> DecodedFetch:
        stop, left = batches.stop if stop is None else min(stop, batches.stop), allowance.nbytes
        size = min(left if allowance.is_tight else 8 * left, PIECE_BYTES)
        most = min(allowance.messages or PIECE_MESSAGES, left // _RECORD_BYTES)
        whole = DecodedFetch(min(batches.start, stop), stop, deque())
        try:
            with closing(batches.pieces(stop, size, most, self._large_batch)) as pieces:
                for messages, after in pieces:
                    whole.pieces.append(decoder.decode(messages, after, self.keeps_reasons))
                    left -= whole.pieces[-1].nbytes
                    if after < stop and (left <= 0 or allowance.is_tight):
                        return whole._replace(stop=after, is_cut_short=True)
                    del messages
        except Exception as error:  # It is raised when the reader has come so far.
            return whole._replace(error=error)
        return whole


class _PieceDecoder:
    """One thread's decoder. What it gives lets go of the decompressed bytes, while those are in the cache."""

    def __init__(self, decoder: TimedDecoder) -> None:
        self.decoder, self.messages = decoder, 0
        self._examples: dict[int, tuple[Reject, float]] = {}
        """For each view a recent reject, and when it is to be renewed."""

    def decode(self, messages: Messages, stop: int, keep_reasons: bool) -> DecodedPiece:
        views = [replace(view, events=view.events.packed()) for view in self.decoder.decode(messages).views]
        self.messages += len(messages)
        nbytes = _PIECE_BYTES + sum(map(_size, views))
        # A reason that is not spelt out yet holds on to its piece.
        if spelt := _REASON_BYTES * sum(len(view.rejects) for view in views):
            held = len(messages.data) + 2 * _RECORD_BYTES * views[0].tally.read
            if not keep_reasons and len(messages.data) >= _WORTH_FREEING:
                views, held = [self._with_example(*view) for view in enumerate(views)], 0
            elif keep_reasons and spelt < held:
                views, held = [replace(view, rejects=Rejects.of(list(view.rejects))) for view in views], spelt
            nbytes += held
        decoded = Decoded.of_views(views)
        return DecodedPiece(decoded, decoded.timeline(), stop, nbytes)

    def _with_example(self, view: int, decoded: Decoded) -> Decoded:
        """Its rejects keep their places and kinds, and all read as one that is recent."""
        if not (rejects := Rejects.of(decoded.rejects)):
            return decoded
        if view not in self._examples or self._examples[view][1] < time.monotonic():
            self._examples[view] = rejects[len(rejects) // 2], time.monotonic() + _EXAMPLE_SECONDS
        example, _ = self._examples[view]
        return replace(decoded, rejects=Rejects(rejects.positions, rejects.kinds, lambda _: example))


def _size(view: Decoded) -> int:
    keys, groups = view.events.keys, view.events.groups
    return keys.data.nbytes + (0 if groups is None else groups.nbytes) + _RECORD_BYTES * view.tally.read
