"""The functions as PyFlink takes them. Only this module imports it."""

import io
import logging
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from pyflink.common import Row
from pyflink.table import AggregateFunction, DataTypes, ScalarFunction
from pyflink.table.udf import udaf, udf

from ...sketches.errors import ArgumentError
from ...sketches.sample import Sample
from ...sketches.sketch import Sketch
from ...sketches.statistics import Over, Top, as_statistic
from ...sketches.stored import decode, from_bytes
from ..beam.lineage import check_name
from ..io.storage.record import CONTAINER, identity_of, to_row
from ..model.records import WindowSketch
from ..model.windows import Window
from . import state
from .batches import sketch_of

_ESTIMATE = "`value` DOUBLE, `lower` DOUBLE, `upper` DOUBLE, `exact` BOOLEAN"
_INSTANT = "TIMESTAMP_LTZ(3)"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_log = logging.getLogger(__name__)


def functions(new_sketch: Callable[[], Sketch]) -> dict[str, Any]:
    """By name. A function with stated input types has them checked when a query is planned."""
    stored = DataTypes.BYTES()  # Flink's planner fails on an aggregate whose types are given as text
    return {
        "build": udf(Build(new_sketch), result_type="BYTES"),
        "merge": udaf(Merge(), [stored], stored, DataTypes.ARRAY(DataTypes.ARRAY(stored))),
        "estimate": udf(estimate, ["BYTES", "STRING"], f"ROW<{_ESTIMATE}>"),
        "top": udf(top, ["BYTES", "INT"], f"ARRAY<ROW<`key` STRING, {_ESTIMATE}>>"),
        "record": udf(
            record,
            ["BYTES", "BIGINT", "STRING", _INSTANT, _INSTANT, "STRING"],
            "ROW<`key` BYTES, `value` BYTES>",
        ),
    }


class Build(ScalarFunction):
    """The function from an array of keys, and one of values if there are any, to a stored sketch."""

    def __init__(self, new_sketch: Callable[[], Sketch]) -> None:
        self._new_sketch, self._has_warned = new_sketch, False

    def eval(self, keys: Sequence[Any] | None, *values: Sequence[Any] | None) -> bytes | None:
        if len(values) > 1 or not all(isinstance(array, list | None) for array in (keys, *values)):
            raise ArgumentError("a sketch is built from ARRAY_AGG(key), or from that and ARRAY_AGG(value)")
        if keys is None or None in values:
            return None
        sketch = sketch_of(self._new_sketch, keys, *values)
        if sketch.events < len(keys) and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "%s of a batch's %s rows have a null or bad key or value; all such rows are left out",
                f"{len(keys) - sketch.events:,}",
                f"{len(keys):,}",
            )
        return sketch.to_bytes()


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
    if stored is None or statistic is None:
        return None
    if isinstance(wanted := as_statistic(statistic), Top | Over):
        raise ArgumentError(f"{statistic} is a list of keys: ask the function for top keys")
    return Row(*_sample(bytes(stored)).estimate(wanted))


def top(stored: bytes | None, count: int | None) -> list[Row] | None:
    if stored is None or count is None:
        return None
    return [Row(key, *found) for key, found in _sample(bytes(stored)).top(count)]


def record(
    stored: bytes | None,
    rows: int | None,
    source: str | None,
    start: datetime | None,
    end: datetime | None,
    group: str | None,
) -> Row:
    """The Kafka key and value of a window's final record. Of its `rows`, the sketch lacks the rejected."""
    if stored is None or rows is None or start is None or end is None:
        raise ArgumentError("of a record's arguments, only the group may be NULL")
    sketch, window = from_bytes(stored), Window(_microseconds(start), _microseconds(end))
    if window.start >= window.end:
        raise ArgumentError(f"a record's window must end after it starts, unlike {window}")
    if rows < sketch.events:
        raise ArgumentError(
            f"the sketch of {window} has {sketch.events:,} events, and is said to be of {rows:,} rows: "
            "give the SUM of its batches' COUNT(*)"
        )
    row = to_row(WindowSketch(sketch, window, group, (check_name(source),), rejected=rows - sketch.events))
    message = io.BytesIO()
    CONTAINER.write(message, [row])
    return Row(identity_of(row), message.getvalue())


@lru_cache(maxsize=1)  # a query asks several things of each sketch in turn
def _sample(stored: bytes) -> Sample:
    return from_bytes(stored).sample()


def _microseconds(instant: datetime) -> int:
    """PyFlink gives the clock time in UTC, and labels it with the session's zone."""
    return (instant.replace(tzinfo=UTC) - _EPOCH) // timedelta(microseconds=1)
