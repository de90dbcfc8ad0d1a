"""Protobuf messages of one type, or of the types that Confluent's message indexes name."""

import io
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import DescriptorProto

from .....sketches.arrays import Bools, Bytes, Ints
from .....sketches.errors import ArgumentError, suggest
from ....model.rejects import Reason
from ...limits import MAX_DECIMAL_BYTES, MAX_DECIMAL_SCALE, TOO_DEEP
from ...varints import read_unsigned
from .. import tags
from ..columns import Column
from ..nesting import describe_absence
from ..paths import Hint, reason_of
from ..scanner import CONFLUENT_HINT, Found, Scanner, Wanted, looks_framed
from ..spans import PathScanner, SpanLayout, Spans
from . import kernels
from .compiler import spells_map_entries
from .fields import describe_plain, field_names, fields_on, find_route, is_map, is_repeated
from .program import compile_program, wire_of
from .schema import ProtobufSchema, Types, compiled_form, registered_types

LENGTH_PREFIXES = {
    "varint": kernels.VARINT_PREFIX,
    "uint32": kernels.UINT32_PREFIX,
    "none": kernels.NO_PREFIX,
}

_FAULTS = {
    kernels.CUT_SHORT: "it ends inside a field",
    kernels.BAD_NUMBER: "a number has more than ten bytes",
    kernels.BAD_TAG: "a field's tag is invalid",
    kernels.BAD_TEXT: "a string with the field number {} is not UTF-8",
    kernels.DEEP: f"it {TOO_DEEP}",
    kernels.OTHER_TYPE: "a field with the number {} is not of the schema's type",
    kernels.ALL_UNKNOWN: "it has only unknown fields",
    kernels.BAD_TIMESTAMP: "a Timestamp's nanos are out of range",
    kernels.BAD_DATE: "a Date is not a day of the calendar",
    kernels.BAD_DECIMAL: f"a Decimal's scale is beyond {MAX_DECIMAL_SCALE}",
    kernels.BAD_PREFIX: "it does not start with its length",
    kernels.PREFIXED: "it is not valid as it stands",
    kernels.AMBIGUOUS: "it is valid both with and without a length before it",
}
_NAMED_READINGS = (kernels.UINT64, kernels.ENUM, kernels.DECIMAL)


@dataclass(frozen=True)
class ProtobufLayout(SpanLayout):
    """A message type, or a repeated scalar field as the type of its items."""

    types: Types
    kind: Descriptor | FieldDescriptor
    prefix: int = kernels.NO_PREFIX
    framed: bool = False

    @classmethod
    def of(cls, schema: ProtobufSchema, length_prefix: str | None) -> "ProtobufLayout":
        if length_prefix is not None and length_prefix not in LENGTH_PREFIXES:
            choices = ", ".join(LENGTH_PREFIXES) + suggest(length_prefix, list(LENGTH_PREFIXES))
            raise ArgumentError(f"there is no `length_prefix` {length_prefix!r}: there are {choices}")
        prefix = LENGTH_PREFIXES[length_prefix] if length_prefix else kernels.UNSTATED
        return cls(types := Types(schema.descriptors), types.message(schema.message), prefix)

    @property
    def message(self) -> Descriptor | None:
        return self.kind if isinstance(self.kind, Descriptor) else None

    def _fields(self, path: str | None) -> list[FieldDescriptor]:
        """Those that `path` goes through, if it leads somewhere."""
        return fields_on(self.kind, find_route(self.message, path) or ())

    def has(self, path: str | None) -> bool:
        return find_route(self.message, path) is not None

    def members(self, path: str | None) -> Collection[str]:
        fields = self._fields(path)
        message = self.message if path is None else fields[-1].message_type if fields else None
        return message.fields_by_name if message else ()

    def item(self, path: str | None) -> "ProtobufLayout | None":
        fields = self._fields(path)
        if not fields or not is_repeated(last := fields[-1]) or is_map(last):
            return None
        if any(field.type == field.TYPE_GROUP for field in fields):
            return None
        return ProtobufLayout(self.types, last.message_type or last, framed=self.framed)

    def names(self) -> tuple[str, ...]:
        return field_names(self.message) if self.message else ()

    def describe(self, path: str) -> Hint:
        return describe_plain(self.message, path) if self.message else Hint("there are no fields")

    def scanner(self, wanted: Wanted) -> Scanner:
        return _TypeScanner(wanted, self)

    def find_items(self, path: str | None, values: Spans, cells: Ints, spans: Ints) -> int:
        fields = self._fields(path)
        after_maps = max((place + 2 for place, field in enumerate(fields) if is_map(field)), default=0)
        numbers = np.array([field.number for field in fields[after_maps:]])
        stack = np.empty(len(numbers), np.int64)
        return kernels.find_items(values.data, cells[1], cells[2], numbers, wire_of(fields[-1]), stack, spans)


