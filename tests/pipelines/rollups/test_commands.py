import contextlib
import io
import subprocess
import sys
from collections import Counter
from pathlib import Path

import duckdb
import numpy as np
import pytest

from tests.support.command import COMMAND
from tests.support.stored import STYLE, Terminal, part, strict_json, write


@pytest.fixture
def store(tmp_path):
    sketches = [
        part(0, ["eu-1", "eu-1", "us-1"], group="web"),
        part(1, ["eu-1", "eu-2"], group="web", late=4),
        part(60, ["us-1"], group="web"),
        part(0, ["eu-1"], group="api"),
    ]
    return write(tmp_path / "minutes", sketches)


def answers(outcome, *fields):
    return [tuple(record.get(field) for field in (*fields, "value")) for record in outcome.records]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], [("api", 1), ("web", 14)]),
        (["--merge-groups"], [(None, 21)]),
        (["--window", "1h"], [("api", 1), ("web", 11), ("web", 1)]),
        (["--each", "--group", "web"], [("web", 5), ("web", 2), ("web", 1)]),
        (["--since", "2026-01-31T00:01Z", "--until", "2026-01-31T01:00Z"], [("web", 2)]),
        (["--key-pattern", "eu-*"], [("api", 1), ("web", 10)]),
    ],
)
def test_query(run_cli, store, flags, expected):
    assert answers(run_cli("query", store, "--stat", "moment:2", *flags), "group") == expected


def test_keys_ranks_and_quantiles(run_cli, store):
    outcome = run_cli(
        "query", store, "--group", "web", "--lookup", "us-1", "--lookup", "nobody", "--quantile", "1"
    )
    assert answers(outcome, "statistic", "key") == [
        ("quantile:1", None, 3),
        ("frequency", "us-1", 2),
        ("frequency", "nobody", 0),
        ("rank", "us-1", 2),
    ]


def test_describe(run_cli, store):
    records = run_cli("query", store, "--describe", "--group", "web").records
    assert [(r["window_start"][11:16], r["events"], r["late"], r["kind"], r["sources"]) for r in records] == [
        ("00:00", 3, 0, "universal", ["a"]),
        ("00:01", 2, 4, "universal", ["a"]),
        ("01:00", 1, 0, "universal", ["a"]),
    ]
    with contextlib.redirect_stdout(Terminal()) as terminal:
        run_cli("query", store, "--describe")
    lines = STYLE.sub("", terminal.getvalue()).splitlines()
    assert lines[0].split() == ["window", "(UTC)", "group", "events", "total", "late", "bytes"]
    assert "sketches 4 · events 7" in lines[-2] and "kind universal" in lines[-1]


def test_merge_can_be_repeated_and_its_results_merged_again(run_cli, store, tmp_path):
    hours = tmp_path / "hours"
    assert (
        "wrote 3 sketches of 7 events" in run_cli("merge", store, "--window", "1h", "--sketches", hours).err
    )
    first = {path.name: path.read_bytes() for path in hours.iterdir()}
    run_cli("merge", store, "--window", "1h", "--sketches", hours)
    assert {path.name: path.read_bytes() for path in hours.iterdir()} == first
    write(store, [part(2, ["eu-1"], group="api", source="b")])
    run_cli("merge", store, "--window", "1h", "--sketches", hours)
    run_cli("merge", hours, "--window", "1d", "--merge-groups", "--sketches", tmp_path / "day.avro")
    assert answers(run_cli("query", tmp_path / "day.avro", "--stat", "moment:2")) == [(30,)]
    both = run_cli("query", hours, store)
    assert (both.status, both.out) == (1, "") and "roll-up or its inputs" in both.err


