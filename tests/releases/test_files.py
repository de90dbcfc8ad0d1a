"""The files and folders that a release wrote still give the right answers, and a rerun supersedes them."""

from pathlib import Path

import pytest

from freqsketch.transforms import read_sketches

from .events import CUT, answers, fates, frequencies, in_view, micros, on_time, valid, windowed, write_rows
from .reading import (
    AMENDED,
    assert_every_row_counts_once,
    assert_same_records,
    by_cell,
    files_in,
    kinds_among,
    queried,
    records_in,
    true,
)
from .setting import words, working_folder


def run_all(run_cli, commands):
    for command in commands:
        outcome = run_cli(*words(command))
        assert outcome.status == 0, outcome.err


def assert_same_files(release):
    today, released = files_in(Path("files")), files_in(release / "files")
    assert today.keys() == released.keys()
    for name, records in released.items():
        if name == "certified.jsonl":  # Each run draws its own sample.
            assert [list(record) for record in today[name]] == [list(record) for record in records]
        else:
            assert_same_records(today[name], records, name)


@pytest.mark.parametrize(
    ("place", "cells"),
    [
        ("minutes", {"minutes": 1, "by": "region"}),
        ("sliding", {"minutes": 2, "slide": 1}),
        ("rollups", {"minutes": 2, "by": "region"}),
        ("whole.avro", {}),
    ],
)
def test_the_sketches_of_a_file(release, rows, run_cli, place, cells):
    assert queried(run_cli, release / "files" / place, "--each") == true(windowed(valid(rows), **cells))
    stored = list(read_sketches(str(release / "files" / place)))
    assert all(one.final for one in stored)
    assert all((one.merged_by is not None) == (place == "rollups") for one in stored)


@pytest.mark.parametrize("place", ["minutes", "rollups", "merged.avro", "whole.avro"])
def test_they_roll_up(release, rows, run_cli, tmp_path, place):
    merged = tmp_path / "merged.avro"
    assert run_cli("merge", release / "files" / place, "--merge-groups", "--sketches", merged).status == 0
    assert list(queried(run_cli, merged).values()) == [answers(valid(rows))]
    assert [(one.rejected, one.late) for one in read_sketches(str(merged))] == [(3, 0)]


def test_the_samples_of_a_file(release, rows, run_cli):
    totals, paths = frequencies(valid(rows)), sorted((release / "files/sampled").iterdir())
    assert len(paths) >= 7
    for path in paths:
        total, *heaviest = run_cli("query", path, "--stat=total", "--stat=top:10").records
        assert (total["value"], total["events"]) == (sum(totals.values()), len(valid(rows))), path
        assert len(heaviest) == 10, path
        assert all(one["lower"] <= totals[one["key"]] <= one["upper"] for one in heaviest), path


@pytest.mark.parametrize(("place", "minutes"), [("sketches", 1), ("log.avro", 1), ("pairs", 2)])
def test_the_interim_and_final_sketches_of_a_live_job(release, rows, run_cli, place, minutes):
    cells = windowed(on_time(rows[:CUT]), minutes, by="region")
    assert queried(run_cli, release / "live" / place, "--each") == true(cells)
    stored, (last, _) = list(read_sketches(str(release / "live" / place))), max(cells)
    assert all(one.final == (one.window.start < last) for one in stored)
    counted = sum(one.rejected for one in stored), sum(one.late for one in stored)
    assert counted == tuple(map(list(fates(rows[:CUT])).count, ("rejected", "late"))) == (2, 2)


@pytest.mark.parametrize("group", [group for group in AMENDED if group != "amended-topic"])
def test_amended_windows(release, rows, amending, run_cli, group):
    assert_every_row_counts_once(run_cli, group, release / AMENDED[group][0], rows[:CUT])


def test_the_recording_has_amendments_and_retractions(release, amending):
    folder = [one for records in files_in(release / "amended/folder").values() for one in records]
    assert kinds_among(folder) == {(False, False), (False, True), (True, False), (True, True)}
    assert kinds_among(records_in(release / "amended/log.avro")) >= {(True, False), (True, True)}


