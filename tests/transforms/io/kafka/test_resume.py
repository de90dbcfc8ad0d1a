"""Consumer groups and start positions on Apache Kafka."""

import threading

import apache_beam as beam
import psutil
import pytest

from freqsketch import transforms as fs
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka import commits
from freqsketch.transforms.io.kafka.checkpoint import Checkpoint
from freqsketch.transforms.io.kafka.commits import Cutoff, PendingCommit, commit
from freqsketch.transforms.model.errors import SourceError
from freqsketch.transforms.model.events import Tally
from freqsketch.transforms.model.windows import Windows

from .reading import SECOND, at, input_of, live, new_group, send, to_end


def test_a_run_killed_in_mid_window_replays_that_window_alone(broker):
    topic, group = broker.topic(partitions=2), new_group()
    send(broker, topic, [10, 61, 58, 70, 20], partition=0)
    send(broker, topic, [11, 71], partition=1)
    with live(broker, topic, consumer_group=group) as first:
        assert first.until_past(60).until_read(7).commit().counts == {0: 3, 60: 3}
    send(broker, topic, [30, 80], partition=1)
    second = to_end(broker, topic, consumer_group=group)
    assert second.counts == {60: 4}
    assert second.reader.tally == Tally(sketched=4, late=2)
    assert second.plan.resumed and second.plan.sources == first.plan.sources


def test_a_commit_cut_short_brings_no_written_window_back(broker):
    topic, group = broker.topic(partitions=2), new_group()
    send(broker, topic, [10, 11, 70, 71], partition=[0, 1, 0, 1])
    first = to_end(broker, topic, consumer_group=group)
    last = first.of(PendingCommit)[-1]
    commit(first.plan, [PendingCommit(last.time, dict([min(last.checkpoints.items())]))])
    assert to_end(broker, topic, consumer_group=group).counts == {60: 2}


def test_a_partition_whose_commit_is_older_loses_nothing_of_open_sliding_windows(broker):
    topic = broker.topic(partitions=2)
    settings = {"consumer_group": new_group(), "windows": Windows(60 * SECOND, 30 * SECOND)}
    send(broker, topic, [1, 2], partition=[0, 1])
    to_end(broker, topic, **settings).commit()
    send(broker, topic, [40, 70, 71], partition=[1, 0, 1])
    later = to_end(broker, topic, **settings)
    last = later.of(PendingCommit)[-1]
    commit(later.plan, [PendingCommit(last.time, dict([min(last.checkpoints.items())]))])
    resumed = to_end(broker, topic, **settings)
    assert resumed.counts == {30: 3, 60: 2} and not resumed.rejects


def test_a_stop_ends_with_its_progress_and_a_cutoff(broker):
    topic = broker.topic()
    send(broker, topic, [10, 70])
    with live(broker, topic, consumer_group=new_group()) as reading:
        reading.until_read(2).reader.stop()
        reading.poll()
    pending, cutoff = reading.items[-2:]
    assert reading.reader.finished and cutoff == Cutoff(reading.reader.watermark)
    assert pending.time == at(60) and [mark.offset for mark in pending.checkpoints.values()] == [1]


@pytest.fixture(scope="module")
def used_group(broker):
    topic, group = broker.topic(), new_group()
    send(broker, topic, [10, 70])
    to_end(broker, topic, consumer_group=group).commit()
    return topic, group


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"windows": Windows(30 * SECOND)}, "`window` 1m, and now it is 30s"),
        ({"windows": Windows(60 * SECOND, 30 * SECOND)}, "`slide` unset, and now it is 30s"),
        ({"lateness": SECOND}, "`lateness` 5s, and now it is 1s"),
        ({"fields": Fields(("key",), by="key")}, "`by` unset, and now it is key"),
    ],
)
def test_settings_that_contradict_the_earlier_run_are_refused(broker, used_group, change, message):
    topic, group = used_group
    with pytest.raises(ArgumentError, match=message):
        input_of(broker, topic, consumer_group=group, **change).plan()


def test_start_positions(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, [1, 2, 3, 4], partition=[1, 0, 0, 0])
    assert to_end(broker, topic, start=at(3)).keys == ["3", "4"]
    assert to_end(broker, topic, start=at(3) + 1).keys == ["4"]
    assert to_end(broker, topic, start=at(9)).keys == to_end(broker, topic, start="latest").keys == []


