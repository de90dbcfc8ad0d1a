import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing import test_stream
from apache_beam.testing.util import assert_that, equal_to

from freqsketch.transforms.beam.sinks.results import WriteResults, close_writers
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.events import Reject
from freqsketch.transforms.runners.live import LiveRunner
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.beam import Log
from tests.support.stored import estimates, part, strict_json


def write(content, place):
    return WriteResults(content, Destination.parse(str(place)))


@pytest.fixture(autouse=True)
def _closed_writers():
    yield
    close_writers()


@pytest.mark.parametrize("live", [False, True])
def test_windowed_input_with_repeats_is_written_once_and_in_order(tmp_path, live):
    minutes, counts = [70, 3, 1, 3, 2], Log()
    with beam.Pipeline(FnApiRunner()) as pipeline:
        windowed = (
            pipeline
            | beam.Create(minutes)
            | beam.Map(lambda minute: beam.window.TimestampedValue(minute, 60 * minute))
            | beam.WindowInto(beam.window.FixedWindows(60))
        )
        windowed.is_bounded = not live
        sketches = windowed | "Sketch" >> beam.Map(lambda minute: part(minute, "k" * minute))
        written = sketches | write("sketches", f"{tmp_path}/sketches")
        records = windowed | "Estimate" >> beam.Map(lambda minute: estimates(minute, "k" * minute, ["total"]))
        _ = records | write("estimates", f"{tmp_path}/out.jsonl")
        _ = written | beam.Map(counts.append)
    assert sum(counts.entries) == 4
    assert [record.sketch.events for record in read_sketches(tmp_path / "sketches")] == [1, 2, 3, 70]
    assert [row["value"] for row in strict_json((tmp_path / "out.jsonl").read_text())] == [1, 2, 3, 70]


def test_a_job_without_results_replaces_the_last_ones(tmp_path):
    (tmp_path / "rejects.jsonl").write_text("stale\n")
    with beam.Pipeline(FnApiRunner()) as pipeline:
        none = pipeline | beam.Create([Reject("f", None, 1, "x")]) | beam.Filter(lambda _: False)
        _ = none | write("rejects", f"{tmp_path}/rejects.jsonl")
    assert (tmp_path / "rejects.jsonl").read_text() == ""


def test_live_results_are_on_disk_before_the_next_step_hears_of_them(tmp_path):
    path = tmp_path / "out.jsonl"
    stream = (
        test_stream.TestStream()
        .add_elements([beam.window.TimestampedValue((0, group), 59) for group in "cab"])
        .advance_watermark_to(60)
        .add_elements([beam.window.TimestampedValue((1, "a"), 119)])
        .advance_watermark_to_infinity()
    )
    with beam.Pipeline(LiveRunner(), PipelineOptions(["--streaming"])) as pipeline:
        seen = (
            pipeline
            | stream
            | beam.MapTuple(lambda minute, group: estimates(minute, "k", ["total"], group=group))
            | write("estimates", path)
            | beam.Map(lambda count: (count, "".join(row["group"] for row in strict_json(path.read_text()))))
        )
        assert_that(seen, equal_to([(3, "abc"), (1, "abca")]))


def test_many_rejects_come_out_once_and_in_order(tmp_path):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        _ = (
            pipeline
            | beam.Create([2, 0, 1, 0])
            | beam.FlatMap(lambda first: [Reject("f", None, line, "bad") for line in range(first, 9000, 3)])
            | write("rejects", f"{tmp_path}/rejects.jsonl")
        )
    assert [row["position"] for row in strict_json((tmp_path / "rejects.jsonl").read_text())] == list(
        range(9000)
    )
