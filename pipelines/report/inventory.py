"""What the staged sketches cover, known from their labels before any is decoded."""

from collections import defaultdict

from ...sketches.errors import ArgumentError
from ...transforms.model.calendar import CalendarWindows
from ...transforms.model.events import Tally
from ...transforms.model.windows import Window
from ...transforms.store.contents import StagedRecord
from ...transforms.store.selection import Selection
from ...transforms.store.staging import Result, StagingStore
from .periods import clipped

TIMELESS = Window(0, 1)
"""Stands for the one window of sketches that were made without any."""
_MOST_QUESTIONS = 5
_NAMED_SETTINGS = ("key", "value", "by", "where", "let")


class Inventory:
    """An index of the staged sketches, with their counts of records.

    With a `calendar`, times are as its zone's clocks show them.

    Attributes:
        tallies: by group and window, in order of time.
        results: those of `staging`, by group and window.
        windows: those of all groups, in order.
        stored: the time that has sketches, which may start and end within a window.
        questions: the settings that say what was counted, as (name, text), for each different job.
        knows_left_out: false after a choice of groups, since rejected and late records belong to none.
    """

    def __init__(self, staging: StagingStore, selection: Selection, calendar: CalendarWindows | None) -> None:
        self.calendar, self.staging = calendar, staging
        self.knows_left_out = not (selection.groups or selection.of_groups)
        self.tallies: dict[str | None, dict[Window, Tally]] = defaultdict(dict)
        self.results: dict[tuple[str | None, Window], Result] = {}
        on_wall = calendar.on_wall if calendar else lambda window: window
        by_sources: dict[tuple[str, ...], StagedRecord] = {}
        for result in staging.results():
            window, tally = on_wall(result.window) if result.window else TIMELESS, Tally()
            for record in staging.records(result):
                tally += Tally(*(record.labels[name] for name in ("events", "rejected", "late")))
                if record.labels["events"]:
                    by_sources[record.sources] = record
            self.tallies[result.group][window] = tally
            self.results[result.group, window] = result
        self.windows = sorted({window for _, window in self.results})
        if TIMELESS in self.windows and len(self.windows) > 1:
            raise ArgumentError("some sketches were made with `window` and some without; report them apart")
        self.stored = staging.span() or TIMELESS
        if calendar and self.windows:
            first, last = (calendar.earliest(time) for time in (self.stored.start, self.stored.end - 1))
            self.stored = Window(
                on_wall(clipped(first, self.stored)).start, on_wall(clipped(last, self.stored)).end
            )
        kept = {"by": ", ".join(selection.by)} if selection.by else {}
        asked = ({**(one.question or {}), **kept} for own in by_sources.values() for one in own.holdings)
        named = {tuple((name, one[name]) for name in _NAMED_SETTINGS if name in one) for one in asked}
        self.questions = sorted(filter(None, named))[:_MOST_QUESTIONS]

    def left_out(self) -> tuple[int, int]:
        """The rejected and the late records, over all groups and windows."""
        tallies = [tally for by_window in self.tallies.values() for tally in by_window.values()]
        return sum(tally.rejected for tally in tallies), sum(tally.late for tally in tallies)
