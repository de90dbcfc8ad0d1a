"""Comparing pairs of merged sketches, and writing the records."""

import contextlib
from collections.abc import Iterable, Sequence
from itertools import chain

from ...sketches.comparison.statistics import PairStatistic
from ...sketches.errors import ArgumentError
from ...transforms.io.sinks.destination import Destination
from ...transforms.model.estimates import Record, comparison_records
from ...transforms.model.views import in_view, view_of
from ...transforms.store.pairing import Pair
from ...transforms.store.questions import check_pattern, matching


def write_comparisons(
    pairs: Iterable[Pair],
    statistics: Sequence[PairStatistic],
    pattern: str | None,
    destination: Destination,
    source: str,
) -> tuple[str, ...]:
    """Returns the sources of the sketch that has most. Without any pair it raises, and writes nothing."""
    destination.check("estimates")
    pairs = (pair for pair in pairs if any(side.sketch.events for side in pair))
    if (first := next(pairs, None)) is None:
        raise ArgumentError("there is nothing to compare: no stored sketch has one on the other side")
    sources: tuple[str, ...] = ()

    def records(pair: Pair) -> list[Record]:
        nonlocal sources
        for side in pair:
            check_pattern(pattern, side.sketch)
            sources = max(sources, side.sources, key=len)
        return comparison_records(*pair, statistics, matching(pattern))

    source = in_view(source, view_of(first[1].sources))
    with contextlib.closing(destination.writer("comparisons", source=source)) as writer:
        writer.write_elements(map(records, chain([first], pairs)))
    return sources
