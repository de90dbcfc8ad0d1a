"""The second pass of a two-pass sketch: how it starts, how it counts, and how it ends."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from ...sketches.errors import ArgumentError, FreqsketchError
from ...sketches.samplers.second_pass import SecondPass, finish_second_pass
from ...sketches.sketch import Sketch
from ..model.errors import SourceError
from ..model.windows import Window
from .accumulators import SketchAccumulator, encode_sketch
from .combiners import AddSketchesFn, BuildSketchFn
from .graph import has_one_pane

_Key = beam.typehints.TypeVariable("Key")


def choose_keys(first: Any) -> bytes:
    """From a finished first pass, the empty sketch from which every worker starts the second."""
    return encode_sketch(first.second_pass())


def start_from(empties: Mapping[Any, bytes], key: Hashable) -> SketchAccumulator:
    if key not in empties:
        raise _changed_between_passes(None)
    return SketchAccumulator.decode(empties[key])


def finished(sketch: Sketch, window: Window | None) -> Sketch:
    """The sketch at the size that is stored. A second pass first checks that it saw what the first did."""
    if not isinstance(sketch, SecondPass):
        return sketch if sketch.events <= sketch.size else sketch.compact()
    try:
        return finish_second_pass(sketch)
    except FreqsketchError as error:
        raise _changed_between_passes(window) from error


def _changed_between_passes(window: Window | None) -> SourceError:
    place = f" in the window {window}" if window else ""
    return SourceError(
        f"the input changed between the two passes{place}: run again, or choose a one-pass `sketch`"
    )


def second_pass(
    build: BuildSketchFn,
    events: beam.PCollection[tuple[Any, Any]],
    firsts: beam.PCollection[tuple[Any, Sketch]],
) -> beam.PCollection[tuple[Any, Sketch]]:
    """The finished sketch of each key, in Beam's own windows. Only sketches are shuffled."""
    empties = firsts | "Choose keys" >> beam.MapTuple(lambda key, first: (key, choose_keys(first)))
    return (
        events
        | "Count" >> beam.ParDo(_CountChosen(build), beam.pvalue.AsDict(empties))
        | "Merge counts" >> beam.CombinePerKey(_FinishFn())
    )


def check_two_passes(windowing: beam.Windowing) -> None:
    """The first pass reaches the second as a side input, which must be one value for each lasting window."""
    if windowing.windowfn.is_merging():
        raise ArgumentError("a two-pass sketch cannot be built in windows that merge: use a one-pass sketch")
    if not has_one_pane(windowing):
        raise ArgumentError("a two-pass sketch needs the default trigger and no allowed lateness")


@beam.typehints.with_input_types(beam.typehints.Tuple[_Key, Any], Any)
@beam.typehints.with_output_types(beam.typehints.Tuple[_Key, Sketch])
class _CountChosen(beam.DoFn):
    """A DoFn that makes one bundle's share of the second pass."""

    def __init__(self, build: BuildSketchFn) -> None:
        self._build = build

    def start_bundle(self) -> None:
        self._accumulators: dict[tuple[Any, Any], SketchAccumulator] = {}

    def process(
        self, element: Any, empties: Mapping[Any, bytes], window: Any = beam.DoFn.WindowParam
    ) -> None:
        key, event = element
        accumulator = self._accumulators.get((key, window)) or start_from(empties, key)
        self._accumulators[key, window] = self._build.add_input(accumulator, event)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        while self._accumulators:
            (key, window), accumulator = self._accumulators.popitem()
            yield WindowedValue((key, accumulator.sketch), window.max_timestamp(), [window])


class _FinishFn(AddSketchesFn):
    """The merger of a second pass's shares, which ends the pass."""

    def extract_output(self, accumulator: SketchAccumulator | None) -> Sketch | None:
        return None if accumulator is None else finished(accumulator.sketch, None)
