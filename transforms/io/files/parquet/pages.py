"""A Parquet column chunk's page headers, which pyarrow does not show."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, BinaryIO, NamedTuple

from ...varints import read_signed, read_unsigned

# The types of Thrift's compact protocol that page headers use.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _STRUCT = 1, 2, 3, 4, 5, 6, 7, 8, 12
_DEEPEST = 4


class PageKind(IntEnum):
    """The page types of parquet.thrift."""

    DATA = 0
    DICTIONARY = 2
    DATA_V2 = 3


class Page(NamedTuple):
    """What a page's header says of it."""

    kind: int
    start: int
    stored: int
    size: int
    """Once decompressed."""
    checksum: int | None
    values: int = 0
    encoding: int = -1
    level_encoding: int = -1
    """Of a first-version page's definition levels."""
    level_bytes: int = 0
    """A second-version page keeps its levels in front, uncompressed."""
    compressed: int = True


def pages_of(stream: BinaryIO, chunk: Any) -> Iterator[Page]:
    """The pages of a chunk, given its pyarrow metadata. Raises ValueError if a header is damaged."""
    at = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0)
    end = at + chunk.total_compressed_size
    while at < end:
        stream.seek(at)
        header = _read_struct(stream, 0)
        try:
            page = _page(header, stream.tell())
        except (KeyError, TypeError):
            page = None
        if page is None or any(isinstance(field, dict) for field in page) or page.stored < 0:
            raise ValueError(f"the page header at byte {at:,} is damaged")
        at = page.start + page.stored
        yield page


def _page(header: dict[int, Any], start: int) -> Page:
    """The numbers are those of the fields in parquet.thrift."""
    common = header[1], start, header[3], header[2], header.get(4)
    match header[1]:
        case PageKind.DATA:
            return Page(*common, header[5][1], header[5][2], level_encoding=header[5][3])
        case PageKind.DICTIONARY:
            return Page(*common, header[7][1], header[7][2])
        case PageKind.DATA_V2:
            own = header[8]
            return Page(*common, own[1], own[4], level_bytes=own[5] + own[6], compressed=own.get(7, True))
    return Page(*common)


def _read_struct(stream: BinaryIO, depth: int) -> dict[int, Any]:
    """A struct's integers, booleans and structs by field number; other fields are passed over."""
    fields: dict[int, Any] = {}
    number = 0
    while tag := int.from_bytes(stream.read(1)):
        number = number + (tag >> 4) if tag >> 4 else read_signed(stream)
        kind = tag & 0x0F
        if kind in (_I16, _I32, _I64):
            fields[number] = read_signed(stream)
        elif kind == _STRUCT and depth < _DEEPEST:
            fields[number] = _read_struct(stream, depth + 1)
        elif kind in (_BYTE, _DOUBLE, _BINARY):
            length = {_BYTE: 1, _DOUBLE: 8}.get(kind) or read_unsigned(stream)
            stream.seek(stream.tell() + min(length, 1 << 31))
        elif kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        else:
            raise ValueError("a page header is damaged")
    return fields
