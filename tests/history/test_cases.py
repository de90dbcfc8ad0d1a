"""Ordinary operations that must neither lose nor double what is stored, through the command line."""

import gzip
import json
import subprocess
import time
import uuid
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest

from tests.history import consumer, kafka_admin
from tests.history.effects import EFFECTS, KilledError, before_each
from tests.support.command import COMMAND

NINE = int(datetime(2026, 1, 31, 9, tzinfo=UTC).timestamp())
MINUTE, HOUR = 60, 3600
QUESTION = ("--key", "client", "--time", "time")
MINUTES = ("--window", "1m")

everywhere = pytest.mark.parametrize("store", ["folder", "file", "topic"], indirect=True)
in_shared_places = pytest.mark.parametrize("store", ["folder", "topic"], indirect=True)


def events(seconds, **fields):
    """One for each of these seconds from 09:00."""
    return [{"client": f"c{second % 7}", "time": NINE + second, "status": 200} | fields for second in seconds]


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


class Store:
    """A destination of sketches, as `query` and as a plain consumer read it."""

    def __init__(self, run_cli, place, broker=None):
        self.place, self._run_cli, self._broker = str(place), run_cli, broker

    def query(self, *flags):
        return self._run_cli("query", self.place, "--stat", "total", *flags)

    def standing(self):
        if self._broker:
            logs = consumer.logs_of_messages(self._broker.messages(self.place.rpartition("/")[2]))
        else:
            logs = consumer.logs_of_files(consumer.files_at(self.place))
        return consumer.standing(logs)

    def assert_total(self, total):
        queried = sum(record["value"] for record in self.query().records)
        consumed = sum(record.total for record in self.standing())
        assert {"query": queried, "plain consumer": consumed} == {"query": total, "plain consumer": total}


class Feed:
    """A topic of one partition, and runs on it into a store."""

    def __init__(self, broker, run_cli, store):
        self.topic, self._broker, self._run_cli, self._store = broker.topic(), broker, run_cli, store

    def produce(self, records):
        self._broker.produce(self.topic, records)

    def arguments(self, *flags, group="first", window=MINUTES):
        named = ("--consumer-group", self._name(group)) if group else ()
        source = self._broker.url(self.topic)
        return ["run", source, *QUESTION, *window, *named, "--sketches", self._store.place, *flags]

    def attempt(self, *flags, **settings):
        return self._run_cli(*self.arguments("--until-end", *flags, **settings))

    def run(self, *flags, **settings):
        return succeeded(self.attempt(*flags, **settings))

    def set_offset(self, offset):
        kafka_admin.set_offsets(self._broker, self.topic, self._name("first"), {0: offset})

    def committed(self, group="first"):
        return kafka_admin.committed(self._broker, self.topic, self._name(group)).get(0, 0)

    def drop(self, before):
        kafka_admin.drop_records(self._broker, self.topic, 0, before)

    def _name(self, group):
        return f"{group}-{self.topic}"


def succeeded(outcome):
    assert outcome.status == 0, outcome.err
    return outcome


@pytest.fixture
def store(request, run_cli, tmp_path, broker):
    kind = getattr(request, "param", "folder")
    if kind == "topic":
        return Store(run_cli, broker.url(f"sketches-{uuid.uuid4().hex[:12]}"), broker)
    return Store(run_cli, tmp_path / ("all.avro" if kind == "file" else "stored"))


@pytest.fixture
def feed(broker, run_cli, store):
    return Feed(broker, run_cli, store)


@pytest.fixture
def after_an_hour(feed, store):
    """An hour is stored. Two records of 09:05 have come since, and 199 from 10:00."""
    feed.produce(events(range(HOUR)))
    feed.run()
    feed.produce(events([5 * MINUTE, 5 * MINUTE + 1, *range(HOUR, HOUR + 199)]))


@everywhere
def test_moving_an_offset_past_one_record_keeps_the_stored_hour(feed, store, after_an_hour):
    feed.set_offset(HOUR + 1)
    feed.run()
    store.assert_total(3800)


@in_shared_places
def test_a_new_group_keeps_the_hour_that_retention_has_dropped(feed, store, after_an_hour):
    feed.drop(before=HOUR)
    feed.run(group="second")
    store.assert_total(3801)


