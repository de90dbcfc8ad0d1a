"""What travels between workers, and what a retry or a drain may change."""

import re
from dataclasses import replace

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.transforms.environments import ExternalEnvironment
from kafka import TopicPartition

from freqsketch.transforms import ReadSketches, WriteEstimates, WriteSketches, open_store
from freqsketch.transforms.beam.sinks import commit, results
from freqsketch.transforms.beam.sources.polls import Poll
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.io.kafka.checkpoint import Checkpoint
from freqsketch.transforms.io.kafka.commits import PendingCommit
from freqsketch.transforms.model.clock import SECOND
from freqsketch.transforms.model.events import Tally
from freqsketch.transforms.runners.live import LiveRunner
from tests.support.beam import Script, pipeline
from tests.support.jobs import run_job
from tests.support.prism import WorkerPool
from tests.support.stored import part, write
from tests.transforms.io.test_filesystem import PREFIX

from .jobs import (
    FIELDS,
    HOUR,
    ROWS,
    START,
    brute_force,
    counts,
    file_job,
    job_of,
    local_counts,
    places,
    running,
    topic_job,
    written,
)

pytestmark = pytest.mark.timeout(900)
THIRD_READER = re.compile(r" 2(/|$)")  # the steps of one reader all end in its number


def hot_group(events):
    """One window and group, in which every key is new."""
    return [{"time": START, "client": f"{n:040}", "region": "many", "bytes": 1} for n in range(events)]


def test_files_are_split_and_only_sketches_are_shuffled(portable, pool, own_installation, tmp_path):
    rows = hot_group(200_000)
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "hot.parquet", row_group_size=50_000)
    source = FileInput((str(tmp_path / "hot.parquet"),), FIELDS, split_bytes=1000)
    assert len(source.plan().splits) == 4
    job = job_of(source, tmp_path, beam_flags=portable)
    pool.usage()
    assert run_job(job) == Tally(len(rows))
    assert written(job) == brute_force(rows)
    usage = pool.usage()
    assert 256 * 40 < usage.sent_bytes < len(rows) * 40 / 5
    assert usage.code.startswith(str(own_installation.folder))


def spread(monkeypatch, steps, other):
    """Prism has one worker for each environment, so the steps that match get an environment of their own."""
    submit = PortableRunner.run_portable_pipeline

    def submit_spread(runner, graph, options):
        parts = graph.components
        [usual] = parts.environments.values()
        parts.environments["other"].CopyFrom(usual)
        parts.environments["other"].payload = ExternalEnvironment(other.address).to_runner_api(None).payload
        for step in parts.transforms.values():
            if step.environment_id and steps.search(step.unique_name):
                step.environment_id = "other"
        return submit(runner, graph, options)

    monkeypatch.setattr(PortableRunner, "run_portable_pipeline", submit_spread)


def test_two_workers_roll_a_store_up_and_take_its_peaks(
    portable, pool, own_installation, tmp_path, monkeypatch
):
    """One reads the shards of the roll-up and joins those of the peaks, and the other does the reverse."""
    random = np.random.default_rng(0)
    place = write(tmp_path / "minutes", [part(n, random.zipf(1.3, 50) % 60) for n in range(600)])
    store, statistics = open_store(place), ["distinct", "moment:2", "over:20"]
    with WorkerPool(own_installation.python, own_installation.environment) as other:
        spread(monkeypatch, re.compile(r"^(Sums/Read|Peaks/Join)$"), other)
        pool.usage()
        with beam.Pipeline(options=PipelineOptions(list(portable))) as job:
            _ = job | "Sums" >> ReadSketches(place, window="4h", shards=8) | WriteSketches(tmp_path / "sums")
            peaks = job | "Peaks" >> ReadSketches(place, across="peak", shards=8)
            _ = peaks | WriteEstimates(tmp_path / "peaks.parquet", statistics)
        assert all(usage.sent_bytes > 2000 for usage in (pool.usage(), other.usage()))
    assert open_store(tmp_path / "sums").query(stat=statistics, each=True) == store.query(
        stat=statistics, window="4h"
    )
    assert pq.read_table(tmp_path / "peaks.parquet") == store.query(stat=statistics, across="peak")


def test_two_processes_read_their_own_partitions_and_shuffle_only_sketches(
    portable, pool, own_installation, tmp_path, broker, topic, send, monkeypatch
):
    rows = hot_group(150_000)
    job = topic_job(broker, topic, tmp_path, beam_flags=portable)
    with WorkerPool(own_installation.python, own_installation.environment) as other:
        spread(monkeypatch, THIRD_READER, other)
        send(rows + [ROWS[0] | {"time": START + HOUR + 60}] * 6)
        pool.usage()
        with running(job) as wait_until:
            wait_until(lambda _: written(job))
        usages = pool.usage(), other.usage()
    assert written(job) == brute_force(rows)
    assert all(usage.sent_bytes > 256 * 40 for usage in usages)
    assert sum(usage.sent_bytes for usage in usages) < len(rows) * 40 / 2


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_repeated_bundles_write_nothing_twice_through_a_beam_file_system(tmp_path, kind, monkeypatch):
    job, writes, original = file_job(tmp_path, kind), [], results._Sink.write
    expected = local_counts(job, tmp_path)
    monkeypatch.setattr(
        results._Sink, "write", lambda *a: writes.append(a[0].destination.name) or original(*a)
    )
    remote = replace(job, beam_flags=("--direct_runner_bundle_repeat=1",), **places(f"{PREFIX}{tmp_path}"))
    assert (run_job(remote), counts(job)) == expected
    assert writes.count(f"{PREFIX}{tmp_path}/rejects/") == 2


def test_a_live_write_that_another_worker_repeats_adds_nothing(tmp_path, broker, topic, send, monkeypatch):
    job, original = topic_job(broker, topic, tmp_path, until_end=True), results._Sink.write
    send([*ROWS[:600], "{broken", *ROWS[600:]])
    expected = local_counts(job, tmp_path)

    def twice(sink, *arguments):
        original(sink, *arguments)
        results.close_writers()  # the other worker remembers nothing
        return original(sink, *arguments)

    monkeypatch.setattr(results._Sink, "write", twice)
    assert (run_job(job), counts(job)) == expected


def test_a_drain_commits_only_a_time_that_all_readers_have_reached(tmp_path, broker, topic, monkeypatch):
    def pending(hours, *partitions):
        return Poll(
            pending_commits=[
                PendingCommit(
                    hours * HOUR * SECOND, {TopicPartition(topic, n): Checkpoint(0) for n in partitions}
                )
            ]
        )

    committed, graph = [], pipeline(LiveRunner())
    monkeypatch.setattr(commit, "commit", lambda _, ready: committed.extend(p.time for p in ready))
    # The script's end takes the watermark to the end of time, as a drain does.
    reports = Script(
        [([(pending(1, 0, 1), 0), (pending(3, 0, 1), 0), (pending(1, 2), 0), (pending(2, 2), 0)], 0)]
    )
    plan = topic_job(broker, topic, tmp_path).input.plan()
    commit.commit_behind([], [graph | beam.io.Read(reports)], plan, "Commit")
    graph.run().wait_until_finish()
    assert committed == [HOUR * SECOND, HOUR * SECOND]
