"""`query --follow`, against counts made by hand and against `query` on the same sketches."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from freqsketch.sketches.errors import FreqsketchError
from freqsketch.transforms.io import filesystem
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.storage.record import identity_of, to_row
from freqsketch.transforms.metrics.settings import MetricsSettings, parse_address
from freqsketch.transforms.model.clock import parse_instant
from freqsketch.transforms.model.windows import Window
from freqsketch.transforms.store import folders
from freqsketch.transforms.store.following import intake, latest
from freqsketch.transforms.store.following.latest import LatestWindow
from freqsketch.transforms.store.following.query import LiveQuery, follow_query
from freqsketch.transforms.store.following.rolling import Pace
from freqsketch.transforms.store.questions import Questions
from freqsketch.transforms.store.selection import Rollup, Selection
from tests.support.broker import free_ports
from tests.support.prometheus import Page, eventually, get
from tests.support.stored import MIDNIGHT, MINUTE, amendment, delete, minutes, part, write


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(latest, "QUIET_SECONDS", 0.1)
    monkeypatch.setattr(intake, "_POLL_SECONDS", 0.02)


@pytest.fixture
def folder(tmp_path):
    return f"{tmp_path}/stored/"


@pytest.fixture(params=["folder", "file", pytest.param("topic", marks=pytest.mark.broker)])
def place(request, folder, tmp_path):
    if request.param == "topic":
        broker = request.getfixturevalue("broker")
        return broker.url(broker.topic())
    return folder if request.param == "folder" else f"{tmp_path}/stored.avro"


def arrive(place, *sketches):
    write(place, sketches, live=True)


def minute_of(instant):
    return (parse_instant(instant) - MIDNIGHT) // MINUTE


class Followed:
    """A live query in a thread."""

    def __init__(self, out, port):
        self.out, self.port, self.job = out, port, None

    @property
    def records(self):
        return (
            [json.loads(line) for line in self.out.read_text().split("\n")[:-1]] if self.out.exists() else []
        )

    def printed(self, statistic="total"):
        """The first minute, group and value of each final record."""
        found = (one for one in self.records if one["statistic"] == statistic and one["final"])
        return [(minute_of(one["window_start"]), one["group"], one["value"]) for one in found]

    def served(self, statistic="total"):
        """The minute at which the window ends, and each group's value."""
        page = Page(self.port)
        end = page.value("window_end_timestamp_seconds")
        return end and (end * 1e6 - MIDNIGHT) / MINUTE, page.values("estimate", "group", statistic=statistic)

    def until(self, read, expected):
        deadline = time.monotonic() + 60
        while (found := read()) != expected and time.monotonic() < deadline and not self.job.done():
            time.sleep(0.02)
        assert found == expected


@pytest.fixture
def follow(tmp_path):
    @contextlib.contextmanager
    def following(place, lateness=0, **settings):
        followed, stop = Followed(tmp_path / "out.jsonl", *free_ports(1)), threading.Event()
        usual = {"rollup": Rollup(), "selection": Selection(), "questions": Questions(("total", "top:1"))}
        query = LiveQuery(
            locations=(place,),
            destination=Destination.parse(str(followed.out)),
            pace=Pace(every=0, lateness=lateness),
            metrics=MetricsSettings(parse_address(str(followed.port))),
            **usual | settings,
        )
        with ThreadPoolExecutor(1) as pool:
            followed.job = pool.submit(follow_query, query, stop)
            try:
                eventually(lambda: followed.job.done() or get(followed.port, "/readyz")[0] == 200)
                yield followed
            finally:
                stop.set()
                followed.job.result()

    return following


