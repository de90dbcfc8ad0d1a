"""Compile a Protobuf message type and the wanted paths into tables for the kernel."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby

import numpy as np
from google.protobuf.descriptor import Descriptor
from google.protobuf.descriptor import FieldDescriptor as Field

from .....sketches.arrays import Bytes, Ints
from .....sketches.errors import ArgumentError
from .. import tags
from . import kernels as k
from .fields import COMPOSITES, MAP_KEY, WRAPPERS, Route, is_map, is_repeated, map_key, signed_word

_MAX_CODE_WORDS = 1 << 23
_MAX_LOW_NUMBER = 127
_SCALARS = {  # the operation, the reading and the cell's tag
    Field.TYPE_DOUBLE: (k.FIXED_64, k.AS_IS, tags.FLOAT),
    Field.TYPE_FLOAT: (k.FIXED_32, k.AS_IS, tags.SINGLE),
    Field.TYPE_INT64: (k.VARINT, k.AS_IS, tags.INTEGER),
    Field.TYPE_UINT64: (k.VARINT, k.UINT64, tags.INTEGER),
    Field.TYPE_SINT64: (k.VARINT, k.SINT64, tags.INTEGER),
    Field.TYPE_INT32: (k.VARINT, k.INT32, tags.INTEGER),
    Field.TYPE_UINT32: (k.VARINT, k.UINT32, tags.INTEGER),
    Field.TYPE_SINT32: (k.VARINT, k.SINT32, tags.INTEGER),
    Field.TYPE_FIXED64: (k.FIXED_64, k.UINT64, tags.INTEGER),
    Field.TYPE_SFIXED64: (k.FIXED_64, k.AS_IS, tags.INTEGER),
    Field.TYPE_FIXED32: (k.FIXED_32, k.AS_IS, tags.INTEGER),
    Field.TYPE_SFIXED32: (k.FIXED_32, k.INT32, tags.INTEGER),
    Field.TYPE_BOOL: (k.VARINT, k.BOOL, tags.BOOLEAN),
    Field.TYPE_ENUM: (k.VARINT, k.ENUM, tags.INTEGER),
    Field.TYPE_STRING: (k.STRING, k.SPAN, tags.TEXT),
    Field.TYPE_BYTES: (k.BYTES, k.SPAN, tags.BYTES),
}
_WIRES = {k.VARINT: k.WIRE_VARINT, k.FIXED_32: k.WIRE_32, k.FIXED_64: k.WIRE_64, k.GROUP: k.WIRE_GROUP}
_PACKED = {k.VARINT: k.PACKED_VARINTS, k.FIXED_32: k.PACKED_32, k.FIXED_64: k.PACKED_64}
_FINAL_TYPES = {name for name in (*WRAPPERS, *COMPOSITES) if name.startswith("google.protobuf.")}
_COMPOSITE_TAGS = {
    k.TIMESTAMP: tags.INSTANT,
    k.BILLIONTHS: tags.FLOAT,
    k.DATE: tags.DATE,
    k.DECIMAL: tags.DECIMAL,
}


@dataclass(frozen=True)
class Program:
    """The kernel's tables for one message type and its wanted fields. `kernels` gives their layout."""

    code: Ints
    names: Bytes
    """Enum names, map keys and default texts, end to end."""
    outputs: Ints
    mark_words: int


@dataclass(eq=False)
class _Node:
    """A field or map entry on a wanted path. Its own mark and those under it are one range of words."""

    message: Descriptor | None
    source: Field | None = None
    """None for the whole message, and for a map's entry."""
    parent: "_Node | None" = None
    children: dict[str | int, "_Node"] = field(default_factory=dict)
    start: int = 0
    end: int = 0

    def child(self, step: str | int) -> "_Node":
        if step not in self.children:
            assert self.message is not None
            source = None if isinstance(step, str) else self.message.fields_by_number[step]
            self.children[step] = _Node(source.message_type if source else self.message, source, self)
        return self.children[step]

    @property
    def oneof(self) -> str:
        return self.source.containing_oneof.name if self.source and self.source.containing_oneof else ""

    @property
    def is_map_value(self) -> bool:
        return bool(self.parent and self.parent.parent and self.parent.source is None)

    def place(self, start: int) -> int:
        """Give out marks from `start`, with the members of a oneof side by side."""
        self.start, self.end = start, start + k.MARK_WORDS
        for child in sorted(self.children.values(), key=lambda child: child.oneof):
            self.end = child.place(self.end)
        return self.end

    @property
    def presence(self) -> int:
        """The mark that is set if this message is. A map's entry has a value even if none is written."""
        return self.parent.start if self.parent and self.is_map_value else self.start


