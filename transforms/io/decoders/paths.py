"""Paths to nested fields, and what to say when one leads nowhere."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

from ....sketches.errors import ArgumentError, closest
from ...model.rejects import Reason

ABSENT = object()
MAX_NAMES = 200
MISSING = "is missing"
PARENT = "@parent."
FROM_ONE = "items are counted from 1"
IN_ARRAY = "put [1] after its name for its first item, [-1] for its last, or .KEY for the value of an entry"

ENTRY_KEYS = ("key", "Key", "name", "Name")
ENTRY_VALUES = ("value", "Value")
"""A list whose items have one of each of these is a list of keys and values."""
_SPELLINGS = ("{}Value", "{}_value")
WRAPPED_SCALARS = tuple(
    spelling.format(kind)
    for kind in ("string", "int", "double", "bool", "bytes", "float", "number")
    for spelling in _SPELLINGS
)
WRAPPED_LISTS = tuple(
    f"{spelling.format(kind)}.values" for kind in ("array", "kvlist") for spelling in _SPELLINGS
)
"""What an AnyValue may hold: OpenTelemetry's record with a member for each type, of which one is set."""

_INDEX = re.compile(r"\[(0|-?[1-9][0-9]{0,8})\](?:\.(?=.)|(?=\[)|\Z)", re.DOTALL)
_NAMES_SHOWN = 12
_ARRAYS_SEARCHED = 400
_ITEMS_SEARCHED = 3


@dataclass(frozen=True)
class Hint:
    """What there is where a field was looked for, and what to do about it."""

    detail: str
    advice: str = ""
    is_misspelling: bool = False
    may_be_in_text: bool = False
    """Whether the path goes on after a field that may hold JSON."""

    def led_by(self, words: str) -> "Hint":
        return replace(self, detail=f"{words}, {self.detail}")

    def for_any(self, *_: int) -> "Hint":
        """As a column's `absence`, if that is the same in every record."""
        return self

    def reason(self, subject: str, cause: str = MISSING) -> Reason:
        return Reason(cause, subject, self.detail, self.advice)

    def error(self, subject: str, cause: str) -> "NoSuchFieldError":
        error = NoSuchFieldError(str(self.reason(subject, cause)))
        error.reason, error.may_be_in_text = self.reason(subject, cause), self.may_be_in_text
        return error

    def __str__(self) -> str:
        return f"{self.detail}; {self.advice}" if self.advice else self.detail


class NoSuchFieldError(ArgumentError):
    """A path that a schema or a layout rules out."""

    reason: Reason
    may_be_in_text: bool


def reason_of(error: ArgumentError) -> Reason:
    """The reason for rejecting the messages whose schema gave this error."""
    return error.reason if isinstance(error, NoSuchFieldError) else Reason(str(error))


def steps(path: str) -> Iterator[tuple[str, str | None]]:
    """Each way to read `path` as one name and the rest (None at the end), the longest name first.

    >>> list(steps("a[1].b"))
    [('a[1].b', None), ('a[1]', 'b'), ('a', '[1].b')]
    """
    yield path, None
    for cut in range(len(path) - 1, -1, -1):
        if path[cut] == ".":
            yield path[:cut], path[cut + 1 :]
        elif cut and _INDEX.match(path, cut):
            yield path[:cut], path[cut:]


def index_step(path: str) -> tuple[int, str | None] | None:
    """The index that `path` starts with and the rest, if it starts with one."""
    return (int(found[1]), path[found.end() :] or None) if (found := _INDEX.match(path)) else None


def join(path: str | None, rest: str | None) -> str | None:
    if path is None or rest is None:
        return rest if path is None else path
    return path + rest if index_step(rest) else f"{path}.{rest}"


