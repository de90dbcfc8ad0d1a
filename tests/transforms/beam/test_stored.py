"""`ReadSketches` against `open_store`; rows with a schema; dead letters; and late panes."""

from dataclasses import replace

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window
from pyarrow import parquet

from freqsketch.sketches import ArgumentError, LpSketch
from freqsketch.transforms import (
    BuildSketch,
    BuildSketchFn,
    EstimateRecords,
    EstimateRows,
    ReadSketches,
    WriteEstimates,
    WriteSketches,
    open_store,
    read_sketches,
)
from freqsketch.transforms.model.errors import SourceError
from freqsketch.transforms.store.keywords import Historical, parse_choice
from freqsketch.transforms.store.shards import Reading
from tests.support.beam import elements, frequencies, pipeline
from tests.support.stored import MIDNIGHT, MINUTE, amendment, covered, part, write, write_record

STATISTICS = ["distinct", "moment:2", "top:2"]


@pytest.fixture
def place(tmp_path):
    (folder := tmp_path / "minutes").mkdir()
    random = np.random.default_rng(0)
    for number, group in enumerate(("eu|ios", "us|ios", "us|web")):
        records = [
            covered(
                part(minute, random.zipf(1.5, 8) % 30, group=group, source=f"s{number}"), first, first + 8
            )
            for minute in range(0, 240 - 70 * number, 5)
            for first in [100 * minute + 20 * number]
        ]
        write(folder, records)
    write_record(folder, covered(amendment(15, "xyz", group="eu|ios", source="s0"), 10**6, 10**6 + 3))
    return folder


def comparable(records):
    names = "window_start", "window_end", "group", "per", "statistic", "key", "value", "final", "events"
    times = {"window_start", "window_end"}
    return sorted(
        str([str(one[name])[:19].replace(" ", "T") if name in times else one.get(name) for name in names])
        for one in records
    )


@pytest.mark.parametrize(
    "choice",
    [
        {},
        {"window": "1h", "merge_groups": True, "since": "2026-01-31T00:30"},
        {"each": True, "group": "us|web"},
        {"by": 1, "where": "\"2\" = 'ios'", "window": "day"},
        {"across": "peak"},
        {"across": lambda w: w**2, "per": "30m", "window": "2h", "merge_groups": True},
        {"across": "count", "per": "group", "window": "2h"},
    ],
    ids=lambda choice: "-".join(choice),
)
def test_many_workers_give_what_one_reader_does(place, choice):
    records = elements(pipeline() | ReadSketches(place, shards=7, **choice) | EstimateRecords(STATISTICS))
    assert (
        comparable(records)
        == comparable(open_store(place).query(stat=STATISTICS, **choice).to_pylist())
        != []
    )


def test_a_roll_up_beside_its_parts_and_a_compacted_folder_count_once(place, monkeypatch):
    def total():
        return [one.sketch.events for one in elements(pipeline() | ReadSketches(place, merge_groups=True))]

    truth = total()
    open_store(place).merge(place.parent / "hours", window="1h", until="2026-01-31T02:00")
    both = pipeline() | ReadSketches([place, place.parent / "hours"], merge_groups=True)
    assert [one.sketch.events for one in elements(both)] == truth == [8 * (48 + 34 + 20) + 3]
    monkeypatch.setattr("time.time_ns", lambda: (MIDNIGHT + 240 * MINUTE) * 1000)
    assert open_store(place).compact(keep=["1m:2h", "1h"], grace=0).expired
    assert total() == truth
    with pytest.raises(Exception, match="needs one length: give `per` 1h"):
        elements(pipeline() | ReadSketches(place, across="peak"))


def test_a_stored_roll_up_is_that_of_merge_and_keeps_what_has_been_deleted(place):
    hours, truth = place.parent / "hours", open_store(place).query(stat=STATISTICS, window="1h")
    for _ in range(2):
        elements(pipeline() | ReadSketches(place, window="2h") | WriteSketches(place.parent / "longer"))
        elements(pipeline() | ReadSketches(place, window="1h") | WriteSketches(hours))
        assert open_store(hours).query(stat=STATISTICS, each=True) == truth
        assert open_store([hours, place]).query(stat=STATISTICS, window="1h") == truth
        assert sum(one.sketch.events for one in read_sketches(place.parent / "longer")) == 8 * 102 + 3
        for path in place.glob("sketches-1m-20260131T00-*"):
            path.unlink()
    for choice, message in (({"across": "peak"}, "cannot be stored"), ({"by": 1}, "whole groups")):
        with pytest.raises(ArgumentError, match=message):
            _ = pipeline() | ReadSketches(place, **choice) | WriteSketches(hours)


def test_two_readings_do_not_share_a_sink(place):
    job = pipeline()
    both = [job | name >> ReadSketches(place) for name in "ab"] | beam.Flatten()
    with pytest.raises(ArgumentError, match="would replace each other"):
        _ = both | WriteEstimates("-", "total")


