"""Decode the blocks of an Avro container file, in which records lie end to end."""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.errors import ArgumentError, FormatError
from ....model.errors import LimitError
from ....model.events import Decoded
from ...limits import MAX_BLOCK_RECORDS
from ..assembly import Assembler
from ..columns import frozen
from ..failures import Failures
from ..fields import WHOLE_MESSAGE, Fields
from ..parts.embedded import entering_strings
from ..scanner import Found, Wanted
from .program import enters_text
from .scanner import FAULTS, AvroScanner
from .schema import parse_schema

_MAX_EMPTY_RECORDS = 1 << 16


class _MisfitError(Exception):
    """The row of a block's first damaged record, and its fault."""


class _Chained(AvroScanner):
    """A scanner of records that lie end to end, so that none can be left out."""

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        if (verdicts := self.run(np.zeros_like(starts), ends, found, chained=True)) is not None:
            raise _MisfitError(row := int(verdicts.argmax()), FAULTS[verdicts[row]])


class BlockDecoder(Assembler):
    """A decoder of the decompressed blocks of one container file.

    Raises `FormatError` if `schema` is invalid, and `ArgumentError` if it lacks one of the fields.
    """

    def __init__(self, fields: Fields, schema: str) -> None:
        super().__init__(fields)
        try:
            root = parse_schema(schema)
        except ArgumentError as error:
            raise FormatError(str(error)) from None
        if fields.records is not None:
            raise ArgumentError("`records` is for JSON, not avro")
        paths = {None if path == WHOLE_MESSAGE else path: path for path in fields.paths}
        wanted = Wanted.of("value", paths, fields)
        if any(enters_text(root, path) for path in fields.paths):
            self._scanner = entering_strings(wanted, lambda some: _Chained(some, root), sign=None)
        else:
            self._scanner = _Chained(wanted, root)

    def decode(
        self, block: bytes | bytearray | memoryview | Bytes, count: int, first_position: int, origin: str
    ) -> Decoded:
        """The `count` records of a decompressed block.

        Damage raises `FormatError`, since nothing marks where the next record starts.
        """
        data = frozen(np.frombuffer(block, np.uint8))
        if not 0 <= count <= max(len(block), _MAX_EMPTY_RECORDS) or (len(block) and not count):
            raise FormatError(f"an Avro block of {len(block):,} bytes claims {count:,} records")
        if count > MAX_BLOCK_RECORDS:
            raise LimitError(
                f"{origin}: an Avro block has {count:,} records; the limit is {MAX_BLOCK_RECORDS:,}"
            )
        found = Found(data, len(self._subjects), count, Failures())
        try:
            self._scanner.scan(np.zeros(count, np.int64), np.full(count, len(block)), found)
        except _MisfitError as error:
            row, fault = error.args
            place = f"record {first_position + row:,}"
            raise FormatError(f"{place} does not fit the Avro schema: {fault}") from None
        columns = dict(zip(self._subjects, found.columns, strict=True))
        return self._assemble(
            columns, found.failures, np.arange(first_position, first_position + count), origin
        )
