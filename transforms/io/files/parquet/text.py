"""A Parquet chunk of text without nulls, read twice as fast as Arrow does. Arrow takes what this declines."""

import zlib
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from .....sketches.arrays import Bytes, Ints
from .....sketches.keys import Keys, read_only
from ...codecs import PARQUET_CODECS, decompress_page
from ...limits import MAX_BLOCK_BYTES
from .kernels import plain_spans, unpack_runs
from .pages import Page, PageKind, pages_of

_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_MOST_PAGE_VALUES = 1 << 22  # a run of a few bytes can claim any number, and each takes 24 bytes here


class DeclinedError(Exception):
    """The signal that a chunk is unusual or damaged, and is left to Arrow."""


class TextChunk:
    """A reader of one top-level text column in one row group.

    Attributes:
        row_bytes: what to allow for a row in memory.
    """

    def __init__(self, stream: BinaryIO, chunk: Any, *, optional: bool) -> None:
        _require(chunk.compression in PARQUET_CODECS)
        self._stream, self._codec, self._optional = stream, PARQUET_CODECS[chunk.compression], optional
        try:
            pages = list(pages_of(stream, chunk))
        except ValueError:
            raise DeclinedError from None
        _require(all(0 <= page.size <= MAX_BLOCK_BYTES >= page.stored for page in pages))
        _require(all(0 <= page.values <= _MOST_PAGE_VALUES for page in pages))
        self._dictionary = self._rest = Keys.of_bytes([])
        if pages and pages[0].kind == PageKind.DICTIONARY:
            first = pages.pop(0)
            _require(first.encoding in (_PLAIN, _PLAIN_DICTIONARY))
            self._dictionary = _plain(self._inflated(self._stored(first), first.size), first.values)
        _require(sum(page.values for page in pages) == chunk.num_values)
        densest = max((page.size // page.values for page in pages if page.values), default=0)
        self.row_bytes = densest + int(self._dictionary.lengths.max(initial=0))
        self._pages = iter(pages)

    def take(self, rows: int) -> pa.Array:
        """The next `rows` values."""
        parts, wanted = [], rows
        while wanted:
            if not len(self._rest):
                self._rest = self._values(next(self._pages, None))
            parts.append(self._rest.take(slice(wanted)))
            self._rest = self._rest.take(slice(wanted, None))
            wanted -= len(parts[-1])
        texts = Keys.concat(parts)
        buffers = [None, pa.py_buffer(np.concatenate(([0], texts.ends))), pa.py_buffer(texts.data)]
        return pa.Array.from_buffers(pa.large_binary(), rows, buffers)

    def _values(self, page: Page | None) -> Keys:
        if page is None:
            raise DeclinedError
        levels, data = self._sections(page)
        _require((_numbers(levels, 1, page.values) == 1).all() if self._optional else not len(levels))
        if page.encoding == _PLAIN:
            return _plain(data, page.values)
        _require(page.encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY) and len(data) and data[0] <= 32)
        entries = _numbers(data[1:], int(data[0]), page.values)
        _require(entries.max(initial=0) < len(self._dictionary))
        return self._dictionary.take(entries)

    def _sections(self, page: Page) -> tuple[Bytes, Bytes]:
        """The definition levels, which tell the nulls, and the values."""
        stored = self._stored(page)
        if page.kind == PageKind.DATA_V2:
            _require(0 <= (cut := page.level_bytes) <= min(page.size, page.stored))
            data = self._inflated(stored[cut:], page.size - cut) if page.compressed else stored[cut:]
            return stored[:cut], data
        _require(page.kind == PageKind.DATA and (page.level_encoding == _RLE or not self._optional))
        data = self._inflated(stored, page.size)
        cut = 4 + int.from_bytes(data[:4].tobytes(), "little") if self._optional else 0
        _require(cut <= len(data))
        return data[4:cut], data[cut:]

    def _stored(self, page: Page) -> Bytes:
        self._stream.seek(page.start)
        stored = self._stream.read(page.stored)
        sound = page.checksum is None or page.checksum & 0xFFFFFFFF == zlib.crc32(stored)
        _require(sound and len(stored) == page.stored)
        return np.frombuffer(stored, np.uint8)

    def _inflated(self, stored: Bytes, size: int) -> Bytes:
        try:
            return read_only(decompress_page(self._codec, stored, size))
        except ValueError:
            raise DeclinedError from None


def _plain(data: Bytes, count: int) -> Keys:
    starts, ends = np.empty(count, np.int64), np.empty(count, np.int64)
    _require(plain_spans(data, starts, ends))
    return Keys(data, starts, ends)


def _numbers(data: Bytes, width: int, count: int) -> Ints:
    numbers = np.empty(count, np.int64)
    _require(unpack_runs(data, width, numbers))
    return numbers


def _require(usual: object) -> None:
    if not usual:
        raise DeclinedError