class _TypeScanner:
    """A scanner of one type's plain paths. The kernel checks each message whole: no library is behind it."""

    def __init__(self, wanted: Wanted, layout: ProtobufLayout) -> None:
        name, prefix, framed = layout.kind.full_name, layout.prefix, layout.framed
        routes = [find_route(layout.message, path) for path in wanted.paths]
        self._wire = None if layout.message else wire_of(layout.kind)
        self._absences: dict[int, Hint] = {}
        for slot, (path, subject) in enumerate(wanted.subjects.items()):
            if (route := routes[slot]) is None:
                instead = describe_absence(layout, str(path), wanted.within)
                if not (wanted.optional and framed):  # a topic's other types may have it
                    raise instead.error(subject, f"is not in the Protobuf type {name}")
                self._absences[slot] = instead.led_by(f"in {name}")
            elif keys := [step for step in route if isinstance(step, str)]:
                self._absences[slot] = Hint(f"the map has no key {keys[-1]!r}")
        self._program = compile_program(layout.kind, routes, layout.types.unchecked)
        self._unfinished = [
            slot
            for slot, output in enumerate(self._program.outputs.tolist())
            if output[kernels.READING] in _NAMED_READINGS or output[kernels.DEFAULT_TAG] == tags.SYMBOL
        ]
        self._misfit = Reason(f"does not fit the Protobuf type {name}", wanted.name)
        self._prefix, self._framed = prefix, framed
        self._seen_bare = self._seen_prefixed = False

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        program, marks = self._program, np.zeros(self._program.mark_words, np.int64)
        if self._wire is None:
            self._scan_messages(starts, ends, marks, found)
        else:
            tables = program.code, program.outputs
            kernels.scan_scalars(found.data, starts, ends, self._wire, *tables, marks, found.cells)
        for slot in self._unfinished:
            _finish(found.columns[slot], starts, program.names)
        for slot, instead in self._absences.items():
            found.columns[slot].absence = instead.for_any

    def _scan_messages(self, starts: Ints, ends: Ints, marks: Ints, found: Found) -> None:
        tables = self._program.code, self._program.names, self._program.outputs
        stack, verdicts = np.empty(kernels.STACK_WORDS, np.int64), np.zeros(len(starts), np.int64)
        bad = kernels.scan_protobuf(
            found.data, starts, ends, self._prefix, *tables, stack, marks, found.cells, verdicts
        )
        if self._prefix == kernels.UNSTATED and (bad or not self._seen_bare):
            self._settle_prefix(verdicts, (starts >= 0) & (ends > starts))
        if bad:
            found.cells[:, :, verdicts != kernels.VALID] = 0
            reason = partial(self._reason, found.data, starts, ends, verdicts)
            found.failures.add(verdicts != kernels.VALID, reason)

    def _settle_prefix(self, verdicts: Ints, filled: Bools) -> None:
        """Accept ambiguous messages if others have shown that there is no prefix, and none that there is."""
        self._seen_bare |= bool((filled & (verdicts == kernels.VALID)).any())
        self._seen_prefixed |= bool((verdicts == kernels.PREFIXED).any())
        if self._seen_bare and not self._seen_prefixed:
            verdicts[verdicts == kernels.AMBIGUOUS] = kernels.VALID

    def _reason(self, data: Bytes, starts: Ints, ends: Ints, verdicts: Ints, row: int) -> Reason:
        number, verdict = divmod(int(verdicts[row]), 1 << kernels.VERDICT_BITS)
        advice = "" if self._framed else self._advice(verdict, data[starts[row] : ends[row]])
        return replace(self._misfit, detail=_FAULTS[verdict].format(number), advice=advice)

    def _advice(self, verdict: int, message: Bytes) -> str:
        head, length = message[:16].tobytes(), len(message)
        if verdict == kernels.AMBIGUOUS:
            return "set `length_prefix` to varint if the messages have one, or else to none"
        if self._prefix <= kernels.NO_PREFIX or verdict == kernels.BAD_PREFIX:
            if length >= 4 and int.from_bytes(head[:4]) == length - 4:
                return "it starts with its length in four bytes, for which `length_prefix` is uint32"
            with suppress(ValueError):
                if read_unsigned(stream := io.BytesIO(head)) == length - stream.tell():
                    return "it starts with its length as a varint, for which `length_prefix` is varint"
        if looks_framed(head) and (self._prefix != kernels.UINT32_PREFIX or verdict == kernels.BAD_PREFIX):
            return CONFLUENT_HINT
        if head.startswith(b'{"'):
            return "it starts like JSON, for which `format` is json"
        if verdict == kernels.BAD_PREFIX:
            return "check `length_prefix`, after which there must be just one message"
        if verdict == kernels.PREFIXED:
            return (
                "it seems to be several messages, each after its length, and `length_prefix` reads only one"
            )
        if verdict >= kernels.BAD_TIMESTAMP:
            return ""
        return "check `message` and `schema`" + ", and `length_prefix`" * (self._prefix == kernels.UNSTATED)