def test_amendments_retractions_and_resent_windows_count_once(place, follow):
    with follow(place) as job:
        arrive(place, part(0, "aab", group="eu"), part(0, "c", group="us"))
        job.until(job.served, (1, {"eu": 3, "us": 1}))
        arrive(
            place,
            part(0, "aab", group="eu"),
            part(1, "ab", group="eu"),
            part(2, "z", group="eu", final=False),
        )
        job.until(job.served, (2, {"eu": 2}))

        late = amendment(0, "dddd", group="eu")  # for a window that has been forgotten
        arrive(place, late)
        arrive(place, late)
        job.until(lambda: job.printed()[-1], (0, "eu", 7))
        assert job.served() == (2, {"eu": 2})
        arrive(place, amendment(1, "e", 1, group="eu"), amendment(1, "ff", 1, group="asia"))
        job.until(job.served, (2, {"eu": 3, "asia": 2}))
        arrive(place, amendment(1, "", 1, group="asia"))
        job.until(job.served, (2, {"eu": 3}))
        arrive(place, part(1, "xx", group="eu", rejected=1))  # other events, as many as before
        job.until(lambda: Page(job.port).values("key_estimate", "key"), {"x": 2})
        page = Page(job.port)
    page.lint()
    assert page.values("records_total", "outcome") == {"sketched": 7, "late": 7, "rejected": 1, "filtered": 0}
    assert page.value("open_sketches") == 1
    assert job.printed() == [
        *[(0, "eu", 3), (0, "us", 1), (1, "eu", 2), (0, "eu", 7)],
        *[(1, "asia", 2), (1, "eu", 3), (1, "asia", 0), (1, "eu", 3)],
    ]
    assert [one["value"] for one in job.records if not one["final"]] == [1, 1]


def test_a_compaction_changes_no_answer(folder, follow, run_cli):
    arrive(folder, part(0, "ab"), part(1, "c"))
    with follow(folder) as followed:
        followed.until(followed.printed, [(0, None, 2), (1, None, 1)])
        assert "deleted 2 files" in run_cli("compact", folder, "--keep=1m", "--keep=1h", "--grace=0s").err
        arrive(folder, amendment(0, "d"), part(2, "efgh"))
        followed.until(
            lambda: sorted(followed.printed()), [(0, None, 2), (0, None, 3), (1, None, 1), (2, None, 4)]
        )


def test_a_window_waits_for_every_source_and_may_be_rolled_up(folder, follow):
    arrive(folder, *(part(minute, "ab") for minute in range(4)), part(0, "c", source="b"))
    with follow(folder, rollup=Rollup(2 * MINUTE)) as job:
        assert job.served() == (None, {}) and job.printed() == []
        arrive(folder, part(1, "c", source="b"))
        job.until(job.served, (2, {"": 6}))
    assert job.printed() == [(0, None, 6)]


def test_the_series_go_away_when_no_sketch_comes(folder, follow):
    arrive(folder, replace(part(0, "ab"), window=Window(MIDNIGHT, MIDNIGHT + 10**6)))
    with follow(folder, lateness=2 * 10**6) as job:
        job.until(job.served, (1 / 60, {"": 2}))
        job.until(job.served, (1 / 60, {}))


def test_a_trailing_span_slides_and_takes_amendments(place, follow):
    with follow(place, trailing=3 * MINUTE, questions=Questions(("distinct",))) as job:
        arrive(place, part(0, "ab", group="eu"), part(0, "z", group="us"), part(1, "bc", group="eu"))
        job.until(lambda: job.served("distinct"), (2, {"eu": 3, "us": 1}))
        arrive(
            place, part(2, "cd", group="eu"), part(3, "d", group="eu"), part(4, "q", group="eu", final=False)
        )
        job.until(lambda: job.served("distinct"), (4, {"eu": 3}))
        arrive(place, amendment(0, "uvw", group="eu"), amendment(1, "ex", group="eu"))
        job.until(lambda: job.served("distinct"), (4, {"eu": 5}))
    assert job.printed("distinct")[-2:] == [(1, "eu", 3), (1, "eu", 5)]


