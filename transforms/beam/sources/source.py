"""What the sources share: their settings, and the step from chunks to the batches that a user sees."""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import apache_beam as beam
from apache_beam.transforms import window as beam_window
from apache_beam.utils import timestamp as beam_time

from ....sketches.errors import ArgumentError, suggest
from ...io.decoders.fields import Fields
from ...model.batches import Batch
from ...model.calendar import CalendarWindows, as_windows, mention_calendar
from ...model.chunks import Chunk
from ...model.clock import EARLIEST, Duration, format_instant
from ...model.events import Reject
from ...model.views import View, check_name, in_view
from ...model.windows import TICK, Windows
from ...runners import capabilities
from .. import coders  # noqa: F401 (registers the coder of Batch)
from ..graph import FutureUse, annotate, flattened, with_side_outputs
from ..lineage import Feed
from ..monitor import Monitor

_FIELDS = [field.name for field in dataclasses.fields(Fields) if field.repr]
_REJECTS = "rejects"


class Source(beam.PTransform):
    """A transform that gives `Batch`es, or with `by` (group, Batch) pairs, and perhaps `Reject`s.

    With `views` it gives a dict of those, by name.
    """

    def __init__(
        self,
        window: Duration | None,
        slide: Duration | None,
        source: str | None,
        with_rejects: bool,
        fields: dict[str, Any],
    ) -> None:
        super().__init__()
        for name in fields:
            if name not in _FIELDS:
                raise ArgumentError(f"{type(self).__name__} has no setting `{name}`{suggest(name, _FIELDS)}")
        if window is None and slide is not None:
            raise ArgumentError("`slide` needs `window`")
        self._fields, self._with_rejects = Fields(**fields), with_rejects
        zone = self._fields.timezone
        self._windows = None if window is None else as_windows(window, slide, zone)
        reads_times = self._fields.time or any(one.has_expressions for one in self._fields.each_view.values())
        if zone is not None and not reads_times and not isinstance(self._windows, CalendarWindows):
            raise ArgumentError(
                "`timezone` is that of the time field, of expressions, or of a `window` of day, week or "
                "month: name a field with `time`, or give such a window"
            )
        mention_calendar(self._windows, zone)
        self._name = None if source is None else check_name(source)
        self._monitor = Monitor()

    def with_monitor(self, monitor: Monitor) -> Self:
        """A copy of this source that reports to `monitor`, and stops when it asks."""
        watched = copy.copy(self)
        watched._monitor = monitor
        return watched

    def display_data(self) -> dict[str, str]:
        return {name: str(value) for name, value in dataclasses.asdict(self._fields).items() if value}

    def _monitor_on(self, pipeline: beam.Pipeline) -> Monitor:
        """A runner that may repeat a bundle would count it twice, so there the workers report to nobody."""
        return self._monitor if capabilities.in_process(pipeline) else Monitor()

    @property
    def _views(self) -> list[View]:
        return list(self._fields.each_view)

    def _by_view(self, inputs: beam.PCollection, label: str, step: Any, kind: type) -> list[beam.PCollection]:
        """Each view's output of a step that gives its elements through `for_view`."""
        others = {_tag(number): kind for number in range(1, len(self._views))}
        return with_side_outputs(inputs, label, step, kind, **others)

    def _outputs(self, feeds: Sequence[Feed]) -> Any:
        """`feeds` are those of the views, in order, under the name that they would have without views."""
        outputs = {
            view: self._outputs_of(
                dataclasses.replace(feed, view=view, name=feed.name and in_view(feed.name, view))
            )
            for view, feed in zip(self._views, feeds, strict=True)
        }
        return outputs.get(None, outputs)

    def _outputs_of(self, feed: Feed) -> Any:
        capabilities.refuse_stock_dask(feed.shards[0].pipeline, "mixes rejects among the batches")
        fields = self._fields.each_view[feed.view]
        if secret := fields.hash_keys:
            feed = dataclasses.replace(feed, fingerprint=secret.fingerprint)
        grouped, windows = bool(fields.by), self._windows
        unpack, of = _Unpack(windows, feed.view, grouped=grouped), f" of {feed.view}" if feed.view else ""
        kind = tuple[str, Batch] if grouped else Batch
        shards = [
            with_side_outputs(
                annotate(shard, feed), f"Batches {n}{of}", beam.ParDo(unpack), kind, rejects=Reject
            )
            for n, shard in enumerate(feed.shards)
        ]
        batches = flattened([batches for batches, _ in shards], f"All batches{of}")
        if windows:
            batches |= f"Window{of}" >> beam.WindowInto(_windowfn(windows))
        unpack.batches.collection = annotate(batches, feed)
        if not self._with_rejects:
            return batches
        unpack.rejects.collection = flattened([rejects for _, rejects in shards], f"All rejects{of}")
        return batches, unpack.rejects.collection


