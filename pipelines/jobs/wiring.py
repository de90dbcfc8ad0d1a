"""The whole job, as public transforms wired together."""

from dataclasses import replace
from typing import TYPE_CHECKING

import apache_beam as beam

from ...transforms import Monitor, WriteEstimates, WriteRejects, WriteSketches
from ...transforms.beam.windows.sketch_windows import without_coverage
from ...transforms.io.files.source import FileInput
from ...transforms.model.views import naming
from .job import Job

if TYPE_CHECKING:
    from .metrics import JobExport


def wire(pipeline: beam.Pipeline, job: Job, monitor: Monitor, export: "JobExport | None" = None) -> None:
    read = job.read.with_monitor(monitor)
    if not isinstance(read.input, FileInput):
        topics = [(place.cluster, place.name) for _, place in job.destinations if place.cluster]
        listed = any(view.rejects for view in job.views.values())
        read.input = replace(read.input.writing_to(topics), lists_rejects=listed)
    outputs = pipeline | "Read" >> read
    written: list[beam.PCollection[int]] = []
    for name, view in job.views.items():
        batches, rejects = outputs[name] if name else outputs
        of, earlier = f" of {name}" if name else "", len(written)
        with naming(name):
            sketch = view.sketch if view.sketches else without_coverage(view.sketch)
            sketches = batches | f"Sketch{of}" >> sketch
            if view.estimates:
                written.append(
                    sketches | f"WriteEstimates{of}" >> WriteEstimates(view.estimates, view.statistics)
                )
            if view.sketches:
                written.append(sketches | f"WriteSketches{of}" >> WriteSketches(view.sketches))
            if export:
                export.attach(sketches, written[earlier:], view.statistics)
            if view.rejects:
                written.append(rejects | f"WriteRejects{of}" >> WriteRejects(view.rejects))
    if job.commits:
        from ...transforms import CommitOffsets  # Kafka's client is slow to import

        _ = written | CommitOffsets().with_monitor(monitor)
