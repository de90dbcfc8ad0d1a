"""Stored sketches merged into larger windows, with every event counted once."""

from collections.abc import Iterator

from ...sketches.errors import MergeError
from ...sketches.sketch import Sketch
from ...sketches.stored import from_bytes
from ..io.storage.record import Row, from_row, sources_of, window_of
from ..model.records import WindowSketch
from ..model.windows import Window
from .admission import Selector
from .counting import refuse_overlaps
from .locations import Deleted, Found, Locations, read_locations, reading
from .selection import Rollup, Selection
from .staging import Result, StagingStore, open_staging


def roll_up(
    locations: Locations,
    rollup: Rollup = Rollup(),  # noqa: B008 (frozen)
    selection: Selection = Selection(),  # noqa: B008
    kafka_config: str | None = None,
    *,
    retractions: bool = False,
) -> Iterator[WindowSketch]:
    """One sketch for each window and group, in that order, from files, folders, globs and topics.

    A record written twice counts once, a final sketch supersedes its interim ones, and sources and
    amendments add up. Sketches that overlap are refused before any result is given. One result at a time is
    in memory. With `retractions`, a window and group whose records are all retracted gives a retraction.
    """
    with open_staging() as staging:
        stage_records(staging, locations, rollup, selection, kafka_config)
        span = staging.span()
        for result in staging.results():
            refuse_overlaps(staging.records(result))
        for result in staging.results(retracted=retractions and (rollup.each or rollup.window is not None)):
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
                yield Found(staged.origin, {**staged.labels, "sketch": staging.sketch_bytes(staged)})


def merge_records(staging: StagingStore, result: Result, window: Window | None) -> WindowSketch:
    """The sum of a result's staged records, which is final if they all are; without any, a retraction."""
    merged: Sketch | None = None
    sources: set[str] = set()
    final, rejected, late = True, 0, 0
    for staged in staging.records(result):
        labels = staged.labels
        sources.update(sources_of(labels))
        final, rejected, late = (
            final and labels["final"],
            rejected + labels["rejected"],
            late + labels["late"],
        )
        if merged is not None and not labels["events"]:
            continue
        with reading(staged.origin):
            sketch = from_bytes(staging.sketch_bytes(staged))
        if merged is None or not merged.events:
            merged = sketch
            continue
        try:
            merged.merge(sketch)
        except MergeError as error:
            raise MergeError(f"at {window_of(labels) or 'the sketch'} in {staged.origin}: {error}") from None
    if merged is None:
        retraction = next(staging.records(result, retracted=True))
        with reading(retraction.origin):
            merged = from_bytes(staging.sketch_bytes(retraction))
        sources.update(sources_of(retraction.labels))
    return WindowSketch(merged, window, result.group, tuple(sorted(sources)), final, rejected, late)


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
