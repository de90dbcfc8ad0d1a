"""`open_store`, against the commands with the same settings."""

import inspect
import json
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from pyarrow import parquet

from freqsketch.pipelines.cli import freqsketch
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms import open_store
from freqsketch.transforms.model.clock import DAY, HOUR, SECOND
from freqsketch.transforms.model.windows import Window
from tests.support.broker import free_ports
from tests.support.prometheus import Page
from tests.support.stored import minutes, part, write


@pytest.fixture
def place(tmp_path):
    texts = {0: "aab", 1: "bc7", 60: "cdd", 61: "e", 1380: "ax", 1440: "ay"}
    eu = [part(minute, text, group="eu") for minute, text in texts.items()]
    return write(tmp_path / "stored", [*eu, part(0, "az", group="us"), part(60, "z", group="us")])


def as_flags(settings):
    for name, given in settings.items():
        for value in given if isinstance(given, list) else [given]:
            yield f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")


READINGS = [
    ("query", {}),
    ("query", {"stat": ["distinct", "top:2"], "window": "1h", "group": "eu", "key_pattern": "[a-c]"}),
    ("query", {"window": "day", "timezone": "Europe/Oslo", "since": "2026-02-01", "stat": "total"}),
    ("query", {"each": True, "merge_groups": True, "until": "2026-01-31T01:00", "histogram": True}),
    ("query", {"quantile": [0.5, 1], "lookup": ["a", 7], "view": ""}),
    ("query", {"window": "2h", "slide": "1h", "by": 1, "where": "key < 'd'", "across": "count", "per": "1h"}),
    ("compare", {"window": "1h", "by": 1, "where": "key < 'd'", "view": ""}),
    (
        "compare",
        {"window": "1h", "cohorts": True, "merge_groups": True, "since": "2026-01-31", "until": "2026-02-01"},
    ),
    ("compare", {"each": True, "stat": ["new", "changes:1"], "group": ["eu"], "key_pattern": "[bc]"}),
    ("compare", {"before": "/2026-02-01", "after": "2026-02-01/", "timezone": "Europe/Oslo"}),
    ("compare", {"before_group": "eu", "after_group": "us", "stat": "both"}),
]
CHANGES = [
    (
        "merge",
        {"window": "day", "timezone": "Europe/Oslo", "merge_groups": True, "source": "site", "view": ""},
    ),
    (
        "merge",
        {"each": True, "group": "eu", "since": "2026-01-31T01:00", "until": "2026-02-01", "source": "x"},
    ),
    ("compact", {"keep": ["1m:1d", "day"], "timezone": "Europe/Oslo", "grace": "0s"}),
    ("compact", {"forget": ["a", "z"]}),
    ("compact", {"keep": "day", "dry_run": True}),
]


@pytest.mark.parametrize("name", ["query", "compare", "merge", "compact"])
def test_each_flag_has_its_keyword(name):
    """`kafka_config` is one of `open_store`, and Python has its own settings files and logging."""
    flags = {
        flag[2:].replace("-", "_")
        for one in freqsketch.commands[name].params
        for flag in one.opts
        if "--" in flag
    }
    keywords = dict(inspect.signature(getattr(open_store("x"), name)).parameters)
    if choice := keywords.pop("choice", None):
        keywords |= choice.annotation.__args__[0].__annotations__
    assert flags - {"kafka_config", "config", "verbose"} == keywords.keys()


@pytest.mark.parametrize(("method", "settings"), CHANGES)
def test_a_change_is_that_of_the_command(place, run_cli, tmp_path, method, settings):
    def stored(folder):
        return {path.name: path.read_bytes() for path in Path(folder).glob("*.avro")}

    twin = shutil.copytree(place, tmp_path / "twin")
    ours, theirs = ({"sketches": tmp_path / name} if method == "merge" else {} for name in "ab")
    assert run_cli(method, twin, *as_flags(settings | theirs)).status == 0
    assert getattr(open_store(place), method)(**settings | ours)
    assert stored(ours.get("sketches", place)) == stored(theirs.get("sketches", twin)) != {}


