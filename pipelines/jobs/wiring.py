"""The whole job, as public transforms wired together."""

import apache_beam as beam

from ...transforms import CommitOffsets, Monitor, WriteEstimates, WriteRejects, WriteSketches
from .job import Job


def wire(pipeline: beam.Pipeline, job: Job, monitor: Monitor) -> None:
    batches, rejects = pipeline | "Read" >> job.read.with_monitor(monitor)
    sketches = batches | "Sketch" >> job.sketch
    written = []
    if job.estimates:
        written.append(sketches | WriteEstimates(job.estimates, job.statistics))
    if job.sketches:
        written.append(sketches | WriteSketches(job.sketches))
    if job.rejects:
        written.append(rejects | WriteRejects(job.rejects))
    if job.commits:
        _ = written | CommitOffsets()
