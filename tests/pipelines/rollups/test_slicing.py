"""`--by`, `--where` and `--slide` on stored sketches, against DuckDB on the events."""

import json

import duckdb
import numpy as np
import pytest

from freqsketch.pipelines.cli import run
from freqsketch.transforms import open_store
from freqsketch.transforms.io.storage.record import CONTAINER
from freqsketch.transforms.store.locations import read_file
from tests.support.stored import part, write

COUNTRIES, DEVICES = ["no", "a|b", "c\\", "\\|"], ["ios", "x|ios", "web"]


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("sliced"), np.random.default_rng(0)
    with (folder / "events.jsonl").open("w") as file:
        for _ in range(3000):
            fields = {"country": random.choice(COUNTRIES), "device": random.choice(DEVICES)}
            day = f"2026-03-{random.integers(1, 11):02}T12:00:00Z"
            print(json.dumps({"key": f"k{random.zipf(1.3) % 500}", "time": day, **fields}), file=file)
    flags = "--key=key", "--time=time", "--by=country", "--by=device", "--window=1d", "--estimates=/dev/null"
    assert run(["run", str(folder / "events.jsonl"), *flags, f"--sketches={folder}/days/"]) == 0
    return folder / "days"


def sql(place, query):
    return duckdb.sql(query.replace("events", f"'{place.parent}/events.jsonl'")).fetchall()


@pytest.mark.parametrize(
    "where",
    [
        "true",
        "device = 'ios'",
        "contains(device, '|') OR country = 'c\\'",
        "key LIKE '%1' AND device <> 'web'",
    ],
)
@pytest.mark.parametrize(("by", "column"), [("country", "country"), ("device", "device"), ("1", "country")])
def test_slices_equal_sql(place, run_cli, by, column, where):
    outcome = run_cli("query", place, "--by", by, "--where", where, "--stat=distinct")
    truth = sql(
        place, f"SELECT {column}, count(DISTINCT key) FROM events WHERE {where} GROUP BY 1 ORDER BY 1"
    )
    assert [(one["group"], one["value"]) for one in outcome.records] == truth


def test_several_fields_have_columns_and_a_sliced_group_can_be_chosen(place, run_cli):
    table = open_store(place).table(by=["device", "country"]).select(["device", "country", "events"])
    truth = sql(place, "SELECT device, country, count(*) FROM events GROUP BY ALL")
    assert {tuple(row.values()) for row in table.to_pylist()} == set(truth)
    flags = "--by=device", "--before-group=ios", "--after-group=x|ios", "--stat=both", "--where=key <> 'k1'"
    [(both,)] = sql(
        place,
        "SELECT count(*) FROM (SELECT key FROM events WHERE device <> 'web' AND key <> 'k1' GROUP BY key "
        "HAVING count(DISTINCT device) = 2)",
    )
    assert run_cli("compare", place, *flags).records[0]["value"] == both
    assert (
        run_cli(
            "report", place, "--by=device", "--where=country = 'no'", "--output", place.parent / "r.html"
        ).status
        == 0
    )


def test_a_rolling_week(place, run_cli):
    days = "SELECT *, day(time::DATE) AS d FROM events"
    weeks = f"FROM ({days}) JOIN range(1, 5) r(first) ON d BETWEEN first AND first + 6"
    flags = "query", place, "--window=7d", "--merge-groups"
    truth = sql(place, f"SELECT first, count(DISTINCT key) {weeks} GROUP BY 1 ORDER BY 1")
    for slide in ("--slide=1d", "--slide=day"):
        records = run_cli(*flags, slide, "--stat=distinct").records
        assert [(int(one["window_start"][8:10]), one["value"]) for one in records] == truth
    for per, unit in (("--per=1d", "d"), ("--per=group", "(country, device)")):
        counts = f"SELECT first, count(DISTINCT {unit}) AS n {weeks} GROUP BY first, key"
        truth = sql(place, f"SELECT count(*) FILTER (n >= 3) FROM ({counts}) GROUP BY first ORDER BY first")
        records = run_cli(*flags, "--slide=1d", "--across=count", per, "--stat=threshold:3").records
        assert [(one["value"],) for one in records] == truth
    short = run_cli(*flags, "--slide=1d", "--since=2026-03-06")
    assert not short.out and "less than one --window" in short.err