def _tag(number: int) -> str:
    return f"view_{number}"


def for_view(number: int, element: Any) -> Any:
    """An element for the output of the view of this number."""
    return beam.TaggedOutput(_tag(number), element) if number else element


class _Unpack(beam.DoFn):
    """A DoFn that gives a chunk's batches and rejects one by one, if anything reads them.

    `SketchWindows` takes the chunks themselves, which spares it Beam's cost for each element.
    """

    def __init__(self, windows: Windows | None, view: View, *, grouped: bool) -> None:
        self._windows, self._view, self._grouped = windows, view, grouped
        self.batches: Any = FutureUse()
        self.rejects: Any = FutureUse()

    def process(self, chunk: Chunk, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        for reject in chunk.rejects if self.rejects.is_read else ():
            yield beam.TaggedOutput(
                _REJECTS, dataclasses.replace(reject, view=self._view) if self._view else reject
            )
        for batch in filter(len, chunk.batches) if self.batches.is_read else ():
            time = self._time_of(batch, max(timestamp.micros, EARLIEST))
            for windowfn in self.batches.windowfns if batch.times else ():
                _refuse_straddling(batch, time, windowfn)
            element = (batch.group, batch) if self._grouped else batch
            yield beam_window.TimestampedValue(element, beam_time.Timestamp(micros=time))

    def _time_of(self, batch: Batch, time: int) -> int:
        """The moment of its window's last slide that is nearest to `time`: never behind the watermark."""
        if not (self._windows and batch.window):
            return time
        return max(self._windows.floor(batch.window.end - 1), min(time, batch.window.end - TICK))


def _refuse_straddling(batch: Batch, time: int, windowfn: beam_window.WindowFn) -> None:
    """A batch has one timestamp, so windows are right only if they treat it and all the events alike."""
    assert batch.times is not None
    contexts = (windowfn.AssignContext(beam_time.Timestamp(micros=at), batch) for at in (time, *batch.times))
    ours, *theirs = (set(windowfn.assign(context)) for context in contexts)
    if theirs != [ours, ours]:
        first, last = map(format_instant, batch.times)
        raise ArgumentError(
            f"a batch has one timestamp for its events from {first} to {last}, so the "
            f"{type(windowfn).__name__} applied to it would miscount them: give the source a `window` of "
            "which every later window's start and end are multiples, and no `slide`"
        )


def _windowfn(windows: Windows) -> beam_window.WindowFn:
    if not windows.slide and not isinstance(windows, CalendarWindows):
        return beam_window.FixedWindows(beam_time.Duration(micros=windows.length))
    return _OwnWindow(windows)


class _OwnWindow(beam_window.NonMergingWindowFn):
    """The one window whose last slice holds the timestamp, since each sliding one has its own batch."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows

    def assign(self, context: Any) -> list[beam_window.IntervalWindow]:
        bounds = self._windows.earliest(context.timestamp.micros)
        return [beam_window.IntervalWindow(*(beam_time.Timestamp(micros=bound) for bound in bounds))]

    def get_window_coder(self) -> beam.coders.Coder:
        return beam.coders.coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OwnWindow) and self._windows == other._windows

    def __hash__(self) -> int:
        return hash(self._windows)
