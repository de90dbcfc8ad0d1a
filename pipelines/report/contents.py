"""Everything that a report says about its sketches, as plain data. Times are in milliseconds."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ...sketches.statistics import Statistic, Top, as_number
from ...transforms.model.calendar import CalendarWindows
from ...transforms.model.clock import format_duration
from ...transforms.model.errors import LimitError, SourceError
from ...transforms.model.events import Tally
from ...transforms.model.windows import Window
from .charts import shown
from .groups import Group
from .inventory import TIMELESS, Inventory
from .page import packed
from .periods import cut_into_periods, end_to_end, label, span_of

MOST_GROUPS = 24
MOST_WINDOWS = 20_000
_ROOM_FOR_NOTES = 10_000
_TITLES = {
    "distinct": "Distinct keys",
    "total": "Total",
    "moment": "Sum of frequencies to the power {}",
    "threshold": "Keys that reach {}",
    "threshold-weight": "Total of the keys that reach {}",
    "cap": "Total, with each key capped at {}",
    "log": "Sum of ln(1 + frequency)",
    "entropy": "Entropy, in bits",
    "quantile": "Frequency at the quantile {}",
    "gini": "Gini coefficient",
    "top-share": "Share of the total that the heaviest {} of the keys have",
}
_log = logging.getLogger(__name__)


def contents(
    inventory: Inventory, statistics: Sequence[Statistic], room: int, remarks: Sequence[str]
) -> dict[str, Any]:
    """The groups with most events come first, and as many as fit in `room` bytes of the page."""
    windows = inventory.windows
    if len(windows) > MOST_WINDOWS:
        raise LimitError(
            f"a report shows at most {MOST_WINDOWS:,} windows, and there are {len(windows):,}; "
            "merge them with `window`, or choose a range with `since` and `until`"
        )
    counted = end_to_end(windows)
    events = _events_by_group(inventory, counted)
    plotted = [one for one in dict.fromkeys(map(as_number, statistics)) if not isinstance(one, Top)]
    span, left_out = span_of(windows), inventory.left_out()
    tally = sum(left_out.values(), Tally(events.total()))
    frame = {
        "summary": _summary(windows, len(events), inventory.calendar),
        "start": span.start // 1000,
        "end": span.end // 1000,
        "tally": _counts(tally) if inventory.knows_left_out else None,
        "left_out": _columns(left_out if len(windows) > 1 else {}),
        "statistics": [{"name": str(statistic), "title": _title(statistic)} for statistic in plotted],
    }
    room -= len(packed(frame)) + _ROOM_FOR_NOTES
    groups: list[dict[str, Any]] = []
    unmerged = uncompared = None
    runs = cut_into_periods(sorted(counted))
    for name, _ in events.most_common(MOST_GROUPS):
        ours = [window for window, tally in inventory.tallies[name].items() if tally.sketched]
        group = Group(ours, partial(inventory.read, name))
        data = {"name": name and shown(name), **group.series(plotted), **group.periods(runs)}
        room -= len(packed(data))
        if groups and room < 0:
            break
        groups.append(data)
        unmerged, uncompared = unmerged or group.unmerged_because, uncompared or group.uncompared_because
    notes = [*remarks, *([f"Each period is a single window: {unmerged}."] if unmerged else [])]
    if uncompared:
        notes.append(f"What changed is not shown: {uncompared}.")
    if len(groups) < len(events):
        some = f"Of {len(events):,} groups, the report shows the {len(groups)} with the most events"
        notes.append(f"{some}. To see others, name them with --group.")
        _log.warning("%s; name others with `group`", some.lower())
    if len(counted) < len(windows):
        notes.append("The windows slide. Periods use those that lie end to end, so no event counts twice.")
    return {**frame, "notes": notes, "groups": groups}


def _events_by_group(inventory: Inventory, counted: set[Window]) -> Counter[str | None]:
    events = {
        name: sum(tally.sketched for window, tally in by_window.items() if window in counted)
        for name, by_window in inventory.tallies.items()
        if any(tally.sketched for tally in by_window.values())
    }
    if not events:
        raise SourceError("there is nothing to report: no stored sketch that was chosen has any events")
    return Counter(events)


def _counts(tally: Tally) -> dict[str, int]:
    """Those that are stored with sketches."""
    return {"sketched": tally.sketched, "rejected": tally.rejected, "late": tally.late}


def _columns(left_out: Mapping[Window, Tally]) -> dict[str, list[int]]:
    return {
        "starts": [window.start // 1000 for window in left_out],
        "rejected": [tally.rejected for tally in left_out.values()],
        "late": [tally.late for tally in left_out.values()],
    }


def _title(statistic: Statistic) -> str:
    name, _, number = str(statistic).partition(":")
    return _TITLES.get(name, name).format(number)


def _summary(windows: Sequence[Window], groups: int, calendar: CalendarWindows | None) -> str:
    parts = ["The whole input, as one window"]
    if windows != [TIMELESS]:
        lengths = {format_duration(end - start) for start, end in windows}
        noun = calendar.unit if calendar else "window"
        count = f"{len(windows):,} {noun}s" if len(windows) > 1 else f"one {noun}"
        parts = [
            f"{label(span_of(windows))} {calendar.zone if calendar else 'UTC'}",
            f"{count} of {min(lengths)}" if len(lengths) == 1 and not calendar else count,
        ]
    return " · ".join([*parts, f"{groups:,} groups"] if groups > 1 else parts)
