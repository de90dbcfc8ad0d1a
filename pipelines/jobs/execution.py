"""Runs a job on the runner that its flags choose, and follows it to its end."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ...sketches.errors import ArgumentError
from ...transforms.beam.metrics import reading_of
from ...transforms.beam.monitor import Monitor
from ...transforms.beam.sinks.results import close_writers
from ...transforms.io.kafka.client.pool import close_spare
from ...transforms.io.sinks.stream import ClosedPipeError
from ...transforms.model.errors import SinkError, SourceError
from ...transforms.model.events import Tally
from ...transforms.model.views import View
from ...transforms.runners import capabilities
from ...transforms.runners.allocator import reuse_freed_memory
from ...transforms.runners.memos import remembering_introspection
from .access import check_access
from .failures import our_error
from .following import follow
from .job import METRICS_ADVICE, Job
from .runners import Launch, launch
from .wiring import wire

if TYPE_CHECKING:
    from .metrics import JobExport


@remembering_introspection()
def run_job(
    job: Job, monitor: Monitor | None = None, on_stoppable: Callable[[], object] = lambda: None
) -> dict[View, Tally] | None:
    """Runs until the input ends or `monitor` asks to stop, and returns what became of each view's records.

    Wrong settings raise before anything is written. A job that is only submitted gives None.

    Args:
        on_stoppable: called once a request to stop would end the job cleanly, with its open windows written.
    """
    monitor = monitor or Monitor()
    reuse_freed_memory()
    try:
        start = launch(job.beam_flags, live=not job.is_bounded)
        with _exporting(job, start, monitor) as export:
            check_access(job, start.workers)
            wire(start.pipeline, job, monitor, export)
            if not job.reads_files and capabilities.in_process(start.pipeline):
                on_stoppable()
            return _finish(job, start, monitor)
    except Exception as error:
        ours = our_error(error)
        if isinstance(ours or error, BrokenPipeError | ClosedPipeError):
            _refuse_to_end_quietly(job)
        if ours:
            raise ours from error
        raise
    finally:
        close_writers()


def _refuse_to_end_quietly(job: Job) -> None:
    """A closed pipe is no failure, unless the job that it stops has results for another place too."""
    places = {str(place): place for _, place in job.destinations if place.name != os.devnull}
    lasting = [name for name, place in places.items() if place.kind not in ("stdout", "device")]
    if lasting or len(places) > 1:
        raise SinkError(
            f"stopped because the reader of a pipe has gone, so results are missing from "
            f"{' and '.join(lasting or places)}; run it again without the pipe, or give `estimates` "
            f"{os.devnull}"
        )


@contextmanager
def _exporting(job: Job, start: Launch, monitor: Monitor) -> Iterator["JobExport | None"]:
    """The port is taken first, so that a job which cannot have it does not take over its consumer group."""
    if job.metrics is None:
        yield None
        return
    if not capabilities.is_live(start.pipeline):
        raise ArgumentError(f"`metrics` cannot reach the workers of a job on a cluster: {METRICS_ADVICE}")
    from ...transforms.metrics.server import serving
    from .metrics import JobExport  # these import the clients of Prometheus and Kafka

    with serving(job.metrics) as exporter:
        yield JobExport(exporter, monitor)


def _finish(job: Job, start: Launch, monitor: Monitor) -> dict[View, Tally] | None:
    with start.connect(job):
        # Or the collector goes over all the objects of Beam and Numba again and again as sketches pile up.
        gc.freeze()
        try:
            result = start.pipeline.run()
            if start.detached:
                return None
            if capabilities.in_process(start.pipeline):
                result.wait_until_finish()
                monitor.tallies = reading_of(result, job.views).tallies
            elif not follow(result, monitor, job.views) and job.is_bounded:
                raise SourceError("stopped before the end of the job, so results may be missing")
        finally:
            gc.unfreeze()
            close_spare()
    return monitor.tallies
