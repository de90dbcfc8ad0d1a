"""Answering questions about merged sketches, and exporting their samples, in one pass."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING

from ..io.sinks.destination import Destination
from ..model.estimates import Record
from ..model.records import WindowSketch
from ..model.views import in_view, view_of
from .questions import Questions

if TYPE_CHECKING:
    from .export import SampleExport


def answers(
    results: Iterable[WindowSketch], questions: Questions, export: "SampleExport | None" = None
) -> Iterator[list[Record]]:
    """The records of each result that has events."""
    for result in results:
        if result.sketch.events:
            questions.check(result.sketch)
            sample = result.sketch.sample()
            chosen = questions.chosen(sample)
            if export:
                export.add(result, sample, chosen)
            yield questions.answers(result, sample, chosen)


def write_answers(
    results: Iterable[WindowSketch],
    questions: Questions,
    destination: Destination,
    samples: str | None,
    source: str,
) -> None:
    """Writes the answers to `destination` and, given `samples`, the sample table to that Parquet file."""
    results = iter(results)
    with contextlib.ExitStack() as stack:
        export = None
        if samples is not None:
            from .export import export_samples

            export = stack.enter_context(export_samples(samples))
        if questions:
            destination.check("estimates")
        first = list(islice(results, 1))
        remaining = answers(chain(first, results), questions, export)
        if questions:
            source = in_view(source, view_of(first[0].sources if first else ()))
            with contextlib.closing(destination.writer("estimates", source=source)) as writer:
                writer.write_elements(remaining)
        if export:
            for _ in remaining:  # The export is whole even if the reader of the estimates left early.
                pass
