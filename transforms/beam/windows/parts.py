"""What travels to a window's state on a cluster: a few events as they are, and many as a sketch."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import apache_beam as beam
import numpy as np

from ....sketches.errors import ArgumentError
from ....sketches.keys import Keys
from ....sketches.sketch import Sketch
from ...model.batches import Batch
from ...model.errors import LimitError
from ...model.extents import folded
from ...model.windows import Window
from .. import coders
from .accumulator import SketchWindowFn, WindowAccumulator, WindowAccumulatorCoder, key_of
from .table import AccumulatorTable

_FEW_BYTES = 64 << 10
_BATCHES, _ACCUMULATORS = coders.BatchCoder(), WindowAccumulatorCoder()
# What each of `size` keys takes in a sketch that cannot be cut down further, with keys of some 16 bytes.
_BYTES_A_KEY = {"universal": 100, "advice": 100, "lp": 2048}
_SAMPLER_BYTES_A_KEY = 400
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Part:
    """A batch or an accumulator that stays coded on its way through the shuffle and into state."""

    window: Window | None
    group: str | None
    events: int
    is_batch: bool
    coded: bytes

    @property
    def key(self) -> str:
        return key_of(self.window, self.group)

    def decoded(self) -> Batch | WindowAccumulator:
        return (_BATCHES if self.is_batch else _ACCUMULATORS).decode(self.coded)


KeyedPart = tuple[str, Part]


def part_of(held: WindowAccumulator, most_bytes: int | None = None) -> Part:
    """If it would take more than `most_bytes`, the accumulator is made to keep fewer keys."""
    coded, shrunk = _ACCUMULATORS.encode(held), False
    while most_bytes and len(coded) > most_bytes:
        if not (shrunk := bool(held.events and held.events.shrink())):
            raise LimitError(
                f"a sketch of {len(coded) / 1e6:.0f} MB is more than the runner takes in one value: "
                "choose a smaller `size`"
            )
        coded = _ACCUMULATORS.encode(held)
    if shrunk:
        _log.warning(
            "a sketch of the window %s has outgrown what the runner takes in one value, so it keeps fewer "
            "keys: its intervals still hold, but are wider",
            held.window,
        )
    return Part(held.window, held.group, held.events.sketch.events if held.events else 0, False, coded)


def keyed_part(element: tuple[str, WindowAccumulator], most_bytes: int | None = None) -> KeyedPart:
    return element[0], part_of(element[1], most_bytes)


def check_size(empty: Sketch, most_bytes: int) -> None:
    if empty.size > (most := most_bytes // _BYTES_A_KEY.get(empty.kind, _SAMPLER_BYTES_A_KEY)):
        raise ArgumentError(
            f"a {empty.kind} sketch of `size` {empty.size:,} is more than this runner takes in one value: "
            f"the most for a stream is {most:,}"
        )


class PartTable:
    """One bundle's batches as parts. A key's events are kept as they are until a sketch is worth its cost."""

    def __init__(self, combine: SketchWindowFn, most_bytes: int | None) -> None:
        self._table, self._most_bytes = AccumulatorTable(combine), most_bytes
        self._few: dict[str, list[Batch]] = {}
        self._bytes: dict[str, int] = {}

    def add(self, batch: Batch) -> None:
        key = key_of(batch.window, batch.group)
        if (size := self._bytes.get(key, 0)) <= _FEW_BYTES:
            size = self._bytes[key] = size + _BATCHES.estimate_size(batch)
        if size <= _FEW_BYTES:
            self._few.setdefault(key, []).append(_joined([batch]))  # a copy, which lets go of the poll
        else:
            for one in (*self._few.pop(key, ()), batch):
                self._table.add(one)

    def overflow(self) -> Iterator[Part]:
        return (part_of(held, self._most_bytes) for held in self._table.overflow())

    def drain(self) -> Iterator[Part]:
        self._bytes = {}
        while self._few:
            batches = self._few.popitem()[1]
            batch = _joined(batches) if len(batches) > 1 else batches[0]
            yield Part(batch.window, batch.group, len(batch), True, _BATCHES.encode(batch))
        yield from (part_of(held, self._most_bytes) for held in self._table.drain())


def _joined(batches: Sequence[Batch]) -> Batch:
    """The events and counts of batches of one window and group."""
    values = None
    if any(one.values is not None for one in batches):
        values = np.concatenate([np.ones(len(one)) if one.values is None else one.values for one in batches])
    counts = sum(one.rejected for one in batches), sum(one.late for one in batches)
    keys = Keys.concat([one.keys for one in batches])
    extents = [one.extent for one in batches if one.extent is not None]
    extent = folded(extents) if extents else None
    return Batch(keys, values, batches[0].window, batches[0].group, *counts, extent=extent)


class PartCoder(beam.coders.Coder):
    """The coder of a `Part`."""

    def encode(self, value: Part) -> bytes:
        return coders.pack([value.window, value.group, value.events, value.is_batch], value.coded)

    def decode(self, encoded: bytes) -> Part:
        (window, group, events, is_batch), coded = coders.unpack(encoded)
        return Part(coders.as_window(window), group, events, is_batch, coded)

    def estimate_size(self, value: Part) -> int:
        return coders.HEADER_BYTES + len(value.coded)


beam.coders.registry.register_coder(Part, PartCoder)
