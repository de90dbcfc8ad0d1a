"""A Beam runner for live topics in one process.

Beam's bundle-based runner keeps watermarks, triggers and back-pressure: a root is read again only
when all else is idle. This subclass adds what a job that runs for months needs:

- it drives an `UnboundedSource`;
- a DoFn is set up once, not once a bundle;
- state is held as objects, never encoded, and vanishes when it is cleared or its window expires;
- timers sit in a heap, and hold the output watermark until they have fired.

State is changed in place, so a failed bundle is not retried: it ends the pipeline.
"""

import time
from typing import Any

import apache_beam as beam
from apache_beam.internal import pickler
from apache_beam.io.unbounded_source import ReadFromUnboundedSource
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.options.value_provider import RuntimeValueProvider
from apache_beam.pipeline import PTransformOverride
from apache_beam.runners import common
from apache_beam.runners.direct import direct_runner, transform_evaluator
from apache_beam.runners.direct.bundle_factory import BundleFactory
from apache_beam.runners.direct.clock import RealClock
from apache_beam.runners.direct.consumer_tracking_pipeline_visitor import ConsumerTrackingPipelineVisitor
from apache_beam.runners.direct.evaluation_context import EvaluationContext
from apache_beam.runners.direct.executor import Executor
from apache_beam.runners.direct.util import TransformResult
from apache_beam.runners.worker import statesampler
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.combiners import LiftedCombinePerKey
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.counters import CounterFactory
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from ..io.kafka.client.pool import close_spare
from .allocator import Housekeeping
from .live_state import StepState

_BUNDLE_SECONDS = 0.05


class LiveRunner(direct_runner.BundleBasedDirectRunner):
    """A runner for streaming pipelines in this process: `beam.Pipeline(LiveRunner())`.

    It keeps no checkpoints, and the first exception ends the pipeline.
    """

    @staticmethod
    def is_fnapi_compatible() -> bool:
        # Otherwise Beam rebuilds the pipeline from its protobuf form, in which no source is left to find.
        return True

    def run_pipeline(self, pipeline: Any, options: Any) -> Any:
        options.view_as(StandardOptions).streaming = True
        pipeline.replace_all([_ReadNatively(), _Lift(), *direct_runner._get_transform_overrides(options)])
        graph = ConsumerTrackingPipelineVisitor()
        pipeline.visit(graph)
        consumers, roots = graph.value_to_consumers, graph.root_transforms
        context = EvaluationContext(
            options,
            BundleFactory(stacked=False),
            roots,
            consumers,
            graph.step_names,
            graph.views,
            RealClock(),
        )
        evaluators = _Evaluators(context)
        executor = Executor(consumers, evaluators, context)
        RuntimeValueProvider.set_runtime_options({})
        executor.start(roots)
        return _Result(executor, context, evaluators)


class _Result(direct_runner.DirectPipelineResult):
    """A running job, whose steps are closed when it ends."""

    def __init__(self, executor: Any, context: Any, evaluators: "_Evaluators") -> None:
        super().__init__(executor, context)
        self._evaluators = evaluators

    def wait_until_finish(self, duration: Any = None) -> Any:
        try:
            return super().wait_until_finish(duration)
        finally:
            self._evaluators.close()

    def cancel(self) -> None:
        super().cancel()
        self._evaluators.close()


class _Lift(PTransformOverride):
    """The override that combines each bundle at once, so that a window need not keep its events.

    It would close sessions too early. And each accumulating pane would merge the same accumulators again,
    into the first, which a CombineFn may change.
    """

    def matches(self, applied: Any) -> bool:
        if not isinstance(applied.transform, beam.CombinePerKey):
            return False
        windowing = applied.inputs[0].windowing
        accumulates = windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING
        return not (accumulates or windowing.windowfn.is_merging())

    def get_replacement_transform_for_applied_ptransform(self, applied: Any) -> Any:
        return LiftedCombinePerKey(applied.transform.fn, applied.transform.args, applied.transform.kwargs)


class _ReadNatively(PTransformOverride):
    """The override that puts `_Read` in place of Beam's read of an `UnboundedSource`."""

    def matches(self, applied: Any) -> bool:
        return isinstance(applied.transform, ReadFromUnboundedSource)

    def get_replacement_transform_for_applied_ptransform(self, applied: Any) -> Any:
        return _Read(applied.transform)


