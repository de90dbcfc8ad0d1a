"""Avro messages that were all written with one schema."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from uuid import UUID

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.errors import ArgumentError
from ....model.rejects import Reason
from ...limits import MAX_NESTING, TOO_DEEP
from .. import tags
from ..failures import Failures
from ..nesting import describe_absence
from ..parts.connect_types import DATELESS, VARIABLE_DECIMAL, no_date, put_decimals
from ..paths import Hint, hint
from ..scanner import CONFLUENT_HINT, Found, Scanner, Wanted, looks_framed
from ..spans import PathScanner, SpanLayout, Spans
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


@dataclass(frozen=True)
class AvroLayout(SpanLayout):
    """One type of a schema. That has an id if it is a registry's."""

    kind: AvroType
    table: Names = field(default_factory=Names)
    schema_id: int | UUID | None = None

    def has(self, path: str | None) -> bool:
        return reaches(self.kind, path)

    def members(self, path: str | None) -> Collection[str]:
        return {names[0] for kind in types_at(self.kind, path) for names in kind.names}

    def item(self, path: str | None) -> "AvroLayout | None":
        """A union may have arrays of several types at one path, which are not told apart, and not entered."""
        held = {kind.children[0] for kind in types_at(self.kind, path) if kind.kind == "array"}
        return AvroLayout(held.pop(), self.table, self.schema_id) if len(held) == 1 else None

    def names(self) -> tuple[str, ...]:
        return field_names(self.kind)

    def describe(self, path: str) -> Hint:
        return hint(path, self.names(), enters_text(self.kind, path))

    def scanner(self, wanted: Wanted) -> Scanner:
        return DatumScanner(wanted, self)

    @cached_property
    def _skipping(self) -> dict[str | None, Ints]:
        """For each array, a program that only checks an item."""
        return {}

    def find_items(self, path: str | None, values: Spans, cells: Ints, spans: Ints) -> int:
        if path not in self._skipping and (item := self.item(path)):
            self._skipping[path] = compile_program(item.kind, Wanted("value", {}), self.table)
        tables = self._skipping[path], self.table.data, self.table.borders
        scratch = np.empty(MAX_NESTING, np.int64), np.empty((0, 3, 0), np.int64)
        return kernels.find_items(values.data, cells[1], values.ends, *tables, *scratch, spans)


class AvroScanner(PathScanner):
    """A scanner of Avro messages with one schema."""

    def __init__(
        self, wanted: Wanted, root: AvroType, names: Names | None = None, schema_id: int | UUID | None = None
    ) -> None:
        super().__init__(AvroLayout(root, names or Names(), schema_id), wanted)


class DatumScanner:
    """A scanner of the plain paths in one Avro type.

    The kernel checks every message, with no library to fall back on: a few bytes can make a library
    allocate without end, and it would accept some messages that were written with another schema.
    """

    def __init__(self, wanted: Wanted, layout: AvroLayout) -> None:
        root, self._names, self._framed = layout.kind, layout.table, layout.schema_id is not None
        schema = f"schema {layout.schema_id}" if self._framed else "the Avro schema"
        self._lacking: dict[int, Hint] = {}
        for slot, (path, subject) in enumerate(wanted.subjects.items()):
            if not reaches(root, path):
                instead = describe_absence(layout, str(path), wanted.within)
                self._lacking[slot] = instead.led_by(f"in {schema}")
                if not (wanted.optional and self._framed):  # a topic's other schemas may have it
                    raise instead.error(subject, f"is not in {schema}")
        self._misfit = Reason(f"does not fit {schema}", wanted.name)
        self._program = compile_program(root, wanted, self._names)
        self._subjects = list(wanted.subjects.values())
        self._members: dict[int, DatumScanner] = {}
        """For each field that is a decimal of variable scale, a scanner of its scale and its value."""
        self._negative_scales: set[int] = set()
        for slot, path in enumerate(wanted.paths):
            for kind in types_at(root, path):
                if kind.connect in DATELESS and path in wanted.times:
                    raise ArgumentError(str(no_date(wanted.subjects[path])))
                if kind.connect == VARIABLE_DECIMAL:
                    members = (f"{path}.{name}" if path else name for name in ("scale", "value"))
                    both = Wanted(wanted.part, dict.fromkeys(members, wanted.subjects[path]))
                    self._members[slot] = DatumScanner(both, layout)
                if kind.scale < 0:
                    self._negative_scales.add(slot)

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        verdicts = self.run(starts, ends, found, chained=False)
        for slot, instead in self._lacking.items():
            found.columns[slot].absence = instead.for_any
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


def _advice(head: bytes) -> str:
    if looks_framed(head):
        return CONFLUENT_HINT
    if head.startswith(b"\xc3\x01"):
        return "it starts like Avro's single-object encoding, which is not supported"
    if head.startswith(b"Obj\x01"):
        return "it starts like an Avro container file, and a message must be one bare datum"
    return "it starts like JSON, for which `format` is json" if head.startswith(b'{"') else ""
