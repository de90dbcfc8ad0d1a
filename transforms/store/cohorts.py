"""`compare --cohorts`: of the keys first seen in each period, how many are in each later one."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from ...sketches.comparison.joint import Joint
from ...sketches.comparison.statistics import Cohort
from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ...sketches.universal.sketch import for_sampling
from ..model.estimates import Record, before_labels, estimate_record, window_labels
from ..model.records import WindowSketch
from ..model.windows import Window
from .pairing import Missing, Side, mention_partial, survey
from .progress import tracked
from .questions import KeySelection
from .rollup import stage_records
from .selection import Rollup
from .staging import Result, StagingStore, open_staging
from .summing import merge_records

_MOST_PERIODS = 100
_PERIODS_KEPT_WHOLE = 16
"""A group's periods are in memory together. Beyond so many, an inexact one is cut to its stored size."""


def cohort_records(
    side: Side, rollup: Rollup, choice: KeySelection, kafka_config: str | None
) -> tuple[list[list[Record]], tuple[str, ...]]:
    """The records of each later period and group, in that order; and the sketches' sources."""
    cells: dict[Result, list[Record]] = defaultdict(list)
    sources: tuple[str, ...] = ()
    with open_staging() as staging:
        stage_records(staging, side.locations, rollup, side.selection, kafka_config)
        (windows, groups), missing = survey(staging), Missing(rollup)
        if len(windows) > _MOST_PERIODS:
            raise ArgumentError(
                f"`cohorts` takes at most {_MOST_PERIODS} periods, and there are {len(windows):,}: choose a "
                "longer `window`, or a range with `since` and `until`"
            )
        if stored := staging.span():
            mention_partial(stored, Window(windows[0].start, windows[-1].end), missing)
        for group in groups:
            periods = list(_periods(staging, windows, group, side, missing))
            for period in periods:
                choice.check(period.sketch)
                sources = max(sources, period.sources, key=len)
            for number, cohort in enumerate(tracked("cohorts", cohorts_of(periods, choice), len(periods))):
                for later, record in zip(periods[number:], cohort(), strict=True):
                    cells[Result(later.window, group)].append(record)
        missing.close()
    order = sorted(cells, key=lambda result: (result.window, result.group is not None, result.group or ""))
    return [cells[result] for result in order], sources


def kept_among(count: int, period: WindowSketch) -> WindowSketch:
    """What is kept of a period, if it is one of so many."""
    is_cut = count > _PERIODS_KEPT_WHOLE and not period.sketch.sample().exact
    return replace(period, sketch=period.sketch.compact()) if is_cut else period


def _periods(
    staging: StagingStore, windows: Sequence[Window], group: str | None, side: Side, missing: Missing
) -> Iterator[WindowSketch]:
    covered = windows[0].start
    for window in windows:
        if next(staging.records(result := Result(window, group)), None):
            if covered < window.start:
                missing.note(Window(covered, window.start), group, "(its keys seem new when next seen)")
            period, covered = merge_records(staging, result, side.selection.clip(window)), window.end
            yield kept_among(len(windows), period)
    if covered < windows[-1].end:
        missing.note(Window(covered, windows[-1].end), group)


def cohorts_of(periods: Sequence[WindowSketch], choice: KeySelection) -> Iterator[Callable[[], list[Record]]]:
    """For each period's cohort, the task that gives its cells, from that period on.

    A cell needs three sketches: all the periods before its cohort's, the cohort's, and the later one.
    """
    sides = [for_sampling(period.sketch) for period in periods]

    def cells(number: int, earlier: list[Sketch]) -> list[Record]:
        first, records = periods[number], []
        for last, later in enumerate(periods[number:], number):
            joint = [*earlier, sides[number], *([sides[last]] if last > number else [])]
            try:
                found = Joint(joint).estimate(Cohort(has_earlier=bool(earlier)), choice.where)
            except ArgumentError as error:
                raise ArgumentError(f"for the cohort of {first.window} in {later.window}: {error}") from None
            record = estimate_record(later, window_labels(later), Cohort.name, found) | before_labels(first)
            records.append(record | {"final": all(one.final for one in periods[: last + 1])})
        return records

    so_far: Sketch | None = None
    for number, period in enumerate(periods):
        yield partial(cells, number, [] if so_far is None else [for_sampling(so_far)])
        if so_far is None:
            so_far = period.sketch.copy()
        else:
            so_far.merge(period.sketch)
