"""The writer of sketches from Beam's own windows, whose late panes are amendments."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import groupby

from ...sketches.universal.sketch import UniversalSketch
from ..io.sinks.contents import CONTENTS, Entry
from ..io.sinks.destination import Destination
from ..io.storage.record import Row, is_retraction, late_range_of, retraction_of, sources_of, window_of
from ..model.amendments import LateRange
from .counting import Notices
from .settling import open_catalog

_PANES = "pane"


def pane_source(source: str, run: int, index: int) -> str:
    """The name of a late pane's amendment. A retry gives the same, and another `run` does not."""
    return LateRange(run, _PANES, 0, index, index).name(source)


class PaneWriter:
    """A writer under which a window's pane that is on time replaces earlier runs' late panes too."""

    def __init__(self, destination: Destination, source: str, run: int, *, live: bool) -> None:
        self._destination, self._run, self._notices = destination, run, Notices()
        self._catalog = open_catalog(destination, source, None, live=live)
        self._writer = destination.writer("sketches", source=source, live=live, settled=True)

    def write(self, entries: Iterable[Entry]) -> None:
        """The earlier panes go first. A kill then leaves too little until the retry, and never too much."""
        rows = [entry.rows[0] for entry in entries]
        with self._catalog.held(None):
            outdated = [row for _, same in groupby(rows, window_of) for row in self._outdated(list(same))]
            for some in filter(None, (outdated, rows)):
                written = (CONTENTS["sketches"].entry([row]) for row in self._catalog.noting(some))
                self._writer.write(sorted(written, key=lambda entry: entry.identity))

    def close(self) -> None:
        with contextlib.closing(self._writer):
            self._catalog.close()

    def _outdated(self, rows: list[Row]) -> Iterator[Row]:
        window = window_of(rows[0])
        on_time = {row["group"] for row in rows if not late_range_of(row)}
        groups = {row["group"] for row in rows}
        for stored in (record.labels for record in self._catalog.of(window)):
            late = late_range_of(stored)
            is_earlier = late and late.topic == _PANES and late.serial != self._run
            if not is_earlier or is_retraction(stored) or sources_of(stored) != sources_of(rows[0]):
                continue
            if stored["group"] in on_time:
                yield retraction_of(stored, UniversalSketch().to_bytes())
            elif stored["group"] in groups:
                self._notices.tell(
                    "panes",
                    window,
                    f"{self._destination} has an earlier run's late panes of {window}, and this run's are "
                    "added: if it reads the same events again, give it another place",
                )
