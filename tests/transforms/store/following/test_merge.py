import contextlib
import random
import signal
import subprocess
import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import TopicPartition

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.sinks.encodings import StoredSketches
from freqsketch.transforms.io.storage.record import to_row
from freqsketch.transforms.store.following.history import History
from freqsketch.transforms.store.following.merge import follow_topics
from freqsketch.transforms.store.following.rolling import Pace
from freqsketch.transforms.store.merge_settings import Merge
from freqsketch.transforms.store.rollup import read_sketches
from freqsketch.transforms.store.selection import Rollup
from tests.support.command import COMMAND
from tests.support.stored import MIDNIGHT, MINUTE, amendment, delete, part, write


def warnings(caplog):
    """The merge's own. The Kafka client has others on a busy machine, and so do the tests' readings."""
    ours = (record.message for record in caplog.records if record.name.startswith("freqsketch."))
    return [message for message in ours if message != "there are no stored sketches"]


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


def test_two_sites_become_one_roll_up_across_a_kill(broker):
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


def test_a_restart_reads_only_open_windows_and_a_late_record_is_added(broker, tmp_path, caplog):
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
        assert not warnings(caplog)
        write(broker.url(name), [part(0, "late", source="b")])
    assert not warnings(caplog)
    assert results(out) == [(6, True), (2, True), (3, True)]
    other = Merge(merge.locations, merge.destination, Rollup(4 * MINUTE))
    with pytest.raises(ArgumentError, match="other settings"):
        follow_topics(other, Pace(0, 0), group, threading.Event())


