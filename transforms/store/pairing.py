"""The pairs of merged sketches that `compare` compares, and the sketches that are missing from them."""

import heapq
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

from ...sketches.errors import ArgumentError
from ..io.sinks.terminal import format_period
from ..model.records import WindowSketch
from ..model.windows import Window
from .rollup import roll_up, stage_records
from .selection import Rollup, Selection
from .staging import Result, StagingStore, open_staging
from .summing import merge_records

Pair = tuple[WindowSketch, WindowSketch]

_MOST_NAMED = 10
_SKETCHES_AT_HAND = 32
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Side:
    """The stored sketches on one side of a comparison."""

    locations: tuple[str, ...]
    selection: Selection


class Missing:
    """The warnings about sketches that a comparison lacks. The first few are named, and the rest counted."""

    def __init__(self, rollup: Rollup) -> None:
        self._calendar = rollup.calendar
        self._count = 0

    def note(self, window: Window | None, group: str | None, side: str = "") -> None:
        self._count += 1
        if self._count <= _MOST_NAMED:
            parts = (
                "" if group is None else f"of the group {group!r}",
                window and f"for {self.when(window)}",
                side,
            )
            _log.warning("missing, and not compared: there is no sketch %s", " ".join(filter(None, parts)))

    def when(self, window: Window) -> str:
        return format_period(window, self._calendar)

    def close(self) -> None:
        if self._count > _MOST_NAMED:
            _log.warning("and %s more are missing", f"{self._count - _MOST_NAMED:,}")


def side_by_side(
    before: Side, after: Side, rollup: Rollup, kafka_config: str | None, *, of_groups: bool
) -> Iterator[Pair]:
    """Each group on both sides; or, if the sides are `of_groups`, each window on both."""
    is_periodic = rollup.each or rollup.window is not None

    def place(result: WindowSketch) -> tuple[object, ...]:
        if of_groups:
            return tuple(result.window or ()) if is_periodic else ()
        return result.group is not None, result.group or ""

    def results(side: Side, name: str) -> Iterator[tuple[str, WindowSketch]]:
        return ((name, result) for result in roll_up(side.locations, rollup, side.selection, kafka_config))

    missing = Missing(rollup)
    both = heapq.merge(results(before, "before"), results(after, "after"), key=lambda named: place(named[1]))
    last_end = None
    for _, same in groupby(both, lambda named: place(named[1])):
        sides = dict(same)
        one = next(iter(sides.values()))
        window = one.window if is_periodic else None
        if window:
            if last_end is not None and last_end < window.start:
                missing.note(Window(last_end, window.start), None, "in either group")
            last_end = window.end
        if len(sides) == 2:
            yield sides["before"], sides["after"]
        elif one.sketch.events:
            name, side = ("after", after) if "before" in sides else ("before", before)
            if of_groups:
                missing.note(window, side.selection.groups[0])
            else:
                missing.note(None, one.group, name)
    missing.close()


def consecutive(side: Side, rollup: Rollup, kafka_config: str | None) -> Iterator[Pair]:
    """Each window with the one that ends where it starts, group by group."""
    with open_staging() as staging:
        stage_records(staging, side.locations, rollup, side.selection, kafka_config)
        windows, groups = survey(staging)
        if (stored := staging.span()) is None:
            return

        @lru_cache(_SKETCHES_AT_HAND)
        def merged(result: Result) -> WindowSketch:
            return merge_records(staging, result, side.selection.clip(result.window))

        missing = Missing(rollup)
        since, until = side.selection.since, side.selection.until
        asked = Window(
            windows[0].start if since is None else since, windows[-1].end if until is None else until
        )
        mention_partial(stored, Window(windows[0].start, windows[-1].end), missing)
        ending_at = {window.end: window for window in windows}
        covered = dict.fromkeys(groups, asked.start)
        for result in staging.results():
            window, group = result
            if window is None or group not in covered:
                continue
            earlier = _just_before(staging, result, ending_at.get(window.start))
            if earlier:
                yield merged(earlier), merged(result)
            elif covered[group] < window.start:
                missing.note(Window(covered[group], window.start), group)
            elif (start := 2 * window.start - window.end) >= asked.start:  # The windows slide.
                missing.note(Window(start, window.start), group)
            covered[group] = max(covered[group], window.end)
        for group, end in covered.items():
            if end < asked.end:
                missing.note(Window(end, asked.end), group)
        missing.close()


def survey(staging: StagingStore) -> tuple[list[Window], Iterable[str | None]]:
    """The windows in order, and the groups that have events: a sketch may only count rejected records."""
    windows: set[Window] = set()
    groups: dict[str | None, None] = {}
    for result in staging.results():
        if result.window is None:
            raise ArgumentError("a sketch made without `window` has no period before it")
        windows.add(result.window)
        if sum(record.labels["events"] for record in staging.records(result)):
            groups[result.group] = None
    return sorted(windows), groups


def _just_before(staging: StagingStore, result: Result, other: Window | None) -> Result | None:
    """The window of the same length if it is stored; else `other`, since a calendar's lengths differ."""
    assert result.window is not None
    start, end = result.window
    candidates = (
        Result(window, result.group) for window in (Window(2 * start - end, start), other) if window
    )
    return next((each for each in candidates if next(staging.records(each), None)), None)


def mention_partial(stored: Window, periods: Window, missing: Missing) -> None:
    """Most keys of a whole day seem to be gone from a day that has only begun."""
    for which, lacking in (
        ("first", Window(periods.start, stored.start)),
        ("last", Window(stored.end, periods.end)),
    ):
        if lacking.start < lacking.end:
            _log.warning("the %s period is partial: it has no sketch for %s", which, missing.when(lacking))
