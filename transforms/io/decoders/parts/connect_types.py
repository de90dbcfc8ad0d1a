"""The logical types of Kafka Connect and Debezium, which JSON envelopes and Avro schemas both name."""

from contextlib import suppress

import numpy as np

from .....sketches.arrays import Ints
from ....model.rejects import Reason
from ...limits import MAX_DECIMAL_BYTES, MAX_DECIMAL_SCALE
from .. import tags
from ..columns import Column
from ..failures import Failures
from ..scanner import Wanted

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."

DECIMAL = f"{_CONNECT}Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
DATES = (f"{_CONNECT}Date", f"{_DEBEZIUM}Date")
TIMESTAMPS = {
    f"{_CONNECT}Timestamp": (tags.INSTANT, 1000),
    f"{_DEBEZIUM}Timestamp": (tags.WALL_TIME, 1000),
    f"{_DEBEZIUM}MicroTimestamp": (tags.WALL_TIME, 0),
    f"{_DEBEZIUM}NanoTimestamp": (tags.WALL_TIME, -1000),
}
"""The tag, and how the count becomes microseconds: 1000 multiplies, and -1000 divides."""
DATELESS = (
    f"{_CONNECT}Time",
    *(_DEBEZIUM + name for name in ("Time", "MicroTime", "NanoTime", "MicroDuration", "NanoDuration")),
)


def no_date(subject: str) -> Reason:
    return Reason("has no date", subject, "its schema calls it a time of day or a duration")


def applies(name: str | None, path: str | None, wanted: Wanted) -> bool:
    """Whether the type changes how this field is read. A count that the job uses as one stays a count."""
    if name in DATES:
        return path not in wanted.numbers
    if name in TIMESTAMPS or name in DATELESS:
        return path in wanted.times
    return name in (DECIMAL, VARIABLE_DECIMAL)


def scale_of(parameters: object) -> int | None:
    if isinstance(parameters, dict):
        with suppress(ValueError):
            scale = int(str(parameters.get("scale")))
            return scale if abs(scale) <= MAX_DECIMAL_SCALE else None
    return None


def put_decimals(
    column: Column, rows: Ints, spans: Ints, scales: Ints, subject: str, failures: Failures
) -> None:
    """Make decimals of these rows, from spans of the column's buffer that hold their unscaled values."""
    invalid = (scales < -MAX_DECIMAL_SCALE) | (scales > MAX_DECIMAL_SCALE)
    for row in rows[invalid].tolist():
        failures.setdefault(row, Reason("is a decimal without a valid scale", subject))
    scales = np.where(invalid | (spans[1] - spans[0] > MAX_DECIMAL_BYTES), 0, scales)
    column.cells[0, rows], column.cells[1:, rows] = tags.DECIMAL | scales << tags.TYPE_BITS, spans
    for row in rows[scales < 0].tolist():  # the rules take a negative tag for a missing cell
        column.put(row, column.item(row))
