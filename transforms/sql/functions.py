"""The functions, on plain values. A sketch is its stored form, and any null gives null."""

import io
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

from ...sketches.errors import ArgumentError
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample
from ...sketches.sketch import Sketch
from ...sketches.statistics import Over, Top, as_statistic
from ...sketches.stored import from_bytes
from ..io.storage.record import CONTAINER, identity_of, to_row
from ..model.records import WindowSketch
from ..model.views import check_name
from ..model.windows import Window
from .batches import sketch_of

Keyed = tuple[str | None, float, float, float, bool]
"""A key, and then the fields of an `Estimate`."""
_log = logging.getLogger(__name__)


class Builder:
    """The function from an array of keys, and one of values if there are any, to a sketch."""

    def __init__(self, new_sketch: Callable[[], Sketch]) -> None:
        self._new_sketch, self._has_warned = new_sketch, False

    def __call__(self, keys: Sequence[Any] | None, *values: Sequence[Any] | None) -> bytes | None:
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


def merged(sketches: Iterable[bytes | None]) -> Sketch | None:
    whole = None
    for sketch in (from_bytes(stored) for stored in sketches if stored is not None):
        if whole is None:
            whole = sketch
        else:
            whole.merge(sketch)
    return whole


def estimate(stored: bytes | None, statistic: str | None) -> Estimate | None:
    if stored is None or statistic is None:
        return None
    if isinstance(wanted := as_statistic(statistic), Top | Over):
        raise ArgumentError(f"{statistic} is a list of keys: ask the function for {wanted.name} keys")
    return _sample(bytes(stored)).estimate(wanted)


def top(stored: bytes | None, count: int | None) -> list[Keyed] | None:
    if stored is None or count is None:
        return None
    return [(key, *found) for key, found in _sample(bytes(stored)).top(count)]


def over(stored: bytes | None, level: float | None) -> list[Keyed] | None:
    """If the list may lack keys, a last row without one has their most in `upper`."""
    if stored is None or level is None:
        return None
    keys, unlisted = _sample(bytes(stored)).over(level)
    return [*((key, *found) for key, found in keys), *([] if unlisted.exact else [(None, *unlisted)])]


def record(
    stored: bytes | None,
    rows: int | None,
    source: str | None,
    start: int | None,
    end: int | None,
    group: str | None,
) -> tuple[bytes, bytes]:
    """The Kafka key and value of a window's final record. Of its `rows`, the sketch lacks the rejected."""
    if stored is None or rows is None or start is None or end is None:
        raise ArgumentError("of a record's arguments, only the group may be NULL")
    sketch, window = from_bytes(stored), Window(start, end)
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
    return identity_of(row), message.getvalue()


@lru_cache(maxsize=1)  # a query asks several things of each sketch in turn
def _sample(stored: bytes) -> Sample:
    return from_bytes(stored).sample()
