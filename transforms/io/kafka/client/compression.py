"""Decompresses a record batch, and never to more than a stated size."""

import zlib
from collections.abc import Callable, Iterable

import cramjam
import lz4.frame
import pyarrow as pa
import zstandard

MAX_BATCH_BYTES = 128 << 20

_XERIAL_MAGIC, _XERIAL_HEADER_BYTES = b"\x82SNAPPY\x00", 16
_STREAMS = {1: "gzip", 3: "lz4", 4: "zstd"}  # the codecs whose frames can be put end to end
_FIRST_STEP_BYTES, _STEP_BYTES = 64 << 10, 1 << 20


class TooLarge(Exception):
    """The batch holds more than MAX_BATCH_BYTES."""


def decompress_together(codec: int, frames: Iterable[memoryview], limit: int) -> bytes | None:
    """Many small batches in one call, which is several times as fast. None means: take them one by one."""
    if codec not in _STREAMS:
        return None
    try:
        content: bytes = pa.CompressedInputStream(pa.BufferReader(b"".join(frames)), _STREAMS[codec]).read(
            limit
        )
    except (OSError, pa.ArrowException):
        return None
    return content if len(content) < limit else None


class Decompressor:
    """For one thread. Damaged data raises ValueError."""

    def __init__(self) -> None:
        self._zstd_context = zstandard.ZstdDecompressor(max_window_size=MAX_BATCH_BYTES)
        self._lz4_context = lz4.frame.create_decompression_context()
        self._codecs: dict[int, Callable[[memoryview, bytearray, int], None]] = {
            0: lambda data, out, _: out.extend(data),
            1: self._gzip,
            2: self._snappy,
            3: self._lz4,
            4: self._zstd,
        }

    def append(self, codec: int, data: memoryview, out: bytearray) -> None:
        if codec not in self._codecs:
            raise ValueError(f"unknown compression codec {codec}")
        try:
            self._codecs[codec](data, out, len(out) + MAX_BATCH_BYTES)
        except (zlib.error, cramjam.DecompressionError, zstandard.ZstdError, RuntimeError) as error:
            raise ValueError(str(error)) from None

    def _gzip(self, data: memoryview | bytes, out: bytearray, limit: int) -> None:
        while data:
            member = zlib.decompressobj(zlib.MAX_WBITS | 16)
            while not member.eof:
                part = member.decompress(data, _STEP_BYTES)
                if not part and not member.eof:
                    raise ValueError("the gzip stream is cut short")
                _extend(out, part, limit)
                data = member.unconsumed_tail
            data = member.unused_data

    def _snappy(self, data: memoryview, out: bytearray, limit: int) -> None:
        """Java's client frames its blocks, and librdkafka writes a single bare one."""
        framed = data[: len(_XERIAL_MAGIC)] == _XERIAL_MAGIC
        at = _XERIAL_HEADER_BYTES if framed else 0
        while at < len(data):
            start = at + 4 * framed
            at = start + int.from_bytes(data[at:start], "big") if framed else len(data)
            if not start < at <= len(data):
                raise ValueError("a snappy block's length is wrong")
            if len(out) + cramjam.snappy.decompress_raw_len(data[start:at]) > limit:
                raise TooLarge
            out += memoryview(cramjam.snappy.decompress_raw(data[start:at]))

    def _lz4(self, data: memoryview, out: bytearray, limit: int) -> None:
        ended, step = False, _FIRST_STEP_BYTES
        while data or not ended:
            part, used, ended = lz4.frame.decompress_chunk(self._lz4_context, data, step)
            if not part and not used:
                raise ValueError("the lz4 frame is cut short")
            _extend(out, part, limit)
            data, step = data[used:], _STEP_BYTES

    def _zstd(self, data: memoryview, out: bytearray, limit: int) -> None:
        reader = self._zstd_context.stream_reader(data, read_across_frames=True)
        while part := reader.read(_FIRST_STEP_BYTES):
            _extend(out, part, limit)


def _extend(out: bytearray, part: bytes, limit: int) -> None:
    if len(out) + len(part) > limit:
        raise TooLarge
    out += part
