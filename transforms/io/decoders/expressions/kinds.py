"""The type that the input gives to each cell, which is called its kind."""

from collections.abc import Mapping
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from itertools import product
from math import prod
from uuid import UUID

import numpy as np

from .....sketches.arrays import Ints
from .. import tags
from ..columns import Column
from ..items import Stamp
from .inference import BOOLEAN, NUMBER, TEXT, TIME, WALL_TIME, WHOLE
from .kernels import tags_present

HUGE, DATE, NESTED = "HUGEINT", "DATE", "nested"
UNTYPED, JSON_TEXT, JSON_WHOLE = "untyped", "JSON text", "JSON integer"
"""Kinds are SQL types, but for these. JSON has no type for times, and may spell a float as an integer."""

Kinds = tuple[tuple[str, str], ...]
"""Fields, each with its kind."""


class Typing(Enum):
    """Where an input's types come from."""

    NONE, JSON, SCHEMA = range(3)


_EXACT_DIGITS = 15
_LONG_DIGITS = tags.PYTHON + 1
"""Stands for the tag of an integer of over `_EXACT_DIGITS`, which a float may not hold."""
_OF_TAGS = {
    **dict.fromkeys((tags.TEXT, tags.ESCAPED, tags.SYMBOL), TEXT),
    **dict.fromkeys((tags.DIGITS, tags.INTEGER), WHOLE),
    **dict.fromkeys((tags.NUMERAL, tags.FLOAT, tags.BIG_DECIMAL), NUMBER),
    **dict.fromkeys((tags.OBJECT, tags.ARRAY), NESTED),
    tags.BYTES: UNTYPED,
    tags.UUID: "UUID",
    tags.SINGLE: "FLOAT",
    tags.BOOLEAN: BOOLEAN,
    tags.INSTANT: TIME,
    tags.WALL_TIME: WALL_TIME,
    tags.DATE: DATE,
    _LONG_DIGITS: HUGE,
}
_OF_CLASSES: dict[type, int] = {
    type(None): tags.NULL,
    str: tags.TEXT,
    bool: tags.BOOLEAN,
    float: tags.FLOAT,
    np.float32: tags.SINGLE,
    Decimal: tags.BIG_DECIMAL,
    UUID: tags.UUID,
    dict: tags.OBJECT,
    list: tags.ARRAY,
}
_WITHOUT_SCHEMA = {Typing.NONE: {TEXT: UNTYPED}, Typing.JSON: {TEXT: JSON_TEXT, WHOLE: JSON_WHOLE}}
_MOST_COMBINATIONS = 16
_MOST_DECIMALS = 18


class KindReader:
    """A reader of some fields' kinds. A null takes that of the other cells, or of the batch before."""

    def __init__(self, typings: Mapping[str, Typing]) -> None:
        self._typings = typings
        self._latest = dict.fromkeys(typings, tags.BYTES)

    def possible(self, columns: Mapping[str, Column]) -> tuple[Kinds, ...] | None:
        """Each combination of kinds that a record may have, if they are few and the tags alone tell them."""
        present = []
        for path in self._typings:
            if path in columns:
                bits = (
                    tags_present(columns[path].cells, _EXACT_DIGITS, _LONG_DIGITS) >> tags.TEXT << tags.TEXT
                )
                if not bits or bits & (1 << tags.DECIMAL | 1 << tags.PYTHON):
                    return None
                self._latest[path] = bits.bit_length() - 1
                present.append((path, self._typings[path], bits))
        return _combinations(tuple(present))

    def divide(self, columns: Mapping[str, Column]) -> list[tuple[Kinds, Ints | None]]:
        """Each combination of kinds that the records have, and its rows. None stands for all rows."""
        mixed = {}
        paths = [path for path in self._typings if path in columns]
        for path in paths:
            codes = _codes(columns[path])
            if (highest := int(codes.max(initial=0))) > tags.NULL:
                self._latest[path] = highest
                if codes.min() != highest and ((codes > tags.NULL) & (codes != highest)).any():
                    mixed[path] = np.where(codes > tags.NULL, codes, highest)

        def kinds(codes: Mapping[str, int]) -> Kinds:
            return tuple((path, _kind(codes[path], self._typings[path])) for path in paths)

        if not mixed:
            return [(kinds(self._latest), None)]
        found: list[tuple[Kinds, Ints | None]] = []
        left = np.arange(len(next(iter(mixed.values()))))
        while len(left):
            first = {path: int(codes[left[0]]) for path, codes in mixed.items()}
            same = np.all([codes[left] == first[path] for path, codes in mixed.items()], axis=0)
            found.append((kinds(self._latest | first), left[same]))
            left = left[~same]
        return found


@lru_cache(maxsize=256)
def _combinations(present: tuple[tuple[str, Typing, int], ...]) -> tuple[Kinds, ...] | None:
    choices = [
        {(path, _kind(code, typing)) for code in range(bits.bit_length()) if bits >> code & 1}
        for path, typing, bits in present
    ]
    return tuple(product(*choices)) if prod(map(len, choices)) <= _MOST_COMBINATIONS else None


def _codes(column: Column) -> Ints:
    """The cells' tags, with those of Python objects and of long integers made definite."""
    codes: Ints = column.cells[0]
    if (digits := codes == tags.DIGITS).any():
        long = digits & (column.cells[2] - column.cells[1] > _EXACT_DIGITS)
        codes = np.where(long, _LONG_DIGITS, codes) if long.any() else codes
    if column.objects:
        codes = codes.copy()
        for row, item in column.objects.items():
            if codes[row] == tags.PYTHON:
                codes[row] = _code_of(item)
    return codes


def _code_of(item: object) -> int:
    if isinstance(item, Stamp):
        return tags.INSTANT if item.zoned else tags.DATE if item.is_date else tags.WALL_TIME
    if type(item) is int:
        return tags.INTEGER if abs(item) < 10**_EXACT_DIGITS else _LONG_DIGITS
    return _OF_CLASSES.get(type(item), tags.BYTES)


def _kind(code: int, typing: Typing) -> str:
    if code in _OF_TAGS:
        return _WITHOUT_SCHEMA.get(typing, {}).get(_OF_TAGS[code], _OF_TAGS[code])
    scale = code >> tags.TYPE_BITS
    return f"DECIMAL(38,{scale})" if 0 <= scale <= _MOST_DECIMALS else NUMBER
