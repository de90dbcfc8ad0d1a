"""Merging stored sketches into a destination, once."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..io.sinks.contents import CONTENTS
from ..model.records import WindowSketch
from .earlier_results import EarlierResults
from .merge_settings import Merge
from .rollup import stage_records
from .staging import StagingStore, open_staging


@dataclass
class Summary:
    """Totals of the results that passed through `counting`, other than retractions."""

    sketches: int = 0
    events: int = 0
    sources: tuple[str, ...] = ()
    """Those of the result that has most."""

    def counting(self, results: Iterable[WindowSketch]) -> Iterator[WindowSketch]:
        for result in results:
            if result.sketch.events or result.rejected or result.late or result.window is None:
                self.sketches += 1
                self.events += result.sketch.events
                self.sources = max(self.sources, result.sources, key=len)
            yield result


def merge_once(merge: Merge) -> Summary:
    merge.check()
    with open_staging() as staging:
        stage_records(
            staging, merge.locations, merge.rollup, merge.selection, merge.kafka_config, finest=True
        )
        return write_merge(staging, merge)


def write_merge(staging: StagingStore, merge: Merge) -> Summary:
    """Writes the results of the records that are staged."""
    staging.check()
    summary, earlier = Summary(), EarlierResults(staging, merge)
    earlier.read()
    writer = merge.destination.writer("sketches", settled=merge.destination.kind != "file")
    with contextlib.closing(writer):
        writer.write_elements(merge.named(summary.counting(earlier.merged())))
        if earlier.outdated:
            writer.write(CONTENTS["sketches"].entry([row]) for row in earlier.outdated)
    return summary
