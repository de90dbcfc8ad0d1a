"""Dotted paths to nested fields, and what to say when one leads nowhere."""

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
    """Each way to read `path` as one name and the rest (None at the end), the longest name first."""
    yield path, None
    cut = len(path)
    while (cut := path.rfind(".", 0, cut)) >= 0:
        yield path[:cut], path[cut + 1 :]


def look_up(record: object, path: str | None) -> object:
    """What `path` leads to in nested dictionaries, or `ABSENT`. The path None is the record itself."""
    if path is None:
        return record
    if isinstance(record, dict):
        for name, rest in steps(path):
            if name in record and (found := look_up(record[name], rest)) is not ABSENT:
                return found
    return ABSENT


def describe_absence(record: object, path: str, within: str = "") -> Hint:
    """Why `path` leads nowhere in nested dictionaries, which are an item of the array `within`, if any."""
    leaves = dict(islice(_leaves(record, ""), MAX_NAMES))
    names = tuple(leaves)
    if found := find_records(record, path):
        array, rest = found
        way = f"give `records` {within}{'.' * bool(within)}{array}"
        way = "flatten the arrays" if within and array == "@value" else way
        renamed = "" if rest == path else f", and call the field {rest}"
        return Hint("it is inside an array", f"to count its items, {way}{renamed}")
    for name, leaf in leaves.items():
        if path.startswith(f"{name}.") and isinstance(leaf, str):
            return Hint(list_names(names), f"{name!r} is text, and holds no JSON object")
        if path.startswith(f"{name}."):
            return Hint(list_names(names), f"{name!r} {'is null' if leaf is None else 'has no fields'}")
    return hint(path, names)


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
        if may_enter and rest and name in names:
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
