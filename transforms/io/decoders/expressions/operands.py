"""A field's cells as the Arrow array that an expression wants, by the rules for keys, values and times."""

import numpy as np
import pyarrow as pa

from .....sketches.arrays import Bools, Bytes, Ints
from .....sketches.keys_kernels import pack
from ....model.rejects import Reason
from .. import tags
from ..columns import Column, frozen
from ..failures import Failures
from ..fields import Fields
from ..items import Stamp, UnusableError, as_text, refuse
from ..rules.keys import to_keys
from ..rules.number_kernels import COMMA, POINT
from ..rules.times import TimeReader
from ..rules.values import as_number
from .addresses import prefixes, text_array
from .inference import BOOLEAN, BYTES, NUMBER, TIME, WALL_TIME, WHOLE, Operand
from .kernels import find_non_text, narrow_to_part, read_numbers


class OperandReader:
    """A reader of one operand. It keeps the unit of times that its first records settle."""

    def __init__(self, operand: Operand, fields: Fields) -> None:
        self._operand, self._subject = operand, f"the field {operand.path!r}"
        spelling = (
            fields if operand.path == fields.time else Fields(time=operand.path, timezone=fields.timezone)
        )
        if operand.type == WALL_TIME:  # read in UTC, its clock stays as it is
            spelling = Fields(time=operand.path)
        self._times = TimeReader(spelling, self._subject)

    def read(self, column: Column, decimal: str | None) -> tuple[pa.Array, Failures]:
        """The array, and why each cell that is not null could not be read. Those are null in the array."""
        operand, faults, valid = self._operand, Failures(), column.filled()
        if operand.type == BOOLEAN:
            bits = pa.py_buffer(np.packbits(valid, bitorder="little"))  # true, or else null
            return pa.Array.from_buffers(pa.bool_(), len(valid), [bits, bits]), faults
        if not valid.all():
            # So that the rules, which refuse a null, take no slow path for it.
            rows = np.flatnonzero(valid)
            array, found = self.read(column.take(rows), decimal)
            faults.update(zip(rows[list(found)].tolist(), found.values(), strict=True))
            return array.take(pa.array(valid.cumsum() - 1, mask=~valid)), faults
        if operand.type in (NUMBER, WHOLE):
            numbers = self._numbers(column, decimal, faults)
            array = pa.array(numbers, mask=_mask(faults, len(column)))
        elif operand.type in (TIME, WALL_TIME):
            times = self._times.read(column, faults)
            array = pa.array(
                times, pa.timestamp("us", "UTC" if operand.type == TIME else None), _mask(faults, len(column))
            )
        else:
            array = text_array(
                *self._texts(column, faults), _mask(faults, len(column)), operand.type == BYTES
            )
        return array, Failures() if operand.lenient else faults

    def _texts(self, column: Column, faults: Failures) -> tuple[Bytes, Ints]:
        keys = to_keys(column, self._subject, faults, longest=None)
        if self._operand.prefix_bits:
            data, offsets = prefixes(keys, column.cells[0] == tags.BYTES, *self._operand.prefix_bits)
            for row in faults.untouched(offsets[1:] == offsets[:-1]):
                faults[row] = refuse(column.item(row), "an IP address").reason(self._subject)
            return data, offsets
        data, starts, ends = frozen(keys.data), keys.starts, keys.ends
        if self._operand.type != BYTES:
            find_non_text(data, starts, ends, wrong := np.empty(len(column), np.bool_))
            faults.add(
                wrong, Reason("is not UTF-8 text", self._subject, advice="for its bytes, cast it to BLOB")
            )
        if self._operand.part:
            delimiter, position = self._operand.part
            starts, ends = starts.copy(), ends.copy()
            narrow_to_part(data, starts, ends, np.frombuffer(delimiter.encode(), np.uint8), position)
        return pack(keys.data, starts, ends)

    def _numbers(self, column: Column, decimal: str | None, faults: Failures) -> np.ndarray:
        floats, wholes, whole = (
            np.empty(len(column)),
            np.empty(len(column), np.int64),
            self._operand.type == WHOLE,
        )
        declined = read_numbers(
            column.data, column.cells, COMMA if decimal == "," else POINT, whole, floats, wholes
        )
        if not whole and (singles := column.cells[0] == tags.SINGLE).any():
            # Through text, so that a 32-bit 0.1 equals 0.1.
            floats[singles] = (
                pa.array(floats[singles].astype(np.float32)).cast(pa.string()).cast(pa.float64())
            )
        numbers = wholes if whole else floats
        for row in np.flatnonzero(np.isnan(floats)).tolist() if declined else ():
            try:
                numbers[row] = _as_number(column.item(row), decimal, whole, self._operand.native)
            except UnusableError as error:
                faults[row] = error.reason(self._subject)
        return numbers


def _as_number(item: object, decimal: str | None, whole: bool, native: bool) -> float:
    number = as_number(item, decimal)
    if number is None or not (native or abs(number) < 1e308):
        raise refuse(item, "a number", _cast_for(item))
    if whole and not (number == int(number) and -(2**63) <= number < 2**63):
        raise refuse(item, "a whole number of 64 bits")
    return int(number) if whole else float(number)


def _cast_for(item: object) -> str:
    """Advice on an item that is no finite number, if SQL can make a number of it."""
    if isinstance(item, Stamp):
        return "for its seconds since 1970, put it in epoch()"
    if isinstance(item, bool) or as_text(item) in ("true", "false"):
        return "for 1 or 0, cast it with ::BOOLEAN::INTEGER"
    return (
        "for a condition to take it as it is, cast it to DOUBLE"
        if isinstance(item, float | np.floating)
        else ""
    )


def _mask(faults: Failures, rows: int) -> Bools | None:
    return faults.mask(rows) if faults else None
