"""Decode the blocks of an Avro container file, in which records lie end to end."""

from functools import partial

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
from ..parts.embedded import IN_BINARY, entering_strings
from ..parts.records import Records, SchemaSplitter
from ..placing import placed
from ..rules.doubts import NO_WARNINGS, Warned
from ..scanner import Found, Scanner, Wanted
from ..spans import PathScanner
from .program import enters_text
from .scanner import FAULTS, AvroLayout, DatumScanner
from .schema import parse_schema

_MAX_EMPTY_RECORDS = 1 << 16


class _MisfitError(Exception):
    """The row of a block's first damaged record, and its fault."""


class _Chained(DatumScanner):
    """A scanner of records that lie end to end, so that none can be left out."""

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        if (verdicts := self.run(np.zeros_like(starts), ends, found, chained=True)) is not None:
            raise _MisfitError(row := int(verdicts.argmax()), FAULTS[verdicts[row]])


class _Block(AvroLayout):
    """The type of a block's records."""

    def scanner(self, wanted: Wanted) -> Scanner:
        return _Chained(wanted, self)


class BlockDecoder(Assembler):
    """A decoder of the decompressed blocks of one container file.

    Raises `FormatError` if `schema` is invalid, and `ArgumentError` if it lacks one of the fields.
    """

    def __init__(self, fields: Fields, schema: str, *, warned: Warned = NO_WARNINGS) -> None:
        super().__init__(fields, warned=warned)
        try:
            root = parse_schema(schema)
        except ArgumentError as error:
            raise FormatError(str(error)) from None
        own = (path for path in fields.paths if path not in fields.parent_paths)
        self._paths = {None if path == WHOLE_MESSAGE else path: path for path in own}
        wanted, layout = Wanted.of("value", self._paths, fields), _Block(root)
        self._splitter = None if fields.records is None else SchemaSplitter(layout, fields)
        make = partial(PathScanner, self._splitter.item if self._splitter else layout)
        if self._splitter:
            self._scanner = entering_strings(wanted, make, sign=IN_BINARY)
        elif any(enters_text(root, path) for path in fields.paths) or not make(wanted).is_plain:
            self._scanner = entering_strings(wanted, make, sign=None)
        else:
            self._scanner = make(wanted)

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
        starts, ends = np.zeros(count, np.int64), np.full(count, len(block))
        try:
            records = Records(starts, ends, np.arange(count), Failures())
            records = self._splitter.split(data, starts, ends) if self._splitter else records
            found = Found(data, len(self._paths), len(records.starts), records.failures)
            if self._paths or not self._splitter:
                self._scanner.scan(records.starts, records.ends, found)
        except _MisfitError as error:
            row, fault = error.args
            place = f"record {first_position + row:,}"
            raise FormatError(f"{place} does not fit the Avro schema: {fault}") from None
        columns = {**dict(zip(self._paths.values(), found.columns, strict=True)), **records.columns}
        positions = np.arange(first_position, first_position + count)
        if not self._splitter:
            return self._assemble(columns, found.failures, positions, origin)
        decoded = self._assemble(columns, found.failures, np.arange(len(records.starts)), origin)
        return placed(decoded, records.messages, positions[records.messages], "row")
