"""What one poll gives one view."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...model.batches import Batch, Span, batches_of
from ...model.events import Events, Tally
from ...model.extents import with_gaps
from ...model.ranges import Range
from ...model.rejects import Rejects
from ...model.windows import Windows
from .late_records import LateEvents

_LARGE = 1 << 14  # events that are a batch worth its cost


class _Part(NamedTuple):
    """One partition's events, and where in it they lie."""

    events: Events
    spans: tuple[Span, ...]
    log: int

    @property
    def times(self) -> tuple[int, int]:
        times = self.events.times
        return (0, 0) if times is None else (int(times.min()), int(times.max()))


@dataclass(slots=True)
class Output:
    """What one poll has given one view so far. All partitions' events are split into batches together."""

    counts: list[Batch] = field(default_factory=list)
    """Batches without events, which count the rejects in their windows."""
    rejects: list[Rejects] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    late: list[tuple[LateEvents, Events]] = field(default_factory=list)
    delay: int = 0
    """The lateness under which none of them would have been late."""
    gaps: dict[int, tuple[Range, ...]] = field(default_factory=dict)
    """By log, the offsets that were never read."""
    _parts: dict[tuple[Windows | None, int], list[_Part]] = field(default_factory=lambda: defaultdict(list))

    def add(
        self, events: Events, spans: tuple[Span, ...], log: int, windows: Windows | None, written: int
    ) -> None:
        """The windows that end by `written` are closed to these events, or have them from the run before."""
        if len(events):
            self._parts[windows, written].append(_Part(events, spans, log))

    @property
    def items(self) -> list[Batch | Rejects]:
        return [*self.rejects, *self.counts, *map(self._with_gaps, self._batches())]

    def _with_gaps(self, batch: Batch) -> Batch:
        if not self.gaps or batch.extent is None:
            return batch
        return replace(batch, extent=with_gaps(batch.extent, self.gaps))

    def _batches(self) -> Iterator[Batch]:
        for (windows, written), parts in self._parts.items():
            apart = [len(part.events) >= _LARGE and part.events.groups is None for part in parts]
            together = [part for part, alone in zip(parts, apart, strict=True) if not alone]
            for some in (together, *([part] for part, alone in zip(parts, apart, strict=True) if alone)):
                yield from _batches_of(some, windows, written) if some else ()


def _batches_of(parts: list[_Part], windows: Windows | None, written: int) -> Iterator[Batch]:
    """The first batch of each window has the spans."""
    events = parts[0].events if len(parts) == 1 else Events.concat([part.events for part in parts])
    logs = (
        np.repeat([part.log for part in parts], [len(part.events) for part in parts])
        if parts[1:]
        else parts[0].log
    )
    batches, spanned = list(batches_of(events, windows, logs)), set()
    # In one window, which is usual, all parts are sure to have events.
    extents = [part.times for part in parts] if len({batch.window for batch in batches}) > 1 else None
    for batch in batches:
        if (window := batch.window) in spanned:
            yield batch
        elif window is None or window.end > written:
            spanned.add(window)
            inside = parts
            if window and extents:
                overlaps = (last >= window.start and first < window.end for first, last in extents)
                inside = list(compress(parts, overlaps))
            yield replace(batch, spans=tuple(span for part in inside for span in part.spans))
