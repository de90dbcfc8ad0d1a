"""From scanned records to the events of one filter, key, value and group."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from ....sketches.arrays import Floats, Ints
from ....sketches.keys import Keys
from ...model.events import NO_TIME, Decoded, Events, Filtered, Reject
from ...model.rejects import INVALID, Reason, Rejects, rejection
from . import tags
from .columns import Column
from .expressions.evaluator import Evaluator
from .expressions.kinds import Typing
from .expressions.parsing import spelt_in_quotes
from .failures import Failures
from .fields import Fields
from .paths import MISSING
from .rules.keys import join_keys, to_keys
from .rules.nulls import rows_spelling
from .rules.values import to_values
from .survey import Survey

Result = TypeVar("Result")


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
    _known: dict[Hashable, tuple[Any, Failures]] = field(default_factory=dict, init=False)

    def once(self, name: Hashable, compute: Callable[[Failures], Result], failures: Failures) -> Result:
        """What `compute` gives and rejects. It is kept under `name`, so that views share the work."""
        if name not in self._known:
            own = Failures(self.unread)
            self._known[name] = compute(own), own
        result: Result = self._known[name][0]
        failures.include(self._known[name][1])
        return result

    def take(self, rows: Ints, unread: Failures) -> "Records":
        """Some of the records, in order."""
        return replace(
            self,
            columns=_TakenColumns(self.columns, rows),
            unread=unread.take(rows),
            times=None if self.times is None else self.times[rows],
            untimed=self.untimed.take(rows),
            positions=self.positions[rows],
        )


class _TakenColumns(Mapping[str, Column]):
    """Some rows of each column, taken when it is first read."""

    def __init__(self, columns: Mapping[str, Column], rows: Ints) -> None:
        self._columns, self._rows = columns, rows
        self._taken: dict[str, Column] = {}

    def __getitem__(self, path: str) -> Column:
        if path not in self._taken:
            self._taken[path] = self._columns[path].take(self._rows)
        return self._taken[path]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


class Question:
    """A maker of events from records, by the `where`, `let`, `key`, `value` and `by` of `fields`.

    If it is `discreet`, the reasons of its rejects do not quote the records.
    """

    def __init__(self, fields: Fields, typing: Typing, *, discreet: bool) -> None:
        self._discreet = discreet
        self._fields, programs = fields, fields.programs
        self._filter = programs.where and Evaluator([programs.where], fields, typing)
        self._unknown = programs.unknown and cache(partial(Evaluator, [programs.unknown], fields, typing))
        named = [(setting, name) for setting, name in fields.settings if setting != "time"]
        self._derived = {use: program for use in named if (program := fields.program_for(*use))}
        self._deriver = Evaluator(list(self._derived.values()), fields, typing) if self._derived else None
        self._hasher = fields.hash_keys and fields.hash_keys.open()
        self._indexed = fields.indexed
        self._all_paths, self._operand_paths = fields.paths, fields.operand_paths

    def answer(self, records: Records) -> Decoded:
        """Each record as an event, as a reject, or among the filtered."""
        scanned, filtered = records, None
        if self._filter:
            sift = partial(_sift, records, self._filter)
            records, filtered = records.once(self._fields.programs.where, sift, Failures())
        failures = Failures(records.unread)
        absent = self._absent(scanned, any_passed=len(records.positions) > len(failures))
        events = self._events(records, failures)
        if not failures:
            return Decoded(events, (), filtered, absent)
        rows, kept = failures.divide(len(events))

        def reject(number: int) -> Reject:
            reason = failures[row := int(rows[number])]
            return rejection(
                records.origin,
                records.partition,
                int(records.positions[row]),
                reason.discreet() if self._discreet else reason,
                passed=bool(self._filter) and row not in records.unread,
            )

        rejects = Rejects(records.positions[rows], INVALID, reject)
        return Decoded(events.take(kept), rejects, filtered, absent)

    def survey(self, records: Records) -> Survey:
        """What the filter and the key make of a few records, beyond what `answer` tells."""
        found, passed = Survey(), records
        if self._filter and self._unknown:
            rows, failures = len(records.positions), Failures(records.unread)
            unknown = self._unknown().passed(records.columns, rows, records.decimal, failures)
            unknown = unknown & ~failures.mask(rows)
            found.records, found.unknown = rows, int(unknown.sum())
            paths = sorted(self._filter.paths)
            found.nulls.update({p: int((unknown & ~records.columns[p].filled()).sum()) for p in paths})
            passed, _ = _sift(records, self._filter, Failures(records.unread))
            if not len(passed.positions):
                self._events(records, failures := Failures())
                if len(failures) == rows and failures[0].cause not in (MISSING, "is null"):
                    found.hidden = failures[0].discreet() if self._discreet else failures[0]
        if len(passed.positions):
            derived = self._derive(passed, Failures(passed.unread))
            found.keys = len(passed.positions)
            for name in self._fields.key:
                if ("key", name) in derived or len(self._fields.key) == 1:
                    column = derived["key", name] if ("key", name) in derived else passed.columns[name]
                    found.empty[name] = len(rows_spelling(column, ""))
        return found

    def _derive(self, records: Records, failures: Failures) -> dict[tuple[str, str], Column]:
        if not self._deriver:
            return {}
        results = self._deriver.columns(records.columns, len(records.positions), records.decimal, failures)
        return dict(zip(self._derived, results, strict=True))

    def _events(self, records: Records, failures: Failures) -> Events:
        fields, derived = self._fields, self._derive(records, failures)

        def read(setting: str, name: str, rule: Callable[[Column, str, Failures], Result]) -> Result:
            subject = fields.subject(setting, name)
            if (setting, name) not in derived:
                return records.once(subject, partial(rule, records.columns[name], subject), failures)
            if setting != "value" and not self._derived[setting, name].alias_of:
                _refuse_rounded(derived[setting, name], subject, failures)
            return rule(derived[setting, name], subject, failures)

        def values_of(column: Column, subject: str, failures: Failures) -> Floats:
            return to_values(column, records.decimal, subject, failures)

        keys = join_keys([read("key", name, to_keys) for name in fields.key_paths], failures)
        if self._hasher:
            keys = self._hasher.hash(keys)
        values = None if fields.value is None else read("value", fields.value, values_of)
        failures.include(records.untimed)
        groups = [read("by", name, partial(_to_groups, name)) for name in fields.by]
        joined = join_keys(groups, failures, "group") if groups else None
        return Events(keys, values, records.times, joined, records.positions)

    def _absent(self, records: Records, any_passed: bool) -> dict[str, str] | None:
        """The fields that none of these records has and that look misspelt, each with a hint.

        Filtered records need only the fields of the filter.
        """
        if not self._fields.has_expressions or len(records.unread) == len(records.positions):
            return None
        first = int(records.unread.mask(len(records.positions)).argmin()) if records.unread else 0
        needed = self._operand_paths if any_passed or not self._filter else self._filter.paths
        absent = {}
        for path in self._all_paths:
            column = records.columns[path]
            if path in self._indexed and records.columns[self._indexed[path]].filled().any():
                continue  # it may be text, or a shorter list
            if column.absence and not column.cells[0].any():
                hint = column.instead(first)
                if path in needed or hint.is_misspelling:
                    absent[self._fields.describe(path)] = str(hint)
        return absent


def _sift(records: Records, where: Evaluator, failures: Failures) -> tuple[Records, Filtered]:
    """The records that pass or are rejected, and the others."""
    passed = where.passed(records.columns, len(records.positions), records.decimal, failures)
    if failures:
        passed = passed | failures.mask(len(passed))
    return records.take(np.flatnonzero(passed), failures), _filtered(records, np.flatnonzero(~passed))


def _filtered(records: Records, rows: Ints) -> Filtered:
    times = None if records.times is None else records.times[rows]
    if times is not None and records.untimed:
        times[records.untimed.mask(len(records.positions))[rows]] = NO_TIME
    among = None if times is None or records.untimed else (records.positions, records.times)
    return Filtered(records.positions[rows], times, among=among)


def _to_groups(name: str, column: Column, subject: str, failures: Failures) -> Keys:
    if (nulls := column.nulls()).any():
        advice = f"""`let` "named=coalesce({spelt_in_quotes(name)}, 'none')" and `by` named"""
        failures.add(
            nulls, Reason("is null", subject, advice=f"to keep such records in a group, give {advice}")
        )
    return to_keys(column, subject, failures)


def _refuse_rounded(column: Column, subject: str, failures: Failures) -> None:
    """Arithmetic on floats would make one key of neighbouring 64-bit ids."""
    if (floats := column.cells[0] == tags.FLOAT).any():
        sizes = np.abs(column.cells[1].view(np.float64))
        failures.add(
            floats & (sizes >= 2.0**53) & (sizes < np.inf),
            Reason(
                "is too large for a float to be exact", subject, advice="cast its fields to BIGINT or HUGEINT"
            ),
        )
