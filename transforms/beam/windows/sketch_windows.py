"""The public transform, which chooses the graph for its input."""

import copy
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam

from ....sketches.errors import ArgumentError
from ....sketches.sketch import Sketch
from ....sketches.universal.sketch import UniversalSketch
from ...model.batches import Batch, Limits, counts_only
from ...model.chunks import Chunk
from ...model.clock import Duration, as_duration, format_duration
from ...model.coverage import asking
from ...model.records import WindowSketch
from ...model.windows import Windows
from ...runners import capabilities
from ..combiners import BuildSketchFn
from ..graph import annotate, flattened, in_global_window, note_on, notes_before
from ..labels import span_of
from ..lineage import Feed, Replay, Sketched, names_of, view_among
from .accumulator import SketchWindowFn
from .bounded import sketch_bounded
from .budget import as_bytes
from .unbounded import sketch_unbounded

_log = logging.getLogger(__name__)


class SketchWindows(beam.PTransform):
    """A transform from a source's batches to a `WindowSketch` for each window and group.

    The windows and groups are those that the source was given. Bounded input gives its results at the end,
    and unbounded input as the watermark passes each window, with one sketch in state however long that is.
    A two-pass sketch has the source read its input again. The results are in Beam's global window.

    Straight behind `ReadKafka`, a one-pass sketch also gives amendments: sketches of late records, which
    add to their windows' results. `WriteSketches` stores them, and no estimates are made of them.

    Args:
        sketch: a sketch class, or any function that makes an empty sketch.
        every: the event time between interim results of the open windows that have new events.
        max_groups: the most groups in one window; with more, the pipeline fails.
        max_open_windows: the same for the open windows, counting each group's apart. By default it is
            250,000, but a one-pass sketch of bounded input has no limit.
        memory: what the open sketches of a process may take, in bytes or as in "500MB". Beyond it the
            largest universal sketches keep fewer keys, with a warning and wider intervals.
        settings: passed to `sketch`, such as `size` or `seed`.
    """

    def __init__(
        self,
        sketch: Callable[..., Sketch] = UniversalSketch,
        *,
        every: Duration | None = None,
        max_groups: int = 100_000,
        max_open_windows: int | None = None,
        memory: int | str = "1GB",
        **settings: Any,
    ) -> None:
        super().__init__()
        self._build, self._limits = BuildSketchFn(sketch, **settings), Limits(max_groups, max_open_windows)
        self._memory, self._has_coverage = as_bytes(memory), True
        self._every = None if every is None else as_duration("every", every)
        if self._every == 0:
            raise ArgumentError("`every` must be longer than 0")
        if self._build._fields:
            raise ArgumentError(
                "SketchWindows takes a source's batches: give `key` and `value` to the source"
            )

    def display_data(self) -> dict[str, Any]:
        return self._build.display_data()

    def expand(self, batches: beam.PCollection[Any]) -> beam.PCollection[WindowSketch]:
        capabilities.refuse_stock_dask(batches.pipeline, "mixes a step's outputs")
        feeds, two_passes = notes_before([batches], Feed), self._build._passes == 2
        for source in feeds:
            self._check_every(source.windows, bounded=batches.is_bounded)
        feed = note_on(batches, Feed) or _feed_of(batches, feeds)
        direct, amends = note_on(batches, Feed), self._amends(feed, feeds)
        view, build = view_among(feeds), self._build._fed_by(feeds)
        threads = capabilities.threads(batches.pipeline) if capabilities.in_process(batches.pipeline) else 1
        empty = build.extract_output(build.create_accumulator())
        provenance = direct.provenance if direct and self._has_coverage else None
        if direct and provenance:
            holding = asking(provenance.holding, sketch=empty.kind, seed=empty.seed, source=direct.given_name)
            provenance = replace(provenance, holding=holding)
        combine = SketchWindowFn(
            build, names_of(feeds), provenance, keeps_late=amends, memory=self._memory // threads
        )
        if batches.is_bounded:
            chunks = flattened(feed.shards, "All chunks")
            replay = (feed.replay() if feed.replay else Replay(chunks, _itself)) if two_passes else None
            results = sketch_bounded(chunks, combine, self._limits, replay)
        elif two_passes and not feed.plan:
            raise ArgumentError(
                "a two-pass sketch of a stream must read each window again: "
                "apply SketchWindows straight to ReadKafka, or choose a one-pass `sketch`"
            )
        else:
            results = sketch_unbounded(
                feed.shards,
                combine,
                self._limits,
                every=self._every,
                reread=feed.plan if two_passes else None,
                may_be_late=not feeds or not all(source.plan for source in feeds),
                view=view,
            )
        return annotate(results, Sketched(empty, direct, amends, view, build._new_sketch, provenance))

    def _amends(self, feed: Feed, sources: list[Feed]) -> bool:
        """Whether late records become amendments. The sources' warnings are told why not."""
        amends = False
        for source in sources:
            if not source.plan or source.plan.input.is_bounded:
                continue
            if source.plan.input.late == "drop":
                source.late.text = "They are left out, since `late` is drop"
            elif self._build._passes == 2:
                source.late.text = "They are left out, since a two-pass sample cannot be amended"
            elif source is not feed:
                source.late.text = "They are left out, since steps stand between the source and SketchWindows"
            else:
                source.late.text, amends = (
                    "The estimates leave them out; `sketches` would have kept them",
                    True,
                )
        return amends

    def _check_every(self, windows: Windows | None, *, bounded: bool) -> None:
        if not self._every:
            return
        if windows and self._every >= windows.length:
            every = format_duration(self._every)
            raise ArgumentError(
                f"`every` must be shorter than `window`, and {every} is not shorter than {windows}"
            )
        if bounded:
            _log.warning(
                "`every` has no effect on files, or topics read like them: all results come at the end"
            )
        elif self._build._passes == 2:
            raise ArgumentError(
                f"`every` cannot be used with the {self._build.display_data()['kind']} sketch, which has no "
                "result until its window has closed and been read again"
            )
        elif not windows:
            _log.warning("`every` has no effect without `window`")