@pytest.mark.parametrize(
    ("store", "flags"),
    [("folder", ("--lateness", "5s")), ("folder", ()), ("topic", ("--lateness", "5s"))],
    ids=["folder", "folder-bounded", "topic"],
    indirect=["store"],
)
def test_a_group_resumes_after_a_run_without_one_has_gone_further(feed, store, flags):
    feed.produce(events([*range(700), *[30] * 100]))
    feed.run()
    feed.produce(events([*range(700, 900), 30]))
    feed.run(*flags, group=None)
    store.assert_total(1001)
    feed.run()
    store.assert_total(1001)


@in_shared_places
def test_a_rerun_that_is_killed_after_a_commit_does_not_double_a_window_of_late_records(feed, store):
    def die_once_committed():
        if feed.committed():
            raise KilledError

    # The padding takes the late records beyond the first fetches, and so beyond the first commit.
    feed.produce(events(range(250), padding="x" * 50_000) + events([-10 * MINUTE] * 100))
    feed.run(group=None)
    with before_each(EFFECTS, die_once_committed):
        assert feed.attempt().status
    assert 0 < feed.committed() < 250
    feed.run()
    store.assert_total(350)


def test_two_live_jobs_in_one_folder_count_late_records_once(feed, store):
    def await_commits(offset):
        deadline = time.monotonic() + 240
        while min(map(feed.committed, jobs)) < offset:
            assert time.monotonic() < deadline and all(job.poll() is None for job in jobs.values())
            time.sleep(0.1)

    feed.produce(events(range(400)))
    with ExitStack() as stack:
        jobs = {}
        for group in ("first", "second"):
            command = [*COMMAND, *feed.arguments(group=group)]
            jobs[group] = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
            stack.callback(jobs[group].kill)
        await_commits(360)
        feed.produce(events([*[30] * 100, *range(400, 800)]))
        await_commits(880)
        for job in jobs.values():
            job.terminate()
        assert [job.wait(60) for job in jobs.values()] == [0, 0]
    store.assert_total(900)