def wire_of(source: Field) -> int:
    """The wire type of a field that is not packed."""
    return k.WIRE_SPAN if source.message_type else _WIRES.get(_SCALARS[source.type][0], k.WIRE_SPAN)


def compile_program(
    root: Descriptor | Field, routes: Sequence[Route | None], unchecked: Container[str]
) -> Program:
    """The root is a message type, or a repeated scalar field that stands for one of its items.

    A route of None leaves its cells missing. The string fields in `unchecked` need not be UTF-8.
    """
    return _Compiler(unchecked).program(root, routes)


class _Compiler:
    """A compiler of tables: one for each message on a wanted path, and one for each other type."""

    def __init__(self, unchecked: Container[str]) -> None:
        self._unchecked = unchecked
        self._code = [0, 0]
        self._names = bytearray()
        self._tables: dict[str | _Node, int] = {}
        self._unfilled: list[tuple[int, Descriptor, _Node | None]] = []

    def program(self, root: Descriptor | Field, routes: Sequence[Route | None]) -> Program:
        top = _Node(root) if isinstance(root, Descriptor) else _Node(None, root)
        leaves = [None if route is None else _leaf(top, route) for route in routes]
        never_set = top.place(0)
        outputs = [self._output(leaf) if leaf else [never_set, tags.MISSING] for leaf in leaves]
        if top.message:
            self._code[0], self._code[1] = self._table(top.message, top), self._empty_table(0, k.SKIP)
        while self._unfilled:
            self._fill(*self._unfilled.pop())
        return Program(
            np.array(self._code, np.int64),
            np.frombuffer(bytes(self._names), np.uint8),
            np.array([row + [0] * (k.PARTS + 3 - len(row)) for row in outputs], np.int64, ndmin=2),
            never_set + k.MARK_WORDS,
        )

    def _add(self, words: Iterable[int]) -> int:
        place = len(self._code)
        self._code += words
        if len(self._code) > _MAX_CODE_WORDS:
            raise ArgumentError("the Protobuf schema has too many fields")
        return place

    def _add_list(self, pairs: Mapping[int, int]) -> int:
        return self._add([len(pairs), *chain.from_iterable(sorted(pairs.items()))])

    def _add_name(self, name: bytes) -> tuple[int, int]:
        self._names += name
        return len(self._names) - len(name), len(self._names)

    def _empty_table(self, highest_number: int, unknown: int) -> int:
        low_tags = max(128, 8 * highest_number + 8)
        self._add([unknown, self._add_list({}), low_tags])
        return self._add([unknown] * low_tags)

    def _table(self, message: Descriptor, node: _Node | None = None) -> int:
        node = node if node and node.children else None
        key = node or message.full_name
        if key not in self._tables:
            # These never gain a field, so an unknown one shows that the message is of another type.
            final = message.GetOptions().map_entry or message.full_name in _FINAL_TYPES
            low = [number for number in message.fields_by_number if number <= _MAX_LOW_NUMBER]
            self._tables[key] = self._empty_table(max(low, default=0), k.MISFIT if final else k.SKIP)
            self._unfilled.append((self._tables[key], message, node))
        return self._tables[key]

    def _fill(self, table: int, message: Descriptor, node: _Node | None) -> None:
        children = node.children if node else {}
        in_order = sorted(children.values(), key=lambda child: child.start)
        oneofs = {name: list(members) for name, members in groupby(in_order, lambda child: child.oneof)}
        high: dict[int, int] = {}
        for source in message.fields:
            rivals = oneofs.get(source.containing_oneof.name, []) if source.containing_oneof else []
            entries = self._entries(source, children.get(source.number), rivals)
            for wire in range(8):
                tag, entry = source.number << 3 | wire, entries.get(wire, k.MISFIT)
                if source.number <= _MAX_LOW_NUMBER:
                    self._code[table + tag] = entry
                else:
                    high[tag] = entry
        self._code[table + k.HIGH_TAGS] = self._add_list(high)

    def _entries(self, source: Field, node: _Node | None, rivals: Sequence[_Node]) -> dict[int, int]:
        """The field's entries, by wire type. `rivals` are the wanted members of its oneof."""
        if node and node.children and is_map(source):
            return {k.WIRE_SPAN: self._map_entry(source.message_type, node)}
        action = table = 0
        if node or rivals:
            cleared = (rivals[0].start, rivals[-1].end) if rivals and rivals != [node] else (0, 0)
            action = self._add([*cleared, *((node.start, node.end) if node else (0, 0))])
        if source.message_type is not None:
            operation = k.GROUP if source.type == Field.TYPE_GROUP else k.MESSAGE
            table = self._table(source.message_type, node)
        else:
            operation = k.BYTES if source.full_name in self._unchecked else _SCALARS[source.type][0]
        entries = {_WIRES.get(operation, k.WIRE_SPAN): _entry(operation, action, table)}
        if is_repeated(source) and operation in _PACKED:
            entries[k.WIRE_SPAN] = _PACKED[operation]
        return entries

    def _map_entry(self, entry: Descriptor, node: _Node) -> int:
        key_field, keys = entry.fields_by_number[MAP_KEY], []
        for text, child in node.children.items():
            # A later entry with this key replaces the value, and is not merged into it.
            action = self._add([child.start, child.end, child.start, child.start])
            key = map_key(key_field, str(text))
            assert key is not None
            words = (self._add_name(key)[0], len(key)) if isinstance(key, bytes) else (key, 0)
            keys += [_entry(k.MESSAGE, action, self._table(entry, child)), *words]
        action = self._add([0, 0, 0, 0, _SCALARS[key_field.type][1], len(node.children), *keys])
        return _entry(k.MAP_ENTRY, action, self._table(entry))

    def _output(self, node: _Node) -> list[int]:
        source, message, parent = node.source, node.message, node.parent or node
        head = [parent.presence, tags.MISSING if node.is_map_value or parent.is_map_value else tags.NULL]
        if source and is_repeated(source) and node.parent:
            # The cell has the span in which to look for the items: the last map's value, or the message.
            while parent.parent and not parent.is_map_value:
                parent = parent.parent
            tag = tags.OBJECT if is_map(source) else tags.ARRAY
            return [*head, parent.start, k.SPAN, tag, tag]
        if message is None:
            assert source is not None
            _, reading, tag = _SCALARS[source.type]
            names = self._enum_names(source) if reading == k.ENUM else {}
            default = self._default(source, node.is_map_value, names)
            return [*head, node.start, reading, tag, *default, self._add_list(names)]
        if message.full_name in COMPOSITES:
            reading, numbers = COMPOSITES[message.full_name]
            parts = [node.children[number].start for number in numbers]
            return [*head, node.presence, reading, _COMPOSITE_TAGS[reading], tags.NULL, 0, 0, *parts]
        return [*head, node.presence, k.SPAN, tags.OBJECT, tags.NULL]

    def _enum_names(self, source: Field) -> dict[int, int]:
        """The span of each number's first name, in one word."""
        names: dict[int, int] = {}
        for value in source.enum_type.values:
            if value.number not in names:
                first, last = self._add_name(value.name.encode())
                names[value.number] = first << 32 | last
        return names

    def _default(self, source: Field, is_map_value: bool, names: Mapping[int, int]) -> tuple[int, int, int]:
        """The cell of a field that is not on the wire."""
        optional = source.has_presence and not source.has_default_value and not is_map_value
        if optional or source.containing_oneof or is_repeated(source):
            return tags.NULL, 0, 0
        value, tag = source.default_value, _SCALARS[source.type][2]
        if source.enum_type is not None:
            return tags.SYMBOL, names[value] >> 32, names[value] & 0xFFFFFFFF
        if isinstance(value, str | bytes):
            text = value.encode() if isinstance(value, str) else value
            return (tags.SYMBOL, *self._add_name(text)) if text else (tag, 0, 0)
        if tag == tags.FLOAT:
            return tag, int(np.float64(value).view(np.int64)), 0
        if tag == tags.SINGLE:
            return tag, int(np.float32(value).view(np.uint32)), 0
        return k.LARGE if value >= 1 << 63 else tag, signed_word(int(value)), 0


def _leaf(top: _Node, route: Route) -> _Node:
    """The node that gives the route's cell, made with the nodes that it is read from."""
    node = top
    for step in route:
        node = node.child(step)
    if node.message is None or (node.source and is_repeated(node.source)):
        return node
    if node.message.full_name in WRAPPERS:
        return node.child(1)
    for number in COMPOSITES.get(node.message.full_name, (0, ()))[1]:
        node.child(number)
    return node


def _entry(operation: int, action: int, table: int) -> int:
    return operation | action << k.ACTION_SHIFT | table << k.TABLE_SHIFT
