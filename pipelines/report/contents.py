"""Everything that a report says about its sketches, as plain data. Times are in milliseconds."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...sketches.statistics import Statistic, Top, as_number
from ...transforms.model.calendar import UNITS
from ...transforms.model.errors import LimitError, SourceError
from ...transforms.model.windows import Window
from ...transforms.store.histories import length_name
from .charts import shown
from .groups import Group
from .inventory import TIMELESS, Inventory
from .page import packed
from .periods import cut_into_periods, end_to_end, label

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
    rejected, late = inventory.left_out()
    tally = {"sketched": events.total(), "rejected": rejected, "late": late}
    frame = {
        "summary": _summary(inventory, len(events)),
        "questions": [[[name, shown(text)] for name, text in one] for one in inventory.questions],
        "window": _window_name(inventory),
        "tally": tally if inventory.knows_left_out else None,
        "statistics": [{"name": str(statistic), "title": _title(statistic)} for statistic in plotted],
    }
    room -= len(packed(frame)) + _ROOM_FOR_NOTES
    groups: list[dict[str, Any]] = []
    periods = cut_into_periods(sorted(counted), inventory.stored)
    for name, _ in events.most_common(MOST_GROUPS):
        data = {"name": name and shown(name), **Group(inventory, name, plotted).part(periods)}
        room -= len(packed(data))
        if groups and room < 0:
            break
        groups.append(data)
    notes = [*remarks]
    if len(groups) < len(events):
        some = f"Of {len(events):,} groups, the report shows the {len(groups)} with the most events"
        notes.append(f"{some}. To see others, name them with --group.")
        _log.warning("%s; name others with `group`", some.lower())
    if len(counted) < len(windows):
        notes.append("The windows slide. Periods and limits use those that lie end to end.")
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


def _title(statistic: Statistic) -> str:
    name, _, number = str(statistic).partition(":")
    return _TITLES.get(name, name).format(number)


def _window_name(inventory: Inventory) -> str | None:
    """As `1m` or `day`; None without windows, or with some of different lengths."""
    if inventory.calendar:
        return inventory.calendar.unit
    names = {length_name(window) for window in inventory.windows}
    return names.pop() if len(names) == 1 and inventory.windows != [TIMELESS] else None


def _summary(inventory: Inventory, groups: int) -> str:
    parts, windows, calendar = ["The whole input, as one window"], inventory.windows, inventory.calendar
    if windows != [TIMELESS]:
        name = _window_name(inventory)
        noun = name if name in UNITS else "window"
        count = f"{len(windows):,} {noun}s" if len(windows) > 1 else f"one {noun}"
        parts = [
            f"{label(inventory.stored)} {calendar.zone if calendar else 'UTC'}",
            f"{count} of {name}" if name and name not in UNITS else count,
        ]
    return " · ".join([*parts, f"{groups:,} groups"] if groups > 1 else parts)
