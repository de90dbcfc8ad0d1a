"""What one poll gives one view."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...model.batches import Batch, Span
from ...model.events import Events, Tally
from ...model.extents import with_gaps
from ...model.pools import Pool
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
        return [*self.rejects, *self.counts, *self._batches()]

    def _with_gaps(self, batch: Batch) -> Batch:
        if not self.gaps or batch.extent is None:
            return batch
        return replace(batch, extent=with_gaps(batch.extent, self.gaps))

    def _batches(self) -> Iterator[Batch]:
        for (windows, written), parts in self._parts.items():
            apart = [len(part.events) >= _LARGE and part.events.groups is None for part in parts]
            together = [part for part, alone in zip(parts, apart, strict=True) if not alone]
            for some in (together, *([part] for part, alone in zip(parts, apart, strict=True) if alone)):
                if not some:
                    continue
                pool = _pooled(some, windows, written)
                if not self.gaps and (some[0].events.groups is not None or (windows and windows.slide)):
                    yield pool
                else:
                    yield from map(self._with_gaps, pool.split())


def _pooled(parts: list[_Part], windows: Windows | None, written: int) -> Pool:
    events = parts[0].events if len(parts) == 1 else Events.concat([part.events for part in parts])
    sizes = [len(part.events) for part in parts]
    logs = np.repeat([part.log for part in parts], sizes) if parts[1:] else parts[0].log
    origins = [(size, part.spans) for size, part in zip(sizes, parts, strict=True)]
    return replace(Pool.of(events, windows, logs), written=written, origins=origins)
