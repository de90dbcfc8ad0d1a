"""`compact` and the readers of its folder. tests/history has the kills."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from freqsketch.transforms import open_store, read_sketches
from freqsketch.transforms.io import filesystem
from freqsketch.transforms.model.clock import parse_instant
from freqsketch.transforms.model.windows import Window
from freqsketch.transforms.store.compaction import lease
from tests.pipelines.compact.conftest import DAY, KEEP, contents, instant
from tests.support.command import COMMAND
from tests.support.stored import (
    MIDNIGHT,
    MINUTE,
    amendment,
    covered,
    part,
    simulate_days,
    write,
    write_record,
)

RELEASES = Path(__file__).parents[2] / "releases"
STEP = 20
MINUTES = range(0, 4 * DAY, STEP)
NOW = 4 * DAY


def keys_of(minute):
    return ["all", f"day{minute // DAY}", f"minute{minute}"]


def late(minute, keys, offset):
    return covered(amendment(minute, keys, serial=offset), offset, offset + len(keys))


@pytest.fixture
def days(folder):
    """Four days, with three events in every twentieth minute."""
    for minute in MINUTES:
        write_record(folder, covered(part(minute, keys_of(minute), size=1024), 10 * minute, 10 * minute + 3))
    return folder


@pytest.fixture
def opened(monkeypatch):
    names, real = [], filesystem.open_read
    monkeypatch.setattr(filesystem, "open_read", lambda path: names.append(Path(path).name) or real(path))
    return names


def test_the_answers_stay_and_the_files_go(days, compact, run_cli):
    questions = [(), ("--window=day",), ("--window=2h", "--since", instant(2 * DAY))]
    questions += [("--each", "--since", instant(NOW - 120)), ("--since", instant(3 * DAY + 120))]
    before = [run_cli("query", days, *flags).records for flags in questions]
    said = compact(NOW)
    assert "gathered 288 files\nmade windows: 96 of 1h, 4 of day\n" in said
    assert len(contents(days)) == 2 + 2 + 2 + 2  # minutes, hours, days, and the ledger and the lock
    assert [run_cli("query", days, *flags).records for flags in questions] == before
    assert sum(one.sketch.events for one in read_sketches(days)) == 3 * len(MINUTES)
    state = contents(days)
    assert "nothing to do" in compact(NOW)
    assert contents(days) == state


def test_a_dry_run_says_what_the_real_one_does(days, compact):
    before, foretold = contents(days), compact(NOW, *KEEP, "--dry-run")
    assert contents(days) == before
    for would, did in {"gather": "gathered", "make": "made", "drop": "dropped", "delete": "deleted"}.items():
        assert f"would {would}" in foretold
        foretold = foretold.replace(f"would {would}", did)
    assert foretold.replace("would have", "has") == compact(NOW)


def test_files_stay_for_the_grace(days, compact, totals):
    assert "a run after the grace of 10m deletes 288" in compact(NOW, *KEEP, "--grace=10m")
    assert "deleted" not in compact(NOW + 9, *KEEP, "--grace=10m")
    assert totals("--each") == [3] * len(MINUTES)
    assert "deleted" in compact(NOW + 10, *KEEP, "--grace=10m")
    assert not list(days.glob("sketches-*"))


def test_a_reader_takes_the_coarsest_and_fills_the_edges(days, compact, totals, opened):
    compact(NOW, "--keep=1m", "--keep=1h", "--keep=day")
    opened.clear()
    assert totals() == [3 * len(MINUTES)]
    assert opened == ["tier-1d-202601.avro", "tier-1d-202602.avro"]
    opened.clear()
    assert totals("--since", instant(DAY - 80)) == [3 * (3 * DAY + 80) // STEP]
    assert [name for name in opened if "1d" not in name] == [
        "tier-1h-20260131.avro",
        "gathered-1m-20260131T22.avro",
    ]


def test_a_time_range_opens_only_its_files_and_its_amendments(days, totals, opened):
    for offset, minute in enumerate((0, DAY, 3 * DAY)):
        write_record(days, late(minute, "x", 100_000 + offset))
    assert totals("--since", instant(DAY), "--until", instant(DAY + 60)) == [10]
    assert len(opened) == 4


def test_a_question_finer_than_what_is_left_is_told_from_when(days, compact, run_cli, totals):
    compact(NOW)
    refused = run_cli("query", days, "--window=1h")
    assert (refused.status, refused.out) == (2, "")
    assert f"give --since {instant(2 * DAY)}, or --window day" in refused.err
    assert totals("--window=1h", "--since", instant(2 * DAY)) == [9] * 48
    cut = run_cli("query", days, "--stat=total", "--since", instant(60))
    assert "the time range cuts through" in cut.err
    assert cut.records[0]["window_start"] == instant(DAY)


def test_a_record_that_is_months_late_reaches_its_day_once(days, compact, totals):
    compact(NOW)
    write_record(days, late(100, "xy", 100_000))
    expected = [218, 216, 216, 216]
    assert totals("--window=day") == expected
    for grace in ("10m", "10m", "0s"):
        compact(90 * DAY, *KEEP, f"--grace={grace}")
        assert totals("--window=day") == expected
    assert {path.name[:7] for path in days.glob("*.avro")} == {"tier-1d"}


def test_the_last_tier_expires_and_a_reader_says_so(days, compact, run_cli):
    compact(NOW, "--keep=1m:2h", "--keep=day:2d")
    answer = run_cli("query", days, "--stat=total", "--since", instant(0))
    assert [(one["window_start"], one["value"]) for one in answer.records] == [(instant(2 * DAY), 432)]
    assert f"from before {instant(2 * DAY)} have expired" in answer.err


def test_local_days_follow_the_clocks(folder, compact, totals):
    first = (parse_instant("2026-03-07T05:00:00Z") - MIDNIGHT) // MINUTE
    write(folder, [part(first + 60 * hour, "a") for hour in range(71)])
    zone = "--timezone=America/New_York"
    compact(first + 9 * DAY, "--keep=1m:1d", "--keep=1h:2d", "--keep=day", zone)
    assert totals("--window=day", zone) == [24, 23, 24]
    assert "--keep day and --timezone America/New_York" in compact(first + 9 * DAY, status=2)


def test_a_tier_may_be_added_and_not_dropped(days, compact, totals, opened):
    compact(NOW)
    compact(NOW, *KEEP, "--keep=month")
    opened.clear()
    assert totals("--window=month") == [216, 648]
    assert all(name.startswith(("tier-28d", "tier-30d", "tier-31d")) for name in opened)
    assert "with a short age if it is no longer wanted" in compact(NOW, status=2)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--dry-run"], "say what to do"),
        (["--keep=1m:soon"], "LENGTH or LENGTH:AGE"),
        (["--keep=1m:3d", "--keep=1h:2d"], "at least the age"),
        (["--keep=7m", "--keep=1h"], "must be made of whole windows"),
        (["--keep=week", "--keep=month"], "must be made of whole windows"),
        (["--keep=1h", "--keep=day", "--timezone=Asia/Kolkata"], "must be made of whole windows"),
        (["--keep=1h", "--timezone=UTC"], "--timezone needs"),
        (["--keep=1h", "--follow", "--dry-run"], "has no end"),
    ],
)
def test_wrong_settings_change_nothing(folder, compact, flags, complaint):
    write_record(folder, part(0, "a"))
    before = contents(folder)
    assert complaint in compact(NOW, *flags, status=2)
    assert contents(folder) == before


def test_sliding_windows_are_not_rolled_up(folder, compact, totals):
    write(folder, [part(minute, "a", length=5) for minute in range(50, 70)])
    assert "have no other tier if the windows slide" in compact(NOW, "--keep=5m", "--keep=1h", status=1)
    compact(NOW, "--keep=5m")
    assert totals("--each") == [1] * 20


def test_a_compacted_folders_files_are_not_read_apart(days, compact, run_cli):
    compact(NOW)
    assert "name the folder, and not its files" in run_cli("query", days / "*.avro").err


def test_a_merge_reads_a_compacted_folder_and_follows_its_changes(days, compact, run_cli, totals, tmp_path):
    merge = ("merge", days, "--window=day", "--sketches", merged := tmp_path / "merged")
    assert run_cli(*merge).status == 0
    compact(NOW)
    write_record(days, late(100, "xy", 100_000))
    compact(NOW)
    assert "warning" not in run_cli(*merge).err
    assert totals("--each", place=merged) == [218, 216, 216, 216]


@pytest.mark.parametrize("release", ["8c84d89", "a212a39"])
def test_the_folders_of_earlier_releases(release, compact, run_cli, tmp_path):
    stored = {path.parent for path in (RELEASES / release).rglob("sketches-*1m-*.avro")}
    assert stored
    for number, original in enumerate(sorted(stored)):
        copy = shutil.copytree(original, tmp_path / str(number))
        before = run_cli("query", copy, "--window=day", "--stat=total")
        compact(90 * DAY, place=copy)
        after = run_cli("query", copy, "--window=day", "--stat=total")
        assert (after.status, after.out) == (before.status, before.out)
        assert not list(copy.glob("sketches-*1m-*"))


def test_two_at_once_beside_a_reader(days):
    command = [*COMMAND, "compact", days, "--grace=0s", *KEEP]
    jobs, seen = [subprocess.Popen(command, stderr=subprocess.PIPE) for _ in range(2)], set()
    while not seen or any(job.poll() is None for job in jobs):
        seen.add(tuple(open_store(days).query(stat="total", window="day")["value"].to_pylist()))
    said = b"".join(job.communicate()[1] for job in jobs)
    assert [job.returncode for job in jobs] == [0, 0]
    assert said.count(b"gathered 288 files") == said.count(b"nothing to do") == 1
    assert seen == {(216,) * 4}


@pytest.mark.slow
def test_on_s3(s3, compact, totals, monkeypatch):
    place = "s3://lake/tiers/"
    write(place, [covered(part(minute, "ab"), minute, minute + 2) for minute in (0, 70, NOW - 1)])
    monkeypatch.setattr(lease, "_RENEWED_EVERY", 0.5)
    other = lease._Lease(place)
    waits = []
    monkeypatch.setattr(lease, "_mention_waiting", lambda folder: (waits.append(folder), other.close()))
    compact(NOW, place=place)
    assert waits == [place]
    write(place, [late(0, "x", 100_000)])
    assert totals("--window=day", place=place) == [5, 2]
    compact(NOW, *KEEP, "--forget=a", place=place)
    assert totals("--window=day", place=place) == [3, 1]
    names = [entry["Key"] for entry in s3.list_objects_v2(Bucket="lake", Prefix="tiers/")["Contents"]]
    assert {name.split("/")[1].split("-")[0] for name in names} == {"_compaction.json", "gathered", "tier"}


@pytest.mark.slow
def test_months_of_minutes_with_late_records(folder, compact, totals, run_cli, tmp_path):
    keep = "--keep=1m:2d", "--keep=1h:60d", "--keep=day", "--grace=10m"
    truth, most = simulate_days(folder, lambda minute: compact(minute, *keep), days=70, step=240)
    assert totals("--window=day") == truth
    assert most < 120
    assert run_cli("report", folder, "--output", tmp_path / "page.html").status == 0


def test_windows_of_no_time_are_left_alone(folder, compact, run_cli):
    write(folder, [replace(part(0, "ab"), window=None)])
    write_record(folder, replace(part(0, "c"), window=Window(MIDNIGHT, MIDNIGHT + MINUTE)))
    compact(NOW)
    assert run_cli("query", folder, "--stat=total", "--each").records[0]["value"] == 2


def test_forks_give_the_answers_of_one_core(days, run_cli, monkeypatch):
    question = "query", days, "--each", "--lookup=all", "--stat=distinct"
    monkeypatch.setattr("freqsketch.transforms.store.summing._BYTES_OF_A_FORK", 100_000)
    monkeypatch.setattr("freqsketch.transforms.model.cores.cores", lambda: 1)
    alone = run_cli(*question).records
    monkeypatch.setattr("freqsketch.transforms.model.cores.cores", lambda: 3)
    assert run_cli(*question).records == alone
    assert len(alone) == 3 * len(MINUTES)
