"""From scanned records to the events of one filter, key, value and group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .....sketches.arrays import Ints
from .....sketches.keys import Keys
from ....model.events import NO_TIME, Decoded, Events, Filtered, Reject
from .. import tags
from ..columns import Column, Failures
from ..expressions.evaluator import Evaluator
from ..fields import Fields
from .keys import join_keys, to_keys
from .values import to_values


@dataclass(frozen=True)
class Records:
    """A batch of records, scanned and timed. A question leaves it unchanged, so several can share it."""

    columns: Mapping[str, Column]
    unread: Failures
    """Those that could not be scanned, which no filter can judge."""
    times: Ints | None
    untimed: Failures
    """Those that have no valid time."""
    decimal: str | None
    positions: Ints
    origin: str
    partition: int | None

    def take(self, rows: Ints, paths: set[str]) -> "Records":
        """Some of the records, in order, with only these fields."""
        return replace(
            self,
            columns={path: self.columns[path].take(rows) for path in paths},
            unread=self.unread.take(rows),
            times=None if self.times is None else self.times[rows],
            untimed=self.untimed.take(rows),
            positions=self.positions[rows],
        )


class Question:
    """A maker of events from records, by the `where`, `let`, `key`, `value` and `by` of `fields`.

    If it is `discreet`, the reasons of its rejects do not quote the records.
    """

    def __init__(self, fields: Fields, *, discreet: bool) -> None:
        self._discreet = discreet
        self._fields, programs = fields, fields.programs
        self._filter = programs.where and Evaluator([programs.where], fields)
        named = [(setting, name) for setting, name in fields.settings if setting != "time"]
        self._derived = {use: program for use in named if (program := fields.program_for(*use))}
        self._deriver = Evaluator(list(self._derived.values()), fields) if self._derived else None
        self._paths = {name for setting, name in named if (setting, name) not in self._derived}
        self._paths |= self._deriver.paths if self._deriver else set()
        self._hasher = fields.hash_keys and fields.hash_keys.open()
        self._all_paths, self._operand_paths = fields.paths, fields.operand_paths

    def answer(self, records: Records) -> Decoded:
        """Each record as an event, as a reject, or among the filtered."""
        scanned, filtered, failures = records, None, Failures(records.unread)
        if self._filter:
            (result,) = self._filter.arrays(
                records.columns, len(records.positions), records.decimal, failures
            )
            passed = result.fill_null(False).to_numpy(zero_copy_only=False) | failures.mask(len(result))
            filtered, rows = _filtered(records, np.flatnonzero(~passed)), np.flatnonzero(passed)
            records, failures = records.take(rows, self._paths), failures.take(rows)
        absent = self._absent(scanned, any_passed=len(records.positions) > len(failures))
        unjudged = set(failures) if self._filter else None
        events = self._events(records, failures)
        if not failures:
            return Decoded(events, (), filtered, absent)
        if self._discreet:
            failures.update({row: _without_details(reason) for row, reason in failures.items()})
        rejected = sorted(failures)
        rejects = [
            Reject(
                records.origin,
                records.partition,
                place,
                failures[row],
                passed=unjudged is not None and row not in unjudged,
            )
            for row, place in zip(rejected, records.positions[rejected].tolist(), strict=True)
        ]
        return Decoded(events.take(~failures.mask(len(events))), rejects, filtered, absent)

    def _events(self, records: Records, failures: Failures) -> Events:
        fields, derived = self._fields, {}
        if self._deriver:
            results = self._deriver.columns(
                records.columns, len(records.positions), records.decimal, failures
            )
            derived = dict(zip(self._derived, results, strict=True))

        def field(setting: str, name: str) -> tuple[Column, str]:
            column = derived[setting, name] if (setting, name) in derived else records.columns[name]
            return column, fields.subject(setting, name)

        def spelt(setting: str, names: tuple[str, ...]) -> Keys:
            parts = []
            for name in names:
                column, subject = field(setting, name)
                if setting == "by":
                    _refuse_null_groups(column, subject, name, failures)
                if (program := self._derived.get((setting, name))) and not program.alias_of:
                    _refuse_rounded(column, subject, failures)
                parts.append(to_keys(column, subject, failures))
            return join_keys(parts, failures, "group" if setting == "by" else "key")

        keys, values = spelt("key", fields.key_paths), None
        if self._hasher:
            keys = self._hasher.hash(keys)
        if fields.value is not None:
            column, subject = field("value", fields.value)
            values = to_values(column, records.decimal, subject, failures)
        for row, reason in records.untimed.items():
            failures.setdefault(row, reason)
        return Events(
            keys, values, records.times, spelt("by", fields.by) if fields.by else None, records.positions
        )

    def _absent(self, records: Records, any_passed: bool) -> dict[str, str] | None:
        """The fields that none of these records has and that look misspelt, each with a hint.

        Filtered records need only the fields of the filter.
        """
        if not self._fields.has_expressions or len(records.unread) == len(records.positions):
            return None
        first = next(row for row in range(len(records.positions)) if row not in records.unread)
        needed = self._operand_paths if any_passed or not self._filter else self._filter.paths
        absent = {}
        for path in self._all_paths:
            column = records.columns[path]
            if column.absence and not column.cells[0].any():
                hint = column.absence(*column.cells[1:, first].tolist())
                if path in needed or "did you mean" in hint:
                    absent[self._fields.describe(path)] = hint
        return absent


def _without_details(reason: str) -> str:
    """Any field of a damaged record may hold its key, and so may the names of its fields."""
    return reason.partition(": ")[0]


def _filtered(records: Records, rows: Ints) -> Filtered:
    times = None if records.times is None else records.times[rows]
    if times is not None and records.untimed:
        times[records.untimed.mask(len(records.positions))[rows]] = NO_TIME
    return Filtered(records.positions[rows], times)


def _refuse_null_groups(column: Column, subject: str, name: str, failures: Failures) -> None:
    if (nulls := column.nulls()).any():
        quoted = name if name.replace(".", "_").lstrip("@").isidentifier() else f'\\"{name}\\"'
        advice = f"""`let` "named=coalesce({quoted}, 'none')" and `by` named"""
        failures.add(nulls, f"{subject} is null; to keep such records in a group, give {advice}")


def _refuse_rounded(column: Column, subject: str, failures: Failures) -> None:
    """Arithmetic on floats would make one key of neighbouring 64-bit ids."""
    if (floats := column.cells[0] == tags.FLOAT).any():
        sizes = np.abs(column.cells[1].view(np.float64))
        failures.add(
            floats & (sizes >= 2.0**53) & (sizes < np.inf),
            f"{subject} is too large for a float to be exact; cast its fields to BIGINT or HUGEINT",
        )
