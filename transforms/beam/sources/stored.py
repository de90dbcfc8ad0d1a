"""`ReadSketches`: a store as a source."""

import os
from collections.abc import Iterable
from typing import Any, Unpack

import apache_beam as beam

from ....sketches.errors import ArgumentError
from ....sketches.sketch import whole_number
from ...io.filesystem import is_local
from ...model.records import WindowHistory, WindowSketch
from ...runners.capabilities import refuse_stock_dask
from ...store.keywords import Historical, parse_choice, places
from ...store.locations import Locations, is_path
from ...store.selection import Selection
from ...store.shards import Key, Reading, Seen, key_of, span_over
from ...store.staging import Result
from .. import coders  # noqa: F401 (registers them)
from ..graph import annotate


class ReadSketches(beam.PTransform):
    """A source of stored sketches, chosen, counted and merged as `freqsketch query` does, by many workers.

    It gives a `WindowSketch` for each window and group, in Beam's global window. With `across` it gives each
    one's history, which the transforms that estimate take.

    Args:
        locations: one or several files, folders, globs or `kafka://host:port/topic`, which workers can read.
        kafka_config: the path of a client properties file, which each worker reads for itself.
        shards: into how many stretches of time the work is cut, at most.
        choice: `window`, `timezone`, `each`, `merge_groups`, `since`, `until`, `group`, `view`, `by`,
            `where`, `across` and `per`, as for `open_store`.
    """

    def __init__(
        self,
        locations: Locations,
        *,
        kafka_config: str | None = None,
        shards: int = 32,
        **choice: Unpack[Historical],
    ) -> None:
        super().__init__()
        if choice.get("slide") is not None:
            raise ArgumentError("ReadSketches takes no `slide`: store its slices, and give those to a query")
        found = tuple(
            os.path.abspath(one) if is_path(one) and is_local(one) else one  # noqa: PTH100 (it may be a glob)
            for one in places(locations)
        )
        count = whole_number("shards", shards, 1, 1 << 16)
        self._reading = Reading(found, *parse_choice(choice, Historical), kafka_config, count)

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection[Any]:
        refuse_stock_dask(begin.pipeline, "mixes a step's outputs")
        reading = self._reading
        shards = (
            begin
            | "Once" >> beam.Create([None])
            | "List" >> beam.FlatMap(lambda _: reading.listed())
            | "Deal files" >> beam.Reshuffle()
            | "Survey" >> beam.Map(reading.seen_in).with_output_types(Any)
            | "Gather" >> beam.CombineGlobally(_union).with_output_types(Any)
            | "Divide" >> beam.FlatMap(reading.divided).with_output_types(Selection)
            | "Deal shards" >> beam.Reshuffle()
        )
        if reading.rollup.across and not reading.is_per_group:
            parts = shards | "Read" >> beam.FlatMap(reading.histories).with_output_types(
                tuple[Key, WindowHistory]
            )
            labels = parts | "Label" >> beam.MapTuple(lambda _, one: (one.window, one.per))
            join = beam.MapTuple(reading.joined, _span(labels)).with_output_types(WindowHistory)
            return annotate(parts | "Group" >> beam.GroupByKey() | "Join" >> join, reading)
        parts = shards | "Read" >> beam.FlatMap(reading.sums).with_output_types(tuple[Key, Any])
        labels = parts | "Label" >> beam.MapTuple(lambda _, part: (part[1], ""))
        sums = (
            parts
            | "Rows" >> beam.MapTuple(lambda key, part: (key, part[0])).with_output_types(tuple[Key, Any])
            | "Group" >> beam.GroupByKey()
            | "Merge" >> beam.MapTuple(reading.summed, _span(labels)).with_output_types(WindowSketch)
        )
        if not reading.is_per_group:
            return annotate(sums, reading)
        by_window = beam.Map(lambda one: (key_of(Result(one.window, None)), one))
        histories = (
            sums
            | "By window" >> by_window.with_output_types(tuple[Key, WindowSketch])
            | "Group windows" >> beam.GroupByKey()
            | "Join"
            >> beam.MapTuple(lambda _, groups: reading.over_groups(groups)).with_output_types(WindowHistory)
        )
        return annotate(histories, reading)


def _union(sets: Iterable[Seen]) -> Seen:
    return set().union(*sets)


def _span(labels: beam.PCollection[Any]) -> Any:
    distinct = labels | "Distinct" >> beam.combiners.ToSet()
    return beam.pvalue.AsSingleton(distinct | "Span" >> beam.Map(span_over).with_output_types(Any))