class _Read(beam.PTransform):
    """A primitive in place of the splittable DoFn, which the bundle-based runner cannot run."""

    def __init__(self, read: Any) -> None:
        super().__init__()
        self.source, self.idle_seconds = read._source, read._poll_interval

    def expand(self, begin: Any) -> Any:
        return beam.PCollection(begin.pipeline, is_bounded=False)

    def get_windowing(self, inputs: Any) -> Any:
        return beam.Windowing(GlobalWindows())


class _Evaluators(transform_evaluator.TransformEvaluatorRegistry):
    """The registry of each transform's evaluator, and the owner of the steps that outlive a bundle."""

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self._evaluators[direct_runner._StreamingGroupAlsoByWindow] = _ForgetfulGrouping
        self.steps: dict[Any, _ReadStep | _ParDoStep | None] = {}
        self.failure: Exception | None = None

    def get_evaluator(self, applied_ptransform: Any, input_committed_bundle: Any, side_inputs: Any) -> Any:
        if self.failure:
            raise self.failure
        if self._step(applied_ptransform) is None:
            return super().get_evaluator(applied_ptransform, input_committed_bundle, side_inputs)
        return _StepEvaluator(self, applied_ptransform, input_committed_bundle)

    def should_execute_serially(self, applied_ptransform: Any) -> bool:
        # There is one thread anyway, and Beam's serial queue runs the newest bundle first.
        return False

    def close(self) -> None:
        while self.steps:
            if step := self.steps.popitem()[1]:
                step.close()
        close_spare()

    def _step(self, applied: Any) -> "_ReadStep | _ParDoStep | None":
        if applied not in self.steps:
            kind = type(applied.transform)
            stock = next((self._evaluators[base] for base in kind.mro() if base in self._evaluators), None)
            if kind is _Read:
                self.steps[applied] = _ReadStep(applied.transform)
            elif stock is transform_evaluator._ParDoEvaluator and _ParDoStep.can_run(applied):
                self.steps[applied] = _ParDoStep(applied)
            else:
                self.steps[applied] = None
        return self.steps[applied]


class _StepEvaluator(transform_evaluator._TransformEvaluator):
    """An evaluator that hands one whole bundle to a long-lived step."""

    def __init__(self, owner: _Evaluators, applied: Any, bundle: Any) -> None:
        super().__init__(owner._evaluation_context, applied, bundle, [])
        self._owner = owner

    def process_element(self, element: Any) -> None:
        """Nothing: `finish_bundle` does the work, so that one `try` sees every failure."""

    def finish_bundle(self) -> Any:
        context, applied = self._evaluation_context, self._applied_ptransform
        step = self._owner.steps[applied]
        assert step is not None
        outputs = {}
        for tag in applied.outputs:
            collection = beam.PCollection(None, tag=tag)
            collection.producer = applied
            outputs[tag] = context.create_bundle(collection)
        again = []
        try:
            if isinstance(step, _ReadStep):
                # Beam forgets a finished bundle only if it has elements, and walks the rest at every step.
                self._execution_context.watermarks.remove_pending(self._input_committed_bundle)
                hold = step.read(outputs[None])
                if hold < MAX_TIMESTAMP:
                    again.append(context.create_bundle(beam.pvalue.PBegin(applied.transform.pipeline)))
            else:
                watermark = self._execution_context.watermarks.input_watermark
                hold = self._wake_at(step.run(self._input_committed_bundle, watermark, outputs))
        except Exception as error:
            self._owner.failure = error
            raise
        self._commit_metrics()
        filled = [bundle for bundle in outputs.values() if bundle.has_elements()]
        return TransformResult(self, filled, again, None, {None: hold})

    def _commit_metrics(self) -> None:
        """Beam reads a new container for each bundle, while its sampler goes on filling the first."""
        container = statesampler.get_current_tracker().current_state().metrics_container
        if container.metrics:
            metrics, updates = self._evaluation_context.metrics(), container.get_cumulative()
            metrics.commit_logical(self._input_committed_bundle, updates)
            metrics.commit_physical(self._input_committed_bundle, updates)
            container.metrics.clear()

    def _wake_at(self, due: Timestamp | None) -> Timestamp:
        """Beam scans all of its timers between any two bundles, so it is shown only the earliest."""
        if due is None:
            return MAX_TIMESTAMP
        self._step_context.get_keyed_state(None).set_timer(None, "", beam.TimeDomain.WATERMARK, due)
        return due.predecessor()


