"""One group's part of a report: its statistics window by window, and its keys period by period."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...sketches.errors import ArgumentError, MergeError
from ...sketches.sketch import Sketch
from ...sketches.statistics import Statistic
from ...transforms.model.records import WindowSketch
from ...transforms.model.windows import Window
from .changes import changes, turnover
from .charts import KeyList, brief, charted
from .periods import MOST_PERIODS, label, span_of

Named = tuple[str, Window, Sketch]


class Group:
    """One group's sketches, and the series and periods that the page shows of them.

    `read` gives the group's sketch of some of its `windows`, all of which have events.
    """

    def __init__(self, windows: Sequence[Window], read: Callable[[Sequence[Window]], WindowSketch]) -> None:
        self._windows, self._read = windows, read
        self.unmerged_because: str | None = None
        self.uncompared_because: str | None = None

    def series(self, statistics: Sequence[Statistic]) -> dict[str, Any]:
        """Times are in milliseconds, and `open` lists the rows whose windows may still get events."""
        series: list[list[list[float]]] = [[] for _ in statistics]
        still_open = []
        for row, window in enumerate(self._windows):
            stored = self._read([window])
            sample = stored.sketch.sample()
            for estimates, statistic in zip(series, statistics, strict=True):
                estimates.append(brief(sample.estimate(statistic)))
            if not stored.final:
                still_open.append(row)
        starts, ends = ([instant // 1000 for instant in side] for side in zip(*self._windows, strict=True))
        return {"starts": starts, "ends": ends, "series": series, "open": still_open}

    def periods(self, runs: Mapping[int, Sequence[Window]]) -> dict[str, Any]:
        """The first period is the one shown at the start, and `compared` are the two compared then.

        `turnover` has [before, after, new, returning, lost] for each two periods that follow one another.
        """
        try:
            named, compared = self._merged_periods(list(runs.values()))
        except MergeError as error:
            self.unmerged_because = str(error)
            named, compared = self._single_windows()
        keys, sketches = KeyList(), [sketch for _, _, sketch in named]
        samples = [sketch.sample() for sketch in sketches]
        try:
            changed, steps = changes(sketches, samples, keys), _turnovers(named, runs)
        except ArgumentError as error:
            self.uncompared_because = str(error)
            changed, steps = [{} for _ in named], []
        periods = [
            {"label": name, "start": start // 1000, "end": end // 1000, **charted(sample, keys), **gains}
            for (name, (start, end), _), sample, gains in zip(named, samples, changed, strict=True)
        ]
        return {"periods": periods, "compared": compared, "turnover": steps, "keys": keys.texts()}

    def _merged_periods(self, runs: Sequence[Sequence[Window]]) -> tuple[list[Named], tuple[int, int]]:
        spans, held = [span_of(run) for run in runs], set(self._windows)
        by_period = {
            span: ours
            for span, run in zip(spans, runs, strict=True)
            if (ours := [window for window in run if window in held])
        }
        if not by_period:
            return self._single_windows()[0], (0, 0)

        def merged(among: Sequence[Window]) -> Sketch:
            """The whole is as `query` has it. The others are shrunk, so that 30 are small and quick."""
            sketch = self._read([window for span in among for window in by_period.get(span, ())]).sketch
            return sketch if by_period.keys() <= set(among) else sketch.compact()

        named = [(label(span), span, merged([span])) for span in by_period]
        if len(named) < 2:
            return named, (0, 0)

        def joined(name: str, among: Sequence[Window]) -> Named:
            return f"{name}: {label(span_of(among))}", span_of(among), merged(among)

        # Split every group at the report's middle; one with an empty half, at its own middle.
        for among in (spans, [span for span in spans if min(by_period) <= span <= max(by_period)]):
            half = len(among) // 2
            first, last = among[:half], among[-half:]
            if half > 1 and by_period.keys() & first and by_period.keys() & last:
                halves = joined("First half", first), joined("Last half", last)
                return [joined("All", spans), *halves, *named], (1, 2)
        return [joined("All", spans), *named], (1, len(named))

    def _single_windows(self) -> tuple[list[Named], tuple[int, int]]:
        """Evenly spread ones, the latest first."""
        step = -(-len(self._windows) // MOST_PERIODS)
        named = [(label(window), window, self._read([window]).sketch) for window in self._windows[::-step]]
        return named, (len(named) - 1, 0)


def _turnovers(named: Sequence[Named], runs: Mapping[int, Sequence[Window]]) -> list[list[Any]]:
    """A period in which the group has no sketch is missing, so neither it nor the next is compared."""
    rows_by_name = {name: row for row, (name, _, _) in enumerate(named)}
    rows = {number: rows_by_name.get(label(span_of(run))) for number, run in runs.items()}
    pairs = ((rows.get(number - 1), row) for number, row in rows.items())
    return [
        [before, after, *counts]
        for before, after in pairs
        if before is not None
        and after is not None
        and (counts := turnover(named[before][2], named[after][2]))
    ]