def without_coverage(transform: SketchWindows) -> SketchWindows:
    """For results that are never stored. A small sketch's coverage costs more than the sketch does."""
    (plain := copy.copy(transform))._has_coverage = False
    return plain


def _feed_of(batches: beam.PCollection[Any], sources: list[Feed]) -> Feed:
    """Batches that came through steps of the user's own, joined by all else that their sources tell."""
    own = in_global_window(batches | "Chunks" >> beam.Map(_as_chunk).with_output_types(Chunk))
    shards = [shard for source in sources for shard in source.shards]
    told = [
        shard | f"Counts {number}" >> beam.Map(_without_events).with_output_types(Chunk)
        for number, shard in enumerate(shards)
    ]
    return Feed([own, *told])


def _as_chunk(
    element: Any, window: Any = beam.DoFn.WindowParam, timestamp: Any = beam.DoFn.TimestampParam
) -> Chunk:
    group, batch = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
    if not isinstance(batch, Batch) or not isinstance(group, str | None):
        raise ArgumentError(
            f"SketchWindows takes a source's batches, or pairs of a text and a batch, not {element!r:.60}: "
            "for other events use BuildSketch"
        )
    if span_of(window) not in (None, batch.window):
        raise ArgumentError(
            "SketchWindows keeps the windows of the source, and these batches were put in others: "
            "give `window` and `slide` to the source"
        )
    return Chunk([replace(batch, group=group, spans=(), extent=None)], watermark=timestamp.micros)


def _without_events(chunk: Chunk) -> Chunk:
    counts = [counts_only(one.window, one.rejected, one.late) for one in chunk.unsplit if not len(one)]
    return Chunk(counts, watermark=chunk.watermark, cutoff=chunk.cutoff)


def _itself(chunk: Chunk) -> Iterator[Chunk]:
    yield chunk
