"""Late records, wrong clocks and rival jobs, through the command line, on Apache Kafka."""

import json
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager

import pytest

from freqsketch.transforms import read_sketches
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka import commits
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.model.windows import Windows
from tests.support.broker import LocalBroker
from tests.support.command import COMMAND
from tests.transforms.io.kafka.reading import Reading

START, HOUR = 1_699_999_200, 3600
FLAGS = "--key=client", "--time=time", "--stat=total"
# Three servers' three hours, loaded one server after another.
SERVERS = [
    {"time": START + 60 * minute, "client": f"c{minute % 7}", "server": server}
    for server in "abc"
    for minute in range(180)
]


@pytest.fixture
def topic(broker):
    return broker.topic()


@pytest.fixture(params=["folder", "file", "topic"])
def place(request, broker, tmp_path):
    return {"folder": f"{tmp_path}/out/", "file": f"{tmp_path}/out.avro"}.get(request.param) or broker.url(
        broker.topic()
    )


def totals(outcome):
    return [record["value"] for record in outcome.records]


class Live:
    """A job in a process of its own."""

    def __init__(self, folder, name, *flags):
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen([*COMMAND, "run", *flags], stdout=out, stderr=err)

    @property
    def err(self):
        return self._err.read_text()

    @property
    def records(self):
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    def until(self, condition, meanwhile=lambda: time.sleep(0.05)):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.err
            meanwhile()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.err


@contextmanager
def live(folder, *flags, name="job"):
    job = Live(folder, name, *flags)
    try:
        yield job
    finally:
        job.process.kill()
        job.process.wait()


@pytest.mark.parametrize("sketch", ["universal", "ppswor"])
def test_until_the_end_gives_the_estimates_of_a_file(broker, topic, tmp_path, run_cli, sketch):
    rows = [*SERVERS, {"time": int(time.time()) + 9 * HOUR, "client": "x", "server": "a"}]
    broker.produce(topic, rows)
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    flags = *FLAGS, "--window=1h", "--stat=moment:2", f"--sketch={sketch}"
    from_topic = run_cli("run", broker.url(topic), "--until-end", *flags)
    assert from_topic.records == run_cli("run", tmp_path / "rows.jsonl", *flags).records
    assert totals(from_topic)[::2] == [180, 180, 180, 1]
    assert from_topic.err.endswith("read 541 = sketched 541 + rejected 0 + late 0\n")


def test_late_records_are_kept_once_through_reruns_that_judge_them_otherwise(broker, topic, place, run_cli):
    broker.produce(topic, SERVERS)

    def run(*flags):
        ran = run_cli(
            "run",
            broker.url(topic),
            *FLAGS,
            "--by=server",
            "--window=1h",
            "--until-end",
            "--sketches",
            place,
            *flags,
        )
        assert ran.status == 0, ran.err
        return ran, totals(run_cli("query", place, "--window=1h", "--merge-groups", "--stat=total"))

    first, found = run("--lateness=5s")
    assert found == [180, 180, 180]
    assert totals(first) == [60, 60, 60, 60, 60]  # no estimates are made of amendments
    assert "240 of the last 540 records (44.4%) were late" in first.err
    assert "--lateness 179m would have been enough" in first.err
    assert "`freqsketch query` on the stored sketches has them" in first.err
    assert first.err.endswith("read 540 = sketched 300 + rejected 0 + late 240\n")
    assert sum(one.sketch.events + one.late for one in read_sketches(place)) == 540
    advised, found = run("--lateness=179m")
    assert (found, advised.err.endswith("late 0\n")) == ([180, 180, 180], True)
    assert (
        run("--lateness=5s")[1]
        == run()[1]
        == run("--lateness=5s", f"--consumer-group={topic}")[1]
        == [180] * 3
    )
    dropped, found = run("--lateness=5s", "--late=drop")
    assert (found, "since --late is drop" in dropped.err) == ([180] * 3, True)  # what is stored stays


@pytest.mark.parametrize(
    ("flag", "status", "message"),
    [
        ("--size=64", 0, "--sketches would have kept them"),
        ("--sketch=lp", 0, "a two-pass sample cannot be amended"),
        ("--sketch=lp --late=keep", 2, "cannot keep records for a two-pass sample"),
    ],
)
def test_the_job_says_why_late_records_are_not_kept(broker, topic, run_cli, flag, status, message):
    broker.produce(topic, [*SERVERS, "{broken"])
    ran = run_cli(
        "run", broker.url(topic), *FLAGS, "--window=1h", "--until-end", "--lateness=0", *flag.split()
    )
    assert (ran.status, message in ran.err) == (status, True), ran.err
    assert status or f"(0.185%) were rejected: most often as in {topic}, partition 0, offset 540" in ran.err