def look_up(record: object, path: str | None) -> object:
    """What `path` leads to in parsed JSON, or `ABSENT`. The path None is the record itself."""
    if path is None:
        return record
    if isinstance(record, list) and (indexed := index_step(path)):
        index, rest = indexed
        return _inside(record[index - (index > 0)], rest) if 0 < abs(index) <= len(record) else ABSENT
    if isinstance(record, dict):
        for name, rest in steps(path):
            if name in record and (found := _inside(record[name], rest)) is not ABSENT:
                return found
    return ABSENT


def _inside(item: object, path: str | None) -> object:
    """As `look_up`, in a part of a record, which may be an AnyValue or a list of keys and values."""
    if path is None:
        return _unwrapped(item)
    if (found := look_up(item, path)) is not ABSENT or not isinstance(items := _unwrapped(item), list):
        return found
    return look_up(items if index_step(path) else _entries(items), path)


def _unwrapped(item: object) -> object:
    if not isinstance(item, dict):
        return item
    members = [item.get(name) for name in WRAPPED_SCALARS]
    for name, _, inner in (path.partition(".") for path in WRAPPED_LISTS):
        members.append(item[name].get(inner) if isinstance(item.get(name), dict) else None)
    filled = [member for member in members if member is not None]
    return filled[0] if len(filled) == 1 else item


def _entries(items: list[object]) -> dict[str, object]:
    """A list of keys and values as a dictionary. A key's last entry counts."""
    entries: dict[str, object] = {}
    for item in items:
        if isinstance(item, dict):
            key, value = (
                next((item[name] for name in names if name in item), ABSENT)
                for names in (ENTRY_KEYS, ENTRY_VALUES)
            )
            if isinstance(key, str | int):
                entries[str(key).lower() if isinstance(key, bool) else str(key)] = value
    return {key: value for key, value in entries.items() if value is not ABSENT}


def describe_absence(record: object, path: str, within: str = "") -> Hint:
    """Why `path` leads nowhere in parsed JSON, which is an item of the array `within`, if any."""
    for name, rest in (*steps(path), (None, path)):
        if rest and isinstance(items := look_up(record, name), list):
            if indexed := index_step(rest):
                return _no_item(items, name, *indexed)
            if name and (entries := _entries(items)) and not find_records(items, rest):
                return no_entry(name, rest, list(entries))
    leaves = dict(islice(_leaves(record, ""), MAX_NAMES))
    names = tuple(leaves)
    if found := find_records(record, path):
        return in_array(path, *found, within)
    for name, leaf in leaves.items():
        if path.startswith(f"{name}.") and isinstance(leaf, str):
            return Hint(list_names(names), f"{name!r} is text, and holds no JSON object")
        if path.startswith(f"{name}."):
            return Hint(list_names(names), f"{name!r} {'is null' if leaf is None else 'has no fields'}")
    return or_outside(hint(path, names), path, within)


def in_array(path: str, array: str, rest: str, within: str) -> Hint:
    """What to say of a `path` that means the field `rest` of the items of `array`."""
    way = f"give `records` {within}{'.' * bool(within)}{array}"
    way = "flatten the arrays" if within and array == "@value" else way
    renamed = "" if rest == path else f", and call the field {rest}"
    first = "; for one item, put its index after the array's name, as in [1]" * (path == f"{array}.{rest}")
    return Hint("it is inside an array", f"to count its items, {way}{renamed}{first}")


def _no_item(items: list[object], name: str | None, index: int, rest: str | None) -> Hint:
    if rest and 0 < abs(index) <= len(items):
        inner = describe_absence(_unwrapped(items[index - (index > 0)]), rest)
        return Hint(inner.detail).led_by(f"in item {index}")
    size = f"{repr(name) if name else 'the record'} has {len(items):,} item{'s' * (len(items) != 1)}"
    return Hint(size, "" if index else FROM_ONE)


def no_entry(name: str | None, key: str, keys: Sequence[str]) -> Hint:
    """What to say of a key that is not among those of the list `name`."""
    known = list(dict.fromkeys(one[:60] for one in keys[:MAX_NAMES]))
    meant = None if key in known else closest(key, known)
    return misspelt(list_names(known, f"keys of {name!r}" if name else "keys"), meant and join(name, meant))


