"""The middle of a job on topics: from polls to one sketch for each window and group, as windows close."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ..io.kafka.source import KafkaPlan
from ..model.batches import Batch, Span, join_spans
from ..model.clock import EARLIEST
from ..model.records import WindowSketch
from ..model.windows import Window
from .open_windows import RunningParts, Sighting, TakeCensus
from .part_table import PartTable
from .parts import KeyedPart, Part, cell
from .reread_topics import SecondPass
from .side_outputs import with_side_outputs
from .sketching import REJECTS, Sketching
from .topic_source import Poll, joined, read_polls

_PROGRESSES, _SIGHTINGS = "pending_commits", "sightings"
_SIDES = REJECTS, _PROGRESSES, _SIGHTINGS


class TopicOutputs(NamedTuple):
    sketches: Any
    rejects: Any
    pending_commits: Any


class SketchTopics(beam.PTransform):
    """Gives `WindowSketch`es, `Reject`s, and the `PendingCommit`es to commit once those are written.

    Args:
        every: the event time between interim sketches.
        shuffled: whether elements travel between workers. If so, each bundle is sketched first.
    """

    def __init__(self, plan: KafkaPlan, sketching: Sketching, *, every: int | None, shuffled: bool) -> None:
        super().__init__()
        self._plan, self._sketching, self._every, self._shuffled = plan, sketching, every, shuffled

    def expand(self, begin: Any) -> TopicOutputs:
        sketching = self._sketching
        new_sketch, source = sketching.new_sketch, sketching.source
        two_passes = new_sketch().passes == 2
        keyed = KeyedPart if self._shuffled else tuple[str, Any]
        reads = []
        for number, polls in enumerate(read_polls(begin, self._plan, sketching.observer)):
            unpack = beam.ParDo(_Unpack(sketching, sketch_first=self._shuffled, keep_spans=two_passes))
            reads.append(with_side_outputs(polls, f"Unpack {number}", unpack, keyed, *_SIDES))
        unpacked, *sides = zip(*reads, strict=True)
        rejects, pending_commits, sightings = (
            joined(side, f"All {tag}") for tag, side in zip(_SIDES, sides, strict=True)
        )
        marks = (
            sightings
            | "Key sightings"
            >> beam.Map(lambda sighting: ("", sighting)).with_output_types(tuple[str, Sighting])
            | "Census" >> beam.ParDo(TakeCensus(sketching.limits)).with_output_types(keyed)
        )
        running = beam.ParDo(RunningParts(new_sketch, every=self._every)).with_output_types(Part)
        parts = (*unpacked, marks) | beam.Flatten() | "Sketch" >> running
        if two_passes:
            parts |= "Second pass" >> SecondPass(self._plan, new_sketch, shuffled=self._shuffled)
        finish = beam.FlatMap(lambda part: part.results(new_sketch, source)).with_output_types(WindowSketch)
        return TopicOutputs(parts | "Finish" >> finish, rejects, pending_commits)


class _Unpack(beam.DoFn):
    def __init__(self, sketching: Sketching, *, sketch_first: bool, keep_spans: bool) -> None:
        self._sketching, self._sketch_first, self._keep_spans = sketching, sketch_first, keep_spans

    def start_bundle(self) -> None:
        self._table = PartTable(lambda _: self._sketching.new_sketch())
        self._earliest: Any = None

    def process(self, poll: Poll, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        poll.report()
        self._earliest = timestamp if self._earliest is None else min(self._earliest, timestamp)
        groups: dict[Window | None, set[str | None]] = defaultdict(set)
        for batch in poll.batches:
            groups[batch.window].add(batch.group)
            if self._sketch_first:
                self._table.add(batch)
            else:
                yield cell(batch.window, batch.group), batch
        yield from map(self._stamped, self._table.overflow())
        for part in _pooled_spans(poll.batches) if self._keep_spans else ():
            groups[part.window].add(None)
            yield part.key, part
        if groups or poll.cutoff is not None:
            watermark = EARLIEST if poll.watermark is None else poll.watermark
            yield beam.TaggedOutput(_SIGHTINGS, Sighting(dict(groups), watermark, poll.cutoff))
        for reject in poll.rejects if self._sketching.keep_rejects else ():
            yield beam.TaggedOutput(REJECTS, reject)
        for pending in poll.pending_commits:
            yield beam.TaggedOutput(_PROGRESSES, pending)

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(self._stamped, self._table.drain())

    def _stamped(self, part: Part) -> Any:
        """The bundle's first timestamp is before the end of each of its windows; its last may not be."""
        return GlobalWindows.windowed_value((part.key, part), self._earliest)


def _pooled_spans(batches: list[Batch]) -> Iterator[Part]:
    """Spans kept by group would have a gap wherever the group is silent, and so grow with the window."""
    spans: dict[Window | None, set[Span]] = defaultdict(set)
    for batch in batches:
        spans[batch.window].update(batch.spans)
    return (Part(window, None, spans=join_spans(found)) for window, found in spans.items() if found)
