"""`query --across` and `compare --cohorts` against DuckDB, on amendments, groups and several sources."""

import sys
from dataclasses import replace

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

from freqsketch.transforms import open_store
from tests.support.stored import MIDNIGHT, MINUTE, STYLE, amendment, part, write

MEASURES = {
    "peak": "max(w)",
    "count": "count(*)",
    "count:6": "count(*) FILTER (w >= 6)",
    "excess:4": "sum(greatest(w - 4, 0))",
}
# The flags, and in SQL a result's window and group, and a part.
SHAPES = [
    ((), "0", "g", "minute"),
    (("--merge-groups",), "0", "NULL", "minute"),
    (("--per=10m",), "0", "g", "minute // 10"),
    (("--per=5m", "--window=20m", "--merge-groups"), "minute // 20", "NULL", "minute // 5"),
    (("--window=30m",), "minute // 30", "g", "minute"),
    (("--per=group",), "0", "NULL", "g"),
    (("--per=group", "--each"), "minute", "NULL", "g"),
]
STATISTICS = {
    "distinct": "count(*)",
    "total": "sum(n)",
    "threshold:3": "count(*) FILTER (n >= 3)",
    "quantile:0.75": "quantile_disc(n, 0.75)",
    "gini": "sum((2 * place - keys - 1) * n) / (count(*) * sum(n))",
    "top-share:0.15": "sum(n * least(greatest(0.15 * keys - (keys - place), 0), 1)) / sum(n)",
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    random, records, rows = np.random.default_rng(0), [], []
    for minute in range(60):
        for source, group in (("a", "eu"), ("a", "us"), ("b", "eu")):
            for make in (part, amendment)[: 1 + (random.random() < 0.3)]:
                keys = [f"k{key}" for key in random.zipf(1.4, 12) % 40 + minute // 4]
                values = random.integers(1, 4, len(keys)).tolist()
                records.append(make(minute, keys, values=values, group=group, source=source, size=256))
                rows += [
                    {"minute": minute, "g": group, "key": k, "value": v}
                    for k, v in zip(keys, values, strict=True)
                ]
    folder, database = tmp_path_factory.mktemp("stored"), duckdb.connect()
    for record in records:
        write(folder / f"{len(list(folder.iterdir()))}.avro", [record])
    database.register("events", pa.Table.from_pylist(rows))
    return folder, database


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(("flags", "window", "group", "unit"), SHAPES)
def test_histories_equal_sql(stored, run_cli, measure, flags, window, group, unit):
    folder, database = stored
    keys = f"""
        SELECT *, row_number() OVER (PARTITION BY t, r ORDER BY n) AS place,
            count(*) OVER (PARTITION BY t, r) AS keys
        FROM (
            SELECT t, r, key, {MEASURES[measure]}::DOUBLE AS n FROM (
                SELECT {window} AS t, {group} AS r, {unit}, key, sum(value) AS w FROM events GROUP BY ALL
            ) GROUP BY ALL
        ) WHERE n > 0"""
    rows = database.sql(f"SELECT {', '.join(STATISTICS.values())} FROM ({keys}) GROUP BY t, r ORDER BY t, r")
    asked = (f"--stat={name}" for name in (*STATISTICS, "over:5"))
    records = run_cli("query", folder, f"--across={measure}", *flags, *asked).records
    assert {(record["across"], record["exact"]) for record in records} == {(measure, True)}
    numbers = np.reshape([one["value"] for one in records if one["statistic"] in STATISTICS], (-1, 6))
    assert numbers[numbers[:, 0] > 0] == pytest.approx(np.array(rows.fetchall(), float), abs=1e-9)
    over = database.sql(f"SELECT key, n FROM ({keys}) WHERE n >= 5 ORDER BY t, r, n DESC, key").fetchall()
    assert [(one["key"], one["value"]) for one in records if one["statistic"] == "over:5"] == over


def test_records_say_what_they_were_taken_across(stored, run_cli, tmp_path):
    folder, _ = stored
    for flags in ((), ("--across=peak",), ("--across=peak", "--per=1h"), ("--across=count", "--per=group")):
        assert run_cli("query", folder, "--stat=total", *flags, "--estimates", tmp_path / "*.csv").status == 0
    tables = [csv.read_csv(path).to_pylist()[0] for path in tmp_path.iterdir()]
    said = {(row.get("across"), row.get("per")) for row in tables}
    assert said == {(None, None), ("peak", "1m"), ("peak", "1h"), ("count", "group")}
    table = open_store(folder).query(across="peak", per=600, lookup="k1", merge_groups=True).to_pylist()
    flags = "--across=peak", "--per=10m", "--lookup=k1", "--merge-groups"
    assert [(row["per"], row["value"]) for row in table] == [
        ("10m", row["value"]) for row in run_cli("query", folder, *flags).records
    ]


def test_sliding_windows_give_a_peak_and_no_sum(run_cli, tmp_path):
    place = write(tmp_path / "s", [part(n, "a" * (n + 1) + "b", length=3) for n in range(8)])
    assert run_cli("query", place, "--across=peak", "--stat=total").records[0]["value"] == 9
    by_end = run_cli("query", place, "--across=peak", "--window=5m", "--lookup=a").records
    assert [one["value"] for one in by_end if one["statistic"] == "frequency"] == [3, 8]
    for measure in ("count", "excess:1"):
        assert "the stored windows slide" in run_cli("query", place, "--across", measure).err


def test_sources_with_staggered_windows_have_no_peak(run_cli, tmp_path):
    days = [part(3 * n + at, "a", length=3, source=name) for n in range(3) for at, name in enumerate("xy")]
    assert "'x' do not slide" in run_cli("query", write(tmp_path / "s", days), "--across=peak").err


def test_a_roll_up_beside_its_parts_adds_no_window(run_cli, tmp_path):
    (events := tmp_path / "events.csv").write_text(
        "key,time\n" + "".join(f"a,2026-01-31T00:0{n}\n" for n in range(5))
    )
    run_cli("run", events, "--key=key", "--time=time", "--window=1m", "--sketches", tmp_path / "both/m")
    run_cli("merge", tmp_path / "both/m", "--window=1h", "--sketches", tmp_path / "both/h")
    [record] = run_cli("query", tmp_path / "both", "--across=count", "--stat=total").records
    assert (record["value"], record["per"]) == (5, "1m")


def test_expired_minutes_are_not_passed_off_as_hours(run_cli, tmp_path, monkeypatch):
    place = write(tmp_path / "s", [part(n, "a") for n in range(0, 240, 10)])
    monkeypatch.setattr("time.time_ns", lambda: (MIDNIGHT + 240 * MINUTE) * 1000)
    assert run_cli("compact", place, "--keep=1m:2h", "--keep=1h", "--grace=0s").status == 0
    since = "2026-01-31T02:00:00Z"
    assert f"give --per 1h, or --since {since}" in run_cli("query", place, "--across=peak").err
    assert f"give --since {since}, or --per 1h" in run_cli("query", place, "--across=peak", "--per=1m").err
    for flags, peak in (("--per=1h", 6), (f"--since={since}", 1)):
        assert run_cli("query", place, "--across=peak", "--stat=total", flags).records[0]["value"] == peak


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("query", "--per=1h"), "--per needs --across"),
        (("query", "--across=max"), "unknown --across 'max'"),
        (("query", "--across=peak", "--per=1h", "--window=10m"), "whole windows of --per"),
        (("query", "--across=peak", "--per=30s"), "lies in no one window of 30s"),
        (("query", "--across=peak", "--per=1h", "--each"), "can only be group"),
        (("query", "--across=peak", "--follow"), "--follow takes no --across"),
        (("query", "--across=peak", "--describe"), "takes no --across"),
        (("query", "--stat=gini", "--first-fields=2"), "no sum over keys"),
        (("compare", "--cohorts"), "needs --window"),
        (("compare", "--cohorts", "--window=1h", "--stat=new"), "leave out --stat"),
    ],
)
def test_a_wrong_question_is_refused(stored, run_cli, flags, message):
    outcome = run_cli(flags[0], stored[0], *flags[1:])
    assert outcome.status and not outcome.out
    assert message in outcome.err


