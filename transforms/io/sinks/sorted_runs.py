"""Sorted runs of entries, packed small, so that a bounded job can gather millions before it writes them."""

import heapq
import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter

from ..storage.record import Row
from .contents import Content, Entry

SortedRun = tuple[list[Row], bytes]
"""The first entry's rows, and the others' packed. It passes only between the workers of one job."""

_BY_IDENTITY = attrgetter("identity")


def pack(entries: Iterable[Entry]) -> SortedRun:
    first, *others = (entry.rows for entry in sorted(entries, key=_BY_IDENTITY))
    return first, zlib.compress(pickle.dumps(others), 0 if "sketch" in first[0] else 1)


def unpack(content: Content, runs: Iterable[tuple[list[Row], Callable[[], bytes]]]) -> Iterator[Entry]:
    """All the entries in order. The rest of a run is fetched only once its first entry has had its turn."""

    def opened(first: list[Row], others: Callable[[], bytes]) -> Iterator[Entry]:
        yield content.entry(first)
        yield from map(content.entry, pickle.loads(zlib.decompress(others())))

    return heapq.merge(*(opened(*run) for run in runs), key=_BY_IDENTITY)
