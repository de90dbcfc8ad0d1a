"""One field of a batch of records, located but not yet interpreted."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from uuid import UUID

import numpy as np
import orjson
from fastavro.io.binary_decoder import BinaryDecoder

from ....sketches.arrays import Bools, Bytes, Ints
from ...model.rejects import Reason
from ..limits import MAX_DECIMAL_BYTES, MAX_DECIMAL_SCALE
from . import tags
from .failures import Failures
from .items import Stamp, UnusableError
from .paths import MISSING, Hint

NO_BYTES = np.frombuffer(b"", np.uint8)


def frozen(data: Bytes) -> Bytes:
    """`data` as kernels take it: at least a word long, and read-only, so that each has one signature."""
    view = np.ascontiguousarray(data).view() if len(data) >= 8 else np.append(data, np.zeros(8, np.uint8))
    view.flags.writeable = False
    return view


@dataclass(slots=True)
class Column:
    """One field's cells, for a batch of records.

    `cells[:, row]` is a type tag (see `tags`) and two numbers, often the ends of a span of `data`.
    """

    data: Bytes
    cells: Ints
    symbols: Bytes = field(default_factory=lambda: NO_BYTES)
    objects: dict[int, object] = field(default_factory=dict)
    absence: Callable[[int, int], Hint] | None = None
    """Given a missing cell's two numbers, says what its record has instead."""

    def __len__(self) -> int:
        return int(self.cells.shape[1])

    def take(self, rows: Ints) -> "Column":
        cells = self.cells.take(rows, axis=1)
        held = np.flatnonzero(cells[0] == tags.PYTHON).tolist() if self.objects else []
        objects = {at: self.objects[int(rows[at])] for at in held}
        return Column(self.data, cells, self.symbols, objects, self.absence)

    def take_or_miss(self, rows: Ints) -> "Column":
        """As `take`, with a missing cell for each row that is -1."""
        cells = np.concatenate([self.cells, np.zeros((3, 1), np.int64)], axis=1)
        return Column(self.data, cells, self.symbols, self.objects, self.absence).take(rows)

    def copy(self) -> "Column":
        return Column(self.data, self.cells.copy(), self.symbols, dict(self.objects), self.absence)

    def filled(self) -> Bools:
        """Which cells are neither null nor missing."""
        filled: Bools = self.cells[0] > tags.NULL
        return filled & ~self.nulls() if self.objects else filled

    def nulls(self) -> Bools:
        nulls: Bools = self.cells[0] == tags.NULL
        nulls[[row for row, item in self.objects.items() if item is None]] = True
        return nulls

    def reject_empty(self, subject: str, rule: Callable[[object], object], failures: Failures) -> Bools:
        """Rejects at once, and gives, the rows that are missing or null. `rule` will say why."""

        def reason(row: int) -> Reason:
            try:
                rule(self.item(row))
            except UnusableError as error:
                return error.reason(subject)
            raise AssertionError("the rule takes a null")

        empty: Bools = (self.cells[0] == tags.MISSING) | (self.cells[0] == tags.NULL)
        failures.add(empty, reason)
        return empty

    def instead(self, row: int) -> Hint:
        """What the record of a missing cell has instead, if that is known."""
        return self.absence(*self.cells[1:, row].tolist()) if self.absence else Hint("")

    def put(self, row: int, item: object) -> None:
        self.cells[0, row] = tags.PYTHON
        self.objects[row] = item

    def item(self, row: int) -> object:
        """The cell as a Python object. Text may come as its bytes."""
        tag, first, last = self.cells[:, row].tolist()
        match base := tag & tags.TYPE_MASK:
            case tags.PYTHON:
                return self.objects[row]
            case tags.MISSING:
                hint = self.instead(row)
                raise UnusableError(MISSING, hint.detail, hint.advice)
            case tags.NULL:
                return None
            case tags.INTEGER:
                return first
            case tags.FLOAT:
                return float(np.int64(first).view(np.float64))
            case tags.SINGLE:
                return np.uint32(first).view(np.float32)
            case tags.BOOLEAN:
                return bool(first)
            case tags.INSTANT | tags.WALL_TIME:
                return Stamp(first, zoned=base == tags.INSTANT)
            case tags.DATE:
                return Stamp.of_days(first)
            case tags.OBJECT:
                return {}
            case tags.ARRAY:
                return []
        return _read_span(tag, (self.symbols if base == tags.SYMBOL else self.data)[first:last].tobytes())


def _read_span(tag: int, span: bytes) -> object:
    match tag & tags.TYPE_MASK:
        case tags.DIGITS:
            return int(span)
        case tags.NUMERAL:
            return orjson.loads(span)
        case tags.ESCAPED:
            return orjson.loads(b'"%s"' % span)
        case tags.UUID:
            return UUID(bytes=span)
        case tags.DECIMAL:
            return _decimal(tag, span)
    return span


def _decimal(tag: int, span: bytes) -> Decimal:
    if len(span) > MAX_DECIMAL_BYTES:
        raise UnusableError(f"is a decimal of over {MAX_DECIMAL_BYTES} bytes")
    scale = tag >> tags.TYPE_BITS
    if tag == tags.BIG_DECIMAL:
        stream = io.BytesIO(span)
        try:
            decoder = BinaryDecoder(stream)
            span, scale = decoder.read_bytes(), decoder.read_long()
            valid = not stream.read(1) and abs(scale) <= MAX_DECIMAL_SCALE
        except (EOFError, IndexError, OverflowError, TypeError, ValueError):
            valid = False
        if not valid:
            raise UnusableError("is a damaged big-decimal")
    return Decimal(f"{int.from_bytes(span, signed=True)}e{-scale}")
