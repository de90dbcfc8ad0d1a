"""How the parts of each window and group, from all the splits of files, are brought together."""

import tempfile
import threading
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import IO, Any

import apache_beam as beam

from ..model.errors import SinkError
from ..runners.by_reference import ByReference
from .coders import PartCoder
from .parts import KeyedPart, Part


class Exchange:
    """Through the runner's shuffle, which is right anywhere."""

    sent_type: Any = KeyedPart

    def send(self, part: Part, *, stale: bool = False) -> Iterator[tuple[str, Any]]:
        """The elements to emit for `part`. A stale part is one that its worker has no room for."""
        yield part.key, part

    def merged(self, sent: Any, label: str) -> Any:
        """From what was sent to one part for each window and group."""
        merge = beam.CombinePerKey(_MergeParts()).with_output_types(KeyedPart)
        return sent | label >> merge | f"{label}: parts" >> beam.Values()

    def close(self) -> None:
        pass


class LocalExchange(ByReference, Exchange):
    """For workers that are threads of one process: parts are put in bins, whose names alone are shuffled.

    The local runner holds its whole shuffle in memory, several times over. Here parts stay the objects that
    they are, and stale ones wait in a temporary file.
    """

    sent_type = tuple[str, None]

    def __init__(self) -> None:
        super().__init__()
        self._held: dict[str, list[Part | tuple[int, int]]] = {}
        self._bins: list[list[str]] = []
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def send(self, part: Part, *, stale: bool = False) -> Iterator[tuple[str, Any]]:
        key, held = part.key, self._spill(PartCoder().encode(part)) if stale else part
        with self._lock:
            before = len(self._bins)
            if key not in self._held:
                # Bins grow with their number: a few large sketches are shared among the workers, and many
                # small ones cost few elements. Results keep the input's order, which suits the sinks.
                if not self._bins or len(self._bins[-1]) > len(self._bins) // 8:
                    self._bins.append([])
                self._bins[-1].append(key)
            self._held.setdefault(key, []).append(held)
            new_bins = range(before, len(self._bins))
        for number in new_bins:
            yield str(number), None

    def merged(self, sent: Any, label: str) -> Any:
        empty = beam.FlatMapTuple(lambda name, _: self._empty(name)).with_output_types(Part)
        return sent | label >> beam.GroupByKey() | f"{label}: parts" >> empty

    def close(self) -> None:
        self._held.clear()
        if self._file:
            self._file.close()

    def _empty(self, name: str) -> Iterator[Part]:
        for key in self._bins[int(name)]:
            yield reduce(Part.absorb, map(self._take, self._held.pop(key)))

    def _spill(self, encoded: bytes) -> tuple[int, int]:
        with self._lock:
            try:
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                start = self._file.seek(0, 2)
                rest = memoryview(encoded)
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                raise SinkError(
                    f"cannot keep sketches in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to another folder"
                ) from None
        return start, len(encoded)

    def _take(self, held: Part | tuple[int, int]) -> Part:
        if isinstance(held, Part):
            return held
        assert self._file is not None
        with self._lock:
            self._file.seek(held[0])
            encoded = self._file.read(held[1])
        return PartCoder().decode(encoded)


class _MergeParts(beam.CombineFn):
    """The parts come from one step to this one alone, so the first is adopted and not copied."""

    def create_accumulator(self) -> Part | None:
        return None

    def add_input(self, accumulator: Part | None, element: Part) -> Part:
        return element if accumulator is None else accumulator.absorb(element)

    def merge_accumulators(self, accumulators: Iterable[Part | None]) -> Part | None:
        return reduce(self.add_input, filter(None, accumulators), None)

    def extract_output(self, accumulator: Part | None) -> Part | None:
        return accumulator

    def get_accumulator_coder(self) -> Any:
        return beam.coders.NullableCoder(PartCoder())
