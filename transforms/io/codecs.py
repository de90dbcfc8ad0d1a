"""The one table of compression codecs, for whole files, Avro blocks, Parquet pages and Kafka batches."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import cramjam
import lz4.frame
import numpy as np
import pyarrow as pa
import zstandard

from ...sketches.arrays import Bytes
from ..model.errors import LimitError
from . import framings
from .framings import XERIAL_HEADER_BYTES, XERIAL_MAGIC
from .limits import MAX_BLOCK_BYTES

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException)
"""What reading from `open_stream` raises for bad bytes."""

_BLOCK_DAMAGE = (*DAMAGE, cramjam.DecompressionError, zstandard.ZstdError, RuntimeError)
_FIRST_STEP_BYTES, _STEP_BYTES = 64 << 10, 1 << 20

_Pieces = Iterator[bytes | memoryview]


class Decompressor:
    """A decompressor of blocks that are held in memory. It reuses its contexts, so it is for one thread."""

    def append(self, codec: str, block: memoryview, out: bytearray) -> None:
        """Raises ValueError if the block is damaged, and LimitError if it is too large, before it is held."""
        limit = len(out) + MAX_BLOCK_BYTES
        try:
            for piece in CODECS[codec].pieces(self, block):
                if len(out) + len(piece) > limit:
                    raise _too_large()
                out += piece
        except LimitError:
            raise
        except _BLOCK_DAMAGE as error:
            raise ValueError(str(error)) from None

    @cached_property
    def _lz4_context(self) -> Any:
        return lz4.frame.create_decompression_context()

    @cached_property
    def _zstd_context(self) -> zstandard.ZstdDecompressor:
        return zstandard.ZstdDecompressor(max_window_size=MAX_BLOCK_BYTES)

    def _none(self, data: memoryview) -> _Pieces:
        yield data

    def _deflate(self, data: memoryview) -> _Pieces:
        return _until_end(zlib.decompressobj(-zlib.MAX_WBITS), data)

    def _bzip2(self, data: memoryview) -> _Pieces:
        return _until_end(bz2.BZ2Decompressor(), data)

    def _xz(self, data: memoryview) -> _Pieces:
        return _until_end(lzma.LZMADecompressor(memlimit=MAX_BLOCK_BYTES), data)

    def _gzip(self, data: memoryview | bytes) -> _Pieces:
        while data:
            member = zlib.decompressobj(zlib.MAX_WBITS | 16)
            yield from _until_end(member, data)
            data = member.unused_data

    def _snappy(self, data: memoryview) -> _Pieces:
        """Kafka's Java client frames its blocks; librdkafka and Avro write a single bare one."""
        framed = data[: len(XERIAL_MAGIC)] == XERIAL_MAGIC
        at = XERIAL_HEADER_BYTES if framed else 0
        while at < len(data):
            start = at + 4 * framed
            at = start + int.from_bytes(data[at:start], "big") if framed else len(data)
            if not start < at <= len(data):
                raise ValueError("a snappy block's length is wrong")
            if cramjam.snappy.decompress_raw_len(data[start:at]) > MAX_BLOCK_BYTES:
                raise _too_large()
            yield memoryview(cramjam.snappy.decompress_raw(data[start:at]))

    def _lz4(self, data: memoryview) -> _Pieces:
        ended, step = False, _FIRST_STEP_BYTES
        while data or not ended:
            piece, used, ended = lz4.frame.decompress_chunk(self._lz4_context, data, step)
            if not piece and not used:
                raise ValueError("the lz4 frame is cut short")
            yield piece
            data, step = data[used:], _STEP_BYTES

    def _zstd(self, data: memoryview) -> _Pieces:
        """A frame that is cut short only gives fewer bytes. Avro's and Kafka's record counts show that."""
        reader = self._zstd_context.stream_reader(data, read_across_frames=True)
        while piece := reader.read(_FIRST_STEP_BYTES):
            yield piece


