"""Jobs submitted through the job API, to Prism or to the job server that conftest.py is told of."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from signal import SIGKILL

import pytest
from kafka import TopicPartition

from freqsketch.pipelines.jobs import execution
from freqsketch.pipelines.jobs.job import Job, JobView
from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.statistics import as_statistic
from freqsketch.transforms import ReadKafka, SketchWindows, read_sketches
from freqsketch.transforms.io.kafka.commits import TakenOverError, claim
from freqsketch.transforms.model.batches import Limits
from freqsketch.transforms.model.clock import SECOND
from freqsketch.transforms.model.errors import LimitError
from freqsketch.transforms.model.events import Tally
from tests.support.faults import ExampleJob, Feed, PrismJob, run_faults
from tests.support.jobs import run_job
from tests.support.prism import cancel_jobs

from .jobs import (
    CLOSED,
    ENDPOINT,
    HOUR,
    ROWS,
    START,
    brute_force,
    committed_time,
    counts,
    file_job,
    lines,
    local_counts,
    places,
    running,
    topic_job,
    written,
)

pytestmark = pytest.mark.timeout(900)  # the first builds Prism and the wheel, and compiles the kernels
needs_live_metrics = pytest.mark.skipif(bool(ENDPOINT), reason="Flink gives no metrics until a job has ended")
THREE_KINDS = ["universal", "advice", "ppswor"]


@pytest.mark.parametrize("kind", THREE_KINDS)
def test_files_give_the_local_counts(portable, folder, kind):
    job = file_job(folder, kind, beam_flags=portable)
    assert (run_job(job), counts(job)) == local_counts(job, folder)
    assert written(job) == brute_force(ROWS)
    assert [reject["position"] for reject in lines(job.rejects)] == [2001]


@pytest.mark.parametrize("kind", THREE_KINDS)
def test_a_live_topic_gives_the_local_counts_while_it_runs(portable, folder, broker, topic, send, kind):
    job = topic_job(broker, topic, folder, kind, beam_flags=portable)
    send([*ROWS[:600], "{broken", *ROWS[600:1500], ROWS[0]])
    with running(job) as wait_until:
        wait_until(lambda _: written(job) == brute_force(ROWS[:1200]))
        send(ROWS[1500:])
        wait_until(lambda _: committed_time(job) == (START + 3 * HOUR) * SECOND)
        if not ENDPOINT:
            monitor = wait_until(lambda monitor: monitor.tally == Tally(len(ROWS), 1, 1) and monitor.lag == 0)
            assert START + 3 * HOUR <= monitor.watermark / SECOND < START + 4 * HOUR
    assert written(job) == brute_force(CLOSED)
    tally, (sketches, estimates, rejects) = local_counts(job, folder)
    assert tally == Tally(len(ROWS), 1, 1)
    finals = {cell: found for cell, found in sketches.items() if found[0]}
    assert counts(job) == (finals, [estimate for estimate in estimates if estimate[3]], rejects)

    # The job was cancelled in mid-window, and any runner can take over.
    assert run_job(topic_job(broker, topic, folder, kind, until_end=True)) == Tally(len(ROWS) - len(CLOSED))
    assert counts(job)[:2] == (sketches, estimates)


def test_a_topic_read_to_its_end(portable, folder, broker, topic, send):
    job = topic_job(broker, topic, folder, until_end=True, beam_flags=portable)
    send([*ROWS[:600], "{broken", *ROWS[600:]])
    assert (run_job(job), counts(job)) == local_counts(job, folder)
    assert committed_time(job) == (START + 3 * HOUR) * SECOND


@needs_live_metrics
def test_a_reader_that_is_behind_holds_windows_and_offsets_back(portable, folder, broker, topic):
    """Two partitions are hours ahead, while the third still trickles in the first window."""
    job = topic_job(broker, topic, folder, beam_flags=portable, every=600 * SECOND)
    behind, ahead = ROWS[::3], [row for n, row in enumerate(ROWS) if n % 3]
    broker.produce(topic, ahead, partition=[1 + n % 2 for n in range(len(ahead))])
    broker.produce(topic, behind[:100], partition=0)
    trickled, enough = [], threading.Event()

    def trickle():
        while not enough.wait(0.05):
            broker.produce(topic, [behind[99]], partition=0)
            trickled.append(behind[99])
        broker.produce(topic, behind[100:], partition=0)

    with ThreadPoolExecutor() as threads, running(job) as wait_until:
        threads.submit(trickle)
        try:
            seen = wait_until(
                lambda monitor: monitor.tally.read > len(ahead) + 100 and lines(job.estimates)
            ).tally.read
            wait_until(lambda monitor: monitor.tally.read > seen + 20)
            assert not any(estimate["final"] for estimate in lines(job.estimates))
            assert committed_time(job) <= START * SECOND
        finally:
            enough.set()
        wait_until(lambda _: committed_time(job) == (START + 3 * HOUR) * SECOND)
    assert written(job) == brute_force(CLOSED + trickled)


@needs_live_metrics
def test_no_offset_is_committed_while_its_window_waits_to_be_written(portable, folder, broker, topic, send):
    reached, released = folder / "reached", folder / "released"

    def held_up(totals):
        reached.touch()
        while not released.exists():
            time.sleep(0.05)
        return totals

    job = replace(topic_job(broker, topic, folder, beam_flags=portable), statistics=(as_statistic(held_up),))
    send(ROWS[:1500])
    with running(job) as wait_until:
        try:
            wait_until(lambda monitor: reached.exists() and monitor.tally.read == 1500)
            send(ROWS[1500:])  # the source finishes further bundles meanwhile
            wait_until(lambda monitor: monitor.tally.read == len(ROWS))
            assert {mark.offset for mark in job.input.plan().starts.values()} == {0}
        finally:
            released.touch()
        wait_until(lambda _: committed_time(job) == (START + 3 * HOUR) * SECOND)
    assert written(job) == brute_force(CLOSED)
    assert {mark.offset for mark in job.input.plan().starts.values()} == {len(CLOSED) // 3}


@needs_live_metrics
def test_late_records_views_and_a_newer_run(portable, folder, broker, topic, send):
    views = {"all": {}, "north": {"where": "region = 'n'"}}
    fields = {"key": "client", "value": "bytes", "time": "time", "views": views}
    read = ReadKafka(broker.url(topic), window="1h", consumer_group=topic, with_rejects=True, **fields)
    stored = {view: places(folder / view)["sketches"] for view in views}
    job = Job(
        read=read,
        views={view: JobView(sketch=SketchWindows(), sketches=stored[view]) for view in views},
        beam_flags=portable,
    )

    def first_hour(view):
        return [one for one in read_sketches([stored[view].name]) if one.window.start == START * SECOND]

    send(ROWS[:1500])
    with pytest.raises(TakenOverError), running(job, execution.run_job) as wait_until:
        wait_until(lambda monitor: monitor.tally.read == 1500)
        for count in range(6, 31, 6):  # each in a later bundle
            send(ROWS[count - 6 : count])
            wait_until(lambda monitor, count=count: monitor.tally.late == count)
        send(ROWS[1500:2700])
        wait_until(
            lambda _: max(s.closed for s in read.input.plan().starts.values()) > (START + HOUR) * SECOND
        )
        claim(read.input.plan())
        wait_until(lambda _: False)
    for view in views:
        rows = [row for row in ROWS[:1200] + ROWS[:30] if view == "all" or row["region"] == "n"]
        assert sum(one.sketch.events for one in first_hour(view)) == len(rows)
        assert sum(one.sketch.total for one in first_hour(view)) == sum(row["bytes"] for row in rows)


def test_a_few_events_cost_few_bytes_however_large_their_window_is(portable, pool, folder, broker):
    topic = broker.topic()
    job = replace(topic_job(broker, topic, folder, beam_flags=portable), new_sketch=UniversalSketch)
    rows = [{"time": START, "client": f"c{n}", "region": "many", "bytes": 1 + n % 3} for n in range(63_000)]
    broker.produce(topic, rows[:60_000])
    costs = []
    with running(job) as wait_until:
        wait_until(lambda monitor: monitor.tally.read == 60_000)
        for end in range(60_500, 63_001, 500):
            broker.produce(topic, rows[end - 500 : end])
            wait_until(lambda monitor, end=end: monitor.tally.read == end)
            if end % 1500 == 0:
                used = pool.usage()
                costs.append(used.sent_bytes + used.state_bytes + used.state_read_bytes)
        broker.produce(topic, [ROWS[1300]] * 2)
        wait_until(lambda _: written(job) == pytest.approx(brute_force(rows)))
    assert costs[0] > 4_000_000, "it includes the first 60,000"
    assert 1500 * 10 < costs[1] < 1500 * 100


def test_a_job_may_take_longer_than_a_request_to_its_server(portable, folder):
    slow = as_statistic(lambda totals: time.sleep(0.3) or totals)
    job = replace(file_job(folder, beam_flags=(*portable, "--job_server_timeout=2")), statistics=(slow,))
    assert run_job(job) == Tally(len(ROWS), 1)


def test_a_job_that_is_only_submitted_goes_on(portable, folder):
    job = file_job(folder, beam_flags=(*portable, "--no_wait_until_finish"))
    assert run_job(job) is None
    while written(job) != brute_force(ROWS):
        time.sleep(0.1)


def test_a_worker_s_error_comes_back_as_it_was_raised(portable, folder):
    with pytest.raises(LimitError, match=r"raise `max_groups`$"):
        run_job(file_job(folder, beam_flags=portable, limits=Limits(max_groups=2)))


SCRIPT = """
import sys
import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from freqsketch.transforms import BuildSketch

