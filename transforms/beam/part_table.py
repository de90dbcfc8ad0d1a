"""The parts that one worker builds from a bundle, before the shuffle."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from ...sketches.sketch import Sketch
from ...sketches.snapshot import restore
from ..model.batches import Batch
from .builder import Builder
from .parts import Part, cell, changed_between_passes

_TABLE_BYTES = 64 << 20
_STALE_AFTER_EVENTS = 1 << 21


class PartTable:
    """Memory follows the windows and groups that are still getting events, not all that were seen.

    Args:
        new_sketch: makes the empty sketch of the window and group that have this key.
    """

    def __init__(self, new_sketch: Callable[[str], Sketch]) -> None:
        self._new_sketch = new_sketch
        # Each part with `_events` as it was at its last use, the least recently used first.
        self._parts: OrderedDict[str, tuple[Part, int]] = OrderedDict()
        self._bytes = self._events = 0

    @classmethod
    def of_second_pass(cls, empties: Mapping[str, bytes]) -> "PartTable":
        """From the snapshot of each key's empty second-pass sketch."""

        def new_sketch(key: str) -> Sketch:
            if key not in empties:
                raise changed_between_passes(None)
            return restore(empties[key])

        return cls(new_sketch)

    def add(self, batch: Batch) -> None:
        key = cell(batch.window, batch.group)
        part = self._parts.pop(key)[0] if key in self._parts else Part(batch.window, batch.group)
        before = _nbytes(part)
        part.add(batch, partial(self._new_sketch, key))
        self._bytes += _nbytes(part) - before
        self._events += len(batch)
        self._parts[key] = part, self._events

    def overflow(self) -> Iterator[Part]:
        """Takes out stale parts while the table is too large, cut to the size that is stored.

        In input that is ordered by time their windows are over, so the cut loses nothing.
        """
        while self._bytes > _TABLE_BYTES:
            key, (part, used) = next(iter(self._parts.items()))
            if self._events - used < _STALE_AFTER_EVENTS:
                return
            del self._parts[key]
            self._bytes -= _nbytes(part)
            if part.builder and (sketch := part.builder.sketch).events > sketch.size:
                part.builder = Builder(sketch.compact())
            yield part

    def drain(self) -> Iterator[Part]:
        self._bytes = 0
        while self._parts:
            yield self._parts.popitem(last=False)[1][0]


def _nbytes(part: Part) -> int:
    return part.builder.nbytes if part.builder else 0
