"""Whole jobs on a real broker, against a loop over the messages."""

import json
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.sketches.statistics import Total
from freqsketch.transforms import Monitor
from freqsketch.transforms.beam.sinks import commit, results
from freqsketch.transforms.beam.windows import reread
from freqsketch.transforms.beam.windows.local import OpenSketches
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka.client.connection import Cluster
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.batches import Limits
from freqsketch.transforms.model.clock import SECOND
from freqsketch.transforms.model.errors import LimitError, SinkError
from freqsketch.transforms.model.events import Tally
from freqsketch.transforms.model.windows import Windows
from freqsketch.transforms.runners import live
from freqsketch.transforms.runners.live_state import StepState
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.beam import KINDS, frequencies
from tests.support.jobs import Job, run_job
from tests.support.windows import containing

START, HOUR = 1_699_999_200, 3600
_random = np.random.default_rng(6)
# Windows are hours long, so that no wait in a test can close one.
ROWS = [
    {"time": START + 30 * n, "client": f"c{_random.integers(30)}", "region": "ns"[n % 2], "bytes": n % 5 + 1}
    for n in range(540)
]
FIXED, SLIDING = Windows(HOUR * SECOND), Windows(2 * HOUR * SECOND, HOUR * SECOND)
CLOSED_BY = (START + 4 * HOUR) * SECOND


@pytest.fixture
def topic(broker):
    return broker.topic(partitions=3)


@pytest.fixture
def send(broker, topic):
    return lambda rows: broker.produce(topic, rows, partition=[n % 3 for n in range(len(rows))])


@pytest.fixture
def make_job(broker, topic, tmp_path):
    def make(windows=FIXED, until_end=True, group=None, kind="universal", **settings):
        fields = Fields(("client",), "bytes", "time", "region")
        return Job(
            input=KafkaInput(
                Cluster(broker.bootstrap),
                (topic,),
                fields,
                windows=windows,
                until_end=until_end,
                consumer_group=group,
                late="drop",
            ),
            new_sketch=KINDS[kind],
            windows=windows,
            statistics=(Total(),),
            estimates=Destination.parse(str(tmp_path / "estimates.jsonl")),
            sketches=Destination.parse(f"{tmp_path}/sketches/"),
            rejects=Destination.parse(str(tmp_path / "rejects.jsonl")),
            **settings,
        )

    return make


def expected(rows, windows):
    cells = defaultdict(Counter)
    for row in rows:
        for window in containing(windows, row["time"] * SECOND) if windows else [None]:
            cells[window, row["region"]][row["client"]] += row["bytes"]
    return cells


def records(job):
    return list(read_sketches([job.sketches.name]))


def stored(job):
    return {(r.window, r.group): frequencies(r.sketch) for r in records(job) if r.sketch.events}


def lines(destination):
    path = Path(destination.name)
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


@contextmanager
def running(job):
    """Gives a function that waits until its argument is true, and stops the job cleanly afterwards."""
    monitor = Monitor()

    def wait_until(condition):
        deadline = time.monotonic() + 90
        while not condition(monitor):
            assert not result.done(), result.result()
            assert time.monotonic() < deadline
            time.sleep(0.02)

    with ThreadPoolExecutor() as pool:
        result = pool.submit(run_job, job, monitor)
        try:
            yield wait_until
        finally:
            monitor.request_stop()
        result.result()


@pytest.mark.usefixtures("either_graph")
@pytest.mark.parametrize(
    ("kind", "windows"), [("universal", FIXED), ("universal", None), ("advice", SLIDING), ("ppswor", SLIDING)]
)
def test_until_the_end(make_job, send, kind, windows):
    late = [ROWS[0]] if windows else []
    send([*ROWS[:300], "{broken", *late, *ROWS[300:]])
    job = make_job(windows, kind=kind)
    assert run_job(job) == Tally(540, 1, len(late))
    assert stored(job) == expected(ROWS, windows)
    assert all(r.final == (r.window is None or r.window.end <= CLOSED_BY) for r in records(job))
    assert (sum(r.rejected for r in records(job)), sum(r.late for r in records(job))) == (1, len(late))
    assert len(lines(job.estimates)) == len(expected(ROWS, windows))
    assert len(lines(job.rejects)) == 1 + len(late)


@pytest.mark.usefixtures("either_graph")
def test_beams_type_check_accepts_the_side_outputs(make_job, send):
    send([*ROWS, "{broken"])
    job = make_job(kind="ppswor", beam_flags=("--runtime_type_check",))
    assert run_job(job) == Tally(540, 1)
    assert stored(job) == expected(ROWS, FIXED)