class _ReadStep:
    """A source's reader, which outlives its bundles."""

    def __init__(self, read: _Read) -> None:
        self._read = read
        self._reader: Any = None
        self._watermark = MIN_TIMESTAMP
        self._housekeeping = Housekeeping()

    def read(self, output: Any) -> Timestamp:
        """Fills one bundle, and returns the source's watermark after it."""
        self._housekeeping.when_due()
        deadline = time.monotonic() + _BUNDLE_SECONDS
        if self._reader is None:
            self._reader = self._read.source.create_reader(None, None)
            found = self._reader.start()
        else:
            found = self._reader.advance()
        while found:
            output.add(
                GlobalWindows.windowed_value(self._reader.get_current(), self._reader.get_current_timestamp())
            )
            found = time.monotonic() < deadline and self._reader.advance()
        watermark = self._reader.get_watermark()
        if watermark >= MAX_TIMESTAMP and output.has_elements():
            # A reader is finished only when it says so while it has no record.
            return self._watermark
        if not output.has_elements() and watermark < MAX_TIMESTAMP:
            time.sleep(self._read.idle_seconds)
        self._watermark = max(self._watermark, watermark)
        return self._watermark

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()


class _Outlet(common.Receiver):
    """Where a DoFn's output goes: a new bundle each time, or nowhere for a tag that nobody declared."""

    bundle: Any = None

    def receive(self, windowed_value: Any) -> None:
        if self.bundle is not None:
            self.bundle.add(windowed_value)


class _Outlets(dict[Any, _Outlet]):
    """The outlet of each tag."""

    def __missing__(self, tag: Any) -> _Outlet:
        return self.setdefault(tag, _Outlet())


class _ParDoStep:
    """A DoFn with its state and timers, set up once."""

    def __init__(self, applied: Any) -> None:
        self._applied = applied
        self._outlets = _Outlets()
        self._state = StepState()
        self._runner: Any = None

    @staticmethod
    def can_run(applied: Any) -> bool:
        states, timers = userstate.get_dofn_specs(applied.transform.dofn)
        return (
            not applied.side_inputs
            and all(
                isinstance(s, userstate.ReadModifyWriteStateSpec | userstate.BagStateSpec) for s in states
            )
            and all(timer.time_domain == beam.TimeDomain.WATERMARK for timer in timers)
        )

    def run(self, bundle: Any, watermark: Timestamp, outputs: dict[Any, Any]) -> Timestamp | None:
        """Processes a bundle and the timers that are due, and returns the time of the next one."""
        if self._runner is None:
            self._set_up()
        for tag, output in outputs.items():
            self._outlets[tag].bundle = output
        self._runner.start()
        for element in bundle.get_elements_iterable():
            self._runner.process(element)
        for spec, key, window, due, tag in self._state.pop_timers(watermark):
            self._runner.process_user_timer(spec, key, window, due, None, tag)
        self._runner.finish()
        for outlet in self._outlets.values():
            outlet.bundle = None
        return self._state.next_timer()

    def _set_up(self) -> None:
        transform = self._applied.transform
        runner = common.DoFnRunner(
            pickler.roundtrip(transform.dofn),
            transform.args,
            transform.kwargs,
            [],
            self._applied.inputs[0].windowing,
            tagged_receivers=self._outlets,
            step_name=self._applied.full_label,
            state=common.DoFnState(CounterFactory()),
            user_state_context=self._state if userstate.is_stateful_dofn(transform.dofn) else None,
        )
        runner.setup()
        self._runner = runner

    def close(self) -> None:
        if self._runner is not None:
            self._runner.teardown()


class _ForgetfulGrouping(transform_evaluator._StreamingGroupAlsoByWindowEvaluator):
    """Beam's grouping by window, which on its own remembers every key and window that it ever saw."""

    def finish_bundle(self) -> Any:
        result = super().finish_bundle()
        if self._input_committed_bundle.has_elements():
            return result  # windows expire on timers, which come in empty bundles
        horizon = self._execution_context.watermarks.input_watermark - self.driver.allowed_lateness
        kept, changed = self._step_context.existing_keyed_state, self._step_context.partial_keyed_state
        for key, state in {**kept, **changed}.items():
            windows = state.global_state.get(trigger.MergeableStateAdapter.WINDOW_IDS.tag, {})
            for window, names in list(windows.items()):
                if window.end <= horizon and not any(state.timers.get(name) for name in names):
                    for name in windows.pop(window):
                        state.state.pop(name, None)
            if not windows and not any(state.timers.values()):
                kept.pop(key, None)
                changed.pop(key, None)
            self.keyed_holds[key] = state.get_earliest_hold()
        return result