def test_a_run_from_the_latest_offset_that_dies_at_once_keeps_its_place(broker):
    topic, group = broker.topic(), new_group()
    send(broker, topic, [1])
    with live(broker, topic, consumer_group=group, start="latest"):
        send(broker, topic, [2])
    assert to_end(broker, topic, consumer_group=group, start="latest").keys == ["2"]


def test_runs_without_a_window_read_on_from_each_other_under_sources_that_add_up(broker):
    topic, group, runs = broker.topic(), new_group(), []
    for seconds in ([1, 2], [3]):
        send(broker, topic, seconds)
        runs.append(to_end(broker, topic, consumer_group=group, windows=None).commit())
    assert [run.keys for run in runs] == [["1", "2"], ["3"]] and not runs[0].of(Cutoff)
    assert runs[0].plan.sources != runs[1].plan.sources


def test_a_group_that_other_consumers_have_joined_is_refused(broker):
    topic, group = broker.topic(), new_group()
    send(broker, topic, [1])
    with broker.cluster.consumer(group_id=group, auto_offset_reset="earliest") as member:
        member.subscribe([topic])
        assert member.poll(30_000)
        with pytest.raises(SourceError, match="a group of its own"):
            to_end(broker, topic, consumer_group=group).commit()


def test_a_commit_that_was_held_up_past_a_takeover_does_not_keep_the_group(broker, monkeypatch):
    topic, group, check, newer = broker.topic(), new_group(), commits._owner, []
    send(broker, topic, [10, 70])
    older = to_end(broker, topic, consumer_group=group)

    def check_and_freeze(plan, consumer):
        owner = check(plan, consumer)
        if plan is older.plan and not newer:
            newer.append(live(broker, topic, consumer_group=group))
        return owner

    monkeypatch.setattr(commits, "_owner", check_and_freeze)
    with pytest.raises(commits.TakenOverError):
        older.commit()
    with newer[0] as reading:
        assert commits.require_ownership(reading.plan) == reading.plan.owner


def test_a_sparse_late_partition_resumes_within_the_test_broker_s_1024_bytes(broker):
    topic = broker.topic()
    settings = {"consumer_group": new_group(), "windows": Windows(60 * SECOND, SECOND), "lateness": 0}
    send(broker, topic, [1] * 65)
    plan = input_of(broker, topic, **settings).plan()
    [partition], floors = plan.starts, tuple((offset, at(offset + 2)) for offset in range(65))
    mark = Checkpoint(0, read=65, closed=at(10), floors=floors)
    commit(plan, [PendingCommit(mark.closed, {partition: mark})])
    resumed = to_end(broker, topic, **settings)
    assert resumed.plan.starts == {partition: mark}
    assert resumed.counts == {
        start: sum(at(start + 60) > time for _, time in floors) for start in range(-49, 2)
    }


def test_a_broker_without_room_for_the_state_is_named(broker, monkeypatch):
    send(broker, topic := broker.topic(), [1])
    monkeypatch.setattr(commits, "encode", lambda *_: "x" * 5000)
    with pytest.raises(SourceError, match=r"raise its offset\.metadata\.max\.bytes to 1024"):
        to_end(broker, topic, consumer_group=new_group())


@pytest.mark.parametrize("caller", ["command", "two passes", "library"])
def test_a_job_leaves_no_thread_and_no_socket(broker, run_cli, tmp_path, caller):
    def held():
        port = int(broker.bootstrap.rpartition(":")[2])
        sockets = {one.laddr for one in psutil.Process().net_connections() if one.raddr[1:] == (port,)}
        return sockets | set(threading.enumerate())

    send(broker, topic := broker.topic(), [1, 2, 70])
    before, url, group = held(), broker.url(topic), new_group()
    if caller == "library":
        with beam.Pipeline(fs.LiveRunner()) as pipeline:
            read = fs.ReadKafka(url, key="key", until_end=True, consumer_group=group)
            _ = pipeline | read | fs.SketchWindows() | fs.WriteSketches(f"{tmp_path}/") | fs.CommitOffsets()
    else:
        flags = ["--consumer-group", group] if caller == "command" else ["--sketch=ppswor"]
        ran = run_cli(
            "run", url, "--key=key", "--window=1m", "--until-end", "--sketches", f"{url}-out", *flags
        )
        assert ran.status == 0, ran.err
    assert held() <= before
