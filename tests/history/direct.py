"""The fast driver: the real readers and writers on a cluster in memory, with Beam's part restated."""

import fcntl
import logging
import os
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from unittest.mock import patch

from kafka import TopicPartition

from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.errors import FreqsketchError
from freqsketch.transforms import ReadFiles, ReadKafka, WriteSketches
from freqsketch.transforms.beam.combiners import BuildSketchFn
from freqsketch.transforms.beam.lineage import Feed, Sketched
from freqsketch.transforms.beam.monitor import Monitor
from freqsketch.transforms.beam.sinks import results
from freqsketch.transforms.beam.sources import files, polls
from freqsketch.transforms.beam.windows.accumulator import SketchWindowFn
from freqsketch.transforms.io.kafka.commits import commit
from freqsketch.transforms.io.kafka.late_records import GATHER_SECONDS
from freqsketch.transforms.io.kafka.reader import TopicReader
from freqsketch.transforms.io.sinks.contents import CONTENTS
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.calendar import as_windows
from freqsketch.transforms.model.clock import EARLIEST, HOUR, SECOND, parse_duration
from freqsketch.transforms.model.coverage import asking
from freqsketch.transforms.store.compaction.running import compact
from freqsketch.transforms.store.compaction.settings import Compaction, parse_keeps
from freqsketch.transforms.store.merging import Merge, merge_once
from freqsketch.transforms.store.rollup import roll_up
from freqsketch.transforms.store.selection import Rollup
from tests.history.driver import LATENESS, SIZE, Answer, Count, Driver, Ending, Job
from tests.history.effects import Fuse, KilledError, before_each
from tests.history.fake_kafka import ADDRESS, FakeKafka

_TOPIC = "events"
_WINDOWS = {None: None, "1h": HOUR, "day": as_windows("day")}
_DYING_TURNS = 40


class _Process(logging.Handler):
    """The warnings and the fate of one command."""

    def __init__(self):
        super().__init__(logging.WARNING)
        self.fuse, self.lines, self.failed = Fuse(), [], False

    def emit(self, record):
        self.lines.append(record.getMessage())

    @property
    def said(self):
        return "\n".join(self.lines)

    def ending(self, clean="done"):
        return Ending("killed" if self.fuse.blown else "failed" if self.failed else clean, self.said)


