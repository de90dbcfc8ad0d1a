"""The PTransforms that build sketches from events and merge them."""

import copy
import itertools
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch, whole_number
from ...sketches.universal.sketch import UniversalSketch
from ..runners.capabilities import refuse_stock_dask
from .accumulators import SketchAccumulator
from .combiners import BuildSketchFn, MergeSketchesFn, Merging, SketchLike
from .dead_letters import BAD, Sift
from .graph import notes_before, repeats_panes, with_side_outputs
from .lineage import Feed, Sketched
from .two_pass import check_two_passes, choose_keys, finished, second_pass

_Key = beam.typehints.TypeVariable("Key")
_Pair = beam.typehints.Tuple
_Pairs: TypeAlias = beam.PCollection[tuple[Any, Any]]
_KeyedSketches: TypeAlias = beam.PCollection[tuple[Any, Sketch]]


class _Combine(beam.PTransform):
    """A PTransform that applies one of our CombineFns, for each key or to all."""

    def __init__(self, combine: BuildSketchFn | MergeSketchesFn, fanout: int) -> None:
        super().__init__()
        self._combine, self._fanout = combine, whole_number("fanout", fanout, 1, 1 << 16)

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, Any]:
        return {**self._combine.display_data(), "fanout": self._fanout}

    def _per_key(self, pairs: _Pairs) -> _KeyedSketches:
        if not pairs.windowing.is_default():
            refuse_stock_dask(pairs.pipeline, "drops windows")
        if self._fanout == 1:
            return pairs | "Combine" >> beam.CombinePerKey(self._combine)
        return _fanned_out(pairs, self._combine, self._fanout)

    def _globally(self, elements: beam.PCollection[Any]) -> beam.PCollection[Sketch]:
        pairs = elements | "Key" >> beam.Map(lambda element: ("", element)).with_output_types(tuple[str, Any])
        return self._per_key(pairs) | "Unkey" >> beam.Values()


class _Build(_Combine):
    """What both forms of `BuildSketch` share."""

    def __init__(
        self,
        sketch: Callable[..., Sketch] = UniversalSketch,
        *,
        fanout: int = 1,
        with_rejects: bool = False,
        **settings: Any,
    ) -> None:
        self._with_rejects, self._bad = with_rejects, None
        self._given = self._build = BuildSketchFn(sketch, **settings)
        super().__init__(self._build, fanout)

    def _per_key(self, pairs: _Pairs) -> _KeyedSketches:
        self._combine = self._build = self._given._fed_by(notes_before([pairs], Feed))
        if self._with_rejects:
            sift = beam.ParDo(Sift(self._build._fields, is_grouped=isinstance(self, BuildSketch.PerKey)))
            good = _Pair[beam.typehints.trivial_inference.key_value_types(pairs.element_type)[0], Any]
            pairs, self._bad = with_side_outputs(pairs, "Sift", sift, good, **{BAD: _Pair[Any, str]})
            self._combine = self._build = self._build._for_columns()
        if self._build._passes == 1:
            return super()._per_key(pairs)
        refuse_stock_dask(pairs.pipeline, "repeats a first pass, which then draws other keys")
        check_two_passes(pairs.windowing)
        return second_pass(self._build, pairs, super()._per_key(pairs))

    def _outputs(self, sketches: beam.PCollection[Any]) -> Any:
        return (sketches, self._bad) if self._with_rejects else sketches


class _Merge(_Combine):
    """What both forms of `MergeSketches` share."""

    def __init__(self, *, fanout: int = 1) -> None:
        super().__init__(MergeSketchesFn(), fanout)

    def _per_key(self, pairs: _Pairs) -> _KeyedSketches:
        check_mergeable(pairs)
        return super()._per_key(pairs)


def check_mergeable(sketches: beam.PCollection[Any]) -> None:
    """Refuses the sketches whose merger, window by window, would miscount."""
    if repeats_panes(sketches):
        raise ArgumentError(
            "each accumulating pane holds the events of those before it, so merging would count them again: "
            "use discarding panes, or keep each window's last"
        )
    if notes_before([sketches], Sketched) and not isinstance(sketches.windowing.windowfn, GlobalWindows):
        raise ArgumentError(
            "the results of SketchWindows name their windows, and their timestamps lie outside them: "
            "roll them up with `freqsketch merge`, or use BuildSketch in Beam's windows"
        )


