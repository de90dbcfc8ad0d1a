"""Answering questions about merged sketches, and exporting their samples, in one pass."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ...transforms.io.sinks.destination import Destination
from ...transforms.model.estimates import Record
from ...transforms.model.records import WindowSketch
from ...transforms.model.views import in_view, view_of
from ...transforms.store.questions import Questions


def answer(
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

        def answers() -> Iterator[list[Record]]:
            for result in results:
                if result.sketch.events:
                    questions.check(result.sketch)
                    sample = result.sketch.sample()
                    chosen = questions.chosen(sample)
                    if export:
                        export.add(result, sample, chosen)
                    yield questions.answers(result, sample, chosen)

        remaining = answers()
        if questions:
            destination.check("estimates")
            for first in list(islice(results, 1)):
                results, source = chain([first], results), in_view(source, view_of(first.sources))
            with contextlib.closing(destination.writer("estimates", source=source)) as writer:
                writer.write_elements(remaining)
        if export:
            for _ in remaining:  # The export is whole even if the reader of the estimates left early.
                pass
