"""From located fields to events: the last stage of every decoder."""

from collections.abc import Mapping
from dataclasses import replace

from .....sketches.arrays import Ints
from .....sketches.errors import ArgumentError
from ....model.events import Decoded
from ..columns import Column, Failures
from ..expressions.evaluator import Evaluator
from ..fields import Fields
from .question import Question, Records
from .times import TimeReader
from .values import settle_decimal


class Assembler:
    """The base of the decoders: it reads the times in scanned columns, and puts its question to them."""

    refuses_doubt = False
    """Whether a decimal mark that the first records leave in doubt stops the job, or only rejects them."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        self._subjects = {path: fields.describe(path) for path in fields.paths}
        self._times = TimeReader(fields, f"the `time` field {fields.time!r}")
        derived = fields.programs.derived.get(fields.time or "")
        self._derived_time = derived and Evaluator([derived], fields)
        self._question = Question(fields)

    def _assemble(
        self,
        columns: Mapping[str, Column],
        failures: Failures,
        positions: Ints,
        origin: str,
        partition: int | None = None,
        times: Ints | None = None,
    ) -> Decoded:
        if self.fields.decimal is None and len(positions):
            self._settle_decimal(columns)
        untimed = Failures()
        if self.fields.time is not None:
            untimed.update(failures)
            times = self._read_times(self.fields.time, columns, len(positions), untimed)
        return self._question.answer(
            Records(columns, failures, times, untimed, self.fields.decimal, positions, origin, partition)
        )

    def _read_times(self, name: str, columns: Mapping[str, Column], rows: int, failures: Failures) -> Ints:
        if self._derived_time:
            (column,) = self._derived_time.columns(columns, rows, self.fields.decimal, failures)
        else:
            column = columns[name]
        times = self._times.read(column, failures)
        if self._times.unit != self.fields.time_unit:
            self.fields = replace(self.fields, time_unit=self._times.unit)
        return times

    def _settle_decimal(self, columns: Mapping[str, Column]) -> None:
        if paths := self.fields.number_paths:
            mark, doubt = settle_decimal({self._subjects[path]: columns[path] for path in paths})
            if doubt and self.refuses_doubt:
                raise ArgumentError(doubt)
            self.fields = replace(self.fields, decimal=mark)