class BuildSketch:
    """The transforms that build a sketch for each Beam window, from the elements that `BuildSketchFn` takes.

    A two-pass sketch makes both its passes over the input.

    Args:
        sketch: a sketch class, or any function that makes an empty sketch.
        fanout: how many workers share the merging of one key's partial sketches.
        with_rejects: gives a second PCollection, with (event, reason) for each event that has a null or bad
            key or value, which would otherwise fail the job.
        settings: `key` and `value`, which name the fields of rows; and those of `sketch`, such as `size`.
    """

    class Globally(_Build):
        """From events to sketches. Bounded input without windows gives a sketch even if it is empty."""

        def expand(self, events: beam.PCollection[Any]) -> Any:
            sketches = self._globally(events)
            if not (events.is_bounded and events.windowing.is_default()):
                return self._outputs(sketches)
            once = events.pipeline | "Once" >> beam.Create([None])
            choose = beam.Map(_found_or_empty, beam.pvalue.AsList(sketches), self._build)
            return self._outputs(once | "Or empty" >> choose.with_output_types(Sketch))

    class PerKey(_Build):
        """From (group, event) to (group, sketch)."""

        def expand(self, pairs: _Pairs) -> Any:
            return self._outputs(self._per_key(pairs))


class MergeSketches:
    """The transforms that merge sketches, or their stored bytes, into one for each Beam window.

    Args:
        fanout: how many workers share the merging for one key.
    """

    class Globally(_Merge):
        """From sketches to their merger."""

        def expand(self, sketches: beam.PCollection[SketchLike]) -> beam.PCollection[Sketch]:
            return self._globally(sketches)

    class PerKey(_Merge):
        """From (group, sketch) to (group, merged sketch)."""

        def expand(self, pairs: _Pairs) -> _KeyedSketches:
            return self._per_key(pairs)


def _found_or_empty(_: None, found: list[Sketch], build: BuildSketchFn) -> Any:
    if found:
        return GlobalWindows.windowed_value_at_end_of_window(found[0])
    empty = build.extract_output(build.create_accumulator())
    if build._passes == 2:
        empty = finished(SketchAccumulator.decode(choose_keys(empty)).sketch, None)
    return GlobalWindows.windowed_value_at_end_of_window(empty)


def _fanned_out(pairs: _Pairs, combine: BuildSketchFn | MergeSketchesFn, fanout: int) -> _KeyedSketches:
    """Beam's own fan-out assigns windows a second time, and so refuses sliding ones."""
    if pairs.windowing.accumulation_mode == beam.trigger.AccumulationMode.ACCUMULATING:
        raise ArgumentError("`fanout` would count accumulating panes more than once: use discarding ones")
    shard_type = Sketch if isinstance(combine, BuildSketchFn) else Merging
    return (
        pairs
        | "Fan out" >> beam.ParDo(_AssignShard(fanout))
        | "Combine shards" >> beam.CombinePerKey(_Uncut(combine).with_output_types(shard_type))
        | "Fan in" >> beam.MapTuple(lambda shard, sketch: (shard[0], sketch))
        | "Combine" >> beam.CombinePerKey(MergeSketchesFn())
    )


@beam.typehints.with_input_types(_Pair[_Key, Any])
@beam.typehints.with_output_types(_Pair[_Pair[_Key, int], Any])
class _AssignShard(beam.DoFn):
    """A DoFn that gives all of a bundle one shard, so that a worker builds one sketch for each key."""

    def __init__(self, fanout: int) -> None:
        self._fanout = fanout

    def setup(self) -> None:
        self._turns = itertools.count(random.randrange(self._fanout))

    def start_bundle(self) -> None:
        self._shard = next(self._turns) % self._fanout

    def process(self, element: Any) -> Iterator[Any]:
        yield (element[0], self._shard), element[1]


class _Uncut(beam.CombineFn):
    """A CombineFn whose result keeps its whole working state, since it will be merged again."""

    def __init__(self, combine: BuildSketchFn | MergeSketchesFn) -> None:
        super().__init__()
        self._combine: Any = combine

    def create_accumulator(self) -> Any:
        return self._combine.create_accumulator()

    def add_input(self, accumulator: Any, element: Any) -> Any:
        return self._combine.add_input(accumulator, element)

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return self._combine.merge_accumulators(accumulators)

    def extract_output(self, accumulator: SketchAccumulator | Merging) -> Any:
        return copy.deepcopy(accumulator) if isinstance(accumulator, Merging) else accumulator.sketch.copy()

    def get_accumulator_coder(self) -> Any:
        return self._combine.get_accumulator_coder()
