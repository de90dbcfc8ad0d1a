"""From stored sketches to the report's file."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from ...sketches.statistics import Statistic
from ...transforms.io.filesystem import write_whole
from ...transforms.io.sinks.writer import writing
from ...transforms.model.calendar import CalendarWindows
from ...transforms.model.clock import format_duration, format_instant
from ...transforms.model.windows import Windows
from ...transforms.store.folders import coarsest_left, list_folders
from ...transforms.store.locations import is_path
from ...transforms.store.rollup import stage_records
from ...transforms.store.selection import Rollup, Selection
from ...transforms.store.staging import open_staging
from .contents import MOST_WINDOWS, contents
from .inventory import Inventory
from .page import page
from .periods import round_length

MOST_BYTES = 9_900_000


def write_report(
    path: str,
    locations: Sequence[str],
    rollup: Rollup,
    selection: Selection,
    kafka_config: str | None,
    statistics: Sequence[Statistic],
) -> int:
    """Returns the size of the file, which appears whole or not at all."""
    selection.refuse_keys("a report")
    is_as_stored, remarks = rollup.each, []
    if is_as_stored and (left := coarsest_left(locations, selection.since)):
        tier, until = left[0], format_instant(left[1])
        rollup = replace(
            rollup, each=False, window=tier if isinstance(tier, CalendarWindows) else tier.length
        )
        remarks.append(
            f"Before {until} only windows of {tier} are left, so all are drawn as such. "
            f"For finer ones, give --since {until}."
        )
    if any(
        folder.ledger.tiers for folder in chain.from_iterable(map(list_folders, filter(is_path, locations)))
    ):
        remarks.append(
            "The folder is compacted. Periods here are merged from the windows that are drawn, where query "
            "and compare may read a coarser tier, so estimates can differ within their intervals."
        )
    with open_staging() as staging:
        stage_records(staging, locations, rollup, selection, kafka_config)
        windows = sorted({result.window for result in staging.results() if result.window})
        if is_as_stored and len(windows) > MOST_WINDOWS and (length := round_length(windows, MOST_WINDOWS)):
            staging.regroup(lambda window: Windows(length).earliest(window.start))
            remarks.append(
                f"The {len(windows):,} windows are merged into those of {format_duration(length)}."
            )
        inventory = Inventory(staging, selection, rollup.calendar)
        html = page(contents(inventory, statistics, MOST_BYTES - len(page(None)), remarks))
    with writing("the report", path), write_whole(path) as stream:
        stream.write(html)
    return len(html)
