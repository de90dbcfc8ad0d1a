"""The functions as PyFlink takes them. Only this module imports it."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from pyflink.common import Row
from pyflink.table import AggregateFunction, DataTypes, ScalarFunction
from pyflink.table.udf import udaf, udf

from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ...sketches.stored import decode
from ..sql import functions as shared
from . import state

_ESTIMATE = "`value` DOUBLE, `lower` DOUBLE, `upper` DOUBLE, `exact` BOOLEAN"
_INSTANT = "TIMESTAMP_LTZ(3)"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def functions(new_sketch: Callable[[], Sketch]) -> dict[str, Any]:
    """By name. A function with stated input types has them checked when a query is planned."""
    stored = DataTypes.BYTES()  # Flink's planner fails on an aggregate whose types are given as text
    return {
        "build": udf(Build(new_sketch), result_type="BYTES"),
        "merge": udaf(Merge(), [stored], stored, DataTypes.ARRAY(DataTypes.ARRAY(stored))),
        "estimate": udf(estimate, ["BYTES", "STRING"], f"ROW<{_ESTIMATE}>"),
        "top": udf(top, ["BYTES", "INT"], f"ARRAY<ROW<`key` STRING, {_ESTIMATE}>>"),
        "over": udf(over, ["BYTES", "DOUBLE"], f"ARRAY<ROW<`key` STRING, {_ESTIMATE}>>"),
        "record": udf(
            record,
            ["BYTES", "BIGINT", "STRING", _INSTANT, _INSTANT, "STRING"],
            "ROW<`key` BYTES, `value` BYTES>",
        ),
    }


class Build(ScalarFunction):
    """A `Builder`, as a function of any number of arguments."""

    def __init__(self, new_sketch: Callable[[], Sketch]) -> None:
        self._build = shared.Builder(new_sketch)

    def eval(self, keys: Sequence[Any] | None, *values: Sequence[Any] | None) -> bytes | None:
        return self._build(keys, *values)


class Merge(AggregateFunction):
    """The aggregate function from stored sketches to their merger."""

    def create_accumulator(self) -> state.Tiers:
        return state.empty()

    def accumulate(self, accumulator: state.Tiers, stored: bytes | None) -> None:
        if stored is not None:
            decode(stored)  # damaged bytes must not get into a checkpoint
            state.add(accumulator, bytes(stored))

    def retract(self, accumulator: state.Tiers, stored: bytes | None) -> None:
        raise ArgumentError(
            "nothing can be taken out of a sketch, and this query updates the rows that it merges: "
            "gather each batch in a window"
        )

    def merge(self, accumulator: state.Tiers, others: Sequence[state.Tiers]) -> None:
        for other in others:
            state.add_all(accumulator, other)

    def get_value(self, accumulator: state.Tiers) -> bytes | None:
        whole = state.merged(accumulator)
        return None if whole is None else whole.to_bytes()


def estimate(stored: bytes | None, statistic: str | None) -> Row | None:
    return (found := shared.estimate(stored, statistic)) and Row(*found)


def top(stored: bytes | None, count: int | None) -> list[Row] | None:
    return _rows(shared.top(stored, count))


def over(stored: bytes | None, level: float | None) -> list[Row] | None:
    return _rows(shared.over(stored, level))


def record(
    stored: bytes | None,
    rows: int | None,
    source: str | None,
    start: datetime | None,
    end: datetime | None,
    group: str | None,
) -> Row:
    times = (None if instant is None else _microseconds(instant) for instant in (start, end))
    return Row(*shared.record(stored, rows, source, next(times), next(times), group))


def _rows(found: list[shared.Keyed] | None) -> list[Row] | None:
    return None if found is None else [Row(*row) for row in found]


def _microseconds(instant: datetime) -> int:
    """PyFlink gives the clock time in UTC, and labels it with the session's zone."""
    return (instant.replace(tzinfo=UTC) - _EPOCH) // timedelta(microseconds=1)
