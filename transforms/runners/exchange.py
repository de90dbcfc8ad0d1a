"""How the accumulators of each key, from all the workers of a bounded job, are brought together."""

import threading
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import apache_beam as beam

from . import capabilities
from .pickling import ByReference
from .spool import Spool

Place = tuple[Any, ...]
"""Keys that are merged together, such as those of one window. Places are merged in ascending order."""
Merge = Callable[[Iterator[Any], Iterator[bytes]], Iterable[Any]]
"""From a place's merged accumulators, and what was set aside there, to its accumulators."""


def exchange_for(pipeline: beam.Pipeline, combine: beam.CombineFn, kind: type) -> "Exchange":
    """The exchange of accumulators of this type, which `combine` takes as input and gives as output."""
    local = capabilities.in_process(pipeline) and not capabilities.is_live(pipeline)
    return (LocalExchange if local else Exchange)(combine, kind)


class Exchange:
    """An exchange through the runner's shuffle, which is right anywhere."""

    def __init__(self, combine: beam.CombineFn, kind: type) -> None:
        self._combine, self._kind = combine, kind
        self.sent_type: Any = beam.typehints.Tuple[str, kind]

    def send(self, key: str, place: Place, accumulator: object, *, stale: bool = False) -> Iterator[Any]:
        """The elements to emit for an accumulator. A stale one is one that its worker has no room for."""
        yield key, accumulator

    def merged(self, sent: beam.PCollection[Any], label: str, merge: Merge) -> beam.PCollection[Any]:
        """From what was sent to one accumulator for each key. `merge` is for what was set aside, if any."""
        combine = beam.CombinePerKey(self._combine).with_output_types(self.sent_type)
        return sent | label >> combine | f"{label}: values" >> beam.Values()


class LocalExchange(Exchange):
    """An exchange among threads of one process: accumulators are put in bins, whose names alone are shuffled.

    `FnApiRunner` holds its whole shuffle in memory, several times over, and codes every element. Here they
    stay the objects that they are, and stale ones wait in a temporary file.
    """

    def __init__(self, combine: beam.CombineFn, kind: type) -> None:
        super().__init__(combine, kind)
        self.sent_type = tuple[str, None]
        self._bins, self._in_graph = _Bins(), True
        self._coder = combine.get_accumulator_coder()

    def __getstate__(self) -> dict[str, Any]:
        if self._in_graph:  # a run is about to begin, and it may not be the pipeline's first
            self._bins.clear()
        return vars(self) | {"_in_graph": False}

    def send(self, key: str, place: Place, accumulator: object, *, stale: bool = False) -> Iterator[Any]:
        held = self._bins.spool.put(self._coder.encode(accumulator)) if stale else accumulator
        return self._bins.put(place, (key, held))

    def set_aside(self, place: Place, value: bytes) -> Iterator[Any]:
        """As `send`, for input that is in no accumulator yet."""
        return self._bins.put(place, self._bins.spool.put(value))

    def take_back(self, place: Place) -> Iterator[bytes]:
        return map(self._bins.spool.get, self._bins.take_aside(place))

    def merged(self, sent: beam.PCollection[Any], label: str, merge: Merge) -> beam.PCollection[Any]:
        empty = beam.FlatMapTuple(lambda name, _: self._empty(name, merge)).with_output_types(self._kind)
        return sent | label >> beam.GroupByKey() | f"{label}: values" >> empty

    def _empty(self, name: str, merge: Merge) -> Iterator[object]:
        for place in self._bins.places_in(int(name)):
            yield from merge(self._merged_at(place), self.take_back(place))

    def _merged_at(self, place: Place) -> Iterator[object]:
        shares = defaultdict(list)
        for key, held in self._bins.held.pop(place):
            shares[key].append(held)
        for key in list(shares):
            yield reduce(self._combine.add_input, map(self._loaded, shares.pop(key)))

    def _loaded(self, held: object) -> object:
        return self._coder.decode(self._bins.spool.get(held)) if isinstance(held, int) else held


class _Bins(ByReference):
    """What waits to be merged, by place, and the places in numbered bins."""

    def __init__(self) -> None:
        super().__init__()
        self._lock, self.spool = threading.Lock(), Spool()
        self.clear()

    def clear(self) -> None:
        self.held: dict[Place, list[tuple[str, object]]] = {}
        """Each accumulator, or its place in the spool, behind its key."""
        self._aside: dict[Place, array[int]] = defaultdict(lambda: array("q"))
        self._ends = [0]
        """For each bin, the number of places in those before it."""
        self._places: list[Place] = []
        self.spool.clear()

    def put(self, place: Place, held: tuple[str, object] | int) -> Iterator[tuple[str, None]]:
        """Gives an element for the bin that this opened, if any."""
        with self._lock:
            shares, before = self.held.setdefault(place, []), len(self._ends)
            if isinstance(held, int):
                self._aside[place].append(held)
            else:
                shares.append(held)
            # Bins grow with their number: a few large sketches are shared among the workers, and many small
            # ones cost few elements.
            if len(self.held) > self._ends[-1]:
                self._ends.append(self._ends[-1] + 1 + before // 8)
            return ((str(number), None) for number in range(before - 1, len(self._ends) - 1))

    def take_aside(self, place: Place) -> Iterable[int]:
        with self._lock:
            return self._aside.pop(place, ())

    def places_in(self, number: int) -> list[Place]:
        """Once all are put. In order of place, results need no sorting in a sink."""
        with self._lock:
            self._places = self._places or sorted(self.held)
            return self._places[self._ends[number] : self._ends[number + 1]]
