"""The step that keeps bad events from a combine, which they would fail."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from ...sketches.arrays import Floats
from ...sketches.canonical import canonical, too_long
from ...sketches.errors import ArgumentError
from ...sketches.keys import MAX_KEY_BYTES, Keys
from .elements import RowFields, add_element, events_in

BAD = "bad"


class _Columns:
    """A stand-in for an accumulator, which keeps what it is given."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Keys, Floats | None]] = []

    def add_event(self, key: object, value: float) -> None:
        if len(text := canonical(key)) > MAX_KEY_BYTES:
            raise ArgumentError(too_long(len(text)))
        self.add_columns(Keys.of_bytes([text]), np.array([value]))

    def add_columns(self, keys: Keys, values: Floats | None) -> None:
        self.pairs.append((keys, values))


class Sift(beam.DoFn):
    """A DoFn from (group, element) to (group, columns), and beside them (event, reason) for each bad one."""

    def __init__(self, fields: RowFields | None, *, is_grouped: bool) -> None:
        self._add, self._fields, self._is_grouped = fields.add if fields else add_element, fields, is_grouped

    def process(self, pair: tuple[Any, Any]) -> Iterator[Any]:
        (group, element), columns, bad = pair, _Columns(), []
        if reason := self._fault(columns, element):
            events = events_in(element, are_rows=self._fields is not None)
            faults = ((event, self._fault(columns, event)) for event in events or ())
            bad = [fault for fault in faults if fault[1]] if events else [(element, reason)]
        yield from ((group, pair) for pair in columns.pairs)
        for event, reason in bad:
            yield beam.pvalue.TaggedOutput(BAD, ((group, event) if self._is_grouped else event, reason))

    def _fault(self, columns: Any, element: Any) -> str:
        try:
            self._add(columns, element)
        except ArgumentError as error:
            return str(error)
        return ""
