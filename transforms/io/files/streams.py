"""A file's bytes in bounded blocks, decompressed as they are read."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow as pa

from ...model.errors import SourceError
from ..filesystem import open_read
from .limits import BLOCK_BYTES

_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    # The second form is a skippable frame, with which parallel compressors start.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "lz4": re.compile(rb"\x04\x22\x4d\x18"),
}


@dataclass(frozen=True)
class File:
    """A file to read. Only its first `size` bytes count, so a growing file reads the same twice."""

    path: str
    name: str
    size: int
    modified: float
    compression: str | None

    @classmethod
    def examine(cls, path: str, name: str, size: int, modified: float) -> File:
        """Tell the compression from the first bytes, since names often mislead."""
        with open_read(path) as stream:
            magic = stream.read(10)
        kind = next((kind for kind, form in _COMPRESSIONS.items() if form.match(magic)), None)
        return cls(path, name, size, modified, kind)

    def blocks(self, start: int, end: int, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The content stored from `start` to `end`. A compressed file can only be read whole."""
        with open_read(self.path) as stream:
            stream.seek(start)
            stored = _Limited(stream, end - start, self.name)
            try:
                content = _decompressed(stored, self.compression)
                while block := content.read(size):
                    yield block
            except (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
                if self.compression is None:
                    raise SourceError(f"cannot read {self.name}: {error}") from error
                raise SourceError(
                    f"{self.name} is cut short or damaged: its {self.compression} data fails "
                    f"within the first {end - stored.left:,} bytes ({error})"
                ) from error

    def head(self, size: int) -> bytes:
        """The first `size` bytes of content, or all of a shorter file."""
        return next(self.blocks(0, self.size, size), b"")


class _Limited(io.RawIOBase):
    """The next `left` bytes of a stream, all of which must be there."""

    def __init__(self, stream: BinaryIO, left: int, name: str) -> None:
        self._stream = stream
        self._name = name
        self.left = left

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        wanted = self.left if size < 0 else min(size, self.left)
        data = self._stream.read(wanted)
        if wanted and not data:
            raise SourceError(f"{self._name} became shorter while it was being read")
        self.left -= len(data)
        return data


def _decompressed(stored: Any, compression: str | None) -> Any:
    if compression is None:
        return stored
    if compression == "gzip":
        return gzip.GzipFile(fileobj=stored)
    if compression == "bzip2":
        return bz2.BZ2File(stored)
    if compression == "xz":
        return lzma.LZMAFile(stored)
    # The zstandard package's reader takes a file that is cut short for a whole one; Arrow's fails.
    return pa.CompressedInputStream(pa.PythonFile(stored, mode="r"), compression)
