"""A trailing span of closed windows, and the span before it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from ....sketches.errors import ArgumentError
from ...io.storage.record import Row
from ...model.clock import LATEST, format_duration
from ...model.records import WindowSketch
from ...model.windows import Window
from ..staging import Result
from .rolling import RollingRollup


class Trailing:
    """The spans of one length over a rolling roll-up. No span starts before the first sketch."""

    def __init__(self, rolling: RollingRollup, length: int) -> None:
        self._rolling, self._length = rolling, length
        self._first = LATEST

    def note(self, result: Result, labels: Sequence[Row]) -> None:
        """Takes each result that changes, with the labels of its records."""
        assert result.window is not None
        step = result.window.end - result.window.start
        if self._length % step:
            raise ArgumentError(
                f"`trailing` must be a multiple of the windows' length, {format_duration(step)}, "
                "since a sketch cannot be split"
            )
        if labels:
            self._first = min(self._first, result.window.start)

    def span(self, end: int) -> Window:
        return Window(max(end - self._length, min(self._first, end - 1)), end)

    def pairs(self, end: int, *, compared: bool) -> Iterator[tuple[WindowSketch | None, WindowSketch]]:
        """Each group's sketches of the span before and of the span, in order of group.

        There is none of the span before for a group that has no sketch there, nor until the sketches reach
        back to its start: keys would look new that are not.
        """
        span, earlier = self.span(end), Window(end - 2 * self._length, end - self._length)
        befores = self._by_group(earlier) if compared and self._first <= earlier.start else {}
        afters = self._by_group(span)
        for group in sorted(afters, key=lambda name: (name is not None, name)):
            after = self._rolling.merged_over(afters[group], span)
            before = self._rolling.merged_over(befores[group], earlier) if group in befores else None
            if after.sketch.events:
                yield before if before and before.sketch.events else None, after

    def _by_group(self, span: Window) -> dict[str | None, list[Result]]:
        groups = defaultdict(list)
        for result in self._rolling.results_within(span):
            groups[result.group].append(result)
        return dict(groups)