class ProtobufScanner(PathScanner):
    """A scanner of Protobuf messages that all have one type, and perhaps their length before them."""

    def __init__(self, wanted: Wanted, schema: ProtobufSchema, length_prefix: str | None = None) -> None:
        super().__init__(ProtobufLayout.of(schema, length_prefix), wanted)


class FramedProtobufScanner:
    """A scanner of the messages of one registered schema, whose spans start at their message indexes.

    `text` is .proto text or a base64 FileDescriptorProto, and `references` are such texts by import name.
    """

    def __init__(self, wanted: Wanted, text: str, references: Mapping[str, str]) -> None:
        self._wanted, self._types = wanted, registered_types(text, references)
        self._entries_placed = compiled_form(text) is not None or spells_map_entries(text)
        self._names: dict[int, str] = {}
        self._scanners: dict[int, Scanner | Reason] = {
            kernels.NO_SUCH_TYPE: Reason("has message indexes that name no type of its schema", wanted.name),
            kernels.UNCERTAIN_TYPE: Reason(
                "has ambiguous message indexes",
                wanted.name,
                "they name a type nested beside maps, which only some serializers count",
                "declare the type at the top of its file",
            ),
        }
        tree: list[int] = []
        self._add_to(tree, self._types.files[-1].package, self._types.files[-1].message_type)
        self._tree = np.array(tree, np.int64)

    def _add_to(self, tree: list[int], name: str, nested: Sequence[DescriptorProto]) -> int:
        """Add a file or type as `read_indexes` takes it, and give its place."""
        place = len(tree)
        self._names[place] = name
        tree += [len(nested)] + [kernels.NO_SUCH_TYPE] * len(nested)
        declared = {
            index: self._add_to(tree, f"{name}.{message.name}".lstrip("."), message.nested_type)
            for index, message in enumerate(nested)
            if not message.options.map_entry
        }
        for index in range(len(nested)):
            if self._entries_placed:
                meant = [declared[index]] if index in declared else []
            else:  # any number of the maps' entry types may have been counted before it
                meant = list(declared.values())[max(0, index - len(nested) + len(declared)) : index + 1]
            if meant:
                tree[place + 1 + index] = meant[0] if len(meant) == 1 else kernels.UNCERTAIN_TYPE
        return place

    def scan(self, starts: Ints, ends: Ints, found: Found, indexes: tuple[Ints, Ints] | None = None) -> None:
        """`indexes` are the spans of the message indexes, if those are in a header and not in the message."""
        types, bodies = np.empty(len(starts), np.int64), np.empty(len(starts), np.int64)
        uniform = kernels.read_indexes(found.data, *(indexes or (starts, ends)), self._tree, types, bodies)
        if indexes:
            bodies = starts
        for place in (types[:1] if uniform else np.unique(types[starts >= 0])).tolist():
            scanner = self._scanner(place)
            if isinstance(scanner, Reason):
                found.failures.add((types == place) & (starts >= 0), scanner)
            else:
                scanner.scan(bodies if uniform else np.where(types == place, bodies, -1), ends, found)

    def _scanner(self, place: int) -> Scanner | Reason:
        """The scanner of this type, or the reason for rejecting its messages."""
        if place not in self._scanners:
            try:
                self._scanners[place] = PathScanner(
                    ProtobufLayout(self._types, self._types.message(self._names[place]), framed=True),
                    self._wanted,
                )
            except ArgumentError as error:
                self._scanners[place] = reason_of(error)
        return self._scanners[place]


def _finish(column: Column, starts: Ints, names: Bytes) -> None:
    """Give the column the names that its new cells point to, and replace the kernel's own tags."""
    cells, earlier = column.cells, len(column.symbols)
    if earlier:  # of the batch's other types
        cells[1:, (cells[0] == tags.SYMBOL) & (starts >= 0)] += earlier
    symbols = [column.symbols.data, names.data]
    if cells[0].min(initial=0) < 0:
        if len(rows := np.flatnonzero(cells[0] == kernels.LARGE)):
            _, offsets, digits = pa.array(cells[1, rows].view(np.uint64)).cast(pa.large_string()).buffers()
            borders = np.frombuffer(offsets, np.int64, len(rows) + 1) + earlier + len(names)
            cells[0, rows], cells[1, rows], cells[2, rows] = tags.SYMBOL, borders[:-1], borders[1:]
            symbols.append(memoryview(digits))
        for row in np.flatnonzero(cells[0] < 0).tolist():
            tag, first, last = cells[:, row].tolist()
            if last - first > MAX_DECIMAL_BYTES:
                cells[0, row] = tags.DECIMAL  # which is refused for its length
            else:
                unscaled = int.from_bytes(column.data[first:last].tobytes(), signed=True)
                column.put(row, Decimal(f"{unscaled}e{kernels.COARSE - tag}"))
    column.symbols = np.frombuffer(b"".join(symbols), np.uint8)