def test_a_span_is_compared_only_with_a_whole_span_before(folder, follow):
    settings = {"trailing": 2 * MINUTE, "comparisons": ("new", "changes:1"), "questions": Questions()}
    arrive(folder, part(0, "ab"), part(1, "b"), part(2, "bc"))
    with follow(folder, **settings) as job:
        time.sleep(0.5)
        assert job.records == []
        arrive(folder, part(3, "dddd"))
        job.until(lambda: job.served("new"), (4, {"": 2}))
        assert Page(job.port).values("key_estimate", "statistic", "key") == {("changes:1", "d"): 4}
        arrive(folder, amendment(0, "c"))
        job.until(lambda: job.served("new"), (4, {"": 1}))
    assert job.printed("new") == [(2, None, 2), (2, None, 1)]
    assert {minute_of(one["before_start"]) for one in job.records} == {0}


@pytest.mark.parametrize(
    ("sketches", "trailing", "complaint"),
    [
        ([part(0, "a", length=2)], 3, "multiple of the windows' length, 2m"),
        ([part(minute, "a", length=2) for minute in range(4)], 4, "would count twice"),
    ],
)
def test_a_span_that_the_windows_do_not_fit_is_refused(folder, follow, sketches, trailing, complaint):
    arrive(folder, *sketches)
    with pytest.raises(FreqsketchError, match=complaint), follow(folder, trailing=trailing * MINUTE) as job:
        job.job.result(60)


def test_a_folder_may_lose_files_and_hold_others(folder, follow, caplog):
    arrive(folder, part(0, "abc"))
    [first] = Path(folder).iterdir()
    Path(folder, "notes.txt").write_text("hello")
    Path(folder, "torn.avro").write_bytes(first.read_bytes()[:-20])
    with follow(folder) as job:
        arrive(folder, part(1, "a"))
        job.until(job.served, (2, {"": 1}))
        arrive(folder, part(2, "a"))
        job.until(job.served, (3, {"": 1}))
        first.unlink()
        arrive(folder, amendment(0, "z"))
        eventually(lambda: "may have been deleted" in caplog.text, 30)
    assert job.printed() == [(0, None, 3), (1, None, 1), (2, None, 1)]
    assert "torn.avro" in caplog.text and "notes.txt" not in caplog.text


@pytest.mark.parametrize("keeps_time", [False, True])
@pytest.mark.parametrize("removes", [False, True])
@pytest.mark.parametrize("reading", [1, 2])
def test_a_file_that_is_retracted_as_it_is_read_and_then_written_as_before(
    folder, follow, monkeypatch, tmp_path, reading, removes, keeps_time
):
    """The first reading is on its arrival, and the second for a rebuild of its window."""
    arrive(folder, part(0, "a" * 11))
    [path] = Path(folder).iterdir()
    original, status = path.read_bytes(), path.stat()
    retraction = Path(write(tmp_path / "retraction.avro", [part(0, "")])).read_bytes()
    stored_in, readings, restore = folders.read_file, [], threading.Event()

    def meddling(name, *arguments, **settings):
        if name == str(path):
            readings.append(name)
            if len(readings) == reading:
                path.unlink() if removes else path.write_bytes(retraction)
                restore.set()
        return stored_in(name, *arguments, **settings)

    def listing(place, match=filesystem.expand):
        if place == folder and restore.is_set():
            restore.clear()
            path.write_bytes(original)
            if keeps_time:
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        return match(place)

    monkeypatch.setattr(folders, "read_file", meddling)
    monkeypatch.setattr(filesystem, "expand", listing)
    arrive(folder, part(0, "b" * 5, source="b"))
    with follow(folder) as job:
        job.until(lambda: job.printed()[-1:], [(0, None, 16)])
        arrive(folder, part(0, "b" * 7, source="b"))
        eventually(lambda: len(readings) >= reading and not restore.is_set())
        job.until(lambda: job.printed()[-1:], [(0, None, 18)])