def test_files_and_descriptions_are_those_of_the_command(place, run_cli, tmp_path):
    store = open_store(place)
    table = store.query(stat="total", estimates=tmp_path / "a.csv", samples=tmp_path / "a.parquet")
    run_cli(
        "query", place, "--stat=total", "--estimates", tmp_path / "b.csv", "--samples", tmp_path / "b.parquet"
    )
    store.compare(window="1h", estimates=tmp_path / "a.jsonl")
    run_cli("compare", place, "--window=1h", "--estimates", tmp_path / "b.jsonl")
    for suffix in ("csv", "parquet", "jsonl"):
        assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()
    described, printed = store.query(describe=True).to_pylist(), run_cli("query", place, "--describe").records
    for row, record in zip(described, printed, strict=True):
        times = {name: datetime.fromisoformat(record[name]) for name in ("window_start", "window_end")}
        assert row == {"amendment": None} | record | times
    start = datetime(2026, 1, 31, tzinfo=UTC)
    assert table.to_pandas()["window_start"][0] == pl.from_arrow(table)["window_start"][0] == start
    assert duckdb.from_arrow(table).project("epoch(window_start)").fetchall()[0] == (start.timestamp(),)


@contextmanager
def following(method, *arguments, **settings):
    with ThreadPoolExecutor() as threads:
        running = threads.submit(method, *arguments, follow=(stop := threading.Event()), **settings)

        def wait_until(condition):
            deadline = time.monotonic() + 120
            while not condition():
                assert not running.done(), running.result()
                assert time.monotonic() < deadline
                time.sleep(0.1)

        try:
            yield wait_until
        finally:
            stop.set()
        assert running.result() is None


def test_a_query_and_a_compaction_follow(place, tmp_path):
    store, out, [port] = open_store(place), tmp_path / "out.jsonl", free_ports(1)
    settings = {
        "window": "1h",
        "trailing": "2h",
        "stat": ["total", "top:3"],
        "by": 1,
        "every": 1,
        "lateness": 0,
    }
    limits = {"metrics": port, "metrics_groups": 1, "metrics_keys": 1, "metrics_floor": 0}
    with following(store.query, estimates=out, **settings, **limits) as wait_until:
        wait_until(lambda: out.exists() and out.read_text().count("\n") >= 3)
        assert Page(port).values("records_total", "outcome").keys() >= {"sketched"}
    assert [json.loads(line)["value"] for line in out.read_text().splitlines()] == [2, 1, 1]
    with following(store.compact, keep=["1m", "day"]) as wait_until:
        wait_until(lambda: list(Path(place).glob("tier-*")))


def test_a_merge_follows(broker, tmp_path):
    url = write(f"kafka://{broker.bootstrap}/{broker.topic()}", [part(0, "ab"), part(1, "c")])
    settings = {"window": "1h", "every": 1, "lateness": 0, "consumer_group": url.rpartition("/")[2]}
    with following(open_store(url).merge, tmp_path / "hours", **settings) as wait_until:
        wait_until(lambda: list(tmp_path.glob("hours/*.avro")))
    assert open_store(tmp_path / "hours").query(stat="total")["value"].to_pylist() == [3]


def test_sketches_add_up_and_show_their_keys_as_text(place):
    one, other = part(0, ["<script>", "a"]).sketch, part(0, "ab").sketch
    assert (one + other).estimate("moment:2").value == sum([one, other]).estimate("moment:2").value == 6
    assert one.events == other.events == 2 and sum([one]) is not one
    assert "&lt;script&gt;" in one._repr_html_() and "<script" not in one.sample()._repr_html_()
    with pytest.raises(TypeError):
        _ = 1 + one


@pytest.mark.parametrize(("method", "settings"), READINGS)
def test_a_table_is_what_the_command_writes(place, run_cli, tmp_path, method, settings):
    outcome = run_cli(method, place, *as_flags(settings), "--estimates", tmp_path / "out.parquet")
    assert outcome.status == 0, outcome.err
    table = getattr(open_store(place), method)(**settings)
    assert len(table) and table == parquet.read_table(tmp_path / "out.parquet")


def test_first_fields_are_ranked_by_their_distinct_keys(tmp_path):
    store = open_store(write(tmp_path / "s", [part(0, [("a", "x"), ("a", "y"), ("b", "x")])]))
    assert store.query(first_fields=1).select(["key", "value"]).to_pylist() == [{"key": "a", "value": 2}]


def test_two_places_are_the_two_sides(tmp_path):
    places = [tmp_path / name for name in "ab"]
    for one, text in zip(places, ("ab", "bcd"), strict=True):
        write(one, [part(0, text)])
    assert open_store(iter(places)).compare(stat=["new", "gone"])["value"].to_pylist() == [2, 1]


