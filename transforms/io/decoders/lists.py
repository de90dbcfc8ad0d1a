"""Paths through lists, in any format: to an item by its index, or to an entry by its key.

A format reads only plain paths, which go through records and maps. Here a path is cut at a list. The format
finds the list and its items, one item of each list is chosen, and the rest of the path is read from those.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ....sketches.arrays import Bools, Ints
from ....sketches.keys import Keys
from . import tags
from .columns import NO_BYTES, Column, frozen
from .failures import Failures
from .list_kernels import find_entries
from .merging import overlay
from .paths import (
    ENTRY_KEYS,
    ENTRY_VALUES,
    MAX_NAMES,
    WRAPPED_LISTS,
    WRAPPED_SCALARS,
    Hint,
    hint,
    index_step,
    join,
    no_entry,
    steps,
)
from .rules.keys import to_keys
from .scanner import Wanted


class Batch(Protocol):
    """Values of one type, as a format holds them."""

    def __len__(self) -> int: ...

    def take(self, rows: Ints, /) -> Self: ...


B = TypeVar("B", bound=Batch)
Read = Callable[[B, Failures], list[Column]]


class Layout(Protocol[B]):
    """A type in some format. All its paths are plain, and None is the value itself."""

    def has(self, path: str | None) -> bool:
        """Whether a value may have something at `path`."""

    def members(self, path: str | None) -> Collection[str]:
        """The names that a record at `path` may have."""

    def item(self, path: str | None) -> "Layout[B] | None":
        """The type of the items, if there may be a list at `path`."""

    def names(self) -> tuple[str, ...]:
        """The paths of the first fields."""
        return ()

    def describe(self, path: str) -> Hint:
        """Why `path` leads nowhere."""
        return hint(path, self.names())

    def reader(self, wanted: Wanted) -> Read[B]: ...

    def items(
        self, batch: B, path: str | None, lists: Column, at_once: bool = False
    ) -> Iterator[tuple[B, Ints]]:
        """The items of the arrays in the column at `path`, with the row of each. No list is cut in two."""


class _Way(NamedTuple):
    """A reading of a path: a list, an index or a key, and the paths that may follow in the item."""

    list: str | None
    choice: int | str
    rests: tuple[str | None, ...]


def reaches(layout: Layout[B], path: str | None) -> bool:
    """Whether `path` may lead somewhere, plainly or through lists."""
    return layout.has(path) or any(True for _ in _ways(layout, path))


def _ways(layout: Layout[B], path: str | None, bare: bool = True) -> Iterator[_Way]:
    """If the value itself is a list, its entries are looked at only if it may be `bare`."""
    for name, rest in (*steps(path), (None, path)) if path else ():
        if rest is None:
            continue
        for place in (name, *_wrapped(layout, name, WRAPPED_LISTS)):
            if (item := layout.item(place)) is None:
                continue
            if indexed := index_step(rest):
                if indexed[0] and reaches(item, indexed[1]):
                    yield _Way(place, indexed[0], (indexed[1],))
            elif (bare or name is not None) and _among(item, ENTRY_KEYS):
                for key, further in steps(rest):
                    rests = (join(value, further) for value in _among(item, ENTRY_VALUES))
                    if possible := tuple(one for one in rests if reaches(item, one)):
                        yield _Way(place, key, possible)


def _among(layout: Layout[B], names: Sequence[str], path: str | None = None) -> list[str]:
    members = layout.members(path)
    return [name for name in names if name.partition(".")[0] in members]


def _wrapped(layout: Layout[B], path: str | None, names: Sequence[str]) -> list[str]:
    """The paths of those members that an AnyValue at `path` may have."""
    return [inner for name in _among(layout, names, path) if layout.has(inner := f"{join(path, name)}")]


class PathReader(Generic[B]):
    """A reader of the wanted paths, through lists or not, from batches of one type.

    Args:
        bare: whether the values themselves may be lists of keys and values, or AnyValues. A whole record
            is neither.
    """

    def __init__(self, layout: Layout[B], wanted: Wanted, *, bare: bool = False) -> None:
        self._layout, self._wanted = layout, wanted
        self._uses: dict[str | None, list[tuple[str | None, _Way]]] = defaultdict(list)
        """For each list, the paths that may go through it."""
        self._members: dict[str | None, list[str]] = {}
        self._inner: dict[tuple[str | None, _Way], PathReader[B]] = {}
        self._key_readers: dict[str | None, Read[B]] = {}
        own: dict[str | None, str | None] = {}
        for path in wanted.paths:
            ways = list(_ways(layout, path, bare))
            for way in ways:
                self._uses[way.list].append((path, way))
            if layout.has(path) or not ways:  # the format has the words for a path that leads nowhere
                own[path] = path
            if (bare or path) and (members := _wrapped(layout, path, (*WRAPPED_SCALARS, *WRAPPED_LISTS))):
                self._members[path] = members
        others = {place: uses[0][0] for place, uses in self._uses.items()}
        others |= {member: path for path, members in self._members.items() for member in members}
        self.is_plain = not others
        self.outer = wanted if self.is_plain else wanted.renamed(others | own)
        """The plain paths that are read first."""

    @cached_property
    def _read_outer(self) -> Read[B]:
        return self._layout.reader(self.outer)

    def read(self, batch: B, failures: Failures) -> list[Column]:
        return self.finish(batch, self._read_outer(batch, failures), failures)

    def finish(self, batch: B, outer: list[Column], failures: Failures) -> list[Column]:
        """The wanted columns, given those of the `outer` paths."""
        if self.is_plain:
            return outer
        have = dict(zip(self.outer.paths, outer, strict=True))
        columns = {path: self._unwrapped(path, have, len(batch)) for path in self._wanted.paths}
        for place, uses in self._uses.items():
            for path, way in uses:
                columns[path].absence = columns[path].absence or partial(_too_few, way)
            if (have[place].cells[0] == tags.ARRAY).any():
                for items, owners in self._layout.items(batch, place, have[place]):
                    self._enter(place, items, owners, columns, failures)
        return list(columns.values())

    def _unwrapped(self, path: str | None, have: Mapping[str | None, Column], rows: int) -> Column:
        """The column of a plain path. An AnyValue stands for its member, if it has just one."""
        if path not in have:
            return Column(NO_BYTES, np.zeros((3, rows), np.int64))
        column = have[path].copy()
        records = np.isin(column.cells[0], (tags.OBJECT, tags.PYTHON))
        if path in self._members and records.any():
            members = [have[member] for member in self._members[path]]
            filled = [member.filled() for member in members]
            records &= np.sum(filled, axis=0, dtype=np.uint8) == 1
            for member, own in zip(members, filled, strict=True):
                if len(places := np.flatnonzero(records & own)):
                    overlay(column, places, member, places)
        return column

    def _enter(
        self,
        place: str | None,
        items: B,
        owners: Ints,
        columns: Mapping[str | None, Column],
        failures: Failures,
    ) -> None:
        """Fill the missing cells of the paths that go through these items."""
        item, keys, described = self._layout.item(place), None, set()
        assert item is not None
        for path, way in self._uses[place]:
            column = columns[path]
            if not (lacking := column.cells[0] == tags.MISSING)[owners].any():
                continue
            if isinstance(way.choice, int):
                chosen = _at_index(owners, way.choice)
            else:
                keys = self._keys(place, item, items) if keys is None else keys
                chosen = _at_key(keys, owners, way.choice)
                if path not in described:
                    described.add(path)
                    column.absence = partial(_other_keys, way, keys)
            if len(chosen := chosen[lacking[owners[chosen]]]):
                if (path, way) not in self._inner:
                    rests = self._wanted.renamed(dict.fromkeys(way.rests, path))
                    self._inner[path, way] = PathReader(item, replace(rests, within=""), bare=True)
                faults = Failures()
                for new in self._inner[path, way].read(items.take(chosen), faults):
                    fill(column, owners[chosen], new)
                for row in faults:
                    failures.setdefault(int(owners[chosen[row]]), faults[row])

    def _keys(self, place: str | None, item: Layout[B], items: B) -> Keys:
        if place not in self._key_readers:
            names: dict[str | None, str] = dict.fromkeys(_among(item, ENTRY_KEYS), "")
            self._key_readers[place] = item.reader(Wanted(self._wanted.part, names, optional=True))
        keys, *others = self._key_readers[place](items, Failures())
        for other in others:
            fill(keys, np.arange(len(keys)), other)
        return to_keys(keys, "", Failures())


def fill(column: Column, rows: Ints, new: Column) -> None:
    """Give the missing cells among these rows the cells of `new`, which has one for each."""
    if new.cells[0].any():
        wanted: Bools = (column.cells[0, rows] == tags.MISSING) & (new.cells[0] != tags.MISSING)
        overlay(column, rows[wanted], new, np.flatnonzero(wanted))


def _at_index(owners: Ints, index: int) -> Ints:
    """The places of the items that have this index: from 1, or back from -1."""
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    ends = np.append(firsts[1:], len(owners))
    places: Ints = firsts + (index - 1) if index > 0 else ends + index
    return places[(places >= firsts) & (places < ends)]


def _at_key(keys: Keys, owners: Ints, key: str) -> Ints:
    chosen, text = np.empty(len(owners), np.int64), key.encode(errors="surrogatepass")
    spans = np.array(keys.starts), np.array(keys.ends)
    return chosen[: find_entries(frozen(keys.data), *spans, owners, np.frombuffer(text, np.uint8), chosen)]


def _too_few(way: _Way, *_: int) -> Hint:
    return Hint(
        f"{way.list or 'the list'!r} has no {'item' if isinstance(way.choice, int) else 'key'} {way.choice!r}"
    )


def _other_keys(way: _Way, keys: Keys, *_: int) -> Hint:
    return no_entry(way.list, str(way.choice), keys.take(np.arange(min(len(keys), MAX_NAMES))).texts())
