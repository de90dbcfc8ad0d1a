"""Stored sketches merged into larger windows, with every event counted once."""

from collections.abc import Iterator

from ..io.storage.record import Row, from_row, window_of
from ..model.records import WindowSketch
from .admission import Selector
from .locations import Deleted, Found, Locations, read_locations, reading
from .selection import Rollup, Selection
from .staging import Result, StagingStore, open_staging
from .summing import merge_records


def roll_up(
    locations: Locations,
    rollup: Rollup = Rollup(),  # noqa: B008 (frozen)
    selection: Selection = Selection(),  # noqa: B008
    kafka_config: str | None = None,
) -> Iterator[WindowSketch]:
    """One sketch for each window and group, in that order, from files, folders, globs and topics.

    A record written twice counts once, a final sketch supersedes its interim ones, and sources and
    amendments add up. Sketches that overlap are refused before any result is given. One result at a time is
    in memory.
    """
    with open_staging() as staging:
        stage_records(staging, locations, rollup, selection, kafka_config)
        span = staging.span()
        staging.check()
        for result in staging.results():
            # A window that the time range cuts is labelled with the span that is left.
            window = selection.clip(result.window) if result.window else None if rollup.each else span
            yield merge_records(staging, result, window)


def read_sketches(locations: Locations, kafka_config: str | None = None) -> Iterator[WindowSketch]:
    """The latest revision of every stored sketch, unmerged, in order of window and group.

    A window's amendments are among them, and add to it. Retracted sketches are not.

    Args:
        locations: one or several files, folders, globs or `kafka://host:port/topic`.
        kafka_config: the path of a client properties file.
    """
    for origin, row, _ in latest_records(locations, Selection(), kafka_config):
        with reading(origin):
            record = from_row(row)
        yield record


def latest_records(locations: Locations, selection: Selection, kafka_config: str | None) -> Iterator[Found]:
    """As `read_sketches`, without decoding the sketches."""
    with open_staging() as staging:
        stage_records(staging, locations, Rollup(each=True), selection, kafka_config, mixed=True)
        for result in staging.results():
            for staged in staging.records(result):
                yield Found(staged.origin, staging.row(staged))


def stage_records(
    staging: StagingStore,
    locations: Locations,
    rollup: Rollup,
    selection: Selection,
    kafka_config: str | None,
    *,
    mixed: bool = False,
) -> None:
    """Stages the selected records, which must be of one view unless they may be `mixed`."""
    selector = Selector(selection)
    for found in read_locations(locations, kafka_config):
        if isinstance(found, Deleted):
            staging.delete(found)
        elif selector.admits(found.row):
            staging.put(found, result_for(found.row, rollup))
    selector.require_view()
    if not mixed:
        selector.refuse_mix()
    selector.require_groups()
    selector.mention_lack(has_results=next(staging.results(), None) is not None)


def result_for(row: Row, rollup: Rollup) -> Result:
    """The result that a stored record goes into."""
    return Result(rollup.window_for(window_of(row)), None if rollup.merge_groups else row["group"])