def test_views_are_not_added_up_though_workers_have_one_each(tmp_path):
    place = write(tmp_path / "s", [part(100 * n, "a", source=f"s+view:v{n}") for n in (1, 2)])
    with pytest.raises(Exception, match="different views"):
        elements(pipeline() | ReadSketches(place))
    elements(
        pipeline()
        | ReadSketches(place, view="v2", across="peak")
        | WriteEstimates(tmp_path / "e.parquet", "total")
    )
    [row] = parquet.read_table(tmp_path / "e.parquet").to_pylist()
    assert (row["view"], row["across"], row["value"]) == ("v2", "peak", 1)


def test_a_sketch_that_comes_across_a_cut_stops_the_reading(place):
    reading = Reading((str(place),), *parse_choice({}, Historical), None, 4)
    shards = reading.divided(set().union(*map(reading.seen_in, reading.listed())))
    assert len(shards) == 4
    write(place, [part(0, "a", length=240, source="new")])
    with pytest.raises(SourceError, match="while the others were being read"):
        list(reading.sums(shards[0]))


def test_rows_go_to_parquet_without_a_schema(place, tmp_path):
    rows = pipeline() | ReadSketches(place, window="1h") | EstimateRows(STATISTICS)
    elements(rows | beam.io.WriteToParquet(str(tmp_path / "out"), file_name_suffix=".parquet"))
    written = parquet.read_table(next(tmp_path.glob("out*"))).to_pylist()
    assert comparable(written) == comparable(
        open_store(place).query(stat=STATISTICS, window="1h").to_pylist()
    )


def test_the_class_itself_combines():
    rows = pipeline() | beam.Create([beam.Row(group=0, key=key) for key in "ab" * 50])
    [row] = elements(rows | beam.GroupBy("group").aggregate_field("key", BuildSketchFn, "sketch"))
    assert frequencies(row.sketch) == {"a": 50, "b": 50}


def sifted(events, transform):
    sketches, bad = pipeline() | beam.Create(range(len(events))) | beam.Map(events.__getitem__) | transform
    tagged = (
        sketches | "Good" >> beam.Map(lambda one: (True, one)),
        bad | "Bad" >> beam.Map(lambda one: (False, one)),
    )
    found = elements(tagged | beam.Flatten())
    return ([one for is_good, one in found if is_good == kind] for kind in (True, False))


@pytest.mark.parametrize("kind", [{}, {"sketch": LpSketch, "size": 16}], ids=["one pass", "two"])
def test_bad_events_go_to_a_dead_letter_output(kind):
    table = pa.table({"k": ["a", None, "b"], "v": [1, 1, -1]})
    events = [
        "a",
        None,
        ("b", 2),
        ("b", float("nan")),
        ["a", None],
        (["c", "d"], [1, "x"]),
        table,
        ["ann", 3],
        "x" * 9000,
    ]
    [sketch], bad = sifted(events, BuildSketch.Globally(**kind, with_rejects=True))
    assert frequencies(sketch) == {"a": 3, "b": 2, "c": 1}
    assert len(bad) == 8 and (None, "the key is null") in bad
    assert {("b", -1), ("d", "x")} < {event for event, _ in bad if isinstance(event, tuple)}


def test_a_bad_row_keeps_its_group():
    rows = [
        ("eu", [{"user": "a", "n": 2}, {"user": None, "n": 1}]),
        ("us", {"n": 1}),
        ("us", {"user": "b", "n": 1}),
    ]
    sketches, bad = sifted(rows, BuildSketch.PerKey(key="user", value="n", with_rejects=True))
    assert {group: frequencies(one) for group, one in sketches} == {"eu": {"a": 2}, "us": {"b": 1}}
    assert sorted(event for event, _ in bad) == [("eu", {"user": None, "n": 1}), ("us", {"n": 1})]


def run_with_lateness(place, *bundles, mode=trigger.AccumulationMode.DISCARDING):
    """Each bundle is some keys at second 1, and then a watermark."""
    stream = Stream()
    for keys, watermark in bundles:
        stream.add_elements([window.TimestampedValue(key, 1) for key in keys]).advance_watermark_to(watermark)
    late = beam.WindowInto(window.FixedWindows(60), accumulation_mode=mode, allowed_lateness=600)
    events = (
        pipeline(BundleBasedDirectRunner(), "--streaming") | stream.advance_watermark_to_infinity() | late
    )
    elements(events | BuildSketch.Globally() | WriteSketches(place, source="web"))


def test_late_panes_are_amendments_and_a_rerun_replaces_them(tmp_path):
    run_with_lateness(tmp_path, ("ab", 70), ("ac", 80), ("d", 90))
    stored = list(read_sketches(tmp_path))
    assert sorted(one.is_amendment for one in stored) == [False, True, True]
    [whole] = open_store(tmp_path).sketches()
    assert frequencies(whole.sketch) == {"a": 2, "b": 1, "c": 1, "d": 1}
    run_with_lateness(tmp_path, ("abac", 70), ("d", 80))
    [again] = open_store(tmp_path).sketches()
    assert frequencies(again.sketch) == frequencies(whole.sketch)
    assert replace(again, sketch=None) == replace(whole, sketch=None)
    with pytest.raises(ArgumentError, match="discarding"):
        run_with_lateness(tmp_path, ("a", 70), mode=trigger.AccumulationMode.ACCUMULATING)
