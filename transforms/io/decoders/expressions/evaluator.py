"""Runs expressions on columns. A record on which one fails is rejected, and the others go on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from .....sketches.arrays import Ints
from ....model.rejects import Reason
from ..arrow_columns import from_arrow
from ..columns import Column
from ..failures import Failures
from ..fields import Fields
from ..items import show
from .conditions import evaluate
from .engine import Queries
from .inference import BOOLEAN, Operand
from .operands import OperandReader
from .programs import Program, fault_column

_EXPLAINED = 8
"""How many of a batch's failures get DuckDB's own message, each of which costs a query."""


class Evaluator:
    """An evaluator of some programs in one query, for one thread."""

    def __init__(self, programs: Sequence[Program], fields: Fields) -> None:
        self._programs, self._name_of = programs, fields.programs.name_of
        self._queried = [program for program in programs if program.sql]
        operands = dict.fromkeys(o for program in programs if not program.alias_of for o in program.operands)
        self._readers = {operand: OperandReader(operand, fields) for operand in operands}
        self._inputs = list(dict.fromkeys(o for program in self._queried for o in program.operands))
        self._run = Queries(fields.timezone).run

    @property
    def paths(self) -> set[str]:
        return {operand.path for program in self._programs for operand in program.operands}

    def columns(
        self, columns: Mapping[str, Column], rows: int, decimal: str | None, failures: Failures
    ) -> list[Column]:
        """Each program's result, as a field like any other."""
        results = iter(self.arrays(columns, rows, decimal, failures))
        return [
            columns[program.alias_of] if program.alias_of else from_arrow(next(results))
            for program in self._programs
        ]

    def arrays(
        self, columns: Mapping[str, Column], rows: int, decimal: str | None, failures: Failures
    ) -> list[pa.Array]:
        """The result of each program that is no alias. It is null where it fails."""
        arrays, faults = {}, {}
        for operand, reader in self._readers.items():
            arrays[operand], faults[operand] = reader.read(columns[operand.path], decimal)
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
        inputs = {self._name_of[operand]: arrays[operand] for operand in self._inputs}
        batch = pa.record_batch(inputs or {"nothing": pa.nulls(rows, pa.bool_())})
        doubtful = sorted({row for operand in self._inputs for row in faults[operand]})
        sound = np.delete(np.arange(rows), doubtful) if doubtful else None
        plain = self._run(batch if sound is None else batch.take(sound), [p.sql or "" for p in self._queried])
        if isinstance(plain, str):
            return self._carefully(batch, np.arange(rows), faults, failures)
        if sound is None:
            return plain
        careful = self._carefully(batch.take(doubtful), np.array(doubtful), faults, failures)
        order = np.argsort(np.concatenate([sound, doubtful]), kind="stable")
        return [pa.concat_arrays(pair).take(order) for pair in zip(plain, careful, strict=True)]

    def _carefully(
        self, batch: pa.RecordBatch, rows: Ints, faults: Mapping[Operand, Failures], failures: Failures
    ) -> list[pa.Array]:
        for operand in self._inputs:
            marks = pa.array(np.isin(rows, list(faults[operand]))).cast(pa.int8())
            name = fault_column(self._name_of[operand])
            batch = batch.append_column(name, pa.array([None, "unreadable"]).take(marks))
        results = []
        for program in self._queried:
            result, failed = self._attempt(program, batch)
            explained = 0
            for at, row in zip(failed.tolist(), rows[failed].tolist(), strict=True):
                if row in failures:
                    continue
                if fault := next((faults[o][row] for o in program.operands if row in faults[o]), None):
                    failures[row] = _failing(program, fault)
                    continue
                cells = {o.path: batch[self._name_of[o]][at] for o in program.operands if o.type != BOOLEAN}
                details = [f"{path} is {_shown(cell)}" for path, cell in cells.items()]
                if (explained := explained + 1) <= _EXPLAINED:
                    details.insert(0, str(self._run(batch.slice(at, 1), [program.checked_sql])))
                failures[row] = Reason("fails", program.subject, "; ".join(details))
            results.append(result)
        return results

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
