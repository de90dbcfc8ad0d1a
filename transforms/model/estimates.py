"""The flat estimate records of one window and group, and those that compare two."""

from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from ...sketches.analysis.certificate import certify
from ...sketches.errors import ArgumentError
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample, Where, design_of
from ...sketches.statistics import Custom, Over, Statistic, StatisticLike, Top, as_statistic
from .clock import format_instant
from .records import Answerable, WindowHistory, WindowSketch
from .views import view_of

if TYPE_CHECKING:
    from ...sketches.comparison.statistics import PairStatisticLike

Record = dict[str, Any]

# A job may have tens of thousands of small windows and groups, which share their times and statistics.
_instant_text = lru_cache(maxsize=16)(format_instant)
_text_of = lru_cache(maxsize=256)(str)
_parse = lru_cache(maxsize=256)(as_statistic)


def estimate_records(
    window_sketch: Answerable, statistics: Iterable[StatisticLike], where: Where = None
) -> list[Record]:
    """One record for each statistic, and for each key of a list; none for a sketch without events."""
    if not window_sketch.sketch.events:
        return []
    return sample_records(window_sketch, window_sketch.sketch.sample(), statistics, where)


def sample_records(
    window_sketch: Answerable,
    sample: Sample,
    statistics: Iterable[StatisticLike],
    where: Where,
) -> list[Record]:
    """As `estimate_records`, for a caller that already has the sketch's sample."""
    labels = window_labels(window_sketch)
    where = sample.select(where)
    records = []
    for statistic, name in map(_named, statistics):
        if isinstance(statistic, Top):
            for key, estimate in sample.top(statistic.count, where=where):
                records.append(estimate_record(window_sketch, labels, name, estimate, key))
            continue
        if isinstance(statistic, Over):
            keys, unlisted = sample.over(statistic.level, where)
            records += [estimate_record(window_sketch, labels, name, one, key) for key, one in keys]
            records.append(estimate_record(window_sketch, labels, f"{name}:unlisted", unlisted))
            continue
        record = estimate_record(window_sketch, labels, name, sample.estimate(statistic, where=where))
        if design_of(sample) and where is None and (certificate := certify(sample, statistic)):
            record.update(certified_size=float(certificate.size), certified_error=float(certificate.error))
        records.append(record)
    return records


def comparison_records(
    before: WindowSketch, after: WindowSketch, statistics: Iterable["PairStatisticLike"], where: Where = None
) -> list[Record]:
    """One record for each statistic of two sketches, and for each key of a `changes:N`.

    They are estimate records of `after`, with four more fields that describe `before`, and are final if both
    sketches are. Two sketches without events have none.
    """
    from ...sketches.comparison.comparison import compare  # A query of tiers is mostly start-up.
    from ...sketches.comparison.statistics import Changes, as_pair_statistic

    if not (before.sketch.events or after.sketch.events):
        return []
    about_both = before_labels(before) | {"final": before.final and after.final}
    labels = window_labels(after)
    asked = list(map(as_pair_statistic, statistics))
    found: list[tuple[str, Estimate, str | None]] = []
    try:
        both = compare(before.sketch, after.sketch)
        where = both.select(where)
        for statistic in asked:
            if isinstance(statistic, Changes):
                found += [
                    (str(statistic), change, key) for key, change in both.changes(statistic.count, where)
                ]
            else:
                found.append((str(statistic), both.estimate(statistic, where), None))
    except ArgumentError as error:
        raise ArgumentError(f"from {_place(before)} to {_place(after)}: {error}") from None
    return [estimate_record(after, labels, *each) | about_both for each in found]


def before_labels(before: WindowSketch) -> Record:
    """The fields that describe a comparison's other side."""
    theirs = window_labels(before)
    return {
        "before_start": theirs["window_start"],
        "before_end": theirs["window_end"],
        "before_group": before.group,
        "before_events": before.sketch.events,
    }


def _place(window_sketch: WindowSketch) -> str:
    group = "" if window_sketch.group is None else f", group {window_sketch.group!r}"
    return f"[{window_sketch.window or 'the whole input'}{group}]"


def window_labels(window_sketch: Answerable) -> Record:
    """The fields that say which view, window and group a record is about."""
    window, view = window_sketch.window, view_of(window_sketch.sources)
    labels = {
        **({"view": view} if view else {}),
        "window_start": None if window is None else _instant_text(window.start),
        "window_end": None if window is None else _instant_text(window.end),
        "group": window_sketch.group,
    }
    if isinstance(window_sketch, WindowHistory):
        labels.update(across=window_sketch.across, per=window_sketch.per)
    return labels


def estimate_record(
    window_sketch: Answerable, labels: Record, statistic: str, estimate: Estimate, key: str | None = None
) -> Record:
    """The record of one estimate. It has a `key` only when it is about one."""
    return {
        **labels,
        "statistic": statistic,
        **({} if key is None else {"key": key}),
        "value": float(estimate.value),
        "lower": float(estimate.lower),
        "upper": float(estimate.upper),
        "exact": bool(estimate.exact),
        "final": window_sketch.final,
        "events": window_sketch.sketch.events,
    }


def _named(given: StatisticLike) -> tuple[Statistic, str]:
    statistic = _parse(given) if isinstance(given, str) else as_statistic(given)
    # A user's function need not be hashable.
    return statistic, str(statistic) if isinstance(statistic, Custom) else _text_of(statistic)
