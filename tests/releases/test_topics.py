"""The topics that a release wrote still open, and the consumer groups that it left are resumed."""

import io
import json
import re
import subprocess
from pathlib import Path

import fastavro
import pytest
from confluent_kafka import TopicPartition

from freqsketch.transforms import read_sketches
from tests.support.broker import require_java
from tests.support.command import COMMAND

from . import setting
from .events import CUT, MINUTE, PARTITIONS, fates, micros, on_time, windowed
from .reading import (
    AMENDED,
    assert_every_row_counts_once,
    assert_same_records,
    by_cell,
    files_in,
    kinds_among,
    queried,
    records_in,
    true,
)


@pytest.fixture(scope="module")
def groups(release):
    return json.loads((release / "groups.json").read_text())


@pytest.fixture(scope="module")
def broker(release, tmp_path_factory):
    """A broker with the recorded cluster's id and the release's messages."""
    require_java()
    with setting.new_broker(tmp_path_factory.mktemp("kafka")) as running:
        for path in (release / "topics").iterdir():
            setting.send_messages(running, running.topic(path.stem), setting.load_messages(path))
        yield running


@pytest.fixture
def run(broker, commands, run_cli):
    def invoke(name, group, *flags):
        words = setting.words(commands["groups"][name], broker)
        outcome = run_cli(*words, "--consumer-group", group, *setting.DROP_LATE, *flags)
        assert outcome.status == 0, outcome.err
        return outcome

    return invoke


@pytest.fixture(scope="module")
def send_until(broker, rows):
    """Fills the topic of requests up to a row. It cannot be emptied, so the tests go in order of that row."""
    broker.topic("requests", PARTITIONS)
    sent = [0]

    def send(end):
        assert sent[-1] <= end
        setting.send_rows(broker, rows, sent[-1], end)
        sent.append(end)

    return send


def latest(messages):
    """The record that compaction keeps for each key."""
    return {
        key: next(fastavro.reader(io.BytesIO(value))) if value.startswith(b"Obj") else json.loads(value)
        for key, value in sorted(dict(messages).items())
    }


def test_a_topic_of_sketches(broker, rows, run_cli):
    cells = windowed(on_time(rows[:CUT]), 1, by="region")
    assert queried(run_cli, broker.url("parts"), "--each") == true(cells)


def test_a_topic_with_amendments_and_retractions(broker, rows, amending, run_cli):
    assert len(kinds_among(latest(broker.messages("amended")).values())) == 4
    assert_every_row_counts_once(run_cli, "amended-topic", broker.url("amended"), rows[:CUT])


def test_a_new_run_writes_the_same_files(release, run, send_until):
    send_until(CUT)
    with setting.working_folder(release):
        run("to-folders", "new-to-folders")
        for content in ("sketches", "estimates", "rejects"):
            today, released = files_in(Path("live", content)), files_in(release / "live" / content)
            assert today.keys() == released.keys()
            for name, records in released.items():
                assert_same_records(today[name], records, name)


def test_a_new_run_writes_the_same_messages(release, broker, run, send_until):
    send_until(CUT)
    contents = ("sketches", "estimates", "rejects")
    run("to-topics", "new-to-topics", *(f"--{name}={broker.url(f'new-{name}')}" for name in contents))
    for name in contents:
        today = latest(broker.messages(f"new-{name}"))
        released = latest(setting.load_messages(release / f"topics/{name}.jsonl"))
        assert today.keys() == released.keys()
        assert_same_records(list(today.values()), list(released.values()), name)


def written(broker, group):
    """The place of a group's sketches, and its estimate and reject records."""
    if group == "to-topics":
        estimates, rejects = (
            list(latest(broker.messages(name)).values()) for name in ("estimates", "rejects")
        )
        return broker.url("sketches"), estimates, rejects
    if group == "to-files":
        return "live/log.avro", records_in(Path("live/log.csv")), records_in(Path("live/log.jsonl"))
    estimates, rejects = (
        [record for records in files_in(Path("live", name)).values() for record in records]
        for name in ("estimates", "rejects")
    )
    return "live/sketches", estimates, rejects


@pytest.mark.parametrize("group", ["to-folders", "to-files", "to-topics"])
def test_a_run_resumes_in_mid_window(release, broker, rows, groups, run, run_cli, send_until, group):
    send_until(len(rows))
    setting.restore_commits(broker, group, groups[group])
    with setting.working_folder(release, "live"):
        outcome = run(group, group)
        sketches, estimates, rejects = written(broker, group)
        answered, stored = queried(run_cli, sketches, "--each"), list(read_sketches(sketches))

    open_since = micros(rows[CUT]["time"]) // MINUTE * MINUTE
    sketched_again = [row for row in on_time(rows) if micros(row["time"]) >= open_since]
    assert int(re.search(r"sketched (\d+)", outcome.err)[1]) == len(sketched_again)
    assert answered == by_cell(estimates) == true(windowed(on_time(rows), 1, by="region"))

    left_out = [
        (number % PARTITIONS, number // PARTITIONS, fate == "late")
        for number, fate in enumerate(fates(rows))
        if fate != "sketched"
    ]
    assert sorted((one["partition"], one["position"], one["late"]) for one in rejects) == sorted(left_out)
    assert (sum(one.rejected for one in stored), sum(one.late for one in stored)) == (3, 4)


@pytest.mark.parametrize("group", AMENDED)
def test_an_amending_run_resumes_in_mid_window(
    release, broker, rows, groups, amending, run_cli, send_until, group
):
    send_until(len(rows))
    setting.restore_commits(broker, group, groups[group])
    assert all(0 < offset < CUT // PARTITIONS for _, _, offset, _ in groups[group])
    with setting.working_folder(release, "amended"):
        outcome = run_cli(*setting.words(amending[group], broker), "--consumer-group", group)
        assert outcome.status == 0, outcome.err
        unread = len(rows) - sum(offset for _, _, offset, _ in groups[group])
        assert int(re.search(r"read (\d+) =", outcome.err)[1]) <= unread
        assert_every_row_counts_once(run_cli, group, *setting.words(AMENDED[group][0], broker), rows)


def test_a_following_merge_resumes(release, broker, rows, groups, commands, run, run_cli, send_until):
    """The parts before its offset are deleted, so a merge that started over would lose their window."""
    send_until(len(rows))
    setting.restore_commits(broker, "follow", groups["follow"])
    [[topic, partition, offset, _]] = groups["follow"]
    assert offset > 0
    for deletion in broker.admin.delete_records([TopicPartition(topic, partition, offset)]).values():
        deletion.result(60)
    setting.restore_commits(broker, "to-parts", groups["to-folders"])
    expected = true(windowed(on_time(rows), 2, by="region"))
    with setting.working_folder(release, "live"):
        run("to-folders", "to-parts", "--sketches", broker.url(topic))
        [end] = broker.ends(topic)
        with subprocess.Popen([*COMMAND, *setting.words(commands["follow"], broker)]) as job:
            try:
                setting.wait_until(lambda: setting.seen_by(broker, "follow", topic) == end, job)
            finally:
                job.terminate()
        assert job.returncode == 0
        assert queried(run_cli, "live/pairs", "--each") == expected
