"""JSON inside a string, in a message of any format."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .....sketches.arrays import Bools, Ints
from .....sketches.errors import ArgumentError
from ....model.rejects import Reason
from .. import tags
from ..columns import Column, frozen
from ..failures import Failures
from ..json.scanner import JsonScanner
from ..merging import overlay
from ..paths import Hint, NoSuchFieldError, steps
from ..rules.keys import to_keys
from ..scanner import Found, Scanner, Wanted
from .connect import with_connect_types
from .record_kernels import find_objects
from .records import holding

MakeScanner = Callable[[Wanted], Scanner]
Absence = Callable[[int, int], Hint]

IN_JSON, IN_BINARY = b"\\", b"{"

_TEXTS = (tags.TEXT, tags.BYTES, tags.ESCAPED, tags.SYMBOL, tags.PYTHON)
_INSIDE = -2
"""The first number of a missing cell that was looked for inside a string is this, or less."""


def json_scanner(wanted: Wanted) -> Scanner:
    """A scanner of JSON that knows Kafka Connect's types, and enters strings."""
    return entering_strings(wanted, lambda some: with_connect_types(JsonScanner(some), some), sign=IN_JSON)


def entering_strings(wanted: Wanted, make: MakeScanner, *, sign: bytes | None) -> Scanner:
    """The scanner that `make` gives, with its paths led on through strings that hold JSON objects.

    `sign` is a text that every message with such a string has, and spares the others a second scan.
    """
    if any("." in (path or "") for path in wanted.paths):
        return _Embedded(wanted, make, sign)
    return make(wanted)


