"""The accumulator of one window and group, which a job shuffles and keeps in state, and its CombineFn."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import apache_beam as beam
import numpy as np

from ....sketches.arrays import Bools
from ....sketches.canonical import as_keys, as_values
from ....sketches.sketch import Sketch
from ....sketches.universal.many import sketches_by_code
from ....sketches.universal.sketch import UniversalSketch
from ...model.batches import Batch, Span, join_spans
from ...model.chunks import Chunk
from ...model.extents import Extent, Provenance, folded
from ...model.pools import Pool
from ...model.records import InterimSketch, WindowSketch
from ...model.windows import Window
from .. import coders
from ..accumulators import SketchAccumulator, encode_sketch
from ..combiners import MERGE, BuildSketchFn
from ..two_pass import finished

_LOOSE_EXTENTS = 16
_HUGE = 1e290  # The sum of values up to this is finite.


def key_of(window: Window | None, group: str | None) -> str:
    """The Beam key of a window and group.

    The window is in the key, not in Beam's own windowing, which Dask drops. It is text, since some runners
    hash keys with Python's `hash`, which for None differs between processes.
    """
    span = "" if window is None else f"{window.start}-{window.end}"
    return span if group is None else f"{span}/{group}"


@dataclass(slots=True)
class WindowAccumulator:
    """A share of the result of one window and group."""

    window: Window | None
    group: str | None
    events: SketchAccumulator | None = None
    """None in one that has only counts, spans or the mark below."""
    rejected: int = 0
    late: int = 0
    spans: tuple[Span, ...] = ()
    final: bool = True
    """False marks the window as still open when its source ended."""
    extents: tuple[Extent, ...] = ()
    """Where its events lie in the input."""

    @property
    def key(self) -> str:
        return key_of(self.window, self.group)

    @property
    def place(self) -> tuple[int | str, ...]:
        """A window's groups are merged together. Without windows, workers can share the groups."""
        return self.window or (0, 0, self.key)

    @property
    def nbytes(self) -> int:
        return self.events.nbytes if self.events else 0


Keyed = tuple[str, WindowAccumulator]


