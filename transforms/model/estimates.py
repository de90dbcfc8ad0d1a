"""The flat estimate records of one window and group."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from ...sketches.analysis.certificate import certify
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample, Where, design_of
from ...sketches.statistics import Custom, Statistic, StatisticLike, Top, as_statistic
from .clock import format_instant
from .records import WindowSketch
from .views import view_of

Record = dict[str, Any]

# A job may have tens of thousands of small windows and groups, which share their times and statistics.
_instant_text = lru_cache(maxsize=16)(format_instant)
_text_of = lru_cache(maxsize=256)(str)
_parse = lru_cache(maxsize=256)(as_statistic)


def estimate_records(
    window_sketch: WindowSketch, statistics: Iterable[StatisticLike], where: Where = None
) -> list[Record]:
    """One record for each statistic, and for each key of a `top:N`; none for a sketch without events."""
    if not window_sketch.sketch.events:
        return []
    return sample_records(window_sketch, window_sketch.sketch.sample(), statistics, where)


def sample_records(
    window_sketch: WindowSketch,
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
        record = estimate_record(window_sketch, labels, name, sample.estimate(statistic, where=where))
        if design_of(sample) and where is None and (certificate := certify(sample, statistic)):
            record.update(certified_size=float(certificate.size), certified_error=float(certificate.error))
        records.append(record)
    return records


def window_labels(window_sketch: WindowSketch) -> Record:
    """The fields that say which view, window and group a record is about."""
    window, view = window_sketch.window, view_of(window_sketch.sources)
    return {
        **({"view": view} if view else {}),
        "window_start": None if window is None else _instant_text(window.start),
        "window_end": None if window is None else _instant_text(window.end),
        "group": window_sketch.group,
    }


def estimate_record(
    window_sketch: WindowSketch, labels: Record, statistic: str, estimate: Estimate, key: str | None = None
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