@everywhere
def test_a_late_record_adds_to_the_sliding_windows_that_are_open(feed, store):
    sliding, seconds = ("--window", "5m", "--slide", "1m"), [*range(400), 4 * MINUTE + 30]
    feed.produce(events(seconds[:-1]))
    feed.run(window=sliding)
    feed.produce(events(seconds[-1:]))
    feed.run(window=sliding)

    answers = {
        one["window_start"][11:16]: (one["value"], one["final"]) for one in store.query("--each").records
    }
    assert [answers[start] for start in ("09:02", "09:03", "09:04")] == [
        (281, False),
        (221, False),
        (161, False),
    ]
    counts = Counter(second // MINUTE - back for second in seconds for back in range(5))
    assert [value for value, _ in answers.values()] == [counts[start] for start in sorted(counts)]
    consumed = Counter()
    for record in store.standing():
        consumed[(record.start // 10**6 - NINE) // MINUTE] += record.total
    assert consumed == counts


@in_shared_places
def test_a_job_of_hours_leaves_the_minutes_beside_it(feed, store):
    feed.produce(events(range(130 * MINUTE)))
    feed.run()
    feed.run(group="hours", window=("--window", "1h"))

    queried = Counter(record["value"] for record in store.query("--each").records)
    consumed = Counter((record.end - record.start) // 10**6 for record in store.standing())
    assert (queried[60], consumed[MINUTE]) == (130, 130)
    for length in (MINUTE, HOUR):
        assert sum(one.total for one in store.standing() if one.end - one.start == length * 10**6) == 7800
    whole = store.query()
    assert "overlap" in whole.err if whole.status else [one["value"] for one in whole.records] == [7800]


@everywhere
def test_a_replay_under_one_name_replaces_a_wrong_value(feed, store):
    feed.produce(events(range(600), requests=1, bytes=5))
    feed.run("--source", "site", "--value", "requests")
    store.assert_total(600)
    feed.set_offset(0)
    feed.run("--source", "site", "--value", "bytes")
    store.assert_total(3000)


class TestChangedSettings:
    FILTER = ("--where", "status = 200")

    @staticmethod
    def half_failed(seconds):
        return [event | {"status": 500 if event["time"] % 2 else 200} for event in events(seconds)]

    @pytest.fixture(autouse=True)
    def five_minutes(self, feed):
        """The last is still open, and the filter would drop none of its records."""
        feed.produce(self.half_failed(range(240)) + events(range(240, 300)))
        feed.run()

    @pytest.mark.parametrize("change", [FILTER, ("--lateness", "2m")], ids=["where", "lateness"])
    def test_the_refusal_names_the_flag_that_goes_on(self, feed, store, change):
        refusal = feed.attempt(*change)
        assert refusal.status and change[0] in refusal.err and "--change-settings" in refusal.err
        store.assert_total(300)

    @everywhere
    def test_a_group_goes_on_under_a_new_filter(self, feed, store):
        feed.produce(self.half_failed(range(300, 600)))
        feed.run(*self.FILTER, "--change-settings")
        store.assert_total(300 + 150)
        feed.produce(self.half_failed(range(600, 700)))
        feed.run(*self.FILTER)
        store.assert_total(300 + 200)

    def test_a_group_goes_on_under_a_longer_lateness_and_a_shorter(self, feed, store):
        feed.produce(events([200, 250, *range(300, 600), 30, 500]))
        feed.run("--lateness", "2m", "--change-settings")
        store.assert_total(604)
        feed.produce(events([510, *range(600, 700), 590]))
        feed.run("--lateness", "1s", "--change-settings")
        store.assert_total(706)

    @in_shared_places
    def test_a_new_group_under_another_filter_says_what_it_adds_to(self, feed, store):
        for outcome in (feed.run(*self.FILTER, group="second"), succeeded(store.query())):
            assert "same records" in outcome.err and "where" in outcome.err
        store.assert_total(300 + 180)


@pytest.mark.parametrize(
    ("store", "window"),
    [("folder", MINUTES), ("folder", ()), ("file", MINUTES), ("topic", MINUTES)],
    ids=["folder", "folder-without-windows", "file", "topic"],
    indirect=["store"],
)
def test_one_command_on_a_folder_of_logs_keeps_one_history(run_cli, tmp_path, store, window):
    def run_expecting(total):
        succeeded(run_cli("run", logs, "--format", "json", *QUESTION, *window, "--sketches", store.place))
        store.assert_total(total)

    (logs := tmp_path / "logs").mkdir()
    current, rotated, compressed = (logs / f"access.log{suffix}" for suffix in ("", ".1", ".1.gz"))
    current.write_text(lines(events(range(1000))))
    run_expecting(1000)

    current.rename(rotated)
    current.write_text(lines(events(range(1000, 1100))))
    run_expecting(1100)

    compressed.write_bytes(gzip.compress(rotated.read_bytes()))
    rotated.unlink()
    run_expecting(1100)

    compressed.unlink()
    run_expecting(1100)

    current.write_text(lines(events(range(1000, 1150))))
    run_expecting(1150)


@pytest.fixture
def minutes(broker, run_cli, tmp_path):
    """A folder of 120 minutes from 09:00, a file each, and the feed that wrote it."""
    folder = tmp_path / "minutes"
    feed = Feed(broker, run_cli, Store(run_cli, folder))
    feed.produce(events(range(2 * HOUR)))
    feed.run()
    return folder, feed


@everywhere
def test_a_day_keeps_the_minutes_that_are_deleted(run_cli, minutes, store):
    def merge_expecting(total):
        succeeded(run_cli("merge", folder, "--window", "day", "--sketches", store.place))
        store.assert_total(total)

    folder, feed = minutes
    merge_expecting(7200)
    old = list(folder.glob("sketches-1m-20260131T09*"))
    assert len(old) == 60
    for file in old:
        file.unlink()
    merge_expecting(7200)

    feed.produce(events([*range(2 * HOUR, 2 * HOUR + 100), 30]))
    feed.run()
    merge_expecting(7301)


@in_shared_places
def test_a_merge_of_half_an_hour_leaves_the_hours_readable(run_cli, minutes, store):
    merge = ("merge", minutes[0], "--window", "1h", "--sketches", store.place)
    succeeded(run_cli(*merge))
    succeeded(run_cli(*merge, "--since", "2026-01-31T09:30"))
    store.assert_total(7200)