@pytest.mark.parametrize("place", ["topic"], indirect=True)
def test_a_replay_that_finds_a_late_record_on_time_does_not_double_it(
    broker, topic, place, run_cli, tmp_path
):
    """A producer in order that flushes seldom: the silence closes windows that a replay keeps open."""
    flags = (
        broker.url(topic),
        *FLAGS,
        "--window=1s",
        "--lateness=0",
        "--sketches",
        place,
        f"--consumer-group={topic}",
    )
    rows = [{"time": START + n / 4, "client": "c"} for n in range(12)]
    broker.produce(topic, rows[:2])
    with live(tmp_path, *flags) as job:
        job.until(lambda: job.records)
        broker.produce(topic, rows[2:])
        job.until(lambda: "were late" in job.err)
        job.stop()
    assert totals(run_cli("query", place, "--window=1s", "--stat=total")) == [4, 4, 4]
    # As if it had been killed just before its first commit of a window.
    source = KafkaInput(
        broker.cluster,
        (topic,),
        Fields(("client",), time="time"),
        windows=Windows(10**6),
        lateness=0,
        consumer_group=topic,
    )
    plan = source.plan()
    early = {partition: type(mark)(0, closed=(START - 1) * 10**6) for partition, mark in plan.starts.items()}
    commits.commit(plan, [commits.PendingCommit(None, early)])
    assert run_cli("run", *flags, "--until-end").err.endswith("sketched 12 + rejected 0 + late 0\n")
    assert totals(run_cli("query", place, "--window=1s", "--stat=total")) == [4, 4, 4]


@pytest.mark.parametrize("every", [2, 1000], ids=["every other record", "one record"])
def test_a_fast_clock_makes_nothing_late_even_after_a_restart(broker, topic, tmp_path, run_cli, every):
    flags = broker.url(topic), *FLAGS, "--window=1s", "--lateness=2s", f"--consumer-group={topic}"
    sent = Counter()

    def send():
        at = time.time() + (8 if sent.total() % every == 1 else 0)
        broker.produce(topic, [{"time": at, "client": "c"}])
        sent[int(at)] += 1
        time.sleep(0.05)

    with live(tmp_path, *flags) as job:
        job.until(
            lambda: job.records,
            lambda: broker.produce(topic, [{"time": time.time(), "client": "c"}]) or time.sleep(0.1),
        )
        before = len(job.records)
        job.until(lambda: len(job.records) > before + 3, send)
        job.stop()
    assert job.err.endswith("late 0\n"), job.err
    while sent.total() < 200 and every == 2:  # until the first of these is no longer in the future
        send()
    assert run_cli("run", *flags, "--until-end").err.endswith("late 0\n")


def test_a_second_job_takes_over_and_the_first_stops(broker, topic, tmp_path, run_cli):
    flags = (
        broker.url(topic),
        *FLAGS,
        "--window=1h",
        "--sketches",
        f"{tmp_path}/out/",
        f"--consumer-group={topic}",
    )
    broker.produce(topic, SERVERS[:90])
    with live(tmp_path, *flags, name="older") as older:
        older.until(lambda: older.records)
        older.until(lambda: list(tmp_path.glob("out/*.avro")))
        time.sleep(1)  # a write that is under way would still land
        older.process.send_signal(signal.SIGSTOP)  # it will wake to find records that the newer has written
        with live(tmp_path, *flags, name="newer") as newer:
            broker.produce(topic, SERVERS[90:])
            newer.until(
                lambda: any(
                    record["window_start"] > older.records[0]["window_start"] for record in newer.records
                )
            )
            older.process.send_signal(signal.SIGCONT)
            assert older.process.wait(60) == 1
            assert f"a newer job has taken over --consumer-group {topic}" in older.err
            assert len(older.records) == 1
            newer.until(lambda: "were late" in newer.err)
            newer.stop()
    assert totals(run_cli("query", f"{tmp_path}/out/", "--window=1h", "--stat=total")) == [180, 180, 180]


def test_a_run_that_is_refused_takes_nothing_over(broker, topic, run_cli):
    broker.produce(topic, SERVERS)
    source = KafkaInput(
        broker.cluster,
        (topic,),
        Fields(("client",), time="time"),
        windows=Windows(HOUR * 10**6),
        consumer_group=topic,
    )
    with Reading(source.plan()) as running:
        ran = run_cli(
            "run", broker.url(topic), *FLAGS, "--window=1h", f"--consumer-group={topic}", "--estimates=x.xls"
        )
        assert ran.status == 2
        assert commits.require_ownership(running.plan) == running.plan.owner


def test_thousands_of_partitions_commit_and_resume(tmp_path, run_cli):
    with LocalBroker(tmp_path / "broker", {"log.index.size.max.bytes": 1024}) as broker:
        topic = broker.topic(partitions=3300)
        flags = "run", broker.url(topic), *FLAGS, "--window=1h", "--until-end", "--consumer-group=wide"
        broker.produce(topic, SERVERS[:90], partition=[37 * n for n in range(90)])
        assert totals(run_cli(*flags)) == [60, 30]
        broker.produce(topic, SERVERS[90:150], partition=[50 * n for n in range(60)])
        assert totals(run_cli(*flags)) == [60, 30]
