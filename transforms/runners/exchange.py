"""How the accumulators of each key, from all the workers of a bounded job, are brought together."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from functools import reduce
from typing import IO, Any, NamedTuple

import apache_beam as beam

from ..model.errors import SinkError
from . import capabilities
from .pickling import ByReference


def exchange_for(pipeline: beam.Pipeline, combine: beam.CombineFn, kind: type) -> "Exchange":
    """The exchange of accumulators of this type, which `combine` takes as input and gives as output."""
    local = capabilities.in_process(pipeline) and not capabilities.is_live(pipeline)
    return (LocalExchange if local else Exchange)(combine, kind)


class Exchange:
    """An exchange through the runner's shuffle, which is right anywhere."""

    def __init__(self, combine: beam.CombineFn, kind: type) -> None:
        self._combine, self._kind = combine, kind
        self.sent_type: Any = beam.typehints.Tuple[str, kind]

    def send(self, key: str, accumulator: object, *, stale: bool = False) -> Iterator[tuple[str, Any]]:
        """The elements to emit for an accumulator. A stale one is one that its worker has no room for."""
        yield key, accumulator

    def merged(self, sent: beam.PCollection[Any], label: str) -> beam.PCollection[Any]:
        """From what was sent to one accumulator for each key."""
        merge = beam.CombinePerKey(self._combine).with_output_types(self.sent_type)
        return sent | label >> merge | f"{label}: values" >> beam.Values()


class _Spilled(NamedTuple):
    """The place of an accumulator in the temporary file."""

    start: int
    length: int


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

    def send(self, key: str, accumulator: object, *, stale: bool = False) -> Iterator[tuple[str, Any]]:
        held = self._bins.spill(self._coder.encode(accumulator)) if stale else accumulator
        for number in self._bins.put(key, held):
            yield str(number), None

    def merged(self, sent: beam.PCollection[Any], label: str) -> beam.PCollection[Any]:
        empty = beam.FlatMapTuple(lambda name, _: self._empty(name)).with_output_types(self._kind)
        return sent | label >> beam.GroupByKey() | f"{label}: values" >> empty

    def _empty(self, name: str) -> Iterator[object]:
        for shares in self._bins.take(int(name)):
            yield reduce(self._combine.add_input, map(self._loaded, shares))

    def _loaded(self, held: object) -> object:
        return self._coder.decode(self._bins.read(held)) if isinstance(held, _Spilled) else held


class _Bins(ByReference):
    """The accumulators that wait to be merged, by key, and the keys in numbered bins."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        self._held: dict[str, list[object]] = {}
        self._keys: list[list[str]] = []
        self._file: IO[bytes] | None = None

    def put(self, key: str, held: object) -> range:
        """Returns the numbers of the bins that this opened."""
        with self._lock:
            before = len(self._keys)
            if key not in self._held:
                # Bins grow with their number: a few large sketches are shared among the workers, and many
                # small ones cost few elements. Results keep the input's order, which suits the sinks.
                if not self._keys or len(self._keys[-1]) > len(self._keys) // 8:
                    self._keys.append([])
                self._keys[-1].append(key)
            self._held.setdefault(key, []).append(held)
            return range(before, len(self._keys))

    def take(self, number: int) -> Iterator[list[object]]:
        return map(self._held.pop, self._keys[number])

    def spill(self, encoded: bytes) -> _Spilled:
        with self._lock:
            try:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                start = self._file.seek(0, 2)
                rest = memoryview(encoded)
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                raise SinkError(
                    f"cannot keep sketches in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to another folder"
                ) from None
        return _Spilled(start, len(encoded))

    def read(self, place: _Spilled) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(place.start)
            return self._file.read(place.length)
