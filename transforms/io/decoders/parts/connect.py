"""Kafka Connect's JSON envelope, whose `schema` says what the fields of its `payload` mean."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import orjson

from .....sketches.arrays import Bytes, Ints
from ....model.rejects import Reason
from .. import tags
from ..columns import Column, frozen
from ..failures import Failures
from ..json.scanner import JsonScanner
from ..merging import extend
from ..paths import ENTRY_VALUES, index_step, join, steps
from ..rules.keys import to_keys
from ..scanner import Found, Scanner, Wanted
from . import connect_kernels as kernels
from .connect_types import (
    DATES,
    DECIMAL,
    TIMESTAMPS,
    VARIABLE_DECIMAL,
    applies,
    no_date,
    put_decimals,
    scale_of,
)

_PAYLOAD = "payload"
_FAR = 1 << 50  # milliseconds or days that are out of range as a time

Meaning = tuple[str, int | None]
"""The name of a type, and its scale if it has one."""


def with_connect_types(scanner: Scanner, wanted: Wanted) -> Scanner:
    """A scanner of JSON that also heeds the schema in an envelope, if a path leads into its payload."""
    into_payload = any((path or "").partition(".")[0] == _PAYLOAD for path in wanted.paths)
    return _Enveloped(scanner, wanted) if into_payload else scanner


class _Enveloped:
    """A scanner around one of JSON. Schemas are compared as bytes, and each is parsed only once."""

    def __init__(self, scanner: Scanner, wanted: Wanted) -> None:
        self._scanner, self._wanted = scanner, wanted
        self._meanings: Callable[[bytes], list[Meaning | None]] = lru_cache(256)(partial(_meanings, wanted))
        self._members: dict[str, Scanner] = {}

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        self._scanner.scan(starts, ends, found)
        if found.failures:
            starts = np.where(found.failures.mask(len(starts)), -1, starts)
        groups, schemas = np.empty(len(starts), np.int64), np.empty((len(starts), 2), np.int64)
        count = kernels.group_by_schema(found.data, starts, ends, groups, schemas)
        meanings = [
            self._meanings(found.data[start:end].tobytes()) for start, end in schemas[:count].tolist()
        ]
        for slot, (path, subject) in enumerate(self._wanted.subjects.items()):
            column = found.columns[slot]
            for name, scale in set(filter(None, (of_schema[slot] for of_schema in meanings))):
                meant = np.array([of_schema[slot] == (name, scale) for of_schema in meanings] + [False])
                rows = np.flatnonzero(meant[groups] & column.filled())
                if name == DECIMAL:
                    _read_decimals(column, rows, column, scale, subject, found.failures)
                elif name == VARIABLE_DECIMAL:
                    scales, digits = self._variable_decimals(str(path), rows, starts, ends, found.data)
                    _read_decimals(column, rows, digits, _counts(scales, rows), subject, found.failures)
                elif name in DATES or name in TIMESTAMPS:
                    _read_times(column, rows, name)
                else:
                    found.failures.add(meant[groups], no_date(subject))

    def _variable_decimals(
        self, path: str, rows: Ints, starts: Ints, ends: Ints, data: Bytes
    ) -> list[Column]:
        if path not in self._members:
            subjects: dict[str | None, str] = {f"{path}.{member}": member for member in ("scale", "value")}
            self._members[path] = JsonScanner(replace(self._wanted, subjects=subjects, optional=True))
        found, chosen = Found(data, 2, len(starts), Failures()), np.full(len(starts), -1)
        chosen[rows] = starts[rows]
        self._members[path].scan(chosen, ends, found)
        return found.columns


def _meanings(wanted: Wanted, text: bytes) -> list[Meaning | None]:
    """What a schema says of each wanted field, if that changes how it is read."""
    try:
        root = {"fields": [orjson.loads(text) | {"field": _PAYLOAD}]}
    except orjson.JSONDecodeError:
        root = {}
    meanings: list[Meaning | None] = []
    for path in wanted.paths:
        schema = _schema_at(root, path) or {}
        name = str(schema.get("name"))
        meanings.append((name, scale_of(schema.get("parameters"))) if applies(name, path, wanted) else None)
    return meanings


def _schema_at(schema: Any, path: str | None) -> dict[str, Any] | None:
    if not isinstance(schema, dict):
        return None
    if path is None:
        return schema
    if isinstance(item := schema.get("items"), dict):
        if indexed := index_step(path):
            return _schema_at(item, indexed[1])
        entries = (join(value, rest) for _, rest in steps(path) for value in ENTRY_VALUES)
        return next(filter(None, (_schema_at(item, entry) for entry in entries)), None)
    members = schema["fields"] if isinstance(schema.get("fields"), list) else []
    for name, rest in steps(path):
        named: list[Any] = [
            member for member in members if isinstance(member, dict) and member.get("field") == name
        ]
        for child in named or [schema.get("values")]:
            if found := _schema_at(child, rest):
                return found
    return None


def _texts(column: Column, rows: Ints) -> tuple[Bytes, Ints, Ints]:
    keys = to_keys(column.take(rows), "", Failures())
    return frozen(keys.data), np.array(keys.starts), np.array(keys.ends)


def _counts(column: Column, rows: Ints) -> Ints:
    counts = np.empty(len(rows), np.int64)
    kernels.read_counts(*_texts(column, rows), counts)
    return counts


def _read_times(column: Column, rows: Ints, name: str) -> None:
    """A cell that is no count is left for the rules to judge."""
    counts = _counts(column, rows)
    rows, counts = rows[counts != kernels.NO_COUNT], counts[counts != kernels.NO_COUNT]
    if name in DATES:
        column.cells[0, rows], column.cells[1, rows] = tags.DATE, counts.clip(-(2**31), 2**31 - 1)
        return
    column.cells[0, rows], factor = TIMESTAMPS[name]
    column.cells[1, rows] = counts.clip(-_FAR, _FAR) * factor if factor > 0 else counts // (-factor or 1)


def _read_decimals(
    column: Column, rows: Ints, digits: Column, scales: Ints | int | None, subject: str, failures: Failures
) -> None:
    """With `decimal.format=NUMERIC` a decimal is a JSON number already, and is left as it is."""
    kinds = digits.cells[0, rows]
    is_text = (kinds == tags.TEXT) | (kinds == tags.ESCAPED)
    for place in np.flatnonzero(kinds == tags.PYTHON).tolist():
        is_text[place] = isinstance(digits.objects[rows[place]], str)
    each_scale = np.broadcast_to(kernels.NO_COUNT if scales is None else scales, len(rows))[is_text]
    rows = rows[is_text]
    data, starts, ends = _texts(digits, rows)
    out, spans = np.empty(int((ends - starts).sum()), np.uint8), np.empty((2, len(rows)), np.int64)
    used = kernels.read_base64(data, starts, ends, out, spans)
    for row in rows[spans[0] < 0].tolist():
        failures.setdefault(row, Reason("is not base64, though its schema calls it a decimal", subject))
    spans[0] = np.where(spans[0] < 0, spans[1], spans[0])
    put_decimals(column, rows, spans + extend(column, out[:used]), each_scale, subject, failures)
