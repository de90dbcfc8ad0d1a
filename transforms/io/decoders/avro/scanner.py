"""Avro messages that were all written with one schema."""

from dataclasses import replace
from functools import partial
from uuid import UUID

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.errors import ArgumentError
from ....model.rejects import Reason
from ...limits import MAX_NESTING, TOO_DEEP
from .. import tags
from ..failures import Failures
from ..parts.connect_types import DATELESS, VARIABLE_DECIMAL, no_date, put_decimals
from ..paths import Hint, hint
from ..scanner import CONFLUENT_HINT, Found, Wanted, looks_framed
from . import kernels
from .program import Names, compile_program, enters_text, reaches, types_at
from .schema import AvroType, field_names

FAULTS = {
    kernels.CUT_SHORT: "it ends too soon",
    kernels.BAD_NUMBER: "a number or length is out of range",
    kernels.BAD_TEXT: "a string is not UTF-8",
    kernels.BAD_INDEX: "a union or enum has no such member",
    kernels.BAD_BOOLEAN: "a boolean is neither 0 nor 1",
    kernels.LEFT_OVER: "bytes are left over",
    kernels.DEEP: f"it {TOO_DEEP}",
    kernels.ENDLESS: "it claims too many items that take no bytes",
    kernels.REPEATED: "a map holds a wanted field twice",
}


class AvroScanner:
    """A scanner of Avro messages with one schema.

    The kernel checks every message, with no library to fall back on: a few bytes can make a library
    allocate without end, and it would accept some messages that were written with another schema.
    """

    def __init__(
        self, wanted: Wanted, root: AvroType, names: Names | None = None, schema_id: int | UUID | None = None
    ) -> None:
        self._framed = schema_id is not None
        schema = "the Avro schema" if schema_id is None else f"schema {schema_id}"
        self._lacking: dict[int, Hint] = {}
        for slot, (path, subject) in enumerate(wanted.subjects.items()):
            if not reaches(root, path):
                instead = hint(path, field_names(root), enters_text(root, str(path)))
                self._lacking[slot] = instead.led_by(f"in {schema}")
                if not (wanted.optional and self._framed):  # a topic's other schemas may have it
                    raise instead.error(subject, f"is not in {schema}")
        self._misfit = Reason(f"does not fit {schema}", wanted.name)
        self._names = names or Names()
        self._program = compile_program(root, wanted, self._names)
        self._subjects = list(wanted.subjects.values())
        self._members: dict[int, AvroScanner] = {}
        """For each field that is a decimal of variable scale, a scanner of its scale and its value."""
        self._negative_scales: set[int] = set()
        for slot, path in enumerate(wanted.paths):
            for kind in types_at(root, path):
                if kind.connect in DATELESS and path in wanted.times:
                    raise ArgumentError(str(no_date(wanted.subjects[path])))
                if kind.connect == VARIABLE_DECIMAL:
                    members = (f"{path}.{name}" if path else name for name in ("scale", "value"))
                    both = Wanted(wanted.part, dict.fromkeys(members, wanted.subjects[path]))
                    self._members[slot] = AvroScanner(both, root, self._names, schema_id)
                if kind.scale < 0:
                    self._negative_scales.add(slot)

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        verdicts = self.run(starts, ends, found, chained=False)
        for slot, instead in self._lacking.items():
            found.columns[slot].absence = partial(_constant, instead)
        if verdicts is None:
            return
        found.cells[:, :, verdicts != kernels.VALID] = 0
        for row in found.failures.untouched(verdicts != kernels.VALID):
            advice = "" if self._framed else _advice(found.data[starts[row] : ends[row]][:16].tobytes())
            found.failures[row] = replace(self._misfit, detail=FAULTS[verdicts[row]], advice=advice)

    def run(self, starts: Ints, ends: Ints, found: Found, chained: bool) -> Bytes | None:
        """Each datum's verdict, or None if all are valid."""
        names, stack, verdicts = self._names, np.empty(MAX_NESTING, np.int64), np.zeros(len(starts), np.uint8)
        for column in found.columns:
            column.symbols = names.data
        bad = kernels.scan_avro(
            found.data,
            starts,
            ends,
            chained,
            self._program,
            names.data,
            names.borders,
            stack,
            found.cells,
            verdicts,
        )
        for slot in self._negative_scales:
            column = found.columns[slot]
            rows = np.flatnonzero((column.cells[0] < 0) & (starts >= 0))
            scales = column.cells[0, rows] >> tags.TYPE_BITS
            put_decimals(column, rows, column.cells[1:, rows], scales, self._subjects[slot], found.failures)
        for slot, scanner in self._members.items():
            members = Found(found.data, 2, len(starts), Failures())
            scanner.run(starts, ends, members, chained)
            scales, digits = members.cells
            rows = np.flatnonzero((scales[0] == tags.INTEGER) & (digits[0] == tags.BYTES) & (verdicts == 0))
            put_decimals(
                found.columns[slot],
                rows,
                digits[1:, rows],
                scales[1, rows],
                self._subjects[slot],
                found.failures,
            )
        return verdicts if bad else None


def _constant(instead: Hint, *_: int) -> Hint:
    return instead


def _advice(head: bytes) -> str:
    if looks_framed(head):
        return CONFLUENT_HINT
    if head.startswith(b"\xc3\x01"):
        return "it starts like Avro's single-object encoding, which is not supported"
    if head.startswith(b"Obj\x01"):
        return "it starts like an Avro container file, and a message must be one bare datum"
    return "it starts like JSON, for which `format` is json" if head.startswith(b'{"') else ""
