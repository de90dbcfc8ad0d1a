"""Runs a job on files as a graph of Dask tasks.

Beam's own DaskRunner cannot: it mixes a ParDo's tagged outputs, computes only the last sink, computes a side
input anew (so two passes would draw different keys), and keeps no counters.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any
from uuid import uuid4

import apache_beam as beam
import distributed
from apache_beam.internal import cloudpickle_pickler
from apache_beam.metrics.execution import MetricKey, MetricResult
from apache_beam.metrics.metric import MetricResults
from apache_beam.metrics.metricbase import MetricName
from apache_beam.runners.pipeline_utils import group_by_key_input_visitor
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState
from dask import delayed

from .dask_stage import COUNTERS, Outlet, Step, run_stage

# Each bundle sends a sketch for each of its windows and groups, so there are just enough to even the load.
_BUNDLES_A_THREAD = 2
_MOST_BUCKETS = 32  # a shuffle costs a task for each bundle and bucket
_PRIMITIVES = (beam.Create, beam.ParDo, beam.GroupByKey, beam.Flatten)


class DaskRunner(PipelineRunner):
    """A runner for bounded pipelines in the global window, on the cluster of Dask's current client.

    Args:
        bundles: among how many tasks the splits are shared; by default, two for each thread of the cluster.
    """

    def __init__(self, bundles: int | None = None) -> None:
        self._bundles = bundles

    def run_pipeline(self, pipeline: Any, options: Any) -> "_Result":
        client = distributed.get_client()
        pipeline.visit(group_by_key_input_visitor())
        bundles = self._bundles or _BUNDLES_A_THREAD * max(1, sum(client.nthreads().values()))
        tasks = _Graph(pipeline, bundles).tasks()
        return _Result(client, client.compute([task[COUNTERS] for task in tasks], optimize_graph=False))


class _Graph:
    """A pipeline as Dask tasks, one for each bundle of a stage: a root and the ParDos fused below it."""

    def __init__(self, pipeline: Any, bundles: int) -> None:
        self._bundles, self._buckets = bundles, min(bundles, _MOST_BUCKETS)
        self._nodes = list(_primitives(pipeline.transforms_stack[0]))
        self._producers = {output: node for node in self._nodes for output in node.outputs.values()}
        self._names = {output: str(number) for number, output in enumerate(self._producers)}
        self._sides = {side.pvalue for node in self._nodes for side in node.side_inputs}
        self._consumers = defaultdict(list)
        for node in self._nodes:
            for source in node.inputs:
                self._consumers[source].append(node)
        self._stages: dict[Any, list[Any]] = {}

    def tasks(self) -> list[Any]:
        return [task for node in self._nodes if not _is_fused(node) for task in self._stage(node)]

    def _stage(self, node: Any) -> list[Any]:
        if _is_fused(node):
            return self._stage(self._producers[node.inputs[0]])
        if node not in self._stages:
            is_step, grouped = isinstance(node.transform, beam.ParDo), type(node.transform) is beam.GroupByKey
            tree = Outlet(steps=[self._step(node)]) if is_step else self._outlet(node.outputs[None])
            pickled = delayed(cloudpickle_pickler.dumps(tree))
            sides = [self._kept(side.pvalue) for side in node.side_inputs]
            # Dask learns how long tasks take by the start of their names.
            self._stages[node] = [
                delayed(run_stage)(
                    pickled, inputs, sides, grouped, dask_key_name=f"{node.full_label}-{uuid4().hex}"
                )
                for inputs in self._inputs(node)
            ]
        return self._stages[node]

    def _inputs(self, node: Any) -> list[list[Any]]:
        if isinstance(node.transform, beam.Create):
            coder, values = _coder(node.outputs[None]), node.transform.values
            count = max(1, min(self._bundles, len(values)))
            # Neighbours stay together: they have their windows in common.
            shares = (values[len(values) * n // count : len(values) * (n + 1) // count] for n in range(count))
            return [[delayed((coder, list(map(coder.encode, share))), traverse=False)] for share in shares]
        if isinstance(node.transform, beam.GroupByKey):
            name, tasks = self._names[node.inputs[0]], self._stage(self._producers[node.inputs[0]])
            return [[task[name, bucket] for task in tasks] for bucket in range(self._buckets)]
        return [[bundle] for source in node.inputs for bundle in self._kept(source)]

    def _kept(self, collection: Any) -> list[Any]:
        return [task[self._names[collection]] for task in self._stage(self._producers[collection])]

    def _outlet(self, collection: Any) -> Outlet:
        is_read = self._consumers[collection] or collection in self._sides
        if is_read and not (collection.is_bounded and collection.windowing.is_default()):
            raise NotImplementedError(f"{collection} must be bounded and in the global window to run on Dask")
        outlet = Outlet(self._names[collection], _coder(collection), kept=collection in self._sides)
        for node in self._consumers[collection]:
            if _is_fused(node):
                outlet.steps.append(self._step(node))
            elif isinstance(node.transform, beam.GroupByKey):
                outlet.buckets = self._buckets
            else:
                outlet.kept = True
        return outlet

    def _step(self, node: Any) -> Step:
        transform = node.transform
        views = [(type(side), side._view_options()) for side in node.side_inputs]
        outputs = {tag: self._outlet(output) for tag, output in node.outputs.items()}
        return Step(node.full_label, transform.fn, transform.args, transform.kwargs, views, outputs)


def _primitives(node: Any) -> Iterator[Any]:
    if isinstance(node.transform, _PRIMITIVES):
        yield node
    elif node.parts:
        for part in node.parts:
            yield from _primitives(part)
    else:
        raise NotImplementedError(f"{node.full_label} cannot run on Dask")


def _is_fused(node: Any) -> bool:
    return isinstance(node.transform, beam.ParDo) and not node.side_inputs


def _coder(collection: Any) -> Any:
    return beam.coders.registry.get_coder(collection.element_type)


class _Result(PipelineResult, MetricResults):
    """A running job. Each task's counters are its result, so a task that Dask ran twice counts once."""

    def __init__(self, client: Any, futures: list[Any]) -> None:
        super().__init__(PipelineState.RUNNING)
        self._client, self._futures = client, futures
        self._counts: Counter[tuple[str, str]] = Counter()

    def wait_until_finish(self, duration: float | None = None) -> Any:
        self._counts = Counter()
        for future in distributed.as_completed(self._futures, timeout=duration and duration / 1000):
            self._counts = self._counts + Counter(future.result())  # a new one, since other threads read it
        self._state = PipelineState.DONE
        return self._state

    def cancel(self) -> None:
        self._client.cancel(self._futures)
        self._state = PipelineState.CANCELLED

    def metrics(self) -> "_Result":
        return self

    def query(self, filter: Any = None) -> dict[str, list[Any]]:
        counts = {MetricKey("", MetricName(*name)): count for name, count in self._counts.items()}
        found = [
            MetricResult(key, count, count) for key, count in counts.items() if self.matches(filter, key)
        ]
        return {self.COUNTERS: found, self.GAUGES: []}
