"""Builds a whole job's pipeline and runs it to its end."""

import gc
import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import apache_beam as beam

from ...sketches.errors import ArgumentError
from ...transforms.beam.dealer import Dealer
from ...transforms.beam.exchange import Exchange, LocalExchange
from ...transforms.beam.metrics import reading_of, settle
from ...transforms.beam.observer import Observer
from ...transforms.beam.sink import WriteResults, close_writers
from ...transforms.beam.sketch_files import SketchFiles
from ...transforms.beam.sketching import Sketching
from ...transforms.io.files.source import FileInput
from ...transforms.model.errors import SourceError
from ...transforms.model.estimates import estimate_records
from ...transforms.model.events import Tally
from ...transforms.runners.allocator import reuse_freed_memory
from .access import check_access
from .failures import our_error
from .following import follow
from .job import Job
from .monitor import Monitor
from .runners import Launch, launch

if TYPE_CHECKING:
    from ...transforms.io.kafka.source import KafkaInput

_log = logging.getLogger(__name__)


def run_job(job: Job, monitor: Monitor | None = None) -> Tally | None:
    """Runs until the input ends or `monitor` asks to stop, and returns what became of the records.

    Wrong settings raise before anything is written. A job that is only submitted gives None.
    """
    monitor = monitor or Monitor()
    try:
        if isinstance(job.input, FileInput):
            return _run_files(job, job.input, monitor)
        return _run_topics(job, job.input, monitor)
    except Exception as error:
        if ours := our_error(error):
            raise ours from error
        raise
    finally:
        close_writers()


def _run_files(job: Job, files: FileInput, monitor: Monitor) -> Tally | None:
    if job.windows and not files.fields.time:
        raise ArgumentError("`window` needs each record's time: name its field with `time`")
    if job.every:
        _log.warning("`every` has no effect on files, whose results all come at the end")
    reuse_freed_memory()
    start = launch(job.beam_flags, live=False)
    check_access(job, start.workers)
    passes = job.new_sketch().passes
    with closing(files.plan()) as plan, ExitStack() as stack:
        _check_destinations(job, files.paths, endless=False)
        monitor.bytes_total = passes * sum(split.bytes for split in plan.splits)
        sketching = _sketching(job, job.source or plan.source, start, monitor)
        kind = LocalExchange if start.in_process else Exchange
        exchanges = [stack.enter_context(closing(kind())) for _ in range(passes)]
        if start.in_process:
            splits = Dealer(plan.splits, start.threads).splits(start.pipeline)
        else:
            splits = start.pipeline | "Splits" >> beam.Create(plan.splits)
        sketches, rejects, tallies = splits | "Files" >> SketchFiles(sketching, exchanges)
        if not start.in_process:
            settle(tallies)
        _write(job, sketches, rejects, sketching.source, live=False)
        return _finish(job, start, monitor)


def _run_topics(job: Job, topics: "KafkaInput", monitor: Monitor) -> Tally | None:
    # A job on files should not pay for importing Kafka's client.
    from ...transforms.beam.commit import commit_after
    from ...transforms.beam.sketch_topics import SketchTopics

    if job.windows != topics.windows:
        raise ArgumentError("the job and its input must have the same `window` and `slide`")
    sketch = job.new_sketch()
    if job.every and sketch.passes == 2:
        raise ArgumentError(
            f"`every` cannot be used with the {sketch.kind} sketch, which has no result until its window has "
            "closed and been read again"
        )
    if job.every and not job.windows:
        _log.warning("`every` has no effect without `window`")
    start = launch(job.beam_flags, live=True)
    check_access(job, start.workers)
    plan = topics.plan()
    urls = [f"kafka://{topics.cluster.bootstrap}/{topic}" for topic in topics.topics]
    _check_destinations(job, urls, endless=not topics.until_end)
    source = job.source or plan.source
    if job.source and topics.consumer_group and not job.windows:
        # Each run reads on from the last. Under one name, each sketch would supersede the one before.
        source = f"{job.source}:{plan.source}"
    sketching = _sketching(job, source, start, monitor)
    read = start.pipeline | "Topics" >> SketchTopics(
        plan, sketching, every=job.every, shuffled=not start.in_process
    )
    written = _write(job, read.sketches, read.rejects, sketching.source, live=True)
    if topics.consumer_group:
        commit_after(written or [read.sketches], read.progresses, plan)
    if not plan.resumed:
        for content, destination in job.destinations.items():
            destination.clear(content)
    monitor.stoppable = start.in_process
    return _finish(job, start, monitor)


def _check_destinations(job: Job, inputs: Sequence[str], *, endless: bool) -> None:
    for content, destination in job.destinations.items():
        destination.check_apart(content, inputs)
        destination.check(content, endless=endless)


def _sketching(job: Job, source: str, start: Launch, monitor: Monitor) -> Sketching:
    return Sketching(
        new_sketch=job.new_sketch,
        windows=job.windows,
        source=source,
        limits=job.limits,
        observer=monitor if start.in_process else Observer(),
        keep_rejects=job.rejects is not None,
    )


def _write(job: Job, sketches: Any, rejects: Any, source: str, *, live: bool) -> list[Any]:
    """Attaches the sinks, and returns their outputs."""
    results = {"sketches": sketches, "rejects": rejects}
    if job.estimates:
        results["estimates"] = sketches | "Estimate" >> beam.Map(estimate_records, job.statistics)
    return [
        results[content] | WriteResults(content, destination, live=live, source=source)
        for content, destination in job.destinations.items()
    ]


def _finish(job: Job, start: Launch, monitor: Monitor) -> Tally | None:
    with start.connect(job):
        # Or the collector goes over all the objects of Beam and Numba again and again as sketches pile up.
        gc.freeze()
        try:
            result = start.pipeline.run()
            if start.detached:
                return None
            if start.in_process:
                result.wait_until_finish()
                monitor.tally = reading_of(result).tally
            elif not follow(result, monitor) and isinstance(job.input, FileInput):
                raise SourceError("stopped before the end of the job, so results may be missing")
        finally:
            gc.unfreeze()
    return monitor.tally
