"""Estimates as rows with a schema, for Beam's own sinks, its SQL and its YAML."""

# ruff: noqa: UP045 (Beam finds no schema in `str | None`)

from collections.abc import Iterator
from typing import Any, NamedTuple, Optional

import apache_beam as beam

from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ...sketches.statistics import Statistic
from .elements import fields_of
from .estimate import EstimateRecords, KeyFilter, records_in_window
from .graph import has_one_pane


class EstimateRow(NamedTuple):
    """An estimate record. Its times are ISO 8601 text, which every sink takes."""

    view: Optional[str]
    window_start: Optional[str]
    window_end: Optional[str]
    group: Optional[str]
    across: Optional[str]
    per: Optional[str]
    statistic: str
    key: Optional[str]
    value: float
    lower: float
    upper: float
    exact: bool
    final: bool
    events: int
    certified_size: Optional[float]
    certified_error: Optional[float]


beam.coders.registry.register_coder(EstimateRow, beam.coders.RowCoder)


class EstimateRows(EstimateRecords):
    """`EstimateRecords`, but giving rows with a schema, in which a field that does not apply is null.

    It also takes rows that have one sketch, as a `Combine` of Beam YAML gives. Their other fields are the
    group.
    """

    def expand(self, sketches: beam.PCollection[Any]) -> beam.PCollection[EstimateRow]:
        estimate = beam.FlatMap(_rows, self._statistics, self._where, has_one_pane(sketches.windowing))
        return sketches | "Estimate" >> estimate.with_output_types(EstimateRow)


def _rows(
    element: Any,
    statistics: list[Statistic],
    where: KeyFilter | None,
    final: bool,
    window: Any = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    if isinstance(element, beam.Row) or hasattr(element, "_fields"):
        element = _as_pair(element)
    for record in records_in_window(element, statistics, where, final, window):
        yield EstimateRow._make(map(record.get, EstimateRow._fields))


def _as_pair(row: Any) -> tuple[Any, Sketch]:
    fields = list((fields_of(row) or {}).values())
    sketches, group = ([one for one in fields if isinstance(one, Sketch) == kind] for kind in (True, False))
    if len(sketches) != 1:
        raise ArgumentError(f"a row must have one sketch, and {row!r:.80} has {len(sketches)}")
    return tuple(group) if len(group) > 1 else next(iter(group), None), sketches[0]
