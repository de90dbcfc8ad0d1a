"""The records in nested lists of a type with a schema, and where in it a field may have been meant."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Generic, NamedTuple

import numpy as np

from ....sketches.arrays import Ints
from ....sketches.errors import closest
from ...model.rejects import Reason
from ..limits import MAX_MESSAGE_RECORDS
from .columns import Column
from .failures import Failures
from .fields import Fields
from .guard import NO_RECORDS
from .lists import B, Layout, PathReader, reaches
from .paths import (
    FROM_ONE,
    MAX_NAMES,
    PARENT,
    WRAPPED_LISTS,
    Hint,
    hint,
    in_array,
    index_step,
    join,
    list_names,
    misspelt,
    or_outside,
    steps,
)
from .scanner import Wanted

CROWDED = Reason(f"the message has more than the limit of {MAX_MESSAGE_RECORDS:,} records")


class Nested(NamedTuple, Generic[B]):
    """The records of some messages or rows. One that has none has a rejected record in their place."""

    items: B
    places: Ints
    """Each record's place among the items, or -1."""
    owners: Ints
    """Each record's message or row."""
    failures: Failures
    columns: dict[str, Column]
    """The fields of the records' parents."""


class RecordLists(Generic[B]):
    """The lists on the path of `records`. `item` is the type of the records."""

    def __init__(self, layout: Layout[B], fields: Fields) -> None:
        subject = f"the `records` field {fields.records!r}"
        self._levels: list[tuple[Layout[B], str | None]] = []
        rest = fields.records_path or None
        while rest or not self._levels:
            cuts = steps(rest) if rest else [(None, None)]
            if not (cut := next((cut for cut in cuts if layout.item(cut[0])), None)):
                raise _no_list(layout, rest).error(subject, "is not an array")
            self._levels.append((layout, cut[0]))
            layout, rest = layout.item(cut[0]) or layout, cut[1]
        self.item = layout
        self._readers = [
            level.reader(Wanted("value", {name: subject}, optional=True)) for level, name in self._levels
        ]
        outside: dict[int, dict[str, str | None]] = defaultdict(dict)
        for path in fields.parent_paths:
            level, inner = self._nearest(path, fields)
            outside[level][path] = inner
        self._parents: dict[int, tuple[dict[str, int], PathReader[B]]] = {}
        """For a level with wanted fields: the place of each among its reader's columns, and that reader."""
        for level, paths in outside.items():
            wanted = Wanted.of("value", {inner: path for path, inner in paths.items()}, fields)
            slots = {path: wanted.paths.index(inner) for path, inner in paths.items()}
            self._parents[level] = slots, PathReader(self._levels[level][0], wanted)

    def _nearest(self, path: str, fields: Fields) -> tuple[int, str | None]:
        """The level of the nearest parent that has this field, and its path from there."""
        own, names = path.removeprefix(PARENT), list[str]()
        for level, (layout, name) in reversed(list(enumerate(self._levels))):
            names += layout.names()
            for parent in (*(part for part, rest in steps(name or "") if rest), None):
                if reaches(layout, inner := join(parent, own)):
                    return level, inner
        instead = hint(path, tuple(PARENT + name for name in names), may_enter=False)
        raise instead.error(fields.describe(path), "is in none of the records' parents")

    def split(self, batch: B, unread: Failures) -> Nested[B]:
        """`unread` has the messages that are rejected already, and gains those that prove invalid."""
        count, rows = len(batch), np.arange(len(batch))
        held: list[tuple[dict[str, Column], Ints]] = []
        """Fields of parents, with the parent of each of the latest items."""
        for level, ((layout, name), read) in enumerate(zip(self._levels, self._readers, strict=True)):
            faults = Failures() if level else unread
            (lists,) = read(batch, faults)
            if level in self._parents:
                slots, reader = self._parents[level]
                found = reader.read(batch, faults)
                held.append(({path: found[slot] for path, slot in slots.items()}, np.arange(len(batch))))
            for row in faults if level else ():
                unread.setdefault(int(rows[row]), faults[row])
            ((batch, owners),) = layout.items(batch, name, lists, at_once=True)
            rows, held = rows[owners], [(columns, parents[owners]) for columns, parents in held]
        counts = np.bincount(rows, minlength=count)
        unread.add(counts == 0, NO_RECORDS)
        unread.add(counts > MAX_MESSAGE_RECORDS, CROWDED)
        rejected = unread.mask(count)
        owners = np.repeat(np.arange(count), np.where(rejected, 1, counts))
        places = np.full(len(owners), -1)
        places[~rejected[owners]] = np.flatnonzero(~rejected[rows])
        columns = {
            path: column.take_or_miss(np.append(parents, -1)[places])
            for own, parents in held
            for path, column in own.items()
        }
        return Nested(batch, places, owners, unread.take(owners), columns)


def _no_list(layout: Layout[B], path: str | None) -> Hint:
    lists = tuple(name for name, _ in _lists(layout))
    ending = f".{path}".replace("_", "").casefold()
    meant = next((name for name in lists if name.replace("_", "").casefold().endswith(ending)), None)
    return misspelt(list_names(lists, "arrays"), meant or closest(path or "", lists))


def _lists(layout: Layout[B]) -> Iterator[tuple[str, Layout[B]]]:
    """The first lists and the lists in their items, the shallowest first, with the types of their items."""
    queue = [("", layout)]
    for prefix, holder in islice(queue, MAX_NAMES):
        for name in holder.names():
            if not name.endswith(WRAPPED_LISTS) and (item := holder.item(name)):
                queue.append((f"{prefix}{name}.", item))
                yield prefix + name, item


def describe_absence(layout: Layout[B], path: str, within: str = "") -> Hint:
    """Why `path` leads nowhere in this type, which is that of the items of the array `within`, if any."""
    for name, rest in steps(path):
        if rest and (item := layout.item(name)):
            if indexed := index_step(rest):
                if not indexed[0] or not indexed[1]:
                    return Hint(f"{name!r} has no item 0", FROM_ONE)
                return Hint(describe_absence(item, indexed[1]).detail).led_by(f"in the items of {name!r}")
            if reaches(item, rest):
                return in_array(path, name, rest, within)
    if not (instead := layout.describe(path)).may_be_in_text:
        for name, item in islice(_lists(layout), MAX_NAMES):
            if reaches(item, rest := path.removeprefix(f"{name}.")):
                return in_array(path, name, rest, within)
    return or_outside(instead, path, within)
