"""What the staged sketches cover, known from their labels before any is decoded."""

from collections import defaultdict
from collections.abc import Sequence

from ...sketches.errors import ArgumentError
from ...transforms.model.calendar import CalendarWindows
from ...transforms.model.events import Tally
from ...transforms.model.records import WindowSketch
from ...transforms.model.windows import Window
from ...transforms.store.selection import Selection
from ...transforms.store.staging import StagingStore
from ...transforms.store.summing import merge_records

TIMELESS = Window(0, 1)
"""Stands for the one window of sketches that were made without any."""


class Inventory:
    """An index of the staged sketches, with their counts of records.

    `tallies` are by group and window, and `windows` are those of all groups; both are in order of time.
    With a `calendar`, windows are as its zone's clocks show them.
    """

    def __init__(self, staging: StagingStore, selection: Selection, calendar: CalendarWindows | None) -> None:
        self.calendar = calendar
        self._staging = staging
        self._results = {}
        self.knows_left_out = not (selection.groups or selection.of_groups)
        """Rejected and late records belong to no group, so a choice of groups drops their counts."""
        self.tallies: dict[str | None, dict[Window, Tally]] = defaultdict(dict)
        for result in staging.results():
            # A window that the time range cuts is labelled with the span that is left.
            window = selection.clip(result.window) or TIMELESS
            window = calendar.on_wall(window) if calendar else window
            labels = (record.labels for record in staging.records(result))
            counts = (Tally(each["events"], each["rejected"], each["late"]) for each in labels)
            self.tallies[result.group][window] = sum(counts, Tally())
            self._results[result.group, window] = result
        self.windows = sorted({window for _, window in self._results})
        if TIMELESS in self.windows and len(self.windows) > 1:
            raise ArgumentError("some sketches were made with `window` and some without; report them apart")

    def read(self, group: str | None, windows: Sequence[Window]) -> WindowSketch:
        """The group's merged sketch of these windows, which are in order."""
        return merge_records(self._staging, [self._results[group, window] for window in windows], None)

    def left_out(self) -> dict[Window, Tally]:
        """The windows with rejected or late records, over all groups: an unreadable record has none."""
        found: dict[Window, Tally] = defaultdict(Tally)
        for by_window in self.tallies.values():
            for window, tally in by_window.items():
                if tally.rejected or tally.late:
                    found[window] += Tally(0, tally.rejected, tally.late)
        return found