def test_pythons_own_values(place):
    store, one_o_clock = open_store(place), datetime(2026, 1, 31, 1, tzinfo=UTC)
    spelt = store.query(window="1h", since="2026-01-31T01:00", until="2026-02-01")
    assert store.query(window=timedelta(hours=1), since=one_o_clock, until=date(2026, 2, 1)) == spelt
    assert store.query(window=3600, since=one_o_clock.replace(tzinfo=None), until="2026-02-01") == spelt
    assert store.query(stat=np.square, group="us")["value"].to_pylist() == [5]
    ranges = {"before": (None, one_o_clock), "after": (one_o_clock, None)}
    assert store.compare(**ranges, stat=lambda a, b: a * b, group="us")["value"].to_pylist() == [1]


def test_sketches_are_merged_and_each_call_reads_anew(place):
    store = open_store(place)
    found = [(one.window, one.sketch.events) for one in store.sketches(window="1h", group="us")]
    assert found == [(minutes(0, 60), 2), (minutes(60, 60), 1)]
    write(place, [part(5, "qq", group="us", source="b")])
    assert [one.sketch.events for one in store.sketches(group="us")] == [5]


def test_an_age_counts_back_from_now(tmp_path, run_cli):
    now = int(time.time()) * SECOND
    starts = {days: now - days * DAY for days in (40, 20, 1)}
    stored = [replace(part(0, "a" * days), window=Window(at, at + HOUR)) for days, at in starts.items()]
    store = open_store(place := write(tmp_path / "stored", stored))
    for since in ("30d", "4w2d", timedelta(days=30)):
        assert store.query(stat="total", since=since)["value"].to_pylist() == [21]
    assert run_cli("query", place, "--since=30d", "--until=2d", "--stat=total").records[0]["value"] == 20
    [record] = run_cli("compare", place, "--before=/30d", "--after=30d/", "--stat=change").records
    assert (record["before_events"], record["events"]) == (40, 21)


def test_a_view_has_a_column_and_an_empty_table_has_all_the_others(tmp_path):
    store = open_store(write(tmp_path / "s", [part(0, "a" * n, source=f"s+view:v{n}") for n in (1, 2)]))
    assert store.query(stat="total", view="v2").select(["view", "value"]).to_pylist() == [
        {"view": "v2", "value": 2}
    ]
    nothing = store.query(view="v2", since="2026-06-01")
    assert len(nothing) == 0 and nothing.schema == store.query(view="v2").schema


def test_hashed_keys_are_looked_up(tmp_path, run_cli):
    (secret := tmp_path / "secret").write_text("0123456789abcdef" * 2)
    (tmp_path / "events.csv").write_text("key\nann\nann\nbob\n")
    run_cli(
        "run", tmp_path / "events.csv", "--key=key", f"--hash-keys={secret}", "--sketches", tmp_path / "s"
    )
    assert open_store(tmp_path / "s").query(lookup="ann", hash_keys=secret)["value"][0].as_py() == 2


@pytest.mark.parametrize(
    ("method", "settings", "complaint"),
    [
        ("query", {"since": "30 days"}, "or an age as 30d"),
        ("query", {"since": 30}, "a time is a text"),
        ("query", {"since": timedelta(days=-1)}, "not a duration"),
        ("query", {"since": "1d", "until": "2d"}, "`since` must be before `until`"),
        ("query", {"timezone": "Europe/Oslo"}, "`timezone` needs `window` day"),
        ("query", {"first_fields": 0}, "`first_fields`"),
        ("query", {"quantile": 2}, "from 0 to 1"),
        ("query", {"stat": []}, "asks nothing"),
        ("sketches", {"window": "weak"}, "did you mean 'week'"),
        ("sketches", {"group": "ue"}, "no stored sketch has the group 'ue'"),
        ("compare", {}, "give two places"),
        ("compare", {"before": "/1d"}, "go together"),
        ("compare", {"before": date(2026, 1, 1), "after": "1d/"}, "a pair"),
        ("compare", {"window": "month", "group": "us"}, "nothing to compare"),
    ],
)
def test_mistakes(place, method, settings, complaint):
    with pytest.raises(ArgumentError, match=complaint):
        list(getattr(open_store(place), method)(**settings))


def test_an_unknown_keyword_is_named(place):
    with pytest.raises(TypeError, match="'groups'; did you mean 'group'"):
        open_store(place).query(groups=["eu"])