POWER = 3

def cubed(totals):
    return totals ** POWER

with beam.Pipeline(options=PipelineOptions(sys.argv[1:], save_main_session=False)) as pipeline:
    words = pipeline | beam.Create(["Ant", "ant", "Bee"]) | beam.Map(lambda word: word.lower())
    found = words | BuildSketch.Globally() | beam.Map(lambda sketch: sketch.sample().estimate(cubed).value)
    assert_that(found, equal_to([2**3 + 1]))
"""


def test_a_script_s_own_functions_need_no_saved_main_session(portable, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py", *portable], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


@needs_live_metrics
def test_the_example_of_public_names_writes_commits_and_is_resumed_locally(portable, folder, broker):
    feed = Feed(broker, window_seconds=2, rate=200)
    with ExampleJob(broker, feed, folder, *portable) as on_prism, feed:
        on_prism.start()
        for _ in range(3):
            on_prism.await_final()
        with closing(broker.cluster.consumer(group_id="live-job")) as group:
            deadline = time.monotonic() + 120
            while not group.committed(TopicPartition(feed.topic, 0)):
                assert time.monotonic() < deadline
                on_prism.await_final()
        cancel_jobs(portable)
    with ExampleJob(broker, feed, folder) as local:
        verdict = local.verdict()
    assert verdict.windows > 6
    assert (verdict.wrong, verdict.missing) == ([], [])


@pytest.mark.skipif(bool(ENDPOINT), reason="it kills a Prism of its own")
def test_no_event_is_lost_or_doubled_however_late_it_is(tmp_path, broker):
    verdict = run_faults(broker, tmp_path, [SIGKILL] * 3, kind=PrismJob, unruly=True)
    assert verdict.late > 100
    assert (verdict.wrong, verdict.missing, verdict.rejected) == ([], [], [])
