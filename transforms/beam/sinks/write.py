"""The public sinks: of sketches, estimates and rejects."""

import copy
import os
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import apache_beam as beam

from ....sketches.errors import ArgumentError
from ....sketches.statistics import StatisticLike
from ...io.sinks.contents import ContentName, digest
from ...io.sinks.destination import Destination
from ...model.amendments import late_range
from ...model.coverage import Holding, asking, decode, of_run
from ...model.events import Reject
from ...model.extents import NO_DOUBTS
from ...model.records import WindowHistory, WindowSketch
from ...model.views import check_name, in_view
from ...runners.capabilities import refuse_stock_dask
from ...store.file_replay import FileReplay
from ...store.merge_settings import Merge, name_of
from ...store.querying import content_for
from ...store.replay import Replay
from ...store.settling import refuse_misplaced
from ...store.shards import Reading, stored_part, write_parts
from ..build import check_mergeable
from ..combiners import MergeSketchesFn
from ..estimate import KeyFilter, as_statistics, records_of
from ..graph import has_one_pane, note_on, notes_before
from ..labels import Grouped, grouped, labelled, labelled_pane
from ..lineage import Feed, Sketched, names_of, view_among
from .results import Settling, WriteResults

Place = str | os.PathLike[str] | Destination

_view_files: "WeakKeyDictionary[beam.Pipeline, dict[str, str]]" = WeakKeyDictionary()


class _Write(beam.PTransform):
    """What the sinks share: a destination, and the name under which results are kept there."""

    _content: ContentName

    def __init__(
        self, destination: Place, *, source: str | None = None, kafka_config: str | None = None
    ) -> None:
        super().__init__()
        self._kafka_config = kafka_config
        self._source = None if source is None else check_name(source)
        self._destination = Destination.of(destination, kafka_config)
        self._run: int | None = None
        """Set if windows have late panes: the time at which the pipeline was built, or 0 if it is bounded."""

    def _sources(self, elements: beam.PCollection[Any]) -> tuple[str, ...]:
        feeds = notes_before([elements], Feed)
        view = view_among(feeds)
        sources = (in_view(self._source, view),) if self._source else names_of(feeds)
        if not sources:
            raise ArgumentError(f"{type(self).__name__} needs `source`, a name for the events")
        return sources

    def _write(
        self, elements: beam.PCollection[Any], feeds: list[Feed], settling: Settling | None = None
    ) -> beam.PCollection[int]:
        """`feeds` are the sources whose run this sink follows: it starts anew unless they resume.

        `settling` is as for `WriteResults`.
        """
        content, destination = self._content, self._destination
        plans = [feed.plan for feed in feeds if feed.plan]
        places = [place for feed in feeds for place in feed.places]
        destination.check_apart(content, places, [plan.input.cluster for plan in plans])
        destination.check(content, endless=any(not plan.input.until_end for plan in plans))
        if destination.kind == "file" and (view := view_among(feeds)):
            first = _view_files.setdefault(elements.pipeline, {}).setdefault(destination.name, view)
            if first != view:
                raise ArgumentError(
                    f"the views {first} and {view} would overwrite each other in {destination}: "
                    "give each its own file, or both a folder"
                )
        if len(windows := {feed.windows for feed in feeds}) == 1:
            destination = replace(destination, windows=windows.pop())
        source = "+".join(self._sources(elements))
        is_kept = destination.kind in ("folder", "topic") or (destination.kind == "file" and self._run)
        run = self._run if content == "sketches" and is_kept else None
        return elements | "Write" >> WriteResults(
            content, destination, source=source, plans=plans, settling=settling, run=run
        )

    def _window_sketches(
        self, sketches: beam.PCollection[Any]
    ) -> tuple[beam.PCollection[WindowSketch], list[Feed]]:
        """The results of `SketchWindows` as they are, or sketches under their Beam windows."""
        sources = self._sources(sketches)
        if notes_before([sketches], Sketched) and sketches.element_type in (WindowSketch, beam.typehints.Any):
            named = sketches | "Name" >> beam.Map(_named, sources).with_output_types(WindowSketch)
            return named, notes_before([sketches], Feed)
        if not sketches.windowing.is_default():
            refuse_stock_dask(sketches.pipeline, "drops windows")
        if sketches.windowing.triggerfn != beam.trigger.DefaultTrigger():
            raise ArgumentError(
                "a window's second pane would replace its first: write results under the default trigger"
            )
        check_mergeable(sketches)
        # Unmerged, two sketches of one window and group would pass for revisions of one record.
        merged = (
            sketches
            | "Key" >> beam.Map(grouped).with_output_types(Grouped)
            | "Merge" >> beam.CombinePerKey(MergeSketchesFn())
        )
        label = beam.Map(labelled, sources)
        if not has_one_pane(sketches.windowing):
            if sketches.windowing.windowfn.is_merging():
                raise ArgumentError(
                    "a late event can join two sessions, whose sketches are stored: allow no lateness"
                )
            if sketches.windowing.accumulation_mode == beam.trigger.AccumulationMode.ACCUMULATING:
                raise ArgumentError("a late pane is added to its window, so it must be a discarding one")
            self._run = 0 if sketches.is_bounded else time.time_ns() // 1_000_000
            label = beam.Map(labelled_pane, sources, self._run)
        return merged | "Label" >> label.with_output_types(WindowSketch), []


