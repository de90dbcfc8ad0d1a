"""One group's part of a report: its statistics window by window, and its keys period by period."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from ...sketches.errors import ArgumentError, MergeError
from ...sketches.sketch import Sketch
from ...sketches.statistics import Statistic
from ...transforms.model.cores import in_forks
from ...transforms.model.records import WindowSketch
from ...transforms.model.windows import Window
from ...transforms.store.progress import tracked
from ...transforms.store.summing import Sum, merge_task, sketch_of
from .changes import comparisons
from .charts import KeyList, brief, charted
from .inventory import Inventory
from .limits import HeavyKeys, heavy_keys, limits
from .periods import MOST_PERIODS, Period, clipped, label

# A merged sketch's memory stands for the time that its charts take, of which some is fixed.
_BYTES_OF_A_CALL, _BYTES_OF_A_FORK = 500_000, 30_000_000


class _Point(NamedTuple):
    """What is kept of one window."""

    estimates: list[list[float]]
    heavy: HeavyKeys
    final: bool


class Group:
    """One group's sketches, and the series and periods that the page shows of them."""

    def __init__(self, inventory: Inventory, name: str | None, statistics: Sequence[Statistic]) -> None:
        self._inventory, self._name, self._statistics = inventory, name, statistics
        self._windows = [window for window, tally in inventory.tallies[name].items() if tally.sketched]

    def part(self, periods: Sequence[Period]) -> dict[str, Any]:
        """Times are in milliseconds. `open` and `partial` list the rows of such windows.

        The first of `periods` is shown at the start. The last `len(pairs)` are compared, in order of time.
        """
        notes = []
        if ours := _with_events(periods, set(self._windows)):
            try:
                return self._part(ours, notes=[], is_merged=len(ours) > 1)
            except MergeError as error:
                notes.append(f"Each period is a single window: {error}.")
        spread = self._windows[:: -math.ceil(len(self._windows) / MOST_PERIODS)][::-1]
        singles = [Period(clipped(window, self._inventory.stored), [window]) for window in spread]
        return self._part(singles, notes, is_merged=False)

    def _part(self, periods: Sequence[Period], notes: list[str], is_merged: bool) -> dict[str, Any]:
        """If the periods are merged, all of them together come first."""
        keys, stored, merged = KeyList(), self._inventory.stored, list[WindowSketch]()
        compared: dict[str, Any] = {"pairs": [], "cohorts": []}

        def tasks() -> Iterator[tuple[Callable[[], Any], float]]:
            yield from self._tasks(periods, merged, is_merged)
            try:  # while the last forks finish
                compared.update(comparisons(merged, keys, with_cohorts=is_merged) if merged[1:] else {})
            except ArgumentError as error:
                notes.append(f"What changed is not shown: {error}.")

        found = list(in_forks(tasks()))
        points = dict(zip(self._windows, (one for one in found if isinstance(one, _Point)), strict=True))
        charts = [one for one in found if not isinstance(one, _Point)]
        named = [(period.name, period) for period in periods]
        if is_merged:
            whole = Period(stored, [window for period in periods for window in period.windows])
            named.insert(0, (f"All: {label(stored)}", whole))
            charts.insert(0, charts.pop())
        for (name, period), own in zip(named, charts, strict=True):
            start, end = (instant // 1000 for instant in period.span)
            own.update(label=name, start=start, end=end, partial=period.is_partial, follows=period.follows)
            own["limits"] = limits([points[window].heavy for window in period.windows])
            for listed in (*own["top"], *own["limits"]["peaks"]):
                listed[0] = keys.number(listed[0])
        spans = [clipped(window, stored) for window in self._windows]
        return {
            "notes": notes,
            "starts": [span.start // 1000 for span in spans],
            "ends": [span.end // 1000 for span in spans],
            "series": list(zip(*(point.estimates for point in points.values()), strict=True)),
            "open": [row for row, point in enumerate(points.values()) if not point.final],
            "partial": [row for row, span in enumerate(spans) if span != self._windows[row]],
            "periods": charts,
            **compared,
            "keys": keys.texts(),
        }

    def _tasks(
        self, periods: Sequence[Period], merged: list[WindowSketch], with_all: bool
    ) -> Iterator[tuple[Callable[[], Any], float]]:
        """Each window's point, and after its last window each period's charts, whose sketch joins `merged`.

        Meanwhile this process adds each record to its period's sum and to that of all, in the order in which
        `query` would: a sum of the periods' sums would be another sketch than its.
        """
        staging = self._inventory.staging
        new_sum = partial(Sum, staging, self._name, covered=False)
        period_of = {window: period for period in periods for window in period.windows}
        of_period, of_all = new_sum(), new_sum()
        for window in tracked("merging windows", self._windows, len(self._windows)):
            result = self._inventory.results[self._name, window]
            merge, load = merge_task(staging, result, [result])
            yield partial(self._point, merge), load
            if (period := period_of.get(window)) is None:
                continue
            for record in staging.records(result):
                sketch = sketch_of(staging, record)
                of_period.add(record, sketch)
                if with_all:
                    of_all.add(record, sketch)
            if window == period.windows[-1]:
                merged.append(of_period.result(period.span, None))
                yield _charting(merged[-1].sketch, may_cut=len(periods) > 1)
                of_period = new_sum()
        if with_all:
            task, load = _charting(of_all.result(None, None).sketch, may_cut=False)
            yield task, 4 * load

    def _point(self, merge: Callable[[], WindowSketch]) -> _Point:
        sample = (window := merge()).sketch.sample()
        estimates = [brief(sample.estimate(statistic)) for statistic in self._statistics]
        return _Point(estimates, heavy_keys(sample, len(self._windows)), window.final)


def _with_events(periods: Sequence[Period], windows: set[Window]) -> list[Period]:
    """A period in which the group has no sketch is missing, so the next one follows none."""
    ours, has_last = [], False
    for period in periods:
        if own := [window for window in period.windows if window in windows]:
            ours.append(period._replace(windows=own, follows=period.follows and has_last))
        has_last = bool(own)
    return ours


def _charting(sketch: Sketch, may_cut: bool) -> tuple[Callable[[], dict[str, Any]], float]:
    return partial(charted, sketch, may_cut=may_cut), (sketch.nbytes + _BYTES_OF_A_CALL) / _BYTES_OF_A_FORK
