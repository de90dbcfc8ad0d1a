"""From located fields to events: the last stage of every decoder."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .....sketches.arrays import Floats, Ints
from .....sketches.errors import ArgumentError
from ....model.events import Decoded, Events, Reject
from ..columns import Column, Failures
from ..fields import Fields
from .keys import join_keys, to_keys
from .times import TimeReader
from .values import settle_decimal, to_values


class Assembler:
    """The base of the decoders: it makes events of columns, by the rules for keys, values and times."""

    refuses_doubt = False
    """Whether a decimal mark that the first records leave in doubt stops the job, or only rejects them."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        self._subjects = {path: fields.describe(path) for path in fields.paths}
        self._times = TimeReader(fields, f"the `time` field {fields.time!r}")

    def _assemble(
        self,
        columns: Mapping[str, Column],
        failures: Failures,
        positions: Ints,
        origin: str,
        partition: int | None = None,
        times: Ints | None = None,
    ) -> Decoded:
        fields = self.fields
        parts = [to_keys(columns[path], self._subjects[path], failures) for path in fields.key_paths]
        keys = join_keys(parts, failures)
        values = None if fields.value is None else self._values(columns[fields.value], failures)
        if fields.time is not None:
            times = self._times.read(columns[fields.time], failures)
            if self._times.unit != fields.time_unit:
                self.fields = replace(self.fields, time_unit=self._times.unit)
        groups = None
        if fields.by is not None:
            groups = to_keys(columns[fields.by], f"the `by` field {fields.by!r}", failures)
        events = Events(keys, values, times, groups, positions)
        if not failures:
            return Decoded(events)
        rejected = sorted(failures)
        kept = np.ones(len(events), np.bool_)
        kept[rejected] = False
        places = positions[rejected].tolist()
        return Decoded(
            events.take(kept),
            [
                Reject(origin, partition, place, failures[row])
                for row, place in zip(rejected, places, strict=True)
            ],
        )

    def _values(self, column: Column, failures: Failures) -> Floats:
        subject = f"the `value` field {self.fields.value!r}"
        if self.fields.decimal is None and len(column):
            mark, doubt = settle_decimal(column)
            if doubt and self.refuses_doubt:
                raise ArgumentError(f"{subject} {doubt}")
            self.fields = replace(self.fields, decimal=mark)
        return to_values(column, self.fields.decimal, subject, failures)
