"""One Dask task: a bundle of elements through a tree of fused ParDos."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from apache_beam.internal import cloudpickle_pickler
from apache_beam.metrics.execution import MetricsContainer
from apache_beam.runners.common import DoFnRunner, Receiver
from apache_beam.runners.worker import statesampler
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.sideinputs import SideInputMap
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.counters import CounterFactory

Bundle = tuple[Any, list[Any]]
"""A coder and its encoded elements; on the way to a GroupByKey, encoded keys and values.

Dask may run a task again on the very same inputs, so it must hold nothing that a DoFn could change.
"""

COUNTERS = "counters"


@dataclass(frozen=True)
class Step:
    """A ParDo, with the outlet of each of its tags."""

    label: str
    fn: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]
    side_views: Sequence[tuple[type, dict[str, Any]]]
    outputs: dict[str | None, "Outlet"]


@dataclass
class Outlet:
    """Where the elements of one PCollection go: to further steps, and out of the task."""

    name: str = ""
    coder: Any = None
    steps: list[Step] = field(default_factory=list)
    kept: bool = False
    """Whether they leave in one bundle, called `name`."""
    buckets: int = 0
    """In how many bundles they leave by key, called (`name`, number)."""


def run_stage(
    pickled: bytes, inputs: Sequence[Bundle], sides: Sequence[Sequence[Bundle]], grouped: bool
) -> dict[Any, Any]:
    """The bundles that leave a pickled `Outlet`'s tree, and the counters of this one attempt."""
    results: dict[Any, Any] = {}
    runners: list[Any] = []
    counters = MetricsContainer("")
    sampler = statesampler.StateSampler("", CounterFactory())
    with sampler.scoped_state("", "process", metrics_container=counters):
        statesampler.set_current_tracker(sampler)
        try:
            first = _Delivery(cloudpickle_pickler.loads(pickled), sides, runners, results)
            for runner in reversed(runners):
                runner.setup()
                runner.start()
            for element in _groups(inputs) if grouped else _elements(inputs):
                first.receive(GlobalWindows.windowed_value(element))
            for runner in runners:
                runner.finish()
                runner.teardown()
        finally:
            statesampler.set_current_tracker(None)
    counted = counters.get_cumulative().counters
    results[COUNTERS] = {(key.metric.namespace, key.metric.name): count for key, count in counted.items()}
    return results


class _Delivery(Receiver):
    """A running outlet. It adds its steps' runners to `runners`, each before those that it feeds."""

    def __init__(
        self, outlet: Outlet, sides: Sequence[Sequence[Bundle]], runners: list[Any], results: dict[Any, Any]
    ) -> None:
        self._coder, self._runners = outlet.coder, []
        self._kept: list[bytes] | None = [] if outlet.kept else None
        self._buckets: list[list[tuple[bytes, bytes]]] = [[] for _ in range(outlet.buckets)]
        if outlet.kept:
            results[outlet.name] = outlet.coder, self._kept
        results |= {(outlet.name, n): (outlet.coder, pairs) for n, pairs in enumerate(self._buckets)}
        for step in outlet.steps:
            place = len(runners)
            receivers = defaultdict(
                lambda: _Delivery(Outlet(), (), [], {}),  # for a tag that nothing reads
                {tag: _Delivery(output, (), runners, results) for tag, output in step.outputs.items()},
            )
            views = [
                SideInputMap(*view, list(map(GlobalWindows.windowed_value, _elements(bundles))))
                for view, bundles in zip(step.side_views, sides, strict=True)
            ]
            windowing = Windowing(GlobalWindows())
            runner = DoFnRunner(step.fn, step.args, step.kwargs, views, windowing, receivers, step.label)
            runners.insert(place, runner)
            self._runners.append(runner)

    def receive(self, windowed_value: Any) -> None:
        if self._kept is not None:
            self._kept.append(self._coder.encode(windowed_value.value))
        if self._buckets:
            key, value = windowed_value.value
            key, value = self._coder.key_coder().encode(key), self._coder.value_coder().encode(value)
            self._buckets[zlib.crc32(key) % len(self._buckets)].append((key, value))
        for runner in self._runners:
            runner.process(windowed_value)


def _elements(bundles: Iterable[Bundle]) -> Iterator[Any]:
    for coder, encoded in bundles:
        yield from map(coder.decode, encoded)


def _groups(bundles: Sequence[Bundle]) -> Iterator[tuple[Any, Iterator[Any]]]:
    """A key's values can be read once, and are decoded one at a time."""
    coder, groups = bundles[0][0], defaultdict(list)
    for _, pairs in bundles:
        for key, value in pairs:
            groups[key].append(value)
    for key, values in groups.items():
        yield coder.key_coder().decode(key), map(coder.value_coder().decode, values)
