"""`query --across`: a result as its keys' history over its windows or groups, each merged whole first."""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, pairwise
from operator import attrgetter

from ...sketches.errors import ArgumentError, MergeError
from ...sketches.history.history import History
from ...sketches.history.measures import Measure
from ..io.storage.record import window_of
from ..model.calendar import as_windows, usual_length
from ..model.clock import DAY, format_duration, format_instant
from ..model.records import WindowHistory, WindowSketch
from ..model.windows import Window
from .contents import StagedRecord
from .locations import Locations
from .progress import tracked
from .rollup import stage_records
from .selection import PER_GROUP, Rollup, Selection
from .sliding import result_sets
from .staging import Result, StagingStore, open_staging
from .summing import merge_records, sum_of

_Parts = Iterator[tuple[Result, Iterator[WindowSketch]]]


def histories(
    locations: Locations, rollup: Rollup, selection: Selection, kafka_config: str | None
) -> Iterator[WindowHistory]:
    """As `roll_up`, for a roll-up that has `across`. One part at a time is in memory."""
    across = rollup.across
    assert across is not None
    with open_staging() as staging:
        stage_records(staging, locations, across.parts, selection, kafka_config)
        span = staging.span()
        per, results = (_per_group if across.is_per_group else _per_window)(staging, rollup, selection)
        for (window, group), parts in results:
            label = Result(selection.clip(window) if window else span, group)
            yield history_of(parts, across.measure, label, per)


def history_of(parts: Iterable[WindowSketch], measure: Measure, label: Result, per: str) -> WindowHistory:
    history, sources, final = History(measure), set[str](), True
    for part in tracked("taking each key's history", parts):
        if part.sketch.events:
            try:
                history.add(part.sketch)
            except ArgumentError as error:
                raise MergeError(f"at {part.window or 'the whole input'}: {error}") from None
        sources.update(part.sources)
        final &= part.final
    return WindowHistory(history, *label, tuple(sorted(sources)), final, str(measure), per)


def require_groups(staging: StagingStore) -> None:
    for result in staging.results():
        for record in staging.records(result):
            if result.group is None and record.labels["events"]:
                raise ArgumentError(
                    f"`per` group needs groups, and {record.origin} has a sketch that was made without `by`, "
                    "or whose groups were merged"
                )


def _per_group(staging: StagingStore, rollup: Rollup, selection: Selection) -> tuple[str, _Parts]:
    require_groups(staging)
    return PER_GROUP, (
        (Result(window, None), (merge_records(staging, staged, window) for _, staged in groups))
        for window, groups in groupby(result_sets(staging, rollup, selection), lambda one: one[0].window)
    )


def _per_window(staging: StagingStore, rollup: Rollup, selection: Selection) -> tuple[str, _Parts]:
    across = rollup.across
    assert across is not None
    is_sliding = sum(
        one.start < later.start < one.end < later.end for one, later in pairwise(_windows(staging))
    )
    if is_sliding and not across.measure.is_peak and not rollup.each:
        raise ArgumentError(
            f"the stored windows slide, so `across` {across.measure} would count an event in each window "
            "that has it: ask for peak, or store windows that do not slide"
        )

    if is_sliding and not rollup.each:
        _require_all_slide(staging)

    def result_window(part: Window) -> Window | None:
        """A sliding window belongs where it ends."""
        if is_sliding and rollup.windows:
            return rollup.windows.earliest(part.end - 1)
        if across.parts.windows and not rollup.holds(part):
            setting = "slide" if rollup.overlap > 1 else "window"
            raise ArgumentError(f"each `{setting}` must be made of whole windows of `per`, and {part} is cut")
        return rollup.window_for(part)

    def part_window(record: StagedRecord) -> Window | None:
        return across.parts.window_for(window_of(record.labels))

    def records(result: Result) -> Iterator[StagedRecord]:
        return staging.records_apart(result) if is_sliding else staging.records(result)

    def parts(staged: list[Result]) -> Iterator[WindowSketch]:
        for window, same in groupby(chain.from_iterable(map(records, staged)), part_window):
            yield sum_of(staging, same, Result(window, staged[0].group))

    staging.regroup(result_window)
    counted = chain.from_iterable(map(records, staging.results()))
    lasts = _last_by_length(part_window(record) for record in counted if record.labels["events"])
    if not across.parts.windows:
        require_one_length(lasts)
    per = str(across.parts.windows or next(iter(lasts), ""))
    return per, ((result, parts(staged)) for result, staged in result_sets(staging, rollup, selection))


def _windows(staging: StagingStore) -> Iterator[Window]:
    for window, _ in groupby(staging.results(), attrgetter("window")):
        if window is None:
            raise ArgumentError("a sketch made without `window` has no history in time; `per` can be group")
        yield window


def _require_all_slide(staging: StagingStore) -> None:
    """Days of two zones overlap too, and there no window has all of a key's events."""
    last: dict[str, tuple[int, int]] = {}
    sliding = set()
    for record in chain.from_iterable(map(staging.records, staging.results())):
        for source in record.sources:
            start, end = last.get(source, record.span)
            if start < record.span[0] < end:
                sliding.add(source)
            last[source] = record.span
    if others := last.keys() - sliding:
        raise ArgumentError(
            f"the stored windows overlap, and those of the source {min(others)!r} do not slide, so none has "
            "all the events of its time: ask of sketches with the same windows"
        )


def length_name(window: Window) -> str:
    length = usual_length(window)
    return "month" if 28 * DAY <= length <= 31 * DAY else format_duration(length)


def _last_by_length(windows: Iterable[Window | None]) -> dict[str, Window]:
    lasts: dict[str, Window] = {}
    for window, _ in groupby(filter(None, windows)):
        name = length_name(window)
        lasts[name] = max(window, lasts.get(name, window))
    return lasts


def require_one_length(lasts: dict[str, Window]) -> None:
    """Given, by each length, a time whose end is that of its last window."""
    if len(lasts) > 1:
        longest = max(lasts, key=lambda name: as_windows(name).length)
        *_, since, end = sorted(window.end for window in lasts.values())
        later = f", or `since` {format_instant(since)}" if since < end else ""
        raise ArgumentError(
            f"the stored windows are of {' and '.join(lasts)}, and a key's history needs one length: "
            f"give `per` {longest}{later}"
        )