def _named(result: object, sources: tuple[str, ...]) -> WindowSketch:
    if not isinstance(result, WindowSketch):
        raise ArgumentError(f"expected the WindowSketch that SketchWindows gave, not {result!r:.60}")
    if offsets := result.sources and late_range(result.sources[0]):
        sources = tuple(map(offsets.name, sources))
    return result if result.sources == sources else replace(result, sources=sources)


def _restated(result: WindowSketch, holding: Holding) -> WindowSketch:
    if result.coverage is None:
        return result
    [own] = decode(result.coverage)
    return replace(result, coverage=of_run(replace(holding, late=own.late), own.ranges, own.times))


class WriteSketches(_Write):
    """A sink that stores sketches where `query`, `merge`, `report` and `read_sketches` can read them.

    It takes the results of `SketchWindows`; or sketches or (group, sketch) pairs, which it merges and stores
    under their Beam windows, with late panes as amendments; or the results of `ReadSketches`, which it stores
    as `freqsketch merge` does. Bounded input is written at its end, and unbounded input as the watermark
    moves. It gives the number of sketches in each write, once that write is durable.

    Args:
        destination: a file, a folder or `kafka://host:port/topic`.
        source: names the events; by default, as the source before it does. Sketches of different sources add
            up, and a later run under one name replaces the sketches whose records it reads again.
        kafka_config: the path of a client properties file, which each worker reads for itself.
    """

    _content = "sketches"

    def expand(self, sketches: beam.PCollection[Any]) -> beam.PCollection[int]:
        if reading := note_on(sketches, Reading):
            return self._merge(sketches, reading)
        results, feeds = self._window_sketches(sketches)
        notes = notes_before([sketches], Sketched) if feeds else []
        for feed in () if self._source else feeds:
            refuse_misplaced(self._destination, [in_view(name, feed.view) for name in feed.misplaced])
        for note in notes:
            if note.amends and note.direct and self._destination.kind not in ("stdout", "device"):
                note.direct.late.text = (
                    "The estimates leave them out; `freqsketch query` on the stored sketches has them"
                )
        if len(notes) != 1 or (replay := self._replay(notes[0], *self._sources(sketches)[:1])) is None:
            return self._write(results, feeds)
        if self._source:
            results |= "Restate" >> beam.Map(_restated, replay.holding).with_output_types(WindowSketch)
        return self._write(results, feeds, Settling(replay, notes[0].new_sketch))

    def _merge(self, results: beam.PCollection[WindowSketch], reading: Reading) -> beam.PCollection[int]:
        """One worker writes them as `freqsketch merge` would, with that merge's earlier results."""
        rollup, selection = reading.rollup, reading.selection
        if rollup.across:
            raise ArgumentError("a history cannot be stored: write its estimates, or leave `across` out")
        if selection.by or selection.of_groups:
            raise ArgumentError("a roll-up is stored by whole groups: leave `by` and `where` to its readers")
        merge = Merge(
            reading.locations, self._destination, rollup, selection, self._kafka_config, self._source
        )
        merge.check()
        rows = results | "Store" >> beam.Map(lambda one: ("", stored_part(one))).with_output_types(
            tuple[str, Any]
        )
        return (
            rows
            | "Gather" >> beam.GroupByKey()
            | "Write" >> beam.MapTuple(lambda _, some: write_parts(some, merge))
        )

    def _replay(self, note: Sketched, source: str) -> Replay | None:
        """The run whose results these are, if they have coverage."""
        if not (feed := note.direct) or not (provenance := note.provenance):
            return None
        holding = replace(provenance.holding, source=source)
        if self._source:
            group = holding.consumer_group and digest((holding.consumer_group, self._source))
            holding = asking(replace(holding, consumer_group=group), source=self._source)
        former = [in_view(name, feed.view) for name in provenance.former]
        if self._source or feed.given_name:
            former = [source] if former and feed.plan else []
        if feed.plan:
            from ...store.topic_replay import TopicReplay  # Kafka's client is slow to import

            return TopicReplay(holding=holding, windows=feed.windows, former=former, plan=feed.plan)
        files = provenance.files or ()
        return FileReplay(
            holding=holding,
            windows=feed.windows,
            former=former,
            splits=feed.splits,
            view=feed.view,
            files=files,
            doubts=NO_DOUBTS if self._source or feed.given_name else provenance.doubts,
        )


