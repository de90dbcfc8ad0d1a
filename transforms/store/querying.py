"""Answering questions about merged sketches, and exporting their samples, in one pass."""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, starmap
from typing import TYPE_CHECKING, Any

from ...sketches.errors import ArgumentError
from ..io.sinks.contents import ContentName
from ..io.sinks.destination import Destination
from ..model.estimates import Record
from ..model.records import Answerable
from ..model.views import in_view, view_of
from .merge_settings import name_of
from .questions import Questions
from .rollup import map_rollup, roll_up
from .selection import Rollup, Selection

if TYPE_CHECKING:
    from .export import SampleExport


def results_of(
    locations: Sequence[str], rollup: Rollup, selection: Selection, kafka_config: str | None
) -> Iterator[Answerable]:
    if not rollup.across:
        return roll_up(locations, rollup, selection, kafka_config)
    from .histories import histories  # A query of tiers is mostly start-up.

    return histories(locations, rollup, selection, kafka_config)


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


@dataclass(frozen=True)
class Query:
    """The settings of a query that ends."""

    locations: Sequence[str]
    rollup: Rollup
    selection: Selection
    kafka_config: str | None
    questions: Questions
    samples: str | None = None
    """The Parquet file that gets the sample table."""

    def __post_init__(self) -> None:
        if (path := self.samples) is not None and not path.lower().endswith(".parquet"):
            raise ArgumentError(f"`samples` writes one Parquet file; name it {path.rstrip('/')}.parquet")

    def run(
        self, destination: Destination | None, kept: list[Record] | None = None, *, forks: bool = False
    ) -> tuple[str, ...]:
        """Writes the answers, adds them to `kept`, and returns the sources of the result that has most."""
        export, questions, rollup = None, self.questions, self.rollup
        most: tuple[str, ...] = ()

        def answer(result: Answerable) -> tuple[tuple[str, ...], list[Record]]:
            return result.sources, answers(result, questions, export)

        def noted(sources: tuple[str, ...], records: list[Record]) -> list[Record]:
            nonlocal most
            most = max(most, sources, key=len)
            if kept is not None:
                kept.extend(records)
            return records

        with contextlib.ExitStack() as stack:
            reading = self.locations, rollup, self.selection, self.kafka_config
            if self.samples is not None:
                from .export import export_samples

                export = stack.enter_context(export_samples(self.samples))
            if export or rollup.across or not forks:
                answered: Iterator[Any] = map(answer, results_of(*reading))
            else:
                answered = stack.enter_context(contextlib.closing(map_rollup(answer, *reading)))
            if destination and questions:
                destination.check("estimates")
            first = list(islice(answered, 1))
            lists = starmap(noted, chain(first, answered))
            if destination and questions:
                name = name_of(self.locations, rollup, self.selection, questions.choice.pattern)
                source = in_view(name, view_of(first[0][0] if first else ()))
                with contextlib.closing(destination.writer(content_for(rollup), source=source)) as writer:
                    writer.write_elements(lists)
            if export or kept is not None:  # They are whole even if the reader of the estimates left early.
                deque(lists, 0)
        return most


def estimates_destination(
    place: str, locations: Sequence[str], rollup: Rollup, kafka_config: str | None
) -> Destination:
    destination = replace(Destination.parse(place, kafka_config), windows=rollup.windows)
    # A folder of sketches may hold estimates too, since its readers pass over them.
    destination.check_apart("estimates", [each for each in locations if each.endswith(".avro")])
    return destination
