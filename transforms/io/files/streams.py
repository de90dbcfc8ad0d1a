"""A file's bytes in bounded blocks, decompressed as they are read."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import BinaryIO

from ...model.errors import SourceError
from .. import codecs
from ..filesystem import is_local, open_read
from ..limits import BLOCK_BYTES

_GLANCE_BYTES = 8192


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
            return cls(path, name, size, modified, codecs.detect(stream, PurePath(name).suffix.lower()))

    def blocks(
        self, start: int, end: int, size: int = BLOCK_BYTES, *, by_lines: bool = False
    ) -> Iterator[bytes]:
        """The content stored from `start` to `end`. A compressed file can only be read whole.

        `by_lines` lengthens a block to the end of its last line, where it is cheap to look for that.
        """
        by_lines &= self.compression is None and is_local(self.path)
        with open_read(self.path) as stream:
            stream.seek(start)
            stored = _Limited(stream, end - start, self.name)
            try:
                content = codecs.open_stream(self.compression or "none", stored)
                while block := content.read(size + (_rest_of_line(stream, size) if by_lines else 0)):
                    yield block
            except codecs.DAMAGE as error:
                if self.compression is None:
                    raise SourceError(f"cannot read {self.name}: {error}") from error
                raise SourceError(
                    f"{self.name} is cut short or damaged: its {self.compression} data fails "
                    f"within the first {end - stored.left:,} bytes ({error})"
                ) from error

    def head(self, size: int) -> bytes:
        """The first `size` bytes of content, or all of a shorter file."""
        return next(self.blocks(0, self.size, size), b"")


def _rest_of_line(stream: BinaryIO, ahead: int) -> int:
    """The bytes up to the next line end, if that is near, from a place so far ahead."""
    place = stream.tell()
    stream.seek(place + ahead)
    rest = stream.read(_GLANCE_BYTES).find(b"\n") + 1
    stream.seek(place)
    return rest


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
