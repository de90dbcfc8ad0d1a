"""What a pipeline's runner can and cannot do, for the transforms that adapt to it."""

import os
from typing import Any

import apache_beam as beam
from apache_beam.options import pipeline_options
from apache_beam.runners.common import DoFnSignature

from ...sketches.errors import ArgumentError

_PORTABILITY = "apache_beam.runners.portability"


def in_process(pipeline: beam.Pipeline) -> bool:
    """Whether the workers are threads of this process that run each bundle once, and so can share objects."""
    if is_live(pipeline):
        return True
    direct = pipeline.options.view_as(pipeline_options.DirectOptions)
    threaded = direct.direct_running_mode != "multi_processing" and not direct.direct_runner_bundle_repeat
    return threaded and _runs_on(pipeline, f"{_PORTABILITY}.fn_api_runner")


def is_live(pipeline: beam.Pipeline) -> bool:
    return _runs_on(pipeline, f"{__package__}.live")


def threads(pipeline: beam.Pipeline) -> int:
    """The number of workers of a runner that is `in_process`."""
    wanted: int = pipeline.options.view_as(pipeline_options.DirectOptions).direct_num_workers
    return wanted or os.cpu_count() or 1


def has_job_server(pipeline: beam.Pipeline) -> bool:
    return _runs_on(pipeline, f"{_PORTABILITY}.portable_runner")


def has_remote_workers(pipeline: beam.Pipeline) -> bool:
    """Whether the workers are known to be other than this process and its children."""
    environment = pipeline.options.view_as(pipeline_options.PortableOptions).environment_type
    elsewhere = has_job_server(pipeline) and environment not in (None, "LOOPBACK")
    return elsewhere or _runs_on(pipeline, "apache_beam.runners.dataflow")


def refuse_stock_dask(pipeline: beam.Pipeline, because: str) -> None:
    if _runs_on(pipeline, "apache_beam.runners.dask"):
        raise ArgumentError(
            f"Beam's DaskRunner {because}: use another runner, or `freqsketch run --runner=DaskRunner`"
        )


def fresh_metrics(result: Any) -> Any:
    """A running job's metrics as they are now. A portable runner's result would keep its first answer."""
    if getattr(result, "_metrics", None) is not None and hasattr(result, "_job_service"):
        result._metrics = None
    return result.metrics()


def needs_panes_or_state(dofn: beam.DoFn) -> bool:
    signature = DoFnSignature(dofn)
    wanted = signature.process_method.defaults
    return signature.is_stateful_dofn() or any(beam.DoFn.PaneInfoParam is one for one in wanted)


def _runs_on(pipeline: beam.Pipeline, module: str) -> bool:
    # By name, since importing a runner is slow, and may need an extra.
    return any(f"{kind.__module__}.".startswith(f"{module}.") for kind in type(pipeline.runner).__mro__)
