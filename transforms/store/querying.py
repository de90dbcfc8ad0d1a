"""Answering questions about merged sketches, and exporting their samples, in one pass."""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice, starmap
from typing import TYPE_CHECKING, Any

from ..io.sinks.contents import ContentName
from ..io.sinks.destination import Destination
from ..model.estimates import Record
from ..model.records import Answerable
from ..model.views import in_view, view_of
from .histories import histories
from .merge_settings import name_of
from .questions import Questions
from .rollup import map_rollup, roll_up
from .selection import Rollup, Selection

if TYPE_CHECKING:
    from .export import SampleExport


def results_of(
    locations: Sequence[str], rollup: Rollup, selection: Selection, kafka_config: str | None
) -> Iterator[Answerable]:
    return (histories if rollup.across else roll_up)(locations, rollup, selection, kafka_config)


def content_for(rollup: Rollup) -> ContentName:
    return "histories" if rollup.across else "estimates"


def answers(result: Answerable, questions: Questions, export: "SampleExport | None" = None) -> list[Record]:
    """A result without events has none."""
    if not result.sketch.events:
        return []
    questions.check(result.sketch)
    chosen = questions.chosen(sample := result.sketch.sample())
    if export:
        export.add(result, sample, chosen)
    return questions.answers(result, sample, chosen)


def write_answers(
    locations: Sequence[str],
    rollup: Rollup,
    selection: Selection,
    kafka_config: str | None,
    questions: Questions,
    destination: Destination,
    samples: str | None,
) -> tuple[str, ...]:
    """Writes the answers to `destination` and, given `samples`, the sample table to that Parquet file.

    It returns the sources of the result that has most.
    """
    export = None
    most: tuple[str, ...] = ()

    def answer(result: Answerable) -> tuple[tuple[str, ...], list[Record]]:
        return result.sources, answers(result, questions, export)

    def noted(sources: tuple[str, ...], records: list[Record]) -> list[Record]:
        nonlocal most
        most = max(most, sources, key=len)
        return records

    with contextlib.ExitStack() as stack:
        reading = locations, rollup, selection, kafka_config
        if samples is not None:
            from .export import export_samples

            export = stack.enter_context(export_samples(samples))
        if export or rollup.across:
            answered: Iterator[Any] = map(answer, results_of(*reading))
        else:
            answered = stack.enter_context(contextlib.closing(map_rollup(answer, *reading)))
        if questions:
            destination.check("estimates")
        first = list(islice(answered, 1))
        if questions:
            name = name_of(locations, rollup, selection, questions.pattern)
            source = in_view(name, view_of(first[0][0] if first else ()))
            with contextlib.closing(destination.writer(content_for(rollup), source=source)) as writer:
                writer.write_elements(starmap(noted, chain(first, answered)))
        if export:  # It is whole even if the reader of the estimates left early.
            deque(starmap(noted, chain(first, answered)), 0)
    return most
