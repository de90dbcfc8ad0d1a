"""The PTransform that writes estimates, sketches and rejects."""

import atexit
import threading
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ....sketches.sketch import Sketch
from ...io.sinks.contents import CONTENTS, ContentName, Entry, digest
from ...io.sinks.destination import Destination
from ...io.sinks.sorted_runs import pack, unpack
from ...io.sinks.writer import PORTION, Writer
from ...io.storage.record import Row
from ...model.views import in_view, view_of
from ...runners import capabilities
from ...runners.spool import Spool
from ...store.panes import PaneWriter
from ...store.replay import Replay
from ...store.settling import SettlingWriter, continues, mention_replacing
from ..graph import in_global_window

if TYPE_CHECKING:
    from ...io.kafka.source import KafkaPlan

_TOPIC_SHARDS = 4
_AnyWriter = Writer | SettlingWriter | PaneWriter
_Keyed = tuple[str, Any]
_WAITING = beam.DoFn.StateParam(userstate.BagStateSpec("waiting", beam.coders.FastPrimitivesCoder()))
_CLEARED = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("cleared", beam.coders.BooleanCoder()))
_DUE = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("due", beam.coders.VarIntCoder()))

# Runners may set a DoFn up anew for each bundle, while a connection or a table's heading must outlast them.
_writers: dict[str, tuple[_AnyWriter, threading.Lock]] = {}
_writers_lock = threading.Lock()


def close_writers() -> None:
    """Closes the connections that sinks hold in this process. All that they were given is already durable."""
    with _writers_lock:
        while _writers:
            _writers.popitem()[1][0].close()


atexit.register(close_writers)


class Settling(NamedTuple):
    """What a sink needs to settle a run's sketches with those that are stored."""

    replay: Replay
    new_sketch: Callable[[], Sketch]


@dataclass(frozen=True)
class _Sink:
    """One destination of one content, as the workers know it."""

    destination: Destination
    content: ContentName
    source: str
    live: bool
    anew: bool
    plans: Sequence["KafkaPlan"]
    settling: Settling | None = None
    run: int | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def route(self, element: Any) -> Iterator[_Keyed]:
        """Keys an element by its shard. Beam gives each shard, and so each file, one writer at a time."""
        if rows := CONTENTS[self.content].rows(element):
            yield self.shard_of(rows), rows

    def shard_of(self, rows: list[Row]) -> str:
        if self.run is not None:  # Any window may change an earlier run's file of late panes.
            return ""
        if self.destination.kind == "folder":
            return CONTENTS[self.content].file_stem(rows[0], self.source, self.live)
        if self.destination.kind == "topic":
            # A window's sketches are settled together.
            label = "window_start" if self.settling else "group"
            return str(zlib.crc32(ascii(rows[0].get(label)).encode()) % _TOPIC_SHARDS)
        return ""

    @contextmanager
    def writer(self) -> Iterator[_AnyWriter]:
        """This process's writer, for one thread at a time, unless a newer run has taken over."""
        with _writers_lock:
            if self.token not in _writers:
                _writers[self.token] = self._open(), threading.Lock()
            writer, lock = _writers[self.token]
        with lock:
            for plan in self.plans:
                from ...io.kafka.commits import require_ownership  # Kafka's client is slow to import

                require_ownership(plan)
            yield writer

    def clear(self) -> None:
        """Another job of the same history may have begun the file since this one was planned."""
        if not (self.settling and continues(self.settling.replay, self.destination)):
            self.destination.clear(self.content, self.source)

    def _open(self) -> _AnyWriter:
        if self.settling:
            return SettlingWriter(self.destination, *self.settling, live=self.live)
        if self.run is not None:
            return PaneWriter(self.destination, self.source, self.run, live=self.live)
        return self.destination.writer(self.content, source=self.source, live=self.live)

    def write(self, ordered: Iterable[Entry], watermark: int | None = None) -> int:
        """Writes the latest revision of each entry, and gives their number."""
        count = 0

        def latest() -> Iterator[Entry]:
            nonlocal count
            for _, same in groupby(ordered, lambda entry: entry.identity):
                count += 1
                yield max(same, key=lambda entry: entry.revision)

        with self.writer() as writer:
            if isinstance(writer, SettlingWriter):
                writer.write(latest(), watermark)
            else:
                writer.write(latest())
        return count

    def write_runs(
        self, shard: tuple[str, Iterable[tuple[list[Row], Any] | None]], spool: Spool | None
    ) -> int:
        fetch = spool.get if spool else bytes
        runs = ((first, partial(fetch, others)) for first, others in filter(None, shard[1]))
        return self.write(unpack(CONTENTS[self.content], runs))


class _Pack(beam.DoFn):
    """A DoFn that turns a bundle's results into a few sorted runs for each shard.

    Args:
        spool: keeps the runs, where the runner would hold its whole shuffle in memory.
    """

    def __init__(self, content: ContentName, spool: Spool | None) -> None:
        self._content, self._spool = content, spool

    def start_bundle(self) -> None:
        self._shards: dict[str, list[Entry]] = {}
        self._load = 0

    def process(self, element: _Keyed) -> Iterator[Any]:
        entry = CONTENTS[self._content].entry(element[1])
        self._shards.setdefault(element[0], []).append(entry)
        self._load += entry.load
        if self._load >= PORTION:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        shards = self._shards
        self.start_bundle()
        for shard, entries in shards.items():
            first, others = pack(entries)
            run = first, self._spool.put(others) if self._spool else others
            yield beam.window.GlobalWindows.windowed_value((shard, run))


