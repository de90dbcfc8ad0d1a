import csv
import math
import resource
import signal
from datetime import UTC, datetime

import avro.datafile
import avro.io
import duckdb
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.errors import SinkError
from freqsketch.transforms.model.events import Reject
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.stored import estimates, part, strict_json, write
from tests.transforms.io.test_filesystem import PREFIX

SUFFIXES = [".jsonl", ".csv", ".parquet", ".avro"]
AWKWARD = ["", "007", "=1+1", "-5", "@x", "'quoted", 'a,"b"\nc', "../../up", "\x1b[2J", "日本"]


def table(*paths):
    """(minute, group, statistic, value, final) of each record, as other programs read them."""
    rows = []
    for path in paths:
        if path.suffix == ".avro":
            with avro.datafile.DataFileReader(path.open("rb"), avro.io.DatumReader()) as reader:
                rows += [
                    (row["window_start"].minute, row["group"], row["statistic"], row["value"], row["final"])
                    for row in reader
                ]
        else:
            rows += duckdb.sql(
                f"""SELECT minute(window_start), "group"::TEXT, statistic, value, final FROM '{path}'"""
            ).fetchall()
    return rows


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_other_programs_read_every_format(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    write(path, [estimates(1, "aab", group="eu"), estimates(0, "a", final=False)], "estimates")
    assert table(path) == [
        (0, None, "distinct", 1, False),
        (0, None, "total", 1, False),
        (1, "eu", "distinct", 2, True),
        (1, "eu", "total", 3, True),
    ]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", ["*", "out"])
def test_a_beam_file_system_is_written_and_rewritten(tmp_path, name, suffix):
    for group in ("eu", "us"):
        records = estimates(0, "ab", ["total"], group=group)
        write(f"{PREFIX}{tmp_path}/{name}{suffix}", [records], "estimates", live=True)
    assert table(*tmp_path.iterdir()) == [(0, group, "total", 2, True) for group in ("eu", "us")]


def test_sketches_are_read_through_a_beam_file_system(tmp_path):
    place = write(f"{PREFIX}{tmp_path}/out/", [part(0, "ab"), part(99, "a")])
    assert [record.sketch.events for record in read_sketches(place)] == [2, 1]


def test_parquet_has_typed_times(tmp_path):
    write(tmp_path / "out.parquet", [estimates(5, "a")], "estimates")
    [(start,)] = duckdb.sql(f"SELECT DISTINCT window_start FROM '{tmp_path}/out.parquet'").fetchall()
    assert start == datetime(2026, 1, 31, 0, 5, tzinfo=UTC)


def test_an_overflow_is_explicit_in_valid_json(tmp_path):
    records = estimates(0, "a", ["moment:10", "total"], values=[1e40])
    write(tmp_path / "out.jsonl", [records], "estimates")
    overflow, total = strict_json((tmp_path / "out.jsonl").read_text())
    assert (overflow["value"], overflow["upper"], overflow["overflow"]) == (None, None, True)
    assert total["value"] == 1e40 and "overflow" not in total


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_records_are_unchanged_when_their_file_is_rewritten(tmp_path, suffix):
    first = [
        estimates(0, AWKWARD, ["top:20", "moment:10"], values=[1e40] * 10, group=g) for g in [None, *AWKWARD]
    ]
    second = [estimates(1, "b")]
    write(f"{tmp_path}/twice/*{suffix}", first, "estimates")
    write(f"{tmp_path}/twice/*{suffix}", second, "estimates")
    write(f"{tmp_path}/once/*{suffix}", first + second, "estimates")
    (twice,), (once,) = (tmp_path / "twice").iterdir(), (tmp_path / "once").iterdir()
    assert twice.read_bytes() == once.read_bytes()
    assert math.isinf(first[0][-1]["value"])


def test_csv_holds_no_formula(tmp_path):
    write(tmp_path / "out.csv", [estimates(0, AWKWARD, ["top:20"], group="=cmd()")], "estimates")
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["group"] for row in rows} == {"'=cmd()"}
    assert {row["key"] for row in rows} == {f"'{key}" if key[:1] in tuple("=-@'") else key for key in AWKWARD}
    assert '"007"' in (tmp_path / "out.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("live", [False, True])
def test_groups_and_sources_never_reach_a_file_name(tmp_path, live):
    write(tmp_path / "out", [part(0, "a", group=group, source="../s") for group in AWKWARD], live=live)
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file())
    assert file.parent == tmp_path / "out"
    assert sorted(record.group for record in read_sketches(file)) == sorted(AWKWARD)


def test_a_bounded_job_puts_an_hour_of_minutes_in_one_file(tmp_path):
    write(tmp_path, [estimates(minute, "a") for minute in range(150)], "estimates")
    assert sorted(path.name[:24] for path in tmp_path.iterdir()) == [
        f"estimates-1m-20260131T0{n}" for n in range(3)
    ]