class DirectDriver(Driver):
    """Until it is closed, this process has no other Kafka, and does not sync its files."""

    def __init__(self):
        self._kafka, self._current, self._patches = FakeKafka(self._effect), _Process(), ExitStack()
        self._patches.enter_context(self._kafka.installed())
        self._patches.enter_context(patch.object(os, "fsync", lambda _: self._effect()))
        self._patches.enter_context(before_each([(os, "replace"), (os, "unlink")], self._effect))
        self._patches.enter_context(patch.object(fcntl, "flock", partial(_lock_at_once, fcntl.flock)))
        self._logger = logging.getLogger("freqsketch")
        self._patches.enter_context(patch.multiple(self._logger, handlers=[], propagate=False))

    def close(self):
        self._patches.close()

    def begin(self, setup):
        self._setup = setup
        self._kafka.clear()
        self._kafka.create(_TOPIC, setup.partitions)

    def produce(self, partition, values):
        for value in values:
            self._kafka.produce(TopicPartition(_TOPIC, partition), value)

    def add_partition(self):
        self._kafka.add_partition(_TOPIC)

    def renew_topic(self, partitions):
        self._kafka.create(_TOPIC, partitions)

    def drop(self, partition, before):
        self._kafka.logs[_TOPIC][partition].first = before

    def committed(self, group):
        return {key.partition: one.offset for key, one in self._kafka.groups[group].items()}

    def set_offsets(self, group, offsets):
        self._kafka.set_offsets(group, {TopicPartition(_TOPIC, at): offsets[at] for at in offsets})

    def new_topic(self):
        self._kafka.create(name := f"sketches-{len(self._kafka.logs)}")
        return f"kafka://{ADDRESS}/{name}"

    def messages(self, address):
        return [(one.key, one.value) for one in self._kafka.logs[address.rpartition("/")[2]][0].records]

    def start(self, run, destination):
        source = ReadKafka(
            f"kafka://{ADDRESS}/{_TOPIC}",
            **self._setup.fields,
            lateness=None if run.mode == "bounded" else LATENESS,
            until_end=run.mode != "live",
            consumer_group=run.group,
        )
        job = _Job(self._acting, partial(_run_on_topic, source.input, destination))
        job.advance(1)
        return job

    def start_on_files(self, folder, destination):
        source = ReadFiles(folder, format=self._setup.feed, **self._setup.fields)
        windows = as_windows(self._setup.fields["window"], self._setup.fields.get("slide"))
        return _Job(self._acting, partial(_run_on_files, source.input, windows, destination))

    def merge(self, place, window, destination, effects):
        rollup = Rollup(_WINDOWS[window], merge_groups=self._setup.merge_groups)
        with self._acting(process := _Process()):
            process.fuse.left = effects
            merge_once(Merge((place,), Destination.parse(destination), rollup))
        return process.ending()

    def compact(self, place, keeps, grace, forget, effects):
        settings = {
            "keeps": parse_keeps(keeps, None),
            "grace": parse_duration(grace),
            "forget": tuple(forget),
        }
        with self._acting(process := _Process()):
            process.fuse.left = effects
            compact(Compaction(folder=place, **settings))
        return process.ending()

    def query(self, places, window, merge_groups):
        counts = None
        with self._acting(process := _Process()):
            merged = roll_up(places, Rollup(_WINDOWS[window], not window, merge_groups))
            counts = [count for result in merged for count in _counts(result)]
        return Answer(counts, process.said)

    def _effect(self):
        self._current.fuse()

    @contextmanager
    def _acting(self, process):
        """What happens within is that process's doing. Our own errors end it, and any other is a fault."""
        before, self._current, self._logger.handlers = self._current, process, [process]
        try:
            yield
        except KilledError:
            pass
        except FreqsketchError as error:
            process.failed = True
            process.lines.append(f"error: {error}")
        finally:
            self._current = before


class _Job(Job):
    """A run whose body is a generator, which says at each pause whether it is amid writes."""

    def __init__(self, acting, body):
        self._acting, self._process, self._ending = acting, _Process(), None
        self.read, self.is_stopping = set(), False
        self._turns = body(self)

    def advance(self, turns):
        if not self._ending:
            with self._acting(self._process):
                for is_amid_writes in islice(self._turns, turns):
                    self.is_amid_writes = is_amid_writes
            if self._turns.gi_frame is None:
                ending = self._process.ending("stopped" if self.is_stopping else "done")
                self._ending = ending._replace(read=frozenset(self.read))
        return self._ending

    def stop(self):
        self.is_stopping = True
        return self.advance(10**6)

    def kill(self, effects):
        self._process.fuse.left = effects
        if not self.advance(_DYING_TURNS):
            self._process.fuse.left, self._process.fuse.blown = 0, True
            with self._acting(self._process):
                self._turns.close()
        return self.advance(1)


def _run_on_topic(source, place, job):
    plan = source.plan()
    feed = Feed(
        [], source.windows, plan.sources[None], plan=plan.only(None), provenance=plan.provenance[None]
    )
    with (
        closing(_Stages(feed, place, job.read)) as stages,
        closing(TopicReader(plan, gather=GATHER_SECONDS)) as reader,
    ):
        while not reader.finished:
            yield False
            if job.is_stopping:
                reader.stop()
            stamp, before = reader.watermark, reader.tallies
            [poll] = polls._polls_of(reader, reader.poll_views(0), before, None)
            stages.add(poll, EARLIEST if stamp is None else stamp)
            if reader.finished or not source.is_bounded:
                yield from stages.write(None if reader.finished else poll.watermark or EARLIEST, poll.cutoff)
            if poll.pending_commits:
                yield False
                commit(plan, poll.pending_commits)


