"""The PTransform that compares sketches: those of two collections, or each window's with the one before."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...sketches.comparison.statistics import JointStatistic, PairStatisticLike, as_pair_statistic
from ...sketches.errors import ArgumentError
from ..io.sinks.contents import digest
from ..model.estimates import Record, comparison_records
from ..model.records import InterimSketch, WindowSketch
from ..model.windows import Window
from ..runners.capabilities import refuse_stock_dask
from ..store.gathering import refuse_mixed_views, roll_up_sketches
from ..store.selection import Rollup
from .coders import WindowSketchCoder
from .estimate import KeyFilter
from .graph import has_one_pane, in_global_window
from .labels import grouped, labelled
from .metrics import NAMESPACE

_Side = tuple[bool, WindowSketch]
"""Whether a sketch is on the side after, and the sketch."""
_Keyed = tuple[str, _Side]
_HELD = beam.DoFn.StateParam(
    userstate.BagStateSpec("held", beam.coders.TupleCoder((beam.coders.BooleanCoder(), WindowSketchCoder())))
)
_HAS_AFTER = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("has_after", beam.coders.BooleanCoder()))
_log = logging.getLogger(__name__)


class CompareSketches(beam.PTransform):
    """A transform from sketches to the flat records that `freqsketch compare` writes.

    Applied to one collection, it compares each window with the one that ends where it starts, group by group,
    and gives its records in the global window. Applied to a pair `(before, after)`, it merges each side's
    sketches of a group, within Beam's windows, and compares the two.

    The input is as for `EstimateRecords`. Interim sketches are passed over. A sketch with none on the other
    side is not compared: it is logged, and counted in the metric `uncompared`. The sketches that meet in one
    comparison are counted as `freqsketch query` counts them.

    Args:
        statistics: one or several texts, such as "new" or "changes:10", or functions of (before, after).
        where: keeps only the keys for which it is true.
    """

    def __init__(
        self, statistics: PairStatisticLike | Iterable[PairStatisticLike], *, where: KeyFilter | None = None
    ) -> None:
        super().__init__()
        if isinstance(statistics, dict):
            raise ArgumentError("records take each statistic's own text as its name: pass a list, not a dict")
        several = statistics if isinstance(statistics, Iterable) and not isinstance(statistics, str) else None
        given: Iterable[Any] = [statistics] if several is None else several
        self._statistics, self._where = list(map(as_pair_statistic, given)), where
        if not self._statistics:
            raise ArgumentError("`statistics` is empty")

    def display_data(self) -> dict[str, str]:
        return {"statistics": ", ".join(map(str, self._statistics))}

    def expand(self, sketches: Any) -> beam.PCollection[Record]:
        is_single = isinstance(sketches, beam.PCollection)
        if not is_single and (not isinstance(sketches, tuple | list) or len(sketches) != 2):
            raise ArgumentError("CompareSketches takes one collection, or the pair (before, after)")
        for collection in [sketches] if is_single else sketches:
            _check_windowing(collection)
        comparer = _Comparer(self._statistics, self._where, is_single, is_single and not sketches.is_bounded)
        if is_single:
            keyed = in_global_window(
                sketches | "Key" >> beam.FlatMap(_at_both_ends).with_output_types(_Keyed)
            )
            if not sketches.is_bounded:
                when_due = _compare_when_due(comparer, digest((self.label, *self.display_data().values())))
                return keyed | "Compare" >> beam.ParDo(when_due).with_output_types(Record)
        else:
            _check_joinable(*sketches)
            keyed = [
                side | name >> beam.FlatMap(_by_group, name == "After").with_output_types(_Keyed)
                for name, side in zip(("Before", "After"), sketches, strict=True)
            ] | beam.Flatten()
        compare = beam.FlatMapTuple(lambda _, sides: comparer.records(sides)).with_output_types(Record)
        return keyed | "Join" >> beam.GroupByKey() | "Compare" >> compare


def _check_windowing(sketches: beam.PCollection[Any]) -> None:
    if not sketches.windowing.is_default():
        refuse_stock_dask(sketches.pipeline, "drops windows")
    if sketches.windowing.windowfn.is_merging():
        raise ArgumentError(
            "sessions do not line up, so they cannot be compared: use fixed or sliding windows"
        )
    if not has_one_pane(sketches.windowing):
        raise ArgumentError(
            "a pane is only a part of its window: compare under the default trigger and no allowed lateness"
        )


def _check_joinable(before: beam.PCollection[Any], after: beam.PCollection[Any]) -> None:
    if before.windowing.windowfn != after.windowing.windowfn:
        raise ArgumentError("the two sides are joined within Beam's windows, so give both the same")
    if before.windowing.is_default() and not (before.is_bounded and after.is_bounded):
        raise ArgumentError(
            "two streams in the global window never end, so they cannot be joined: "
            "sketch them with BuildSketch in Beam's windows"
        )


def _labelled(element: Any, window: Any) -> WindowSketch:
    return element if isinstance(element, WindowSketch) else labelled(grouped(element), (), window)


def _by_group(element: Any, is_after: bool, window: Any = beam.DoFn.WindowParam) -> Iterator[_Keyed]:
    if not isinstance(result := _labelled(element, window), InterimSketch):
        yield json.dumps(result.group), (is_after, result)


def _at_both_ends(element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[_Keyed]:
    """A window is the side after at its start, and the side before at its end."""
    result = _labelled(element, window)
    if result.window is None:
        raise ArgumentError(
            "a sketch without a window has none before it: give it one, or compare (before, after)"
        )
    if not isinstance(result, InterimSketch):
        yield json.dumps([result.group, result.window.start]), (True, result)
        yield json.dumps([result.group, result.window.end]), (False, result)


@dataclass(frozen=True)
class _Comparer:
    """What makes records of the sketches that have met under one key."""

    statistics: Sequence[JointStatistic]
    where: KeyFilter | None
    of_windows: bool
    is_stream: bool
    """Whether a timer says when the two windows are there, which it can do for one length only."""

    def records(self, sketches: Iterable[_Side]) -> list[Record]:
        sides: tuple[list[WindowSketch], list[WindowSketch]] = [], []
        for is_after, result in sketches:
            sides[is_after].append(result)
        if self.of_windows:
            refuse_mixed_views(result.sources for side in sides for result in side)
        befores, afters = (roll_up_sketches(side, Rollup(each=self.of_windows)) for side in sides)
        if self.is_stream and max(len(befores), len(afters)) > 1:
            raise ArgumentError("the windows differ in length, so none is the one before: merge them first")
        if befores and afters:
            pairs = ((_same_length(befores, after), after) for after in afters)
            return [one for pair in pairs for one in comparison_records(*pair, self.statistics, self.where)]
        before, after = (next(iter(side), None) for side in (befores, afters))
        # The latest window has none after it yet, and a gap is told of by the window that follows it.
        lone = after or (None if self.of_windows else before)
        if lone and lone.sketch.events:
            Metrics.counter(NAMESPACE, "uncompared").inc()
            _log.warning(
                "the sketch of %s%s is not compared: there is none %s it",
                lone.window or "the whole input",
                "" if lone.group is None else f" and the group {lone.group!r}",
                "before" if after else "after",
            )
        return []


def _same_length(befores: Sequence[WindowSketch], after: WindowSketch) -> WindowSketch:
    """Or else the shortest, since a calendar's lengths differ."""
    wanted = after.window and Window(2 * after.window.start - after.window.end, after.window.start)
    return next((one for one in befores if one.window == wanted), befores[-1])


