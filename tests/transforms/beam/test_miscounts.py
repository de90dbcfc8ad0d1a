"""Ordinary uses of Beam that could miscount: each gives the right counts, or is refused."""

import json
import pickle
from collections import namedtuple

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.io.unbounded_source import ReadFromUnboundedSource
from apache_beam.transforms import trigger, window

from freqsketch.sketches import ArgumentError, UniversalSketch
from freqsketch.transforms import (
    BuildSketch,
    BuildSketchFn,
    DecodeMessages,
    LiveRunner,
    MergeSketches,
    MergeSketchesFn,
    ReadFiles,
    WriteSketches,
)
from tests.support.beam import KINDS, Script, advised, elements, frequencies, pipeline, run

START = 1_699_999_920  # a multiple of 360 s
TIMES = [START + 10 * n for n in range(18)]
Event = namedtuple("Event", "user bytes site")


@pytest.fixture(params=["files", "messages"])
def read(request, tmp_path):
    lines = [json.dumps({"user": "ann", "time": time}) for time in TIMES]
    (tmp_path / "events.jsonl").write_text("\n".join(lines))

    def files(**settings):
        return pipeline() | ReadFiles(tmp_path / "events.jsonl", key="user", time="time", **settings)

    def messages(**settings):
        stamp = beam.MapTuple(lambda line, time: window.TimestampedValue((None, line), time))
        pairs = pipeline() | beam.Create(zip(lines, TIMES, strict=True), reshuffle=False) | stamp
        return pairs | DecodeMessages(key="user", **settings)

    return files if request.param == "files" else messages


def counts(batches, *windowfns):
    """By the bare CombineFn, which cannot see the windows."""
    for number, windowfn in enumerate(windowfns):
        batches |= f"Pass on {number}" >> beam.Map(lambda batch: batch)
        batches |= f"Window {number}" >> beam.WindowInto(windowfn)
    found = run(batches | beam.CombineGlobally(BuildSketchFn()).without_defaults())
    return [sketch.events for _, sketch in sorted(found, key=lambda pair: pair[0])]


@pytest.mark.parametrize(
    ("settings", "windowfn"),
    [
        ({}, window.FixedWindows(60)),
        ({"window": "1m"}, window.FixedWindows(90)),
        ({"window": "1m"}, window.FixedWindows(60, offset=15)),
        ({"window": "1m"}, window.SlidingWindows(60, 30)),
        ({"window": "1m"}, window.Sessions(15)),
        ({"window": "2m", "slide": "1m"}, window.FixedWindows(120)),
    ],
)
def test_windows_that_would_cut_through_a_batch_are_refused(read, settings, windowfn):
    with pytest.raises(ArgumentError, match="would miscount them: give the source a `window`"):
        counts(read(**settings), windowfn)


@pytest.mark.parametrize(
    ("settings", "windowfns", "expected"),
    [
        ({"window": "1m"}, [], [6, 6, 6]),
        ({"window": "30s"}, [window.FixedWindows(90)], [9, 9]),
        ({"window": "1m"}, [window.GlobalWindows(), window.FixedWindows(120)], [12, 6]),
        ({"window": "10s"}, [window.Sessions(15)], [18]),
        ({"window": "2m", "slide": "1m"}, [], [6, 12, 12, 6]),
        ({}, [window.GlobalWindows()], [18]),
    ],
)
def test_windows_that_fit_the_batches_are_right(read, settings, windowfns, expected):
    assert counts(read(**settings), *windowfns) == expected


def test_sliding_windows_of_a_source_serve_two_passes(read):
    found = run(read(window="2m", slide="1m") | BuildSketch.Globally(KINDS["ppswor"]))
    assert sorted((at.start - START, frequencies(s)["ann"]) for at, s in found) == [
        (-60, 6),
        (0, 12),
        (60, 12),
        (120, 6),
    ]


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_building_globally_moves_no_events_between_steps(kind):
    """A Flatten or a grouping makes the local runner hold all of its input."""
    events = pipeline() | beam.Create([]) | "Events" >> beam.Map(lambda event: event)
    [sketch] = elements(events | BuildSketch.Globally(KINDS[kind]))
    assert frequencies(sketch) == {}
    steps = events.pipeline.to_runner_api().components.transforms.values()
    assert not [step for step in steps if step.spec.urn == "beam:transform:flatten:v1"]


