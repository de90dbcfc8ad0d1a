import contextlib
import signal
import subprocess
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from freqsketch.pipelines.rollups.following import follow_topics
from freqsketch.pipelines.rollups.merging import Merge, merge_once
from freqsketch.pipelines.rollups.view import Pace
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.storage.rollup import read_sketches
from freqsketch.transforms.io.storage.selection import Rollup
from tests.support.command import COMMAND
from tests.support.stored import MINUTE, part, write


def results(place):
    with contextlib.suppress(ArgumentError):  # not there yet
        return [(record.sketch.events, record.final) for record in read_sketches(place)]


def wait_for(read, expected):
    deadline = time.monotonic() + 60
    while (found := read()) != expected and time.monotonic() < deadline:
        time.sleep(0.1)
    assert found == expected


@contextlib.contextmanager
def following(merge, pace, group):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(follow_topics, merge, pace, group, stop)
        try:
            yield
        finally:
            stop.set()
            job.result()


def test_two_sites_become_one_view_across_a_kill(broker):
    eu, us, hours = (broker.url(broker.topic(partitions=2)) for _ in range(3))
    command = [*COMMAND, "merge", eu, us, "--follow", "--window", "1h", "--every", "0", "--sketches", hours]
    command += ["--consumer-group", uuid.uuid4().hex]
    write(eu, [part(minute, "ab", source="eu") for minute in range(70)])
    write(us, [part(minute, "b", source="us") for minute in range(50)])
    with subprocess.Popen(command) as job:
        try:
            wait_for(lambda: results(hours), [(170, False), (20, False)])
        finally:
            job.kill()
    write(us, [part(minute, "b", source="us") for minute in range(40, 65)])
    with subprocess.Popen(command) as job:
        try:
            wait_for(lambda: results(hours), [(180, True), (25, False)])
            write(eu, [part(70, "abc", source="eu")])
        finally:
            job.send_signal(signal.SIGTERM)
    assert job.returncode == 0
    assert results(hours) == [(180, True), (28, False)]
    assert next(read_sketches(hours)).sketch.sample().estimate("moment:2").value == 60**2 + 120**2


def test_a_restart_reads_only_open_windows_and_a_late_record_can_be_added(broker, tmp_path, caplog):
    name, out, group = broker.topic(), tmp_path / "out.avro", uuid.uuid4().hex
    merge = Merge((broker.url(name),), Destination.parse(str(out)), Rollup(2 * MINUTE))
    broker.produce(name, ["junk"])
    write(broker.url(name), [part(minute, "a") for minute in range(4)])
    with following(merge, Pace(0, 0), group):
        wait_for(lambda: results(out), [(2, True), (2, True)])
        write(broker.url(name), [part(4, "a")])
    assert "offset 0: it is not an Avro file" in caplog.text
    caplog.clear()
    write(broker.url(name), [part(5, "ab")])
    with following(merge, Pace(0, 0), group):
        wait_for(lambda: results(out), [(2, True), (2, True), (3, True)])
        assert not caplog.text
        write(broker.url(name), [part(0, "late", source="b")])
    assert "left out: 1, the first for 2026-01-31T00:00:00Z" in caplog.text
    assert results(out) == [(2, True), (2, True), (3, True)]
    merge_once(merge)
    assert results(out) == [(6, True), (2, True), (3, True)]
    other = Merge(merge.locations, merge.destination, Rollup(4 * MINUTE))
    with pytest.raises(ArgumentError, match="other settings"):
        follow_topics(other, Pace(0, 0), group, threading.Event())
