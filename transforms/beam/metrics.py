"""The Beam metrics that the sources report, under the namespace `freqsketch`."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics, MetricsFilter

from ..model.events import Tally
from ..model.views import View
from ..runners.capabilities import fresh_metrics

NAMESPACE = "freqsketch"
_COUNTS = ("sketched", "rejected", "late", "filtered")


def _in_view(name: str, view: View) -> str:
    return f"{view}.{name}" if view else name


def count(view: View, tally: Tally) -> None:
    for name in _COUNTS:
        if more := getattr(tally, name):
            Metrics.counter(NAMESPACE, _in_view(name, view)).inc(more)


def settle(view: View, tallies: "beam.PCollection[Tally]") -> None:
    """Reports the sum of a bounded PCollection with each counter set once.

    Running counters can include a retry, and Prism drops some of those from bundles that end together.
    """
    counts = beam.FlatMap(lambda tally: [(_in_view(name, view), getattr(tally, name)) for name in _COUNTS])
    keyed = tallies | _in_view("Counts", view) >> counts
    totals = keyed | _in_view("Sum counts", view) >> beam.CombinePerKey(sum)
    _ = totals | _in_view("Report counts", view) >> beam.MapTuple(_report)


def _report(name: str, total: int) -> None:
    Metrics.counter(NAMESPACE, f"{name}_in_all").inc(total)


def advance(more_bytes: int) -> None:
    Metrics.counter(NAMESPACE, "bytes_done").inc(more_bytes)


def locate(lag: int | None, watermark: int | None, reader: int | None) -> None:
    """A gauge keeps only its last value, so each reader of a split topic has its own."""
    suffix = "" if reader is None else f"_{reader}"
    if lag is not None:
        Metrics.gauge(NAMESPACE, f"lag_messages{suffix}").set(lag)
    if watermark is not None:
        Metrics.gauge(NAMESPACE, f"watermark_ms{suffix}").set(watermark // 1000)


@dataclass(frozen=True)
class Reading:
    """A job's metrics at one moment, over all its workers."""

    tallies: dict[View, Tally]
    bytes_done: int
    lag: int | None
    watermark: int | None


def reading_of(result: Any, views: Iterable[View] = (None,)) -> Reading:
    """Committed values leave out failed attempts, where a runner has them."""
    found = fresh_metrics(result).query(MetricsFilter().with_namespace(NAMESPACE))
    counts: Counter[str] = Counter()
    for counter in found["counters"]:
        counts[counter.key.metric.name] += counter.committed or counter.attempted or 0
    gauges = {gauge.key.metric.name: gauge.committed or gauge.attempted for gauge in found["gauges"]}
    lags = [gauge.value for name, gauge in gauges.items() if name.startswith("lag_messages")]
    marks = [gauge.value * 1000 for name, gauge in gauges.items() if name.startswith("watermark_ms")]
    names = {view: [_in_view(name, view) for name in _COUNTS] for view in views}
    tallies = {view: Tally(*(counts.get(f"{n}_in_all", counts[n]) for n in names[view])) for view in names}
    return Reading(tallies, counts["bytes_done"], sum(lags) if lags else None, min(marks, default=None))
