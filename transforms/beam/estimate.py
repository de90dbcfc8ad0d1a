"""The PTransforms that estimate statistics from sketches."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import apache_beam as beam

from ...sketches.errors import ArgumentError
from ...sketches.statistics import Over, Statistic, StatisticLike, Top, as_statistic
from ..model.estimates import Record, estimate_records
from ..model.records import Answerable, WindowHistory, WindowSketch
from .combiners import SketchLike, as_sketch
from .graph import has_one_pane
from .labels import grouped, labelled

Statistics = StatisticLike | Iterable[StatisticLike] | Mapping[str, StatisticLike]
KeyFilter = Callable[[str], bool]


class _Estimate(beam.PTransform):
    """What the transforms that estimate share."""

    def __init__(self, statistics: Statistics, *, where: KeyFilter | None = None) -> None:
        super().__init__()
        self._statistics, self._where = _named(statistics), where

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, str]:
        return {"statistics": ", ".join(self._statistics)}


class EstimateStatistics:
    """The transforms that turn each sketch into a dict from a statistic's text to its `Estimate`.

    For `top:N` the entry is a list of (key, Estimate), and for `over:T` what `Sample.over` gives.

    Args:
        statistics: one or several texts, objects or functions of frequencies; or a mapping, to name them.
        where: keeps only the keys for which it is true.
    """

    class Globally(_Estimate):
        """From sketches, or their stored bytes, to estimates."""

        def expand(self, sketches: beam.PCollection[SketchLike]) -> beam.PCollection[dict[str, Any]]:
            return sketches | "Estimate" >> beam.Map(_estimates, self._statistics, self._where)

    class PerKey(_Estimate):
        """From (group, sketch) to (group, estimates)."""

        def expand(
            self, pairs: beam.PCollection[tuple[Any, SketchLike]]
        ) -> beam.PCollection[tuple[Any, dict[str, Any]]]:
            statistics, where = self._statistics, self._where
            return pairs | "Estimate" >> beam.MapTuple(
                lambda key, sketch: (key, _estimates(sketch, statistics, where))
            )


class EstimateRecords(beam.PTransform):
    """A transform from sketches to flat estimate records: the dicts that `freqsketch run` writes.

    They hold only text, numbers, booleans and None, as `json.dumps` and BigQuery need. The input is
    `WindowSketch`es; or sketches or (group, sketch) pairs, which take their Beam windows.

    Args:
        statistics: one or several texts, objects or functions of frequencies.
        where: keeps only the keys for which it is true.
    """

    def __init__(
        self, statistics: StatisticLike | Iterable[StatisticLike], *, where: KeyFilter | None = None
    ) -> None:
        super().__init__()
        self._statistics, self._where = as_statistics(statistics), where

    def expand(self, sketches: beam.PCollection[Any]) -> beam.PCollection[Record]:
        estimate = beam.FlatMap(
            records_in_window, self._statistics, self._where, has_one_pane(sketches.windowing)
        )
        return sketches | "Estimate" >> estimate.with_output_types(Record)


def as_statistics(statistics: StatisticLike | Iterable[StatisticLike]) -> list[Statistic]:
    if isinstance(statistics, Mapping):
        raise ArgumentError("records take each statistic's own text as its name: pass a list, not a dict")
    several = isinstance(statistics, Iterable) and not isinstance(statistics, str)
    found = list(map(as_statistic, statistics if several else [statistics]))  # type: ignore[arg-type]
    if not found:
        raise ArgumentError("`statistics` is empty")
    return found


def records_in_window(
    element: Any,
    statistics: list[Statistic],
    where: KeyFilter | None,
    final: bool,
    window: Any = beam.DoFn.WindowParam,
) -> list[Record]:
    if not isinstance(element, Answerable):
        element = labelled(grouped(element), (), window, final=final)
    return records_of(element, statistics, where)


def records_of(result: Answerable, statistics: list[Statistic], where: KeyFilter | None) -> list[Record]:
    """An amendment has none: it is only a part of its window."""
    return (
        []
        if isinstance(result, WindowSketch) and result.is_amendment
        else estimate_records(result, statistics, where)
    )


def _named(statistics: Statistics) -> dict[str, Statistic]:
    if isinstance(statistics, Mapping):
        return dict(zip(statistics, as_statistics(list(statistics.values())), strict=True))
    named: dict[str, Statistic] = {}
    for statistic in as_statistics(statistics):
        if named.setdefault(str(statistic), statistic) != statistic:
            raise ArgumentError(f"two statistics are called {statistic}: pass a dict that names each")
    return named


def _estimates(
    sketch: SketchLike | WindowHistory, statistics: dict[str, Statistic], where: KeyFilter | None
) -> dict[str, Any]:
    sample = (sketch.sketch if isinstance(sketch, WindowHistory) else as_sketch(sketch)).sample()
    return {
        name: sample.top(statistic.count, where=where)
        if isinstance(statistic, Top)
        else sample.over(statistic.level, where=where)
        if isinstance(statistic, Over)
        else sample.estimate(statistic, where=where)
        for name, statistic in statistics.items()
    }
