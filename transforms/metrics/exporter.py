"""What a scrape reads: each view's latest closed window, and the health of the process that makes them."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..model.clock import SECOND
from ..model.events import Tally
from ..model.views import View
from ..model.windows import Window
from .settings import SeriesLimits
from .window import Exported, WindowSeries

READY_SECONDS = 60
ALIVE_SECONDS = 600

_OF_ESTIMATE, _OF_KEY = ("view", "group", "statistic"), ("view", "group", "statistic", "key")
_GAUGES = {
    "estimate": (_OF_ESTIMATE, "A statistic of the latest closed window."),
    "estimate_lower": (_OF_ESTIMATE, "The lower end of its 95% interval."),
    "estimate_upper": (_OF_ESTIMATE, "The upper end of its 95% interval."),
    "key_estimate": (_OF_KEY, "An estimate about one key in that window, such as a top key's frequency."),
    "key_estimate_lower": (_OF_KEY, "Its lower bound."),
    "key_estimate_upper": (_OF_KEY, "Its upper bound."),
    "key_share_ratio": (_OF_KEY, "A top key's share of its group's total."),
    "window_events": (("view", "group"), "The events of a group in the latest closed window."),
    "window_start_timestamp_seconds": (("view",), "The start of the last closed window that had events."),
    "window_end_timestamp_seconds": (("view",), "The end of the last closed window that had events."),
    "groups_left_out": (("view",), "The groups of the latest closed window that are not exported."),
    "keys_left_out": (("view", "reason"), "The ranked keys of the exported groups that are not exported."),
    "open_sketches": (("view",), "The open windows, counting each group's apart."),
    "lag_records": ((), "The messages that are not yet read."),
    "watermark_delay_seconds": ((), "How far the watermark is behind the clock, or how long there is none."),
    "last_commit_timestamp_seconds": ((), "When offsets were last committed."),
}
_Point = tuple[str, tuple[str, ...], float]
"""A gauge's name, its labels and its value."""


@dataclass(frozen=True)
class Health:
    """A job's state at one moment. What is None is not yet known. Times are microseconds since the epoch."""

    tallies: Mapping[View, Tally] = field(default_factory=dict)
    open_sketches: Mapping[View, int] = field(default_factory=dict)
    lag: int | None = None
    watermark: int | None = None
    committed: int | None = None
    stopping: bool = False


class _Latest(NamedTuple):
    """A view's last closed window that had events; with its series, while no later window has closed."""

    window: Window
    series: WindowSeries | None


class Exporter(Collector):
    """A Prometheus collector. The job's thread only replaces references, so it never waits for a scrape."""

    def __init__(self, limits: SeriesLimits) -> None:
        self.limits = limits
        self.health: Callable[[], Health] = Health
        self._latest: dict[View, _Latest] = {}
        self._beat: float | None = None
        self._started = time.time()

    def show(self, view: View, series: WindowSeries, *, is_current: bool = True) -> None:
        """Replaces all of a view's series at once. Of a window that is past, only the times are shown."""
        self._latest = self._latest | {view: _Latest(series.window, series if is_current else None)}

    def clear(self, view: View) -> None:
        """Takes away a view's estimates. The times of their window stay."""
        if latest := self._latest.get(view):
            self._latest = self._latest | {view: latest._replace(series=None)}

    def beat(self) -> None:
        """Call it in each round of reading, even if there was nothing to read."""
        self._beat = time.monotonic()

    @property
    def is_alive(self) -> bool:
        """The first round may take long, since it compiles kernels or reads a backlog."""
        return self._beat is None or time.monotonic() < self._beat + ALIVE_SECONDS

    @property
    def is_ready(self) -> bool:
        is_reading = self._beat is not None and time.monotonic() < self._beat + READY_SECONDS
        return is_reading and not self.health().stopping

    def collect(self) -> Iterator[Metric]:
        gauges = {
            name: GaugeMetricFamily(f"freqsketch_{name}", meaning, labels=labels)
            for name, (labels, meaning) in _GAUGES.items()
        }
        points = [point for view, one in self._latest.items() for point in _of_window(view or "", one)]
        health = self.health()
        for name, labels, value in (*points, *_of_health(health, self._started)):
            gauges[name].add_metric(labels, value)
        yield from (gauge for gauge in gauges.values() if gauge.samples)
        records = CounterMetricFamily("freqsketch_records", "The records read.", labels=("view", "outcome"))
        for view, tally in health.tallies.items():
            for outcome, count in asdict(tally).items():
                records.add_metric((view or "", outcome), count)
        yield records


def _of_window(view: str, latest: _Latest) -> Iterator[_Point]:
    exported = latest.series.exported() if latest.series else Exported()
    yield "window_start_timestamp_seconds", (view,), latest.window.start / SECOND
    yield "window_end_timestamp_seconds", (view,), latest.window.end / SECOND
    yield "groups_left_out", (view,), exported.groups_left_out
    for reason in ("limit", "floor"):
        yield "keys_left_out", (view, reason), exported.keys_left_out[reason]
    for group, events in exported.events.items():
        yield "window_events", (view, group), events
    for one in exported.series:
        name, key = ("estimate", ()) if one.key is None else ("key_estimate", (one.key,))
        labels = (view, one.group, one.statistic, *key)
        yield name, labels, one.value
        yield f"{name}_lower", labels, one.lower
        yield f"{name}_upper", labels, one.upper
        if one.share is not None:
            yield "key_share_ratio", labels, one.share


def _of_health(health: Health, started: float) -> Iterator[_Point]:
    for view, count in health.open_sketches.items():
        yield "open_sketches", (view or "",), count
    if health.lag is not None:
        yield "lag_records", (), health.lag
    reached = started if health.watermark is None else health.watermark / SECOND
    yield "watermark_delay_seconds", (), time.time() - reached
    if health.committed is not None:
        yield "last_commit_timestamp_seconds", (), health.committed / SECOND
