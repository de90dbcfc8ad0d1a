"""Files as a bounded source."""

import os
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam

from ....sketches.errors import ArgumentError
from ...io.files.source import FileInput
from ...io.files.split import Split
from ...io.filesystem import is_pipe
from ...model.chunks import Chunk, chunks_of_pieces
from ...model.clock import Duration
from ...model.errors import SourceError
from ...model.views import View
from ...model.windows import Windows
from ...runners import capabilities
from .. import metrics
from ..lineage import Feed, Replay
from ..monitor import Monitor
from .source import Source, for_view


class ReadFiles(Source):
    """A source of the records of Parquet, CSV, JSON Lines, Avro or text files.

    It gives `Batch`es, or with `by` (group, Batch) pairs.

    Args:
        paths: one or several files, folders or globs; or "-", if the workers are on this machine.
        window: puts the batches in windows of this length, such as "1m", or in each "day", "week" or
            "month" of `timezone`. Any windows made of whole ones can be applied afterwards, and others are
            refused.
        slide: starts a window this often, so that they overlap.
        source: names these events in stored results; by default, a name is made from the paths and fields.
        with_rejects: gives (batches, rejects). Rejects are counted in the metrics either way.
        fields: `key`, `value`, `time`, `by`, `where`, `let`, `hash_keys`, `time_format`, `time_unit`,
            `timezone`, `decimal`, `records`, `null`, `columns`, `log_format` and `allow_rejects`, as the
            flags of `freqsketch run`. `key`, `by`, `null` and `columns` take one text or a list, and `let` a
            mapping from names to SQL. `views` maps names to a `key`, `value`, `by`, `where`, `let` or
            `hash_keys` of their own; the output is then a dict, by name.
    """

    def __init__(
        self,
        paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        window: Duration | None = None,
        slide: Duration | None = None,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        source: str | None = None,
        with_rejects: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(window, slide, source, with_rejects, fields)
        names = tuple(os.fspath(one) for one in ([paths] if isinstance(paths, str | os.PathLike) else paths))
        if self._windows and not self._fields.time:
            raise ArgumentError("`window` needs each record's time: name its field with `time`")
        self.input = FileInput(names, self._fields, format, encoding, delimiter)

    def expand(self, begin: beam.pvalue.PBegin) -> Any:
        pipeline, paths = begin.pipeline, self.input.paths
        if capabilities.has_remote_workers(pipeline) and any(map(is_pipe, paths)):
            raise ArgumentError(
                "remote workers cannot read a pipe or standard input: save it to a file first"
            )
        plan, monitor = self.input.plan(), self._monitor_on(pipeline)
        weakref.finalize(pipeline, plan.close)
        size = self._monitor.bytes_total = sum(split.bytes for split in plan.splits)

        def replay(view: View) -> Replay:
            self._monitor.bytes_total = (self._monitor.bytes_total or 0) + size
            return Replay(splits, partial(_read_again, view=view, windows=self._windows, monitor=monitor))

        splits, feeds = _spread(begin, plan.splits), []
        read = beam.FlatMap(_counted, self._views, self._windows, monitor)
        for view, chunks in zip(self._views, self._by_view(splits, "Read", read, Chunk), strict=True):
            if not capabilities.in_process(pipeline):
                metrics.settle(
                    view, chunks | f"Tallies {view or ''}".strip() >> beam.Map(lambda chunk: chunk.tally)
                )
            name = self._name or plan.sources[view]
            feed = Feed([chunks], self._windows, name, paths, None, partial(replay, view), self._name)
            feed = replace(feed, misplaced=() if self._name else plan.misplaced.get(view, ()))
            feeds.append(replace(feed, provenance=plan.provenance.get(view), splits=plan.splits))
        return self._outputs(feeds)


def _spread(begin: beam.pvalue.PBegin, splits: list[Split]) -> beam.PCollection[Split]:
    """Each local thread gets a stretch of neighbours, so that few windows are sketched by more than one."""
    if not capabilities.in_process(begin.pipeline):
        return begin | "Splits" >> beam.Create(splits).with_output_types(Split)
    count = capabilities.threads(begin.pipeline)
    stretches = [splits[len(splits) * n // count : len(splits) * (n + 1) // count] for n in range(count)]
    return begin | "Stretches" >> beam.Create(stretches) | "Splits" >> beam.FlatMap().with_output_types(Split)


def _read(split: Split, windows: Windows | None, monitor: Monitor) -> Iterator[tuple[int, Chunk]]:
    for numbered in chunks_of_pieces(split.read(), windows, split.first_time, split.number):
        if monitor.stop_requested:
            raise SourceError("stopped before the end of the input, so no result was written")
        yield numbered
    metrics.advance(split.bytes)
    monitor._advance(split.bytes)


def _read_again(split: Split, view: View, windows: Windows | None, monitor: Monitor) -> Iterator[Chunk]:
    return (chunk for _, chunk in _read(split.only(view), windows, monitor))


def _counted(split: Split, views: list[View], windows: Windows | None, monitor: Monitor) -> Iterator[Any]:
    for number, chunk in _read(split, windows, monitor):
        metrics.count(views[number], chunk.tally)
        monitor._add(views[number], chunk.tally)
        yield for_view(number, chunk)
