"""`open_store`, against the commands with the same settings."""

import time
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from pyarrow import parquet

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms import open_store
from freqsketch.transforms.model.clock import DAY, HOUR, SECOND
from freqsketch.transforms.model.windows import Window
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


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("query", {}),
        ("query", {"stat": ["distinct", "top:2"], "window": "1h", "group": "eu", "key_pattern": "[a-c]"}),
        ("query", {"window": "day", "timezone": "Europe/Oslo", "since": "2026-02-01", "stat": "total"}),
        ("query", {"each": True, "merge_groups": True, "until": "2026-01-31T01:00", "histogram": True}),
        ("query", {"quantile": [0.5, 1], "lookup": ["a", 7]}),
        ("compare", {"window": "1h"}),
        ("compare", {"each": True, "stat": ["new", "changes:1"], "group": ["eu"], "key_pattern": "[bc]"}),
        ("compare", {"before": "/2026-02-01", "after": "2026-02-01/", "timezone": "Europe/Oslo"}),
        ("compare", {"before_group": "eu", "after_group": "us", "stat": "both"}),
    ],
)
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
