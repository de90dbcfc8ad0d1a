"""The rule for values: a finite number, 0 or more, whether it comes as a number or as text."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from .....sketches.arrays import Floats
from .. import tags
from ..columns import Column
from ..failures import Failures
from ..fields import EITHER_MARK
from ..items import UnusableError, as_text, refuse, show
from .number_kernels import COMMA, POINT, read_values

FIRST_RECORDS = 1000
_MAX_DIGITS = 400


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    separators = f"[{other} \u00a0\u202f'\u2019]"
    grouped = rf"[1-9]\d{{0,2}}(?P<separator>{separators})\d{{3}}(?:(?P=separator)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _spelt_with(text: str, mark: str) -> int | float | None:
    if len(text) > _MAX_DIGITS or not (match := _GRAMMARS[mark].fullmatch(text)):
        return None
    plain = text.replace(match["separator"] or " ", "").replace(",", ".")
    return int(plain) if plain.lstrip("+-").isdigit() else float(plain)


def parse_number(text: str, decimal: str | None = None) -> int | float | None:
    """The number that `text` spells, or None. Digits may be grouped in threes.

    With no decimal mark stated, either is understood, and a point is taken to be one where it can be.

    >>> parse_number("1,5"), parse_number("1.234"), parse_number("1.234", ",")
    (1.5, 1.234, 1234)
    """
    text = text.strip()
    if decimal in _GRAMMARS:
        return _spelt_with(text, decimal)
    with_point, with_comma = _spelt_with(text, "."), _spelt_with(text, ",")
    if with_point is not None and with_comma is not None and "," in text:
        raise _ambiguity(text)
    return with_comma if with_point is None else with_point


def _ambiguity(text: str) -> UnusableError:
    detail = f"the comma in {show(text)} may mark decimals or thousands"
    return UnusableError("is ambiguous", detail, "set `decimal` to ',' for the first or '.' for the second")


def as_number(item: object, decimal: str | None) -> int | float | None:
    """The number in an item of any type, or None."""
    if (text := as_text(item)) is not None:
        return parse_number(text, decimal)
    if isinstance(item, int) and not isinstance(item, bool):
        return item
    if isinstance(item, Decimal) and item == item.to_integral_value():
        return int(item)
    return float(item) if isinstance(item, float | np.floating | Decimal) else None


def as_value(item: object, decimal: str | None) -> float:
    number = as_number(item, decimal)
    if number is None:
        other = {".": ",", ",": "."}.get(decimal or "")
        readable = other is not None and as_number(item, other) is not None
        raise refuse(item, "a number", f"it would be if `decimal` were {other!r}" if readable else "")
    try:
        value = float(number)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise refuse(item, "a finite number")
    if value < 0:
        raise UnusableError("is negative", show(item))
    return value


def settle_decimal(columns: Mapping[str, Column]) -> tuple[str, str | None]:
    """The decimal mark that the first cells prove, or `EITHER_MARK`; and the doubt, if one is left.

    The columns are given by how a message refers to them.
    """
    proven, doubt = set(), None
    for subject, column in columns.items():
        texts = np.isin(column.cells[0, :FIRST_RECORDS], (tags.TEXT, tags.BYTES, tags.ESCAPED, tags.PYTHON))
        for row in np.flatnonzero(texts).tolist():
            text = (as_text(column.item(row)) or "").strip()
            if "." in text or "," in text:
                marks = [mark for mark in _GRAMMARS if _spelt_with(text, mark) is not None]
                if len(marks) == 1:
                    proven.update(marks)
                elif marks and "," in text:
                    doubt = doubt or str(_ambiguity(text).reason(subject))
    return (proven.pop(), None) if len(proven) == 1 else (EITHER_MARK, doubt)


def to_values(column: Column, decimal: str | None, subject: str, failures: Failures) -> Floats:
    """The column as values. A row that has none gets a reason that starts with `subject`."""
    values = np.empty(len(column))
    if read_values(column.data, column.cells, COMMA if decimal == "," else POINT, values):
        declined = np.isnan(values)
        if not failures.covers(declined):
            column.reject_empty(subject, lambda item: as_value(item, decimal), failures)
        for row in failures.untouched(declined):
            try:
                values[row] = as_value(column.item(row), decimal)
            except UnusableError as error:
                failures[row] = error.reason(subject)
    return values