def frequencies(place):
    with contextlib.suppress(ArgumentError):
        return {
            ((r.window.start - MIDNIGHT) // MINUTE, r.group, key): estimate.value
            for r in read_sketches(place)
            for key, estimate in r.sketch.sample().top(64)
        }


@pytest.mark.parametrize("kind", ["topic", "folder", "file"])
def test_amendments_and_retractions_count_once_through_restarts(broker, tmp_path, caplog, kind):
    source, group, rng = broker.url(broker.topic(partitions=2)), uuid.uuid4().hex, random.Random(kind)
    out = (
        broker.url(broker.topic()) if kind == "topic" else tmp_path / {"file": "o.avro", "folder": "o"}[kind]
    )
    merge, standing = Merge((source,), Destination.parse(str(out)), Rollup(2 * MINUTE)), {}

    def send(changes):
        standing.update(changes)
        sketches = [
            part(minute, keys, group=name) if serial is None else amendment(minute, keys, serial, group=name)
            for (minute, name, serial), keys in changes.items()
        ]
        write(source, sketches)

    def send_some():
        retracted = dict.fromkeys(rng.sample(list(standing), 3), "")
        places = [(rng.randrange(-4, 10), rng.choice("xy"), rng.getrandbits(40)) for _ in range(3)]
        send(retracted | {place: rng.choices("abcdef", k=rng.randint(1, 3)) for place in places})

    def truth():
        return Counter((at // 2 * 2, name, key) for (at, name, _), keys in standing.items() for key in keys)

    send({(minute, "x", None): "ab" for minute in range(10)})
    for _ in range(2):
        with following(merge, Pace(0, 0), group):
            for _ in range(2):
                wait_for(lambda: frequencies(out), truth())
                send_some()
            for serial, keys in enumerate(["p", "q"]):  # as many events as before, but others
                send({(0, "z", serial - 1): "", (0, "z", serial): keys})
                wait_for(lambda: frequencies(out), truth())
            send({(0, "z", 1): ""})
        send_some()
    assert {(record.sources, record.final) for record in read_sketches(out)} == {(("a",), True)}
    assert not warnings(caplog)


def test_a_kill_before_a_rebuild_loses_nothing(broker, tmp_path):
    source, out = broker.url(broker.topic()), tmp_path / "out"
    command = [*COMMAND, "merge", source, "--follow", "--lateness", "0", "--every", "1h", "--sketches", out]
    command += ["--consumer-group", uuid.uuid4().hex]
    write(source, [part(0, "a"), part(1, "a")])
    with subprocess.Popen(command) as job:
        try:
            # The first rebuild is at once. The second would wait for an hour.
            for sketches, events in [
                ([], [1, 1]),
                ([amendment(0, "bb")], [3, 1]),
                ([amendment(1, "c"), part(2, "a")], [3, 1, 1]),
                ([amendment(0, "d", 1)], [4, 1, 1]),
            ]:
                write(source, sketches)
                wait_for(lambda: results(out), [(count, True) for count in events])
        finally:
            job.kill()
    with subprocess.Popen(command) as job:
        try:
            wait_for(lambda: results(out), [(4, True), (2, True), (1, True)])
        finally:
            job.kill()


def send_at(broker, topic, minute, sketch):
    message = StoredSketches().encode([to_row(sketch)])
    broker.produce(topic, [message], times=[(MIDNIGHT + minute * MINUTE) // 1000])


@pytest.mark.parametrize("resumes", [True, False])
def test_retention_never_makes_a_result_smaller(broker, tmp_path, caplog, resumes):
    name, out, group = broker.topic(), tmp_path / "out", uuid.uuid4().hex if resumes else None
    merge = Merge((broker.url(name),), Destination.parse(str(out)))
    for minute in (0, 10, 600):
        send_at(broker, name, minute + 1, part(minute, "abc"))
    with following(merge, Pace(0, 0), group):
        wait_for(lambda: results(out), [(3, True)] * 3)
    for deletion in broker.admin.delete_records([TopicPartition(name, 0, 1)]).values():
        deletion.result(30)
    write(broker.url(name), [amendment(0, "d"), amendment(600, "d")])
    with following(merge, Pace(0, 0), group):
        wait_for(lambda: results(out), [(3, True), (3, True), (4, True)])
        write(broker.url(name), [amendment(0, "defgh", 1)])
    assert results(out) == [(3, True), (3, True), (4, True)]
    assert caplog.text.count("stay as they are: 1, the first") + caplog.text.count("may be left out") == 2


def test_a_rebuild_reads_from_its_window_on_unless_that_was_written_early(broker, tmp_path, monkeypatch):
    name, out, group = broker.topic(), tmp_path / "out", uuid.uuid4().hex
    merge, offsets, read = Merge((broker.url(name),), Destination.parse(str(out))), [], History.messages

    def noting(history, windows):
        for tail, message in read(history, windows):
            offsets.append(message.offset)
            yield tail, message

    monkeypatch.setattr(History, "messages", noting)
    for written, minute in [(0, 900), (1, 0), (601, 600)]:
        send_at(broker, name, written, part(minute, "a"))
    with following(merge, Pace(0, 0), group):
        wait_for(lambda: results(out), [(1, True)] * 3)
    with following(merge, Pace(0, 0), group):
        for serial in range(3):
            write(broker.url(name), [amendment(600, "b", serial)])
            wait_for(lambda: results(out), [(1, True), (2 + serial, True), (1, True)])
        assert offsets == [2, 3]
        write(broker.url(name), [amendment(900, "b")])
        wait_for(lambda: results(out), [(1, True), (4, True), (2, True)])


@pytest.mark.parametrize("lateness", [0, 60 * MINUTE])
def test_a_tombstone_takes_its_record_out_of_the_result(broker, lateness):
    topic, out = broker.topic(), broker.url(broker.topic())
    merge = Merge((broker.url(topic),), Destination.parse(out), Rollup(2 * MINUTE))
    first, second, third = part(0, "aaa"), part(1, "bb"), part(3, "c")
    write(broker.url(topic), [first, second, third, part(5, "dddd")])
    with following(merge, Pace(0, lateness), uuid.uuid4().hex):
        wait_for(lambda: results(out), [(5, True), (1, True), (4, True)])
        delete(broker, topic, second, third, part(1, "a", length=2))
        wait_for(lambda: results(out), [(3, True), (4, True)])
