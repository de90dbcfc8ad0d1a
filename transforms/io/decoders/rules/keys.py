"""The rule for keys and groups: `canonical`, applied to whole columns."""

from collections.abc import Iterator, Sequence

import numpy as np

from .....sketches.arrays import Bools, Ints
from .....sketches.canonical import canonical
from .....sketches.errors import ArgumentError
from .....sketches.keys import MAX_KEY_BYTES, Keys
from ....model.rejects import Reason
from .. import tags
from ..columns import Column
from ..failures import Failures
from ..items import Stamp, UnusableError, refuse
from .key_kernels import append_field, room_for_keys, spell_keys

_TOO_LONG = f"is longer than the limit of {MAX_KEY_BYTES:,} bytes"


def as_key(item: object, longest: int | None = MAX_KEY_BYTES) -> bytes:
    """One item's key. A date or time is its ISO 8601 text."""
    if item is None or isinstance(item, dict | list):
        raise refuse(item, "text or a number")
    try:
        key = canonical(item.text() if isinstance(item, Stamp) else item)
    except ArgumentError as error:
        raise UnusableError("cannot be a key", str(error)) from None
    if longest and len(key) > longest:
        raise UnusableError(_TOO_LONG, f"it has {len(key):,}")
    return key


def to_keys(column: Column, subject: str, failures: Failures, longest: int | None = MAX_KEY_BYTES) -> Keys:
    """The column as keys, without a copy if it is all plain text. A rejected row's key is empty."""
    room = room_for_keys(column.cells)
    if room < 0:
        return Keys(column.data, column.cells[1], column.cells[2])
    out, starts, ends = (
        np.empty(room, np.uint8),
        np.empty(len(column), np.int64),
        np.empty(len(column), np.int64),
    )
    used = spell_keys(column.data, column.symbols, column.cells, out, starts, ends)
    declined = starts < 0
    starts[declined] = ends[declined] = 0
    if declined.any():
        declined &= ~column.reject_empty(subject, as_key, failures)
    extra = bytearray()
    for rows in _alike(column, declined):
        try:
            key = as_key(column.item(int(rows[0])), longest)
        except UnusableError as error:
            reason = error.reason(subject)
            for row in rows.tolist():
                failures.setdefault(row, reason)
        else:
            starts[rows], ends[rows] = used + len(extra), used + len(extra) + len(key)
            extra += key
    return Keys(
        np.concatenate([out[:used], np.frombuffer(extra, np.uint8)]) if extra else out[:used], starts, ends
    )


def _alike(column: Column, wanted: Bools) -> Iterator[Ints]:
    """The wanted rows, in runs of equal cells. Dates repeat, and each need be spelt only once."""
    rows = np.flatnonzero(wanted)
    if len(rows):
        row_tags = column.cells[0, rows]
        numbers = np.where((row_tags >= tags.INTEGER) & (row_tags <= tags.DATE), column.cells[1, rows], rows)
        order = np.lexsort((numbers, row_tags))
        row_tags, numbers = row_tags[order], numbers[order]
        yield from np.split(
            rows[order], np.flatnonzero((row_tags[1:] != row_tags[:-1]) | (numbers[1:] != numbers[:-1])) + 1
        )


def join_keys(fields: Sequence[Keys], failures: Failures, what: str = "key") -> Keys:
    """Row by row, what `join_fields` makes of these keys."""
    if len(fields) == 1:
        return fields[0]
    room = np.sum([2 * keys.lengths + 1 for keys in fields], axis=0)  # every byte may need an escape
    starts = room.cumsum() - room
    out, ends = np.empty(int(room.sum()), np.uint8), starts.copy()
    for place, keys in enumerate(fields):
        append_field(keys.data, keys.starts, keys.ends, place > 0, out, ends)
    failures.add(ends - starts > MAX_KEY_BYTES, Reason(_TOO_LONG, f"the {what}, with its fields joined,"))
    return Keys(out, starts, ends)