class Codec(NamedTuple):
    """One kind of compression: how to read it, and what the formats call it."""

    pieces: Callable[[Decompressor, memoryview], _Pieces]
    """Decompresses a block, a bounded piece at a time."""
    avro_name: str | None = None
    kafka_number: int | None = None
    magic: bytes | None = None
    """A pattern for the first bytes of a file that is compressed as a whole."""
    stream: Callable[[Any], Any] | None = None
    """Opens such a file, unless Arrow does."""
    parquet_name: str | None = None
    into: Callable[[Any, Any], int] | None = None
    """Decompresses a Parquet page, whose size is known, straight into a buffer of that size."""


CODECS = {
    "none": Codec(
        Decompressor._none,
        avro_name="null",
        kafka_number=0,
        parquet_name="UNCOMPRESSED",
        stream=lambda stored: stored,
    ),
    "deflate": Codec(Decompressor._deflate, avro_name="deflate"),
    "gzip": Codec(
        Decompressor._gzip,
        kafka_number=1,
        magic=rb"\x1f\x8b",
        stream=gzip.open,
        parquet_name="GZIP",
        into=cramjam.gzip.decompress_into,
    ),
    "bzip2": Codec(
        Decompressor._bzip2, avro_name="bzip2", magic=rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", stream=bz2.open
    ),
    "xz": Codec(Decompressor._xz, avro_name="xz", magic=rb"\xfd7zXZ\x00", stream=lzma.open),
    "snappy": Codec(
        Decompressor._snappy,
        avro_name="snappy",
        kafka_number=2,
        parquet_name="SNAPPY",
        into=cramjam.snappy.decompress_raw_into,
    ),
    "lz4": Codec(Decompressor._lz4, kafka_number=3, magic=rb"\x04\x22\x4d\x18"),
    "zstd": Codec(
        Decompressor._zstd,
        avro_name="zstandard",
        kafka_number=4,
        # The second form is a skippable frame, with which parallel compressors start.
        magic=rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        parquet_name="ZSTD",
        into=cramjam.zstd.decompress_into,
    ),
}
AVRO_CODECS = {codec.avro_name: name for name, codec in CODECS.items() if codec.avro_name}
KAFKA_CODECS = {codec.kafka_number: name for name, codec in CODECS.items() if codec.kafka_number is not None}
PARQUET_CODECS = {codec.parquet_name: name for name, codec in CODECS.items() if codec.parquet_name}


def detect(stream: Any, suffix: str) -> str | None:
    """The codec or framing of a file, if it is compressed."""
    start = stream.read(10)
    stream.seek(0)
    known = (name for name, codec in CODECS.items() if codec.magic and re.match(codec.magic, start))
    return next(known, None) or framings.detect(stream, suffix)


def open_stream(codec: str, stored: Any) -> Any:
    """The content of a file that is compressed as a whole, as a stream."""
    if codec in framings.FRAMINGS:
        return framings.open_stream(codec, stored)
    # Arrow reads zstd because the zstandard package takes a file that is cut short for a whole one.
    if opener := CODECS[codec].stream:
        return opener(stored)
    return pa.CompressedInputStream(pa.PythonFile(stored, mode="r"), codec)


def decompress_page(codec: str, stored: Bytes, size: int) -> Bytes:
    """A Parquet page's content. Raises ValueError if it is damaged, or does not have `size` bytes."""
    if (into := CODECS[codec].into) is None:
        return stored
    content = np.empty(size, np.uint8)
    try:
        if into(stored, content) != size:
            raise ValueError("the page is shorter than its header says")
    except cramjam.DecompressionError as error:
        raise ValueError(str(error)) from None
    return content


def _until_end(decompressor: Any, data: memoryview | bytes) -> _Pieces:
    """Runs one of the standard library's decompressors to the end of its stream."""
    while not decompressor.eof:
        piece = decompressor.decompress(data, _STEP_BYTES)
        if not piece and not decompressor.eof:
            raise ValueError("the compressed data ends early")
        yield piece
        data = getattr(decompressor, "unconsumed_tail", b"")  # only zlib hands unread input back


def _too_large() -> LimitError:
    return LimitError(f"holds more than {MAX_BLOCK_BYTES >> 20} MiB once decompressed")