@pytest.mark.parametrize("lateness", [0, 60 * MINUTE])
def test_a_tombstone_takes_its_record_away_until_it_is_written_again(broker, follow, lateness):
    place = broker.url(topic := broker.topic())
    one, other, last = part(0, "aaa"), part(0, "bb", source="b"), part(1, "c", source="b")

    def latest_totals():
        return {minute: total for minute, _, total in job.printed()}

    arrive(place, one, other, part(1, "c"), last, part(2, "d"), part(2, "d", source="b"))
    with follow(place, lateness) as job:
        job.until(latest_totals, {0: 5, 1: 2, 2: 2})
        broker.produce(topic, [None] * 3, keys=[b"junk", b'[["run",1],2,3,4]', identity_of(to_row(other))])
        job.until(latest_totals, {0: 3, 1: 2, 2: 2})
        delete(broker, topic, one)
        job.until(latest_totals, {0: 0, 1: 2, 2: 2})
        arrive(place, other)
        job.until(latest_totals, {0: 2, 1: 2, 2: 2})
        delete(broker, topic, other, last)
        job.until(latest_totals, {0: 0, 1: 1, 2: 2})


def test_a_window_is_given_when_its_groups_have_stopped_coming(monkeypatch):
    monkeypatch.undo()
    window = LatestWindow(0)
    window.note(minutes(0), 0)
    window.note(minutes(0), 1.5)
    assert (window.settled(3), window.settled(3.5), window.settled(9)) == (None, minutes(0), None)
    for second in range(10, 20):
        window.note(minutes(1), second)
        assert window.settled(second + 0.5) is None
    assert window.settled(20) == minutes(1)
    window.note(minutes(0), 21)
    assert window.settled(30) is None


def test_the_command_gives_the_answers_of_query_without_beam_and_keeps_keys_hashed(tmp_path, folder, run_cli):
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)
    rows = [f"{MIDNIGHT // 10**6 + number},client{number * number % 97}" for number in range(180)]
    (tmp_path / "events.csv").write_text("\n".join(["time,key", *rows]))
    hashing, [port] = f"--hash-keys={tmp_path}/secret", free_ports(1)
    flags = "--key=key", "--time=time", "--window=1m", "--size=32", f"--sketches={folder}"
    assert run_cli("run", tmp_path / "events.csv", *flags, hashing).status == 0
    asked = [folder, hashing, "--lookup=client4", "--stat=distinct", "--stat=top:2", "--histogram"]
    script = "import sys; from freqsketch.pipelines.cli import run\n"
    script += "sys.exit(run(sys.argv[1:]) or 'apache_beam' in sys.modules)"
    command = [sys.executable, "-P", "-c", script, "query", *asked, "--follow", f"--metrics={port}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
        try:
            page = eventually(lambda: (page := Page(port)).values("estimate", "statistic") and page)
            job.send_signal(signal.SIGTERM)
            out, _ = job.communicate(timeout=60)
        finally:
            job.kill()
    expected = run_cli("query", *asked, "--each").records
    assert job.returncode == 0 and list(map(json.loads, out.splitlines())) == expected
    last = {
        one["statistic"]: one["value"] for one in expected if one["window_end"] == expected[-1]["window_end"]
    }
    assert page.value("estimate", statistic="distinct") == last["distinct"]
    assert page.value("key_estimate", statistic="frequency") == last["frequency"]
    assert "client" not in page.text


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--metrics=9464"], "--metrics needs --follow"),
        (["--trailing=1h"], "--trailing needs --follow"),
        (["--follow", "--compare=new"], "--compare needs --trailing"),
        (["--follow", "--trailing=0s"], "longer than 0"),
        (["--follow", "--trailing=7d", "--window=day"], "calendar windows"),
        (["--follow", "--until=2026-01-31"], "takes no --until"),
        (["--follow", "--samples=a.parquet"], "takes no --samples"),
        (["--follow", "--describe"], "takes no --describe"),
        (["--follow", "-"], "is a pipe"),
        (["--follow", "kafka://127.0.0.1:1/topic"], "not both"),
        (["--follow", "--trailing=1h", "--compare=new", "--stat=total", "--estimates=a.csv"], "one file"),
    ],
)
def test_mistakes(run_cli, folder, flags, complaint):
    outcome = run_cli("query", folder, *flags)
    assert outcome.status == 2 and complaint in outcome.err


def test_a_port_in_use_is_an_error_at_the_start(run_cli, folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = run_cli("query", folder, "--follow", "--metrics", taken.getsockname()[1])
    assert outcome.status == 1 and "Address already in use" in outcome.err
