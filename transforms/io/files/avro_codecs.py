"""Decompress one Avro block, but never past the limit on its size."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable

import pyarrow as pa

from ...model.errors import LimitError
from ..varints import read_unsigned
from .limits import MAX_BLOCK_BYTES

DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, pa.ArrowException)
"""What the codecs raise for bad bytes."""


def _check_size(size: int) -> None:
    if size > MAX_BLOCK_BYTES:
        raise LimitError(f"holds more than {MAX_BLOCK_BYTES >> 20} MiB; write the file with smaller blocks")


def _bounded(
    decompressor: "zlib._Decompress | bz2.BZ2Decompressor | lzma.LZMADecompressor", stored: bytes
) -> bytes:
    block = decompressor.decompress(stored, MAX_BLOCK_BYTES + 1)
    _check_size(len(block))
    if not decompressor.eof:
        raise EOFError("the compressed data ends early")
    return block


def _snappy(stored: bytes) -> bytes:
    size = read_unsigned(io.BytesIO(stored[:5]))
    _check_size(size)
    block: bytes = pa.decompress(memoryview(stored)[:-4], size, "snappy", asbytes=True)
    if zlib.crc32(block) != int.from_bytes(stored[-4:], "big"):
        raise OSError("the checksum does not match")
    return block


def _zstandard(stored: bytes) -> bytes:
    stream = pa.CompressedInputStream(pa.BufferReader(stored), "zstd")
    parts: list[bytes] = []
    size = 0
    while part := stream.read(1 << 18):
        parts.append(part)
        size += len(part)
        _check_size(size)
    return b"".join(parts)


CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": lambda stored: stored,
    "deflate": lambda stored: _bounded(zlib.decompressobj(-zlib.MAX_WBITS), stored),
    "bzip2": lambda stored: _bounded(bz2.BZ2Decompressor(), stored),
    "xz": lambda stored: _bounded(lzma.LZMADecompressor(memlimit=MAX_BLOCK_BYTES), stored),
    "snappy": _snappy,
    "zstandard": _zstandard,
}