def _compare_when_due(comparer: _Comparer, name: str) -> Any:
    """A DoFn that holds a window's sketch until the watermark has passed the next one's."""
    # FnApiRunner mixes up timers of one name.
    timer_spec = userstate.TimerSpec(f"compare_{name}", beam.TimeDomain.WATERMARK)
    timer_param = beam.DoFn.TimerParam(timer_spec)

    class CompareWhenDue(beam.DoFn):
        """The comparer of the two windows that meet at one time, in one group."""

        def process(
            self,
            element: _Keyed,
            timestamp: Any = beam.DoFn.TimestampParam,
            held: Any = _HELD,
            has_after: Any = _HAS_AFTER,
            timer: Any = timer_param,
        ) -> None:
            is_after, result = element[1]
            if result.is_amendment or result.window is None:
                return
            held.add(element[1])
            start, end = result.window
            closed = max(timestamp.micros, end - 1)
            if is_after:
                has_after.write(True)
                timer.set(Timestamp(micros=closed))
            elif not has_after.read():  # No next window may ever come. That of a calendar can be longer.
                timer.set(Timestamp(micros=closed + 2 * (end - start)))

        @userstate.on_timer(timer_spec)
        def compare(self, held: Any = _HELD, has_after: Any = _HAS_AFTER) -> Iterator[Record]:
            records = comparer.records(held.read())
            held.clear()
            has_after.clear()
            yield from records

    return CompareWhenDue()
