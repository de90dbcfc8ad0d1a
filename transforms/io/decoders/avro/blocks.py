"""Decode the blocks of an Avro container file, in which records lie end to end."""

import numpy as np

from .....sketches.arrays import Bytes
from .....sketches.errors import ArgumentError, FormatError
from ....model.errors import LimitError
from ....model.events import Decoded
from ...limits import MAX_BLOCK_RECORDS
from ..columns import Failures, frozen
from ..fields import WHOLE_MESSAGE, Fields
from ..rules.assembly import Assembler
from ..scanner import Found, Wanted
from .scanner import FAULTS, AvroScanner
from .schema import parse_schema

_MAX_EMPTY_RECORDS = 1 << 16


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
        subjects = {None if path == WHOLE_MESSAGE else path: self._subjects[path] for path in fields.paths}
        self._scanner = AvroScanner(Wanted("value", subjects), root)

    def decode(
        self, block: bytes | bytearray | memoryview | Bytes, count: int, first_position: int, origin: str
    ) -> Decoded:
        """The `count` records of a decompressed block.

        Damage raises `FormatError`, since nothing marks where the next record starts.
        """
        data = frozen(np.frombuffer(block, np.uint8))
        if not 0 <= count <= max(len(block), _MAX_EMPTY_RECORDS) or (len(block) and not count):
            raise FormatError(f"{origin}: an Avro block of {len(block):,} bytes claims {count:,} records")
        if count > MAX_BLOCK_RECORDS:
            raise LimitError(
                f"{origin}: an Avro block has {count:,} records; the limit is {MAX_BLOCK_RECORDS:,}"
            )
        found = Found(data, len(self._subjects), count, Failures())
        verdicts = self._scanner.run(
            np.zeros(count, np.int64), np.full(count, len(block)), found, chained=True
        )
        if verdicts is not None:
            row = int(verdicts.argmax())
            place = f"{origin}: record {first_position + row:,}"
            raise FormatError(f"{place} does not fit the Avro schema: {FAULTS[verdicts[row]]}")
        columns = dict(zip(self._subjects, found.columns, strict=True))
        return self._assemble(
            columns, found.failures, np.arange(first_position, first_position + count), origin
        )
