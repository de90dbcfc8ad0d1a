"""The paths to the fields of a Protobuf message type."""

import re
from collections.abc import Iterator
from itertools import islice

from google.protobuf.descriptor import Descriptor, FieldDescriptor

from ..paths import MAX_NAMES, Hint, hint, steps
from . import kernels

Route = tuple[str | int, ...]
"""The numbers of the fields that a path goes through. After a map's come a key's text, and 2."""

MAP_KEY, MAP_VALUE = 1, 2
WRAPPERS = {
    f"google.protobuf.{name}Value"
    for name in ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
} | {"google.type.Decimal"}
"""The types that stand for their field 1."""
_INT32, _INT64 = FieldDescriptor.TYPE_INT32, FieldDescriptor.TYPE_INT64
COMPOSITES = {
    "google.protobuf.Timestamp": (kernels.TIMESTAMP, {1: _INT64, 2: _INT32}),
    "google.protobuf.Duration": (kernels.BILLIONTHS, {1: _INT64, 2: _INT32}),
    "google.type.Money": (kernels.BILLIONTHS, {2: _INT64, 3: _INT32}),
    "google.type.Date": (kernels.DATE, {1: _INT32, 2: _INT32, 3: _INT32}),
    "confluent.type.Decimal": (kernels.DECIMAL, {1: FieldDescriptor.TYPE_BYTES, 3: _INT32}),
}
"""The types that stand for one value: how it is read, and the numbers and types of its parts."""


def is_repeated(field: FieldDescriptor) -> bool:
    # Protobuf 7 has only the first, and early versions only the second.
    return bool(field.is_repeated if hasattr(field, "is_repeated") else field.label == field.LABEL_REPEATED)


def is_map(field: FieldDescriptor) -> bool:
    return is_repeated(field) and field.message_type is not None and field.message_type.GetOptions().map_entry


def is_value(message: Descriptor | None) -> bool:
    """Whether a field of this message type, or of none, has one value."""
    return message is None or message.full_name in WRAPPERS or message.full_name in COMPOSITES


def is_well_formed(message: Descriptor) -> bool:
    """Whether a map's entry, or a type with a standard name, has the fields that it is read by."""
    single = {field.number: field for field in message.fields if not is_repeated(field)}
    scalars = {number: field.type for number, field in single.items() if field.message_type is None}
    if message.GetOptions().map_entry:
        return MAP_KEY in scalars and MAP_VALUE in single
    if message.full_name in COMPOSITES:
        return COMPOSITES[message.full_name][1].items() <= scalars.items()
    return message.full_name not in WRAPPERS or 1 in scalars


def _named(message: Descriptor, name: str) -> FieldDescriptor | None:
    """The field with this name in the .proto file, or else in Protobuf's JSON."""
    return message.fields_by_name.get(name) or next((f for f in message.fields if f.json_name == name), None)


def fields_on(message: Descriptor, route: Route) -> list[FieldDescriptor]:
    """The fields that a route goes through."""
    fields: list[FieldDescriptor] = []
    for number in route:
        if isinstance(number, int):
            fields.append((fields[-1].message_type if fields else message).fields_by_number[number])
    return fields


def find_route(message: Descriptor | None, path: str | None) -> Route | None:
    if path is None:
        return ()
    name, dot, rest = path.partition(".")
    if message is None or (field := _named(message, name)) is None:
        return None
    if not dot:
        return (field.number,)
    if is_map(field):
        route = _route_in_map(field.message_type, rest)
    else:
        route = None if is_repeated(field) else find_route(field.message_type, rest)
    return None if route is None else (field.number, *route)


def _route_in_map(entry: Descriptor, path: str) -> Route | None:
    """A key may hold dots. The shortest is taken that leaves a path into the value."""
    held = entry.fields_by_number[MAP_VALUE].message_type
    for key, rest in reversed(list(steps(path))):
        misspelt = rest is None and "." in key and not is_value(held)
        valid = not misspelt and map_key(entry.fields_by_number[MAP_KEY], key) is not None
        if valid and (route := find_route(held, rest)) is not None:
            return (key, MAP_VALUE, *route)
    return None


def map_key(field: FieldDescriptor, text: str) -> bytes | int | None:
    """The key that `text` spells, with a number as a signed word; None if the map can have no such key."""
    if field.type == field.TYPE_STRING:
        return text.encode(errors="surrogatepass")
    if field.type == field.TYPE_BOOL:
        return {"false": 0, "true": 1}.get(text)
    if not re.fullmatch("0|-?[1-9][0-9]{0,19}", text):
        return None
    bits = 32 if field.cpp_type in (field.CPPTYPE_INT32, field.CPPTYPE_UINT32) else 64
    least = -(1 << bits - 1) if field.cpp_type in (field.CPPTYPE_INT32, field.CPPTYPE_INT64) else 0
    return signed_word(int(text)) if least <= int(text) < least + (1 << bits) else None


def signed_word(number: int) -> int:
    return number - (1 << 64) if number >= 1 << 63 else number


def field_names(root: Descriptor) -> tuple[str, ...]:
    """The paths of the first fields, the shallowest first. A type is not opened again inside itself."""

    def walk() -> Iterator[str]:
        queue = [("", root, {root.full_name})]
        for prefix, message, opened in islice(queue, MAX_NAMES):
            for field in message.fields:
                held = field.message_type
                if is_repeated(field) or is_value(held) or held.full_name in opened or not held.fields:
                    yield prefix + field.name
                else:
                    queue.append((f"{prefix}{field.name}.", held, opened | {held.full_name}))

    return tuple(islice(walk(), MAX_NAMES))


def describe_plain(root: Descriptor, path: str) -> Hint:
    """Why `path` has no route, and what to do about it."""
    message, names = root, path.split(".")
    for count, name in enumerate(names[:-1], 1):
        if (field := _named(message, name)) is None or is_repeated(field):
            break
        reached, message = ".".join(names[:count]), field.message_type
        if is_value(message):
            held = message.fields if message else [field]
            if len(held) == 1 and held[0].cpp_type == field.CPPTYPE_STRING:
                break  # text may hold JSON
            parts = tuple(f"{reached}.{part.name}" for part in held)
            return hint(path, parts) if message else Hint(f"{reached!r} has no fields")
    repeated = any(
        is_repeated(field)
        for name, _ in steps(path)
        for field in fields_on(root, find_route(root, name) or ())
    )
    return hint(path, field_names(root), may_enter=not repeated)
