"""The middle of a job on files: from planned splits to one sketch for each window and group."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ...sketches.snapshot import snapshot
from ..io.files.split import Split
from ..model.batches import Census
from ..model.batches_of_files import batches_of_pieces
from ..model.errors import SourceError
from ..model.events import Decoded, Reject, Tally
from ..model.records import WindowSketch
from . import metrics
from .exchange import Exchange
from .part_table import PartTable
from .parts import Part
from .side_outputs import with_side_outputs
from .sketching import REJECTS, Sketching

_EMPTIES, _TALLIES = "empties", "tallies"


class SketchFiles(beam.PTransform):
    """From splits to `WindowSketch`es, `Reject`s and `Tally`s. A pass reads each split once, and shuffles
    no events.

    Args:
        exchanges: one for each pass of the sketch.
    """

    def __init__(self, sketching: Sketching, exchanges: Sequence[Exchange]) -> None:
        super().__init__()
        self._sketching, self._exchanges = sketching, exchanges

    def expand(self, splits: Any) -> Any:
        sketching, exchange, sent = self._sketching, self._exchanges[0], self._exchanges[0].sent_type
        new_sketch, source = sketching.new_sketch, sketching.source
        first = beam.ParDo(_SketchSplits(sketching, exchange))
        read, rejects, tallies = with_side_outputs(splits, "Sketch", first, sent, REJECTS, _TALLIES)
        parts = exchange.merged(read, "Merge")
        for exchange in self._exchanges[1:]:
            choose = beam.FlatMap(_choose_keys, sketching, exchange)
            starts, empties = with_side_outputs(parts, "Choose keys", choose, sent, _EMPTIES)
            second = beam.ParDo(_SketchSplits(sketching, exchange), beam.pvalue.AsIter(empties))
            again = splits | "Sketch again" >> second.with_output_types(sent)
            parts = exchange.merged((starts, again) | beam.Flatten(), "Merge again")
        finish = beam.FlatMap(lambda part: part.results(new_sketch, source)).with_output_types(WindowSketch)
        return parts | "Finish" >> finish, rejects, tallies


def _choose_keys(first: Part, sketching: Sketching, exchange: Exchange) -> Iterator[Any]:
    start = first.for_second_pass(sketching.new_sketch)
    yield beam.TaggedOutput(_EMPTIES, (start.key, snapshot(start.sketch(sketching.new_sketch))))
    yield from exchange.send(start, stale=True)


class _SketchSplits(beam.DoFn):
    """One pass. The second is given each window's and group's empty second-pass sketch."""

    def __init__(self, sketching: Sketching, exchange: Exchange) -> None:
        self._sketching, self._exchange = sketching, exchange

    def start_bundle(self) -> None:
        self._table = PartTable(lambda _: self._sketching.new_sketch())
        self._census = Census()
        self._has_empties = False

    def process(self, split: Split, empties: Iterable[tuple[str, bytes]] | None = None) -> Iterator[Any]:
        sketching, first = self._sketching, empties is None
        if empties is not None and not self._has_empties:
            self._table, self._has_empties = PartTable.of_second_pass(dict(iter(empties))), True
        self._tally = Tally()
        for item in batches_of_pieces(
            self._pieces(split, counted=first), sketching.windows, split.first_time
        ):
            if isinstance(item, Reject):
                if first and sketching.keep_rejects:
                    yield beam.TaggedOutput(REJECTS, item)
            elif first or len(item):
                self._census.add(item.window, (item.group,), sketching.limits)
                sketching.limits.check_open(self._census.count)
                self._table.add(item)
                for part in self._table.overflow():
                    yield from self._exchange.send(part, stale=True)
        if first:
            yield beam.TaggedOutput(_TALLIES, self._tally)

    def finish_bundle(self) -> Iterator[Any]:
        for part in self._table.drain():
            yield from map(GlobalWindows.windowed_value, self._exchange.send(part))
        self.start_bundle()  # a runner may keep this DoFn long after its last bundle

    def _pieces(self, split: Split, *, counted: bool) -> Iterator[Decoded]:
        observer = self._sketching.observer
        for piece in split.read():
            if observer.stop_requested:
                raise SourceError("stopped before the end of the input, so no result was written")
            if counted:
                tally = Tally(len(piece.events), len(piece.rejects))
                self._tally += tally
                metrics.count(tally)
                observer.count(tally)
            yield piece
        metrics.advance(split.bytes)
        observer.advance(split.bytes)
