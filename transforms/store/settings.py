"""The readers' settings, parsed from the flags' texts or from Python's values. It loads no heavy library."""

import re
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import TYPE_CHECKING

from ...sketches.errors import ArgumentError
from ..model.calendar import UNITS, CalendarWindows, mention_calendar, parse_window
from ..model.clock import DAY, SECOND, as_duration, parse_instant, parse_zone
from ..model.windows import Windows
from .selection import PER_GROUP, Across, Rollup, Selection

if TYPE_CHECKING:
    from ...sketches.history.measures import MeasureLike
    from ...sketches.statistics import Statistic, StatisticLike

Time = str | date | timedelta
"""An instant, or an age."""
Range = tuple[Time | None, Time | None]

DEFAULT_STATISTICS = ("distinct", "total", "moment:2", "top:5")
DEFAULT_COMPARISONS = ("new", "both", "gone", "retention", "changes:5")
EVERY, QUERY_LATENESS, MERGE_LATENESS = "10s", "1m", "1h"
"""The defaults of those who follow."""
_AGE = re.compile(r"([0-9.]+(ms|[smhdw]))+")


def parse_times(*times: Time | None, timezone: str | None = None) -> list[int | None]:
    """An instant is in `timezone` unless it names its own. All ages count back from the same second."""
    now = int(time.time()) * SECOND

    def parse(given: Time) -> int:
        if isinstance(given, timedelta) or (isinstance(given, str) and _AGE.fullmatch(given)):
            return now - as_duration("age", given)
        try:
            if isinstance(given, str | date):
                return parse_instant(str(given), parse_zone(timezone))
        except ArgumentError as error:
            raise ArgumentError(f"{error}, or an age as 30d") from None
        raise ArgumentError(f"a time is a text, a date, a datetime or a timedelta, not {given!r:.60}")

    parse_zone(timezone)
    return [None if given is None else parse(given) for given in times]


def parse_range(text: str) -> Range:
    """Its ends stay text, since their zone can depend on other settings."""
    start, slash, end = text.partition("/")
    if not slash or not (start or end):
        raise ArgumentError(
            f"{text!r} is not a range: write START/END, as in 2026-01-30/2026-01-31; one end may be left out"
        )
    parse_times(start or None, end or None)
    return start, end


def parse_rollup(
    window: int | str | None, timezone: str | None, each: bool, merge_groups: bool, *, lenient: bool = False
) -> Rollup:
    """`window` is as `parse_window` gives it. Unless `lenient`, a `timezone` must have a use."""
    if isinstance(window, str):
        return Rollup(CalendarWindows(window, timezone or "UTC"), each, merge_groups)
    if timezone is not None and not lenient:
        raise ArgumentError("`timezone` needs `window` day, week or month; other windows follow UTC")
    rollup = Rollup(window, each, merge_groups)
    mention_calendar(rollup.windows, timezone)
    return rollup


def parse_per(text: str) -> int | str:
    return text if text == PER_GROUP else parse_window(text)


def _with_across(
    rollup: Rollup, measure: "MeasureLike", per: int | str | None, timezone: str | None
) -> Rollup:
    """`per` is as `parse_per` gives it."""
    from ...sketches.history.measures import Sum, as_measure

    if isinstance(measure := as_measure(measure), Sum):
        if per is not None:
            raise ArgumentError(
                "`per` needs `across` peak, count or excess:L; a sum is the same in any parts"
            )
        return rollup
    if per == PER_GROUP:
        groups = replace(rollup, merge_groups=False)
        return replace(rollup, merge_groups=True, across=Across(measure, groups, is_per_group=True))
    if per is not None and rollup.each:
        raise ArgumentError("`each` keeps the stored windows, so `per` can only be group")
    if per == 0:
        raise ArgumentError("`per` must be longer than 0")
    parts = parse_rollup(per, timezone, per is None, rollup.merge_groups, lenient=True)
    return replace(rollup, across=Across(measure, replace(parts, setting="per")))