def test_a_second_run_replaces_its_own_windows_and_no_others(tmp_path):
    write(tmp_path, [part(0, "a", group="eu"), part(1, "ab", group="eu"), part(1, "c", group="gone")])
    write(tmp_path, [part(1, "xyz", source="b")])
    write(tmp_path, [part(1, "a", group="eu"), part(2, "a", group="eu")])
    found = [(record.sources, record.group, record.sketch.events) for record in read_sketches(tmp_path)]
    assert found == [(("a",), "eu", 1), (("b",), None, 3), (("a",), "eu", 1), (("a",), "eu", 1)]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_live_folder_keeps_the_latest_of_each_group(tmp_path, suffix):
    for keys, group, final in [
        ("a", "eu", False),
        ("abc", "us", False),
        ("ab", "eu", True),
        ("abcd", "eu", False),
        ("a", "us", False),
    ]:
        records = estimates(0, keys, ["total"], group=group, final=final)
        write(f"{tmp_path}/*{suffix}", [records], "estimates", live=True)
    assert table(*tmp_path.iterdir()) == [(0, "eu", "total", 2, True), (0, "us", "total", 3, False)]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_live_file_is_continued_after_a_restart_without_repeats(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    windows = [estimates(minute, "ab", ["total"]) for minute in range(3)]
    write(path, windows[:2], "estimates", live=True)
    write(path, [estimates(1, "a", ["total"], final=False)], "estimates", live=True)
    write(path, windows[1:], "estimates", live=True)
    assert table(path) == [(minute, None, "total", 2, True) for minute in range(3)]


@pytest.mark.parametrize("suffix", [".jsonl", ".csv", ".avro"])
def test_a_live_file_recovers_from_a_crash_at_any_byte(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    windows = [estimates(minute, "ab") for minute in range(2)]
    write(path, windows, "estimates", live=True)
    whole = path.read_bytes()
    for length in range(0, len(whole), 23):
        path.write_bytes(whole[:length])
        write(path, windows, "estimates", live=True)
        assert path.read_bytes() == whole, length


def test_a_live_file_of_sketches_is_continued_and_can_be_cleared(tmp_path, caplog):
    path = tmp_path / "out.avro"
    write(path, [part(0, "a"), part(1, "a", final=False)], live=True)
    write(path, [part(0, "a"), part(1, "abc")], live=True)
    assert [(record.sketch.events, record.final) for record in read_sketches(path)] == [(1, True), (3, True)]
    Destination.parse(str(path)).clear("sketches")
    assert "resumes no earlier run" in caplog.text
    write(path, [part(0, "ab")], live=True)
    assert [record.sketch.events for record in read_sketches(path)] == [2]


@pytest.mark.parametrize("text", ["my notes\nmore", '{"other": 1}\n'])
def test_a_file_that_holds_something_else_is_not_continued(tmp_path, text):
    (tmp_path / "out.jsonl").write_text(text)
    with pytest.raises(SinkError, match="does not hold estimates"):
        write(tmp_path / "out.jsonl", [estimates(0, "a")], "estimates", live=True)
    assert (tmp_path / "out.jsonl").read_text() == text


@pytest.mark.parametrize("live", [False, True])
def test_a_failed_write_is_an_error_and_leaves_the_file_as_it_was(tmp_path, live):
    path = tmp_path / "out.jsonl"
    write(path, [estimates(0, "a")], "estimates", live=live)
    before, more = path.read_bytes(), [estimates(minute, "a") for minute in range(1, 30)]
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(SinkError, match=r"cannot write estimates to .*out\.jsonl: File too large"):
            write(path, more, "estimates", live=live)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["rejects.jsonl", "folder"])
def test_replayed_rejects_are_written_once(tmp_path, name):
    rejects = [
        Reject("t", 0, 7, "no key \udcff"),
        Reject("t", 1, 7, "too old", late=True),
        Reject("t", 0, 9, "x"),
    ]
    write(tmp_path / name, rejects[:2], "rejects", live=True)
    write(tmp_path / name, rejects, "rejects", live=True)
    rows = [row for path in tmp_path.rglob("*.jsonl") for row in strict_json(path.read_text())]
    assert sorted((row["partition"], row["position"], row["late"], row["reason"]) for row in rows) == [
        (0, 7, False, "no key \\udcff"),
        (0, 9, False, "x"),
        (1, 7, True, "too old"),
    ]


def test_a_second_run_over_a_file_replaces_its_rejects(tmp_path):
    write(tmp_path, [Reject("f.csv", None, line, "bad") for line in (2, 5, 9)], "rejects")
    write(tmp_path, [Reject("f.csv", None, 5, "bad")], "rejects")
    (file,) = tmp_path.iterdir()
    assert [row["position"] for row in strict_json(file.read_text())] == [5]


@pytest.mark.parametrize(
    ("text", "kind", "suffix"),
    [
        ("-", "stdout", ""),
        ("/dev/null", "device", ""),
        ("out.CSV", "file", ".csv"),
        ("out", "folder", ""),
        ("out.csv/", "folder", ""),
        ("2026.01.31", "folder", ""),
        (".hidden", "folder", ""),
        ("out/*.parquet", "folder", ".parquet"),
        ("gs://bucket/out", "folder", ""),
        ("kafka://localhost:9092/out", "topic", ""),
    ],
)
def test_destinations(tmp_path, monkeypatch, text, kind, suffix):
    monkeypatch.chdir(tmp_path)
    destination = Destination.parse(text)
    assert (destination.kind, destination.suffix) == (kind, suffix)


@pytest.mark.parametrize(
    ("text", "content", "message"),
    [
        ("out.parqet", "estimates", "did you mean '.parquet'"),
        ("out.csv", "sketches", "cannot be written as .csv"),
        ("out-*.csv", "estimates", r"folder/\*\.csv"),
        ("file/out.csv", "estimates", "file is not a folder"),
        ("file/", "estimates", "file is not a folder"),
        ("out.parquet", "estimates", r"never ends .*out/\*\.parquet"),
        ("kafka://localhost:9092/a,b", "sketches", "one topic"),
        ("", "sketches", "empty"),
    ],
)
def test_a_wrong_destination_is_refused_at_the_start(tmp_path, monkeypatch, text, content, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(ArgumentError, match=message):
        Destination.parse(text).check(content, endless=True)
