"""From located fields to events: the last stage of every decoder."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....sketches.arrays import Ints
from ....sketches.errors import ArgumentError
from ...model.events import Decoded
from . import tags
from .arrow_columns import repeated
from .columns import Column
from .expressions.evaluator import Evaluator
from .expressions.kinds import Typing
from .failures import Failures
from .fields import MESSAGE_KEY, Fields
from .question import Question, Records
from .rules.doubts import NO_WARNINGS, Screening, Warned
from .rules.nulls import mark_nulls
from .rules.times import TimeReader
from .rules.values import settle_decimal
from .survey import Survey


class Assembler:
    """The base of the decoders: it reads the times in scanned columns, and answers each view's question."""

    refuses_doubt = False
    """Whether a decimal mark that the first records leave in doubt stops the job, or only rejects them."""

    def __init__(self, fields: Fields, typing: Typing = Typing.SCHEMA, warned: Warned = NO_WARNINGS) -> None:
        self.fields = fields
        self._subjects = {path: fields.describe(path) for path in fields.paths}
        self._screening = Screening(fields, warned)
        self._times = TimeReader(fields, f"the `time` field {fields.time!r}")
        derived = fields.programs.times.get(fields.time or "")
        self._derived_time = derived and Evaluator([derived], fields, typing)
        hashes = any(view.hash_keys for view in fields.each_view.values())
        self._questions = [
            (
                Question(view, typing, discreet=hashes),
                any(path.partition(".")[0] == MESSAGE_KEY for path in view.paths),
            )
            for view in fields.each_view.values()
        ]

    @property
    def warned(self) -> Warned:
        return self._screening.warned

    def _assemble(
        self,
        columns: Mapping[str, Column],
        failures: Failures,
        positions: Ints,
        origin: str,
        partition: int | None = None,
        times: Ints | None = None,
        of_keys: Failures | None = None,
    ) -> Decoded:
        if self.fields.constants:
            columns = self._with_constants(columns, len(positions))
        if self.fields.spared:  # a program that does read one finds no text or number
            columns = {
                **columns,
                **dict.fromkeys(self.fields.spared, repeated(pa.scalar({"": 0}), len(positions))),
            }
        if self.fields.null:
            for column in columns.values():
                mark_nulls(column, self.fields.null)
        if self.fields.decimal is None and len(positions):
            self._settle_decimal(columns)
        untimed = Failures()
        if self.fields.time is not None:
            untimed.update(failures)
            times = self._read_times(self.fields.time, columns, len(positions), untimed)
        records = Records(
            columns, failures, times, untimed, self.fields.decimal, positions, origin, partition
        )
        keyed = replace(records, unread=Failures(of_keys | failures)) if of_keys else records
        asked = [(question, keyed if reads_key else records) for question, reads_key in self._questions]
        answers = [question.answer(own) for question, own in asked]

        def survey(rows: Ints) -> list[Survey]:
            return [question.survey(own.take(rows, own.unread)) for question, own in asked]

        self._screening.examine(columns, len(positions), self._times.doubt, origin, survey)
        self._screening.examine_passed(answers)
        return Decoded.of_views(answers)

    def _with_constants(self, scanned: Mapping[str, Column], rows: int) -> dict[str, Column]:
        columns = dict(scanned)
        for path, item, _ in self.fields.constants:
            constant = repeated(item, rows)
            if path in scanned:
                for row in np.flatnonzero(columns[path].cells[0] != tags.MISSING).tolist():
                    constant.put(row, columns[path].item(row))
            columns[path] = constant
        return columns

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
            mark, doubt = settle_decimal({self.fields.describe(path): columns[path] for path in paths})
            if doubt and self.refuses_doubt:
                raise ArgumentError(doubt)
            self.fields = replace(self.fields, decimal=mark)