def _run_on_files(source, windows, place, job):
    with closing(source.plan()) as plan:
        feed = Feed([], windows, plan.sources[None], provenance=plan.provenance[None], splits=plan.splits)
        with closing(_Stages(feed, place, job.read)) as stages:
            for split in plan.splits:
                for _, chunk in files._read(split, windows, Monitor()):
                    stages.add(chunk, EARLIEST)
            yield from stages.write(None, None)


class _Stages:
    """`SketchWindows` and `WriteSketches`, with a dict for Beam's state and a loop for its timers."""

    def __init__(self, feed, place, read):
        build, plans = BuildSketchFn(UniversalSketch, size=SIZE), [feed.plan] if feed.plan else []
        empty, amends = build._new_sketch(), bool(plans) and not feed.plan.input.is_bounded
        holding = asking(feed.provenance.holding, sketch=empty.kind, seed=empty.seed, source=None)
        provenance = replace(feed.provenance, holding=holding)
        self._combine = SketchWindowFn(build, (feed.name,), provenance, keeps_late=amends)
        note = Sketched(empty, feed, amends, None, build._new_sketch, provenance)
        settling = results.Settling(WriteSketches(place)._replay(note, feed.name), note.new_sketch)
        destination = Destination.parse(place)
        write = results.WriteResults(
            "sketches", destination, source=feed.name, plans=plans, settling=settling
        )
        self._sink = results._Sink(
            destination, "sketches", feed.name, bool(plans), write._anew, plans, write._settling
        )
        self._open, self._due, self._read, self._is_cleared = {}, [], read, not write._anew

    def add(self, chunk, stamp):
        for batch in chunk.batches:
            key = batch.window, batch.group
            self._open[key] = self._combine.add_input(self._open.get(key), batch)
        self._due += [(stamp, amendment) for amendment in self._combine.amendments(chunk)]
        for batch in (*chunk.batches, *(amendment.batch for amendment in chunk.amendments)):
            self._read.update(batch.keys)

    def write(self, watermark, cutoff):
        """Writes what is due by the watermark, or without one all. It pauses between two shards."""
        if not self._is_cleared:
            self._sink.clear()
            self._is_cleared = True
        for key in [key for key in self._open if watermark is None or key[0].end <= watermark]:
            held = self._open.pop(key)
            held.final = cutoff is None or held.window.end <= cutoff
            self._due += [(held.window.end, result) for result in self._combine.results(held)]
        shards, due, self._due = defaultdict(list), sorted(self._due, key=lambda pair: pair[0]), []
        for time, result in due:
            for shard, rows in self._sink.route(result):
                shards[shard].append((time, CONTENTS["sketches"].entry(rows)))
        for number, waiting in enumerate(shards.values()):
            if number:
                yield True
            entries = sorted((entry for _, entry in waiting), key=lambda entry: entry.identity)
            self._sink.write(entries, waiting[0][0] if self._sink.live else None)

    def close(self):
        if opened := results._writers.pop(self._sink.token, None):
            opened[0].close()


def _lock_at_once(flock, file, operation):
    """No job pauses while it has a lock, so to wait for one is to hang."""
    try:
        flock(file, operation | fcntl.LOCK_NB)
    except BlockingIOError:
        raise RuntimeError("it would wait for ever for a lock of its own") from None


def _counts(result):
    sample, (start, end) = result.sketch.sample(), (time // SECOND for time in result.window)
    assert sample.exact
    keys, rows = sample.keys.texts(), zip(sample.row_keys.tolist(), sample.frequencies.tolist(), strict=True)
    return [Count(start, end, result.group, keys[row], times) for row, times in rows]
