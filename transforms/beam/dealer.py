"""Deals the splits of files to workers that are threads of one process."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from ..io.files.split import Split
from ..runners.by_reference import ByReference


class Dealer(ByReference):
    """Each thread reads a stretch of neighbouring splits, and then the far end of whichever has most left.

    Beam would deal them in turn. Then every thread would build a sketch of every window, and all would wait
    for the slowest.
    """

    def __init__(self, splits: Sequence[Split], threads: int) -> None:
        super().__init__()
        self._lock = threading.Lock()
        cuts = [len(splits) * thread // threads for thread in range(threads + 1)]
        self._stretches = [deque(splits[cuts[thread] : cuts[thread + 1]]) for thread in range(threads)]

    def splits(self, begin: Any) -> Any:
        """The PCollection of splits."""
        threads = begin | "Threads" >> beam.Create(range(len(self._stretches)))
        return threads | "Splits" >> beam.FlatMap(lambda thread: self.deal(thread)).with_output_types(Split)

    def deal(self, thread: int) -> Iterator[Split]:
        while split := self._next(self._stretches[thread]):
            yield split

    def _next(self, own: deque[Split]) -> Split | None:
        with self._lock:
            if own:
                return own.popleft()
            longest = max(self._stretches, key=len)
            return longest.pop() if longest else None
