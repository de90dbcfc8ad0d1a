"""Runs expressions on columns. A record on which one fails is rejected, and the others go on."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from .....sketches.arrays import Bools, Ints
from .....sketches.errors import ArgumentError
from ....model.rejects import Reason
from ..arrow_columns import from_arrow
from ..columns import Column
from ..failures import Failures
from ..fields import Fields
from ..items import show
from .conditions import evaluate
from .engine import Queries
from .inference import BOOLEAN, Operand
from .kinds import UNTYPED, KindReader, Kinds, Typing
from .operands import OperandReader
from .programs import Program, compile_programs, fault_column, name_of

_MOST_VARIANTS = 1024
_EXPLAINED = 8
"""How many of a batch's failures get DuckDB's own message, each of which costs a query."""


class Evaluator:
    """An evaluator of some programs, for one thread. It compiles them for each record's kinds."""

    def __init__(self, programs: Sequence[Program], fields: Fields, typing: Typing = Typing.NONE) -> None:
        self._programs, self._fields = tuple(programs), fields
        operands = [o for program in programs if not program.alias_of for o in program.operands]
        wholes = [whole for program in programs for _, whole in program.indexed]
        # A folder's name has no type, nor has text that the user has given a `time_format`.
        untyped = {one.path for one in fields.constants} | {fields.time_format and fields.time}
        read = [o.path for o in operands if o.type != BOOLEAN] + wholes
        self._kinds = KindReader({path: Typing.NONE if path in untyped else typing for path in read})
        self._queries, self._readers = Queries(fields.timezone), _Readers(fields)
        self._variant = lru_cache(_MOST_VARIANTS)(self._compile)
        self._sole = lru_cache(_MOST_VARIANTS)(self._query_for_all)

    @property
    def paths(self) -> set[str]:
        return {operand.path for program in self._programs for operand in program.operands}

    def columns(
        self, columns: Mapping[str, Column], rows: int, decimal: str | None, failures: Failures
    ) -> list[Column]:
        """Each program's result, as a field like any other."""
        places, results = self._evaluate(columns, rows, decimal, failures)
        return [
            columns[program.alias_of] if program.alias_of else _joined(results.pop(0), places)
            for program in self._programs
        ]

    def passed(
        self, columns: Mapping[str, Column], rows: int, decimal: str | None, failures: Failures
    ) -> Bools:
        """For which records the one program, a filter, is true."""
        places, (parts,) = self._evaluate(columns, rows, decimal, failures)
        result = _in_order(parts, places)
        passed: Bools = (result.fill_null(False) if result.null_count else result).to_numpy(
            zero_copy_only=False
        )
        return passed

    def _compile(self, kinds: Kinds) -> tuple[Program, ...]:
        if any(program.indexed for program in self._programs) or any(kind != UNTYPED for _, kind in kinds):
            with suppress(ArgumentError):  # DuckDB has no answer for these types, so the rules of use stand
                compiled = compile_programs(self._fields.where, self._fields.let, kinds)
                return tuple(map(compiled.like, self._programs))
        return self._programs

    def _query_for_all(self, possible: tuple[Kinds, ...] | None) -> "_Query | None":
        """The usual case, in which one query serves whatever kinds the records may have."""
        variants = set(map(self._variant, possible or ()))
        return _Query(variants.pop(), self._readers, self._queries) if len(variants) == 1 else None

    def _evaluate(
        self, columns: Mapping[str, Column], rows: int, decimal: str | None, failures: Failures
    ) -> tuple[list[Ints], list[list[pa.Array]]]:
        """The rows of each variant if there are several, and each program's result for each variant."""
        if sole := self._sole(self._kinds.possible(columns)):
            return [], [[array] for array in sole.arrays(columns, rows, decimal, failures)]
        variants: dict[tuple[Program, ...], list[Ints | None]] = {}
        for kinds, own in self._kinds.divide(columns):
            variants.setdefault(self._variant(kinds), []).append(own)
        queries = [_Query(programs, self._readers, self._queries) for programs in variants]
        if len(queries) == 1:
            return [], [[array] for array in queries[0].arrays(columns, rows, decimal, failures)]
        places = [np.sort(np.concatenate([p for p in own if p is not None])) for own in variants.values()]
        results = []
        for query, own in zip(queries, places, strict=True):
            taken = {operand.path: columns[operand.path].take(own) for operand in query.operands}
            results.append(query.arrays(taken, len(own), decimal, failed := failures.take(own)))
            for at in failures.take(own).untouched(failed.mask(len(own))):
                failures[int(own[at])] = failed[at]
        return places, [list(parts) for parts in zip(*results, strict=True)]


def _in_order(parts: Sequence[pa.Array], places: Sequence[Ints]) -> pa.Array:
    """One array of these parts, which are the results for those rows."""
    if len(parts) == 1:
        return parts[0]
    return pa.concat_arrays(parts).take(np.argsort(np.concatenate(places), kind="stable"))


def _joined(parts: Sequence[pa.Array], places: Sequence[Ints]) -> Column:
    """The same as a column, in which the parts may differ in type."""
    kind = max(parts, key=len).type
    column = from_arrow(
        _in_order([one if one.type == kind else pa.nulls(len(one), kind) for one in parts], places)
    )
    for part, rows in zip(parts, places, strict=False):
        if part.type != kind:
            other = from_arrow(part)
            for at, row in enumerate(rows.tolist()):
                column.put(row, other.item(at))
    return column