def panes(mode):
    script = Script([([(key, second)], second) for second, key in enumerate("abcd")])
    early = trigger.AfterWatermark(early=trigger.AfterCount(1))
    return (
        pipeline(LiveRunner())
        | ReadFromUnboundedSource(script, poll_interval=0)
        | beam.WindowInto(window.FixedWindows(10), early, mode)
        | BuildSketch.Globally()
    )


def test_each_accumulating_pane_holds_every_event_once():
    assert [sketch.events for sketch in elements(panes(trigger.AccumulationMode.ACCUMULATING))] == [
        1,
        2,
        3,
        4,
        4,
    ]


def test_accumulating_panes_are_not_merged(tmp_path):
    again = beam.WindowInto(window.FixedWindows(60))
    for merge in (
        MergeSketches.Globally(),
        again | MergeSketches.Globally(),
        again | WriteSketches(tmp_path, source="s"),
    ):
        with pytest.raises(ArgumentError, match="would count them again"):
            _ = panes(trigger.AccumulationMode.ACCUMULATING) | merge


@pytest.mark.parametrize("mode", [trigger.AccumulationMode.DISCARDING, trigger.AccumulationMode.ACCUMULATING])
def test_discarding_panes_and_chosen_panes_are_merged(mode):
    def last(sketch, pane=beam.DoFn.PaneInfoParam):
        if mode == trigger.AccumulationMode.DISCARDING or pane.index == 3:
            yield sketch

    chosen = panes(mode) | beam.FlatMap(last) | "Minutes" >> beam.WindowInto(window.FixedWindows(60))
    assert [sketch.events for sketch in elements(chosen | MergeSketches.Globally())] == [4]


ROWS = [{"user": "ann", "bytes": 3, "site": "eu"}, {"user": "ann", "bytes": 4, "site": "eu"}]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [beam.Row(**row) for row in ROWS],
        [Event(**row) for row in ROWS],
        [ROWS],
        [pa.Table.from_pylist(ROWS)],
        [pd.DataFrame(ROWS)],
    ],
    ids=["dicts", "Rows", "named tuples", "a list", "Arrow", "pandas"],
)
def test_rows_by_the_names_of_their_fields(rows):
    def built(**fields):
        combine = BuildSketchFn(**fields)
        return frequencies(combine.extract_output(combine.add_inputs(combine.create_accumulator(), rows)))

    assert built(key="user") == {"ann": 2}
    assert built(key=["site", "user"], value="bytes") == {"eu|ann": 7}
    with pytest.raises(ArgumentError, match="no `value` field 'byte'; did you mean"):
        built(key="user", value="byte")
    with pytest.raises(ArgumentError, match=r"`key` and `value`|cannot be a key"):
        built()


@pytest.mark.parametrize("kind", ["universal", "lp"])
def test_rows_in_a_pipeline(kind):
    rows = (
        pipeline()
        | beam.Create(ROWS)
        | beam.Map(lambda row: beam.Row(who={"id": row["user"]}, n=row["bytes"]))
    )
    [sketch] = elements(rows | BuildSketch.Globally(KINDS[kind], key="who.id", value="n"))
    assert frequencies(sketch) == {"ann": 7}


def test_a_factory_keeps_a_setting_that_it_calls_key():
    assert BuildSketchFn(lambda key: UniversalSketch(seed=key), key=5).display_data()["seed"] == 5


def test_a_pair_that_json_made_a_list_is_refused():
    combine = BuildSketchFn()
    with pytest.raises(ArgumentError, match="mixes text and numbers"):
        combine.add_input(combine.create_accumulator(), json.loads('["ann", 3]'))


def test_advice_that_is_a_lambda_passes_the_runtime_type_check():
    pairs = pipeline(None, "--runtime_type_check") | beam.Create([("a", "x"), ("b", "x"), ("b", "yy")])
    sketches = pairs | BuildSketch.PerKey(advised) | beam.Values()
    [merged] = elements(sketches | MergeSketches.Globally(fanout=2))
    merged.update(["zzz"])
    assert frequencies(merged) == {"x": 2, "yy": 1, "zzz": 1}
    accumulator = pickle.loads(pickle.dumps(MergeSketchesFn().add_input(None, merged)))
    assert MergeSketchesFn().extract_output(accumulator).events == 4
