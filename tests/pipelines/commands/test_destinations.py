"""Destinations that are inputs under another name, pipes that close, and files that are cut."""

import subprocess
from pathlib import Path

import pytest

from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.storage.container import SYNC_MARKER
from tests.support.broker import LocalBroker, require_java
from tests.support.command import COMMAND
from tests.support.stored import part, write

START = 1_769_850_000
MINUTES = ("--key", "k", "--time", "t", "--window", "1m", "--until-end")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def requests(broker, count):
    topic = broker.topic()
    broker.produce(topic, [{"k": n % 7, "t": START + n} for n in range(count)])
    return topic


def by_name(url):
    return url.replace("127.0.0.1", "localhost")


def total(run_cli, place):
    return sum(one["value"] for one in run_cli("query", place, "--stat", "total").records)


@pytest.mark.parametrize("flags", [(), ("--follow",)])
def test_a_merge_into_its_input_under_another_address(broker, run_cli, flags):
    url = broker.url(broker.topic())
    write(url, [part(0, "aab"), part(1, "c")])
    outcome = run_cli("merge", url, "--window", "1h", "--sketches", by_name(url), *flags)
    assert outcome.status == 2 and "among the inputs" in outcome.err
    assert total(run_cli, url) == 4


@pytest.mark.parametrize("content", ["sketches", "estimates", "rejects"])
def test_a_run_into_its_input_under_another_address(broker, run_cli, content):
    topic = requests(broker, 10)
    outcome = run_cli("run", broker.url(topic), *MINUTES, f"--{content}", by_name(broker.url(topic)))
    assert outcome.status == 2 and "among the inputs" in outcome.err
    assert broker.ends(topic) == [10]


def test_two_contents_into_one_place_under_two_names(broker, run_cli):
    source, url = broker.url(requests(broker, 10)), broker.url(broker.topic())
    Path("link").symlink_to(".")
    for one, other in ((url, by_name(url)), ("out.avro", "link/out.avro")):
        outcome = run_cli("run", source, *MINUTES, "--sketches", one, "--estimates", other)
        assert outcome.status == 2 and "give each its own place" in outcome.err


def test_another_cluster_may_have_a_topic_of_the_same_name(broker, tmp_path):
    require_java()
    with LocalBroker(tmp_path / "kafka", heap="256m") as other:
        Destination.parse(other.url("minutes")).check_apart("sketches", [broker.url("minutes")])


def without_a_reader(*arguments):
    with subprocess.Popen([*COMMAND, *arguments], stdout=-1, stderr=-1, text=True) as job:
        job.stdout.close()
        said = job.stderr.read()
    return job.returncode, said


def test_a_closed_pipe_fails_a_job_that_also_stores(broker, run_cli):
    topic = requests(broker, 400)
    job = ("run", broker.url(topic), *MINUTES, "--consumer-group", topic, "--sketches", "stored/")
    status, said = without_a_reader(*job)
    assert status == 1 and f"results are missing from {Path('stored').absolute()}" in said
    assert run_cli(*job).status == 0
    assert total(run_cli, "stored/") == 400


def test_a_closed_pipe_ends_a_job_that_only_prints_quietly(broker):
    status, said = without_a_reader("run", broker.url(requests(broker, 400)), *MINUTES)
    assert status == 0 and "rror" not in said


def test_a_closed_pipe_leaves_a_job_on_files_to_store_all(run_cli):
    Path("in.csv").write_text("k,t\n" + "".join(f"{n % 7},{START + n}\n" for n in range(400)))
    assert without_a_reader("run", "in.csv", *MINUTES[:-1], "--sketches", "stored/")[0] == 0
    assert total(run_cli, "stored/") == 400


def test_a_byte_and_its_escape_are_two_groups(broker, run_cli):
    topic = broker.topic()
    broker.produce(topic, [{"k": 1, "t": START}] * 3, keys=[b"\xff", rb"\xff", rb"\xff"])
    assert run_cli("run", broker.url(topic), *MINUTES, "--by", "@key", "--sketches", "stored/").status == 0
    found = run_cli("query", "stored/", "--stat", "total").records
    assert {one["group"]: one["value"] for one in found} == {"\ufffd\\xff": 1, r"\xff": 2}


def test_a_file_cut_at_the_end_of_a_block(run_cli):
    write("all.avro", [part(minute, "a") for minute in range(1000)])
    assert total(run_cli, "all.avro") == 1000
    data = Path("all.avro").read_bytes()
    Path("all.avro").write_bytes(data[: data.index(SYNC_MARKER, len(data) // 2) + len(SYNC_MARKER)])
    outcome = run_cli("query", "all.avro")
    assert outcome.status == 1 and "cut short" in outcome.err and "of its 1,000 records" in outcome.err