class _Readers(dict[Operand, OperandReader]):
    """Each operand's reader, which all variants share, as it keeps the unit of times."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields

    def __missing__(self, operand: Operand) -> OperandReader:
        return self.setdefault(operand, OperandReader(operand, self._fields))


class _Query:
    """Some programs, which run as one query."""

    def __init__(self, programs: Sequence[Program], readers: _Readers, queries: Queries) -> None:
        self._programs, self._readers, self._run = programs, readers, queries.run
        self._queried = [program for program in programs if program.sql]
        self.operands = dict.fromkeys(
            o for program in programs if not program.alias_of for o in program.operands
        )
        self._inputs = list(dict.fromkeys(o for program in self._queried for o in program.operands))

    def arrays(
        self, columns: Mapping[str, Column], rows: int, decimal: str | None, failures: Failures
    ) -> list[pa.Array]:
        """The result of each program that is no alias. It is null where it fails."""
        arrays, faults = {}, {}
        for operand in self.operands:
            arrays[operand], faults[operand] = self._readers[operand].read(columns[operand.path], decimal)
        queried = iter(self._query(arrays, faults, rows, failures) if self._queried else ())
        results = []
        for program in self._programs:
            if program.sql:
                results.append(next(queried))
            elif not program.alias_of:
                results.append(arrays[program.operands[0]])
                for row, fault in faults[program.operands[0]].items():
                    failures.setdefault(row, _failing(program, fault))
        return results

    def _query(
        self,
        arrays: Mapping[Operand, pa.Array],
        faults: Mapping[Operand, Failures],
        rows: int,
        failures: Failures,
    ) -> list[pa.Array]:
        """Rows with unreadable operands are kept apart, since one failure slows DuckDB's whole vector."""
        conditions = [program.condition for program in self._queried if program.condition]
        if len(conditions) == len(self._queried) and not any(faults.values()):
            return [evaluate(condition, arrays) for condition in conditions]
        inputs = {name_of(operand): arrays[operand] for operand in self._inputs}
        batch = pa.record_batch(inputs or {"nothing": pa.nulls(rows, pa.bool_())})
        doubtful = sorted({row for operand in self._inputs for row in faults[operand]})
        sound = np.delete(np.arange(rows), doubtful) if doubtful else None
        plain = self._run(batch if sound is None else batch.take(sound), [p.sql or "" for p in self._queried])
        if isinstance(plain, str):
            return self._carefully(batch, np.arange(rows), faults, failures)
        if sound is None:
            return plain
        careful = self._carefully(batch.take(doubtful), np.array(doubtful), faults, failures)
        return [_in_order(pair, [sound, np.array(doubtful)]) for pair in zip(plain, careful, strict=True)]

    def _carefully(
        self, batch: pa.RecordBatch, rows: Ints, faults: Mapping[Operand, Failures], failures: Failures
    ) -> list[pa.Array]:
        for operand in self._inputs:
            marks = pa.array(np.isin(rows, list(faults[operand]))).cast(pa.int8())
            name = fault_column(name_of(operand))
            batch = batch.append_column(name, pa.array([None, "unreadable"]).take(marks))
        results = []
        for program in self._queried:
            result, failed = self._attempt(program, batch)
            explained, refused = 0, self._refused(program, batch.take(failed))
            for number, (at, row) in enumerate(zip(failed.tolist(), rows[failed].tolist(), strict=True)):
                if row in failures:
                    continue
                if fault := next((faults[o][row] for o in program.operands if row in faults[o]), None):
                    failures[row] = _failing(program, fault)
                    continue
                if number in refused:
                    failures[row] = refused[number]
                    continue
                cells = {o.path: batch[name_of(o)][at] for o in program.operands if o.type != BOOLEAN}
                details = [f"{path} is {_shown(cell)}" for path, cell in cells.items()]
                if (explained := explained + 1) <= _EXPLAINED:
                    details.insert(0, str(self._run(batch.slice(at, 1), [program.checked_sql])))
                failures[row] = Reason("fails", program.subject, "; ".join(details))
            results.append(result)
        return results

    def _refused(self, program: Program, failed: pa.RecordBatch) -> Failures:
        """The reasons of those records that the program has failed on purpose."""
        refused = Failures()
        for test, reason in program.refusals if len(failed) else ():
            if not isinstance(outcome := self._run(failed, [f"TRY({test}) IS TRUE"]), str):
                refused.add(outcome[0].to_numpy(zero_copy_only=False), reason)
        return refused

    def _attempt(self, program: Program, batch: pa.RecordBatch) -> tuple[pa.Array, Ints]:
        """The result, and the rows that failed. The few errors that TRY lets through are found by halving."""
        outcome = self._run(batch, [f"TRY({{result: {program.checked_sql}}})"])
        if not isinstance(outcome, str):
            return outcome[0].flatten()[0], np.flatnonzero(
                outcome[0].is_null().to_numpy(zero_copy_only=False)
            )
        if len(batch) == 1:
            return self._run(batch, [f"NULL::{program.type}"])[0], np.zeros(1, np.int64)
        half = len(batch) // 2
        (first, failed), (second, later) = (
            self._attempt(program, part) for part in (batch[:half], batch[half:])
        )
        return pa.concat_arrays([first, second]), np.concatenate([failed, later + half])


def _failing(program: Program, fault: Reason) -> Reason:
    return replace(fault, cause=f"fails, as {fault.headline}", field=program.subject)


def _shown(cell: pa.Scalar) -> str:
    if not cell.is_valid:
        return "null"
    return "a time" if pa.types.is_timestamp(cell.type) else show(cell.as_py()).removesuffix(".0")