class WriteEstimates(_Write):
    """A sink that estimates statistics from sketches, and writes the records as `freqsketch run` does.

    Args:
        destination: "-" for standard output, a file, a folder or `kafka://host:port/topic`.
        statistics: one or several texts, objects or functions of frequencies.
        where: keeps only the keys for which it is true.

    Its input, its output and its other arguments are as for `WriteSketches`.
    """

    _content: ContentName = "estimates"

    def __init__(
        self,
        destination: Place,
        statistics: StatisticLike | Iterable[StatisticLike],
        *,
        where: KeyFilter | None = None,
        source: str | None = None,
        kafka_config: str | None = None,
    ) -> None:
        super().__init__(destination, source=source, kafka_config=kafka_config)
        self._statistics, self._where = as_statistics(statistics), where

    def expand(self, sketches: beam.PCollection[Any]) -> beam.PCollection[int]:
        readings = notes_before([sketches], Reading)
        if readings and sketches.element_type in (WindowSketch, WindowHistory):
            return self._for_reading(*readings)._estimate(sketches, [])
        return self._estimate(*self._window_sketches(sketches))

    def _estimate(self, results: beam.PCollection[Any], feeds: list[Feed]) -> beam.PCollection[int]:
        return self._write(results | "Estimate" >> beam.Map(records_of, self._statistics, self._where), feeds)

    def _for_reading(self, reading: Reading, *others: Reading) -> Self:
        """This sink, under the name and with the columns that `freqsketch query` would use."""
        if others:
            raise ArgumentError(
                "two readings' estimates would replace each other: read all the places in one"
            )
        sink, selection = copy.copy(self), reading.selection
        name = self._source or name_of(reading.locations, reading.rollup, selection)
        sink._source, sink._content = in_view(name, selection.view), content_for(reading.rollup)
        return sink


class WriteRejects(_Write):
    """A sink for the rejects of a source under `with_rejects`, with the arguments of `WriteSketches`."""

    _content = "rejects"

    def expand(self, rejects: beam.PCollection[Reject]) -> beam.PCollection[int]:
        return self._write(rejects, notes_before([rejects], Feed))