@pytest.mark.parametrize(("kind", "windows"), [("priority", None), ("lp", FIXED), ("concave", FIXED)])
def test_a_second_pass_reads_each_window_once_for_all_groups(make_job, send, kind, windows, monkeypatch):
    reads, original = Counter(), reread.reread
    monkeypatch.setattr(reread, "reread", lambda *a: reads.update([a[1]]) or original(*a))
    send(ROWS)
    job = make_job(windows, kind=kind)
    run_job(job)
    assert stored(job) == expected(ROWS, windows)
    assert reads == Counter({window for window, _ in expected(ROWS, windows)})


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_a_live_job_writes_as_it_goes_stops_cleanly_and_resumes(make_job, send, topic, kind):
    job = make_job(until_end=False, group=topic, kind=kind)
    with running(job) as wait_until:
        send(ROWS[:300])
        wait_until(lambda monitor: monitor.tally.read == 300 and len(lines(job.estimates)) == 4)
    assert [line["final"] for line in lines(job.estimates)] == [True] * 4 + [False] * 2
    assert stored(job) == expected(ROWS[:300], FIXED)
    send(ROWS[300:])
    assert run_job(make_job(group=topic, kind=kind)).sketched == 300  # the open window is read again
    assert stored(job) == expected(ROWS, FIXED)
    assert sum(line["final"] for line in lines(job.estimates)) == 8


def test_interim_results_grow_to_the_final_one(make_job, send):
    job = make_job(until_end=False, every=600 * SECOND)

    def north():
        return [(line["events"], line["final"]) for line in lines(job.estimates) if line["group"] == "n"]

    with running(job) as wait_until:
        for count, rows in enumerate((ROWS[:30], ROWS[30:60], ROWS[60:126]), 1):
            send(rows)
            wait_until(lambda _, count=count: len(north()) >= count and (count < 3 or north()[-1][1]))
    *interim, final, still_open = north()
    assert (final, still_open) == ((60, True), (3, False))
    assert len(interim) >= 2
    assert interim == sorted(interim)
    assert not any(final for _, final in interim)
    assert 0 < interim[0][0] <= 15


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_offsets_are_committed_only_after_their_windows_and_rejects(make_job, send, topic, kind, monkeypatch):
    job, seen = make_job(until_end=False, group=topic, kind=kind), []

    def check(plan, pending_commits):
        written = {cell for cell in expected(ROWS, FIXED) if cell[0].end <= pending_commits[-1].time}
        assert not written or written <= set(stored(job))
        assert len(lines(job.estimates)) >= len(written)
        assert len(lines(job.rejects)) >= len(written) // 2
        seen.append(len(written))

    monkeypatch.setattr(commit, "commit", check)
    with running(job) as wait_until:
        for hour in range(3):
            send([*ROWS[120 * hour : 120 * hour + 60], "{broken", *ROWS[120 * hour + 60 : 120 * hour + 120]])
            wait_until(lambda _, hour=hour: not hour or 2 * hour in seen)
    assert seen[-1] == 4


@pytest.mark.parametrize("content", ["estimates", "sketches", "rejects"])
def test_nothing_is_committed_past_a_failed_write(make_job, send, topic, content, monkeypatch):
    original = results._Sink.write

    def fail(sink, *arguments):
        if sink.content == content:
            raise SinkError("the disk is full")
        return original(sink, *arguments)

    send([ROWS[0], "{broken", *ROWS[1:]])
    job = make_job(group=topic)
    with monkeypatch.context() as patch, pytest.raises(SinkError, match=r"^the disk is full$"):
        patch.setattr(results._Sink, "write", fail)
        run_job(job)
    assert run_job(job) == Tally(540, 1)
    assert stored(job) == expected(ROWS, FIXED)


def test_closed_windows_leave_no_state(make_job, send, monkeypatch):
    memories = []
    monkeypatch.setattr(live, "StepState", lambda: memories.append(StepState()) or memories[-1])
    send(ROWS)
    job = make_job(until_end=False, every=600 * SECOND)
    with running(job) as wait_until:
        wait_until(lambda _: sum(line["final"] for line in lines(job.estimates)) == 8)
        cells = [value for memory in memories for value in list(memory.cells.values())]
        [sketches] = (value for value in cells if isinstance(value, OpenSketches))
        assert {window.start for window in (*sketches._own, *sketches._waiting)} == {CLOSED_BY}
        assert sketches.open.count == 2


@pytest.mark.parametrize("name", ["max_groups", "max_open_windows"])
def test_limits(make_job, send, name):
    send(ROWS)
    with pytest.raises(LimitError, match=f"raise `{name}`$"):
        run_job(make_job(limits=Limits(**{name: 1})))


def test_windows_that_open_and_close_within_one_poll_are_not_held_to_the_limit(make_job, send):
    send(ROWS)
    assert run_job(make_job(limits=Limits(max_open_windows=4))) == Tally(540)


def test_two_passes_have_no_interim_results(make_job):
    with pytest.raises(ArgumentError, match="`every` cannot be used with the lp sketch"):
        run_job(make_job(kind="lp", every=SECOND))


def test_runs_without_windows_add_up_even_under_one_name(make_job, send, topic):
    job = make_job(None, group=topic, source="site")
    for rows in (ROWS[:100], ROWS[100:]):
        send(rows)
        assert run_job(job) == Tally(len(rows))
    assert sum(record.sketch.events for record in records(job)) == len(ROWS)
