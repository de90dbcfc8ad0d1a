import contextlib
import random
from collections import Counter

import pytest

from freqsketch.pipelines.advice import load_advice
from freqsketch.sketches.advice.sources import AdviceTable
from freqsketch.transforms import read_sketches
from freqsketch.transforms.io.storage.record import CONTAINER, to_row
from tests.support.stored import STYLE, Terminal, amendment, minutes, part, write


def log(path, sketches):
    """A file in which, as in a topic, later records follow those that they supersede."""
    with path.open("wb") as stream:
        CONTAINER.write(stream, map(to_row, sketches))
    return path


def totals(outcome):
    assert outcome.status == 0, outcome.err
    return [(record["window_start"][11:16], record["value"]) for record in outcome.records]


@pytest.mark.parametrize(("flags", "length"), [(["--each"], 1), (["--window", "5m"], 5)])
def test_a_query_equals_brute_force(run_cli, tmp_path, flags, length):
    rng, standing, sketches = random.Random(2), {}, []
    for _ in range(300):
        minute, group, serial = place = rng.randrange(20), rng.choice("xy"), rng.randrange(4)
        keys = standing[place] = rng.choices("abcdef", k=rng.choice([0, 0, 1, 4]))
        sketches.append(
            amendment(minute, keys, serial, group=group) if serial else part(minute, keys, group=group)
        )
    truth = Counter(
        (f"00:{at // length * length:02}", group, key)
        for (at, group, _), keys in standing.items()
        for key in keys
    )
    outcome = run_cli("query", log(tmp_path / "s.avro", sketches), "--stat", "top:9", *flags)
    found = [((r["window_start"][11:16], r["group"], r["key"]), r["value"]) for r in outcome.records]
    assert sorted(found) == sorted(truth.items()) and not outcome.err


@pytest.fixture
def store(tmp_path):
    retracted = [
        part(9, "zz", source="b"),
        amendment(0, "zzz", 2),
        part(9, "", source="b"),
        amendment(0, "", 2),
    ]
    kept = [part(0, "", rejected=2), amendment(0, "ab"), amendment(0, "a", 1), amendment(1, "a")]
    return log(tmp_path / "s.avro", kept + retracted)


def test_a_roll_up_has_neither_amendments_nor_retractions(run_cli, store, tmp_path):
    outcome = run_cli("merge", store, "--sketches", tmp_path / "all.avro")
    assert "1 sketch of 4 events" in outcome.err and "sources" not in outcome.err
    (merged,) = read_sketches(tmp_path / "all.avro")
    assert (merged.window, merged.sources, merged.is_amendment) == (minutes(0, 2), ("a",), False)


def test_the_listings_tell_amendments_apart(run_cli, store):
    listed = [(record.is_amendment, record.sketch.events) for record in read_sketches(store)]
    assert listed == [(False, 0), (True, 2), (True, 1), (True, 1)]
    records = run_cli("query", store, "--describe").records
    assert [(r["sources"], r.get("amendment", {}).get("last")) for r in records] == [
        (["a"], last) for last in (None, 19, 19, 19)
    ]
    with contextlib.redirect_stdout(Terminal()) as terminal:
        run_cli("query", store, "--describe")
    table = STYLE.sub("", terminal.getvalue())
    assert table.count("amendment") == 3 and table.rstrip().endswith("sources a")


def test_advice_is_the_mean_of_amended_windows(store):
    assert load_advice(str(store)).identity == AdviceTable(["a", "b"], [1.5, 0.5]).identity


def test_a_report_is_that_of_the_same_events_on_time(run_cli, store, tmp_path):
    on_time = log(tmp_path / "t.avro", [part(0, "aba", rejected=2), part(1, "a")])
    for name, place in [("a.html", store), ("b.html", on_time)]:
        assert run_cli("report", place, "--output", tmp_path / name).status == 0
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


@pytest.mark.parametrize(
    ("other", "advice"),
    [
        (part(0, "a", length=2, merged_by="m"), "roll-up or its inputs"),
        (amendment(1, "a", length=2), "sliding"),
    ],
)
def test_an_amendment_overlaps_what_its_window_would(run_cli, tmp_path, other, advice):
    outcome = run_cli("query", log(tmp_path / "s.avro", [amendment(0, "a", length=2), other]))
    assert outcome.status == 1 and "source 'a' overlap" in outcome.err and advice in outcome.err


@pytest.mark.parametrize("step", [1, -1])
def test_an_old_copy_does_not_bring_a_retracted_amendment_back(run_cli, tmp_path, step):
    copy = log(tmp_path / "copy.avro", [amendment(0, "ab")])
    now = log(tmp_path / "now.avro", [amendment(0, "ab"), amendment(0, ""), part(0, "abc")])
    assert totals(run_cli("query", *[copy, now][::step], "--stat", "total")) == [("00:00", 3)]


def test_a_repeated_merge_takes_back_a_window_that_was_retracted(run_cli, tmp_path):
    store, hours = tmp_path / "minutes", tmp_path / "hours"
    for sketches in ([part(0, "a"), amendment(60, "bb")], [amendment(60, "")]):
        outcome = run_cli("merge", write(store, sketches, live=True), "--window", "1h", "--sketches", hours)
    assert "1 sketch of 1 event" in outcome.err
    assert totals(run_cli("query", hours, "--each", "--stat", "total")) == [("00:00", 1)]
