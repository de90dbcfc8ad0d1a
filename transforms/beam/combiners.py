"""The CombineFns: the only place in a pipeline where events reach a sketch, or sketches merge."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import apache_beam as beam

from ...sketches.errors import ArgumentError
from ...sketches.seeds import fingerprint_in, keyed_seed, secrets_differ
from ...sketches.sketch import Sketch
from ...sketches.stored import from_bytes
from ...sketches.universal.sketch import UniversalSketch
from ..model.records import InterimSketch, WindowSketch
from ..store.gathering import Gathering
from .accumulators import SketchAccumulator
from .coders import AccumulatorCoder
from .elements import RowFields, add_element
from .lineage import Feed, view_among

SketchLike = Sketch | WindowSketch | bytes


@beam.typehints.with_output_types(Sketch)
class AddSketchesFn(beam.CombineFn):
    """A CombineFn that merges sketches which are known to be of different events."""

    def create_accumulator(self) -> SketchAccumulator | None:
        return None

    def add_input(
        self, accumulator: SketchAccumulator | None, element: SketchLike
    ) -> SketchAccumulator | None:
        if isinstance(element, InterimSketch):
            raise ArgumentError(
                "an interim sketch's events come again in its window's later results, and would count twice: "
                "merge only those that are `final`, or leave `every` out"
            )
        sketch = as_sketch(element)
        if accumulator is None:
            return SketchAccumulator(sketch if isinstance(element, bytes) else sketch.copy())
        return self.merge_accumulators((accumulator, SketchAccumulator(sketch)))

    def merge_accumulators(
        self, accumulators: Iterable[SketchAccumulator | None]
    ) -> SketchAccumulator | None:
        rest = iter(accumulators)
        merged = next(rest, None)
        for accumulator in filter(None, rest):
            if merged is None:  # Beam lets only the first be changed
                merged = SketchAccumulator(accumulator.sketch.copy())
            else:
                merged.merge(accumulator)
        return merged

    def extract_output(self, accumulator: SketchAccumulator | None) -> Sketch | None:
        return None if accumulator is None else accumulator.sketch.compact()

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.NullableCoder(AccumulatorCoder(advice=True))


MERGE = AddSketchesFn()


@dataclass
class Merging:
    """The accumulator of `MergeSketchesFn`: the sum so far, and the records that may yet not count."""

    added: SketchAccumulator | None = None
    gathered: Gathering = field(default_factory=Gathering)


class _MergingCoder(beam.coders.PickleCoder):
    """The coder of a `Merging`, which measures one without encoding it."""

    def estimate_size(self, value: Merging | None) -> int:
        return value.gathered.nbytes + (value.added.nbytes if value.added else 0) if value else 0


@beam.typehints.with_output_types(Sketch)
class MergeSketchesFn(beam.CombineFn):
    """A CombineFn that merges sketches, `WindowSketch`es or stored bytes. With no input it gives None.

    `WindowSketch`es that name their sources are counted as `freqsketch query` counts them, and refused where
    it refuses them. Sketches that cannot be merged soundly raise `MergeError`.
    """

    def create_accumulator(self) -> Merging | None:
        return None

    def add_input(self, accumulator: Merging | None, element: SketchLike | Merging) -> Merging | None:
        if isinstance(element, Merging):
            return self.merge_accumulators((accumulator, element))
        merging = accumulator or Merging()
        if isinstance(element, WindowSketch) and element.sources and not isinstance(element, InterimSketch):
            merging.gathered.add(element)
        else:
            merging.added = MERGE.add_input(merging.added, element)
        return self._relieved(merging)

    def merge_accumulators(self, accumulators: Iterable[Merging | None]) -> Merging | None:
        rest = iter(accumulators)
        merging = next(rest, None)
        for other in filter(None, rest):
            merging = merging or Merging()
            merging.added = MERGE.merge_accumulators((merging.added, other.added))
            merging.gathered.extend(other.gathered)
            self._relieved(merging)
        return merging

    def extract_output(self, accumulator: Merging | None) -> Sketch | None:
        if accumulator is None:
            return None
        added, gathered = accumulator.added, accumulator.gathered
        rest = gathered.rest() if gathered.waiting or gathered.merged else None
        if rest is not None and (rest.events or added is None):
            added = MERGE.merge_accumulators((SketchAccumulator(rest), added))
        return MERGE.extract_output(added)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return _MergingCoder()

    @staticmethod
    def _relieved(merging: Merging) -> Merging:
        if (whole := merging.gathered.relieve()) is not None:
            merging.added = MERGE.add_input(merging.added, whole)
        return merging


@beam.typehints.with_output_types(Sketch)
class BuildSketchFn(beam.CombineFn):
    """A CombineFn that builds one pass of any kind of sketch.

    An element is a key, a (key, value) pair, a column of keys, a pair of columns, an Arrow or pandas table
    of one or two columns, or a `Batch` from our sources. With `key` it is a row, a list of rows or any table.
    Columns are far faster than single events.

    Args:
        sketch: a sketch class, or any function that makes an empty sketch. For a second pass it is the
            `second_pass` method of the finished first.
        key: the field, or several, that holds the key of a dict, `beam.Row`, named tuple or table.
        value: the field to add up; without it each row counts 1.
        settings: passed to `sketch`, such as `size` or `seed`. So are `key` and `value`, if it has
            parameters of those names.
    """

    def __new__(
        cls, sketch: Any = UniversalSketch, *, key: Any = None, value: Any = None, **settings: Any
    ) -> Any:
        """Without settings Beam YAML takes the class for a function that combines, so it is one too."""
        if isinstance(sketch, list | Iterator) and not (key or value or settings):
            return _combined(sketch)
        return super().__new__(cls)

    def __init__(
        self,
        sketch: Callable[..., Sketch] = UniversalSketch,
        *,
        key: str | Sequence[str] | None = None,
        value: str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not callable(sketch):
            raise ArgumentError(
                f"`sketch` must be a sketch class, or a function that makes a sketch, not {sketch!r:.60}"
            )
        fields: dict[str, Any] = {"key": key, "value": value}
        for name, given in fields.items():
            if given is not None and name in inspect.signature(sketch).parameters:
                settings[name], fields[name] = given, None
        self._fields = RowFields.parse(**fields)
        self._new_sketch = partial(sketch, **settings)
        example = self._new_sketch()
        if not isinstance(example, Sketch) or example.events or example is self._new_sketch():
            raise ArgumentError(
                f"`sketch` must make a new, empty sketch at each call, and it gave {example!r:.90}"
            )
        self._passes = example.passes
        self._description: dict[str, Any] = {"kind": example.kind, "size": example.size, "seed": example.seed}

    def _fed_by(self, feeds: Sequence[Feed]) -> Self:
        """This function for these sources' keys. If they are hashed, the seed tells under which secret."""
        view_among(feeds)
        fingerprint, *others = {feed.fingerprint for feed in feeds} or {None}
        if others:
            raise ArgumentError(
                f"two sources cannot share a sketch: {secrets_differ(fingerprint, others[0])}"
            )
        if fingerprint is None or fingerprint == fingerprint_in(self._description["seed"]):
            return self
        keyed, seed = copy.copy(self), keyed_seed(fingerprint, self._description["seed"])
        keyed._new_sketch = partial(self._new_sketch, seed=seed)
        keyed._description = self._description | {"seed": seed}
        with suppress(TypeError):
            if keyed._new_sketch().seed == seed:
                return keyed
        raise ArgumentError("with `hash_keys`, the function given as `sketch` must take `seed`, and use it")

    def _for_columns(self) -> Self:
        """This function for elements whose fields have been taken already."""
        (plain := copy.copy(self))._fields = None
        return plain

    def display_data(self) -> dict[str, Any]:
        return dict(self._description)

    def create_accumulator(self) -> SketchAccumulator:
        return SketchAccumulator(self._new_sketch)

    def add_input(self, accumulator: SketchAccumulator, element: Any) -> SketchAccumulator:
        accumulator.resume(self._new_sketch)
        if self._fields:
            self._fields.add(accumulator, element)
        else:
            add_element(accumulator, element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[SketchAccumulator]) -> SketchAccumulator:
        return MERGE.merge_accumulators(accumulators) or self.create_accumulator()

    def extract_output(self, accumulator: SketchAccumulator) -> Sketch:
        accumulator.resume(self._new_sketch)
        return accumulator.sketch.compact()

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return AccumulatorCoder()


def _combined(elements: Iterable[Any]) -> Sketch:
    """Of events, and of its own earlier results. Beam lets only the first be changed."""
    accumulator = SketchAccumulator(UniversalSketch)
    for place, element in enumerate(elements):
        if not isinstance(element, Sketch):
            add_element(accumulator, element)
        elif place:
            accumulator.merge(SketchAccumulator(element))
        else:
            accumulator = SketchAccumulator(element)
    return accumulator.sketch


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