def or_outside(instead: Hint, path: str, within: str) -> Hint:
    """The hint for a field that an item of the array `within` lacks, and that may lie outside it."""
    if not within or instead.advice:
        return instead
    for name in within.split("."):
        path = path.removeprefix(f"{name}.")
    return replace(instead, advice=f"if it lies outside the record, call it {PARENT}{path}")


def find_records(record: object, path: str) -> tuple[str, str] | None:
    """The path of the nearest array whose items have the field that `path` means, and its path in them."""
    plain = re.sub(r"\[[\d*]*\]|\.\d+(?=\.)", "", path)
    arrays = [("", record)] if isinstance(record, list) else list(islice(_leaves(record, ""), MAX_NAMES))
    for name, array in islice(arrays, _ARRAYS_SEARCHED):  # it grows as nested arrays are found
        for item in array[:_ITEMS_SEARCHED] if isinstance(array, list) else ():
            rest = plain.removeprefix(f"{name}.")
            inner = [one for one, _ in islice(_leaves(item, ""), MAX_NAMES) if one.endswith(f".{rest}")]
            for candidate in (rest, *inner[:1]):
                texts = (look_up(item, first) for first, further in steps(candidate) if further)
                if look_up(item, candidate) is not ABSENT or any(map(_holds_object, texts)):
                    return name or "@value", candidate
            leaves = islice(_leaves(item, f"{name}." if name else ""), MAX_NAMES)
            arrays += [leaf for leaf in leaves if isinstance(leaf[1], list)]
    return None


def _holds_object(item: object) -> bool:
    return isinstance(item, str) and item.lstrip().startswith("{")


def leaf_names(record: object) -> tuple[str, ...]:
    return tuple(name for name, _ in islice(_leaves(record, ""), MAX_NAMES))


def _leaves(item: object, prefix: str) -> Iterator[tuple[str, object]]:
    if isinstance(item, dict):
        for name, child in item.items():
            if isinstance(child, dict) and child:
                yield from _leaves(child, f"{prefix}{name[:60]}.")
            else:
                yield prefix + name[:60], child


def list_names(names: Sequence[str], what: str = "fields") -> str:
    listed = ", ".join(map(repr, names[:_NAMES_SHOWN]))
    return (
        f"the {what} are {listed}{', ...' * (len(names) > _NAMES_SHOWN)}" if names else f"there are no {what}"
    )


@lru_cache(maxsize=64)
def hint(path: str, names: tuple[str, ...], may_enter: bool = True) -> Hint:
    """The fields that exist, and the one that `path` probably means. It `may_enter` one that is text."""
    listed = list_names(names)
    for name, rest in steps(path):
        if rest and name in names and (indexed := index_step(rest)) and not indexed[0]:
            return Hint(listed, FROM_ONE)
        if may_enter and rest and name in names and not index_step(rest):
            column = name if name.replace(".", "_").isidentifier() else f'\\"{name}\\"'
            way = f"""`let` "found={column}->>'$.{rest}'" and name found"""
            return Hint(listed, f"if {name!r} holds JSON, give {way}", may_be_in_text=True)
    if "," in path and all(part.strip() in names for part in path.split(",")):
        return Hint(listed, "for a key of several fields, give `key` once for each")
    nested = [name for name in names if name.casefold().endswith(f".{path.casefold()}")]
    return misspelt(listed, nested[0] if nested else closest(path, names))


def misspelt(detail: str, meant: str | None) -> Hint:
    return Hint(detail) if meant is None else Hint(detail, f"did you mean {meant!r}?", is_misspelling=True)


def suggest_field(path: str, names: Sequence[str]) -> str:
    """A clause to end a message with, if it can be told what `path` was meant to be."""
    advice = hint(path, tuple(names)).advice
    return advice and f"; {advice}"
