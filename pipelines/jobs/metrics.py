"""The steps that feed an exporter from a live job in this process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...sketches.statistics import Statistic
from ...transforms.beam.graph import notes_before
from ...transforms.beam.lineage import Feed
from ...transforms.beam.monitor import Monitor
from ...transforms.beam.sinks.commit import SETTLED, WatermarkOnly
from ...transforms.metrics.exporter import Exporter, Health
from ...transforms.metrics.window import Answers, WindowSeries
from ...transforms.model.chunks import Chunk
from ...transforms.model.estimates import sample_records
from ...transforms.model.events import Tally
from ...transforms.model.pools import Pool
from ...transforms.model.records import WindowSketch
from ...transforms.model.views import View
from ...transforms.model.windows import Window
from ...transforms.runners.pickling import ByReference

_Keyed = tuple[str, Any]


class JobExport:
    """The link from a job on `LiveRunner` to its exporter."""

    def __init__(self, exporter: Exporter, monitor: Monitor) -> None:
        self._exporter, self._monitor = exporter, monitor
        self._views: dict[View, _ViewExport] = {}
        exporter.health = self._health

    def attach(
        self,
        sketches: beam.PCollection[WindowSketch],
        written: Sequence[beam.PCollection[Any]],
        statistics: Sequence[Statistic],
    ) -> None:
        """Exports a view's windows, each once the watermark behind the `written` has passed it.

        By then all its groups have come, and the sinks no longer use their sketches.
        """
        [feed] = notes_before([sketches], Feed)
        export, label = _ViewExport(self._exporter, feed, statistics), f"Export {feed.view or ''}".strip()
        self._views = self._views | {feed.view: export}
        for number, shard in enumerate(feed.shards):
            _ = shard | f"{label}: reader {number}" >> beam.FlatMap(_note_chunk, export)
        keyed = sketches | f"{label}: key" >> beam.Map(lambda one: ("", one)).with_output_types(_Keyed)
        silent = [one | f"{label}: sink {number}" >> WatermarkOnly() for number, one in enumerate(written)]
        behind = (keyed, *silent) | f"{label}: behind the sinks" >> beam.Flatten()
        _ = behind | label >> beam.ParDo(_CloseWindows(export))

    def _health(self) -> Health:
        monitor, views = self._monitor, self._views
        return Health(
            tallies=dict.fromkeys(views, Tally()) | monitor.tallies,
            open_sketches={view: export.open_sketches for view, export in views.items()},
            lag=monitor.lag,
            watermark=monitor.watermark,
            committed=monitor.committed,
            stopping=monitor.stop_requested,
        )


class _ViewExport(ByReference):
    """One view's open windows, and the results of those that are closing."""

    def __init__(self, exporter: Exporter, feed: Feed, statistics: Sequence[Statistic]) -> None:
        super().__init__()
        assert feed.windows is not None
        self._exporter, self._view, self._statistics = exporter, feed.view, statistics
        self._windows = feed.windows
        self._open: dict[Window | None, set[str | None]] = {}
        self._closing: dict[int, WindowSeries] = {}
        self.open_sketches = 0

    def note_chunk(self, chunk: Chunk) -> None:
        self._exporter.beat()
        for batch in filter(len, chunk.unsplit):
            if isinstance(batch, Pool):
                for pool in batch.by_window():
                    self._open.setdefault(pool.window, set()).update(pool.groups.names)
            else:
                self._open.setdefault(batch.window, set()).add(batch.group)
        if chunk.watermark is not None:
            self._open = {one: held for one, held in self._open.items() if one and one.end > chunk.watermark}
        self.open_sketches = sum(map(len, self._open.values()))

    def add(self, result: WindowSketch) -> tuple[int, ...]:
        """Gives the times at which to call `close`: its window's end, and the next, which may be empty."""
        if not (result.window and result.final and result.sketch.events) or result.is_amendment:
            return ()
        end, is_first = result.window.end, result.window.end not in self._closing
        if is_first:
            self._closing[end] = WindowSeries(result.window, self._exporter.limits)
        self._closing[end].add(result.group, result.sketch.events, partial(self._answers, result))
        return (end, self._windows.earliest(end).end) if is_first else ()

    def close(self, end: int) -> None:
        if series := self._closing.pop(end, None):
            self._exporter.show(self._view, series)
        else:
            self._exporter.clear(self._view)

    def _answers(self, result: WindowSketch) -> Answers:
        sample = result.sketch.sample()
        return Answers(sample_records(result, sample, self._statistics, None), sample)


def _note_chunk(chunk: Chunk, export: _ViewExport) -> tuple[()]:
    export.note_chunk(chunk)
    return ()


class _CloseWindows(beam.DoFn):
    """A DoFn that hands a view's results to its export, and tells it when each window is whole."""

    DUE = userstate.TimerSpec("export", beam.TimeDomain.WATERMARK)

    def __init__(self, export: _ViewExport) -> None:
        self._export = export

    def process(self, element: _Keyed, timer: Any = beam.DoFn.TimerParam(DUE)) -> None:
        for end in self._export.add(element[1]):
            timer.set(Timestamp(micros=end + SETTLED), dynamic_timer_tag=str(end))

    @userstate.on_timer(DUE)
    def close(self, tag: Any = beam.DoFn.DynamicTimerTagParam) -> None:
        self._export.close(int(tag))