class _Gather(beam.DoFn):
    """A DoFn that joins a bundle's results for each shard, under the earliest of their timestamps."""

    def __init__(self, sink: _Sink) -> None:
        self._sink = sink

    def start_bundle(self) -> None:
        self._shards: dict[str, tuple[int, list[list[Row]]]] = {}

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> None:
        for shard, rows in self._sink.route(element):
            earliest, gathered = self._shards.get(shard) or (timestamp.micros, [])
            gathered.append(rows)
            self._shards[shard] = min(earliest, timestamp.micros), gathered

    def finish_bundle(self) -> Iterator[Any]:
        shards = self._shards
        self.start_bundle()
        for shard, (earliest, gathered) in shards.items():
            yield beam.window.GlobalWindows.windowed_value((shard, gathered), Timestamp(micros=earliest))


def _write_when_due(sink: _Sink, *, gathered: bool) -> Any:
    """A DoFn that gathers a shard's results until the watermark passes the first, and writes them at once.

    The timer holds the watermark back, so no later step sees that time pass before the results are durable.
    With `gathered` an element has many results, since state costs more than a small result does.
    """
    # FnApiRunner mixes up timers of one name, and fires only one transform's. So each sink names its own.
    place = in_view(str(sink.destination), view_of([sink.source]))
    timer_spec = userstate.TimerSpec(f"write_{digest((sink.content, place))}", beam.TimeDomain.WATERMARK)
    timer_param = beam.DoFn.TimerParam(timer_spec)

    class WriteWhenDue(beam.DoFn):
        """The writer of one shard at a time."""

        def process(
            self,
            element: _Keyed,
            timestamp: Any = beam.DoFn.TimestampParam,
            waiting: Any = _WAITING,
            due: Any = _DUE,
            cleared: Any = _CLEARED,
            timer: Any = timer_param,
        ) -> None:
            if sink.anew and not cleared.read():
                sink.clear()
                cleared.write(True)
            if element[1] is None:
                return
            for rows in element[1] if gathered else [element[1]]:
                waiting.add(rows)
            earliest = due.read()
            if earliest is None or timestamp.micros < earliest:
                due.write(timestamp.micros)
                timer.set(timestamp)

        @userstate.on_timer(timer_spec)
        def write(self, waiting: Any = _WAITING, due: Any = _DUE) -> Iterator[int]:
            entries = map(CONTENTS[sink.content].entry, waiting.read())
            count = sink.write(sorted(entries, key=lambda entry: entry.identity), due.read())
            waiting.clear()
            due.clear()
            yield count

    return WriteWhenDue()


class WriteResults(beam.PTransform):
    """A transform that writes lists of estimate records, `WindowSketch`es or `Reject`s, as `content` says.

    It gives the number of entries in each write, once that write is durable. Bounded input is written at its
    end, and unbounded input as the watermark moves.

    Args:
        source: tells this job's estimates and rejects from those of other jobs in the same place.
        plans: the runs on topics that it follows. It starts a single file anew unless one resumes, and
            stops if a newer run takes over.
        settling: given if the elements are one run's sketches, with coverage. A single file of the same
            history is then continued too.
        run: given if the elements are panes of Beam's windows: the number in the names of the late ones.
    """

    def __init__(
        self,
        content: ContentName,
        destination: Destination,
        *,
        source: str = "",
        plans: Sequence["KafkaPlan"] = (),
        settling: Settling | None = None,
        run: int | None = None,
    ) -> None:
        super().__init__(f"Write{content.title()}")
        self._content, self._destination, self._source = content, destination, source
        self._run = run
        goes_on = any(plan.resumed for plan in plans) or bool(
            settling and continues(settling.replay, destination)
        )
        self._plans, self._settling = plans, settling if goes_on or plans else None
        if settling and not self._settling:
            mention_replacing(settling.replay, destination)
        self._anew = destination.kind == "file" and bool(plans) and not goes_on

    def display_data(self) -> dict[str, str]:
        return {"destination": str(self._destination)}

    def expand(self, elements: beam.PCollection[Any]) -> beam.PCollection[int]:
        live = not elements.is_bounded or bool(self._plans)  # every run on a topic names its files alike
        sink = _Sink(
            self._destination,
            self._content,
            self._source,
            live,
            self._anew,
            self._plans,
            self._settling,
            self._run,
        )
        gathered = capabilities.is_live(elements.pipeline) and live and elements.windowing.is_default()
        route = beam.ParDo(_Gather(sink)) if gathered else beam.FlatMap(sink.route)
        keyed = in_global_window(elements | "Route" >> route.with_output_types(_Keyed))
        spool = Spool() if not live and capabilities.in_process(elements.pipeline) else None
        if not live:
            keyed |= "Pack" >> beam.ParDo(_Pack(self._content, spool)).with_output_types(_Keyed)
        if self._anew if live else self._destination.kind not in ("folder", "topic"):
            # Without results there is still a file to write, or an old one would pass for this job's.
            nothing = elements.pipeline | "Nothing" >> beam.Create([("", None)]).with_output_types(_Keyed)
            keyed = (keyed, nothing) | beam.Flatten()
        if live:
            return keyed | "Write" >> beam.ParDo(_write_when_due(sink, gathered=gathered))
        return keyed | "Gather" >> beam.GroupByKey() | "Write" >> beam.Map(sink.write_runs, spool)
