"""What the live runner promises, on scripted sources. A new release of Beam must pass these."""

import gc

import apache_beam as beam
import pytest
from apache_beam.io.unbounded_source import ReadFromUnboundedSource
from apache_beam.runners.direct.bundle_factory import _Bundle
from apache_beam.transforms import userstate, window

from freqsketch.transforms.runners import live
from freqsketch.transforms.runners.live import LiveRunner
from freqsketch.transforms.runners.live_state import StepState
from tests.support.beam import Log, Script, pipeline


def play(bundles, log):
    read = ReadFromUnboundedSource(Script(bundles, log), poll_interval=0)
    return pipeline(LiveRunner()) | read | "Type" >> beam.Map(lambda x: x).with_output_types(tuple[str, int])


def finish(collection, log):
    _ = collection | "Log" >> beam.Map(log.append)
    result = collection.pipeline.run()
    result.wait_until_finish()
    return result


class SumUntil(beam.DoFn):
    """Sums a key's values until ten seconds, plus `delay`, past the decade of the last one."""

    SUM = userstate.ReadModifyWriteStateSpec("sum", beam.coders.VarIntCoder())
    DUE = userstate.TimerSpec("due", beam.TimeDomain.WATERMARK)

    def __init__(self, delay=0):
        self.delay = delay

    def process(
        self,
        element,
        time=beam.DoFn.TimestampParam,
        total=beam.DoFn.StateParam(SUM),
        due=beam.DoFn.TimerParam(DUE),
    ):
        total.write((total.read() or 0) + element[1])
        due.set((int(time) - 1) // 10 * 10 + 10 + self.delay)

    @userstate.on_timer(DUE)
    def fire(self, key=beam.DoFn.KeyParam, total=beam.DoFn.StateParam(SUM)):
        yield key, total.read()
        total.clear()


def test_a_timer_fires_once_at_its_last_setting_and_before_the_next_read():
    log = Log()
    bundles = [([(("a", 1), 1), (("b", 5), 2)], 9), ([(("a", 2), 9), (("b", 1), 11)], 10), ([], 19), ([], 20)]
    finish(play(bundles, log) | beam.ParDo(SumUntil()), log)
    assert log.entries == [
        "bundle 0",
        "bundle 1",
        ("a", 3),
        "bundle 2",
        "bundle 3",
        ("b", 6),
        "end",
        "closed",
    ]


def test_a_later_step_does_not_overtake_a_pending_timer():
    log = Log()
    sums = play([([(("a", 1), 1), (("b", 2), 2)], 1000)], log) | beam.ParDo(SumUntil())
    early = sums.pipeline | beam.Create([("all", 100)]) | beam.Map(lambda x: window.TimestampedValue(x, 1))
    together = (sums | beam.MapTuple(lambda _, value: ("all", value)), early) | beam.Flatten()
    finish(together | "Again" >> beam.ParDo(SumUntil(delay=1)), log)
    assert [entry for entry in log.entries if isinstance(entry, tuple)] == [("all", 103)]


def count_bundles(_):
    gc.collect()
    return sum(type(thing) is _Bundle for thing in gc.get_objects())


def test_finished_reads_are_forgotten():
    log = Log()
    bundles = [([(("a", 1), 1)], 1), *[([], 1)] * 200, ([(("a", 1), 2)], 2)]
    finish(play(bundles, log) | beam.Map(count_bundles), log)
    before, after = (entry for entry in log.entries if isinstance(entry, int))
    assert after - before < 20


class Lifecycle(beam.DoFn):
    def __init__(self, log):
        self.log = log

    def setup(self):
        self.log.append("setup")

    def process(self, element):
        self.log.append(element[1])
        if element[0] == "bad":
            raise ValueError("a bad element")

    def finish_bundle(self):
        self.log.append("finish")

    def teardown(self):
        self.log.append("teardown")


def test_a_dofn_is_set_up_once():
    log, calls = Log(), Log()
    finish(play([([(("a", 1), 1)], 1), ([(("a", 2), 2)], 2)], log) | beam.ParDo(Lifecycle(calls)), log)
    assert calls.entries == ["setup", 1, "finish", 2, "finish", "teardown"]


def test_a_failure_ends_the_pipeline_without_a_retry_or_another_read():
    log, calls = Log(), Log()
    bundles = [([(("a", 1), 1), (("bad", 2), 1)], 1), ([(("a", 3), 2)], 2)]
    with pytest.raises(ValueError, match="a bad element"):
        finish(play(bundles, log) | beam.ParDo(Lifecycle(calls)), log)
    assert calls.entries == ["setup", 1, 2, "teardown"]
    assert log.entries == ["bundle 0", "closed"]


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        (window.FixedWindows(10), ["bundle 0", "bundle 1", 3, "bundle 2", "end", 12, "closed"]),
        (window.SlidingWindows(20, 10), ["bundle 0", "bundle 1", 3, "bundle 2", "end", 15, 12, "closed"]),
        (window.Sessions(6), ["bundle 0", "bundle 1", "bundle 2", 7, "end", 8, "closed"]),
    ],
)
def test_combined_windows_come_out_while_the_source_runs(windows, expected):
    log = Log()
    bundles = [([(("a", 1), 1)], 2), ([(("a", 2), 6), (("a", 4), 11)], 11), ([(("a", 8), 19)], 19)]
    finish(play(bundles, log) | beam.WindowInto(windows) | beam.CombinePerKey(sum) | beam.Values(), log)
    assert log.entries == expected


def test_closed_windows_leave_no_state(monkeypatch):
    log, memories = Log(), []
    monkeypatch.setattr(live, "StepState", lambda: memories.append(StepState()) or memories[-1])
    source = play([([((f"key {n}", 1), 10 * n + 1)], 10 * n + 10) for n in range(30)], log)
    _ = source | beam.ParDo(SumUntil())
    result = finish(source | beam.WindowInto(window.FixedWindows(10)) | beam.CombinePerKey(sum), log)
    assert sum(isinstance(entry, tuple) for entry in log.entries) == 30
    states = result._evaluation_context._transform_keyed_states
    grouping = [keys for step, keys in states.items() if "GroupByWindow" in step.full_label]
    assert grouping == [{}]
    assert len(memories) > 2
    assert not any(memory.cells or memory.timers or memory.heap for memory in memories)


def test_metrics_are_kept():
    log = Log()
    counted = play([([(("a", 4), 1)], 1), ([(("a", 3), 2)], 2)], log) | beam.MapTuple(
        lambda _, value: beam.metrics.Metrics.counter("test", "sum").inc(value)
    )
    assert [counter.committed for counter in finish(counted, log).metrics().query()["counters"]] == [7]
