"""`SketchWindows` and the transforms behind it in a user's own pipeline."""

import json
from collections import Counter, defaultdict

import apache_beam as beam
import pytest
from apache_beam.io.unbounded_source import ReadFromUnboundedSource

from freqsketch import transforms as fs
from freqsketch.sketches import ArgumentError
from tests.support.beam import KINDS, Log, Script, elements, frequencies, pipeline

START = 1_699_999_200
ROWS = [{"time": START + 90 * n, "user": f"u{n % 7}", "site": "abc"[n % 3]} for n in range(100)]
FIELDS = {"key": "user", "by": "site", "time": "time", "window": "1h"}


def expected(sites="abc"):
    cells = defaultdict(Counter)
    for row in ROWS:
        if row["site"] in sites:
            cells[row["time"] // 3600 * 3600, row["site"]][row["user"]] += 1
    return cells


def cells(results):
    found = [((r.window.start // 10**6, r.group), frequencies(r.sketch)) for r in results if r.sketch.events]
    assert len(dict(found)) == len(found)
    return dict(found)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS) + "{broken\n")
    return tmp_path / "rows.jsonl"


@pytest.fixture
def url(broker):
    topic = broker.topic()
    broker.produce(topic, [*ROWS, "{broken"])
    return broker.url(topic)


def without_c():
    return beam.Filter(lambda pair: pair[0] != "c")


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_steps_of_ones_own_may_stand_between(path, kind):
    results = elements(
        pipeline() | fs.ReadFiles(path, **FIELDS) | without_c() | fs.SketchWindows(KINDS[kind])
    )
    assert cells(results) == expected("ab")
    assert sum(result.rejected for result in results) == 1


def test_a_filtered_topic_still_marks_its_open_windows(url):
    batches = pipeline(fs.LiveRunner()) | fs.ReadKafka(url, until_end=True, **FIELDS) | without_c()
    with pytest.raises(ArgumentError, match="straight to ReadKafka"):
        _ = batches | "Two passes" >> fs.SketchWindows(KINDS["lp"])
    results = elements(batches | fs.SketchWindows())
    assert cells(results) == expected("ab")
    assert {(r.window.start // 10**6 - START, r.final) for r in results} == {
        (0, True),
        (3600, True),
        (7200, False),
    }


def test_two_sources_add_up_under_both_names(path, tmp_path):
    graph = pipeline()
    both = [graph | name >> fs.ReadFiles(path, source=name, **FIELDS) for name in ("eu", "us")]
    elements(both | beam.Flatten() | fs.SketchWindows() | fs.WriteSketches(tmp_path / "out"))
    stored = list(fs.read_sketches(tmp_path / "out"))
    assert cells(stored) == {cell: counts + counts for cell, counts in expected().items()}
    assert {one.sources for one in stored} == {("eu", "us")}


def test_a_pipeline_can_run_twice(path):
    log = Log()
    end = pipeline() | fs.ReadFiles(path, **FIELDS) | fs.SketchWindows() | beam.Map(log.append)
    for _ in range(2):
        log.entries.clear()
        end.pipeline.run().wait_until_finish()
        assert cells(log.entries) == expected()


def stream(*bundles):
    records = [([((None, '{"user": "ann"}'), time) for time in times], mark) for times, mark in bundles]
    pairs = pipeline(fs.LiveRunner()) | ReadFromUnboundedSource(Script(records), poll_interval=0)
    return pairs | fs.DecodeMessages(key="user", window="10s")


def test_another_readers_stream_gives_interim_results_and_late_events_replace_nothing(caplog):
    results = elements(stream(([1, 2], 6), ([7], 12), ([3, 13], 14)) | fs.SketchWindows(every="5s"))
    first = [(result.sketch.events, result.final) for result in results if result.window.start == 0]
    assert first == [(2, False), (3, True)]
    assert "1 events came after the window" in caplog.text


def test_interim_results_are_not_merged_with_their_final_one():
    def merged(*steps):
        results = stream(([1, 2], 6), ([7], 12)) | fs.SketchWindows(every="5s")
        for step in steps:
            results |= step
        combine, total = fs.MergeSketchesFn(), None
        for result in elements(results | beam.Reshuffle()):
            total = combine.add_input(total, result)
        return combine.extract_output(total).events

    with pytest.raises(ArgumentError, match="would count twice"):
        merged()
    assert merged(beam.Filter(lambda result: result.final)) == 3


def test_other_windows_before_or_behind_it_are_refused(path):
    def hours():
        return beam.WindowInto(beam.window.FixedWindows(7200))

    with pytest.raises(ArgumentError, match="keeps the windows of the source"):
        elements(pipeline() | fs.ReadFiles(path, **FIELDS) | hours() | fs.SketchWindows())
    with pytest.raises(ArgumentError, match="timestamps lie outside them"):
        _ = (
            pipeline()
            | fs.ReadFiles(path, **FIELDS)
            | fs.SketchWindows()
            | hours()
            | fs.MergeSketches.Globally()
        )
    with pytest.raises(ArgumentError, match="use BuildSketch"):
        elements(pipeline() | beam.Create(["ann"]) | fs.SketchWindows())


@pytest.mark.parametrize("build", [fs.SketchWindows, fs.BuildSketch.PerKey])
def test_records_and_files_of_estimates_are_those_of_run(path, tmp_path, run_cli, build):
    flags = [f"--{name}={value}" for name, value in FIELDS.items()]
    printed = run_cli("run", path, *flags, "--stat=distinct", "--stat=top:2").records
    sketches = pipeline() | fs.ReadFiles(path, **FIELDS) | build()
    _ = sketches | fs.WriteEstimates(tmp_path / "out.jsonl", ["distinct", "top:2"])
    lines = elements(sketches | fs.EstimateRecords(["distinct", "top:2"]) | beam.Map(json.dumps))
    assert len(printed) == 27
    assert sorted(lines) == sorted(map(json.dumps, printed))
    assert list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())) == printed


def test_offsets_are_not_committed_behind_what_a_resumed_run_would_lose(url, tmp_path):
    def read(**settings):
        return pipeline(fs.LiveRunner()) | fs.ReadKafka(url, until_end=True, **FIELDS, **settings)

    store = fs.WriteSketches(tmp_path)
    with pytest.raises(ArgumentError, match="needs a ReadKafka with a `consumer_group`"):
        _ = read() | fs.SketchWindows() | store | fs.CommitOffsets()
    group = url.rpartition("/")[2]
    with pytest.raises(ArgumentError, match="only behind SketchWindows"):
        _ = read(consumer_group=group) | fs.BuildSketch.PerKey() | store | fs.CommitOffsets()
    done = [read(consumer_group=group) | fs.SketchWindows() | store] | fs.CommitOffsets()
    done.pipeline.run().wait_until_finish()
    with pytest.raises(ArgumentError, match=r"was last run with .*`seed` 0.*`seed` 1"):
        _ = read(consumer_group=group) | fs.SketchWindows(seed=1) | store | fs.CommitOffsets()


def test_a_sink_needs_a_name_for_events_that_have_none(tmp_path):
    with pytest.raises(ArgumentError, match="WriteSketches needs `source`"):
        _ = stream() | fs.SketchWindows() | fs.WriteSketches(tmp_path)


def test_two_views_cannot_share_a_file(path, tmp_path):
    outputs = pipeline() | fs.ReadFiles(path, key="user", views={"all": {}, "sites": {"key": "site"}})
    _ = outputs["all"] | "One" >> (fs.SketchWindows() | fs.WriteSketches(tmp_path / "out.avro"))
    with pytest.raises(ArgumentError, match="the views all and sites would overwrite each other"):
        _ = outputs["sites"] | "Two" >> (fs.SketchWindows() | fs.WriteSketches(tmp_path / "out.avro"))
