"""Sets of records, as ranges in logs. A log is a topic's partition or a file."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

from .clock import EARLIEST, LATEST

_Item = TypeVar("_Item")
Range = tuple[int, int]
"""A first position, and the position after the last."""
Ranges = Mapping[bytes, Sequence[Range]]
"""Ascending ranges that do not touch, by the name of their log.

A file's name here is a fingerprint, which gets longer as the file does. So two names are of one log if one
starts with the other, and sets must be `aligned` before they are compared.
"""

ALL_TIME = (EARLIEST - 1, 2 * LATEST)
PARTITION, TEXT, TABLE = b"k", b"t", b"p"
"""What the name of a partition, a text file and a Parquet or Avro file starts with."""
TOPIC_BITS, PARTITION_BITS = 40, 22
HEAD = 9
"""The length of a file's name up to its first record."""


def partition_number(topic_id: int, partition: int) -> int:
    return topic_id << PARTITION_BITS | partition


def partition_log(number: int) -> bytes:
    return PARTITION + number.to_bytes(8)


def partition_of(log: bytes) -> tuple[int, int]:
    """The topic's id and the partition."""
    return divmod(int.from_bytes(log[1:]), 1 << PARTITION_BITS)


def longest_names(logs: Iterable[bytes]) -> dict[bytes, bytes]:
    """For each name, the longest among them that is of the same log."""
    longest: dict[bytes, bytes] = {}
    following = b""
    for log in sorted(set(logs), reverse=True):
        following = longest[log] = following if following.startswith(log) else log
    return longest


def aligned(sets: Sequence[Ranges]) -> list[Ranges]:
    """The same sets, with one name for each log."""
    names = longest_names(log for ranges in sets for log in ranges if not log.startswith(PARTITION))
    return [{names.get(log, log): own for log, own in ranges.items()} if names else ranges for ranges in sets]


def split(ranges: Ranges) -> tuple[Ranges, Ranges]:
    """Those of partitions, and those of files."""
    files = {log: own for log, own in ranges.items() if not log.startswith(PARTITION)}
    return ({log: own for log, own in ranges.items() if log not in files} if files else ranges), files


def sizes(sets: Iterable[Ranges]) -> Counter[bytes]:
    """The number of positions in each log, summed over the sets."""
    counts: Counter[bytes] = Counter()
    for ranges in sets:
        for log, own in ranges.items():
            counts[log] += sum(stop - first for first, stop in own)
    return counts


def union(sets: Iterable[Ranges]) -> Ranges:
    pooled: dict[bytes, list[Range]] = defaultdict(list)
    for ranges in sets:
        for log, own in ranges.items():
            pooled[log] += own
    return {log: _joined(own) for log, own in pooled.items()}


def _joined(ranges: Iterable[Range]) -> list[Range]:
    joined: list[Range] = []
    for first, stop in sorted(ranges):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((first, stop))
    return joined


def without(ranges: Ranges, others: Ranges) -> Ranges:
    left = {log: _without(own, others.get(log, ())) for log, own in ranges.items()}
    return {log: own for log, own in left.items() if own}


def _without(ranges: Sequence[Range], others: Sequence[Range]) -> list[Range]:
    left = []
    for first, stop in ranges:
        at = bisect_right(others, first, key=lambda other: other[1])
        while at < len(others) and others[at][0] < stop:
            if first < others[at][0]:
                left.append((first, others[at][0]))
            first, at = others[at][1], at + 1
        if first < stop:
            left.append((first, stop))
    return left


def overlap(ranges: Ranges, others: Ranges) -> bool:
    return any(
        _without(ranges[log], others[log]) != list(ranges[log]) for log in ranges.keys() & others.keys()
    )


def clusters(items: Iterable[_Item], span_of: Callable[[_Item], Range]) -> Iterator[list[_Item]]:
    """The runs of items whose spans overlap. Give them in order of start."""
    cluster: list[_Item] = []
    end = 0
    for item in items:
        first, stop = span_of(item)
        if cluster and first >= end:
            yield cluster
            cluster = []
        end = max(end, stop) if cluster else stop
        cluster.append(item)
    if cluster:
        yield cluster


class Spans:
    """Ascending ranges that do not overlap, to be searched."""

    def __init__(self, spans: Sequence[Range] = ()) -> None:
        self.spans, self._stops = spans, [stop for _, stop in spans]

    @classmethod
    def joined(cls, spans: Iterable[Range]) -> "Spans":
        return cls(_joined(spans))

    def meet(self, span: Range) -> bool:
        at = bisect_right(self._stops, span[0])
        return at < len(self._stops) and self.spans[at][0] < span[1]

    def over(self, span: Range) -> Range | None:
        """The one that holds all of `span`."""
        at = bisect_right(self._stops, span[0])
        is_held = at < len(self._stops) and self.spans[at][0] <= span[0] and span[1] <= self._stops[at]
        return self.spans[at] if is_held else None


def coarsened(ranges: Ranges, most: int) -> Ranges:
    """With the smallest gaps closed, so that each log has at most so many ranges."""

    def closed(own: Sequence[Range]) -> list[Range]:
        gaps = [(before[1], after[0]) for before, after in pairwise(own)]
        return _joined([*own, *sorted(gaps, key=lambda gap: gap[0] - gap[1])[most - 1 :]])

    return {log: closed(own) if len(own) > most else own for log, own in ranges.items()}
