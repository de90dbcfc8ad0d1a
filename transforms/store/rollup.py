"""Stored sketches merged into larger windows, with every event counted once."""

import contextlib
import heapq
import os
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import TypeVar

from ...sketches.errors import MergeError
from ..io.filesystem import is_pipe
from ..io.sinks.names import parse_name
from ..io.storage.record import from_row, is_retraction, window_of
from ..model.cores import in_forks
from ..model.ranges import ALL_TIME
from ..model.records import WindowSketch
from ..model.views import view_of
from .admission import CHOOSE_A_VIEW, Selector
from .contents import StagedRecord
from .folders import Need, list_folders
from .locations import Deleted, Found, GoneError, Locations, is_path, reading
from .places import read_locations
from .progress import tracked
from .selection import Rollup, Selection
from .sliding import result_sets
from .staging import Result, StagingStore, open_staging
from .summing import merge_task

_Value = TypeVar("_Value")
_MOST_READINGS = 5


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
        yield from merged_results(staging, rollup, selection)


def merged_results(staging: StagingStore, rollup: Rollup, selection: Selection) -> Iterator[WindowSketch]:
    return (merge() for merge, _ in _merge_tasks(staging, rollup, selection))


def map_rollup(
    function: Callable[[WindowSketch], _Value],
    locations: Locations,
    rollup: Rollup,
    selection: Selection,
    kafka_config: str | None,
) -> Generator[_Value, None, None]:
    """What a pure function makes of each result of `roll_up`, on every core. It forks, so is for commands."""
    with open_staging() as staging:
        stage_records(staging, locations, rollup, selection, kafka_config)
        tasks = _merge_tasks(staging, rollup, selection)
        yield from in_forks((partial(lambda make: function(make()), merge), load) for merge, load in tasks)


def _merge_tasks(
    staging: StagingStore, rollup: Rollup, selection: Selection
) -> Iterator[tuple[Callable[[], WindowSketch], float]]:
    def labelled(merge: Callable[[], WindowSketch]) -> WindowSketch:
        """A window that the time range cuts is labelled with the span that is left."""
        whole = merge()
        return replace(whole, window=selection.clip(whole.window) if whole.window else span)

    span = None if rollup.each else staging.span()
    if len(list(islice(staging.results(), 2))) > 1:
        staging.check()
    for result, parts in tracked("merging windows", result_sets(staging, rollup, selection)):
        merge, load = merge_task(staging, result, parts)
        yield partial(labelled, merge), load


def read_sketches(locations: Locations, kafka_config: str | None = None) -> Iterator[WindowSketch]:
    """The stored sketches that count, unmerged, in order of window and group.

    A window's amendments are among them, and add to it. Retracted sketches are not, nor those whose events
    others hold. It lists every view, and every window of those that `query` takes only with `--each`.

    Args:
        locations: one or several files, folders, globs or `kafka://host:port/topic`.
        kafka_config: the path of a client properties file.
    """
    return counted_sketches(locations, kafka_config, summed=False)


def counted_sketches(
    locations: Locations, kafka_config: str | None, *, summed: bool
) -> Iterator[WindowSketch]:
    """As `read_sketches`. If they are to be `summed`, only windows that slide may share events."""
    with open_staging() as staging:
        remedy = "store {} apart, with freqsketch merge --each --view"
        rollup = Rollup(each=True, merge_groups=summed)
        stage_records(staging, locations, rollup, Selection(), kafka_config, mixed=not summed, remedy=remedy)
        series = defaultdict(list)
        for result in sorted(staging.results(), key=lambda result: result.window or ()):
            series[result.group].append(result)
        staging.check()
        listings = [_counted_over(staging, results, summed) for results in series.values()]
        for record in heapq.merge(*listings, key=_place):
            with reading(record.origin):
                sketch = from_row(staging.row(record))
            yield sketch


def _counted_over(staging: StagingStore, results: Sequence[Result], summed: bool) -> Iterator[StagedRecord]:
    """Over all these windows, or else in each."""
    try:
        deque(staging.records(*results), 0)
    except MergeError:
        if summed and len({window and window.end - window.start for window, _ in results}) > 1:
            raise
        return chain.from_iterable(map(staging.records, results))
    return staging.records(*results)


def _place(record: StagedRecord) -> tuple[object, ...]:
    group = record.labels["group"]
    return record.span, group is not None, group or ""


def latest_records(locations: Locations, selection: Selection, kafka_config: str | None) -> Iterator[Found]:
    """The latest revision of every record that is not retracted, whether it counts or not."""
    with open_staging() as staging:
        stage_records(
            staging, locations, Rollup(each=True), selection, kafka_config, mixed=True, as_stored=True
        )
        for staged in chain.from_iterable(map(staging.all_records, staging.results())):
            if not is_retraction(staged.labels):
                yield Found(staged.origin, staging.row(staged), staged.written)


def stage_records(
    staging: StagingStore,
    locations: Locations,
    rollup: Rollup,
    selection: Selection,
    kafka_config: str | None,
    *,
    mixed: bool = False,
    as_stored: bool = False,
    finest: bool = False,
    remedy: str = CHOOSE_A_VIEW,
) -> None:
    """Stages the selected records, which must be of one view; or, if `mixed`, each view's apart.

    Args:
        as_stored: whether to take all that a compacted folder has, and not only what the roll-up needs.
        finest: whether to take its finest records, and not the coarsest that fit.
    """
    places = [
        os.fspath(one) for one in ([locations] if isinstance(locations, str | os.PathLike) else locations)
    ]
    need = Need(
        selection.times, None if as_stored else rollup, finest, notices=staging.notices, selection=selection
    )
    for attempts_left in reversed(range(_MOST_READINGS)):
        selector = Selector(selection)
        try:
            for found in read_locations(places, kafka_config, need):
                if isinstance(found, Deleted):
                    staging.delete(found)
                elif selector.admits(found.row):
                    window, group = result_for(found, rollup, selection)
                    if mixed:
                        group = (
                            f"{'' if group is None else '=' + group}\0{view_of(found.row['sources']) or ''}"
                        )
                    staging.put(found, Result(window, group))
            break
        except GoneError:  # What it had is in another file now.
            if not attempts_left or any(map(is_pipe, places)):
                raise
            staging.clear()
    if not selector.has_seen_all and need.times.spans != [ALL_TIME]:
        _look_around(selector, places)
    selector.require_view()
    if not mixed:
        selector.refuse_mix(remedy)
    selector.require_groups()
    selector.mention_lack(has_results=next(staging.results(), None) is not None)


def _look_around(selector: Selector, places: Sequence[str]) -> None:
    """A group or view that the time range lacks is no mistake if it is stored at another time."""
    for folder in chain.from_iterable(map(list_folders, filter(is_path, places))):
        for name in sorted(filter(parse_name, folder.names), reverse=True):
            with contextlib.suppress(GoneError):
                for found in folder.records(name):
                    selector.notice(found.row)
            if selector.has_seen_all:
                return


def result_for(found: Found, rollup: Rollup, selection: Selection) -> Result:
    """The result that a stored record goes into."""
    window = rollup.window_for(found.within or window_of(found.row))
    return Result(window, None if rollup.merge_groups else selection.group_of(found.row))
