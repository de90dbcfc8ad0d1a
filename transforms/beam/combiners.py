"""The CombineFns that build a sketch from events and that merge sketches."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import apache_beam as beam

from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ...sketches.stored import from_bytes
from ...sketches.universal.sketch import UniversalSketch
from ..model.records import WindowSketch
from .builder import Builder
from .coders import BuilderCoder, SketchCoder

SketchLike = Sketch | WindowSketch | bytes


@beam.typehints.with_output_types(Sketch)
class BuildSketchFn(beam.CombineFn):
    """Builds one pass of any kind of sketch.

    An element is a key, a (key, value) pair, a column of keys, a pair of columns, an Arrow or pandas table
    of one or two columns, or a `Batch` from our sources. Columns are far faster than single events.

    Args:
        sketch: a sketch class, or any function that makes an empty sketch. For a second pass it is the
            `second_pass` method of the finished first.
        settings: passed to `sketch`, such as `size` or `seed`.
    """

    def __init__(self, sketch: Callable[..., Sketch] = UniversalSketch, **settings: Any) -> None:
        super().__init__()
        if not callable(sketch):
            raise ArgumentError(
                f"`sketch` must be a sketch class, or a function that makes a sketch, not {sketch!r:.60}"
            )
        self._new_sketch = partial(sketch, **settings)
        example = self._new_sketch()
        if not isinstance(example, Sketch) or example.events or example is self._new_sketch():
            raise ArgumentError(
                f"`sketch` must make a new, empty sketch at each call, and it gave {example!r:.90}"
            )
        self._passes = example.passes
        self._description = {"kind": example.kind, "size": example.size, "seed": example.seed}

    def display_data(self) -> dict[str, Any]:
        return dict(self._description)

    def create_accumulator(self) -> Builder:
        return Builder(self._new_sketch)

    def add_input(self, accumulator: Builder, element: Any) -> Builder:
        accumulator.resume(self._new_sketch)
        accumulator.add(element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Builder]) -> Builder:
        rest = iter(accumulators)
        merged = next(rest, None) or self.create_accumulator()
        for accumulator in rest:
            merged.merge(accumulator)
        return merged

    def extract_output(self, accumulator: Builder) -> Sketch:
        accumulator.resume(self._new_sketch)
        return accumulator.sketch.compact()

    def get_accumulator_coder(self) -> Any:
        return BuilderCoder()


@beam.typehints.with_output_types(Sketch)
class MergeSketchesFn(beam.CombineFn):
    """Merges sketches, `WindowSketch`es or stored bytes. With no input it gives None.

    Sketches that cannot be merged soundly raise `MergeError`.
    """

    def create_accumulator(self) -> Sketch | None:
        return None

    def add_input(self, accumulator: Sketch | None, element: SketchLike) -> Sketch:
        sketch = as_sketch(element)
        if accumulator is None:
            return sketch if isinstance(element, bytes) else sketch.copy()
        accumulator.merge(sketch)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Sketch | None]) -> Sketch | None:
        rest = iter(accumulators)
        merged = next(rest, None)
        for accumulator in rest:
            if accumulator is not None:
                merged = self.add_input(merged, accumulator)
        return merged

    def extract_output(self, accumulator: Sketch | None) -> Sketch | None:
        return None if accumulator is None else accumulator.compact()

    def get_accumulator_coder(self) -> Any:
        return beam.coders.NullableCoder(SketchCoder())


def as_sketch(element: SketchLike) -> Sketch:
    if isinstance(element, Sketch):
        return element
    if isinstance(element, WindowSketch):
        return element.sketch
    if isinstance(element, bytes):
        return from_bytes(element)
    raise ArgumentError(
        f"expected a sketch or its stored bytes, not {element!r:.40}; for (key, sketch) pairs use PerKey"
    )