def test_any_statistic_is_one_sql_sum_over_the_export(run_cli, tmp_path):
    keys = [f"k{number}" for number in np.random.default_rng(0).zipf(1.2, 40_000)]
    store = write(tmp_path / "s", [part(n, keys[n::4], size=1024, group="ab"[n % 2]) for n in range(4)])
    sums = {"distinct": "1", "moment:2": "frequency ** 2", "threshold:5": "(frequency >= 5)::INT"}
    flags = [word for name in sums for word in ("--stat", name)]
    records = run_cli(
        "query", store, "--key-pattern", "k1*", "--samples", tmp_path / "s.parquet", *flags
    ).records
    assert len(records) == 6
    for record in records:
        [(value,)] = duckdb.sql(
            f"""SELECT sum(weight * {sums[record["statistic"]]}) FROM '{tmp_path}/s.parquet'
            WHERE "group" = '{record["group"]}' AND frequency > 0"""
        ).fetchall()
        assert value == pytest.approx(record["value"]) and not record["exact"]
    truth = len(Counter(key for key in keys[0::2] if key.startswith("k1")))
    assert records[0]["value"] == pytest.approx(truth, rel=0.35)
    assert run_cli("query", store, "--samples", tmp_path / "all.parquet").records == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["query", "--window", "1h", "--each"], "not both"),
        (["query", "--since", "2026-02-01", "--until", "2026-01-01"], "--since must be before --until"),
        (["query", "--group", "wbe"], "did you mean 'web'"),
        (["query", "--describe", "--stat", "log"], "takes no --stat"),
        (["query", "--samples", "out.csv"], "Parquet"),
        (["merge", "--sketches", "minutes/hours"], "among the inputs"),
        (["merge", "--sketches", "hours", "--follow"], "--follow reads topics"),
        (["merge", "--sketches", "hours", "--lateness", "1m"], "needs --follow"),
    ],
)
def test_wrong_flags(run_cli, store, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    outcome = run_cli(*arguments, store)
    assert outcome.status == 2 and message in outcome.err and not outcome.out


def test_merge_pipes_into_query_and_neither_imports_beam(store):
    def run(arguments, data):
        command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
        done = subprocess.run(command, input=data, capture_output=True, check=True)
        assert b"fastavro" in done.stderr and b"apache_beam" not in done.stderr
        return done.stdout

    merged = run(["merge", store, "--merge-groups", "--sketches", "-"], b"")
    assert [row["value"] for row in strict_json(run(["query", "-", "--stat", "total"], merged).decode())] == [
        7
    ]


@pytest.mark.parametrize(
    ("place", "destination"),
    [
        ("in/*.avro", "in/a.avro"),
        ("**/a.avro", "in/a.avro"),
        ("in/*.avro", "in/all.avro"),
        ("in/*.avro", "in/"),
        ("i*", "in/hours/"),
        ("~/in", "in/hours/"),
    ],
)
def test_a_merge_is_never_written_among_its_inputs(run_cli, tmp_path, monkeypatch, place, destination):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    stored = Path(write("in/a.avro", [part(0, "a"), part(1, "b")]))
    before = stored.read_bytes()
    outcome = run_cli("merge", place, "--sketches", destination)
    assert outcome.status == 2 and "among the inputs" in outcome.err
    assert list(stored.parent.iterdir()) == [stored] and stored.read_bytes() == before


def test_a_merge_may_be_written_where_its_glob_does_not_look(run_cli, tmp_path):
    write(tmp_path / "a.avro", [part(0, "a")])
    for _ in range(2):
        assert run_cli("merge", tmp_path / "*.avro", "--sketches", tmp_path / "hours").status == 0


def test_merges_of_pipes_replace_only_those_of_the_same_sources(run_cli, tmp_path, monkeypatch):
    for source, keys in [("eu", "a"), ("us", "abc"), ("eu", "ab")]:
        stored = Path(write(tmp_path / "piped.avro", [part(0, keys, source=source)])).read_bytes()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stored)))
        assert run_cli("merge", "-", "--window", "1h", "--sketches", tmp_path / "hours").status == 0
    assert answers(run_cli("query", tmp_path / "hours", "--stat", "total")) == [(5,)]


def test_two_sites_merges_that_share_a_name_do_not_pass_for_one(run_cli, tmp_path):
    for site in ("eu", "us"):
        same_path = write(tmp_path / "minutes.avro", [part(0, "ab", source=site)])
        run_cli("merge", same_path, "--window", "1h", "--sketches", tmp_path / f"{site}.avro")
    outcome = run_cli("query", tmp_path / "eu.avro", tmp_path / "us.avro")
    assert (outcome.status, outcome.out) == (1, "") and "no source in common" in outcome.err


def test_stored_sketches_count_a_file_whose_rows_are_all_rejected(run_cli, tmp_path):
    (tmp_path / "a.csv").write_text("client,time\nx,never\ny,never\n")
    (tmp_path / "b.csv").write_text("client,time\nx,2026-01-31T00:01:30Z\n")
    flags = ["--key", "client", "--time", "time", "--window", "1m", "--sketches", tmp_path / "out"]
    assert run_cli("run", tmp_path / "*.csv", *flags).status == 0
    (stored,) = run_cli("query", tmp_path / "out", "--describe").records
    assert (stored["events"], stored["rejected"]) == (1, 2)