class _Embedded:
    """A scanner around another. A field that the record itself has comes first, then the longest prefix.

    It looks at the strings only of those messages that lack a field and have the `sign` of JSON in a string.
    """

    def __init__(self, wanted: Wanted, make: MakeScanner, sign: bytes | None) -> None:
        self._wanted, self._make, self._sign = wanted, make, sign
        self._dotted = [slot for slot, path in enumerate(wanted.paths) if "." in (path or "")]
        self._inner: dict[str, Scanner] = {}
        self._mostly_inside = False
        self._direct: Scanner | None = None
        try:
            self._direct = make(wanted)
        except ArgumentError as error:  # a schema has no such field, but it may have the string
            if not _may_be_in_text(error):
                raise
            for path, subject in wanted.subjects.items():
                if (refusal := self._refusal(path, subject)) and not _may_be_in_text(refusal):
                    raise refusal from None

    def _refusal(self, path: str | None, subject: str) -> ArgumentError | None:
        try:
            self._make(replace(self._wanted, subjects={path: subject}))
        except ArgumentError as error:
            return error
        return None

    @cached_property
    def _outer(self) -> tuple[list[str | None], Scanner]:
        """The paths and their prefixes that the format can have, and a scanner for them all."""
        subjects = dict(self._wanted.subjects)
        for path, subject in self._wanted.subjects.items():
            subjects |= {prefix: subject for prefix, _ in steps(path or "") if prefix not in ("", *subjects)}
        subjects = {path: subject for path, subject in subjects.items() if not self._refusal(path, subject)}
        return list(subjects), self._make(replace(self._wanted, subjects=subjects, optional=True))

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        if found.failures:
            starts = np.where(found.failures.mask(len(starts)), -1, starts)
        if self._direct is None:
            self._take(starts >= 0, self._look_inside(starts, ends, found)[1], found)
            return
        candidates = starts
        if not (direct_last := self._mostly_inside):
            self._direct.scan(starts, ends, found)
            lacking = found.lacking_escaped if self._sign == IN_JSON else None
            if lacking is None:
                if not found.failures and all(found.cells[slot, 0].all() for slot in self._dotted):
                    return
                lacking = (found.cells[self._dotted, 0] == tags.MISSING).any(axis=0)
                lacking |= found.failures.mask(len(starts))
            elif not lacking.any():
                return
            candidates = np.where(lacking, starts, -1)
        entered = holding(self._sign, found.data, candidates, ends) if self._sign else candidates >= 0
        if entered.any():
            entered, inside = self._look_inside(np.where(entered, starts, -1), ends, found)
        if direct_last:
            self._direct.scan(np.where(entered, -1, starts), ends, found)
        self._mostly_inside = 16 * int(np.count_nonzero(entered)) > len(starts)
        if entered.any():
            self._take(entered, inside, found)

    def _take(self, rows: Bools, inside: Found, found: Found) -> None:
        """Replace what is known of these rows."""
        for row in np.flatnonzero(found.failures.mask(len(rows)) & rows).tolist():
            del found.failures[row]
        found.failures.add(inside.failures.mask(len(rows)) & rows, inside.failures.__getitem__)
        places = np.flatnonzero(rows)
        for column, new, subject in zip(
            found.columns, inside.columns, self._wanted.subjects.values(), strict=True
        ):
            overlay(column, places, new, places)
            column.absence = new.absence or column.absence
            if not self._wanted.optional:
                found.failures.add(rows & (column.cells[0] == tags.MISSING), partial(_lack, subject, column))

    def _look_inside(self, starts: Ints, ends: Ints, found: Found) -> tuple[Bools, Found]:
        """Which messages have a JSON object in a string on the way to a field, and all their fields."""
        paths, scanner = self._outer
        outer = Found(found.data, len(paths), len(starts), Failures(), found.messages)
        scanner.scan(starts, ends, outer)
        have = dict(zip(paths, outer.columns, strict=True))
        inside = Found(found.data, len(self._wanted.paths), len(starts), outer.failures)
        inside.columns = [
            have[path].copy() if path in have else column
            for path, column in zip(self._wanted.paths, inside.columns, strict=True)
        ]
        entered = np.zeros(len(starts), np.bool_)
        for prefix in sorted(filter(None, paths), key=len, reverse=True):
            under = {
                path.removeprefix(f"{prefix}."): column
                for path, column in zip(self._wanted.paths, inside.columns, strict=True)
                if path and path.startswith(f"{prefix}.")
            }
            if under:
                entered[self._enter(prefix, have[prefix], under)] = True
            for column in under.values():
                column.absence = column.absence or partial(_no_object, prefix)
        return entered, inside

    def _enter(self, prefix: str, strings: Column, under: dict[str, Column]) -> Ints:
        """Fill the missing cells of the fields under `prefix` from its strings. Gives the rows entered."""
        lacking = np.any([column.cells[0] == tags.MISSING for column in under.values()], axis=0)
        rows = np.flatnonzero(lacking & np.isin(strings.cells[0], _TEXTS))
        if not len(rows):
            return rows
        texts = to_keys(strings.take(rows), prefix, Failures(), longest=None)
        data, opens = frozen(texts.data), np.empty(len(rows), np.bool_)
        starts, ends = np.array(texts.starts), np.array(texts.ends)
        find_objects(data, starts, ends, opens)
        rows, starts, ends = rows[opens], starts[opens], ends[opens]
        if prefix not in self._inner:
            self._inner[prefix] = json_scanner(self._wanted.inside(prefix))
        inner = Found(data, len(under), len(rows), Failures())
        self._inner[prefix].scan(starts, ends, inner)
        inner.cells[:, 0, inner.failures.mask(inner.cells.shape[2])] = tags.MISSING
        for column, new in zip(under.values(), inner.columns, strict=True):
            places = np.flatnonzero(column.cells[0, rows] == tags.MISSING)
            overlay(column, rows[places], new, places)
            missing = places[new.cells[0, places] == tags.MISSING]
            column.cells[1, rows[missing]], column.cells[2, rows[missing]] = _INSIDE - len(prefix), missing
            column.absence = partial(_absence_inside, prefix, new, inner.failures, column.absence)
        return rows


def _may_be_in_text(error: ArgumentError) -> bool:
    return isinstance(error, NoSuchFieldError) and error.may_be_in_text


def _lack(subject: str, column: Column, row: int) -> Reason:
    return column.instead(row).reason(subject)


def _no_object(prefix: str, *_: int) -> Hint:
    return Hint(f"{prefix!r} holds no JSON object")


def _absence_inside(
    prefix: str, inner: Column, damaged: Failures, others: Absence | None, first: int, last: int
) -> Hint:
    if first != _INSIDE - len(prefix):
        return others(first, last) if others else _no_object(prefix)
    if last in damaged or inner.absence is None:
        return Hint(f"the text of {prefix!r} starts like JSON, but is not valid")
    return inner.instead(last).led_by(f"inside {prefix!r}")