def test_sketches_without_a_time_or_a_group_have_no_history_in_it(run_cli, tmp_path):
    place = write(tmp_path / "s", [replace(part(0, "a"), window=None)])
    assert "has no history in time" in run_cli("query", place, "--across=peak").err
    assert "needs groups" in run_cli("query", place, "--across=peak", "--per=group").err


def test_cohorts_equal_sql(stored, run_cli, tmp_path):
    folder, database = stored
    cells = database.sql(
        """SELECT g, first, t, count(*) FROM (
            SELECT *, min(t) OVER (PARTITION BY g, key) AS first
            FROM (SELECT DISTINCT g, minute // 10 AS t, key FROM events)
        ) GROUP BY ALL"""
    ).fetchall()
    records = run_cli("compare", folder, "--window=10m", "--cohorts").records
    assert len(records) == 2 * 21 and all(one["exact"] and one["statistic"] == "cohort" for one in records)
    found = {
        (r["group"], int(r["before_start"][14]), int(r["window_start"][14]), r["value"]) for r in records
    }
    assert {cell for cell in found if cell[3]} == set(cells)
    assert open_store(folder).compare(window="10m", cohorts=True)["value"].to_pylist() == [
        one["value"] for one in records
    ]
    for _ in range(2):
        run_cli("compare", folder, "--window=10m", "--cohorts", "--estimates", tmp_path / "*.csv")
        assert [len(csv.read_csv(path)) for path in tmp_path.iterdir()] == [42]


def test_cohorts_are_a_triangle_on_a_terminal_and_a_missing_period_is_named(run_cli, tmp_path, monkeypatch):
    place = write(tmp_path / "s", [part(0, "abcd"), part(1, "abx"), part(3, "axy")])
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    outcome = run_cli("compare", place, "--window=1m", "--cohorts")
    assert STYLE.sub("", outcome.out).splitlines()[:4] == [
        "  first seen                     keys        +1        +2        +3",
        "  2026-01-31 00:00 to 00:01 UTC     4     50.0%               25.0%",
        "  2026-01-31 00:01 to 00:02 UTC     1              100.0%",
        "  2026-01-31 00:03 to 00:04 UTC     1",
    ]
    assert "there is no sketch for 2026-01-31 00:02 to 00:03" in outcome.err
