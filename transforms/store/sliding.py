"""The staged results that each answer is made of: one, or with `slide` those of several slices."""

import logging
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator

from ..model.windows import Window
from .selection import Rollup, Selection
from .staging import Result, StagingStore

_log = logging.getLogger(__name__)


def result_sets(
    staging: StagingStore, rollup: Rollup, selection: Selection
) -> Iterator[tuple[Result, list[Result]]]:
    """In order of window and group. A sliding window is given only if the stored time spans all of it."""
    if rollup.overlap == 1 or (slices := rollup.windows) is None:
        yield from ((result, [result]) for result in staging.results())
        return
    groups: dict[str | None, list[int]] = defaultdict(list)
    for window, group in staging.results():
        if window and selection.clip(window) == window:
            groups[group].append(slices.slice_of(window.start))
    stored = {number for own in groups.values() for number in own}
    first, last = min(stored, default=0), max(stored, default=0) - rollup.overlap + 1
    if stored and last < first:
        _log.warning("the sketches in range span less than one `window`, so there is no result")
    starts = {number - back for number in stored for back in range(rollup.overlap)}
    names = sorted(groups, key=lambda group: (group is not None, group or ""))
    for start in sorted(start for start in starts if first <= start <= last):
        window = Window(slices.start(start), slices.start(start + rollup.overlap))
        for group in names:
            own = groups[group]
            if inside := own[bisect_left(own, start) : bisect_left(own, start + rollup.overlap)]:
                yield Result(window, group), [Result(slices.window(number), group) for number in inside]
