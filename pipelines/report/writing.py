"""From stored sketches to the report's file."""

from collections.abc import Iterable, Sequence

from ...sketches.statistics import Statistic
from ...transforms.io.filesystem import write_whole
from ...transforms.io.sinks.writer import writing
from ...transforms.store.rollup import stage_records
from ...transforms.store.selection import Rollup, Selection
from ...transforms.store.staging import open_staging
from .contents import contents
from .inventory import Inventory
from .page import page

MOST_BYTES = 9_900_000


def write_report(
    path: str,
    locations: Iterable[str],
    rollup: Rollup,
    selection: Selection,
    kafka_config: str | None,
    statistics: Sequence[Statistic],
) -> int:
    """Returns the size of the file, which appears whole or not at all."""
    with open_staging() as staging:
        stage_records(staging, locations, rollup, selection, kafka_config)
        inventory = Inventory(staging, selection, rollup.calendar)
        html = page(contents(inventory, statistics, room=MOST_BYTES - len(page(None))))
    with writing("the report", path), write_whole(path) as stream:
        stream.write(html)
    return len(html)
