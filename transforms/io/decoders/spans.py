"""Lists in the formats whose values are spans of bytes: JSON, Avro and Protobuf."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....sketches.arrays import Bytes, Ints
from . import tags
from .columns import Column
from .failures import Failures
from .lists import Layout, PathReader, Read
from .merging import overlay
from .scanner import Found, Scanner, Wanted

_MOST_ITEMS = 1 << 18
"""The items that are held at once, unless one list has more."""


@dataclass(frozen=True)
class Spans:
    """Values in one buffer. A negative start stands for none."""

    data: Bytes
    starts: Ints
    ends: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, rows: Ints, /) -> "Spans":
        return Spans(self.data, self.starts[rows], self.ends[rows])


class SpanLayout(Layout[Spans], ABC):
    """A type whose plain paths are read by a scanner, and whose lists are walked by a kernel."""

    @abstractmethod
    def scanner(self, wanted: Wanted) -> Scanner:
        """The scanner of plain paths."""

    @abstractmethod
    def item(self, path: str | None) -> "SpanLayout | None": ...

    @abstractmethod
    def find_items(self, path: str | None, values: Spans, cells: Ints, spans: Ints) -> int:
        """Note in `spans` the items of the lists whose cells these are, and count them."""

    def reader(self, wanted: Wanted) -> Read[Spans]:
        return partial(read_spans, self.scanner(wanted), len(wanted.subjects))

    def items(
        self, batch: Spans, path: str | None, lists: Column, at_once: bool = False
    ) -> Iterator[tuple[Spans, Ints]]:
        waiting = [(np.flatnonzero((lists.cells[0] == tags.ARRAY) & (batch.starts >= 0)), _MOST_ITEMS)]
        while waiting:
            rows, room = waiting.pop()
            spans = np.empty((3, room), np.int64)
            count = self.find_items(path, batch.take(rows), lists.cells.take(rows, axis=1), spans)
            if count <= room:
                yield Spans(batch.data, spans[0, :count], spans[1, :count]), rows[spans[2, :count]]
            elif at_once or len(rows) == 1:
                waiting.append((rows, count))
            else:
                parts = np.array_split(rows, min(len(rows), 2 * count // room))
                waiting += [(part, room) for part in reversed(parts)]


def read_spans(scanner: Scanner, fields: int, values: Spans, failures: Failures) -> list[Column]:
    found = Found(values.data, fields, len(values), failures)
    scanner.scan(values.starts, values.ends, found)
    return found.columns


class PathScanner:
    """A scanner of any paths in a type with a schema. If they are all plain, it is the format's own."""

    def __init__(self, layout: SpanLayout, wanted: Wanted) -> None:
        self._paths = PathReader(layout, wanted)
        self._outer, self.is_plain = layout.scanner(self._paths.outer), self._paths.is_plain

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        if self.is_plain:
            self._outer.scan(starts, ends, found)
            return
        values, rows = Spans(found.data, starts, ends), np.flatnonzero(starts >= 0)
        outer = read_spans(self._outer, len(self._paths.outer.subjects), values, found.failures)
        for column, new in zip(found.columns, self._paths.finish(values, outer, found.failures), strict=True):
            overlay(column, rows, new, rows)
            column.absence = new.absence or column.absence
