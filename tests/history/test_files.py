"""Runs on files that have changed, and merges of what they stored, through the command line."""

import gzip
import shutil
from dataclasses import replace

import pytest

from freqsketch.transforms import read_sketches
from tests.history.test_cases import MINUTES, QUESTION, Store, events, lines, succeeded
from tests.support.stored import part, write


@pytest.fixture
def store(run_cli, tmp_path):
    return Store(run_cli, tmp_path / "stored")


@pytest.fixture
def run(run_cli, tmp_path, store):
    """Runs on a folder with just these files, which are given as their events."""
    (logs := tmp_path / "logs").mkdir()

    def on(*flags, **files):
        for old in logs.iterdir():
            old.unlink()
        for name, records in files.items():
            data = lines(records).encode()
            (logs / name.replace("_", ".")).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
        command = "run", logs, "--format", "json", *QUESTION, *MINUTES, "--sketches", store.place
        return succeeded(run_cli(*command, *flags))

    return on


def test_a_log_beside_its_compressed_form_is_read_once(run, store):
    assert "left out" in run(a=events(range(100)), a_gz=events(range(100))).err
    store.assert_total(100)


def test_two_hosts_logs_that_begin_alike_both_count(run, store):
    for _ in range(2):
        run(a=events(range(100)), b=events(range(100)))
        store.assert_total(200)


def test_an_edited_file_replaces_its_sketches(run, store):
    run(a=events(range(120)))
    run(a=events(range(0, 120, 2)))
    store.assert_total(60)


def test_a_file_that_was_cut_short_leaves_them(run, store):
    run(a=events(range(120)))
    assert "stays" in run(a=events(range(90))).err
    store.assert_total(120)


def test_a_group_that_an_edit_removes_goes_from_the_roll_up_too(run, run_cli, tmp_path):
    hours = Store(run_cli, tmp_path / "hours")
    for last in ("b", "a"):
        run("--by", "site", a=events(range(30), site="a") + events(range(30, 60), site=last))
        succeeded(run_cli("merge", tmp_path / "stored", "--window", "1h", "--sketches", hours.place))
        hours.assert_total(60)
    assert [record["group"] for record in hours.query().records] == ["a"]


def test_runs_on_overlapping_files_count_each_file_once(run_cli, tmp_path):
    for name, seconds in (("a", range(100)), ("b", range(50, 200))):
        (tmp_path / f"{name}.jsonl").write_text(lines(events(seconds, host=name)))
    for place, names in (("one", "a"), ("both", "ab")):
        files = [tmp_path / f"{name}.jsonl" for name in names]
        succeeded(run_cli("run", *files, *QUESTION, *MINUTES, "--sketches", tmp_path / place))
    [total] = succeeded(run_cli("query", tmp_path / "one", tmp_path / "both", "--stat", "total")).records
    assert total["value"] == 250


@pytest.mark.parametrize("place", ["hours", "hours.avro"])
@pytest.mark.parametrize("minutes_left", [0, 1])
def test_parts_without_coverage_that_lose_a_group_correct_the_roll_up(run_cli, tmp_path, place, minutes_left):
    hours = Store(run_cli, tmp_path / place)
    for minutes in (2, minutes_left):
        parts = [part(n, "abc", group="a") for n in range(2)] + [
            part(n, "d", group="b") for n in range(minutes)
        ]
        write(tmp_path / "minutes.avro", parts)
        succeeded(run_cli("merge", tmp_path / "minutes.avro", "--window", "1h", "--sketches", hours.place))
        hours.assert_total(6 + minutes)


def test_a_description_has_the_question_and_the_files(run, run_cli, store):
    run("--where", "status = 200", a=events(range(10)), b=events(range(10, 20)))
    [description] = succeeded(run_cli("query", store.place, "--describe")).records
    [holding] = description["coverage"]
    assert (holding["question"]["where"], len(holding["files"])) == ("status = 200", 2)


def test_a_sketch_without_coverage_is_not_replaced_by_less(run, store, tmp_path):
    run("--source", "site", a=events(range(60)))
    [file] = (tmp_path / "stored").iterdir()
    bare = [replace(one, coverage=None) for one in read_sketches(file)]
    file.unlink()
    write(file, bare)
    assert "earlier release" in run("--source", "site", a=events(range(40))).err
    store.assert_total(60)
    run("--source", "site", a=events([*range(60), 5]))
    store.assert_total(61)


def test_a_roll_up_is_not_taken_to_hold_a_line_that_came_after_it(run, run_cli, tmp_path):
    merge = "merge", tmp_path / "stored", "--window", "1h", "--sketches", tmp_path / "hours"
    run(old=events(range(60)), new=events([*range(60, 120), 5]))
    succeeded(run_cli(*merge))
    shutil.rmtree(tmp_path / "stored")
    run(new=events([*range(60, 120), 5]))
    assert "left out" not in succeeded(run_cli(*merge)).err
    run(new=events([*range(60, 120), 5, 6]))
    assert "left out" in succeeded(run_cli(*merge)).err


@pytest.mark.parametrize("flags", [(), ("--source", "site")])
def test_a_late_line_adds_to_a_window_whose_log_is_gone(run, store, flags):
    run(*flags, a=events(range(60, 120)), b=events(range(60)))
    run(*flags, a=events([*range(60, 120), 30]))
    store.assert_total(121)


def test_a_file_that_is_exchanged_for_one_of_the_same_time_replaces_it(run, store):
    run("--source", "site", a=events(range(120)), b=events(range(120, 180)))
    run("--source", "site", a=events(range(120)), b=events(range(121, 180, 20), status=500))
    store.assert_total(123)