def _with_slide(rollup: Rollup, slide: int | str | None, timezone: str | None) -> Rollup:
    """`slide` is a length, or `day`."""
    if slide is None:
        return rollup
    if not isinstance(rollup.window, int) or slide in ("week", "month"):
        raise ArgumentError("`slide` needs `window` as a length, and is one or day, as in 7d and 1d")
    overlap = Windows(rollup.window, DAY if isinstance(slide, str) else slide).overlap
    slices = parse_rollup(slide, timezone, False, rollup.merge_groups, lenient=True)
    return replace(slices, overlap=overlap, setting="slide")


def parse_query_rollup(
    window: int | str | None,
    timezone: str | None,
    each: bool,
    merge_groups: bool,
    slide: int | str | None = None,
    across: "MeasureLike" = "sum",
    per: int | str | None = None,
    *,
    lenient: bool = False,
) -> Rollup:
    """As `parse_rollup`, with the settings that only a query has."""
    has_calendar = per in UNITS or slide in UNITS
    rollup = parse_rollup(
        window, None if slide else timezone, each, merge_groups, lenient=lenient or has_calendar
    )
    if slide and timezone and not (lenient or has_calendar):
        raise ArgumentError("`timezone` needs `slide` day; other windows follow UTC")
    rollup = _with_slide(rollup, slide, timezone)
    return rollup if across == "sum" and per is None else _with_across(rollup, across, per, timezone)


def parse_selection(
    since: Time | None,
    until: Time | None,
    groups: tuple[str, ...],
    view: str | None,
    rollup: Rollup,
    by: tuple[str, ...] = (),
    where: str | None = None,
) -> Selection:
    start, end = parse_times(since, until, timezone=rollup.zone)
    if by and (rollup.across.parts if rollup.across else rollup).merge_groups:
        raise ArgumentError("give `by` or `merge_groups`, not both")
    if where is None:
        return Selection(start, end, groups, view, by)
    from .conditions import parse_where

    return Selection(start, end, groups, view, by, *parse_where(where))


def parse_statistics(given: Iterable["StatisticLike"]) -> tuple["Statistic", ...]:
    """Each one once, in the order given."""
    from ...sketches.statistics import as_statistic

    parsed: list[Statistic] = []
    for one in given:
        if isinstance(one, str) and re.search(r", *[a-z]", one):
            raise ArgumentError(f"`stat` takes one statistic, not {one!r}: repeat the flag for each")
        if (statistic := as_statistic(one)) not in parsed:
            parsed.append(statistic)
    return tuple(parsed)


@dataclass(frozen=True)
class Split:
    """The settings that take both sides of a comparison from one set of sketches."""

    before: Range | None
    after: Range | None
    before_group: str | None
    after_group: str | None

    def __post_init__(self) -> None:
        if (self.before is None) != (self.after is None):
            raise ArgumentError("`before` and `after` go together: give both ranges")
        if (self.before_group is None) != (self.after_group is None):
            raise ArgumentError("`before_group` and `after_group` go together: give both groups")

    @property
    def of_groups(self) -> bool:
        return self.before_group is not None

    def __bool__(self) -> bool:
        return self.before is not None or self.of_groups

    def selections(self, common: Selection, timezone: str | None) -> list[Selection]:
        """That of the side before, and that of the side after."""
        sides = [
            common if group is None else replace(common, groups=(group,))
            for group in (self.before_group, self.after_group)
        ]
        if self.before and self.after:
            ends = parse_times(*(end or None for end in (*self.before, *self.after)), timezone=timezone)
            for side, name in enumerate(("before", "after")):
                since, until = ends[2 * side : 2 * side + 2]
                if since is not None and until is not None and since >= until:
                    raise ArgumentError(f"`{name}` must start before it ends")
                sides[side] = replace(sides[side], since=since, until=until)
        return sides