@pytest.mark.parametrize("place", ["folder", "log.avro", "rollups"])
def test_amended_windows_roll_up(release, rows, amending, run_cli, tmp_path, place):
    merged = tmp_path / "merged.avro"
    outcome = run_cli("merge", release / "amended" / place, "--window=2m", "--sketches", merged)
    assert outcome.status == 0, outcome.err
    assert queried(run_cli, merged, "--each") == true(windowed(valid(rows[:CUT]), 2, by="region"))
    stored = list(read_sketches(str(merged)))
    assert (sum(one.rejected for one in stored), sum(one.late for one in stored)) == (2, 0)


@pytest.mark.parametrize("view", ["europe", "hashed"])
def test_the_views_of_a_file(release, rows, amending, run_cli, view):
    cells = windowed(in_view(valid(rows), view), 2)
    assert queried(run_cli, release / "files/views", "--each", "--view", view) == true(cells)


def test_a_key_has_the_same_hash_today(release, rows, amending, run_cli, tmp_path):
    hashed, today = release / "files/hashed.avro", tmp_path / "today.avro"
    secret, totals = ("--hash-keys", release / "secret"), frequencies(valid(rows))
    assert list(queried(run_cli, hashed).values()) == [answers(valid(rows))]
    found = run_cli("query", hashed, "--lookup=user-1", *secret).records
    assert [one["value"] for one in found if one["statistic"] == "frequency"] == [totals["user-1"]]
    write_rows(tmp_path / "more.csv", rows[::-3])
    flags = ("--key=client", "--value=bytes", "--time=time", "--source=today", "--sketches", today)
    assert run_cli("run", tmp_path / "more.csv", *flags, *secret).status == 0
    assert list(queried(run_cli, hashed, today).values()) == [answers(valid(rows + rows[::-3]))]


def test_a_new_run_writes_the_same_names_and_records(release, rows, commands, run_cli):
    with working_folder(release):
        run_all(run_cli, commands["minutes"] + commands["others"])
        assert_same_files(release)
        minutes = true(windowed(valid(rows), 1, by="region"))
        assert [by_cell(records_in(path)) for path in Path("files/estimates").iterdir()] == [minutes] * 4


def test_a_rerun_on_some_windows_replaces_them_and_keeps_the_rest(release, rows, commands, run_cli):
    """To keep the rest it has to read the release's sketches, estimates and rejects, in each format."""
    first_minute = rows[:150]
    with working_folder(release, "files"):
        write_rows(Path("events.csv"), [*first_minute, first_minute[-1]])
        run_all(run_cli, commands["minutes"])
        before = windowed(valid(rows), 1, by="region")
        cells = windowed(valid([*first_minute, first_minute[-1]]), 1, by="region")
        cells |= {cell: some for cell, some in before.items() if cell[0] != micros(rows[0]["time"])}
        assert files_in(Path("files")).keys() == files_in(release / "files").keys()
        assert queried(run_cli, "files/minutes", "--each") == true(cells)
        assert [by_cell(records_in(path)) for path in Path("files/estimates").iterdir()] == [true(cells)] * 4


@pytest.mark.parametrize(("name", "advice"), [("table", "advice.csv"), ("stored", "files/whole.avro")])
def test_advice_is_the_same_advice_today(release, rows, run_cli, tmp_path, name, advice):
    """Sketches under different advice refuse to merge."""
    flags = ["--key=client", "--value=bytes", "--size=32", "--sketch=advice", "--source=today"]
    today = tmp_path / "today.avro"
    outcome = run_cli(
        "run", release / "events.csv", *flags, "--advice", release / advice, "--sketches", today
    )
    assert outcome.status == 0, outcome.err
    heaviest = run_cli("query", today, release / f"files/sampled/advice-{name}.avro", "--stat=top:5").records
    totals = frequencies(valid(rows))
    assert len(heaviest) == 5
    assert all(one["value"] == 2 * totals[one["key"]] for one in heaviest)