class SketchWindowFn(beam.CombineFn):
    """A CombineFn for the batches and accumulators of one window and group.

    It keeps their counts, and leaves their events to `BuildSketchFn` and their sketches to `MergeSketchesFn`.
    An accumulator that it is given becomes its own, so nothing else may read the step that gives it.

    Args:
        provenance: gives the results their coverage.
        keeps_late: whether late records become amendments, whose events they then count among.
        memory: the bytes that each thread's accumulators may take.
    """

    def __init__(
        self,
        build: BuildSketchFn,
        sources: tuple[str, ...],
        provenance: Provenance | None = None,
        *,
        keeps_late: bool = False,
        memory: int = 10**9,
    ) -> None:
        super().__init__()
        self._build, self._sources, self.keeps_late, self.memory = build, sources, keeps_late, memory
        self._provenance = provenance

    def create_accumulator(self) -> WindowAccumulator | None:
        return None

    def add_input(self, held: WindowAccumulator | None, more: Batch | WindowAccumulator) -> WindowAccumulator:
        if isinstance(more, Batch):  # its spans are pooled by window, and come in an accumulator
            held = held or WindowAccumulator(more.window, more.group)
            if len(more):
                held.events = self._build.add_input(held.events or self._build.create_accumulator(), more)
            if self._provenance and more.extent is not None:  # A lone view would keep all its poll's rows.
                held.extents += (more.extent if held.extents else more.extent.copy(),)
        elif held is None:
            return more
        else:
            held.events = MERGE.merge_accumulators((held.events, more.events)) if held.events else more.events
            held.spans = join_spans(held.spans + more.spans) if more.spans else held.spans
            held.final &= more.final
            held.extents += more.extents
        if len(held.extents) > _LOOSE_EXTENTS:
            held.extents = (folded(held.extents),)
        held.rejected += more.rejected
        held.late += 0 if self.keeps_late else more.late
        return held

    def add_copy(self, held: WindowAccumulator | None, more: WindowAccumulator) -> WindowAccumulator:
        """As `add_input`, but `more` stays its caller's."""
        held = held or WindowAccumulator(more.window, more.group)
        held.events = held.events or self._build.create_accumulator()
        return self.add_input(held, more)

    def sum_of(self, parts: Sequence[WindowAccumulator], window: Window) -> WindowAccumulator:
        """One group's accumulators as that of a window, which is only for making its result."""
        events = parts[0].events
        if len(parts) == 1 and events and (sketch := events.sketch).events > sketch.size:
            return replace(parts[0], window=window)  # Its result is a compact copy.
        return reduce(self.add_copy, parts, WindowAccumulator(window, parts[0].group))

    def trimmed(self, pool: Pool) -> Pool:
        """Without its events' places, unless the results have coverage."""
        return pool if self._provenance else replace(pool, logs=None)

    def with_pools(
        self, held: dict[str | None, WindowAccumulator], pools: Sequence[Pool]
    ) -> Iterator[WindowAccumulator]:
        """One window's accumulators, each with its group's events from these pools. It empties `held`."""
        if pools:
            pool = Pool.concat(pools, pools[0].window)
            is_small = self._are_small(pool, held)
            if is_small.any():
                yield from self._all_at_once(pool.only(is_small))
            for batch in pool.only(~is_small).split() if not is_small.all() else ():
                yield self.add_input(held.pop(batch.group, None), batch)
        yield from map(held.pop, list(held))

    def _are_small(self, pool: Pool, held: Container[str | None]) -> Bools:
        """Which groups have no accumulator yet, and so few events that a universal sketch keeps them all."""
        names, empty = pool.groups.names, self.empty()
        if type(empty) is not UniversalSketch or (pool.values is not None and pool.values.max() > _HUGE):
            return np.zeros(len(names), np.bool_)
        is_small: Bools = (np.bincount(pool.codes) <= empty.size) & [name not in held for name in names]
        return is_small

    def _all_at_once(self, pool: Pool) -> Iterator[WindowAccumulator]:
        extents, empty = pool.extents(), cast(UniversalSketch, self.empty())
        columns = as_keys(pool.keys), as_values(pool.values, len(pool)), pool.codes
        for code, sketch in enumerate(sketches_by_code(empty, *columns)):
            own = (extents[code],) if extents else ()
            yield WindowAccumulator(
                pool.window, pool.groups.names[code], SketchAccumulator(sketch), extents=own
            )

    def merge_accumulators(
        self, accumulators: Iterable[WindowAccumulator | None]
    ) -> WindowAccumulator | None:
        return reduce(self.add_input, filter(None, accumulators), None)

    def extract_output(self, held: WindowAccumulator | None) -> WindowAccumulator | None:
        return held

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.NullableCoder(WindowAccumulatorCoder())

    def empty(self) -> Sketch:
        return self._build.create_accumulator().sketch

    def cut(self, held: WindowAccumulator) -> WindowAccumulator:
        """The same at the size that is stored."""
        if held.events and (sketch := held.events.sketch).events > sketch.size:
            return replace(held, events=SketchAccumulator(self._build.extract_output(held.events)))
        return held

    def for_second_pass(self, first: WindowAccumulator) -> WindowAccumulator:
        """From a finished first pass: its counts, and the empty sketch from which every worker starts."""
        sketch = (first.events or self._build.create_accumulator()).sketch
        return replace(first, events=SketchAccumulator(sketch.second_pass()))  # type: ignore[attr-defined]

    def interim(self, held: WindowAccumulator) -> InterimSketch:
        assert held.events is not None
        sketch = self._build.extract_output(held.events)
        labels = held.window, held.group, self._sources, False, held.rejected, held.late
        return InterimSketch(sketch, *labels, coverage=self._coverage(held))

    def amendments(self, chunk: Chunk) -> Iterator[WindowSketch]:
        for offsets, batch in chunk.amendments:
            for result in self.results(self.add_input(None, batch)):
                yield replace(result, sources=tuple(map(offsets.name, self._sources)))

    def results(self, held: WindowAccumulator) -> Iterator[WindowSketch]:
        """The last result, unless there is nothing to tell."""
        sketch = (held.events or self._build.create_accumulator()).sketch
        if sketch.events or held.rejected or held.late:
            labels = held.window, held.group, self._sources, held.final, held.rejected, held.late
            yield WindowSketch(finished(sketch, held.window), *labels, coverage=self._coverage(held))

    def _coverage(self, held: WindowAccumulator) -> bytes | None:
        return self._provenance.coverage(held.extents) if self._provenance else None


def empty_of(start: WindowAccumulator) -> tuple[str, bytes]:
    """The key and the coded sketch of what `for_second_pass` gave."""
    assert start.events is not None
    return start.key, encode_sketch(start.events.sketch)


class WindowAccumulatorCoder(beam.coders.Coder):
    """The coder of a `WindowAccumulator`."""

    def encode(self, value: WindowAccumulator) -> bytes:
        extent = folded(value.extents).tolist() if value.extents else []
        header = [value.window, value.group, value.rejected, value.late, value.spans, value.final, extent]
        return coders.pack(header, encode_sketch(value.events.sketch) if value.events else b"")

    def decode(self, encoded: bytes) -> WindowAccumulator:
        (window, group, rejected, late, spans, final, *extents), body = coders.unpack(encoded)
        events, spans = SketchAccumulator.decode(body) if body else None, tuple(map(tuple, spans))
        own = tuple(np.array(rows, np.int64) for rows in extents if rows)
        return WindowAccumulator(coders.as_window(window), group, events, rejected, late, spans, final, own)

    def estimate_size(self, value: WindowAccumulator) -> int:
        return coders.HEADER_BYTES + value.nbytes


beam.coders.registry.register_coder(WindowAccumulator, WindowAccumulatorCoder)