def test_groups_without_names_are_sliced_by_position(run_cli, tmp_path):
    place = write(
        tmp_path / "s",
        [part(0, "ab", group="eu|ios"), part(0, "bc", group="e\\|u|ios"), part(0, "x", group="eu|web")],
    )
    records = run_cli("query", place, "--by=1", "--where", "\"2\" = 'ios'", "--stat=distinct").records
    assert [(one["group"], one["value"]) for one in records] == [("eu", 2), ("e|u", 2)]
    assert "it names none, so give 1 to 2" in run_cli("query", place, "--by=country").err
    write(place, [part(1, "a", group="eu")])
    assert "fields and another has" in run_cli("query", place, "--by=1").err


def test_fields_are_typed_by_their_use_as_in_a_run(run_cli, tmp_path):
    groups = {"99|true": "a", "500|true": ["10.0.0.1", "10.0.1.1"], "503|false": "b"}
    place = write(tmp_path / "s", [part(0, keys, group=group) for group, keys in groups.items()])
    where = """"1" >= 100 AND "2" AND ip_prefix(key, 24, 48) = '10.0.0.0/24'"""
    records = run_cli("query", place, "--where", where, "--stat=total").records
    assert [(one["group"], one["value"]) for one in records] == [("500|true", 1)]


def test_a_retracted_sketch_is_in_no_slice(run_cli, tmp_path):
    kept, gone = part(0, "a", group="eu|ios"), part(0, "bc", group="eu|web")
    places = write(tmp_path / "a.avro", [kept, gone]), tmp_path / "both.avro"
    later = write(tmp_path / "b.avro", [part(0, "", group="eu|web")])

    with places[1].open("wb") as file:
        CONTAINER.write_whole(file, [found.row for name in (places[0], later) for found in read_file(name)])
    for flags in (("--by=1", "--group=eu"), ("--where=\"1\" = 'eu'", "--merge-groups")):
        assert [one["value"] for one in run_cli("query", places[1], *flags, "--stat=total").records] == [1]


def test_a_settings_file_keeps_its_top_level_for_events(place, run_cli, tmp_path):
    (config := tmp_path / "c.toml").write_text('by = "region"\nwhere = "status = 200"\nslide = "1m"\n')
    assert run_cli("query", place, "--config", config).out == run_cli("query", place).out != ""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--by=contry",), "did you mean 'country'"),
        (("--where=devise = 'x'",), "did you mean 'device'"),
        (("--by=country", "--merge-groups"), "not both"),
        (("--where=device = 'ios' OR key = 'k1'",), "only by AND"),
        (("--where=device > 3",), "not a number"),
        (("--where=device::INT > 3",), "TRY_CAST"),
        (("--where=upper(device) || 1 + ",), "--where is wrong"),
        (("--where=key IN (SELECT * FROM 'x.csv')",), "cannot be used"),
        (("--slide=1d",), "needs --window"),
        (("--slide=2d", "--window=7d"), "must divide"),
        (("--slide=1h", "--window=7d"), "lies in no one window of 1h"),
        (("--slide=1d", "--window=7d", "--follow"), "give --trailing"),
        (
            ("--estimates=postgresql://ann:secret@db/stats.table",),
            "cannot be written to postgresql://; give a file",
        ),
    ],
)
def test_mistakes(place, run_cli, flags, message):
    outcome = run_cli("query", place, *flags)
    assert outcome.status and not outcome.out
    assert message in outcome.err and "secret" not in outcome.err
