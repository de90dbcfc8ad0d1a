"""Avro container files, block by block."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, Self

from ....sketches.errors import ArgumentError, FormatError
from ...model.errors import LimitError, SourceError
from ...model.events import Decoded
from ..codecs import AVRO_CODECS, Decompressor
from ..decoders.avro.blocks import BlockDecoder
from ..decoders.fields import Fields
from ..filesystem import open_read
from ..limits import BLOCK_BYTES, MAX_BLOCK_BYTES, MAX_SCHEMA_BYTES, PIECE_ROWS
from ..storage import container
from ..varints import read_signed
from .reader import Reader, even_offsets
from .streams import File
from .text import HEAD_BYTES

_SYNC_BYTES = 16


@dataclass(frozen=True)
class AvroReader(Reader):
    """A reader of one Avro container file.

    Borders are the starts of blocks, each of which follows a copy of the file's `sync` marker.
    """

    schema: str
    codec: str
    sync: bytes
    first_block: int

    @classmethod
    def examine(cls, file: File, fields: Fields) -> AvroReader:
        with open_read(file.path) as stream:
            try:
                metadata = _read_metadata(stream)
                sync = _read_exactly(stream, _SYNC_BYTES)
                schema = metadata[b"avro.schema"].decode()
            except (EOFError, KeyError, ValueError) as error:
                raise SourceError(f"{file.name} has no whole Avro header: {error}") from error
            codec = metadata.get(b"avro.codec", b"null").decode(errors="replace")
            if codec not in AVRO_CODECS:
                raise SourceError(
                    f"{file.name} uses the Avro codec {codec!r}, not one of {', '.join(AVRO_CODECS)}"
                )
            first_block = stream.tell()
            stream.seek(file.size - _SYNC_BYTES)
            if stream.read(_SYNC_BYTES) != sync:
                raise SourceError(
                    f"{file.name} is cut short or still being written: it ends inside an Avro block"
                )
        return cls(file, fields, schema, codec, sync, first_block)

    def sample(self) -> tuple[list[Decoded], Self]:
        try:
            decoder = BlockDecoder(self.fields, self.schema, warned=self.warned)
        except (ArgumentError, FormatError) as error:
            raise type(error)(f"{self.file.name}: {error}") from error
        pieces = self._decode(0, self.file.size, decoder, HEAD_BYTES)
        return list(itertools.islice(pieces, 1)), self._settled_by(decoder)

    def borders(self, split_bytes: int) -> list[int]:
        borders = [0]
        for offset in even_offsets(self.file.size, split_bytes):
            if offset >= max(borders[-1], self.first_block):
                borders.append(self._block_after(offset))
        return sorted({*borders, self.file.size})

    def read(self, start: int, end: int) -> Iterator[Decoded]:
        return self._decode(
            start, end, BlockDecoder(self.fields, self.schema, warned=self.warned), BLOCK_BYTES
        )

    def count(self, start: int, end: int) -> int:
        return sum(count for _, count, _ in self._blocks(start, end))

    def _block_after(self, offset: int) -> int:
        tail = b""
        for block in self.file.blocks(offset, self.file.size, HEAD_BYTES):
            if (found := (tail + block).find(self.sync)) >= 0:
                return offset - len(tail) + found + _SYNC_BYTES
            offset, tail = offset + len(block), block[-_SYNC_BYTES:]
        return self.file.size

    def _blocks(self, start: int, end: int) -> Iterator[tuple[int, int, bytes]]:
        """Each block's offset, count of records and stored bytes."""
        with open_read(self.file.path) as stream:
            stream.seek(max(start, self.first_block))
            while (offset := stream.tell()) < end:
                try:
                    count, size = read_signed(stream), read_signed(stream)
                    if count < 0 or not 0 <= size <= end - offset:
                        raise ValueError("its length is impossible")
                    stored = _read_exactly(stream, size, MAX_BLOCK_BYTES)
                    if stream.read(_SYNC_BYTES) != self.sync:
                        raise ValueError("no sync marker follows it")
                except (EOFError, ValueError) as error:
                    raise self._refusal(offset, error) from error
                yield offset, count, stored

    def _decode(self, start: int, end: int, decoder: BlockDecoder, piece_bytes: int) -> Iterator[Decoded]:
        position = 1
        for offset, count, data in self._pieces(start, end, piece_bytes):
            try:
                decoded = decoder.decode(data, count, position, self.file.name)
            except FormatError as error:
                raise SourceError(
                    f"{self.file.name} is damaged in the Avro blocks from byte {offset:,}: {error}"
                ) from error
            yield decoded
            position += count

    def _pieces(self, start: int, end: int, piece_bytes: int) -> Iterator[tuple[int, int, bytearray]]:
        """Blocks decompressed and joined, since most are far too small to be decoded singly."""
        decompressor, piece = Decompressor(), bytearray()
        first = records = 0
        for offset, count, stored in self._blocks(start, end):
            first, before = first if piece else offset, len(piece)
            try:
                self._decompress(decompressor, memoryview(stored), piece)
                if count > len(piece) - before:
                    raise ValueError("it claims more records than it has bytes")
            except (LimitError, ValueError) as error:
                raise self._refusal(offset, error) from error
            records += count
            if len(piece) >= piece_bytes or records >= PIECE_ROWS:
                yield first, records, piece
                piece, records = bytearray(), 0
        if piece:
            yield first, records, piece

    def _decompress(self, decompressor: Decompressor, stored: memoryview, piece: bytearray) -> None:
        """Appends one block's content. Avro follows a snappy block with the CRC-32 of its content."""
        before, has_checksum = len(piece), self.codec == "snappy"
        decompressor.append(AVRO_CODECS[self.codec], stored[:-4] if has_checksum else stored, piece)
        if has_checksum and zlib.crc32(memoryview(piece)[before:]) != int.from_bytes(stored[-4:], "big"):
            raise ValueError("the checksum does not match")

    def _refusal(self, offset: int, error: Exception) -> Exception:
        place = f"the Avro block at byte {offset:,} of {self.file.name}"
        if isinstance(error, LimitError):
            return LimitError(f"{place} {error}; write the file with smaller blocks")
        return SourceError(f"{place} is damaged: {error}")


def _read_exactly(stream: BinaryIO, size: int, limit: int = MAX_SCHEMA_BYTES) -> bytes:
    if size > limit:
        raise LimitError(f"holds more than {limit >> 20} MiB")
    data = stream.read(max(size, 0))
    if len(data) != size:
        raise EOFError("it is cut short")
    return data


def _read_metadata(stream: BinaryIO) -> dict[bytes, bytes]:
    if stream.read(len(container.MAGIC)) != container.MAGIC:
        raise ValueError("it does not start as an Avro container file does")
    metadata = {}
    while count := read_signed(stream):
        if count < 0:
            read_signed(stream)  # A negative count is followed by a size in bytes.
        for _ in range(abs(count)):
            name = _read_exactly(stream, read_signed(stream))
            metadata[name] = _read_exactly(stream, read_signed(stream))
            if stream.tell() > 2 * MAX_SCHEMA_BYTES:
                raise ValueError(f"it is longer than {MAX_SCHEMA_BYTES >> 19} MiB")
    return metadata
